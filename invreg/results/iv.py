"""The results of a model with instruments."""

from dataclasses import replace

import pandas as pd

from invreg.design import InstrumentedDesign, in_prose, listing
from invreg.estimators.iv import IVEstimator
from invreg.inference.options import FitOptions
from invreg.remarks import issue
from invreg.report.content import ModelFacts
from invreg.report.number_format import format_number, format_pvalue
from invreg.results.base import Results
from invreg.results.blocks import Blocks


class IVResults(Results, kind="IVResults"):
    """Two-stage least squares, with Anderson-Rubin tests and sets, from `iv_test`.

    `params` has every coefficient. The tables, `pvalues` and `conf_int` have the endogenous ones,
    and `pvalues` is NaN if there are several, which get a joint test. The tests must give
    every endogenous coefficient a value. `resid` is taken at the actual endogenous regressors, so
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
    _released_estimator = IVEstimator

    def __init__(self, model: InstrumentedDesign, options: FitOptions):
        super().__init__(IVEstimator(model, options))
        issue(self._estimator.checked())

    @property
    def first_stage(self) -> pd.DataFrame:
        """By endogenous regressor: the instruments' `pvalue`, classical `F` and partial R2."""
        columns = ["pvalue", "F", "partial_rsquared"]
        return pd.DataFrame(self._estimator.first_stage, list(self._tabled), columns)

    def blocks(self) -> Blocks:
        """Return the blocks that "exact" flips, or that "block-t" compares.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        return Blocks._of(self._fit, *self._fit.hypothesis_for(self._estimator.model.instruments))

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        model = self._estimator.model
        instruments = [model.reduced.names[j] for j in model.instruments]
        stages = "; ".join(
            f"{name}: p = {format_pvalue(pvalue)}, classical F = {format_number(classical, 1)}"
            for name, pvalue, classical, _ in self.first_stage.itertuples()
        )
        return replace(
            super().facts,
            title="Instrumental Variables Results, with Anderson-Rubin Tests",
            estimator="2SLS",
            test="Anderson-Rubin",
            estimation=f"two-stage least squares, instrumenting {in_prose(self._tabled)} with "
            f"{in_prose(instruments)}",
            testing="We used the test of Anderson and Rubin (1949), which allows for weak "
            "instruments.",
            first_stage=tuple(self.first_stage["F"].items()),
            details=(("Instruments", ", ".join(instruments)), ("First stage", stages)),
            headline=("Joint null", "Joint p-value"),
        )

    def __repr__(self) -> str:
        return (
            f"<IVResults: {self.design.outcome} on {listing(self._tabled)}, {self.nobs:,} rows, "
            f"method={self.method!r}, seed={self.seed}; see .summary()>"
        )
