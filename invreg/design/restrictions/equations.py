"""Parse linear equations in the coefficients, whose names may hold any character.

patsy's parser has no way to quote a name, and recurses once for each term of a sum.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from invreg.design.restrictions.names import NameLookup
from invreg.exceptions import InvregError

_OPERATORS = "+-*/=,()<>!"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_END_OF_OPERAND = re.compile(r"\s*($|[-+*/=,)<>!])")
_QUOTED = re.compile(r""""[^"]*"|'[^']*'""")
_MAX_DEPTH = 50


@dataclass
class _Linear:
    """A constant plus multiples of coefficients, which are known by position."""

    multiples: dict[int, float] = field(default_factory=dict)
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
        name = _exact_name(text, start, lookup)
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
            yield _Linear({lookup.coefficient(name): 1.0})
            start += len(name)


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
        self._ahead = list(_tokens(text, lookup))[::-1]
        self._depth = 0

    def equations(self) -> list[tuple[dict[int, float], float]]:
        if any(token in ("<", ">", "!") for token in self._ahead):
            raise self._error("is not an equality; use `alternative=` for a one-sided test")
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
                equations.append((difference.multiples, 0.0 - difference.constant))
            if self._ahead and not self._take(","):
                raise self._malformed()
        return equations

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
