"""A statistic that the user supplies."""

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.inference.engine.null_problem import NullProblem, merge_ties
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.statistics.base import Statistic, StatisticOptions


class UserFunction(Statistic):
    """``f(v, X)``, called once for each draw, with v in the outcome's units."""

    is_slow = True
    is_sum_of_squares = has_large_sample_theory = False

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        assert callable(options.statistic)
        self._function = options.statistic
        self.name = getattr(options.statistic, "__name__", type(options.statistic).__name__)
        self.e, self._length = merge_ties(problem.e), problem.length
        self._columns = problem.columns

    def evaluate(self, block: VectorBlock) -> Floats:
        columns = self._columns.view()
        columns.flags.writeable = False
        return np.array([self._call(v, columns) for v in block.vectors * self._length])

    def _call(self, vector: Floats, columns: Floats) -> float:
        returned = self._function(vector, columns)
        value = np.asarray(returned)
        if value.size != 1 or value.dtype.kind not in "biuf" or np.isnan(value).any():
            raise InvregError(
                f"`statistic` must return one real number for each vector; {self.name} returned "
                f"{returned!r:.80}."
            )
        return float(value.item())
