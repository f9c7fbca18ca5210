"""Results in, tables and plots out. Nothing here computes a statistic."""

from invreg.report.summary import Summary

__all__ = ["Summary"]
