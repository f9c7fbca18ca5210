"""Tables for a terminal.

Line a column's numbers up on the decimal point, by padding them to one width.

Tables as CSV, with numbers at full precision and text that no spreadsheet runs as a formula.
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

from invreg.report.layout import Cell, Fact, Facts, Grid, Layout, Row
from invreg.report.wording import one_line, unbroken

_PAGE = 78
_NARROWEST_NOTE = 60
_GAP = 3

_DECIMAL = re.compile(r"([(<-]*\d+)((?:\.\d+)?\)?)")

Field = Cell | str | float


def write_text(layout: Layout) -> str:
    least = _PAGE if layout.facts else 0
    grid = layout.grid and aligned(layout.grid)
    widths = _column_widths(grid, least) if grid else [least]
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
        lines.append(_spread(left, half) + " " * _GAP + _spread(right, width - half - _GAP))
    return lines


def _spread(fact: Fact | None, width: int) -> str:
    if fact is None:
        return " " * width
    label, cell = fact
    return f"{label}:" + _pad(one_line(cell.text), width - len(label) - 1, "right")


def _cell_text(cell: Cell) -> str:
    # Spaces balance the stars, so that the number itself is what gets centred.
    after = "*" * cell.stars + (f" ({cell.marks})" if cell.marks else "")
    text = " " * len(after) * (cell.kind == "number") + one_line(cell.text) + after
    return " " * len(cell.padding[0]) + text + " " * len(cell.padding[1])


def _column_widths(grid: Grid, least: int) -> list[int]:
    names, *others = (
        max(display_width(_cell_text(cell)) for cell in column)
        for column in zip(*grid.rows, strict=True)
    )
    others = [width + _GAP for width in others]
    for head, first, count in grid.spans:
        spanned = slice(first - 1, first - 1 + count)
        lacking = max(display_width(_cell_text(head)) + _GAP - sum(others[spanned]), 0)
        others[spanned] = [width + math.ceil(lacking / count) for width in others[spanned]]
    share = max(least - names - sum(others), 0) // (len(others) + 1)
    others = [width + share for width in others]
    return [max(names, least - sum(others)), *others]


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
        lines += ["-" * sum(widths), *map(line, section)]
    return lines


def aligned(grid: Grid) -> Grid:
    """Give each number the `padding` that puts its point under those of its column."""
    # Whole numbers under the estimates are counts or years, and stay centred.
    n_body, rows = len(grid.body), grid.body + grid.footer
    columns = [_padded(column, n_body) for column in zip(*rows, strict=True)]
    padded: tuple[Row, ...] = tuple(zip(*columns, strict=True))
    return replace(grid, body=padded[:n_body], footer=padded[n_body:])


def _padded(column: Row, n_body: int) -> Row:
    halves = {
        i: found.groups()
        for i, cell in enumerate(column)
        if cell.kind == "number"
        and (i < n_body or "." in cell.text)
        and (found := _DECIMAL.fullmatch(cell.text))
    }
    lefts, rights = ([half[side] for half in halves.values()] for side in (0, 1))
    widest_left, widest_right = _widest(lefts, "-<(0"), _widest(rights, ".0)")
    cells = list(column)
    for i, (left, right) in halves.items():
        padding = _lacking(left, widest_left), _lacking(right, widest_right)
        cells[i] = replace(cells[i], padding=padding)
    return tuple(cells)


def _count(text: str, sign: str) -> int:
    """Count a character. All digits are as wide as a zero."""
    return sum(map(str.isdigit, text)) if sign == "0" else text.count(sign)


def _widest(texts: list[str], signs: str) -> dict[str, int]:
    return {sign: max((_count(text, sign) for text in texts), default=0) for sign in signs}


def _lacking(text: str, widest: dict[str, int]) -> str:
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
