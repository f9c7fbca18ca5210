"""What the columns of all other packages share. A subclass says where its package keeps things."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design import Design
from invreg.report.content import TABLE_COLUMNS, ModelFacts, SummaryContent
from invreg.report.estimates import Estimates
from invreg.report.spellings import spelt_like

# Words for the packages' codes of their covariances. Any other code, such as "HC3", stays.
_COVARIANCES = {
    **dict.fromkeys(["nonrobust", "iid", "unadjusted", "homoskedastic"], "classical"),
    **dict.fromkeys(["cluster", "clustered", "crv1"], "clustered"),
    **dict.fromkeys(["hac-groupsum", "dk"], "Driscoll-Kraay"),
    **dict.fromkeys(["robust", "heteroskedastic"], "robust"),
    "hetero": "HC1",
    "crv3": "clustered CR3",
    "nw": "Newey-West",
    "kernel": "HAC",
    "hac-panel": "panel HAC",
    "nid": "sandwich",
    "bias_reduced": "bias-reduced",
    "fama-macbeth standard cov": "Fama-MacBeth",
    "fama-macbeth kernel cov": "Fama-MacBeth HAC",
}


class ForeignFit(Estimates):
    """Another package's fit, with its own estimates, standard errors, p-values and intervals."""

    uses_formulaic = True
    _fitted: Any
    _own_names: Sequence[str]  # the package's names for the coefficients in `design`
    _spec: Any = None  # formulaic's record of the formula, if the fit has kept it

    @abstractmethod
    def _numbers(self, alpha: float) -> Floats:
        """Return the `TABLE_COLUMNS` of each coefficient."""

    @abstractmethod
    def _errors(self) -> Floats: ...

    @abstractmethod
    def _covariance(self) -> str:
        """Return the package's code for the kind of standard errors."""

    @abstractmethod
    def _clusters(self) -> list[tuple[str, int]]:
        """Return each dimension's name and number of clusters, which is 0 if it is not known."""

    @abstractmethod
    def _own_facts(self) -> dict[str, Any]:
        """Return fields of `ModelFacts`, with the number of rows and the estimator among them."""

    @abstractmethod
    def _outcome(self) -> Floats | None: ...

    @abstractmethod
    def _weights(self) -> Floats | None: ...

    @abstractmethod
    def _regressors(self, names: Sequence[str]) -> Floats | None:
        """Return some columns, by the package's names, before any effects were absorbed."""

    @cached_property
    def facts(self) -> ModelFacts:
        clusters, outcome = [*self._clusters(), None, None], self._outcome()
        weights, kind = self._unequal_weights(), self._covariance()
        facts = ModelFacts(
            outcome=self.design.outcome,
            formula=None,
            nobs=0,
            dropped={},
            n_regressors=len(self._tabled),
            df_model=math.nan,
            df_resid=math.nan,
            rsquared=math.nan,
            cluster=clusters[0],
            second_cluster=clusters[1],
            absorbed=(),
            weights=None if weights is None else "Yes",  # few packages keep the weights' name
            invariance="",
            method=f"{_COVARIANCES.get(kind.lower(), kind)} SE",
            n_resamples=0,
            enumerated=False,
            seed=0,
            outcome_mean=math.nan if outcome is None else float(np.average(outcome, None, weights)),
        )
        return replace(facts, **self._own_facts())

    def _standard_errors(self, terms: list[str]) -> pd.Series:
        return pd.Series(self._errors(), self._tabled)[terms]

    def _with_rows(self, names: Sequence[str]) -> Design | None:
        own = dict(zip(self._tabled, self._own_names, strict=True))
        y, X = self._outcome(), self._regressors([own[name] for name in names])
        if y is None or X is None:
            return None
        return replace(self.design, y=y, X=X, names=tuple(names), weights=self._unequal_weights())

    def spell_like(self, others: Sequence[Design]) -> None:
        """Name the coefficients as some other models do, so that they share a table's rows."""
        names = [name for design in others for name in design.names]
        self.design = spelt_like(self.design, self._spec, names)

    def _whole_content(self, alpha: float) -> SummaryContent:
        table = pd.DataFrame(self._numbers(alpha), list(self._tabled), TABLE_COLUMNS)
        inference = dict.fromkeys(table.index, self.facts.method)
        return SummaryContent(self.facts, None, table, {}, alpha, (), inference=inference)

    def _unequal_weights(self) -> Floats | None:
        weights = self._weights()
        return np.ravel(weights) if weights is not None and np.ptp(weights) > 0 else None

    def _number(self, name: str) -> float:
        value = getattr(self._fitted, name, None)
        return math.nan if value is None else float(value)
