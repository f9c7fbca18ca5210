"""Frames and formulas in, one frozen Design out: the only layer that knows patsy or dtypes."""

from invreg.design.bins import span_of
from invreg.design.builders.blocks import with_blocks
from invreg.design.builders.experiment import Experiment, read_experiment
from invreg.design.builders.extras import ExtendedDesign, design_with_extras
from invreg.design.builders.from_arrays import design_from_arrays
from invreg.design.builders.from_formula import (
    design_from_columns,
    design_from_formula,
    design_with_candidates,
)
from invreg.design.builders.from_statsmodels import design_from_statsmodels
from invreg.design.builders.instruments import InstrumentedDesign, design_with_instruments
from invreg.design.builders.outcomes import OutcomeGroup, read_outcomes
from invreg.design.builders.serial import with_serial
from invreg.design.builders.statsmodels_glm import glm_family, glm_offset, glm_weights
from invreg.design.data.table import column_names
from invreg.design.formula.namespace import capture_environment
from invreg.design.formula.parts import FormulaParts, split_formula
from invreg.design.formula.remedies import collinearity_remedy
from invreg.design.gmt import read_gmt, read_gmt_for
from invreg.design.phrases import in_prose, label_text, listing, suggest, which_rows
from invreg.design.rebuilding.columns import ColumnBuilder
from invreg.design.rebuilding.comparisons import Comparisons, average_effects, pairs_of_levels
from invreg.design.rebuilding.new_rows import new_rows
from invreg.design.restrictions.names import NameLookup, columns_of
from invreg.design.restrictions.parse import parse_restrictions
from invreg.design.spec import Design, Grouping

__all__ = [
    "ColumnBuilder",
    "Comparisons",
    "average_effects",
    "pairs_of_levels",
    "new_rows",
    "Design",
    "Experiment",
    "ExtendedDesign",
    "FormulaParts",
    "Grouping",
    "InstrumentedDesign",
    "NameLookup",
    "OutcomeGroup",
    "capture_environment",
    "collinearity_remedy",
    "column_names",
    "columns_of",
    "design_from_arrays",
    "design_from_columns",
    "design_from_formula",
    "design_from_statsmodels",
    "design_with_candidates",
    "design_with_extras",
    "design_with_instruments",
    "glm_family",
    "glm_offset",
    "glm_weights",
    "in_prose",
    "label_text",
    "listing",
    "parse_restrictions",
    "read_experiment",
    "read_gmt",
    "read_gmt_for",
    "read_outcomes",
    "span_of",
    "split_formula",
    "suggest",
    "which_rows",
    "with_blocks",
    "with_serial",
]
