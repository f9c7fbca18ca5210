"""The answers of ``method="auto"``, for the default's notes to quote.

A quote is what the same question would get from the same call with that method. There is none if
"auto" would run the default's own test, or would have no guarantee.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Pieces
from invreg.core.guarantees import Assessment
from invreg.core.options import AUTO_CHOICES
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.combinations import Adjustment, Combinations
from invreg.notes import Note, catalogue
from invreg.report.layout import visible_pieces


@dataclass(frozen=True, eq=False)
class Quotes:
    """The quotes on one estimator's tests, in the terms of the table that they stand under."""

    estimator: Estimator
    alpha: float = 0.05
    adjust: Adjustment = "none"  # the correction over all the rows of `Combinations`
    # It takes the ends of a coefficient's set, and its position, to the scale of the table.
    rescale: Callable[[Floats, int], Floats] | None = None
    has_pvalues: bool = True

    def of_coefficient(self, position: int) -> Note | None:
        if (auto := self.estimator.under_auto) is None:
            return None
        pvalue = float(auto.coefficients.pvalues([position])[0])
        if not _is_worth_quoting(auto, assessment := auto.coefficients.assessments[position]):
            return None
        level, adjusted = self.alpha, None
        if isinstance(auto, Combinations) and self.adjust != "none" and auto.n_tests > 1:
            rule = auto.resolved(self.adjust)
            level, adjusted = auto.level(level, rule), float(auto.adjusted(rule)[position])
        ends = _ends(auto.sets([position], level)[0])
        if self.rescale:
            ends = self.rescale(ends, position)
        subject = auto.design.names[position]
        return self._quote(
            subject, assessment, pvalue if self.has_pvalues else None, ends, adjusted
        )

    def of_test(
        self, run: Callable[[Estimator], Finding], positions: list[int], side: str, subject: str
    ) -> Note | None:
        """Quote the test that `run` makes of the coefficients at `positions`."""
        if (auto := self.estimator.under_auto) is None:
            return None
        if not _is_worth_quoting(auto, (finding := run(auto)).assessment):
            return None
        pieces = finding.function.confidence_set(self.alpha, side) if finding.function else []
        if not finding.function and len(positions) == 1:
            pieces = auto.sets(positions, self.alpha, side)[0]
        return self._quote(subject, finding.assessment, finding.result.pvalue, _ends(pieces))

    def of_set(self, subject: str, assessment: Assessment, pieces: Pieces) -> Note | None:
        """Quote a confidence set that "auto" has given, and that is on the table's own scale."""
        if not _is_worth_quoting(self.estimator, assessment):
            return None
        ends, warns = tuple(_ends(pieces).tolist()), _warns(assessment)
        return catalogue.auto_answer(subject, None, 1 - self.alpha, ends, warns)

    def _quote(
        self,
        subject: str,
        assessment: Assessment,
        pvalue: float | None,
        ends: Floats,
        adjusted: float | None = None,
    ) -> Note:
        is_on_link = self.estimator.link is not None and self.rescale is None
        interval = 1 - self.alpha, tuple(ends.tolist())
        return catalogue.auto_answer(
            subject, pvalue, *interval, _warns(assessment), is_on_link, adjusted
        )


def exponentiated(ends: Floats, position: int) -> Floats:
    """Rescale a set for a table of odds ratios or rate ratios."""
    with np.errstate(over="ignore"):
        return np.exp(ends)


def _ends(pieces: Pieces) -> Floats:
    return np.ravel(visible_pieces(pieces))


def _is_worth_quoting(auto: Estimator, assessment: Assessment) -> bool:
    is_other_test = auto.departs_from_default or AUTO_CHOICES[assessment.choice or "only"]
    return bool(is_other_test and assessment.testable and assessment.guarantee != "none")


def _warns(assessment: Assessment) -> bool:
    return bool(assessment.reasons or assessment.skewness >= heuristics.HARMFUL_SKEWNESS)
