"""The joint tests that least squares and GLMs share."""

from typing import Any

import numpy as np
import pandas as pd

from invreg.arguments import check_jobs, names_unknown_options
from invreg.exceptions import NothingToTest
from invreg.inference.statistics import StatisticOptions, UserStatistic
from invreg.results.anova import anova_table
from invreg.results.hypotheses import Hypotheses
from invreg.results.hypothesis_result import HypothesisResult
from invreg.results.options import statistic_options
from invreg.results.table import CoefficientTable, Terms


class JointTests(CoefficientTable):
    """A subclass sets `_hypotheses` as well."""

    _hypotheses: Hypotheses

    @property
    def global_pvalue(self) -> float:
        """The p-value of `global_test`, with its defaults."""
        return self.global_test().pvalue

    @names_unknown_options
    def global_test(
        self,
        statistic: str | UserStatistic = "auto",
        ridge: str | float = "auto",
        standardize: bool = True,
        exact: bool | None = None,
        *,
        reselect: bool = True,
        n_select: int | None = None,
        n_jobs: int | None = None,
    ) -> HypothesisResult:
        """Test that all coefficients are zero, the intercept and absorbed effects aside.

        Parameters
        ----------
        statistic, ridge, standardize, reselect, n_select, n_jobs
            As in `partial_test`.
        exact : bool, optional
            With an intercept and sign flips, whether to run the exact test, which costs power
            with few rows or clusters. The default runs it from 30 of them up, whatever the
            method. True raises an error where no exact test exists.

        Returns
        -------
        HypothesisResult
            Where "wild" or "paired" cannot take the statistic, "studentized" runs instead; the
            result's `method` says which ran.
        """
        options = statistic_options(statistic, ridge, standardize, reselect, n_select)
        return self._hypotheses.global_test(options, exact, self._jobs(n_jobs))._announced()

    @names_unknown_options
    def partial_test(
        self,
        terms: Terms,
        value: Any = 0,
        alternative: str = "two-sided",
        statistic: str | UserStatistic = "auto",
        ridge: str | float = "auto",
        standardize: bool = True,
        reselect: bool = True,
        *,
        n_select: int | None = None,
        n_jobs: int | None = None,
    ) -> HypothesisResult:
        """Test some coefficients, with the others as controls.

        Parameters
        ----------
        terms : str or list of str
            The coefficients: by name, by term, or by a pattern such as ``"period[<0]"``.
        value : float, array_like or dict
            Their null value: one for all, one each, or one by name.
        alternative : {"two-sided", "greater", "less"}
            Where the coefficient lies under the alternative. One-sided tests take one, and
            their guarantee holds where it equals `value`.
        statistic : {"auto", "projection", "ridge", "max", "sis", "lasso", "adaptive"} or callable
            "auto" is the projection for few columns and ridge for many. A callable ``f(v, X)``
            gets a residual vector and the residualised tested columns, and returns a number
            that is large under the alternative; it is not studentized.
        ridge : "auto" or float
            The ridge penalty; by default, the mean squared singular value of the columns.
        standardize : bool
            Whether ridge first scales the columns to unit mean square.
        reselect : bool
            False chooses columns once, on the outcome, as the paper does. It over-rejects badly.
        n_select : int, optional
            How many columns "sis" and "lasso" choose; by default, a third of the root of the
            degrees of freedom, rounded up.
        n_jobs : int, optional
            Workers for "lasso" and callables; by default, the fit's.

        Returns
        -------
        HypothesisResult
            The p-value and its guarantee.
        """
        options = statistic_options(statistic, ridge, standardize, reselect, n_select)
        jobs = self._jobs(n_jobs)
        return self._hypotheses.partial_test(terms, value, alternative, options, jobs)._announced()

    @names_unknown_options
    def test(self, restrictions: Any, alternative: str = "two-sided") -> HypothesisResult:
        """Test linear restrictions on the coefficients, with the projection statistic.

        Parameters
        ----------
        restrictions : str, list of str or tuple
            Equations such as ``"x1 = x2, x3 = 1"``, or ``(R, r)`` for ``R @ beta = r``.
            ``"mean(period[>=0]) = 0"`` averages the coefficients that a pattern picks.
        alternative : {"two-sided", "greater", "less"}
            For one restriction, how its left side compares with its right under the alternative.

        Returns
        -------
        HypothesisResult
            For one restriction, it has the combination's `estimate` and its `conf_int`.
        """
        return self._hypotheses.restrictions(restrictions, alternative)._announced()

    def anova(self) -> pd.DataFrame:
        """Test each term of the formula, the intercept aside, given all the others.

        As in a type III analysis of variance, a term that is part of an interaction is tested
        where its partners are zero or at their reference level. For average effects, code
        factors as ``C(a, Sum)``, and centre numbers.

        Returns
        -------
        pandas.DataFrame
            By term: ``df``, the directions tested, and the ``statistic``, ``pvalue`` and
            ``guarantee`` of its `partial_test`. A term that the others explain has NaN.
        """
        return anova_table(self._fit, self.partial_test)

    def _shown_global_test(self) -> HypothesisResult | None:
        """Return the global test, unless it is that of one coefficient which has no p-value."""
        fit = self._fit
        alone = len(fit.slopes) == 1 and fit.regression.df_resid > 0
        if alone and np.isnan(self._coefficients.pvalues(fit.slopes)[0]):
            return None
        try:
            found = self._hypotheses.global_test(StatisticOptions(), None, None)
        except NothingToTest:
            return None
        return None if np.isnan(found.pvalue) else found

    def _jobs(self, n_jobs: int | None) -> int | None:
        return check_jobs(n_jobs) or self._fit.options.n_jobs
