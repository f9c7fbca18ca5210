"""Expand a formula into terms, by patsy's rules, at any length and with `.` for all columns.

patsy parses the text. Its own expansion recurses once for each `+` and copies the term list each
time, so sums are walked in a loop here.
"""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from patsy import EvalEnvironment, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from invreg.design.data.table import Table
from invreg.design.formula.hints import spelling_hint
from invreg.design.formula.namespace import Operand, column_operand, columns_in, read_operand
from invreg.design.limits import check_term_count
from invreg.design.splitting import split_outside_brackets
from invreg.exceptions import DataWarning, InvregError, warn

Term = tuple[Operand, ...]


@dataclass(frozen=True)
class ExpandedFormula:
    """The outcome and the terms that explain it, in the order written."""

    outcome: Operand | None
    terms: list[Term]
    intercept: bool


@dataclass
class _Sum:
    """Distinct terms in order. `intercept` is None until a 0 or a 1 settles it."""

    terms: dict[frozenset[Operand], Term] = field(default_factory=dict)
    intercept: bool | None = None

    def add(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        return self


def expand_formula(
    formula: str,
    table: Table,
    env: EvalEnvironment | None,
    reserved: Collection[str],
    has_outcome: bool = True,
) -> ExpandedFormula:
    """Expand a formula, leaving the `reserved` columns and the outcome's out of the dot."""
    if not has_outcome:
        tree = _parse(formula)
        if len(tree.args) != 1:
            raise InvregError("The formula must have nothing left of `~`; write it as '~ x1 + x2'.")
        return _expand_right(None, tree.args[0], table, set(reserved))
    left, _, right = formula.partition("~")
    names = [name.strip() for name in (left, *right.split("+"))]
    if all(name.isidentifier() and name in table for name in names):
        outcome, *regressors = map(column_operand, names)
        return ExpandedFormula(outcome, [(operand,) for operand in dict.fromkeys(regressors)], True)

    tree = _parse(formula)
    if len(tree.args) != 2:
        raise InvregError("The formula has no outcome; write it as 'y ~ x1 + x2'.")
    if tree.args[0].type != "PYTHON_EXPR" or tree.args[0].token.extra == ".":
        raise InvregError(
            "The formula must have one outcome left of `~`. Put arithmetic inside I(), as in "
            "'I(y1 - y0) ~ x', and odd names inside Q(\"...\")."
        )
    outcome = read_operand(tree.args[0].token.extra, table)
    return _expand_right(
        outcome, tree.args[1], table, {*reserved, *columns_in(outcome, table, env)}
    )


def _expand_right(
    outcome: Operand | None, node: ParseNode, table: Table, taken: set[str]
) -> ExpandedFormula:
    total = _Expander(table, [name for name in table.names if name not in taken]).expand(node)
    return ExpandedFormula(outcome, list(total.terms.values()), total.intercept is not False)


def expand_terms(text: str, table: Table, what: str) -> list[Term]:
    """Expand a sum of terms that has no outcome, intercept or dot of its own."""
    tree = _parse(text)
    terms = _Expander(table, []).expand(tree.args[0]).terms if len(tree.args) == 1 else {}
    if not terms:
        raise InvregError(f"The {what} must be a sum of terms, such as 'z1 + z2'; got {text!r}.")
    return list(terms.values())


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join([operand.name for operand in term]) if term else "Intercept"


def _parse(formula: str) -> ParseNode:
    if re.search(r"[\w)]#+\w", formula) and len(split_outside_brackets(formula, "#")) > 1:
        raise InvregError(f"The formula has a `#`. {spelling_hint('#')}")
    try:
        return parse_formula(formula.replace("\r", " "))
    except (PatsyError, SyntaxError, AssertionError) as error:
        origin = getattr(error, "origin", None)
        place = (
            f" near {origin.code[max(origin.start - 20, 0) : origin.end + 20]!r}" if origin else ""
        )
        reason = getattr(error, "message", "it has a character that Python cannot read")
        hint = spelling_hint(formula) or 'Put odd column names inside Q("...").'
        raise InvregError(f"The formula cannot be read{place}: {reason}. {hint}") from None


@dataclass
class _Expander:
    table: Table
    dot: list[str]

    def expand(self, node: ParseNode) -> _Sum:
        steps = []
        while node.type in ("+", "-") and len(node.args) == 2:
            steps.append((node.type, node.args[1]))
            node = node.args[0]
        total = self._operand(node)
        for sign, operand in reversed(steps):
            part = self.expand(operand)
            if operand.type == "ZERO":
                total.intercept = sign == "-"
            elif part.intercept:
                total.intercept = sign == "+"
            if sign == "+":
                check_term_count(len(total.add(part.terms.values()).terms))
            else:
                self._remove(total, part)
        return total

    def _remove(self, total: _Sum, part: _Sum) -> None:
        for key, term in part.terms.items():
            if total.terms.pop(key, None) is not None:
                continue
            # A misspelt removal would leave the column in the model unnoticed.
            for operand in term:
                if operand.column is None and not any(operand in kept for kept in total.terms):
                    raise self.table.unknown(operand.name, " for the formula to remove")

    def _operand(self, node: ParseNode) -> _Sum:
        if node.type in ("ZERO", "ONE"):
            return _Sum(intercept=node.type == "ONE")
        if node.type == "PYTHON_EXPR":
            if node.token.extra == ".":
                return _Sum().add((column_operand(name),) for name in self.dot)
            return _Sum().add([(read_operand(node.token.extra, self.table),)])
        if node.type == "+":
            return self.expand(node.args[0])
        if node.type == "-" and node.args[0].type in ("ZERO", "ONE"):
            return _Sum(intercept=node.args[0].type == "ZERO")
        if node.type == "**":
            return self._power(node)
        if node.type in ("*", ":", "/"):
            return self._product(node)
        if node.type == "~":
            raise InvregError("The formula has more than one `~`; keep only the first.")
        raise InvregError(
            f"The formula cannot use {node.origin.relevant_code()!r} as a term. Put arithmetic "
            'inside I(), as in I(2 * x), and odd column names inside Q("...").'
        )

    def _interactable(self, node: ParseNode) -> list[Term]:
        operand = self.expand(node)
        if operand.intercept:
            raise InvregError(
                "The intercept cannot be part of an interaction. Put arithmetic inside I(), as in "
                "I(1 / x)."
            )
        return list(operand.terms.values())

    def _product(self, node: ParseNode) -> _Sum:
        left, right = map(self._interactable, node.args)
        if node.type == "/":
            nest = tuple(dict.fromkeys(operand for term in left for operand in term))
            return _Sum().add(left + _interact([nest], right))
        return _Sum().add((left + right if node.type == "*" else []) + _interact(left, right))

    def _power(self, node: ParseNode) -> _Sum:
        base, exponent = self._interactable(node.args[0]), node.args[1]
        text = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
        if not text.isdigit() or int(text) < 1:
            raise InvregError(
                "In a formula, `**` gives interactions and takes a positive integer. For a power, "
                "write I(x**0.5)."
            )
        if len(base) == 1 and int(text) > 1:
            written = node.origin.relevant_code()
            warn(
                f"In a formula, {written!r} is the variable itself, as `**` gives interactions. "
                f"For a power, write I({written}).",
                DataWarning,
            )
        total, highest = _Sum().add(base), base
        for _ in range(1, min(int(text), len(base))):
            highest = list(_Sum().add(_interact(base, highest)).terms.values())
            total.add(highest)
        return total


def _interact(left: list[Term], right: list[Term]) -> list[Term]:
    check_term_count(len(left) * len(right) // 2)  # a:b and b:a are one term
    return [tuple(dict.fromkeys(first + second)) for first in left for second in right]
