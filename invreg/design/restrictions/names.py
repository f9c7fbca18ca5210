"""Find the columns of a Design that a name stands for."""

import re
from collections.abc import Iterable
from functools import cached_property

from invreg.design.phrases import suggest
from invreg.design.spec import Design
from invreg.exceptions import InvregError

_QUOTED_NAME = re.compile(r"""\bQ\(\s*(?:"([^"]*)"|'([^']*)')\s*\)""")
# Spaces matter inside quotes, inside a level's brackets and between two words.
_PIECE = re.compile(r""""([^"]*)"|'([^']*)'|(\[[^\]]*\]|(?<=\w) (?=\w)|\S)""")


def _spelling(name: str) -> str:
    """Reduce a name to a form that ignores Q(), the style of quotes and optional spaces."""
    name = _QUOTED_NAME.sub(lambda match: match[1] or match[2] or "", name)
    return "".join(
        piece or f"'{double or single}'" for double, single, piece in _PIECE.findall(name)
    )


class NameLookup:
    """The column names and formula terms of a design."""

    def __init__(self, design: Design):
        self._design = design
        self.exact = design.terms | {name: (j,) for j, name in enumerate(design.names)}

    @cached_property
    def _by_spelling(self) -> dict[str, set[tuple[int, ...]]]:
        found: dict[str, set[tuple[int, ...]]] = {}
        for name, positions in self.exact.items():
            found.setdefault(_spelling(name), set()).add(positions)
        return found

    def find(self, name: str) -> tuple[int, ...]:
        """Return the positions for a name, or raise an error that says why there are none."""
        if name in self.exact:
            return self.exact[name]
        quoted = _QUOTED_NAME.fullmatch(name.strip())
        if quoted and (literal := quoted[1] or quoted[2]) in self.exact:
            return self.exact[literal]
        spelling = _spelling(name)
        matches = self._by_spelling.get(spelling, set())
        if len(matches) == 1:
            return next(iter(matches))
        raise self._unknown(name, spelling)

    def coefficient(self, name: str) -> int:
        """Return the position for a name that must stand for exactly one column."""
        positions = self.find(name)
        if len(positions) != 1:
            raise InvregError(
                f"{name!r} has {len(positions)} coefficients. Name one of them, or test them "
                "together with `partial_test`."
            )
        return positions[0]

    @cached_property
    def lengths(self) -> list[int]:
        """The lengths that names have, longest first."""
        return sorted({len(name) for name in self.exact if name}, reverse=True)

    def _unknown(self, name: str, spelling: str) -> InvregError:
        absorbed = [_spelling(effect.name) for effect in self._design.absorbed]
        if spelling.partition("[")[0] in (*absorbed, *(f"C({effect})" for effect in absorbed)):
            return InvregError(
                f"{name!r} is an absorbed effect, so it has no coefficients to test. Move it from "
                "`absorb` into the formula."
            )
        if absorbed and spelling.lower() in ("intercept", "const"):
            return InvregError(
                "The absorbed effects take the place of the intercept, so it cannot be tested. "
                "Fit the model without `absorb` to estimate it."
            )
        return InvregError(
            f"The model has no coefficient or term {name!r}. {suggest(name, self.exact)}"
        )


def columns_of(design: Design, terms: str | Iterable[str]) -> list[int]:
    """Find the columns that names stand for.

    Parameters
    ----------
    design : Design
        The model.
    terms : str or iterable of str
        Column names, or formula terms such as ``"C(region)"``.

    Returns
    -------
    list of int
        Positions in ``design.X``, in the order given and without repeats.
    """
    names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
    if not names:
        raise InvregError("`terms` is empty; name at least one coefficient or formula term.")
    lookup = NameLookup(design)
    positions: list[int] = []
    for name in names:
        if not isinstance(name, str) and str(name) not in lookup.exact:
            raise InvregError(f"`terms` must hold names of coefficients or terms; got {name!r}.")
        found = lookup.find(str(name))
        if not found:
            raise InvregError(
                f"{name!r} has a single level in the rows used, so it has no coefficient to test."
            )
        positions += found
    return list(dict.fromkeys(positions))
