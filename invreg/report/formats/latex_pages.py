"""Fit a grid on LaTeX's page: by smaller type, then by narrower cells, and last by splitting it.

Widths are estimates in ems. A *crowded* grid is one too wide for small type alone, whose text and
intervals may take two lines.
"""

import textwrap
from dataclasses import replace

from invreg.exceptions import InvregWarning, warn
from invreg.report.layout import Cell, Grid, Layout, Row, continues, is_heading
from invreg.report.wording import one_line

# In characters. Longer row names wrap, as does longer text in the other columns.
WIDEST_NAME, WIDEST_CELL = 28, 18
CROWDED_NAME, _CROWDED_CELL = 18, 10
# Each size of type, with the width that it fits in about six inches, and the lines in a page.
_SIZES = (("", 38, 38), (r"\small", 43, 43), (r"\footnotesize", 50, 48))
_CROWDED_LINES = 58
_LINE, _PAPER = 58, 72  # their widths in the smallest type
_MOST_COLUMNS = 8  # that share a page by breaking their intervals


def split(layout: Layout) -> list[Grid]:
    """Return the parts of a table that each fit on a page."""
    assert layout.grid is not None
    if not layout.may_split:
        return [layout.grid]
    parts = []
    for grid in _split_columns(layout.grid):
        page = _CROWDED_LINES if is_crowded(grid) else _SIZES[-1][2]
        if sum(_heights(grid)) + (under := _lines_under(grid, layout)) <= page:
            parts.append(grid)
        else:
            page = page if is_crowded(grid) else _SIZES[0][2]
            parts += split_rows(grid, max(page - under, 10))
    return parts


def type_size(grid: Grid, layout: Layout) -> str:
    """Return the command for the largest type in which a grid that is not crowded fits."""
    # All the parts of a wide table get small type, so that they look alike.
    width, lines = _width(layout.grid or grid), sum(_heights(grid)) + _lines_under(grid, layout)
    fitting = (size for size, widest, most in _SIZES if width <= widest and lines <= most)
    return next(fitting, _SIZES[-1][0])


def is_crowded(grid: Grid) -> bool:
    return _width(grid) > _SIZES[-1][1]


def is_interval(cell: Cell) -> bool:
    return cell.kind == "number" and ", " in cell.text


def crowded_lines(cell: Cell, n_columns: int = 1) -> list[str]:
    """Break text between words or at hyphens. Markup, and text with a huge word, stay whole."""
    if any(part.kind != "text" for part in cell.parts or (cell,)):
        return [cell.text]
    lines = textwrap.wrap(one_line(cell.text), _CROWDED_CELL * n_columns, break_long_words=False)
    return lines if lines and max(map(len, lines)) <= WIDEST_CELL * n_columns else [cell.text]


# Columns


def _split_columns(grid: Grid) -> list[Grid]:
    """Split a wide grid between its groups, into as few and as even parts as will fit."""
    count = len(grid.header[0]) - 1
    if _fits(grid):
        return [grid]
    inner = {j for head, at, n in grid.spans if head.text for j in range(at, at + n - 1)}
    # The best way found to split the columns before each place where a split is allowed.
    best: dict[int, list[Grid]] = {0: []}
    for stop in sorted(set(range(1, count + 1)) - inner):
        ways: list[list[Grid]] = []
        for start in reversed(best):
            part = _columns(grid, start, stop)
            if ways and not _fits(part):
                break
            ways.append([*best[start], part])
        best[stop] = min(ways, key=lambda way: (len(way), sum(len(p.header[0]) ** 2 for p in way)))
    if any(len(part.header[0]) > 2 and _width(part, 2) > _PAPER for part in best[count]):
        warn(
            "A group of columns is too wide for an upright page, and a table is split only between "
            "groups. Divide the group, or set the table sideways and pass `split=False`.",
            InvregWarning,
        )
    return best[count]


def _fits(grid: Grid) -> bool:
    is_few = len(grid.header[0]) - 1 <= _MOST_COLUMNS
    return _width(grid, 1) <= _LINE or (is_few and _width(grid, 2) <= _PAPER)


def _columns(grid: Grid, start: int, stop: int) -> Grid:
    """Return some columns of numbers, counted from 0, with the rows' names."""
    header, body, footer = (
        tuple((row[0], *row[1 + start : 1 + stop]) for row in rows)
        for rows in (grid.header, grid.body, grid.footer)
    )
    return Grid(header, body, footer, grid.align, grid.groups[start:stop])


def _width(grid: Grid, interval_lines: int = 0) -> float:
    """Estimate a grid's width. Given the lines that an interval takes, it is set as crowded."""

    def length(cell: Cell, most: int) -> int:
        if cell.kind == "markup":  # it is mostly commands, which take little room in print
            return len(cell.text) // 2 + len(cell.marks)
        return min(len(cell.text), most) + len(cell.marks)

    def entry(cell: Cell) -> int:
        if cell.kind != "number":
            lines = crowded_lines(cell) if interval_lines else [cell.text]
            return length(replace(cell, text=max(lines, key=len)), WIDEST_CELL)
        if interval_lines == 2 and is_interval(cell):
            return max(map(len, cell.text.split())) + len(cell.marks)
        return len(cell.text) + len(cell.marks) + (1 if interval_lines else 2) * cell.stars

    names, *others = zip(*grid.rows, strict=True)
    widest_name, margin = (CROWDED_NAME, 0.6) if interval_lines else (WIDEST_NAME, 1.2)
    lengths = [max(length(name, widest_name) for name in names)]
    lengths += [max(map(entry, column)) for column in others]
    return sum(0.46 * characters + margin for characters in lengths)


# Rows


def split_rows(grid: Grid, most_lines: int) -> list[Grid]:
    """Split a long grid between its panels if it can, and never under an estimate.

    Each part repeats the header, and the heading of a panel that it continues.
    """
    heights = _heights(grid)
    starts = [i for i, row in enumerate(grid.body) if is_heading(row)]
    ends = dict(zip(starts, [*starts[1:], len(heights)], strict=False))
    parts: list[list[Row]] = [[]]
    lines, continued = 0, []
    for i, row in enumerate(grid.body):
        if is_heading(row):
            if lines and lines + sum(heights[i : ends[i]]) > most_lines:
                parts.append([])
                lines = 0
            name = replace(Cell.joined([row[0], ", continued"]), role="panel")
            continued = [(name, *row[1:])]
        elif lines >= most_lines and not continues(row) and row[0].role != "statistic":
            parts.append(list(continued))
            lines = 0
        parts[-1].append(row)
        lines += heights[i]
    grids = [replace(grid, body=tuple(part), footer=()) for part in parts]
    return [*grids[:-1], replace(grids[-1], footer=grid.footer)]


def _heights(grid: Grid, rows: tuple[Row, ...] | None = None) -> list[int]:
    """Estimate the lines that each of some rows takes; by default, those of the body."""
    crowded = is_crowded(grid)

    def height(row: Row) -> int:
        if is_heading(row):
            return 1
        lines = [1 + len(row[0].text) // (CROWDED_NAME if crowded else WIDEST_NAME)]
        if crowded:
            lines += [len(crowded_lines(cell)) + is_interval(cell) for cell in row[1:]]
        return max(lines)

    return [height(row) for row in (grid.body if rows is None else rows)]


def _lines_under(grid: Grid, layout: Layout) -> int:
    """Estimate the lines of the footer and the notes, which wrap at the grid's width."""
    characters = int(2.2 * min(max(_width(grid), 22), _LINE))
    notes = sum(1 + len(note.text) // characters for note in layout.notes)
    return sum(_heights(grid, grid.footer)) + notes
