"""`did_test`, the difference in differences under staggered adoption, and its results."""

import math
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from invreg._typing import Seed, Window
from invreg.arguments import CALLER, check_alpha, check_choice, check_window, names_unknown_options
from invreg.design import capture_environment
from invreg.design.comparisons import Comparisons
from invreg.estimators.combinations import Adjustment
from invreg.estimators.options import fit_options
from invreg.exceptions import InvregError, NothingToTest
from invreg.models.did import notes
from invreg.models.did.effects import Settings
from invreg.models.did.estimator import DiDEstimator
from invreg.models.did.inputs import COHORT, EVENT, read_staggered
from invreg.models.did.intervals import OneTreatedFunction
from invreg.notes import issue
from invreg.phrases import counted, label_text, variable
from invreg.report.content import ModelFacts
from invreg.report.estimates import mean_outcome, with_source
from invreg.results.base import Results
from invreg.results.contrasts import Contrasts
from invreg.results.hypothesis import HypothesisResult
from invreg.results.questions import checked_adjust

EstimatorName = Literal["imputation", "callaway-santanna"]
Controls = Literal["not-yet", "never"]
Ends = Literal["drop", "bin"]
WeightsFrom = Literal["current", "earlier"]
Method = Literal["auto", "studentized", "jackknife", "block-t"]


class DiDResults(Results, kind="DiDResults"):
    """Average effects of a staggered treatment, from `did_test`.

    The tables, `pvalues` and `conf_int` have the average effect on the treated, under the
    treatment's name, and any groups' effects, such as ``south[1]``. `params` also has
    ``event_time[...]`` and ``cohort[...]``, which any method takes as `terms`. `design` has a
    column of booleans for the rows of each effect.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> firms["placebo"] = (firms.firm < "E") & (firms.year >= 1950)
    >>> res = invreg.did_test("invest ~ placebo", firms, "placebo", unit="firm", time="year")
    >>> res.method, len(res.cohorts())
    ('jackknife', 1)
    """

    _estimator: DiDEstimator

    @property
    def estimate(self) -> float:
        """The average effect over all treated rows, at their weights."""
        return float(self._estimator.params[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of an average effect of zero."""
        return float(self._pvalues([0])[0])

    @property
    def method(self) -> str:
        """The test of the average effect: "studentized", "jackknife", "block-t" or "lau-li"."""
        self._estimator.coefficients.pvalues([0])
        return self._estimator.coefficients.assessments[0].method

    @property
    def n_resamples(self) -> int:
        """The number of draws in the test of the average effect, which may need none."""
        return super().n_resamples if self.method == "studentized" else 0

    @names_unknown_options
    def event_study(
        self, alpha: float = 0.05, *, window: Window | None = None, ends: Ends = "drop"
    ) -> pd.DataFrame:
        """Return the average effects by time since adoption, which is at 0.

        Those before adoption are placebo effects. The imputation estimator compares such a period
        with all other untreated ones, and Callaway and Sant'Anna's with the last before adoption.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        window : (low, high), optional
            The first and the last event time. Either may be None.
        ends : {"drop", "bin"}
            Whether the event times beyond the window are left out of the table, or are averaged
            with its first and its last. Their rows stay in the fit either way.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary_frame`; ``band_lower`` and ``band_upper``, which cover all the
            rows at once; ``treated``, the number of treated clusters; and the test's ``method``.
            With ``ends="bin"``, ``binned`` marks the rows that stand for several event times.
        """
        res = self._binned(window, ends)
        events = res._estimator.events_in(check_window(window, ends))
        table = res._effects_table(events, EVENT, alpha)
        if ends == "bin":
            table["binned"] = table.index.isin(res._estimator.effects.binned)
        return table

    def cohorts(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the average effects by date of adoption.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns of `event_study`, by the date as text.
        """
        return self._effects_table(self._estimator.effects.cohorts, COHORT, alpha)

    def groups(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the average effects of the groups that `by` named.

        `pairwise` gives their differences, and `test` takes ``"south[1] = south[0]"``.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns of `event_study`, by the group as text.
        """
        if not (by := self._estimator.data.by):
            raise InvregError("The fit has no groups. Name their column, as in `by='south'`.")
        return self._effects_table(self._estimator.effects.groups, by, alpha)

    @names_unknown_options
    def pairwise(
        self,
        term: str | None = None,
        *,
        by: Any = None,
        control: Any = None,
        adjust: Adjustment | None = "auto",
        average: str = "equal",
    ) -> Contrasts:
        """Compare the effects of every pair of groups or cohorts, or of each with one of them.

        Each difference is tested by the worst-case jackknife, whatever the fit's `method`.

        Parameters
        ----------
        term : str, optional
            "cohort", or the name of the groups' column, which is the default.
        by, average
            Refused, as each effect is already an average over its own rows.
        control : optional
            The group or cohort with which each other one is compared.
        adjust : {"auto", "holm", "bonferroni", "none"}
            The correction for multiple testing. "auto" is Holm's, with Bonferroni's intervals.

        Returns
        -------
        Contrasts
            The differences, with their p-values and intervals.
        """
        if by is not None or average != "equal":
            raise InvregError(
                "The pairs of `did_test` take no `by` or `average`, as its estimates are averages "
                "of effects. Give `by` to `did_test` itself."
            )
        estimator = self._estimator
        term = estimator.data.by if term is None else term
        if term is None or term not in (estimator.data.by, COHORT):
            raise InvregError(
                "`did_test` has no pairs but those of 'cohort', and of the groups that `by` names."
            )
        positions = list(self.design.terms[term])
        if len(positions) < 2:
            raise NothingToTest(f"{term!r} has only one effect, so there is no pair to compare.")
        labels = [estimator.effects.labels[j] for j in positions]
        if control is not None:
            check_choice("control", label_text(control), labels)
            positions.insert(0, positions.pop(labels.index(label_text(control))))
        matrix = estimator.pairs_among(positions)[: None if control is None else len(labels) - 1]
        names = self.design.names
        pairs = tuple(f"{names[row.argmax()]} - {names[row.argmin()]}" for row in matrix)
        title = "Differences between the effects of " + variable(names[0])
        title += ", by " + variable(term)
        facts = self._facts_under("jackknife")
        return Contrasts(
            estimator, facts, title, Comparisons(pairs, matrix), checked_adjust(adjust)
        )

    @names_unknown_options
    def pretrend_test(
        self, *, window: Window | None = None, ends: Ends = "drop"
    ) -> HypothesisResult:
        """Test that the placebo effects before adoption are all zero.

        The statistic is their least p-value. Event times that only one treated cluster has are
        left out if there are others, since their tests assume more.

        Parameters
        ----------
        window, ends
            As in `event_study`.

        Returns
        -------
        HypothesisResult
            The joint test.
        """
        res = self._binned(window, ends)
        leads = res._estimator.pretrend_leads(check_window(window, ends))
        return res.partial_test(res._names(leads))

    def breakdown(self, alpha: float = 0.05, term: str | None = None) -> float:
        """Return how much noisier than each control a single treated cluster may be.

        Parameters
        ----------
        alpha : float
            The level of the test.
        term : str, optional
            An effect with one treated cluster; by default, the average effect.

        Returns
        -------
        float
            The largest `rho` at which an effect of zero is rejected, or NaN if there is none.
        """
        positions = [0] if term is None else self._positions(term)
        function = self._function(positions[0], "two-sided")
        if len(positions) > 1 or not isinstance(function, OneTreatedFunction):
            raise InvregError(
                "Only a single effect with one treated cluster has a breakdown value."
            )
        return function.breakdown(check_alpha(alpha))

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        return self._facts_under(self.method)

    def _facts_under(self, method: str) -> ModelFacts:
        """Describe the model, with the draws and the assumptions of one of its tests."""
        estimator, facts = self._estimator, super().facts
        settings, effects = estimator.settings, estimator.effects
        name = described = "Imputation"
        estimation = notes.IMPUTATION
        if settings.estimator != "imputation":
            name = "Callaway-Sant'Anna"
            against = f"against the {settings.controls.replace('-', ' ')} treated units"
            if estimator.panel.has_varying_weights:
                against += notes.WEIGHTS_FROM[settings.weights_from]
            if estimator.data.design.names:
                against += notes.OUTCOME_REGRESSION
            described = f"{name}, {against}"
            estimation = notes.CALLAWAY_SANTANNA + f", {against}"
        cluster, count = facts.clusters[0]
        errors = facts.invariance
        if not (n_resamples := super().n_resamples if method == "studentized" else 0):
            errors = "errors are independent across " + variable(cluster) + ", and normal"
        if method == "block-t":
            errors += ", with the same expected effect in each block"
        cohorts = counted(len(effects.cohorts), "cohort")
        treated = f"{effects.n_treated[0]:,} of {count:,} clusters, in {cohorts}"
        return replace(
            facts,
            title="Difference-in-Differences Results",
            estimator=name,
            variant="never-treated controls" * (estimator.settings.controls == "never"),
            estimation=estimation,
            has_controls=bool(estimator.data.design.names),
            fits_effects=estimator.fits_effects,
            control=(mean_outcome(self.design, ~estimator.panel.treated), "untreated observations"),
            details=(("Estimator", described), ("Treated", treated)),
            assumption="Assumptions",
            headline=("Joint null", "Joint p-value"),
            has_global_test=False,
            unweighted_invariance=None,
            invariance=estimator.assumptions(errors),
            n_regressors=len(estimator.fit.design.names),
            method=method,
            n_resamples=n_resamples,
            enumerated=facts.enumerated and bool(n_resamples),
        )

    def _headline(self) -> HypothesisResult | None:
        """With groups, a summary shows the test that their effects are equal."""
        if len(groups := self._estimator.effects.groups) < 2:
            return None
        matrix = self._estimator.pairs_among(groups)[: len(groups) - 1]
        try:
            result = self._findings.restrictions((matrix, np.zeros(len(matrix))), "two-sided")
        except NothingToTest:
            return None
        null = f"the groups of {self._estimator.data.by} have equal effects"
        return None if np.isnan(result.pvalue) else replace(result, null_hypothesis=null)

    def _binned(self, window: Window | None, ends: str) -> "DiDResults":
        """Return the same fit with the event times beyond a window binned, if that is asked for."""
        bins, model = check_window(window, ends), self._estimator
        if ends == "drop":
            return self
        if not bins[0] < 0 <= bins[1]:
            raise InvregError(
                "To bin its ends, `window` must start before adoption, and end at 0 or later. A "
                "bin would otherwise mix placebo effects with true ones."
            )
        if bins not in self._by_bins:
            settings = replace(model.settings, bins=bins)
            binned = DiDEstimator(model.data, settings, model.fit.options)
            had_leads, has_bin = (
                any(each.labels[j] <= bins[0] for j in each.leads)
                for each in (model.effects, binned.effects)
            )
            if had_leads and not has_bin:
                raise InvregError(
                    f"A bin of the event times up to {bins[0]:g} leaves their units too few other "
                    "untreated periods to compare it with. Start `window` earlier, or pass "
                    "`ends='drop'`."
                )
            self._by_bins[bins] = DiDResults(binned)
        return self._by_bins[bins]

    @cached_property
    def _by_bins(self) -> dict[tuple[float, float], "DiDResults"]:
        return {}

    def _effects_table(self, positions: list[int], name: str, alpha: float) -> pd.DataFrame:
        """Return the table of some effects, under an index called `name`."""
        estimator, terms = self._estimator, [self.design.names[j] for j in positions]
        frame = self.summary_frame(terms, alpha)
        bands = self.conf_int(alpha, terms, simultaneous=True)
        frame = frame.assign(
            band_lower=bands[0],
            band_upper=bands[1],
            treated=np.take(estimator.effects.n_treated, positions),
            method=[estimator.coefficients.assessments[j].method for j in positions],
        )
        index = pd.Index([estimator.effects.labels[j] for j in positions], name=name)
        return with_source(frame.set_axis(index), self, terms)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@names_unknown_options
def did_test(
    formula: str,
    data: Any,
    treatment: str,
    *,
    unit: Any,
    time: Any,
    estimator: EstimatorName = "imputation",
    controls: Controls = "not-yet",
    by: Any = None,
    cluster: Any = None,
    weights: Any = None,
    weights_from: WeightsFrom = "current",
    method: Method = "auto",
    n_resamples: int = 9999,
    rng: Seed = None,
    rho: float | None = None,
) -> DiDResults:
    """Estimate and test the effect of a treatment that units adopt at different dates.

    Effects may differ between units and grow over time. Units that are always treated, and
    periods without an untreated unit, are dropped and counted.

    Parameters
    ----------
    formula : str
        The outcome, the treatment and any covariates, as ``"y ~ law + x"``. The effects of units
        and periods are always absorbed, and more may follow a bar.
    data : DataFrame or dict
        One row for each unit and period, or many, as in repeated cross-sections. The panel may be
        unbalanced.
    treatment : str
        A column that is 0 before adoption and 1 from then on. Or a column of first treated
        periods, which is missing, or a code such as 0, for units that are never treated.
    unit, time : str or array_like
        What adopts the treatment, and the period. Time may be numbers, dates, periods, durations,
        such text as "Jul 2019", or an ordered category. The summary says how it was read.
    estimator : {"imputation", "callaway-santanna"}
        The first compares treated rows with what the untreated ones predict [1]_. The second
        compares changes since the period before adoption [2]_. It adjusts them for covariates by
        outcome regression on their values in the earlier period, as the R package did does.
    controls : {"not-yet", "never"}
        The units that Callaway and Sant'Anna's estimator compares with: all that are still
        untreated, or only those that are never treated.
    by : str or array_like, optional
        Groups of units, each of which gets an average effect; see `DiDResults.groups`. All are
        compared with the same untreated rows, so the overall estimate does not change.
    cluster : str or array_like, optional
        Groups of whole units that are independent of each other; by default, the units.
    weights : str or array_like, optional
        Positive weights, for both the fit and the average of the effects.
    weights_from : {"current", "earlier"}
        Which weights Callaway and Sant'Anna's comparisons take, if a unit's vary over time: those
        of the period whose effect is estimated, or those of the earlier of the two periods. The
        latter is the rule of the R package did, and weights cohorts as in the first period.
    method : {"auto", "studentized", "jackknife", "block-t"}
        For each effect, "auto" flips the signs of clusters if six or more are treated and as many
        are controls. With fewer, or if one or two treated clusters outweigh the others, it takes
        the worst-case jackknife, and the larger p-value of that and of permuting the dates of
        adoption. Flips get those permutations too if under about a third of the clusters are
        treated. With one treated cluster, it takes Lau and Li's test [3]_.
    n_resamples, rng
        As in `ols_test`.
    rho : float, optional
        For Lau and Li's test, the most that the treated cluster's standard deviation can be, as
        a multiple of each control's. By default it is 1, or more if the treated cluster has fewer
        units or less weight than a control: the ratio that independent errors would give.

    Returns
    -------
    DiDResults
        The average effect on the treated, effects by event time and by cohort, and their tests.

    References
    ----------
    .. [1] Borusyak, Jaravel and Spiess (2024). Revisiting event-study designs: robust and
       efficient estimation. Review of Economic Studies 91.
    .. [2] Callaway and Sant'Anna (2021). Difference-in-differences with multiple time periods.
       Journal of Econometrics 225.
    .. [3] Lau and Li (2025). arXiv 2511.05710.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> firms["first"] = firms.firm.map({"IBM": 1948, "Chrysler": 1951, "Goodyear": 1951})
    >>> res = invreg.did_test("invest ~ value", firms, "first", unit="firm", time="year")
    >>> res.cohorts()["treated"].to_dict()
    {'1948': 1, '1951': 2}
    """
    check_choice("estimator", estimator, get_args(EstimatorName))
    check_choice("controls", controls, get_args(Controls))
    check_choice("weights_from", weights_from, get_args(WeightsFrom))
    check_choice("method", method, get_args(Method))
    if rho is not None:
        if isinstance(rho, bool) or not isinstance(rho, Real) or not 0 <= rho < math.inf:
            raise InvregError(f"`rho` must be a number of at least 0; got {rho!r}.")
        rho = float(rho)
    options = fit_options(
        invariance="sign",
        method="studentized",
        n_resamples=n_resamples,
        rng=rng,
        n_jobs=None,
        guard=True,
        multipliers="rademacher",
        sampler="auto",
        flip=None,
    )
    panel = read_staggered(
        formula,
        data,
        treatment,
        unit=unit,
        time=time,
        cluster=cluster,
        weights=weights,
        by=by,
        env=capture_environment(CALLER),
    )
    fitted = DiDEstimator(panel, Settings(estimator, controls, method, rho, weights_from), options)
    issue(fitted.notes(0.05))
    return DiDResults(fitted)
