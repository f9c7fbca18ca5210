"""The estimates of a table that compares models.

The rows under the estimates of a table that compares models.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from invreg.arguments import check_choice
from invreg.exceptions import InvregError
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.layout import (
    Cell,
    Row,
    count_cell,
    format_fixed,
    interval_cell,
    number_cell,
    pvalue_cell,
    shared_decimals,
)
from invreg.report.models import StatsmodelsColumn, TabledModel
from invreg.report.wording import Labels, describe_draws

_SMALLEST_SHOWN = 0.001  # of the p-values that come from a formula, and not from draws

FIRST_STAGE = "First-stage F (classical)"
# Each standard row, and whether a table of these models has it by default.
_STATS: dict[str, Callable[[list[ModelFacts]], bool]] = {
    "estimator": lambda facts: any(each.estimator != "OLS" for each in facts),
    "inference": lambda facts: True,
    "controls": lambda facts: True,
    "fixed_effects": lambda facts: True,
    "clusters": lambda facts: any(each.cluster for each in facts),
    "weights": lambda facts: any(each.weights for each in facts),
    "method": lambda facts: False,
    "guarantee": lambda facts: False,
    "draws": lambda facts: False,
    "nobs": lambda facts: True,
    "rsquared": lambda facts: True,
    "rsquared_adj": lambda facts: False,
    "rsquared_within": lambda facts: any(not math.isnan(f.rsquared_within) for f in facts),
    "first_stage": lambda facts: True,
    "outcome_mean": lambda facts: False,
    "global_pvalue": lambda facts: False,
}


@dataclass(frozen=True)
class Style:
    """The user's choices."""

    below: str | None
    alpha: float
    digits: int
    stars: tuple[float, ...]
    labels: Labels
    escape: bool
    has_automatic_digits: bool

    def own(self, text: str) -> Cell:
        """Wrap text that the user wrote for this table."""
        return Cell(str(text), "text" if self.escape else "markup")

    def pvalue(self, pvalue: float) -> Cell:
        return pvalue_cell(pvalue, max(self.digits, 2), (self.alpha, *self.stars))

    def decimals(self, estimate: float, width: float = 0.0) -> int:
        return shared_decimals(estimate, width, self.digits, self.has_automatic_digits)


@dataclass(frozen=True)
class Column:
    """One model's numbers."""

    content: SummaryContent
    rows: dict[str, str]  # the table's row for each coefficient shown
    n_slopes: int  # the number of coefficients shown, the intercept aside
    hides_slopes: bool
    standard_errors: pd.Series | None  # by row; only statsmodels' fits have any
    factors: frozenset[str] = frozenset()  # the variables that enter as dummies

    @classmethod
    def of(
        cls, res: TabledModel, rows: dict[str, str], alpha: float, with_global: bool
    ) -> "Column":
        slopes = [name for j, name in enumerate(res.design.names) if j != res.design.intercept]
        n_shown = sum(name in rows for name in slopes)
        with_global = with_global and res.facts.headline == ModelFacts.headline
        content = res._content(list(rows), alpha, with_global)
        errors = None
        if isinstance(res, StatsmodelsColumn):
            errors = res.standard_errors[list(rows)].rename(index=rows)
        design = res.design
        factors = frozenset(
            re.sub(r"^C\((\w+)[,)].*", r"\1", term)
            for term, columns in design.terms.items()
            if ":" not in term and columns and design.names[columns[0]].startswith(f"{term}[")
        )
        hides = content.facts.has_controls
        hides = n_shown < len(slopes) if hides is None else hides
        return cls(content, rows, n_shown, hides, errors, factors)

    def has_effects_of(self, name: str) -> bool:
        """Tell whether the model absorbs a variable's levels, or has a dummy for each."""
        return name in self.factors or name in dict(self.facts.absorbed)

    @property
    def facts(self) -> ModelFacts:
        return self.content.facts

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.content.coefficients.rename(index=self.rows)

    @cached_property
    def inference(self) -> str:
        """The test of most of the coefficients shown. With ``method="auto"``, they may differ."""
        counts = Counter(self.content.inference.values())
        return counts.most_common(1)[0][0] if counts else ""

    def beneath(self, style: Style) -> str | None:
        """Return what stands under the estimates. Without standard errors, that is an interval."""
        return "interval" if style.below == "se" and self.standard_errors is None else style.below


Marks = Callable[[Column, str, int], str]  # a cell's footnote letters, given its row and decimals


def body_rows(
    order: list[str], columns: list[Column], style: Style, marks: Marks
) -> tuple[Row, ...]:
    rows = []
    for term in order:
        found = [column.table.loc[term] for column in columns if term in column.table.index]
        known = [style.decimals(c, high - low) for c, _, low, high in found if math.isfinite(c)]
        digits = max(known, default=style.digits)
        estimates, beneath = zip(
            *(_cells(c, term, digits, style, marks) for c in columns), strict=True
        )
        rows.append((style.labels.of(term), *estimates))
        if any(cell.text for cell in beneath):
            rows.append((Cell(), *beneath))
    return tuple(rows)


def _cells(column: Column, term: str, digits: int, style: Style, marks: Marks) -> tuple[Cell, Cell]:
    """Return an estimate, and what stands under it."""
    if term not in column.table.index:
        return Cell(), Cell()
    coef, pvalue, lower, upper = column.table.loc[term]
    # A row shares its decimals, unless its models are on very different scales.
    digits = min(digits, style.decimals(coef, upper - lower) + 1)
    stars = sum(pvalue <= level for level in style.stars)
    estimate = Cell(format_fixed(coef, digits), "number", stars, float(coef))
    letters, below = marks(column, term, digits), column.beneath(style)
    if not below or all(map(math.isnan, (pvalue, lower, upper))):
        return replace(estimate, marks=letters), Cell()
    if below == "interval":
        return estimate, replace(interval_cell(lower, upper, digits, format_fixed), marks=letters)
    text = style.pvalue(pvalue).text
    if column.standard_errors is not None:
        if below == "se":
            text = format_fixed(column.standard_errors[term], digits)
        elif pvalue < min([_SMALLEST_SHOWN, *style.stars]):
            text = f"<{_SMALLEST_SHOWN}"
    return estimate, Cell(f"({text})", "number", marks=letters)


def listed_stats(stats: Any) -> list[str]:
    listed = list(stats) if isinstance(stats, Iterable) and not isinstance(stats, str) else [stats]
    for name in listed:
        check_choice("stats", name, _STATS)
    return list(dict.fromkeys(listed))


def default_stats(columns: list[Column], may_add_controls: bool) -> list[str]:
    """Return the rows that the models call for. A test that all share goes in the footnote."""
    facts = [column.facts for column in columns]
    hides_controls = may_add_controls and any(column.hides_slopes for column in columns)
    needless = {
        "inference": shared_inference(columns) is not None,
        "controls": not (hides_controls or any(each.selection for each in facts)),
    }
    return [name for name, wanted in _STATS.items() if wanted(facts) and not needless.get(name)]


def inference_of(column: Column) -> list[str]:
    """Return the model's own test, if it has one, and the source of its p-values."""
    return list(dict.fromkeys(filter(None, [column.facts.test, column.inference])))


def shared_inference(columns: list[Column]) -> str | None:
    found = {", ".join(inference_of(column)) for column in columns}
    return found.pop() if len(found) == 1 else None


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def own_rows(rows: Any, n_models: int, style: Style) -> tuple[Row, ...]:
    if not isinstance(rows, Mapping | None):
        raise InvregError("`rows` must be a dict, such as {'Controls': ['No', 'Yes']}.")
    found = []
    for name, values in (rows or {}).items():
        is_list = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        if not is_list or len(values := list(values)) != n_models:
            raise InvregError(
                f"`rows` must give {name!r} a list of {n_models}, one for each model."
            )
        found.append((style.own(name), *(_own_cell(value, style) for value in values)))
    return tuple(found)


def _own_cell(value: Any, style: Style) -> Cell:
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No")
    if isinstance(value, Integral):  # it may be a year, so it gets no comma
        return Cell(str(value), "number", value=int(value))
    if isinstance(value, Real):
        return _number(float(value), style.decimals(float(value)))
    return Cell() if value is None else style.own(value)


def _number(value: float, digits: int = 3) -> Cell:
    return Cell() if math.isnan(value) else number_cell(value, digits)


def footer_rows(stats: list[str], columns: list[Column], style: Style) -> tuple[Row, ...]:
    return tuple(row for name in stats for row in _rows(name, columns, style))


def _rows(stat: str, columns: list[Column], style: Style) -> Iterator[Row]:
    facts = [column.facts for column in columns]

    def row(name: str, cell: Callable[[ModelFacts], Cell]) -> Row:
        return (Cell(name), *map(cell, facts))

    def names(found: list[tuple[str, int]]) -> Cell:
        return Cell.joined(
            [part for name, _ in found for part in (", ", style.labels.of(name))][1:]
        )

    def counts(each: ModelFacts) -> Cell:
        if len(each.clusters) == 1:
            return count_cell(each.clusters[0][1])
        return Cell(" and ".join(f"{count:,}" for _, count in each.clusters))

    if stat == "fixed_effects":
        for effect in dict.fromkeys(name for each in facts for name, _ in each.absorbed):
            marks = (Cell("Yes" if each.has_effects_of(effect) else "No") for each in columns)
            yield (Cell.joined(["Fixed effects: ", style.labels.of_effect(effect)]), *marks)
    elif stat == "inference":
        lines = zip_longest(*map(inference_of, columns), fillvalue="")
        for number, line in enumerate(lines):
            texts = ("Inference", *map(capitalised, line)) if number == 0 else ("", *line)
            yield tuple(Cell(text and f"({text})" if number else text) for text in texts)
    elif stat == "controls":
        name = "Other controls" if any(column.n_slopes > 1 for column in columns) else "Controls"
        yield (Cell(name), *(Cell(_controls(column)) for column in columns))
    elif stat == "first_stage":
        stages = [{style.labels.of(name): value for name, value in f.first_stage} for f in facts]
        if any(len(stage) > 1 for stage in stages):
            for label in dict.fromkeys(label for stage in stages for label in stage):
                values = (stage.get(label, math.nan) for stage in stages)
                yield (Cell.joined([f"{FIRST_STAGE}: ", label]), *(_number(v, 1) for v in values))
        elif any(stages):
            values = (next(iter(stage.values()), math.nan) for stage in stages)
            yield (Cell(FIRST_STAGE), *(_number(value, 1) for value in values))
    elif stat == "clusters":
        yield row("Clustered by", lambda f: names(f.clusters))
        yield row("Clusters", counts)
    elif stat == "guarantee":
        yield (Cell("Guarantee"), *(Cell(guarantee_of(column)) for column in columns))
    elif stat == "rsquared":
        for name in dict.fromkeys(f.rsquared_name for f in facts if not math.isnan(f.rsquared)):
            values = (each.rsquared if each.rsquared_name == name else math.nan for each in facts)
            yield (Cell(name), *map(_number, values))
    elif stat == "global_pvalue":
        tests = [column.content.global_test for column in columns]
        name = "p-value, all slopes zero"
        yield (Cell(name), *(style.pvalue(test.pvalue) if test else Cell() for test in tests))
    else:
        simple: dict[str, tuple[str, Callable[[ModelFacts], Cell]]] = {
            "estimator": ("Estimator", lambda f: Cell(f.estimator)),
            "weights": ("Weights", lambda f: style.labels.of(f.weights or "")),
            "method": ("Method", lambda f: Cell(f.method)),
            "draws": ("Draws", lambda f: Cell(describe_draws(f))),
            "nobs": ("N", lambda f: count_cell(f.nobs)),
            "rsquared_adj": ("Adjusted R-squared", lambda f: _number(f.rsquared_adj)),
            "rsquared_within": ("Within R-squared", lambda f: _number(f.rsquared_within)),
            "outcome_mean": ("Mean of outcome", lambda f: _own_cell(f.outcome_mean, style)),
        }
        yield row(*simple[stat])


def _controls(column: Column) -> str:
    if column.facts.selection:
        return "{:,} of {:,} chosen".format(*column.facts.selection)
    return "Yes" if column.hides_slopes else "No"


def guarantee_of(column: Column) -> str:
    return " or ".join(dict.fromkeys(column.content.guarantees.values()))
