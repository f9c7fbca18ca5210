"""Tables for pdflatex. They need the booktabs package and nothing else.

Without further packages, a grid is fitted on the page by smaller type, or else by splitting it.
Any text is escaped to ASCII, which pdflatex can set in either the OT1 or the T1 font encoding.
"""

import math
import re
import unicodedata
from dataclasses import replace
from itertools import zip_longest

from invreg.exceptions import InvregWarning, warn
from invreg.report.formats.text import aligned
from invreg.report.layout import Cell, Fact, Facts, Grid, Layout, Row
from invreg.report.wording import one_line, unbroken

_SUMMARY_ROWS = 25  # in each block of a summary
_PAGE_ROWS = 38
_WIDEST_NAME = 28  # characters; longer row names wrap
_WIDEST_CELL = 18  # the same for the text in other columns
# The widest table, in ems, that each size fits in a text block of about six inches.
_SIZES = ((38, ""), (43, r"\small"), (50, r"\footnotesize"), (60, r"\scriptsize"))

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma "
    "Upsilon Phi Psi Omega"
)
_SIGNS = "sim times pm div cdot leq geq neq approx infty surd rightarrow leftarrow partial prime"
_MATHS = {
    **dict(zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)),
    **dict(zip("~×±÷·≤≥≠≈∞√→←∂′", _SIGNS.split(), strict=True)),
}
_COMMANDS = {
    **dict(zip("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i".split(), strict=True)),  # noqa: SIM905
    "\\": "textbackslash",
    "^": "textasciicircum",
    "<": "textless",
    ">": "textgreater",
    "|": "textbar",
    "–": "textendash",
    "—": "textemdash",
    "‘": "textquoteleft",
    "’": "textquoteright",
    "“": "textquotedblleft",
    "”": "textquotedblright",
    "¡": "textexclamdown",
    "¿": "textquestiondown",
    "£": "pounds",
    "€": "texteuro",
    "¥": "textyen",
    "¢": "textcent",
    "°": "textdegree",
    "‰": "textperthousand",
    "§": "S",
    "†": "dag",
    "‡": "ddag",
    "©": "copyright",
    "®": "textregistered",
}
_REPLACEMENTS = {
    **{char: "\\" + char for char in "_%&$#{}"},
    **{char: rf"\ensuremath{{\{name}}}" for char, name in _MATHS.items()},
    **{char: rf"\{name}{{}}" for char, name in _COMMANDS.items()},
    # Greek letters that look like Latin ones have no command.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    '"': r"\texttt{\char34}",  # the default text font has only curly quotes
    "`": r"\`{}",
    "−": r"\ensuremath{-}",
    "⁄": "/",
    "‐": "-",
}
# LaTeX's command for each of Unicode's combining accents.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0331",
        "`'^~=u.\"rHvdccb",
        strict=True,
    )
)
_LIGATURES = ("--", "''", ",,")
_LONGEST_UNBROKEN = 20  # characters; a longer word may break across lines


def write_latex_summary(layout: Layout) -> str:
    """Write full-width blocks, between which a page may break."""
    blocks = [
        _full_width("llll", [r"\midrule" if position else r"\toprule", *_fact_rows(facts)])
        for position, facts in enumerate(layout.facts)
    ]
    if layout.grid:
        for grid in _split_rows(layout.grid, _SUMMARY_ROWS):
            rows = _grid_rows(grid, name_width=r"0.36\linewidth")
            blocks.append(_full_width(_column_spec(grid), [r"\midrule", *rows]))
    blocks[-1].insert(-1, r"\bottomrule")
    lines = [r"\begin{flushleft}", r"\small"]
    if layout.title:
        title = rf"\makebox[\linewidth]{{\textbf{{{_content(layout.title)}}}}}"
        lines.append(title + r"\par\nopagebreak\smallskip")
    for block in blocks:
        lines += [*block, r"\par\nointerlineskip"]
    return "\n".join([*lines, *_notes(layout), r"\end{flushleft}", ""])


def write_latex_table(layout: Layout) -> str:
    """Write a grid at its natural width. If it overfills a page, it continues in more tables."""
    assert layout.grid is not None
    note_lines = sum(1 + len(note.text) // 70 for note in layout.notes)
    room = max(_PAGE_ROWS - len(layout.grid.footer) - note_lines, 10)
    parts = [part for panel in _split_columns(layout.grid) for part in _split_rows(panel, room)]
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
    return [
        *_font_size(grid),
        rf"\sbox0{{\begin{{tabular}}{{{_column_spec(grid)}}}",
        r"\toprule",
        *_grid_rows(grid, name_width=f"{_WIDEST_NAME // 2}em"),
        r"\bottomrule",
        r"\end{tabular}}%",
        r"\makebox[\linewidth]{\begin{minipage}{\ifdim\wd0<22em 22em\else\wd0\fi}",
        r"\centerline{\usebox0}",
        *_notes(layout),
        r"\end{minipage}}",
    ]


def _content(cell: Cell) -> str:
    """Write a cell with its stars and footnote letters."""
    if cell.parts:
        return cell.written(_content) + _content(Cell(marks=cell.marks))
    stars = "*" * cell.stars
    if cell.kind == "markup":
        text = "{}" + cell.text if cell.text.lstrip().startswith(("[", "*", "(")) else cell.text
    elif cell.kind == "text":
        text = _escape(cell.text)
    else:
        # Stars go before a power of ten, as after it they would read as part of the exponent.
        raised = "^{" + stars + "}" if stars else ""
        text, n_powers = re.subn(r"e\+?(-?)0*(\d+)", raised + r"{\\times}10^{\1\2}", cell.text)
        if n_powers:
            stars = ""
        text = re.sub(r",(?=\d)", "{,}", text).replace(", ", r",\ ").replace("<", "{<}")
        text = "$" + text.replace("inf", r"\infty").replace("n/a", r"\mbox{n/a}") + "$"
    if not (stars or cell.marks):
        return text
    after = "$^{" + stars + (rf"\mathrm{{{cell.marks}}}" if cell.marks else "") + "}$"
    # The phantom balances them, so that the number itself is what gets centred.
    return rf"\phantom{{{after}}}{text}{after}" if cell.kind == "number" else text + after


def _wrapped(cell: Cell, width: str) -> str:
    return rf"\parbox[t]{{{width}}}{{\raggedright\strut {_content(cell)}\strut}}"


def _notes(layout: Layout) -> list[str]:
    if not layout.notes:
        return []
    size = r"\footnotesize" if layout.facts else r"\footnotesize\raggedright"
    return [r"\smallskip" + size, *(_content(note) + r"\par" for note in layout.notes)]


def _full_width(columns: str, rows: list[str]) -> list[str]:
    begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{columns}@{{}}}}"
    return [begin, *rows, r"\end{tabular*}"]


def _fact_rows(facts: Facts) -> list[str]:
    def fact(item: Fact | None, label_width: float, value_width: float) -> str:
        label, cell = item or ("", Cell())
        name = _escape(f"{label}:") if label else ""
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
    if cell.kind == "text" and len(cell.text) > _WIDEST_CELL * n_columns:
        width = f"{_WIDEST_CELL * n_columns // 2}em"
        return rf"\parbox[t]{{{width}}}{{\centering\strut {_content(cell)}\strut}}"
    left, right = (
        rf"\phantom{{${side.replace('<', '{<}')}$}}" if side else "" for side in cell.padding
    )
    return left + _content(cell) + right


def _group_rows(grid: Grid) -> list[str]:
    if not any(head.text for head in grid.groups):
        return []
    heads = (rf"\multicolumn{{{n}}}{{c}}{{{_entry(head, n)}}}" for head, _, n in grid.spans)
    rules = (rf"\cmidrule(lr){{{at + 1}-{at + n}}}" for head, at, n in grid.spans if head.text)
    return [" & ".join(["", *heads]) + r" \\", " ".join(rules)]


def _grid_rows(grid: Grid, name_width: str) -> list[str]:
    def line(row: Row) -> str:
        name, *cells = row
        is_long = name.kind == "text" and len(name.text) > _WIDEST_NAME
        first = _wrapped(name, name_width) if is_long else _content(name)
        return " & ".join([first, *map(_entry, cells)]) + r" \\"

    grid = aligned(grid)
    lines = _group_rows(grid) + [line(row) for row in grid.header]
    if grid.body:
        lines.append(r"\midrule")
    for row, following in zip_longest(grid.body, grid.body[1:]):
        # A row without a name belongs to the row above, so a little room follows the pair.
        ends_pair = following is not None and following[0].text and not row[0].text
        lines.append(line(row) + ("[0.5ex]" if ends_pair else ""))
    if grid.footer:
        lines += [r"\midrule", *map(line, grid.footer)]
    return lines


# Fitting a grid on the page


def _font_size(grid: Grid) -> list[str]:
    """Return the commands that shrink a wide grid."""
    width = sum(_column_widths(grid))
    size = next((name for limit, name in _SIZES if width <= limit), _SIZES[-1][1])
    return [size + r"\setlength{\tabcolsep}{4pt}"] if size else []


def _split_columns(grid: Grid) -> list[Grid]:
    """Split a grid too wide for the smallest type into even panels, each with the row names."""
    names, *widths = _column_widths(grid)
    for n_panels in range(1, len(widths) + 1):
        step = math.ceil(len(widths) / n_panels)
        starts = range(0, len(widths), step)
        if all(names + sum(widths[start : start + step]) <= _SIZES[-1][0] for start in starts):
            break

    def cut(rows: tuple[Row, ...], start: int) -> tuple[Row, ...]:
        return tuple((row[0], *row[1 + start : 1 + start + step]) for row in rows)

    return [
        Grid(
            cut(grid.header, start),
            cut(grid.body, start),
            cut(grid.footer, start),
            grid.align,
            grid.groups[start : start + step],
        )
        for start in starts
    ]


def _split_rows(grid: Grid, most_lines: int) -> list[Grid]:
    """Split a long grid, repeating the header and keeping a nameless row with the one above."""
    parts: list[list[Row]] = [[]]
    lines = 0
    for row in grid.body:
        if lines >= most_lines and row[0].text:
            parts.append([])
            lines = 0
        parts[-1].append(row)
        lines += 1 + len(row[0].text) // _WIDEST_NAME
    grids = [replace(grid, body=tuple(part), footer=()) for part in parts]
    return [*grids[:-1], replace(grids[-1], footer=grid.footer)]


def _column_widths(grid: Grid) -> list[float]:
    """Estimate each column's width in ems, with its margins."""

    def length(cell: Cell) -> int:
        # Markup is mostly commands, which take less room in print than in source.
        raised = 2 * cell.stars + len(cell.marks)
        return raised + (len(cell.text) // 2 if cell.kind == "markup" else len(cell.text))

    def wrapped(cell: Cell) -> int:
        return min(length(cell), _WIDEST_CELL) if cell.kind == "text" else length(cell)

    names, *others = zip(*grid.rows, strict=True)
    lengths = [min(max(map(length, names)), _WIDEST_NAME), *(max(map(wrapped, c)) for c in others)]
    return [0.46 * characters + 1.2 for characters in lengths]


# Escaping text


def _escape(text: str) -> str:
    """Escape text for a table cell, a caption or a note."""
    words = unbroken(one_line(text), "\xa0").replace("\xa0<=", "\xa0≤").split(" ")
    escaped = " ".join("~".join(map(_escape_word, word.split("\xa0"))) for word in words)
    # After \\ or a rule, a leading [ or * would be read as that command's option, and
    # booktabs reads a leading ( in the same way.
    return "{}" + escaped if escaped.startswith(("[", "*", "(")) else escaped


def _escape_word(word: str) -> str:
    """Escape a word, prevent its ligatures, and let it break across lines if it is long."""
    # A letter stays with the accents that follow it.
    letters = re.findall(".[\u0300-\u036f]*", word)
    pieces = []
    since_break = 0
    for letter, following in zip(letters, [*letters[1:], ""], strict=False):
        pieces.append(_escape_letter(letter))
        if letter + following in _LIGATURES:
            pieces.append("{}")
        since_break += 1 if letter.isascii() else 3
        is_separator = letter in "_:+,/)]" and len(word) > _LONGEST_UNBROKEN
        is_overlong = since_break >= _LONGEST_UNBROKEN and not word.isdigit()
        if following and (is_separator or is_overlong):
            pieces.append(r"\allowbreak{}")
            since_break = 0
    return "".join(pieces)


def _escape_letter(letter: str) -> str:
    if letter in _REPLACEMENTS:
        return _REPLACEMENTS[letter]
    if letter.isascii():
        return letter
    spelling = _spell(letter)
    if spelling is not None:
        return spelling
    warn(
        "pdflatex has no glyph for some characters in this table, so they are written as codes "
        "such as <U+4E2D>. Rename them, or pass your own LaTeX to `summary_col` with "
        "`escape=False`.",
        InvregWarning,
    )
    return "".join(rf"\textless{{}}U+{ord(char):04X}\textgreater{{}}" for char in letter)


def _spell(letter: str) -> str | None:
    """Build a letter from its Unicode parts: base letters, accents, and a raised position."""
    pieces: list[str] = []
    for part in unicodedata.normalize("NFKD", letter):
        if part in _ACCENTS and pieces:
            base = r"\i" if pieces[-1] == "i" and _ACCENTS[part] not in "dcb" else pieces[-1]
            pieces[-1] = rf"\{_ACCENTS[part]}{{{base}}}"
        elif part == "\u0328" and pieces:
            # Only the T1 encoding has the ogonek.
            pieces[-1] = rf"{{\fontencoding{{T1}}\selectfont\k{{{pieces[-1]}}}}}"
        elif part.isascii() or part in _REPLACEMENTS:
            pieces.append(_REPLACEMENTS.get(part, part))
        else:
            return None
    spelling = "".join(pieces)
    position = unicodedata.decomposition(letter[0]).partition(" ")[0]
    command = {"<super>": "textsuperscript", "<sub>": "textsubscript"}.get(position)
    return rf"\{command}{{{spelling}}}" if command else spelling
