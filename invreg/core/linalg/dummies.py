"""Fixed effects that are never expanded into dense columns, which would not fit in memory.

The `Dummies` of one factor are orthogonal already. Those of further factors are not, and
`CrossedEffects` applies an orthonormal basis of what they add, through sparse products.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_PIVOT

_CHUNK_CELLS = 500_000  # floats of the crossed basis that are formed at a time
_MAX_DENSE_CELLS = 40_000_000  # floats in a dense array that replaces a sparse one
_LARGEST_INVERSE = 1e5  # entries of the inverse up to this size leave a leverage eleven digits


@dataclass(frozen=True, eq=False)
class Dummies:
    """A factor's dummies, scaled to unit length. Row i has `values[i]` in column `codes[i]`."""

    codes: Ints
    values: Floats
    n_levels: int

    @classmethod
    def from_codes(cls, codes: Ints, root_weights: Floats) -> "Dummies":
        totals = np.bincount(codes, weights=root_weights**2)
        return cls(codes, root_weights / np.sqrt(totals)[codes], len(totals))

    @classmethod
    def of_values(cls, codes: Ints, values: Floats) -> "Dummies":
        """Scale any values by level. A level that has only zeros keeps them."""
        lengths = np.sqrt(np.bincount(codes, weights=values**2))
        return cls(codes, values / np.where(lengths > 0, lengths, 1.0)[codes], len(lengths))

    @cached_property
    def matrix(self) -> Any:
        """The dummies as a sparse (levels, rows) array."""
        from scipy.sparse import csr_array

        n = len(self.codes)
        return csr_array((self.values, (self.codes, np.arange(n))), shape=(self.n_levels, n))

    def dense(self) -> Floats:
        dummies = np.zeros((len(self.codes), self.n_levels))
        dummies[np.arange(len(self.codes)), self.codes] = self.values
        return dummies

    def reweighted(self, roots: Floats) -> "Dummies":
        return Dummies.of_values(self.codes, self.values * roots)

    def unit_sums(self, units: Units, vector: Floats) -> Any:
        """Return the sparse (units, levels) inner products of a vector with the dummies."""
        from scipy.sparse import csr_array

        shape = (units.count, self.n_levels)
        return csr_array((self.values * vector, (units.codes, self.codes)), shape=shape)


class CrossedEffects:
    """An orthonormal basis ``Q = (D - F C) W`` of what more factors add to the largest one, F.

    Here D holds their dummies, and ``C = F'D`` is sparse. With U the Cholesky factor of the Schur
    complement ``D'D - C'C``, ``W = U^-1``. Pivoting finds the dummies that the others span, one for
    each connected set of levels, and those are left out. Only W is dense, and its size depends on
    the number of levels, not of rows.
    """

    def __init__(self, largest: Dummies, others: Sequence[Dummies]):
        from scipy.linalg import lapack
        from scipy.sparse import csr_array, vstack

        self.largest, self._others = largest, others
        # Older scipy stacks arrays into a matrix, whose `*` is not elementwise.
        dummies = csr_array(vstack([factor.matrix for factor in others], format="csr"))
        overlaps = (dummies @ largest.matrix.T).tocsr()
        schur = (dummies @ dummies.T - overlaps @ overlaps.T).toarray()
        is_spanned = schur.diagonal().max() <= SPANNED_PIVOT  # LAPACK always takes one pivot
        factor, pivots, rank, _ = lapack.dpstrf(schur.T, tol=SPANNED_PIVOT, overwrite_a=True)
        self.rank = 0 if is_spanned else int(rank)
        self._kept = pivots[: self.rank] - 1
        factor = np.triu(factor[: self.rank, : self.rank])
        del schur
        if self.rank:
            factor = lapack.dtrtri(factor.T, lower=1, overwrite_c=True)[0].T
        self._whitener = factor  # W
        self._dummies = dummies[self._kept].T.tocsr()  # D
        self._overlaps = overlaps[self._kept].T.tocsr()  # C
        self._hats: dict[tuple[int, ...], tuple[Ints, Floats]] = {}

    def reweighted(self, roots: Floats) -> "CrossedEffects":
        others = [factor.reweighted(roots) for factor in self._others]
        return CrossedEffects(self.largest.reweighted(roots), others)

    def coordinates(self, columns: Floats) -> Floats:
        """Return ``Q' columns``."""
        sums = self._dummies.T @ columns - self._overlaps.T @ (self.largest.matrix @ columns)
        return self._whitener.T @ sums

    def combined(self, coordinates: Floats) -> Floats:
        """Return ``Q coordinates``."""
        effects = self._whitener @ coordinates
        return self._dummies @ effects - self.largest.matrix.T @ (self._overlaps @ effects)

    @property
    def columns(self) -> list[Any]:
        """F and D, as sparse (rows, levels) arrays."""
        return [self.largest.matrix.T, self._dummies]

    def coefficients(self, sums: Floats) -> Floats:
        """Turn inner products with `columns` into their coefficients in the projection on Q."""
        by_largest, by_others = np.split(sums, [self.largest.n_levels])
        effects = self.inverse @ (by_others - self._overlaps.T @ by_largest)
        return np.vstack([-(self._overlaps @ effects), effects])

    def rows(self, rows: Ints) -> Floats:
        """Return some rows of Q."""
        codes = self.largest.codes[rows]
        if self._level_means is None:
            levels, codes = np.unique(codes, return_inverse=True)
            means = (self._overlaps[levels] @ self._whitener)[codes]
        else:
            means = self._level_means[codes]
        means *= -self.largest.values[rows, None]
        means += self._dummies[rows] @ self._whitener
        return means

    @cached_property
    def leverages(self) -> Floats:
        order, leverages = np.argsort(self.largest.codes), np.empty(len(self.largest.codes))
        leverages[order] = self._hat_blocks(order[:, None])[:, 0, 0]
        return leverages

    def hats(self, rows: Ints) -> Floats:
        """Return the block ``Q_c Q_c'`` for each unit of a (units, size) table, and cache it."""
        known = self._hats.get(rows.shape)
        if known is None or not np.array_equal(known[0], rows):
            known = self._hats[rows.shape] = rows, self._hat_blocks(rows)
        return known[1]

    def _hat_blocks(self, rows: Ints) -> Floats:
        count, size = rows.shape
        hats, links = np.empty((count, size, size)), np.diff(self._overlaps.indptr)
        codes = np.sort(self.largest.codes[rows], axis=1)
        is_new = np.diff(codes, axis=1, prepend=-1) > 0
        touched = (links[codes] * is_new).sum(axis=1) + size * (len(self._others) - 1)
        # A unit that touches few levels needs only a small part of `inverse`. Those entries cancel,
        # so they are used only if none is large.
        is_local = touched**2 <= size * self.rank // 2
        is_local &= is_local.any() and self.inverse.diagonal().max() < _LARGEST_INVERSE
        local, wide = np.flatnonzero(is_local), np.flatnonzero(~is_local)
        most_touched = int(touched[local].max(initial=1))
        for ids in _chunks(local, most_touched * max(most_touched, size)):
            hats[ids] = self._local_hats(rows[ids])
        for ids in _chunks(wide, size * self.rank):
            part = self.rows(rows[ids].ravel()).reshape(len(ids), size, -1)
            hats[ids] = part @ part.transpose(0, 2, 1)
        return hats

    def _local_hats(self, rows: Ints) -> Floats:
        """Return the `hats` of units that touch few levels, from a part of `inverse`."""
        count, size = rows.shape
        residuals = self._unwhitened(rows.ravel()).tocoo()
        unit, row = np.divmod(residuals.row.astype(np.intp), size)
        pairs, pair = np.unique(unit * self.rank + residuals.col, return_inverse=True)
        pair_units, levels = np.divmod(pairs, self.rank)
        places = np.arange(len(pairs)) - np.searchsorted(pair_units, pair_units)
        table = np.zeros((count, places.max(initial=0) + 1), dtype=np.intp)
        table[pair_units, places] = levels
        part = np.zeros((count, size, table.shape[1]))
        part[unit, row, places[pair]] = residuals.data
        return part @ self.inverse[table[:, :, None], table[:, None, :]] @ part.transpose(0, 2, 1)

    def _unwhitened(self, rows: Ints) -> Any:
        """Return some rows of ``D - F C``, as a sparse array."""
        fitted = self._overlaps[self.largest.codes[rows]] * self.largest.values[rows, None]
        return (self._dummies[rows] - fitted).tocsr()

    def hat_product(self, rows: Ints) -> Callable[[Floats], Floats]:
        """Return a function that multiplies each unit's row of a table by its ``Q_c Q_c'``."""
        from scipy.sparse import csr_array

        count, size = rows.shape
        flat = rows.ravel()
        levels, codes = np.unique(self.largest.codes[flat], return_inverse=True)
        dummies, overlaps, inverse = self._dummies[flat], self._overlaps[levels], self.inverse
        touched = np.union1d(dummies.indices, overlaps.indices)
        if 2 * len(touched) < self.rank:
            dummies, overlaps = dummies[:, touched], overlaps[:, touched]
            inverse = inverse[np.ix_(touched, touched)]
        if overlaps.nnz > heuristics.DENSE_PRODUCT_FROM_SHARE * len(levels) * len(inverse):
            overlaps = overlaps.toarray()

        def by_unit(values: Floats, columns: Ints, starts: Ints, width: int) -> Any:
            """Give each unit columns of its own."""
            units = (np.arange(len(flat)) // size).repeat(np.diff(starts))
            places = columns.astype(np.intp) * count + units
            return csr_array((values, places, starts), shape=(len(flat), width * count))

        others = by_unit(dummies.data, dummies.indices, dummies.indptr, len(inverse))
        largest = by_unit(self.largest.values[flat], codes, np.arange(len(flat) + 1), len(levels))

        def multiply(vectors: Floats) -> Floats:
            sums = [(part.T @ vectors.ravel()).reshape(-1, count) for part in (others, largest)]
            effects = inverse @ (sums[0] - overlaps.T @ sums[1])
            fitted = others @ effects.ravel() - largest @ (overlaps @ effects).ravel()
            return fitted.reshape(rows.shape)

        return multiply

    @cached_property
    def inverse(self) -> Floats:
        """The inverse ``W W'`` of the Schur complement, which goes between two `level_sums`."""
        from scipy.linalg import lapack

        # W is triangular, which saves two thirds of a full product.
        half = lapack.dlauum(self._whitener.T, lower=1)[0].T
        return half + np.triu(half, 1).T

    def level_sums(self, units: Units, vector: Floats) -> Any:
        """Return the (units, rank) inner products of a vector with ``D - F C``, sparse if few."""
        from scipy.sparse import hstack

        raw = hstack([factor.unit_sums(units, vector) for factor in self._others], format="csc")
        sums = raw[:, self._kept] - self.largest.unit_sums(units, vector) @ self._overlaps
        is_dense = sums.nnz > heuristics.DENSE_PRODUCT_FROM_SHARE * units.count * self.rank
        fits = units.count * self.rank < _MAX_DENSE_CELLS
        return sums.toarray() if is_dense and fits else sums.tocsr()

    def unit_sums(self, units: Units, vector: Floats) -> Floats:
        """Return the (units, rank) inner products of a vector with Q."""
        return self.level_sums(units, vector) @ self._whitener

    @cached_property
    def _level_means(self) -> Floats | None:
        """The dense product ``C W``, if it fits in memory."""
        fits = self.largest.n_levels * self.rank <= _MAX_DENSE_CELLS
        return self._overlaps @ self._whitener if fits else None


def _chunks(ids: Ints, cells: int) -> list[Ints]:
    step = 1 + _CHUNK_CELLS // cells
    return [ids[start : start + step] for start in range(0, len(ids), step)]
