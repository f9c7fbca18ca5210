"""Permutations of the rows, within clusters if there are any, with or without sign flips.

A shuffle cannot skip ahead in its random stream. So the draws come in *pages* of fixed length, each
with a stream of its own, and draw i still depends on the seed and on i alone.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core.groups.base import HUGE, N_PROBES, Draws
from invreg.core.groups.signs import unpack_signs
from invreg.core.linalg.units import Units
from invreg.phrases import variable

_PAGE_CELLS = 160_000  # row numbers in a page; to change this changes the draws of every seed


class Permutations(Draws):
    """The rows are shuffled: all together, or within each cluster."""

    exchanges_rows = moves_rows = fixes_means = True
    _kept: tuple[tuple[int, int], Ints, np.ndarray] | None = None  # the page last shuffled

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

    def _size(self, n_units: int) -> int:
        size = 1 << min(n_units, 100) if self.flips_units else 1
        for choices in self._choices[self._choices > 1][:100]:
            size *= int(choices)
        return min(size, HUGE)

    def describe(self, cluster: str | None) -> str:
        return "errors are exchangeable" + (" within each " + variable(cluster) if cluster else "")

    def fixed_part(self, columns: Floats) -> Floats:
        return self._strata.means(columns)

    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        return self.transformer(start, stop)(vectors)

    def transformer(self, start: int, stop: int) -> Callable[[Floats], Floats]:
        start, stop = self._absolute_range(start, stop)
        if self.enumerated:
            numbers = np.arange(start, stop)
            sources = self._enumerated_sources(numbers >> self._n_signs)
            bits = numbers.astype(np.uint64)[:, None]
        else:
            sources, bits = self._sampled(start, stop)
        if not self._n_signs:
            return lambda vectors: vectors.take(sources, axis=1, mode="clip")
        signs = unpack_signs(bits, self._n_signs)
        signs = signs if self.units.are_rows else signs.take(self.units.codes, axis=1)
        return lambda vectors: vectors.take(sources, axis=1, mode="clip") * signs

    def _enumerated_sources(self, numbers: Ints) -> Ints:
        """Return each draw's source rows, with its number's digits as the Fisher-Yates swaps."""
        sources = np.tile(self._strata.order, (len(numbers), 1))
        draws = np.arange(len(numbers))
        for place in np.flatnonzero(self._choices > 1):
            numbers, back = np.divmod(numbers, self._choices[place])
            held = sources[:, place].copy()
            sources[:, place] = sources[draws, place - back]
            sources[draws, place - back] = held
        return sources[:, np.argsort(self._strata.order)]

    @property
    def _page_length(self) -> int:
        return min(256, max(1, _PAGE_CELLS // self.n_rows))

    def _block_length(self, width: int) -> int:
        """Take whole pages where they fit, so that no two threads shuffle the same one."""
        step, page = super()._block_length(width), self._page_length
        return max(1, step // page) * page if 4 * step > page else step

    def _sampled(self, start: int, stop: int) -> tuple[Ints, np.ndarray]:
        """Return the source rows and the sign bits of a range of random draws."""
        length = self._page_length
        sources, bits = [], []
        for page in range(start // length, -(-stop // length)):
            kept = self._kept
            if kept is None or kept[0] != (self.seed, page):
                kept = self._kept = (self.seed, page), *self._page(page, length)
            part = slice(max(start - page * length, 0), stop - page * length)
            sources.append(kept[1][part])
            bits.append(kept[2][part])
        if len(sources) == 1:
            return sources[0], bits[0]
        return np.vstack(sources), np.vstack(bits)

    def _page(self, page: int, length: int) -> tuple[Ints, np.ndarray]:
        rng = np.random.Generator(np.random.PCG64(self._stream(page)))
        sources = np.empty((length, self.n_rows), dtype=np.intp)
        if self.clusters is None:
            sources[:] = np.arange(self.n_rows)
            rng.permuted(sources, axis=1, out=sources)
        else:
            for _, rows in self.clusters.batches:
                sources[:, rows] = rng.permuted(np.tile(rows, (length, 1, 1)), axis=2)
        return sources, rng.bit_generator.random_raw((length, -(-self._n_signs // 64)))


class SignedPermutations(Permutations):
    """The rows are shuffled, and then each unit keeps or changes its sign."""

    has_negation = flips_units = True
    fixes_means = False

    def _units(self) -> Units:
        return self.clusters or Units(self.n_rows)

    def describe(self, cluster: str | None) -> str:
        if cluster is None:
            return "errors are exchangeable and symmetric about zero"
        independent = "errors are independent across " + variable(cluster)
        return independent + ", and exchangeable and symmetric about zero within each"


class CyclicShifts(Permutations):
    """A random subgroup of permutations, which rotate the rows around a circle in random order.

    The inner products of all elements are then a circular correlation, which an FFT computes.
    """

    sampler = "subgroup"
    has_shifted_sums = True

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        super().__init__(n_rows, clusters, seed, n_resamples)
        rng = np.random.default_rng(self._stream(0x737562))
        self._circle = rng.permutation(n_rows)
        self._places = np.argsort(self._circle)
        self._turns = 1 + rng.choice(n_rows - 1, n_resamples, replace=False)

    def with_seed(self, seed: int) -> Draws:
        return CyclicShifts(self.n_rows, None, seed, self.n_resamples)

    def probes(self) -> Draws:
        return Permutations(self.n_rows, None, 0, N_PROBES)

    def shifted_sums(self, moved: Floats, fixed: Floats) -> Floats:
        from scipy.fft import irfft, rfft

        turns = self._turns[slice(*self._absolute_range(0, self.count))]
        spectra, sums = rfft(moved[:, self._circle]), np.empty((len(moved), len(fixed), len(turns)))
        for j, row in enumerate(fixed):
            sums[:, j] = irfft(spectra * rfft(row[self._circle]).conj(), self.n_rows)[:, turns]
        return sums

    def _sampled(self, start: int, stop: int) -> tuple[Ints, np.ndarray]:
        places = self._places + self._turns[start:stop, None]
        return self._circle.take(places, mode="wrap"), np.zeros(0)
