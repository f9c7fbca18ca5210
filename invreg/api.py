"""Fit and test in one call."""

from typing import Any

import numpy as np

from invreg.design import capture_environment, design_from_formula, design_from_statsmodels
from invreg.inference.groups import Group
from invreg.options import CALLER, fit_options, names_unknown_options
from invreg.results import OLSResults


@names_unknown_options
def ols_test(
    formula: str,
    data: Any,
    *,
    invariance: str | Group = "sign",
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: str = "studentized",
    n_resamples: int = 9999,
    rng: int | np.random.Generator | None = None,
    missing: str = "drop",
    n_jobs: int | None = None,
) -> OLSResults:
    """Fit a linear regression, with tests and intervals that rest on an invariance of the errors.

    Parameters
    ----------
    formula : str
        A patsy formula such as ``"y ~ x + C(region)"``, where ``.`` stands for all the other
        columns. Formulas run Python code, so they must be trusted.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is not modified.
    invariance : {"sign", "permutation", "both"} or Group
        What leaves the errors' distribution unchanged: flipping signs, shuffling rows, or both.
    cluster : str or array_like, optional
        Clusters, which are flipped whole and shuffled within.
    absorb : str, array_like or list of them, optional
        Fixed effects.
    weights : str or array_like, optional
        Weights for least squares. Rows of weight zero are dropped.
    method : {"studentized", "residual", "wild", "paired"}
        How the tests allow for the other regressors. "residual" is the paper's procedure,
        "wild" is the restricted wild bootstrap-t, and "paired" holds twice its level in any
        sample.
    n_resamples : int
        The number of draws, up to 100,000,000. A group of at most ``n_resamples + 1`` elements
        is enumerated instead.
    rng : int, Generator or None
        The seed, or a source of one. With None, a seed is drawn, and kept as ``seed``.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    n_jobs : int, optional
        The joblib workers for lasso and callable statistics. Results do not depend on it.

    Returns
    -------
    OLSResults
        Estimates, tests and intervals.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> res.partial_test("capital").pvalue
    0.021484375
    """
    options = fit_options(invariance, method, n_resamples, rng, n_jobs)
    design = design_from_formula(
        formula,
        data,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    return OLSResults(design, options)


@names_unknown_options
def from_statsmodels(
    fitted: Any,
    *,
    cluster: Any = None,
    invariance: str | Group = "sign",
    method: str = "studentized",
    n_resamples: int = 9999,
    rng: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
) -> OLSResults:
    """Test a statsmodels fit, on its own rows, weights and clusters.

    Parameters
    ----------
    fitted : statsmodels results
        An OLS or WLS fit. Two-way clusters and HAC covariances are refused.
    cluster : str or array_like, optional
        Clusters, if the fit has none of its own.
    invariance, method, n_resamples, rng, n_jobs
        As in `ols_test`.

    Returns
    -------
    OLSResults
        Estimates, tests and intervals.
    """
    options = fit_options(invariance, method, n_resamples, rng, n_jobs)
    return OLSResults(design_from_statsmodels(fitted, cluster=cluster), options)
