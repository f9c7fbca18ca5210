"""The t-test of a few independent estimates, at every null value.

Ibragimov and Müller (2010) show that the one-sample t-test holds its level, from two estimates up,
if each is normal given its scale, whatever the scales are. Student's tail is right at two-sided
levels up to 8.3%, and the bound of Bakirov and Székely (2006) at every level.

A *score* is a block's estimate, less the null value, times a weight. Weights only change the
scales, so any that do not depend on the outcome keep the level.
"""

from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from invreg._typing import Floats, Pieces
from invreg.core.intervals.curves import fieller_set, union
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.tolerances import HUGE_RATIO, ROUNDING
from invreg.storage import Stored


def tail_bound(t: Floats | float, q: int) -> Floats:
    """Return the largest chance, over all variances, that q scores give as large an ``|t|``."""
    from scipy.special import stdtr

    size = np.minimum(np.abs(t), HUGE_RATIO)
    ratio = (q * size**2 / (size**2 + q - 1))[..., None]  # the squared sum over the sum of squares
    # The worst case has j equal variances, and the others zero.
    j = np.arange(2, q)
    with np.errstate(divide="ignore"):
        fewer = np.sqrt((j - 1) * ratio / np.maximum(j - ratio, 0.0))
    largest = np.maximum(stdtr(j - 1, -fewer).max(axis=-1, initial=0.0), stdtr(q - 1, -size))
    return np.where(size <= 1, 1.0, 2 * largest)


@lru_cache(maxsize=1024)
def critical_value(alpha: float, q: int) -> float:
    """Return the ``|t|`` from which `tail_bound` is at most `alpha`."""
    from scipy.special import stdtrit

    j = np.arange(2, q + 1)
    squares = np.minimum(np.abs(stdtrit(j - 1, alpha / 2)), HUGE_RATIO) ** 2
    on_all = (q - 1) * j * squares / ((q - j) * squares + q * (j - 1))
    return float(np.sqrt(max(on_all.max(), 1.0)))


def t_statistics(scores: Floats) -> Floats:
    """Return the t statistics of scores along the last axis; infinite if they are all equal."""
    mean, spread = scores.mean(axis=-1), scores.std(axis=-1, ddof=1)
    spread = np.where(spread > ROUNDING * np.abs(mean), spread, 0.0)
    return _t_ratio(mean, spread, scores.shape[-1])


def pvalues_of(t: Floats, q: int, alternative: str = "two-sided") -> Floats:
    """Return the p-values of t statistics of q scores.

    Scores that are all equal, as a discrete outcome can give, say nothing about their variance.
    They get the p-value of flipping their signs.
    """
    return for_alternative(np.where(np.isinf(t), 0.5 ** (q - 1), tail_bound(t, q)), t, alternative)


def for_alternative(two_sided: Floats, t: Floats, alternative: str) -> Floats:
    """Turn bounds on both tails of symmetric statistics `t` into p-values for the alternative."""
    if alternative == "two-sided":
        return two_sided
    return np.where(t < 0 if alternative == "greater" else t > 0, 1.0, two_sided / 2)


class WithoutDraws:
    """The members of `Invertible` that all tests without draws share."""

    @property
    def count(self) -> int:
        return 0

    def tied(self) -> float:
        return 0.0

    @staticmethod
    def _statistics_of(t: Floats, alternative: str) -> tuple[Floats, Floats]:
        """Return `t`, turned so that it is large under the alternative, and no draws."""
        return {"two-sided": np.abs(t), "greater": t, "less": -t}[alternative], np.zeros(0)


@dataclass(frozen=True, eq=False)
class BlockTFunction(WithoutDraws, Stored, kind="BlockTFunction"):
    """An `Invertible` t-test, whose scores at a null b are ``scores - (b - estimate) * slopes``.

    The slopes are the weights. With instruments, they are the blocks' first stages.
    """

    estimate: float
    scores: Floats
    slopes: Floats
    noise: float = 0.0  # a distance from the estimate that is rounding error

    @classmethod
    def of_estimates(
        cls, estimates: Floats, weights: Floats | None = None, noise: float = 0.0
    ) -> "BlockTFunction":
        """Test the common mean of two or more estimates. Equal weights give a bounded interval."""
        weights = np.ones(len(estimates)) if weights is None else weights / weights.max()
        mean = float(np.average(estimates, weights=weights))
        gaps = estimates - mean
        is_tied = np.abs(gaps).max() <= max(noise, ROUNDING * abs(mean))
        return cls(mean, weights * gaps * (0.0 if is_tied else 1.0), weights, noise)

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        t = self.t(np.array([value]))
        return self._statistics_of(t, alternative)

    def t(self, values: Floats) -> Floats:
        """Return the t statistic at each null value."""
        gaps = self.estimate - values
        with np.errstate(over="ignore"):
            steps = np.clip(gaps / self._unit, -HUGE_RATIO, HUGE_RATIO)
        return self._t_at(steps * (np.abs(gaps) > self.noise))

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return pvalues_of(self.t(values), len(self.scores), alternative)

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        """Return the pieces of the set of null values with a p-value above `alpha`."""
        q, (means, deviations) = len(self.scores), self._lines
        both_tails = alpha if alternative == "two-sided" else 2 * alpha
        critical = critical_value(both_tails, q) if both_tails < 1 else 0.0
        squares = (deviations @ deviations.T)[[0, 0, 1], [0, 1, 1]] / (q * (q - 1))
        steps = fieller_set(
            means, squares, critical, lambda t: pvalues_of(self._t_at(t), q, alternative) > alpha
        )
        ends = self.estimate - self._unit * np.array(steps).reshape(-1, 2)
        return union([(float(high), float(low)) for low, high in ends])

    @property
    def _unit(self) -> float:
        """The change in the null value that moves the scores by about their own size."""
        return float((np.abs(self.scores).max() or 1.0) / (np.abs(self.slopes).max() or 1.0))

    @property
    def _lines(self) -> tuple[Floats, Floats]:
        """The means of the scaled scores and slopes, and their deviations from those."""
        both = np.array([part / (np.abs(part).max() or 1.0) for part in (self.scores, self.slopes)])
        return both.mean(axis=1), both - both.mean(axis=1, keepdims=True)

    def _t_at(self, steps: Floats) -> Floats:
        means, deviations = self._lines
        spread = (deviations[0] + steps[:, None] * deviations[1]).std(axis=1, ddof=1)
        return _t_ratio(means[0] + steps * means[1], spread, len(self.scores))


@dataclass(frozen=True, eq=False)
class BonferroniFunction(WithoutDraws, Stored, kind="BonferroniFunction"):
    """Several tests of one null value, such as one for each instrument, with Bonferroni's level."""

    tests: tuple[Invertible, ...]

    @property
    def estimate(self) -> float:
        return self.tests[0].estimate

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        by_test = (test.statistics(value, alternative) for test in self.tests)
        return max(by_test, key=lambda pair: float(pair[0][0]))

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return bonferroni([test.pvalues(values, alternative) for test in self.tests])

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        level = alpha / len(self.tests)
        sets = [test.confidence_set(level, alternative) for test in self.tests]
        return reduce(_intersection, sets)


def bonferroni(pvalues: list[Floats]) -> Floats:
    return np.minimum(len(pvalues) * np.min(pvalues, axis=0), 1.0)


def _t_ratio(mean: Floats, spread: Floats, q: int) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(mean == 0, 0.0, np.sqrt(q) * mean / spread)


def _intersection(first: Pieces, second: Pieces) -> Pieces:
    overlaps = [(max(a, c), min(b, d)) for a, b in first for c, d in second]
    return [(low, high) for low, high in overlaps if low <= high]
