"""A nuisance space in its own columns, which are sparse where its orthonormal basis is not.

The clusters' scores in each draw, where many absorbed levels or other clusters cross them.

In the terms of `sign_sums`, the scores are ``g a - B (F'g)``, with ``F_c = u_c'Q_c``. For dummies,
B and F are sparse and their product is not, so they are applied to the signs one after the other.

A variance that is summed over other units than the flipped ones, from signed sums.

In the terms of `sign_sums`, the scores of a partition are ``O g - B z``, where O holds the sums of
``K u`` by summed and by flipped unit. A short partition takes one signed sum for each score. A long
one that lies within the flipped units, as the cells of two-way clusters do, is squared out like
`ExpandedPlan`'s. If that still takes more sums than there are flipped units, they are multiplied
out to the matrix A of ``D = g'Ag``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.fast.sign_sums import SignPlan, fill, products
from invreg.core.groups.base import Draws
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.signflip import Studentizer
from invreg.core.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class SplitMatrix:
    """Dense columns, and then sparse ones."""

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
    """The columns X, which may be dependent. The projection of v is ``X solve(X'v)``."""

    def __init__(self, nuisance: Nuisance):
        from scipy.sparse import csr_array, hstack

        self._basis, self._crossed = nuisance.basis, nuisance.crossed
        parts = [csr_array((len(self._basis), 0))]
        parts += [nuisance.factor.matrix.T] if nuisance.factor else []
        parts += self._crossed.columns if self._crossed else []
        self._dummies = csr_array(hstack(parts, format="csr"))
        self.width = self._basis.shape[1] + self._dummies.shape[1]

    def solve(self, sums: Floats) -> Floats:
        """Turn (columns, vectors) inner products into coefficients, in place."""
        if self._crossed:
            last = sums[-(self._crossed.largest.n_levels + self._crossed.rank) :]
            last[:] = self._crossed.coefficients(last)
        return sums

    def unit_sums(self, units: Units, vector: Floats) -> SplitMatrix:
        """Return the (units, columns) inner products of a vector with X."""
        sparse = units.summer(vector).tocsr() @ self._dummies
        return SplitMatrix(units.weighted_sums(vector, self._basis), sparse)

    def tables(self, units: Units, vectors: Floats) -> Floats:
        """Return the same for (rows, vectors), as a dense (columns, vectors, units) array."""
        dense = units.inner(vectors, self._basis).transpose(2, 1, 0)
        found = np.empty((self.width, *dense.shape[1:]))
        return np.concatenate([dense, sparse_tables(self._dummies, units, vectors)], out=found)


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
    """The linear maps from the signs to the scores of each partition and column of the kernel."""

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        units, self._span = studentizer.units, SparseSpan(studentizer.nuisance)
        self._tops = np.array([units.weighted_sums(vector, loadings).T for vector in vectors])
        self._fits = [self._span.unit_sums(units, vector) for vector in vectors]
        spreads = [units.summer(vector).T.tocsr() for vector in vectors]
        # Each part has its weight in D, its B, and each vector's map from signs to ``g a``.
        self._parts: list[tuple[float, SplitMatrix, list[Any]]] = [
            (
                weight,
                self._span.unit_sums(summed, column),
                [summed.summer(column).tocsr() @ spread for spread in spreads],
            )
            for summed, weight in studentizer.variance.partitions
            for column in kernel.T
        ]

    def evaluate(self, signs: Floats, is_line: bool) -> tuple[Floats, Floats]:
        """Return L'v and the products that make D, for (draws, clusters) signs."""
        signs = np.ascontiguousarray(signs.T)
        fitted = [self._span.solve(fit.transposed_times(signs)) for fit in self._fits]
        parts = []
        for weight, spill, owns in self._parts:
            scores = np.empty((len(owns), len(spill.dense), signs.shape[1]))
            for score, own, coefficients in zip(scores, owns, fitted, strict=True):
                np.subtract(own @ signs, spill.times(coefficients), out=score)
            parts.append(weight * products(scores, is_line))
        return self._tops @ signs, np.sum(parts, axis=0)

    def diagonals(self) -> Floats:
        """Return each unit's (vectors, vectors, units) part of D's products, if M did nothing."""
        return np.sum(
            [
                [
                    [weight * np.ravel(left.multiply(right).sum(axis=0)) for right in owns]
                    for left in owns
                ]
                for weight, _, owns in self._parts
            ],
            axis=0,
        )

    def form_times(self, weights: Floats) -> Floats:
        """Multiply (vectors, units, columns) `weights` by the matrix of a quadratic form.

        The form is D of the sum of the vectors, each unit of each times a weight of its own.
        """
        sums = [fit.transposed_times(w) for fit, w in zip(self._fits, weights, strict=True)]
        fitted = self._span.solve(np.sum(sums, axis=0))
        product, spilled = np.zeros_like(weights), np.zeros_like(fitted)
        for weight, spill, owns in self._parts:
            scores = -spill.times(fitted)
            for own, w in zip(owns, weights, strict=True):
                scores += own @ w
            scores *= weight
            spilled += spill.transposed_times(scores)
            for row, own in zip(product, owns, strict=True):
                row += own.T @ scores
        spilled = self._span.solve(spilled)
        for row, fit in zip(product, self._fits, strict=True):
            row -= fit.times(spilled)
        return product


class SparseExpansion:
    """`ExpandedPlan` with sparse terms: for units that far outnumber the absorbed levels.

    It takes one-way units and a kernel of one column, and forms no unit's score.
    """

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        from scipy.sparse import hstack

        units, span, column = studentizer.units, SparseSpan(studentizer.nuisance), kernel[:, 0]
        self._span, self._spill = span, span.unit_sums(units, column)
        self._tops = np.array([units.weighted_sums(vector, loadings).T for vector in vectors])
        self._own = np.array([units.sum(column * vector) for vector in vectors])[:, :, None]
        spilled = -2 * column * self._own[:, units.codes, 0]
        sums = [span.unit_sums(units, vector) for vector in [*vectors, *spilled]]
        self._dense = np.hstack([part.dense for part in sums]).T
        self._sparse = hstack([part.sparse for part in sums], format="csr").T

    def evaluate(self, signs: Floats, is_line: bool) -> tuple[Floats, Floats]:
        """Return L'v and the products that make D, for (draws, units) signs."""
        m, signs = len(self._own), np.ascontiguousarray(signs.T)
        parts = [np.array(np.split(terms @ signs, 2 * m)) for terms in (self._dense, self._sparse)]
        z, y = np.split(np.concatenate(parts, axis=1), 2)
        for i in range(m):
            y[i] += self._spill.gram_times(self._span.solve(z[i]))
        return self._tops @ signs, products(self._own, is_line) + products(z, is_line, y)


class TwoWayLayout:
    """Which partitions are squared out, and how many signed sums a vector then needs."""

    def __init__(self, draws: Draws, studentizer: Studentizer, kernel: Floats):
        flipped, self.span = studentizer.units, SparseSpan(studentizer.nuisance)
        self.direct: list[tuple[Units, float]] = []
        self.squared: list[tuple[Units, float]] = []
        for summed, weight in studentizer.variance.partitions:
            is_long = summed.count * kernel.shape[1] > self.span.width
            squares = is_long and flipped.containing(summed) is not None
            (self.squared if squares else self.direct).append((summed, weight))
        n_scores = kernel.shape[1] * sum(summed.count for summed, _ in self.direct)
        self.n_sums = n_scores + 2 * self.span.width
        # Multipliers of several sizes leave no part of D constant.
        self.as_matrix = self.n_sums > flipped.count or not draws.keeps_magnitudes


class TwoWayPlan(SignPlan):
    """``D = sum_c g_c^2 d_c + (left g)'(right g)``."""

    def __init__(
        self,
        layout: TwoWayLayout,
        flipped: Units,
        loadings: Floats,
        kernel: Floats,
        vectors: Floats,
        is_line: bool,
    ):
        diagonal, sizes, left, right = _factors(layout, flipped, kernel, vectors, is_line)
        self._as_matrix, self._count = layout.as_matrix, flipped.count
        self._constant = diagonal.sum(axis=1, keepdims=True)
        self._noise = ROUNDING * (
            np.sqrt(sizes[[0, 0, 1]] * sizes[[0, 1, 1]]) if is_line else sizes
        )
        if not self._as_matrix:
            # The scores are on both sides, so their weights stand in for half of `right`.
            width = layout.span.width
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
        fill(self._terms, flipped, loadings, vectors)
        parts = self._terms, forms, np.eye(flipped.count)  # whose sums are the signs themselves
        self.terms = np.vstack([part.reshape(-1, flipped.count) for part in parts])

    def finish(self, sums: Floats, is_line: bool) -> tuple[Floats, Floats]:
        m, rank, _ = self._terms.shape
        if self._as_matrix:
            tops, rest = sums[: m * rank], sums[m * rank :].reshape(-1, self._count, sums.shape[1])
            tops, bottom = tops.reshape(m, rank, -1), np.einsum("mcb,cb->mb", rest[:-1], rest[-1])
        else:
            sums, width = sums.reshape(m, rank, -1), (rank - self._rank - len(self._weights)) // 2
            tops, y, z, scores = np.split(sums, self._rank + width * np.arange(3), axis=1)
            bottom = products(z, is_line, y) + products(scores, is_line, scores * self._weights)
            bottom += self._constant
        bottom[np.abs(bottom) < self._noise[:, None]] = 0.0  # cancelled down to noise
        return tops, bottom


def _factors(
    layout: TwoWayLayout, flipped: Units, kernel: Floats, vectors: Floats, is_line: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return d, each vector's size of D before cancellation, and `left` and `right`.

    These two are (vectors, sums, flipped units). They start with z and y, and go on with scores.
    """
    span, m, columns = layout.span, len(vectors), np.ascontiguousarray(vectors.T)
    z = span.solve(span.tables(flipped, columns).reshape(span.width, m * flipped.count))
    y, spilled = np.zeros_like(z), np.zeros_like(columns)
    diagonal, sizes = np.zeros((flipped.count, 3 if is_line else m)), np.zeros(m)
    for summed, weight in layout.squared:
        add_up = Units(summed.count, flipped.containing(summed), flipped.count)
        for column in kernel.T:
            summer = summed.summer(column)
            own = summer @ columns
            squares = own[:, [0, 0, 1]] * own[:, [0, 1, 1]] if is_line else np.square(own)
            diagonal += add_up.summer(np.full(summed.count, weight)) @ squares
            sizes += np.einsum("cm,cm->m", own, own)
            spilled += (weight * summer.T) @ own
            y += weight * span.unit_sums(summed, column).gram_times(z)
    y -= 2 * span.tables(flipped, spilled).reshape(z.shape)
    left, right = [z], [y]
    for summed, weight in layout.direct:
        for column in kernel.T:
            own = sparse_tables(summed.summer(column).T, flipped, columns)
            sizes += np.einsum("hmc,hmc->m", own, own)
            left.append(own.reshape(summed.count, -1) - span.unit_sums(summed, column).times(z))
            right.append(weight * left[-1])
    stacked = [
        np.vstack(side).reshape(-1, m, flipped.count).swapaxes(0, 1) for side in (left, right)
    ]
    return diagonal.T, sizes, stacked[0], stacked[1]
