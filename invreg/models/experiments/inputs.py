"""Read an experiment: its treatment, and the units, strata and periods in which that is drawn."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Floats, Ints
from invreg.design import ExtendedDesign, Grouping, design_with_extras, read_outcomes
from invreg.design.dtypes import as_floats
from invreg.design.formula.variables import read_matrix
from invreg.design.table import align, read_table, to_array
from invreg.design.time.calendar import read_calendar
from invreg.exceptions import InvregError
from invreg.models.experiments.assignments import Experiment
from invreg.models.experiments.columns import treatment_columns
from invreg.phrases import label_text, variable

_IN_ONE_STRATUM = "A unit is re-assigned within its stratum, so it must lie in one."


def read_experiment(
    formula: str,
    data: Any,
    treatment: str,
    *,
    strata: Any,
    time: Any,
    assignments: Any,
    env: EvalEnvironment | None,
    **row_options: Any,
) -> Experiment:
    """Build the design, and refuse a treatment that cannot be re-assigned as described."""
    table = read_table(data)
    if not isinstance(treatment, str):
        raise InvregError(f"`treatment` must name a column; got {type(treatment).__name__}.")
    if treatment not in table:
        raise table.unknown(treatment, "`treatment`")
    if assignments is not None and (strata is not None or time is not None):
        raise InvregError("`assignments` replaces `strata` and `time`; leave those out.")

    def build(frame: Any) -> ExtendedDesign:
        labels = {"strata": strata, "time": time}
        return design_with_extras(formula, frame, labels=labels, env=env, time=time, **row_options)

    built = build(data)
    design, cluster, n = built.design, built.design.cluster, len(built.design.y)
    if design.second_cluster:
        raise InvregError(
            "`randomization_test` cannot take two-way clusters. `cluster` is the unit that was "
            "assigned; pass a panel's periods as `time`."
        )
    if design.trends:
        raise InvregError(
            f"`randomization_test` cannot absorb the {design.trends[0].name}. Write them among the "
            "controls, as in C(state):year, where each draw checks that they ignore the treatment."
        )
    columns = treatment_columns(built, data, treatment, build)
    # Values that the formula does not tell apart are one arm.
    features, merged = _distinct(columns.features)
    levels = np.append(merged, -1)[columns.levels]
    stratum, period = built.groupings.get("strata"), built.groupings.get("time")
    units = cluster.codes if cluster and assignments is None else np.arange(n)
    periods = period.codes if period else np.zeros(n, dtype=np.intp)
    unit_strata = np.zeros(int(units.max()) + 1, dtype=np.intp)
    if stratum:
        unit_strata = by_unit(stratum.codes, cluster, f"`strata` ({stratum.name})")
    at_random = assigned_at_random(cluster, stratum)
    arms, arm_features, given = levels[built.kept], features[:, None], None
    if assignments is not None:
        if len(columns.own) > 1:
            raise InvregError(
                "`assignments` takes a treatment of one column, since arms are compared in pairs. "
                "Keep the rows of two arms, and pass draws that re-assign only those."
            )
        own = design.X[:, columns.own[0]]
        given = _given(assignments, table.index, built, table.column(treatment), own)
        description = variable(treatment) + " was drawn at random, as the assignments given were"
    elif period is None:
        remedy = "For a panel, pass its periods as `time`; if rows were assigned, drop `cluster`."
        arms = by_unit(arms, cluster, f"The treatment {treatment!r}", remedy)
        description = variable(treatment) + " was " + at_random
    elif cluster is None:
        raise InvregError("`time` needs `cluster`, the units whose treatment paths are swapped.")
    else:
        keys = {"unit": row_options["cluster"], "time": time}
        all_rows = design_with_extras("~ 1", data, labels=keys, has_outcome=False)
        with suppress(InvregError):  # paths can be swapped in any order of the periods
            calendar = read_calendar(built.columns["time"], f"`time` ({period.name})")
            design = replace(design, calendar=calendar.description)
        paths = _paths(built, all_rows, levels, unit_strata)
        path_features = features[paths] * (paths >= 0)[..., None]  # zero where no draw needs them
        distinct, arms = _distinct(path_features.reshape(len(paths), -1))
        arm_features = distinct.reshape(len(distinct), period.n_levels, -1)
        description = "the paths of " + variable(treatment) + " over " + variable(period.name)
        description += " were " + at_random
    layout = units, periods, arms, unit_strata, arm_features
    built_columns = columns.own, tuple(sorted(columns.recipes)), columns.recipes
    return Experiment(design, treatment, description, *layout, *built_columns, stratum, given)


def read_experiment_outcomes(
    formula: str,
    data: Any,
    outcomes: str | Iterable[str],
    treatment: str,
    assignment_options: dict[str, Any],
    **options: Any,
) -> tuple[Experiment, dict[str, Floats]]:
    """Return the experiment on the rows that have any outcome, and each outcome on those rows."""
    names = read_outcomes(formula, data, outcomes, **options)[1]  # this checks them
    values = read_table(data).matrix(names)
    numbers = {"outcomes": np.where(np.isnan(values).all(axis=1), np.nan, 0.0)}
    experiment = read_experiment(
        formula,
        data,
        treatment,
        **assignment_options,
        **options,
        numbers=numbers,
        has_outcome=False,
        reserved=names,
    )
    kept = experiment.design.kept
    return experiment, dict(zip(names, (values if kept is None else values[kept]).T, strict=True))


def assigned_at_random(cluster: Grouping | None, stratum: Grouping | None) -> str:
    """Describe the lottery, to follow "the treatment was"."""
    text = "assigned at random among "
    text += "values of " + variable(cluster.name) if cluster else "rows"
    return text + (", within each " + variable(stratum.name) if stratum else "")


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    """Return the distinct rows, and the number of each row among them."""
    if rows.shape[1] == 1:  # sorting whole rows is far slower
        values, codes = np.unique(rows[:, 0], return_inverse=True)
        return values[:, None], codes
    values, codes = np.unique(rows, axis=0, return_inverse=True)
    return values, codes.ravel()


def by_unit(
    values: np.ndarray, cluster: Grouping | None, what: str, remedy: str = _IN_ONE_STRATUM
) -> np.ndarray:
    """Return each unit's value, and refuse values that vary within a unit."""
    if cluster is None:
        return values
    of_unit = np.empty(cluster.n_levels, dtype=values.dtype)
    of_unit[cluster.codes] = values
    if (varying := cluster.codes[of_unit[cluster.codes] != values]).size:
        unit = cluster.labels[varying[0]]
        raise InvregError(f"{what} varies within {cluster.name} {unit}. {remedy}")
    return of_unit


def _paths(built: ExtendedDesign, all_rows: ExtendedDesign, levels: Ints, strata: Ints) -> Ints:
    """Return the (units, periods) levels of the treatment, with -1 where none is known or needed.

    They come from all rows, since one that lacks only its outcome still has its treatment.
    """
    cluster, period = built.design.cluster, built.groupings["time"]
    assert cluster is not None
    places = []
    for key, used in (("unit", cluster), ("time", period)):
        full = all_rows.groupings[key]
        code_of = np.full(full.n_levels, -1)
        code_of[full.codes[built.kept[all_rows.kept]]] = used.codes
        places.append(code_of[full.codes])
    values = levels[all_rows.kept]
    usable = (places[0] >= 0) & (places[1] >= 0) & (values >= 0)
    unit, time, values = places[0][usable], places[1][usable], values[usable]
    paths = np.full((cluster.n_levels, period.n_levels), -1)
    paths[unit, time] = values

    def cell(i: int, t: int) -> str:
        return f"{cluster.name} {cluster.labels[i]} in {period.name} {period.labels[t]}"

    if (conflicts := np.flatnonzero(paths[unit, time] != values)).size:
        raise InvregError(
            f"The treatment varies within {cell(unit[conflicts[0]], time[conflicts[0]])}, so that "
            "unit has no single path to swap."
        )
    needed = np.zeros((int(strata.max()) + 1, period.n_levels), dtype=bool)
    needed[strata[cluster.codes], period.codes] = True
    if (gaps := np.argwhere((paths < 0) & needed[strata])).size:
        raise InvregError(
            f"The paths cannot be swapped, as the treatment of {cell(*gaps[0])} is unknown. Add "
            "a row that gives it, with a missing outcome, or keep a balanced panel."
        )
    return paths


def _given(
    assignments: Any, index: pd.Index, built: ExtendedDesign, raw: pd.Series, column: Floats
) -> Floats:
    """Check the user's `assignments`, and return their rows that are used."""
    if isinstance(assignments, pd.DataFrame) and len(assignments) == len(index):
        assignments = align(assignments, index, "`assignments`")
    matrix = to_array(assignments, "`assignments`")
    if matrix.ndim != 2 or len(matrix) != len(index) or not matrix.size:
        raise InvregError(
            f"`assignments` must have a row for each of the data's {len(index):,} rows, and a "
            f"column for each assignment; got shape {matrix.shape}."
        )
    matrix = read_matrix(matrix[built.kept], "`assignments`")
    if not np.isfinite(matrix).all():
        raise InvregError("`assignments` has missing or infinite values in the rows used.")
    name = label_text(raw.name)
    if not np.array_equal(as_floats(raw[built.kept], f"With `assignments`, {name!r}"), column):
        raise InvregError(f"With `assignments`, the formula must take {name!r} as it is.")
    return matrix
