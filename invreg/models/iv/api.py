"""`iv_test`, the linear model with instruments, and its results."""

from dataclasses import replace
from typing import Any

import pandas as pd

from invreg._typing import InvarianceName, MethodName, Missing, Multipliers, Sampler, Seed
from invreg.arguments import CALLER, names_unknown_options
from invreg.core.groups.base import Group
from invreg.core.options import FitOptions
from invreg.design import (
    capture_environment,
    design_with_extras,
    split_formula,
    with_blocks,
    with_serial,
)
from invreg.design.extras import with_columns
from invreg.estimators.options import SIGN, fit_options
from invreg.exceptions import InvregError
from invreg.models.iv import notes
from invreg.models.iv.estimator import IVEstimator
from invreg.models.iv.several import SeveralEndogenous
from invreg.models.iv.two_stage import InstrumentedDesign
from invreg.notes import issue
from invreg.phrases import listing
from invreg.report.content import ModelFacts
from invreg.report.layout import format_number, format_pvalue
from invreg.results.base import Results
from invreg.results.diagnostics import Blocks


class IVResults(Results, kind="IVResults"):
    """Two-stage least squares, with Anderson-Rubin tests and sets, from `iv_test`.

    `params` has every coefficient. The tables, `pvalues` and `conf_int` have the endogenous ones,
    and no test may involve a control. `resid` is taken at the actual endogenous regressors, so
    `rsquared` can be negative.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.iv_test("murder ~ urban | poverty ~ hs_grad", states, rng=1)
    >>> res.first_stage.round(2)
             pvalue      F  partial_rsquared
    poverty     0.0  86.77              0.64
    """

    _estimator: IVEstimator

    def __init__(self, model: InstrumentedDesign, options: FitOptions):
        estimator_type = SeveralEndogenous if len(model.endogenous) > 1 else IVEstimator
        super().__init__(estimator_type(model, options))
        issue(self._estimator.check_identification())

    @property
    def first_stage(self) -> pd.DataFrame:
        """By endogenous regressor: the instruments' `pvalue`, classical `F` and partial R2."""
        rows = [row[:3] for row in self._estimator.first_stage]
        return pd.DataFrame(rows, list(self._tabled), ["pvalue", "F", "partial_rsquared"])

    @property
    def robust_f(self) -> pd.Series:
        """Each first stage's F with a robust variance: HC1, or CR1 for the fit's clusters."""
        return pd.Series([row[3] for row in self._estimator.first_stage], list(self._tabled))

    @property
    def overidentification(self) -> pd.Series:
        """Hansen's test that the instruments agree: its `statistic`, `df` and chi-squared `pvalue`.

        It takes the fit's clusters, and holds in large samples. It is NaN without an instrument to
        spare, or without more clusters than instruments.
        """
        return pd.Series(self._estimator.overidentification, ["statistic", "df", "pvalue"])

    def blocks(self) -> Blocks:
        """Return the blocks that "exact" flips, or that "block-t" compares.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        return Blocks._from_hypothesis(self._fit, *self._estimator.instruments_null)

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        model = self._estimator.model
        instruments = [model.reduced.names[j] for j in model.instruments]
        kind = "clustered" if self.design.cluster else "robust"
        stages = "; ".join(
            f"{name}: p = {format_pvalue(pvalue)}, classical F = {format_number(classical, 1)}, "
            f"{kind} F = {format_number(self.robust_f[name], 1)}"
            for name, pvalue, classical, _ in self.first_stage.itertuples()
        )
        details = [("Instruments", ", ".join(instruments)), ("First stage", stages)]
        statistic, df, pvalue = self._estimator.overidentification
        if statistic >= 0:
            agreement = f"{format_number(statistic, 2)} on {df} df, p = {format_pvalue(pvalue)}"
            details.append(("Hansen's J", agreement))
        return replace(
            super().facts,
            title="Instrumental Variables Results, with Anderson-Rubin Tests",
            estimator="2SLS",
            test="Anderson-Rubin",
            estimation=notes.estimation_phrase(self._tabled, instruments),
            testing=notes.testing_sentence(allows_weak=self._estimator.form != "fitted"),
            first_stage=tuple(self.first_stage["F"].items()),
            details=tuple(details),
            headline=("Joint null", "Joint p-value"),
            has_global_test=False,
        )

    def __repr__(self) -> str:
        return (
            f"<IVResults: {self.design.outcome} on {listing(self._tabled)}, {self.nobs:,} rows, "
            f"method={self.method!r}, seed={self.seed}; see .summary()>"
        )


@names_unknown_options
def iv_test(
    formula: str,
    data: Any,
    *,
    invariance: InvarianceName | Group = SIGN,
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
    blocks: Any = None,
    flip: str | None = None,
    serial: Any = None,
    stretches: int | None = None,
) -> IVResults:
    """Fit two-stage least squares, with tests that hold however weak the instruments are.

    To test that an endogenous ``d`` has the coefficient ``b``, it tests the instruments in the
    regression of ``y - b * d`` on them and the controls, as Anderson and Rubin proposed. Any
    other endogenous regressors are estimated under that null, if they are strongly identified.
    If not, the test must reject whatever their coefficients are.

    Parameters
    ----------
    formula : str
        As fixest spells it, ``"y ~ x | d ~ z"`` or ``"y ~ x | state + year | d ~ z"``; or as
        linearmodels does, ``"y ~ x + [d ~ z]"``. There is an intercept unless you take it out.
    data, invariance, cluster, absorb, weights, n_resamples, rng, missing, n_jobs
        As in `ols_test`.
    method, guard, multipliers, sampler, blocks, flip, serial, stretches
        As in `ols_test`. With ``method="exact"``, the test holds its level in any sample.
        Several instruments must identify one effect, unless ``method="auto"`` finds them strong.

    Returns
    -------
    IVResults
        Estimates, the first stage, tests and confidence sets.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> res = invreg.iv_test("murder ~ urban | poverty ~ hs_grad", states, rng=1)
    >>> round(float(res.params["poverty"]), 3), len(res.confidence_set("poverty"))
    (0.616, 1)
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
    model = _read_instrumented(
        formula,
        data,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
        time=serial,
    )
    reduced = with_serial(with_blocks(model.reduced, blocks, data), serial, data, stretches)
    structural = replace(model.structural, serial=reduced.serial, calendar=reduced.calendar)
    structural = replace(structural, cluster=reduced.cluster, second_cluster=reduced.second_cluster)
    return IVResults(replace(model, reduced=reduced, structural=structural), options)


def _read_instrumented(formula: str, data: Any, **options: Any) -> InstrumentedDesign:
    """Build the structural and the reduced form. `options` go to `design_with_extras`."""
    parts = split_formula(formula)
    if parts.endogenous is None or parts.instruments is None:
        raise InvregError(
            "The formula has no instruments. Write it as 'y ~ x | d ~ z' or 'y ~ x + [d ~ z]', "
            "or use `invreg.ols_test`."
        )
    sides = {"endogenous": parts.endogenous, "instruments": parts.instruments}
    built = design_with_extras(parts.without_instruments, data, blocks=sides, **options)
    controls = replace(built.design, formula=formula)
    endogenous, instruments = built.blocks["endogenous"], built.blocks["instruments"]
    # A term that is also a control is missing from its block, so read those terms on their own.
    alone = design_with_extras(f"~ {parts.endogenous}", data, has_outcome=False, env=options["env"])
    expected = (*endogenous.terms, "Intercept")
    if also_controls := [term for term in alone.design.terms if term not in expected]:
        raise InvregError(
            f"{listing(also_controls)} is both a control and endogenous. Take it out of the "
            "controls."
        )
    if also_instruments := [term for term in endogenous.terms if term in instruments.terms]:
        raise InvregError(
            f"{listing(also_instruments)} is its own instrument. If it is exogenous, make it a "
            "control."
        )
    if not endogenous.names or len(instruments.names) < len(endogenous.names):
        raise InvregError(
            f"The model has {len(endogenous.names)} endogenous columns and "
            f"{len(instruments.names)} instruments that are not controls. It needs at least one "
            "of the first, and at least as many of the second."
        )
    structural, reduced = with_columns(controls, endogenous), with_columns(controls, instruments)
    return InstrumentedDesign(structural, reduced, len(controls.names))
