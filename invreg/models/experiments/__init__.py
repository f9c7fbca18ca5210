"""Experiments, tested by re-assigning the treatment."""

from invreg.models.experiments.api import RandomizationResults, randomization_test
from invreg.models.experiments.balance import balance_table
from invreg.models.experiments.balance_report import BalanceTable
from invreg.models.experiments.outcomes import RandomizationOutcomes, randomization_test_outcomes

__all__ = [
    "BalanceTable",
    "balance_table",
    "RandomizationOutcomes",
    "RandomizationResults",
    "randomization_test",
    "randomization_test_outcomes",
]
