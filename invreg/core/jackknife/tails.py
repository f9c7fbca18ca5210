"""The tail of a normal estimate over the root of a sum of normal squares, as one integral.

Write the estimate as ``v'x`` and the sum of squares as ``x'Dx``, for independent standard normal x
and a diagonal D. The statistic exceeds t if the quadratic form ``vv' - t^2 D`` is positive. That
form has one positive eigenvalue, lambda, and the others are ``-lambda * mu_i``. Craig's (1991)
formula for the normal tail then gives

    P(T > t) = (2 / pi) * integral from 0 to pi/2 of prod_i (1 + mu_i / sin(theta)^2)^(-1/2).

The product is a determinant of a diagonal matrix less one of rank one, so no value of t needs an
eigendecomposition of its own.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.tolerances import HORIZON, ROUNDING, SPANNED_SQUARE
from invreg.storage import Stored

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
SQUARED_SINES = np.sin(np.pi / 4 * (_NODES + 1)) ** 2  # of theta, at the nodes of the integral
_MOST_NEWTON_STEPS = 100
_GRID = np.linspace(np.log(0.01), np.log(1e4), 160)  # of log t, for interpolating many p-values
_MOST_EXACT = 40  # p-values in one call
_POWER_SAMPLES = 4096
_LEAST_TAIL = 1e-300


def craig_integral(log_products: Floats) -> Floats:
    """Return the tail, given the log of the product at each of `SQUARED_SINES` (last axis)."""
    return np.exp(-log_products / 2) @ _NODE_WEIGHTS / 2


@dataclass(frozen=True, eq=False)
class Tails(Stored, kind="JackknifeTails"):
    """The statistic's distribution under each of several patterns of errors (the first axis).

    The estimate has variance one. The deviations of the many small units, if there are any, count
    as one more sum of squares, which is chi-squared and independent of the others.
    """

    loadings: Floats  # the squares of v
    spreads: Floats  # the diagonal of D, which is zero in the first place
    rest_means: Floats  # the expected sum of the small units' squares
    rest_df: Floats

    @classmethod
    def of(cls, covariances: Floats, rest_means: Floats, rest_df: Floats) -> "Tails":
        """Take each pattern's covariance matrix, of the estimate and then the deviations."""
        totals = covariances[:, 0, 0]
        covariances = covariances / totals[:, None, None]
        spreads, axes = np.linalg.eigh(covariances[:, 1:, 1:])
        varies = spreads > SPANNED_SQUARE * spreads.max(axis=1, keepdims=True, initial=ROUNDING)
        along = np.einsum("pi,pij->pj", covariances[:, 0, 1:], axes)
        loadings = np.square(along) / np.where(varies, spreads, np.inf)
        own = np.maximum(1 - loadings.sum(axis=1), ROUNDING)
        spreads = np.column_stack([np.zeros(len(own)), spreads * varies])
        return cls(np.column_stack([own, loadings]), spreads, rest_means / totals, rest_df)

    def by_pattern(self, t: float) -> Floats:
        """Return the chance that ``|T| > t`` under each pattern."""
        square = min(abs(t), HORIZON**2) ** 2
        spreads = square * self.spreads
        positive = self._positive_eigenvalues(spreads)[:, None]
        scaled = positive * SQUARED_SINES
        factors = scaled[:, :, None] / (scaled[:, :, None] + spreads[:, None, :])
        shares = self.loadings / (positive + spreads)
        logs = np.log(factors @ shares[:, :, None])[:, :, 0] - np.log(factors).sum(axis=2)
        df = self.rest_df[:, None]
        return craig_integral(logs + df * np.log1p(square * self.rest_means[:, None] / df / scaled))

    def largest(self, t: Floats) -> Floats:
        """Return the two-sided p-value of each statistic. Many are interpolated, to four digits."""
        sizes, pvalues = np.abs(t), np.empty(len(t))
        on_grid = (len(t) > _MOST_EXACT) & (np.exp(_GRID[0]) < sizes) & (sizes < np.exp(_GRID[-1]))
        if on_grid.any():
            pvalues[on_grid] = np.exp(self._log_tails(np.log(sizes[on_grid])).max(axis=1))
        distinct, places = np.unique(sizes[~on_grid], return_inverse=True)
        tails = [self.by_pattern(size).max() if size else 1.0 for size in distinct]
        pvalues[~on_grid] = np.array(tails)[places]
        return np.minimum(pvalues, 1.0)

    def critical_value(self, alpha: float) -> float:
        """Return the ``|T|`` from which no pattern's tail is above `alpha`."""
        from scipy.optimize import brentq

        def excess(log_t: float) -> float:
            return float(np.log(max(self.by_pattern(np.exp(log_t)).max(), _LEAST_TAIL) / alpha))

        low, high = -1.0, 3.0
        while excess(high) > 0:
            if high > 2 * np.log(HORIZON):
                return np.inf
            low, high = high, 2 * high
        while excess(low) < 0:
            if low < -np.log(HORIZON):
                return 0.0
            low, high = 2 * low, low
        return float(np.exp(brentq(excess, low, high, xtol=ROUNDING)))

    def power(self, alpha: float, effect: float) -> float:
        """Predict the power against `effect` standard deviations, under the first pattern."""
        from scipy.special import ndtr

        spreads = self.spreads[0, :0:-1]
        roots = np.sqrt(_chi_squares(len(spreads)) @ spreads + self.rest_means[0])
        bounds = self.critical_value(alpha) * roots
        return float(np.mean(ndtr(effect - bounds) + ndtr(-effect - bounds)))

    def _positive_eigenvalues(self, spreads: Floats) -> Floats:
        """Solve ``sum(loadings / (lambda + spreads)) = 1``.

        The reciprocal of that sum is concave, so Newton's steps rise to the root from below.
        """
        found = self.loadings[:, 0]
        for _ in range(_MOST_NEWTON_STEPS):
            shifted = found[:, None] + spreads
            total = (self.loadings / shifted).sum(axis=1)
            step = total * (total - 1) / (self.loadings / shifted**2).sum(axis=1)
            found = found + step
            if (step <= ROUNDING * found).all():
                break
        return found

    @cached_property
    def _log_tails(self) -> Any:
        """A spline in log t of each pattern's log tail, which is smoother than their maximum."""
        from scipy.interpolate import make_interp_spline

        tails = np.array([self.by_pattern(t) for t in np.exp(_GRID)])
        return make_interp_spline(_GRID, np.log(np.maximum(tails, _LEAST_TAIL)), k=5)


@cache
def _chi_squares(count: int) -> Floats:
    """Return a fixed sample of squared normals, so that no prediction depends on a seed."""
    return np.random.default_rng(0).chisquare(1, (count, _POWER_SAMPLES)).T
