"""Parse linear equations in the coefficients, whose names may hold any character.

patsy's parser cannot serve. It has no way to quote a name, refuses ``I(x**2)`` for the name
``I(x ** 2)``, and overflows the stack on a sum of 3,000 terms.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from invreg.design.restrictions.names import NameLookup, columns_of
from invreg.design.splitting import split_outside_brackets
from invreg.exceptions import InvregError

_OPERATORS = "+-*/=,()<>!"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_END_OF_OPERAND = re.compile(r"\s*($|[-+*/=,)<>!])")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_MAX_DEPTH = 50
_SUMMARY = re.compile(r"(mean|weighted_mean|sum)\s*\((.*)\)", re.DOTALL)
# A star that ends one side of an equation cannot be a product.
_ENDS_IN_STAR = re.compile(r"[^-+*/=,()<>!\s]+\*(?=\s*($|[=,]))")

#: A coefficient's position, or the positions of several, each of which gets its own equation.
_Key = int | tuple[int, ...]


@dataclass
class _Linear:
    """A constant plus multiples of coefficients, which are known by position."""

    multiples: dict[_Key, float] = field(default_factory=dict)
    constant: float = 0.0

    def add(self, other: "_Linear", times: float) -> "_Linear":
        for position, multiple in other.multiples.items():
            self.multiples[position] = self.multiples.get(position, 0.0) + times * multiple
        self.constant += times * other.constant
        return self


def parse_equations(text: str, lookup: NameLookup) -> list[tuple[dict[int, float], float]]:
    """Return each equation as multiples of coefficients and the value of their sum."""
    return _Parser(text, lookup).equations() if text.strip() else []


def _tokens(text: str, lookup: NameLookup) -> Iterator[str | _Linear]:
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
            yield _operand(name, lookup)
            start += len(name)


def _operand(name: str, lookup: NameLookup) -> _Linear:
    summary = _SUMMARY.fullmatch(name)
    if summary is None or lookup.named(name) is not None:
        positions = lookup.find(name)
        return _Linear({positions if len(positions) > 1 else lookup.coefficient(name): 1.0})
    inside = summary[2].strip()
    items = [inside] if lookup.named(inside) else split_outside_brackets(inside, ",")
    columns = columns_of(lookup.design, items)
    shares = np.ones(len(columns))
    if summary[1] == "weighted_mean":
        rows, weights = lookup.design.X[:, columns] != 0, lookup.design.weights
        shares = rows.sum(axis=0) if weights is None else weights @ rows
        if not shares.any():
            raise InvregError(f"The columns of {name!r} are zero in every row.")
    shares = shares if summary[1] == "sum" else shares / shares.sum()
    return _Linear(dict(zip(columns, shares.tolist(), strict=True)))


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


def _exact_name(text: str, start: int, lookup: NameLookup) -> str | None:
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


class _Parser:
    def __init__(self, text: str, lookup: NameLookup):
        self._shown = repr(text if len(text) <= 80 else text[:77] + "...")
        self._ahead = _without_outer_brackets(list(_tokens(text, lookup)))[::-1]
        self._depth = 0

    def equations(self) -> list[tuple[dict[int, float], float]]:
        if any(token in ("<", ">", "!") for token in self._ahead):
            raise self._error(
                "is not an equality; write `=`, and use `alternative=` for a one-sided test"
            )
        equations = []
        while self._ahead:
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
                equations += [(row, 0.0 - difference.constant) for row in self._rows(difference)]
            if self._ahead and not self._take(","):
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
            operand = self._ahead.pop() if self._ahead else ""
        if isinstance(operand, str):
            raise self._malformed()
        return _Linear().add(operand, times)

    def _take(self, operators: str) -> str | None:
        if self._ahead and isinstance(token := self._ahead[-1], str) and token in operators:
            self._ahead.pop()
            return token
        return None

    def _malformed(self) -> InvregError:
        return self._error("cannot be read; write equations such as 'x1 = 2 * x2, x3 = 1'")

    def _error(self, problem: str) -> InvregError:
        return InvregError(f"The restriction {self._shown} {problem}.")
