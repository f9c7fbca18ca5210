"""Select a few columns from each vector, then project that vector on them."""

from abc import abstractmethod
from math import ceil, sqrt

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.pvalues import ratio
from invreg.inference.statistics.base import Statistic, StatisticOptions, unit_columns
from invreg.inference.statistics.lars import lasso_path_supports, strongest
from invreg.inference.tolerances import SPANNED_SQUARE, ZERO_CORRELATION


class Selection(Statistic):
    """The projection statistic on `n_select` columns, chosen again in every draw."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        columns = problem.tested @ unit_columns(problem.coordinates)
        self.n_select = min(options.n_select or ceil(sqrt(problem.df) / 3), problem.rank)
        # One row a column. The last row is zero, and stands for an empty slot (-1).
        self._columns = np.vstack([columns.T, np.zeros(len(columns))])
        self._kernel = np.ascontiguousarray(studentizer.column_kernels(self._columns.T).T)
        self.width = max(len(self._columns), len(columns) * self.n_select)

    @abstractmethod
    def choose(self, vectors: Floats) -> Ints:
        """Return (vectors, n_select) column numbers, with -1 in empty slots."""

    def shares(self) -> Floats | None:
        return self.studentizer.shares(self._columns.T, self._kernel.T)

    def selected(self) -> Ints:
        chosen = self.choose(self.e[None])[0]
        return np.sort(chosen[chosen >= 0])

    def evaluate(self, block: VectorBlock) -> Floats:
        chosen = self.choose(block.vectors)
        columns = self._columns[chosen]
        whitener = _whitener(columns @ columns.transpose(0, 2, 1))
        top = np.square(whitener @ (columns @ block.vectors[:, :, None])).sum(axis=(1, 2))
        if not self.studentizer.studentized:
            return ratio(top, None)
        scores = (whitener @ self._kernel[chosen]) * block.residuals[:, None, :]
        return ratio(top, self.studentizer.variance.sum_of_squares(scores).sum(axis=1))


class Screening(Selection):
    """Sure independence screening: the columns most correlated with the vector."""

    name = "sis"

    def choose(self, vectors: Floats) -> Ints:
        sizes = np.abs(vectors @ self._columns[:-1].T)
        chosen = np.empty((len(vectors), self.n_select), dtype=np.intp)
        each = np.arange(len(vectors))
        for slot in range(self.n_select):
            best = strongest(sizes)
            chosen[:, slot] = np.where(sizes[each, best] > ZERO_CORRELATION, best, -1)
            sizes[each, best] = -1.0
        return chosen


class Lasso(Selection):
    """The lasso's support at the largest penalty that leaves `n_select` columns in it."""

    name = "lasso"
    is_slow = True

    def choose(self, vectors: Floats) -> Ints:
        return lasso_path_supports(vectors, self._columns, self.n_select)


def _whitener(grams: Floats) -> Floats:
    """Return W such that the rows of ``W @ columns`` are orthonormal, or zero if dependent."""
    count, size, _ = grams.shape
    whitener = np.zeros((count, size, size))
    for j in range(size):
        earlier = whitener[:, :j]
        overlaps = np.einsum("bik,bk->bi", earlier, grams[:, j])
        left = grams[:, j, j] - np.einsum("bi,bi->b", overlaps, overlaps)
        row = -np.einsum("bi,bik->bk", overlaps, earlier)
        row[:, j] = 1.0
        whitener[:, j] = (
            row * ((left > SPANNED_SQUARE) / np.sqrt(np.maximum(left, SPANNED_SQUARE)))[:, None]
        )
    return whitener
