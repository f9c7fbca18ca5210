"""The rows of the table that `summary_col` makes: the estimates, and the statistics under them."""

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
from invreg.report.wording import Labels, capitalised, describe_draws

_SMALLEST_PVALUE = 0.001  # statsmodels' smaller p-values are shown as "<0.001"
GLOBAL_PVALUE = "p-value, all slopes zero"
_FIRST_STAGE = "First-stage F (classical)"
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
    """The options of `summary_col` that decide how a cell is written."""

    below: str | None
    alpha: float
    digits: int
    stars: tuple[float, ...]
    labels: Labels
    escape: bool
    has_automatic_digits: bool

    def user_text(self, text: str) -> Cell:
        """Wrap text that the user wrote for this table."""
        return Cell(str(text), "text" if self.escape else "markup")

    def pvalue(self, pvalue: float) -> Cell:
        return pvalue_cell(pvalue, max(self.digits, 2), (self.alpha, *self.stars))

    def decimals(self, estimate: float, width: float = 0.0) -> int:
        return shared_decimals(estimate, width, self.digits, self.has_automatic_digits)


@dataclass(frozen=True)
class Column:
    """One model's part of the table."""

    content: SummaryContent
    rows: dict[str, str]  # the table's row for each coefficient shown
    n_slopes: int  # the number of coefficients shown, the intercept aside
    has_controls: bool  # whether the model has regressors that the table does not show
    standard_errors: pd.Series | None  # by row; only statsmodels' fits have any
    factors: frozenset[str] = frozenset()  # the variables that enter as dummies

    @classmethod
    def of(
        cls, res: TabledModel, rows: dict[str, str], alpha: float, with_global: bool
    ) -> "Column":
        """Test the coefficients in `rows`, and all the slopes together if that is asked for."""
        design = res.design
        content = res._content(list(rows), alpha, with_global and res.facts.has_global_test)
        slopes = [name for j, name in enumerate(design.names) if j != design.intercept]
        n_shown = sum(name in rows for name in slopes)
        has_controls = content.facts.has_controls
        if has_controls is None:
            has_controls = n_shown < len(slopes)
        errors = None
        if isinstance(res, StatsmodelsColumn):
            errors = res.standard_errors[list(rows)].rename(index=rows)
        factors = frozenset(
            re.sub(r"^C\((\w+)[,)].*", r"\1", term)
            for term, columns in design.terms.items()
            if ":" not in term and columns and design.names[columns[0]].startswith(f"{term}[")
        )
        return cls(content, rows, n_shown, has_controls, errors, factors)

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
    def usual_test(self) -> str:
        """The test of most of the coefficients shown. With ``method="auto"``, they may differ."""
        counts = Counter(self.content.inference.values())
        return counts.most_common(1)[0][0] if counts else ""

    @property
    def inference_names(self) -> tuple[str, ...]:
        """The model's own test, if it has one, and the source of its p-values."""
        return tuple(dict.fromkeys(filter(None, [self.facts.test, self.usual_test])))

    @property
    def guarantees(self) -> list[str]:
        """The distinct guarantees of the coefficients shown."""
        return list(dict.fromkeys(self.content.guarantees.values()))

    @property
    def controls(self) -> str:
        """What a row on the controls says of this model."""
        if self.facts.selection:
            return "{:,} of {:,} chosen".format(*self.facts.selection)
        return "Yes" if self.has_controls else "No"

    def beneath(self, style: Style) -> str | None:
        """Return what stands under the estimates. Without standard errors, that is an interval."""
        return "interval" if style.below == "se" and self.standard_errors is None else style.below


Marks = Callable[[Column, str, int], str]  # a cell's footnote letters, given its row and decimals


def body_rows(
    order: list[str], columns: list[Column], style: Style, marks: Marks
) -> tuple[Row, ...]:
    """Return a row of estimates for each term, and under it their intervals or p-values."""
    rows = []
    for term in order:
        numbers = [column.table.loc[term] for column in columns if term in column.table.index]
        needed = [style.decimals(c, high - low) for c, _, low, high in numbers if math.isfinite(c)]
        digits = max(needed, default=style.digits)
        cells = [_cells(column, term, digits, style, marks) for column in columns]
        estimates, beneath = zip(*cells, strict=True)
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
        elif pvalue < min([_SMALLEST_PVALUE, *style.stars]):
            text = f"<{_SMALLEST_PVALUE}"
    return estimate, Cell(f"({text})", "number", marks=letters)


def listed_stats(stats: Any) -> list[str]:
    """Check the names of the standard rows that the user asked for."""
    listed = list(stats) if isinstance(stats, Iterable) and not isinstance(stats, str) else [stats]
    for name in listed:
        check_choice("stats", name, _STATS)
    return list(dict.fromkeys(listed))


def default_stats(columns: list[Column], may_add_controls: bool) -> list[str]:
    """Return the rows that the models call for. A test that all share goes in the footnote."""
    facts = [column.facts for column in columns]
    has_controls = may_add_controls and any(column.has_controls for column in columns)
    needless = {
        "inference": have_same_inference(columns),
        "controls": not (has_controls or any(each.selection for each in facts)),
    }
    return [name for name, wanted in _STATS.items() if wanted(facts) and not needless.get(name)]


def have_same_inference(columns: list[Column]) -> bool:
    return len({column.inference_names for column in columns}) == 1


def stat_rows(stat: str, columns: list[Column], style: Style) -> Iterator[Row]:
    """Yield the rows of one of the standard statistics. Some have several, or none."""
    facts = [column.facts for column in columns]
    single_rows: dict[str, tuple[str, Callable[[ModelFacts], Cell]]] = {
        "estimator": ("Estimator", lambda f: Cell(f.estimator)),
        "weights": ("Weights", lambda f: style.labels.of(f.weights or "")),
        "method": ("Method", lambda f: Cell(f.method)),
        "draws": ("Draws", lambda f: Cell(describe_draws(f))),
        "nobs": ("N", lambda f: count_cell(f.nobs)),
        "rsquared_adj": ("Adjusted R-squared", lambda f: _number_or_blank(f.rsquared_adj)),
        "rsquared_within": ("Within R-squared", lambda f: _number_or_blank(f.rsquared_within)),
        "outcome_mean": ("Mean of outcome", lambda f: _value_cell(f.outcome_mean, style)),
    }
    if stat in single_rows:
        name, cell_of = single_rows[stat]
        yield (Cell(name), *map(cell_of, facts))
    elif stat == "fixed_effects":
        for effect in dict.fromkeys(name for each in facts for name, _ in each.absorbed):
            answers = (Cell("Yes" if column.has_effects_of(effect) else "No") for column in columns)
            yield (Cell.joined(["Fixed effects: ", style.labels.of_effect(effect)]), *answers)
    elif stat == "inference":
        lines = list(zip_longest(*(column.inference_names for column in columns), fillvalue=""))
        if lines:
            yield (Cell("Inference"), *(Cell(capitalised(text)) for text in lines[0]))
        for line in lines[1:]:
            yield (Cell(), *(Cell(f"({text})" if text else "") for text in line))
    elif stat == "controls":
        name = "Other controls" if any(column.n_slopes > 1 for column in columns) else "Controls"
        yield (Cell(name), *(Cell(column.controls) for column in columns))
    elif stat == "first_stage":
        yield from _first_stage_rows(facts, style.labels)
    elif stat == "clusters":
        names = ([style.labels.of(name) for name, _ in each.clusters] for each in facts)
        yield (Cell("Clustered by"), *(Cell.joined(labels, ", ") for labels in names))
        yield (Cell("Clusters"), *map(_cluster_counts, facts))
    elif stat == "guarantee":
        yield (Cell("Guarantee"), *(Cell(" or ".join(column.guarantees)) for column in columns))
    elif stat == "rsquared":
        for name in dict.fromkeys(f.rsquared_name for f in facts if not math.isnan(f.rsquared)):
            values = (each.rsquared if each.rsquared_name == name else math.nan for each in facts)
            yield (Cell(name), *map(_number_or_blank, values))
    elif stat == "global_pvalue":
        tests = [column.content.global_test for column in columns]
        cells = (style.pvalue(test.pvalue) if test else Cell() for test in tests)
        yield (Cell(GLOBAL_PVALUE), *cells)


def _first_stage_rows(facts: list[ModelFacts], labels: Labels) -> Iterator[Row]:
    """Yield one row, or one for each endogenous regressor if some model has several."""
    stages = [{labels.of(name): value for name, value in each.first_stage} for each in facts]
    if any(len(stage) > 1 for stage in stages):
        for label in dict.fromkeys(label for stage in stages for label in stage):
            cells = (_number_or_blank(stage.get(label, math.nan), 1) for stage in stages)
            yield (Cell.joined([f"{_FIRST_STAGE}: ", label]), *cells)
    elif any(stages):
        values = (next(iter(stage.values()), math.nan) for stage in stages)
        yield (Cell(_FIRST_STAGE), *(_number_or_blank(value, 1) for value in values))


def _cluster_counts(facts: ModelFacts) -> Cell:
    if len(facts.clusters) == 1:
        return count_cell(facts.clusters[0][1])
    return Cell(" and ".join(f"{count:,}" for _, count in facts.clusters))


def user_rows(rows: Any, n_models: int, style: Style) -> tuple[Row, ...]:
    """Check the user's own `rows`, and turn them into cells."""
    if not isinstance(rows, Mapping | None):
        raise InvregError("`rows` must be a dict, such as {'Controls': ['No', 'Yes']}.")
    written = []
    for name, given in (rows or {}).items():
        if (values := one_per_model(given, n_models)) is None:
            raise InvregError(
                f"`rows` must give {name!r} a list of {n_models}, one for each model."
            )
        written.append((style.user_text(name), *(_value_cell(value, style) for value in values)))
    return tuple(written)


def one_per_model(given: Any, n_models: int) -> list[Any] | None:
    """Return an argument as a list, or None if it does not hold one value for each model."""
    if not isinstance(given, Iterable) or isinstance(given, str | Mapping):
        return None
    values = list(given)
    return values if len(values) == n_models else None


def _value_cell(value: Any, style: Style) -> Cell:
    if isinstance(value, bool | np.bool_):
        return Cell("Yes" if value else "No")
    if isinstance(value, Integral):  # it may be a year, so it gets no comma
        return Cell(str(value), "number", value=int(value))
    if isinstance(value, Real):
        return _number_or_blank(float(value), style.decimals(float(value)))
    return Cell() if value is None else style.user_text(value)


def _number_or_blank(value: float, digits: int = 3) -> Cell:
    return Cell() if math.isnan(value) else number_cell(value, digits)
