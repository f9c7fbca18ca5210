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
from invreg.inference.engine.studentizer import Studentizer
from invreg.inference.groups import Draws
from invreg.inference.linear.absorb import Nuisance
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import ROUNDING

_MAX_DIRECT_CELLS = 30_000_000
# In multiplications of a matrix product: a draw's pass over one row, and one fast signed sum.
_ROW_COST, _SUM_COST = 200, 400
_SCATTER_FROM_ROWS = 5_000  # with fewer, gathering each unit's rows costs less than a sparse array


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
        _fill(self._terms[:, : self._rank], units, loadings, vectors)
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
        self._terms[:, self._rank :] = _score_maps(studentizer, units, kernel, vectors)

    def _bottom(self, sums: Floats, is_line: bool) -> Floats:
        return products(sums, is_line)


class CrossedPlan(SignPlan):
    """The same, where the variance is summed over other units than those that are flipped.

    Only the inner products of the scores matter, so a long list of them is replaced by the
    triangle of its QR decomposition, which has one row for each vector and flipped unit.
    """

    def __init__(self, studentizer: Studentizer, loadings: Floats, kernel: Floats, vectors: Floats):
        m, count = len(vectors), studentizer.units.count
        parts, signs = [], []
        for units, weight in studentizer.variance.partitions:
            maps = _score_maps(studentizer, units, kernel, vectors)
            if maps.shape[1] > m * count:
                stacked = maps.transpose(1, 0, 2).reshape(-1, m * count)
                triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
                maps = triangle.reshape(-1, m, count).transpose(1, 0, 2)
            parts.append(maps * np.sqrt(abs(weight)))
            signs.append(np.full(maps.shape[1], np.sign(weight)))
        self._signs = np.concatenate(signs)[:, None]
        super().__init__(studentizer.units, loadings, vectors, len(self._signs))
        self._terms[:, self._rank :] = np.concatenate(parts, axis=1)

    def _bottom(self, sums: Floats, is_line: bool) -> Floats:
        return products(sums, is_line, sums * self._signs)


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


def plan_for(
    draws: Draws, studentizer: Studentizer, loadings: Floats, kernel: Floats | None, vectors: Floats
) -> SignPlan | None:
    """Choose the cheapest plan; None if transforming whole vectors is cheaper, or the only way."""
    if not draws.has_signed_sums:
        return None
    units, nuisance, variance = studentizer.units, studentizer.nuisance, studentizer.variance
    pools = draws.pools()
    if kernel is None:
        return SignPlan(pools, loadings, vectors)
    scores = variance.count * kernel.shape[1]
    fits = scores * units.count <= _MAX_DIRECT_CELLS
    if not variance.is_one_way:
        cheap = fits and len(vectors) <= 2 and units.count**2 <= 50 * units.n_rows
        return CrossedPlan(studentizer, loadings, kernel, vectors) if cheap else None
    expands = draws.keeps_magnitudes and scores > max(32, 2 * nuisance.rank)
    if not nuisance.is_dense or not draws.keeps_magnitudes:
        n_sums = 2 * nuisance.rank if expands else scores
        fits = max(n_sums * pools.count, nuisance.rank * units.count * expands) <= _MAX_DIRECT_CELLS
        by_rows = _ROW_COST * units.n_rows + (
            2 * nuisance.crossed.rank**2 if nuisance.crossed else 0
        )
        if not fits or n_sums * (_SUM_COST if draws.sums_cost_little else units.count) > by_rows:
            return None
    elif not fits:
        expands = True
    if expands:
        return ExpandedPlan(studentizer, pools, loadings, kernel, vectors)
    return DirectPlan(studentizer, loadings, kernel, vectors)


def _score_maps(studentizer: Studentizer, summed: Units, kernel: Floats, vectors: Floats) -> Floats:
    """Return the (vectors, scores, flipped units) maps from signs to the `summed` units' scores."""
    flipped, nuisance, width = studentizer.units, studentizer.nuisance, kernel.shape[1]
    spill = summed.inner(kernel, nuisance.basis).reshape(summed.count * width, -1)
    fitted = flipped.inner(nuisance.basis, vectors.T)
    maps = -(spill @ fitted.T).reshape(len(vectors), summed.count, width, flipped.count)
    if summed is flipped:
        each = np.arange(flipped.count)
        maps[:, each, :, each] += flipped.inner(kernel, vectors.T).transpose(0, 2, 1)
    else:
        cells, shape = summed.codes * flipped.count + flipped.codes, maps.shape[1::2]
        for i, j in np.ndindex(len(vectors), width):
            own = np.bincount(cells, kernel[:, j] * vectors[i], shape[0] * shape[1])
            maps[i, :, j] += own.reshape(shape)
    if nuisance.factor:
        by_level = [nuisance.factor.unit_sums(summed, column) for column in kernel.T]
        for i, vector in enumerate(vectors):
            effects = nuisance.factor.unit_sums(flipped, vector)
            for j in range(width):
                maps[i, :, j] -= (by_level[j] @ effects.T).toarray()
    for j in range(width) if nuisance.crossed else ():
        assert nuisance.crossed is not None
        spill = nuisance.crossed.level_sums(summed, kernel[:, j]) @ nuisance.crossed.inverse
        for i, vector in enumerate(vectors):
            maps[i, :, j] -= (nuisance.crossed.level_sums(flipped, vector) @ spill.T).T
    return maps.reshape(len(vectors), -1, flipped.count)


def _fill(target: Floats, units: Units, matrix: Floats, vectors: Floats) -> None:
    """Set (vectors, columns, units) `target` to the inner products within units."""
    if units.are_rows:
        np.multiply(np.ascontiguousarray(matrix.T), vectors[:, None, :], out=target)
    elif len(vectors) <= 2 and units.n_rows > _SCATTER_FROM_ROWS:
        for i, vector in enumerate(vectors):
            target[i] = units.weighted_sums(vector, matrix).T
    else:
        target[:] = units.inner(matrix, vectors.T).T


def _fill_all(target: Floats, units: Units, nuisance: Nuisance, vectors: Floats) -> None:
    """The same, with the whole basis of a span."""
    if nuisance.is_dense:
        _fill(target, units, nuisance.basis, vectors)
    else:
        for i, vector in enumerate(vectors):
            target[i] = nuisance.unit_sums(units, vector).T
