"""The rows of the table that `summary_col` makes: the estimates, and the statistics under them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from numbers import Integral, Real
from typing import Any

import numpy as np

from invreg.arguments import check_choice
from invreg.design.rows import CONSTANT
from invreg.exceptions import InvregError
from invreg.phrases import suggest
from invreg.report.comparison_columns import Column
from invreg.report.content import ModelFacts
from invreg.report.layout import (
    Cell,
    Row,
    count_cell,
    format_fixed,
    format_number,
    interval_cell,
    number_cell,
    pvalue_cell,
    shared_decimals,
)
from invreg.report.wording import Labels, capitalised, describe_draws

_SMALLEST_PVALUE = 0.001  # other packages' smaller p-values are shown as "<0.001"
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
    "control_mean": lambda facts: False,
    "global_pvalue": lambda facts: False,
}


@dataclass(frozen=True)
class Style:
    """The options of `summary_col` that decide how a cell is written."""

    below: tuple[str, ...]
    alpha: float
    digits: int
    stars: tuple[float, ...]
    labels: Labels
    escape: bool
    has_automatic_digits: bool
    adjust: tuple[str, str] | None  # the correction of the p-values, and their family
    keeps_intervals: bool  # whether invreg's columns have them where others have standard errors

    def below_in(self, column: Column) -> tuple[str, ...]:
        return ("interval",) if self.keeps_intervals and not column.package else self.below

    def user_text(self, text: str) -> Cell:
        """Wrap text that the user wrote for this table."""
        return Cell(str(text), "text" if self.escape else "markup")

    def pvalue(self, pvalue: float) -> Cell:
        return pvalue_cell(pvalue, max(self.digits, 2), (self.alpha, *self.stars))

    def decimals(self, estimate: float, width: float = 0.0) -> int:
        return shared_decimals(estimate, width, self.digits, self.has_automatic_digits)


Marks = Callable[[Column, str, int], str]  # a cell's footnote letters, given its row and decimals


def body_rows(order: list[str], columns: list[Column], style: Style, marks: Marks) -> Iterator[Row]:
    """Yield a row of estimates for each term, and the rows that stand under it."""
    for term in order:
        numbers = [column.table.loc[term] for column in columns if term in column.table.index]
        needed = [style.decimals(c, high - low) for c, _, low, high in numbers if math.isfinite(c)]
        digits = max(needed, default=style.digits)
        cells = [_cells(column, term, digits, style, marks) for column in columns]
        estimates, *beneath = zip(*cells, strict=True)
        yield (style.labels.of(term), *estimates)
        yield from ((Cell(), *row) for row in beneath if any(cell.text for cell in row))
        if any(term in column.adjusted for column in columns):
            adjusted = (_pvalue_cell(c, c.adjusted.get(term, math.nan), style) for c in columns)
            yield (Cell("Adjusted p-value", role="detail"), *adjusted)


def _cells(column: Column, term: str, digits: int, style: Style, marks: Marks) -> list[Cell]:
    """Return an estimate, and each thing that stands under it."""
    beneath = dict.fromkeys(style.below_in(column), Cell())
    if term not in column.table.index:
        return [Cell(), *beneath.values()]
    coef, pvalue, lower, upper = column.table.loc[term]
    # A row shares its decimals, unless its models are on very different scales.
    digits = min(digits, style.decimals(coef, upper - lower) + 1)
    stars = sum(pvalue <= level for level in style.stars)
    estimate = Cell(format_fixed(coef, digits), "number", stars, float(coef))
    if "se" in beneath and not math.isnan(error := column.errors[term]):
        text = format_fixed(error, digits) if round(error, digits) else format_number(error, digits)
        beneath["se"] = Cell(f"({text})", "number")
    if not all(map(math.isnan, (pvalue, lower, upper))):
        if "interval" in beneath:
            beneath["interval"] = interval_cell(lower, upper, digits, format_fixed)
        if "pvalue" in beneath:
            text = _pvalue_cell(column, pvalue, style).text or "n/a"
            beneath["pvalue"] = Cell(f"{{{text}}}" if "se" in beneath else f"({text})", "number")
    # Most cautions concern the test, so they never go on a standard error.
    cells = {"coef": estimate} | beneath
    marked = next(k for k in ("interval", "pvalue", "coef") if cells.get(k, Cell()).text)
    cells[marked] = replace(cells[marked], marks=marks(column, term, digits))
    return list(cells.values())


def _pvalue_cell(column: Column, pvalue: float, style: Style) -> Cell:
    if column.package and pvalue < min([_SMALLEST_PVALUE, *style.stars]):
        return Cell(f"<{_SMALLEST_PVALUE}", "number", value=float(pvalue))
    return Cell() if math.isnan(pvalue) else style.pvalue(pvalue)


def listed_stats(stats: Any) -> list[str]:
    """Check the names of the standard rows that the user asked for."""
    listed = list(stats) if isinstance(stats, Iterable) and not isinstance(stats, str) else [stats]
    for name in listed:
        check_choice("stats", name, ["default", *_STATS])
    return list(dict.fromkeys(listed))


def with_default_stats(listed: list[str], columns: list[Column], has_own_row: bool) -> list[str]:
    """Put the rows that the models call for in the place of "default".

    With `has_own_row`, the user has written a row on the controls.
    """
    facts = [column.facts for column in columns]
    has_controls = not has_own_row and any(column.has_controls for column in columns)
    needless = {
        "inference": have_same_inference(columns),  # the footnote names the test
        "controls": not (has_controls or any(each.selection for each in facts)),
    }
    default = [name for name, wanted in _STATS.items() if wanted(facts) and not needless.get(name)]
    default = [name for name in default if name not in listed]
    return [name for given in listed for name in (default if given == "default" else [given])]


def have_same_inference(columns: list[Column]) -> bool:
    return len({column.inference_names for column in columns}) == 1


def stat_rows(stat: str, columns: list[Column], style: Style) -> Iterator[Row]:
    """Yield the rows of one of the standard statistics. Some have several, or none."""
    facts = [column.facts for column in columns]
    single_rows: dict[str, tuple[str, Callable[[ModelFacts], Cell]]] = {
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
    elif stat == "estimator":
        yield from _with_details("Estimator", [(f.estimator, f.variant) for f in facts])
    elif stat == "fixed_effects":
        effects = (name for each in facts for name, _ in each.absorbed if name != CONSTANT)
        for effect in dict.fromkeys(effects):
            answers = (Cell(column.on_effects_of(effect)) for column in columns)
            yield (Cell.joined(["Fixed effects: ", style.labels.of_effect(effect)]), *answers)
    elif stat == "inference":
        names = [column.inference_names for column in columns]
        yield from _with_details("Inference", [(*map(capitalised, n[:1]), *n[1:]) for n in names])
    elif stat == "controls":
        shows_some = any(len(c.slopes) > 1 and c.facts.has_controls is None for c in columns)
        name = "Other controls" if shows_some else "Controls"
        yield (Cell(name), *(Cell(column.controls) for column in columns))
    elif stat == "control_mean":
        yield (Cell("Control mean"), *(_value_cell(column.control[0], style) for column in columns))
    elif stat == "first_stage":
        yield from _first_stage_rows(facts, style.labels)
    elif stat == "clusters":
        by = ([style.labels.of(name) for name, _ in each.clusters] for each in facts)
        yield (Cell("Clustered by"), *(Cell.joined(labels, ", ") for labels in by))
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


def _with_details(name: str, texts: list[tuple[str, ...]]) -> Iterator[Row]:
    """Yield a row of each column's first text, and then rows of any others in parentheses."""
    for number, line in enumerate(filter(any, zip_longest(*texts, fillvalue=""))):
        cells = (Cell(f"({text})" if number and text else text) for text in line)
        yield (Cell("" if number else name), *cells)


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
    if not all(count for _, count in facts.clusters):  # another package has not kept them
        return Cell()
    if len(facts.clusters) == 1:
        return count_cell(facts.clusters[0][1])
    return Cell(" and ".join(f"{count:,}" for _, count in facts.clusters))


def user_rows(rows: Any, titles: list[str], width: int, style: Style) -> list[list[Row]]:
    """Check the user's own `rows`, and return each as it stands in each panel."""
    if not isinstance(rows, Mapping | None):
        raise InvregError("`rows` must be a dict, such as {'Controls': ['No', 'Yes']}.")
    written = []
    for name, given in (rows or {}).items():
        by_title = dict.fromkeys(titles, given)
        if isinstance(given, Mapping) and any(titles):
            by_title = {str(title): values for title, values in given.items()}
            if unknown := sorted(by_title.keys() - set(titles)):
                raise InvregError(
                    f"`rows` names no panel by {unknown[0]!r}. {suggest(unknown[0], titles)}"
                )
        versions = []
        for title in titles:
            if (values := one_per_model(by_title.get(title, [None] * width), width)) is None:
                raise InvregError(
                    f"`rows` must give {name!r} a list of {width}, one for each model."
                )
            versions.append((style.user_text(name), *(_value_cell(v, style) for v in values)))
        written.append(versions)
    return written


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
