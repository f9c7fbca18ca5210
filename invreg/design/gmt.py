"""Read gene sets from a GMT file."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from invreg.exceptions import InvregError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_LINE_END = re.compile(r"\r\n|\r|\n")


def read_gmt(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Read named sets from a file in the Gene Matrix Transposed format.

    Each line holds a set's name, a description and the members, separated by tabs. Blank lines,
    empty fields, and spaces or a spreadsheet's quotes around a field are ignored.

    Parameters
    ----------
    path : str or path-like
        The file, plain or gzipped: UTF-8, or UTF-16 or UTF-32 with a byte-order mark.

    Returns
    -------
    dict of str to list of str
        Each set's distinct members, in the order of the file.

    Raises
    ------
    InvregError
        If the file cannot be read or decoded, a line is not a set, or a name is repeated.
    """
    if not isinstance(path, str | os.PathLike):
        raise InvregError(f"`path` must be the path of a GMT file; got {type(path).__name__}.")
    file = repr(os.fspath(path))
    sets: dict[str, list[str]] = {}
    first_seen: dict[str, int] = {}
    for number, line in enumerate(_LINE_END.split(_read_text(Path(path), file)), start=1):
        fields = [_clean(field) for field in line.split("\t")]
        if not any(fields):
            continue
        name = fields[0]
        if len(fields) < 2 or not name:
            raise InvregError(
                f"Line {number} of {file} is not a set: {line[:40]!r}. Each line needs a name, a "
                "description and the members, separated by tabs."
            )
        if name in sets:
            raise InvregError(
                f"The set {name!r} is on lines {first_seen[name]} and {number} of {file}. Rename "
                "or remove one of them."
            )
        sets[name] = list(dict.fromkeys(filter(None, fields[2:])))
        first_seen[name] = number
    if not any(sets.values()):
        raise InvregError(
            f"{file} has no set with members. Each line needs a name, a description and the "
            "members, separated by tabs."
        )
    return sets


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
    encoding = next((name for marks, name in _MARKS if content.startswith(marks)), "utf-8")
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
