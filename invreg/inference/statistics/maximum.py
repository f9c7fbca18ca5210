"""The largest single-column statistic."""

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.pvalues import ratio
from invreg.inference.statistics.base import Statistic, StatisticOptions, unit_columns


class Maximum(Statistic):
    """The largest of the projection statistics of the tested columns, taken one at a time."""

    name = "max"

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self._columns = problem.tested @ unit_columns(problem.coordinates)
        self._kernel = studentizer.column_kernels(self._columns)
        self.width = studentizer.width(self._columns.shape[1])

    def evaluate(self, block: VectorBlock) -> Floats:
        return self._by_column(block).max(axis=1)

    def shares(self) -> Floats | None:
        return self.studentizer.shares(self._columns, self._kernel)

    def selected(self) -> Ints:
        return self._by_column(self.studentizer.block(self.e[None])).argmax(axis=1)

    def _by_column(self, block: VectorBlock) -> Floats:
        top = np.square(block.vectors @ self._columns)
        studentized = self.studentizer.studentized
        return ratio(top, self.studentizer.variances(block, self._kernel) if studentized else None)
