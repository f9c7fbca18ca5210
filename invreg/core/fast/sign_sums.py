"""The statistic ``N / D`` in every draw of sign flips, from a few signed sums over the units.

A signed sum is ``sum_c g_c x_c``, where a draw gives unit c the sign g_c, and the terms x_c are
fixed. One matrix product takes such sums for all draws, which costs far less than forming each
draw's vector and its residuals. A *plan* holds the terms, and turns their sums into L'v and D.

Let ``u = H e`` be the vector that is flipped, and Q an orthonormal basis of Z. With ``v = g u``,

    L'v = sum_c g_c L_c'u_c        and        z = Q'v = sum_c g_c Q_c'u_c

are signed sums, and N is ``|L'v|^2``. As ``Mv = v - Qz``, unit c's score ``K_c'(Mv)_c`` is
``g_c s_c - B_c z``, with the raw score ``s_c = K_c'u_c`` and ``B_c = K_c'Q_c``. D is the sum of the
squared scores. Each score is itself a signed sum, which `DirectPlan` uses. Since ``g_c^2 = 1``,
expanding the squares gives

    D = sum_c |s_c|^2 + z'y,       y = B'B z - 2 sum_c g_c B_c's_c,

where y is a signed sum too. `ExpandedPlan` uses that, and its cost does not grow with the square
of the number of units.
"""

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.signflip import Studentizer
from invreg.core.tolerances import ROUNDING


def products(left: Floats, is_line: bool, right: Floats | None = None) -> Floats:
    """Return inner products over the terms of (vectors, terms, draws) arrays, in each draw.

    Separate vectors each get their product with themselves. If the vectors are the a and b of a
    line ``a + t b``, a quadratic form along it is ``aa + 2 t ab + t^2 bb``, and those three
    products are returned. With `right`, each product takes one of its two factors from that array.
    """
    other = left if right is None else right
    squares = np.einsum("mkb,mkb->mb", left, other)
    if not is_line:
        return squares
    crossed = np.einsum("kb,kb->b", left[0], other[1])
    if right is not None:
        crossed = (crossed + np.einsum("kb,kb->b", left[1], right[0])) / 2
    return np.array([squares[0], crossed, squares[1]])


class SignPlan:
    """The plan for the numerator alone. `terms` has one row for each signed sum that it needs."""

    def __init__(self, units: Units, loadings: Floats, vectors: Floats, n_extra: int = 0):
        self._rank = loadings.shape[1]
        self._terms = np.empty((len(vectors), self._rank + n_extra, units.count))
        fill_terms(self._terms[:, : self._rank], units, loadings, vectors)
        self.terms = self._terms.reshape(-1, units.count)

    def finish(self, sums: Floats, is_line: bool) -> tuple[Floats, Floats | None]:
        """Turn the signed sums of `terms` into L'v and the `products` that make D."""
        sums = sums.reshape(*self._terms.shape[:2], -1)
        return sums[:, : self._rank], self._denominator(sums[:, self._rank :], is_line)

    def _denominator(self, sums: Floats, is_line: bool) -> Floats | None:
        return None


class DirectPlan(SignPlan):
    """It takes a signed sum for each unit's score, which suits few units and loses no digits."""

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        units = studentizer.units
        super().__init__(units, loadings, vectors, units.count * kernel.shape[1])
        self._terms[:, self._rank :] = _score_maps(studentizer, kernel, vectors)

    def _denominator(self, sums: Floats, is_line: bool) -> Floats:
        return products(sums, is_line)


class ExpandedPlan(SignPlan):
    """It takes two signed sums for each control, z and y, and ``D = sum |s_c|^2 + z'y``."""

    def __init__(
        self,
        studentizer: Studentizer,
        pools: Units,
        loadings: Floats,
        kernel: Floats,
        vectors: Floats,
    ):
        units, nuisance = studentizer.units, studentizer.nuisance
        self._n_controls = q = nuisance.rank
        super().__init__(pools, loadings, vectors, 2 * q)
        raw_scores = units.inner(kernel, vectors.T)
        self._raw_scores = raw_scores.T.reshape(len(vectors), -1, 1)
        self._constant: Floats | None = None
        gram = np.zeros((q, q))
        for column in kernel.T:
            B = nuisance.unit_sums(units, column)
            gram += B.T @ B
        del B
        z, y = self._terms[:, self._rank : self._rank + q], self._terms[:, self._rank + q :]
        raw_scores = raw_scores if units.are_rows else raw_scores[units.codes]
        _fill_basis_terms(z, pools, nuisance, vectors)
        _fill_basis_terms(y, pools, nuisance, -2 * np.einsum("ik,ikm->mi", kernel, raw_scores))
        for i in range(len(vectors)):
            y[i] += gram @ z[i]

    def _denominator(self, sums: Floats, is_line: bool) -> Floats:
        if self._constant is None:
            self._constant = products(self._raw_scores, is_line)
        bottom = products(sums[:, : self._n_controls], is_line, sums[:, self._n_controls :])
        bottom += self._constant
        step = 2 if is_line else 1
        squares = bottom[::step]
        squares[squares < ROUNDING * self._constant[::step]] = 0.0  # only rounding error is left
        return bottom

    def factors(self) -> tuple[Floats, Floats]:
        """Return a line's three products of ``sum |s_c|^2``, and the terms of z and y, stacked."""
        return products(self._raw_scores, True)[:, 0], self._terms[:, self._rank :]


def _score_maps(studentizer: Studentizer, kernel: Floats, vectors: Floats) -> Floats:
    """Return the (vectors, scores, units) maps from the signs to the units' scores."""
    units, nuisance, width = studentizer.units, studentizer.nuisance, kernel.shape[1]
    B = units.inner(kernel, nuisance.basis).reshape(units.count * width, -1)
    fitted = units.inner(nuisance.basis, vectors.T)
    maps = -(B @ fitted.T).reshape(len(vectors), units.count, width, units.count)
    each = np.arange(units.count)
    maps[:, each, :, each] += units.inner(kernel, vectors.T).transpose(0, 2, 1)
    if nuisance.factor:
        by_level = [nuisance.factor.unit_sums(units, column) for column in kernel.T]
        for i, vector in enumerate(vectors):
            effects = nuisance.factor.unit_sums(units, vector)
            for j in range(width):
                maps[i, :, j] -= (by_level[j] @ effects.T).toarray()
    if crossed := nuisance.crossed:
        for j in range(width):
            B = crossed.level_sums(units, kernel[:, j]) @ crossed.inverse
            for i, vector in enumerate(vectors):
                maps[i, :, j] -= (crossed.level_sums(units, vector) @ B.T).T
    return maps.reshape(len(vectors), -1, units.count)


def fill_terms(target: Floats, units: Units, matrix: Floats, vectors: Floats) -> None:
    """Set the (vectors, columns, units) `target` to the inner products within each unit."""
    if units.are_rows:
        np.multiply(np.ascontiguousarray(matrix.T), vectors[:, None, :], out=target)
    elif len(vectors) <= 2 and units.n_rows > heuristics.SCATTER_FROM_ROWS:
        for i, vector in enumerate(vectors):
            target[i] = units.weighted_sums(vector, matrix).T
    else:
        target[:] = units.inner(matrix, vectors.T).T


def _fill_basis_terms(target: Floats, units: Units, nuisance: Nuisance, vectors: Floats) -> None:
    """Do as `fill_terms` does for the columns of Q, which include any absorbed effects."""
    if nuisance.is_dense:
        fill_terms(target, units, nuisance.basis, vectors)
    else:
        for i, vector in enumerate(vectors):
            target[i] = nuisance.unit_sums(units, vector).T
