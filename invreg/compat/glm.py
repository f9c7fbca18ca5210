"""The GLM fit of release 0.2, which stored results keep, so that their numbers stay the same.

It takes fixed effects as dummies, and accepts means outside the family's range.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.linalg.algebra import column_norms, thin_svd
from invreg.core.tolerances import GLM_DEVIANCE, GLM_STEP
from invreg.models.glm.likelihood import GLMFit

_MOST_ITERATIONS = 200


def fit_as_released(
    family: Any, y: Floats, X: Floats, offset: Floats, prior: Floats
) -> GLMFit | None:
    """Return the best fit found, or None if all attempts broke down. `X` may lack full rank."""
    lengths = column_norms(X)
    basis = thin_svd(X / np.where(lengths > 0, lengths, 1.0))[0] * np.sqrt(len(y))
    best = None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # `unsettled` judges convergence
        for linear in _attempts(family, y, basis, offset, prior):
            found = _linearised(family, y, basis, linear, prior)
            if found and not found.unsettled.any():
                return found
            best = best or found
    return best


def _attempts(
    family: Any, y: Floats, basis: Floats, offset: Floats, prior: Floats
) -> Iterator[Floats]:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.tools.sm_exceptions import PerfectSeparationError

    if not basis.shape[1]:
        yield offset
        return
    options = {"maxiter": _MOST_ITERATIONS, "scale": 1.0}
    # Reweighting can overshoot from a poor start, which a line search does not.
    for searches_first in (False, True):
        try:
            model = GLM(y, basis, family, offset, var_weights=prior / prior.mean(), hasconst=False)
            start = None
            if searches_first:
                start = -offset @ basis / len(y)
                start = model.fit(
                    start, method="bfgs", max_start_irls=0, skip_hessian=True, **options
                ).params
            fitted = model.fit(start, tol=GLM_DEVIANCE, rtol=GLM_DEVIANCE, **options)
            yield basis @ fitted.params + offset
        except (ValueError, np.linalg.LinAlgError, PerfectSeparationError):
            continue


def _linearised(
    family: Any, y: Floats, basis: Floats, linear: Floats, prior: Floats
) -> GLMFit | None:
    mean = family.link.inverse(linear)
    slope = family.link.deriv(mean)
    working, weights = (y - mean) * slope, prior / (np.square(slope) * family.variance(mean))
    if not (np.isfinite([working, weights]).all() and (weights > 0).all()):
        return None
    roots = np.sqrt(weights)
    step = basis @ np.linalg.lstsq(basis * roots[:, None], working * roots, rcond=None)[0]
    scale = np.abs(linear) + np.median(np.abs(working))
    return GLMFit(linear, mean, working, weights, np.abs(step) > GLM_STEP * scale)
