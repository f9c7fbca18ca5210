"""The attributes by which the maketables package reads a result."""

import math
import re
from typing import Any

import pandas as pd

from invreg.report.comparison_rows import GLOBAL_PVALUE, Column
from invreg.report.layout import format_fixed, format_pvalue
from invreg.report.models import FittedModel
from invreg.report.spellings import pyfixest_names
from invreg.report.wording import capitalised

_CONTROLS = "Controls not shown"  # maketables prints a key that it does not know as it is


class MakeTablesPlugin(FittedModel):
    """Lets ``maketables.ETable`` show a result beside those of pyfixest or statsmodels."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The tested coefficients. There is no standard error or t statistic, so those are NaN."""
        table = self.summary_frame([] if self.is_wide else None)
        table = table.set_axis(["b", "p", "ci95l", "ci95u"], axis=1)
        table = table.assign(se=math.nan, t=math.nan).rename(index=pyfixest_names(self.design))
        # maketables joins each column to text, which pandas refuses for an empty one of floats.
        return table.astype(object if table.empty else float).rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        facts = self.facts
        if key == "se_type":
            return self._inference_in_words()
        if key == _CONTROLS:
            return None if (controls := self._column().controls) == "No" else controls
        if key == GLOBAL_PVALUE:
            test = self._column(with_global=True).content.global_test
            return format_pvalue(test.pvalue, 3, (0.1, 0.05, 0.01)) if test else None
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
        }
        return stats.get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # Other packages use the keys "se_type" and "fstat_1st" too, so those rows are shared.
        wanted = [_CONTROLS, "N", "r2", "pseudo_r2", "fstat_1st", "se_type"]
        wanted = [GLOBAL_PVALUE, *wanted] if self.is_wide else wanted
        return [key for key in wanted if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"se_type": "Inference"}

    @property
    def __maketables_depvar__(self) -> str:
        return self.design.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(name for name, _ in self.design.absorbed_sizes) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        return dict(self.design.labels) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = "+".join(_plain(name) for name, _ in self.facts.clusters)
        return {"vcov_type": self._inference_in_words(), "clustervar": clusters or None}

    def _column(self, with_global: bool = False) -> Column:
        rows = {} if self.is_wide else {name: name for name in self._tabled}
        return Column.of(self, rows, 0.05, with_global)

    def _inference_in_words(self) -> str:
        column = self._column()
        tests = dict.fromkeys([*column.inference_names, *column.content.inference.values()])
        text = ", ".join(filter(None, tests)) or ("global test" if self.is_wide else "no test")
        if clusters := " and ".join(_plain(name) for name, _ in column.facts.clusters):
            text += f" by {clusters}"
        if column.facts.exponentiated:
            text += f"; {column.facts.exponentiated}s"
        return capitalised(text)


def _plain(name: str) -> str:
    """Write a name without LaTeX's special characters.

    maketables puts one text into every format, so an escape for LaTeX would show in Word and HTML.
    """
    return " ".join(re.sub(r"[_%&$#{}~\\]", " ", name).replace("^", " × ").split())
