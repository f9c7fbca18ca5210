"""The numbers and text that a fit hands to the tables and plots."""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import pandas as pd

from invreg._typing import Floats
from invreg.notes import Note
from invreg.storage import Stored

TABLE_COLUMNS = ["coef", "pvalue", "ci_lower", "ci_upper"]


class FinishedTest(Protocol):
    """The attributes of a `HypothesisResult` that tables and plots read."""

    @property
    def statistic(self) -> float: ...

    @property
    def pvalue(self) -> float: ...

    @property
    def null_distribution(self) -> Floats: ...

    @property
    def null_hypothesis(self) -> str: ...

    @property
    def guarantee(self) -> str: ...

    @property
    def method(self) -> str: ...

    @property
    def statistic_name(self) -> str: ...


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
    sampler: str = "independent"
    second_cluster: tuple[str, int] | None = None
    rsquared_adj: float = math.nan
    rsquared_within: float = math.nan
    outcome_mean: float = math.nan
    title: str = "Invariance-Based Regression Results"
    estimator: str = "OLS"
    assumption: str = "Invariance"  # a summary's label for `invariance`
    # A summary's labels for the null and the p-value of the test above its table.
    headline: tuple[str, str] = ("Global null", "Global p-value")
    rsquared_name: str = "R-squared"
    details: tuple[tuple[str, str], ...] = ()  # more lines for a summary, each with its label
    exponentiated: str | None = None  # the kind of ratio shown, such as "odds ratio", if any
    test: str = ""  # the model's own test, as a table names it, such as "Anderson-Rubin"
    # For a methods section. Name a work with `phrases.cite`, and add it to `REFERENCES`.
    estimation: str = "least squares"  # completes "We estimated the model by ..."
    testing: str = ""  # whole sentences on what is tested; those on the resampling follow
    first_stage: tuple[tuple[str, float], ...] = ()  # each endogenous regressor's classical F
    selection: tuple[int, int] | None = None  # the numbers of controls chosen, and of candidates
    has_controls: bool | None = None  # None if a table can tell from the coefficients it omits
    calendar: str | None = None  # how the model's times were read
    # The mean outcome of the model's own control group, and words for that group.
    control: tuple[float, str] | None = None
    factors: tuple[str, ...] = ()  # variables that enter as dummies, if no design shows them
    variant: str = ""  # what a table adds to the `estimator`, to tell it from its usual form
    fits_effects: bool = True  # False if the `absorbed` effects say nothing of the estimator
    # Whether the test above a summary's table is of all the slopes, and not a model's own.
    has_global_test: bool = field(default=True, repr=False)
    has_pseudo_rsquared: bool = field(default=False, repr=False)
    # The `invariance` without its opening "after weighting", if it is the fit's own.
    unweighted_invariance: str | None = field(default=None, repr=False)

    @property
    def as_estimated(self) -> "ModelFacts":
        """These facts, less any effects that the estimator does not fit, and their R-squared."""
        if self.fits_effects:
            return self
        return replace(self, absorbed=(), rsquared=math.nan, rsquared_adj=math.nan)

    @property
    def no_effect(self) -> float:
        """The value that the coefficients' p-values test."""
        return 1.0 if self.exponentiated else 0.0

    @property
    def clusters(self) -> list[tuple[str, int]]:
        """The name and the number of clusters of each dimension."""
        return [cluster for cluster in (self.cluster, self.second_cluster) if cluster]


@dataclass(frozen=True, eq=False)
class SummaryContent(Stored, kind="SummaryContent"):
    """The content of one model's summary."""

    facts: ModelFacts
    global_test: FinishedTest | None  # None if the model has only an intercept
    # Columns coef, pvalue, ci_lower and ci_upper, by term. It is empty for a wide model.
    coefficients: pd.DataFrame
    guarantees: dict[str, str]  # for each term that has a p-value
    alpha: float
    notes: tuple[str, ...]  # the sentences under a summary
    remarks: tuple[Note, ...] = ()  # the notes as data, for the footnote of `summary_col`
    sets: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # confidence sets
    inference: dict[str, str] = field(default_factory=dict)  # the name of each term's test
