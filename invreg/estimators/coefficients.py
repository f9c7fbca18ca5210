"""P-values, confidence sets and step-downs of single coefficients, computed on demand."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from invreg._typing import Floats, Pieces
from invreg.core import multiple
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible, for_step_down, parts_of, upper_tail
from invreg.core.protocol import Inversion
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError, NoStepDown
from invreg.notes import catalogue, issue
from invreg.phrases import listing
from invreg.resources import check_memory

STEP_DOWNS = ("minP", "maxT")  # the adjustments that compare tests draw by draw
_CACHED_DRAWS = 5_000_000  # over all coefficients, at 40 bytes each


class CoefficientTests:
    """A cache of the tests that `invert` yields, and of their p-values and confidence sets.

    An entry is stored only when it is complete, so an interrupt loses nothing but time.
    """

    def __init__(
        self,
        fit: Fit,
        names: tuple[str, ...],
        invert: Callable[[list[int]], Iterator[tuple[int, Inversion]]],
    ):
        self._fit, self.names, self._invert = fit, names, invert
        self._functions: dict[int, Invertible] = {}
        self._sets: dict[tuple[int, float, str], Pieces] = {}
        self._pvalues: dict[int, float] = {}
        self.tied: dict[int, float] = {}  # the fraction of draws that tie with the data
        self.assessments: dict[int, Assessment] = {}

    def listing(self, positions: list[int]) -> str:
        return listing([self.names[j] for j in positions])

    def pvalues(self, positions: list[int]) -> Floats:
        """Return the two-sided p-values of zero, with NaN where there is no test."""
        new = [j for j in positions if j not in self._pvalues]
        with self._fit.drawing(len(new)):
            for _ in self._each(new):
                pass
        return np.array([self._pvalues[j] for j in positions])

    def sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        """Return each coefficient's confidence set, which is empty if it cannot be tested."""
        new = [j for j in positions if (j, alpha, alternative) not in self._sets]
        with self._fit.drawing(len(set(new) - set(self._functions))):
            for j, function in self._each(new):
                self._sets[j, alpha, alternative] = function.confidence_set(alpha, alternative)
        return [list(self._sets.get((j, alpha, alternative), [])) for j in positions]

    def function(self, position: int) -> Invertible:
        """Return a coefficient's test at every null value, or raise an error that says why not."""
        functions = dict(self._each([position]))
        if not functions:
            reason = self.assessments[position].explanation
            raise InvregError(f"{self.names[position]!r} cannot be tested. {reason}")
        return functions[position]

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Adjust by "minP" or "maxT" for the family-wise error, leaving out degenerate tests."""
        fit = self._fit
        if obstacle := fit.method.no_common_draws:
            raise NoStepDown(
                f"{'Max-T' if rule == 'maxT' else 'Min-P'} compares the coefficients draw by "
                f"draw, and {obstacle}."
            )
        self._check_memory(positions)  # before any draw, since `_share_draws` runs the tests
        if not self._share_draws(positions):
            return multiple.holm_corrected(self.pvalues(positions))
        functions = {j: f for j, f in self._each(positions) if self.tied[j] < 1}
        pvalues = self.pvalues(positions)
        indices, result = [positions.index(j) for j in functions], pvalues.copy()
        for draws, parts in self._by_group(functions.values()):
            statistics = for_step_down(parts, rule)
            observed = np.concatenate([on_data for on_data, _ in statistics])
            null = np.array([on_draws for _, on_draws in statistics])
            if not fit.method.is_studentized:  # put the statistics on one scale
                scales = null.mean(axis=1)
                scales[scales == 0] = 1.0
                observed, null = observed / scales, null / scales[:, None]
            adjusted = multiple.step_down(rule, observed, null, draws.enumerated)
            result[indices] = np.maximum(result[indices], adjusted)
        worse = multiple.worse_than_holm(result, pvalues, fit.draws.count)
        if rule == "maxT" and worse.size:
            names = self.listing([positions[i] for i in worse])
            issue([catalogue.max_t_worse_than_holm().about(names)])
        return result

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the level for each interval at which they all cover at once."""
        tested = [positions[i] for i in np.flatnonzero(~np.isnan(self.pvalues(positions)))]
        if len(tested) < 2 or self._fit.method.no_common_draws or not self._share_draws(tested):
            return alpha / max(len(tested), 1)
        self._check_memory(tested)
        # Each coefficient's draws are taken at its estimate, the best guess of the true null.
        return min(
            multiple.simultaneous_level([upper_tail(f, alpha, alternative) for f in parts], alpha)
            for _, parts in self._by_group(f for _, f in self._each(tested))
        )

    def _share_draws(self, positions: list[int]) -> bool:
        """Tell whether all these tests use the fit's own draws, and no others."""
        fit = self._fit
        self.pvalues(positions)
        if any(self.assessments[j].permutations for j in positions):
            return False
        return not fit.options.is_auto or all(
            function.count and len(parts_of(function)) == len(fit.resamplings)
            for _, function in self._each(positions)
        )

    def _by_group(
        self, functions: Iterable[Invertible]
    ) -> Iterator[tuple[Draws, list[Invertible]]]:
        """Yield each group's draws with the tests on them, as only those can be compared."""
        parts = [parts_of(function) for function in functions]
        for k, resampling in enumerate(self._fit.resamplings if parts else ()):
            yield resampling.draws, [of_test[min(k, len(of_test) - 1)] for of_test in parts]

    def _check_memory(self, positions: list[int]) -> None:
        count = self._fit.draws.count
        what = f"Comparing {len(positions):,} tests over {count:,} draws"
        check_memory(8 * count * (2 * len(positions) + 3), what, "Lower `n_resamples`.")

    def _each(self, positions: list[int]) -> Iterator[tuple[int, Invertible]]:
        """Yield the testable coefficients with their functions, sharing passes over the draws."""
        assessments = self.assessments
        testable = [j for j in positions if j not in assessments or assessments[j].testable]
        missing = [j for j in testable if j not in self._functions]
        yield from [(j, self._functions[j]) for j in testable if j in self._functions]
        for j, (assessment, function) in self._invert(missing) if missing else ():
            self._record(j, assessment, function)
            if function:
                yield j, function

    def _record(self, j: int, assessment: Assessment, function: Invertible | None) -> None:
        """Cache a test, and drop the oldest tests' draws if there are then too many."""
        self.assessments[j] = assessment
        if function is None:
            self._pvalues[j], self.tied[j] = np.nan, 0.0
            return
        self.tied[j] = function.tied()
        self._pvalues[j] = float(function.pvalues(np.zeros(1))[0])
        while self._functions and (len(self._functions) + 1) * function.count > _CACHED_DRAWS:
            del self._functions[next(iter(self._functions))]
        self._functions[j] = function
