"""Groups of transformations, and the draws that a seed makes from them."""

from invreg._typing import Ints
from invreg.inference.groups.base import Draws
from invreg.inference.groups.custom import CustomDraws, Group
from invreg.inference.groups.permutations import Permutations, SignedPermutations
from invreg.inference.groups.signs import SignFlips
from invreg.inference.units import Units

INVARIANCES: dict[str, type[Draws]] = {
    "sign": SignFlips,
    "permutation": Permutations,
    "both": SignedPermutations,
}


def make_draws(
    invariance: str | Group, n_rows: int, clusters: Ints | None, seed: int, n_resamples: int
) -> Draws:
    """Return the draws for a named invariance, or for a user's group."""
    partition = None if clusters is None else Units(n_rows, clusters)
    if isinstance(invariance, str):
        return INVARIANCES[invariance](n_rows, partition, seed, n_resamples)
    return CustomDraws(invariance, n_rows, partition, seed, n_resamples)


__all__ = ["INVARIANCES", "CustomDraws", "Draws", "Group", "SignFlips", "make_draws"]
