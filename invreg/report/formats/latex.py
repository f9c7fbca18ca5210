"""Tables for pdflatex. They need the booktabs package and nothing else.

`latex_pages` decides how a grid fits on the page, and `latex_text` escapes its text.
"""

import re
from dataclasses import replace
from itertools import zip_longest

from invreg.report.formats import latex_pages as pages
from invreg.report.formats.latex_text import escape
from invreg.report.formats.text import aligned
from invreg.report.layout import Cell, Fact, Facts, Grid, Layout, Row, continues, is_heading

_SUMMARY_ROWS = 25  # in each block of a summary
# The settings that LaTeX tries for a crowded grid until it fits the line: the size of the type, the
# margin of a column, and what stands between the two ends of an interval.
_ATTEMPTS = (
    (r"\footnotesize", 4, r"\,"),
    (r"\scriptsize", 2.5, r"\,"),
    (r"\scriptsize", 4, r"\\"),
    (r"\scriptsize", 2, r"\\"),
)


def write_latex_summary(layout: Layout) -> str:
    """Write full-width blocks, between which a page may break."""
    blocks = [
        _full_width("llll", [r"\midrule" if position else r"\toprule", *_fact_rows(facts)])
        for position, facts in enumerate(layout.facts)
    ]
    if layout.grid:
        for grid in pages.split_rows(layout.grid, _SUMMARY_ROWS):
            rows = _grid_rows(grid, name_width=r"0.36\linewidth")
            blocks.append(_full_width(_column_spec(grid), [r"\midrule", *rows]))
    blocks[-1].insert(-1, r"\bottomrule")
    lines = [r"\begin{flushleft}", r"\small"]
    if layout.title:
        title = rf"\makebox[\linewidth]{{\textbf{{{_content(layout.title)}}}}}"
        lines.append(title + r"\par\nopagebreak\smallskip")
    for block in blocks:
        lines += [*block, r"\par\nointerlineskip"]
    return "\n".join([*lines, *_notes(layout, r"\footnotesize"), r"\end{flushleft}", ""])


def write_latex_table(layout: Layout) -> str:
    """Write a grid at its natural width. If it overfills a page, it continues in more tables."""
    assert layout.grid is not None
    parts = pages.split(layout)
    is_float = layout.title is not None or layout.label is not None
    lines = []
    for position, grid in enumerate(parts):
        is_last = position == len(parts) - 1
        if is_float:
            lines += [r"\begin{table}[htbp]", r"\centering", *_caption(layout, position > 0)]
        else:
            lines.append(r"\begin{center}")
        lines += _tabular_with_notes(grid, layout if is_last else replace(layout, notes=()))
        lines.append(r"\end{table}" if is_float else r"\end{center}")
    return "\n".join([*lines, ""])


def _caption(layout: Layout, continued: bool) -> list[str]:
    if continued:
        return [r"\tablename~\thetable{} (continued)\par\medskip"]
    label = [rf"\label{{{layout.label}}}"] if layout.label else []
    return [rf"\caption{{{_content(layout.title or Cell())}}}", *label, r"\medskip"]


def _tabular_with_notes(grid: Grid, layout: Layout) -> list[str]:
    """Set the tabular in a box, so that the notes can wrap at its width."""
    is_crowded = pages.is_crowded(grid)
    name_width = pages.CROWDED_NAME if is_crowded else pages.WIDEST_NAME
    begin = rf"{{\begin{{tabular}}{{{_column_spec(grid)}}}"
    rows = _grid_rows(grid, f"{name_width // 2}em", is_crowded)
    rest = [r"\toprule", *rows, r"\bottomrule", r"\end{tabular}}%"]
    if is_crowded:
        box = [r"\def\invregtable" + begin, *rest, *_attempts()]
    else:
        size = pages.type_size(grid, layout)
        box = [size + r"\setlength{\tabcolsep}{4pt}"] * bool(size) + [r"\sbox0" + begin, *rest]
    return [
        *box,
        r"\makebox[\linewidth]{\begin{minipage}{\ifdim\wd0<22em 22em\else\wd0\fi}",
        r"\centerline{\usebox0}",
        *_notes(layout, "" if is_crowded else r"\footnotesize"),
        r"\end{minipage}}",
    ]


def _attempts() -> list[str]:
    """Box the grid ever more tightly while it is too wide. Only LaTeX knows the line's width."""
    first, *others = (
        rf"{size}\setlength{{\tabcolsep}}{{{margin}pt}}\def\invreggap{{{gap}}}\sbox0{{\invregtable}}"
        for size, margin, gap in _ATTEMPTS
    )
    return [first + "%", *(rf"\ifdim\wd0>\linewidth{attempt}\fi" for attempt in others)]


def _content(cell: Cell) -> str:
    """Write a cell with its stars and footnote letters."""
    if cell.parts:
        return cell.written(_content) + _content(Cell(marks=cell.marks))
    stars = "*" * cell.stars
    if cell.kind == "markup":
        text = "{}" + cell.text if cell.text.lstrip().startswith(("[", "*", "(")) else cell.text
    elif cell.kind == "text":
        text = escape(cell.text)
    else:
        # Stars go before a power of ten, as after it they would read as part of the exponent.
        raised = "^{" + stars + "}" if stars else ""
        text = re.sub(r"[{}]", r"\\\g<0>", cell.text)
        text, n_powers = re.subn(r"e\+?(-?)0*(\d+)", raised + r"{\\times}10^{\1\2}", text)
        if n_powers:
            stars = ""
        text = re.sub(r",(?=\d)", "{,}", text).replace(", ", r",\ ").replace("<", "{<}")
        text = "$" + text.replace("inf", r"\infty").replace("n/a", r"\mbox{n/a}") + "$"
    if not (stars or cell.marks):
        return text
    after = "$^{" + stars + (rf"\mathrm{{{cell.marks}}}" if cell.marks else "") + "}$"
    # The phantom balances them, so that the number itself is what gets centred.
    return rf"\phantom{{{after}}}{text}{after}" if cell.kind == "number" else text + after


def _wrapped(cell: Cell, width: str, indent: str = "") -> str:
    return rf"\parbox[t]{{{width}}}{{\raggedright{indent}\strut {_content(cell)}\strut}}"


def _notes(layout: Layout, size: str) -> list[str]:
    if not layout.notes:
        return []
    size += "" if layout.facts else r"\raggedright"
    return [r"\smallskip" + size, *(_content(note) + r"\par" for note in layout.notes)]


def _full_width(columns: str, rows: list[str]) -> list[str]:
    begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"
    return [begin, *rows, r"\end{tabular*}"]


def _fact_rows(facts: Facts) -> list[str]:
    def fact(item: Fact | None, label_width: float, value_width: float) -> str:
        label, cell = item or ("", Cell())
        name = escape(f"{label}:") if label else ""
        value = _wrapped(cell, rf"{value_width}\linewidth")
        return rf"\makebox[{label_width}\linewidth][l]{{{name}}}{value}"

    facts = facts.fitted(30)
    rows = [fact(item, 0.22, 0.77) for item in facts.wide]
    rows += [
        fact(left, 0.22, 0.29) + fact(right, 0.2, 0.28)
        for left, right in zip_longest(facts.left, facts.right)
    ]
    return [rf"\multicolumn{{4}}{{@{{}}l@{{}}}}{{{row}}} \\" for row in rows]


def _column_spec(grid: Grid) -> str:
    return "l" + grid.align[0] * (len(grid.header[0]) - 1)


def _entry(cell: Cell, n_columns: int = 1) -> str:
    """Write a cell to the right of the names. Long text wraps, and numbers get their padding."""
    if cell.kind == "text" and len(cell.text) > pages.WIDEST_CELL * n_columns:
        width = f"{pages.WIDEST_CELL * n_columns // 2}em"
        return rf"\parbox[t]{{{width}}}{{\centering\strut {_content(cell)}\strut}}"
    left, right = (
        rf"\phantom{{${side.replace('<', '{<}')}$}}" if side else "" for side in cell.padding
    )
    return left + _content(cell) + right


def _crowded_entry(cell: Cell, n_columns: int = 1) -> str:
    """Do as `_entry` does in less width. Text breaks sooner, and an interval may break."""
    marks = _content(Cell(marks=cell.marks))
    if pages.is_interval(cell):
        ends = _content(replace(cell, marks="")).replace(r",\ ", r",$\invreggap$")
        return _stacked([ends + marks])
    if cell.kind == "number" and not cell.marks and cell.stars and "e" not in cell.text:
        # The stars hang into the margin, after the number and before its padding.
        left, right = cell.padding
        number = _entry(replace(cell, stars=0, padding=(left, "")))
        padding = rf"\phantom{{${right}$}}" if right else ""
        return number + rf"\rlap{{$^{{{'*' * cell.stars}}}$}}" + padding
    if len(lines := pages.crowded_lines(cell, n_columns)) > 1:
        return _stacked([*map(escape, lines[:-1]), escape(lines[-1]) + marks])
    return _entry(cell, n_columns)


def _stacked(lines: list[str]) -> str:
    return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _grid_rows(grid: Grid, name_width: str, is_crowded: bool = False) -> list[str]:
    entry = _crowded_entry if is_crowded else _entry
    longest_name = pages.CROWDED_NAME if is_crowded else pages.WIDEST_NAME

    def line(row: Row) -> str:
        name, *cells = row
        if is_heading(row):
            return rf"\multicolumn{{{len(row)}}}{{l}}{{\textit{{{_content(name)}}}}} \\"
        is_long = name.kind == "text" and len(name.text) > longest_name
        # A second line is indented, so that it does not read as a row of its own.
        first = _wrapped(name, name_width, r"\hangindent1em") if is_long else _content(name)
        indent = r"\quad " if name.role == "detail" else ""
        return " & ".join([indent + first, *map(entry, cells)]) + r" \\"

    grid, lines = aligned(grid), []
    if any(head.text for head in grid.groups):
        heads = (rf"\multicolumn{{{n}}}{{c}}{{{entry(head, n)}}}" for head, _, n in grid.spans)
        rules = (rf"\cmidrule(lr){{{at + 1}-{at + n}}}" for head, at, n in grid.spans if head.text)
        lines += [" & ".join(["", *heads]) + r" \\", " ".join(rules)]
    lines += map(line, grid.header)
    for position, (row, following) in enumerate(zip_longest(grid.body, grid.body[1:])):
        if not position or is_heading(row):
            lines.append(r"\midrule")
        # A little room follows an estimate and the rows that belong to it.
        is_last = following is None or is_heading(following)
        has_room = continues(row) and not is_last and not continues(following)
        lines.append(line(row) + ("[0.5ex]" if has_room else ""))
    if grid.footer:
        lines += [r"\midrule", *map(line, grid.footer)]
    return lines
