"""Write N and D under sign flips as functions of a few signed sums over units.

Let u be the vector that is flipped, and Q an orthonormal basis of Z. In the draw ``v = g u``,

    L'v = sum_c g_c L_c'u_c        and        z = Q'v = sum_c g_c Q_c'u_c

are signed sums. As ``Mv = v - Qz``, unit c's score ``K_c'(Mv)_c`` is ``g_c a_c - B_c z``, with
``a_c = K_c'u_c`` and ``B_c = K_c'Q_c``; and D is the sum of the squared scores. Each score is
itself a signed sum, which `DirectPlan` uses. Since ``g_c^2 = 1``, squaring out gives

    D = sum_c |a_c|^2 + z'y,       y = B'B z - 2 sum_c g_c B_c'a_c,

where y is a signed sum too. `ExpandedPlan` uses that, and its cost does not grow with the square
of the number of units.
"""

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.signflip import Studentizer
from invreg.core.tolerances import ROUNDING


def products(left: Floats, is_line: bool, right: Floats | None = None) -> Floats:
    """Contract (vectors, terms, draws) over terms: aa for each vector; aa, ab and bb for a line."""
    other = left if right is None else right
    own = np.einsum("mkb,mkb->mb", left, other)
    if not is_line:
        return own
    crossed = np.einsum("kb,kb->b", left[0], other[1])
    if right is not None:
        crossed = (crossed + np.einsum("kb,kb->b", left[1], right[0])) / 2
    return np.array([own[0], crossed, own[1]])


class SignPlan:
    """The numerator alone. `terms` has one row for each signed sum that is needed."""

    def __init__(self, units: Units, loadings: Floats, vectors: Floats, extra: int = 0):
        self._rank = loadings.shape[1]
        self._terms = np.empty((len(vectors), self._rank + extra, units.count))
        fill(self._terms[:, : self._rank], units, loadings, vectors)
        self.terms = self._terms.reshape(-1, units.count)

    def finish(self, sums: Floats, is_line: bool) -> tuple[Floats, Floats | None]:
        """Return L'v and the products that make D."""
        sums = sums.reshape(*self._terms.shape[:2], -1)
        return sums[:, : self._rank], self._bottom(sums[:, self._rank :], is_line)

    def _bottom(self, sums: Floats, is_line: bool) -> Floats | None:
        return None


class DirectPlan(SignPlan):
    """One sum for each unit's score: cheap for few units, and free of cancellation."""

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        units = studentizer.units
        super().__init__(units, loadings, vectors, units.count * kernel.shape[1])
        self._terms[:, self._rank :] = _score_maps(studentizer, kernel, vectors)

    def _bottom(self, sums: Floats, is_line: bool) -> Floats:
        return products(sums, is_line)


class ExpandedPlan(SignPlan):
    """``D = sum |a_c|^2 + z'y``: two signed sums for each nuisance column."""

    def __init__(
        self,
        studentizer: Studentizer,
        pools: Units,
        loadings: Floats,
        kernel: Floats,
        vectors: Floats,
    ):
        units, nuisance = studentizer.units, studentizer.nuisance
        self._q = q = nuisance.rank
        super().__init__(pools, loadings, vectors, 2 * q)
        own = units.inner(kernel, vectors.T)
        self._own = own.T.reshape(len(vectors), -1, 1)
        self._constant: Floats | None = None
        gram = np.zeros((q, q))
        for column in kernel.T:
            spill = nuisance.unit_sums(units, column)
            gram += spill.T @ spill
        del spill
        z, y = self._terms[:, self._rank : self._rank + q], self._terms[:, self._rank + q :]
        own = own if units.are_rows else own[units.codes]
        _fill_all(z, pools, nuisance, vectors)
        _fill_all(y, pools, nuisance, -2 * np.einsum("ik,ikm->mi", kernel, own))
        for i in range(len(vectors)):
            y[i] += gram @ z[i]

    def _bottom(self, sums: Floats, is_line: bool) -> Floats:
        if self._constant is None:
            self._constant = products(self._own, is_line)
        bottom = products(sums[:, : self._q], is_line, sums[:, self._q :])
        bottom += self._constant
        step = 2 if is_line else 1
        squares = bottom[::step]
        squares[squares < ROUNDING * self._constant[::step]] = 0.0  # cancelled down to noise
        return bottom

    def factors(self) -> tuple[Floats, Floats]:
        """Return a line's products aa, ab and bb of ``a_c``, and the terms of z and y, stacked."""
        return products(self._own, True)[:, 0], self._terms[:, self._rank :]


def _score_maps(studentizer: Studentizer, kernel: Floats, vectors: Floats) -> Floats:
    """Return the (vectors, scores, units) maps from the signs to the units' scores."""
    units, nuisance, width = studentizer.units, studentizer.nuisance, kernel.shape[1]
    spill = units.inner(kernel, nuisance.basis).reshape(units.count * width, -1)
    fitted = units.inner(nuisance.basis, vectors.T)
    maps = -(spill @ fitted.T).reshape(len(vectors), units.count, width, units.count)
    each = np.arange(units.count)
    maps[:, each, :, each] += units.inner(kernel, vectors.T).transpose(0, 2, 1)
    if nuisance.factor:
        by_level = [nuisance.factor.unit_sums(units, column) for column in kernel.T]
        for i, vector in enumerate(vectors):
            effects = nuisance.factor.unit_sums(units, vector)
            for j in range(width):
                maps[i, :, j] -= (by_level[j] @ effects.T).toarray()
    for j in range(width) if nuisance.crossed else ():
        assert nuisance.crossed is not None
        spill = nuisance.crossed.level_sums(units, kernel[:, j]) @ nuisance.crossed.inverse
        for i, vector in enumerate(vectors):
            maps[i, :, j] -= (nuisance.crossed.level_sums(units, vector) @ spill.T).T
    return maps.reshape(len(vectors), -1, units.count)


def fill(target: Floats, units: Units, matrix: Floats, vectors: Floats) -> None:
    """Set (vectors, columns, units) `target` to the inner products within units."""
    if units.are_rows:
        np.multiply(np.ascontiguousarray(matrix.T), vectors[:, None, :], out=target)
    elif len(vectors) <= 2 and units.n_rows > heuristics.SCATTER_FROM_ROWS:
        for i, vector in enumerate(vectors):
            target[i] = units.weighted_sums(vector, matrix).T
    else:
        target[:] = units.inner(matrix, vectors.T).T


def _fill_all(target: Floats, units: Units, nuisance: Nuisance, vectors: Floats) -> None:
    """The same, with the whole basis of a span."""
    if nuisance.is_dense:
        fill(target, units, nuisance.basis, vectors)
    else:
        for i, vector in enumerate(vectors):
            target[i] = nuisance.unit_sums(units, vector).T
