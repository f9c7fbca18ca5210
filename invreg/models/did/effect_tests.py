"""Test an average effect by flipping clusters.

The estimate ``w @ y`` is that of instrumental variables, with w as the instrument for the target
rows' dummy D. So the null b is tested by testing w in the regression of ``y - b * D``. Other
treated rows have no weight and are left out, so that their effects do not enter the errors.

Test an average effect that has too few treated or control clusters to flip.
"""

from functools import cached_property

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core import heuristics
from invreg.core.fast.sign_sums import products
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment, DrawFacts
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares, NullSplit, split_columns
from invreg.core.linalg.units import BlockFacts, Units
from invreg.core.options import PROJECTION, FitOptions
from invreg.core.protocol import HypothesisTest, Inversion
from invreg.core.runner import Procedure, Runner
from invreg.core.signflip import at_least, pvalue_of
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS, SPANNED_LENGTH
from invreg.models.did.effects import Contrast, Panel, Rule, TwoWayFit
from invreg.models.did.intervals import (
    OneTreatedFunction,
    UnevenBlocksFunction,
    block_t_pvalues,
    lau_li_pvalues,
)
from invreg.notes import legacy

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


class Flips:
    """The studentized test, with its leverage correction and its guard."""

    method = "studentized"

    def __init__(self, panel: Panel, contrast: Contrast, draws: Draws, options: FitOptions):
        self._panel, self._contrast, self._draws, self._options = panel, contrast, draws, options
        self._rows = ~panel.treated | contrast.target

    def invert(self, y: Floats) -> Inversion:
        runner, split = self._runner(y)
        return runner.invert_along(split, 1.0 * self._contrast.target[self._rows])

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        """Return the p-values of (outcomes, rows) simulated outcomes, at a null of zero."""
        test = self._prepared.on_first_draws(n_draws).on_other_draws(seed)
        return test.pvalues(outcomes[:, self._rows])

    @cached_property
    def _prepared(self) -> HypothesisTest:
        runner, split = self._runner(np.random.default_rng(0).normal(size=len(self._rows)))
        return runner.prepare(split, PROJECTION, keep_rows=True)

    def _runner(self, y: Floats) -> tuple[Runner, NullSplit]:
        rows, panel = self._rows, self._panel.take(self._rows)
        regression, split = regression_on(panel, y[rows], self._contrast.w[rows])
        # Every cluster has an untreated row, so all effects share their draws.
        draws = self._draws.on_units(Units(len(panel.unit), panel.cluster))
        return Runner([Procedure(regression, draws, self._options)]), split


class ScoreFlips(Flips):
    """What that test tends to among many clusters: flips of their scores, in one pass."""

    def invert(self, y: Floats) -> Inversion:
        estimate, target = float(self._contrast.w @ (y - y.mean())), 1.0 * self._contrast.target
        scores, slopes = self._scores(y - estimate * target), self._scores(target)
        noise = PERFECT_FIT_ROUNDINGS * EPS * float(np.abs(self._contrast.w) @ np.abs(y))
        unit = norm(scores) if norm(scores) > noise else 0.0
        line = np.array([scores / (unit or np.inf), slopes])
        bottom, sums = products(line[:, :, None], True), _signed_sums(self._draws, line)
        null = Curves(sums, np.broadcast_to(bottom, (3, sums.shape[1])))
        observed = Curves(np.array([[0.0], [1.0]]), bottom)
        assessment = Assessment("asymptotic", draws=(DrawFacts.of(self._draws),))
        return assessment, PValueFunction(null, observed, False, estimate, unit, noise)

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        scores = np.array([self._scores(y) for y in outcomes])
        draws = self._draws.first(n_draws).afresh(seed)
        hits = at_least(_signed_sums(draws, scores) ** 2, scores.sum(axis=1)[:, None] ** 2)
        return np.asarray(pvalue_of(hits.sum(axis=1), draws.count, draws.enumerated))

    @cached_property
    def fit(self) -> TwoWayFit:
        return TwoWayFit(self._panel, self._rows)

    def _scores(self, y: Floats) -> Floats:
        return np.bincount(self._panel.cluster, self._contrast.w * self.fit.residuals(y)).astype(
            float
        )


def flips_of(panel: Panel, contrast: Contrast, draws: Draws, options: FitOptions) -> Flips:
    """Return the test that the design needs."""
    shares = np.bincount(panel.cluster, contrast.w**2 / panel.weights)
    if shares.max() <= heuristics.DID_NEGLIGIBLE_LEVERAGE * shares.sum():
        test = ScoreFlips(panel, contrast, draws, options)
        if test.fit.n_columns <= heuristics.DID_NEGLIGIBLE_LEVERAGE * test.fit.df_resid:
            return test
    return Flips(panel, contrast, draws, options)


def _signed_sums(draws: Draws, terms: Floats) -> Floats:
    sums = np.empty((len(terms), draws.count))
    for start, stop, part in draws.sums(terms):
        sums[:, start:stop] = part
    return sums


def count_clusters(panel: Panel, contrast: Contrast) -> tuple[int, int]:
    """Count the clusters with target rows, and those that give them their comparisons."""
    periods = np.bincount(panel.period, contrast.target) > 0
    compared = periods[panel.period] & ~contrast.target & _is_used(contrast.w)
    treated, controls = (np.bincount(panel.cluster[rows]) for rows in (contrast.target, compared))
    return int(np.count_nonzero(treated)), int(np.count_nonzero(controls))


def is_unbalanced(panel: Panel, contrast: Contrast) -> bool:
    """Say whether one or two of the treated clusters outweigh the others in an average.

    Their errors can then hide that their effects differ from the others', and the many small
    clusters, which agree with each other, reject the true average.
    """
    shares = np.bincount(panel.cluster, contrast.w * contrast.target)
    carriers = np.sum(shares**2) ** 2 / np.sum(shares**4)  # the effective number, by variance
    return bool(carriers < min(heuristics.DID_MIN_EFFECTIVE_CLUSTERS, np.count_nonzero(shares) / 2))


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
        for count in range(min(*count_clusters(panel, whole), heuristics.DID_MAX_BLOCKS), 1, -1):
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
            return Assessment.untestable(legacy("", _NO_BLOCKS)), None
        noise = PERFECT_FIT_ROUNDINGS * EPS * float((np.abs(self._contrasts) @ np.abs(y)).max())
        blocks, estimate = self._contrasts @ (y - y.mean()), float(self._whole @ (y - y.mean()))
        function = UnevenBlocksFunction.of(blocks, estimate, self._stretch, noise)
        return Assessment("exact-if-normal", blocks=self._facts), function

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        blocks, estimates = outcomes @ self._contrasts.T, outcomes @ self._whole
        return block_t_pvalues(blocks, estimates, self._stretch)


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
        self._reason = (
            (legacy("", _LOW_RHO.format(implied)),) if max(self._rho, 1) < implied else ()
        )

    def invert(self, y: Floats) -> Inversion:
        function = None
        if self._controls.shape[0] > 1:
            treated, controls = self._estimates(y[None] - y.mean())
            function = OneTreatedFunction.of(treated[0], controls[0], self._rho)
        if function is None:
            return Assessment.untestable(legacy("", _NO_CONTROLS)), None
        if self._is_adjusted:
            return Assessment("asymptotic", self._reason), function
        return Assessment("exact-if-normal", self._reason), function

    def pvalues(self, outcomes: Floats, n_draws: int, seed: int) -> Floats:
        return lau_li_pvalues(*self._estimates(outcomes), self._rho)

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
