"""Parse a formula: expand it into terms, and decide what each name in it means.

`expand_formula` follows patsy's rules, with `.` for all other columns. patsy parses the text, but
its own expansion recurses and copies the terms at each `+`, so long sums are walked in a loop here.
`BoundExpression` resolves each name to a column, a variable of the caller's or a function. Errors
say what to write for the spellings of R and Stata that these formulas lack.
"""

import ast
import builtins
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from patsy import EvalEnvironment, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from invreg.design.formula.event_time import i
from invreg.design.spec import check_term_count
from invreg.design.syntax import split_outside_brackets
from invreg.design.table import Table
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import suggest

_FORMULA_NAMES = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_FORMULA_NAMES["np"] = np
_DOTTED = re.compile(r"\w+(\.\w*)+")  # as R names columns: Sepal.Length


@dataclass(frozen=True, slots=True)
class Operand:
    """A data column or a Python expression. `x` and `Q("x")` are the same operand."""

    name: str = field(compare=False)  # as it is printed
    column: str | None  # None for an expression
    code: str | None  # None for a column


Term = tuple[Operand, ...]


@dataclass(frozen=True)
class ExpandedFormula:
    """The outcome and the terms that explain it, in the order written."""

    outcome: Operand | None
    terms: list[Term]
    intercept: bool


def capture_environment(depth: int) -> EvalEnvironment:
    """Capture the variables and functions that a formula may refer to.

    Parameters
    ----------
    depth : int
        Whose namespace: 0 is the function that calls this one, 1 is that function's caller.

    Returns
    -------
    patsy.EvalEnvironment
        To be passed as ``env``. It cannot be pickled, so do not keep it.
    """
    return EvalEnvironment.capture(depth, reference=1)


def column_operand(name: str) -> Operand:
    """Make the operand for a column, whose name is taken literally."""
    return Operand(name, name, None)


def read_operand(code: str, table: Table) -> Operand:
    """Make the operand for the text between two operators of a formula."""
    if code.isidentifier() and code in table:
        return column_operand(code)
    if _DOTTED.fullmatch(dotted := code.replace(" .", ".")) and dotted in table:
        return column_operand(dotted)
    match _parse_expression(code, table):
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []) if str(name) in table:
            return Operand(code, str(name), None)
    return Operand(code, None, code)


def columns_in(operand: Operand, table: Table, env: EvalEnvironment | None) -> list[str]:
    """List the data columns that an operand reads."""
    if operand.column is not None:
        return [operand.column]
    return list(BoundExpression(operand.name, table, env).columns.values())


def term_name(term: Term) -> str:
    """Name a term as patsy does."""
    return ":".join([operand.name for operand in term]) if term else "Intercept"


# Expanding a formula into terms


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
    # A plain sum of column names needs no parser, which would be slow on thousands of them.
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
    not_in_dot = {*reserved, *columns_in(outcome, table, env)}
    return _expand_right(outcome, tree.args[1], table, not_in_dot)


def expand_terms(text: str, table: Table, what: str) -> list[Term]:
    """Expand a sum of terms that has no outcome, intercept or dot of its own."""
    tree = _parse(text)
    terms = _Expander(table, []).expand(tree.args[0]).terms if len(tree.args) == 1 else {}
    if not terms:
        raise InvregError(f"The {what} must be a sum of terms, such as 'z1 + z2'; got {text!r}.")
    return list(terms.values())


def _expand_right(
    outcome: Operand | None, node: ParseNode, table: Table, not_in_dot: set[str]
) -> ExpandedFormula:
    dot = [name for name in table.names if name not in not_in_dot]
    total = _Expander(table, dot).expand(node)
    return ExpandedFormula(outcome, list(total.terms.values()), total.intercept is not False)


def _parse(formula: str) -> ParseNode:
    if re.search(r"[\w)]#+\w", formula) and len(split_outside_brackets(formula, "#")) > 1:
        raise InvregError(f"The formula has a `#`. {_INTERACTION}")
    try:
        return _with_names(parse_formula(formula.replace("\r", " ")))
    except (PatsyError, SyntaxError, AssertionError) as error:
        origin = getattr(error, "origin", None)
        place = ""
        if origin:
            place = f" near {origin.code[max(origin.start - 20, 0) : origin.end + 20]!r}"
        reason = getattr(error, "message", "it has a character that Python cannot read")
        hint = _stata_hint(formula) or 'Put odd column names inside Q("...").'
        raise InvregError(f"The formula cannot be read{place}: {reason}. {hint}") from None


def _with_names(tree: ParseNode) -> ParseNode:
    """Read ``inf`` and ``nan`` as names, which patsy takes for numbers."""
    nodes = [tree]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type == "NUMBER" and node.token.extra.isidentifier():
            node.type = "PYTHON_EXPR"
    return tree


@dataclass
class _Sum:
    """Distinct terms in order. `intercept` is None until the formula has a 0 or a 1."""

    terms: dict[frozenset[Operand], Term] = field(default_factory=dict)
    intercept: bool | None = None

    def add(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        return self


@dataclass
class _Expander:
    """Expands the operators in patsy's parse tree."""

    table: Table
    dot: list[str]  # the columns that `.` stands for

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
                total.add(part.terms.values())
                check_term_count(len(total.terms))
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
        if node.type == "/":  # (a + b)/c is a + b + a:b:c
            nest = tuple(dict.fromkeys(operand for term in left for operand in term))
            return _Sum().add(left + _interact([nest], right))
        main_effects = left + right if node.type == "*" else []
        return _Sum().add(main_effects + _interact(left, right))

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


# Resolving the names in an expression


class BoundExpression(ast.NodeTransformer):
    """An expression with each name resolved by how it is used, so that none can hide another.

    In ``C(C)`` the first ``C`` is patsy's function and the second is a column.

    Attributes
    ----------
    code : str
        The expression, with a private name in place of each column.
    columns : dict
        The column that each private name stands for.
    variables : dict
        The value of every other name.
    callers : dict
        The variables that come from the caller, under their original names.
    """

    def __init__(self, code: str, table: Table, env: EvalEnvironment | None):
        self.columns: dict[str, str] = {}
        self.variables: dict[str, Any] = {}
        self.callers: dict[str, Any] = {}
        self._written = code
        self._table = table
        self._env = env
        self._caller = {} if env is None else env.namespace
        self.code = ast.unparse(self.visit(_parse_expression(code, table)))

    @property
    def has_labelled_variables(self) -> bool:
        """Whether the expression reads a Series or a frame of the caller's."""
        return any(isinstance(v, pd.Series | pd.DataFrame) for v in self.variables.values())

    def event_names(self) -> tuple[str, ...]:
        """Give short names to the period and to the second variable of a call to `i`."""
        call = _parse_expression(self._written, self._table)
        if not isinstance(call, ast.Call) or ast.unparse(call.func) != "i":
            raise InvregError(f"i() must be a term of its own, but is inside {self._written!r}.")
        given = dict(zip(["period", "by"], call.args, strict=False))
        given |= {keyword.arg or "": keyword.value for keyword in call.keywords}
        period = self._short_name(given["period"])
        if period not in self._table:  # i(year - 2005) and i(event.clip(-5, 5)) name one column
            columns = set(BoundExpression(period, self._table, self._env).columns.values())
            period = columns.pop() if len(columns) == 1 else _in_brackets(period)
        by = self._short_name(given["by"]) if "by" in given else ""
        return period, by if by in self._table else _in_brackets(by)

    def _short_name(self, node: ast.expr) -> str:
        match node:
            case ast.Call(ast.Name("C" | "I"), [inner, *_]):
                return self._short_name(inner)
            case ast.Call(ast.Name("Q"), [ast.Constant(name)]):
                return str(name)
        return ast.get_source_segment(self._written, node) or ast.unparse(node)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        # Python normalises names such as µg, so take the spelling from the source.
        name = ast.get_source_segment(self._written, node) or node.id
        if name in self._table:
            return self._column(name)
        candidates = self._candidates(node.id)
        value = candidates[0] if candidates else None
        is_vector = hasattr(value, "__len__") and not isinstance(value, str | dict | type)
        if not candidates or (self._written == name and not is_vector):
            raise self._table.unknown(name)
        return self._variable(node.id, value)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if isinstance(node.value, ast.Name):
            name = node.value.id
            # In `np.log` or `stats.norm`, the name is a module even if a column has it too.
            if name not in self._table or not hasattr(pd.Series, node.attr) or name == "np":
                for candidate in self._candidates(name):
                    if hasattr(candidate, node.attr):
                        return ast.Attribute(self._variable(name, candidate), node.attr, ast.Load())
        if _DOTTED.fullmatch(dotted := ast.unparse(node)):
            if dotted in self._table:
                return self._column(dotted)
            first = dotted.partition(".")[0]
            is_known = first in self._table or first in self._caller
            if not is_known and dotted.count(".") == 1 and (hint := _stata_hint(dotted)):
                raise InvregError(f"The data have no column {dotted!r}. {hint}")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
                return self._quoted(str(name))
            case ast.Call(ast.Name("Q"), [ast.Name(name)], []) if name in self._caller:
                self.callers[name] = self._caller[name]
                return self._quoted(str(self._caller[name]))
        is_coding = isinstance(node.func, ast.Name) and node.func.id == "C"
        function = self._function(node.func)
        arguments = []
        for position, argument in enumerate(node.args):
            # In C(x, Sum), the contrast is patsy's even if a column is named Sum.
            is_builtin = isinstance(argument, ast.Name) and argument.id in _FORMULA_NAMES
            is_contrast = is_coding and position == 1 and is_builtin
            arguments.append(self._function(argument) if is_contrast else self.visit(argument))
        return ast.Call(function, arguments, [self.visit(keyword) for keyword in node.keywords])

    def visit_Lambda(self, node: ast.AST) -> ast.AST:
        raise InvregError(
            f"A formula cannot hold a lambda or a comprehension, as {self._written!r} does. "
            "Define a function and call it instead."
        )

    visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_Lambda

    def _function(self, node: ast.expr) -> ast.expr:
        if not isinstance(node, ast.Name):
            return self.visit(node)
        for candidate in self._candidates(node.id):
            if callable(candidate):
                return self._variable(node.id, candidate)
        if node.id == "i":
            return self._variable("i", i)
        nearest = f"np.{node.id}" if hasattr(np, node.id) else node.id
        known = [*_FORMULA_NAMES, nearest] if nearest != node.id else _FORMULA_NAMES
        raise InvregError(
            f"The formula calls {node.id!r}, which is not a function where the model is fitted. "
            + (_R_HINTS.get(node.id) or suggest(nearest, known))
        )

    def _quoted(self, name: str) -> ast.Name:
        if name in self._table:
            return self._column(name)
        if name not in self._caller:
            raise self._table.unknown(name)
        self.callers[name] = self._caller[name]
        return self._variable("quoted", self._caller[name])

    def _candidates(self, name: str) -> list[Any]:
        """List the values that a name has outside the data, in order of precedence."""
        scopes = (self._caller, _FORMULA_NAMES, vars(builtins))
        return [scope[name] for scope in scopes if name in scope]

    def _column(self, name: str) -> ast.Name:
        alias = f"_column{len(self.columns)}"
        self.columns[alias] = name
        return ast.Name(alias, ast.Load())

    def _variable(self, name: str, value: Any) -> ast.Name:
        alias = f"_{name}_{len(self.variables)}"
        self.variables[alias] = value
        if name in self._caller and self._caller[name] is value:
            self.callers[name] = value
        return ast.Name(alias, ast.Load())


def _parse_expression(code: str, table: Table) -> ast.expr:
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        if hint := _stata_hint(code) or _R_HINTS.get(code.replace(" ", "").partition("(")[0]):
            raise InvregError(f"The formula cannot read {code!r}. {hint}") from None
        example = code if code in table else "my column"
        raise InvregError(
            f"The formula cannot read {code!r}. Join terms with `+`, and put a column name that "
            f'is not a Python name inside Q(), as in Q("{example}").'
        ) from None
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        raise InvregError(
            f"The formula has a `|` in {code!r}. Put fixed effects at the end, as in 'y ~ x | "
            "state', and pass clusters as `cluster=`; for a logical or, write I(a | b)."
        )
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
        raise InvregError(
            f"`^` is not a power in {code!r}; write a square as I(x**2). It combines absorbed "
            "effects only after a bar, as in 'y ~ x | region^year'."
        )
    return node


def _in_brackets(code: str) -> str:
    return f"({code})" if len(split_outside_brackets(code, "+-*/<>=!&|%")) > 1 else code


# What to write in place of R's functions and Stata's notation

_DUMMIES = "Write C(x) for a dummy for each level."
_LAG = "Write x.groupby(unit).shift(), with the rows in order of time."
_DIFFERENCE = "Write x.groupby(unit).diff(), with the rows in order of time."
_INTERACTION = "Write Stata's a#b as a:b, and a##b as a*b."
_R_HINTS = {
    **dict.fromkeys(["factor", "as.factor", "as_factor", "ordered"], _DUMMIES),
    **dict.fromkeys(["lag", "lead", "l", "f"], _LAG),
    **dict.fromkeys(["diff", "d"], _DIFFERENCE),
    "relevel": "Write C(x, Treatment(level)) to choose the reference level.",
    "poly": "Write the powers out, as in x + I(x**2); they span the same columns.",
    "ns": "Write cr(x, df=3, constraints='center') for a natural cubic spline.",
    "offset": "Subtract an offset from the outcome, as in 'I(y - t) ~ x'.",
    "ifelse": "Write np.where(condition, a, b).",
    "interaction": "Write C(a):C(b), or a^b for an absorbed effect.",
    "as.numeric": "Write x.astype(float).",
    "is.na": "Write x.isna().",
    "ln": "Write np.log(x).",
    "c": "Write a list as [-1, 0].",
    "cbind": "Fit one outcome at a time.",
    "sunab": "Write i(event, cohort, ref=-1, ref2=never_treated) for cohort-by-period effects.",
}
_STATA_HINTS = {
    r"(?i)\[\s*f(w|weight)?\s*=": (
        "Frequency weights are not `weights`, since each row then stands for several "
        "observations. Repeat the rows, as in `data.loc[data.index.repeat(data.n)]`."
    ),
    r"(?i)\[\s*[ap](w|weight)\s*=": "Pass weights as `weights=`.",
    r"#": _INTERACTION,
    r"(?<![\w.])i(b?\d+)?\.[A-Za-z_]": "Write Stata's i.x as C(x).",
    r"(?<![\w.])c\.[A-Za-z_]": "Write Stata's c.x as plain x.",
    r"(?<![\w.])[LFDlfd]\d*\.[A-Za-z_]": _LAG,
}


def _stata_hint(text: str) -> str | None:
    """Say what to write for text in Stata's style."""
    return next((hint for pattern, hint in _STATA_HINTS.items() if re.search(pattern, text)), None)
