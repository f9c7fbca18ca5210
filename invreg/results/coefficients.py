"""P-values and confidence sets of single coefficients, computed on demand and kept."""

from collections.abc import Iterator

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError, PowerWarning, warn
from invreg.inference import multiple
from invreg.inference.guarantees import NOT_IDENTIFIED, SATURATED, Assessment
from invreg.inference.inversion.pvalue_function import PValueFunction
from invreg.remarks import Remark, issue
from invreg.results.advice import Advice, Tested
from invreg.results.fit import Fit

_KEPT_DRAWS = 5_000_000  # over all coefficients, at 40 bytes each
Pieces = list[tuple[float, float]]


class CoefficientTests:
    """An entry is stored only when it is complete, so an interrupt loses nothing but time."""

    def __init__(self, fit: Fit, advice: Advice):
        self._fit, self._advice = fit, advice
        self._functions: dict[int, PValueFunction] = {}
        self._sets: dict[tuple[int, float, str], Pieces] = {}
        self._pvalues: dict[int, float] = {}
        self._tied: dict[int, float] = {}
        self.assessments: dict[int, Assessment] = {}

    def pvalues(self, positions: list[int]) -> Floats:
        for _ in self._each([j for j in positions if j not in self._pvalues]):
            pass
        return np.array([self._pvalues[j] for j in positions])

    def sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        """Return each coefficient's confidence set; empty if it cannot be tested."""
        new = [j for j in positions if (j, alpha, alternative) not in self._sets]
        for j, function in self._each(new):
            self._sets[j, alpha, alternative] = function.confidence_set(alpha, alternative)
        return [list(self._sets.get((j, alpha, alternative), [])) for j in positions]

    def function(self, position: int) -> PValueFunction:
        found = dict(self._each([position]))
        if not found:
            name = self._fit.design.names[position]
            raise InvregError(f"{name!r} cannot be tested. {self.assessments[position].reason}")
        return found[position]

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Adjust by "minP" or "maxT" for the family-wise error, leaving out degenerate tests."""
        fit = self._fit
        if obstacle := fit.runner.method.no_common_draws:
            raise InvregError(
                f"{'Max-T' if rule == 'maxT' else 'Min-P'} compares the coefficients draw by "
                f"draw, and {obstacle}. Use `adjusted_pvalues(method='holm')`."
            )
        statistics = {j: f.statistics(0.0) for j, f in self._each(positions) if self._tied[j] < 1}
        pvalues = self.pvalues(positions)
        adjusted = dict(zip(positions, pvalues, strict=True))
        if statistics:
            observed = np.concatenate([seen for seen, _ in statistics.values()])
            null = np.array([drawn for _, drawn in statistics.values()])
            if not fit.runner.method.is_studentized:  # each has its own scale
                scales = null.mean(axis=1)
                scales[scales == 0] = 1.0
                observed, null = observed / scales, null / scales[:, None]
            step_down = multiple.step_down_max_t if rule == "maxT" else multiple.step_down_min_p
            stepped = step_down(observed, null, fit.draws.enumerated)
            adjusted.update(zip(statistics, stepped, strict=True))
        result = np.array(list(adjusted.values()))
        worse = multiple.worse_than_holm(result, pvalues, fit.draws.count)
        if rule == "maxT" and worse.size:
            warn(max_t_remark(fit.names([positions[i] for i in worse])), PowerWarning)
        return result

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the level for each interval at which they all cover at once."""
        tested = [j for j, p in zip(positions, self.pvalues(positions), strict=True) if p == p]
        if len(tested) < 2 or self._fit.runner.method.no_common_draws:
            return alpha / max(len(tested), 1)
        # Each coefficient's draws are taken at its estimate, the best guess of the true null.
        null = [f.statistics(f.estimate, alternative)[1] for _, f in self._each(tested)]
        return multiple.simultaneous_level(null, alpha)

    def remarks(self, positions: list[int]) -> list[Remark]:
        """Return what to say of the coefficients that have been tested."""
        names, method = self._fit.design.names, self._fit.options.method
        return self._advice.on(
            Tested(names[j], (j,), self.assessments[j], self._tied[j], method)
            for j in positions
            if self.assessments[j].testable
        )

    def _each(self, positions: list[int]) -> Iterator[tuple[int, PValueFunction]]:
        """Yield the testable coefficients with their functions, sharing passes over the draws."""
        fit, assessments = self._fit, self.assessments
        new = [j for j in positions if j not in self._pvalues]
        for j in new:
            if not fit.regression.identified[j]:
                self._record(j, Assessment.untestable(NOT_IDENTIFIED), None)
            elif fit.regression.df_resid == 0:
                self._record(j, Assessment.untestable(SATURATED), None)
        testable = [j for j in positions if j not in assessments or assessments[j].testable]
        missing = [j for j in testable if j not in self._functions]
        yield from [(j, self._functions[j]) for j in testable if j in self._functions]
        if missing:
            for i, (assessment, function) in fit.runner.invert(fit.split([j]) for j in missing):
                self._record(missing[i], assessment, function)
                if function:
                    yield missing[i], function
        issue(self.remarks(new))

    def _record(self, j: int, assessment: Assessment, function: PValueFunction | None) -> None:
        self.assessments[j] = assessment
        if function is None:
            self._pvalues[j] = np.nan
            return
        self._tied[j] = function.tied()
        self._pvalues[j] = float(function.pvalues(np.zeros(1))[0])
        while self._functions and (len(self._functions) + 1) * function.count > _KEPT_DRAWS:
            del self._functions[next(iter(self._functions))]
        self._functions[j] = function


def max_t_remark(names: str) -> str:
    return (
        f"Max-T does worse than Holm's correction for {names}, because another statistic has a "
        "much longer tail under the null. Min-P does not suffer from that; use it instead."
    )
