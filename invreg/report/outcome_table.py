"""The table of one term's tests on many outcomes."""

from collections.abc import Sequence

import pandas as pd

from invreg.report.formats.csv import Field, write_csv
from invreg.report.layout import Cell, Grid, Layout
from invreg.report.number_format import count_cell, decimals_for, number_cell, pvalue_cell
from invreg.report.printable import Printable
from invreg.report.wording import explain_guarantee
from invreg.storage import Stored

_PVALUES = {"pvalue": "p-value", "pvalue_bh": "BH", "pvalue_maxT": "max-T", "pvalue_minP": "min-P"}


class OutcomeSummary(Printable, Stored, kind="OutcomeSummary"):
    """A row for each outcome, as `OutcomeResults.summary` returns it."""

    def __init__(
        self,
        table: pd.DataFrame,
        n_outcomes: int,
        term: str,
        setup: str,
        assumption: str,
        notes: Sequence[str],
    ):
        self._table = table
        header = tuple(map(Cell, ["", "coef", *_PVALUES.values(), "N"]))
        body = tuple(
            (
                Cell(str(name)),
                number_cell(row["coef"], decimals_for(row["coef"], 0.0, 4), figures=2),
                *(pvalue_cell(row[column], 4) for column in _PVALUES),
                count_cell(row["nobs"]),
            )
            for name, row in table.iterrows()
        )
        guarantees = table["guarantee"][table["pvalue"].notna()].unique()
        said = [
            f"BH controls the false discovery rate, and max-T and min-P the family-wise error, "
            f"over {n_outcomes:,} outcomes. Tests: {setup}. They assume that {assumption}.",
            *(f"Guarantee: {explain_guarantee(guarantee)}." for guarantee in guarantees),
            *(note.replace("`", "") for note in notes),
        ]
        part = f": the {len(table):,} smallest p-values" if len(table) < n_outcomes else ""
        title = Cell(f"Tests of {term}{part}")
        self._layout = Layout(title, (), Grid((header,), body), tuple(map(Cell, said)))

    def as_csv(self) -> str:
        """Return the table as CSV, with numbers at full precision."""
        rows: list[list[Field]] = [["outcome", *self._table.columns]]
        rows += [list(row) for row in self._table.itertuples()]
        rows.append([])
        rows += [["Note", note] for note in self._layout.notes]
        return write_csv(rows)
