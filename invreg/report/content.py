"""What a fit hands to the tables: finished numbers and plain words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from invreg.storage import Stored

if TYPE_CHECKING:
    from invreg.results.hypothesis_result import HypothesisResult

TABLE_COLUMNS = ["coef", "pvalue", "ci_lower", "ci_upper"]


@dataclass(frozen=True, eq=False)
class ModelFacts(Stored, kind="ModelFacts"):
    """Everything about a fit that a table may show, apart from its tests."""

    outcome: str
    formula: str | None
    nobs: int
    dropped: dict[str, int]  # rows dropped, by reason
    n_regressors: int  # columns of the design, the intercept included
    df_model: float
    df_resid: float
    rsquared: float
    cluster: tuple[str, int] | None  # name and number of clusters
    absorbed: tuple[tuple[str, int], ...]  # name and number of levels of each effect
    weights: str | None
    invariance: str  # the assumption as a phrase, such as "errors are symmetric about zero"
    method: str
    n_resamples: int  # the size of the group, if enumerated
    enumerated: bool
    seed: int


@dataclass(frozen=True, eq=False)
class SummaryContent(Stored, kind="SummaryContent"):
    """The content of one model's summary."""

    facts: ModelFacts
    global_test: "HypothesisResult | None"  # None if the model has only an intercept
    # Columns coef, pvalue, ci_lower and ci_upper, by term. It has no rows when p > n.
    coefficients: pd.DataFrame
    guarantees: dict[str, str]  # for each term that has a p-value
    alpha: float
    notes: tuple[str, ...]  # whole sentences
