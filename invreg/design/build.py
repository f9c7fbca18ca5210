"""Build a `Design` from a formula, from a list of columns or from arrays.

`assemble` is the path that every formula takes. `with_blocks` and `with_serial` then add the
arguments that play no part in which rows are used.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg import heuristics
from invreg._typing import Floats
from invreg.arguments import check_count
from invreg.design.dtypes import as_measurements, precision_of, restore_zeros, unless_double
from invreg.design.formula.matrix import (
    Matrix,
    Variables,
    build_matrix,
    record_recipe,
    refuse_repeated_names,
)
from invreg.design.formula.sample import read_sample
from invreg.design.formula.terms import ExpandedFormula, Term, column_operand, expand_formula
from invreg.design.formula.variables import Levels, read_matrix
from invreg.design.rows import (
    CONSTANT,
    Exclusion,
    RowArguments,
    Rows,
    RowValues,
    read_row_arguments,
    refuse_infinite,
    select_rows,
)
from invreg.design.spec import Design, Grouping, check_size
from invreg.design.syntax import split_plain_formula
from invreg.design.table import Table, align, is_polars, read_table, to_array, to_series
from invreg.design.time.calendar import read_calendar
from invreg.design.time.lags import Timeline, has_lags
from invreg.exceptions import InvregError
from invreg.phrases import label_text, which_rows


def design_from_formula(
    formula: str,
    data: Any,
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
    env: EvalEnvironment | None = None,
    time: Any = None,
) -> Design:
    """Build the design that a formula describes.

    Parameters
    ----------
    formula : str
        A patsy formula, in which ``.`` stands for every column that has no other role. Absorbed
        effects may follow a bar, as in ``y ~ x | state + region^year``.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is not modified.
    cluster, weights : str or array_like, optional
        A column or index level, or one value for each row of `data`.
    absorb : str, array_like or list of them, optional
        Fixed effects.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    env : patsy.EvalEnvironment, optional
        The caller's variables and functions, from `capture_environment`.
    time : str or array_like, optional
        The times that the formula's lags follow, within each cluster.

    Returns
    -------
    Design
        With the column names, order and values of statsmodels' formula interface.
    """
    table = read_table(data)
    parts = split_plain_formula(formula)
    arguments = read_row_arguments(table, cluster, absorb, weights, effects=parts.effects)
    table.timeline = read_timeline(formula, table, arguments, time)
    model = expand_formula(parts.regression, table, env, arguments.columns)
    design = assemble(model, table, arguments, missing, env)[0]
    if not design.names:
        raise InvregError("The formula leaves no regressor to estimate; add one right of `~`.")
    return replace(design, formula=formula)


def design_with_candidates(
    formula: str,
    data: Any,
    candidates: Sequence[str],
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
    env: EvalEnvironment | None = None,
) -> tuple[Design, Floats]:
    """Build the design of an outcome and controls, and read other columns on the same rows.

    Parameters
    ----------
    formula : str
        The outcome and the controls. A ``.`` leaves out the candidates.
    data : DataFrame or dict
        The data.
    candidates : sequence of str
        Numeric columns of `data`. They play no part in which rows are dropped.
    cluster, absorb, weights, missing, env : optional
        As in `design_from_formula`.

    Returns
    -------
    design : Design
        The outcome and the controls, of which there may be none.
    values : ndarray of shape (n, len(candidates))
        The candidates, with NaN where they are missing.
    """
    table = read_table(data)
    names = _as_names(candidates)
    parts = split_plain_formula(formula)
    arguments = read_row_arguments(table, cluster, absorb, weights, effects=parts.effects)
    model = expand_formula(parts.regression, table, env, arguments.columns.union(names))
    check_size(len(table), len(names))
    design, rows, _ = assemble(model, table, arguments, missing, env)
    values = np.asfortranarray(rows.take(table.matrix(names)))
    for j in np.flatnonzero(np.isinf(values).any(axis=0)):
        refuse_infinite(values[:, j], rows.index, f"Column {names[j]!r}")
    return replace(design, formula=formula), values


def design_from_columns(
    y: str,
    regressors: Sequence[str],
    data: Any,
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> Design:
    """Build a design from numeric columns whose names are taken literally.

    Parameters
    ----------
    y : str
        The outcome's column.
    regressors : sequence of str
        The regressors' columns. A boolean counts as 0 or 1.
    data : DataFrame or dict
        The data.
    cluster, absorb, weights, missing : optional
        As in `design_from_formula`.

    Returns
    -------
    Design
        With ``"Intercept"`` first, unless effects are absorbed, then one column for each name.
    """
    table = read_table(data)
    names = _as_names(regressors)
    refuse_repeated_names(names)
    terms: list[Term] = [(column_operand(name),) for name in names]
    model = ExpandedFormula(column_operand(str(y)), terms, intercept=True)
    arguments = read_row_arguments(table, cluster, absorb, weights)
    return assemble(model, table, arguments, missing, env=None, numeric=True)[0]


def assemble(
    model: ExpandedFormula,
    table: Table,
    arguments: RowArguments,
    missing: str,
    env: EvalEnvironment | None,
    numeric: bool = False,
    blocks: Sequence[Sequence[Term]] = (),
) -> tuple[Design, Rows, Variables]:
    """Evaluate an expanded formula, select the rows, and lay out the columns.

    `blocks` are further sums of terms, such as instruments. They also decide which rows are used,
    and their variables are returned, but they add no column. `numeric` refuses categorical columns.
    """
    further = [term for terms in blocks for term in terms]
    outcome = "" if model.outcome is None else model.outcome.name
    if (model.outcome,) in [*model.terms, *further]:
        raise InvregError(
            f"The outcome {outcome!r} is also a regressor, and would explain itself. "
            "Take it out of the regressors."
        )
    if not model.intercept and [effect.name for effect in arguments.absorb] == [CONSTANT]:
        raise InvregError("Slopes alone are absorbed with an intercept; take out the `- 1`.")
    check_size(len(table), len(model.terms))
    y, variables, rows = read_sample(model, table, arguments, missing, env, numeric, further)
    matrix = build_matrix(model.terms, model.intercept, variables, rows)
    intercept = None
    if not rows.absorbed:
        intercept = 0 if model.intercept else _find_constant(matrix.X)
    layouts = [model.terms, *([*model.terms, *terms] for terms in blocks)]
    categorical = {operand for operand, value in variables.items() if isinstance(value, Levels)}
    recipe = record_recipe(layouts, model.intercept, categorical, table, rows.keep, env)
    labels = table.variable_labels
    design = _design_on_rows(rows, y, outcome, matrix, intercept, recipe=recipe, labels=labels)
    return design, rows, variables


def read_timeline(terms: str, table: Table, arguments: RowArguments, time: Any) -> Timeline | None:
    """Return the order in time that any lags among some terms must follow, if it is known."""
    if time is None or not has_lags(terms):
        return None
    unit = arguments.labels.get("unit") or next(iter(arguments.clusters), None)
    try:
        times = read_row_arguments(table, labels={"time": time}).labels["time"].values
        return Timeline.of(times, unit and unit.values)
    except InvregError:  # the model refuses such times itself, if it needs their order
        return None


def _design_on_rows(
    rows: Rows, y: Floats, outcome: str, matrix: Matrix, intercept: int | None, **details: Any
) -> Design:
    """Make the design from finite values on these rows. The regressors are not copied."""
    if outcome and (y == y[0]).all():
        raise InvregError(
            f"The outcome {outcome!r} equals {y[0]:g} in every row used ({len(y):,}), so "
            "there is nothing to explain. Check the outcome and the choice of rows."
        )
    return Design(
        y=y.copy(),
        X=matrix.X,
        outcome=outcome,
        names=matrix.names,
        terms=matrix.terms,
        intercept=intercept,
        index=rows.index,
        cluster=rows.clusters[0] if rows.clusters else None,
        second_cluster=rows.clusters[1] if len(rows.clusters) > 1 else None,
        absorbed=rows.absorbed,
        trends=rows.trends,
        weights=rows.weights,
        weights_name=rows.weights_name,
        dropped=rows.dropped,
        kept=rows.keep,
        precision=matrix.precision,
        recodings=matrix.recodings,
        event_terms=matrix.event_terms,
        **details,
    )


def _find_constant(X: Floats) -> int | None:
    """Find the first column of ones, or else the first constant column other than zero."""
    first = X[0]
    candidates = np.flatnonzero((first == X[-1]) & (first == X[len(X) // 2]) & (first != 0))
    constant = [int(j) for j in candidates if (X[:, j] == first[j]).all()]
    ones = [j for j in constant if first[j] == 1]
    return min(ones or constant, default=None)


def _as_names(columns: Sequence[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else [str(name) for name in columns]


# Arrays


def design_from_arrays(
    endog: Any,
    exog: Any,
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
) -> Design:
    """Build a design from arrays or frames, adding no intercept.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog : array_like of shape (n, p)
        The regressors. A constant column other than zero is the intercept, and is left out when
        effects are absorbed.
    cluster, weights : array_like, optional
        One value for each row, or the name of an index level.
    absorb : array_like or list of array_like, optional
        Fixed effects, one to a column.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Returns
    -------
    Design
        Named after the frame's columns, or else ``const``, ``x1``, ``x2`` as in statsmodels.
    """
    y, outcome = _read_outcome(endog)
    X, names = _read_regressors(exog)
    if len(X) != len(y):
        raise InvregError(
            f"`endog` has {len(y):,} rows but `exog` has {len(X):,}. Give both one row for each "
            "observation."
        )
    indexes = [v.index for v in (endog, exog) if isinstance(v, pd.Series | pd.DataFrame)]
    if len(indexes) == 2 and not indexes[0].equals(indexes[1]):
        order = align(pd.Series(np.arange(len(X)), index=indexes[1]), indexes[0], "`exog`")
        X = np.asfortranarray(X[order.to_numpy()])
    table = Table({}, [], indexes[0] if indexes else pd.RangeIndex(len(y)), bool(indexes))
    arguments = read_row_arguments(table, cluster, absorb, weights)

    finite = np.isfinite(y).all() and np.isfinite(X).all()
    exclusions = []
    if not finite:
        exclusions.append(Exclusion(f"The outcome {outcome!r}", np.isnan(y)))
        is_nan = np.isnan(X)
        for j in np.flatnonzero(is_nan.any(axis=0)):
            exclusions.append(Exclusion(_describe_column(j, names), is_nan[:, j]))
    rows = select_rows(table.index, exclusions, arguments, missing)
    y, X = rows.take(y), np.asfortranarray(rows.take(X))
    if not finite:
        refuse_infinite(y, rows.index, f"The outcome {outcome!r}")
        for j in np.flatnonzero(np.isinf(X).any(axis=0)):
            refuse_infinite(X[:, j], rows.index, _describe_column(j, names))

    intercept = _find_constant(X)
    names = names or _default_names(X.shape[1], intercept)
    if rows.absorbed and intercept is not None:
        X = np.asfortranarray(np.delete(X, intercept, axis=1))
        names, intercept = names[:intercept] + names[intercept + 1 :], None
    if not names:
        raise InvregError("`exog` leaves no regressor to estimate; give it a column that varies.")
    check_size(len(rows), len(names), rows.absorbed)
    matrix = Matrix(X, names, dict(_one_term_per_column(names)), unless_double(precision_of(X)))
    return _design_on_rows(rows, y, outcome, matrix, intercept)


def _read_outcome(endog: Any) -> tuple[Floats, str]:
    if type(endog) is np.ndarray and endog.ndim == 1 and endog.dtype.kind in "fiub":
        return restore_zeros(endog.astype(np.float64, copy=False)), "y"
    column = to_series(endog, "`endog`")
    name = "y" if column.name is None else str(column.name)
    return as_measurements(column, f"The outcome {name!r}"), name


def _read_regressors(exog: Any) -> tuple[Floats, tuple[str, ...] | None]:
    if isinstance(exog, pd.Series) or (is_polars(exog) and hasattr(exog, "dtype")):
        column = to_series(exog, "`exog`")
        exog = column.to_numpy() if column.name is None else column.to_frame()
    if isinstance(exog, pd.DataFrame | dict) or is_polars(exog):
        table = read_table(exog)
        refuse_repeated_names(table.names)
        check_size(len(table), len(table.names))
        return table.matrix(table.names), tuple(table.names)
    array = to_array(exog, "`exog`")
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        got = f"shape {array.shape}" if array.ndim else type(exog).__name__
        raise InvregError(f"`exog` must be a matrix with a row for each observation; got {got}.")
    check_size(*array.shape)
    return read_matrix(array, "`exog`"), None


def _describe_column(position: int | np.integer, names: tuple[str, ...] | None) -> str:
    return f"Column {names[position]!r}" if names else f"Column {position} of `exog`"


# Simulations fit the same shape many thousands of times, and naming would take most of the time.
@lru_cache(maxsize=8)
def _default_names(n_columns: int, intercept: int | None) -> tuple[str, ...]:
    if intercept is None:
        return tuple(f"x{j + 1}" for j in range(n_columns))
    names = _default_names(n_columns - 1, None)
    return (*names[:intercept], "const", *names[intercept:])


@lru_cache(maxsize=8)
def _one_term_per_column(names: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    return {name: (j,) for j, name in enumerate(names)}


# The `blocks` and `serial` arguments

_FEWEST_TO_FLIP = 6  # with fewer clusters, no two-sided p-value reaches 5%
_FOR_A_PANEL = "For a panel, also give `cluster=` the unit."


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
    given = _read_on_rows_used(design, blocks, data, "blocks", "a block")
    arguments = RowArguments((), (), None, {}, {"blocks": given})
    rows = select_rows(design.index, [], arguments, "raise")
    return replace(design, blocks=rows.groupings["blocks"])


def with_serial(design: Design, serial: Any, data: Any = None, stretches: Any = None) -> Design:
    """Cut time into a few long stretches, and make those clusters of the design.

    Parameters
    ----------
    design : Design
        The model. If it has clusters, it is a panel, and the stretches are a second dimension.
    serial : str, array_like or None
        A column of `data`, or a time for each row of the data, or for each row used.
    data : DataFrame or dict, optional
        The data that the design came from.
    stretches : int, optional
        Their number.

    Returns
    -------
    Design
        With its clusters and `serial` set, unless `serial` is None.
    """
    if serial is None:
        if stretches is not None:
            raise InvregError("`stretches` divides the times of `serial`; name those too.")
        return design
    if design.second_cluster:
        raise InvregError("`serial` is the second dimension of clusters; give `cluster` one name.")
    if isinstance(serial, bool | np.bool_):
        raise InvregError("`serial` must name the column of times, or give a time for each row.")
    given = _read_on_rows_used(design, serial, data, "serial", "a time")
    calendar = read_calendar(given.values.rename(given.name), f"`serial` ({given.name})")
    ranks, n_times = calendar.codes, len(calendar.labels)
    if not design.cluster and (tied := np.bincount(ranks)[ranks] > 1).any():
        hint = calendar.hint_on_repeats(ranks[tied.argmax()])
        raise InvregError(
            f"`serial` needs one row for each time, but {given.name} has tied values in "
            f"{which_rows(tied, design.index)}. {_FOR_A_PANEL}{hint}"
        )
    count = _count_stretches(stretches, n_times, is_panel=design.cluster is not None)
    of_time = np.arange(n_times) * count // n_times
    ends = (calendar.labels[of_time == k][[0, -1]] for k in range(count))
    labels = tuple(" to ".join(map(label_text, pair)) for pair in ends)
    blocks = Grouping(f"stretches of {given.name}", of_time[ranks], count, labels)
    design = replace(design, serial=given.name, calendar=calendar.description)
    if design.cluster:
        return replace(design, second_cluster=blocks)
    return replace(design, cluster=blocks, time_order=np.argsort(ranks))


def _count_stretches(asked: Any, n_times: int, is_panel: bool) -> int:
    if asked is not None:
        if not 2 <= check_count("stretches", asked) <= n_times:
            raise InvregError(f"`stretches` must be from 2 to the {n_times:,} times; got {asked}.")
        return int(asked)
    count = min(heuristics.TIME_BLOCKS, n_times // heuristics.TIME_BLOCK_MIN_ROWS)
    if is_panel:  # only sign flips serve two-way clusters
        count = min(max(count, _FEWEST_TO_FLIP), n_times)
    if count < 2:
        least = "2 times" if is_panel else f"{2 * heuristics.TIME_BLOCK_MIN_ROWS} rows"
        raise InvregError(f"`serial` needs at least {least}; the model uses {n_times}.")
    return count


def _read_on_rows_used(
    design: Design, labels: Any, data: Any, argument: str, noun: str
) -> RowValues:
    """Read an argument that must label every row of a finished design. `noun` is for messages."""
    kept = np.ones(len(design.y), dtype=bool) if design.kept is None else design.kept
    covers_data = isinstance(labels, str) or (np.ndim(labels) and len(labels) != len(design.y))
    if covers_data and data is not None:
        table = read_table(data)
    elif covers_data and not isinstance(labels, pd.Series):
        table = Table({}, [], pd.RangeIndex(len(kept)), labelled=False)
    else:  # the labels are matched straight to the rows used
        table, kept = Table({}, [], design.index, labelled=True), kept[kept]
    given = read_row_arguments(table, labels={argument: labels}).labels[argument]
    values = given.values[kept].set_axis(design.index)
    if (missing := values.isna().to_numpy()).any():
        raise InvregError(
            f"`{argument}` is missing in {which_rows(missing, design.index)}. Give every row that "
            f"the model uses {noun}."
        )
    return RowValues(given.name, values)
