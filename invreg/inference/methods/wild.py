"""The restricted wild bootstrap-t."""

from collections.abc import Iterable, Iterator

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.inversion.curves import Curves
from invreg.inference.methods.resampling import Resampling
from invreg.inference.pvalues import Tally
from invreg.inference.statistics import Statistic, StatisticOptions
from invreg.inference.tolerances import LEAST_EFFECT_SQUARE, ROUNDING, ZERO_SQUARE


class Wild(Resampling):
    """Transform e, refit the full model, and take the robust Wald statistic."""

    name = "wild"
    projection_only = is_studentized = True
    inverts_joint_tests = False

    def can_test(self, rank: int, df: int, n_units: int) -> bool:
        return rank < min(df, n_units)  # else the variance has no inverse

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.plain(problem, True, problem.nuisance.extended(problem.tested))

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> Tally:
        return super().test(problem, self._wald(problem, statistic), alternative, n_jobs)

    def test_vectors(
        self, problem: NullProblem, statistic: Statistic, vectors: Floats, alternative: str
    ) -> tuple[Floats, Floats]:
        return super().test_vectors(problem, self._wald(problem, statistic), vectors, alternative)

    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        return super().curves(map(_of_one_column, problems))

    def _wald(self, problem: NullProblem, projection: Statistic) -> Statistic:
        if problem.rank == 1:  # the two are then the same
            return projection
        if not self.can_test(problem.rank, problem.df, problem.draws.units.count):
            raise InvregError(
                f"The wild bootstrap's Wald statistic for {problem.rank} restrictions needs more "
                "clusters than that, and residual degrees of freedom. Use `method='studentized'`."
            )
        return _Wald(problem, projection.studentizer, StatisticOptions())


def _of_one_column(problem: NullProblem) -> NullProblem:
    if problem.rank > 1:
        raise InvregError(
            f"`method='wild'` has no confidence set from a test of {problem.rank} columns at "
            "once. Use `method='studentized'`."
        )
    return problem


class _Wald(Statistic):
    """``b' V^-1 b``, with V the sum of the outer products of the units' scores."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self._tested = problem.tested
        self.width = max(len(problem.e), problem.rank * studentizer.variance.count)

    def evaluate(self, block: VectorBlock) -> Floats:
        parts = []
        for units, weight in self.studentizer.variance.partitions:
            scores = units.inner(block.residuals.T, self._tested).transpose(1, 0, 2)
            parts.append(weight * (scores.transpose(0, 2, 1) @ scores))
        variances, axes = np.linalg.eigh(np.sum(parts, axis=0))
        variances = np.abs(variances)
        squares = np.square(((block.vectors @ self._tested)[:, None, :] @ axes)[:, 0])
        largest = variances.max(axis=1, keepdims=True)
        usable = variances > np.maximum(ROUNDING * largest, ZERO_SQUARE)
        wald = (squares * usable / np.maximum(variances, ZERO_SQUARE)).sum(axis=1)
        # As for one coefficient, an effect with no estimated variance is infinite.
        return np.where((~usable & (squares > LEAST_EFFECT_SQUARE)).any(axis=1), np.inf, wald)
