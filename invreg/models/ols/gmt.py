"""Read gene sets from a GMT file."""

import codecs
import gzip
import os
import re
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import listing

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_LINE_END = re.compile(r"\r\n|\r|\n")
# A field in a spreadsheet's quotes, or else any text up to a tab or the end of the line.
_FIELD = re.compile(r"""(\ufeff? *"(?:[^"]|"")*" *|[^\t\n]*)(\t|\n|\Z)""")
_LAYOUT = "Each line needs a name, a description and the members, separated by tabs."
# By the name of each set, its other fields.
_Lines = dict[str, list[str]]


def read_gmt(
    path: str | os.PathLike[str], *, descriptions: bool | None = None
) -> dict[str, list[str]]:
    """Read named sets from a file in the Gene Matrix Transposed format.

    Each line holds a set's name, a description and the members, separated by tabs. Blank lines,
    empty fields, and spaces or a spreadsheet's quotes around a field are ignored. A description
    in quotes may hold tabs and line breaks.

    Parameters
    ----------
    path : str or path-like
        The file, plain or gzipped: UTF-8, or UTF-16 or UTF-32 with a byte-order mark.
    descriptions : bool, optional
        Whether the second field is a description, or else the first member. By default it is a
        description, with a warning if the descriptions are members of other sets.

    Returns
    -------
    dict of str to list of str
        Each set's distinct members, in the order of the file.

    Raises
    ------
    InvregError
        If the file cannot be read or decoded, a line is not a set, or a name is repeated.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sets.gmt")
    ...     _ = path.write_text("wnt\\tsignalling\\tAXIN1\\tLEF1\\n")
    ...     read_gmt(path)
    {'wnt': ['AXIN1', 'LEF1']}
    """
    if descriptions not in (None, True, False):
        raise InvregError(f"`descriptions` must be True, False or None; got {descriptions!r}.")
    lines, file = _read_lines(path)
    if descriptions is None:
        members = {member for fields in lines.values() for member in fields[1:]}
        if suspects := _descriptions_among(lines, members):
            _warn_of_descriptions(file, suspects, "members of sets")
    return _members(lines, file, skip=int(descriptions is None or descriptions))


def read_gmt_for(path: str | os.PathLike[str], columns: Collection[str]) -> dict[str, list[str]]:
    """Read a GMT file, telling from the data's columns whether it has descriptions.

    The second fields count as members, with a warning, if they differ between sets and are
    columns at least half as often as the later fields are.

    Parameters
    ----------
    path : str or path-like
        As in `read_gmt`.
    columns : collection of str
        The names of the data's columns.

    Returns
    -------
    dict of str to list of str
        As `read_gmt` returns.
    """
    lines, file = _read_lines(path)
    suspects = _descriptions_among(lines, columns)
    are_columns = [name in columns for fields in lines.values() for name in fields[1:] if name]
    is_common = 2 * len(suspects) * len(are_columns) >= sum(are_columns) * len(lines)
    varies = len(lines) == 1 or len({fields[0] for fields in lines.values()}) > 1
    if suspects and is_common and varies:
        warn(
            f"{file} seems to have no descriptions: its second fields, such as {suspects[0]!r}, "
            "are columns of the data, and are read as members. Pass `read_gmt(path, "
            "descriptions=False)` to confirm this, or `descriptions=True` to skip them.",
            DataWarning,
        )
        return _members(lines, file, skip=0)
    if suspects:
        _warn_of_descriptions(file, suspects, "columns of the data")
    return _members(lines, file, skip=1)


def _descriptions_among(lines: _Lines, names: Collection[str]) -> list[str]:
    """Return the supposed descriptions that are among `names`, and so may be members."""
    seconds = [fields[0] for name, fields in lines.items() if fields[0] not in ("", name)]
    return [second for second in seconds if second in names]


def _warn_of_descriptions(file: str, suspects: list[str], what: str) -> None:
    warn(
        f"Some descriptions in {file} are {what}: {listing(dict.fromkeys(suspects), 3)}. If the "
        "file has no descriptions, each set loses its first member; use `read_gmt(path, "
        "descriptions=False)`, or `descriptions=True` if it has them.",
        DataWarning,
    )


def _members(lines: _Lines, file: str, skip: int) -> dict[str, list[str]]:
    sets = {name: list(dict.fromkeys(filter(None, rest[skip:]))) for name, rest in lines.items()}
    if not any(sets.values()):
        raise InvregError(f"{file} has no set with members. {_LAYOUT}")
    return sets


def _read_lines(path: str | os.PathLike[str]) -> tuple[_Lines, str]:
    """Return the sets' fields, and the path in quotes for messages."""
    if not isinstance(path, str | os.PathLike):
        raise InvregError(f"`path` must be the path of a GMT file; got {type(path).__name__}.")
    file = repr(os.fspath(path))
    lines: _Lines = {}
    first_seen: dict[str, int] = {}
    for number, fields in _records(_LINE_END.sub("\n", _read_text(Path(path), file)), file):
        if not any(fields):
            continue
        name = fields[0]
        if len(fields) < 2 or not name:
            shown = "\t".join(fields)[:40]
            raise InvregError(f"Line {number} of {file} is not a set: {shown!r}. {_LAYOUT}")
        if name in lines:
            raise InvregError(
                f"The set {name!r} is on lines {first_seen[name]} and {number} of {file}. Rename "
                "or remove one of them."
            )
        lines[name], first_seen[name] = fields[1:], number
    return lines, file


def _records(text: str, file: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each line's number and fields.

    The csv module would let one stray quote swallow the sets that follow it.
    """
    number, inner_breaks = 1, 0
    fields: list[str] = []
    for match in _FIELD.finditer(text):
        field, end = match.groups()
        if "\n" in field or "\t" in field:
            # Only a description may hold these. If it spans lines, and has tabs in its first and
            # its last, then the quotation has run from one set into another.
            lines = field.split("\n")
            spans_sets = len(lines) > 1 and "\t" in lines[0] and "\t" in lines[-1]
            if len(fields) != 1 or spans_sets:
                raise InvregError(
                    f"Line {number} of {file} has a quotation that runs over other fields: "
                    f"{field[:40]!r}. Remove the stray quote."
                )
            inner_breaks += field.count("\n")
        fields.append(_clean(field))
        if end != "\t":
            yield number, fields
            number, inner_breaks, fields = number + inner_breaks + 1, 0, []


def _clean(field: str) -> str:
    field = field.strip().lstrip("\ufeff")  # files joined end to end keep their byte-order marks
    if len(field) > 1 and field[0] == field[-1] == '"':
        return field[1:-1].replace('""', '"').strip()
    return field


def _read_text(path: Path, file: str) -> str:
    try:
        content = path.expanduser().read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InvregError(f"{file} cannot be read: {reason}. Check the path and file.") from None
    encoding = next(
        (name for marks, name in _BYTE_ORDER_MARKS if content.startswith(marks)), "utf-8"
    )
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        number = len(_LINE_END.split(content[: error.start].decode(encoding, "replace")))
        raise InvregError(
            f"Line {number} of {file} has the byte 0x{content[error.start]:02x}, which is not "
            f"valid {encoding.upper()}. Save the file as UTF-8 text."
        ) from None
    if "\0" in text:
        raise InvregError(
            f"{file} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text."
        )
    return text.removesuffix("\x1a")  # the end-of-file mark of DOS tools
