"""Several models side by side, as economics journals print them.

`summary_col` checks its options, and assembles the table from the other ``comparison_*`` files.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from invreg.arguments import (
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    check_label,
    names_unknown_options,
)
from invreg.exceptions import InvregError
from invreg.report.comparison_columns import CORRECTIONS, Column, package_of, with_adjusted_pvalues
from invreg.report.comparison_notes import Markers, explanation
from invreg.report.comparison_panels import Panels, as_statistics
from invreg.report.comparison_rows import (
    Style,
    body_rows,
    listed_stats,
    one_per_model,
    stat_rows,
    user_rows,
    with_default_stats,
)
from invreg.report.content import TABLE_COLUMNS
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import Cell, Grid, Layout, Row, continues, is_heading
from invreg.report.models import Models, TabledModel, terms_by_model
from invreg.report.wording import Labels
from invreg.storage import Stored

Below = Literal["interval", "se", "pvalue"]
Family = Literal["table", "panel", "row", "column"]


class _Automatic(int):
    """The default of `digits`. Its type tells it from the same number given by the user."""


_UP_TO_THREE = _Automatic(3)


class Comparison(Printable, Stored, kind="Comparison"):
    """A table of models, as `summary_col` returns it.

    It prints as text, and shows as HTML in Jupyter.

    Attributes
    ----------
    frame : pandas.DataFrame
        The unrounded ``coef``, ``pvalue``, ``ci_lower`` and ``ci_upper``, by any panel, term and
        model. It also has ``se`` and ``pvalue_adjusted`` if the table asks for them in all columns.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty + urban", states, rng=1)
    >>> invreg.summary_col([res], terms="urban").frame.shape
    (4, 1)
    """

    _panels: Sequence[str] = ()  # their keys; a table that an earlier release stored has none

    def __init__(self, layout: Layout, frame: pd.DataFrame, panels: Sequence[str] = ()):
        self._layout, self.frame, self._panels = layout, frame, panels

    @property
    def stats(self) -> pd.DataFrame:
        """The unrounded rows under the estimates. One that all panels share has the panel ""."""
        depth = self.frame.index.nlevels - 1
        rows = [(panel, row) for panel, row in self._rows() if row[0].role == "statistic"]
        keys = [(panel, row[0].text)[-depth:] for panel, row in rows]
        values = [[c.text if c.value is None else c.value for c in row[1:]] for _, row in rows]
        index = pd.MultiIndex.from_tuples(keys, names=["panel", "statistic"][-depth:])
        index = index if depth > 1 else index.get_level_values(0)
        return pd.DataFrame(values, index, self.frame.columns, dtype=object)

    def as_csv(self) -> str:
        """Return the table as CSV, with a row for each of a term's numbers, unrounded."""
        grid, depth = self._layout.grid, self.frame.index.nlevels
        assert grid is not None
        rows: list[list[Field]] = [[*map(str, self.frame.index.names), *self.frame.columns]]

        def add(panel: str, name: Field, quantity: str, cells: Iterable[Field]) -> None:
            rows.append([*[panel, name, quantity][-depth:], *cells])

        if grid.groups:
            add("", "Group", "", grid.groups)
        rows += [[*key, *values] for key, *values in self.frame.itertuples()]
        body = self._rows()
        statistics = [(panel, row) for panel, row in body if row[0].role == "statistic"]
        for panel, row in [*(("", row) for row in grid.header[1:]), *statistics]:
            add(panel, row[0], "", row[1:])
        name = Cell()
        for panel, row in [("", grid.header[0]), *body]:
            name = name if continues(row) else row[0]
            if any(cell.marks for cell in row):
                add(panel, name, "notes", [cell.marks for cell in row[1:]])
        rows += [["Caption", self._layout.title]] if self._layout.title else []
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)

    def _rows(self) -> list[tuple[str, Row]]:
        """Return the rows of the body and the footer, each with its panel's key."""
        grid, panel, rows = self._layout.grid, "", []
        assert grid is not None
        keys = iter(self._panels)
        for row in grid.body:
            if is_heading(row):
                panel = next(keys)
            else:
                rows.append((panel, row))
        return rows + [("", (replace(row[0], role="statistic"), *row[1:])) for row in grid.footer]


@names_unknown_options
def summary_col(
    results: Models,
    *,
    terms: str | Iterable[str] | None = None,
    rename: Mapping[str, str] | None = None,
    model_names: Sequence[str] | None = None,
    below: Below | Sequence[Below] | None = "interval",
    alpha: float = 0.05,
    digits: int = _UP_TO_THREE,
    stars: bool | Sequence[float] | None = True,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Iterable[str] = (),
    escape: bool = True,
    rows: Mapping[str, Sequence[Any]] | None = None,
    stats: str | Iterable[str] | None = None,
    labels: bool | Mapping[str, str | None] = False,
    groups: Sequence[str | None] | None = None,
    assumptions: bool | None = None,
    adjust: Literal["holm", "bonferroni", "bh"] | None = None,
    family: Family = "table",
    split: bool = True,
) -> Comparison:
    """Put models side by side.

    A raised letter marks a model or a number that comes with a warning, and the footnote says
    which. The model's own ``summary()`` has the whole text.

    Parameters
    ----------
    results : list or dict of results
        The models; a dict's keys name them. A list may hold dicts, such as `OutcomeResults`.
        A dict of lists, or of dicts, makes stacked panels, with None where one has no model.
        Besides a fit, a model may be its margins, pairs, ratio, test of one restriction, or frame
        of effects such as ``event_study()``. A fit of statsmodels, pyfixest or linearmodels is
        shown as it is, with its own standard errors.
    terms : str or list of str, optional
        The coefficients or formula terms to show, in order. By default, all that some model tests.
    rename : dict, optional
        New names for coefficients, outcomes, absorbed effects and clusters. They reach the
        parts of an interaction, and coefficients that are renamed alike share a row.
    model_names : list of str, optional
        The column heads; by default (1), (2) and so on.
    below : {"interval", "se", "pvalue"}, a list of them, or None
        What stands under each estimate, in order. invreg's standard errors are its fits' `bse`,
        which its tests do not use. An estimate that has none leaves that cell empty. Beside
        another package's fits, a bare "se" gives invreg's their intervals; ``["se"]`` does not.
    alpha : float
        One minus the intervals' confidence level.
    digits : int
        The decimals of an estimate and its interval. More are shown where both would round to
        zero. If you leave it out, large numbers get fewer than three, and small ones more.
    stars : bool, list of float or None
        The p-values at or below which an estimate earns one more star. True means 0.1, 0.05
        and 0.01.
    caption, label : str, optional
        With either, the LaTeX is a floating table.
    notes : str or list of str
        Your own notes, after those that explain the table.
    escape : bool
        False passes `rename`, `model_names`, `groups`, `caption`, `notes` and `rows` through as
        your own LaTeX or HTML. Names that come from the data are always escaped.
    rows : dict, optional
        Your own rows, with a value for each model, such as ``{"Controls": ["No", "Yes"]}``.
        If a row differs between panels, give it a dict of such lists, by the panels' keys.
    stats : list of str, optional
        The standard rows, in order, from "estimator", "inference", "controls", "fixed_effects",
        "clusters", "weights", "method", "guarantee", "draws", "nobs", "rsquared", "rsquared_adj",
        "rsquared_within", "first_stage", "outcome_mean", "control_mean" and "global_pvalue".
        "default" stands for those that the models call for, as in ``["default", "control_mean"]``.
        The control group is that of a difference in differences or an experiment. In a regression,
        it has 0 for the first of `terms`, and the cell is empty unless that is 0/1 or a factor.
    labels : bool or dict
        True writes levels, powers, logs and interactions in plain words, with the variable labels
        in the data's ``attrs``, where `pandas.read_spss` leaves them. A dict adds variable
        labels, such as a Stata reader's ``variable_labels()``. `rename` overrides them.
    groups : list of str, optional
        A head above each model, or None. Equal neighbours share one that spans them.
    assumptions : bool, optional
        Whether the footnote states the tests' guarantees and assumptions. By default it does if
        all the models share one test and one assumption.
    adjust : {"holm", "bonferroni", "bh"}, optional
        Adds a row of adjusted p-values under each estimate but the intercept. "bh" is Benjamini
        and Hochberg's method. The stars and intervals stay as they are.
    family : {"table", "panel", "row", "column"}
        The estimates that are adjusted together. A column runs through all the panels.
    split : bool
        Whether LaTeX may continue a table that is too wide or too long in further tables. Columns
        are split only between `groups`.

    Returns
    -------
    Comparison
        It prints as text, and exports to LaTeX, HTML and CSV.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> formulas = ["invest ~ capital", "invest ~ capital + value"]
    >>> fits = [invreg.ols_test(formula, firms, cluster="firm") for formula in formulas]
    >>> table = invreg.summary_col(fits, terms="capital", rows={"Market value": ["No", "Yes"]})
    >>> "Market value & No & Yes" in table.as_latex()
    True
    """
    panels = Panels.of(results, model_names)
    models, width = list(panels.models.values()), len(panels.names)
    check_label(label)
    if assumptions is not None:
        assumptions = check_flag("assumptions", assumptions)
    split = check_flag("split", split)
    style = Style(
        _below(below),
        check_alpha(alpha),
        check_count("digits", digits, 0, 15),
        _star_levels(stars),
        _labels(rename, labels, models, escape := check_flag("escape", escape)),
        escape,
        digits is _UP_TO_THREE,
        _adjustment(adjust, family),
        isinstance(below, str) and below == "se" and any(map(package_of, models)),
    )
    group_heads = _groups(groups, width, style)
    own_rows = user_rows(rows, list(panels.titles.values()), width, style)
    stat_names = listed_stats("default" if stats is None else stats)
    order, columns = _columns(panels, terms, style, "global_pvalue" in stat_names)
    stat_names = with_default_stats(stat_names, columns, "Controls" in (rows or {}))
    if "control_mean" in stat_names:
        _check_control_groups(columns, terms is not None)

    statistics = [[[row] for row in versions] for versions in own_rows]
    standard = (row for name in stat_names for row in stat_rows(name, columns, style))
    statistics += panels.by_panel(standard, columns)
    markers = Markers(style)
    grid = replace(_grid(panels, order, columns, statistics, style, markers), groups=group_heads)
    explained = explanation(columns, style, stat_names, assumptions)
    footnotes = [cell for cell in (explained, markers.footnote()) if cell.text]
    footnotes += map(style.user_text, [notes] if isinstance(notes, str) else notes or ())
    title = None if caption is None else style.user_text(caption)
    layout = Layout(title, (), grid, tuple(footnotes), label, split)
    keys = list(panels.titles.values()) if panels.are_shown else []
    return Comparison(layout, _frame(panels, order, columns, style), keys)


def _columns(
    panels: Panels, terms: str | Iterable[str] | None, style: Style, with_global: bool
) -> tuple[list[str], list[Column]]:
    """Return the rows of estimates in order, and each model with its tests."""
    models = list(panels.models.values())
    order, shown = terms_by_model(models, terms, style.labels.row_key)
    if terms is None:
        _fill_in_controls(models, shown, order, style.labels)
    effects = frozenset(name for res in models for name, _ in res.facts.as_estimated.absorbed)
    columns = [
        Column.of(res, row_of, style.alpha, with_global, place, effects)
        for (place, res), row_of in zip(panels.models.items(), shown, strict=True)
    ]
    is_bare = (style.below_in(c) == ("se",) and c.errors.isna().all() for c in columns)
    if order and all(is_bare):
        raise InvregError(
            "None of these estimates has a standard error. For `below`, choose from 'interval', "
            "'pvalue' and None."
        )
    return order, with_adjusted_pvalues(columns, *style.adjust) if style.adjust else columns


def _check_control_groups(columns: list[Column], are_terms_named: bool) -> None:
    regressions = [column for column in columns if not column.facts.control]
    if not are_terms_named and any(len(column.shown_terms) > 1 for column in regressions):
        raise InvregError(
            "The control mean needs to know a regression's treatment. Name it first in `terms`."
        )
    if not any(column.control[1] for column in columns):
        raise InvregError(
            "No model here has a control group: that takes a difference in differences, an "
            "experiment with an untreated arm, or a regression whose first term shown is 0/1 or a "
            "factor with a reference level. For all the rows, use 'outcome_mean'."
        )


def _grid(
    panels: Panels,
    order: list[str],
    columns: list[Column],
    statistics: list[list[list[Row]]],
    style: Style,
    markers: Markers,
) -> Grid:
    """Stack the panels. `statistics` has, for each statistic, its rows in each panel."""
    outcomes = (Cell("Outcome"), *(style.labels.of(column.facts.outcome) for column in columns))
    (outcome_parts,) = panels.by_panel([outcomes], columns)
    outcome_rows = panels.shared(outcome_parts) or []
    heads = [style.user_text(name) for name in panels.names]
    corner, under_heads = Cell(), outcome_rows
    if outcome_rows and all(
        panels.names[column.place.number - 1] in (column.facts.outcome, label.text)
        for column, label in zip(columns, outcomes[1:], strict=True)
    ):
        corner, heads, under_heads = outcomes[0], list(outcome_rows[0][1:]), []
    # The header takes its letters before the body does.
    heads = [replace(head, marks=markers.of_head(j, columns)) for j, head in enumerate(heads, 1)]

    shared = [panels.shared(parts) for parts in statistics]
    body: list[Row] = []
    for position, letter in enumerate(panels.titles):
        own = [column for column in columns if column.place.panel == letter]
        differing = [p[position] for p, s in zip(statistics, shared, strict=True) if s is None]
        if panels.are_shown:
            named = {style.labels.of(column.facts.outcome) for column in own}
            if not outcome_rows and len(named) > 1:
                differing.insert(0, outcome_parts[position])
            outcome = named.pop() if not outcome_rows and len(named) == 1 else None
            body.append(panels.heading(letter, style, outcome))
        estimates = body_rows(_terms_in(own, order), own, style, markers.of_cell)
        body += [panels.spread(row, own, letter) for row in estimates]
        body += [row for rows in differing for row in as_statistics(rows)]
    footer = tuple(row for rows in shared for row in rows or ())
    return Grid(((corner, *heads), *under_heads), tuple(body), footer, "center")


def _terms_in(columns: list[Column], order: list[str]) -> list[str]:
    return [term for term in order if any(term in column.table.index for column in columns)]


def _frame(panels: Panels, order: list[str], columns: list[Column], style: Style) -> pd.DataFrame:
    quantities = [*TABLE_COLUMNS, *["se"] * ("se" in style.below and not style.keeps_intervals)]
    quantities += ["pvalue_adjusted"] * bool(style.adjust)
    frames = {}
    for letter, title in panels.titles.items():
        own = [column for column in columns if column.place.panel == letter]
        terms = _terms_in(own, order)
        values = np.full((len(terms) * len(quantities), len(panels.names)), np.nan)
        for column in own:
            table = column.table.assign(pvalue_adjusted=pd.Series(column.adjusted, dtype=float))
            table = table.assign(se=column.errors) if "se" in quantities else table
            values[:, column.place.number - 1] = table.reindex(terms)[quantities].to_numpy().ravel()
        labels = [style.labels.of(term).text for term in terms]
        index = pd.MultiIndex.from_product([labels, quantities], names=["term", "quantity"])
        frames[title] = pd.DataFrame(values, index, panels.names)
    return pd.concat(frames, names=["panel"]) if panels.are_shown else frames[""]


def _below(below: Any) -> tuple[str, ...]:
    is_list = isinstance(below, Iterable) and not isinstance(below, str)
    kinds = [] if below is None else list(below) if is_list else [below]
    for kind in kinds:
        check_choice("below", kind, get_args(Below))
    return tuple(dict.fromkeys(kinds))


def _adjustment(adjust: Any, family: Any) -> tuple[str, str] | None:
    check_choice("family", family, get_args(Family))
    if adjust is None:
        if family != "table":
            raise InvregError("`family` needs `adjust`, such as `adjust='holm'`.")
        return None
    if isinstance(adjust, str) and adjust in ("minP", "maxT"):
        raise InvregError(
            f"`adjust={adjust!r}` needs tests that share their draws, which separate fits do not. "
            "Use 'holm', or give `rows` the p-values from `adjusted_pvalues` or from the `table` "
            "of `ols_test_outcomes`."
        )
    check_choice("adjust", adjust, CORRECTIONS)
    return adjust, family


def _fill_in_controls(
    models: list[TabledModel], shown: list[dict[str, str]], order: list[str], labels: Labels
) -> None:
    """Add a model's untested controls to the rows that other models brought into the table."""
    rows = {labels.row_key(term): term for term in order}
    for res, row_of in zip(models, shown, strict=True):
        # A wide model has no estimates, and those of selected controls have no meaning.
        if res.is_wide or res.facts.selection:
            continue
        for name in res.design.names:
            row = rows.get(labels.row_key(name))
            if row is not None and name not in row_of and row not in row_of.values():
                row_of[name] = row


def _labels(rename: Any, labels: Any, models: list[TabledModel], escape: bool) -> Labels:
    """Check `rename` and `labels`, and add the variable labels that came with the data."""
    if not isinstance(rename, Mapping | None):
        raise InvregError("`rename` must be a dict from old names to new ones.")
    kind: Literal["text", "markup"] = "text" if escape else "markup"
    renamed = {str(old): Cell(str(new), kind) for old, new in (rename or {}).items()}
    if not isinstance(labels, Mapping | bool):
        raise InvregError("`labels` must be True, False, or a dict from variables to their labels.")
    if labels is False:
        return Labels(renamed)
    variables = {name: text for res in models for name, text in res.design.labels.items()}
    if labels is not True:  # Stata gives an unlabelled variable "", and SPSS gives it None
        variables |= {str(name): str(text) for name, text in labels.items() if text}
    return Labels(renamed, variables, is_readable=True)


def _groups(groups: Any, n_models: int, style: Style) -> Row:
    if groups is None:
        return ()
    if (heads := one_per_model(groups, n_models)) is None:
        raise InvregError(
            f"`groups` must be a list of {n_models} heads, one for each model. Repeat a head to "
            "span several columns, as in ['Women', 'Women', 'Men']."
        )
    return tuple(Cell() if head is None else style.user_text(head) for head in heads)


def _star_levels(stars: Any) -> tuple[float, ...]:
    if stars is None or isinstance(stars, bool):
        return (0.1, 0.05, 0.01) if stars else ()
    try:
        levels = sorted(map(float, stars), reverse=True)
    except (TypeError, ValueError):
        levels = [math.nan]
    if not all(0 < level < 1 for level in levels):
        raise InvregError(f"`stars` must be True, False or a list of p-values; got {stars!r}.")
    return tuple(levels)
