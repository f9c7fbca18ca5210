"""Answer the questions of `GLMResults`, with tests that flip the signs of a GLM's scores.

The test is that of Hemerik, Goeman and Finos (2020). `invreg.models.glm.fit` sets it up.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.intervals.pvalue_function import Invertible, parts_of
from invreg.core.linalg.units import Units
from invreg.core.options import FitOptions
from invreg.design import RowChange
from invreg.design.spec import without_rows
from invreg.estimators.base import Estimator, Finding, InvertedRow, LinearEstimator
from invreg.estimators.calibration import Simulation
from invreg.estimators.checks import design_measures, perfect_fit, resampling_notes
from invreg.estimators.fit import Fit
from invreg.estimators.influence import Influence, of_least_squares
from invreg.models.glm import notes
from invreg.models.glm.calibration import GLMCalibration
from invreg.models.glm.fit import ScoreFit
from invreg.models.glm.inputs import stored_family
from invreg.models.glm.margins import AverageEffect
from invreg.notes import Note
from invreg.phrases import variable
from invreg.storage import Stored


class GLMEstimator(LinearEstimator, kind="GLMEstimator"):
    """Each test is that of least squares, on the working regression of its null model."""

    name = "a generalised linear model"
    fit: ScoreFit
    fit_type = ScoreFit  # with which a stored model is fitted again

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

    def average_effect(self, change: RowChange) -> AverageEffect:
        return AverageEffect(self.fit, change)

    @property
    def link_name(self) -> str:
        name = type(self.fit.family.link).__name__
        return name[0].upper() + name[1:]  # statsmodels also has the links in lower case

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        test = super().test_restrictions(matrix, values, alternative)
        if len(matrix) > 1 or not test.assessment.testable:
            return test
        assessment = self.fit.nulls_of_restrictions(matrix).assess_interval(test.assessment)
        function = Contrast(self, matrix, float(values[0]))
        return replace(test, assessment=assessment, function=function)

    def invert_combinations(self, matrix: Floats) -> Iterator[InvertedRow]:
        """Each combination has null models of its own, so they share no pass over the draws."""
        return Estimator.invert_combinations(self, matrix)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        return GLMCalibration(self.fit, position, alpha).simulations(replications, seed)

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        """Describe the null model's working regression, whose weights give a row its influence."""
        working = self.fit.checked(positions)[0].regression
        design = replace(self.design, y=working.y, weights=working.weights)
        return design_measures(Fit(design, self.fit.options, ()), positions, is_global)

    def influence(self, positions: list[int], units: Units) -> Influence:
        """The first-order changes are those of the working regression."""
        fit, columns = self.fit, list(range(len(self.design.names)))
        assert fit.full is not None  # or else no estimate would be finite
        params, working = fit.params, fit.working_regression(fit.full)
        design = replace(self.design, cluster=None, second_cluster=None, serial=None)
        options = FitOptions("sign", "studentized", 1, 0, None)  # no test will run

        def change_without(unit: int) -> Floats:
            rows = units.codes == unit
            others = without_rows(design, rows, "the jackknife")
            with np.errstate(invalid="ignore"):
                return ScoreFit(others, options, fit.family, fit.offset[~rows], ()).params - params

        return of_least_squares(working, columns, units).refitted(change_without).of(positions)

    def assumptions(self, errors: str) -> str:
        """Scores need not be symmetric, so of the errors the test assumes only independence."""
        cluster = self.design.cluster
        if not self.design.second_cluster:
            across = " across " + variable(cluster.name) if cluster else ""
            errors = "outcomes are independent" + across
        return "the mean is modelled rightly, and " + errors

    def sentences_on(self, positions: list[int]) -> list[str]:
        sentences = [notes.on_skewed_scores()] if self.fit.bounds_skewed_scores else []
        if infinite := [self.design.names[j] for j in positions if self.fit.diverging[j]]:
            sentences.append(notes.on_infinite_estimates(infinite))
        return sentences

    def facts(self) -> dict[str, Any]:
        design, name = self.design, type(self.fit.family).__name__
        offset = ", with an offset" if self.fit.offset.any() else ""
        model = f"{name}, {self.link_name.lower()} link{offset}"
        invariance: dict[str, Any] = {}
        if not design.second_cluster:  # two-way clusters keep the words of `Fit.assumption`
            assumed = self.assumptions(self.fit.error_assumption)
            invariance = {"invariance": assumed, "unweighted_invariance": None}
        return invariance | {
            "title": "Generalised Linear Model Results, with Score Tests",
            "estimator": self.link_name if name == "Binomial" and self.link_name != "Log" else name,
            "details": (("Family", model),),
            "assumption": "Assumption",
            "rsquared_name": "Pseudo R-squared",
            "has_pseudo_rsquared": True,
            "test": "score",
            "estimation": f"(quasi-)maximum likelihood ({model})",
            # A wide model has no estimates, and so no other sentence names its family.
            "testing": notes.on_score_tests(model if self.fit.is_wide else None),
        }

    @cached_property
    def under_auto(self) -> Estimator | None:
        return GLMEstimator(self.fit.under_auto)

    def notes(self, alpha: float) -> list[Note]:
        fit = self.fit
        return perfect_fit(fit) + resampling_notes(fit, alpha) + fit.notes_on_estimates()

    def _restore(self, state: dict[str, Any]) -> None:
        family = stored_family(state["family"])
        self.fit = self.fit_type(state["design"], state["options"], family, state["offset"])


class _Shifted:
    """A test of the distance from the `tested` value, as a function of the value itself."""

    tested: float
    _centred: Invertible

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

    @property
    def parts(self) -> tuple[Invertible, ...]:
        """The test on each dimension of two-way clusters, all of which a step-down needs."""
        return tuple(_ShiftedPart(self.tested, part) for part in parts_of(self._centred))


@dataclass(frozen=True, eq=False)
class _ShiftedPart(_Shifted):
    tested: float
    _centred: Invertible


@dataclass(frozen=True, eq=False)
class Contrast(_Shifted, Stored, kind="GLMContrast"):
    """The test of ``matrix @ beta`` at every value. It stores the model, which it must refit."""

    estimator: GLMEstimator
    matrix: Floats
    tested: float  # the null value, with whose test the confidence set must agree

    @cached_property
    def _centred(self) -> Invertible:  # type: ignore[override]
        """The test as a function of the distance from the `tested` value."""
        function = self.estimator.fit.nulls_of_restrictions(self.matrix).invert(self.tested)[1]
        assert function is not None  # the test of that value has already run
        return function
