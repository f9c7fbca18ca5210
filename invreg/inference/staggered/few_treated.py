"""Test an average effect that has too few treated or control clusters to flip."""

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.inference.engine.null_problem import BlockFacts
from invreg.inference.guarantees import Assessment
from invreg.inference.inversion import one_treated, uneven_blocks
from invreg.inference.runner import Inversion
from invreg.inference.staggered.contrasts import Contrast, Rule
from invreg.inference.staggered.panel import Panel
from invreg.inference.tolerances import EPS, PERFECT_FIT_ROUNDINGS, SPANNED_LENGTH

_MOST_BLOCKS = 16  # more would add little power
_FEWEST_CARRIERS = 2.5  # with fewer, sign flips mistake unequal effects for evidence
_NO_BLOCKS = (
    "The block t-test needs two blocks, each with a treated cluster and an untreated one to "
    "compare it with."
)
_NO_CONTROLS = (
    "One treated cluster needs two others that are untreated in all of its periods, and whose "
    "outcomes change by different amounts."
)
_LOW_RHO = (
    "Its treated cluster is smaller than some controls, so independent errors alone can make it "
    "{0:g} times as noisy. Leave `rho` out, or use `rho={0:g}` or more."
)


def count_clusters(panel: Panel, contrast: Contrast) -> tuple[int, int]:
    """Count the clusters with target rows, and those that give them their comparisons."""
    periods = np.bincount(panel.period, contrast.target) > 0
    compared = periods[panel.period] & ~contrast.target & _is_used(contrast.w)
    treated, controls = (np.bincount(panel.cluster[rows]) for rows in (contrast.target, compared))
    return int(np.count_nonzero(treated)), int(np.count_nonzero(controls))


def is_lopsided(panel: Panel, contrast: Contrast) -> bool:
    """Say whether one or two of the treated clusters outweigh the others in an average.

    Their errors can then hide that their effects differ from the others', and the many small
    clusters, which agree with each other, reject the true average.
    """
    shares = np.bincount(panel.cluster, contrast.w * contrast.target)
    carriers = np.sum(shares**2) ** 2 / np.sum(shares**4)  # the effective number, by variance
    return bool(carriers < min(_FEWEST_CARRIERS, np.count_nonzero(shares) / 2))


class BlockT:
    """Estimate the effect within blocks of clusters, and take the t-test of those estimates."""

    method = "block-t"

    def __init__(self, panel: Panel, rule: Rule, emphasis: Floats, whole: Contrast, ranks: Ints):
        """Deal the clusters by their dates of adoption, and then by their `ranks`."""
        is_target = np.bincount(panel.cluster, whole.target) > 0
        first = np.zeros(len(ranks))
        np.maximum.at(first, panel.cluster, panel.first)
        places = np.argsort(np.lexsort((ranks, np.bincount(panel.cluster), first, ~is_target)))
        self._contrasts, self._whole = np.zeros((0, len(emphasis))), whole.w
        for count in range(min(*count_clusters(panel, whole), _MOST_BLOCKS), 1, -1):
            blocks = (places % count)[panel.cluster]
            found = [_within(panel, rule, emphasis, blocks == block) for block in range(count)]
            if all(w is not None for w in found):
                self._contrasts = np.array(found)
                self._stretch = _stretch(panel, whole, self._contrasts)
                shares = np.bincount(blocks, whole.w * whole.target).astype(float)
                self._facts = BlockFacts(blocks, shares, 0)
                break

    def invert(self, y: Floats) -> Inversion:
        if not len(self._contrasts):
            return Assessment.untestable(_NO_BLOCKS), None
        noise = PERFECT_FIT_ROUNDINGS * EPS * float((np.abs(self._contrasts) @ np.abs(y)).max())
        blocks, estimate = self._contrasts @ (y - y.mean()), float(self._whole @ (y - y.mean()))
        function = uneven_blocks.UnevenBlocksFunction.of(blocks, estimate, self._stretch, noise)
        return Assessment("exact-if-normal", blocks=self._facts), function

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        blocks, estimates = outcomes @ self._contrasts.T, outcomes @ self._whole
        return uneven_blocks.simulated_pvalues(blocks, estimates, self._stretch)


class OneTreated:
    """Lau and Li's test: take the treated cluster's contrast of periods in each control too."""

    method = "lau-li"

    def __init__(self, panel: Panel, contrast: Contrast, rho: float | None):
        from scipy.sparse import csr_array

        self._panel = panel
        is_own = panel.cluster == panel.cluster[contrast.target][0]
        self._own = contrast.w * is_own
        by_period = np.bincount(panel.period, self._own).astype(float)
        needed = _is_used(by_period)
        usable = needed[panel.period] & ~panel.treated & ~is_own & _lends_weight(panel, contrast)
        rows = np.flatnonzero(
            usable & (np.bincount(panel.unit, usable) == needed.sum())[panel.unit]
        )
        # A cluster of several units takes their weighted mean.
        sizes = np.bincount(panel.unit, panel.weights * usable)[panel.unit[rows]]
        clusters, codes = np.unique(panel.cluster[rows], return_inverse=True)
        sizes = sizes * needed.sum() / np.bincount(codes, sizes)[codes]
        entries = by_period[panel.period[rows]] * sizes, (codes, rows)
        self._controls = csr_array(entries, shape=(len(clusters), len(is_own)))
        self._is_adjusted = bool(panel.X.shape[1] or panel.effects)
        implied = self._implied_rho()
        self._rho = implied if rho is None else rho
        self._reason = _LOW_RHO.format(implied) if max(self._rho, 1) < implied else None

    def invert(self, y: Floats) -> Inversion:
        function = None
        if self._controls.shape[0] > 1:
            treated, controls = self._estimates(y[None] - y.mean())
            function = one_treated.OneTreatedFunction.of(treated[0], controls[0], self._rho)
        if function is None:
            return Assessment.untestable(_NO_CONTROLS), None
        if self._is_adjusted:
            return Assessment("asymptotic", self._reason), function
        return Assessment("exact-if-normal", self._reason), function

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        return one_treated.simulated_pvalues(*self._estimates(outcomes), self._rho)

    def _implied_rho(self) -> float:
        """Return the least rho that holds both for independent rows and for clusters' shocks."""
        squares = self._controls.power(2)
        ratio = max(
            np.max(self._own**2 @ variances / (squares @ variances), initial=1.0)
            for variances in _row_variances(self._panel)
        )
        return float(np.ceil(np.round(10 * np.sqrt(ratio), 6)) / 10)  # up, to a number to report

    def _estimates(self, outcomes: Floats) -> tuple[Floats, Floats]:
        if self._is_adjusted:
            outcomes = np.array([self._panel.untreated_fit.residuals(y) for y in outcomes])
        return outcomes @ self._own, (self._controls @ outcomes.T).T


def _row_variances(panel: Panel) -> tuple[Floats, Floats]:
    """Return the rows' variances if weights only define the average, and if they are precisions."""
    return np.ones(len(panel.weights)), 1 / panel.weights


def _stretch(panel: Panel, whole: Contrast, blocks: Floats) -> float:
    """Return the most that the estimate's standard error is, as a multiple of the plain mean's.

    The errors are those of independent rows, or shocks to the treated clusters' effects.
    """
    contrasts = np.vstack([whole.w, blocks])
    shares = np.array([np.bincount(panel.cluster, w * whole.target) for w in contrasts])
    variances = [contrasts**2 @ rows for rows in _row_variances(panel)] + [(shares**2).sum(axis=1)]
    return len(blocks) * float(np.sqrt(max(one[0] / one[1:].sum() for one in variances)))


def _within(panel: Panel, rule: Rule, emphasis: Floats, rows: Bools) -> Floats | None:
    if (contrast := rule(panel.take(rows), emphasis[rows])) is None:
        return None
    w = np.zeros(len(rows))
    w[rows] = contrast.w
    return w


def _is_used(w: Floats) -> Bools:
    return np.abs(w) > SPANNED_LENGTH * np.abs(w).max()


def _lends_weight(panel: Panel, contrast: Contrast) -> Bools:
    """Mark the rows of the units that the estimator takes as controls."""
    return (np.bincount(panel.unit, _is_used(contrast.w)) > 0)[panel.unit]
