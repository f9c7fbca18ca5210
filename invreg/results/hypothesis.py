"""A single hypothesis: the result of its test, its null values, and its statement in words."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import check_alpha, check_choice, finite_numbers
from invreg.core.intervals.pvalue_function import Invertible, hull
from invreg.core.methods.resampling import Guarantee
from invreg.core.signflip import ALTERNATIVES
from invreg.design import Design, NameLookup
from invreg.estimators.fit import involved_columns
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue, issue
from invreg.phrases import listing
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.estimates import Answer, facts_of_combination, one_estimate
from invreg.report.formats.html import write_html
from invreg.report.formats.text import write_text
from invreg.report.layout import Layout
from invreg.report.models import FittedModel
from invreg.report.summary import describe_test
from invreg.storage import Stored

_SIDES = {"greater": ">", "less": "<"}
_SIMPLE_EQUATION = re.compile(r"\s*([^=].*?)\s*(?<![<>=])=\s*(0|[^\W\d]\w*(?:\[[^]]*\])?)\s*")
# A null hypothesis with more coefficients than these is not written out as equations.
_MOST_NAMED_COEFFICIENTS, _MOST_NAMED_IN_RESTRICTIONS = 8, 24


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisResult(Stored, kind="HypothesisResult"):
    """The outcome of one test.

    Attributes
    ----------
    statistic : float
        The observed statistic. Large values speak against the null; for
        ``alternative="less"``, small ones do. For ``method="paired"`` it is 0, and each draw's
        value is how much better the transformed columns fit than the real ones.
    pvalue : float
        The p-value; NaN if the data cannot support one, and `notes` then says why.
    null_distribution : ndarray
        The statistic in each draw. For the exact global test with an intercept, it is taken
        at the intercept that is least favourable to rejection. The block t-test has no draws.
    n_resamples : int
        The number of draws, or the size of the group if it was enumerated.
    enumerated : bool
        Whether every element of the group was used once.
    null_hypothesis : str
        The null, in words.
    guarantee : {"exact", "exact-if-normal", "normal-family", "2-alpha", "asymptotic", "none"}
        What is known of the chance of rejecting a true null at level alpha, given the
        invariance: at most alpha; the same, if the errors are also normal given their scale; the
        same, if they are normal with variances in the worst-case jackknife's family; at most twice
        alpha; alpha in large samples; or nothing.
    method : str
        The method that was run.
    statistic_name : str
        The statistic that was used, with ``"auto"`` resolved.
    alternative : {"two-sided", "greater", "less"}
        The alternative.
    selected : tuple of str or None
        The columns that ``"max"``, ``"sis"`` or ``"lasso"`` chose on the observed data.
    estimate : float or None
        The least-squares estimate, when one coefficient or linear combination is tested.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> test = res.test("value = capital")
    >>> test.guarantee, test.n_resamples, test.enumerated
    ('asymptotic', 2048, True)
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    n_resamples: int
    enumerated: bool
    null_hypothesis: str
    guarantee: Guarantee
    method: str
    statistic_name: str
    alternative: str = "two-sided"
    selected: tuple[str, ...] | None = None
    estimate: float | None = None
    _function: Invertible | None = field(default=None, repr=False)
    _remarks: tuple[Note, ...] = field(default=(), repr=False)
    # What `summary_col` needs: the test's name, the estimate's, and the facts on the model. Those
    # can take tests of their own, so they are found only when a table or a pickle asks for them.
    _inference: str = field(default="", repr=False)
    _name: str = field(default="", repr=False)
    _is_of_zero: bool = field(default=True, repr=False)
    _facts: ModelFacts | Callable[[], ModelFacts] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.null_distribution.flags.writeable = False

    def _state(self) -> dict[str, Any]:
        return super()._state() | {"_facts": self._model_facts()}

    def _model_facts(self) -> ModelFacts | None:
        return self._facts() if callable(self._facts) else self._facts

    def _from(self, res: FittedModel, matrix: Floats, values: Any, text: Any) -> "HypothesisResult":
        """Record that this is the test of ``matrix @ beta = values`` that `text` put to a fit."""
        if self.estimate is None:
            return self
        is_of_zero, method = not np.any(values), self.method
        name = _combination(res.design, matrix[0])
        # The user's own words, such as "mean(t[>=0])", are shorter than their expansion.
        if is_of_zero and isinstance(text, str) and (sides := _SIMPLE_EQUATION.fullmatch(text)):
            name = sides[1] if sides[2] == "0" else f"{sides[1]} - {sides[2]}"
        return replace(
            self,
            _name=name,
            _is_of_zero=is_of_zero and self.alternative == "two-sided",
            _facts=lambda: facts_of_combination(
                res._facts_under(method), res.design, involved_columns(matrix)
            ),
        )

    def _as_column(self) -> Answer:
        """Return what `summary_col` shows. The estimate is never an exponentiated one."""
        estimate, facts = self.estimate, self._model_facts()
        if estimate is None or facts is None:
            raise InvregError(
                "A column needs an estimate, so `summary_col` takes only `test` of one restriction "
                "or `partial_test` of one coefficient, run by this release. Give any other test's "
                "`pvalue` to `rows`."
            )
        facts = replace(facts, exponentiated=None)
        other = () if self._is_of_zero else (catalogue.other_null(self.null_hypothesis),)

        def content(alpha: float) -> SummaryContent:
            pieces = None if self._function is None else self.confidence_set(alpha)
            about = self.guarantee, self._inference, (*other, *self._remarks)
            return one_estimate(self._name, facts, alpha, estimate, self.pvalue, pieces, *about)

        return Answer([self._name], facts, content)

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self.__post_init__()

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this test should know, its warnings included."""
        return tuple(note.text for note in self._remarks)

    def __repr__(self) -> str:
        return write_text(self._layout())

    def _repr_html_(self) -> str:
        return write_html(self._layout())

    def _layout(self) -> Layout:
        pieces = None if self._function is None else self.confidence_set()
        draws = f"all {self.n_resamples:,}" if self.enumerated else f"{self.n_resamples:,}"
        if not self.n_resamples:
            draws = "none"
        return describe_test(self, draws, self.estimate, pieces, self.selected, self.notes)

    def _warn(self) -> "HypothesisResult":
        """Raise the warnings among the notes, and return the result."""
        issue(self._remarks)
        return self

    def confidence_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the values of one linear combination that the test does not reject.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        list of (low, high)
            The pieces of the set, in order. A one-sided test gives a one-sided set.
        """
        if self._function is None:
            raise InvregError(
                "Only a linear model's `test` of a single, testable restriction has an interval. "
                "For a coefficient, use the fit's `conf_int`."
            )
        return self._function.confidence_set(check_alpha(alpha), self.alternative)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the interval for the one linear combination that was tested.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        low, high : float
            The ends of the smallest interval that holds `confidence_set`.
        """
        return hull(self.confidence_set(alpha))


def null_values(design: Design, value: Any, positions: list[int]) -> Floats:
    """Check the user's `value`, and return one null value for each tested coefficient."""
    if isinstance(value, pd.Series) and value.index.dtype.kind not in "iu":
        value = value.to_dict()
    if isinstance(value, Mapping):
        lookup = NameLookup(design)
        by_position = {lookup.coefficient(str(name)): v for name, v in value.items()}
        if set(by_position) != set(positions):
            raise InvregError("`value` must name each tested coefficient, and no other.")
        value = [by_position[j] for j in positions]
    values = finite_numbers("value", value)
    if values.shape not in ((), (len(positions),)):
        raise InvregError(
            f"`value` must be one number, or one for each of the {len(positions)} tested "
            f"coefficients; got shape {values.shape}."
        )
    return np.broadcast_to(values, len(positions)).copy()


def check_alternative(alternative: str, count: int, noun: str, argument: str) -> None:
    """Refuse a one-sided test of more than one coefficient or restriction."""
    check_choice("alternative", alternative, ALTERNATIVES)
    if alternative != "two-sided" and count > 1:
        raise InvregError(
            f"A one-sided test is for one {noun}, but `{argument}` has {count}. "
            "Use `alternative='two-sided'`."
        )


def describe_null(
    design: Design, positions: list[int], values: Floats, alternative: str = "two-sided"
) -> str:
    """State the hypothesis that some coefficients equal `values`."""
    names = [design.names[j] for j in positions]
    if len(names) > _MOST_NAMED_COEFFICIENTS:
        equal = f"{values[0]:.12g}" if np.ptp(values) == 0 else "the values given"
        return f"the coefficients of {listing(names, 4)} equal {equal}"
    pairs = zip(names, values, strict=True)
    return ", ".join(_equation(name, f"{value:.12g}", alternative) for name, value in pairs)


def describe_restrictions(design: Design, matrix: Floats, values: Floats, alternative: str) -> str:
    """State the hypothesis ``matrix @ beta = values``."""
    if np.count_nonzero(matrix) > _MOST_NAMED_IN_RESTRICTIONS:
        return _equation("R beta", f"r, for the {len(matrix):,} restrictions given", alternative)
    return ", ".join(
        _equation(_combination(design, row), f"{value + 0:.12g}", alternative)  # -0.0 + 0 is 0.0
        for row, value in zip(matrix, values, strict=True)
    )


def _combination(design: Design, row: Floats) -> str:
    """Write ``row @ beta`` out, as in "x1 - 2*x2"."""
    words: list[str] = []
    for j in np.flatnonzero(row):
        if words or row[j] < 0:
            words.append("-" if row[j] < 0 else "+")
        factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):.12g}*"
        words.append(f"{factor}{design.names[j]}")
    return " ".join(words).strip() or "0"


def _equation(left: str, right: str, alternative: str) -> str:
    """Write a null as an equality even if it is one-sided, as the guarantee holds only there."""
    if alternative == "two-sided":
        return f"{left} = {right}"
    return f"{left} = {right}, against {left} {_SIDES[alternative]} {right}"
