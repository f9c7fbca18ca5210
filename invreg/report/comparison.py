"""Several models side by side, as economics journals print them."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd

from invreg.arguments import check_flag, names_unknown_options
from invreg.exceptions import InvregError, check_alpha, check_choice, check_count
from invreg.report.comparison_footer import chosen_stats, footer_rows, own_rows
from invreg.report.comparison_notes import Markers, explanation
from invreg.report.comparison_rows import Column, Style, body_rows
from invreg.report.content import TABLE_COLUMNS
from invreg.report.formats.csv import Field, write_csv
from invreg.report.layout import Cell, Grid, Layout
from invreg.report.models import Models, named_models, terms_by_model
from invreg.report.printable import Printable
from invreg.storage import Stored


class _Automatic(int):
    """A default number of decimals, which large numbers need not take up."""


_UP_TO_THREE = _Automatic(3)


class Comparison(Printable, Stored, kind="Comparison"):
    """A table of models, as `summary_col` returns it.

    It prints as text, and shows as HTML in Jupyter.

    Attributes
    ----------
    frame : pandas.DataFrame
        The unrounded ``coef``, ``pvalue``, ``ci_lower`` and ``ci_upper``, by term and model.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.ols_test("murder ~ poverty + urban", states, rng=1)
    >>> invreg.summary_col([res], terms="urban").frame.shape
    (4, 1)
    """

    def __init__(self, layout: Layout, frame: pd.DataFrame):
        self._layout, self.frame = layout, frame

    def as_csv(self) -> str:
        """Return the table as CSV, with a row for each of a term's four numbers, unrounded."""
        grid = self._layout.grid
        assert grid is not None
        rows: list[list[Field]] = [["term", "quantity", *grid.header[0][1:]]]
        rows += [[*key, *values] for key, *values in self.frame.itertuples()]
        rows += [[name, "", *cells] for name, *cells in grid.header[1:] + grid.footer]
        for above, row in pairwise(((), *grid.header[:1], *grid.body)):
            if any(cell.marks for cell in row):
                name = row[0] if row[0].text or not above else above[0]
                rows.append([name, "notes", *(cell.marks for cell in row[1:])])
        rows += [["Caption", self._layout.title]] if self._layout.title else []
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)


@names_unknown_options
def summary_col(
    results: Models,
    *,
    terms: str | Iterable[str] | None = None,
    rename: Mapping[str, str] | None = None,
    model_names: Sequence[str] | None = None,
    below: str | None = "interval",
    alpha: float = 0.05,
    digits: int = _UP_TO_THREE,
    stars: bool | Sequence[float] | None = True,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Iterable[str] = (),
    escape: bool = True,
    rows: Mapping[str, Sequence[Any]] | None = None,
    stats: str | Iterable[str] | None = None,
) -> Comparison:
    """Put models side by side.

    A raised letter marks a model or a number that comes with a warning, and the footnote says
    which. The model's own ``summary()`` has the whole text.

    Parameters
    ----------
    results : list or dict of results
        The models; a dict's keys name them. A list may hold dicts, such as `OutcomeResults`.
    terms : str or list of str, optional
        The coefficients or formula terms to show, in order; by default, all.
    rename : dict, optional
        New names for coefficients, outcomes, absorbed effects and clusters.
    model_names : list of str, optional
        The column heads; by default (1), (2) and so on.
    below : {"interval", "pvalue", None}
        What stands under each estimate.
    alpha : float
        One minus the intervals' confidence level.
    digits : int
        The number of decimals. More are shown where a number would round to zero. If you leave
        it out, rows of large numbers get fewer than three.
    stars : bool, list of float or None
        The p-values at or below which an estimate earns one more star. True means 0.1, 0.05
        and 0.01.
    caption, label : str, optional
        With either, the LaTeX is a floating table.
    notes : str or list of str
        Your own notes, after those that explain the table.
    escape : bool
        False passes `rename`, `model_names`, `caption`, `notes` and `rows` through as your own
        LaTeX or HTML. Names that come from the data are always escaped.
    rows : dict, optional
        Your own rows, with a value for each model, such as ``{"Controls": ["No", "Yes"]}``.
    stats : list of str, optional
        The standard rows, in order, from "estimator", "fixed_effects", "clusters", "weights",
        "method", "guarantee", "draws", "nobs", "rsquared", "rsquared_adj", "rsquared_within",
        "outcome_mean" and "global_pvalue". By default, those that the models call for.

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
    names, models = named_models(results, model_names)
    if below is not None:
        check_choice("below", below, ("interval", "pvalue"))
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._/+-]+", str(label)):
        raise InvregError(f"`label` may hold only letters, digits and : . _ / + -; got {label!r}.")
    if not isinstance(rename, Mapping | None):
        raise InvregError("`rename` must be a dict from old names to new ones.")
    style = Style(
        below,
        check_alpha(alpha),
        check_count("digits", digits, 0, 15),
        _star_levels(stars),
        {str(old): str(new) for old, new in (rename or {}).items()},
        check_flag("escape", escape),
        digits is _UP_TO_THREE,
    )
    order, shown = terms_by_model(models, terms)
    stats = chosen_stats(stats, [res.facts for res in models])
    columns = [
        Column.of(res, own, style.alpha, "global_pvalue" in stats)
        for res, own in zip(models, shown, strict=True)
    ]
    markers = Markers(style)
    heads = (
        replace(style.own(n), marks=markers.of_model(c))
        for n, c in zip(names, columns, strict=True)
    )
    header = [(Cell(), *heads)]
    header.append((Cell("Outcome"), *(style.name(column.facts.outcome) for column in columns)))
    footer = own_rows(rows, len(columns), style) + footer_rows(stats, columns, style)
    grid = Grid(tuple(header), body_rows(order, columns, style, markers.of_cell), footer, "center")
    own_notes = [notes] if isinstance(notes, str) else list(notes or ())
    all_notes = (explanation(columns, style), *markers.notes(), *map(style.own, own_notes))
    layout = Layout(None if caption is None else style.own(caption), (), grid, all_notes, label)
    return Comparison(layout, _frame(order, columns, names, style))


def _frame(order: list[str], columns: list[Column], names: list[str], style: Style) -> pd.DataFrame:
    labels = [style.name(term).text for term in order]
    index = pd.MultiIndex.from_product([labels, TABLE_COLUMNS], names=["term", "quantity"])
    values = [column.table.reindex(order)[TABLE_COLUMNS].to_numpy().ravel() for column in columns]
    return pd.DataFrame(values, index=names, columns=index).T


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
