"""The tests of one average effect, and the choice among them. Start at `choose_test`.

The estimate is ``w @ y``. Which test suits it depends on how many clusters are treated:

- `Flips` flips the signs of clusters, and `ScoreFlips` is its limit among many clusters.
- `Permutations` of the dates of adoption come with the flips if few clusters are treated.
- `Jackknife` serves an effect that has too few treated or control clusters to flip.
- `BlockT` is another test of few clusters, which runs only if it is asked for.
- `OneTreated` serves an effect with a single treated cluster.
"""

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.fast.sign_sums import products
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment, DrawFacts
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import Invertible, PValueFunction
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.jackknife.worst_case import WorstCaseJackknife
from invreg.core.linalg.algebra import is_nonzero, norm
from invreg.core.linalg.least_squares import LeastSquares, NullSplit, split_columns
from invreg.core.linalg.units import BlockFacts, Units
from invreg.core.options import PROJECTION
from invreg.core.procedure import Procedure
from invreg.core.protocol import AssessedResult, HypothesisTest, Inversion, LargerTest
from invreg.core.runner import Runner
from invreg.core.signflip import TestResult, at_least, pvalue_of
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS
from invreg.estimators.fit import Fit
from invreg.models.did import notes
from invreg.models.did.deviations import AverageEffect
from invreg.models.did.effects import Contrast, Effects, Panel, TwoWayFit
from invreg.models.did.intervals import (
    OneTreatedFunction,
    UnevenBlocksFunction,
    block_t_pvalues,
    lau_li_pvalues,
)


@dataclass(frozen=True, eq=False)
class EffectHypothesis:
    """The null that an average effect on the outcome `y` equals `value`."""

    fit: Fit  # has the draws, the options and the checks of the assumptions
    effects: Effects
    aggregation: Floats  # the aggregation weights that define the average
    y: Floats
    value: float = 0.0
    alternative: str = "two-sided"

    @cached_property
    def contrast(self) -> Contrast:
        contrast = self.effects.rule(self.effects.panel, self.aggregation)
        assert contrast is not None  # `Effects` lists only those that can be estimated
        return contrast

    @cached_property
    def estimate(self) -> AverageEffect:
        return AverageEffect(self.effects, self.aggregation, self.contrast, self.is_unbalanced)

    @cached_property
    def permutations(self) -> TreatmentPermutations | None:
        """Those of the dates of adoption, if "auto" may take them."""
        if self.effects.settings.method != "auto":
            return None
        return TreatmentPermutations.find(self.estimate, [self.effects.panel.period], notes.LEVEL)

    @cached_property
    def flipped_rows(self) -> Bools:
        """All but the treated rows outside the average, whose effects would enter the errors."""
        return ~self.effects.panel.treated | self.contrast.target

    @cached_property
    def n_treated(self) -> int:
        """The number of clusters that have rows in the average."""
        return self.effects.panel.count_clusters(self.contrast.target)

    @cached_property
    def n_controls(self) -> int:
        """The number of clusters that the estimate compares with, in the average's periods."""
        panel, target = self.effects.panel, self.contrast.target
        in_periods = (np.bincount(panel.period, target) > 0)[panel.period]
        return panel.count_clusters(in_periods & ~target & is_nonzero(self.contrast.w))

    @cached_property
    def is_unbalanced(self) -> bool:
        """Whether one or two of the treated clusters outweigh the others in the average.

        Their errors can then hide that their effects differ from the others', and the many small
        clusters, which agree with each other, reject the true average.
        """
        weights = self.contrast.averaging_weights(self.effects.panel.cluster)
        effective_count = np.sum(weights**2) ** 2 / np.sum(weights**4)
        balanced_count = heuristics.DID_BALANCED_FRACTION * np.count_nonzero(weights)
        return bool(effective_count < min(heuristics.DID_MIN_EFFECTIVE_CLUSTERS, balanced_count))


def choose_test(hypothesis: EffectHypothesis) -> "EffectTest | LargerTest[EffectTest]":
    """Return the test that the user asked for, or else the one that suits the design."""
    method = hypothesis.effects.settings.method
    if method == "studentized":
        return _flips(hypothesis)
    by_name: dict[str, type[EffectTest]] = {test.method: test for test in (Jackknife, BlockT)}
    if method in by_name:
        return by_name[method](hypothesis)
    if hypothesis.n_treated == 1:
        return OneTreated(hypothesis)

    has_few = min(hypothesis.n_treated, hypothesis.n_controls) < heuristics.DID_MIN_CLUSTERS_TO_FLIP
    t_test, tried = by_name[hypothesis.fit.options.few_units_method], []
    for set_up in (t_test, _flips) if has_few or hypothesis.is_unbalanced else (_flips, t_test):
        test = set_up(hypothesis)
        if test.assessment.testable and test.assessment.limiting_pvalue <= notes.LEVEL:
            return _with_permutations(test) if isinstance(test, Flips) else test
        tried.append(test)
    # Neither has power, so take the first that at least has a p-value.
    return next((test for test in tried if test.assessment.testable), tried[0])


def _with_permutations(flips: "Flips") -> "EffectTest | LargerTest[EffectTest]":
    """Add permutations to sign flips, if too few clusters are treated to average out skewness."""
    hypothesis = flips.hypothesis
    if hypothesis.fit.options.permutes_clusters and hypothesis.estimate.is_lopsided:
        return LargerTest([flips, Permutations(hypothesis)]) if hypothesis.permutations else flips
    return flips


def _flips(hypothesis: EffectHypothesis) -> "EffectTest":
    """Return the test by sign flips, in its quick form if leverage is negligible."""
    panel, draws = hypothesis.effects.panel, hypothesis.fit.draws
    partial_leverages = np.bincount(panel.cluster, hypothesis.contrast.w**2 / panel.weights)
    if partial_leverages.max() <= heuristics.DID_NEGLIGIBLE_LEVERAGE * partial_leverages.sum():
        null_fit = TwoWayFit(panel, hypothesis.flipped_rows)
        if null_fit.n_columns <= heuristics.DID_NEGLIGIBLE_LEVERAGE * null_fit.df_resid:
            return ScoreFlips(hypothesis, draws, null_fit)
    return Flips(hypothesis, draws)


class EffectTest(HypothesisTest):
    """A test that is inverted once, and reads its assessment and its p-value from the inversion.

    Its `pvalues` are two-sided whatever the alternative, as `calibration()` needs no others.
    """

    method: str

    def __init__(self, hypothesis: EffectHypothesis):
        self.hypothesis = hypothesis
        self._panel, self._contrast = hypothesis.effects.panel, hypothesis.contrast
        self.root_weights = hypothesis.fit.regression.root_weights

    @property
    def assessment(self) -> Assessment:  # type: ignore[override]
        return self._inversion[0]

    def invert(self) -> Inversion:
        return self._inversion

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        assessment, function = self._inversion
        if function is None:
            return TestResult(np.nan, np.zeros(0), np.nan, 0.0, False, self.method, "t"), assessment
        value, alternative = self.hypothesis.value, self.hypothesis.alternative
        observed, null = function.statistics(value, alternative)
        sign = -1 if alternative == "less" else 1  # the function made large values extreme
        result = TestResult(
            statistic=sign * float(observed[0]),
            null=sign * null,
            pvalue=float(function.pvalues(np.array([value]), alternative)[0]),
            tied=function.tied(),
            enumerated=function.count > 0 and self.hypothesis.fit.draws.enumerated,
            method=self.method,
            statistic_name="projection" if function.count else "t",
        )
        return result, assessment

    @cached_property
    def _inversion(self) -> Inversion:
        assessment, function = self._invert(self.hypothesis.y)
        if function is not None:
            direction = self._contrast.w / self.root_weights
            checks = self.hypothesis.fit.runner.parts[0].checks
            assessment = checks.applied(assessment, lambda: direction[:, None] / norm(direction))
        return replace(assessment, method=self.method), function

    @abstractmethod
    def _invert(self, y: Floats) -> Inversion:
        """Invert the test, without the checks of the whole fit, such as that for skewness."""

    def _estimate_and_noise(self, y: Floats) -> tuple[float, float]:
        """Return the average effect, and a distance from it that is rounding error."""
        w = self._contrast.w
        return float(w @ (y - y.mean())), PERFECT_FIT_ROUNDINGS * EPS * float(np.abs(w) @ np.abs(y))


class Flips(EffectTest):
    """The studentized test, with its leverage correction and its guard.

    The estimate ``w @ y`` is that of instrumental variables, with w as the instrument for the dummy
    D of the rows in the average. So the null b is tested by testing w in the regression of
    ``y - b * D``. Other treated rows have no weight, and are left out of that regression.
    """

    method = "studentized"

    def __init__(
        self, hypothesis: EffectHypothesis, draws: Draws, prepared: HypothesisTest | None = None
    ):
        super().__init__(hypothesis)
        self._draws, self._rows, self._prepared = draws, hypothesis.flipped_rows, prepared

    def _invert(self, y: Floats) -> Inversion:
        if self.hypothesis.n_treated == 1:
            return Assessment.untestable(notes.one_cluster_to_flip()), None
        assessment, function = self._invert_flips(y)
        if function is not None and self.hypothesis.is_unbalanced:
            offer_auto = self.hypothesis.effects.settings.method != "auto"
            reason = notes.unbalanced_treated_clusters(offer_auto)
            assessment = replace(assessment, guarantee="none", reasons=(reason,))
        return assessment, function

    def _invert_flips(self, y: Floats) -> Inversion:
        runner, split = self._runner(y)
        return runner.invert_along(split, self._contrast.target[self._rows].astype(float))

    def pvalues(self, outcomes: Floats) -> Floats:
        return self._regression_test().pvalues(outcomes[:, self._rows])

    def on_first_draws(self, n_resamples: int) -> "Flips":
        prepared = self._regression_test().on_first_draws(n_resamples)
        return Flips(self.hypothesis, self._draws.first(n_resamples), prepared)

    def on_other_draws(self, seed: int) -> "Flips":
        prepared = self._regression_test().on_other_draws(seed)
        return Flips(self.hypothesis, self._draws.with_seed(seed), prepared)

    def _regression_test(self) -> HypothesisTest:
        """Return the test of w for simulated outcomes. It is set up once, on an arbitrary one."""
        if self._prepared is None:
            runner, split = self._runner(np.random.default_rng(0).normal(size=len(self._rows)))
            self._prepared = runner.prepare(split, PROJECTION, keep_rows=True)
        return self._prepared

    def _runner(self, y: Floats) -> tuple[Runner, NullSplit]:
        rows, panel = self._rows, self._panel.take(self._rows)
        regression, split = regression_on(panel, y[rows], self._contrast.w[rows])
        # Every cluster has an untreated row, so all effects share their draws.
        draws = self._draws.on_units(Units(len(panel.unit), panel.cluster))
        return Runner([Procedure(regression, draws, self.hypothesis.fit.options)]), split


class ScoreFlips(Flips):
    """The limit of `Flips` among many clusters: it flips their scores, at a fixed variance.

    That takes one pass over the rows. `null_fit` is the two-way model on the flipped rows.
    """

    def __init__(self, hypothesis: EffectHypothesis, draws: Draws, null_fit: TwoWayFit):
        super().__init__(hypothesis, draws)
        self._null_fit = null_fit

    def _invert_flips(self, y: Floats) -> Inversion:
        estimate, noise = self._estimate_and_noise(y)
        dummy = self._contrast.target.astype(float)
        # The scores are linear in the null value, so their value and their slope suffice.
        scores, slopes = self._scores(y - estimate * dummy), self._scores(dummy)
        unit = norm(scores) if norm(scores) > noise else 0.0
        line = np.array([scores / (unit or np.inf), slopes])
        variance, sums = products(line[:, :, None], True), self._signed_sums(line)
        null = Curves(sums, np.broadcast_to(variance, (3, sums.shape[1])))
        observed = Curves(np.array([[0.0], [1.0]]), variance)
        assessment = Assessment("asymptotic", draws=(DrawFacts.of(self._draws),))
        return assessment, PValueFunction(null, observed, False, estimate, unit, noise)

    def pvalues(self, outcomes: Floats) -> Floats:
        scores = np.array([self._scores(y) for y in outcomes])
        hits = at_least(self._signed_sums(scores) ** 2, scores.sum(axis=1)[:, None] ** 2)
        return np.asarray(pvalue_of(hits.sum(axis=1), self._draws.count, self._draws.enumerated))

    def on_first_draws(self, n_resamples: int) -> "ScoreFlips":
        return ScoreFlips(self.hypothesis, self._draws.first(n_resamples), self._null_fit)

    def on_other_draws(self, seed: int) -> "ScoreFlips":
        return ScoreFlips(self.hypothesis, self._draws.with_seed(seed), self._null_fit)

    def _scores(self, y: Floats) -> Floats:
        by_row = self._contrast.w * self._null_fit.residuals(y)
        return np.bincount(self._panel.cluster, by_row).astype(float)

    def _signed_sums(self, terms: Floats) -> Floats:
        """Sum each row of (vectors, clusters) `terms` under the signs of each draw."""
        sums = np.empty((len(terms), self._draws.count))
        for start, stop, part in self._draws.sums(terms):
            sums[:, start:stop] = part
        return sums


class _OnEstimate(EffectTest):
    """A test from `invreg.core.jackknife`, which takes the estimate's weights and any draws."""

    _test: WorstCaseJackknife | TreatmentPermutations | None

    def __init__(self, hypothesis: EffectHypothesis):
        super().__init__(hypothesis)
        self._draws = hypothesis.fit.draws

    def _function(self, y: Floats) -> Invertible:
        assert self._test is not None
        w, roots = self._contrast.w, self.root_weights
        estimate, noise = self._estimate_and_noise(y)
        # The outcome under a null value is these errors, plus a multiple of the effect's dummy.
        errors = (y - y.mean() - estimate * self._contrast.target) * roots
        unit = self._standard_error(errors)
        unit = unit if unit > noise else 0.0
        line = np.array([errors / (unit or np.inf), self._contrast.target * roots])
        return self._test.function(line * norm(w / roots), self._draws, estimate, unit, noise)

    @abstractmethod
    def _standard_error(self, errors: Floats) -> float:
        """Return the rough size of the estimate's error, which is zero for a perfect fit."""

    def pvalues(self, outcomes: Floats) -> Floats:
        assert self._test is not None
        return self._test.pvalues(outcomes * self.root_weights, self._draws, "two-sided")

    def on_first_draws(self, n_resamples: int) -> EffectTest:
        return self._on(self._draws.first(n_resamples))

    def on_other_draws(self, seed: int) -> EffectTest:
        return self._on(self._draws.with_seed(seed))

    def _on(self, draws: Draws) -> EffectTest:
        changed = copy.copy(self)
        changed._draws = draws
        return changed


class Permutations(_OnEstimate):
    """It permutes the dates of adoption. Results give it the name of the flips that it joins."""

    method = Flips.method

    def __init__(self, hypothesis: EffectHypothesis):
        super().__init__(hypothesis)
        self._test = hypothesis.permutations

    def _invert(self, y: Floats) -> Inversion:
        assert isinstance(self._test, TreatmentPermutations)
        counts = (self._test.count(self._draws),)
        return Assessment("asymptotic", permutations=counts), self._function(y)

    def _standard_error(self, errors: Floats) -> float:
        estimate = self.hypothesis.estimate
        return norm(estimate.w * estimate.residuals(errors[None])[0])


class Jackknife(_OnEstimate):
    """The worst-case jackknife. Under "auto", it also permutes the dates of adoption."""

    method = "jackknife"

    def __init__(self, hypothesis: EffectHypothesis):
        super().__init__(hypothesis)
        self._test = None
        if hypothesis.estimate.can_leave_out:
            self._test = WorstCaseJackknife(hypothesis.estimate, hypothesis.permutations)

    def _invert(self, y: Floats) -> Inversion:
        if not isinstance(self._test, WorstCaseJackknife):
            return Assessment.untestable(notes.no_cluster_to_spare()), None
        facts = (self._test.facts(self._draws),)
        return Assessment("normal-family", jackknife=facts), self._function(y)

    def _standard_error(self, errors: Floats) -> float:
        return norm(self.hypothesis.estimate.deviations(errors[None])[0])


class BlockT(EffectTest):
    """It estimates the effect within blocks of clusters, and takes the t-test of the estimates."""

    method = "block-t"

    def __init__(self, hypothesis: EffectHypothesis):
        """Assign the sorted clusters in turn to the most blocks that can each give an estimate."""
        super().__init__(hypothesis)
        self._block_contrasts = np.zeros((0, len(hypothesis.y)))
        ranks = self._cluster_ranks()
        most = min(hypothesis.n_treated, hypothesis.n_controls, heuristics.DID_MAX_BLOCKS)
        for count in range(most, 1, -1):
            blocks = (ranks % count)[self._panel.cluster]
            contrasts = [self._contrast_within(blocks == block) for block in range(count)]
            if all(w is not None for w in contrasts):
                self._block_contrasts = np.array(contrasts)
                self._facts = BlockFacts(blocks, self._contrast.averaging_weights(blocks), 0)
                break

    def _invert(self, y: Floats) -> Inversion:
        contrasts = self._block_contrasts
        if not len(contrasts):
            return Assessment.untestable(notes.no_blocks_with_both_groups()), None
        noise = PERFECT_FIT_ROUNDINGS * EPS * float((np.abs(contrasts) @ np.abs(y)).max())
        centred = y - y.mean()
        by_block, estimate = contrasts @ centred, float(self._contrast.w @ centred)
        function = UnevenBlocksFunction.of(by_block, estimate, self._error_ratio, noise)
        return Assessment("exact-if-normal", blocks=self._facts), function

    def pvalues(self, outcomes: Floats) -> Floats:
        by_block, estimates = outcomes @ self._block_contrasts.T, outcomes @ self._contrast.w
        return block_t_pvalues(by_block, estimates, self._error_ratio)

    def _cluster_ranks(self) -> Ints:
        """Rank the clusters in the average first, then by date of adoption, size and label."""
        panel, label_ranks = self._panel, self.hypothesis.effects.label_ranks
        is_target = np.bincount(panel.cluster, self._contrast.target) > 0
        adoption = np.zeros(len(label_ranks))
        np.maximum.at(adoption, panel.cluster, panel.first)
        sizes = np.bincount(panel.cluster)
        return np.argsort(np.lexsort((label_ranks, sizes, adoption, ~is_target)))

    def _contrast_within(self, rows: Bools) -> Floats | None:
        """Return the weights of the estimate from some rows alone; None if they give none."""
        rule, aggregation = self.hypothesis.effects.rule, self.hypothesis.aggregation
        if (contrast := rule(self._panel.take(rows), aggregation[rows])) is None:
            return None
        w = np.zeros(len(rows))
        w[rows] = contrast.w
        return w

    @cached_property
    def _error_ratio(self) -> float:
        """The most that the estimate's standard error is, as a multiple of the blocks' mean's.

        The errors are those of independent rows, or shocks to the treated clusters' effects.
        """
        panel, target = self._panel, self._contrast.target
        contrasts = np.vstack([self._contrast.w, self._block_contrasts])
        by_cluster = np.array([np.bincount(panel.cluster, w * target) for w in contrasts])
        variances = [contrasts**2 @ by_row for by_row in _row_variances(panel)]
        variances.append((by_cluster**2).sum(axis=1))
        largest = max(variance[0] / variance[1:].sum() for variance in variances)
        return len(self._block_contrasts) * float(np.sqrt(largest))


class OneTreated(EffectTest):
    """Lau and Li's test. It takes the treated cluster's contrast of periods in each control too."""

    method = "lau-li"

    def __init__(self, hypothesis: EffectHypothesis):
        from scipy.sparse import csr_array

        super().__init__(hypothesis)
        panel, contrast = self._panel, self._contrast
        in_treated = panel.cluster == panel.cluster[contrast.target][0]
        self._treated_contrast = contrast.w * in_treated
        by_period = np.bincount(panel.period, self._treated_contrast).astype(float)
        needed = is_nonzero(by_period)
        # A control is a unit that the estimator uses, and that is untreated in all those periods.
        in_used_unit = (np.bincount(panel.unit, is_nonzero(contrast.w)) > 0)[panel.unit]
        usable = needed[panel.period] & ~panel.treated & ~in_treated & in_used_unit
        is_complete = (
            np.rint(np.bincount(panel.unit, panel.shares_of_cells * usable)) == needed.sum()
        )
        rows = np.flatnonzero(usable & is_complete[panel.unit])
        # A cluster of several units takes their weighted mean.
        totals = np.bincount(panel.unit, panel.weights * usable)
        sizes = totals[panel.unit[rows]] * panel.shares_of_cells[rows]
        clusters, codes = np.unique(panel.cluster[rows], return_inverse=True)
        fractions = sizes * needed.sum() / np.bincount(codes, sizes)[codes]
        entries = by_period[panel.period[rows]] * fractions, (codes, rows)
        self._control_contrasts = csr_array(entries, shape=(len(clusters), len(in_treated)))
        self._has_covariates = bool(panel.X.shape[1] or panel.effects)
        rho = hypothesis.effects.settings.rho
        self._rho = self._implied_rho if rho is None else rho

    def _invert(self, y: Floats) -> Inversion:
        function = None
        if self._control_contrasts.shape[0] > 1:
            treated, controls = self._estimates(y[None] - y.mean())
            function = OneTreatedFunction.of(treated[0], controls[0], self._rho)
        if function is None:
            return Assessment.untestable(notes.too_few_control_clusters()), None
        assessment = Assessment("asymptotic" if self._has_covariates else "exact-if-normal")
        if max(self._rho, 1) < self._implied_rho:
            assessment = replace(assessment, reasons=(notes.rho_too_low(self._implied_rho),))
        return assessment, function

    def pvalues(self, outcomes: Floats) -> Floats:
        return lau_li_pvalues(*self._estimates(outcomes), self._rho)

    @cached_property
    def _implied_rho(self) -> float:
        """The least rho that holds both for independent rows and for shocks to whole clusters."""
        squares = self._control_contrasts.power(2)
        ratio = max(
            np.max(self._treated_contrast**2 @ variances / (squares @ variances), initial=1.0)
            for variances in _row_variances(self._panel)
        )
        # It is rounded up to one decimal, so that the reported value is the one used.
        return float(np.ceil(np.round(10 * np.sqrt(ratio), 6)) / 10)

    def _estimates(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Return each outcome's contrast in the treated cluster, and those in the controls."""
        if self._has_covariates:
            outcomes = np.array([self._panel.untreated_fit.residuals(y) for y in outcomes])
        return outcomes @ self._treated_contrast, (self._control_contrasts @ outcomes.T).T


def regression_on(panel: Panel, y: Floats, w: Floats) -> tuple[LeastSquares, NullSplit]:
    """Return the regression whose last column has the score ``w @ y``, and that column's null."""
    effects = (panel.unit, panel.period, *panel.effects)
    regression = LeastSquares(
        y,
        np.column_stack([panel.X, w / panel.weights]),
        absorbed=[np.unique(codes, return_inverse=True)[1] for codes in effects],
        weights=None if (panel.weights == 1).all() else panel.weights,
    )
    return regression, split_columns(regression, [panel.X.shape[1]], np.zeros(1))


def _row_variances(panel: Panel) -> tuple[Floats, Floats]:
    """Return the rows' variances if weights only define the average, and if they are precisions."""
    return np.ones(len(panel.weights)), 1 / panel.weights
