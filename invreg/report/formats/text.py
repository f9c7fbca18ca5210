"""Tables as plain text, for a terminal, and as CSV.

`aligned` lines a column's numbers up on the decimal point, and serves the other formats too. A CSV
has its numbers at full precision, and no text that a spreadsheet would run as a formula.
"""

import csv
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from invreg.report.layout import Cell, Fact, Facts, Grid, Layout, Row, is_heading
from invreg.report.wording import one_line, unbroken

_SUMMARY_WIDTH = 78  # characters
_NARROWEST_NOTE = 60
_GAP = 3  # between columns
_AROUND_POINT = re.compile(r"([(<-]*\d+)((?:\.\d+)?\)?)")  # a number, split before its point

Field = Cell | str | float  # one field of a CSV


def write_text(layout: Layout) -> str:
    min_width = _SUMMARY_WIDTH if layout.facts else 0
    grid = layout.grid and aligned(layout.grid)
    widths = _column_widths(grid, min_width) if grid else [min_width]
    width = sum(widths)
    lines = []
    if layout.title:
        title = _wrap(layout.title.text, max(width, _NARROWEST_NOTE))
        lines += [_pad(line, width, "center") for line in title]
    lines.append("=" * width)
    for position, facts in enumerate(layout.facts):
        if position:
            lines.append("-" * width)
        lines += _fact_lines(facts, width)
    if grid:
        if layout.facts:
            lines.append("=" * width)
        lines += _grid_lines(grid, widths)
    lines.append("=" * width)
    for note in layout.notes:
        lines += _wrap(note.text, max(width, _NARROWEST_NOTE))
    return "\n".join(line.rstrip() for line in lines)


def display_width(text: str) -> int:
    """Count terminal columns: two for East Asian characters, none for combining marks."""
    if text.isascii():
        return len(text)
    return sum(
        2 if unicodedata.east_asian_width(char) in "WF" else 1
        for char in text
        if unicodedata.category(char) not in ("Mn", "Me", "Cf")
    )


def _pad(text: str, width: int, align: str) -> str:
    spare = max(width - display_width(text), 0)
    before = {"left": 0, "center": spare // 2, "right": spare}[align]
    return " " * before + text + " " * (spare - before)


def _wrap(text: str, width: int) -> list[str]:
    text = unbroken(one_line(text), "\xa0")
    # textwrap counts characters, so narrow the lines until wide ones fit as well.
    for characters in range(width, 0, -1):
        lines = textwrap.wrap(text, characters, break_on_hyphens=False)
        if all(display_width(line) <= width for line in lines):
            break
    return [line.replace("\xa0", " ") for line in lines] or [""]


def _fact_lines(facts: Facts, width: int) -> list[str]:
    half = (width - _GAP) // 2
    facts = facts.fitted(half - 2)
    indent = max([13, *(len(label) for label, _ in facts.wide)]) + 3
    lines = []
    for label, cell in facts.wide:
        first, *rest = _wrap(cell.text, width - indent)
        lines += [f"{label}:".ljust(indent) + first, *(" " * indent + line for line in rest)]
    for left, right in zip_longest(facts.left, facts.right):
        lines.append(_justified(left, half) + " " * _GAP + _justified(right, width - half - _GAP))
    return lines


def _justified(fact: Fact | None, width: int) -> str:
    """Write a fact with its label on the left and its value on the right."""
    if fact is None:
        return " " * width
    label, cell = fact
    return f"{label}:" + _pad(one_line(cell.text), width - len(label) - 1, "right")


def _cell_text(cell: Cell) -> str:
    after = "*" * cell.stars + (f" ({cell.marks})" if cell.marks else "")
    # Spaces balance the stars, so that the number itself is what gets centred.
    before = " " * len(after) if cell.kind == "number" else ""
    text = ("  " if cell.role == "detail" else before) + one_line(cell.text) + after
    return " " * len(cell.padding[0]) + text + " " * len(cell.padding[1])


def _column_widths(grid: Grid, min_width: int) -> list[int]:
    """Widen the columns to fit their cells and group heads, and then to fill `min_width`."""
    names, *others = (
        max(display_width(_cell_text(cell)) for cell in column)
        for column in zip(*grid.rows, strict=True)
    )
    others = [width + _GAP for width in others]
    for head, first, count in grid.spans:
        spanned = slice(first - 1, first - 1 + count)
        lacking = max(display_width(_cell_text(head)) + _GAP - sum(others[spanned]), 0)
        others[spanned] = [width + math.ceil(lacking / count) for width in others[spanned]]
    extra = max(min_width - names - sum(others), 0) // (len(others) + 1)
    others = [width + extra for width in others]
    return [max(names, min_width - sum(others)), *others]


def _grid_lines(grid: Grid, widths: list[int]) -> list[str]:
    def line(row: Row) -> str:
        return _pad(_cell_text(row[0]), widths[0], "left") + "".join(
            " " * _GAP + _pad(_cell_text(cell), width - _GAP, grid.align)
            for cell, width in zip(row[1:], widths[1:], strict=True)
        )

    heads = rules = " " * widths[0]
    for head, first, count in grid.spans:
        room = sum(widths[first : first + count]) - _GAP
        heads += " " * _GAP + _pad(_cell_text(head), room, "center")
        rules += " " * _GAP + ("-" if head.text else " ") * room
    lines = [heads, rules] if grid.groups else []
    lines += map(line, grid.header)
    for section in filter(None, (grid.body, grid.footer)):
        for position, row in enumerate(section):
            if not position or is_heading(row):
                lines.append("-" * sum(widths))
            lines += _wrap(row[0].text, sum(widths)) if is_heading(row) else [line(row)]
    return lines


def aligned(grid: Grid) -> Grid:
    """Give each number the `padding` that puts its point under those of its column."""
    n_body, rows = len(grid.body), grid.body + grid.footer
    has_estimates = [i < n_body and row[0].role != "statistic" for i, row in enumerate(rows)]
    columns = [_padded(column, has_estimates) for column in zip(*rows, strict=True)]
    padded: tuple[Row, ...] = tuple(zip(*columns, strict=True))
    return replace(grid, body=padded[:n_body], footer=padded[n_body:])


def _padded(column: Row, has_estimates: list[bool]) -> Row:
    halves = {}
    for i, cell in enumerate(column):
        # Whole numbers under the estimates are counts or years, and stay centred.
        is_aligned = cell.kind == "number" and (has_estimates[i] or "." in cell.text)
        if is_aligned and (match := _AROUND_POINT.fullmatch(cell.text)):
            halves[i] = match.groups()
    widest_left = _widest([left for left, _ in halves.values()], "-<(0")
    widest_right = _widest([right for _, right in halves.values()], ".0)")
    cells = list(column)
    for i, (left, right) in halves.items():
        padding = _lacking(left, widest_left), _lacking(right, widest_right)
        cells[i] = replace(cells[i], padding=padding)
    return tuple(cells)


def _count(text: str, sign: str) -> int:
    """Count a character in a text. "0" counts any digit, as they all have one width."""
    return sum(map(str.isdigit, text)) if sign == "0" else text.count(sign)


def _widest(texts: list[str], signs: str) -> dict[str, int]:
    """Return the most times that each character occurs in any of the texts."""
    return {sign: max((_count(text, sign) for text in texts), default=0) for sign in signs}


def _lacking(text: str, widest: dict[str, int]) -> str:
    """Return the characters that would make a text as wide as the widest."""
    return "".join(sign * (most - _count(text, sign)) for sign, most in widest.items())


def write_csv(rows: Sequence[Sequence[Field]]) -> str:
    """Write rows, padded to one length so that any reader takes them."""
    length = max(map(len, rows))
    output = io.StringIO()
    # Text is always quoted: where the separator is ";", a bare "a;=1" would split in two.
    writer = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        writer.writerow([*map(_field, row), *[""] * (length - len(row))])
    return output.getvalue()


def _field(field: Field) -> str | float:
    if isinstance(field, Cell):
        field = field.text if field.value is None else field.value
    if isinstance(field, str):
        text = one_line(field).strip()
        # Some spreadsheets also start a formula at the full-width forms of these signs.
        is_formula = unicodedata.normalize("NFKC", text).startswith(("=", "+", "-", "@"))
        return "'" + text if is_formula else text
    if isinstance(field, int):
        return field
    return "" if math.isnan(field) else float(field)
