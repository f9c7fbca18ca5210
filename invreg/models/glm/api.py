"""Fit a generalised linear model with `glm_test`, and ask questions of its `GLMResults`."""

import copy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from invreg._typing import (
    Alternative,
    Floats,
    MethodName,
    Missing,
    Multipliers,
    Pieces,
    Sampler,
    Seed,
)
from invreg.arguments import CALLER, finite_numbers, names_unknown_options
from invreg.core.options import FitOptions
from invreg.design import Design, capture_environment
from invreg.estimators.checks import collinear
from invreg.estimators.options import SIGN, fit_options
from invreg.exceptions import InvregError
from invreg.models.glm.estimator import GLMEstimator
from invreg.models.glm.fit import ScoreFit
from invreg.models.glm.inputs import checked_model, glm_design, read_family
from invreg.notes import issue
from invreg.report.content import ModelFacts
from invreg.results.base import Results

_RATIOS = {"Logit": "odds ratio", "Log": "ratio"}


class GLMResults(Results, kind="GLMResults"):
    """A generalised linear model, with score tests and intervals, from `glm_test`.

    `Results` describes its methods. Each test refits the model under its null, so an
    interval takes some ten fits; name `terms` to save time.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> res = invreg.glm_test("GRADE ~ PSI + GPA", spector.load_pandas().data, rng=1)
    >>> res.exponentiated().params.round(1).to_dict()
    {'Intercept': 0.0, 'PSI': 10.4, 'GPA': 21.4}
    """

    _estimator: GLMEstimator

    def __init__(self, estimator: GLMEstimator):
        super().__init__(estimator)
        issue(collinear(estimator.fit) + estimator.notes(0.05))

    def exponentiated(self) -> "GLMResults":
        """Return the same results as odds ratios, or as rate ratios for a log link.

        Returns
        -------
        GLMResults
            Its `params`, intervals, `pvalue_curve`, tables and plots are on the scale of ratios.
            The null values of `partial_test` and `test` stay on that of coefficients.
        """
        if (link := self._estimator.link_name) not in _RATIOS:
            raise InvregError(f"Only a logit or a log link gives ratios; this one is {link}.")
        # `__init__` would warn of the fit again. Both scales share their tests, and the record of
        # which of those have warned.
        ratios = object.__new__(type(self))
        ratios._estimator, ratios._findings = self._estimator, self._findings
        ratios._shows_ratios = True
        return ratios

    @property
    def family(self) -> Any:
        """The statsmodels family, with its link."""
        return copy.deepcopy(self._estimator.fit.family)

    @property
    def params(self) -> pd.Series:
        """The estimates: NaN if not identified, and infinite under separation."""
        return self._on_shown_scale(super().params)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return pd.Series(self._estimator.means, index=self.design.index, copy=True)

    @property
    def rsquared(self) -> float:
        """The share of the deviance that the regressors and absorbed effects explain."""
        return self._estimator.rsquared

    @property
    def rsquared_adj(self) -> float:
        """NaN: a GLM has none."""
        return np.nan

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        if not self._shows_ratios:
            return super().facts
        is_count = type(self.family).__name__ in ("Poisson", "NegativeBinomial")
        ratio = "rate ratio" if is_count else _RATIOS[self._estimator.link_name]
        return replace(super().facts, exponentiated=ratio)

    def pvalue_curve(
        self, term: str, values: Any, *, alternative: Alternative = "two-sided"
    ) -> Floats:
        """Return the p-value of each null value of a coefficient, refitting for each.

        Parameters
        ----------
        term, values, alternative
            As in `Results.pvalue_curve`. After `exponentiated`, `values` are ratios.

        Returns
        -------
        ndarray
            One p-value for each value; NaN where its null model has no fit.
        """
        if self._shows_ratios:
            if ((values := finite_numbers("values", values)) <= 0).any():
                raise InvregError("`values` are ratios here, so they must be positive.")
            values = np.log(values)
        return super().pvalue_curve(term, values, alternative=alternative)

    def _on_shown_scale(self, values: Any) -> Any:
        """Turn coefficients into ratios, if these results show ratios."""
        with np.errstate(over="ignore"):
            return np.exp(values) if self._shows_ratios else values

    def _sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        shown = self._on_shown_scale
        return [
            [(float(shown(low)), float(shown(high))) for low, high in pieces]
            for pieces in super()._sets(positions, alpha, alternative)
        ]

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"ratios": self._shows_ratios}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._shows_ratios = state["ratios"]

    def __repr__(self) -> str:
        return (
            f"<GLMResults: {self.design.outcome} on {len(self.design.names):,} regressors, "
            f"{type(self.family).__name__}, {self.nobs:,} rows, seed={self.seed}; "
            "see .summary()>"
        )


@names_unknown_options
def glm_test(
    formula: str,
    data: Any,
    family: Any = "binomial",
    *,
    offset: Any = None,
    exposure: Any = None,
    invariance: Literal["sign"] = SIGN,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: MethodName = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = "auto",
    flip: str | None = None,
) -> GLMResults:
    """Fit a generalised linear model, with score tests that allow for a wrong variance.

    A test fits the null model, and flips the signs of its rows' or clusters' scores. It is
    asymptotic, and needs the model of the mean to be right, but not the family's variance.

    Parameters
    ----------
    formula : str
        As in `ols_test`. It may also hold an offset, as in ``"y ~ x + offset(np.log(t))"``. A
        binomial outcome may be two counts, as ``cbind(successes, failures)`` or
        ``successes + failures``.
    data, cluster, n_resamples, rng, missing, n_jobs, guard, multipliers, sampler, flip
        As in `ols_test`.
    family : {"binomial", "logit", "probit", "poisson"} or a statsmodels family
        The first two are the same. For another link, pass a family such as
        ``sm.families.Binomial(sm.families.links.CLogLog())``.
    offset : str or array_like, optional
        A term of the linear predictor whose coefficient is 1.
    exposure : str or array_like, optional
        The time or population at risk. Its log joins the offset, so it needs a log link.
    invariance : {"sign"}
        A GLM's residuals are not exchangeable, so they can only be flipped.
    absorb : str, array_like or list of them, optional
        Fixed effects. A group whose outcomes are all 0, or all 1 in a binomial model, says
        nothing of the coefficients; its rows are dropped, and the summary counts them.
    weights : str or array_like, optional
        statsmodels' ``var_weights``; for a binomial share, the number of trials.
    method : {"studentized", "auto", "jackknife", "residual", "wild"}
        As in `ols_test`. "jackknife" needs clusters, and "auto" chooses it only with them.
        "residual" is the test of the effective score.

    Returns
    -------
    GLMResults
        Estimates, tests and intervals.

    References
    ----------
    Hemerik, Goeman and Finos (2020), "Robust testing in generalized linear models by sign
    flipping score contributions", Journal of the Royal Statistical Society B 82, 841-864.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> res = invreg.glm_test("GRADE ~ PSI + GPA", spector.load_pandas().data, "binomial", rng=1)
    >>> res.partial_test("PSI").pvalue < 0.05
    True
    """
    options = fit_options(
        invariance=invariance,
        method=method,
        n_resamples=n_resamples,
        rng=rng,
        n_jobs=n_jobs,
        guard=guard,
        multipliers=multipliers,
        sampler=sampler,
        flip=flip,
    )
    family = read_family(family)
    design, whole_offset = glm_design(
        formula,
        data,
        family,
        offset=offset,
        exposure=exposure,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    return fitted_glm(design, options, family, whole_offset)


def fitted_glm(design: Design, options: FitOptions, family: Any, offset: Floats) -> GLMResults:
    """Check a model, from a formula or from statsmodels, and fit it."""
    design, offset = checked_model(design, options, family, offset)
    return GLMResults(GLMEstimator(ScoreFit(design, options, family, offset)))
