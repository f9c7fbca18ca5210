"""Signed sums of a few long rows, looked up eight units at a time.

Eight units have 256 signed sums. With thousands of draws it pays to tabulate those, so that a draw
adds one entry for each byte of its bits, and no sign is ever unpacked.

Sign flips of rows or of whole clusters.

A few of a seed's sign flips, picked by number.

The flips of a whole data set, as they fall on some of its units.

Webb's six-point multipliers, which give few clusters many more draws than signs do.

Flips in which a few units take continuous multipliers in place of signs.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.groups.base import BLOCK_CELLS, HUGE, Draws
from invreg.resources import map_blocks

SIGNS_OF_BYTE = 1.0 - 2.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)
_BYTES = 16  # the tables of this many stay in a core's cache

_TILE_WORDS = 16  # 1,024 units at a time
_LEAST_THICK_BLOCK = 384  # draws; BLAS repacks all the terms for each block
_TABLE_TILES, _TABLE_BLOCK = 250, 5000  # tiles and draws at a time, whose bits take 20 MB

_POINTS = np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * np.repeat([-1, 1], 3)


def by_byte(terms: Floats) -> Floats:
    """Arrange (terms, units) as (tiles, bytes, 8, terms), filling the last tile with zeros."""
    n_terms, n_units = terms.shape
    padded = np.zeros((n_units + -n_units % (8 * _BYTES), n_terms))
    padded[:n_units] = terms.T
    return padded.reshape(-1, _BYTES, 8, n_terms)


def looked_up(tiles: Floats, words: np.ndarray) -> Floats:
    """Return the (draws, terms) sums of some tiles, given two words of bits a draw and tile."""
    from scipy.sparse import csr_array

    count = len(words)
    if words.shape[1] % 2:  # the missing word belongs to the zeros that fill the last tile
        words = np.pad(words, ((0, 0), (0, 1)))
    by_tile = np.ascontiguousarray(words, dtype="<u8").view(f"V{_BYTES}").T
    offsets = np.tile(256 * np.arange(_BYTES, dtype=np.int32), count)
    starts = _BYTES * np.arange(count + 1, dtype=np.int32)
    # A product with this matrix gathers and adds in one compiled loop.
    chooser = csr_array((np.ones(len(offsets)), offsets.copy(), starts), (count, 256 * _BYTES))
    total = np.zeros((count, tiles.shape[-1]))
    for tile, bits in zip(tiles, by_tile, strict=True):
        np.add(bits.copy().view(np.uint8), offsets, out=chooser.indices)
        total += chooser @ (SIGNS_OF_BYTE @ tile).reshape(256 * _BYTES, -1)
    return total


def unpack_signs(words: np.ndarray, count: int, buffer: Floats | None = None) -> Floats:
    """Turn the first `count` bits of each row of words into 1 and -1."""
    octets = np.ascontiguousarray(words, dtype="<u8").view(np.uint8)[:, : -(-count // 8)]
    out = None if buffer is None else buffer[: 8 * octets.size].reshape(*octets.shape, 8)
    table = SIGNS_OF_BYTE if buffer is None else SIGNS_OF_BYTE.astype(buffer.dtype, copy=False)
    signs = table.take(octets, axis=0, out=out, mode="clip")
    return signs.reshape(len(words), -1)[:, :count]


class SignFlips(Draws):
    """Each unit keeps or changes its sign."""

    has_negation = flips_units = has_signed_sums = True

    def _size(self, n_units: int) -> int:
        return min(1 << min(n_units, 100), HUGE)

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
        n_terms, n_units = terms.shape
        if (
            n_terms <= heuristics.LOOKUP_MAX_TERMS
            and self.count >= heuristics.LOOKUP_FROM_DRAWS
            and n_units >= heuristics.LOOKUP_FROM_UNITS
        ):
            return self._sums_from_tables(terms)
        tile = min(n_units, 64 * _TILE_WORDS)
        is_thin = n_terms <= heuristics.THIN_PRODUCT_TERMS
        # With many terms the product outweighs the unpacking, and gains from larger blocks.
        step = max(1, BLOCK_CELLS // max(tile, n_terms)) * (1 if is_thin else 4)
        step = step if is_thin else max(step, _LEAST_THICK_BLOCK)
        by_unit = np.ascontiguousarray(terms.T) if is_thin else terms.T

        def add_up(start: int, stop: int) -> tuple[int, int, Floats]:
            bits, buffer = (
                self._bits(start, stop),
                np.empty((stop - start) * (tile + 7), terms.dtype),
            )
            total = None
            for first in range(0, n_units, tile):
                part = by_unit[first : first + tile]
                words = bits[:, first // 64 : first // 64 + _TILE_WORDS]
                signs = unpack_signs(words, len(part), buffer)
                # BLAS is fastest on a thin product in this order.
                product = (signs @ part).T if is_thin else part.T @ signs.T
                total = product if total is None else np.add(total, product, out=total)
            return start, stop, np.ascontiguousarray(total)

        blocks = ((start, min(start + step, self.count)) for start in range(0, self.count, step))
        return map_blocks(add_up, blocks, self.count * max(n_units, n_terms))

    def _sums_from_tables(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        tiles = by_byte(terms)

        def add_up(start: int, stop: int) -> tuple[int, int, Floats]:
            total = np.zeros((stop - start, len(terms)))
            for first in range(0, len(tiles), _TABLE_TILES):
                words = self._words(self._drawn(start, stop), 2 * first, 2 * _TABLE_TILES)
                total += looked_up(tiles[first : first + _TABLE_TILES], words)
            return start, stop, np.ascontiguousarray(total.T)

        edges = np.linspace(0, self.count, -(-self.count // _TABLE_BLOCK) + 1).astype(int).tolist()
        return map_blocks(add_up, pairwise(edges), self.count * terms.shape[1])

    def _drawn(self, start: int, stop: int) -> Sequence[int]:
        """Return the numbers of a range of these draws among all those of the seed."""
        return range(*self._numbers(start, stop))

    def _words(self, numbers: Sequence[int], first: int = 0, most: int = HUGE) -> np.ndarray:
        """Return some of the 64-bit words of some random draws, whose numbers must rise."""
        length = -(-self.units.count // 64)
        found = np.empty((len(numbers), min(most, length - first)), dtype=np.uint64)
        source, place = np.random.PCG64(self._stream()), 0
        for row, number in zip(found, numbers, strict=True):
            source.advance(number * length + first - place)
            row[:], place = source.random_raw(len(row)), number * length + first + len(row)
        return found

    def _bits(self, start: int, stop: int) -> np.ndarray:
        start, stop = self._numbers(start, stop)
        if self.enumerated:
            return np.arange(start, stop, dtype=np.uint64)[:, None]
        words = -(-self.units.count // 64)
        source = np.random.PCG64(self._stream())
        source.advance(start * words)
        return source.random_raw((stop - start, words))

    def _identity_signs(self) -> Ints:
        live = self._live_units.astype(float)
        signs, count = np.empty(self.count, dtype=np.int8), live.sum()
        for start, stop, totals in self.sums(live[None]):
            signs[start:stop] = np.sign(totals[0]) * (np.abs(totals[0]) == count)
        return signs


def are_independent_flips(draws: Draws) -> bool:
    """Tell whether every sign is a fair coin of its own, and no draw is the identity."""
    return type(draws) is SignFlips and draws.live_size == HUGE and draws.count == draws.n_resamples


class ChosenFlips(SignFlips):
    """Draw i is draw ``numbers[i]`` of the independent flips `whole`. The numbers must rise."""

    def __init__(self, whole: Draws, numbers: Ints):
        super().__init__(whole.n_rows, whole.clusters, whole.seed, len(numbers))
        self.units, self._chosen = whole.units, numbers.tolist()

    def _drawn(self, start: int, stop: int) -> Sequence[int]:
        return self._chosen[start:stop]

    def _bits(self, start: int, stop: int) -> np.ndarray:
        return self._words(self._drawn(start, stop))


class PartOfFlips(SignFlips):
    """Unit i of `own` takes the signs of unit ``places[i]`` of `whole`.

    Tests on different rows can then be compared draw by draw.
    """

    def __init__(self, whole: Draws, own: Draws, places: Ints):
        super().__init__(own.n_rows, own.clusters, whole.seed, whole.n_resamples)
        self._whole, self._places, self.size = whole, places, whole.size
        self.is_group, self.keeps_magnitudes = whole.is_group, whole.keeps_magnitudes

    def signs(self, start: int, stop: int) -> Floats:
        return self._whole.signs(start, stop)[:, self._places]

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        spread = np.zeros((len(terms), self._whole.units.count))
        spread[:, self._places] = terms
        return self._whole.sums(spread)

    def _identity_signs(self) -> Ints:
        live = np.zeros(self._whole.units.count, dtype=bool)
        live[self._places[self._live_units]] = True
        return self._whole.on_live_units(live)._identity_signs()

    def probes(self) -> Draws:
        return SignFlips(self.n_rows, self.units, 0, 64)


class WebbMultipliers(SignFlips):
    """Each unit is multiplied by one of six numbers, of mean zero and mean square one.

    They change lengths, so they are no group, and no test on them is exact. A draw that gives all
    units the same number only rescales the data, and ties with them as the identity does.
    """

    is_group = False
    keeps_magnitudes = False

    @property
    def n_identities(self) -> int:
        return len(_POINTS)

    def _size(self, n_units: int) -> int:
        return min(6 ** min(n_units, 100), HUGE)

    def describe(self, cluster: str | None) -> str:
        across = f" across {cluster}" if cluster else ""
        return f"errors are independent{across}, with mean zero (Webb multipliers)"

    def signs(self, start: int, stop: int) -> Floats:
        count, (start, stop) = self.units.count, self._numbers(start, stop)
        if self.enumerated:
            return _POINTS[np.arange(start, stop)[:, None] // 6 ** np.arange(count) % 6]
        source = np.random.PCG64(self._stream())
        source.advance(start * count)
        return _POINTS[source.random_raw((stop - start, count)) % np.uint64(6)]

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        for start, stop in self.blocks(max(terms.shape)):
            yield start, stop, terms @ self.signs(start, stop).T

    def _identity_signs(self) -> Ints:
        found = np.zeros(self.count, dtype=np.intp)
        for start, stop in self.blocks(self.units.count):
            values = self.signs(start, stop)[:, self._live_units]
            found[start:stop] = np.sign(values[:, 0]) * (np.ptp(values, axis=1) == 0)
        return found


class RotatedFlips(SignFlips):
    """The multipliers of the `rotated` units are a random direction, of mean square one.

    Every unit keeps the sign that `flips` gives it, so tests can still be compared draw by draw.
    """

    is_group = keeps_magnitudes = False

    def __init__(self, flips: Draws, rotated: Ints):
        super().__init__(flips.n_rows, flips.clusters, flips.seed, flips.n_resamples)
        self.flips, self.rotated, self.size = flips, rotated, flips.size

    @property
    def n_identities(self) -> int:
        return self.flips.n_identities

    def signs(self, start: int, stop: int) -> Floats:
        start, stop = self._numbers(start, stop)
        source = np.random.PCG64(self._stream(0x726F74))
        source.advance(start * len(self.rotated))
        words = source.random_raw((stop - start, len(self.rotated)))
        # Normal multipliers would add their spread to the residuals' own, and reject too often.
        sizes = np.sqrt(-ndtri((words + 0.5) / 2.0**65))  # the roots of absolute normal variables
        sizes /= np.sqrt(np.mean(sizes**2, axis=1, keepdims=True))
        multipliers = self.flips.signs(start, stop)
        multipliers[:, self.rotated] = np.copysign(sizes, multipliers[:, self.rotated])
        return multipliers

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        for start, stop in self.blocks(max(terms.shape)):
            yield start, stop, terms @ self.signs(start, stop).T

    def first(self, n_resamples: int) -> Draws:
        return RotatedFlips(self.flips.first(n_resamples), self.rotated)

    def afresh(self, seed: int) -> Draws:
        return RotatedFlips(self.flips.afresh(seed), self.rotated)

    def _identity_signs(self) -> Ints:
        return self.flips.window(*self._numbers(0, self.count))._identity_signs()
