"""One model's part of the table that `summary_col` makes, and the numbers that it has there."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from invreg.core import multiple
from invreg.exceptions import InvregError
from invreg.phrases import in_prose, variable
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.estimates import Estimates, bare_name, factors_of, mean_outcome
from invreg.report.models import TabledModel

CORRECTIONS = {
    "holm": multiple.holm_corrected,
    "bonferroni": lambda pvalues: np.minimum(pvalues * len(pvalues), 1.0),
    "bh": multiple.bh_corrected,
}


class Place(NamedTuple):
    panel: str = ""  # its letter, if the table has panels
    number: int = 1  # of the column, from 1


@dataclass(frozen=True, eq=False)
class Column:
    """A model, with the tests of the coefficients that the table shows."""

    model: TabledModel
    content: SummaryContent
    rows: dict[str, str]  # the table's row for each coefficient shown
    place: Place
    effects: frozenset[str]  # the variables that have a row of fixed effects in the table
    adjusted: dict[str, float]  # the adjusted p-values, by row

    @classmethod
    def of(
        cls,
        res: TabledModel,
        rows: dict[str, str],
        alpha: float,
        with_global: bool,
        place: Place | None = None,
        effects: frozenset[str] = frozenset(),
    ) -> "Column":
        """Test the coefficients in `rows`, and all the slopes together if that is asked for."""
        content = res._content(list(rows), alpha, with_global and res.facts.has_global_test)
        return cls(res, content, rows, place or Place(), effects, {})

    @cached_property
    def facts(self) -> ModelFacts:
        return self.content.facts.as_estimated

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.content.coefficients.rename(index=self.rows)

    @cached_property
    def errors(self) -> pd.Series:
        """The standard errors, by row. They are computed only if the table asks for them."""
        try:
            errors = self.model._standard_errors(list(self.rows))
        except InvregError:  # the model has none
            errors = pd.Series(math.nan, list(self.rows))
        return errors.rename(index=self.rows)

    @property
    def jackknife(self) -> str:
        """The kind of invreg's standard errors, or "" if the column has none of them."""
        if self.package or self.errors.isna().all():
            return ""
        kind = ("HC3", "CR3", "two-way CR3")[len(self.facts.clusters)]
        ratio = self.facts.exponentiated
        return f"{kind}, of the log of the {ratio}" if ratio else kind

    @property
    def package(self) -> str:
        return package_of(self.model)

    @property
    def title(self) -> str:
        return self.model.title if isinstance(self.model, Estimates) else ""

    @property
    def correction(self) -> tuple[str, int] | None:
        return self.model.correction if isinstance(self.model, Estimates) else None

    @property
    def slopes(self) -> list[str]:
        """The coefficients shown, the intercept aside."""
        design = self.model.design
        intercept = None if design.intercept is None else design.names[design.intercept]
        return [name for name in self.rows if name != intercept]

    def on_effects_of(self, name: str) -> str:
        """Say whether the model absorbs a variable's levels, or has a dummy for each.

        An estimator that compares changes has no use for effects, and "No" would mislead.
        """
        facts = self.facts
        names = (*dict(facts.absorbed), *facts.factors, *factors_of(self.model.design))
        return "" if not facts.fits_effects else "Yes" if name in names else "No"

    @property
    def has_controls(self) -> bool:
        """Whether the model has regressors that the table shows neither as rows nor as effects."""
        if self.facts.has_controls is not None:
            return self.facts.has_controls
        design, factors = self.model.design, factors_of(self.model.design)
        others = {design.intercept, *(j for name in self.effects for j in factors.get(name, ()))}
        return any(j not in others and name not in self.rows for j, name in enumerate(design.names))

    @property
    def controls(self) -> str:
        """What a row on the controls says of this model."""
        if self.facts.selection:
            return "{:,} of {:,} chosen".format(*self.facts.selection)
        if self.package and not self.facts.fits_effects:  # it has not kept its first stage
            return ""
        return "Yes" if self.has_controls else "No"

    @cached_property
    def usual_test(self) -> str:
        """The test of over half of the coefficients shown, if any is. "auto" may take several."""
        counts = Counter(self.content.inference.values())
        return next((test for test, count in counts.items() if 2 * count > counts.total()), "")

    @property
    def has_several_tests(self) -> bool:
        return len(set(self.content.inference.values())) > 1

    @property
    def inference_names(self) -> tuple[str, ...]:
        """The model's own test, if it has one, and the source of its p-values."""
        source = self.usual_test or "see the notes" * self.has_several_tests
        return tuple(dict.fromkeys(filter(None, [self.facts.test, source])))

    @property
    def guarantees(self) -> list[str]:
        """The distinct guarantees of the coefficients shown."""
        return list(dict.fromkeys(self.content.guarantees.values()))

    @cached_property
    def control(self) -> tuple[float, str]:
        """The control group's mean outcome, and words for that group; NaN and "" if there is none.

        A regression's treatment is the first term shown. Any other 0/1 term shown that never
        overlaps with it is another arm, whose rows are no controls.
        """
        if own := self.facts.control:
            return (math.nan, "") if math.isnan(own[0]) else own
        words, treated, design = [], np.zeros(1, bool), None
        for term, names in self.shown_terms.items():
            rows = self.model._with_rows(names)
            is_binary = rows is not None and np.isin(rows.X, (0, 1)).all()
            if rows and is_binary and not (treated & rows.X.any(axis=1)).any():
                treated, design = treated | rows.X.any(axis=1), rows
                words.append(_untreated_in_words(term, names))
            elif design is None:
                break
        if design is None or treated.all():
            return math.nan, ""
        return mean_outcome(design, ~treated), "the observations where " + in_prose(words)

    @property
    def shown_terms(self) -> dict[str, list[str]]:
        """All the coefficients of each term of which the table shows any, in the table's order."""
        design = self.model.design
        terms = {term: [design.names[j] for j in own] for term, own in design.terms.items()}
        term_of = {name: term for term, names in terms.items() for name in names}
        return {term_of[name]: terms[term_of[name]] for name in self.slopes if name in term_of}


def package_of(model: TabledModel) -> str:
    """Name the package that made a fit, unless it is invreg."""
    return model.package if isinstance(model, Estimates) else ""


def _untreated_in_words(term: str, names: list[str]) -> str:
    if len(names) == 1 and "[T." not in names[0]:
        return variable(names[0]) + " is 0"
    if ":" in term or not all("[T." in name for name in names):
        return "all the indicators of " + variable(term) + " are 0"
    return variable(bare_name(term)) + " is in its reference category"


def with_adjusted_pvalues(columns: list[Column], method: str, family: str) -> list[Column]:
    """Adjust the p-values of the slopes that are shown, within each of their families."""
    if any(column.correction for column in columns):
        raise InvregError(
            "Some of these contrasts have adjusted p-values already. Make them with "
            "`adjust='none'`, or leave out the table's `adjust`."
        )
    columns = [replace(column, adjusted={}) for column in columns]
    for tests in families(columns, family):
        pvalues = np.array([column.table["pvalue"][row] for column, row in tests])
        for (column, row), pvalue in zip(tests, CORRECTIONS[method](pvalues), strict=True):
            column.adjusted[row] = float(pvalue)
    return columns


def families(columns: list[Column], family: str) -> list[list[tuple[Column, str]]]:
    """Group the slopes that have a p-value, each as its column and its row."""
    groups: dict[object, list[tuple[Column, str]]] = {}
    for column in columns:
        panel, number = column.place
        for row in map(column.rows.__getitem__, column.slopes):
            if not math.isnan(column.table["pvalue"][row]):
                key = {"table": None, "panel": panel, "column": number, "row": (panel, row)}[family]
                groups.setdefault(key, []).append((column, row))
    return list(groups.values())
