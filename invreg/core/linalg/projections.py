"""The projection M off the controls Z, and functions of its diagonal blocks, such as H.

`Nuisance` is the span of Z, and applies M without forming it. `BlockFunction` applies a function f
to each unit's block M_cc, which for the inverse square root gives the leverage correction H of
`signflip`. It takes an eigendecomposition of a small block, and a power series for many blocks of
little leverage. For a large cluster with absorbed effects it uses the Lanczos method, which needs
only products with M_cc.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.linalg.algebra import thin_svd
from invreg.core.linalg.dummies import CrossedEffects, Dummies
from invreg.core.linalg.slopes import Absorbed, Slopes, slope_dummies
from invreg.core.linalg.units import Units
from invreg.core.tolerances import CANCELLED, ROUNDING, SPANNED_SQUARE

Spectral = Callable[[Floats], Floats]  # a function of a symmetric matrix's eigenvalues

_MAX_LANCZOS_STEPS = 400
_CHUNK_ROWS = 16_000  # the Lanczos method takes clusters together, up to this many rows
# For a block with no more leverage than this, the series' next term is below rounding error.
_LITTLE_LEVERAGE, _SERIES_TERMS = 0.05, 12


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The span of Z. Its dense `basis`, `factor` and `crossed` effects are orthonormal together."""

    basis: Floats
    factor: Dummies | None = None
    crossed: CrossedEffects | None = None
    # It rebuilds this span from arrays that the fit keeps anyway, so that the basis can be freed.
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
        """Add orthonormal columns that are orthogonal to this span."""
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
        if self.crossed:  # its basis is orthogonal to the whole factor, nested levels included
            crossed = self.crossed.reweighted(roots)
            effects = Nuisance(columns[:, :0], crossed.largest, crossed)
        else:
            effects = Nuisance(columns[:, :0], self.factor and self.factor.reweighted(roots))
        for _ in range(2):  # the second pass removes the first one's rounding error
            columns = effects.residualize(columns.T).T
        return effects.extended(thin_svd(columns)[0])

    def leverages(self) -> Floats:
        leverages = np.einsum("ij,ij->i", self.basis, self.basis)
        if self.factor:
            leverages += self.factor.values**2
        return leverages + self.crossed.leverages if self.crossed else leverages

    def unit_sums(self, units: Units, vector: Floats) -> Floats:
        """Return the (units, rank) inner products of a vector with the whole basis."""
        parts = [units.weighted_sums(vector, self.basis)]
        if self.factor:
            parts.append(self.factor.unit_sums(units, vector).toarray())
        if self.crossed:
            parts.append(self.crossed.unit_sums(units, vector))
        return np.hstack(parts) if len(parts) > 1 else parts[0]

    def random_member(self, rng: np.random.Generator) -> Floats:
        vector = self.basis @ rng.standard_normal(self.basis.shape[1])
        if self.factor:
            effects = rng.standard_normal(self.factor.n_levels)
            vector += effects[self.factor.codes] * self.factor.values
        if self.crossed:
            vector += self.crossed.combined(rng.standard_normal(self.crossed.rank))
        return vector


def absorbed_effects(absorbed: Absorbed, root_weights: Floats, sparse: bool = False) -> Nuisance:
    """Return the span of fixed effects and slopes.

    The factor with most levels is never made dense, and with `sparse` nothing is.
    """
    n = len(root_weights)
    if not absorbed:
        return Nuisance(np.zeros((n, 0)))
    factors = [
        Dummies.from_codes(codes, root_weights)
        for codes in absorbed
        if not isinstance(codes, Slopes)
    ]
    largest, *others = sorted(factors, key=lambda factor: -factor.n_levels)
    effects = Nuisance(np.zeros((n, 0)), largest)
    others += (slopes := slope_dummies(absorbed, root_weights))
    if not others:
        return effects
    levels = sum(factor.n_levels for factor in others)
    are_few = levels <= heuristics.DENSE_EFFECTS_FEW_LEVELS
    max_cells = heuristics.DENSE_EFFECTS_MAX_CELLS if are_few else heuristics.DENSE_EFFECTS_CELLS
    sparse = sparse or n * levels > max_cells
    if sparse or slopes:  # slopes carry too much rounding error for the SVD to judge their rank
        crossed = CrossedEffects(largest, others)
        if sparse or not crossed.rank:
            return Nuisance(effects.basis, largest, crossed if crossed.rank else None)
        dummies = crossed.rows(np.arange(n))
    else:
        dummies = np.hstack([factor.dense() for factor in others])
    return effects.extended(thin_svd(effects.residualize(dummies.T).T)[0])


def inverse_root(eigenvalues: Floats) -> Floats:
    """Return the inverse square roots, with zero for a zero eigenvalue, as in a pseudo-inverse."""
    kept = eigenvalues > SPANNED_SQUARE
    return kept / np.sqrt(np.maximum(eigenvalues, SPANNED_SQUARE))


def pseudo_inverse(eigenvalues: Floats) -> Floats:
    return (eigenvalues > SPANNED_SQUARE) / np.maximum(eigenvalues, SPANNED_SQUARE)


def is_null(eigenvalues: Floats) -> Floats:
    return (eigenvalues <= SPANNED_SQUARE).astype(float)


class BlockFunction:
    """The block-diagonal matrix with blocks ``function(M_cc)``. With `inverse_root`, it is H."""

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
        is_narrow = matrix.shape[1] <= heuristics.LEVERAGE_FEW_COLUMNS
        max_size = heuristics.EIGEN_SMALL_BLOCK if is_narrow else heuristics.EIGEN_MAX_BLOCK
        large: list[Ints] = []
        for rows in self._tables:
            if rows.shape[1] > max_size and not self._nuisance.is_dense:
                large += list(rows)
                continue
            if self._suits_series(rows, matrix):
                rows = self._apply_series(rows, matrix, product)
            if rows.shape not in self._low_rank:
                self._low_rank[rows.shape] = self._decompose(rows)
            axes, gains = self._low_rank[rows.shape]
            product[rows] += axes @ (gains[:, :, None] * (axes.transpose(0, 2, 1) @ matrix[rows]))
        _apply_by_lanczos(self._nuisance, self._function, large, matrix, product)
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
            gains = self._function(1 - leverages) - self._at_one
            return basis @ rotation, gains / np.maximum(leverages, CANCELLED)
        hat = basis @ basis.transpose(0, 2, 1)
        if factor:
            codes, values = factor.codes[rows], factor.values[rows]
            same_level = codes[:, :, None] == codes[:, None, :]
            hat += same_level * values[:, :, None] * values[:, None, :]
        if self._nuisance.crossed:
            hat += self._nuisance.crossed.hats(rows)
        leverages, axes = np.linalg.eigh(hat)
        return axes, self._function(1 - leverages) - self._at_one


def _apply_by_lanczos(
    nuisance: Nuisance, function: Spectral, clusters: list[Ints], matrix: Floats, product: Floats
) -> None:
    """Set `product` to ``f(M_cc) matrix`` within each of `clusters`, which are sorted by size."""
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
    """Return a function that multiplies each cluster's row of a table by its M_cc."""
    dense, factor = nuisance.basis[rows], nuisance.factor
    crossed = nuisance.crossed.hat_product(rows) if nuisance.crossed else None
    if factor:
        pairs = factor.codes[rows] + factor.n_levels * np.arange(len(rows))[:, None]
        codes, values = np.unique(pairs.ravel(), return_inverse=True)[1], factor.values[rows]

    def multiply(vectors: Floats) -> Floats:
        residuals = vectors - (dense @ (vectors[:, None, :] @ dense).transpose(0, 2, 1))[:, :, 0]
        if factor:
            effects = np.bincount(codes, weights=(values * vectors).ravel())
            residuals -= values * effects[codes].reshape(rows.shape)
        return (residuals - crossed(vectors) if crossed else residuals) * is_row

    return multiply


def _lanczos(multiply: Callable[[Floats], Floats], function: Spectral, vectors: Floats) -> Floats:
    """Return ``function(A) vector`` for each row. Each has its own symmetric A in `multiply`."""
    count, length = vectors.shape
    lengths, steps = np.linalg.norm(vectors, axis=1), min(length, _MAX_LANCZOS_STEPS)
    krylov, tridiagonal = np.empty((steps + 1, count, length)), np.zeros((count, 1, 1))
    krylov[0] = vectors / np.where(lengths > 0, lengths, 1.0)[:, None]
    images, active = np.zeros_like(vectors), np.arange(count)
    for size in range(1, steps + 1):
        spanned = krylov[:size].transpose(1, 0, 2)
        following = multiply(krylov[size - 1])
        tridiagonal[:, -1, -1] = np.einsum("ci,ci->c", following, krylov[size - 1])
        for _ in range(2):  # the second pass removes the first one's rounding error
            following -= ((spanned @ following[:, :, None]).transpose(0, 2, 1) @ spanned)[:, 0]
        remainders = np.linalg.norm(following, axis=1)[active]
        eigenvalues, axes = np.linalg.eigh(tridiagonal[active])
        # The residual of a nearly singular solve falls last, so it is a safe sign of convergence.
        last = (axes[:, -1] * axes[:, 0] / (np.abs(eigenvalues) + SPANNED_SQUARE)).sum(axis=1)
        done = (remainders < CANCELLED) | (remainders * np.abs(last) < ROUNDING) | (size == steps)
        mixtures = axes[done] @ (function(eigenvalues[done]) * axes[done, 0])[:, :, None]
        images[active[done]] = (mixtures.transpose(0, 2, 1) @ spanned[active[done]])[:, 0]
        active, remainders = active[~done], remainders[~done]
        if not len(active):
            break
        krylov[size] = 0.0
        krylov[size, active] = following[active] / remainders[:, None]
        tridiagonal = np.pad(tridiagonal, ((0, 0), (0, 1), (0, 1)))
        tridiagonal[active, -1, -2] = remainders
    return images * lengths[:, None]


def fitted_within_units(model: Nuisance, units: Units, columns: Floats) -> Floats:
    """Return how much of orthonormal `columns` lies within each unit, and is fitted exactly there.

    Along such directions a unit has no residual, from which a test could read its variance.
    """
    fitted = BlockFunction(model, units, is_null)(columns)
    return units.sum(np.einsum("ij,ij->i", columns, fitted))
