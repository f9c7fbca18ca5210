"""The footnote of a table that compares models, and the letters that refer to it.

Several models side by side, as economics journals print them.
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
from invreg.report.comparison_rows import (
    Column,
    Style,
    body_rows,
    capitalised,
    default_stats,
    footer_rows,
    guarantee_of,
    inference_of,
    listed_stats,
    own_rows,
    shared_inference,
)
from invreg.report.content import TABLE_COLUMNS
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    IN_PIECES,
    Cell,
    Grid,
    Layout,
    Row,
    describe_pieces,
    format_confidence,
    format_fixed,
    visible_pieces,
)
from invreg.report.models import (
    Models,
    StatsmodelsColumn,
    TabledModel,
    named_models,
    terms_by_model,
)
from invreg.report.wording import Labels
from invreg.storage import Stored

_TESTS = {
    "exact-if-normal": "exact for errors that are normal given their scale",
    "2-alpha": "valid at twice the level",
    "none": "without a guarantee",
}
# The words that come before a variable's name in an assumption.
_BEFORE_NAME = r"(^|across |each |share | or |values of |paths of |over )"


class Markers:
    """Give each kind of remark a letter, in the order in which the table is read."""

    def __init__(self, style: Style):
        self._style = style
        self._letters: dict[str, str] = {}

    def of_model(self, column: Column) -> str:
        return self._marks([r.topic for r in column.content.remarks if not r.terms])

    def of_cell(self, column: Column, row: str, digits: int) -> str:
        name = next(name for name, own in column.rows.items() if own == row)
        topics = [remark.topic for remark in column.content.remarks if name in remark.terms]
        has_interval = column.beneath(self._style) == "interval"
        # The column names its usual test, so only another one gets a letter.
        test = column.content.inference.get(name, column.inference)
        topics = [test] * (test != column.inference) + [topic for topic in topics if topic != test]
        if IN_PIECES in topics:
            topics = [topic for topic in topics if topic not in (IN_PIECES, "unbounded interval")]
            if has_interval:
                null = column.facts.no_effect
                pieces = visible_pieces(column.content.sets[name], null)
                listed = describe_pieces(pieces, digits, null, format_fixed)
                topics.append(f"the interval spans a {IN_PIECES}: {listed}")
        elif not has_interval:
            topics = [topic for topic in topics if topic != "unbounded interval"]
        return self._marks(topics)

    def notes(self) -> list[Cell]:
        parts: list[Cell | str] = []
        for topic, letter in self._letters.items():
            # Split the intervals off, so that they are typeset as numbers.
            pieces = re.split(r"([\[(][^ ]+, [^ ]+[\])])", f" {capitalised(topic)}. ")
            parts += [Cell(marks=letter)]
            parts += [Cell(piece, "number" if i % 2 else "text") for i, piece in enumerate(pieces)]
        return [Cell.joined(parts)] if parts else []

    def _marks(self, topics: list[str]) -> str:
        for topic in filter(None, topics):
            repeats, place = divmod(len(self._letters), len(ascii_lowercase))
            self._letters.setdefault(topic, ascii_lowercase[place] * (repeats + 1))
        return ",".join(sorted({self._letters[topic] for topic in topics if topic}))


def explanation(
    columns: list[Column], style: Style, assumptions: bool | None, has_inference_row: bool
) -> Cell:
    """Say what the numbers are, and what the tests assume if that is asked for or is short."""
    parts: list[Cell | str] = []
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
    shared = shared_inference(columns)
    tests = [", ".join(inference_of(column)) for column in columns]
    if any(tests) and not has_inference_row:
        parts.append(f"Inference: {_by_column(tests)}. ")
    assumed = [column.facts.invariance for column in columns]
    if assumptions is None:
        unweighted = [text.removeprefix("after weighting, ") for text in assumed]
        assumptions = shared is not None and len(set(unweighted)) == 1
        if assumptions and len(set(assumed)) > 1:
            assumed = [f"{text}, after any weighting" for text in unweighted]
    if assumptions and any(assumed):
        parts += _assumptions(columns, assumed, style)
    return Cell.joined(parts)


def _assumptions(columns: list[Column], assumed: list[str], style: Style) -> list[Cell | str]:
    kinds = [
        " or ".join(_TESTS.get(kind, kind) for kind in guarantee_of(column).split(" or "))
        for column in columns
    ]
    parts: list[Cell | str] = [
        f"Tests are {_by_column(kinds)}, and assume that " if any(kinds) else "Tests assume that "
    ]
    for position, (text, numbers) in enumerate(_columns_by_value(assumed).items()):
        parts += ["; that "] * (position > 0) + _renamed(text, style)
        parts += [f" {_which(numbers)}"] * (len(numbers) < len(columns))
    return [*parts, "."]


def _renamed(text: str, style: Style) -> list[Cell | str]:
    """Put the variables' labels into an assumption."""
    known = [name for name in (*style.labels.rename, *style.labels.variables) if name in text]
    if not known:
        return [text]
    names = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    parts: list[Cell | str] = []
    done = 0
    for found in re.finditer(rf"{_BEFORE_NAME}({names})(?=[ ,;]|$)", text):
        if found[1] or text.startswith(f"{found[2]} was "):
            parts += [text[done : found.end(1)], style.labels.of(found[2])]
            done = found.end()
    return [*parts, text[done:]]


def _columns_by_value(values: list[str]) -> dict[str, list[int]]:
    numbers: dict[str, list[int]] = {}
    for number, value in enumerate(values, 1):
        if value:
            numbers.setdefault(value, []).append(number)
    return numbers


def _which(numbers: list[int]) -> str:
    return f"in column{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _by_column(values: list[str]) -> str:
    if len(set(values)) == 1:
        return values[0]
    return "; ".join(
        f"{value} {_which(found)}" for value, found in _columns_by_value(values).items()
    )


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
    spans, footer = _groups(groups, len(models), style), own_rows(rows, len(models), style)
    listed = None if stats is None else listed_stats(stats)
    order, shown = terms_by_model(models, terms, style.labels.row_key)
    if terms is None:
        _fill_in_controls(models, shown, order, style.labels)
    columns = [
        Column.of(res, own, style.alpha, "global_pvalue" in (listed or ()))
        for res, own in zip(models, shown, strict=True)
    ]
    if listed is None:
        # Whoever names the terms knows what is left out, and may have a row for it.
        is_said = terms is not None or any(row[0].text == "Controls" for row in footer)
        listed = default_stats(columns, may_add_controls=not is_said)
    footer += footer_rows(listed, columns, style)
    markers = Markers(style)
    heads = (
        replace(style.own(n), marks=markers.of_model(c))
        for n, c in zip(names, columns, strict=True)
    )
    outcomes = [style.labels.of(column.facts.outcome) for column in columns]
    header: tuple[Row, ...] = ((Cell(), *heads), (Cell("Outcome"), *outcomes))
    if names == [column.facts.outcome for column in columns]:  # one row says both
        pairs = zip(outcomes, header[0][1:], strict=True)
        header = ((Cell("Outcome"), *(replace(cell, marks=head.marks) for cell, head in pairs)),)
    grid = Grid(header, body_rows(order, columns, style, markers.of_cell), footer, "center", spans)
    own_notes = [notes] if isinstance(notes, str) else list(notes or ())
    said = explanation(columns, style, assumptions, "inference" in listed)
    all_notes = (*[said] * bool(said.text), *markers.notes(), *map(style.own, own_notes))
    layout = Layout(None if caption is None else style.own(caption), (), grid, all_notes, label)
    return Comparison(layout, _frame(order, columns, names, style))


def _frame(order: list[str], columns: list[Column], names: list[str], style: Style) -> pd.DataFrame:
    labels = [style.labels.of(term).text for term in order]
    index = pd.MultiIndex.from_product([labels, TABLE_COLUMNS], names=["term", "quantity"])
    values = [column.table.reindex(order)[TABLE_COLUMNS].to_numpy().ravel() for column in columns]
    return pd.DataFrame(values, index=names, columns=index).T


def _labels(rename: Any, labels: Any, models: list[TabledModel], escape: bool) -> Labels:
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
    is_list = isinstance(groups, Iterable) and not isinstance(groups, str | Mapping)
    if not is_list or len(groups := list(groups)) != n_models:
        raise InvregError(
            f"`groups` must be a list of {n_models} heads, one for each model. Repeat a head to "
            "span several columns, as in ['Women', 'Women', 'Men']."
        )
    return tuple(Cell() if head is None else style.own(head) for head in groups)


def _fill_in_controls(
    models: list[TabledModel], shown: list[dict[str, str]], order: list[str], labels: Labels
) -> None:
    """Add a model's untested controls to the rows that other models brought into the table."""
    rows = {labels.row_key(term): term for term in order}
    for res, own in zip(models, shown, strict=True):
        # A selection of controls leaves their own estimates without meaning.
        for name in () if res.is_wide or res.facts.selection else res.design.names:
            row = rows.get(labels.row_key(name))
            if row is not None and name not in own and row not in own.values():
                own[name] = row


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
