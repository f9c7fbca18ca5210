"""The largest single-column statistic."""

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.problem import Problem
from invreg.inference.pvalues import ratio
from invreg.inference.scheme import Block, Scheme
from invreg.inference.statistics.base import Statistic, StatisticOptions, unit_columns


class Maximum(Statistic):
    """The largest of the projection statistics of the tested columns, taken one at a time."""

    name = "max"

    def __init__(self, problem: Problem, scheme: Scheme, options: StatisticOptions):
        super().__init__(problem, scheme, options)
        self._columns = problem.tested @ unit_columns(problem.coordinates)
        self._kernel = scheme.correct(self._columns)
        self.width = scheme.width(self._columns.shape[1])

    def evaluate(self, block: Block) -> Floats:
        return self._by_column(block).max(axis=1)

    def selected(self) -> Ints:
        return self._by_column(self.scheme.block(self.e[None])).argmax(axis=1)

    def _by_column(self, block: Block) -> Floats:
        top = np.square(block.vectors @ self._columns)
        studentized = self.scheme.studentized
        return ratio(top, self.scheme.variances(block, self._kernel) if studentized else None)
