"""Build a Design together with other columns on the same rows, for models beyond least squares.

Attach a user's blocks to a finished Design.

Cut one time series into a few long stretches, which then serve as its clusters.

Read many outcomes, and a design for each set of rows that some of them have.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.core import heuristics
from invreg.design.build import assemble
from invreg.design.formula.matrix import Matrix, build_matrix
from invreg.design.formula.terms import columns_in, expand_formula, expand_terms, term_name
from invreg.design.rows import (
    RowArguments,
    RowValues,
    read_row_arguments,
    refuse_infinite,
    select_rows,
)
from invreg.design.spec import Design, Grouping, check_size
from invreg.design.syntax import split_outside_brackets, split_plain_formula
from invreg.design.table import Table, read_table
from invreg.exceptions import InvregError
from invreg.phrases import listing, which_rows
from invreg.storage import Stored

_TIMES = {"integer", "floating", "mixed-integer-float", "decimal", "period"}
_FOR_A_PANEL = (
    "For a panel, use `cluster=` the unit, which allows any serial correlation within it, or "
    "`cluster=[unit, time]` if the units also share shocks that do not persist."
)

_NO_MIXING = 1e-7  # rounding, among columns of length one


@dataclass(frozen=True, eq=False)
class ExtendedDesign:
    """A Design, and what else was read on its rows. An extra given as None has no entry.

    Attributes
    ----------
    design : Design
        The outcome and the regressors, of which there may be none.
    kept : ndarray of bool
        One flag for each row of the user's data: whether it is used.
    numbers : dict of str to ndarray of shape (n,)
        The finite values of each numeric extra.
    groupings : dict of str to Grouping
        The levels of each extra that holds labels.
    columns : dict of str to pandas.Series
        Both kinds in their own dtype, as for sorting dates, under the name to show in a table.
    blocks : dict of str to Matrix
        The columns `X`, with their `names`, `terms` and `precision`, of each further sum of
        terms.
    sources : dict of str to tuple of str
        The columns of the data that the outcome, each term and each term of a block reads.
    """

    design: Design
    kept: Bools
    numbers: dict[str, Floats]
    groupings: dict[str, Grouping]
    columns: dict[str, pd.Series]
    blocks: dict[str, Matrix]
    sources: dict[str, tuple[str, ...]]


def design_with_extras(
    formula: str,
    data: Any,
    *,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    blocks: Mapping[str, str] | None = None,
    reserved: Collection[str] = (),
    has_outcome: bool = True,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
    env: EvalEnvironment | None = None,
) -> ExtendedDesign:
    """Build a design, dropping also the rows in which an extra column is missing.

    Parameters
    ----------
    formula, data, cluster, absorb, weights, missing, env
        As in `design_from_formula`. A ``.`` leaves out the columns that the extras read. For a
        formula with instruments, pass the `without_instruments` of `split_formula`.
    numbers : dict, optional
        Numeric extras by the name of the user's argument, such as ``{"offset": "log_pop"}``.
        Each is None, or a name or a vector as `weights` is.
    labels : dict, optional
        Extras that hold labels, such as ``{"strata": "village"}``. Each is None, or is given as
        `cluster` is. Several columns are combined into one.
    blocks : dict, optional
        Further sums of terms, such as ``{"instruments": "z + C(quarter)"}``. Each is coded as if
        it were added to the formula, and leaves out the terms that the formula has.
    reserved : collection of str
        Other columns that a ``.`` must leave out.
    has_outcome : bool
        If False, the formula is ``"~ x"`` or ``"x"``, and the design's outcome is all zeros and
        has the name ``""``.

    Returns
    -------
    ExtendedDesign
        The design, the extras on its rows, and the rows kept.

    Examples
    --------
    >>> data = {"y": [1, 3, 2, 5], "x": [0, 1, 2, 3], "z": [2, None, 1, 7], "s": list("abba")}
    >>> built = design_with_extras("y ~ x", data, labels={"strata": "s"}, blocks={"iv": "z"})
    >>> built.kept.tolist(), built.groupings["strata"].labels, built.blocks["iv"].names
    ([True, False, True, True], ('a', 'b'), ('z',))
    """
    table = read_table(data)
    parts = split_plain_formula(formula)
    arguments = read_row_arguments(table, cluster, absorb, weights, numbers, labels, parts.effects)
    taken = arguments.columns.union(reserved)
    added = {key: expand_terms(text, table, key) for key, text in (blocks or {}).items()}
    further = [term for terms in added.values() for term in terms]
    taken.update(name for term in further for part in term for name in columns_in(part, table, env))
    model = expand_formula(parts.regression, table, env, taken, has_outcome)
    own = set(map(frozenset, model.terms))
    added = {key: [t for t in terms if frozenset(t) not in own] for key, terms in added.items()}
    design, rows, variables = assemble(
        model, table, arguments, missing, env, blocks=list(added.values())
    )

    matrices = {}
    for key, terms in added.items():
        whole = build_matrix([*model.terms, *terms], model.intercept, variables, rows)
        matrices[key] = whole.only([term_name(term) for term in terms])
    outcome = [] if model.outcome is None else [(model.outcome,)]
    sources = {
        term_name(term): tuple(
            dict.fromkeys(name for part in term for name in columns_in(part, table, env))
        )
        for term in [*outcome, *model.terms, *further]
    }
    kept = np.ones(len(table), dtype=bool) if rows.keep is None else rows.keep
    columns = {
        key: extra.values[kept].set_axis(rows.index).rename(extra.name)
        for key, extra in (arguments.numbers | arguments.labels).items()
    }
    design = replace(design, formula=formula)
    return ExtendedDesign(design, kept, rows.numbers, rows.groupings, columns, matrices, sources)


def with_columns(design: Design, more: Matrix) -> Design:
    """Return the design with more regressors, after its own."""
    start, precision = len(design.names), None
    terms = {term: tuple(start + j for j in columns) for term, columns in more.terms.items()}
    if design.precision is not None or more.precision is not None:
        precision = np.concatenate(
            [
                np.full(len(part.names), np.finfo(float).eps)
                if part.precision is None
                else part.precision
                for part in (design, more)
            ]
        )
    return replace(
        design,
        X=np.asfortranarray(np.hstack([design.X, more.X])),
        names=design.names + more.names,
        terms=design.terms | terms,
        precision=precision,
    )


def with_blocks(design: Design, blocks: Any, data: Any = None) -> Design:
    """Return the design with a block for each row. Blocks never decide which rows are used.

    Parameters
    ----------
    design : Design
        The model.
    blocks : str, array_like or None
        A column of `data`, or a label for each row of the data, or for each row used.
    data : DataFrame or dict, optional
        The data that the design came from.

    Returns
    -------
    Design
        With its `blocks` set, unless they are None.
    """
    if blocks is None:
        return design
    given = on_rows_used(design, blocks, data, "blocks", "a block")
    arguments = RowArguments((), (), None, {}, {"blocks": given})
    return replace(
        design, blocks=select_rows(design.index, [], arguments, "raise").groupings["blocks"]
    )


def on_rows_used(design: Design, labels: Any, data: Any, argument: str, noun: str) -> RowValues:
    """Read an argument that must give `noun` to every row of a finished design."""
    kept = np.ones(len(design.y), dtype=bool) if design.kept is None else design.kept
    covers_data = isinstance(labels, str) or (np.ndim(labels) and len(labels) != len(design.y))
    if covers_data and data is not None:
        table = read_table(data)
    elif covers_data and not isinstance(labels, pd.Series):
        table = Table({}, [], pd.RangeIndex(len(kept)), labelled=False)
    else:
        table, kept = Table({}, [], design.index, labelled=True), kept[kept]
    given = read_row_arguments(table, None, None, None, labels={argument: labels}).labels[argument]
    values = given.values[kept].set_axis(design.index)
    if (missing := values.isna().to_numpy()).any():
        raise InvregError(
            f"`{argument}` is missing in {which_rows(missing, design.index)}. Give every row that "
            f"the model uses {noun}."
        )
    return RowValues(given.name, values)


_TIMES |= {"date", "datetime", "datetime64", "timedelta", "timedelta64"}


def with_serial(design: Design, serial: Any, data: Any = None) -> Design:
    """Return the design with consecutive stretches of time as its clusters.

    Parameters
    ----------
    design : Design
        The model, without clusters.
    serial : str, array_like or None
        A column of `data`, or a time for each row of the data, or for each row used.
    data : DataFrame or dict, optional
        The data that the design came from.

    Returns
    -------
    Design
        With its `cluster` and `serial` set, unless `serial` is None.
    """
    if serial is None:
        return design
    if design.cluster:
        raise InvregError(f"`serial` is for one time series, and takes no clusters. {_FOR_A_PANEL}")
    if isinstance(serial, bool | np.bool_):
        raise InvregError("`serial` must name the column of times, or give a time for each row.")
    given, n = on_rows_used(design, serial, data, "serial", "a time"), len(design.y)
    times = _ordered(given.values, given.name)
    if (tied := times.duplicated(keep=False).to_numpy()).any():
        raise InvregError(
            f"`serial` needs one row for each time, but {given.name} has tied values in "
            f"{which_rows(tied, design.index)}. {_FOR_A_PANEL}"
        )
    count = min(heuristics.TIME_BLOCKS, n // heuristics.TIME_BLOCK_MIN_ROWS)
    if count < 2:
        raise InvregError(
            f"`serial` needs at least {2 * heuristics.TIME_BLOCK_MIN_ROWS} rows; the model "
            f"uses {n}."
        )
    order, codes = times.argsort().to_numpy(), np.empty(n, dtype=np.intp)
    codes[order] = np.arange(n) * count // n
    spans = (times.iloc[order[codes[order] == j][[0, -1]]].astype(str) for j in range(count))
    stretches = Grouping(f"stretches of {given.name}", codes, count, tuple(map(" to ".join, spans)))
    return replace(design, cluster=stretches, serial=given.name, time_order=order)


def _ordered(times: pd.Series, name: str) -> pd.Series:
    """Refuse values, such as text, whose sorted order need not be that of time."""
    if isinstance(times.dtype, pd.CategoricalDtype):
        if times.dtype.ordered:
            return times
        times = times.astype(object)
    if pd.api.types.infer_dtype(times) not in _TIMES:
        raise InvregError(
            f"`serial` must hold numbers, dates or periods, but {name} has values such as "
            f"{times.iloc[0]!r:.40}. Convert it, as with `pd.to_datetime` or `pd.PeriodIndex`."
        )
    return times


@dataclass(frozen=True, eq=False)
class OutcomeGroup(Stored, kind="OutcomeGroup"):
    """Outcomes that are known on the same rows."""

    names: tuple[str, ...]
    design: Design | None  # with no outcome; None if those rows are too few to build one
    values: Floats  # (outcomes, the design's rows)
    within: Bools  # which of the rows of the whole design these are
    recoded: tuple[str, ...] = ()  # coefficients that mean something else in the whole design

    def design_of(self, number: int) -> Design:
        """Return the design that one outcome's own `ols_test` would build."""
        assert self.design is not None
        name, right = self.names[number], str(self.design.formula).strip().removeprefix("~")
        formula = f"{name if name.isidentifier() else f'Q({name!r})'} ~ {right.strip()}"
        return replace(self.design, y=self.values[number].copy(), outcome=name, formula=formula)


def read_outcomes(
    formula: str, data: Any, outcomes: str | Iterable[str], **options: Any
) -> tuple[Design, list[str], list[OutcomeGroup]]:
    """Return the design on all usable rows, the outcomes' names, and their groups."""
    sides = split_outside_brackets(formula, "~") if isinstance(formula, str) else []
    if len(sides) > 1 and sides[0]:
        raise InvregError(f"Leave the outcome out of the formula, as in '~ {sides[1]}'.")
    table, names = read_table(data), _names(outcomes)
    check_size(len(table), len(names))
    values = table.matrix(names, are_outcomes=True).T
    options |= {"has_outcome": False, "reserved": names}
    built = design_with_extras(formula, data, **options)
    used = {name for sources in built.sources.values() for name in sources}
    if both := [name for name in names if name in used]:
        raise InvregError(
            f"{listing(both)} is both an outcome and a regressor; take it out of one."
        )
    whole, known = built.design, ~np.isnan(values[:, built.kept])
    for j in np.flatnonzero(np.isinf(values[:, built.kept]).any(axis=1)):
        refuse_infinite(values[j, built.kept], whole.index, f"The outcome {names[j]!r}")
    if options["missing"] == "raise" and not known.all():
        gappy = [names[j] for j in np.flatnonzero(~known.all(axis=1))]
        raise InvregError(
            f"Outcomes have missing values: {listing(gappy, 5)}. Use `missing='drop'`."
        )
    members: dict[bytes, list[int]] = {}
    for number, row in enumerate(np.packbits(known, axis=1)):
        members.setdefault(row.tobytes(), []).append(number)
    groups = []
    for numbers in members.values():
        design: Design | None = whole
        kept = built.kept
        if not known[numbers[0]].all():
            try:
                own = design_with_extras(formula, data, numbers={"y": names[numbers[0]]}, **options)
                dropped = Counter(own.design.dropped)
                dropped["missing values"] += dropped.pop("missing y", 0)
                design, kept = replace(own.design, dropped=dict(dropped)), own.kept
            except InvregError:
                design, kept = None, np.zeros(len(kept), dtype=bool)
        own_names = tuple(names[j] for j in numbers)
        within = kept[built.kept]
        recoded = () if design is None or design is whole else _recoded(design, whole, within)
        groups.append(OutcomeGroup(own_names, design, values[numbers][:, kept], within, recoded))
    return whole, names, groups


def _recoded(own: Design, whole: Design, within: Bools) -> tuple[str, ...]:
    """Name the coefficients that keep their name but not their meaning on fewer rows.

    That happens when a reference level, or any level of a contrast such as Sum, has no row left.
    The whole design's columns are then other combinations of the outcome's own.
    """
    change = whole.X[within]
    places = {name: j for j, name in enumerate(whole.names)}
    shared = [j for j, name in enumerate(own.names) if name in places]
    change[:, [places[own.names[j]] for j in shared]] -= own.X[:, shared]
    change = change[:, change.any(axis=0)]
    if not change.size:
        return ()
    columns = np.column_stack([own.X, np.ones(len(own.X))]) if own.absorbed else own.X
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)
    mixing = np.linalg.lstsq(columns, change / np.linalg.norm(change, axis=0), rcond=None)[0]
    return tuple(own.names[j] for j in shared if np.abs(mixing[j]).max() > _NO_MIXING)


def _names(outcomes: Any) -> list[str]:
    names = [outcomes] if isinstance(outcomes, str) else outcomes
    if not isinstance(names, Iterable) or getattr(names, "ndim", 1) != 1:
        raise InvregError("`outcomes` must be a list of names of columns of `data`.")
    # A Python set has no order of its own from one run to the next.
    listed = (
        sorted(map(str, names)) if isinstance(names, set | frozenset) else list(map(str, names))
    )
    if not listed:
        raise InvregError("`outcomes` must name at least one column.")
    if len(set(listed)) < len(listed):
        found, counts = np.unique(listed, return_counts=True)
        raise InvregError(f"`outcomes` repeats {listing(found[counts > 1].tolist(), 5)}.")
    return listed
