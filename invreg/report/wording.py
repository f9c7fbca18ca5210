"""The text that tables and plots share: stock phrases, shortened names, and variables' labels.

`Labels` gives a variable the user's name for it, and can write a formula's term in plain words.
"""

import ast
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

from invreg.design.names import split_level
from invreg.design.syntax import split_outside_brackets
from invreg.design.trends import split_name
from invreg.report.content import ModelFacts
from invreg.report.layout import Cell

_GUARANTEES = {
    "exact": "given the assumption, a test at level alpha rejects a true null with "
    "probability at most alpha, at any sample size",
    "exact-if-normal": "given the assumption, and errors that are normal given each block's "
    "scale, a test at level alpha rejects a true null with probability at most alpha, at any "
    "sample size",
    "normal-family": "given the assumption, and normal errors whose variances are in a stated "
    "family, a test at level alpha rejects a true null with probability at most alpha, at any "
    "sample size",
    "2-alpha": "given the assumption, a test at level alpha rejects a true null with "
    "probability at most twice alpha, at any sample size",
    "asymptotic": "given the assumption, the test holds its level in large samples; in small "
    "ones it may reject a true null too often",
    "none": "the test is not known to hold its level, even given the assumption",
}
MISSING_NOTE = "n/a marks a coefficient that is not identified, or cannot be tested."

Parts = list[Cell | str]
_TIMES = " × "
_POWERS = {2: " squared", 3: " cubed"}
_OPERATORS = {ast.Add: " + ", ast.Sub: " − ", ast.Mult: _TIMES, ast.Div: " / ", ast.Pow: "^"}
_COMPARISONS = {ast.Eq: "=", ast.NotEq: "≠", ast.Lt: "<", ast.LtE: "≤", ast.Gt: ">", ast.GtE: "≥"}


def explain_guarantee(guarantee: str) -> str:
    return f"{guarantee} ({_GUARANTEES[guarantee]})"


def describe_draws(facts: ModelFacts) -> str:
    if not facts.n_resamples:
        return "none"
    return f"all {facts.n_resamples:,}" if facts.enumerated else f"{facts.n_resamples:,}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def one_line(text: str) -> str:
    """Turn line breaks into spaces, and drop control characters and marks of text direction."""
    text = " ".join(text.split())
    return "".join(
        char
        for char in text
        # Persian and Indic scripts need the two joiners.
        if unicodedata.category(char) not in ("Cc", "Cf", "Cs") or char in "\u200c\u200d"
    )


def unbroken(text: str, space: str) -> str:
    """Put the non-breaking `space` into phrases such as "** p <= 0.05"."""
    return re.sub(r"(\*+ p)? <= ", lambda match: match[0].replace(" ", space), text)


def shorten(text: str, limit: int) -> str:
    """Cut the middle out of a text of more than `limit` characters."""
    if len(text) <= limit:
        return text
    tail = (limit - 5) // 3
    return f"{text[: limit - 5 - tail].rstrip()} ... {text[-tail:].lstrip()}"


def shorten_formula(formula: str, limit: int = 240) -> str:
    """Keep the first terms of a long formula, and the last one."""
    formula = " ".join(formula.split())
    if len(formula) <= limit:
        return formula
    first = formula[: limit * 2 // 3].rpartition("+")[0].rstrip()
    last = formula.rpartition("+")[2].lstrip()
    return shorten(f"{first} + ... + {last}" if first else formula, limit)


@dataclass(frozen=True)
class Labels:
    """The names that a table shows.

    The user's `rename` overrides the labels of `variables`. With `is_readable`, the code of a term
    is put in plain words, so that ``I(age ** 2)`` becomes "age squared".
    """

    rename: Mapping[str, Cell] = field(default_factory=dict)
    variables: Mapping[str, str] = field(default_factory=dict)
    is_readable: bool = False

    def of(self, name: str) -> Cell:
        """Return the label of a coefficient, an outcome, a fixed effect or any other variable."""
        factors = self._factors(name)
        separator = _TIMES if self.is_readable else ":"
        return factors[0] if len(factors) == 1 else Cell.joined(factors, separator)

    def of_effect(self, name: str) -> Cell:
        """Return the label of a fixed effect, which may cross variables, as in ``region^year``."""
        if not self.given(name) and (slopes := split_name(name)):
            return Cell.joined([self.of_effect(slopes[0]), slopes[1], self.of(slopes[2])])
        if not self.is_readable or self.given(name):
            return self.of(name)
        return Cell.joined(map(self.of, name.split("^")), _TIMES)

    def row_key(self, name: str) -> tuple[str, ...]:
        """Return a key that is equal for coefficients that share a row, such as a:b and b:a."""
        return tuple(sorted(factor.text for factor in self._factors(name)))

    def given(self, name: str) -> Cell | None:
        """Return the label that the user or the data gave to a name, if any."""
        if name in self.rename:
            return self.rename[name]
        return Cell(self.variables[name]) if name in self.variables else None

    def _factors(self, name: str) -> list[Cell]:
        """Return the label of each factor of an interaction."""
        if label := self.given(name):
            return [label]
        factors = split_outside_brackets(name, ":")
        if ":".join(factors) != name:  # a column's own name, such as "Q1: income"
            return [Cell(name)]
        return [self.given(factor) or self._factor(factor) for factor in factors]

    def _factor(self, code: str) -> Cell:
        """Put one factor, such as ``C(city)[T.1]``, in plain words if that is asked for."""
        if not self.is_readable:
            return Cell(code)
        if code in ("Intercept", "const"):
            return Cell("Constant")
        if len(pair := re.split(r"(?<=\]) - (?=\S+\[)", code)) == 2:  # a difference of two levels
            return Cell.joined(["(", self.of(pair[0]), ") − (", self.of(pair[1]), ")"])
        variable, level = split_level(code)
        if (
            level and "]" in level.partition("[")[0] and "[" in level
        ):  # a sum, such as "a[1] + a[2]"
            return Cell(code)
        level = level or ""
        try:
            node = ast.parse(variable, mode="eval").body
        except (SyntaxError, ValueError):
            return Cell(code)
        function = _called(node)
        is_dummy = function in ("C", "Q") or isinstance(node, ast.Name) or level.startswith("T.")
        if function == "C" and isinstance(node, ast.Call):
            # Only treatment coding gives dummies for levels. Other codings keep patsy's names.
            codings = [*node.args[1:], *(k.value for k in node.keywords if k.arg == "contrast")]
            if not node.args or not all("Treatment" in ast.unparse(c) for c in codings):
                return Cell(code)
            node = node.args[0]
        # A column's name, such as "size (cm)" or "2-year", may happen to parse as Python.
        if not level and not re.match(r"[\w.]+\(", variable):
            return Cell(code)
        words = self._words(node)
        if not level or (is_dummy and level in ("T.True", "True")):
            return Cell.joined(words)
        if not is_dummy:
            return Cell.joined([*words, f"[{level}]"])
        level = re.sub(r"^(-?\d+)\.0$", r"\1", level.removeprefix("T."))
        is_compound = isinstance(_unwrapped(node), ast.Compare | ast.BinOp)
        words = ["(", *words, ")"] if is_compound else words
        if binned := re.fullmatch(r"([<>])=(-?\d+)", level):  # an end of an event study
            return Cell.joined([*words, f" {'≤' if binned[1] == '<' else '≥'} {binned[2]}"])
        return Cell.joined([*words, f" = {level}"])

    def _words(self, node: ast.expr) -> Parts:
        """Write an expression as mathematics, with its variables' labels."""
        node = _unwrapped(node)
        if isinstance(node, ast.Name):
            return [self.given(node.id) or node.id]
        if isinstance(node, ast.Call) and (function := _called(node)) and node.args:
            first = node.args[0]
            if function == "Q" and isinstance(first, ast.Constant):
                return [self.given(str(first.value)) or str(first.value)]
            if function == "log1p":
                return ["log(1 + ", *self._words(first), ")"]
            if function == "square":
                return [*self._operand(first), _POWERS[2]]
            others = "".join(f", {ast.unparse(a)}" for a in [*node.args[1:], *node.keywords])
            return [f"{function}(", *self._words(first), f"{others})"]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            left, right = self._operand(node.left), self._operand(node.right)
            if isinstance(node.op, ast.Pow) and getattr(node.right, "value", None) in _POWERS:
                return [*left, _POWERS[ast.literal_eval(node.right)]]
            return [*left, _OPERATORS[type(node.op)], *right]
        if (
            isinstance(node, ast.Compare)
            and (sign := _COMPARISONS.get(type(node.ops[0])))
            and not node.ops[1:]
        ):
            return [*self._operand(node.left), f" {sign} ", *self._operand(node.comparators[0])]
        return [ast.unparse(node)]

    def _operand(self, node: ast.expr) -> Parts:
        """Write an operand, in parentheses if it has operators of its own."""
        is_single = isinstance(_unwrapped(node), ast.Name | ast.Constant | ast.Call | ast.Attribute)
        return self._words(node) if is_single else ["(", *self._words(node), ")"]


def _called(node: ast.expr) -> str | None:
    """Return the name of the function that is called, without numpy's prefix."""
    if not isinstance(node, ast.Call):
        return None
    return re.sub(r"^(np|numpy)\.", "", ast.unparse(node.func))


def _unwrapped(node: ast.expr) -> ast.expr:
    """Remove patsy's ``I()``."""
    if isinstance(node, ast.Call) and _called(node) == "I" and len(node.args) == 1:
        return _unwrapped(node.args[0])
    return node
