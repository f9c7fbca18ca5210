"""Functions of the blocks M_cc of a residual-maker, one block for each unit."""

from collections.abc import Callable

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.linear.absorb import Nuisance
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import CANCELLED, ROUNDING, SPANNED_SQUARE

Spectral = Callable[[Floats], Floats]

_LARGEST_DENSE_BLOCK = 128
_MAX_LANCZOS_STEPS = 400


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
        self._low_rank: list[tuple[Ints, Floats, Floats]] = []
        self._iterative: list[Ints] = []
        for _, rows in [] if units.are_rows else units.batches:
            if not nuisance.is_dense and rows.shape[1] > _LARGEST_DENSE_BLOCK:
                self._iterative += list(rows)
            else:
                self._low_rank.append((rows, *self._decompose(rows)))

    def __call__(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix."""
        if self._diagonal is not None:
            return self._diagonal[:, None] * matrix
        product = self._at_one * matrix
        for rows, axes, gains in self._low_rank:
            product[rows] += axes @ (gains[:, :, None] * (axes.transpose(0, 2, 1) @ matrix[rows]))
        for rows in self._iterative:
            multiply = _block_product(self._nuisance, rows)
            for j in range(matrix.shape[1]):
                product[rows, j] = _lanczos(multiply, self._function, matrix[rows, j])
        return product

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


def _block_product(nuisance: Nuisance, rows: Ints) -> Callable[[Floats], Floats]:
    """Return multiplication by M_cc, for a cluster too large to hold it."""
    dense, factor = nuisance.basis[rows], nuisance.factor
    values = factor.values[rows] if factor else np.zeros(len(rows))
    codes = np.unique(factor.codes[rows] if factor else values, return_inverse=True)[1]
    crossed = nuisance.crossed.hat_product(rows) if nuisance.crossed else None

    def multiply(vector: Floats) -> Floats:
        effects = np.bincount(codes, weights=values * vector)
        left = vector - dense @ (vector @ dense) - values * effects[codes]
        return left - crossed(vector) if crossed else left

    return multiply


def _lanczos(multiply: Callable[[Floats], Floats], function: Spectral, vector: Floats) -> Floats:
    """Return ``function(A) vector``, given only products with the symmetric matrix A."""
    length = np.linalg.norm(vector)
    if length == 0:
        return vector
    steps = min(len(vector), _MAX_LANCZOS_STEPS)
    krylov, small = np.empty((steps + 1, len(vector))), np.zeros((steps + 1, steps + 1))
    krylov[0] = vector / length
    for size in range(1, steps + 1):
        spanned = krylov[:size]
        following = multiply(spanned[-1])
        small[size - 1, size - 1] = following @ spanned[-1]
        for _ in range(2):
            following -= (spanned @ following) @ spanned
        remainder = np.linalg.norm(following)
        eigenvalues, axes = np.linalg.eigh(small[:size, :size])
        # The residual of a nearly singular solve falls last, so it is a safe sign of convergence.
        solution = axes @ (axes[0] / (np.abs(eigenvalues) + SPANNED_SQUARE))
        if remainder < CANCELLED or remainder * abs(solution[-1]) < ROUNDING:
            break
        krylov[size], small[size, size - 1] = following / remainder, remainder
    return length * (axes @ (function(eigenvalues) * axes[0])) @ spanned
