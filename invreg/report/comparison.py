"""Several models side by side, as economics journals print them.

`summary_col` checks its options and assembles the table from `comparison_rows`. This file also
writes the footnote, which explains the numbers and lists the notes that raised letters point to.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from string import ascii_lowercase
from typing import Any, Literal

import pandas as pd

from invreg.arguments import (
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    names_unknown_options,
)
from invreg.exceptions import InvregError
from invreg.notes import catalogue
from invreg.phrases import parts_in
from invreg.report.comparison_rows import (
    Column,
    Style,
    body_rows,
    default_stats,
    have_same_inference,
    listed_stats,
    one_per_model,
    stat_rows,
    user_rows,
)
from invreg.report.content import TABLE_COLUMNS
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    Cell,
    Grid,
    Layout,
    Row,
    format_confidence,
    format_fixed,
    pieces_cell,
    visible_pieces,
)
from invreg.report.models import (
    Models,
    StatsmodelsColumn,
    TabledModel,
    named_models,
    terms_by_model,
)
from invreg.report.wording import Labels, Parts, capitalised
from invreg.storage import Stored

_GUARANTEES_IN_WORDS = {
    "exact-if-normal": "exact for errors that are normal given their scale",
    "normal-family": "valid for normal errors with a stated family of variances",
    "2-alpha": "valid at twice the level",
    "none": "without a guarantee",
}


class _Automatic(int):
    """The default of `digits`. Its type tells it from the same number given by the user."""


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
        rows: list[list[Field]] = [["term", "quantity", *self.frame.columns]]
        rows += [["Group", "", *grid.groups]] if grid.groups else []
        rows += [[*key, *values] for key, *values in self.frame.itertuples()]
        rows += [[name, "", *cells] for name, *cells in grid.header[1:] + grid.footer]
        for above, row in pairwise(((), *grid.header[:1], *grid.body)):
            if any(cell.marks for cell in row):
                # A row of intervals has no name, and takes that of the estimates above it.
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
    below: Literal["interval", "pvalue", "se"] | None = "interval",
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
) -> Comparison:
    """Put models side by side.

    A raised letter marks a model or a number that comes with a warning, and the footnote says
    which. The model's own ``summary()`` has the whole text.

    Parameters
    ----------
    results : list or dict of results
        The models; a dict's keys name them. A list may hold dicts, such as `OutcomeResults`.
        A statsmodels fit is shown as it is, with its own standard errors.
    terms : str or list of str, optional
        The coefficients or formula terms to show, in order. By default, all that some model tests.
    rename : dict, optional
        New names for coefficients, outcomes, absorbed effects and clusters. They reach the
        parts of an interaction, and coefficients that are renamed alike share a row.
    model_names : list of str, optional
        The column heads; by default (1), (2) and so on.
    below : {"interval", "pvalue", "se", None}
        What stands under each estimate. "se" gives statsmodels' fits their standard errors, and
        the others, which have none, their intervals.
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
    stats : list of str, optional
        The standard rows, in order, from "estimator", "inference", "controls", "fixed_effects",
        "clusters", "weights", "method", "guarantee", "draws", "nobs", "rsquared", "rsquared_adj",
        "rsquared_within", "first_stage", "outcome_mean" and "global_pvalue". By default, those
        that the models call for.
    labels : bool or dict
        True writes levels, powers, logs and interactions in plain words, with the variable labels
        in the data's ``attrs``, where `pandas.read_spss` leaves them. A dict adds variable
        labels, such as a Stata reader's ``variable_labels()``. `rename` overrides them.
    groups : list of str, optional
        A head above each model, or None. Equal neighbours share one that spans them.
    assumptions : bool, optional
        Whether the footnote states the tests' guarantees and assumptions. By default it does if
        all the models share one test and one assumption.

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
        check_choice("below", below, ("interval", "pvalue", "se"))
    if below == "se" and not any(isinstance(res, StatsmodelsColumn) for res in models):
        raise InvregError(
            "`below='se'` is for statsmodels' fits, as invreg's tests have no standard errors. "
            "Choose from 'interval', 'pvalue' and None."
        )
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._/+-]+", str(label)):
        raise InvregError(f"`label` may hold only letters, digits and : . _ / + -; got {label!r}.")
    if assumptions is not None:
        assumptions = check_flag("assumptions", assumptions)
    style = Style(
        below,
        check_alpha(alpha),
        check_count("digits", digits, 0, 15),
        _star_levels(stars),
        _labels(rename, labels, models, escape := check_flag("escape", escape)),
        escape,
        digits is _UP_TO_THREE,
    )
    group_heads, footer = _groups(groups, len(models), style), user_rows(rows, len(models), style)
    stat_names = None if stats is None else listed_stats(stats)
    order, shown = terms_by_model(models, terms, style.labels.row_key)
    if terms is None:
        _fill_in_controls(models, shown, order, style.labels)
    columns = [
        Column.of(res, row_of, style.alpha, "global_pvalue" in (stat_names or ()))
        for res, row_of in zip(models, shown, strict=True)
    ]
    if stat_names is None:
        # A user who names the terms, or adds a row of controls, knows what is left out.
        knows_controls = terms is not None or "Controls" in (rows or {})
        stat_names = default_stats(columns, may_add_controls=not knows_controls)
    footer += tuple(row for name in stat_names for row in stat_rows(name, columns, style))

    # The header takes its letters before the body does.
    markers = _Markers(style)
    header = _header(names, columns, style, markers)
    body = body_rows(order, columns, style, markers.of_cell)
    explanation = _explanation(columns, style, assumptions, "inference" in stat_names)
    footnotes = [cell for cell in (explanation, markers.footnote()) if cell.text]
    footnotes += map(style.user_text, [notes] if isinstance(notes, str) else notes or ())
    title = None if caption is None else style.user_text(caption)
    grid = Grid(header, body, footer, "center", group_heads)
    layout = Layout(title, (), grid, tuple(footnotes), label)
    return Comparison(layout, _frame(order, columns, names, style))


def _header(
    names: list[str], columns: list[Column], style: Style, markers: "_Markers"
) -> tuple[Row, ...]:
    """Return a row of the models' names and one of their outcomes, or one row if those agree."""
    outcomes = [column.facts.outcome for column in columns]
    labels = [style.labels.of(outcome) for outcome in outcomes]
    heads = labels if names == outcomes else [style.user_text(name) for name in names]
    marked = [
        replace(head, marks=markers.of_model(column))
        for head, column in zip(heads, columns, strict=True)
    ]
    if names == outcomes:
        return ((Cell("Outcome"), *marked),)
    return (Cell(), *marked), (Cell("Outcome"), *labels)


def _frame(order: list[str], columns: list[Column], names: list[str], style: Style) -> pd.DataFrame:
    labels = [style.labels.of(term).text for term in order]
    index = pd.MultiIndex.from_product([labels, TABLE_COLUMNS], names=["term", "quantity"])
    values = [column.table.reindex(order)[TABLE_COLUMNS].to_numpy().ravel() for column in columns]
    return pd.DataFrame(values, index=names, columns=index).T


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


# The footnote


class _Markers:
    """Give each entry of the footnote a letter, in the order in which the table is read."""

    def __init__(self, style: Style):
        self._style = style
        self._letters: dict[Cell, str] = {}

    def of_model(self, column: Column) -> str:
        """Return the letters of the notes on a model as a whole."""
        topics = [note.topic for note in column.content.remarks if not note.terms]
        return self._marks([_entry(topic) for topic in topics if topic])

    def of_cell(self, column: Column, row: str, digits: int) -> str:
        """Return the letters of the notes on the coefficient that a model has in a row."""
        name = next(name for name, its_row in column.rows.items() if its_row == row)
        notes = [note for note in column.content.remarks if name in note.terms]
        test = column.content.inference.get(name, column.usual_test)
        has_interval = column.beneath(self._style) == "interval"
        is_in_pieces = any(note.cause == catalogue.set_in_pieces.cause for note in notes)

        omitted = {catalogue.set_in_pieces.cause}  # it gets an entry that lists the pieces
        if is_in_pieces or not has_interval:
            omitted.add(catalogue.unbounded_interval.cause)
        if test:  # the test's name already says what this note would
            omitted |= {catalogue.block_t_test.cause, catalogue.jackknife_test.cause}
        # The column names its usual test, so only another one gets a letter.
        topics = [] if test == column.usual_test else [test]
        topics += [note.topic for note in notes if note.cause not in omitted]
        entries = [_entry(topic) for topic in topics if topic]
        if is_in_pieces and has_interval:
            entries.append(_pieces_entry(column, name, digits))
        return self._marks(entries)

    def footnote(self) -> Cell:
        """Return all the entries so far, each after its letter."""
        parts: Parts = []
        for entry, letter in self._letters.items():
            parts += [Cell(marks=letter), entry]
        return Cell.joined(parts)

    def _marks(self, entries: list[Cell]) -> str:
        for entry in entries:
            repeats, place = divmod(len(self._letters), len(ascii_lowercase))
            self._letters.setdefault(entry, ascii_lowercase[place] * (repeats + 1))
        return ",".join(sorted({self._letters[entry] for entry in entries}))


def _entry(topic: str) -> Cell:
    return Cell(f" {capitalised(topic)}. ")


def _pieces_entry(column: Column, name: str, digits: int) -> Cell:
    """List the pieces of a coefficient's confidence set, with their ends typeset as numbers."""
    null = column.facts.no_effect
    pieces = visible_pieces(column.content.sets[name], null)
    listed = pieces_cell(pieces, digits, null, format_fixed)
    return Cell.joined([" The interval spans a confidence set in pieces: ", listed, ". "])


def _explanation(
    columns: list[Column], style: Style, with_assumptions: bool | None, has_inference_row: bool
) -> Cell:
    """Say what the numbers are, and what the tests assume if that is asked for or is short."""
    parts: Parts = []
    ratios = [f"{c.facts.exponentiated}s" if c.facts.exponentiated else "" for c in columns]
    if any(ratios):
        parts.append(capitalised(_by_column(ratios)) + ". ")
    if any(column.rows for column in columns):
        below = {
            "interval": f"{format_confidence(style.alpha)} confidence intervals in brackets. ",
            "pvalue": "P-values in parentheses. ",
            "se": "Standard errors in parentheses. ",
        }
        shown = {column.beneath(style) for column in columns}
        parts += [text for kind, text in below.items() if kind in shown]
        if style.stars:
            levels = (f"{'*' * count} p <= {level:g}" for count, level in enumerate(style.stars, 1))
            parts.append(", ".join(levels) + ". ")
    tests = [", ".join(column.inference_names) for column in columns]
    if any(tests) and not has_inference_row:
        parts.append(f"Inference: {_by_column(tests)}. ")
    assumptions = [column.facts.invariance for column in columns]
    if with_assumptions is None:
        # Assumptions that differ only in the weighting are stated once.
        unweighted = [c.facts.unweighted_invariance or c.facts.invariance for c in columns]
        with_assumptions = have_same_inference(columns) and len(set(unweighted)) == 1
        if with_assumptions and len(set(assumptions)) > 1:
            assumptions = [text + ", after any weighting" for text in unweighted]
    if with_assumptions and any(assumptions):
        parts += _assumption_sentence(columns, assumptions, style.labels)
    return Cell.joined(parts)


def _assumption_sentence(columns: list[Column], assumptions: list[str], labels: Labels) -> Parts:
    """State the guarantees, and each distinct assumption with the columns that make it."""
    guarantees = [
        " or ".join(_GUARANTEES_IN_WORDS.get(code, code) for code in column.guarantees)
        for column in columns
    ]
    parts: Parts = ["Tests assume that "]
    if any(guarantees):
        parts = [f"Tests are {_by_column(guarantees)}, and assume that "]
    for position, (text, numbers) in enumerate(_columns_by_value(assumptions).items()):
        if position > 0:
            parts.append("; that ")
        parts += _with_labels(text, labels)
        if len(numbers) < len(columns):
            parts.append(f" {_in_columns(numbers)}")
    return [*parts, "."]


def _with_labels(assumption: str, labels: Labels) -> Parts:
    """Put the user's labels in the place of the variables' names in an assumption."""
    return [
        (labels.given(part.text) if part.is_variable else None) or part.text
        for part in parts_in(assumption)
    ]


def _by_column(values: list[str]) -> str:
    """Give the value that all columns have, or else each value with its columns."""
    if len(set(values)) == 1:
        return values[0]
    groups = _columns_by_value(values).items()
    return "; ".join(f"{value} {_in_columns(numbers)}" for value, numbers in groups)


def _columns_by_value(values: list[str]) -> dict[str, list[int]]:
    """Return the numbers, from 1, of the columns that have each value that is not empty."""
    numbers: dict[str, list[int]] = {}
    for number, value in enumerate(values, 1):
        if value:
            numbers.setdefault(value, []).append(number)
    return numbers


def _in_columns(numbers: list[int]) -> str:
    return f"in {'columns' if len(numbers) > 1 else 'column'} {', '.join(map(str, numbers))}"
