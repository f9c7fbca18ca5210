"""The results of a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from invreg import storage
from invreg._typing import Floats
from invreg.coefficients import CoefficientTests
from invreg.design import Design, columns_of
from invreg.design.lookup import NameLookup
from invreg.diagnostics import Diagnostics, diagnose
from invreg.estimates import Estimates
from invreg.exceptions import check_alpha
from invreg.fit import Fit
from invreg.hypotheses import Hypotheses, NothingToTest, announce, finite_numbers
from invreg.hypothesis_result import HypothesisResult
from invreg.inference.multiple import corrected
from invreg.inference.pencil import hull
from invreg.inference.statistics import StatisticOptions, UserStatistic
from invreg.notes import summary_notes
from invreg.options import FitOptions, check_jobs, names_unknown_options, statistic_options
from invreg.report.content import TABLE_COLUMNS, SummaryContent
from invreg.report.summary import Summary

Terms = str | Iterable[str]


class OLSResults(Estimates):
    """A fitted regression, with tests and intervals that share one set of draws.

    Get one from `ols_test`, `OLS.fit` or `from_statsmodels`. Nothing is resampled until it is
    asked for. Wherever a method takes `terms`, they are names of coefficients, or formula terms
    such as ``"C(region)"``; None means all of them.
    """

    def __init__(self, design: Design, options: FitOptions):
        self._prepare(design, options)
        self._fit.warn_about_design()

    def _prepare(self, design: Design, options: FitOptions) -> None:
        self._fit = Fit(design, options)
        self._coefficients, self._hypotheses = CoefficientTests(self._fit), Hypotheses(self._fit)

    @property
    def pvalues(self) -> pd.Series:
        """Each coefficient's two-sided p-value; NaN if it is not identified or not testable."""
        positions = self._positions(None)
        return self._by_name(self._coefficients.pvalues(positions), positions)

    @property
    def guarantees(self) -> pd.Series:
        """The guarantee of each p-value in `pvalues`; "none" where there is no p-value."""
        tested = self.pvalues.notna()
        verdicts = self._coefficients.verdicts
        labels = [verdicts[j].guarantee if ok else "none" for j, ok in enumerate(tested)]
        return self._by_name(labels, self._positions(None))

    @property
    def global_pvalue(self) -> float:
        """The p-value of `global_test`, with its defaults."""
        return self.global_test().pvalue

    @names_unknown_options
    def conf_int(self, alpha: float = 0.05, terms: Terms | None = None) -> pd.DataFrame:
        """Return the smallest intervals that hold the values that are not rejected.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        terms : str or list of str, optional
            The coefficients.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. They may be infinite.
        """
        positions = self._positions(terms)
        ends = [hull(pieces) for pieces in self._coefficients.sets(positions, check_alpha(alpha))]
        return pd.DataFrame(ends, index=self._names(positions), columns=[0, 1], dtype=float)

    def confidence_set(self, term: str, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the values of a coefficient whose p-value is above `alpha`.

        Parameters
        ----------
        term : str
            The coefficient.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        list of (low, high)
            The pieces of the set, in order.
        """
        alpha, position = check_alpha(alpha), NameLookup(self.design).coefficient(str(term))
        self._coefficients.pencil(position)
        return self._coefficients.sets([position], alpha)[0]

    def pvalue_curve(self, term: str, values: Any) -> Floats:
        """Return the two-sided p-value of each null value of a coefficient.

        Parameters
        ----------
        term : str
            The coefficient.
        values : array_like
            The null values.

        Returns
        -------
        ndarray
            One p-value for each value.
        """
        values = np.atleast_1d(finite_numbers("values", values))
        pencil = self._coefficients.pencil(NameLookup(self.design).coefficient(str(term)))
        return pencil.pvalues(values.ravel()).reshape(values.shape)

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
        return announce(self._hypotheses.global_test(options, exact, self._jobs(n_jobs)))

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
            Where the coefficient lies under the alternative. One-sided tests take one.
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
        return announce(self._hypotheses.partial_test(terms, value, alternative, options, jobs))

    def test(self, restrictions: Any) -> HypothesisResult:
        """Test linear restrictions on the coefficients, with the projection statistic.

        Parameters
        ----------
        restrictions : str, list of str or tuple
            Equations such as ``"x1 = x2, x3 = 1"``, or ``(R, r)`` for ``R @ beta = r``.

        Returns
        -------
        HypothesisResult
            For one restriction, it has the combination's `estimate` and its `conf_int`.
        """
        return announce(self._hypotheses.restrictions(restrictions))

    @names_unknown_options
    def adjusted_pvalues(self, terms: Terms | None = None, method: str = "maxT") -> pd.Series:
        """Adjust the coefficients' p-values for multiple testing.

        Parameters
        ----------
        terms : str or list of str, optional
            The family. Coefficients without a p-value stay NaN, and do not count.
        method : str
            "maxT" for Romano and Wolf's step-down, whose control of the family-wise error is
            asymptotic; or a method of statsmodels' ``multipletests``, such as "holm".

        Returns
        -------
        pandas.Series
            The adjusted p-values.
        """
        positions = self._positions(terms)
        if method == "maxT":
            return self._by_name(self._coefficients.max_t(positions), positions)
        return self._by_name(corrected(self._coefficients.pvalues(positions), method), positions)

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
        split = self._hypotheses.checked(self._fit.split(positions), positions)
        return diagnose(self._fit, split, positions, is_global=terms is None)

    @names_unknown_options
    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficient table.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns ``coef``, ``pvalue``, ``ci_lower`` and ``ci_upper``.
        """
        return self._table(self._positions(terms), check_alpha(alpha))

    @names_unknown_options
    def summary(self, terms: Terms | None = None, alpha: float = 0.05) -> Summary:
        """Summarise the model, the global test and the coefficients.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients to show. With many controls, naming a few saves time.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        alpha, fit = check_alpha(alpha), self._fit
        positions = [] if fit.is_wide and terms is None else self._positions(terms)
        table = self._table(positions, alpha)
        notes = summary_notes(fit, self._coefficients, positions, alpha)
        try:
            global_test, remarks = self._hypotheses.global_test(StatisticOptions(), None, None)
        except NothingToTest:
            global_test, remarks = None, []
        notes += [f"Global test: {message}" for message, _ in remarks]
        verdicts = {self.design.names[j]: self._coefficients.verdicts[j] for j in positions}
        guarantees = {name: str(v.guarantee) for name, v in verdicts.items() if v.testable}
        shown = tuple(note.replace("`", "") for note in notes)
        return Summary(SummaryContent(self.facts, global_test, table, guarantees, alpha, shown))

    def _table(self, positions: list[int], alpha: float) -> pd.DataFrame:
        ends = [hull(pieces) for pieces in self._coefficients.sets(positions, alpha)]
        estimates = self._fit.regression.params[positions]
        numbers = [estimates, self._coefficients.pvalues(positions), np.reshape(ends, (-1, 2))]
        return pd.DataFrame(np.column_stack(numbers), self._names(positions), TABLE_COLUMNS)

    def _positions(self, terms: Terms | None) -> list[int]:
        if terms is None:
            return list(range(len(self.design.names)))
        return [] if isinstance(terms, list) and not terms else columns_of(self.design, terms)

    def _names(self, positions: list[int]) -> list[str]:
        return [self.design.names[j] for j in positions]

    def _by_name(self, values: Any, positions: list[int]) -> pd.Series:
        return pd.Series(values, index=self._names(positions))

    def _jobs(self, n_jobs: int | None) -> int | None:
        return check_jobs(n_jobs) or self._fit.options.n_jobs

    def __getstate__(self) -> dict[str, Any]:
        return storage.pack(self.design, self._fit.options)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._prepare(*storage.unpack(state))

    def __repr__(self) -> str:
        return (
            f"<OLSResults: {self.design.outcome} on {len(self.design.names):,} regressors, "
            f"{self.nobs:,} rows, method={self.method!r}, seed={self.seed}; see .summary()>"
        )
