"""Build a Design from a data frame and a formula or a list of columns.

Build a Design from an outcome vector and a matrix or frame of regressors.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Floats
from invreg.design.dtypes import as_measurements, precision_of, restore_zeros, unless_double
from invreg.design.formula.matrix import (
    Variables,
    build_matrix,
    record_recipe,
    refuse_repeated_names,
)
from invreg.design.formula.sample import read_sample
from invreg.design.formula.terms import ExpandedFormula, Term, column_operand, expand_formula
from invreg.design.formula.variables import Levels, read_matrix
from invreg.design.rows import (
    Gap,
    RowArguments,
    Rows,
    all_finite,
    read_row_arguments,
    refuse_infinite,
    select_rows,
)
from invreg.design.spec import Design, check_size
from invreg.design.syntax import split_plain_formula
from invreg.design.table import Table, align, is_polars, read_table, to_array, to_series
from invreg.exceptions import InvregError


def design_from_formula(
    formula: str,
    data: Any,
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    missing: str = "drop",
    env: EvalEnvironment | None = None,
) -> Design:
    """Build the design that a formula describes.

    Parameters
    ----------
    formula : str
        A patsy formula, in which ``.`` stands for every column that has no other part. Absorbed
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

    Returns
    -------
    Design
        With the column names, order and values of statsmodels' formula interface.
    """
    table = read_table(data)
    parts = split_plain_formula(formula)
    options = read_row_arguments(table, cluster, absorb, weights, effects=parts.effects)
    model = expand_formula(parts.regression, table, env, options.columns)
    design = assemble(model, table, options, missing, env)[0]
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
    names = _names(candidates)
    parts = split_plain_formula(formula)
    options = read_row_arguments(table, cluster, absorb, weights, effects=parts.effects)
    model = expand_formula(parts.regression, table, env, options.columns.union(names))
    check_size(len(table), len(names))
    design, rows, _ = assemble(model, table, options, missing, env)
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
    names = _names(regressors)
    refuse_repeated_names(names)
    model = ExpandedFormula(
        column_operand(str(y)), [(column_operand(name),) for name in names], True
    )
    options = read_row_arguments(table, cluster, absorb, weights)
    return assemble(model, table, options, missing, None, numeric=True)[0]


def _names(columns: Sequence[str]) -> list[str]:
    return [columns] if isinstance(columns, str) else [str(name) for name in columns]


def assemble(
    model: ExpandedFormula,
    table: Table,
    options: RowArguments,
    missing: str,
    env: EvalEnvironment | None,
    numeric: bool = False,
    blocks: Sequence[Sequence[Term]] = (),
) -> tuple[Design, Rows, Variables]:
    """Build the design on the rows where its terms, and those of further `blocks`, have values."""
    further = [term for terms in blocks for term in terms]
    outcome = "" if model.outcome is None else model.outcome.name
    if (model.outcome,) in [*model.terms, *further]:
        raise InvregError(
            f"The outcome {outcome!r} is also a regressor, and would explain itself. "
            "Take it out of the regressors."
        )
    check_size(len(table), len(model.terms))
    y, variables, rows = read_sample(model, table, options, missing, env, numeric, further)
    matrix = build_matrix(model.terms, model.intercept, variables, rows)
    intercept = None if rows.absorbed else 0 if model.intercept else find_constant(matrix.X)
    layouts = [model.terms, *([*model.terms, *terms] for terms in blocks)]
    categorical = {operand for operand, value in variables.items() if isinstance(value, Levels)}
    recipe = record_recipe(layouts, model.intercept, categorical, table, rows.keep, env)
    design = rows.design(y, outcome=outcome, intercept=intercept, recipe=recipe, **vars(matrix))
    return replace(design, labels=table.variable_labels), rows, variables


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
    options = read_row_arguments(table, cluster, absorb, weights)

    finite = all_finite(y) and all_finite(X)
    gaps = [] if finite else [Gap(f"The outcome {outcome!r}", np.isnan(y)), *_gaps(X, names)]
    rows = select_rows(table.index, gaps, options, missing)
    y, X = rows.take(y), np.asfortranarray(rows.take(X))
    if not finite:
        refuse_infinite(y, rows.index, f"The outcome {outcome!r}")
        for j in np.flatnonzero(np.isinf(X).any(axis=0)):
            refuse_infinite(X[:, j], rows.index, _describe(j, names))

    intercept = find_constant(X)
    names = names or _default_names(X.shape[1], intercept)
    if rows.absorbed and intercept is not None:
        X = np.asfortranarray(np.delete(X, intercept, axis=1))
        names, intercept = names[:intercept] + names[intercept + 1 :], None
    if not names:
        raise InvregError("`exog` leaves no regressor to estimate; give it a column that varies.")
    check_size(len(rows), len(names), rows.absorbed)
    terms, precision = dict(_own_terms(names)), unless_double(precision_of(X))
    return rows.design(y, X, outcome, names, terms, intercept, precision=precision)


def find_constant(X: Floats) -> int | None:
    """Find the first column of ones, or else the first constant column other than zero."""
    first = X[0]
    suspects = np.flatnonzero((first == X[-1]) & (first == X[len(X) // 2]) & (first != 0))
    constant = [int(j) for j in suspects if (X[:, j] == first[j]).all()]
    return min(constant, key=lambda j: bool(first[j] != 1), default=None)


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
        found = f"shape {array.shape}" if array.ndim else type(exog).__name__
        raise InvregError(f"`exog` must be a matrix with a row for each observation; got {found}.")
    check_size(*array.shape)
    return read_matrix(array, "`exog`"), None


def _gaps(X: Floats, names: tuple[str, ...] | None) -> list[Gap]:
    missing = np.isnan(X)
    return [Gap(_describe(j, names), missing[:, j]) for j in np.flatnonzero(missing.any(axis=0))]


def _describe(position: int | np.integer, names: tuple[str, ...] | None) -> str:
    return f"Column {names[position]!r}" if names else f"Column {position} of `exog`"


# Simulations fit the same shape many thousands of times, and naming would take most of the time.
@lru_cache(maxsize=8)
def _default_names(n_columns: int, intercept: int | None) -> tuple[str, ...]:
    if intercept is None:
        return tuple(f"x{j + 1}" for j in range(n_columns))
    names = _default_names(n_columns - 1, None)
    return (*names[:intercept], "const", *names[intercept:])


@lru_cache(maxsize=8)
def _own_terms(names: tuple[str, ...]) -> dict[str, tuple[int, ...]]:
    return {name: (j,) for j, name in enumerate(names)}
