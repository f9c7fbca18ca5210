"""The columns that are built from the treatment, and the recipes by which each draw rebuilds them.

`treatment_columns` finds those of the formula, by evaluating it on other treatments. `with_lin`
adds those of Lin's (2013) adjustment: the treatment times the centred controls and strata.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.design import ExtendedDesign
from invreg.design.spec import check_size
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.models.experiments.assignments import Experiment, Recipe, grouping_on
from invreg.phrases import listing

_MAX_LEVELS = 20  # up to so many, the formula is evaluated at each level of the treatment


@dataclass(frozen=True, eq=False)
class RebuiltColumns:
    """Some columns, as a function of the assignment."""

    features: Floats  # (arms, periods, features)
    periods: Ints
    recipes: Sequence[Recipe]

    def __call__(self, arms: Ints) -> Floats:
        """Return the (draws, columns, rows) values, given the (draws, rows) arms."""
        places = arms * self.features.shape[1] + self.periods
        needed = {m for recipe in self.recipes for m, _ in recipe}
        features = {m: self.features[:, :, m].ravel()[places] for m in needed}
        columns = np.zeros((len(arms), len(self.recipes), arms.shape[1]))
        for j, recipe in enumerate(self.recipes):
            for m, loading in recipe:
                columns[:, j] += features[m] if loading is None else features[m] * loading
        return columns


@dataclass(frozen=True, eq=False)
class TreatmentColumns:
    """The design's columns that depend on the treatment."""

    own: tuple[int, ...]  # the main effects, which are the first features
    levels: Ints  # of the treatment in each row of the data; -1 if no row used has that value
    features: Floats  # (levels, features)
    recipes: dict[int, Recipe]  # by column


def treatment_columns(
    built: ExtendedDesign, data: Any, treatment: str, build: Callable[[Any], ExtendedDesign]
) -> TreatmentColumns:
    """Describe the columns, given a function that builds the same design on other data."""
    design, raw = built.design, read_table(data).column(treatment)
    terms = [term for term, sources in built.sources.items() if treatment in sources]
    main = [term for term in terms if built.sources[term] == (treatment,)]
    if outcome := [term for term in terms if term not in design.terms]:
        raise InvregError(
            f"The outcome {listing(outcome)} reads {treatment!r}, and cannot be rebuilt for each "
            "draw. To test an effect other than zero, pass `value`."
        )
    own = [j for term in main for j in design.terms[term]]
    if not own:
        raise InvregError(
            f"The formula must have the treatment {treatment!r} as a regressor on its own."
        )
    codes = pd.factorize(raw)[0]
    seen, firsts, used = np.unique(codes[built.kept], return_index=True, return_inverse=True)
    features = design.X[:, own][firsts]
    if not np.allclose(features[used], design.X[:, own], rtol=1e-12, atol=0):
        raise _not_rebuilt(main, treatment)
    recipes: dict[int, Recipe] = {j: ((m, None),) for m, j in enumerate(own)}
    if interactions := [term for term in terms if term not in main]:
        columns = [j for term in interactions for j in design.terms[term]]

        def evaluate(values: pd.Series) -> Floats:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the actual design has raised them
                other = build(_replaced(data, treatment, values))
            if other.design.names != design.names or (other.kept != built.kept).any():
                raise _not_rebuilt(interactions, treatment)
            return other.design.X[:, columns]

        extra, loadings = _loadings(raw, built.kept, firsts, used, evaluate)
        # The recipes must reproduce the formula, both on the data and on a trial assignment.
        order = np.random.default_rng(0).permutation(len(used))
        tried = evaluate(_taken(raw, built.kept, order))
        for expected, levels in ((design.X[:, columns], used), (tried, used[order])):
            rebuilt = np.einsum("im,mik->ik", extra[levels], loadings)
            if (np.abs(rebuilt - expected) > 1e-9 * np.abs(expected).max(axis=0)).any():
                raise _not_rebuilt(interactions, treatment)
        for k, j in enumerate(columns):
            parts = enumerate(loadings[:, :, k], start=len(own))
            recipes[j] = tuple((m, loading.copy()) for m, loading in parts if loading.any())
        features = np.hstack([features, extra])
    level_of = np.full(codes.max() + 2, -1)  # the last stands for a missing value
    level_of[seen] = np.arange(len(seen))
    return TreatmentColumns(tuple(own), level_of[codes], features, recipes)


def _loadings(
    raw: pd.Series,
    kept: np.ndarray,
    firsts: Ints,
    used: Ints,
    evaluate: Callable[[pd.Series], Floats],
) -> tuple[Floats, Floats]:
    """Return the interactions' (levels, m) features, and their (m, rows, columns) loadings.

    `used` has the level of each row that is used, and `firsts` the first row at each level.
    """
    count = len(firsts)
    if count <= _MAX_LEVELS or raw.dtype.kind not in "fiu":
        # Cyclic shifts give every row each level in turn, and keep all the levels in the data.
        shifted = [evaluate(_taken(raw, kept, firsts[(used + s) % count])) for s in range(count)]
        loadings = np.empty((count, *shifted[0].shape))
        for shift, columns in enumerate(shifted):
            loadings[(used + shift) % count, np.arange(len(used))] = columns
        return np.eye(count), loadings
    # A dose of many values must enter its interactions linearly.
    dose = raw.astype(float)
    step, values = float(dose[kept].std()), dose[kept].to_numpy()
    actual = evaluate(dose)
    slopes = (evaluate(dose + step) - actual) / step
    features = np.column_stack([np.ones(count), values[firsts]])
    return features, np.array([actual - values[:, None] * slopes, slopes])


def _taken(raw: pd.Series, kept: np.ndarray, sources: Ints) -> pd.Series:
    """Give each row that is used the treatment of its row in `sources`."""
    rows = np.arange(len(raw))
    rows[kept] = rows[kept][sources]
    return raw.iloc[rows].set_axis(raw.index)


def _replaced(data: Any, treatment: str, values: pd.Series) -> Any:
    """Return the data with other values of the treatment, and leave the original as it is."""
    table = read_table(data)
    labels = dict(zip(table.names, table.labels, strict=True))
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)
        frame[labels.get(treatment, treatment)] = values.array
        return frame
    if isinstance(data, dict):
        return {**data, labels[treatment]: values}
    return {name: table.column(name) for name in labels} | {treatment: values}


def _not_rebuilt(terms: list[str], treatment: str) -> InvregError:
    return InvregError(
        f"{listing(terms)} cannot be rebuilt for each draw. It depends on more than each row's "
        f"own {treatment!r}, or is an interaction that is not linear in a treatment of over "
        f"{_MAX_LEVELS} values. Make the transformed treatment a column, and pass that as "
        "`treatment`."
    )


def with_lin(experiment: Experiment) -> Experiment:
    """Add Lin's interactions, which make each arm's coefficient its average effect."""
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
        pools = _pooled_strata(experiment)
        spans_absorbed = all((other.codes[first] == other.codes).all() for other in absorbed)
        if len(set(pools)) == len(pools) and spans_absorbed:  # `StratifiedRefits` then applies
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


def lin_obstacle(experiment: Experiment) -> str | None:
    """Say why Lin's adjustment does not apply to an experiment, if it does not."""
    if experiment.features.shape[1] > 1:
        return "it does not take a panel's `time`"
    if len(experiment.features) != len(experiment.own) + 1:
        return "the treatment must be a set of arms, each but the control with its own column"
    if len(experiment.recipes) > len(experiment.tested):
        return "a control is a function of the treatment"
    if experiment.tested != tuple(sorted(experiment.own)):
        return "it builds the treatment's interactions itself, so leave them out of the formula"
    if (stratum := experiment.stratum) and (lacking := ~_arm_sizes(experiment).all(axis=1)).any():
        names = listing([stratum.labels[s] for s in np.flatnonzero(lacking)], 5)
        return f"each {stratum.name} needs units in every arm, so drop or merge {names}"
    design, arms = experiment.design, experiment.arms[experiment.units]
    ranges = np.array([np.ptp(design.X[arms == arm], axis=0) for arm in np.unique(arms)])
    constant_in_an_arm = np.flatnonzero((ranges == 0).any(axis=0) & (np.ptp(design.X, axis=0) > 0))
    if fixed := [design.names[j] for j in constant_in_an_arm if j not in experiment.recipes]:
        return (
            f"it fits the controls within each arm, but in one arm {listing(fixed)} does not vary. "
            "Leave that out; if it marks another arm, give all the arms as one `treatment`"
        )
    return None


def _arm_sizes(experiment: Experiment) -> np.ndarray:
    """Count the units in each stratum and arm."""
    counts = np.zeros((experiment.strata.max() + 1, len(experiment.features)))
    np.add.at(counts, (experiment.strata, experiment.arms), 1)
    return counts


def _pooled_strata(experiment: Experiment) -> Ints:
    """Return, for each stratum, the stratum whose interaction with the treatment it uses.

    An arm with one unit in a stratum, as in matched pairs, would leave no residual. Strata with
    equal shares treated then have one interaction in common, which still gives the average effect.
    """
    counts = _arm_sizes(experiment)
    if counts.min() > 1:
        return np.arange(len(counts))
    shares = np.round(counts / counts.sum(axis=1, keepdims=True), 12)
    _, firsts, codes = np.unique(shares, axis=0, return_index=True, return_inverse=True)
    return firsts[codes.ravel()]
