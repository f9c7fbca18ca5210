"""Evaluate every operand of a formula, and decide which rows are used.

A warning follows wherever an expression drops, keeps or mixes rows in a way that may not be meant.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.design.dtypes import as_floats, as_measurements, factorize
from invreg.design.formula.event_time import Events
from invreg.design.formula.expressions import Evaluated, evaluate
from invreg.design.formula.terms import ExpandedFormula, Operand, Term, column_operand
from invreg.design.formula.variables import Levels, Numbers, Variable, read_variable
from invreg.design.rows import (
    MISSING_VALUES,
    Exclusion,
    RowArguments,
    Rows,
    refuse_infinite,
    select_rows,
)
from invreg.design.table import Table
from invreg.exceptions import DataWarning, warn
from invreg.phrases import which_rows


def read_sample(
    model: ExpandedFormula,
    table: Table,
    arguments: RowArguments,
    missing: str,
    env: EvalEnvironment | None,
    numeric: bool,
    further: Sequence[Term] = (),
) -> tuple[Floats, dict[Operand, Variable], Rows]:
    """Return the outcome on the rows used, the regressors' variables and the rows."""
    terms = [*model.terms, *further]
    operands = list(dict.fromkeys(operand for term in terms for operand in term))
    plain = table.plain_numbers([o.column for o in operands if o.column is not None])
    evaluated = [(model.outcome or column_operand(""), _read_outcome(model.outcome, table, env))]
    for operand in operands:
        if operand.column is None:
            value = evaluate(operand.name, table, env, numeric=False)
        elif operand.column in plain:
            value = Evaluated(Numbers(plain[operand.column]))
        else:
            value = Evaluated(_read_column(table.column(operand.column), operand, table, numeric))
        evaluated.append((operand, value))

    incomplete = [(operand, value) for operand, value in evaluated if not _is_complete(value)]
    exclusions = [part for operand, value in incomplete for part in _exclusions(operand, value)]
    # A row that is both missing and undefined is counted as missing.
    exclusions.sort(key=lambda exclusion: exclusion.reason != MISSING_VALUES)
    rows = select_rows(table.index, exclusions, arguments, missing)
    for operand, value in incomplete:
        numbers = value.variable.by if isinstance(value.variable, Events) else value.variable
        if isinstance(numbers, Numbers):
            hint = "" if operand.column else ", as after a log of zero or a division by zero"
            refuse_infinite(rows.take(numbers.values), rows.index, repr(operand.name), hint)
    _warn_of_unexpected_rows(incomplete, table.index, rows)
    for operand, value in evaluated:
        if value.lags and table.timeline and table.timeline.units is None:
            warn(
                f"`{value.lags[0][0]}` in {operand.name!r} follows the order of the rows, since "
                "several share a unit and a time. Name what each series belongs to, as in "
                f"x.groupby(person).{value.lags[0][0]}(...), which follows time.",
                DataWarning,
            )
        elif value.lags:
            _warn_of_crossing_lags(operand.name, value.lags, arguments, table.index, rows)

    outcome = evaluated[0][1].variable
    assert isinstance(outcome, Numbers)
    variables: dict[Operand, Variable] = {}
    for operand, value in evaluated[1:]:
        variable = value.variable
        if isinstance(variable, Events):
            variable = variable.on(rows, has_constant=model.intercept or bool(rows.absorbed))
        elif isinstance(variable, Levels):
            variable = variable.on(rows, operand.name)
        variables[operand] = variable
    return rows.take(outcome.values), variables, rows


def _read_outcome(operand: Operand | None, table: Table, env: EvalEnvironment | None) -> Evaluated:
    if operand is None:
        return Evaluated(Numbers(np.zeros(len(table))))
    if operand.column is None:
        return evaluate(operand.name, table, env, numeric=True)
    column = table.column(operand.column)
    return Evaluated(Numbers(as_measurements(column, f"The outcome {operand.name!r}")))


def _read_column(column: pd.Series, operand: Operand, table: Table, numeric: bool) -> Variable:
    if numeric or column.dtype.kind in "fiu":
        return Numbers(as_floats(column, f"Column {operand.name!r}"))
    return read_variable(column, operand.name, table, is_bare=True)


def _is_complete(value: Evaluated) -> bool:
    """Tell whether an operand has a finite value in every row, and none that needs a warning."""
    variable = value.variable
    if isinstance(variable, Events) or (value.unexplained is not None and value.unexplained.any()):
        return False
    if isinstance(variable, Numbers):
        return bool(np.isfinite(variable.values).all())
    return not variable.missing().any()


def _exclusions(operand: Operand, value: Evaluated) -> list[Exclusion]:
    what, missing = repr(operand.name), value.variable.missing()
    if value.undefined is None:
        return [Exclusion(what, missing)]
    return [
        Exclusion(what, missing & ~value.undefined),
        Exclusion(what, value.undefined, "undefined values"),
    ]


def _warn_of_unexpected_rows(
    incomplete: list[tuple[Operand, Evaluated]], index: pd.Index, rows: Rows
) -> None:
    """Warn of rows dropped or kept unexpectedly, unless an ordinary missing value drops them."""
    expected = np.zeros(len(index), dtype=bool)
    for _, value in incomplete:
        causes = (value.undefined, value.compared, _lacks_period(value))
        unexpected = np.any([flags for flags in causes if flags is not None], axis=0)
        expected |= value.variable.missing() & ~unexpected
    for operand, value in incomplete:
        name = repr(operand.name)
        if value.undefined is not None and (flagged := value.undefined & ~expected).any():
            warn(
                f"{name} is undefined in {which_rows(flagged, index)} although its columns have "
                "values there. Those rows are dropped.",
                DataWarning,
            )
        if value.compared is not None and (flagged := value.compared & ~expected).any():
            warn(
                f"{name} compares a missing value in {which_rows(flagged, index)}. Those rows "
                "are dropped, whereas statsmodels keeps them; use `.fillna()` to keep them too.",
                DataWarning,
            )
        if (lacking := _lacks_period(value)) is not None and (flagged := lacking & ~expected).any():
            warn(
                f"{name} has no period in {which_rows(flagged, index)}, and those rows are "
                "dropped. If they are never treated, give them the reference period, as with "
                "`.fillna(-1)`, to keep them as controls.",
                DataWarning,
            )
        if value.unexplained is not None and (flagged := rows.take(value.unexplained)).any():
            warn(
                f"{name} has a value in {which_rows(flagged, rows.index)} although one of its "
                "columns is missing there. Those rows are used; drop them first if that is not "
                "intended.",
                DataWarning,
            )


def _lacks_period(value: Evaluated) -> Bools | None:
    events = value.variable
    return events.missing() & events.periods.missing() if isinstance(events, Events) else None


def _warn_of_crossing_lags(
    name: str, lags: Iterable[tuple[str, int]], arguments: RowArguments, index: pd.Index, rows: Rows
) -> None:
    """Warn if a row used takes its lag from another unit.

    Any cluster or absorbed effect could be the unit, so the lag must cross groups in all of them.
    """
    groupings = [*arguments.clusters, *arguments.absorb]
    codes = [factorize(grouping.values, grouping.name)[0] for grouping in groupings]
    for method, distance in lags:
        source = np.arange(len(index)) - distance
        inside = (source >= 0) & (source < len(index))
        source[~inside] = 0
        crossings = [rows.take(inside & (ids != ids[source])) for ids in codes]
        if crossings and all(crossed.any() for crossed in crossings):
            unit = int(np.argmin(np.sum(crossings, axis=1)))
            warn(
                f"`{method}` in {name!r} reaches into another group of {groupings[unit].name!r} "
                f"in {which_rows(crossings[unit], rows.index)}. For a lag within each unit, write "
                f"x.groupby(unit).{method}(...), with the rows in order of time.",
                DataWarning,
            )
            return
