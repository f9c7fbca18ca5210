"""The space that is projected out: one sparse factor, and a dense basis beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats, Ints
from invreg.exceptions import InvregError
from invreg.inference.linear.algebra import thin_svd

MAX_DUMMY_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class Dummies:
    """Dummies of unit length: row i has `values[i]` in column `codes[i]`."""

    codes: Ints
    values: Floats
    n_levels: int

    @classmethod
    def from_codes(cls, codes: Ints, root_weights: Floats) -> "Dummies":
        totals = np.bincount(codes, weights=root_weights**2)
        return cls(codes, root_weights / np.sqrt(totals)[codes], len(totals))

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


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The span of a factor's dummies and of an orthonormal `basis` at right angles to them."""

    basis: Floats
    factor: Dummies | None = None

    @property
    def rank(self) -> int:
        return self.basis.shape[1] + (self.factor.n_levels if self.factor else 0)

    def residualize(self, vectors: Floats) -> Floats:
        """Apply M to one vector, or to each row of a matrix."""
        residuals = vectors
        if self.basis.shape[1]:
            residuals = (vectors @ self.basis) @ self.basis.T
            np.subtract(vectors, residuals, out=residuals)
        if self.factor:
            dummies = self.factor.matrix
            residuals = residuals - (dummies.T @ (dummies @ vectors.T)).T
        return residuals

    def extended(self, columns: Floats) -> "Nuisance":
        """Add orthonormal columns that are at right angles to this space."""
        basis = np.hstack([self.basis, columns]) if self.basis.shape[1] else columns
        return Nuisance(basis, self.factor)

    def reweighted(self, roots: Floats) -> "Nuisance":
        """Return the span once each row is multiplied by its entry of `roots`, all positive."""
        factor = self.factor
        columns: Floats = self.basis * roots[:, None]
        if factor:
            values = factor.values * roots
            lengths = np.sqrt(np.bincount(factor.codes, weights=values**2))
            factor = Dummies(factor.codes, values / lengths[factor.codes], factor.n_levels)
            for _ in range(2):  # the second pass removes the first one's rounding error
                columns = Nuisance(columns[:, :0], factor).residualize(columns.T).T
        return Nuisance(thin_svd(columns)[0], factor)

    def leverages(self) -> Floats:
        dense = np.einsum("ij,ij->i", self.basis, self.basis)
        return dense + self.factor.values**2 if self.factor else dense

    def random_member(self, rng: np.random.Generator) -> Floats:
        vector = self.basis @ rng.standard_normal(self.basis.shape[1])
        if self.factor:
            effects = rng.standard_normal(self.factor.n_levels)
            vector += effects[self.factor.codes] * self.factor.values
        return vector


def absorbed_effects(absorbed: Sequence[Ints], root_weights: Floats) -> Nuisance:
    """Return the span of fixed effects. The one with most levels stays sparse."""
    n = len(root_weights)
    if not absorbed:
        return Nuisance(np.zeros((n, 0)))
    factors = [Dummies.from_codes(codes, root_weights) for codes in absorbed]
    largest, *others = sorted(factors, key=lambda factor: -factor.n_levels)
    effects = Nuisance(np.zeros((n, 0)), largest)
    if not others:
        return effects
    levels = sum(factor.n_levels for factor in others)
    if n * levels > MAX_DUMMY_CELLS:
        raise InvregError(
            f"Beside the largest one, the absorbed effects have {levels:,} levels for {n:,} rows. "
            f"The leverage correction needs their dummies, and the limit is {MAX_DUMMY_CELLS:,} "
            "cells. Absorb fewer or coarser effects."
        )
    dummies = np.hstack([factor.dense() for factor in others])
    return effects.extended(thin_svd(effects.residualize(dummies.T).T)[0])
