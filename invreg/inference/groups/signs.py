"""Sign flips of rows or of whole clusters."""

from collections.abc import Iterator

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.groups import base
from invreg.inference.groups.base import HUGE, Draws

_SIGNS_OF_BYTE = 1.0 - 2.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)
_TILE_WORDS = 16  # 1,024 units at a time


def unpack_signs(words: np.ndarray, count: int) -> Floats:
    """Turn the first `count` bits of each row of words into 1 and -1."""
    octets = np.ascontiguousarray(words, dtype="<u8").view(np.uint8)[:, : -(-count // 8)]
    return _SIGNS_OF_BYTE.take(octets, axis=0).reshape(len(words), -1)[:, :count]


class SignFlips(Draws):
    """Each unit keeps or changes its sign."""

    has_negation = True

    def _size(self) -> int:
        return min(1 << min(self.units.count, 100), HUGE)

    def describe(self, cluster: str | None) -> str:
        if cluster is None:
            return "errors are independent and symmetric about zero"
        return f"errors are independent across {cluster}, and symmetric about zero within each"

    def signs(self, start: int, stop: int) -> Floats:
        """Return a (draws, units) matrix of 1 and -1."""
        return unpack_signs(self._bits(start, stop), self.units.count)

    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        signs = self.signs(start, stop)
        if not self.units.are_rows:
            signs = signs.take(self.units.codes, axis=1)
        return vectors[:, None, :] * signs

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        """Yield ranges of draws, with the signed sum of each row of (rows, units) `terms`."""
        n_terms, n_units = terms.shape
        tile = min(n_units, 64 * _TILE_WORDS)
        # With many terms the product outweighs the unpacking, and gains from larger blocks.
        step = max(1, base.BLOCK_CELLS // max(tile, n_terms)) * (4 if n_terms > 100 else 1)
        for start in range(0, self.count, step):
            stop = min(start + step, self.count)
            bits = self._bits(start, stop)
            total = terms[:, :tile] @ unpack_signs(bits[:, :_TILE_WORDS], tile).T
            for first in range(tile, n_units, tile):
                part = terms[:, first : first + tile]
                words = bits[:, first // 64 : first // 64 + _TILE_WORDS]
                total += part @ unpack_signs(words, part.shape[1]).T
            yield start, stop, total

    def _bits(self, start: int, stop: int) -> np.ndarray:
        if self.enumerated:
            return np.arange(start, stop, dtype=np.uint64)[:, None]
        return self._words(-(-self.units.count // 64), start, stop)

    def _identity_signs(self) -> Ints:
        count = self.units.count
        totals = np.concatenate([total[0] for *_, total in self.sums(np.ones((1, count)))])
        return (totals == count).astype(np.intp) - (totals == -count)
