"""The statistic ``N / D`` under sign flips, with many absorbed levels or with two-way clusters.

The notation is that of `sign_sums`, where the scores are ``g s - B z`` and ``z = Q'(g u)``.

With many absorbed levels the orthonormal basis Q is too large to form, but the dummies that it
spans are sparse, so `SparseSpan` works with those. Then B is sparse, and so is the map from g to z,
while their product is not. `SparseScores` and `SparseExpansion` apply the two to the signs in turn.

A two-way variance is summed over three partitions of the rows, which need not be the flipped units.
The scores of a partition are ``O g - B z``, where O holds the sums of ``K u`` by summed unit and by
flipped unit. `TwoWayPlan` takes one signed sum for each score of a short partition. For a long one
that is nested in the flipped units, as the cells of two-way clusters are, it expands the squares as
`ExpandedPlan` does. If that still takes more sums than there are flipped units, it multiplies them
out to the matrix A of ``D = g'Ag``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.fast.sign_sums import SignPlan, fill_terms, products
from invreg.core.groups.base import Draws
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.signflip import Studentizer
from invreg.core.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """A matrix A whose first columns are dense, and whose other columns are sparse."""

    dense: Floats
    sparse: Any

    def times(self, matrix: Floats) -> Floats:
        width = self.dense.shape[1]
        product = self.dense @ matrix[:width]
        if self.sparse.nnz:
            product += self.sparse @ matrix[width:]
        return product

    def transposed_times(self, matrix: Floats) -> Floats:
        return np.vstack([self.dense.T @ matrix, self.sparse.T @ matrix])

    def gram_times(self, matrix: Floats) -> Floats:
        """Return ``A'A matrix``, without forming anything as long as A."""
        dense, mixed, sparse = self._gram
        upper, lower = np.split(matrix, [len(dense)])
        if not len(lower):
            return dense @ upper
        return np.vstack([dense @ upper + mixed.T @ lower, mixed @ upper + sparse @ lower])

    @cached_property
    def _gram(self) -> tuple[Floats, Floats, Any]:
        return self.dense.T @ self.dense, self.sparse.T @ self.dense, self.sparse.T @ self.sparse


class SparseSpan:
    """The span of Z, through columns S that are mostly sparse and may be dependent.

    The projection of v on that span is ``S solve(S'v)``.
    """

    def __init__(self, nuisance: Nuisance):
        from scipy.sparse import csr_array, hstack

        self._basis, self._crossed = nuisance.basis, nuisance.crossed
        parts = [csr_array((len(self._basis), 0))]
        if nuisance.factor:
            parts.append(nuisance.factor.matrix.T)
        if self._crossed:
            parts += self._crossed.columns
        self._dummies = csr_array(hstack(parts, format="csr"))
        self.width = self._basis.shape[1] + self._dummies.shape[1]

    def solve(self, sums: Floats) -> Floats:
        """Turn (columns, vectors) inner products into coefficients, in place."""
        if self._crossed:
            last = sums[-(self._crossed.largest.n_levels + self._crossed.rank) :]
            last[:] = self._crossed.coefficients(last)
        return sums

    def unit_sums(self, units: Units, vector: Floats) -> SplitMatrix:
        """Return the (units, columns) inner products of a vector with S."""
        sparse = units.sum_matrix(vector).tocsr() @ self._dummies
        return SplitMatrix(units.weighted_sums(vector, self._basis), sparse)

    def tables(self, units: Units, vectors: Floats) -> Floats:
        """Return the `unit_sums` of (rows, vectors), as a dense (columns, vectors, units) array."""
        dense = units.inner(vectors, self._basis).transpose(2, 1, 0)
        tables = np.empty((self.width, *dense.shape[1:]))
        return np.concatenate([dense, sparse_tables(self._dummies, units, vectors)], out=tables)


def sparse_tables(matrix: Any, units: Units, vectors: Floats) -> Floats:
    """Return the (columns, vectors, units) inner products with a (rows, columns) CSR array."""
    from scipy.sparse import csc_array

    n_rows, width = matrix.shape
    if not width:
        return np.zeros((0, vectors.shape[1], units.count))
    places = matrix.indices.astype(np.intp) * units.count
    places += units.codes.repeat(np.diff(matrix.indptr))
    scatter = csc_array((matrix.data, places, matrix.indptr), shape=(width * units.count, n_rows))
    return (scatter @ vectors).reshape(width, units.count, -1).transpose(0, 2, 1)


class SparseScores:
    """The sparse maps from the signs to the scores, for each partition and each column of K."""

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        units, self._span = studentizer.units, SparseSpan(studentizer.nuisance)
        self._numerator_terms = np.array([units.weighted_sums(u, loadings).T for u in vectors])
        self._control_sums = [self._span.unit_sums(units, vector) for vector in vectors]
        to_rows = [units.sum_matrix(vector).T.tocsr() for vector in vectors]
        # Each part has its weight in D, its B, and each vector's map from the signs to ``g s``.
        self._parts: list[tuple[float, SplitMatrix, list[Any]]] = [
            (
                weight,
                self._span.unit_sums(summed, column),
                [summed.sum_matrix(column).tocsr() @ by_row for by_row in to_rows],
            )
            for summed, weight in studentizer.variance.partitions
            for column in kernel.T
        ]

    def evaluate(self, signs: Floats, is_line: bool) -> tuple[Floats, Floats]:
        """Return L'v and the products that make D, for (draws, clusters) signs."""
        signs = np.ascontiguousarray(signs.T)
        fitted = [self._span.solve(sums.transposed_times(signs)) for sums in self._control_sums]
        parts = []
        for weight, B, raw_maps in self._parts:
            scores = np.empty((len(raw_maps), len(B.dense), signs.shape[1]))
            for score, raw_map, coefficients in zip(scores, raw_maps, fitted, strict=True):
                np.subtract(raw_map @ signs, B.times(coefficients), out=score)
            parts.append(weight * products(scores, is_line))
        return self._numerator_terms @ signs, np.sum(parts, axis=0)

    def diagonals(self) -> Floats:
        """Return the (vectors, vectors, units) terms of the products of D, if M were I."""
        by_part = [
            [[weight * np.ravel(a.multiply(b).sum(axis=0)) for b in raw_maps] for a in raw_maps]
            for weight, _, raw_maps in self._parts
        ]
        return np.sum(by_part, axis=0)

    def form_times(self, weights: Floats) -> Floats:
        """Multiply (vectors, units, columns) `weights` by the matrix of a quadratic form.

        The form is D of the sum of the vectors, where each unit of each vector is multiplied by a
        weight of its own. `lines` uses these products to bound D.
        """
        pairs = zip(self._control_sums, weights, strict=True)
        fitted = self._span.solve(np.sum([sums.transposed_times(w) for sums, w in pairs], axis=0))
        product, adjoint = np.zeros_like(weights), np.zeros_like(fitted)
        for weight, B, raw_maps in self._parts:
            scores = -B.times(fitted)
            for raw_map, w in zip(raw_maps, weights, strict=True):
                scores += raw_map @ w
            scores *= weight
            adjoint += B.transposed_times(scores)
            for row, raw_map in zip(product, raw_maps, strict=True):
                row += raw_map.T @ scores
        adjoint = self._span.solve(adjoint)
        for row, sums in zip(product, self._control_sums, strict=True):
            row -= sums.times(adjoint)
        return product


class SparseExpansion:
    """The expansion of `ExpandedPlan` with sparse terms, for far more units than absorbed levels.

    It needs a one-way variance and a kernel of one column, and it forms no unit's score.
    """

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        from scipy.sparse import hstack

        units, span, column = studentizer.units, SparseSpan(studentizer.nuisance), kernel[:, 0]
        self._span, self._B = span, span.unit_sums(units, column)
        self._numerator_terms = np.array([units.weighted_sums(u, loadings).T for u in vectors])
        self._raw_scores = np.array([units.sum(column * vector) for vector in vectors])[:, :, None]
        y_vectors = -2 * column * self._raw_scores[:, units.codes, 0]
        sums = [span.unit_sums(units, vector) for vector in [*vectors, *y_vectors]]
        self._dense = np.hstack([part.dense for part in sums]).T
        self._sparse = hstack([part.sparse for part in sums], format="csr").T

    def evaluate(self, signs: Floats, is_line: bool) -> tuple[Floats, Floats]:
        """Return L'v and the products that make D, for (draws, units) signs."""
        m, signs = len(self._raw_scores), np.ascontiguousarray(signs.T)
        parts = [np.array(np.split(terms @ signs, 2 * m)) for terms in (self._dense, self._sparse)]
        z, y = np.split(np.concatenate(parts, axis=1), 2)
        for i in range(m):
            y[i] += self._B.gram_times(self._span.solve(z[i]))
        bottom = products(self._raw_scores, is_line) + products(z, is_line, y)
        return self._numerator_terms @ signs, bottom


class TwoWayLayout:
    """Which partitions have their squares expanded, and how many signed sums a vector needs."""

    def __init__(self, draws: Draws, studentizer: Studentizer, kernel: Floats):
        flipped, self.span = studentizer.units, SparseSpan(studentizer.nuisance)
        self.direct: list[tuple[Units, float]] = []
        self.expanded: list[tuple[Units, float]] = []
        for summed, weight in studentizer.variance.partitions:
            is_long = summed.count * kernel.shape[1] > self.span.width
            expands = is_long and flipped.containing(summed) is not None
            (self.expanded if expands else self.direct).append((summed, weight))
        n_scores = kernel.shape[1] * sum(summed.count for summed, _ in self.direct)
        self.n_sums = n_scores + 2 * self.span.width
        # Unless every multiplier has a square of one, no part of D is the same in all draws.
        self.as_matrix = self.n_sums > flipped.count or not draws.keeps_magnitudes


class TwoWayPlan(SignPlan):
    """The plan for a two-way variance, written as ``D = sum_c g_c^2 d_c + (left g)'(right g)``."""

    def __init__(
        self,
        layout: TwoWayLayout,
        flipped: Units,
        loadings: Floats,
        kernel: Floats,
        vectors: Floats,
        is_line: bool,
    ):
        diagonal, sizes, left, right = _two_way_factors(layout, flipped, kernel, vectors, is_line)
        self._as_matrix, self._count = layout.as_matrix, flipped.count
        self._constant = diagonal.sum(axis=1, keepdims=True)
        if is_line:
            sizes = np.sqrt(sizes[[0, 0, 1]] * sizes[[0, 1, 1]])
        self._noise = ROUNDING * sizes
        if not self._as_matrix:
            # The scores in `right` are those in `left` times a weight, so they are summed once.
            self._width = width = layout.span.width
            counts = [summed.count * kernel.shape[1] for summed, _ in layout.direct]
            self._weights = np.repeat([weight for _, weight in layout.direct], counts)[:, None]
            super().__init__(flipped, loadings, vectors, left.shape[1] + width)
            self._terms[:, self._rank :] = np.concatenate([right[:, :width], left], axis=1)
            return
        left = left.transpose(0, 2, 1)
        forms = left @ right
        if is_line:
            forms = np.array([forms[0], (left[0] @ right[1] + left[1] @ right[0]) / 2, forms[1]])
        each = np.arange(flipped.count)
        forms[:, each, each] += diagonal
        self._terms = np.empty((len(vectors), loadings.shape[1], flipped.count))
        fill_terms(self._terms, flipped, loadings, vectors)
        # The signed sums of A are ``A g``, and those of the identity matrix are g itself.
        parts = self._terms, forms, np.eye(flipped.count)
        self.terms = np.vstack([part.reshape(-1, flipped.count) for part in parts])

    def finish(self, sums: Floats, is_line: bool) -> tuple[Floats, Floats]:
        m, n_terms, _ = self._terms.shape
        if self._as_matrix:
            numerators = sums[: m * n_terms].reshape(m, n_terms, -1)
            rest = sums[m * n_terms :].reshape(-1, self._count, sums.shape[1])
            bottom = np.einsum("mcb,cb->mb", rest[:-1], rest[-1])  # g'Ag
        else:
            edges = self._rank + self._width * np.arange(3)
            numerators, y, z, scores = np.split(sums.reshape(m, n_terms, -1), edges, axis=1)
            bottom = products(z, is_line, y) + products(scores, is_line, scores * self._weights)
            bottom += self._constant
        bottom[np.abs(bottom) < self._noise[:, None]] = 0.0  # only rounding error is left
        return numerators, bottom


def _two_way_factors(
    layout: TwoWayLayout, flipped: Units, kernel: Floats, vectors: Floats, is_line: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return d, the size of each vector's D before any cancellation, and `left` and `right`.

    The last two are (vectors, sums, flipped units). They start with the terms of z and of y, and go
    on with those of the scores that are summed directly.
    """
    span, m, columns = layout.span, len(vectors), np.ascontiguousarray(vectors.T)
    z = span.solve(span.tables(flipped, columns).reshape(span.width, m * flipped.count))
    y, y_vectors = np.zeros_like(z), np.zeros_like(columns)
    diagonal, sizes = np.zeros((flipped.count, 3 if is_line else m)), np.zeros(m)
    for summed, weight in layout.expanded:
        nesting = Units(summed.count, flipped.containing(summed), flipped.count)
        for column in kernel.T:
            by_unit = summed.sum_matrix(column)
            raw = by_unit @ columns
            squares = raw[:, [0, 0, 1]] * raw[:, [0, 1, 1]] if is_line else np.square(raw)
            diagonal += nesting.sum_matrix(np.full(summed.count, weight)) @ squares
            sizes += np.einsum("cm,cm->m", raw, raw)
            y_vectors += (weight * by_unit.T) @ raw
            y += weight * span.unit_sums(summed, column).gram_times(z)
    y -= 2 * span.tables(flipped, y_vectors).reshape(z.shape)
    left, right = [z], [y]
    for summed, weight in layout.direct:
        for column in kernel.T:
            raw = sparse_tables(summed.sum_matrix(column).T, flipped, columns)
            sizes += np.einsum("hmc,hmc->m", raw, raw)
            left.append(raw.reshape(summed.count, -1) - span.unit_sums(summed, column).times(z))
            right.append(weight * left[-1])
    sides = [np.vstack(side).reshape(-1, m, flipped.count).swapaxes(0, 1) for side in (left, right)]
    return diagonal.T, sizes, sides[0], sides[1]
