"""One hypothesis about a treatment's coefficients, and the re-assignments that test it.

A null that fixes the differences between some arms is sharp for them: less those effects, their
units' outcomes would be the same in any of them. Only those units are re-assigned, and the test is
exact whatever the other arms do. Under any other null the remaining effects are estimated and taken
out, every unit is re-assigned, and the t is valid in large samples (Wu and Ding 2021).

The size and power of a randomization test, by running its experiment again.

Every unit keeps its outcome, less the estimated effect. A replication draws a new assignment, adds
effects that average zero, and tests them against further draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.calibration import POWER, ConventionalTests
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.units import Units
from invreg.core.signflip import TestResult, at_least, pvalue_of, safe_ratio
from invreg.core.tolerances import CONTRADICTION
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments.assignments import Assignments, GivenAssignments, SwappedPaths
from invreg.models.experiments.inputs import Experiment
from invreg.models.experiments.refits import (
    Fits,
    RebuiltColumns,
    Refits,
    StratifiedRefits,
    reassigned,
)
from invreg.resources import drawing

_ALL_EXPLAINED = "The controls explain every assignment drawn; use fewer of them."

_DRAWS_IN_TAIL = 10  # the size hardly depends on the number of draws, so few are taken
_BATCH, _BATCH_CELLS = 50, 200_000  # the replications that share their draws
_POWER_REPLICATIONS = 500
_EFFECTS = np.geomspace(0.5, 50, 41)  # in standard deviations of the estimate


@dataclass(frozen=True, eq=False)
class Reassigned:
    """The test of ``matrix @ beta``, whose rows are independent."""

    experiment: Experiment
    fit: Fit
    matrix: Floats
    studentized: bool
    eligible: Bools | None = None  # the units that may be re-assigned, if not all

    @property
    def is_sharp(self) -> bool:
        return self._classes is not None

    @cached_property
    def clusters(self) -> Units:
        design = self.experiment.design
        return Units(len(design.y), design.cluster.codes if design.cluster else None)

    @cached_property
    def strata(self) -> Ints:
        """The groups of units within which arms are swapped."""
        experiment, strata = self.experiment, self.experiment.strata
        splits = [] if self._classes is None else [self._classes[experiment.arms]]
        for split in splits + ([] if self.eligible is None else [1 * self.eligible]):
            if np.ptp(split):
                strata = np.unique(strata * (split.max() + 1) + split, return_inverse=True)[1]
        return strata

    @cached_property
    def draws(self) -> Assignments:
        """The re-assignments: of the one column that changes if it is alone, and else of arms."""
        return self._of_one_column() if self._is_one_column else self.refits.draws

    @cached_property
    def changed(self) -> list[int]:
        """The columns that some draw changes."""
        experiment, classes = self.experiment, self._classes
        features = experiment.features
        if classes is None:
            return list(experiment.recipes)
        first = np.unique(classes, return_index=True)[1][classes]
        varies = (features != features[first]).any(axis=(0, 1))
        return [
            j
            for j, recipe in experiment.recipes.items()
            if any(varies[m] for m, _ in recipe)
            or (j in experiment.own and self.matrix[:, j].any())
        ]

    @cached_property
    def fixed(self) -> LeastSquares:
        """The regression on the columns and effects that no draw changes."""
        experiment, design = self.experiment, self.experiment.design
        kept = [j for j in range(len(design.names)) if j not in self.changed]
        moved = experiment.moved_effects
        return LeastSquares(
            design.y,
            design.X[:, kept],
            intercept=kept.index(design.intercept) if design.intercept in kept else None,
            absorbed=[e.codes for number, e in enumerate(design.absorbed) if number not in moved],
            weights=design.weights,
            precision=None if design.precision is None else design.precision[kept],
        )

    @cached_property
    def refits(self) -> Refits:
        experiment, fixed = self.experiment, self.fixed
        recipes = [experiment.recipes[j] for j in self.changed]
        padded = np.pad(self.matrix, ((0, 0), (0, len(experiment.recipes))))
        features, draws = self._of_arms()
        columns = RebuiltColumns(features, experiment.periods, recipes)
        model = columns, padded[:, self.changed], fixed.effects.extended(fixed.basis)
        setup = *model, fixed.root_weights, self.clusters, draws, self.studentized
        if experiment.cell_covariates is None:
            return Refits(*setup)
        coding = np.column_stack([np.ones(len(features)), features[:, 0, : len(experiment.own)]])
        of_arms = self.matrix[:, experiment.own] @ np.linalg.inv(coding)[1:]
        strata = experiment.strata[experiment.units]
        return StratifiedRefits(*setup, strata, experiment.cell_covariates, of_arms)

    def inverted(self) -> PValueFunction:
        """Return the test of a single contrast at every value."""
        with drawing(self.draws.count):
            runner, split = self.fit.restricted(self.matrix, np.zeros(1))
            regression, estimate = runner.regression, float(split.estimate or 0.0)
            if self._is_one_column:
                function = reassigned(
                    regression, split, self.draws, self.clusters, self.studentized
                )
            else:
                resid = self.outcome(np.array([estimate]))
                moved = regression.basis @ split.tested[:, 0] * split.columns[0, 0]
                moved = self._effects(np.ones(1)) if self.is_sharp else moved
                function = self.refits.inverted(resid, moved, estimate, regression.noise)
        if not function.count:
            raise InvregError(_ALL_EXPLAINED)
        return function

    def joint(self, values: Floats) -> TestResult:
        """Test several contrasts at once."""
        with drawing(self.draws.count):
            observed, null = self.refits.joint(self.outcome(values))
        if not null.size:
            raise InvregError(_ALL_EXPLAINED)
        above, enumerated = at_least(null, observed), self.draws.enumerated
        pvalue = float(pvalue_of(np.count_nonzero(above), len(null), enumerated))
        tied = float(np.mean(above & at_least(observed, null)))
        return TestResult(observed, null, pvalue, tied, enumerated)

    def outcome(self, values: Floats) -> Floats:
        """Return what the null says that no assignment changes, less the fixed columns' fit."""
        if self.is_sharp:
            left = self.fixed.resid - self._effects(values)
        else:
            runner, split = self.fit.restricted(self.matrix, values)
            left = (
                runner.regression.resid + runner.regression.basis @ split.tested @ split.departure
            )
        return left * (np.linalg.norm(left) > self.fixed.noise)

    def _effects(self, values: Floats) -> Floats:
        effects = self.experiment.design.X @ np.linalg.pinv(self.matrix) @ values
        return self.refits.nuisance.residualize(effects * self.fixed.root_weights)

    @cached_property
    def _classes(self) -> Ints | None:
        """Number alike the arms whose differences the null fixes; None if it is not sharp."""
        experiment = self.experiment
        own = self.matrix[:, experiment.own]
        if len(self.matrix) in (len(experiment.tested), len(experiment.own) * self._is_own):
            return np.zeros(len(experiment.features), dtype=np.intp)
        if not self._is_own:
            return None
        features = experiment.features[:, :, : len(experiment.own)]
        free = features - features @ np.linalg.pinv(own) @ own
        free = np.round(free.reshape(len(free), -1) / np.abs(features).max(), 9) + 0.0
        _, first, classes = np.unique(free, axis=0, return_index=True, return_inverse=True)
        gaps = (features - features[first[classes.ravel()]]).reshape(-1, own.shape[1])
        rank = np.linalg.matrix_rank(gaps, CONTRADICTION * np.abs(features).max())
        return classes.ravel() if rank == len(own) else None

    @property
    def _is_own(self) -> bool:
        return not np.delete(self.matrix, self.experiment.own, axis=1).any()

    @property
    def _is_one_column(self) -> bool:
        """Whether one tested column is all that changes, for which there is a faster way."""
        return len(self.changed) == 1 and self.matrix[0, self.changed[0]] == 1

    def _of_one_column(self) -> Assignments:
        experiment, (j,) = self.experiment, self.changed
        if experiment.given is not None:
            return GivenAssignments(experiment.given, experiment.design.X[:, j])
        return self._swapped(experiment.features[:, :, experiment.own.index(j)][experiment.arms])

    def _of_arms(self) -> tuple[Floats, Assignments]:
        experiment, features = self.experiment, self.experiment.features
        if (given := experiment.given) is None:
            return features, self._swapped(1.0 * experiment.arms[:, None])
        known = features[:, 0, 0]
        if features.shape[2] == 1:  # the draws may then hold values that the data lack
            known = np.union1d(known, given)
            features = known[:, None, None]
        if not np.isin(given, known).all():
            raise InvregError(
                f"`assignments` holds values that {experiment.treatment!r} never takes, so its "
                "interactions cannot be rebuilt for them."
            )
        actual = experiment.design.X[:, experiment.own[0]]
        return features, GivenAssignments(*(1.0 * known.searchsorted(d) for d in (given, actual)))

    def _swapped(self, paths: Floats) -> Assignments:
        experiment, options = self.experiment, self.fit.options
        periods = experiment.periods * (paths.shape[1] > 1)
        places = self.strata, experiment.units, periods
        return SwappedPaths(paths, *places, options.seed, options.n_resamples)


def reassignment_rates(
    test: Reassigned, alpha: float, replications: int, seed: int
) -> dict[str, dict[str, float]]:
    """By pattern, return the rates of this test and the usual two, and the detectable effect."""
    refits, rng = test.refits, np.random.default_rng(seed)
    base = test.outcome(test.matrix @ np.nan_to_num(test.fit.params))
    scale = float(np.linalg.norm(base)) or 1.0  # tolerances take outcomes of length one
    base = base / scale
    patterns = _patterns(test, base)
    effects = np.array(list(patterns.values()))
    rejected, power = np.zeros((3, len(effects))), np.zeros((len(_EFFECTS), len(effects)))
    done = powered = 0
    spread = None
    size = int(np.clip(_BATCH_CELLS // len(base), 5, _BATCH))
    while done < replications:
        trials = [
            trial
            for drawn in refits.draws.sample(min(size, replications - done), rng)
            if (trial := _trial(test, drawn, base, effects))
        ]
        if not trials:
            continue
        own, usual = [trial[0] for trial in trials], np.array([trial[2] for trial in trials])
        lines = np.array([trial[1] for trial in trials])  # the patterns' outcomes, then the effect
        seen = np.concatenate(
            [_terms(test, *pair) for pair in zip(own, lines[:, None], strict=True)], axis=1
        )
        drawn_fits, enumerated = _reference(test, alpha, rng)
        null = np.array([_terms(test, fits, lines) for fits in drawn_fits])
        rejected[0] += (_pvalues(seen, null, 0.0, enumerated) <= alpha).sum(axis=0)
        rejected[1:] += np.where(np.isnan(usual), np.nan, usual <= alpha).sum(axis=0)
        done += len(trials)
        if spread is None:
            spread = np.sqrt(np.square(null[:, 0]).mean(axis=(0, 1)))
        if powered < _POWER_REPLICATIONS:
            powered += len(trials)
            for i, effect in enumerate(_EFFECTS):
                power[i] += (_pvalues(seen, null, effect * spread, enumerated) <= alpha).sum(axis=0)
    assert spread is not None
    return {
        name: dict(zip(("size", "classical", "robust"), rejected[:, p] / done, strict=True))
        | {"detectable": scale * spread[p] * _detectable(power[:, p] / powered)}
        for p, name in enumerate(patterns)
    }


def _patterns(test: Reassigned, base: Floats) -> dict[str, Floats]:
    """Return each row's weighted effect. Over the units that are re-assigned, it averages zero."""
    patterns = {
        "equal effects": 0 * base,
        "treated noisier": 2 * base,
        "treated quieter": -2 / 3 * base,
    }
    experiment, roots = test.experiment, test.refits.roots
    if experiment.stratum and experiment.own == experiment.tested and not experiment.periods.any():
        # Effects that follow the share treated are the hard case for a weighted average.
        strata, j = test.strata[experiment.units], int(test.matrix[0].argmax())
        shares = (
            np.bincount(strata, experiment.design.X[:, j]) / np.maximum(np.bincount(strata), 1)
        )[strata]
        weights = np.square(roots) * (experiment.design.X[:, j] != shares)
        effect = (
            shares * (1 - shares)
            if np.ptp((shares * (1 - shares))[weights > 0]) > 1e-9
            else experiment.stratum.codes % 2
        )
        effect = (effect - np.average(effect, weights=weights)) * np.sqrt(weights)
        if length := np.linalg.norm(effect):
            patterns["effects vary by stratum"] = (
                effect * np.linalg.norm(base[weights > 0]) / length
            )
    return patterns


def _trial(
    test: Reassigned, drawn: Floats, base: Floats, effects: Floats
) -> tuple[Fits, Floats, Floats] | None:
    """Return one assignment's fit, its outcomes and unit effect, and the usual p-values."""
    refits, fixed, experiment = test.refits, test.fixed, test.experiment
    fits = refits.fits(drawn[None])
    if not fits.usable[0]:
        return None
    columns = refits.columns(drawn[None].astype(np.intp)[:, refits.draws.cells.codes])[0]
    position = int(test.matrix[0].argmax())
    treated = columns[
        test.changed.index(position if position in experiment.own else experiment.own[0])
    ]
    outcomes = refits.nuisance.residualize(
        base + effects * treated / max(np.abs(treated).max(), 1e-300)
    )
    weights = fits.weights[0, 0]
    if test.is_sharp:
        unit = refits.nuisance.residualize(refits.contrasts[0] @ columns * refits.roots)
    else:  # the other effects are estimated and taken out
        unit = weights / (weights @ weights)
        outcomes = fits.residuals(outcomes)[0] + np.outer(outcomes @ weights, unit)
    model = LeastSquares(
        fixed.y,
        np.column_stack([fixed.X, columns.T]),
        absorbed=fixed.absorbed,
        weights=fixed.weights,
    )
    tested = weights[:, None] / np.linalg.norm(weights)
    clusters = [] if test.clusters.are_rows else [test.clusters]
    usual = np.full((2, len(effects)), np.nan)
    if model.df_resid:
        usual = np.array(ConventionalTests(model, tested, clusters).pvalues(outcomes))
    return fits, np.vstack([outcomes, unit]), usual


def _reference(
    test: Reassigned, alpha: float, rng: np.random.Generator
) -> tuple[Iterator[Fits], bool]:
    draws, most = test.refits.draws, ceil(_DRAWS_IN_TAIL / alpha) - 1
    is_whole = draws.enumerated and draws.count <= 2 * most
    drawn = draws.values(0, draws.count) if is_whole else draws.sample(min(most, draws.count), rng)
    blocks = test.refits.usable_fits(drawn)
    return (fits[b : b + 1] for fits in blocks for b in range(len(fits.usable))), is_whole


def _terms(test: Reassigned, fits: Fits, lines: Floats) -> Floats:
    """Return one draw's estimate, and its variance, as polynomials in the added effect."""
    weights, flat = fits.weights[0, 0], lines.reshape(-1, lines.shape[2])
    estimates = (flat @ weights).reshape(lines.shape[:2])
    terms = [estimates[:, :-1], estimates[:, -1:], 1.0, 0.0, 0.0]
    if test.studentized:
        scores = test.refits.summed(fits.residuals(flat)[0] * weights).reshape(*lines.shape[:2], -1)
        squares = np.einsum("vpc,vpc->vp", scores, scores)
        crossed = np.einsum("vpc,vc->vp", scores[:, :-1], scores[:, -1])
        terms[2:] = squares[:, :-1], crossed, squares[:, -1:]
    return np.array(np.broadcast_arrays(*terms))


def _pvalues(seen: Floats, null: Floats, effect: Floats | float, enumerated: bool) -> Floats:
    def statistic(terms: Floats) -> Floats:
        variance = terms[2] + 2 * effect * terms[3] + effect**2 * terms[4]
        return safe_ratio(np.square(terms[0] + effect * terms[1]), variance)

    hits = at_least(statistic(null.swapaxes(0, 1)), statistic(seen)).sum(axis=0)
    return np.asarray(pvalue_of(hits, len(null), enumerated))


def _detectable(power: Floats) -> float:
    if not (reached := np.flatnonzero(power >= POWER)).size:
        return np.inf
    ends = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(POWER, power[ends], _EFFECTS[ends]))
