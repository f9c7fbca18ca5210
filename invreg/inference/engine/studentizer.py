"""How a method builds its draws and its denominator."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.guard import GUARDED_SHARE, Guard
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.linear.absorb import Nuisance
from invreg.inference.linear.leverage import BlockFunction
from invreg.inference.linear.units import Units
from invreg.inference.linear.variance_units import VarianceUnits


@dataclass(frozen=True, eq=False)
class VectorBlock:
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
class Studentizer:
    """The draws are ``g H e``, and ``D(v)`` is the sum over units of ``|K_c' (Mv)_c|^2``."""

    nuisance: Nuisance  # gives M
    units: Units  # those that the group acts on, and the blocks of H
    variance: VarianceUnits  # those that D is summed over
    studentized: bool  # if not, D is 1
    correction: BlockFunction | None = None  # H, unless it is the identity
    guarded: bool = False  # whether the guard takes H's place in the draws, where units dominate

    @classmethod
    def plain(
        cls, problem: NullProblem, studentized: bool, nuisance: Nuisance | None = None
    ) -> "Studentizer":
        """Return one with no leverage correction; by default, M is the null model's."""
        return cls(nuisance or problem.nuisance, problem.draws.units, problem.variance, studentized)

    def correct(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix by H."""
        return matrix if self.correction is None else self.correction(matrix)

    def column_kernels(self, columns: Floats) -> Floats:
        """Return ``K = H L`` column by column. H has no part in a two-way variance."""
        return self.correct(columns) if self.variance.is_one_way else columns

    def kernel(self, loadings: Floats) -> Floats:
        """Return K; where units are rows, one column that gives the same D."""
        if self.variance.are_rows and loadings.shape[1] > 1:
            loadings = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))[:, None]
        return self.column_kernels(loadings)

    def shares(self, loadings: Floats, kernel: Floats | None = None) -> Floats | None:
        """Return each unit's ``|H_c L_c|^2 / |L|^2``, or None if the guard is off."""
        if not self.guarded:
            return None
        if not self.variance.is_one_way:
            kernel = self.correct(loadings)
        elif kernel is None:
            kernel = self.kernel(loadings)
        total = float(np.vdot(loadings, loadings)) or 1.0
        return self.units.sum(np.einsum("ij,ij->i", kernel, kernel)) / total

    def needs_guard(self, shares: Floats | None) -> bool:
        return shares is not None and bool(shares.max() > GUARDED_SHARE)

    def starting_map(self, shares: Floats | None) -> Callable[[Floats], Floats]:
        """Return the map from (rows, vectors) residuals to what the draws transform."""
        if shares is None or not self.needs_guard(shares):
            return self.correct
        return Guard(self.nuisance, self.units, shares)

    def block(self, vectors: Floats) -> VectorBlock:
        return VectorBlock(vectors, self.nuisance)

    def variances(self, block: VectorBlock, kernel: Floats) -> Floats:
        """Return D, with its sign, for each vector and each single column of `kernel`."""
        if self.variance.are_rows:
            return block.squared_residuals @ np.square(kernel)
        total = np.zeros((len(block.vectors), kernel.shape[1]))
        for units, weight in self.variance.partitions:
            scores = units.inner(block.residuals.T, kernel)
            total += weight * np.einsum("cbk,cbk->bk", scores, scores)
        return total

    def width(self, n_columns: int) -> int:
        """Return how many floats a draw needs for `variances`."""
        scores = n_columns if self.variance.are_rows else n_columns * self.variance.count
        return max(self.units.n_rows, scores)
