"""Translate coefficients' names between packages, so that equal coefficients share a table's row.

invreg spells names as patsy does. formulaic and pyfixest each have their own way.
"""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import pandas as pd

from invreg.design import Design
from invreg.design.names import split_level
from invreg.design.syntax import split_outside_brackets
from invreg.phrases import label_text

# patsy's ending for each of formulaic's levels. formulaic gives a boolean no level.
_ENDINGS = {None: "[T.True]", ".L": ".Linear", ".Q": ".Quadratic", ".C": ".Cubic"}


def pyfixest_names(design: Design) -> dict[str, str]:
    """Return pyfixest's name for each coefficient of an ``i()`` term: ``t::3`` for ``t[3]``."""
    data = design.recipe.data if design.recipe else pd.DataFrame()
    renamed: dict[str, str] = {}
    for term, event in design.event_terms.items():
        operands = split_outside_brackets(term, ":")
        names = [design.names[j] for j in event["columns"]]
        # In i(t):C(a), the levels of C(a) keep their brackets.
        levels = [
            (v, level) for v, level in _factors(names).values() if level and v not in operands
        ]
        # pyfixest writes a level as the data hold it: 3.0 if they are floats, a date with its time.
        held = {
            (variable, label_text(value)): str(value)
            for variable in dict(levels).keys() & set(data)
            for value in data[variable].drop_duplicates()
        }
        spelt = {f"{v}[{level}]": f"{v}::{held.get((v, level), level)}" for v, level in levels}
        renamed |= {name: _respelt(name, spelt) for name in names}
    return renamed


def formula_terms(spec: Any) -> dict[str, tuple[int, ...]]:
    """Return the columns of each term in patsy's or formulaic's record of a formula."""
    terms = {}
    for term, span in spec.term_slices.items():
        name = term.name() if hasattr(term, "name") else str(term)
        terms["Intercept" if name == "1" else name] = tuple(range(span.start, span.stop))
    return terms


def spelt_like(design: Design, spec: Any, others: Sequence[str]) -> Design:
    """Give a design that formulaic made patsy's spelling of the variables that `others` name."""
    theirs = _factors(others)
    codes = {_tidied(code): code for code, _ in theirs.values()}
    own, spelt = _factors(design.names), {}
    shared = {code for code, level in own.values() if level and code in codes}
    levels = {code: _patsy_levels(spec, code) for code in shared}
    for factor, (code, level) in own.items():
        head = codes.get(code, code)
        if level in _ENDINGS and head + _ENDINGS[level] in theirs:
            spelt[factor] = head + _ENDINGS[level]
        elif code in codes:
            spelt[factor] = f"{head}[{levels[code].get(level, level)}]" if level else head
    return replace(
        design,
        names=tuple(_respelt(name, spelt) for name in design.names),
        terms={_respelt(term, codes): columns for term, columns in design.terms.items()},
    )


def _patsy_levels(spec: Any, code: str) -> dict[str, str]:
    """Return patsy's name for each level that formulaic may give to a variable's columns."""
    if spec is None:
        return {}
    categories = spec.encoder_state.get(code, (None, {}))[1].get("categories")
    if categories is None:  # patsy counts a spline's columns from 0, and formulaic from 1
        numbers = [n for other, n in _factors(spec.column_names).values() if n and other == code]
        return {number: str(j) for j, number in enumerate(numbers) if number.isdigit()}
    objects = pd.Interval, pd.Timestamp, pd.Timedelta, pd.Period
    texts = {str(c): repr(c) if isinstance(c, objects) else str(c) for c in categories}
    levels = {mark + old: mark + texts[old] for old in texts for mark in ("", "T.", "S.", "H.")}
    # patsy names a difference after its first level, and formulaic after its second.
    return levels | {f"D.{second}": f"D.{texts[first]}" for first, second in pairwise(texts)}


def _factors(names: Iterable[str]) -> dict[str, tuple[str, str | None]]:
    """Return the code and the level of each factor in some coefficients' names."""
    return {f: split_level(f) for name in names for f in split_outside_brackets(name, ":")}


def _respelt(name: str, spelt: dict[str, str]) -> str:
    return ":".join(spelt.get(factor, factor) for factor in split_outside_brackets(name, ":"))


def _tidied(code: str) -> str:
    """Write code as formulaic does, with Python's own quotes and numbers."""
    try:
        return ast.unparse(ast.parse(code)) if "(" in code else code
    except (SyntaxError, ValueError):
        return code
