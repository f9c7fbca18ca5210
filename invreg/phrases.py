"""Helpers that put lists, counts and labels into the sentences of messages and notes."""

import difflib
from collections.abc import Iterable, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from invreg._typing import Bools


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
    all_but_last = ", ".join(words[:-1])
    return " and ".join(part for part in (all_but_last, *words[-1:]) if part)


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
