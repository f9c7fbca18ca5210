"""Regression tests and intervals that rest on an invariance of the errors."""

import importlib
from typing import Any

from invreg.api import from_statsmodels, ols_test
from invreg.design import read_gmt
from invreg.diagnostics import Diagnostics
from invreg.double_selection import double_selection
from invreg.exceptions import (
    CollinearityWarning,
    DataWarning,
    DegenerateTestWarning,
    InvregError,
    InvregWarning,
    SmallGroupWarning,
    ValidityWarning,
)
from invreg.hypothesis_result import HypothesisResult
from invreg.inference.groups import Group
from invreg.model import OLS
from invreg.report import (
    Comparison,
    Summary,
    plot_coefficients,
    plot_null_distribution,
    plot_pvalue_curve,
    plot_residuals,
    summary_col,
)
from invreg.results import OLSResults
from invreg.sets import SetResults, ols_test_sets

__version__ = "0.1.0"

__all__ = [
    "OLS",
    "CollinearityWarning",
    "Comparison",
    "DataWarning",
    "DegenerateTestWarning",
    "Diagnostics",
    "Group",
    "HypothesisResult",
    "InvregError",
    "InvregWarning",
    "OLSResults",
    "SetResults",
    "SmallGroupWarning",
    "Summary",
    "ValidityWarning",
    "double_selection",
    "from_statsmodels",
    "ols_test",
    "ols_test_sets",
    "plot_coefficients",
    "plot_null_distribution",
    "plot_pvalue_curve",
    "plot_residuals",
    "read_gmt",
    "summary_col",
]


def __getattr__(name: str) -> Any:
    # These two load on first use, to keep `import invreg` quick.
    if name in ("datasets", "simulation"):
        return importlib.import_module(f"invreg.{name}")
    raise AttributeError(f"module 'invreg' has no attribute {name!r}")
