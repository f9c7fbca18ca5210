"""Least squares after double selection among many controls."""

from invreg.models.selection.api import SelectionResults, double_selection, double_selection_test

__all__ = ["SelectionResults", "double_selection", "double_selection_test"]
