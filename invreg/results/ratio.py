"""Fieller's confidence set for a ratio a / b: the r at which ``a - r b = 0`` is not rejected.

Fieller (1954), "Some problems in interval estimation", Journal of the Royal Statistical Society B
16, 175-185. Each r has its own null model, so the set is found by a search. It runs over the angle
of the tested direction, on which the two infinities are one point: the test of b = 0.
"""

import itertools
import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Pieces
from invreg.arguments import check_alpha, finite_numbers
from invreg.core.guarantees import weakest
from invreg.core.intervals.pvalue_function import hull
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.tolerances import SPANNED_LENGTH
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.combinations import Predictor
from invreg.estimators.effects import absorbed_terms
from invreg.estimators.fit import involved_columns
from invreg.exceptions import InvregError, NotConverged
from invreg.notes import Note, catalogue, issue
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.estimates import Answer, facts_of_combination, one_estimate
from invreg.report.summary import AnswerTable
from invreg.results.advice import with_answers_in_place
from invreg.results.findings import Findings, inference_name
from invreg.results.quotes import Quotes
from invreg.storage import Stored

_QUARTER_TURN = math.pi / 2
_GRID_ANGLES = 17  # evenly spaced, from which the search starts
_MOST_HALVINGS = 45  # after so many, angles differ only by rounding
_END_TOLERANCE = 1e-6  # an end is found to this fraction of its distance from the estimate


class Ratio(Stored, kind="Ratio"):
    """The ratio of two coefficients or combinations, with Fieller's confidence set.

    The set holds each r at which the fit's test of ``numerator = r * denominator`` does not
    reject. It is unbounded when the denominator cannot be told from zero.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> round(res.ratio("capital", "value").estimate, 2)
    1.99
    """

    def __init__(
        self,
        model: Estimator,
        facts: ModelFacts,
        names: tuple[str, str],
        matrix: Floats,
        constants: Floats,
    ):
        self._arguments: dict[str, Any] = {"names": names, "matrix": matrix, "constants": constants}
        self._model, self._facts, self._fieller = model, facts, Fieller(model, matrix, constants)
        self._top, self._bottom = (f"({n})" if " " in n else n for n in names)
        self._has_warned = False

    @property
    def estimate(self) -> float:
        """The ratio of the two estimates."""
        return self._fieller.estimate

    @property
    def guarantee(self) -> str:
        """The weakest guarantee among the tests at the estimate and at the ends of the 95% set."""
        return self._guarantee(0.05)

    def confidence_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the ratios that are not rejected.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        list of (low, high)
            The pieces, in order: usually an interval, two half-lines, or the whole line.
        """
        pieces = self._fieller.confidence_set(check_alpha(alpha))
        if not self._has_warned:
            self._has_warned = True
            issue(self._notes(alpha))
        return pieces

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the smallest interval that holds `confidence_set`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        low, high : float
            The ends, which may be infinite; NaN if there is no test.
        """
        return hull(self.confidence_set(alpha))

    def pvalue_curve(self, values: Any) -> Floats:
        """Return the p-value of each null value of the ratio.

        Parameters
        ----------
        values : array_like
            The null values.

        Returns
        -------
        ndarray
            One p-value for each value.
        """
        values = np.atleast_1d(finite_numbers("values", values))
        return np.reshape([self._fieller.pvalue(r) for r in values.ravel().tolist()], values.shape)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of one row.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            With the columns ``coef``, ``ci_lower``, ``ci_upper`` and ``guarantee``.
        """
        row = [self.estimate, *self.conf_int(alpha), self._guarantee(alpha)]
        columns = ["coef", "ci_lower", "ci_upper", "guarantee"]
        return pd.DataFrame([row], [f"{self._top} / {self._bottom}"], columns)

    def summary(self, alpha: float = 0.05) -> AnswerTable:
        """Tabulate the estimate and the set, with their guarantee and notes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        AnswerTable
            It prints as text, and exports to LaTeX, HTML and CSV.
        """
        table, pieces = self.summary_frame(alpha), self.confidence_set(alpha)
        on_fit = [note for note in self._model.notes(alpha) if not note.terms]
        notes = [note.text for note in with_answers_in_place([*self._notes(alpha), *on_fit])]
        if not np.isfinite(pieces).all():
            notes.insert(0, catalogue.unbounded_ratio(self._bottom).text)
        title, sets = "Ratio, with Fieller's confidence set", {table.index[0]: pieces}
        return AnswerTable(title, "ratio", table, alpha, self._facts, notes, sets)

    def _as_column(self) -> Answer:
        """Return what `summary_col` shows. The p-value is that of a ratio of zero."""
        name, model = f"{self._top} / {self._bottom}", self._model
        involved = involved_columns(self._arguments["matrix"])
        facts = facts_of_combination(self._facts, model.design, involved)
        facts = replace(facts, exponentiated=None)

        def content(alpha: float) -> SummaryContent:
            test = inference_name(model, self._fieller.weakest(alpha).assessment)
            numbers = self.estimate, float(self.pvalue_curve(0)[0]), self.confidence_set(alpha)
            about = self._guarantee(alpha), test, self._notes(alpha)
            return one_estimate(name, facts, alpha, *numbers, *about)

        title = "Ratios of coefficients, with Fieller's confidence sets"
        return Answer([name], facts, content, labels=model.design.labels, title=title)

    def _guarantee(self, alpha: float) -> str:
        assessment = self._fieller.weakest(alpha).assessment
        return assessment.guarantee if assessment.testable else "none"

    def _notes(self, alpha: float) -> tuple[Note, ...]:
        positions = involved_columns(self._arguments["matrix"])
        null = f"{self._top} = r * {self._bottom}"
        finding, quote = self._fieller.weakest(alpha), partial(self._by_auto, alpha)
        return Findings(self._model).worded(finding, null, positions, quote=quote)._remarks

    def _by_auto(self, alpha: float, subject: str) -> Note | None:
        if (auto := self._fieller.under_auto) is None:
            return None
        assessment, pieces = auto.weakest(alpha).assessment, auto.confidence_set(alpha)
        return Quotes(self._model, alpha).of_set("the ratio", assessment, pieces)

    def _state(self) -> dict[str, Any]:
        return self._arguments | {"model": self._model, "facts": self._facts}

    def _restore(self, state: dict[str, Any]) -> None:
        Ratio.__init__(self, **state)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Fieller:
    """The tests of a ratio. The two rows of ``matrix @ beta - constants`` are its a and b."""

    def __init__(self, model: Estimator, matrix: Floats, constants: Floats):
        self._model, self._matrix, self._constants = model, matrix, constants
        top, bottom = Predictor(model).combined(matrix) - constants
        if not np.isfinite([top, bottom]).all():
            raise InvregError(
                "A ratio needs finite estimates of its numerator and its denominator, and the data "
                "do not identify both; see `params`."
            )
        with np.errstate(all="ignore"):
            self.estimate = float(top / bottom)
        self._findings: dict[float, Finding | None] = {}
        self._sets: dict[float, Pieces] = {}
        self._centre, self._scale = _whitening(model, matrix)

    def pvalue(self, ratio: float) -> float:
        """Return the p-value of one ratio; NaN if its null model cannot be fitted."""
        finding = self._test(ratio)
        return np.nan if finding is None else finding.result.pvalue

    def confidence_set(self, alpha: float) -> Pieces:
        """Return the pieces of the set, in order; none if the ratio cannot be tested."""
        if alpha not in self._sets:
            at_estimate = self._test(self._ratio(self._estimate_angle))
            is_testable = at_estimate is not None and at_estimate.assessment.testable
            self._sets[alpha] = self._search(alpha) if is_testable else []
        return list(self._sets[alpha])

    def weakest(self, alpha: float) -> Finding:
        """Return the test with the weakest guarantee, of those at the ends and at the estimate."""
        ratios = [end for piece in self.confidence_set(alpha) for end in piece]
        ratios.append(self._ratio(self._estimate_angle))
        findings = [finding for ratio in ratios if (finding := self._test(ratio))]
        if not findings:
            raise NotConverged("No null model of the ratio could be fitted.")
        guarantee = weakest(finding.assessment.guarantee for finding in findings)
        return next(finding for finding in findings if finding.assessment.guarantee == guarantee)

    @cached_property
    def under_auto(self) -> "Fieller | None":
        auto = self._model.under_auto
        return Fieller(auto, self._matrix, self._constants) if auto else None

    @cached_property
    def _estimate_angle(self) -> float:
        estimate = 0.0 if math.isnan(self.estimate) else self.estimate
        return math.atan((estimate - self._centre) / self._scale)

    def _ratio(self, angle: float) -> float:
        if abs(angle) >= _QUARTER_TURN:
            return math.copysign(math.inf, angle)
        return self._centre + self._scale * math.tan(angle)

    def _test(self, ratio: float) -> Finding | None:
        """Test one ratio, or return None if its null model cannot be fitted."""
        ratio = abs(ratio) if math.isinf(ratio) else ratio
        if ratio not in self._findings:
            weights = np.array([0.0, 1.0] if math.isinf(ratio) else [1.0, -ratio])
            try:
                finding = self._model.test_within(self._matrix, weights, weights @ self._constants)
            except NotConverged:
                self._findings[ratio] = None
            else:  # a search caches many tests, and needs none of their draws
                result = replace(finding.result, null=np.zeros(0), parts=())
                self._findings[ratio] = replace(finding, result=result, function=None)
        return self._findings[ratio]

    def _search(self, alpha: float) -> Pieces:
        """Test a grid of angles, and bisect between neighbours on which the test disagrees."""

        def is_inside(angle: float) -> bool:  # a value that cannot be tested is not rejected
            return not self.pvalue(self._ratio(angle)) <= alpha

        start = self._estimate_angle
        angles = {start, *np.linspace(-_QUARTER_TURN, _QUARTER_TURN, _GRID_ANGLES).tolist()}
        for side in (-1, 1):  # close in on the estimate, as a precise ratio has a short arc
            for halvings in range(3, _MOST_HALVINGS):
                turned = start + side * math.pi / 2**halvings
                angles.add(angle := (turned + _QUARTER_TURN) % math.pi - _QUARTER_TURN)
                if is_inside(angle):
                    break
        ends = [-math.inf] if is_inside(-_QUARTER_TURN) else []
        for left, right in itertools.pairwise(sorted(angles)):
            if is_inside(left) != is_inside(right):
                inner, outer = (left, right) if is_inside(left) else (right, left)
                for _ in range(_MOST_HALVINGS):
                    reach = min(abs(outer - start), _QUARTER_TURN - abs(inner))
                    if abs(outer - inner) <= _END_TOLERANCE * reach:
                        break
                    middle = (inner + outer) / 2
                    inner, outer = (middle, outer) if is_inside(middle) else (inner, middle)
                ends.append(self._ratio(inner))
        if len(ends) % 2:
            ends.append(math.inf)
        return list(zip(ends[::2], ends[1::2], strict=True))


def _whitening(model: Estimator, matrix: Floats) -> tuple[float, float]:
    """Return the centre and the scale of the map ``r = centre + scale * tan(angle)``.

    At the centre, ``a - r b`` is uncorrelated with b. The scale makes equal steps of the angle
    turn the tested direction equally far.
    """
    design = model.design
    absorbed = absorbed_terms(design)
    regression = LeastSquares(design.y, design.X, absorbed=absorbed, weights=design.weights)
    top, bottom = regression.directions(matrix).T
    lengths = np.linalg.norm([top, bottom], axis=1)
    centre = float(top @ bottom / lengths[1] ** 2) if lengths.all() else 0.0
    apart = float(np.linalg.norm(top - centre * bottom))
    if not lengths.all() or apart <= SPANNED_LENGTH * lengths[0]:
        raise InvregError(
            "The numerator and the denominator must be two different coefficients or "
            "combinations, neither a multiple of the other."
        )
    return centre, apart / float(lengths[1])
