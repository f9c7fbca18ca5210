"""Results on linear combinations: those of `pairwise`, `margins` and `get_prediction`."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Pieces
from invreg.arguments import check_alpha
from invreg.core.intervals.pvalue_function import hull
from invreg.design import Comparisons
from invreg.estimators.base import Estimator
from invreg.estimators.combinations import Adjustment, Combinations, Predictor, SmoothEffects
from invreg.exceptions import InvregError
from invreg.notes import catalogue
from invreg.phrases import label_text, suggest
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.estimates import Answer, facts_of_combination
from invreg.report.summary import AnswerTable
from invreg.results.findings import Findings, summary_content
from invreg.results.quotes import Quotes, exponentiated
from invreg.storage import Stored

_PRINTED_ROWS = 20  # printing a longer prediction would run too many tests


class Contrasts(Stored, kind="Contrasts"):
    """Differences between levels, or average effects, from `pairwise` or `margins`.

    Each is a linear combination of the coefficients, and has the p-value and interval that the
    fit's `test` gives it. A GLM's average effects are not linear, and have score tests of their
    own. Nothing is resampled until it is asked for.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data.query("firm in ['IBM', 'Chrysler', 'Goodyear']")
    >>> invreg.ols_test("invest ~ firm", firms, rng=1).pairwise("firm").params.round(1).to_dict()
    {'Goodyear - Chrysler': -44.2, 'IBM - Chrysler': -30.7, 'IBM - Goodyear': 13.5}
    """

    def __init__(
        self,
        model: Estimator,
        facts: ModelFacts,
        title: str,
        comparisons: Comparisons,
        adjust: Adjustment,
    ):
        self._facts, self._title, self._requested = facts, title, adjust
        self._comparisons = comparisons
        names, absorbed = comparisons.names, comparisons.absorbed
        self._tests = (
            SmoothEffects(model, names, comparisons.changes, absorbed)
            if comparisons.changes
            else Combinations(model, names, comparisons.matrix, absorbed)
        )
        rescale = exponentiated if facts.exponentiated else None
        self._findings = Findings(self._tests, Quotes(self._tests, adjust=adjust, rescale=rescale))

    @property
    def params(self) -> pd.Series:
        """The estimates, with NaN where the data do not identify one."""
        return self._by_name(self._on_reported_scale(self._tests.params))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values, each on its own."""
        with self._findings.warning_once():
            return self._by_name(self._tests.coefficients.pvalues(self._tests.tested))

    @cached_property
    def adjust(self) -> Adjustment:
        """The correction for multiple testing, with "auto" resolved."""
        with self._findings.warning_once():
            return self._tests.resolved(self._requested)

    @property
    def matrix(self) -> pd.DataFrame:
        """The weight of each coefficient in each row; for a GLM's margins, the gradient."""
        names = list(self._tests.model.design.names)
        return pd.DataFrame(self._tests.matrix, self._index, names, copy=True)

    def adjusted_pvalues(self) -> pd.Series:
        """Return the p-values after the correction.

        Returns
        -------
        pandas.Series
            They control the family-wise error over all the rows, unless `adjust` is "none".
        """
        with self._findings.warning_once():
            return self._by_name(self._tests.adjusted(self.adjust))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the intervals, which cover all at once unless `adjust` is "none".

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. They may be infinite.
        """
        return pd.DataFrame([hull(pieces) for pieces in self._sets(alpha)], self._index, [0, 1])

    def confidence_set(self, name: str, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the pieces of the set that one row of `conf_int` spans.

        Parameters
        ----------
        name : str
            The row.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        list of (low, high)
            The pieces, in order.
        """
        if name not in (names := self._comparisons.names):
            raise InvregError(f"There is no row {name!r}. {suggest(str(name), names)}")
        return self._sets(alpha)[names.index(name)]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns ``coef``, ``pvalue``, ``pvalue_adjusted`` unless `adjust` is "none",
            ``ci_lower``, ``ci_upper`` and ``guarantee``.
        """
        ends, table = self.conf_int(alpha), pd.DataFrame({"coef": self.params})
        table["pvalue"] = self.pvalues
        if self.adjust != "none":
            table["pvalue_adjusted"] = self.adjusted_pvalues()
        guarantees = self._tests.guarantees(self.adjust)
        return table.assign(ci_lower=ends[0], ci_upper=ends[1], guarantee=guarantees)

    def summary(self, alpha: float = 0.05) -> AnswerTable:
        """Tabulate the estimates, p-values and intervals, with their guarantee and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        AnswerTable
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        tests, facts = self._tests, self._facts
        table, content = self.summary_frame(alpha), self._content(alpha)
        level, notes = tests.level(alpha, self.adjust), list(self._comparisons.notes)
        if tests.n_tests > 1 and self.adjust == "none":
            notes.append(catalogue.no_correction().text)
        elif tests.n_tests > 1:
            notes.append(catalogue.family_wise_correction(tests.n_tests, self.adjust, level).text)
        measure, notes = facts.exponentiated or "estimate", [*notes, *content.notes]
        return AnswerTable(
            self._title, measure, table, alpha, facts, notes, content.sets, facts.no_effect
        )

    def _content(self, alpha: float) -> SummaryContent:
        tests, table, sets = self._tests, self.summary_frame(alpha), self._sets(alpha)
        shown = tests.tested, table, sets, tests.level(alpha, self.adjust), None
        quotes = replace(self._findings.quotes, alpha=alpha)
        return summary_content(self._findings, self._facts, *shown, quotes)

    def _as_column(self) -> Answer:
        """Return what `summary_col` shows."""
        tests = self._tests
        involved = (j for row in tests.tested for j in tests.involved(row))
        facts = facts_of_combination(self._facts, tests.model.design, involved)
        is_adjusted = self.adjust != "none" and tests.n_tests > 1
        names = self._comparisons.names

        def content(alpha: float) -> SummaryContent:
            """A model's own notes do not know the rows' names, which a table needs to mark them."""
            found, unplaced = self._content(alpha), tests.notes_on(tests.tested)
            notes = [note for note in found.remarks if note not in unplaced]
            for j, name in enumerate(names):
                notes += [note.about(note.subject, [name]) for note in tests.notes_on([j])]
            return replace(found, remarks=tuple(notes))

        return Answer(
            names,
            facts,
            content,
            labels=tests.design.labels,
            title=self._title,
            correction=(self.adjust, tests.n_tests) if is_adjusted else None,
        )

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self._comparisons.names)

    def _by_name(self, values: Any) -> pd.Series:
        return pd.Series(values, self._index, copy=True)

    def _on_reported_scale(self, values: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.exp(values) if self._facts.exponentiated else values

    def _sets(self, alpha: float) -> list[Pieces]:
        alpha, tests = check_alpha(alpha), self._tests
        with self._findings.warning_once():
            sets = tests.sets(tests.tested, tests.level(alpha, self.adjust))
        scaled = self._on_reported_scale
        return [[(float(scaled(a)), float(scaled(b))) for a, b in pieces] for pieces in sets]

    def _state(self) -> dict[str, Any]:
        state = {"facts": self._facts, "title": self._title, "adjust": self._requested}
        return state | {"model": self._tests.model, "comparisons": self._comparisons}

    def _restore(self, state: dict[str, Any]) -> None:
        Contrasts.__init__(self, **state)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Prediction(Stored, kind="Prediction"):
    """Predicted means with their intervals, from `get_prediction`.

    An interval holds the means that the fit's test does not reject. Each distinct row costs one
    test, and nothing is resampled until an interval is asked for.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> res = invreg.ols_test("murder ~ poverty", statecrime.load_pandas().data, rng=1)
    >>> res.get_prediction({"poverty": [10, 15]}).predicted_mean.round(2)
    array([2.45, 5.63])
    """

    def __init__(
        self, model: Estimator, facts: ModelFacts, X: Floats, offset: Floats, index: pd.Index
    ):
        self._facts, self._X, self._offset, self._index = facts, X, offset, index
        keys = pd.Index([row.tobytes() for row in X], dtype=object)
        self._test_of_row = keys.factorize()[0]  # equal rows share a test
        first = np.flatnonzero(~keys.duplicated())
        names = tuple(f"row {label_text(label)}" for label in index[first])
        self._tests = Combinations(model, names, X[first])
        self._predictor, self._first_rows = Predictor(model), first
        quotes = Quotes(self._tests, rescale=self._as_means, has_pvalues=False)
        self._findings = Findings(self._tests, quotes)

    @property
    def predicted_mean(self) -> Floats:
        """The predictions, as `predict` gives them."""
        return self._predictor.means(self._tests.params[self._test_of_row] + self._offset)

    @property
    def predicted(self) -> Floats:
        """Another name for `predicted_mean`, as in statsmodels."""
        return self.predicted_mean

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return each row's interval for the mean.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray of shape (rows, 2)
            The ends, which may be infinite; NaN where there is no test.
        """
        with self._findings.warning_once():
            sets = self._tests.sets(self._tests.tested, check_alpha(alpha))
        ends = np.reshape([hull(pieces) for pieces in sets], (-1, 2))[self._test_of_row]
        return np.sort(self._predictor.means(ends + self._offset[:, None], are_ends=True))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table, under statsmodels' names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns ``mean``, ``mean_ci_lower``, ``mean_ci_upper`` and ``guarantee``.
        """
        numbers = np.column_stack([self.predicted_mean, self.conf_int(alpha)])
        table = pd.DataFrame(numbers, self._index, ["mean", "mean_ci_lower", "mean_ci_upper"])
        return table.assign(guarantee=np.array(self._tests.guarantees("none"))[self._test_of_row])

    def summary(self, alpha: float = 0.05) -> AnswerTable:
        """Tabulate the means and intervals, with their guarantee and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        AnswerTable
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        table, tests, facts = self.summary_frame(alpha), self._tests, self._facts
        sets = tests.sets(tests.tested, alpha)
        linear = pd.DataFrame(map(hull, sets), list(tests.design.names), ["ci_lower", "ci_upper"])
        linear["coef"] = tests.params
        shown = tests.tested, linear, sets, alpha, None
        quotes = replace(self._findings.quotes, alpha=alpha)
        content = summary_content(self._findings, facts, *shown, quotes, can_list_sets=False)
        notes = [catalogue.interval_for_the_mean().text, *content.notes]
        title = f"Predicted means of {facts.outcome}"
        return AnswerTable(title, "mean", table, alpha, facts, notes)

    def _as_means(self, ends: Floats, position: int) -> Floats:
        """Turn the ends of a test's set into means, at the first row that has that test."""
        linear = ends + self._offset[self._first_rows[position]]
        return np.sort(self._predictor.means(linear, are_ends=True))

    def _state(self) -> dict[str, Any]:
        rows = {"X": self._X, "offset": self._offset, "index": self._index}
        return rows | {"model": self._tests.model, "facts": self._facts}

    def _restore(self, state: dict[str, Any]) -> None:
        Prediction.__init__(self, **state)

    def __repr__(self) -> str:
        if len(self._index) > _PRINTED_ROWS:
            return f"<Prediction: {len(self._index):,} rows; see .summary_frame()>"
        return self.summary().as_text()

    def _repr_html_(self) -> str | None:
        return None if len(self._index) > _PRINTED_ROWS else self.summary().as_html()
