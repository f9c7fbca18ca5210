"""Write N and D under sign flips as functions of a few signed sums over units.

With ``a_c = K_c' u_c``, ``B_c = K_c' Q_c`` and ``z = sum_c g_c Q_c' u_c``, unit c's score in the
draw ``v = g u`` is ``g_c a_c - B_c z``, and D is the sum of the squared scores.
"""

from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.inference.nuisance import Factor
from invreg.inference.scheme import Scheme
from invreg.inference.units import Units

_MAX_DIRECT_CELLS = 30_000_000


def pair_products(left: Floats, right: Floats | None = None) -> Floats:
    """Contract (vectors, terms, draws) over terms: aa for one vector; aa, ab and bb for two."""

    def product(i: int, j: int) -> Floats:
        return np.einsum("kb,kb->b", left[i], (left if right is None else right)[j])

    if len(left) == 1:
        return product(0, 0)[None]
    return np.array([product(0, 0), product(0, 1), product(1, 1)])


class SignPlan:
    """The numerator alone. `terms` has one row for each signed sum that is needed."""

    def __init__(self, units: Units, loadings: Floats, vectors: Floats, extra: int = 0):
        self._rank = loadings.shape[1]
        self._terms = np.empty((len(vectors), self._rank + extra, units.count))
        _fill(self._terms[:, : self._rank], units, loadings, vectors)
        self.terms = self._terms.reshape(-1, units.count)

    def finish(self, sums: Floats) -> tuple[Floats, Floats | None]:
        """Return L'v and the products that make D."""
        sums = sums.reshape(*self._terms.shape[:2], -1)
        return sums[:, : self._rank], self._bottom(sums[:, self._rank :])

    def _bottom(self, sums: Floats) -> Floats | None:
        return None


class DirectPlan(SignPlan):
    """One sum for each unit's score: cheap for few units, and free of cancellation."""

    def __init__(self, scheme: Scheme, loadings: Floats, kernel: Floats, vectors: Floats):
        units, nuisance, width = scheme.units, scheme.nuisance, kernel.shape[1]
        super().__init__(units, loadings, vectors, units.count * width)
        own = units.inner(kernel, vectors.T)
        spill = units.inner(kernel, nuisance.basis).reshape(units.count * width, -1)
        fitted = units.inner(nuisance.basis, vectors.T)
        each = np.arange(units.count)
        for i, vector in enumerate(vectors):
            scores = -(spill @ fitted[:, :, i].T).reshape(units.count, width, units.count)
            scores[each, :, each] += own[:, :, i]
            if nuisance.factor:
                effects = _level_sums(nuisance.factor, units, vector)
                for j in range(width):
                    by_level = _level_sums(nuisance.factor, units, kernel[:, j])
                    scores[:, j] -= (by_level @ effects.T).toarray()
            self._terms[i, self._rank :] = scores.reshape(-1, units.count)

    def _bottom(self, sums: Floats) -> Floats:
        return pair_products(sums)


class ExpandedPlan(SignPlan):
    """``D = sum |a_c|^2 + z'y``, where y is a signed sum too: two for each nuisance column."""

    def __init__(self, scheme: Scheme, loadings: Floats, kernel: Floats, vectors: Floats):
        units, basis = scheme.units, scheme.nuisance.basis
        self._q = q = basis.shape[1]
        super().__init__(units, loadings, vectors, 2 * q)
        own = units.inner(kernel, vectors.T)
        self._constant = pair_products(own.T.reshape(len(vectors), -1, 1))
        spill = units.inner(kernel, basis).reshape(units.count * kernel.shape[1], q)
        gram = spill.T @ spill
        del spill
        z, y = self._terms[:, self._rank : self._rank + q], self._terms[:, self._rank + q :]
        _fill(z, units, basis, vectors)
        _fill(y, units, basis, -2 * np.einsum("ik,ikm->mi", kernel, own[units.codes]))
        for i in range(len(vectors)):
            y[i] += gram @ z[i]

    def _bottom(self, sums: Floats) -> Floats:
        z, y = sums[:, : self._q], sums[:, self._q :]
        bottom = pair_products(z, y)
        if len(z) == 2:
            bottom[1] = (bottom[1] + np.einsum("kb,kb->b", z[1], y[0])) / 2
        bottom += self._constant
        squares = bottom[::2]
        squares[squares < 1e-13 * self._constant[::2]] = 0.0  # cancelled down to rounding noise
        return bottom


def plan_for(
    scheme: Scheme, loadings: Floats, kernel: Floats | None, vectors: Floats
) -> SignPlan | None:
    """Choose the cheaper plan; None if a large crossing factor makes whole vectors cheaper."""
    units, nuisance = scheme.units, scheme.nuisance
    if kernel is None:
        return SignPlan(units, loadings, vectors)
    scores = units.count * kernel.shape[1]
    fits = scores * units.count <= _MAX_DIRECT_CELLS
    if nuisance.factor:
        direct = fits and scores * units.count <= 200 * units.n_rows
        return DirectPlan(scheme, loadings, kernel, vectors) if direct else None
    if fits and scores <= max(32, 2 * nuisance.rank):
        return DirectPlan(scheme, loadings, kernel, vectors)
    return ExpandedPlan(scheme, loadings, kernel, vectors)


def _fill(target: Floats, units: Units, matrix: Floats, vectors: Floats) -> None:
    """Set (vectors, columns, units) `target` to the inner products within units."""
    if units.are_rows:
        np.multiply(matrix.T, vectors[:, None, :], out=target)
    else:
        target[:] = units.inner(matrix, vectors.T).T


def _level_sums(factor: Factor, units: Units, vector: Floats) -> Any:
    """Return the sparse (units, levels) inner products of a vector with the dummies."""
    from scipy.sparse import csr_array

    shape = (units.count, factor.n_levels)
    return csr_array((factor.values * vector, (units.codes, factor.codes)), shape=shape)
