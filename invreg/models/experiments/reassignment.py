"""The test of one hypothesis about a treatment's coefficients, by re-assigning the treatment.

A null that fixes the differences between some arms is sharp for them: less those effects, their
units' outcomes would be the same in any of them. Only those units are re-assigned, and the test is
exact whatever the other arms do. Any other null is weak. The effects that it leaves open are
estimated and subtracted, every unit is re-assigned, and the robust t is valid in large samples
(Wu and Ding 2021).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.guarantees import REASSIGNED, Assessment
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.units import Units
from invreg.core.protocol import AssessedResult, HypothesisTest, Inversion
from invreg.core.signflip import TestResult, at_least, pvalue_of
from invreg.core.tolerances import CONTRADICTION, SPANNED_SQUARE
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.models.experiments import notes
from invreg.models.experiments.assignments import (
    Assignments,
    Experiment,
    GivenAssignments,
    SwappedPaths,
)
from invreg.models.experiments.columns import RebuiltColumns
from invreg.models.experiments.refits import Refits, StratifiedRefits, invert_one_column
from invreg.notes import Note
from invreg.resources import drawing

METHOD = "randomization"
_LEVEL = 0.05
_ALL_EXPLAINED = "The controls explain every assignment drawn; use fewer of them."

# By contrast and reading: the test at every null value, and the number of assignments drawn for it.
InversionCache = dict[tuple[bytes, int], tuple[PValueFunction, int]]


@dataclass(frozen=True, eq=False)
class ReassignmentTest(HypothesisTest):
    """The test of ``matrix @ beta = values``. The rows of `matrix` are independent contrasts."""

    experiment: Experiment
    fit: Fit
    matrix: Floats
    values: Floats
    alternative: str
    statistic: str  # "coefficient" or "t"
    seems_assigned_by_cluster: bool  # against the design described, which voids any guarantee
    inversions: InversionCache  # shared by a fit's tests, so that each contrast is drawn for once
    reading: int = 0  # which of `Experiment.eligible` applies, if it has any

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        if len(self.matrix) > 1:
            return self._joint_result(), self.assessment
        value = float(self.values[0])
        result = result_at(self.function, value, self.alternative, self.statistic, self.fit)
        return result, self.assessment

    def invert(self) -> Inversion:
        return self.assessment, self.function

    @cached_property
    def assessment(self) -> Assessment:  # type: ignore[override]
        n_main, n_tested = len(self.experiment.own), len(self.experiment.tested)
        # Beside its interactions, a coefficient is the effect at one value of the covariates.
        leaves_interactions = n_main < n_tested and len(self.matrix) < n_tested
        if self.is_sharp and not leaves_interactions:
            assessment = REASSIGNED
        elif not self.studentized:
            assessment = Assessment("none", (notes.weak_null_needs_t(),))
        elif leaves_interactions and self._rests_on_few_noisy_units():
            involved = np.flatnonzero(self.matrix.any(axis=0)).tolist()
            offer_exact = self.fit.runs_with(involved, method="exact")
            assessment = Assessment("asymptotic", (notes.few_noisy_units(offer_exact),))
        else:
            assessment = Assessment("asymptotic")
        if self.seems_assigned_by_cluster:  # a note on the whole fit says why
            return replace(assessment, guarantee="none")
        return assessment

    @property
    def function(self) -> PValueFunction:
        """The test of a single contrast at every null value."""
        return self._inversion()[0]

    @property
    def n_drawn(self) -> int:
        """The assignments drawn for `function`, with those that the controls explain."""
        return self._inversion()[1]

    @property
    def studentized(self) -> bool:
        return self.statistic == "t"

    @property
    def is_sharp(self) -> bool:
        return self._arm_classes is not None

    def notes_on_draws(self) -> list[Note]:
        """Say if a single contrast has too few draws, or has lost some."""
        function = self.function
        n_tied = int(function.enumerated)  # the actual assignment
        if self.alternative == "two-sided":  # its mirror image may tie as well
            n_tied = round(function.tied() * function.count)
        return _notes_on_draws(function.count, n_tied, function.enumerated, self.n_drawn)

    def notes_on_joint_draws(self, result: TestResult) -> list[Note]:
        """Say if the `result` of a joint test has too few draws, or has lost some."""
        n_tied = round(result.tied * len(result.null)) if result.enumerated else 0
        return _notes_on_draws(len(result.null), n_tied, result.enumerated, self.draws.count)

    # What the draws change

    @cached_property
    def clusters(self) -> Units:
        return self.experiment.clusters()

    @cached_property
    def strata(self) -> Ints:
        """The groups of units within which arms are swapped."""
        experiment, strata = self.experiment, self.experiment.strata
        splits = [] if self._arm_classes is None else [self._arm_classes[experiment.arms]]
        if experiment.eligible:
            splits.append(1 * experiment.eligible[self.reading])
        for split in splits:
            if np.ptp(split):
                strata = np.unique(strata * (split.max() + 1) + split, return_inverse=True)[1]
        return strata

    @cached_property
    def draws(self) -> Assignments:
        """The re-assignments: of a column's values if no other column changes, and else of arms."""
        if not self._changes_one_column:
            return self.refits.draws
        experiment, (j,) = self.experiment, self.changed
        if experiment.given is not None:
            return GivenAssignments(experiment.given, experiment.design.X[:, j])
        return self._swapped(experiment.features[:, :, experiment.own.index(j)][experiment.arms])

    @cached_property
    def changed(self) -> list[int]:
        """The columns that some draw changes."""
        experiment, classes = self.experiment, self._arm_classes
        features = experiment.features
        if classes is None:
            return list(experiment.recipes)
        first_in_class = np.unique(classes, return_index=True)[1][classes]
        varies = (features != features[first_in_class]).any(axis=(0, 1))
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
        """The regression under each assignment of arms."""
        experiment, fixed = self.experiment, self.fixed
        features, draws = self._assignments_of_arms()
        recipes = [experiment.recipes[j] for j in self.changed]
        columns = RebuiltColumns(features, experiment.periods, recipes)
        # The dummies of re-assigned absorbed effects come after the design's columns.
        contrasts = np.pad(self.matrix, ((0, 0), (0, len(experiment.recipes))))[:, self.changed]
        nuisance, roots = fixed.effects.extended(fixed.basis), fixed.root_weights
        setup = columns, contrasts, nuisance, roots, self.clusters, draws, self.studentized
        if experiment.cell_covariates is None:
            return Refits(*setup)
        coding = np.column_stack([np.ones(len(features)), features[:, 0, : len(experiment.own)]])
        arm_contrasts = self.matrix[:, experiment.own] @ np.linalg.inv(coding)[1:]
        strata = experiment.strata[experiment.units]
        return StratifiedRefits(*setup, strata, experiment.cell_covariates, arm_contrasts)

    def null_outcome(self, values: Floats) -> Floats:
        """Return the outcome less the effects under a null, and less the fixed columns' fit."""
        if self.is_sharp:
            resid = self.fixed.resid - self._effects(values)
        else:
            runner, split = self.fit.restricted(self.matrix, values)
            regression = runner.regression
            resid = regression.resid + regression.basis @ split.tested @ split.departure
        return resid if np.linalg.norm(resid) > self.fixed.noise else 0 * resid

    def _effects(self, values: Floats) -> Floats:
        """Return the rows' effects under a sharp null, less the fixed columns' fit."""
        effects = self.experiment.design.X @ np.linalg.pinv(self.matrix) @ values
        return self.refits.nuisance.residualize(effects * self.fixed.root_weights)

    @cached_property
    def _arm_classes(self) -> Ints | None:
        """One code for each set of arms whose differences the null fixes; None if it is weak."""
        experiment, n_main = self.experiment, len(self.experiment.own)
        has_main_only = not np.delete(self.matrix, experiment.own, axis=1).any()
        n_fixed = len(self.matrix)
        if n_fixed == len(experiment.tested) or (has_main_only and n_fixed == n_main):
            return np.zeros(len(experiment.features), dtype=np.intp)
        if not has_main_only:
            return None
        # Arms are in one class if they differ only in directions that the contrasts fix.
        contrasts, features = self.matrix[:, experiment.own], experiment.features[:, :, :n_main]
        free = features - features @ np.linalg.pinv(contrasts) @ contrasts
        free = np.round(free.reshape(len(free), -1) / np.abs(features).max(), 9) + 0.0
        _, first, classes = np.unique(free, axis=0, return_index=True, return_inverse=True)
        # Swaps within the classes must then reveal every contrast.
        gaps = (features - features[first[classes.ravel()]]).reshape(-1, n_main)
        rank = np.linalg.matrix_rank(gaps, CONTRADICTION * np.abs(features).max())
        return classes.ravel() if rank == n_fixed else None

    @property
    def _changes_one_column(self) -> bool:
        """Whether the tested column is all that changes, for which there is a faster way."""
        return len(self.changed) == 1 and self.matrix[0, self.changed[0]] == 1

    def _assignments_of_arms(self) -> tuple[Floats, Assignments]:
        """Return the arms' features, and assignments whose values are the arms' numbers."""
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
        units, options = self.experiment.units, self.fit.options
        periods = self.experiment.periods if paths.shape[1] > 1 else np.zeros_like(units)
        return SwappedPaths(paths, self.strata, units, periods, options.seed, options.n_resamples)

    # Running the draws, and judging them

    def _inversion(self) -> tuple[PValueFunction, int]:
        if (key := (self.matrix.tobytes(), self.reading)) not in self.inversions:
            with drawing(self.draws.count):
                function = self._draw_function()
            if not function.count:
                raise InvregError(_ALL_EXPLAINED)
            self.inversions[key] = function, self.draws.count
        return self.inversions[key]

    def _draw_function(self) -> PValueFunction:
        runner, split = self.fit.restricted(self.matrix, np.zeros(1))
        regression, estimate = runner.regression, float(split.estimate or 0.0)
        if self._changes_one_column:
            return invert_one_column(regression, split, self.draws, self.clusters, self.studentized)
        resid = self.null_outcome(np.array([estimate]))
        if self.is_sharp:
            direction = self._effects(np.ones(1))
        else:
            direction = regression.basis @ split.tested[:, 0] * split.columns[0, 0]
        return self.refits.invert(resid, direction, estimate, regression.noise)

    def _joint_result(self) -> TestResult:
        with drawing(self.draws.count):
            observed, null = self.refits.joint(self.null_outcome(self.values))
        if not null.size:
            raise InvregError(_ALL_EXPLAINED)
        above, enumerated = at_least(null, observed), self.draws.enumerated
        pvalue = float(pvalue_of(np.count_nonzero(above), len(null), enumerated))
        tied = float(np.mean(above & at_least(observed, null)))
        name = "Wald" if self.studentized else "explained sum of squares"
        result = TestResult(observed, null, pvalue, tied, enumerated, METHOD, name)
        return result.scaled(_small_sample_factor(self.fit) ** 2 if self.studentized else 1)

    def _rests_on_few_noisy_units(self) -> bool:
        """Tell whether a few high-leverage units, perhaps noisy ones, determine the estimate.

        The null's fit spreads such a unit's error over the other arm, whose residuals then seem to
        agree with it. Re-assignments break that agreement, so the actual t looks too extreme.
        """
        runner, split = self.fit.restricted(self.matrix, np.zeros(len(self.matrix)))
        regression, units = runner.regression, self.clusters
        partial_leverages = np.square(regression.basis @ split.tested).mean(axis=1)
        n_effective = 1 / np.square(units.sum(partial_leverages)).sum()
        few = min(heuristics.INTERACTION_FEW_UNITS, heuristics.INTERACTION_FEW_SHARE * units.count)
        if n_effective >= few:
            return False
        shrinkage = np.maximum(1 - regression.leverages(), SPANNED_SQUARE)
        variances = np.square(regression.resid) / shrinkage
        return bool(
            n_effective < heuristics.INTERACTION_MIN_UNITS
            or partial_leverages @ variances > heuristics.INTERACTION_NOISE_RATIO * variances.mean()
        )


def result_at(
    function: PValueFunction, value: float, alternative: str, statistic: str, fit: Fit
) -> TestResult:
    """Test one null value, and put the statistics on the scale of a coefficient or a t."""
    if statistic == "t":
        scale = _small_sample_factor(fit)
    else:
        scale = abs(function.estimate - value) if function.perfect_fit else function.unit
    if alternative == "less":
        scale = -scale
    observed, null = function.statistics(value, alternative)
    if alternative == "two-sided":
        observed, null = np.sqrt(observed), np.sqrt(null)
    pvalue = float(function.pvalues(np.array([value]), alternative)[0])
    tied, enumerated = function.tied(), function.enumerated
    return TestResult(
        float(scale * observed[0]), scale * null, pvalue, tied, enumerated, METHOD, statistic
    )


def _small_sample_factor(fit: Fit) -> float:
    """Return the usual correction of a robust t, as in statsmodels."""
    n, cluster = fit.regression.n_rows, fit.design.cluster
    n_units = cluster.n_levels if cluster else n
    return float(np.sqrt((n_units - 1) / n_units * fit.regression.df_resid / (n - 1)))


def _notes_on_draws(n_usable: int, n_tied: int, enumerated: bool, n_drawn: int) -> list[Note]:
    """Judge a test's draws, of which `n_tied` equal the data whatever the null value."""
    all_notes, n_added = [], 0 if enumerated else 1  # the data count as one more random draw
    total = n_usable + n_added
    if (smallest := (n_tied + n_added) / total) > _LEVEL:
        smallest = float(f"{smallest:.3g}")  # so that notes which read the same are equal
        all_notes.append(notes.too_few_assignments(total, smallest, _LEVEL, enumerated))
    if n_drawn != n_usable:
        all_notes.append(notes.assignments_left_out(n_drawn - n_usable))
    return all_notes
