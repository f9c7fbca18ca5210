"""Regression tests and intervals that rest on an invariance of the errors."""

import importlib
from typing import TYPE_CHECKING, Any

from invreg import _released
from invreg.design import read_gmt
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
from invreg.inference.groups import Group
from invreg.models.did import did_test
from invreg.models.double_selection import double_selection
from invreg.models.glm import glm_test
from invreg.models.iv import iv_test
from invreg.models.ols import OLS, ols_test
from invreg.models.outcomes import ols_test_outcomes
from invreg.models.randomization import randomization_test
from invreg.models.randomization_outcomes import randomization_test_outcomes
from invreg.models.selection import double_selection_test
from invreg.models.sets import ols_test_sets
from invreg.models.statsmodels_fit import from_statsmodels
from invreg.report import (
    Comparison,
    Summary,
    plot_calibration,
    plot_coefficients,
    plot_event_study,
    plot_null_distribution,
    plot_pvalue_curve,
    plot_residuals,
    summary_col,
)
from invreg.report.answer_table import AnswerTable
from invreg.results.base import Results
from invreg.results.blocks import Blocks
from invreg.results.contrasts import Contrasts
from invreg.results.diagnostics import Diagnostics
from invreg.results.did import DiDResults
from invreg.results.glm import GLMResults
from invreg.results.hypothesis_result import HypothesisResult
from invreg.results.iv import IVResults
from invreg.results.ols import OLSResults
from invreg.results.outcomes import OutcomeResults
from invreg.results.prediction import Prediction
from invreg.results.randomization import RandomizationResults
from invreg.results.randomization_outcomes import RandomizationOutcomes
from invreg.results.ratio import Ratio
from invreg.results.selection import SelectionResults
from invreg.results.sets import SetResults
from invreg.storage import blank as _blank  # noqa: F401 (the one name that pickles hold)

__version__ = "0.4.0.dev0"
_released.keep_old_paths()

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
    "plot_null_distribution",
    "plot_pvalue_curve",
    "plot_residuals",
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
