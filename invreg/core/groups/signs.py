"""Sign flips of rows or of whole clusters, as in equation (3) of the paper, and their relatives.

Each of these draws multiplies every unit by a number. `SignFlips` takes independent signs, one bit
of a random stream for each. Its `sums` are the signed sums from which `invreg.core.fast` gets the
statistic, and they take most of a large test's time. `ChosenFlips` and `PartOfFlips` are views of
some of those draws, or of some of their units. `SubgroupFlips` draws from a random subgroup.
`WebbMultipliers` and `RotatedFlips` use other numbers than signs, where signs give too few values.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.special import ndtri

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.groups.base import BLOCK_CELLS, HUGE, N_PROBES, Draws
from invreg.core.linalg.units import Units
from invreg.phrases import variable
from invreg.resources import map_blocks

_SIGNS_OF_BYTE = 1.0 - 2.0 * (np.arange(256)[:, None] >> np.arange(8) & 1)
_WEBB_POINTS = np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * np.repeat([-1, 1], 3)

# Sums are taken over a tile of units at a time, so that the work stays in a core's cache.
_TILE_WORDS = 16  # 64-bit words in a tile of a matrix product: 1,024 units
_MIN_THICK_BLOCK = 384  # draws in a product with many terms, which BLAS repacks for each block
_TILE_BYTES = 16  # bytes in a tile of look-up tables: 128 units
_TABLE_TILES, _TABLE_BLOCK = 250, 5000  # tiles and draws looked up at a time; 20 MB of bits
_RADIX_BITS = 5  # a Walsh-Hadamard transform takes up to this many bits in one matrix product
_TRANSFORM_CELLS = 1 << 24  # floats in one such transform
_TERMS_IN_CACHE = 4


class SignFlips(Draws):
    """Each unit keeps or changes its sign, independently of the others."""

    has_negation = flips_units = has_signed_sums = True

    def _size(self, n_units: int) -> int:
        return min(1 << min(n_units, 100), HUGE)

    def describe(self, cluster: str | None) -> str:
        if cluster is None:
            return "errors are independent and symmetric about zero"
        across = " across " + variable(cluster)
        return "errors are independent" + across + ", and symmetric about zero within each"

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
        step = max(1, BLOCK_CELLS // max(tile, n_terms))
        if not is_thin:  # the product then outweighs the unpacking, and gains from larger blocks
            step = max(4 * step, _MIN_THICK_BLOCK)
        by_unit = np.ascontiguousarray(terms.T) if is_thin else terms.T

        def add_up(start: int, stop: int) -> tuple[int, int, Floats]:
            bits = self._bits(start, stop)
            buffer = np.empty((stop - start) * (tile + 7), terms.dtype)
            total = None
            for first in range(0, n_units, tile):
                part = by_unit[first : first + tile]
                words = bits[:, first // 64 : first // 64 + _TILE_WORDS]
                signs = unpack_signs(words, len(part), buffer)
                # BLAS is fastest on a thin product in this order.
                product = (signs @ part).T if is_thin else part.T @ signs.T
                total = product if total is None else np.add(total, product, out=total)
            return start, stop, np.ascontiguousarray(total)

        return map_blocks(add_up, self.ranges(step), self.count * max(n_units, n_terms))

    def _sums_from_tables(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        """Return `sums` for a few terms, by looking the sums up eight units at a time.

        Eight units have 256 signed sums. With thousands of draws it pays to tabulate those, so that
        a draw adds one entry for each byte of its bits, and no sign is ever unpacked.
        """
        tiles = _tiles_by_byte(terms)

        def add_up(start: int, stop: int) -> tuple[int, int, Floats]:
            total = np.zeros((stop - start, len(terms)))
            for first in range(0, len(tiles), _TABLE_TILES):
                words = self._words(self._draw_numbers(start, stop), 2 * first, 2 * _TABLE_TILES)
                total += _looked_up_sums(tiles[first : first + _TABLE_TILES], words)
            return start, stop, np.ascontiguousarray(total.T)

        edges = np.linspace(0, self.count, -(-self.count // _TABLE_BLOCK) + 1).astype(int).tolist()
        return map_blocks(add_up, pairwise(edges), self.count * terms.shape[1])

    def _draw_numbers(self, start: int, stop: int) -> Sequence[int]:
        """Return the numbers of a range of these draws among all those of the seed."""
        return range(*self._absolute_range(start, stop))

    def _words(self, numbers: Sequence[int], first: int = 0, at_most: int = HUGE) -> np.ndarray:
        """Return each draw's 64-bit words from word `first` on. The `numbers` must increase."""
        length = -(-self.units.count // 64)
        words = np.empty((len(numbers), min(at_most, length - first)), dtype=np.uint64)
        source, place = np.random.PCG64(self._stream()), 0
        for row, number in zip(words, numbers, strict=True):
            source.advance(number * length + first - place)
            row[:], place = source.random_raw(len(row)), number * length + first + len(row)
        return words

    def _bits(self, start: int, stop: int) -> np.ndarray:
        """Return the (draws, words) bits of a range of draws. A set bit flips its unit."""
        start, stop = self._absolute_range(start, stop)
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


class ChosenFlips(SignFlips):
    """Draw i is draw ``numbers[i]`` of the independent flips `whole`. The numbers must increase."""

    def __init__(self, whole: Draws, numbers: Ints):
        super().__init__(whole.n_rows, whole.clusters, whole.seed, len(numbers))
        self.units, self._chosen = whole.units, numbers.tolist()

    def _draw_numbers(self, start: int, stop: int) -> Sequence[int]:
        return self._chosen[start:stop]

    def _bits(self, start: int, stop: int) -> np.ndarray:
        return self._words(self._draw_numbers(start, stop))


class PartOfFlips(SignFlips):
    """The flips of a whole data set, restricted to some of its units.

    Unit i of `part` takes the signs of unit ``places[i]`` of `whole`, so that tests on different
    rows can be compared draw by draw.
    """

    def __init__(self, whole: Draws, part: Draws, places: Ints):
        super().__init__(part.n_rows, part.clusters, whole.seed, whole.n_resamples)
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
        return SignFlips(self.n_rows, self.units, 0, N_PROBES)


class SubgroupFlips(SignFlips):
    """Flips from a random subgroup, whose signed sums all come from one fast transform.

    Each unit has a random code, and element r flips the units whose code has an odd number of set
    bits in common with r. The signed sums of all elements are then the Walsh-Hadamard transform of
    the terms' totals by code.
    """

    sampler = "subgroup"
    sums_cost_little = True

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        super().__init__(n_rows, clusters, seed, n_resamples)
        self._n_bits, count = n_resamples.bit_length(), self.units.count
        size, rng = 1 << self._n_bits, np.random.default_rng(self._stream(0x737562))
        # Units with one code always flip together. Among few units that would move the p-value.
        self._codes = rng.choice(size, count, replace=8 * count > size).astype(np.int32)
        chosen = np.ones(size, dtype=bool)
        left_out = 1 + rng.choice(size - 1, size - 1 - n_resamples, replace=False)
        chosen[0] = chosen[left_out] = False  # element 0 is the identity
        self._elements = np.flatnonzero(chosen).astype(np.int32)

    def first(self, n_resamples: int) -> Draws:
        if n_resamples >= self.count:
            return self
        fewer = SignFlips(self.n_rows, self.units, self.seed, n_resamples)
        if not fewer.enumerated:
            fewer = SubgroupFlips(self.n_rows, self.units, self.seed, n_resamples)
        return fewer if self._live is None else fewer.on_live_units(self._live)

    def with_seed(self, seed: int) -> Draws:
        other = SubgroupFlips(self.n_rows, self.clusters, seed, self.n_resamples)
        return other if self._live is None else other.on_live_units(self._live)

    def probes(self) -> Draws:
        return SignFlips(self.n_rows, self.units, 0, N_PROBES)

    def signs(self, start: int, stop: int) -> Floats:
        start, stop = self._absolute_range(start, stop)
        return _parity_signs(self._elements[start:stop, None] & self._codes)

    def pools(self) -> Units:
        size = 1 << self._n_bits
        if self.units.count <= size:
            return self.units
        return Units(self.n_rows, self._codes[self.units.codes], count=size)

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        """With many terms or draws, one transform is run for each value of the high bits of r."""
        from scipy.sparse import csc_array

        count, is_pooled = terms.shape[1], terms.shape[1] != self.units.count
        codes = np.arange(count) if is_pooled else self._codes
        bits = min(self._n_bits, max(8, (_TRANSFORM_CELLS // len(terms)).bit_length() - 1))
        elements, size = self._elements[slice(*self._absolute_range(0, self.count))], 1 << bits
        edges = np.searchsorted(elements, np.arange((1 << self._n_bits - bits) + 1) << bits)
        by_unit = None if is_pooled and size == count else np.ascontiguousarray(terms.T)
        for high in np.flatnonzero(np.diff(edges)):
            by_code = terms
            if by_unit is not None:
                entries = _parity_signs(codes >> bits & high), codes % size, np.arange(count + 1)
                by_code = (csc_array(entries, shape=(size, count)) @ by_unit).T
            start, stop = int(edges[high]), int(edges[high + 1])
            wanted, sums = elements[start:stop] % size, np.empty((len(terms), stop - start))
            step = _TERMS_IN_CACHE << max(0, 14 - bits)
            for first in range(0, len(terms), step):
                part = slice(first, first + step)
                sums[part] = _walsh_hadamard(by_code[part], bits).take(wanted, axis=1)
            yield start, stop, sums


class WebbMultipliers(SignFlips):
    """Webb's six-point multipliers, which give few clusters many more draws than signs do.

    They have mean zero and mean square one. They change lengths, so they do not form a group, and
    no test on them is exact. A draw that gives all units the same number only rescales the data,
    and ties with them as the identity does.
    """

    is_group = keeps_magnitudes = False
    sums = Draws.sums  # the multipliers are not bits

    @property
    def n_identities(self) -> int:
        return len(_WEBB_POINTS)

    def _size(self, n_units: int) -> int:
        return min(6 ** min(n_units, 100), HUGE)

    def describe(self, cluster: str | None) -> str:
        across = " across " + variable(cluster) if cluster else ""
        return "errors are independent" + across + ", with mean zero (Webb multipliers)"

    def signs(self, start: int, stop: int) -> Floats:
        count, (start, stop) = self.units.count, self._absolute_range(start, stop)
        if self.enumerated:
            return _WEBB_POINTS[np.arange(start, stop)[:, None] // 6 ** np.arange(count) % 6]
        source = np.random.PCG64(self._stream())
        source.advance(start * count)
        return _WEBB_POINTS[source.random_raw((stop - start, count)) % np.uint64(6)]

    def _identity_signs(self) -> Ints:
        signs = np.zeros(self.count, dtype=np.intp)
        for start, stop in self.blocks(self.units.count):
            values = self.signs(start, stop)[:, self._live_units]
            signs[start:stop] = np.sign(values[:, 0]) * (np.ptp(values, axis=1) == 0)
        return signs


class RotatedFlips(SignFlips):
    """Flips in which the few `rotated` units take continuous multipliers, of mean square one.

    Every unit keeps the sign that `flips` gives it, so tests can still be compared draw by draw.
    """

    is_group = keeps_magnitudes = False
    sums = Draws.sums  # the multipliers are not bits

    def __init__(self, flips: Draws, rotated: Ints):
        super().__init__(flips.n_rows, flips.clusters, flips.seed, flips.n_resamples)
        self.flips, self.rotated, self.size = flips, rotated, flips.size

    @property
    def n_identities(self) -> int:
        return self.flips.n_identities

    def signs(self, start: int, stop: int) -> Floats:
        start, stop = self._absolute_range(start, stop)
        source = np.random.PCG64(self._stream(0x726F74))
        source.advance(start * len(self.rotated))
        words = source.random_raw((stop - start, len(self.rotated)))
        # Normal multipliers would add their spread to the residuals' own, and reject too often.
        sizes = np.sqrt(-ndtri((words + 0.5) / 2.0**65))  # roots of absolute normal variables
        sizes /= np.sqrt(np.mean(sizes**2, axis=1, keepdims=True))
        multipliers = self.flips.signs(start, stop)
        multipliers[:, self.rotated] = np.copysign(sizes, multipliers[:, self.rotated])
        return multipliers

    def first(self, n_resamples: int) -> Draws:
        return RotatedFlips(self.flips.first(n_resamples), self.rotated)

    def with_seed(self, seed: int) -> Draws:
        return RotatedFlips(self.flips.with_seed(seed), self.rotated)

    def _identity_signs(self) -> Ints:
        return self.flips.window(*self._absolute_range(0, self.count))._identity_signs()


def are_independent_flips(draws: Draws) -> bool:
    """Tell whether the signs are all independent, and so many that no draw is the identity."""
    return type(draws) is SignFlips and draws.live_size == HUGE and draws.count == draws.n_resamples


def unpack_signs(words: np.ndarray, count: int, buffer: Floats | None = None) -> Floats:
    """Turn the first `count` bits of each row of words into 1 and -1."""
    octets = np.ascontiguousarray(words, dtype="<u8").view(np.uint8)[:, : -(-count // 8)]
    out = None if buffer is None else buffer[: 8 * octets.size].reshape(*octets.shape, 8)
    table = _SIGNS_OF_BYTE if buffer is None else _SIGNS_OF_BYTE.astype(buffer.dtype, copy=False)
    signs = table.take(octets, axis=0, out=out, mode="clip")
    return signs.reshape(len(words), -1)[:, :count]


def _tiles_by_byte(terms: Floats) -> Floats:
    """Arrange (terms, units) as (tiles, bytes, 8, terms), filling the last tile with zeros."""
    n_terms, n_units = terms.shape
    padded = np.zeros((n_units + -n_units % (8 * _TILE_BYTES), n_terms))
    padded[:n_units] = terms.T
    return padded.reshape(-1, _TILE_BYTES, 8, n_terms)


def _looked_up_sums(tiles: Floats, words: np.ndarray) -> Floats:
    """Return the (draws, terms) sums over some tiles, given two words for each draw and tile."""
    from scipy.sparse import csr_array

    count = len(words)
    if words.shape[1] % 2:  # the missing word belongs to the zeros that fill the last tile
        words = np.pad(words, ((0, 0), (0, 1)))
    by_tile = np.ascontiguousarray(words, dtype="<u8").view(f"V{_TILE_BYTES}").T
    offsets = np.tile(256 * np.arange(_TILE_BYTES, dtype=np.int32), count)
    starts = _TILE_BYTES * np.arange(count + 1, dtype=np.int32)
    # A product with this matrix gathers and adds in one compiled loop.
    entries = np.ones(len(offsets)), offsets.copy(), starts
    selector = csr_array(entries, shape=(count, 256 * _TILE_BYTES))
    total = np.zeros((count, tiles.shape[-1]))
    for tile, bits in zip(tiles, by_tile, strict=True):
        np.add(bits.copy().view(np.uint8), offsets, out=selector.indices)
        total += selector @ (_SIGNS_OF_BYTE @ tile).reshape(256 * _TILE_BYTES, -1)
    return total


def _walsh_hadamard(rows: Floats, bits: int) -> Floats:
    """Transform each row of 2**bits values, a few bits at a time."""
    done = min(bits, _RADIX_BITS)
    values = rows.reshape(-1, 1 << done) @ _hadamard(done)
    while done < bits:
        step = min(bits - done, _RADIX_BITS)
        values = _hadamard(step) @ values.reshape(-1, 1 << step, 1 << done)
        done += step
    return values.reshape(len(rows), -1)


@cache
def _hadamard(bits: int) -> Floats:
    numbers = np.arange(1 << bits)
    return _parity_signs(numbers[:, None] & numbers)


def _parity_signs(words: np.ndarray) -> Floats:
    """Return -1 for each 32-bit word with an odd number of set bits, and 1 for the others."""
    return _signs_of_parity()[(words ^ words >> 16) & 0xFFFF]


@cache
def _signs_of_parity() -> Floats:
    return 1.0 - 2.0 * ((np.arange(1 << 16)[:, None] >> np.arange(16) & 1).sum(axis=1) % 2)
