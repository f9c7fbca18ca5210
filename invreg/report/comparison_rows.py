"""The cells and notes of a table that compares models."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.layout import Cell, Row
from invreg.report.number_format import (
    count_cell,
    format_confidence,
    interval_cell,
    number_cell,
    pvalue_cell,
)
from invreg.report.wording import MISSING_NOTE, describe_draws

if TYPE_CHECKING:
    from invreg.results.ols import OLSResults


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    below: str | None
    alpha: float
    digits: int
    stars: tuple[float, ...]
    rename: dict[str, str]
    escape: bool

    def own(self, text: str) -> Cell:
        """Wrap text that the user wrote for this table."""
        return Cell(str(text), "text" if self.escape else "markup")

    def name(self, name: str) -> Cell:
        return self.own(self.rename[name]) if name in self.rename else Cell(name)

    def pvalue(self, pvalue: float) -> Cell:
        return pvalue_cell(pvalue, max(self.digits, 2), (self.alpha, *self.stars))


@dataclass(frozen=True)
class Column:
    """One model's numbers."""

    content: SummaryContent

    @classmethod
    def of(cls, res: "OLSResults", terms: list[str], alpha: float) -> "Column":
        return cls(res.summary(terms, alpha).content)

    @property
    def facts(self) -> ModelFacts:
        return self.content.facts

    @property
    def table(self) -> pd.DataFrame:
        return self.content.coefficients


def body_rows(order: list[str], columns: list[Column], style: Style) -> tuple[Row, ...]:
    rows = []
    for term in order:
        estimates, beneath = zip(*(_cells(c.table, term, style) for c in columns), strict=True)
        rows.append((style.name(term), *estimates))
        if style.below:
            rows.append((Cell(), *beneath))
    return tuple(rows)


def _cells(table: pd.DataFrame, term: str, style: Style) -> tuple[Cell, Cell]:
    if term not in table.index:
        return Cell(), Cell()
    coef, pvalue, lower, upper = table.loc[term]
    estimate = number_cell(coef, style.digits, stars=sum(pvalue <= level for level in style.stars))
    if math.isnan(coef):
        return estimate, Cell()
    if style.below == "interval":
        return estimate, interval_cell(lower, upper, style.digits)
    plain = style.pvalue(pvalue)
    return estimate, replace(plain, text=f"({plain.text})")


def footer_rows(columns: list[Column], style: Style) -> tuple[Row, ...]:
    def row(name: Cell | str, cell: Callable[[ModelFacts], Cell]) -> Row:
        return (Cell(name) if isinstance(name, str) else name, *(cell(c.facts) for c in columns))

    facts, rows = [column.facts for column in columns], []
    for effect in dict.fromkeys(name for each in facts for name, _ in each.absorbed):
        name = style.name(effect)
        marks = (Cell("Yes" if effect in dict(each.absorbed) else "No") for each in facts)
        rows.append((replace(name, text=f"Fixed effects: {name.text}"), *marks))
    if any(each.cluster for each in facts):
        rows.append(row("Clustered by", lambda f: style.name(f.cluster[0] if f.cluster else "")))
        rows.append(row("Clusters", lambda f: count_cell(f.cluster[1]) if f.cluster else Cell()))
    if any(each.weights for each in facts):
        rows.append(row("Weights", lambda f: style.name(f.weights or "")))
    if len({each.method for each in facts}) > 1:
        rows.append(row("Method", lambda f: Cell(f.method)))
    rows.append(row("N", lambda f: count_cell(f.nobs)))
    rows.append(row("R-squared", lambda f: number_cell(f.rsquared, 3)))
    tests = [column.content.global_test for column in columns]
    rows.append((Cell("Global p-value"), *(style.pvalue(t.pvalue) if t else Cell() for t in tests)))
    return tuple(rows)


def table_notes(order: list[str], columns: list[Column], style: Style) -> list[str]:
    """Say what the numbers are, and what they rest on."""
    sentences = []
    if order and style.below:
        interval = f"{format_confidence(style.alpha)} intervals by test inversion in brackets."
        sentences.append(interval if style.below == "interval" else "P-values in parentheses.")
    if order and style.stars:
        levels = (f"{'*' * count} p <= {level:g}" for count, level in enumerate(style.stars, 1))
        sentences.append(", ".join(levels) + ".")
    if any(column.table["pvalue"].isna().any() for column in columns):
        sentences.append(MISSING_NOTE)
    contents = [column.content for column in columns]
    descriptions = {
        "Method": [c.facts.method for c in contents],
        "Draws": [describe_draws(c.facts) for c in contents],
        "Invariance": [c.facts.invariance for c in contents],
        "Guarantee": [" or ".join(dict.fromkeys(c.guarantees.values())) for c in contents],
        "Guarantee of the global test": [
            c.global_test.guarantee if c.global_test else "" for c in contents
        ],
    }
    if len(set(descriptions["Method"])) > 1:
        del descriptions["Method"]  # it has a row
    sentences += [f"{name}: {_by_column(v)}." for name, v in descriptions.items() if any(v)]
    return [" ".join(sentences)]


def _by_column(values: list[str]) -> str:
    numbers: dict[str, list[str]] = {}
    for number, value in enumerate(values, 1):
        if value:
            numbers.setdefault(value, []).append(str(number))
    if len(numbers) == 1:
        return next(iter(numbers))
    return "; ".join(
        f"{value} (column{'s' * (len(found) > 1)} {', '.join(found)})"
        for value, found in numbers.items()
    )
