"""Frames and formulas in, one frozen Design out: the only layer that knows patsy or dtypes."""

from invreg.design.arrays import design_from_arrays
from invreg.design.fitted import design_from_statsmodels
from invreg.design.formula import design_from_columns, design_from_formula, design_with_candidates
from invreg.design.gmt import read_gmt
from invreg.design.lookup import columns_of
from invreg.design.namespace import capture_environment
from invreg.design.restrictions import parse_restrictions
from invreg.design.spec import Design, Grouping
from invreg.design.table import column_names

__all__ = [
    "Design",
    "Grouping",
    "capture_environment",
    "column_names",
    "columns_of",
    "design_from_arrays",
    "design_from_columns",
    "design_from_formula",
    "design_from_statsmodels",
    "design_with_candidates",
    "parse_restrictions",
    "read_gmt",
]
