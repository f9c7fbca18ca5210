"""A statsmodels fit as a column of a table, with its own estimates, errors and intervals.

Read the list of models, and the terms, that a table or plot compares.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design import Design, columns_of
from invreg.design.syntax import split_outside_brackets
from invreg.design.table import variable_labels
from invreg.exceptions import InvregError
from invreg.report.content import TABLE_COLUMNS, ModelFacts, SummaryContent

_ERRORS = {
    "nonrobust": "classical",
    "cluster": "clustered",
    "hac-panel": "panel HAC",
    "hac-groupsum": "Driscoll-Kraay",
    "bias_reduced": "bias-reduced",
}

Terms = str | Iterable[str]
Models = Any  # a result of invreg or statsmodels, a list or a dict of them, or a list with dicts


def is_statsmodels_fit(fitted: Any) -> bool:
    is_theirs = any(kind.__module__.startswith("statsmodels.") for kind in type(fitted).__mro__)
    return is_theirs and all(hasattr(fitted, name) for name in ("model", "params", "conf_int"))


class StatsmodelsColumn:
    """Answers what tables ask of a model. Every number is read from the fit as it is."""

    is_wide = False

    def __init__(self, fitted: Any):
        self._fitted, model = fitted, fitted.model
        if np.ndim(fitted.params) != 1:
            raise InvregError(
                f"A {type(model).__name__} fit has several equations, so it is not one column. "
                "Use statsmodels' own tables for it."
            )
        names = tuple(map(str, getattr(fitted.params, "index", model.exog_names)))
        if len(names) != len(fitted.params):
            names = tuple(map(str, model.data.param_names))
        # A mixed model's other parameters are variances, on a scale that its own summary undoes.
        names = names[: getattr(model, "k_fe", None)]
        # statsmodels 0.15 renamed patsy's description of the formula.
        spec = getattr(model.data, "model_spec", getattr(model.data, "design_info", None))
        slices = getattr(spec, "term_name_slices", {})
        terms = {term: tuple(range(len(names))[columns]) for term, columns in slices.items()}
        constants = [j for j, name in enumerate(names) if name in ("Intercept", "const")]
        # It has no rows, and serves only to look terms up as for any other model.
        self.design = Design(
            y=np.empty(0),
            X=np.empty((0, len(names))),
            outcome=str(model.endog_names),
            names=names,
            terms=terms or {name: (j,) for j, name in enumerate(names)},
            intercept=constants[0] if constants else None,
            index=pd.Index([]),
            labels=variable_labels(getattr(model.data, "frame", None)),
        )
        self._tabled = names

    @property
    def facts(self) -> ModelFacts:
        fitted, model = self._fitted, self._fitted.model
        is_linear = type(model).__name__ in ("OLS", "WLS", "GLS", "GLSAR", "IV2SLS")
        clusters = [*self._clusters(), None, None]
        return ModelFacts(
            outcome=self.design.outcome,
            formula=None,
            nobs=int(self._number("nobs") if hasattr(fitted, "nobs") else len(model.endog)),
            dropped={},
            n_regressors=len(self._tabled),
            df_model=self._number("df_model"),
            df_resid=self._number("df_resid"),
            rsquared=self._number("rsquared" if is_linear else "prsquared"),
            cluster=clusters[0],
            second_cluster=clusters[1],
            absorbed=(),
            weights=self._weights(),
            invariance="",
            method=self._errors,
            n_resamples=0,
            enumerated=False,
            seed=0,
            rsquared_adj=self._number("rsquared_adj") if is_linear else math.nan,
            outcome_mean=self._outcome_mean(),
            estimator=self._estimator(),
            rsquared_name="R-squared" if is_linear else "Pseudo R-squared",
        )

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.asarray(self._fitted.bse)[: len(self._tabled)], self._tabled)

    def summary_frame(
        self, terms: str | Iterable[str] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        fitted = self._fitted
        numbers = np.column_stack([fitted.params, fitted.pvalues, fitted.conf_int(alpha)])
        table = pd.DataFrame(numbers[: len(self._tabled)], list(self._tabled), TABLE_COLUMNS)
        if terms is None:
            return table
        return table.iloc[columns_of(self.design, terms) if terms else []]

    def _content(
        self, terms: str | Iterable[str] | None, alpha: float, with_global: bool = True
    ) -> SummaryContent:
        table = self.summary_frame(terms, alpha)
        inference = dict.fromkeys(table.index, self._errors)
        return SummaryContent(self.facts, None, table, {}, alpha, (), inference=inference)

    @property
    def _errors(self) -> str:
        kind = str(getattr(self._fitted, "cov_type", "nonrobust"))
        if type(self._fitted.model).__name__ in ("QuantReg", "RLM"):
            kind = "asymptotic"  # their `cov_type` says "nonrobust", whichever sandwich was used
        elif type(self._fitted.model).__name__ == "PHReg" and self._clusters():
            kind = "cluster"
        return f"{_ERRORS.get(kind.lower(), kind)} SE"

    def _number(self, name: str) -> float:
        return float(getattr(self._fitted, name, math.nan))

    def _estimator(self) -> str:
        model = self._fitted.model
        name = type(model).__name__
        if name != "GLM":
            return {"WLS": "OLS", "IV2SLS": "2SLS", "PHReg": "Cox"}.get(name, name)
        family, link = type(model.family).__name__, type(model.family.link).__name__
        if family == "Binomial" and link.lower() in ("logit", "probit"):
            return link.capitalize()
        is_usual = type(model.family.link) is type(type(model.family)().link)
        return family if is_usual else f"{family}, {link.lower()} link"

    def _clusters(self) -> list[tuple[str, int]]:
        groups = getattr(self._fitted, "cov_kwds", {}).get("groups")
        if groups is None and not hasattr(self._fitted.model, "k_fe"):  # GEE and Cox models
            groups = getattr(self._fitted.model, "groups", None)
        if groups is None:
            return []
        frame = pd.DataFrame(dict(enumerate(groups)) if isinstance(groups, tuple) else groups)
        return [
            (name if isinstance(name, str) else "groups", ids.nunique())
            for name, ids in frame.items()
        ]

    def _weights(self) -> str | None:
        """Return a stand-in for the name of the weights, which statsmodels does not keep."""
        model = self._fitted.model
        if type(model).__name__ == "RLM":
            return None  # its weights are estimated
        names = ("freq_weights", "var_weights") if hasattr(model, "var_weights") else ("weights",)
        found = (getattr(model, name, None) for name in names)
        return "Yes" if any(w is not None and np.ptp(w) > 0 for w in found) else None

    def _outcome_mean(self) -> float:
        model = self._fitted.model
        if self._weights() is None:
            return float(np.mean(model.endog))
        is_glm = hasattr(model, "var_weights")
        weights = model.var_weights * model.freq_weights if is_glm else model.weights
        return float(np.average(model.endog, weights=weights))


class FittedModel(ABC):
    """What tables and plots need of a model's results. `invreg.Results` documents each member."""

    @property
    @abstractmethod
    def design(self) -> Design: ...

    @property
    @abstractmethod
    def params(self) -> pd.Series: ...

    @property
    @abstractmethod
    def is_wide(self) -> bool: ...

    @property
    @abstractmethod
    def invariance(self) -> Any: ...

    @property
    @abstractmethod
    def df_resid(self) -> int: ...

    @property
    @abstractmethod
    def resid(self) -> pd.Series: ...

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series: ...

    @property
    @abstractmethod
    def facts(self) -> ModelFacts: ...

    @property
    def _tabled(self) -> tuple[str, ...]:
        """The coefficients that are shown unless others are named."""
        return self.design.names

    @abstractmethod
    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame: ...

    @abstractmethod
    def conf_int(
        self, alpha: float = 0.05, terms: Terms | None = None, *, simultaneous: bool = False
    ) -> pd.DataFrame: ...

    @abstractmethod
    def confidence_set(self, term: str, alpha: float = 0.05) -> list[tuple[float, float]]: ...

    @abstractmethod
    def pvalue_curve(self, term: str, values: Any) -> Floats: ...

    @abstractmethod
    def _content(
        self, terms: Terms | None, alpha: float, with_global: bool = True
    ) -> SummaryContent: ...


TabledModel = FittedModel | StatsmodelsColumn


def interaction_key(name: str) -> tuple[str, ...]:
    """Return what the spellings of one interaction have in common."""
    return tuple(sorted(split_outside_brackets(name, ":"))) if ":" in name else (name,)


def checked_model(res: Any) -> FittedModel:
    if not isinstance(res, FittedModel):
        raise InvregError(
            f"Expected a fitted model of invreg; got {type(res).__name__}. Convert a "
            "statsmodels fit with `invreg.from_statsmodels`."
        )
    return res


def _tabled_model(res: Any) -> TabledModel:
    if isinstance(res, FittedModel):
        return res
    if is_statsmodels_fit(res):
        return StatsmodelsColumn(res)
    raise InvregError(
        f"Expected a fitted model of invreg or statsmodels; got {type(res).__name__}."
    )


def named_models(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[TabledModel]]:
    is_list = isinstance(results, Iterable) and not isinstance(results, Mapping)
    found: list[tuple[Any, Any]] = []
    for entry in results if is_list else [results]:
        # A dict, such as the result of `ols_test_outcomes`, brings its own names.
        found += entry.items() if isinstance(entry, Mapping) else [(f"({len(found) + 1})", entry)]
    models = [_tabled_model(model) for _, model in found]
    if not models:
        raise InvregError("There are no models to show; pass at least one.")
    if names is None:
        names = [name for name, _ in found]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != len(models):
        raise InvregError(f"`model_names` has {len(listed)} names for {len(models)} models.")
    return listed, models


def terms_by_model(
    models: list[TabledModel],
    terms: Terms | None,
    row_key: Callable[[str], tuple[str, ...]] = interaction_key,
) -> tuple[list[str], list[dict[str, str]]]:
    """Return the rows in order, and for each model the row of each coefficient that it shows.

    Coefficients with one `row_key`, such as ``a:b`` and ``b:a``, share a row, under the name that
    comes first.
    """
    shown: list[dict[str, str]] = [{} for _ in models]
    rows: dict[tuple[str, ...], str] = {}

    def place(own: dict[str, str], names: Iterable[str]) -> None:
        for name in names:
            if name in own:
                continue
            row = rows.setdefault(row_key(name), name)
            # If one model has two coefficients for a row, the one that it is not named after moves.
            if rival := next((other for other, taken in own.items() if taken == row), None):
                moved = rival if name == row else name
                own[name] = row
                own[moved] = rows.setdefault(("", moved), moved)
            own.setdefault(name, row)

    if terms is None:
        for res, own in zip(models, shown, strict=True):
            place(own, () if res.is_wide else res._tabled)
    for term in [terms] if isinstance(terms, str) else () if terms is None else terms:
        errors = []
        for res, own in zip(models, shown, strict=True):
            try:
                place(own, [res.design.names[j] for j in columns_of(res.design, term)])
            except InvregError as error:
                errors.append(error)
        if len(errors) == len(models):
            raise errors[-1]
    return list(dict.fromkeys(rows.values())), shown
