"""Plots. Each takes and returns a matplotlib Axes."""

from invreg.report.plots.coefficients import plot_coefficients
from invreg.report.plots.residuals import plot_residuals
from invreg.report.plots.tests import plot_null_distribution, plot_pvalue_curve

__all__ = ["plot_coefficients", "plot_null_distribution", "plot_pvalue_curve", "plot_residuals"]
