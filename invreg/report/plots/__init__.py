"""Plots. Each takes and returns a matplotlib Axes."""

from invreg.report.plots.calibration import plot_calibration
from invreg.report.plots.coefficients import plot_coefficients
from invreg.report.plots.event_study import plot_event_study
from invreg.report.plots.residuals import plot_residuals
from invreg.report.plots.tests import plot_null_distribution, plot_pvalue_curve

__all__ = [
    "plot_calibration",
    "plot_coefficients",
    "plot_event_study",
    "plot_null_distribution",
    "plot_pvalue_curve",
    "plot_residuals",
]
