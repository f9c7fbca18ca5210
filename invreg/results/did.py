"""The results of a difference in differences."""

from dataclasses import replace

import numpy as np
import pandas as pd

from invreg.estimators.did import DiDEstimator
from invreg.exceptions import InvregError, check_alpha
from invreg.inference.inversion.one_treated import OneTreatedFunction
from invreg.report.content import ModelFacts
from invreg.results.base import Results
from invreg.results.hypothesis_result import HypothesisResult


class DiDResults(Results, kind="DiDResults"):
    """Average effects of a staggered treatment, from `did_test`.

    The tables, `pvalues` and `conf_int` have the average effect on the treated, under the
    treatment's name. `params` also has ``event_time[...]`` and ``cohort[...]``, which any method
    takes as `terms`. `design` has a column of booleans for the rows of each effect.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> firms["placebo"] = (firms.firm < "E") & (firms.year >= 1950)
    >>> res = invreg.did_test("invest ~ placebo", firms, "placebo", unit="firm", time="year")
    >>> res.method, len(res.cohorts())
    ('block-t', 1)
    """

    _estimator: DiDEstimator

    @property
    def estimate(self) -> float:
        """The average effect over all treated rows, at their weights."""
        return float(self._estimator.params[0])

    @property
    def pvalue(self) -> float:
        """The two-sided p-value of an average effect of zero."""
        return float(self.pvalues.iloc[0])

    @property
    def method(self) -> str:
        """The test of the average effect: "studentized", "block-t" or "lau-li"."""
        self._estimator.coefficients.pvalues([0])
        return self._estimator.methods[0]

    @property
    def n_resamples(self) -> int:
        """The number of draws in the test of the average effect, which may need none."""
        return super().n_resamples if self.method == "studentized" else 0

    def event_study(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the average effects by time since adoption, which is at 0.

        Those before adoption are placebo effects. The imputation estimator compares such a period
        with all other untreated ones, and Callaway and Sant'Anna's with the last before adoption.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The columns of `summary_frame`; ``band_lower`` and ``band_upper``, which cover all the
            rows at once; ``treated``, the number of treated clusters; and the test's ``method``.
        """
        return self._frame(self._estimator.effects.events, "event_time", alpha)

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
        return self._frame(self._estimator.effects.cohorts, "cohort", alpha)

    def pretrend_test(self) -> HypothesisResult:
        """Test that the placebo effects before adoption are all zero.

        The statistic is their least p-value. Event times that only one treated cluster has are
        left out if there are others, since their tests assume more.

        Returns
        -------
        HypothesisResult
            The joint test.
        """
        return self.partial_test([self.design.names[j] for j in self._estimator.pretrend_leads()])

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
        positions = self._positions(term)
        function = self._function(positions[0], "two-sided")
        if positions[1:] or not isinstance(function, OneTreatedFunction):
            raise InvregError(
                "Only a single effect with one treated cluster has a breakdown value."
            )
        return function.breakdown(check_alpha(alpha))

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        estimator, facts = self._estimator, super().facts
        settings, effects = estimator.settings, estimator.effects
        name = described = "Imputation"
        estimation = "the imputation estimator (Borusyak, Jaravel and Spiess 2024)"
        if settings.estimator != "imputation":
            name = "Callaway-Sant'Anna"
            against = f"against the {settings.controls.replace('-', ' ')} treated units"
            described = f"{name}, {against}"
            estimation = f"the estimator of Callaway and Sant'Anna (2021), {against}"
        cluster, count = facts.clusters[0]
        errors = facts.invariance
        if not self.n_resamples:
            errors = f"errors are independent across {cluster}, and normal"
        if self.method == "block-t":
            errors += ", with the same expected effect in each block"
        cohorts = f"{len(effects.cohorts):,} cohort{'s' * (len(effects.cohorts) > 1)}"
        treated = f"{effects.n_treated[0]:,} of {count:,} clusters, in {cohorts}"
        return replace(
            facts,
            title="Difference-in-Differences Results",
            estimator=name,
            estimation=estimation,
            has_controls=bool(estimator.data.design.names),
            details=(("Estimator", described), ("Treated", treated)),
            assumption="Assumptions",
            headline=("Joint null", "Joint p-value"),
            invariance=estimator.assumptions(errors),
            n_regressors=len(estimator.fit.design.names),
            n_resamples=self.n_resamples,
            enumerated=facts.enumerated and bool(self.n_resamples),
        )

    def _frame(self, positions: list[int], name: str, alpha: float) -> pd.DataFrame:
        estimator, terms = self._estimator, [self.design.names[j] for j in positions]
        frame = self.summary_frame(terms, alpha)
        bands = self.conf_int(alpha, terms, simultaneous=True)
        frame = frame.assign(
            band_lower=bands[0],
            band_upper=bands[1],
            treated=np.take(estimator.effects.n_treated, positions),
            method=[estimator.methods[j] for j in positions],
        )
        return frame.set_axis(pd.Index([estimator.effects.labels[j] for j in positions], name=name))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
