"""Read linear restrictions on the coefficients as ``R @ beta = r``.

They may be arrays, dicts, or equations as text, in which a coefficient's name may hold any
character. patsy's parser cannot read those equations. It has no way to quote a name, refuses
``I(x**2)`` for the name ``I(x ** 2)``, and overflows the stack on a sum of 3,000 terms.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design.names import NameLookup, columns_of
from invreg.design.spec import Design, check_size
from invreg.design.syntax import split_outside_brackets
from invreg.exceptions import InvregError
from invreg.phrases import listing

_OPERATORS = "+-*/=,()<>!"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_END_OF_OPERAND = re.compile(r"\s*($|[-+*/=,)<>!])")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_MAX_DEPTH = 50  # of nested parentheses
_AGGREGATE = re.compile(r"(mean|weighted_mean|sum)\s*\((.*)\)", re.DOTALL)
# A star that ends one side of an equation is a wildcard, as it cannot be a product.
_ENDS_IN_STAR = re.compile(r"[^-+*/=,()<>!\s]+\*(?=\s*($|[=,]))")
#: A coefficient's position, or the positions of several, each of which gets its own equation.
_Key = int | tuple[int, ...]


def parse_restrictions(design: Design, spec: Any) -> tuple[Floats, Floats]:
    """Read linear restrictions on the coefficients.

    Parameters
    ----------
    design : Design
        The model.
    spec : str, list of str, dict, tuple, array_like or LinearConstraint
        Equations such as ``"x1 = x2, x3 = 1"``, a tuple ``(R, r)``, or ``R`` alone for
        ``r = 0``. The columns of a DataFrame ``R`` are matched to the coefficients by name.
        A dict gives coefficients' values, by name or position. ``"period[<0] = 0"`` is one
        equation for each coefficient of the pattern, and ``mean()``, ``weighted_mean()`` and
        ``sum()`` combine several into one.

    Returns
    -------
    R : ndarray of shape (q, p)
        One row for each restriction, as given: redundant rows are kept.
    r : ndarray of shape (q,)
        The right-hand sides.

    Examples
    --------
    >>> from invreg.design import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "x1": [0, 1, 4, 2], "x2": [1, 0, 0, 3]}
    >>> parse_restrictions(design_from_formula("y ~ x1 + x2", data), "mean(x*) = 1")
    (array([[0. , 0.5, 0.5]]), array([1.]))
    """
    if isinstance(spec, str):
        spec = [spec]
    if hasattr(spec, "variable_names"):
        R, r = _from_constraint(design, spec)
    elif isinstance(spec, Mapping):
        R, r = _from_values(design, spec)
    elif isinstance(spec, list | tuple) and all(isinstance(item, str) for item in spec):
        R, r = _from_text(design, spec)
    elif isinstance(spec, tuple) and len(spec) == 2 and not np.isscalar(spec[0]):
        R, r = _from_arrays(design, *spec)
    else:
        R, r = _from_arrays(design, spec, 0.0)
    if len(R) == 0:
        raise InvregError("There is no restriction to test; give one such as 'x1 = x2'.")
    if not (np.isfinite(R).all() and np.isfinite(r).all()):
        raise InvregError("The restrictions hold NaN or infinite values; use finite numbers.")
    return R, r


def _from_text(design: Design, texts: list[str] | tuple[str, ...]) -> tuple[Floats, Floats]:
    lookup = NameLookup(design)
    equations = [equation for text in texts for equation in _Parser(text, lookup).equations()]
    check_size(len(equations), len(design.names))
    R, r = np.zeros((len(equations), len(design.names))), np.zeros(len(equations))
    for i, (coefficients, value) in enumerate(equations):
        R[i, list(coefficients)] = list(coefficients.values())
        r[i] = value
    return R, r


def _from_constraint(design: Design, spec: Any) -> tuple[Floats, Floats]:
    """Read patsy's or statsmodels' parsed constraint, matching its columns by name."""
    if hasattr(spec, "constraint_matrix"):
        matrix, values = spec.constraint_matrix, spec.constraint_values
    else:
        matrix, values = spec.coefs, spec.constants
    R = np.atleast_2d(_numbers(matrix, "R"))
    return _from_arrays(design, _by_name(design, R, list(spec.variable_names)), values)


def _from_values(design: Design, spec: Mapping[Any, Any]) -> tuple[Floats, Floats]:
    """Read ``{name: value}`` as patsy does, with one restriction for each item."""
    n_columns = len(design.names)
    check_size(len(spec), n_columns)
    is_position = [isinstance(key, Integral) and 0 <= int(key) < n_columns for key in spec]
    labels = [design.names[k] if known else k for k, known in zip(spec, is_position, strict=True)]
    return _from_arrays(design, _by_name(design, np.eye(len(spec)), labels), list(spec.values()))


def _from_arrays(design: Design, matrix: Any, values: Any) -> tuple[Floats, Floats]:
    n_columns = len(design.names)
    R, r = np.atleast_2d(_numbers(matrix, "R")), _numbers(values, "r")
    if isinstance(matrix, pd.Series | pd.DataFrame) and matrix.axes[-1].dtype.kind not in "iu":
        R = _by_name(design, R, matrix.axes[-1].tolist())
    if R.ndim != 2 or R.shape[1] != n_columns:
        raise InvregError(
            f"`R` must have a column for each of the {n_columns:,} coefficients "
            f"({listing(design.names, 4)}); got shape {R.shape}."
        )
    if r.ndim == 0:
        return R, np.full(len(R), r)
    if r.shape not in ((len(R),), (len(R), 1)):
        raise InvregError(
            f"`r` must have one value for each of the {len(R):,} rows of `R`; got shape {r.shape}."
        )
    return R, r.ravel()


def _by_name(design: Design, R: Floats, labels: list[Any]) -> Floats:
    """Put labelled columns of R in the design's order, with zeros for the other coefficients."""
    lookup = NameLookup(design)
    positions = [lookup.coefficient(str(label)) for label in labels]
    if len(set(positions)) < len(positions):
        raise InvregError("`R` names a coefficient more than once; give each one column.")
    ordered = np.zeros((len(R), len(design.names)))
    ordered[:, positions] = R
    return ordered


def _numbers(values: Any, name: str) -> Floats:
    try:
        if values is not None and not np.iscomplexobj(values):
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise InvregError(
        f"`{name}` is not an array of real numbers. Give restrictions as text such as "
        "'x1 = x2', or as a tuple `(R, r)`."
    )


# Equations as text


@dataclass
class _Linear:
    """A constant plus multiples of coefficients, which are known by position."""

    multiples: dict[_Key, float] = field(default_factory=dict)
    constant: float = 0.0

    def add(self, other: "_Linear", times: float) -> "_Linear":
        """Add a multiple of another expression to this one, in place."""
        for position, multiple in other.multiples.items():
            self.multiples[position] = self.multiples.get(position, 0.0) + times * multiple
        self.constant += times * other.constant
        return self


class _Parser:
    """A recursive-descent parser of equations that are separated by commas."""

    def __init__(self, text: str, lookup: NameLookup):
        self._shown = repr(text if len(text) <= 80 else text[:77] + "...")
        # Reversed, so that the next token can be popped.
        self._tokens_left = _without_outer_brackets(list(_tokens(text, lookup)))[::-1]
        self._depth = 0

    def equations(self) -> list[tuple[dict[int, float], float]]:
        """Return each equation as multiples of coefficients, and the value of their sum."""
        if any(token in ("<", ">", "!") for token in self._tokens_left):
            raise self._error(
                "is not an equality; write `=`, and use `alternative=` for a one-sided test"
            )
        equations = []
        while self._tokens_left:
            sides = [self._sum()]
            while self._take("="):
                sides.append(self._sum())
            for left, right in pairwise(sides if len(sides) > 1 else [*sides, _Linear()]):
                difference = _Linear().add(left, 1).add(right, -1)
                if not difference.multiples:
                    raise self._error(
                        "has an equation without a coefficient; commas separate equations, so "
                        "write numbers as 1000.5"
                    )
                value = 0.0 - difference.constant  # a plain negation would turn 0.0 into -0.0
                equations += [(row, value) for row in self._rows(difference)]
            if self._tokens_left and not self._take(","):
                raise self._malformed()
        return equations

    def _rows(self, equation: _Linear) -> list[dict[int, float]]:
        """Repeat an equation for each coefficient that a term or a pattern in it stands for."""
        single = {key: times for key, times in equation.multiples.items() if isinstance(key, int)}
        several = [key for key in equation.multiples if isinstance(key, tuple)]
        if len(several) > 1:
            raise self._error(
                "has two groups of coefficients in one equation; put one in mean() or sum()"
            )
        if not several:
            return [single]
        times = equation.multiples[several[0]]
        return [single | {j: single.get(j, 0.0) + times} for j in several[0]]

    def _sum(self) -> _Linear:
        total = self._product()
        while sign := self._take("+-"):
            total.add(self._product(), 1 if sign == "+" else -1)
        return total

    def _product(self) -> _Linear:
        left = self._operand()
        while operator := self._take("*/"):
            right = self._operand()
            if right.multiples and (left.multiples or operator == "/"):
                raise self._error("is not linear; multiply or divide coefficients only by numbers")
            if operator == "/" and right.constant == 0:
                raise self._error("divides by zero; correct the divisor")
            if right.multiples:
                left, right = right, left
            left = _Linear().add(left, right.constant if operator == "*" else 1 / right.constant)
        return left

    def _operand(self) -> _Linear:
        times = 1
        while sign := self._take("+-"):
            times *= 1 if sign == "+" else -1
        if self._depth < _MAX_DEPTH and self._take("("):
            self._depth += 1
            operand: str | _Linear = self._sum()
            self._depth -= 1
            if not self._take(")"):
                raise self._malformed()
        else:
            operand = self._tokens_left.pop() if self._tokens_left else ""
        if isinstance(operand, str):
            raise self._malformed()
        return _Linear().add(operand, times)

    def _take(self, operators: str) -> str | None:
        """Consume and return the next token, if it is one of these operators."""
        token = self._tokens_left[-1] if self._tokens_left else None
        if isinstance(token, str) and token in operators:
            self._tokens_left.pop()
            return token
        return None

    def _malformed(self) -> InvregError:
        return self._error("cannot be read; write equations such as 'x1 = 2 * x2, x3 = 1'")

    def _error(self, problem: str) -> InvregError:
        return InvregError(f"The restriction {self._shown} {problem}.")


def _tokens(text: str, lookup: NameLookup) -> Iterator[str | _Linear]:
    """Yield each operator as its character, and each number or name as an expression."""
    start = 0
    while start < len(text):
        if text[start].isspace():
            start += 1
            continue
        starred = _ENDS_IN_STAR.match(text, start)
        name = starred[0] if starred else _exact_name(text, start, lookup)
        number = _NUMBER.match(text, start)
        if name and _NUMBER.fullmatch(name):
            raise InvregError(
                f'{name} could be a number or the coefficient of that name. Write Q("{name}") '
                f"for the coefficient, or {float(name):e} for the number."
            )
        if not name and number and _END_OF_OPERAND.match(text, number.end()):
            yield _Linear(constant=float(number[0]))
            start = number.end()
        elif not name and text[start] in _OPERATORS:
            yield text[start]
            start += 2 if text.startswith("==", start) else 1
        else:
            name = name or _up_to_operator(text, start)
            yield _named_operand(name, lookup)
            start += len(name)


def _exact_name(text: str, start: int, lookup: NameLookup) -> str | None:
    """Return the longest of the design's own names that is a whole operand at `start`."""
    for length in lookup.lengths:
        name = text[start : start + length]
        if name in lookup.exact and _END_OF_OPERAND.match(text, start + len(name)):
            return name
    return None


def _up_to_operator(text: str, start: int) -> str:
    """Read a name that is spelt loosely or wrongly, skipping over its brackets and quotes."""
    end, depth = start, 0
    while end < len(text):
        character = text[end]
        if depth == 0 and character in _OPERATORS and character != "(":
            break
        depth += (character in "([") - (character in ")]")
        quoted = _QUOTED.match(text, end)
        end = quoted.end() if quoted else end + 1
    return text[start:end].rstrip()


def _named_operand(name: str, lookup: NameLookup) -> _Linear:
    """Read a name, a pattern, or the mean or sum of several."""
    aggregate = _AGGREGATE.fullmatch(name)
    if aggregate is None or lookup.named(name) is not None:
        positions = lookup.find(name)
        return _Linear({positions if len(positions) > 1 else lookup.coefficient(name): 1.0})
    inside = aggregate[2].strip()
    items = [inside] if lookup.named(inside) else split_outside_brackets(inside, ",")
    columns = columns_of(lookup.design, items)
    weights = np.ones(len(columns))
    if aggregate[1] == "weighted_mean":  # by the rows in which each column is not zero
        is_nonzero, row_weights = lookup.design.X[:, columns] != 0, lookup.design.weights
        weights = is_nonzero.sum(axis=0) if row_weights is None else row_weights @ is_nonzero
        if not weights.any():
            raise InvregError(f"The columns of {name!r} are zero in every row.")
    weights = weights if aggregate[1] == "sum" else weights / weights.sum()
    return _Linear(dict(zip(columns, weights.tolist(), strict=True)))


def _without_outer_brackets(tokens: list[str | _Linear]) -> list[str | _Linear]:
    """Drop the brackets around whole equations, as in ``(x = z), (Intercept = 1)``."""
    opened, around_equations, dropped = [], set(), set()
    for at, token in enumerate(tokens):
        if token == "(":
            opened.append(at)
        elif token in ("=", ","):
            around_equations.update(opened)
        elif token == ")" and opened:
            start = opened.pop()
            before, after = tokens[max(start - 1, 0) : start], tokens[at + 1 : at + 2]
            if (
                start in around_equations
                and before in ([], [","], ["("])
                and after in ([], [","], [")"])
            ):
                dropped |= {start, at}
    return [token for at, token in enumerate(tokens) if at not in dropped]
