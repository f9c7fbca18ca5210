"""A statsmodels fit as a column of a table."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design.table import variable_labels
from invreg.exceptions import InvregError
from invreg.report.estimates import design_of
from invreg.report.packages.base import ForeignFit
from invreg.report.spellings import formula_terms


class StatsmodelsFit(ForeignFit):
    package = "statsmodels"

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
        self._spec, self.uses_formulaic = spec, hasattr(spec, "encoder_state")
        terms = {}
        if spec is not None:
            # Some models put parameters of their own before the formula's columns.
            position = {name: j for j, name in enumerate(names)}
            places = [position.get(name, j) for j, name in enumerate(spec.column_names)]
            for term, columns in formula_terms(spec).items():
                terms[term] = tuple(places[j] for j in columns if places[j] < len(names))
        labels = variable_labels(getattr(model.data, "frame", None))
        design = design_of(names, str(model.endog_names), labels)
        self.design = replace(design, terms=terms or {name: (j,) for j, name in enumerate(names)})
        self._own_names = names

    def _numbers(self, alpha: float) -> Floats:
        fitted = self._fitted
        numbers = np.column_stack([fitted.params, fitted.pvalues, fitted.conf_int(alpha)])
        return numbers[: len(self._tabled)]

    def _errors(self) -> Floats:
        return np.asarray(self._fitted.bse)[: len(self._tabled)]

    def _own_facts(self) -> dict[str, Any]:
        fitted, model = self._fitted, self._fitted.model
        is_linear = type(model).__name__ in ("OLS", "WLS", "GLS", "GLSAR", "IV2SLS")
        return {
            "nobs": int(self._number("nobs") if hasattr(fitted, "nobs") else len(model.endog)),
            "df_model": self._number("df_model"),
            "df_resid": self._number("df_resid"),
            "rsquared": self._number("rsquared" if is_linear else "prsquared"),
            "rsquared_adj": self._number("rsquared_adj") if is_linear else math.nan,
            "rsquared_name": "R-squared" if is_linear else "Pseudo R-squared",
            "estimator": self._estimator(),
            "variant": f"quantile {fitted.q:g}" if type(model).__name__ == "QuantReg" else "",
        }

    def _covariance(self) -> str:
        if type(self._fitted.model).__name__ in ("QuantReg", "RLM"):
            return "asymptotic"  # their `cov_type` says "nonrobust", whichever sandwich was used
        if type(self._fitted.model).__name__ == "PHReg" and self._clusters():
            return "cluster"
        return str(getattr(self._fitted, "cov_type", "nonrobust"))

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

    def _outcome(self) -> Floats | None:
        outcome = np.asarray(self._fitted.model.endog)
        return outcome if outcome.ndim == 1 else None

    def _weights(self) -> Floats | None:
        model = self._fitted.model
        if type(model).__name__ == "RLM":
            return None  # its weights are estimated
        if hasattr(model, "var_weights"):
            return model.var_weights * model.freq_weights
        return getattr(model, "weights", None)

    def _regressors(self, names: Sequence[str]) -> Floats | None:
        model = self._fitted.model
        # Some models list parameters of their own among the regressors' names.
        if model.exog is None or model.exog.shape[1] != len(model.exog_names):
            return None
        frame = pd.DataFrame(model.exog, columns=list(map(str, model.exog_names)))
        return frame[list(names)].to_numpy() if set(names) <= set(frame) else None
