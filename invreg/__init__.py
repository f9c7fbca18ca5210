"""Regression tests and intervals that rest on an invariance of the errors."""

import importlib
from typing import TYPE_CHECKING, Any

from invreg import compat
from invreg.core.groups.base import Group
from invreg.exceptions import (
    CollinearityWarning,
    DataWarning,
    DegenerateTestWarning,
    InvregError,
    InvregWarning,
    PowerWarning,
    SmallGroupWarning,
    ValidityWarning,
)
from invreg.models.did import DiDResults, did_test
from invreg.models.experiments import (
    BalanceTable,
    RandomizationOutcomes,
    RandomizationResults,
    balance_table,
    randomization_test,
    randomization_test_outcomes,
)
from invreg.models.glm import GLMResults, glm_test
from invreg.models.iv import IVResults, iv_test
from invreg.models.ols import (
    OLS,
    OLSResults,
    OutcomeResults,
    SetResults,
    ols_test,
    ols_test_outcomes,
    ols_test_sets,
    read_gmt,
)
from invreg.models.selection import SelectionResults, double_selection, double_selection_test
from invreg.models.statsmodels_fit import from_statsmodels
from invreg.report.comparison import Comparison, summary_col
from invreg.report.diagnostic_plots import (
    plot_calibration,
    plot_leave_one_out,
    plot_null_distribution,
    plot_pvalue_curve,
    plot_residuals,
)
from invreg.report.event_plot import plot_event_study
from invreg.report.plots import plot_coefficients
from invreg.report.summary import AnswerTable, Summary
from invreg.results.base import Results
from invreg.results.contrasts import Contrasts, Prediction
from invreg.results.diagnostics import Blocks, Diagnostics
from invreg.results.hypothesis import HypothesisResult
from invreg.results.ratio import Ratio
from invreg.storage import blank as _blank  # noqa: F401 (the one name that pickles hold)

__version__ = "0.4.0.dev0"
compat.keep_old_paths()

__all__ = [
    "OLS",
    "AnswerTable",
    "Contrasts",
    "Prediction",
    "Ratio",
    "Blocks",
    "CollinearityWarning",
    "Comparison",
    "DataWarning",
    "DegenerateTestWarning",
    "DiDResults",
    "Diagnostics",
    "GLMResults",
    "Group",
    "HypothesisResult",
    "IVResults",
    "InvregError",
    "InvregWarning",
    "OLSResults",
    "OutcomeResults",
    "PowerWarning",
    "RandomizationOutcomes",
    "RandomizationResults",
    "Results",
    "SelectionResults",
    "SetResults",
    "SmallGroupWarning",
    "Summary",
    "ValidityWarning",
    "did_test",
    "double_selection",
    "double_selection_test",
    "from_statsmodels",
    "glm_test",
    "iv_test",
    "ols_test",
    "ols_test_outcomes",
    "ols_test_sets",
    "plot_calibration",
    "plot_coefficients",
    "plot_event_study",
    "plot_leave_one_out",
    "plot_null_distribution",
    "plot_pvalue_curve",
    "plot_residuals",
    "BalanceTable",
    "balance_table",
    "randomization_test",
    "randomization_test_outcomes",
    "read_gmt",
    "summary_col",
]


if TYPE_CHECKING:  # a module's `__getattr__` would make a type checker accept any name
    from invreg import datasets as datasets
    from invreg import simulation as simulation
else:

    def __getattr__(name: str) -> Any:
        # These two load on first use, to keep `import invreg` quick.
        if name in ("datasets", "simulation"):
            return importlib.import_module(f"invreg.{name}")
        raise AttributeError(f"module 'invreg' has no attribute {name!r}")
