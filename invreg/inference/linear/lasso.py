"""Choose the columns that predict a target, by a lasso with a plug-in or cross-validated penalty.

Targets and columns arrive with the intercept and any absorbed effects already partialled out.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats

# Belloni, Chernozhukov and Hansen's constants: the penalty exceeds the largest score by the
# factor SLACK, with probability about 1 - MISS.
SLACK = 1.1
MISS = 0.05
MAX_ROUNDS = 100
FOLDS = 10
# The floor is for a column that is non-zero only on rows that are fitted exactly.
LEAST_LOADING = 1e-6
# Loadings have settled when they change this little; each lasso is solved well beyond that.
SETTLED, SOLVED = 1e-6, 1e-10


def plugin_penalty(n: int, p: int) -> float:
    """Return lambda for the objective ``|y - Xb|^2 + lambda * sum(loading_j * |b_j|)``."""
    from scipy.special import ndtri

    return float(2 * SLACK * np.sqrt(n) * -ndtri(MISS / (2 * p)))


def plugin_support(target: Floats, X: Floats) -> Bools:
    """Return the columns chosen under the plug-in penalty with heteroskedastic loadings.

    A loading is the root mean square of a column times the residual. The first residual is the
    target itself; each later one is the last lasso's own. Refitting by least squares first
    is also in use, but does not reproduce the authors' abortion and crime results.
    """
    from sklearn.linear_model import Lasso

    n, p = X.shape
    target, X = _unit_scale(target), _unit_scale(X)
    squares = X**2
    lasso = Lasso(plugin_penalty(n, p) / (2 * n), fit_intercept=False, tol=SOLVED, max_iter=100_000)
    residual, previous = target, np.zeros(p)
    for _ in range(MAX_ROUNDS):
        loadings = np.maximum(np.sqrt(residual**2 @ squares / n), LEAST_LOADING)
        if np.allclose(loadings, previous, rtol=SETTLED, atol=0):
            break
        loaded = X / loadings
        with quiet_solver():
            residual = target - lasso.fit(loaded, target).predict(loaded)
        previous = loadings
    return lasso.coef_ != 0


def cross_validated_support(target: Floats, X: Floats, order: np.ndarray) -> Bools:
    """Return the columns chosen at the least ten-fold error; `order` deals rows into folds."""
    columns, target = _unit_scale(X), _unit_scale(target)
    return cross_validated_lasso(target, columns, order, eps=0.01, max_iter=10_000) != 0


def cross_validated_lasso(target: Floats, X: Floats, order: np.ndarray, **path: Any) -> Floats:
    """Return the coefficients at the least ten-fold error. `path` goes to ``LassoCV``."""
    from sklearn import config_context
    from sklearn.linear_model import LassoCV

    lasso = LassoCV(cv=min(FOLDS, len(target)), **path)
    with quiet_solver(), config_context(skip_parameter_validation=True):
        return lasso.fit(X[order], target[order]).coef_


def _unit_scale(values: Floats) -> Floats:
    values = values / np.abs(values).max(axis=0)  # so that squares neither overflow nor vanish
    return values / np.sqrt(np.mean(values**2, axis=0))


@contextmanager
def quiet_solver() -> Iterator[None]:
    """Hide the solver's complaint on nearly collinear columns, where any of them serves."""
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield
