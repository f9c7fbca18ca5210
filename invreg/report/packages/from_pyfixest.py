"""A pyfixest fit as a column of a table. A lean fit has dropped its data, and so has no means."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design import Design
from invreg.design.names import split_level
from invreg.design.syntax import split_outside_brackets
from invreg.report.estimates import design_of
from invreg.report.packages.base import ForeignFit
from invreg.report.spellings import pyfixest_names

_ESTIMATORS = {
    "feols": "OLS",
    "fepois": "Poisson",
    "feglm-logit": "Logit",
    "feglm-probit": "Probit",
    "feglm-gaussian": "Gaussian",
    "did2s": "Two-stage DiD",
}


class PyfixestFit(ForeignFit):
    package = "pyfixest"

    def __init__(self, fitted: Any):
        self._fitted, self._own_names = fitted, [str(name) for name in fitted._coefnames]
        # Of did2s only the second stage is kept, whose outcome is the first one's residual.
        self._is_did = fitted._method == "did2s"
        outcome = str(fitted._depvar).removesuffix("_hat" * self._is_did)
        self.design = design_of([*map(_with_brackets, self._own_names)], outcome)
        formula = getattr(getattr(fitted, "_model_spec", None), "second_stage", None)
        self._spec = getattr(formula, "rhs", None)

    def spell_like(self, others: Sequence[Design]) -> None:
        ours = {theirs: name for each in others for name, theirs in pyfixest_names(each).items()}
        names = [ours.get(name) or _with_brackets(name) for name in self._own_names]
        self.design = design_of(names, self.design.outcome)
        super().spell_like(others)

    def _numbers(self, alpha: float) -> Floats:
        fitted = self._fitted
        return np.column_stack([fitted.coef(), fitted.pvalue(), fitted.confint(alpha=alpha)])

    def _errors(self) -> Floats:
        return np.asarray(self._fitted.se())

    def _covariance(self) -> str:
        return str(self._fitted._vcov_type_detail)

    def _clusters(self) -> list[tuple[str, int]]:
        fitted = self._fitted
        if self._is_did:
            return [("groups", 0)]
        names = fitted._clustervar if fitted._is_clustered else []
        if len(names) == 1:
            return [(names[0], int(np.ravel(fitted._G)[0]))]
        # With two dimensions, `_G` may hold the smaller count in the place of both.
        ids = getattr(fitted, "_cluster_df", None)
        return [(n, 0 if ids is None else ids.iloc[:, j].nunique()) for j, n in enumerate(names)]

    def _own_facts(self) -> dict[str, Any]:
        fitted = self._fitted
        estimator = "2SLS" if fitted._is_iv else _ESTIMATORS.get(fitted._method, fitted._method)
        if hasattr(fitted, "_quantile"):
            estimator = f"Quantile {fitted._quantile:g}"
        effects = re.sub(r"\s", "", fitted._fixef).split("+") if fitted._fixef else []
        facts = {
            "nobs": round(self._number("_N")),
            "estimator": estimator,
            "absorbed": tuple((name, 0) for name in effects),
            "weights": fitted._weights_name,
            "fits_effects": not self._is_did,
        }
        if estimator == "OLS":
            names = {"rsquared": "_r2", "rsquared_adj": "_adj_r2", "rsquared_within": "_r2_within"}
            return facts | {fact: self._number(name) for fact, name in names.items()}
        return facts | {"rsquared": self._number("_pseudo_r2"), "rsquared_name": "Pseudo R-squared"}

    def _rows_used(self) -> pd.DataFrame | None:
        data = getattr(self._fitted, "_data", None)
        return data if data is not None and len(data) == self._fitted._N_rows else None

    def _outcome(self) -> Floats | None:
        outcome = getattr(self._fitted, "_Y_untransformed", None)
        if outcome is None or self._is_did or self._rows_used() is None:
            return None
        return np.ravel(outcome) if len(outcome) == self._fitted._N_rows else None

    def _weights(self) -> Floats | None:
        # A GLM overwrites its `_weights` with those of its last iteration.
        data, name = self._rows_used(), self._fitted._weights_name
        return None if data is None or name is None else data[name].to_numpy(float)

    def _regressors(self, names: Sequence[str]) -> Floats | None:
        """Rebuild plain columns, dummies and their products, as the fit keeps them demeaned."""
        if (data := self._rows_used()) is None:
            return None
        columns = np.ones((len(data), len(names)))
        for j, name in enumerate(names):
            for factor in split_outside_brackets(_with_brackets(name), ":"):
                code, level = split_level(factor)
                if (variable := re.sub(r"^C\((\w+)\)$", r"\1", code)) not in data:
                    return None
                values = data[variable]
                if level is not None:
                    values = values.astype(str) == level.removeprefix("T.")
                    if not values.any():
                        return None
                columns[:, j] *= values.to_numpy(float)
        return columns


def _with_brackets(name: str) -> str:
    """Write the level of an ``i()`` term as invreg does: ``t[3]`` for ``t::3``."""
    return re.sub(r"::((?:\d\d:\d\d:\d\d|[^:])+)", r"[\1]", name)
