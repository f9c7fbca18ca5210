"""The clusters' scores in each draw, where many absorbed levels cross many clusters.

In the terms of `sign_sums`, the scores are ``g a - B (F'g)``, with ``F_c = u_c'Q_c``. For dummies,
B and F are sparse and their product is not, so they are applied to the signs one after the other.
"""

from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.sign_sums import products
from invreg.inference.engine.studentizer import Studentizer
from invreg.inference.groups import Draws

_MANY = 1000  # clusters and levels; with fewer of either, signed sums cost less
_ROWS_PER_CLUSTER = 3  # with fewer, this saves nothing over transforming whole vectors


class SparseScores:
    """For a kernel of one column, and one-way clusters."""

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        units, nuisance = studentizer.units, studentizer.nuisance
        self._tops = units.inner(loadings, vectors.T).T
        self._own = units.inner(kernel, vectors.T).T[:, 0, :, None]
        self._inverse = nuisance.crossed.inverse if nuisance.crossed else None

        def sums(vector: Floats) -> list[Any]:
            parts = [units.weighted_sums(vector, nuisance.basis)]
            parts += [nuisance.factor.unit_sums(units, vector)] if nuisance.factor else []
            return parts + (
                [nuisance.crossed.level_sums(units, vector)] if nuisance.crossed else []
            )

        self._spills, self._fits = sums(kernel[:, 0]), [sums(vector) for vector in vectors]

    @staticmethod
    def suits(draws: Draws, studentizer: Studentizer, kernel: Floats | None) -> bool:
        units, nuisance = studentizer.units, studentizer.nuisance
        if kernel is None or not draws.has_signed_sums or not studentizer.variance.is_one_way:
            return False
        levels = nuisance.rank - nuisance.basis.shape[1]
        is_large = (
            min(levels, units.count) >= _MANY and units.n_rows >= _ROWS_PER_CLUSTER * units.count
        )
        # Where a factor crosses the clusters, the others' sums are dense.
        return (
            is_large
            and kernel.shape[1] == 1
            and not (nuisance.crossed and nuisance.factor and units.count <= 3 * _MANY)
        )

    def evaluate(self, signs: Floats, is_line: bool) -> tuple[Floats, Floats]:
        """Return L'v and the products that make D, for (draws, clusters) signs."""
        signs = np.ascontiguousarray(signs.T)
        scores = self._own * signs
        for own, fits in zip(scores, self._fits, strict=True):
            fitted = [fit.T @ signs for fit in fits]
            if self._inverse is not None:
                fitted[-1] = self._inverse @ fitted[-1]
            for spill, coordinates in zip(self._spills, fitted, strict=True):
                own -= spill @ coordinates
        return self._tops @ signs, products(scores, is_line)
