"""What every group offers to the tests."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.units import Units

BLOCK_CELLS = 1 << 17  # floats in a block of draws: about the size of a core's cache
HUGE = 1 << 90  # sizes are capped here; no run would ever draw the identity of such a group


class Draws(ABC):
    """A numbered list of group elements. Element i depends on the seed and on i alone."""

    has_negation = False  # whether minus the identity is in the group
    exchanges_rows = False  # whether one row can stand in for another

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        self.n_rows, self.clusters, self.seed = n_rows, clusters, seed
        self.n_resamples = n_resamples
        self.units = self._units()
        self.size = self._size()

    @property
    def enumerated(self) -> bool:
        return self.size is not None and self.size <= self.n_resamples + 1

    @property
    def count(self) -> int:
        return self.size if self.size is not None and self.enumerated else self.n_resamples

    @abstractmethod
    def _size(self) -> int | None:
        """The number of elements, up to HUGE, or None if it is unknown."""

    @abstractmethod
    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        """Apply elements `start` to `stop` to (m, rows) vectors, giving (m, draws, rows)."""

    @abstractmethod
    def describe(self, cluster: str | None) -> str:
        """State the assumption in plain words."""

    def _units(self) -> Units:
        return self.clusters or Units(self.n_rows)

    def fixed_part(self, columns: Floats) -> Floats | None:
        """Project on the vectors that no element changes; None if none is known."""
        return None

    def blocks(self, width: int, at_most: int = HUGE) -> Iterator[tuple[int, int]]:
        """Cut the draws into ranges, given how many floats each draw needs."""
        step = min(self._block_length(width), at_most)
        for start in range(0, self.count, step):
            yield start, min(start + step, self.count)

    def _block_length(self, width: int) -> int:
        # Matrix products need a few rows to be efficient, even when those overflow the cache.
        return max(1, BLOCK_CELLS // width, min(16, 32 * BLOCK_CELLS // width))

    def pvalue(self, hits: Any) -> Any:
        """Turn a count of draws at least as extreme as the data into a p-value."""
        return hits / self.count if self.enumerated else (hits + 1) / (self.count + 1)

    @property
    def smallest_pvalue(self) -> float:
        """The least two-sided p-value that the group and the number of draws allow."""
        by_group = (1 + self.has_negation) / self.size if self.size else 0.0
        return by_group if self.enumerated else max(by_group, 1 / (self.count + 1))

    @cached_property
    def identities(self) -> tuple[Ints, Floats]:
        """The draws that are plus or minus the identity, and their signs."""
        if self.size == HUGE:
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        signs = self._identity_signs()
        positions = np.flatnonzero(signs)
        return positions, signs[positions].astype(float)

    def _identity_signs(self) -> Ints:
        probe = np.random.default_rng(0).uniform(1, 2, self.n_rows)
        signs = np.zeros(self.count, dtype=np.intp)
        for start, stop in self.blocks(self.n_rows):
            ratios = self.transform(probe[None], start, stop)[0] / probe
            for sign in (1, -1):
                signs[start:stop] += sign * (np.abs(ratios - sign).max(axis=1) < 1e-13)
        return signs

    def probes(self) -> "Draws":
        """Return elements for checking a property of the whole group, whatever the seed.

        The elements that preserve a subspace form a subgroup. If it is not the whole group it
        is at most half of it, so 64 random elements miss that with chance 2**-64.
        """
        probes = copy.copy(self)
        probes.seed, probes.n_resamples = 0, 64
        vars(probes).pop("identities", None)
        return probes

    def _stream(self, *branch: int) -> np.random.SeedSequence:
        """Keep the draws unrelated to data that the user simulated from the same seed."""
        return np.random.SeedSequence(self.seed, spawn_key=(0x696E76, *branch))
