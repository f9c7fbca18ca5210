"""The p-values and intervals of Lau and Li's test, and of the block t-test of an average effect.

Lau and Li (arXiv 2511.05710) test one treated cluster against m controls. Each cluster gives one
normal estimate, and T is the treated one's distance from the controls' mean, in their standard
deviations. The treated cluster's standard deviation is at most rho times each control's, and the
p-value is the largest over all the variances that this allows.

The block t-test has to allow for blocks with unequal weights in the average. The t-test of their
plain mean is exact if they estimate one effect. If their effects differ, that mean is not the
average that is reported. So a value is rejected only if it is also far from the reported estimate,
whose standard error is read from the same spread of the blocks.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from invreg._typing import Floats, Pieces
from invreg.core.intervals.block_t import (
    BlockTFunction,
    WithoutDraws,
    pvalues_of,
    t_statistics,
    tail_bound,
)
from invreg.core.jackknife.tails import SQUARED_SINES, craig_integral
from invreg.core.tolerances import ROUNDING
from invreg.storage import Stored

_LOG_RATIOS = np.linspace(0, 7, 15)  # of the noisier controls' standard deviation to the others'
_REFINEMENTS = 3  # of that grid, each around the worst ratio so far
_COUNT_GRID = 24  # with over twice as many controls, only a grid of counts of noisier ones is tried
_HUGE = 1e6  # a statistic or a rho of this size counts as infinite


def worst_tail(t: float, m: int, rho: float) -> float:
    """Return the largest chance that ``|T|`` exceeds t, with m controls.

    In the worst case the treated cluster has no noise, or else each control has the least
    variance allowed or one other common value (the paper's Theorem 4.3).
    """
    t = min(abs(t), _HUGE)
    largest = float(tail_bound(np.sqrt(m) * t, m))
    if largest == 1 or rho == 0:
        return largest
    grid = np.geomspace(1, m - 1, _COUNT_GRID).round()
    counts = np.arange(1.0, m) if m <= 2 * _COUNT_GRID else np.union1d(grid, m - grid)
    logs, step = np.tile(_LOG_RATIOS, (len(counts), 1)), _LOG_RATIOS[1]
    for _ in range(_REFINEMENTS):
        tails = _tail(t, m, rho, counts[:, None], np.exp(2 * logs))
        worst = np.take_along_axis(logs, tails.argmax(axis=1)[:, None], axis=1)
        logs, step = np.maximum(worst + np.linspace(-step, step, 9), 0), step / 4
        largest = max(largest, float(tails.max()))
    return min(largest, 1.0)


def _tail(t: float, m: int, rho: float, noisy: Floats, variance: Floats) -> Floats:
    """Return the chance that ``|T| > t``, if `noisy` controls have `variance` and the others 1.

    That is the chance that a quadratic form with one positive term is positive, which Craig's
    formula for the normal tail turns into one integral.
    """
    quiet, scale = m - noisy, t * t / (m - 1)
    # The variances of T's numerator, and of the gap between the noisy and the quiet controls' means
    # as it enters the sum of squares. The form has one positive eigenvalue in these two variables.
    top = rho**2 + (quiet + noisy * variance) / m**2
    gap = scale * (noisy + quiet * variance) / m
    squared_covariance = scale * quiet * noisy / m**3 * (variance - 1) ** 2
    product = top * gap - squared_covariance
    root = np.sqrt((top - gap) ** 2 / 4 + product)
    positive = np.where(top > gap, root + (top - gap) / 2, product / (root + abs(top - gap) / 2))
    terms = ((product / positive, 1.0), (scale, quiet - 1), (scale * variance, noisy - 1))
    logs = sum(
        np.asarray(df)[..., None] * np.log1p((size / positive)[..., None] / SQUARED_SINES)
        for size, df in terms
    )
    return craig_integral(np.asarray(logs))


@lru_cache(maxsize=1024)
def critical_value(alpha: float, m: int, rho: float) -> float:
    """Return the ``|T|`` from which `worst_tail` is at most `alpha`."""
    from scipy.optimize import brentq

    if worst_tail(_HUGE, m, rho) > alpha:
        return np.inf
    ends = np.log([0.5 / np.sqrt(m), _HUGE])
    return float(np.exp(brentq(lambda x: worst_tail(np.exp(x), m, rho) - alpha, *ends)))


@lru_cache(maxsize=16)
def _tabulated(m: int, rho: float) -> tuple[Floats, Floats]:
    """Return a grid of values of ``|T|``, and the log of `worst_tail` at each."""
    sizes = np.geomspace(0.5 / np.sqrt(m), 1e3 * (1 + rho), 200)
    return sizes, np.log([max(worst_tail(t, m, rho), 1e-300) for t in sizes])


def lau_li_pvalues(treated: Floats, controls: Floats, rho: float) -> Floats:
    """Interpolate the p-values of zero for many outcomes. `controls` has a row for each."""
    spreads = controls.std(axis=1, ddof=1)
    sizes = np.abs(treated - controls.mean(axis=1)) / np.where(spreads > 0, spreads, np.inf)
    return np.exp(np.interp(sizes, *_tabulated(controls.shape[1], rho)))


@dataclass(frozen=True, eq=False)
class OneTreatedFunction(WithoutDraws, Stored, kind="OneTreatedFunction"):
    """Lau and Li's test at every null value. Its members are those of `Invertible`."""

    estimate: float
    spread: float  # the controls' standard deviation, which must be positive
    n_controls: int
    rho: float

    @classmethod
    def of(cls, treated: float, controls: Floats, rho: float) -> "OneTreatedFunction | None":
        """Return the test, or None if the controls do not vary."""
        spread = float(controls.std(ddof=1))
        if spread <= ROUNDING * np.abs(controls).max():
            return None
        return cls(float(treated - controls.mean()), spread, len(controls), rho)

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        t = np.array([(self.estimate - value) / self.spread])
        return self._statistics_of(t, alternative)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        sizes = np.concatenate([self.statistics(value, alternative)[0] for value in values])
        two_sided = np.array([worst_tail(t, self.n_controls, self.rho) for t in sizes])
        return two_sided if alternative == "two-sided" else np.where(sizes < 0, 1.0, two_sided / 2)

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        level = alpha if alternative == "two-sided" else 2 * alpha
        margin = self.spread * critical_value(level, self.n_controls, self.rho) if level < 1 else 0
        low = -np.inf if alternative == "less" else self.estimate - margin
        return [(low, np.inf if alternative == "greater" else self.estimate + margin)]

    def breakdown(self, alpha: float) -> float:
        """Return the largest rho at which a null of zero is rejected; NaN if there is none."""
        from scipy.optimize import brentq

        def excess(rho: float) -> float:
            return worst_tail(self.estimate / self.spread, self.n_controls, rho) - alpha

        if excess(0.0) > 0:
            return np.nan
        return float(brentq(excess, 0.0, _HUGE)) if excess(_HUGE) > 0 else np.inf


def block_t_pvalues(blocks: Floats, estimates: Floats, error_ratio: float) -> Floats:
    """Return the p-values of many outcomes at a null of zero. `blocks` has a row for each."""
    plain = t_statistics(blocks)
    reported = t_statistics(_recentred(blocks, estimates[:, None], error_ratio))
    return pvalues_of(_nearer_to_zero(plain, reported), blocks.shape[1])


@dataclass(frozen=True, eq=False)
class UnevenBlocksFunction(WithoutDraws, Stored, kind="UnevenBlocksFunction"):
    """The block t-test at every null value. Its members are those of `Invertible`.

    Its interval spans those of two t-tests."""

    plain: BlockTFunction  # centred on the blocks' plain mean
    reported: BlockTFunction  # centred on the reported estimate

    @classmethod
    def of(
        cls, blocks: Floats, estimate: float, error_ratio: float, noise: float
    ) -> "UnevenBlocksFunction":
        """`error_ratio` is the estimate's standard error, as a multiple of the plain mean's."""
        both = blocks, _recentred(blocks, np.array(estimate), error_ratio)
        return cls(*(BlockTFunction.of_estimates(one, noise=noise) for one in both))

    @property
    def estimate(self) -> float:
        return self.reported.estimate

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        t = self._t(np.array([value]), alternative)
        return self._statistics_of(t, alternative)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return pvalues_of(self._t(values, alternative), len(self.plain.scores), alternative)

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        sets = (test.confidence_set(alpha, alternative) for test in (self.plain, self.reported))
        ends = [end for pieces in sets for piece in pieces for end in piece]
        return [(min(ends), max(ends))]

    def _t(self, values: Floats, alternative: str) -> Floats:
        both = self.plain.t(values), self.reported.t(values)
        if alternative == "two-sided":
            return _nearer_to_zero(*both)
        return np.minimum(*both) if alternative == "greater" else np.maximum(*both)


def _recentred(blocks: Floats, centre: Floats, error_ratio: float) -> Floats:
    """Move the blocks' estimates to another mean, and scale their spread by `error_ratio`."""
    return centre + error_ratio * (blocks - blocks.mean(axis=-1, keepdims=True))


def _nearer_to_zero(first: Floats, second: Floats) -> Floats:
    """Return the statistic that is nearer to zero, or zero if they lie on either side of it."""
    return np.clip(0.0, np.minimum(first, second), np.maximum(first, second))
