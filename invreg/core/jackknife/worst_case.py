"""The worst-case jackknife of one estimate: its p-values, and its test at every null value."""

from dataclasses import dataclass, replace

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Pieces
from invreg.core.blocks.within import LEVEL
from invreg.core.groups.base import Draws
from invreg.core.intervals.block_t import WithoutDraws, for_alternative
from invreg.core.intervals.curves import fieller_set, union
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.jackknife.deviations import LinearEstimate
from invreg.core.jackknife.family import Family
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.jackknife.tails import Tails
from invreg.core.linalg.algebra import column_norms, norm
from invreg.core.signflip import safe_ratio
from invreg.core.tolerances import CANCELLED, HUGE_RATIO, TIED_UNITS
from invreg.storage import Stored


@dataclass(frozen=True)
class JackknifeFacts:
    """What notes and methods sections say about a test."""

    has_two_groups: bool  # whether its level is proved for any variances of two groups
    weights_by_leverage: bool
    n_permutations: int = 0  # of the treatment, if the larger of the two p-values counts
    enumerated: bool = False


class WorstCaseJackknife:
    """The test of one estimate. If it is given `permutations`, the larger p-value counts."""

    def __init__(self, estimate: LinearEstimate, permutations: TreatmentPermutations | None = None):
        self._estimate, self._permutations, family = estimate, permutations, Family(estimate)
        weightings = _weightings(estimate)
        tails = [family.tails(scales) for scales in weightings]
        # The choice reads the design alone. Rounding must not make it if the two are the same.
        plain, weighted = (each.power(LEVEL, heuristics.BLOCKS_TARGET_EFFECT) for each in tails)
        self._by_leverage, self._has_two_groups = weighted > plain + 1e-6, family.has_two_groups
        self._scales, self.tails = weightings[self._by_leverage], tails[self._by_leverage]

    def facts(self, draws: Draws) -> JackknifeFacts:
        counts = self._permutations.count(draws) if self._permutations else ()
        return JackknifeFacts(self._has_two_groups, self._by_leverage, *counts)

    def power(self, alpha: float) -> float:
        """Predict the power under normal errors of one variance, without the permutations."""
        return self.tails.power(alpha, heuristics.BLOCKS_TARGET_EFFECT)

    def statistics(self, vectors: Floats) -> Floats:
        """Return the t statistic of zero for each of (outcomes, rows) weighted vectors."""
        lengths = column_norms(vectors.T)
        scores, deviations = self._terms(vectors / np.where(lengths > 0, lengths, 1.0)[:, None])
        return _t_ratio(scores, np.square(deviations).sum(axis=1))

    def pvalues(self, vectors: Floats, draws: Draws, alternative: str = "two-sided") -> Floats:
        t = self.statistics(vectors)
        pvalues = for_alternative(self.tails.largest(t), t, alternative)
        if self._permutations is None:
            return pvalues
        permuted = self._permutations.pvalues(vectors, draws, alternative)
        return _larger(pvalues, permuted, self._permutations.least_pvalue(draws))

    def function(
        self, line: Floats, draws: Draws, estimate: float, unit: float, noise: float
    ) -> "JackknifeFunction":
        """Return the test of ``line[0] + t * line[1]``, with the fields of a `PValueFunction`."""
        scores, deviations = self._terms(line)
        deviations[column_norms(deviations.T) < TIED_UNITS] = 0.0
        squares = (deviations @ deviations.T)[[0, 0, 1], [0, 1, 1]]
        place = estimate, unit, noise
        alone = JackknifeFunction(*place, scores, squares, self.tails)
        if (test := self._permutations) is None:
            return alone
        permuted = test.function(line, draws, *place)
        return replace(alone, permuted=permuted, least_permuted=test.least_pvalue(draws))

    def _terms(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the estimates and their weighted deviations, as if w had length one."""
        estimate, length = self._estimate, norm(self._estimate.w)
        return vectors @ estimate.w / length, estimate.deviations(vectors) * (self._scales / length)


def _weightings(estimate: LinearEstimate) -> list[Floats]:
    """Return the plain jackknife's multipliers of the deviations, and those by leverage.

    The second gives each unit's term Student's quantile for its leverage h, on ``1 / h - 1``
    degrees of freedom. In a design of two groups, that is Banerjee's (1961) rule. Both are scaled
    to estimate the variance without bias if the errors are independent and of one variance.
    """
    from scipy.special import stdtrit

    variances = estimate.deviation_variances()
    unexplained = np.minimum(estimate.variances / np.maximum(variances, CANCELLED**2), 1)
    df = np.maximum(unexplained / np.maximum(1 - unexplained, TIED_UNITS), 1)
    both = np.ones(len(df)), stdtrit(df, 1 - LEVEL / 2) * np.sqrt(unexplained)
    return [scales * np.sqrt(estimate.variances.sum() / (scales**2 @ variances)) for scales in both]


@dataclass(frozen=True, eq=False)
class JackknifeFunction(WithoutDraws, Stored, kind="JackknifeFunction"):
    """The test at every null value b, at ``t = (estimate - b) / unit``. It is an `Invertible`.

    The score is linear in t, and the sum of the squared deviations is quadratic. That sum depends
    on t only with instruments, so any other interval is centred on the estimate.
    """

    estimate: float
    unit: float
    noise: float  # a distance from the estimate that is rounding error
    score: Floats  # s0 and s1 of ``s0 + s1 t``
    squares: Floats  # d0, d1 and d2 of ``d0 + 2 d1 t + d2 t^2``
    tails: Tails
    permuted: Invertible | None = None  # the permutation test, if the larger p-value counts
    least_permuted: float = 0.0  # the least p-value that it can give

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        return self._statistics_of(self._at(self._positions(np.array([value]))), alternative)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        t = self._at(self._positions(values))
        pvalues = for_alternative(self.tails.largest(t), t, alternative)
        if self.permuted is None:
            return pvalues
        return _larger(pvalues, self.permuted.pvalues(values, alternative), self.least_permuted)

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        """Return the pieces of the set of null values with a p-value above `alpha`."""
        both_tails = alpha if alternative == "two-sided" else 2 * alpha
        critical = self.tails.critical_value(both_tails) if both_tails < 1 else 0.0
        if np.isinf(critical):
            return [(-np.inf, np.inf)]

        def is_kept(t: Floats) -> Bools:
            return self._statistics_of(self._at(t), alternative)[0] <= critical

        steps = np.array(fieller_set(self.score, self.squares, critical, is_kept)).reshape(-1, 2)
        # A perfect fit has no unit, and only the infinite ends of its set leave the estimate.
        ends = self.estimate - np.where(np.isinf(steps), 1.0, self.unit) * steps
        pieces = [(float(high), float(low)) for low, high in ends]
        if self.permuted is not None:
            level = max(alpha, self.least_permuted * (1 + TIED_UNITS))
            pieces += self.permuted.confidence_set(level, alternative)
        return union(pieces)

    def _positions(self, values: Floats) -> Floats:
        gaps = self.estimate - values
        with np.errstate(all="ignore"):
            steps = np.clip(gaps / self.unit, -HUGE_RATIO, HUGE_RATIO)
        return np.where(np.abs(gaps) > self.noise, steps, 0.0)

    def _at(self, t: Floats) -> Floats:
        (s0, s1), (d0, d1, d2) = self.score, self.squares
        return _t_ratio(s0 + s1 * t, np.maximum(d0 + 2 * d1 * t + d2 * t * t, 0.0))


def _larger(pvalues: Floats, permuted: Floats, least: float) -> Floats:
    """Take the larger p-value, unless the data are beyond every permutation.

    The permutations then say nothing of smaller levels, such as those of a correction for many
    tests, and must not keep the jackknife from reaching them.
    """
    return np.maximum(pvalues, permuted * (permuted > least * (1 + TIED_UNITS)))


def _t_ratio(scores: Floats, squares: Floats) -> Floats:
    return np.copysign(np.sqrt(safe_ratio(scores**2, squares)), scores)
