"""Permutations of a treatment of whole clusters, as the second test beside sign flips.

The larger of the two p-values holds if the clusters are symmetric or exchangeable. That is what
``invariance="either"`` means for such a treatment, which no permutation within clusters can test.
"""

from dataclasses import dataclass, replace

from invreg.core.jackknife.arms import has_single_hypotheses
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.methods.jackknife import EstimatesProblem, EstimateTests, estimates_in
from invreg.core.options import FitOptions
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem, Statistic, TestResult
from invreg.notes import catalogue


@dataclass(frozen=True, eq=False)
class PermutedProblem(EstimatesProblem):
    tests: tuple[TreatmentPermutations, ...] = ()


class PermutedTreatment(EstimateTests):
    """It has draws of its own, and none of the fit's. Results give it the name of the flips."""

    no_common_draws = "each test permutes its own treatment"

    def __init__(self, options: FitOptions):
        super().__init__(options)
        self.name = options.method

    def lay_out(self, rows: FitRows, split: NullSplit) -> PermutedProblem:
        rows = rows.without_nested_effects()
        problem = rows.null_problem(split, kind=PermutedProblem)
        assert isinstance(problem, PermutedProblem)
        if not has_single_hypotheses(rows, split):
            return replace(problem, refusal=self.refusal_to_test_singly)
        tests = [test for _, test in estimates_in(rows, split, may_permute=True)]
        if not all(tests):
            return replace(problem, refusal=catalogue.no_treatment_to_permute())
        return replace(problem, tests=tuple(filter(None, tests)))

    def statistics(self, problem: NullProblem) -> list[float]:
        assert isinstance(problem, PermutedProblem)
        return [float(t.statistics(problem.e[None], problem.draws)[0, 0]) for t in problem.tests]

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        assert isinstance(problem, PermutedProblem)
        if len(problem.tests) > 1:
            return super().test(problem, statistic, alternative, n_jobs)
        test, draws = problem.tests[0], problem.draws
        t = test.statistics(problem.e[None], draws)[0]
        pvalue = float(self.pvalues(problem, problem.e[None], alternative)[0])
        return TestResult(float(t[0]), t[1:], pvalue, 0.0, test.count(draws)[1], statistic_name="t")
