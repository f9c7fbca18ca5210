"""How a method builds its draws and its denominator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg._typing import Floats
from invreg.inference.leverage import BlockFunction
from invreg.inference.nuisance import Nuisance
from invreg.inference.units import Units


@dataclass(frozen=True, eq=False)
class Block:
    """Observed or transformed vectors, one a row, and their residuals."""

    vectors: Floats
    nuisance: Nuisance

    @cached_property
    def residuals(self) -> Floats:
        return self.nuisance.residualize(self.vectors)

    @cached_property
    def squared_residuals(self) -> Floats:
        return np.square(self.residuals)


@dataclass(frozen=True, eq=False)
class Scheme:
    """The draws are ``g H e``, and ``D(v)`` is the sum over units of ``|K_c' (Mv)_c|^2``."""

    nuisance: Nuisance  # gives M
    units: Units
    studentized: bool  # if not, D is 1
    correction: BlockFunction | None = None  # H, unless it is the identity

    def correct(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix by H."""
        return matrix if self.correction is None else self.correction(matrix)

    def block(self, vectors: Floats) -> Block:
        return Block(vectors, self.nuisance)

    def kernel(self, loadings: Floats) -> Floats:
        """Return ``K = H L``; where units are rows, one column that gives the same D."""
        if self.units.are_rows and loadings.shape[1] > 1:
            loadings = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))[:, None]
        return self.correct(loadings)

    def variances(self, block: Block, kernel: Floats) -> Floats:
        """Return D for each vector and each single column of `kernel`."""
        if self.units.are_rows:
            return block.squared_residuals @ np.square(kernel)
        scores = self.units.inner(block.residuals.T, kernel)
        return np.einsum("cbk,cbk->bk", scores, scores)

    def width(self, n_columns: int) -> int:
        """Return how many floats a draw needs for `variances`."""
        scores = n_columns if self.units.are_rows else n_columns * self.units.count
        return max(self.units.n_rows, scores)
