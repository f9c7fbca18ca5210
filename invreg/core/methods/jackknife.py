"""The worst-case jackknife of a regression's coefficients. `invreg.core.jackknife` has the test.

Several coefficients or restrictions get one test each, at Bonferroni's level.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.blocks.within import LEVEL
from invreg.core.intervals.block_t import BonferroniFunction, bonferroni
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.jackknife.arms import has_single_hypotheses, single_hypotheses, treatments_in
from invreg.core.jackknife.deviations import Coefficient
from invreg.core.jackknife.permutation import TreatmentPermutations
from invreg.core.jackknife.worst_case import JackknifeFacts, WorstCaseJackknife
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.projections import fitted_within_units
from invreg.core.methods.resampling import TTests
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem
from invreg.notes import catalogue


@dataclass(frozen=True, eq=False)
class EstimatesProblem(NullProblem):
    """A hypothesis, with the test of each coefficient or restriction in it."""

    tests: tuple[WorstCaseJackknife | TreatmentPermutations, ...] = ()


@dataclass(frozen=True, eq=False)
class JackknifeProblem(EstimatesProblem):
    tests: tuple[WorstCaseJackknife, ...] = ()

    @property
    def facts(self) -> tuple[JackknifeFacts, ...]:
        return tuple(test.facts(self.draws) for test in self.tests)


class EstimateTests(TTests):
    """A method that lays a hypothesis out as an `EstimatesProblem`."""

    def pvalues(self, problem: NullProblem, vectors: Floats, alternative: str) -> Floats:
        assert isinstance(problem, EstimatesProblem)
        return bonferroni([t.pvalues(vectors, problem.draws, alternative) for t in problem.tests])

    def function(
        self, problem: NullProblem, estimate: float, unit: float, noise: float
    ) -> Invertible:
        assert isinstance(problem, EstimatesProblem)
        line = np.vstack([problem.e, problem.direction])
        parts = [t.function(line, problem.draws, estimate, unit, noise) for t in problem.tests]
        return parts[0] if len(parts) == 1 else BonferroniFunction(tuple(parts))


class Jackknife(EstimateTests):
    """The worst-case jackknife. Under "auto", it also permutes a treatment of whole units."""

    name = "jackknife"
    finite_sample = "normal-family"
    no_common_draws = "the worst-case jackknife has no draws"

    def screen(self, rows: FitRows, split: NullSplit) -> JackknifeProblem:
        """Return the problem with any refusal, but without its tests, which are slow to build."""
        rows = rows.without_nested_effects()
        problem = rows.null_problem(split, kind=JackknifeProblem)
        assert isinstance(problem, JackknifeProblem)
        if problem.rank == problem.df:
            return replace(problem, refusal=catalogue.saturated())
        if not has_single_hypotheses(rows, split):
            return replace(problem, refusal=self.refusal_to_test_singly)
        model = rows.effects.extended(rows.basis)
        fitted = fitted_within_units(model, rows.draws.units, problem.tested).sum()
        if fitted > heuristics.MAX_FITTED_DIMENSIONS:
            return replace(problem, refusal=catalogue.rests_on_one_unit())
        return problem

    def lay_out(self, rows: FitRows, split: NullSplit) -> JackknifeProblem:
        problem = self.screen(rows, split)
        if problem.refusal:
            return problem
        estimates = estimates_in(rows.without_nested_effects(), split, self.options.may_permute)
        return replace(problem, tests=tuple(WorstCaseJackknife(*each) for each in estimates))

    def statistics(self, problem: NullProblem) -> list[float]:
        assert isinstance(problem, JackknifeProblem)
        return [float(test.statistics(problem.e[None])[0]) for test in problem.tests]


def estimates_in(
    rows: FitRows, split: NullSplit, may_permute: bool
) -> Iterator[tuple[Coefficient, TreatmentPermutations | None]]:
    """Yield each estimate in a hypothesis, and the permutations of its treatment, if any."""
    regression, structure = rows.regression, rows.structure
    model, parts = rows.effects.extended(rows.basis), list(single_hypotheses(rows, split))
    for part in parts:
        w, treatments = rows.basis @ part.tested[:, 0], treatments_in(rows, part)
        estimate = Coefficient(w, rows.draws.units, regression.root_weights, model, treatments)
        if may_permute and not structure.is_series:
            periods = chain(structure.factors, _dummies(regression.X))
            yield estimate, TreatmentPermutations.find(estimate, periods, LEVEL / len(parts))
        else:
            yield estimate, None


def _dummies(X: Floats) -> Iterator[Ints]:
    """Yield the 0/1 columns, of which one may mark the periods after a treatment began."""
    for column in X.T:
        if ((column == 0) | (column == 1)).all():
            yield column.astype(np.intp)
