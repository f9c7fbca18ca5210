"""The results of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Seed
from invreg.arguments import check_jobs, names_unknown_options
from invreg.design import Design, Grouping, columns_of
from invreg.exceptions import NothingToTest, check_alpha
from invreg.inference.options import FitOptions
from invreg.inference.statistics import StatisticOptions, UserStatistic
from invreg.remarks import issue
from invreg.results.advice import Advice
from invreg.results.anova import anova_table
from invreg.results.blocks import Blocks
from invreg.results.calibration import calibrate
from invreg.results.coefficients import LeastSquaresTests
from invreg.results.design_remarks import collinear, design_remarks
from invreg.results.diagnostics import Diagnostics, diagnose
from invreg.results.fit import Fit
from invreg.results.hypotheses import Hypotheses
from invreg.results.hypothesis_result import HypothesisResult
from invreg.results.options import statistic_options
from invreg.results.table import CoefficientTable, Terms
from invreg.storage import Stored


class OLSResults(CoefficientTable, Stored, kind="OLSResults"):
    """A fitted regression, with tests and intervals that share one set of draws.

    Get one from `ols_test`, `OLS.fit` or `from_statsmodels`. Nothing is resampled until it is
    asked for. Wherever a method takes `terms`, they are names of coefficients, or formula terms
    such as ``"C(region)"``; None means all of them.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> res.summary_frame("capital").round(4)
               coef  pvalue  ci_lower  ci_upper
    capital  0.2275  0.0195    0.0242    0.3556
    """

    def __init__(self, design: Design, options: FitOptions):
        self._prepare(design, options)
        issue(collinear(self._fit) + design_remarks(self._fit))

    def _prepare(self, design: Design, options: FitOptions) -> None:
        self._fit = Fit(design, options)
        advice = Advice(self._fit)
        self._coefficients = LeastSquaresTests(self._fit, advice)
        self._hypotheses = Hypotheses(self._fit, advice)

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
            The coefficients.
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

    def blocks(self, terms: Terms) -> Blocks:
        """Return the blocks that ``method="exact"`` flips to test some coefficients.

        Parameters
        ----------
        terms : str or list of str
            One coefficient, or several for their joint test.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        positions = columns_of(self.design, terms)
        return Blocks._of(self._fit, self._hypotheses.checked(positions)[1])

    @names_unknown_options
    def calibration(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        *,
        replications: int = 2000,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Measure how often the tests reject true nulls on this design, by simulation.

        The regressors, clusters, weights and options stay as they are. The errors are normal,
        with each of several patterns of variance. The outcome plays no part, except that its
        residuals set the scale of the detectable effect.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients, each tested on its own; by default, all but the intercept.
        alpha : float
            The level of the tests.
        replications : int
            The number of simulated outcomes for each pattern.
        rng : int, Generator or None
            The seed of the errors. The default gives the same errors each time.
        progress : bool, optional
            Whether to show a progress bar; by default, for long runs in a terminal or notebook.

        Returns
        -------
        pandas.DataFrame
            By term and pattern: the rate at which this fit rejects a true null (``size``), those
            of the ``classical`` and the ``robust`` t-test (HC3, or the jackknife of clusters),
            each with its Monte Carlo error, and the ``detectable`` effect, against which this
            fit has 80% power. `plot_calibration` draws it.
        """
        positions = (self._fit.slopes or [0]) if terms is None else self._positions(terms)
        return calibrate(self._fit, positions, check_alpha(alpha), replications, rng, progress)

    def diagnostics(self, terms: Terms | None = None) -> Diagnostics:
        """Describe how well the design suits a test.

        Parameters
        ----------
        terms : str or list of str, optional
            The tested coefficients; by default, those of the global test.

        Returns
        -------
        Diagnostics
            The quantities in the paper's theorems, and the effective number of clusters.
        """
        positions = (self._fit.slopes or [0]) if terms is None else columns_of(self.design, terms)
        self._hypotheses.checked(positions)
        return diagnose(self._fit, positions, is_global=terms is None)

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

    def _state(self) -> dict[str, Any]:
        return self._fit.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._prepare(state["design"], state["options"])
        self._fit.restore(state)

    @classmethod
    def _upgrade(cls, state: dict[str, Any]) -> dict[str, Any]:
        stored = state["design"]
        groupings = {
            "cluster": stored["cluster"] and Grouping(**stored["cluster"]),
            "absorbed": tuple(Grouping(**effect) for effect in stored["absorbed"]),
        }
        return {"design": Design(**stored | groupings), "options": FitOptions(**state["options"])}

    def __repr__(self) -> str:
        return (
            f"<OLSResults: {self.design.outcome} on {len(self.design.names):,} regressors, "
            f"{self.nobs:,} rows, method={self.method!r}, seed={self.seed}; see .summary()>"
        )
