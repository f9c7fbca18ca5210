"""The debiased lasso with Holm's correction, the paper's rival for a wide partial null."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.simulation.generators import Seed
from invreg.simulation.rivals import checked_arrays

FOLDS = 10


class DebiasedLasso:
    """The test of van de Geer, Buhlmann, Ritov and Dezeure (2014), for one design.

    The nodewise lassos depend on the design alone, so they are run once and serve any outcome.

    Parameters
    ----------
    X : array of shape (n, p)
        All the columns, tested or not. They are centred and scaled; the model has an intercept.
    nodewise_penalty : float or None
        The penalty in the lasso of each column on the others; by default ``sqrt(2 log(p) / n)``.

    Notes
    -----
    As in the R package hdi, the first fit is a ten-fold cross-validated lasso with the
    one-standard-error rule, and the error variance comes from its residuals. There are two
    simplifications: hdi also cross-validates the nodewise penalty, and its grid has 100
    penalties where this one has 20.
    """

    def __init__(self, X: ArrayLike, *, nodewise_penalty: float | None = None) -> None:
        X = np.asarray(X)
        if X.ndim != 2 or X.shape[0] < FOLDS or X.shape[1] < 2:
            raise InvregError(
                f"The debiased lasso needs at least {FOLDS} rows and 2 columns; got {X.shape}."
            )
        n, p = X.shape
        X = checked_arrays(np.arange(n), X)[1]
        if np.any(np.ptp(X, axis=0) == 0):
            raise InvregError("The debiased lasso has its own intercept; drop constant columns.")
        penalty = np.sqrt(2 * np.log(p) / n) if nodewise_penalty is None else nodewise_penalty
        if not penalty > 0:
            raise InvregError(f"`nodewise_penalty` must be positive; got {nodewise_penalty!r}.")
        self._X = (X - X.mean(axis=0)) / X.std(axis=0)
        self._scores = self._X.copy()
        for j in range(p):
            others = np.delete(self._X, j, axis=1)
            self._scores[:, j] -= others @ _path(others, self._X[:, j], np.array([penalty]))[:, 0]

    def pvalues(self, y: ArrayLike, *, penalty: float | None = None, rng: Seed = None) -> Floats:
        """Return each coefficient's two-sided p-value, not corrected for multiplicity.

        Parameters
        ----------
        y : array of shape (n,)
            The outcome.
        penalty : float or None
            The penalty of the first fit; None cross-validates it.
        rng : int, Generator or None
            The source of the folds.

        Returns
        -------
        ndarray of shape (p,)
            The asymptotic p-values.
        """
        y, X = checked_arrays(y, self._X)
        y = y - y.mean()
        penalties = _cross_validate(X, y, rng) if penalty is None else np.array([penalty])
        beta = _path(X, y, penalties)[:, -1]
        residuals = y - X @ beta
        sigma = np.sqrt(residuals @ residuals / max(len(y) - 1 - np.count_nonzero(beta), 1))
        slopes = np.sum(self._scores * X, axis=0)
        debiased = beta + residuals @ self._scores / slopes
        errors = sigma * np.linalg.norm(self._scores, axis=0) / np.abs(slopes)
        return 2 * special.ndtr(-np.abs(debiased) / errors)

    def test(self, y: ArrayLike, tested: Sequence[int], *, rng: Seed = None) -> float:
        """Test that the coefficients of some columns are all zero.

        Parameters
        ----------
        y : array of shape (n,)
            The outcome.
        tested : sequence of int
            The positions of those columns.
        rng : int, Generator or None
            The source of the folds.

        Returns
        -------
        float
            The smallest of their Holm-adjusted p-values, which is Bonferroni's.
        """
        positions, p = set(tested), self._X.shape[1]
        if not positions or not positions <= set(range(p)):
            raise InvregError(f"`tested` must hold column positions from 0 to {p - 1}.")
        return float(min(1, len(positions) * self.pvalues(y, rng=rng)[list(positions)].min()))


def _cross_validate(X: Floats, y: Floats, rng: Seed) -> Floats:
    """Return the grid of penalties, from the largest down to the chosen one."""
    penalties = np.abs(y @ X).max() / len(y) * np.geomspace(1, 0.02, 20)
    losses = []
    for held in np.array_split(np.random.default_rng(rng).permutation(len(y)), FOLDS):
        X_fit, y_fit = np.delete(X, held, axis=0), np.delete(y, held)
        X_mean, y_mean = X_fit.mean(axis=0), y_fit.mean()
        fitted = (X[held] - X_mean) @ _path(X_fit - X_mean, y_fit - y_mean, penalties, tol=1e-3)
        losses.append(np.mean((y[held, None] - y_mean - fitted) ** 2, axis=0))
    loss, error = np.mean(losses, axis=0), np.std(losses, axis=0, ddof=1) / np.sqrt(FOLDS)
    return penalties[: np.argmax(loss <= loss.min() + error[loss.argmin()]) + 1]


def _path(X: Floats, y: Floats, penalties: Floats, tol: float = 1e-6) -> Any:
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lasso_path

    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        # Cauchy columns that share an outlier are nearly equal: the fit settles, but how the
        # lasso splits it between them does not.
        warnings.simplefilter("ignore", ConvergenceWarning)
        X, y = np.asfortranarray(X), np.ascontiguousarray(y)
        return lasso_path(X, y, alphas=penalties, precompute=False, check_input=False, tol=tol)[1]
