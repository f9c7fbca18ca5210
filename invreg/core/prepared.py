"""A test that is set up and judged, and can run on the fit's outcome or on many others."""

from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats
from invreg.core.guarantees import Assessment, with_negative_variance
from invreg.core.linalg.algebra import column_norms, norm
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.methods.resampling import Method
from invreg.core.options import StatisticOptions
from invreg.core.signflip import NullProblem, Projection, Statistic, TestResult, at_least, pvalue_of
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS

_BATCH_CELLS = 4_000_000
_DRAWS_FOR_POWER = 9999  # enough to tell whether an overwhelming effect is detected


@dataclass(frozen=True, eq=False)
class PreparedTest:
    """A test of one hypothesis that is ready to run, as `Runner.prepare` returns it."""

    problem: NullProblem
    statistic: Statistic
    method: Method
    alternative: str
    assessment: Assessment
    regression: LeastSquares

    @property
    def parts(self) -> tuple["PreparedTest", ...]:
        """The tests whose largest p-value this one reports."""
        return (self,)

    def run(self, n_jobs: int | None = None) -> tuple[TestResult, Assessment]:
        """Test the fit's own outcome."""
        statistic, assessment = self.statistic, self.assessment
        result = self.result(n_jobs)
        if assessment.fixed_pvalue is not None:
            result = replace(result, pvalue=assessment.fixed_pvalue, tied=1.0)
        elif statistic.is_guarded:
            distant = self.limiting_pvalue() if result.pvalue > 0.05 else 0.0
            assessment = replace(assessment, guarded=True, limiting_pvalue=distant)
        if statistic.has_negative_variance():
            assessment = with_negative_variance(assessment)
        names = {
            "method": self.method.name,
            "statistic_name": result.statistic_name or statistic.name,
        }
        return replace(result, selected=statistic.selected(), **names), assessment  # type: ignore[arg-type]

    def result(self, n_jobs: int | None = None) -> TestResult:
        """Compute the statistic in every draw, without assessing the guarantee."""
        problem = self.problem
        if problem.refusal:
            return TestResult(np.nan, np.zeros(0), np.nan, 0.0, enumerated=False)
        result = self.method.test(problem, self.statistic, self.alternative, n_jobs)
        if (floor := self.regression.pvalue_floor) is None:
            return result
        return replace(result, pvalue=max(result.pvalue, floor(problem, self.alternative)))

    def on_first_draws(self, n_resamples: int) -> "PreparedTest":
        draws = self.problem.draws.first(n_resamples)
        return replace(self, problem=replace(self.problem, draws=draws))

    def on_other_draws(self, seed: int) -> "PreparedTest":
        return replace(self, problem=replace(self.problem, draws=self.problem.draws.afresh(seed)))

    def residuals(self, outcomes: Floats) -> Floats:
        """Return the restricted residuals of (m, rows) other outcomes, of length one or zero."""
        regression, vectors = self.regression, outcomes * self.regression.root_weights
        noise = PERFECT_FIT_ROUNDINGS * EPS * column_norms(vectors.T)
        for _ in range(2):  # the second pass removes the first one's rounding error
            vectors = self.problem.nuisance.residualize(regression.effects.residualize(vectors))
        lengths = column_norms(vectors.T)
        return vectors / np.where(lengths > noise, lengths, np.inf)[:, None]

    def statistics(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Return the (m,) observed and (m, draws) null statistics of (m, rows) other outcomes.

        They are unweighted, with the null's effect taken out. Large values speak against the null,
        whatever the alternative. Callers bound the memory: see `batch_size`.
        """
        vectors = self.residuals(outcomes)
        found = self.method.test_vectors(self.problem, self.statistic, vectors, self.alternative)
        return (-found[0], -found[1]) if self.alternative == "less" else found

    @property
    def batch_size(self) -> int:
        """How many outcomes to give `statistics` at a time."""
        problem, draws = self.problem, self.problem.draws
        sums = problem.rank + min(2 * problem.nuisance.rank, draws.units.count * problem.rank)
        return max(1, _BATCH_CELLS // max(draws.count, draws.n_rows, sums * draws.units.count))

    def pvalues(self, outcomes: Floats) -> Floats:
        """Return the p-value of each of (m, rows) other outcomes, as its own fit would."""
        if self.assessment.fixed_pvalue is not None:
            return np.full(len(outcomes), self.assessment.fixed_pvalue)
        if not self.method.has_draws:
            return self.method.pvalues(self.problem, self.residuals(outcomes), self.alternative)
        hits = np.empty(len(outcomes))
        for start in range(0, len(outcomes), self.batch_size):
            batch = slice(start, start + self.batch_size)
            observed, null = self.statistics(outcomes[batch])
            hits[batch] = at_least(null, observed[:, None], self.statistic.tolerance).sum(axis=1)
        draws = self.problem.draws
        return np.asarray(pvalue_of(hits, draws.count, draws.enumerated))

    def limiting_pvalue(self) -> float:
        """Return the projection's p-value if the estimated effect were overwhelming."""
        problem = self.problem
        effect = problem.tested @ (problem.e @ problem.tested)
        if problem.rank == problem.df or not norm(effect):
            return 0.0
        problem = replace(
            problem, e=effect / norm(effect), draws=problem.draws.first(_DRAWS_FOR_POWER)
        )
        projection = Projection(problem, self.statistic.studentizer, StatisticOptions())
        return self.method.test(problem, projection, self.alternative, None).pvalue
