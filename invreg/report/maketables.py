"""The attributes by which the maketables package reads a result."""

import math
from typing import Any

import pandas as pd

from invreg.report.comparison_rows import Column
from invreg.report.layout import format_fixed
from invreg.report.models import FittedModel
from invreg.report.wording import capitalised

_CONTROLS = "Controls not shown"  # maketables prints a key that it does not know as it is


class MakeTablesPlugin(FittedModel):
    """Lets ``maketables.ETable`` show a result beside those of pyfixest or statsmodels."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The tested coefficients. There is no standard error or t statistic, so those are NaN."""
        table = self.summary_frame([] if self.is_wide else None)
        table = table.set_axis(["b", "p", "ci95l", "ci95u"], axis=1)
        return table.assign(se=math.nan, t=math.nan).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        facts = self.facts
        if key == "se_type":
            return self._inference_in_words()
        stages = [format_fixed(value, 1) for _, value in facts.first_stage]
        counts = [f"{count:,}" for _, count in facts.clusters]
        stats = {
            "N": facts.nobs,
            "n_clusters": " and ".join(counts) or None,
            "pseudo_r2" if facts.has_pseudo_rsquared else "r2": facts.rsquared,
            "adj_r2": facts.rsquared_adj,
            "r2_within": facts.rsquared_within,
            "df_model": facts.df_model,
            "df_resid": facts.df_resid,
            "fstat_1st": ", ".join(stages) or None,
            _CONTROLS: "Yes" if self._has_untested_controls else None,
        }
        return stats.get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # Other packages use the keys "se_type" and "fstat_1st" too, so those rows are shared.
        wanted = [_CONTROLS, "N", "r2", "pseudo_r2", "fstat_1st", "se_type"]
        return [key for key in wanted if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"se_type": "Inference"}

    @property
    def __maketables_depvar__(self) -> str:
        return self.design.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(effect.name for effect in self.design.absorbed) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        return dict(self.design.labels) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = "+".join(name for name, _ in self.facts.clusters)
        return {"vcov_type": self._inference_in_words(), "clustervar": clusters or None}

    @property
    def _has_untested_controls(self) -> bool:
        design = self.design
        slopes = {name for j, name in enumerate(design.names) if j != design.intercept}
        return not slopes.issubset(self._tabled)

    def _inference_in_words(self) -> str:
        rows = {} if self.is_wide else {name: name for name in self._tabled}
        column = Column.of(self, rows, 0.05, with_global=False)
        tests = dict.fromkeys([*column.inference_names, *column.content.inference.values()])
        text = capitalised(", ".join(tests))
        if clusters := " and ".join(name for name, _ in column.facts.clusters):
            text += f" by {clusters}"
        if column.facts.exponentiated:
            text += f"; {column.facts.exponentiated}s"
        return text
