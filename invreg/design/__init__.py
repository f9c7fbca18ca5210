"""Turn a data frame and a formula, or arrays, into a frozen `Design`.

Start at `build`, which takes these steps: `table` wraps the data, `formula` evaluates the terms,
`rows` decides which rows are used, and `time` reads times. `spec` defines the result. `names`,
`restrictions`, `comparisons`, `new_rows` and `remedies` answer questions about a finished design.
`comparisons` rests on `changes` and `averages`, which use `settings`, `nesting` and `slopes`.
"""

from invreg.design.averages import Average
from invreg.design.build import (
    design_from_arrays,
    design_from_columns,
    design_from_formula,
    design_with_candidates,
    with_blocks,
    with_serial,
)
from invreg.design.changes import RowChange
from invreg.design.comparisons import Comparisons, average_effects, pairs_of_levels
from invreg.design.extras import ExtendedDesign, OutcomeGroup, design_with_extras, read_outcomes
from invreg.design.formula.terms import capture_environment
from invreg.design.names import NameLookup, columns_of, span_of
from invreg.design.new_rows import ColumnBuilder, new_rows
from invreg.design.remedies import collinearity_remedy
from invreg.design.restrictions import parse_restrictions
from invreg.design.spec import Design, Grouping
from invreg.design.syntax import FormulaParts, split_formula
from invreg.design.table import column_names

__all__ = [
    "Average",
    "ColumnBuilder",
    "Comparisons",
    "Design",
    "ExtendedDesign",
    "FormulaParts",
    "Grouping",
    "NameLookup",
    "OutcomeGroup",
    "RowChange",
    "average_effects",
    "capture_environment",
    "collinearity_remedy",
    "column_names",
    "columns_of",
    "design_from_arrays",
    "design_from_columns",
    "design_from_formula",
    "design_with_candidates",
    "design_with_extras",
    "new_rows",
    "pairs_of_levels",
    "parse_restrictions",
    "read_outcomes",
    "span_of",
    "split_formula",
    "with_blocks",
    "with_serial",
]
