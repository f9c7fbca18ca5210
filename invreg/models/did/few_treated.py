"""The tests of one average effect that serve when few clusters are treated."""

import copy
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.jackknife.worst_case import WorstCaseJackknife
from invreg.core.linalg.algebra import is_nonzero, norm
from invreg.core.linalg.units import BlockFacts
from invreg.core.protocol import Inversion
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS
from invreg.models.did import notes
from invreg.models.did.flips import Flips
from invreg.models.did.hypothesis import EffectHypothesis, EffectTest
from invreg.models.did.intervals import (
    OneTreatedFunction,
    UnevenBlocksFunction,
    block_t_pvalues,
    lau_li_pvalues,
)
from invreg.models.did.panel import Panel


class _OnEstimate(EffectTest):
    """A test from `invreg.core.jackknife`, which takes the estimate's weights and any draws."""

    _test: WorstCaseJackknife | TreatmentPermutations | None

    def __init__(self, hypothesis: EffectHypothesis):
        super().__init__(hypothesis)
        self._draws = hypothesis.fit.draws

    def _function(self, y: Floats) -> Invertible:
        assert self._test is not None
        w, roots, dummy = self._contrast.w, self.root_weights, self._contrast.averages[0].target
        estimate, noise = self._estimate_and_noise(y)
        # The outcome under a null value is these errors, plus a multiple of the effect's dummy.
        errors = (y - y.mean() - estimate * dummy) * roots
        unit = self._standard_error(errors)
        unit = unit if unit > noise else 0.0
        line = np.array([errors / (unit or np.inf), dummy * roots])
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
            reason = notes.no_cluster_to_spare()
            if len(self._contrast.averages) > 1:
                reason = notes.no_cluster_to_spare_in_difference()
            elif self._panel.conditions.size:
                reason = notes.no_cluster_to_spare_with_covariates()
            return Assessment.untestable(reason), None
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
        ranks, within = self._cluster_ranks(), hypothesis.effects.weights_within
        most = min(hypothesis.n_treated, hypothesis.n_controls, heuristics.DID_MAX_BLOCKS)
        for count in range(most, 1, -1):
            blocks = (ranks % count)[self._panel.cluster]
            contrasts = [within(blocks == block, hypothesis.aggregation) for block in range(count)]
            if np.isfinite(contrasts).all():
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
        self._has_covariates = bool(panel.X.shape[1] or panel.effects or panel.trends)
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


def _row_variances(panel: Panel) -> tuple[Floats, Floats]:
    """Return the rows' variances if weights only define the average, and if they are precisions."""
    return np.ones(len(panel.weights)), 1 / panel.weights
