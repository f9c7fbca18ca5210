"""The null on one average effect, and what every test of it has in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats
from invreg.core.guarantees import Assessment
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.linalg.algebra import is_nonzero, norm
from invreg.core.protocol import AssessedResult, HypothesisTest, Inversion
from invreg.core.signflip import TestResult
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS
from invreg.estimators.fit import Fit
from invreg.models.did import notes
from invreg.models.did.deviations import AverageEffect
from invreg.models.did.effects import Effects
from invreg.models.did.rules import Contrast


@dataclass(frozen=True, eq=False)
class EffectHypothesis:
    """The null that an average effect on the outcome `y` equals `value`."""

    fit: Fit  # has the draws, the options and the checks of the assumptions
    effects: Effects
    aggregation: Floats  # the aggregation weights that define the average, or a difference
    y: Floats
    value: float = 0.0
    alternative: str = "two-sided"

    @cached_property
    def contrast(self) -> Contrast:
        contrast = self.effects.contrast(self.effects.panel, self.aggregation)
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
        for average in self.contrast.averages:
            weights = average.averaging_weights(self.effects.panel.cluster)
            effective_count = np.sum(weights**2) ** 2 / np.sum(weights**4)
            balanced_count = heuristics.DID_BALANCED_FRACTION * np.count_nonzero(weights)
            if effective_count < min(heuristics.DID_MIN_EFFECTIVE_CLUSTERS, balanced_count):
                return True
        return False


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
