"""The results of any model: an estimator's numbers, labelled and with their warnings."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from invreg._typing import Alternative, Floats, Pieces, Seed, StatisticName
from invreg.arguments import (
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    check_jobs,
    finite_numbers,
    names_unknown_options,
    seed_from,
)
from invreg.core.groups.base import Group
from invreg.core.intervals.pvalue_function import Invertible, hull
from invreg.core.multiple import corrected
from invreg.core.options import UserStatistic
from invreg.core.signflip import ALTERNATIVES
from invreg.design import Design, NameLookup, columns_of, parse_restrictions
from invreg.estimators.base import Estimator
from invreg.estimators.coefficients import STEP_DOWNS
from invreg.estimators.fit import Fit
from invreg.estimators.options import statistic_options
from invreg.exceptions import InvregError
from invreg.report.content import TABLE_COLUMNS, ModelFacts, SummaryContent
from invreg.report.maketables import MakeTablesPlugin, hide_from_maketables
from invreg.report.summary import Summary
from invreg.results.diagnostics import Diagnostics, calibrate
from invreg.results.findings import Findings, summary_content
from invreg.results.hypothesis import HypothesisResult, null_values
from invreg.results.influence import jackknife_errors, leave_one_out
from invreg.results.methods_text import finished, on_model
from invreg.results.questions import Questions
from invreg.results.quotes import Quotes, exponentiated
from invreg.storage import Stored

Terms = str | Iterable[str]
# Attributes of statsmodels' results that invreg lacks, under the advice that their error gives.
_STATSMODELS_ONLY = {
    "covariance matrix; use `conf_int`, or `bse` for the jackknife's errors": "cov_params cov_type "
    "cov_kwds HC0_se HC1_se HC2_se HC3_se normalized_cov_params get_robustcov_results",
    "t statistics; use `pvalues`, or `partial_test(term).statistic`": "tvalues",
    "F test; use `global_test` or `global_pvalue`": "fvalue f_pvalue",
    "t, F or Wald tests; use `test` or `partial_test`": "t_test f_test wald_test "
    "wald_test_terms compare_f_test",
    "likelihood; use `global_test` or `partial_test` to compare models": "llf aic bic",
    "model object on its results; `design` has the arrays and names": "model",
    "second summary; use `summary` or `summary_frame`": "summary2",
}


class Results(Questions, MakeTablesPlugin, Stored, kind="Results"):
    """What every model's results offer: estimates, tests, intervals, checks and tables.

    Nothing is resampled until it is asked for. Wherever a method takes `terms`, they are names of
    coefficients, or formula terms such as ``"C(region)"``; None means all that the model tests. A
    method that cannot apply to a model raises an `InvregError` that says why.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> isinstance(invreg.ols_test("invest ~ value", firms, cluster="firm"), invreg.Results)
    True
    """

    _shows_ratios = False  # whether its tables have the exponentials of the coefficients

    def __init__(self, estimator: Estimator):
        self._estimator, self._findings = estimator, Findings(estimator)

    @property
    def design(self) -> Design:
        """The rows and columns used."""
        return self._estimator.design

    @property
    def params(self) -> pd.Series:
        """The estimates, with NaN where a coefficient is not identified."""
        return pd.Series(self._estimator.params, index=list(self.design.names), copy=True)

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.regression.n_rows

    @property
    def df_model(self) -> int:
        """The rank of the regressors and absorbed effects, less one for a constant."""
        return self.nobs - self.df_resid - self._fit.regression.spans_constant

    @property
    def df_resid(self) -> int:
        """The rows used, less the rank of the regressors and absorbed effects."""
        return self._estimator.df_resid

    @property
    def rsquared(self) -> float:
        """R-squared, counting absorbed effects as regressors; uncentred without a constant."""
        return self._estimator.rsquared

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the degrees of freedom that the model and effects use."""
        total = self.df_resid + self.df_model
        return 1 - (1 - self.rsquared) * total / self.df_resid if self.df_resid else math.nan

    @property
    def rsquared_within(self) -> float:
        """R-squared for the variation that the absorbed effects leave; NaN without any."""
        return self._estimator.rsquared_within

    @property
    def resid(self) -> pd.Series:
        """The outcome less the fitted values, unweighted."""
        return pd.Series(self._estimator.resid, index=self.design.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted values, absorbed effects included."""
        return self.design.y - self.resid

    @property
    def is_wide(self) -> bool:
        """Whether there are too many regressors for single coefficients to be identified."""
        return self._fit.is_wide

    @property
    def seed(self) -> int:
        """The seed of the draws; ``rng=res.seed`` repeats the fit."""
        return self._fit.options.seed

    @property
    def method(self) -> str:
        """The name of the method."""
        return self._fit.options.method_name

    @property
    def invariance(self) -> str | Group:
        """The invariance, as it was given."""
        return self._fit.options.invariance

    @property
    def n_resamples(self) -> int:
        """The number of draws, or the size of the group if it is enumerated; 0 for a t-test."""
        return self._fit.draws.count if self._fit.method.has_draws else 0

    @property
    def sampler(self) -> str:
        """How the draws were chosen: "independent" or "subgroup"."""
        return self._fit.draws.sampler

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        design, draws = self.design, self._fit.draws
        second = design.second_cluster
        calendars = [design.calendar, *(e.get("calendar") for e in design.event_terms.values())]
        facts = ModelFacts(
            outcome=design.outcome,
            formula=design.formula,
            nobs=self.nobs,
            dropped=dict(design.dropped),
            n_regressors=len(design.names),
            df_model=self.df_model,
            df_resid=self.df_resid,
            rsquared=self.rsquared,
            cluster=(design.cluster.name, design.cluster.n_levels) if design.cluster else None,
            absorbed=design.absorbed_sizes,
            weights=design.weights_name,
            invariance=self._fit.assumption,
            unweighted_invariance=self._fit.unweighted_assumption,
            method=self.method,
            n_resamples=self.n_resamples,
            enumerated=draws.enumerated,
            seed=self.seed,
            sampler=self.sampler,
            second_cluster=(second.name, second.n_levels) if second else None,
            calendar=next(filter(None, calendars), None),
            rsquared_adj=self.rsquared_adj,
            rsquared_within=self.rsquared_within,
            outcome_mean=float(np.average(design.y, weights=design.weights)),
        )
        return replace(facts, **self._estimator.facts())

    @property
    def pvalues(self) -> pd.Series:
        """Each coefficient's two-sided p-value; NaN if it is not identified or not testable."""
        positions = self._positions(None)
        return self._by_name(self._pvalues(positions), positions)

    @property
    def bse(self) -> pd.Series:
        """Conventional jackknife standard errors: HC3, or CR3 with clusters.

        The p-values and intervals do not come from them, and no guarantee covers them. An estimate
        that cannot do without some cluster or row, such as the only treated one, has NaN.
        """
        hide_from_maketables("bse")
        return self._standard_errors(None)

    @property
    def guarantees(self) -> pd.Series:
        """The guarantee of each p-value in `pvalues`; "none" where there is no p-value."""
        positions, assessments = self._positions(None), self._estimator.coefficients.assessments
        tested = zip(positions, self.pvalues.notna(), strict=True)
        labels = [assessments[j].guarantee if ok else "none" for j, ok in tested]
        return self._by_name(labels, positions)

    @names_unknown_options
    def conf_int(
        self,
        alpha: float = 0.05,
        terms: Terms | None = None,
        *,
        alternative: Alternative = "two-sided",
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
        if check_flag("simultaneous", simultaneous):
            self._sets([], alpha, alternative)  # this checks the alternative before any work
            with self._findings.warning_once():
                alpha = self._estimator.simultaneous_level(positions, alpha, alternative)
        ends = [hull(pieces) for pieces in self._sets(positions, alpha, alternative)]
        return pd.DataFrame(ends, index=self._names(positions), columns=[0, 1], dtype=float)

    def confidence_set(
        self, term: str, alpha: float = 0.05, *, alternative: Alternative = "two-sided"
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
        self._function(position, alternative)  # this raises an error if there is no test
        return self._sets([position], alpha, alternative)[0]

    def pvalue_curve(
        self, term: str, values: Any, *, alternative: Alternative = "two-sided"
    ) -> Floats:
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
        function = self._function(NameLookup(self.design).coefficient(str(term)), alternative)
        return function.pvalues(values.ravel(), alternative).reshape(values.shape)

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
            Where the tests share no draws, as under ``method="auto"``, both give way to Holm's.

        Returns
        -------
        pandas.Series
            The adjusted p-values.
        """
        positions = self._positions(terms)
        if isinstance(method, str) and method in STEP_DOWNS:
            with self._findings.warning_once():
                return self._by_name(self._estimator.step_down(positions, method), positions)
        return self._by_name(corrected(self._pvalues(positions), method), positions)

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
        return Summary(self._content(terms, check_alpha(alpha)))

    @names_unknown_options
    def methods_text(self, terms: Terms | None = None, *, references: bool = True) -> str:
        """Describe the estimator and the tests, with citations, for a paper's methods section.

        Parameters
        ----------
        terms : str or list of str, optional
            The coefficients that the paper reports; by default, all but the intercept. If they
            have no tests of their own, as when there are too many, the default is their joint test.
        references : bool
            Whether the full references follow the paragraph.

        Returns
        -------
        str
            A paragraph that says what was run, which steps are invreg's own, what the tests assume,
            and which warnings they gave.
        """
        positions = None if terms is None else self._positions(terms)
        return finished(on_model(self._findings, self.facts, positions), references)

    @property
    def global_pvalue(self) -> float:
        """The p-value of `global_test`, with its defaults."""
        return self.global_test().pvalue

    @names_unknown_options
    def global_test(
        self,
        statistic: StatisticName | UserStatistic = "auto",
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
        return self._findings.global_test(options, exact, self._jobs(n_jobs))._warn()

    @names_unknown_options
    def partial_test(
        self,
        terms: Terms,
        value: Any = 0,
        alternative: Alternative = "two-sided",
        statistic: StatisticName | UserStatistic = "auto",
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
        jobs, positions = self._jobs(n_jobs), columns_of(self.design, terms)
        result, _ = self._findings.partial_test(positions, value, alternative, options, jobs)
        values, count = null_values(self.design, value, positions), len(self.design.names)
        return result._from(self, np.eye(1, count, positions[0]), values, None)._warn()

    @names_unknown_options
    def test(self, restrictions: Any, alternative: Alternative = "two-sided") -> HypothesisResult:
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
        result = self._findings.restrictions(restrictions, alternative)
        matrix, values = parse_restrictions(self.design, restrictions)
        return result._from(self, matrix, values, restrictions)._warn()

    def anova(self, typ: Literal[2, 3] = 3) -> pd.DataFrame:
        """Test each term of the formula, the intercept aside.

        Parameters
        ----------
        typ : {3, 2}
            Type III tests a term given all the others. One that is part of an interaction is then
            tested where its partners are zero or at their reference level, and a warning says so
            under treatment coding. Type II tests a term given those that do not contain it,
            whatever the coding; the interactions stay in the model.

        Returns
        -------
        pandas.DataFrame
            By term: ``df``, the directions tested, and the ``statistic``, ``pvalue`` and
            ``guarantee`` of its test. A term that the others explain has NaN.
        """
        if typ not in (2, 3):
            raise InvregError(f"`typ` must be 2 or 3; got {typ!r}.")
        return self._findings.anova(typ)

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
        with each of several patterns of variance. A last pattern draws them from the fit's own
        residuals, or draws a 0/1 outcome with as many events, which shows what skewness does.
        Other models simulate their own null: a GLM draws from its fitted means, IV keeps its first
        stage, and an experiment is assigned again.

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
            fit has 80% power. For least squares without two-way clusters, ``cr2`` is CR2 (or HC2)
            with Bell and McCaffrey's degrees of freedom, and ``hansen`` is Hansen's adjusted
            jackknife. `plot_calibration` draws it.
        """
        positions = (self._estimator.slopes or [0]) if terms is None else self._positions(terms)
        alpha, count = check_alpha(alpha), check_count("replications", replications)
        return calibrate(self._estimator, positions, alpha, count, seed_from(rng), progress)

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
        slopes = self._estimator.slopes or [0]
        positions = slopes if terms is None else columns_of(self.design, terms)
        return Diagnostics(**self._estimator.diagnose(positions, is_global=terms is None))

    @names_unknown_options
    def leave_one_out(self, term: str | None = None, *, cluster: str | None = None) -> pd.DataFrame:
        """Estimate a coefficient again without each cluster, or each row if there are none.

        Least squares and instruments are exact. A GLM or `did_test` is refitted without each of up
        to 100 clusters. With more, it is refitted without those that have over 1% of the partial
        leverage or of the squared changes, and the other changes are of first order.

        Parameters
        ----------
        term : str, optional
            The coefficient. It may be left out if the global test has only one.
        cluster : str, optional
            Which of two-way clusters to leave out; by default, the first.

        Returns
        -------
        pandas.DataFrame
            By the cluster's label: ``coef``, which is NaN if the estimate needs that cluster; its
            ``change`` from the full sample's; ``partial_leverage``, the cluster's share of the
            information on the coefficient; and its ``nobs``. `plot_leave_one_out` draws it.
        """
        slopes = self._estimator.slopes or [0]
        if term is None and len(slopes) > 1:
            raise InvregError(
                f"`term` must name a coefficient, such as {self._names(slopes)[0]!r}."
            )
        position = slopes[0] if term is None else NameLookup(self.design).coefficient(str(term))
        frame = leave_one_out(self._estimator, position, cluster)
        frame.attrs["term"] = self.design.names[position]
        return frame

    if not TYPE_CHECKING:  # so that type checkers still catch misspelt attributes

        def __getattr__(self, name: str) -> Any:
            for advice, names in _STATSMODELS_ONLY.items():
                if name in names.split():
                    raise AttributeError(f"`{name}` does not exist, as invreg has no {advice}.")
            return object.__getattribute__(self, name)

    @property
    def _fit(self) -> Fit:
        return self._estimator.fit

    @property
    def _tabled(self) -> tuple[str, ...]:
        """The names of the coefficients that tables show by default."""
        return tuple(self._names(self._estimator.tested))

    def _content(
        self, terms: Terms | None, alpha: float, with_global: bool = True
    ) -> SummaryContent:
        """Gather what `summary` and the tables of several models show."""
        positions = [] if self.is_wide and terms is None else self._positions(terms)
        table, sets = self._table(positions, alpha), self._sets(positions, alpha)
        headline = self._headline() if with_global else None
        quotes = Quotes(
            self._estimator, alpha, rescale=exponentiated if self._shows_ratios else None
        )
        content = self.facts, positions, table, sets, alpha, headline
        return summary_content(self._findings, *content, quotes)

    def _headline(self) -> HypothesisResult | None:
        """Return the test that a summary shows above its table."""
        return self._findings.headline()

    def _pvalues(self, positions: list[int]) -> Floats:
        with self._findings.warning_once():
            return self._estimator.coefficients.pvalues(positions)

    def _standard_errors(self, terms: Terms | None) -> pd.Series:
        positions = self._positions(terms)
        errors = jackknife_errors(self._estimator, positions)
        return self._by_name(errors, positions).rename("conventional jackknife standard error")

    def _sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        check_choice("alternative", alternative, ALTERNATIVES)
        with self._findings.warning_once():
            return self._estimator.sets(positions, alpha, alternative)

    def _function(self, position: int, alternative: str) -> Invertible:
        check_choice("alternative", alternative, ALTERNATIVES)
        self._estimator.check_alternative(alternative)
        with self._findings.warning_once():
            return self._estimator.coefficients.function(position)

    def _table(self, positions: list[int], alpha: float) -> pd.DataFrame:
        ends = [hull(pieces) for pieces in self._sets(positions, alpha)]
        estimates = self.params.to_numpy()[positions]
        numbers = [estimates, self._pvalues(positions), np.reshape(ends, (-1, 2))]
        return pd.DataFrame(np.column_stack(numbers), self._names(positions), TABLE_COLUMNS)

    def _positions(self, terms: Terms | None) -> list[int]:
        if terms is None:
            return list(self._estimator.tested)
        return [] if isinstance(terms, list) and not terms else columns_of(self.design, terms)

    def _names(self, positions: list[int]) -> list[str]:
        return [self.design.names[j] for j in positions]

    def _by_name(self, values: Any, positions: list[int]) -> pd.Series:
        return pd.Series(values, index=self._names(positions))

    def _jobs(self, n_jobs: int | None) -> int | None:
        return check_jobs(n_jobs) or self._fit.options.n_jobs

    def _state(self) -> dict[str, Any]:
        return {"estimator": self._estimator}

    def _restore(self, state: dict[str, Any]) -> None:
        Results.__init__(self, state["estimator"])

    def __repr__(self) -> str:
        return self.summary().as_text()
