"""The panels of the table that `summary_col` makes. A table without any is one nameless panel.

A row of statistics stands once, at the foot, if all the panels agree on it, and otherwise in each.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any

from invreg.exceptions import InvregError
from invreg.report.comparison_columns import Column, Place
from invreg.report.comparison_rows import Style
from invreg.report.layout import Cell, Row, continues
from invreg.report.models import (
    TabledModel,
    checked_names,
    holds_models,
    named_entries,
    tabled_models,
)


@dataclass(frozen=True)
class Panels:
    """The user's models, and where each one stands."""

    titles: dict[str, str]  # by the panel's letter
    names: list[str]  # of the columns
    models: dict[Place, TabledModel]

    @classmethod
    def of(cls, results: Any, model_names: Sequence[str] | None) -> "Panels":
        given = list(results.values()) if isinstance(results, Mapping) else []
        titles, panels = {"": ""}, [results]
        if any(map(holds_models, given)):
            if not all(map(holds_models, given)):
                raise InvregError(
                    "For panels, give every key a list of models, even if it has only one."
                )
            if len(given) > len(ascii_uppercase):
                raise InvregError(f"A table takes up to 26 panels; got {len(given)}.")
            titles, panels = dict(zip(ascii_uppercase, map(str, results), strict=False)), given
        entries = [named_entries(panel) for panel in panels]
        if len(counts := {len(panel) for panel in entries}) > 1:
            raise InvregError(
                f"The panels have from {min(counts)} to {max(counts)} models, and must have the "
                "same number. Put None where a panel has no model."
            )
        names = {tuple(name for name, _ in panel) for panel in entries}
        if len(names) > 1 and model_names is None:
            raise InvregError(
                "The panels name their columns differently. Give them the same keys in the same "
                "order, or pass `model_names`."
            )
        placed = {
            Place(letter, number): model
            for letter, panel in zip(titles, entries, strict=True)
            for number, (_, model) in enumerate(panel, 1)
            if model is not None or not letter
        }
        models = dict(zip(placed, tabled_models(list(placed.values())), strict=True))
        if empty := titles.keys() - {place.panel for place in models}:
            raise InvregError(f"The panel {titles[min(empty)]!r} has no models.")
        heads = checked_names(names.pop() if model_names is None else model_names, entries[0])
        return cls(titles, heads, models)

    @property
    def are_shown(self) -> bool:
        return "" not in self.titles

    def spread(self, row: Row, columns: list[Column], letter: str) -> Row:
        """Return one panel's part of a row that has a cell for each of `columns`."""
        cells = dict(zip((column.place for column in columns), row[1:], strict=True))
        numbers = range(1, len(self.names) + 1)
        return (row[0], *(cells.get(Place(letter, number), Cell()) for number in numbers))

    def by_panel(self, rows: Iterable[Row], columns: list[Column]) -> list[list[list[Row]]]:
        """Return, for each statistic with any rows that continue it, each panel's part of those."""
        blocks: list[list[Row]] = []
        for row in rows:
            blocks += [] if continues(row) else [[]]
            blocks[-1].append(row)
        return [
            [[self.spread(row, columns, letter) for row in block] for letter in self.titles]
            for block in blocks
        ]

    def shared(self, parts: list[list[Row]]) -> list[Row] | None:
        """Return the rows on which all the panels' `parts` agree, where they have models."""
        rows = []
        for versions in zip(*parts, strict=True):
            cells = [versions[0][0]]
            for number in range(1, len(self.names) + 1):
                own = zip(self.titles, versions, strict=True)
                values = {row[number] for key, row in own if Place(key, number) in self.models}
                if len(values) > 1:
                    return None
                cells.append(values.pop() if values else versions[0][number])
            rows.append(tuple(cells))
        return rows

    def heading(self, letter: str, style: Style, outcome: Cell | None) -> Row:
        """Return a panel's heading, with its one outcome unless that is its title already."""
        title = self.titles[letter]
        parts: list[Cell | str] = [style.user_text(title)]
        if not re.match(r"Panel \w+\b|[A-Z][.:)] ", title):  # the user has not lettered it
            parts.insert(0, f"Panel {letter}: ")
        if outcome and not title.casefold().endswith(outcome.text.casefold()):
            parts += [" (outcome: ", outcome, ")"]
        return (replace(Cell.joined(parts), role="panel"), *[Cell()] * len(self.names))


def as_statistics(rows: list[Row]) -> list[Row]:
    """Mark rows as the statistics of a panel, and leave them out if it has no values for them."""
    filled = (row for row in rows if any(cell.text for cell in row[1:]))
    return [(replace(row[0], role="statistic"), *row[1:]) for row in filled]
