"""What every method offers to the tests and intervals."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

from invreg.hypothesis_result import Guarantee
from invreg.inference.pencil import Curves
from invreg.inference.problem import Problem
from invreg.inference.pvalues import Outcome
from invreg.inference.scheme import Scheme
from invreg.inference.statistics import Statistic


class Method(ABC):
    """A way to build a reference distribution when there are nuisance columns."""

    name: str
    projection_only = False
    finite_sample: Guarantee | None = None  # what holds for every design

    @abstractmethod
    def scheme(self, problem: Problem) -> Scheme:
        """Return how vectors are corrected and studentized."""

    @abstractmethod
    def test(
        self, problem: Problem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> Outcome:
        """Test one null hypothesis."""

    @abstractmethod
    def curves(self, problems: Iterable[Problem]) -> Iterator[tuple[Curves, Curves]]:
        """Yield the draws' and the data's statistics along ``e + t * tested``, for each problem."""
