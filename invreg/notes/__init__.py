"""Notes on a result, as data: a code, its values, and the terms that it concerns.

A note can be a warning, a line under a summary and a marker in a table. Its sentences are in one
catalogue, which `invreg.notes.catalogue` and each model's ``notes.py`` fill through the decorators
`note` and `note_on`. Code decides by a note's code or cause, and never by its words.
"""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Concatenate, Generic, ParamSpec

from invreg import exceptions
from invreg.exceptions import InvregWarning
from invreg.storage import Stored

_Values = ParamSpec("_Values")
CATALOGUE: dict[str, "Wording[...]"] = {}
# The works that a methods section may cite, by the authors and year of their citation.
REFERENCES: dict[str, str] = {}
# The sentences that a table of models prints for a note, by its code or else by its cause.
FOOTNOTES: dict[str, str] = {}


@dataclass(frozen=True)
class Note(Stored, kind="Remark"):
    """Something that the reader of a result should know. Call a catalogue entry to get one."""

    code: str
    values: tuple[tuple[str, Any], ...] = ()  # the arguments of its entry, by name
    terms: tuple[str, ...] = ()  # the coefficients concerned; none means the whole result
    subject: str = ""  # how its sentences name the tests concerned
    sequel: "Note | None" = None  # a note whose sentences follow its own

    def about(self, subject: str = "", terms: Iterable[str] = ()) -> "Note":
        """Return the same note on some tests, which a table marks at `terms`."""
        return replace(self, subject=subject, terms=tuple(terms))

    @cached_property
    def text(self) -> str:
        """Whole sentences, with code between backticks."""
        wording = CATALOGUE[self.code]
        subject = (self.subject,) if wording.has_subject else ()
        text = wording.words(*subject, **dict(self.values))
        return f"{text} {self.sequel.text}" if self.sequel else text

    @cached_property
    def topic(self) -> str:
        """A few words that name the problem, or none."""
        return CATALOGUE[self.code].topic.format(**dict(self.values))

    @property
    def footnote(self) -> str:
        """Sentences for the reader of a table. Only a note with a topic has any."""
        if not self.topic:
            return ""
        # A note that an early release stored has only its topic to go by.
        causes = (entry.cause for entry in CATALOGUE.values() if entry.topic == self.topic)
        key = next((key for key in (self.code, self.cause, *causes) if key in FOOTNOTES), None)
        values = dict(self.values)
        own = FOOTNOTES[key].format(**values) if key else f"Caution: {self.topic}."
        reasons = (FOOTNOTES.get(reason.code) for reason in values.get("reasons", ()))
        return " ".join(dict.fromkeys([own, *filter(None, reasons)]))

    @cached_property
    def cause(self) -> str:
        """A code that is shared by the notes which report one problem in different words."""
        return CATALOGUE[self.code].cause

    @cached_property
    def warning(self) -> str | None:
        """The name of the class that it warns with, if it does."""
        category = CATALOGUE[self.code].warning
        return category.__name__ if category else None

    def _state(self) -> dict[str, Any]:
        # A stored note keeps its words, so that a later catalogue is free to drop its entry.
        words = {name: getattr(self, name) for name in ("text", "topic", "cause", "warning")}
        return super()._state() | words


@dataclass(frozen=True)
class Wording(Generic[_Values]):
    """An entry of the catalogue. Its code is the name of the function that gives its `words`."""

    words: Callable[..., str]
    has_subject: bool
    topic: str
    warning: type[InvregWarning] | None
    cause: str

    @property
    def code(self) -> str:
        return self.words.__name__

    def __call__(self, *args: _Values.args, **kwargs: _Values.kwargs) -> Note:
        values = dict(zip(self._names, args, strict=False)) | kwargs
        return Note(self.code, tuple(sorted(values.items())))

    @cached_property
    def _names(self) -> list[str]:
        return list(inspect.signature(self.words).parameters)[self.has_subject :]


def note(
    topic: str = "", warning: type[InvregWarning] | None = None, cause: str = ""
) -> Callable[[Callable[_Values, str]], Wording[_Values]]:
    """Enter a function, which turns a note's values into its sentences, in the catalogue.

    The values must be hashable, and plain enough to store. The `topic` may name them in braces.
    Entries with one topic must name one `cause`.
    """
    return lambda words: _entered(words, False, topic, warning, cause)


def note_on(
    topic: str = "", warning: type[InvregWarning] | None = None, cause: str = ""
) -> Callable[[Callable[Concatenate[str, _Values], str]], Wording[_Values]]:
    """Do as `note` does, for a function whose first argument is the subject from `Note.about`."""
    return lambda words: _entered(words, True, topic, warning, cause)


def _entered(
    words: Callable[..., str],
    has_subject: bool,
    topic: str,
    warning: type[InvregWarning] | None,
    cause: str,
) -> Any:
    code = words.__name__
    if code in CATALOGUE and CATALOGUE[code].words.__module__ != words.__module__:
        raise ValueError(f"The catalogue already has a note with the code {code!r}.")
    CATALOGUE[code] = Wording(words, has_subject, topic, warning, cause or (code if topic else ""))
    return CATALOGUE[code]


def joined(notes: Iterable[Note]) -> str:
    """Return the sentences of some notes as one paragraph."""
    return " ".join(one.text for one in notes)


def issue(notes: Iterable[Note]) -> None:
    """Raise the warnings among some notes."""
    for one in notes:
        if one.warning:
            exceptions.warn(one.text, getattr(exceptions, one.warning))
