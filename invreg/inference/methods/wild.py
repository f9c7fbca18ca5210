"""The restricted wild bootstrap-t."""

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.inference.evaluation import evaluate_all, outcome_of
from invreg.inference.methods.resampling import Resampling
from invreg.inference.problem import Problem
from invreg.inference.pvalues import ZERO_SQUARE, Outcome
from invreg.inference.scheme import Block, Scheme
from invreg.inference.statistics import Statistic, StatisticOptions


class Wild(Resampling):
    """Transform e, refit the full model, and take the robust Wald statistic."""

    name = "wild"
    projection_only = True

    def scheme(self, problem: Problem) -> Scheme:
        full_model = problem.nuisance.extended(problem.tested)
        return Scheme(full_model, problem.draws.units, studentized=True)

    def test(
        self, problem: Problem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> Outcome:
        if problem.rank == 1:
            return super().test(problem, statistic, alternative, n_jobs)
        if not can_invert_variance(problem.rank, problem.df, problem.draws.units.count):
            raise InvregError(
                f"The wild bootstrap's Wald statistic for {problem.rank} restrictions needs more "
                "clusters than that, and residual degrees of freedom. Use `method='studentized'`."
            )
        wald = _Wald(problem, statistic.scheme, StatisticOptions())
        return outcome_of(wald, evaluate_all(wald, problem.draws, n_jobs), problem.draws)


def can_invert_variance(rank: int, df: int, n_units: int) -> bool:
    return rank < min(df, n_units)


class _Wald(Statistic):
    """``b' V^-1 b``, with V the sum of the outer products of the units' scores."""

    def __init__(self, problem: Problem, scheme: Scheme, options: StatisticOptions):
        super().__init__(problem, scheme, options)
        self._tested = problem.tested
        self.width = max(len(problem.e), problem.rank * scheme.units.count)

    def evaluate(self, block: Block) -> Floats:
        scores = self.scheme.units.inner(block.residuals.T, self._tested).transpose(1, 0, 2)
        variances, axes = np.linalg.eigh(scores.transpose(0, 2, 1) @ scores)
        squares = np.square(((block.vectors @ self._tested)[:, None, :] @ axes)[:, 0])
        usable = variances > np.maximum(1e-13 * variances[:, -1:], ZERO_SQUARE)
        wald = (squares * usable / np.maximum(variances, ZERO_SQUARE)).sum(axis=1)
        # As for one coefficient, an effect with no estimated variance is infinite.
        return np.where((~usable & (squares > 1e-18)).any(axis=1), np.inf, wald)
