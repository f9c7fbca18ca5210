"""The estimates of a table that compares models."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.layout import Cell, Row
from invreg.report.models import FittedModel
from invreg.report.number_format import decimals_for, interval_cell, number_cell, pvalue_cell


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    below: str | None
    alpha: float
    digits: int
    stars: tuple[float, ...]
    rename: dict[str, str]
    escape: bool
    fits_digits: bool  # whether large numbers get fewer decimals

    def own(self, text: str) -> Cell:
        """Wrap text that the user wrote for this table."""
        return Cell(str(text), "text" if self.escape else "markup")

    def name(self, name: str) -> Cell:
        return self.own(self.rename[name]) if name in self.rename else Cell(name)

    def pvalue(self, pvalue: float) -> Cell:
        return pvalue_cell(pvalue, max(self.digits, 2), (self.alpha, *self.stars))

    def decimals(self, estimate: float, width: float = 0.0) -> int:
        return decimals_for(estimate, width, self.digits) if self.fits_digits else self.digits


@dataclass(frozen=True)
class Column:
    """One model's numbers."""

    content: SummaryContent
    rows: dict[str, str]  # the table's row for each coefficient shown
    hides_slopes: bool

    @classmethod
    def of(
        cls, res: FittedModel, rows: dict[str, str], alpha: float, with_global: bool
    ) -> "Column":
        design = res.design
        hidden = [j for j, name in enumerate(design.names) if name not in rows]
        with_global = with_global and res.facts.headline == ModelFacts.headline
        content = res._content(list(rows), alpha, with_global)
        return cls(content, rows, hidden not in ([], [design.intercept]))

    @property
    def facts(self) -> ModelFacts:
        return self.content.facts

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.content.coefficients.rename(index=self.rows)


def body_rows(
    order: list[str], columns: list[Column], style: Style, marks: Callable[[Column, str, int], str]
) -> tuple[Row, ...]:
    """`marks` gives the footnote letters of a model's row, which has so many decimals."""
    rows = []
    for term in order:
        found = [column.table.loc[term] for column in columns if term in column.table.index]
        known = [style.decimals(c, high - low) for c, _, low, high in found if math.isfinite(c)]
        digits = max(known, default=style.digits)
        estimates, beneath = zip(
            *(_cells(c, term, digits, style, marks) for c in columns), strict=True
        )
        rows.append((style.name(term), *estimates))
        if style.below:
            rows.append((Cell(), *beneath))
    return tuple(rows)


def _cells(
    column: Column, term: str, digits: int, style: Style, marks: Callable[[Column, str, int], str]
) -> tuple[Cell, Cell]:
    if term not in column.table.index:
        return Cell(), Cell()
    coef, pvalue, lower, upper = column.table.loc[term]
    # A row shares its decimals, unless its models are on very different scales.
    digits = min(digits, style.decimals(coef, upper - lower) + 1)
    estimate = number_cell(coef, digits, stars=sum(pvalue <= level for level in style.stars))
    letters = marks(column, term, digits)
    if (math.isnan(coef) and math.isnan(pvalue)) or not style.below:
        return replace(estimate, marks=letters), Cell()
    if style.below == "interval":
        return estimate, replace(interval_cell(lower, upper, digits), marks=letters)
    plain = style.pvalue(pvalue)
    return estimate, replace(plain, text=f"({plain.text})", marks=letters)
