"""A generalised linear model, tested by flipping scores (Hemerik, Goeman and Finos 2020)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.intervals.pvalue_function import Invertible
from invreg.estimators.base import Finding, LinearEstimator
from invreg.estimators.calibration import Simulation
from invreg.estimators.checks import design_measures, resampling_notes
from invreg.estimators.fit import Fit
from invreg.models.glm.calibration import GLMCalibration
from invreg.models.glm.fit import NullModels, ScoreFit
from invreg.models.glm.inputs import stored_family
from invreg.models.glm.likelihood import is_least_squares
from invreg.notes import Note, legacy
from invreg.phrases import in_prose
from invreg.storage import Stored


class GLMEstimator(LinearEstimator, kind="GLMEstimator"):
    """Each test is that of least squares, on the working regression of its null model."""

    name = "a generalised linear model"
    fit: ScoreFit

    @property
    def means(self) -> Floats:
        return self.fit.full.mean if self.fit.full else np.full(len(self.design.y), np.nan)

    @property
    def resid(self) -> Floats:
        return self.design.y - self.means

    @property
    def rsquared(self) -> float:
        return self.fit.explained_deviance

    @property
    def rsquared_within(self) -> float:
        return np.nan

    @property
    def link(self) -> Any:
        return self.fit.family.link

    @property
    def offset(self) -> Floats:
        return self.fit.offset

    @property
    def linear_fit(self) -> Floats:
        return (self.fit.full.linear if self.fit.full else np.nan) - self.offset

    @property
    def link_name(self) -> str:
        name = type(self.fit.family.link).__name__
        return name[0].upper() + name[1:]  # statsmodels also has the links in lower case

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        found = super().test_restrictions(matrix, values, alternative)
        if len(matrix) > 1 or not found.assessment.testable:
            return found
        assessment = NullModels.of_restrictions(self.fit, matrix).with_interval(found.assessment)
        function = Contrast(self, matrix, float(values[0]))
        return replace(found, assessment=assessment, function=function)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        return GLMCalibration(self.fit, position, alpha).simulations(replications, seed)

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        """Describe the null model's working regression, whose weights give a row its influence."""
        working = self.fit.checked(positions)[0].regression
        design = replace(self.design, y=working.y, weights=working.weights)
        return design_measures(Fit(design, self.fit.options, ()), positions, is_global)

    def assumptions(self, errors: str) -> str:
        """Scores need no symmetry, so only the independence is left of what flips assume."""
        cluster = self.design.cluster
        if not self.design.second_cluster:
            errors = "outcomes are independent" + (f" across {cluster.name}" if cluster else "")
        return f"the mean is modelled rightly, and {errors}"

    def sentences_on(self, positions: list[int]) -> list[str]:
        fit, sentences = self.fit, []
        if fit.is_corrected and not is_least_squares(fit.family):
            sentences.append(
                "Where a score is skewed, a safeguard of invreg's own can raise its p-value as far "
                "as that of a classical score test, corrected for the skewness."
            )
        if infinite := [self.design.names[j] for j in positions if fit.diverging[j]]:
            sentences.append(
                f"As {in_prose(infinite)} had no finite estimate, invreg took the classical score "
                "test's p-value where that was larger."
            )
        return sentences

    def facts(self) -> dict[str, Any]:
        design, name = self.design, type(self.fit.family).__name__
        offset = ", with an offset" if self.fit.offset.any() else ""
        model = f"{name}, {self.link_name.lower()} link{offset}"
        assumed = self.assumptions(self.fit.error_assumption)
        # A wide model has no estimates, and so no other sentence names its family.
        null_model = f"null model ({model})" if self.fit.is_wide else "null model"
        return {
            "title": "Generalised Linear Model Results, with Score Tests",
            "estimator": self.link_name if name == "Binomial" and self.link_name != "Log" else name,
            "details": (("Family", model),),
            "assumption": "Assumption",
            "invariance": self.fit.assumption if design.second_cluster else assumed,
            "rsquared_name": "Pseudo R-squared",
            "test": "score",
            "estimation": f"(quasi-)maximum likelihood ({model})",
            "testing": f"We tested the scores of the {null_model}, after Hemerik, Goeman and Finos "
            "(2020), by resampling the residuals of its working regression.",
        }

    def notes(self, alpha: float) -> list[Note]:
        fit = self.fit
        remarks = resampling_notes(fit, alpha)
        if fit.full is None and not fit.is_wide:
            text = (
                "The full model did not converge, so it has no estimates. The tests do not need it."
            )
            remarks.append(legacy("no estimates", text, warning="DegenerateTestWarning"))
        if fit.full and (count := int(fit.full.unsettled.sum())):
            diverging = np.flatnonzero(fit.diverging).tolist()
            infinite = f" No finite estimate exists for {fit.names(diverging)}." * bool(diverging)
            text = (
                f"Separation: the model predicts {count:,} of the rows perfectly.{infinite} The "
                "score tests rest on the other rows. For an infinite estimate, they take the "
                "classical score test's p-value where that is larger."
            )
            names = tuple(self.design.names[j] for j in diverging)
            remarks.append(legacy("separation", text, names, "DataWarning"))
        if fit.full and fit.full.margin:
            text = (
                "The likelihood is highest where a fitted mean reaches the end of its range, which "
                "this link allows. The estimates use bounded weights instead, and some fitted "
                "means may lie outside the range. The tests remain valid if the link is right."
            )
            remarks.append(legacy("means at the end of their range", text, warning="DataWarning"))
        n_rows = len(self.design.y)
        used = n_rows - self.df_resid
        is_binary = type(fit.family).__name__ == "Binomial" and self.design.weights is None
        is_crowded = (
            used > 10 and used * heuristics.GLM_ROWS_PER_COEFFICIENT > n_rows and not fit.is_wide
        )
        if is_binary and is_crowded and not fit.is_corrected:  # newer fits judge each test's bias
            text = (
                f"With {used:,} coefficients and fixed effects for {n_rows:,} binary outcomes, "
                "the estimates are biased away from zero, and intervals can miss a large effect. "
                "Use fewer, or a linear model."
            )
            remarks.append(legacy("too many coefficients", text, warning="ValidityWarning"))
        return remarks

    def _restore(self, state: dict[str, Any]) -> None:
        family = stored_family(state["family"])
        self.fit = ScoreFit(state["design"], state["options"], family, state["offset"])


@dataclass(frozen=True, eq=False)
class Contrast(Stored, kind="GLMContrast"):
    """The test of ``matrix @ beta`` at every value. It refits the model, and so stores it."""

    estimator: GLMEstimator
    matrix: Floats
    tested: float  # the null value, with whose test the confidence set must agree

    @cached_property
    def _centred(self) -> Invertible:
        models = NullModels.of_restrictions(self.estimator.fit, self.matrix)
        function = models.inverted(self.tested)[1]
        assert function is not None  # as the same test has run
        return function

    @property
    def estimate(self) -> float:
        return self._centred.estimate + self.tested

    @property
    def count(self) -> int:
        return self._centred.count

    def tied(self) -> float:
        return self._centred.tied()

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        return self._centred.statistics(value - self.tested, alternative)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return self._centred.pvalues(values - self.tested, alternative)

    def confidence_set(
        self, alpha: float, alternative: str = "two-sided"
    ) -> list[tuple[float, float]]:
        pieces = self._centred.confidence_set(alpha, alternative)
        return [(low + self.tested, high + self.tested) for low, high in pieces]
