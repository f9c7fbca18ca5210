"""A linearmodels fit as a column of a table: a panel model, IV, or absorbing least squares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.report.estimates import design_of
from invreg.report.packages.base import ForeignFit

_PANEL_ESTIMATORS = {
    "PanelOLS": "OLS",
    "PooledOLS": "OLS",
    "RandomEffects": "Random effects",
    "BetweenOLS": "Between",
    "FirstDifferenceOLS": "First differences",
    "FamaMacBeth": "Fama-MacBeth",
}


class _LinearmodelsFit(ForeignFit):
    package = "linearmodels"

    def __init__(self, fitted: Any):
        self._fitted, self._own_names = fitted, [str(name) for name in fitted.params.index]
        self.design = design_of(self._own_names, str(self._frame("dependent").columns[0]))

    def _frame(self, part: str) -> pd.DataFrame:
        """Return some of the model's data on the rows used, or an empty frame if it lacks them."""
        data = getattr(self._fitted.model, part, None)
        frame = getattr(data, "dataframe", None)
        return getattr(data, "pandas", pd.DataFrame()) if frame is None else frame

    def _numbers(self, alpha: float) -> Floats:
        fitted = self._fitted
        return np.column_stack([fitted.params, fitted.pvalues, fitted.conf_int(1 - alpha)])

    def _errors(self) -> Floats:
        return np.asarray(self._fitted.std_errors)

    def _covariance(self) -> str:
        kind = str(self._fitted._cov_type)
        # Without any clusters, linearmodels makes each row one.
        return "robust" if kind.lower() == "clustered" and not self._clusters() else kind

    def _named_clusters(self, ids: Any, known: pd.DataFrame) -> list[tuple[str, int]]:
        """Count the clusters. Their names are not kept, so take those of equal `known` groups."""
        clusters = []
        for column in [] if ids is None else np.reshape(np.asarray(ids), (len(ids), -1)).T:
            codes, levels = pd.factorize(column)
            same = (n for n in known if np.array_equal(pd.factorize(known[n])[0], codes))
            if len(levels) < len(codes):
                clusters.append((str(next(same, "groups")), len(levels)))
        return clusters

    def _outcome(self) -> Floats:
        return self._frame("dependent").to_numpy(float).ravel()

    def _weights(self) -> Floats:
        return self._frame("weights").to_numpy(float).ravel()

    def _regressors(self, names: Sequence[str]) -> Floats | None:
        parts = (self._frame(part) for part in ("exog", "endog"))
        columns = {str(name): column for part in parts for name, column in part.items()}
        return np.column_stack([columns[n] for n in names]) if set(names) <= set(columns) else None


class PanelFit(_LinearmodelsFit):
    def _groups(self) -> pd.DataFrame:
        """Return the entity, the period and any other effects of each row, under their names."""
        model, index = self._fitted.model, self._frame("dependent").index
        names = zip(model._original_index.names, ("entity", "time"), strict=True)
        groups = {str(name or usual): index.codes[j] for j, (name, usual) in enumerate(names)}
        if getattr(model, "other_effects", False):
            others = model._other_effect_cats.dataframe
            groups |= {str(name): column.to_numpy() for name, column in others.items()}
        return pd.DataFrame(groups)

    def _clusters(self) -> list[tuple[str, int]]:
        covariance = getattr(self._fitted._deferred_cov, "__self__", None)
        return self._named_clusters(getattr(covariance, "_clusters", None), self._groups())

    def _own_facts(self) -> dict[str, Any]:
        fitted, groups = self._fitted, self._groups()
        is_absorbed = [getattr(fitted.model, f"{n}_effects", False) for n in ("entity", "time")]
        effects = [name for j, name in enumerate(groups) if j > 1 or is_absorbed[j]]
        facts = {
            "nobs": int(fitted.nobs),
            "estimator": _PANEL_ESTIMATORS.get(fitted.name, fitted.name),
            "absorbed": tuple((name, groups[name].nunique()) for name in effects),
        }
        if not effects:
            return facts | {"rsquared": fitted.rsquared}
        # Their `rsquared` is for what all the effects leave, and `rsquared_within` is not.
        return facts | {"rsquared": fitted.rsquared_inclusive, "rsquared_within": fitted.rsquared}


class CrossSectionFit(_LinearmodelsFit):
    def _effects(self) -> pd.DataFrame:
        """Return the categorical variables that are absorbed, on the rows used."""
        absorbed = getattr(self._fitted.model, "_absorb_inter", None)
        return pd.DataFrame() if absorbed is None else absorbed.cat

    def _frame(self, part: str) -> pd.DataFrame:
        if part == "weights" and hasattr(self._fitted.model, "_weight_data"):
            part = "_weight_data"
        return super()._frame(part)

    def _clusters(self) -> list[tuple[str, int]]:
        return self._named_clusters(self._fitted.cov_config.get("clusters"), self._effects())

    def _own_facts(self) -> dict[str, Any]:
        fitted, effects = self._fitted, self._effects()
        is_instrumented = self._frame("endog").shape[1] > 0
        facts = {
            "nobs": int(fitted.nobs),
            "estimator": fitted.method.removeprefix("IV-") if is_instrumented else "OLS",
            "absorbed": tuple((str(name), ids.nunique()) for name, ids in effects.items()),
            "rsquared": fitted.rsquared,
            "rsquared_adj": fitted.rsquared_adj,
        }
        return facts | ({} if effects.empty else {"rsquared_within": fitted.absorbed_rsquared})
