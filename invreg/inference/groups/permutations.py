"""Permutations within clusters, with or without sign flips."""

from functools import cached_property

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.groups.base import HUGE, Draws
from invreg.inference.groups.signs import unpack_signs
from invreg.inference.units import Units


class Permutations(Draws):
    """The rows are shuffled: all together, or within each cluster."""

    exchanges_rows = True

    def _units(self) -> Units:
        return Units(self.n_rows)

    @cached_property
    def _strata(self) -> Units:
        return self.clusters or Units(self.n_rows, np.zeros(self.n_rows, dtype=np.intp))

    @cached_property
    def _choices(self) -> Ints:
        """For each row in stratum order, its place in its stratum, from 1."""
        sizes = self._strata.sizes
        return np.arange(1, self.n_rows + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)

    @property
    def _n_signs(self) -> int:
        return self.units.count if self.has_negation else 0

    def _size(self) -> int:
        size = 1 << min(self._n_signs, 100)
        for choices in self._choices[self._choices > 1][:100]:
            size *= int(choices)
        return min(size, HUGE)

    def describe(self, cluster: str | None) -> str:
        return "errors are exchangeable" + (f" within each {cluster}" if cluster else "")

    def fixed_part(self, columns: Floats) -> Floats | None:
        return None if self.has_negation else self._strata.means(columns)

    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        if self.enumerated:
            numbers = np.arange(start, stop)
            sources = self._numbered(numbers >> self._n_signs)
            bits = numbers.astype(np.uint64)[:, None]
        else:
            words = self._words(self.n_rows + -(-self._n_signs // 64), start, stop)
            sources, bits = self._shuffled(words[:, : self.n_rows]), words[:, self.n_rows :]
        if self.clusters:
            sources = sources.take(self._places, axis=1)
        moved = vectors.take(sources, axis=1)
        if self._n_signs:
            signs = unpack_signs(bits, self._n_signs)
            moved *= signs if self.units.are_rows else signs.take(self.units.codes, axis=1)
        return moved

    @cached_property
    def _places(self) -> Ints:
        return np.argsort(self._strata.order)

    def _numbered(self, numbers: Ints) -> Ints:
        """Read each number's digits as the swaps of a Fisher-Yates shuffle."""
        sources = np.tile(self._strata.order, (len(numbers), 1))
        draws = np.arange(len(numbers))
        for place in np.flatnonzero(self._choices > 1):
            numbers, back = np.divmod(numbers, self._choices[place])
            held = sources[:, place].copy()
            sources[:, place] = sources[draws, place - back]
            sources[draws, place - back] = held
        return sources

    def _shuffled(self, keys: np.ndarray) -> Ints:
        """Sort random keys, headed by their stratum. This is several times faster than swaps."""
        stratum_bits = (self._strata.count - 1).bit_length()
        row_bits = (self.n_rows - 1).bit_length()
        if stratum_bits:
            keys >>= np.uint64(stratum_bits)
            keys |= self._strata.codes.astype(np.uint64) << np.uint64(64 - stratum_bits)
        # Carrying the row in the key saves an argsort, if equal keys stay a one-in-a-million event.
        if self.n_rows * int(self._strata.sizes.max()) << 20 > 1 << 64 - stratum_bits - row_bits:
            return np.argsort(keys, axis=1)
        row_mask = np.uint64((1 << row_bits) - 1)
        keys &= ~row_mask
        keys |= np.arange(self.n_rows, dtype=np.uint64)
        keys.sort(axis=1)
        keys &= row_mask
        return keys.view(np.int64)


class SignedPermutations(Permutations):
    """The rows are shuffled, and then each unit keeps or changes its sign."""

    has_negation = True

    def _units(self) -> Units:
        return self.clusters or Units(self.n_rows)

    def describe(self, cluster: str | None) -> str:
        if cluster is None:
            return "errors are exchangeable and symmetric about zero"
        return (
            f"errors are independent across {cluster}, and exchangeable and symmetric about zero "
            "within each"
        )
