"""A table as cells and blocks, before it is written in any format, and the text of its numbers.

Numbers are kept short, but are never rounded to zero, and no p-value is rounded across a
significance level. A confidence set in pieces is shown without its negligible gaps.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from invreg import heuristics
from invreg._typing import Pieces
from invreg.storage import Stored

Writer = Callable[[float, int], str]  # writes a number, given its decimals

_MISSING = "n/a"
_CUSTOMARY_LEVELS = (0.001, 0.01, 0.05, 0.1)
_MOST_FIGURES = 12
_MOST_DECIMALS = 7  # beyond this, small numbers get a power of ten
_MOST_PIECES_LISTED = 3


@dataclass(frozen=True)
class Cell(Stored, kind="Cell"):
    """One piece of text, whose `kind` tells the writers how to treat it.

    A "text" is escaped. A "number" gets true minus signs, powers of ten and infinity signs.
    A "markup" is the user's own LaTeX or HTML, and passes through.

    The `role` of a row's name sets the row apart in the body of a grid. A "panel" is a heading, a
    "detail" belongs to the estimates above it, and a "statistic" describes its panel's models.
    """

    text: str = ""
    kind: Literal["text", "number", "markup"] = "text"
    stars: int = 0
    value: float | None = None  # the unrounded number, for exports
    marks: str = ""  # the letters of the footnotes that it points to
    parts: tuple["Cell", ...] = ()  # the pieces of `text`, if they are of different kinds
    padding: tuple[str, str] = ("", "")  # invisible characters on each side, to align a number
    role: Literal["", "panel", "detail", "statistic"] = ""

    @classmethod
    def joined(cls, parts: Iterable["Cell | str"], separator: str = "") -> "Cell":
        """Join cells and plain text into one cell, whose parts keep their kinds."""
        cells: list[Cell] = []
        for part in parts:
            if separator and cells:
                cells.append(Cell(separator))
            cell = Cell(part) if isinstance(part, str) else part
            cells += cell.parts or [cell]
        text = "".join(cell.text + (f"({cell.marks})" if cell.marks else "") for cell in cells)
        return cls(text, parts=tuple(cells))

    def written(self, write: Callable[["Cell"], str]) -> str:
        """Write each part, and restore the spaces around it, which writers strip."""
        text = ""
        for part in self.parts:
            before = " " if part.text.startswith(" ") else ""
            after = " " if part.text[1:].endswith(" ") else ""
            text += before + write(part) + after
        return text


Row = tuple[Cell, ...]
Fact = tuple[str, Cell]  # a label and its value


@dataclass(frozen=True)
class Facts(Stored, kind="Facts"):
    """Labelled values: `wide` ones take a whole line, the others stand in two columns."""

    wide: tuple[Fact, ...]
    left: tuple[Fact, ...] = ()
    right: tuple[Fact, ...] = ()

    def fitted(self, room: int) -> "Facts":
        """Give a whole line to each fact that has over `room` characters, or is not ASCII."""

        def fits(fact: Fact) -> bool:
            return len(fact[0]) + len(fact[1].text) <= room and fact[1].text.isascii()

        return Facts(
            self.wide + tuple(fact for fact in self.left + self.right if not fits(fact)),
            tuple(filter(fits, self.left)),
            tuple(filter(fits, self.right)),
        )


@dataclass(frozen=True)
class Grid(Stored, kind="Grid"):
    """Rows of cells, each starting with its name. A rule sets off the header and the footer."""

    header: tuple[Row, ...]
    body: tuple[Row, ...]
    footer: tuple[Row, ...] = ()
    align: Literal["right", "center"] = "right"
    groups: Row = ()  # a head for each column of numbers; equal neighbours share one

    @property
    def spans(self) -> list[tuple[Cell, int, int]]:
        """Each group's head, its first column and its number of columns. The names are column 0."""
        runs = (list(run) for _, run in groupby(enumerate(self.groups, 1), lambda each: each[1]))
        return [(run[0][1], run[0][0], len(run)) for run in runs]

    @property
    def rows(self) -> tuple[Row, ...]:
        """All the rows but the panels' headings, which span the columns and so widen none."""
        return tuple(row for row in self.header + self.body + self.footer if not is_heading(row))


def is_heading(row: Row) -> bool:
    return row[0].role == "panel"


def continues(row: Row) -> bool:
    """Tell whether a row belongs to the one above it, as an interval does to its estimate."""
    return not row[0].text or row[0].role == "detail"


@dataclass(frozen=True)
class Layout(Stored, kind="Layout"):
    """A whole table: its title, its facts about the model, its grid and its notes."""

    title: Cell | None
    facts: tuple[Facts, ...]
    grid: Grid | None
    notes: tuple[Cell, ...]
    label: str | None = None  # for cross-references in LaTeX and HTML
    may_split: bool = True  # whether LaTeX may continue it in further tables


# Numbers as text


def format_number(value: float, digits: int, figures: int = 1) -> str:
    """Round to `digits` decimals, unless that leaves fewer than `figures` significant ones."""
    if math.isnan(value):
        return _MISSING
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if value == 0:
        return f"{0:.{digits}f}"
    exponent = math.floor(math.log10(abs(value)))
    if exponent >= _MOST_FIGURES:
        return f"{value:.{max(digits, 2)}e}"
    if exponent + 1 + digits >= figures:
        decimals = min(digits, max(_MOST_FIGURES - 1 - exponent, 0))
        return f"{value:.{decimals}f}"
    if exponent >= -4:
        return f"{value:.{max(figures, 2) - 1 - exponent}f}"
    return f"{value:.2e}"


def decimals_for(estimate: float, width: float, most: int) -> int:
    """Drop decimals from a large estimate, unless its interval's `width` is narrow."""
    if not math.isfinite(estimate) or not estimate:
        return most
    decimals = most - math.floor(math.log10(abs(estimate)))
    if 0 < width < math.inf:
        decimals = max(decimals, 1 - math.floor(math.log10(width)))
    return max(0, min(most, decimals))


def shared_decimals(estimate: float, width: float, digits: int, is_automatic: bool) -> int:
    """Return the decimals for an estimate and the ends of its interval, which is `width` wide.

    Automatic decimals show two figures of an estimate that is not negligible beside the width.
    The user's own `digits` are exceeded only if the estimate and its interval would round to zero.
    """
    width = width if 0 < width < math.inf else 0.0
    size = abs(estimate) if math.isfinite(estimate) else 0.0
    size = max(size, width / (10 if is_automatic else 2))
    if not size:
        return digits
    for_two_figures = 1 - math.floor(math.log10(size))
    if not is_automatic:
        return digits if round(size, digits) else for_two_figures
    for_distinct_ends = -math.floor(math.log10(width)) if width > 1e-6 * size else 0
    return max(decimals_for(size, width, digits), for_two_figures, for_distinct_ends)


def format_fixed(value: float, decimals: int) -> str:
    """Write exactly so many decimals. A negative number that rounds to zero keeps its sign."""
    if not math.isfinite(value) or abs(value) >= 10.0**_MOST_FIGURES:
        return format_number(value, 2)
    if decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-4:
        return f"{value:.2e}"
    return f"{value + 0.0:.{decimals}f}"


def format_pvalue(pvalue: float, digits: int = 4, levels: Iterable[float] = ()) -> str:
    """Round a p-value, with enough digits to keep it above zero and on its side of each level.

    It never writes "< 0.001": the least p-value that the draws allow is an exact number.
    """
    if math.isnan(pvalue):
        return _MISSING
    pvalue = float(f"{pvalue:.12g}")  # a sum such as 0.0001 + 0.0499 is 0.05
    if pvalue < 1e-6:
        return f"{pvalue:.1e}"
    thresholds = (*_CUSTOMARY_LEVELS, *levels)
    is_small = pvalue < 10.0**-digits
    fewest = 1 - math.floor(math.log10(pvalue)) if is_small else digits
    for decimals in range(fewest, fewest + 19):
        text = f"{pvalue:.{decimals}f}"
        if all(_side(float(text), level) == _side(pvalue, level) for level in thresholds):
            break
    return text.rstrip("0") if is_small else text


def _side(value: float, level: float) -> int:
    return (value > level) - (value < level)


def format_confidence(alpha: float) -> str:
    """Return the level of an interval, such as "95%"."""
    return f"{100 * (1 - alpha):.12g}%"


# Numbers as cells


def number_cell(value: float, digits: int, figures: int = 1) -> Cell:
    return Cell(format_number(value, digits, figures), "number", value=float(value))


def pvalue_cell(pvalue: float, digits: int, levels: Iterable[float] = ()) -> Cell:
    return Cell(format_pvalue(pvalue, digits, levels), "number", value=float(pvalue))


def count_cell(count: float) -> Cell:
    return Cell(f"{count:,.0f}", "number", value=round(count))


def interval_cell(lower: float, upper: float, digits: int, write: Writer = format_number) -> Cell:
    if math.isnan(lower) or math.isnan(upper):
        return Cell(f"[{_MISSING}]", "number")
    opening = "(" if math.isinf(lower) else "["
    closing = ")" if math.isinf(upper) else "]"
    ends = f"{write(lower, digits)}, {write(upper, digits)}"
    return Cell(opening + ends + closing, "number")


def visible_pieces(pieces: Pieces, null: float = 0.0) -> Pieces:
    """Join pieces that a negligible gap separates, unless the gap holds the tested value."""
    ends = [end for piece in pieces for end in piece if math.isfinite(end)]
    joined = pieces[:1]
    for low, high in pieces[1:]:
        start, last = joined[-1]
        is_negligible = low - last < heuristics.NEGLIGIBLE_GAP_IN_SET * (ends[-1] - ends[0])
        if is_negligible and not last <= null <= low:
            joined[-1] = (start, high)
        else:
            joined.append((low, high))
    return joined


def pieces_cell(
    pieces: Pieces, digits: int, null: float = 0.0, write: Writer = format_number
) -> Cell:
    """List the intervals of a confidence set, or count them if there are many."""
    if len(pieces) <= _MOST_PIECES_LISTED:
        intervals = (interval_cell(low, high, digits, write) for low, high in pieces)
        return Cell.joined(intervals, " and ")
    has_null = any(low <= null <= high for low, high in pieces)
    return Cell(f"{len(pieces)} intervals, {'one' if has_null else 'none'} of which holds {null:g}")
