"""Helpers that put lists, counts and labels into the sentences of messages and notes."""

import difflib
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invreg._typing import Bools


class Part(NamedTuple):
    """A run of text, which may be a variable's name or the citation of a work."""

    text: str
    is_variable: bool = False
    work: str = ""  # its key in `invreg.notes.REFERENCES`


class Prose(str):
    """Text that remembers its `parts`, so that nobody has to search it for names or citations.

    `variable`, `cite` and `credit` make such text. Adding, `join` and `in_prose` keep the parts,
    but an f-string loses them.
    """

    parts: tuple[Part, ...]

    def __new__(cls, *parts: Part) -> "Prose":
        prose = super().__new__(cls, "".join(part.text for part in parts))
        prose.parts = parts
        return prose

    def __add__(self, other: str) -> "Prose":
        return Prose(*self.parts, *parts_in(other))

    def __radd__(self, other: str) -> "Prose":
        return Prose(*parts_in(other), *self.parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)  # a user who pickles the text alone gets a built-in value


def parts_in(text: str) -> tuple[Part, ...]:
    return text.parts if isinstance(text, Prose) else (Part(text),)


def variable(name: str) -> Prose:
    """Mark a variable's name, so that a table can show the user's label in its place."""
    return Prose(Part(name, is_variable=True))


def cite(authors: str, year: int) -> Prose:
    """Write "Lin (2013)", and mark the work for a list of references."""
    return Prose(Part(f"{authors} ({year})", work=f"{authors} {year}"))


def credit(authors: str, year: int) -> Prose:
    """Do as `cite` does, but write " (Lin 2013)", to follow the name of a method."""
    return Prose(Part(f" ({authors} {year})", work=f"{authors} {year}"))


def join(separator: str, texts: Iterable[str]) -> str:
    """Join the texts that are not empty, and keep their parts."""
    return reduce(lambda first, second: first + separator + second, [*filter(None, texts)] or [""])


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists a few of them."""
    known = list(known)
    folded = {candidate.casefold().strip(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold().strip(), folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"Choose from {listing(known)}." if known else "There are none to choose from."


def listing(values: Iterable[object], most: int = 8) -> str:
    """Quote the first `most` values, and count the rest."""
    values = list(values)
    shown = ", ".join(repr(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_prose(words: Sequence[str], most: int = 8) -> str:
    """Join the first few words as a sentence does: "a, b and c"."""
    if len(words) > most + 1:
        words = [*words[:most], f"{len(words) - most:,} others"]
    return join(" and ", [join(", ", words[:-1]), *words[-1:]])


def label_text(label: object) -> str:
    """Spell a label as a person would: 1990 for 1990.0, and a date without its midnight."""
    if isinstance(label, float):
        return repr(float(label) + 0.0).removesuffix(".0")  # adding zero turns -0.0 into 0.0
    if isinstance(label, tuple):  # a level of crossed variables
        return "^".join(map(label_text, label))
    if isinstance(label, datetime):
        return str(label).removesuffix(" 00:00:00")
    if isinstance(label, bytes):
        try:
            return label.decode()
        except UnicodeDecodeError:
            return label.decode("latin-1")
    return str(label)


def which_rows(flagged: Bools, index: pd.Index) -> str:
    """Say how many rows are flagged, and give the label of the first."""
    positions = np.flatnonzero(flagged)
    first = index[positions[:1]].tolist()[0]
    if len(positions) == 1:
        return f"1 row (labelled {first!r})"
    return f"{len(positions):,} rows (the first is labelled {first!r})"
