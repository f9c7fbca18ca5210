"""A sentence about a result, which can be a warning, a summary's note and a table's marker."""

from collections.abc import Iterable
from dataclasses import dataclass

from invreg import exceptions
from invreg.exceptions import warn
from invreg.storage import Stored


@dataclass(frozen=True)
class Note(Stored, kind="Remark"):
    """Something that the reader of a result should know."""

    topic: str  # a few words for a table's footnote, such as "few units dominate"; or none
    text: str  # whole sentences, with code between backticks
    terms: tuple[str, ...] = ()  # the coefficients concerned; none means the whole result
    warning: str | None = None  # the name of the warning's class, if it is more than a note


def issue(remarks: Iterable[Note]) -> None:
    """Raise the warnings among some remarks."""
    for remark in remarks:
        if remark.warning:
            warn(remark.text, getattr(exceptions, remark.warning))
