"""Draws from a random subgroup, whose sums all come from one fast transform.

A subgroup keeps a test exact (Koning and Hemerik, 2023). So does taking R of its other elements at
random, without replacement: given the orbit, the data and those R are exchangeable.

Groups of transformations, and the draws that a seed makes from them.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.groups.base import CustomDraws, Draws, Group
from invreg.core.groups.permutations import Permutations, SignedPermutations
from invreg.core.groups.signs import SignFlips, WebbMultipliers
from invreg.core.linalg.units import Units
from invreg.exceptions import InvregError

_RADIX_BITS = 5  # the transform is a few products with Hadamard matrices of up to this many bits
_MOST_CELLS = 1 << 24  # floats in one transform
_TERMS_IN_CACHE = 4

INVARIANCES: dict[str, type[Draws]] = {
    "sign": SignFlips,
    "permutation": Permutations,
    "both": SignedPermutations,
}
MULTIPLIERS: dict[str, type[Draws]] = {"rademacher": SignFlips, "webb": WebbMultipliers}
SAMPLERS = ("independent", "subgroup", "auto")


class SubgroupFlips(SignFlips):
    """Each unit has a random code. Element r flips those that share an odd number of bits with r.

    The signed sums of all elements are then the Walsh-Hadamard transform of the sums by code.
    """

    sampler = "subgroup"
    sums_cost_little = True

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        super().__init__(n_rows, clusters, seed, n_resamples)
        self._n_bits, count = n_resamples.bit_length(), self.units.count
        size, rng = 1 << self._n_bits, np.random.default_rng(self._stream(0x737562))
        # Two of a few units that shared a code would never part, and move the p-value a lot.
        self._codes = rng.choice(size, count, replace=8 * count > size).astype(np.int32)
        chosen = np.ones(size, dtype=bool)
        chosen[np.append(0, 1 + rng.choice(size - 1, size - 1 - n_resamples, False))] = False
        self._elements = np.flatnonzero(chosen).astype(np.int32)

    def first(self, n_resamples: int) -> Draws:
        if n_resamples >= self.count:
            return self
        fewer = make_subgroup(SignFlips(self.n_rows, self.units, self.seed, n_resamples))
        return fewer if self._live is None else fewer.on_live_units(self._live)

    def afresh(self, seed: int) -> Draws:
        other = SubgroupFlips(self.n_rows, self.clusters, seed, self.n_resamples)
        return other if self._live is None else other.on_live_units(self._live)

    def probes(self) -> Draws:
        return SignFlips(self.n_rows, self.units, 0, 64)

    def signs(self, start: int, stop: int) -> Floats:
        return _parity_signs(self._elements[slice(*self._numbers(start, stop)), None] & self._codes)

    def pools(self) -> Units:
        size = 1 << self._n_bits
        if self.units.count <= size:
            return self.units
        return Units(self.n_rows, self._codes[self.units.codes], count=size)

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        """With many terms or draws, the high bits of r are taken one value at a time."""
        from scipy.sparse import csc_array

        count, is_pooled = terms.shape[1], terms.shape[1] != self.units.count
        codes = np.arange(count) if is_pooled else self._codes
        bits = min(self._n_bits, max(8, (_MOST_CELLS // len(terms)).bit_length() - 1))
        elements, size = self._elements[slice(*self._numbers(0, self.count))], 1 << bits
        edges = np.searchsorted(elements, np.arange((1 << self._n_bits - bits) + 1) << bits)
        by_unit = None if is_pooled and size == count else np.ascontiguousarray(terms.T)
        for high in np.flatnonzero(np.diff(edges)):
            by_code = terms
            if by_unit is not None:
                entries = _parity_signs(codes >> bits & high), codes % size, np.arange(count + 1)
                by_code = (csc_array(entries, shape=(size, count)) @ by_unit).T
            start, stop = int(edges[high]), int(edges[high + 1])
            wanted, found = elements[start:stop] % size, np.empty((len(terms), stop - start))
            step = _TERMS_IN_CACHE << max(0, 14 - bits)
            for first in range(0, len(terms), step):
                part = slice(first, first + step)
                found[part] = _walsh_hadamard(by_code[part], bits).take(wanted, axis=1)
            yield start, stop, found


class CyclicShifts(Permutations):
    """The rows stand in a circle in random order, and each element turns it.

    The inner products of all elements are then a circular correlation.
    """

    sampler = "subgroup"
    has_shifted_sums = True

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        super().__init__(n_rows, clusters, seed, n_resamples)
        rng = np.random.default_rng(self._stream(0x737562))
        self._circle = rng.permutation(n_rows)
        self._places = np.argsort(self._circle)
        self._turns = 1 + rng.choice(n_rows - 1, n_resamples, replace=False)

    def afresh(self, seed: int) -> Draws:
        return CyclicShifts(self.n_rows, None, seed, self.n_resamples)

    def probes(self) -> Draws:
        return Permutations(self.n_rows, None, 0, 64)

    def shifted_sums(self, moved: Floats, fixed: Floats) -> Floats:
        from scipy.fft import irfft, rfft

        turns = self._turns[slice(*self._numbers(0, self.count))]
        spectra, sums = rfft(moved[:, self._circle]), np.empty((len(moved), len(fixed), len(turns)))
        for j, row in enumerate(fixed):
            sums[:, j] = irfft(spectra * rfft(row[self._circle]).conj(), self.n_rows)[:, turns]
        return sums

    def _sampled(self, start: int, stop: int) -> tuple[Ints, np.ndarray]:
        places = self._places + self._turns[start:stop, None]
        return self._circle.take(places, mode="wrap"), np.zeros(0)


def make_subgroup(draws: Draws) -> Draws:
    """Return draws from a subgroup, or the same ones if they have none or are enumerated."""
    arguments = draws.n_rows, draws.clusters, draws.seed, draws.n_resamples
    if draws.enumerated or not has_subgroup(draws):
        return draws
    return SubgroupFlips(*arguments) if type(draws) is SignFlips else CyclicShifts(*arguments)


def has_subgroup(draws: Draws) -> bool:
    if type(draws) is Permutations:
        return draws.clusters is None and draws.n_rows > draws.n_resamples
    return type(draws) is SignFlips


def _parity_signs(words: np.ndarray) -> Floats:
    return _signs_of_parity()[(words ^ words >> 16) & 0xFFFF]


@cache
def _signs_of_parity() -> Floats:
    return 1.0 - 2.0 * ((np.arange(1 << 16)[:, None] >> np.arange(16) & 1).sum(axis=1) % 2)


@cache
def _hadamard(bits: int) -> Floats:
    numbers = np.arange(1 << bits)
    return _parity_signs(numbers[:, None] & numbers)


def _walsh_hadamard(rows: Floats, bits: int) -> Floats:
    """Transform each row of 2**bits values, a few bits at a time."""
    done = min(bits, _RADIX_BITS)
    values = rows.reshape(-1, 1 << done) @ _hadamard(done)
    while done < bits:
        step = min(bits - done, _RADIX_BITS)
        values = _hadamard(step) @ values.reshape(-1, 1 << step, 1 << done)
        done += step
    return values.reshape(len(rows), -1)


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
    return has_subgroup(draws) and draws.units.count >= heuristics.SUBGROUP_FROM_UNITS
