"""Define `Design`, the frozen numbers and names of one regression, and limit its size."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats, Ints
from invreg.design.time.lags import Timeline
from invreg.exceptions import InvregError
from invreg.phrases import listing
from invreg.resources import check_memory
from invreg.storage import Stored

#: An operand's name, and either its data column or its code.
PlainOperand = tuple[str, str | None, str | None]


@dataclass(frozen=True, eq=False)
class Recipe(Stored, kind="Recipe"):
    """What a fit keeps of its formula, so that it can build the same columns for other rows.

    That is every term but the plain numeric columns, and the data that those terms read. Knots,
    means and levels are learnt again from `data`, so a pickle does not depend on patsy's objects.

    Attributes
    ----------
    layouts : list of list of terms
        The sums of terms that were coded together: the formula, then the formula with each
        further block, such as the endogenous regressors.
    intercept : bool
        Whether the formula has an intercept.
    data : pandas.DataFrame
        The columns that those terms read, on all rows: a transform learns from dropped rows too.
    kept : ndarray of bool or None
        The rows of `data` that were used; None for all.
    odd_names : tuple of str
        The names of the numeric columns that enter on their own, if they are not Python names.
    constants : dict
        The caller's variables that are plain values, such as a list of knots.
    imports : dict
        For each library function or module, the module to import and the name in it, if any.
    objects : dict
        The caller's other variables, such as functions. They are not pickled.
    left_out : tuple of str
        The names of the `objects` that were lost by pickling.
    timeline : Timeline or None
        The order in time that the formula's lags follow.
    """

    layouts: list[list[tuple[PlainOperand, ...]]]
    intercept: bool
    data: pd.DataFrame
    kept: Bools | None = None
    odd_names: tuple[str, ...] = ()
    constants: dict[str, Any] = field(default_factory=dict)
    imports: dict[str, tuple[str, str]] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)
    left_out: tuple[str, ...] = ()
    timeline: Timeline | None = None

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"objects": {}, "left_out": (*self.left_out, *self.objects)}


@dataclass(frozen=True, eq=False)
class Grouping(Stored, kind="Grouping"):
    """Cluster ids, or the levels of an absorbed effect.

    Attributes
    ----------
    name : str
        What to call it in a table.
    codes : ndarray of int
        One code for each row, from 0 to ``n_levels - 1`` in order of first appearance, so that
        results do not depend on the labels or their type.
    n_levels : int
        The number of distinct values in the rows used.
    labels : tuple of str
        Each code's label as text. It is empty if the labels are not known.
    """

    name: str
    codes: Ints
    n_levels: int
    labels: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Trend(Stored, kind="Trend"):
    """An absorbed slope for each of some groups, as in ``state[year]``.

    Attributes
    ----------
    name : str
        What to call it in a table, such as "state trends in year".
    groups : Grouping
        The groups.
    values : ndarray of shape (n,)
        The variable that the slopes multiply.
    """

    name: str
    groups: Grouping
    values: Floats


@dataclass(frozen=True, eq=False)
class Design(Stored, kind="Design"):
    """The rows used in a regression, as finite float64 arrays that share no memory with the input.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The outcome, unweighted.
    X : ndarray of shape (n, p)
        The regressors, unweighted. With absorbed effects, the intercept is left out.
    outcome : str
        The outcome's name.
    names : tuple of str
        The columns' names, as statsmodels gives them.
    terms : dict
        Each formula term's column positions.
    intercept : int or None
        The position of the constant column.
    index : pandas.Index
        The labels of the rows used.
    formula : str or None
        The formula as typed.
    cluster : Grouping or None
        The clusters.
    absorbed : tuple of Grouping
        The absorbed effects.
    weights : ndarray of shape (n,) or None
        Positive weights.
    weights_name : str or None
        What to call the weights in a table.
    dropped : dict
        The number of rows dropped for each reason, such as ``{"missing values": 3}``.
    second_cluster : Grouping or None
        The second variable of two-way clusters, of which `cluster` is the first.
    recodings : dict
        For each term that holds a categorical variable, its marginal terms: the other terms,
        the intercept among them, that its columns mix with when a reference level changes.
    precision : ndarray of shape (p,) or None
        Each column's relative precision as the data came in: float32's epsilon if it was made
        from numbers rounded to float32, and otherwise float64's. None if all have the latter.
    event_terms : dict
        For each ``i()`` term, a dict of ``"variable"``, the name of the period variable;
        ``"columns"``, the term's positions; ``"periods"``, the period of each; and
        ``"reference"``, the periods left out. The last three are tuples in the periods' order.
        A period is an int, a float or text. With text, ``"order"`` has the periods and the
        references together, in the order of the levels. Periods that were read as dates or the like
        have that too, and ``"calendar"`` says how they were read.
    kept : ndarray of bool or None
        For each row of the data, whether it is used. None if all are, or if that is not known.
    blocks : Grouping or None
        The user's blocks for ``method="exact"`` or "block-t".
    time_order : ndarray of int or None
        For one time series, the positions of the rows in order of time.
    serial : str or None
        The name of the times, whose stretches are then the last of the `clusterings`.
    recipe : Recipe or None
        How to build the columns for other rows. None for arrays, and in fits stored before 0.3.
    labels : dict
        The variable labels that came with the data, such as those of an SPSS file.
    calendar : str or None
        How the model's times were read, in words.
    trends : tuple of Trend
        The absorbed slopes. A design that has any also has `absorbed` effects.
    """

    y: Floats
    X: Floats
    outcome: str
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    intercept: int | None
    index: pd.Index
    formula: str | None = None
    cluster: Grouping | None = None
    absorbed: tuple[Grouping, ...] = ()
    weights: Floats | None = None
    weights_name: str | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    second_cluster: Grouping | None = None
    recodings: dict[str, tuple[str, ...]] = field(default_factory=dict)
    precision: Floats | None = None
    event_terms: dict[str, dict[str, Any]] = field(default_factory=dict)
    kept: Bools | None = None
    blocks: Grouping | None = None
    serial: str | None = None
    time_order: Ints | None = None
    recipe: Recipe | None = None
    labels: dict[str, str] = field(default_factory=dict)
    calendar: str | None = None
    trends: tuple[Trend, ...] = ()

    @property
    def absorbed_sizes(self) -> tuple[tuple[str, int], ...]:
        """The name and the number of levels of each absorbed effect, and then of each trend."""
        effects = [(effect.name, effect.n_levels) for effect in self.absorbed]
        return (*effects, *((trend.name, trend.groups.n_levels) for trend in self.trends))

    @property
    def clusterings(self) -> list[Grouping]:
        """The design's clusters: none, one kind, or two."""
        return [grouping for grouping in (self.cluster, self.second_cluster) if grouping]


def without_rows(design: Design, rows: Bools, reason: str) -> Design:
    """Drop the flagged rows, and count them under `reason`, which the summary prints."""
    if not rows.any():
        return design
    if rows.all():
        raise InvregError(f"Every row is dropped for {reason}, so there is nothing to fit.")
    keep = ~rows
    kept = np.ones(len(rows), dtype=bool) if design.kept is None else design.kept.copy()
    kept[kept.copy()] = keep
    cluster = design.cluster and _on_rows(design.cluster, keep)
    second = design.second_cluster and _on_rows(design.second_cluster, keep)
    for grouping in (cluster, second):
        if grouping and grouping.n_levels == 1:
            raise InvregError(
                f"Once rows are dropped for {reason}, one cluster of {grouping.name!r} is left, "
                "and a test needs at least two."
            )
    return replace(
        design,
        y=design.y[keep],
        X=design.X[keep],
        index=design.index[keep],
        weights=None if design.weights is None else design.weights[keep],
        cluster=cluster,
        second_cluster=second,
        blocks=design.blocks and _on_rows(design.blocks, keep),
        absorbed=tuple(_on_rows(effect, keep) for effect in design.absorbed),
        trends=tuple(
            Trend(t.name, _on_rows(t.groups, keep), t.values[keep]) for t in design.trends
        ),
        dropped=design.dropped | {reason: design.dropped.get(reason, 0) + int(rows.sum())},
        kept=kept,
    )


def _on_rows(grouping: Grouping, keep: Bools) -> Grouping:
    codes, old_codes = pd.factorize(grouping.codes[keep])
    labels = tuple(grouping.labels[code] for code in old_codes) if grouping.labels else ()
    return replace(grouping, codes=codes.astype(np.intp), n_levels=len(old_codes), labels=labels)


# Limits on the size of a design, which are checked before it is allocated

#: The limit on rows times dense columns, which is 4 GB of float64.
MAX_CELLS = 500_000_000
#: The limit on dense columns, however few the rows.
MAX_COLUMNS = 1_000_000
#: The limit on the levels of one factor that is expanded to dummies, and on those of all absorbed
#: effects but the largest. Either needs a square matrix with a row for each level.
MAX_DUMMY_LEVELS = 10_000
# A fit holds the design, its scaled copy, a basis, and two more such arrays to find the basis.
_BYTES_PER_CELL = 40


def check_size(n_rows: int, n_columns: int, absorbed: Sequence[Grouping] = ()) -> None:
    """Refuse a design that is too large."""
    smaller = sorted(absorbed, key=lambda effect: effect.n_levels)[:-1]
    if (n_levels := sum(effect.n_levels for effect in smaller)) > MAX_DUMMY_LEVELS:
        raise InvregError(
            f"Absorbed effects other than the largest have {n_levels:,} levels, above the limit of "
            f"{MAX_DUMMY_LEVELS:,}. Leave out {smaller[-1].name!r} or merge its levels."
        )
    advice = "Use fewer regressors, or pass fixed effects as `absorb=`."
    what = f"A design of {n_rows:,} rows and {n_columns:,} columns"
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise InvregError(
            f"{what} is above the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. {advice}"
        )
    check_memory(_BYTES_PER_CELL * n_rows * n_columns, what, advice)


def check_trends(
    trends: Sequence[Trend], absorbed: Sequence[Grouping], most: int = MAX_DUMMY_LEVELS
) -> None:
    """Refuse too many slopes. They share a square matrix with all effects but the largest."""
    n_slopes = sum(trend.groups.n_levels for trend in trends)
    n_levels = sum(sorted(effect.n_levels for effect in absorbed)[:-1])
    if trends and n_slopes + n_levels > most:
        raise InvregError(
            f"The {listing([trend.name for trend in trends])} are {n_slopes:,} slopes. With the "
            f"{n_levels:,} levels of the absorbed effects other than the largest, that is above "
            f"the limit of {most:,}. Give the slopes to larger groups."
        )


def check_levels(name: str, n_levels: int, n_rows: int) -> None:
    """Refuse a categorical regressor with too many levels to expand to dummies."""
    if n_levels > MAX_DUMMY_LEVELS or n_levels * n_rows > MAX_CELLS:
        most = min(MAX_DUMMY_LEVELS, MAX_CELLS // n_rows)
        raise InvregError(
            f"{name!r} has {n_levels:,} levels, above the limit of {most:,} dummies for "
            f"{n_rows:,} rows. Take it out of the formula and pass its column as `absorb=`."
        )


def check_term_count(n_terms: int) -> None:
    """Refuse a formula that would expand to too many terms."""
    if n_terms > MAX_COLUMNS:
        raise InvregError(
            f"The formula expands to {n_terms:,} terms or more, above the limit of "
            f"{MAX_COLUMNS:,}. Use fewer interactions."
        )
