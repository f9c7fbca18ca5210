"""Groups of transformations, and the draws that a seed makes from them."""

from invreg._typing import Ints
from invreg.exceptions import InvregError
from invreg.inference.groups.base import Draws
from invreg.inference.groups.custom import CustomDraws, Group
from invreg.inference.groups.permutations import Permutations, SignedPermutations
from invreg.inference.groups.signs import SignFlips
from invreg.inference.groups.subgroups import has_subgroup, make_subgroup
from invreg.inference.groups.webb import WebbMultipliers
from invreg.inference.linear.units import Units

INVARIANCES: dict[str, type[Draws]] = {
    "sign": SignFlips,
    "permutation": Permutations,
    "both": SignedPermutations,
}
MULTIPLIERS: dict[str, type[Draws]] = {"rademacher": SignFlips, "webb": WebbMultipliers}
SAMPLERS = ("independent", "subgroup", "auto")
_SUBGROUP_FROM_UNITS = 1000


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
    if sampler == "subgroup" and not (draws.enumerated or has_subgroup(draws)):
        raise InvregError(
            "`sampler='subgroup'` needs sign flips without Webb multipliers, or permutations "
            "without clusters and with more rows than draws. Use `sampler='independent'`."
        )
    is_wanted = sampler == "subgroup" or (sampler == "auto" and gains_from_subgroup(draws))
    return make_subgroup(draws) if is_wanted else draws


def gains_from_subgroup(draws: Draws) -> bool:
    return has_subgroup(draws) and draws.units.count >= _SUBGROUP_FROM_UNITS


__all__ = [
    "INVARIANCES",
    "MULTIPLIERS",
    "SAMPLERS",
    "Draws",
    "Group",
    "SignFlips",
    "gains_from_subgroup",
    "make_draws",
]
