"""The linear model, before it is fitted."""

from typing import Any

import numpy as np

from invreg.design import Design, capture_environment, design_from_arrays, design_from_formula
from invreg.inference.groups import Group
from invreg.options import CALLER, fit_options, names_unknown_options
from invreg.results import OLSResults


class OLS:
    """A linear model, from arrays or frames.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog : array_like of shape (n, p)
        The regressors. No intercept is added; a constant column is recognised as one.
    cluster, absorb, weights, missing
        As in `ols_test`, with arrays in place of column names.

    Attributes
    ----------
    design : Design
        A copy of the rows and columns used.
    """

    design: Design

    @names_unknown_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ):
        self.design = design_from_arrays(
            endog, exog, cluster=cluster, absorb=absorb, weights=weights, missing=missing
        )

    @classmethod
    @names_unknown_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> "OLS":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula, data, cluster, absorb, weights, missing
            As in `ols_test`.

        Returns
        -------
        OLS
            The model, ready to `fit`.
        """
        model = cls.__new__(cls)
        model.design = design_from_formula(
            formula,
            data,
            cluster=cluster,
            absorb=absorb,
            weights=weights,
            missing=missing,
            env=capture_environment(CALLER),
        )
        return model

    @names_unknown_options
    def fit(
        self,
        *,
        invariance: str | Group = "sign",
        method: str = "studentized",
        n_resamples: int = 9999,
        rng: int | np.random.Generator | None = None,
        n_jobs: int | None = None,
    ) -> OLSResults:
        """Estimate the coefficients, and fix the draws for all tests.

        Parameters
        ----------
        invariance, method, n_resamples, rng, n_jobs
            As in `ols_test`.

        Returns
        -------
        OLSResults
            Estimates, tests and intervals.
        """
        return OLSResults(self.design, fit_options(invariance, method, n_resamples, rng, n_jobs))
