"""The results of a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import check_flag, check_jobs, finite_numbers, names_unknown_options
from invreg.design import Design, Grouping, NameLookup, columns_of
from invreg.exceptions import NothingToTest, check_alpha, check_choice
from invreg.inference.inversion.pvalue_function import hull
from invreg.inference.multiple import corrected
from invreg.inference.options import FitOptions
from invreg.inference.pvalues import ALTERNATIVES
from invreg.inference.statistics import StatisticOptions, UserStatistic
from invreg.remarks import Remark, issue
from invreg.report.content import TABLE_COLUMNS, SummaryContent
from invreg.report.summary import Summary
from invreg.results.advice import Advice
from invreg.results.coefficients import CoefficientTests
from invreg.results.design_remarks import collinear, design_remarks
from invreg.results.diagnostics import Diagnostics, diagnose
from invreg.results.estimates import Estimates
from invreg.results.fit import Fit
from invreg.results.hypotheses import Hypotheses
from invreg.results.hypothesis_result import HypothesisResult
from invreg.results.notes import table_remarks
from invreg.results.options import statistic_options
from invreg.storage import Stored

Terms = str | Iterable[str]


class OLSResults(Estimates, Stored, kind="OLSResults"):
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
        self._coefficients = CoefficientTests(self._fit, advice)
        self._hypotheses = Hypotheses(self._fit, advice)

    @property
    def pvalues(self) -> pd.Series:
        """Each coefficient's two-sided p-value; NaN if it is not identified or not testable."""
        positions = self._positions(None)
        return self._by_name(self._coefficients.pvalues(positions), positions)

    @property
    def guarantees(self) -> pd.Series:
        """The guarantee of each p-value in `pvalues`; "none" where there is no p-value."""
        tested = self.pvalues.notna()
        assessments = self._coefficients.assessments
        labels = [assessments[j].guarantee if ok else "none" for j, ok in enumerate(tested)]
        return self._by_name(labels, self._positions(None))

    @property
    def global_pvalue(self) -> float:
        """The p-value of `global_test`, with its defaults."""
        return self.global_test().pvalue

    @names_unknown_options
    def conf_int(
        self,
        alpha: float = 0.05,
        terms: Terms | None = None,
        *,
        alternative: str = "two-sided",
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the smallest intervals that hold the values that are not rejected.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        terms : str or list of str, optional
            The coefficients.
        alternative : {"two-sided", "greater", "less"}
            The test that is inverted: "greater" gives lower bounds, and "less" upper ones.
        simultaneous : bool
            Whether the intervals should cover all of `terms` at once. Each is then taken at a
            smaller level, found from the shared draws, and the joint coverage is asymptotic.
            With a method that holds in any sample, the level is Bonferroni's, which keeps that.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. They may be infinite.
        """
        positions, alpha = self._positions(terms), check_alpha(alpha)
        check_choice("alternative", alternative, ALTERNATIVES)
        if check_flag("simultaneous", simultaneous):
            alpha = self._coefficients.simultaneous_level(positions, alpha, alternative)
        ends = [hull(pieces) for pieces in self._coefficients.sets(positions, alpha, alternative)]
        return pd.DataFrame(ends, index=self._names(positions), columns=[0, 1], dtype=float)

    def confidence_set(
        self, term: str, alpha: float = 0.05, *, alternative: str = "two-sided"
    ) -> list[tuple[float, float]]:
        """Return the values of a coefficient whose p-value is above `alpha`.

        Parameters
        ----------
        term : str
            The coefficient.
        alpha : float
            One minus the confidence level.
        alternative : {"two-sided", "greater", "less"}
            The test that is inverted.

        Returns
        -------
        list of (low, high)
            The pieces of the set, in order.
        """
        alpha, position = check_alpha(alpha), NameLookup(self.design).coefficient(str(term))
        check_choice("alternative", alternative, ALTERNATIVES)
        self._coefficients.function(position)
        return self._coefficients.sets([position], alpha, alternative)[0]

    def pvalue_curve(self, term: str, values: Any, *, alternative: str = "two-sided") -> Floats:
        """Return the p-value of each null value of a coefficient.

        Parameters
        ----------
        term : str
            The coefficient.
        values : array_like
            The null values.
        alternative : {"two-sided", "greater", "less"}
            Where the coefficient lies under the alternative.

        Returns
        -------
        ndarray
            One p-value for each value.
        """
        values = np.atleast_1d(finite_numbers("values", values))
        check_choice("alternative", alternative, ALTERNATIVES)
        function = self._coefficients.function(NameLookup(self.design).coefficient(str(term)))
        return function.pvalues(values.ravel(), alternative).reshape(values.shape)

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

    @names_unknown_options
    def adjusted_pvalues(self, terms: Terms | None = None, method: str = "maxT") -> pd.Series:
        """Adjust the coefficients' p-values for multiple testing.

        Parameters
        ----------
        terms : str or list of str, optional
            The family. Coefficients without a p-value stay NaN, and do not count.
        method : str
            "minP", which we recommend, steps down on the draws' p-values, and "maxT" on their
            statistics, which high leverage can ruin. Both control the family-wise error
            asymptotically. Or name a method of statsmodels' ``multipletests``, such as "holm".

        Returns
        -------
        pandas.Series
            The adjusted p-values.
        """
        positions = self._positions(terms)
        if isinstance(method, str) and method in ("minP", "maxT"):
            return self._by_name(self._coefficients.step_down(positions, method), positions)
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
        remarks, global_test = self._remarks(positions, alpha), self._shown_global_test()
        notes, topics = [remark.text for remark in remarks], {remark.topic for remark in remarks}
        for remark in global_test._remarks if global_test else ():
            if remark.topic not in topics or (remark.warning and len(fit.slopes) > 1):
                notes.append(remark.text)
        assessments = {self.design.names[j]: self._coefficients.assessments[j] for j in positions}
        guarantees = {name: str(a.guarantee) for name, a in assessments.items() if a.testable}
        shown = tuple(note.replace("`", "") for note in notes)
        return Summary(SummaryContent(self.facts, global_test, table, guarantees, alpha, shown))

    def _remarks(self, positions: list[int], alpha: float) -> list[Remark]:
        return table_remarks(self._fit, self._coefficients, positions, alpha)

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

    def _state(self) -> dict[str, Any]:
        return {"design": self.design, "options": self._fit.options}  # all else is recomputed

    def _restore(self, state: dict[str, Any]) -> None:
        self._prepare(state["design"], state["options"])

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
