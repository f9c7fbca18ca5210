"""The groups of transformations in assumption (5) of `signflip`, and the draws g that a seed makes.

`make_draws` is the entry point. `base` says what every kind of `Draws` offers, `signs` has the sign
flips and their relatives, and `permutations` has the shuffles of rows.

Draws are independent, unless they come from a random subgroup, whose sums all follow from one fast
transform. A subgroup keeps a test exact (Koning and Hemerik, 2023). So does taking R of its other
elements at random, without replacement: given the orbit, the data and those R are exchangeable.
"""

from invreg import heuristics
from invreg._typing import Ints
from invreg.core.groups.base import CustomDraws, Draws, Group
from invreg.core.groups.permutations import CyclicShifts, Permutations, SignedPermutations
from invreg.core.groups.signs import SignFlips, SubgroupFlips, WebbMultipliers
from invreg.core.linalg.units import Units
from invreg.exceptions import InvregError

INVARIANCES: dict[str, type[Draws]] = {
    "sign": SignFlips,
    "permutation": Permutations,
    "both": SignedPermutations,
}
MULTIPLIERS: dict[str, type[Draws]] = {"rademacher": SignFlips, "webb": WebbMultipliers}
SAMPLERS = ("independent", "subgroup", "auto")


def make_draws(
    invariance: str | Group,
    n_rows: int,
    clusters: Ints | None,
    seed: int,
    n_resamples: int,
    multipliers: str = "rademacher",
    sampler: str = "independent",
) -> Draws:
    """Return the draws for a named invariance, or for a user's group."""
    partition = None if clusters is None else Units(n_rows, clusters)
    if isinstance(invariance, str):
        kind = MULTIPLIERS[multipliers] if invariance == "sign" else INVARIANCES[invariance]
        draws = kind(n_rows, partition, seed, n_resamples)
    else:
        draws = CustomDraws(invariance, n_rows, partition, seed, n_resamples)
    if draws.enumerated:
        return draws
    if sampler == "subgroup" and not _has_subgroup(draws):
        raise InvregError(
            "`sampler='subgroup'` needs sign flips without Webb multipliers, or permutations "
            "without clusters and with more rows than draws. Use `sampler='independent'`."
        )
    if sampler == "subgroup" or (sampler == "auto" and gains_from_subgroup(draws)):
        subgroup = SubgroupFlips if type(draws) is SignFlips else CyclicShifts
        return subgroup(n_rows, partition, seed, n_resamples)
    return draws


def gains_from_subgroup(draws: Draws) -> bool:
    """Tell whether there is a subgroup, and so many units that drawing from it saves time."""
    return _has_subgroup(draws) and draws.units.count >= heuristics.SUBGROUP_FROM_UNITS


def _has_subgroup(draws: Draws) -> bool:
    if type(draws) is Permutations:
        return draws.clusters is None and draws.n_rows > draws.n_resamples
    return type(draws) is SignFlips
