"""Least squares: one regression, many outcomes, or many sets of columns."""

from invreg.models.ols.api import OLS, OLSResults, ols_test
from invreg.models.ols.gmt import read_gmt
from invreg.models.ols.outcomes_api import OutcomeResults, ols_test_outcomes
from invreg.models.ols.sets_api import SetResults, ols_test_sets

__all__ = [
    "OLS",
    "OLSResults",
    "OutcomeResults",
    "SetResults",
    "ols_test",
    "ols_test_outcomes",
    "ols_test_sets",
    "read_gmt",
]
