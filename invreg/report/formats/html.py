"""Tables for notebooks and web pages. Styles are inline, so they survive being pasted."""

import html
import re
from itertools import zip_longest

from invreg.report.formats.text import aligned
from invreg.report.layout import Cell, Fact, Facts, Grid, Layout, Row, is_heading
from invreg.report.wording import one_line, unbroken

_HEAVY_RULE = "2px solid"
_LIGHT_RULE = "1px solid"
_TABLE_STYLE = "border-collapse:collapse;table-layout:auto;width:100%;margin:0"
_CHARACTER_WIDTHS = {".": 0.5, "(": 0.6, ")": 0.6}  # relative to a digit, in most fonts
_LONG_NAME = 28  # characters; longer row names may wrap
_NAME_STYLE = "text-align:left;font-weight:normal;overflow-wrap:break-word"


def write_html(layout: Layout) -> str:
    width = "46em" if layout.facts else "24em"
    has_markup = any(cell.kind == "markup" for cell in _user_cells(layout))
    # The last two classes stop MathJax from reading "$a$" in a name as maths.
    classes = "invreg" if has_markup else "invreg tex2jax_ignore mathjax_ignore"
    anchor = f' id="{html.escape(layout.label)}"' if layout.label else ""
    lines = [
        f'<div class="{classes}"{anchor} '
        f'style="display:table;min-width:min({width},90vw);font-variant-numeric:tabular-nums">'
    ]
    if layout.title:
        lines.append(_paragraph(layout.title, "text-align:center;font-weight:bold"))
    lines.append(f'<div style="border-top:{_HEAVY_RULE};border-bottom:{_HEAVY_RULE}">')
    for position, facts in enumerate(layout.facts):
        lines += _table(_fact_rows(facts), ruled=position > 0)
    if layout.grid:
        lines += _table(_grid_rows(aligned(layout.grid)), ruled=bool(layout.facts))
    lines.append("</div>")
    lines += [_paragraph(note, "text-align:left;font-size:0.85em") for note in layout.notes]
    return "\n".join([*lines, "</div>"])


def _user_cells(layout: Layout) -> list[Cell]:
    """List the cells, and parts of cells, in which the user's own markup may stand."""
    rows = (grid.groups, *grid.header, *grid.body, *grid.footer) if (grid := layout.grid) else ()
    cells = [layout.title or Cell(), *layout.notes, *(cell for row in rows for cell in row)]
    return [part for cell in cells for part in cell.parts or (cell,)]


def _content(cell: Cell) -> str:
    """Write a cell with its stars and footnote letters."""
    if cell.parts:
        return cell.written(_content) + _content(Cell(marks=cell.marks))
    marks = f"<sup>{cell.marks}</sup>" if cell.marks else ""
    if cell.kind == "markup":
        return cell.text + marks
    text = html.escape(unbroken(one_line(cell.text), "\xa0")).replace("\xa0&lt;=", "\xa0&le;")
    stars = "*" * cell.stars
    if cell.kind == "number":
        # Stars go before a power of ten, as after it they would read as part of the exponent.
        text, n_powers = re.subn(r"e\+?(-?)0*(\d+)", rf"{stars}&times;10<sup>\1\2</sup>", text)
        text = text.replace("-", "&minus;").replace("inf", "&infin;")
        if raised := marks if n_powers else stars + marks:
            # These take no width, so that the number itself is what gets centred.
            text += f'<span style="display:inline-block;width:0">{raised}</span>'
    else:
        text += marks
    if any(cell.padding):
        left, right = (
            sum(_CHARACTER_WIDTHS.get(sign, 1) for sign in side) for side in cell.padding
        )
        text = f'<span style="padding:0 {right:g}ch 0 {left:g}ch">{text}</span>'
    # Character references read the same under any page encoding.
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _wrapped(cell: Cell, style: str) -> str:
    """Write a block that fills the table's width, but never adds to it."""
    fill = "width:0;min-width:100%;overflow-wrap:anywhere"
    return f'<div style="{fill};{style}">{_content(cell)}</div>'


def _paragraph(cell: Cell, style: str) -> str:
    return _wrapped(cell, f"margin:0.35em 0;{style}")


def _table(rows: list[str], ruled: bool) -> list[str]:
    rule = f";border-top:{_LIGHT_RULE}" if ruled else ""
    return [f'<table style="{_TABLE_STYLE}{rule}">', *rows, "</table>"]


def _tag(name: str, content: str, style: str, attributes: str = "") -> str:
    padding = "padding:0.15em 0.8em;vertical-align:top"
    return f'<{name}{attributes} style="{padding};{style}">{content}</{name}>'


def _fact_rows(facts: Facts) -> list[str]:
    def label(text: str) -> str:
        style = f"{_NAME_STYLE};white-space:nowrap;width:8em"
        return _tag("th", f"{html.escape(text)}:", style, ' scope="row"')

    def pair(fact: Fact | None) -> str:
        if fact is None:
            return '<td colspan="2"></td>'
        return label(fact[0]) + _tag("td", _content(fact[1]), "text-align:left;width:11em")

    facts = facts.fitted(35)
    rows = [
        label(name) + _tag("td", _wrapped(cell, "text-align:left"), "", ' colspan="3"')
        for name, cell in facts.wide
    ]
    rows += [pair(left) + pair(right) for left, right in zip_longest(facts.left, facts.right)]
    return [f"<tr>{row}</tr>" for row in rows]


def _grid_rows(grid: Grid) -> list[str]:
    def line(row: Row, is_header: bool) -> str:
        name, *cells = row
        if is_heading(row):
            style = "text-align:left;font-weight:normal;font-style:italic"
            span = f' scope="rowgroup" colspan="{len(row)}"'
            return f"<tr>{_tag('th', _content(name), style, span)}</tr>"
        tag, scope = ("th", ' scope="col"') if is_header else ("td", "")
        style = f"text-align:{grid.align};font-weight:normal;white-space:nowrap"
        if grid.align == "center":
            style += ";padding-left:1.2em;padding-right:1.2em"  # room for the stars
        name_style = (
            _NAME_STYLE if len(name.text) > _LONG_NAME else f"{_NAME_STYLE};white-space:nowrap"
        )
        name_style += ";padding-left:1.8em" if name.role == "detail" else ""
        first = _tag("th", _content(name), name_style, ' scope="row"') if name.text else "<td></td>"
        others = "".join(_tag(tag, _content(cell), style, scope) for cell in cells)
        return f"<tr>{first}{others}</tr>"

    heads = ""
    for head, _, count in grid.spans:
        rule = f";border-bottom:{_LIGHT_RULE}" if head.text else ""
        content = f'<div style="text-align:center{rule}">{_content(head)}</div>'
        heads += _tag("th", content, "font-weight:normal", f' scope="colgroup" colspan="{count}"')
    groups = [f"<tr><td></td>{heads}</tr>"] if heads else []
    lines = ["<thead>", *groups, *(line(row, True) for row in grid.header), "</thead>"]
    for section in filter(None, (grid.body, grid.footer)):
        for position, row in enumerate(section):
            if not position or is_heading(row):
                lines += ["</tbody>"] if position else []
                lines.append(f'<tbody style="border-top:{_LIGHT_RULE}">')
            lines.append(line(row, False))
        lines.append("</tbody>")
    return lines
