"""The one protocol that every model's tests follow, and the test that takes the larger p-value."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Generic, TypeVar

import numpy as np

from invreg._typing import Floats
from invreg.core.guarantees import Assessment, of_larger_pvalue
from invreg.core.intervals.pvalue_function import Invertible, LargerPValue
from invreg.core.signflip import TestResult

AssessedResult = tuple[TestResult, Assessment]
Inversion = tuple[Assessment, Invertible | None]  # the function is None if there is no interval
Test = TypeVar("Test", bound="HypothesisTest")


class HypothesisTest(ABC):
    """A test that is set up for one hypothesis, with its null value and its alternative.

    Every test can `run`, and one that gives an interval overrides `invert`. One that runs on many
    outcomes, as in `calibration()`, also has `pvalues`, its `root_weights`, and the two methods
    that change its draws.
    """

    assessment: Assessment  # its guarantee, as far as that is known before it runs
    root_weights: Floats  # of the rows of the outcomes that `pvalues` takes

    @abstractmethod
    def run(self, n_jobs: int | None = None) -> AssessedResult:
        """Test the null value on the data."""

    def invert(self) -> Inversion:
        """Return the test of the one tested number at every null value, if there is one."""
        return self.assessment, None

    def pvalues(self, outcomes: Floats) -> Floats:
        """Return the p-value of zero for each of some unweighted (outcomes, rows) outcomes."""
        raise NotImplementedError

    def on_first_draws(self, n_resamples: int) -> "HypothesisTest":
        """Return the same test on about this many draws at most. One without draws is unchanged."""
        return self

    def on_other_draws(self, seed: int) -> "HypothesisTest":
        """Return the same test on the draws of another seed. One without draws is unchanged."""
        return self

    @property
    def parts(self: Test) -> tuple[Test, ...]:
        """The tests whose largest p-value this one reports."""
        return (self,)


class LargerTest(HypothesisTest, Generic[Test]):
    """It reports the largest p-value of several tests of one hypothesis.

    That holds its level if any of them does (an intersection-union test; Berger 1982). It serves
    ``invariance="either"``, two-way clusters, and experiments whose design has two readings.
    """

    def __init__(self, tests: Sequence[Test]):
        self._tests = tuple(tests)

    @property
    def parts(self) -> tuple[Test, ...]:  # type: ignore[override]
        return self._tests

    @cached_property
    def assessment(self) -> Assessment:  # type: ignore[override]
        return reduce(of_larger_pvalue, [test.assessment for test in self._tests])

    @cached_property
    def root_weights(self) -> Floats:  # type: ignore[override]
        return self._tests[0].root_weights

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        return _larger_result([test.run(n_jobs) for test in self._tests])

    def invert(self) -> Inversion:
        return larger_inversion([test.invert() for test in self._tests])

    def pvalues(self, outcomes: Floats) -> Floats:
        return np.max([test.pvalues(outcomes) for test in self._tests], axis=0)

    def on_first_draws(self, n_resamples: int) -> HypothesisTest:
        return LargerTest([test.on_first_draws(n_resamples) for test in self._tests])

    def on_other_draws(self, seed: int) -> HypothesisTest:
        return LargerTest([test.on_other_draws(seed) for test in self._tests])


def larger_test(tests: Sequence[Test]) -> Test | LargerTest[Test]:
    """Combine the tests of one hypothesis, if there are several."""
    return tests[0] if len(tests) == 1 else LargerTest(tests)


def reported_position(results: Sequence[TestResult]) -> int:
    """Return the position of the result with the largest p-value, or of one that has none."""
    position = 0
    for i, result in enumerate(results):
        if result.pvalue > results[position].pvalue or np.isnan(result.pvalue):
            position = i
    return position


def _larger_result(found: Sequence[AssessedResult]) -> AssessedResult:
    """Return the result that is reported, with all the results as its parts."""
    results, assessments = zip(*found, strict=True)
    largest = results[reported_position(results)]
    return replace(largest, parts=results), reduce(of_larger_pvalue, assessments)


def larger_inversion(found: Sequence[Inversion]) -> Inversion:
    """Return the largest p-value at every null value, whose set is the union of the tests' sets."""
    if len(found) == 1:
        return found[0]
    assessments, functions = zip(*found, strict=True)
    is_testable = all(function is not None for function in functions)
    return reduce(of_larger_pvalue, assessments), LargerPValue(functions) if is_testable else None
