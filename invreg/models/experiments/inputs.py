"""Read an experiment: its treatment, and the units, strata and periods in which that is drawn.

Read an experiment with several outcomes.

Lin's (2013) adjustment: the treatment is interacted with centred controls and strata.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats, Ints
from invreg.design import Design, ExtendedDesign, Grouping, design_with_extras, read_outcomes
from invreg.design.dtypes import as_floats
from invreg.design.formula.variables import read_matrix
from invreg.design.spec import check_size
from invreg.design.table import align, read_table, to_array
from invreg.exceptions import InvregError
from invreg.models.experiments.columns import Recipe, treatment_columns
from invreg.phrases import label_text, listing
from invreg.storage import Stored


@dataclass(frozen=True, eq=False)
class Experiment(Stored, kind="Experiment"):
    """A design, and how its treatment could have been assigned.

    Each unit is in an arm: a value of the treatment or, in a panel, a whole path of values. A draw
    gives the units other arms, and `recipes` rebuild the columns from those arms' `features`.
    """

    design: Design
    treatment: str
    description: str  # the assumption, in words
    units: Ints  # of each row
    periods: Ints  # of each row
    arms: Ints  # of each unit
    strata: Ints  # of each unit
    features: Floats  # (arms, periods, features)
    own: tuple[int, ...]  # the columns made from the treatment alone, which are the first features
    tested: tuple[int, ...]  # those, and the interactions that the formula builds from them
    recipes: dict[int, Recipe]  # by position; those past the design's stand for `moved_effects`
    stratum: Grouping | None = None  # of each row
    given: Floats | None = None  # the user's (rows, draws) assignments; units and arms are of rows
    moved_effects: tuple[int, ...] = ()  # the absorbed effects that follow the arms
    # Which units may be re-assigned, where controls mark other arms. If those might be ordinary
    # covariates, the test is run under each reading, and the larger p-value is reported.
    eligible: tuple[Bools, ...] = ()
    is_lin: bool = False
    # Lin's centred (covariates, rows), if all else in the model is a mean for each stratum and arm.
    cell_covariates: Floats | None = None

    def on_rows(self, rows: Bools, outcome: str, y: Floats) -> "Experiment":
        """Give an outcome the rows that have it. The other units still take part in the draws."""
        design, kept = self.design, self.design.kept
        if kept is not None:
            kept = kept.copy()
            kept[kept] = rows
        dropped = Counter(design.dropped) + Counter({"missing values": int((~rows).sum())})
        right = str(design.formula).strip().removeprefix("~").strip()
        design = replace(
            design,
            y=y[rows],
            X=np.asfortranarray(design.X[rows]),
            outcome=outcome,
            index=design.index[rows],
            formula=f"{outcome if outcome.isidentifier() else f'Q({outcome!r})'} ~ {right}",
            cluster=design.cluster and grouping_on(design.cluster, rows),
            absorbed=tuple(grouping_on(effect, rows) for effect in design.absorbed),
            weights=None if design.weights is None else design.weights[rows],
            dropped=dict(dropped),
            kept=rows if kept is None else kept,
        )
        recipes = {
            j: tuple((m, None if by_row is None else by_row[rows]) for m, by_row in recipe)
            for j, recipe in self.recipes.items()
        }
        return replace(
            self,
            design=design,
            units=self.units[rows],
            periods=self.periods[rows],
            recipes=recipes,
            stratum=self.stratum and replace(self.stratum, codes=self.stratum.codes[rows]),
            given=None if self.given is None else self.given[rows],
        )


def grouping_on(grouping: Grouping, rows: Bools | slice) -> Grouping:
    """Keep some rows, and number the levels that are left."""
    codes, left = pd.factorize(grouping.codes[rows])
    return Grouping(grouping.name, codes, len(left), tuple(grouping.labels[k] for k in left))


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
        return design_with_extras(formula, frame, labels=labels, env=env, **row_options)

    built = build(data)
    design, cluster, n = built.design, built.design.cluster, len(built.design.y)
    if design.second_cluster:
        raise InvregError(
            "`randomization_test` cannot take two-way clusters. `cluster` is the unit that was "
            "assigned; pass a panel's periods as `time`."
        )
    columns = treatment_columns(built, data, treatment, build)
    # Values that the formula does not tell apart are one arm.
    features, merged = _distinct(columns.features)
    levels = np.append(merged, -1)[columns.levels]
    stratum, period = built.groupings.get("strata"), built.groupings.get("time")
    units = cluster.codes if cluster and assignments is None else np.arange(n)
    periods = period.codes if period else np.zeros(n, dtype=np.intp)
    within = np.zeros(int(units.max()) + 1, dtype=np.intp)
    if stratum:
        remedy = "A unit is re-assigned within its stratum, so it must lie in one."
        within = _by_unit(stratum.codes, cluster, f"`strata` ({stratum.name})", remedy)
    among = f"among {'values of ' + cluster.name if cluster else 'rows'}"
    among += f", within each {stratum.name}" if stratum else ""
    arms, by_arm, given = levels[built.kept], features[:, None], None
    if assignments is not None:
        if len(columns.own) > 1:
            raise InvregError(
                "`assignments` takes a treatment of one column, since arms are compared in pairs. "
                "Keep the rows of two arms, and pass draws that re-assign only those."
            )
        own = design.X[:, columns.own[0]]
        given = _given(assignments, table.index, built, table.column(treatment), own)
        how = f"{treatment} was drawn at random, as the assignments given were"
    elif period is None:
        remedy = "For a panel, pass its periods as `time`; if rows were assigned, drop `cluster`."
        arms = _by_unit(arms, cluster, f"The treatment {treatment!r}", remedy)
        how = f"{treatment} was assigned at random {among}"
    elif cluster is None:
        raise InvregError("`time` needs `cluster`, the units whose treatment paths are swapped.")
    else:
        keys = {"unit": row_options["cluster"], "time": time}
        known = design_with_extras("~ 1", data, labels=keys, has_outcome=False)
        paths = _paths(built, known, levels, within)
        flat, arms = _distinct((features[paths] * (paths >= 0)[..., None]).reshape(len(paths), -1))
        by_arm = flat.reshape(len(flat), period.n_levels, -1)
        how = f"the paths of {treatment} over {period.name} were assigned at random {among}"
    layout = units, periods, arms, within, by_arm
    roles = columns.own, tuple(sorted(columns.recipes)), columns.recipes
    return Experiment(design, treatment, how, *layout, *roles, stratum, given)


def _distinct(rows: Floats) -> tuple[Floats, Ints]:
    if rows.shape[1] == 1:  # sorting whole rows is far slower
        values, codes = np.unique(rows[:, 0], return_inverse=True)
        return values[:, None], codes
    values, codes = np.unique(rows, axis=0, return_inverse=True)
    return values, codes.ravel()


def _by_unit(values: np.ndarray, cluster: Grouping | None, what: str, remedy: str) -> np.ndarray:
    if cluster is None:
        return values
    found = np.empty(cluster.n_levels, dtype=values.dtype)
    found[cluster.codes] = values
    if (varying := cluster.codes[found[cluster.codes] != values]).size:
        unit = cluster.labels[varying[0]]
        raise InvregError(f"{what} varies within {cluster.name} {unit}. {remedy}")
    return found


def _paths(built: ExtendedDesign, known: ExtendedDesign, levels: Ints, strata: Ints) -> Ints:
    """Read the paths from all rows: one that lacks only its outcome still tells its treatment."""
    cluster, period = built.design.cluster, built.groupings["time"]
    assert cluster is not None
    places = []
    for key, used in (("unit", cluster), ("time", period)):
        every = known.groupings[key]
        code_of = np.full(every.n_levels, -1)
        code_of[every.codes[built.kept[known.kept]]] = used.codes
        places.append(code_of[every.codes])
    values = levels[known.kept]
    usable = (places[0] >= 0) & (places[1] >= 0) & (values >= 0)
    unit, time, values = places[0][usable], places[1][usable], values[usable]
    paths = np.full((cluster.n_levels, period.n_levels), -1)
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
    if (gaps := np.argwhere((paths < 0) & needed[strata])).size:
        raise InvregError(
            f"The paths cannot be swapped, as the treatment of {cell(*gaps[0])} is unknown. Add "
            "a row that gives it, with a missing outcome, or keep a balanced panel."
        )
    return paths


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


def read_experiment_outcomes(
    formula: str,
    data: Any,
    outcomes: str | Iterable[str],
    treatment: str,
    assigned: dict[str, Any],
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
        **assigned,
        **options,
        numbers=numbers,
        has_outcome=False,
        reserved=names,
    )
    kept = experiment.design.kept
    return experiment, dict(zip(names, (values if kept is None else values[kept]).T, strict=True))


def lin_obstacle(experiment: Experiment) -> str | None:
    """Say why the adjustment does not apply to an experiment, if it does not."""
    if experiment.features.shape[1] > 1:
        return "it does not take a panel's `time`"
    if len(experiment.features) != len(experiment.own) + 1:
        return "the treatment must be a set of arms, each but the control with its own column"
    if len(experiment.recipes) > len(experiment.tested):
        return "a control is a function of the treatment"
    if experiment.tested != tuple(sorted(experiment.own)):
        return "it builds the treatment's interactions itself, so leave them out of the formula"
    if (stratum := experiment.stratum) and (lacking := ~_counts(experiment).all(axis=1)).any():
        names = listing([stratum.labels[s] for s in np.flatnonzero(lacking)], 5)
        return f"each {stratum.name} needs units in every arm, so drop or merge {names}"
    design, arms = experiment.design, experiment.arms[experiment.units]
    ranges = np.array([np.ptp(design.X[arms == arm], axis=0) for arm in np.unique(arms)])
    stuck = np.flatnonzero((ranges == 0).any(axis=0) & (np.ptp(design.X, axis=0) > 0))
    if fixed := [design.names[j] for j in stuck if j not in experiment.recipes]:
        return (
            f"it fits the controls within each arm, but in one arm {listing(fixed)} does not vary. "
            "Leave that out; if it marks another arm, give all the arms as one `treatment`"
        )
    return None


def with_lin(experiment: Experiment) -> Experiment:
    """Add the interactions, which make each arm's coefficient its average effect."""
    if obstacle := lin_obstacle(experiment):
        raise InvregError(f"`adjust='lin'` cannot be used: {obstacle}.")
    design, stratum = experiment.design, experiment.stratum

    def centred(x: Floats) -> Floats:
        return x - np.average(x, weights=design.weights)

    controls = {
        name: design.X[:, j]
        for j, name in enumerate(design.names)
        if j not in experiment.recipes and np.ptp(design.X[:, j]) > 0
    }
    absorbed, covariates = design.absorbed, None
    if stratum:
        effect = grouping_on(stratum, slice(None))
        first = np.unique(effect.codes, return_index=True)[1][effect.codes]
        # The strata's own interactions cover whatever is constant within them.
        controls = {name: x for name, x in controls.items() if (x[first] != x).any()}
        pools = _pools(experiment)
        if len(set(pools)) == len(pools) and all(
            (e.codes[first] == e.codes).all() for e in absorbed
        ):
            covariates = np.reshape([centred(x) for x in controls.values()], (-1, len(first)))
        controls |= {
            f"{stratum.name}[{stratum.labels[s]}]": 1.0 * (pools[stratum.codes] == s)
            for s in np.unique(pools[stratum.codes])[1:]
        }
        if not any(np.array_equal(other.codes, effect.codes) for other in absorbed):
            absorbed = (*absorbed, effect)
    check_size(len(design.y), len(design.names) + len(experiment.own) * len(controls))
    added: dict[str, Floats] = {}
    recipes = dict(experiment.recipes)
    for feature, j in enumerate(experiment.own):
        for name, x in controls.items():
            recipes[len(design.names) + len(added)] = ((feature, centred(x)),)
            added[f"{design.names[j]}:center({name})"] = design.X[:, j] * centred(x)
    names = (*design.names, *added)
    terms = design.terms | {name: (names.index(name),) for name in added}
    precision = design.precision
    if precision is not None:
        precision = np.append(precision, np.full(len(added), precision.max()))
    X = np.asfortranarray(np.column_stack([design.X, *added.values()]))
    intercept = None if absorbed else design.intercept
    design = replace(
        design,
        X=X,
        names=names,
        terms=terms,
        absorbed=absorbed,
        precision=precision,
        intercept=intercept,
    )
    return replace(
        experiment, design=design, recipes=recipes, is_lin=True, cell_covariates=covariates
    )


def _counts(experiment: Experiment) -> np.ndarray:
    counts = np.zeros((experiment.strata.max() + 1, len(experiment.features)))
    np.add.at(counts, (experiment.strata, experiment.arms), 1)
    return counts


def _pools(experiment: Experiment) -> Ints:
    """Return the stratum whose interaction each stratum uses.

    A lone unit in an arm would leave no residual, as in matched pairs. Strata with equal shares
    then use one interaction together, which still estimates the average effect.
    """
    counts = _counts(experiment)
    if counts.min() > 1:
        return np.arange(len(counts))
    shares = np.round(counts / counts.sum(axis=1, keepdims=True), 12)
    _, firsts, codes = np.unique(shares, axis=0, return_index=True, return_inverse=True)
    return firsts[codes.ravel()]
