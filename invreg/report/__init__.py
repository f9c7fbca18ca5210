"""Turn results into tables and plots. Nothing here computes a statistic."""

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
from invreg.report.summary import Summary

__all__ = [
    "Comparison",
    "Summary",
    "plot_calibration",
    "plot_coefficients",
    "plot_event_study",
    "plot_leave_one_out",
    "plot_null_distribution",
    "plot_pvalue_curve",
    "plot_residuals",
    "summary_col",
]
