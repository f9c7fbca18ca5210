"""The models that tables and plots accept, and the rows in which their coefficients are compared.

`FittedModel` states what is needed of invreg's results. `StatsmodelsColumn` gives a statsmodels fit
the same members, so that it can stand beside them with its own estimates, errors and intervals.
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
from invreg.report.spellings import formula_terms, spelt_like

_STANDARD_ERROR_NAMES = {
    "nonrobust": "classical",
    "cluster": "clustered",
    "hac-panel": "panel HAC",
    "hac-groupsum": "Driscoll-Kraay",
    "bias_reduced": "bias-reduced",
}

Terms = str | Iterable[str]
Models = Any  # a result of invreg or statsmodels, a list or a dict of them, or a list with dicts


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


class StatsmodelsColumn:
    """A statsmodels fit as a column of a table. Every number is read from the fit as it is."""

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
        # Keep only a mixed model's fixed effects. Its other parameters are rescaled variances.
        names = names[: getattr(model, "k_fe", None)]
        # statsmodels 0.15 renamed patsy's description of the formula.
        spec = getattr(model.data, "model_spec", getattr(model.data, "design_info", None))
        self.formulaic_spec = spec if hasattr(spec, "encoder_state") else None
        terms = {}
        if spec is not None:
            # Some models put parameters of their own before the formula's columns.
            position = {name: j for j, name in enumerate(names)}
            places = [position.get(name, j) for j, name in enumerate(spec.column_names)]
            for term, columns in formula_terms(spec).items():
                terms[term] = tuple(places[j] for j in columns if places[j] < len(names))
        constants = [j for j, name in enumerate(names) if name in ("Intercept", "const")]
        # This design has no rows. It lets terms be looked up as for any other model.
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

    @property
    def _tabled(self) -> tuple[str, ...]:
        return self.design.names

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
            method=self._standard_error_name,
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

    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame:
        fitted = self._fitted
        numbers = np.column_stack([fitted.params, fitted.pvalues, fitted.conf_int(alpha)])
        table = pd.DataFrame(numbers[: len(self._tabled)], list(self._tabled), TABLE_COLUMNS)
        if terms is None:
            return table
        return table.iloc[columns_of(self.design, terms) if terms else []]

    def _content(
        self, terms: Terms | None, alpha: float, with_global: bool = True
    ) -> SummaryContent:
        table = self.summary_frame(terms, alpha)
        inference = dict.fromkeys(table.index, self._standard_error_name)
        return SummaryContent(self.facts, None, table, {}, alpha, (), inference=inference)

    @property
    def _standard_error_name(self) -> str:
        kind = str(getattr(self._fitted, "cov_type", "nonrobust"))
        if type(self._fitted.model).__name__ in ("QuantReg", "RLM"):
            kind = "asymptotic"  # their `cov_type` says "nonrobust", whichever sandwich was used
        elif type(self._fitted.model).__name__ == "PHReg" and self._clusters():
            kind = "cluster"
        return f"{_STANDARD_ERROR_NAMES.get(kind.lower(), kind)} SE"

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
        has_default_link = type(model.family.link) is type(type(model.family)().link)
        return family if has_default_link else f"{family}, {link.lower()} link"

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
        weights = (getattr(model, name, None) for name in names)
        return "Yes" if any(w is not None and np.ptp(w) > 0 for w in weights) else None

    def _outcome_mean(self) -> float:
        model = self._fitted.model
        if self._weights() is None:
            return float(np.mean(model.endog))
        is_glm = hasattr(model, "var_weights")
        weights = model.var_weights * model.freq_weights if is_glm else model.weights
        return float(np.average(model.endog, weights=weights))


TabledModel = FittedModel | StatsmodelsColumn


def checked_model(res: Any) -> FittedModel:
    """Refuse anything but a result of invreg."""
    if not isinstance(res, FittedModel):
        raise InvregError(
            f"Expected a fitted model of invreg; got {type(res).__name__}. Convert a "
            "statsmodels fit with `invreg.from_statsmodels`."
        )
    return res


def named_models(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[TabledModel]]:
    """Return the names and the models that the user gave in any of the forms of `Models`."""
    is_list = isinstance(results, Iterable) and not isinstance(results, Mapping)
    entries: list[tuple[Any, Any]] = []
    for entry in results if is_list else [results]:
        if isinstance(entry, Mapping):  # such as the result of `ols_test_outcomes`
            entries += entry.items()
        else:
            entries.append((f"({len(entries) + 1})", entry))
    models = [_tabled_model(model) for _, model in entries]
    if not models:
        raise InvregError("There are no models to show; pass at least one.")
    _share_spelling(models)
    if names is None:
        names = [name for name, _ in entries]
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != len(models):
        raise InvregError(f"`model_names` has {len(listed)} names for {len(models)} models.")
    return listed, models


def _share_spelling(models: list[TabledModel]) -> None:
    """Let the fits that formulaic made spell their coefficients as the other models do."""
    made = [res for res in models if isinstance(res, StatsmodelsColumn) and res.formulaic_spec]
    others = [name for res in models if res not in made for name in res.design.names]
    for res in made:
        res.design = spelt_like(res.design, res.formulaic_spec, others)


def _tabled_model(res: Any) -> TabledModel:
    if isinstance(res, FittedModel):
        return res
    if _is_statsmodels_fit(res):
        return StatsmodelsColumn(res)
    raise InvregError(
        f"Expected a fitted model of invreg or statsmodels; got {type(res).__name__}."
    )


def _is_statsmodels_fit(fitted: Any) -> bool:
    has_their_class = any(cls.__module__.startswith("statsmodels.") for cls in type(fitted).__mro__)
    return has_their_class and all(hasattr(fitted, n) for n in ("model", "params", "conf_int"))


def _interaction_key(name: str) -> tuple[str, ...]:
    """Return a key that is equal for all the orders of an interaction's factors."""
    return tuple(sorted(split_outside_brackets(name, ":"))) if ":" in name else (name,)


def terms_by_model(
    models: list[TabledModel],
    terms: Terms | None,
    row_key: Callable[[str], tuple[str, ...]] = _interaction_key,
) -> tuple[list[str], list[dict[str, str]]]:
    """Return the rows in order, and for each model the row of each coefficient that it shows.

    Coefficients with one `row_key`, such as ``a:b`` and ``b:a``, share a row, under the name that
    comes first.
    """
    shown: list[dict[str, str]] = [{} for _ in models]
    rows: dict[tuple[str, ...], str] = {}

    def place(row_of: dict[str, str], names: Iterable[str]) -> None:
        for name in names:
            if name in row_of:
                continue
            row = rows.setdefault(row_key(name), name)
            rival = next((other for other, taken in row_of.items() if taken == row), None)
            row_of[name] = row
            if rival:
                # One model has two coefficients for this row. The one that names the row stays.
                moved = rival if name == row else name
                row_of[moved] = rows.setdefault(("", moved), moved)

    if terms is None:
        for res, row_of in zip(models, shown, strict=True):
            place(row_of, () if res.is_wide else res._tabled)
        terms = ()
    for term in [terms] if isinstance(terms, str) else terms:
        errors = []
        for res, row_of in zip(models, shown, strict=True):
            try:
                place(row_of, [res.design.names[j] for j in columns_of(res.design, term)])
            except InvregError as error:
                errors.append(error)
        if len(errors) == len(models):  # a term need only be in one model
            raise errors[-1]
    return list(dict.fromkeys(rows.values())), shown
