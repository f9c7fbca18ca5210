"""The classical and the robust Wald tests, for many outcomes at once."""

from collections.abc import Sequence

import numpy as np

from invreg._typing import Floats
from invreg.inference.linear.least_squares import LeastSquares
from invreg.inference.linear.leverage import BlockFunction
from invreg.inference.linear.units import Units
from invreg.inference.linear.variance_units import VarianceUnits
from invreg.inference.tolerances import SPANNED_SQUARE, ZERO_SQUARE


def _inverse(eigenvalues: Floats) -> Floats:
    return (eigenvalues > SPANNED_SQUARE) / np.maximum(eigenvalues, SPANNED_SQUARE)


class UsualTests:
    """The robust variance is the jackknife's: HC3 for rows, and CR3 for clusters.

    Leaving out unit c moves the estimate by ``U_c' M_cc^+ r_c``, for an orthonormal basis U of the
    tested directions and the full model's M and residuals r.
    """

    def __init__(self, regression: LeastSquares, tested: Floats, clusters: Sequence[Units]):
        self._model = regression.effects.extended(regression.basis)
        self._tested, self._df = tested, regression.df_resid
        self._robust_df = min(units.count for units in clusters) - 1 if clusters else self._df
        partitions = [(units, 1.0) for units in clusters or [Units(len(tested))]]
        if len(clusters) == 2:
            two_way = VarianceUnits.two_way(clusters[0].codes, clusters[1].codes)
            partitions = [(units, np.sign(weight)) for units, weight in two_way.partitions]
        self._parts = [
            (
                units,
                sign * (1 - 1 / units.count if clusters else 1),
                BlockFunction(self._model, units, _inverse)(tested),
            )
            for units, sign in partitions
        ]

    def pvalues(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the classical and the robust p-values of (outcomes, rows) weighted errors."""
        from scipy.special import fdtrc

        k, resid = self._tested.shape[1], self._model.residualize(vectors)
        estimates = vectors @ self._tested
        classical = np.square(estimates).sum(axis=1) / np.square(resid).sum(axis=1) * self._df
        variance = np.zeros((len(vectors), k, k))
        for units, weight, kernel in self._parts:
            scores = units.inner(resid.T, kernel).transpose(1, 0, 2)
            variance += weight * (scores.transpose(0, 2, 1) @ scores)
        sizes, axes = np.linalg.eigh(variance)
        along = np.square((estimates[:, None, :] @ axes)[:, 0])
        robust = (along / np.maximum(np.abs(sizes), ZERO_SQUARE)).sum(axis=1)
        return fdtrc(k, self._df, classical / k), fdtrc(k, self._robust_df, robust / k)
