"""Read an experiment: its treatment, and the units, strata and periods in which that is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Floats, Ints
from invreg.design.builders.extras import ExtendedDesign, design_with_extras
from invreg.design.data.dtypes import as_floats
from invreg.design.data.table import read_table
from invreg.design.data.vectors import align, to_array
from invreg.design.formula.variables import read_matrix
from invreg.design.phrases import label_text, listing
from invreg.design.spec import Design, Grouping
from invreg.exceptions import InvregError


@dataclass(frozen=True, eq=False)
class Experiment:
    """A design, and how its treatment could have been assigned."""

    design: Design
    position: int  # of the treatment's column
    description: str  # the assumption, in words
    units: Ints  # of each row
    periods: Ints  # of each row
    paths: Floats  # (units, periods): the treatment's column
    strata: Ints  # of each unit
    given: Floats | None = None  # the user's own (rows, draws) assignments, which override those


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
    labels = {"strata": strata, "time": time}
    built = design_with_extras(formula, data, labels=labels, env=env, **row_options)
    design, cluster = built.design, built.design.cluster
    if design.second_cluster:
        raise InvregError(
            "`randomization_test` cannot take two-way clusters. `cluster` is the unit that was "
            "assigned; pass a panel's periods as `time`."
        )
    raw = table.column(treatment)
    position = _position(built, treatment, raw)
    column, n = design.X[:, position], len(design.y)
    units = cluster.codes if cluster else np.arange(n)
    periods: Ints = np.zeros(n, dtype=np.intp)
    within = np.zeros(int(units.max()) + 1, dtype=np.intp)
    if assignments is not None:
        given = _given(assignments, table.index, built, raw, column)
        how = f"{treatment} was drawn at random, as the assignments given were"
        return Experiment(design, position, how, units, periods, column[:, None], within, given)
    stratum, period = built.groupings.get("strata"), built.groupings.get("time")
    if stratum:
        remedy = "A unit is re-assigned within its stratum, so it must lie in one."
        within = _by_unit(stratum.codes, cluster, f"`strata` ({stratum.name})", remedy)
    among = f"among {'values of ' + cluster.name if cluster else 'rows'}"
    among += f", within each {stratum.name}" if stratum else ""
    if period is None:
        remedy = "For a panel, pass its periods as `time`; if rows were assigned, drop `cluster`."
        paths = _by_unit(column, cluster, f"The treatment {treatment!r}", remedy)[:, None]
        how = f"{treatment} was assigned at random {among}"
    elif cluster is None:
        raise InvregError("`time` needs `cluster`, the units whose treatment paths are swapped.")
    else:
        periods = period.codes
        keys = {"unit": row_options["cluster"], "time": time}
        known = design_with_extras("~ 1", data, labels=keys, has_outcome=False)
        paths = _paths(built, known, _coded(raw, built, column), within)
        how = f"the paths of {treatment} over {period.name} were assigned at random {among}"
    return Experiment(design, position, how, units, periods, paths, within)


def _position(built: ExtendedDesign, treatment: str, raw: pd.Series) -> int:
    """Find the one column that is a function of the treatment alone."""
    design = built.design
    users = [term for term, sources in built.sources.items() if treatment in sources]
    if not users:
        raise InvregError(f"The formula must have the treatment {treatment!r} as a regressor.")
    own = [t for t in users if t in design.terms and built.sources[t] == (treatment,)][:1]
    if others := [term for term in users if term not in own]:
        raise InvregError(
            f"{listing(others)} cannot be rebuilt from {treatment!r} for each draw. The treatment "
            "must enter once, on its own. For a difference in differences, make a column for "
            "treated times after, and pass it as `treatment`, with `cluster` and `time`."
        )
    columns = design.terms[own[0]]
    if len(columns) != 1:
        raise InvregError(
            f"{own[0]!r} has {len(columns)} columns, but the treatment must have one. Keep two "
            "arms at a time, and the intercept."
        )
    column = design.X[:, columns[0]]
    if not np.array_equal(_coded(raw, built, column)[built.kept], column):
        raise InvregError(
            f"{own[0]!r} depends on more than each row's own {treatment!r}, so it cannot be "
            "rebuilt for each draw. Make it a column, and pass that as `treatment`."
        )
    return columns[0]


def _coded(raw: pd.Series, built: ExtendedDesign, column: Floats) -> Floats:
    """Code the treatment in all the data's rows as the design does; NaN where that is unknown."""
    codes, levels = pd.factorize(raw)
    coding = np.full(len(levels) + 1, np.nan)  # the last stands for a missing value
    coding[codes[built.kept]] = column
    return coding[codes]


def _by_unit(values: np.ndarray, cluster: Grouping | None, what: str, remedy: str) -> np.ndarray:
    if cluster is None:
        return values
    found = np.empty(cluster.n_levels, dtype=values.dtype)
    found[cluster.codes] = values
    if (varying := cluster.codes[found[cluster.codes] != values]).size:
        unit = cluster.labels[varying[0]]
        raise InvregError(f"{what} varies within {cluster.name} {unit}. {remedy}")
    return found


def _paths(built: ExtendedDesign, known: ExtendedDesign, coded: Floats, strata: Ints) -> Floats:
    """Read the paths from all rows: one that lacks only its outcome still tells its treatment."""
    cluster, period = built.design.cluster, built.groupings["time"]
    assert cluster is not None
    places = []
    for key, used in (("unit", cluster), ("time", period)):
        every = known.groupings[key]
        code_of = np.full(every.n_levels, -1)
        code_of[every.codes[built.kept[known.kept]]] = used.codes
        places.append(code_of[every.codes])
    values = coded[known.kept]
    usable = (places[0] >= 0) & (places[1] >= 0) & ~np.isnan(values)
    unit, time, values = places[0][usable], places[1][usable], values[usable]
    paths = np.full((cluster.n_levels, period.n_levels), np.nan)
    paths[unit, time] = values

    def cell(i: int, t: int) -> str:
        return f"{cluster.name} {cluster.labels[i]} in {period.name} {period.labels[t]}"

    if (torn := np.flatnonzero(paths[unit, time] != values)).size:
        raise InvregError(
            f"The treatment varies within {cell(unit[torn[0]], time[torn[0]])}, so that unit has "
            "no single path to swap."
        )
    needed = np.zeros((int(strata.max()) + 1, period.n_levels), dtype=bool)
    needed[strata[cluster.codes], period.codes] = True
    if (gaps := np.argwhere(np.isnan(paths) & needed[strata])).size:
        raise InvregError(
            f"The paths cannot be swapped, as the treatment of {cell(*gaps[0])} is unknown. Add "
            "a row that gives it, with a missing outcome, or keep a balanced panel."
        )
    return np.nan_to_num(paths)


def _given(
    assignments: Any, index: pd.Index, built: ExtendedDesign, raw: pd.Series, column: Floats
) -> Floats:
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
