"""Columns of a table that are not whole fits of invreg, such as margins or a single test.

`Estimates` gives them the members that tables and plots read from a fit. A result offers itself as
such a column by its method ``_as_column``, and a frame of effects by `with_source`.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Pieces
from invreg.core.intervals.pvalue_function import hull
from invreg.design import Design, columns_of
from invreg.design.names import split_level
from invreg.design.syntax import split_outside_brackets
from invreg.design.trends import slopes_name
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue
from invreg.report.content import TABLE_COLUMNS, ModelFacts, SummaryContent
from invreg.report.layout import visible_pieces

Terms = str | Iterable[str]
_SOURCE = "invreg"  # the key in a frame's `attrs`


class Estimates(ABC):
    """Named estimates. Their `design` has no rows, and lets terms be looked up as in any model."""

    design: Design
    is_wide = False
    package = ""  # the other package that computed them, if one did
    title = ""  # what they are, unless they are coefficients
    correction: tuple[str, int] | None = None  # their own adjustment, and its number of tests

    @property
    @abstractmethod
    def facts(self) -> ModelFacts: ...

    @abstractmethod
    def _standard_errors(self, terms: list[str]) -> pd.Series: ...

    @abstractmethod
    def _whole_content(self, alpha: float) -> SummaryContent: ...

    def _with_rows(self, names: Sequence[str]) -> Design | None:
        """Return the outcome, the weights and some regressors, if the fit has kept them."""
        return None

    @property
    def _tabled(self) -> tuple[str, ...]:
        return self.design.names

    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame:
        return self._content(terms, alpha).coefficients

    def _content(
        self, terms: Terms | None, alpha: float, with_global: bool = True
    ) -> SummaryContent:
        content = self._whole_content(alpha)
        table = content.coefficients
        if self.correction:  # the stars must agree with the intervals, which are adjusted too
            table = table.assign(pvalue=table["pvalue_adjusted"])
        if terms is not None:
            table = table.iloc[columns_of(self.design, terms) if terms else []]
        return replace(
            content,
            facts=self.facts,
            coefficients=table[TABLE_COLUMNS],
            guarantees={name: g for name, g in content.guarantees.items() if name in table.index},
            inference={name: t for name, t in content.inference.items() if name in table.index},
        )


class Answer(Estimates):
    """Estimates that follow a fit of invreg. `content` tests them, given alpha."""

    def __init__(
        self,
        names: Sequence[str],
        facts: ModelFacts,
        content: Callable[[float], SummaryContent],
        *,
        labels: Mapping[str, str] | None = None,
        title: str = "",
        correction: tuple[str, int] | None = None,
        errors: Callable[[list[str]], pd.Series] | None = None,
    ):
        self.design = design_of(names, facts.outcome, labels)
        self._facts, self._test, self._errors = facts, content, errors
        self.title, self.correction = title, correction

    @property
    def facts(self) -> ModelFacts:
        return self._facts

    def _standard_errors(self, terms: list[str]) -> pd.Series:
        return self._errors(terms) if self._errors else pd.Series(math.nan, terms)

    def _whole_content(self, alpha: float) -> SummaryContent:
        return self._test(alpha)


def design_of(
    names: Sequence[str], outcome: str, labels: Mapping[str, str] | None = None
) -> Design:
    """Return a design without rows, in which the levels of one variable make a term."""
    terms: dict[str, tuple[int, ...]] = {}
    for j, name in enumerate(names):
        term = ":".join(split_level(factor)[0] for factor in split_outside_brackets(name, ":"))
        terms[term] = (*terms.get(term, ()), j)
    constants = [j for j, name in enumerate(names) if name in ("Intercept", "const")]
    return Design(
        y=np.empty(0),
        X=np.empty((0, len(names))),
        outcome=outcome,
        names=tuple(names),
        terms=terms,
        intercept=constants[0] if constants else None,
        index=pd.Index([]),
        labels=dict(labels or {}),
    )


def bare_name(term: str) -> str:
    """Return the variable of a term such as ``C(region, Sum)``."""
    return re.sub(r"^C\((\w+)[,)].*", r"\1", term)


def factors_of(design: Design) -> dict[str, tuple[int, ...]]:
    """Return the columns of each term that could have been absorbed, by the name it would have."""
    found = {}
    for columns in design.terms.values():
        # Only a term's last column is sure to name all its variables.
        parts = split_outside_brackets(design.names[columns[-1]], ":") if columns else []
        variables = [(bare_name(code), level) for code, level in map(split_level, parts)]
        factors = [name for name, level in variables if level is not None]
        numbers = [name for name, level in variables if level is None]
        if factors and len(numbers) <= 1:
            for groups in dict.fromkeys(["^".join(factors), "^".join(reversed(factors))]):
                found[slopes_name(groups, numbers[0]) if numbers else groups] = columns
    return found


def mean_outcome(design: Design, rows: Bools) -> float:
    """Return the weighted mean of the outcome in some rows, or NaN if there are none."""
    weights = None if design.weights is None else design.weights[rows]
    return float(np.average(design.y[rows], weights=weights)) if rows.any() else math.nan


def facts_of_combination(facts: ModelFacts, design: Design, involved: Iterable[int]) -> ModelFacts:
    """Return a fit's facts for an estimate from some of its columns. The others are controls."""
    has_controls = facts.has_controls
    if has_controls is None:
        has_controls = bool(set(range(len(design.names))) - {design.intercept, *involved})
    factors = tuple(factors_of(design))
    return replace(facts, has_controls=has_controls, has_global_test=False, factors=factors)


def one_estimate(
    name: str,
    facts: ModelFacts,
    alpha: float,
    estimate: float,
    pvalue: float,
    pieces: Pieces | None,
    guarantee: str,
    test: str,
    notes: Iterable[Note],
) -> SummaryContent:
    """Return the content of a table with one row. `pieces` is None if it has no confidence set."""
    table = pd.DataFrame([[estimate, pvalue, *hull(pieces or [])]], [name], TABLE_COLUMNS)
    if pieces and len(visible_pieces(pieces)) > 1:
        notes = [*notes, catalogue.set_in_pieces(False)]
    remarks = tuple(note.about(note.subject, [name]) for note in notes)
    if math.isnan(pvalue):
        return SummaryContent(facts, None, table, {}, alpha, (), remarks)
    sets = {name: pieces or []}
    return SummaryContent(
        facts, None, table, {name: guarantee}, alpha, (), remarks, sets, {name: test}
    )


class _Source(str):
    """A frame's link to its fit. As text, it lets pandas copy, compare and store the `attrs`."""

    res: Any
    names: dict[Any, str]  # the fit's name for each of the frame's rows

    def __deepcopy__(self, memo: Any) -> "_Source":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def with_source(frame: pd.DataFrame, res: Any, names: Sequence[str]) -> pd.DataFrame:
    """Let tables take a frame, or some of its rows, which are a fit's estimates of `names`."""
    source = frame.attrs[_SOURCE] = _Source(f"estimates for {res.design.outcome}")
    source.res, source.names = res, dict(zip(frame.index, names, strict=True))
    return frame


def column_from_frame(frame: pd.DataFrame) -> Answer:
    """Ask the fit behind a frame for its rows again, since they have notes and a level to match."""
    source = frame.attrs.get(_SOURCE)
    if not isinstance(source, _Source):
        raise InvregError(
            "A frame can be a column only if it comes straight from a fit's `event_study()` or the "
            "like, as a table needs the model too. Pickling loses that link, so call it again."
        )
    res, names = source.res, [source.names.get(label, "") for label in frame.index]
    estimates = res.params.reindex(names)
    is_same = np.array_equal(frame.get("coef", []), estimates, equal_nan=True)
    if not (is_same and all(names) and frame.index.is_unique):
        raise InvregError(
            "This frame's labels or estimates are no longer its fit's. You may pick rows from it; "
            "to change their names, use `rename`."
        )
    content = partial(res._content, names, with_global=False)
    return Answer(names, res.facts, content, labels=res.design.labels, errors=res._standard_errors)
