"""What the data say of the instruments: how strong they are, and whether they agree."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.linalg.algebra import column_norms, left_svd
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.projections import (
    BlockFunction,
    fitted_within_units,
    pseudo_inverse,
)
from invreg.core.linalg.units import Units, signed_partitions
from invreg.core.rows import FitRows
from invreg.core.tolerances import SPANNED_LENGTH, SPANNED_SQUARE

# What is tested in the reduced form: all the instruments, the first stage's fitted values as the
# only one, or both of those, of which the larger p-value counts.
Form = Literal["all", "fitted", "both"]


class Instruments:
    """The instruments that `split` tests in a reduced form. Vectors passed in are unweighted."""

    def __init__(self, rows: FitRows, split: NullSplit, clusters: Sequence[Units]):
        self._regression, self.rank = rows.regression, split.rank
        self._basis = rows.basis @ split.tested  # of what they add to the controls
        self._model, self._clusters = rows.effects.extended(rows.basis), clusters
        self._units = list(clusters) or [Units(rows.regression.n_rows)]
        # As in Stata and fixest, effects within the clusters cost no degrees of freedom.
        nested = rows.effects.rank - rows.without_nested_effects().effects.rank if clusters else 0
        self._df = rows.regression.df_resid + max(nested - 1, 0)

    def fitted(self, regressor: Floats) -> Floats:
        """Return the part of a regressor that the instruments predict, beyond the controls."""
        return self._basis @ self.slopes(regressor) / self._regression.root_weights

    def robust_f(self, regressor: Floats) -> float:
        """Return Wald's F of the first stage, with the variance HC1, or CR1 for the clusters."""
        slopes, resid, n = self.slopes(regressor), self._resid(regressor), self._regression.n_rows
        scale = n / self._df
        if self._clusters:
            count = min(units.count for units in self._clusters)
            scale = (n - 1) / self._df * count / max(count - 1, 1)
        if (inverse := self._inverse_variance(resid)) is None:
            return np.nan
        return float(slopes @ inverse @ slopes / self.rank / scale)

    def overidentification(self, errors: Floats, endogenous: Floats) -> tuple[float, int, float]:
        """Return Hansen's J, its degrees of freedom and p-value, from the residuals of 2SLS."""
        from scipy.special import chdtrc

        df, weighted = self.rank - endogenous.shape[1], errors * self._regression.root_weights
        # With no more clusters than instruments, J is their number whatever the data are.
        has_enough = min(units.count for units in self._units) > self.rank
        inverse = self._inverse_variance(weighted) if df and has_enough else None
        if inverse is None:
            return np.nan, df, np.nan
        moments, slopes = weighted @ self._basis, self.slopes(endogenous.T)
        step = np.linalg.solve(slopes @ inverse @ slopes.T, slopes @ inverse @ moments)
        left = moments - step @ slopes
        statistic = max(float(left @ inverse @ left), 0.0)
        return statistic, df, float(chdtrc(df, statistic))

    def disagreement(self, y: Floats, endogenous: Floats) -> float:
        """Return the p-value of J at LIML's residuals, which weak instruments do not inflate."""
        from scipy.linalg import eigh

        columns = np.vstack([y, endogenous.T])
        slopes = self.slopes(columns)
        net = self._resid(columns) + slopes @ self._basis.T  # of the controls
        lengths = np.linalg.norm(net, axis=1, keepdims=True)
        slopes, net = slopes / lengths, net / lengths
        least = eigh(slopes @ slopes.T, net @ net.T + SPANNED_SQUARE * np.eye(len(net)))[1][:, 0]
        return self.overidentification(least @ net / self._regression.root_weights, endogenous)[2]

    def form_for(self, regressor: Floats) -> Form:
        """Choose how "auto" tests one endogenous regressor, by the first stage's effective F."""
        if (effective_f := self.effective_f(regressor[None])) >= self.strong_f:
            return "fitted"
        return "both" if effective_f >= heuristics.IV_WEAK_F else "all"

    @property
    def strong_f(self) -> float:
        """The effective F from which a first stage's fitted values can serve as an instrument."""
        return heuristics.IV_STRONG_F_PER_INSTRUMENT * self.rank

    def effective_f(self, regressors: Floats) -> float:
        """Return the least effective F of any combination of some (regressors, rows).

        That is the F of Montiel Olea and Pflueger (2013), here with a jackknife's variance, which
        few clusters do not make too small. It is at most the classical F.
        """
        for units in self._units:
            fitted = fitted_within_units(self._model, units, self._basis).sum()
            if fitted > heuristics.MAX_FITTED_DIMENSIONS:
                return 0.0  # an instrument lies within one unit, whose error no residual shows
        slopes = self.slopes(regressors)
        lengths = column_norms(slopes.T)[:, None]
        axes, singular = left_svd(slopes / np.where(lengths > 0, lengths, 1.0))
        if singular.min() <= SPANNED_LENGTH:
            return 0.0
        # The fitted values of these combinations are orthonormal.
        resid = (axes / singular).T @ (self._resid(regressors) / lengths)
        noises = [resid * np.sqrt(self.rank / self._regression.df_resid)]
        for units in self._units:
            kernel = BlockFunction(self._model, units, pseudo_inverse)(self._basis)
            noises.append(np.array([units.weighted_sums(each, kernel).ravel() for each in resid]))
        noise = max(float(np.linalg.eigvalsh(each @ each.T)[-1]) for each in noises)
        return 1 / noise if noise else np.inf

    def moments(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the instruments' scores for (vectors, rows) errors, and the scores' covariances.

        The second has the shape (vectors, vectors, instruments, instruments). Two-way clusters add
        their covariances, which keeps them positive.
        """
        slopes = self.slopes(vectors)
        net = self._resid(vectors) + slopes @ self._basis.T  # of the controls
        scores = [np.array([u.weighted_sums(e, self._basis) for e in net]) for u in self._units]
        return slopes, np.sum([np.einsum("auk,bul->abkl", s, s, optimize=True) for s in scores], 0)

    def excess_error(self, errors: Floats, regressor: Floats) -> float:
        """Return the squared error that fitting the instrument adds to its score, as a share.

        The fit follows the first stage's noise. That biases the score, and if the instruments'
        effects differ, it also moves their weights in the average. `errors` are those of 2SLS.
        """
        units, weighted = self._units[0], errors * self._regression.root_weights
        of_errors = units.weighted_sums(weighted, self._basis)
        of_noise = units.weighted_sums(self._resid(regressor), self._basis)
        by_weights = np.square(of_noise @ self.slopes(errors)).sum()
        variance = np.square(of_errors @ self.slopes(regressor)).sum()
        return float((np.vdot(of_errors, of_noise) ** 2 + by_weights) / variance)

    def lengths(self, vectors: Floats) -> Floats:
        return column_norms((vectors * self._regression.root_weights).T)

    def slopes(self, vectors: Floats) -> Floats:
        """Return the coordinates of each vector's fitted part."""
        return vectors * self._regression.root_weights @ self._basis

    def _resid(self, regressor: Floats) -> Floats:
        return self._model.residualize(regressor * self._regression.root_weights)

    def _inverse_variance(self, resid: Floats) -> Floats | None:
        """Invert the plain sandwich's meat for weighted residuals; None if it is singular."""
        partitions = signed_partitions(self._units)
        scores = [(units.weighted_sums(resid, self._basis), sign) for units, sign in partitions]
        meat = np.sum([sign * each.T @ each for each, sign in scores], axis=0)
        is_regular = np.linalg.eigvalsh(meat)[0] > SPANNED_SQUARE * np.mean(resid**2) > 0
        return np.linalg.inv(meat) if is_regular else None
