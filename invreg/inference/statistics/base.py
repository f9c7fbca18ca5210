"""What every test statistic offers to the methods."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.studentizer import Studentizer, VectorBlock
from invreg.inference.groups import Draws
from invreg.inference.linear.algebra import column_norms
from invreg.inference.tolerances import TIE

UserStatistic = Callable[[Floats, Floats], float]


@dataclass(frozen=True)
class StatisticOptions:
    """The user's choice of statistic, already checked."""

    statistic: str | UserStatistic = "auto"
    ridge: str | float = "auto"
    standardize: bool = True
    reselect: bool = True
    n_select: int | None = None


class Statistic(ABC):
    """A function of a residual vector, large under the alternative."""

    name: str
    tolerance = TIE
    is_slow = False  # worth spreading over workers
    is_sum_of_squares = True  # unless studentized, it grows with the square of e's length
    unit = 1.0  # the true loadings are this multiple of those used
    is_projection = False
    has_large_sample_theory = True
    depends_on_outcome = False  # whether the function itself is built from e
    caveat: str | None = None  # why no guarantee holds, whatever the group

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        self.studentizer, self.options = studentizer, options
        self.e = problem.e
        self.width = studentizer.width(problem.rank)  # floats needed for each draw

    @abstractmethod
    def evaluate(self, block: VectorBlock) -> Floats:
        """Return a value, or a row of values to `combine`, for each vector."""

    def for_problem(self, problem: NullProblem) -> "Statistic":
        """Return the same statistic for other residuals."""
        return type(self)(problem, self.studentizer, self.options)

    def shares(self) -> Floats | None:
        """Return each unit's share of the statistic, for the guard; None if there is no guard."""
        return None

    @cached_property
    def is_guarded(self) -> bool:
        return self.studentizer.needs_guard(self.shares())

    def has_negative_variance(self) -> bool:
        return False

    def combine(self, observed: Floats, null: Floats, draws: Draws) -> tuple[float, Floats]:
        """Reduce the values of the data and of all draws to one number each."""
        return float(observed[0]), null

    def selected(self) -> Ints | None:
        """Return the tested columns that were chosen on the data, if any are chosen."""
        return None


def unit_columns(coordinates: Floats) -> Floats:
    """Scale columns to length one, leaving columns of zeros as they are."""
    lengths = column_norms(coordinates)
    return coordinates / np.where(lengths > 0, lengths, 1.0)
