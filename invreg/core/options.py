"""What a fit was asked for, once it has been checked."""

from collections.abc import Callable
from dataclasses import dataclass

from invreg._typing import Floats
from invreg.core.groups.base import Group
from invreg.storage import Stored

# Corrections that change numbers apply from the revision that made them, so a stored fit keeps
# its own. Revision 0 is releases 0.1 and 0.2, and revision 1 is release 0.3.
REVISION = 1


@dataclass(frozen=True, eq=False)
class FitOptions(Stored, kind="FitOptions"):
    """A field's default is what a stored result that lacks it was computed with."""

    invariance: str | Group
    method: str
    n_resamples: int
    seed: int
    n_jobs: int | None
    guard: bool = False
    multipliers: str = "rademacher"
    sampler: str = "independent"
    revision: int = 0
    flip: str | None = None  # the one dimension of two-way clusters to flip, if the user chose
    is_auto: bool = False  # whether a hypothesis may get another test than `method`, by its design
    may_permute: bool = False  # whether that may be "either", as the user named no invariance

    @property
    def method_name(self) -> str:
        """The method, as the user asked for it."""
        return "auto" if self.is_auto else self.method


UserStatistic = Callable[[Floats, Floats], float]


@dataclass(frozen=True)
class StatisticOptions:
    """The user's choice of statistic, already checked."""

    statistic: str | UserStatistic = "auto"
    ridge: str | float = "auto"
    standardize: bool = True
    reselect: bool = True
    n_select: int | None = None
