"""The space that is projected out: fixed effects, and a dense basis beside them.

Apply a function of M_cc within many large clusters at once, from products with M_cc alone.

Functions of the blocks M_cc of a residual-maker, one block for each unit.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.linalg.algebra import thin_svd
from invreg.core.linalg.dummies import CrossedEffects, Dummies
from invreg.core.linalg.units import Units
from invreg.core.tolerances import CANCELLED, ROUNDING, SPANNED_SQUARE

Spectral = Callable[[Floats], Floats]
_MOST_STEPS = 400
_CHUNK_ROWS = 16_000

_LITTLE_LEVERAGE, _SERIES_TERMS = 0.05, 12  # the next term is below rounding error


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The span of a dense `basis`, a factor's dummies and more effects, orthonormal together."""

    basis: Floats
    factor: Dummies | None = None
    crossed: CrossedEffects | None = None
    # Makes this span again from arrays that a fit's tests share, so that it need not be kept.
    recipe: Callable[[], "Nuisance"] | None = field(default=None, kw_only=True)

    @property
    def rank(self) -> int:
        sparse = self.factor.n_levels if self.factor else 0
        return self.basis.shape[1] + sparse + (self.crossed.rank if self.crossed else 0)

    @property
    def is_dense(self) -> bool:
        return self.factor is None and self.crossed is None

    def residualize(self, vectors: Floats) -> Floats:
        """Apply M to one vector, or to each row of a matrix."""
        residuals = vectors
        if self.basis.shape[1]:
            residuals = (vectors @ self.basis) @ self.basis.T
            np.subtract(vectors, residuals, out=residuals)
        if self.factor:
            dummies = self.factor.matrix
            residuals = residuals - (dummies.T @ (dummies @ vectors.T)).T
        if self.crossed:
            residuals = residuals - self.crossed.combined(self.crossed.coordinates(vectors.T)).T
        return residuals

    def extended(self, columns: Floats) -> "Nuisance":
        """Add orthonormal columns that are at right angles to this space."""
        basis = np.hstack([self.basis, columns]) if self.basis.shape[1] else columns
        return Nuisance(basis, self.factor, self.crossed)

    def extended_within(self, basis: Floats, coordinates: Floats) -> "Nuisance":
        """Add the columns ``basis @ coordinates``, and remember the recipe."""
        recipe = partial(self.extended_within, basis, coordinates)
        return replace(self.extended(basis @ coordinates), recipe=recipe)

    def with_one_factor(self) -> "Nuisance":
        """Return the same span, with the crossed effects as dense columns."""
        if self.crossed is None:
            return self
        columns = self.crossed.rows(np.arange(len(self.basis)))
        return Nuisance(columns, self.factor).extended(self.basis)

    def reweighted(self, roots: Floats) -> "Nuisance":
        """Return the span once each row is multiplied by its entry of `roots`, all positive."""
        columns: Floats = self.basis * roots[:, None]
        if self.is_dense:
            return Nuisance(thin_svd(columns)[0])
        if self.crossed:  # its basis is free of the whole factor, nested levels included
            crossed = self.crossed.reweighted(roots)
            effects = Nuisance(columns[:, :0], crossed.largest, crossed)
        else:
            effects = Nuisance(columns[:, :0], self.factor and self.factor.reweighted(roots))
        for _ in range(2):  # the second pass removes the first one's rounding error
            columns = effects.residualize(columns.T).T
        return effects.extended(thin_svd(columns)[0])

    def leverages(self) -> Floats:
        found = np.einsum("ij,ij->i", self.basis, self.basis)
        if self.factor:
            found += self.factor.values**2
        return found + self.crossed.leverages if self.crossed else found

    def unit_sums(self, units: Units, vector: Floats) -> Floats:
        """Return the (units, rank) inner products of a vector with the whole basis."""
        parts = [units.weighted_sums(vector, self.basis)]
        parts += [self.factor.unit_sums(units, vector).toarray()] if self.factor else []
        parts += [self.crossed.unit_sums(units, vector)] if self.crossed else []
        return np.hstack(parts) if parts[1:] else parts[0]

    def random_member(self, rng: np.random.Generator) -> Floats:
        vector = self.basis @ rng.standard_normal(self.basis.shape[1])
        if self.factor:
            effects = rng.standard_normal(self.factor.n_levels)
            vector += effects[self.factor.codes] * self.factor.values
        if self.crossed:
            vector += self.crossed.combined(rng.standard_normal(self.crossed.rank))
        return vector


def absorbed_effects(absorbed: Sequence[Ints], root_weights: Floats) -> Nuisance:
    """Return the span of fixed effects."""
    n = len(root_weights)
    if not absorbed:
        return Nuisance(np.zeros((n, 0)))
    factors = [Dummies.from_codes(codes, root_weights) for codes in absorbed]
    largest, *others = sorted(factors, key=lambda factor: -factor.n_levels)
    effects = Nuisance(np.zeros((n, 0)), largest)
    if not others:
        return effects
    levels = sum(factor.n_levels for factor in others)
    if n * levels > (
        heuristics.DENSE_EFFECTS_MAX_CELLS
        if levels <= heuristics.DENSE_EFFECTS_FEW_LEVELS
        else heuristics.DENSE_EFFECTS_CELLS
    ):
        crossed = CrossedEffects(largest, others)
        return Nuisance(effects.basis, largest, crossed if crossed.rank else None)
    dummies = np.hstack([factor.dense() for factor in others])
    return effects.extended(thin_svd(effects.residualize(dummies.T).T)[0])


def apply_by_lanczos(
    nuisance: Nuisance, function: Spectral, clusters: list[Ints], matrix: Floats, product: Floats
) -> None:
    """Set the rows of `product` in each of `clusters`, whose sizes rise, to ``f(M_cc) matrix``."""
    for rows, is_row in _padded_tables(clusters):
        multiply = _block_product(nuisance, rows, is_row)
        for j, column in enumerate(matrix.T):
            product[rows[is_row], j] = _lanczos(multiply, function, column[rows] * is_row)[is_row]


def _padded_tables(clusters: list[Ints]) -> Iterator[tuple[Ints, np.ndarray]]:
    """Yield (clusters, size) tables of rows, and which of their cells are not padding."""
    stop = len(clusters)
    while stop:
        size = len(clusters[stop - 1])
        start = max(0, stop - max(1, _CHUNK_ROWS // size))
        chunk = clusters[start:stop]
        sizes = np.array([len(rows) for rows in chunk])
        yield np.array([np.resize(rows, size) for rows in chunk]), np.arange(size) < sizes[:, None]
        stop = start


def _block_product(
    nuisance: Nuisance, rows: Ints, is_row: np.ndarray
) -> Callable[[Floats], Floats]:
    """Return multiplication of each row of a table by its cluster's M_cc."""
    dense, factor = nuisance.basis[rows], nuisance.factor
    crossed = nuisance.crossed.hat_product(rows) if nuisance.crossed else None
    if factor:
        pairs = factor.codes[rows] + factor.n_levels * np.arange(len(rows))[:, None]
        codes, values = np.unique(pairs.ravel(), return_inverse=True)[1], factor.values[rows]

    def multiply(vectors: Floats) -> Floats:
        left = vectors - (dense @ (vectors[:, None, :] @ dense).transpose(0, 2, 1))[:, :, 0]
        if factor:
            effects = np.bincount(codes, weights=(values * vectors).ravel())
            left -= values * effects[codes].reshape(rows.shape)
        return (left - crossed(vectors) if crossed else left) * is_row

    return multiply


def _lanczos(multiply: Callable[[Floats], Floats], function: Spectral, vectors: Floats) -> Floats:
    """Return ``function(A) vector`` for each row, given products with its own symmetric A."""
    count, length = vectors.shape
    lengths, steps = np.linalg.norm(vectors, axis=1), min(length, _MOST_STEPS)
    krylov, small = np.empty((steps + 1, count, length)), np.zeros((count, 1, 1))
    krylov[0] = vectors / np.where(lengths > 0, lengths, 1.0)[:, None]
    found, live = np.zeros_like(vectors), np.arange(count)
    for size in range(1, steps + 1):
        spanned = krylov[:size].transpose(1, 0, 2)
        following = multiply(krylov[size - 1])
        small[:, -1, -1] = np.einsum("ci,ci->c", following, krylov[size - 1])
        for _ in range(2):
            following -= ((spanned @ following[:, :, None]).transpose(0, 2, 1) @ spanned)[:, 0]
        remainders = np.linalg.norm(following, axis=1)[live]
        eigenvalues, axes = np.linalg.eigh(small[live])
        # The residual of a nearly singular solve falls last, so it is a safe sign of convergence.
        last = (axes[:, -1] * axes[:, 0] / (np.abs(eigenvalues) + SPANNED_SQUARE)).sum(axis=1)
        done = (remainders < CANCELLED) | (remainders * np.abs(last) < ROUNDING) | (size == steps)
        mixtures = axes[done] @ (function(eigenvalues[done]) * axes[done, 0])[:, :, None]
        found[live[done]] = (mixtures.transpose(0, 2, 1) @ spanned[live[done]])[:, 0]
        live, remainders = live[~done], remainders[~done]
        if not len(live):
            break
        krylov[size], small = 0.0, np.pad(small, ((0, 0), (0, 1), (0, 1)))
        krylov[size, live], small[live, -1, -2] = following[live] / remainders[:, None], remainders
    return found * lengths[:, None]


def inverse_root(eigenvalues: Floats) -> Floats:
    kept = eigenvalues > SPANNED_SQUARE
    return kept / np.sqrt(np.maximum(eigenvalues, SPANNED_SQUARE))


def is_null(eigenvalues: Floats) -> Floats:
    return (eigenvalues <= SPANNED_SQUARE).astype(float)


class BlockFunction:
    """The block-diagonal matrix with blocks ``function(M_cc)``; H, for `inverse_root`."""

    def __init__(self, nuisance: Nuisance, units: Units, function: Spectral):
        self._nuisance, self._function = nuisance, function
        self._diagonal = function(1 - nuisance.leverages()) if units.are_rows else None
        self._at_one = float(function(np.ones(1))[0])
        self._tables = [] if units.are_rows else [rows for _, rows in units.batches]
        self._low_rank: dict[tuple[int, ...], tuple[Floats, Floats]] = {}  # by the table's shape

    def __call__(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix."""
        if self._diagonal is not None:
            return self._diagonal[:, None] * matrix
        product = self._at_one * matrix
        largest = (
            heuristics.EIGEN_SMALL_BLOCK
            if matrix.shape[1] <= heuristics.LEVERAGE_FEW_COLUMNS
            else heuristics.EIGEN_MAX_BLOCK
        )
        large: list[Ints] = []
        for rows in self._tables:
            size = rows.shape[1]
            if size > largest and not self._nuisance.is_dense:
                large += list(rows)
                continue
            if self._suits_series(rows, matrix):
                rows = self._apply_series(rows, matrix, product)
            if rows.shape not in self._low_rank:
                self._low_rank[rows.shape] = self._decompose(rows)
            axes, gains = self._low_rank[rows.shape]
            product[rows] += axes @ (gains[:, :, None] * (axes.transpose(0, 2, 1) @ matrix[rows]))
        apply_by_lanczos(self._nuisance, self._function, large, matrix, product)
        return product

    def _suits_series(self, rows: Ints, matrix: Floats) -> bool:
        nuisance, is_few = self._nuisance, matrix.shape[1] <= heuristics.LEVERAGE_FEW_COLUMNS
        is_costly = min(rows.shape[1], nuisance.rank) >= heuristics.SERIES_FROM_RANK
        is_costly &= len(rows) >= heuristics.SERIES_FROM_UNITS
        return self._function is inverse_root and nuisance.is_dense and is_few and is_costly

    def _apply_series(self, rows: Ints, matrix: Floats, product: Floats) -> Ints:
        """Apply the binomial series of ``(I - hat)^(-1/2)`` where it is short; return the rest."""
        is_short = self._nuisance.leverages()[rows].sum(axis=1) <= _LITTLE_LEVERAGE
        basis = self._nuisance.basis[rows[is_short]]
        term = matrix[rows[is_short]]
        total = term.copy()
        for k in range(1, _SERIES_TERMS + 1):
            term = basis @ (basis.transpose(0, 2, 1) @ term) * (1 - 0.5 / k)
            total += term
        product[rows[is_short]] = total
        return rows[~is_short]

    def _decompose(self, rows: Ints) -> tuple[Floats, Floats]:
        """Write each block as ``function(1) I + axes diag(gains) axes'``."""
        basis, factor = self._nuisance.basis[rows], self._nuisance.factor
        if self._nuisance.is_dense and basis.shape[2] < basis.shape[1]:
            leverages, rotation = np.linalg.eigh(basis.transpose(0, 2, 1) @ basis)
            # These axes have squared lengths equal to the leverages.
            gains = (self._function(1 - leverages) - self._at_one) / np.maximum(
                leverages, CANCELLED
            )
            return basis @ rotation, gains
        hat = basis @ basis.transpose(0, 2, 1)
        if factor:
            codes, values = factor.codes[rows], factor.values[rows]
            same_level = codes[:, :, None] == codes[:, None, :]
            hat += same_level * values[:, :, None] * values[:, None, :]
        if self._nuisance.crossed:
            hat += self._nuisance.crossed.hats(rows)
        leverages, axes = np.linalg.eigh(hat)
        return axes, self._function(1 - leverages) - self._at_one
