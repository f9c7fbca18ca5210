"""Read every variable of a model, and settle which rows are used."""

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.design.dtypes import as_floats
from invreg.design.expressions import Evaluated, evaluate
from invreg.design.namespace import Factor
from invreg.design.options import RowOptions
from invreg.design.phrases import which_rows
from invreg.design.rows import Gap, Rows, all_finite, refuse_infinite, select_rows
from invreg.design.table import Table
from invreg.design.terms import Model
from invreg.design.variables import Levels, Numbers, Variable, read_variable
from invreg.exceptions import DataWarning, warn


def read_sample(
    model: Model,
    table: Table,
    options: RowOptions,
    missing: str,
    env: EvalEnvironment | None,
    numeric: bool,
) -> tuple[Floats, dict[Factor, Variable], Rows]:
    """Return the outcome on the rows used, the regressors' variables and the rows."""
    factors = list(dict.fromkeys(factor for term in model.terms for factor in term))
    plain = table.plain_numbers([f.column for f in factors if f.column is not None])
    read = [(model.outcome, _read_outcome(model.outcome, table, env))]
    for factor in factors:
        if factor.column is None:
            value = evaluate(factor.name, table, env, numeric=False)
        elif factor.column in plain:
            value = Evaluated(Numbers(plain[factor.column]))
        else:
            value = Evaluated(_read_column(table.column(factor.column), factor, table, numeric))
        read.append((factor, value))

    flawed = [(factor, value) for factor, value in read if not _is_clean(value)]
    gaps = [gap for factor, value in flawed for gap in _gaps(factor, value)]
    gaps.sort(key=lambda gap: gap.reason != "missing values")
    rows = select_rows(table.index, gaps, options, missing)
    for factor, value in flawed:
        if isinstance(value.variable, Numbers):
            hint = "" if factor.column else ", as after a log of zero or a division by zero"
            refuse_infinite(rows.take(value.variable.values), rows.index, repr(factor.name), hint)
    _warn_of_surprises(flawed, table.index, rows)

    outcome = read[0][1].variable
    assert isinstance(outcome, Numbers)
    variables = {
        factor: value.variable.on(rows, factor.name)
        if isinstance(value.variable, Levels)
        else value.variable
        for factor, value in read[1:]
    }
    return rows.take(outcome.values), variables, rows


def _read_outcome(factor: Factor, table: Table, env: EvalEnvironment | None) -> Evaluated:
    if factor.column is None:
        return evaluate(factor.name, table, env, numeric=True)
    column = table.column(factor.column)
    return Evaluated(Numbers(as_floats(column, f"The outcome {factor.name!r}")))


def _read_column(column: pd.Series, factor: Factor, table: Table, numeric: bool) -> Variable:
    if numeric or column.dtype.kind in "fiu":
        return Numbers(as_floats(column, f"Column {factor.name!r}"))
    return read_variable(column, factor.name, table)


def _is_clean(value: Evaluated) -> bool:
    if value.invented is not None and value.invented.any():
        return False
    variable = value.variable
    if isinstance(variable, Numbers):
        return all_finite(variable.values)
    return not variable.missing().any()


def _absent_inputs(value: Evaluated) -> Bools:
    """Flag the rows that a missing input rules out; `x > 0` is not false where x is missing."""
    absent = value.variable.missing()
    if value.undefined is not None:
        absent = absent & ~value.undefined
    return absent | value.invented if value.compares and value.invented is not None else absent


def _gaps(factor: Factor, value: Evaluated) -> list[Gap]:
    gaps = [Gap(repr(factor.name), _absent_inputs(value))]
    if value.undefined is not None:
        gaps.append(Gap(repr(factor.name), value.undefined, "undefined values"))
    return gaps


def _warn_of_surprises(flawed: list[tuple[Factor, Evaluated]], index: pd.Index, rows: Rows) -> None:
    """Warn where an expression drops or keeps rows that the data's gaps do not explain."""
    expected = np.zeros(len(index), dtype=bool)
    for _, value in flawed:
        missing = value.variable.missing()
        expected |= missing if value.undefined is None else missing & ~value.undefined
    for factor, value in flawed:
        if value.undefined is None or value.invented is None:
            continue
        if (undefined := value.undefined & ~expected).any():
            warn(
                f"{factor.name!r} is undefined in {which_rows(undefined, index)} although its "
                "columns have values there. Those rows are dropped.",
                DataWarning,
            )
        if value.compares and (compared := value.invented & ~expected).any():
            warn(
                f"{factor.name!r} compares a missing value in {which_rows(compared, index)}. "
                "Those rows are dropped, whereas statsmodels keeps them; use `.fillna()` to keep "
                "them too.",
                DataWarning,
            )
        elif (kept := rows.take(value.invented)).any():
            warn(
                f"{factor.name!r} has a value in {which_rows(kept, rows.index)} although one of "
                "its columns is missing there. Those rows are used; drop them first if that is "
                "not intended.",
                DataWarning,
            )
