"""What a fit was asked for, once it has been checked."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from invreg._typing import Floats
from invreg.core.groups.base import Group
from invreg.storage import Stored

# Every fit stores this, and it goes up with each release that corrects numbers. Only
# `invreg.compat` reads it.
REVISION = 2
# The choices of ``method="auto"``, and the options that ask for the same test by name. Stored fits
# hold these codes, and `catalogue.AUTO_REASONS` has the reason for each.
AUTO_CHOICES: dict[str, dict[str, str]] = {
    "spread": {},  # enough units share the information
    "kept": {},  # the jackknife would gain too little, or lose power
    "only": {},  # no other test applies
    "lopsided": {"invariance": "either"},  # the regressor is skewed
    "rare": {"invariance": "either"},  # few clusters are treated
    "few": {"method": "jackknife"},  # sign flips would have little power
    "uneven": {"method": "jackknife"},  # sign flips could reject too often
}


@dataclass(frozen=True, eq=False)
class FitOptions(Stored, kind="FitOptions"):
    """The options of a fit. A stored fit that lacks a field takes its default."""

    invariance: str | Group
    method: str
    n_resamples: int
    seed: int
    n_jobs: int | None
    guard: bool = False
    multipliers: str = "rademacher"
    sampler: str = "independent"
    revision: int = REVISION
    flip: str | None = None  # the one dimension of two-way clusters to flip, if the user chose
    is_auto: bool = False  # whether a hypothesis may get another test than `method`, by its design
    may_permute: bool = False  # whether it may add permutations, as the user named no invariance
    # Whether a few high-leverage units may get continuous multipliers in place of signs.
    rotates_units: ClassVar[bool] = True
    # Whether sign flips may come with permutations of a treatment of whole clusters.
    permutes_clusters: ClassVar[bool] = True
    # The test that "auto" takes if few units carry an estimate; and the rule that tells when they
    # do, if it is not the one in `invreg.core.auto`.
    few_units_method: ClassVar[str] = "jackknife"
    few_units_rule: ClassVar[Callable[..., str] | None] = None

    @property
    def method_name(self) -> str:
        """The method, as the user asked for it."""
        return "auto" if self.is_auto else self.method

    @property
    def max_flipped_dimensions(self) -> int:
        """How many dimensions of two-way clusters are flipped, unless the user chose one."""
        return 1 if self.method == "wild" else 2  # as in Stata's boottest

    def to_reproduce(self) -> str:
        """Complete "We used invreg ..." in a methods section."""
        return f"with seed {self.seed}"

    def under_auto(self) -> "FitOptions":
        """Return the options of the same call with ``method="auto"``, made in this release."""
        sampler = "auto" if self.sampler == "independent" else self.sampler
        same = self.n_resamples, self.seed, self.n_jobs, self.guard
        return FitOptions(
            "sign", "studentized", *same, sampler=sampler, is_auto=True, may_permute=True
        )

    def changed(self, changes: dict[str, Any]) -> "FitOptions":
        """Return the options that ask for one test by name, in place of "auto"."""
        fields: dict[str, Any] = {"is_auto": False} | changes
        return replace(self, **fields)


UserStatistic = Callable[[Floats, Floats], float]


@dataclass(frozen=True)
class StatisticOptions:
    """The user's choice of statistic, already checked."""

    statistic: str | UserStatistic = "auto"
    ridge: str | float = "auto"
    standardize: bool = True
    reselect: bool = True
    n_select: int | None = None


PROJECTION = StatisticOptions("projection")
