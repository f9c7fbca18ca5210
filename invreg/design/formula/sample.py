"""Read every variable of a model, and settle which rows are used."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.design.data.complete_rows import Gap, Rows, all_finite, refuse_infinite, select_rows
from invreg.design.data.dtypes import as_floats
from invreg.design.data.row_arguments import RowArguments
from invreg.design.data.table import Table
from invreg.design.formula.expressions import Evaluated, evaluate
from invreg.design.formula.namespace import Operand, column_operand
from invreg.design.formula.terms import ExpandedFormula, Term
from invreg.design.formula.variables import Levels, Numbers, Variable, read_variable
from invreg.design.phrases import which_rows
from invreg.exceptions import DataWarning, warn


def read_sample(
    model: ExpandedFormula,
    table: Table,
    options: RowArguments,
    missing: str,
    env: EvalEnvironment | None,
    numeric: bool,
    further: Sequence[Term] = (),
) -> tuple[Floats, dict[Operand, Variable], Rows]:
    """Return the outcome on the rows used, the regressors' variables and the rows."""
    terms = [*model.terms, *further]
    operands = list(dict.fromkeys(operand for term in terms for operand in term))
    plain = table.plain_numbers([f.column for f in operands if f.column is not None])
    read = [(model.outcome or column_operand(""), _read_outcome(model.outcome, table, env))]
    for operand in operands:
        if operand.column is None:
            value = evaluate(operand.name, table, env, numeric=False)
        elif operand.column in plain:
            value = Evaluated(Numbers(plain[operand.column]))
        else:
            value = Evaluated(_read_column(table.column(operand.column), operand, table, numeric))
        read.append((operand, value))

    flawed = [(operand, value) for operand, value in read if not _is_clean(value)]
    gaps = [gap for operand, value in flawed for gap in _gaps(operand, value)]
    gaps.sort(key=lambda gap: gap.reason != "missing values")
    rows = select_rows(table.index, gaps, options, missing)
    for operand, value in flawed:
        if isinstance(value.variable, Numbers):
            hint = "" if operand.column else ", as after a log of zero or a division by zero"
            refuse_infinite(rows.take(value.variable.values), rows.index, repr(operand.name), hint)
    _warn_of_surprises(flawed, table.index, rows)

    outcome = read[0][1].variable
    assert isinstance(outcome, Numbers)
    variables = {
        operand: value.variable.on(rows, operand.name)
        if isinstance(value.variable, Levels)
        else value.variable
        for operand, value in read[1:]
    }
    return rows.take(outcome.values), variables, rows


def _read_outcome(operand: Operand | None, table: Table, env: EvalEnvironment | None) -> Evaluated:
    if operand is None:
        return Evaluated(Numbers(np.zeros(len(table))))
    if operand.column is None:
        return evaluate(operand.name, table, env, numeric=True)
    column = table.column(operand.column)
    return Evaluated(Numbers(as_floats(column, f"The outcome {operand.name!r}")))


def _read_column(column: pd.Series, operand: Operand, table: Table, numeric: bool) -> Variable:
    if numeric or column.dtype.kind in "fiu":
        return Numbers(as_floats(column, f"Column {operand.name!r}"))
    return read_variable(column, operand.name, table)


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


def _gaps(operand: Operand, value: Evaluated) -> list[Gap]:
    gaps = [Gap(repr(operand.name), _absent_inputs(value))]
    if value.undefined is not None:
        gaps.append(Gap(repr(operand.name), value.undefined, "undefined values"))
    return gaps


def _warn_of_surprises(
    flawed: list[tuple[Operand, Evaluated]], index: pd.Index, rows: Rows
) -> None:
    """Warn where an expression drops or keeps rows that the data's gaps do not explain."""
    expected = np.zeros(len(index), dtype=bool)
    for _, value in flawed:
        missing = value.variable.missing()
        expected |= missing if value.undefined is None else missing & ~value.undefined
    for operand, value in flawed:
        if value.undefined is None or value.invented is None:
            continue
        if (undefined := value.undefined & ~expected).any():
            warn(
                f"{operand.name!r} is undefined in {which_rows(undefined, index)} although its "
                "columns have values there. Those rows are dropped.",
                DataWarning,
            )
        if value.compares and (compared := value.invented & ~expected).any():
            warn(
                f"{operand.name!r} compares a missing value in {which_rows(compared, index)}. "
                "Those rows are dropped, whereas statsmodels keeps them; use `.fillna()` to keep "
                "them too.",
                DataWarning,
            )
        elif (kept := rows.take(value.invented)).any():
            warn(
                f"{operand.name!r} has a value in {which_rows(kept, rows.index)} although one of "
                "its columns is missing there. Those rows are used; drop them first if that is "
                "not intended.",
                DataWarning,
            )
