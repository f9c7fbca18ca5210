"""Groups of transformations, and the draws that a seed makes from them."""

from invreg._typing import Ints
from invreg.inference.groups.base import Draws
from invreg.inference.groups.custom import CustomDraws, Group
from invreg.inference.groups.permutations import Permutations, SignedPermutations
from invreg.inference.groups.signs import SignFlips
from invreg.inference.groups.webb import WebbMultipliers
from invreg.inference.linear.units import Units

INVARIANCES: dict[str, type[Draws]] = {
    "sign": SignFlips,
    "permutation": Permutations,
    "both": SignedPermutations,
}
MULTIPLIERS: dict[str, type[Draws]] = {"rademacher": SignFlips, "webb": WebbMultipliers}


def make_draws(
    invariance: str | Group,
    n_rows: int,
    clusters: Ints | None,
    seed: int,
    n_resamples: int,
    multipliers: str = "rademacher",
) -> Draws:
    """Return the draws for a named invariance, or for a user's group."""
    partition = None if clusters is None else Units(n_rows, clusters)
    if not isinstance(invariance, str):
        return CustomDraws(invariance, n_rows, partition, seed, n_resamples)
    kind = MULTIPLIERS[multipliers] if invariance == "sign" else INVARIANCES[invariance]
    return kind(n_rows, partition, seed, n_resamples)


__all__ = ["INVARIANCES", "MULTIPLIERS", "Draws", "Group", "SignFlips", "make_draws"]
