"""The `Estimator` protocol that every model follows, and its version for least squares.

Results, notes and tables get all their numbers from an estimator. `LinearEstimator` tests by
resampling residuals, as in Procedures 1 and 2 of Guo and Toulis (2023).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from invreg._typing import Floats, Pieces
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION, StatisticOptions
from invreg.core.protocol import Inversion
from invreg.core.runner import is_default_statistic
from invreg.core.signflip import TestResult
from invreg.design import Design, RowChange
from invreg.estimators.calibration import Simulation, linear_simulations
from invreg.estimators.checks import design_measures, design_notes
from invreg.estimators.coefficients import CoefficientTests
from invreg.estimators.fit import Fit, involved_columns
from invreg.estimators.influence import Influence, of_least_squares
from invreg.exceptions import InvregError, NotConverged
from invreg.notes import Note, catalogue
from invreg.storage import Stored

# The number of a row of combinations, its test at every null value, and the model's notes on it.
InvertedRow = tuple[int, Inversion, tuple[Note, ...]]


@dataclass(frozen=True, eq=False)
class Finding:
    """An estimator's finished test, which `invreg.results` turns into a `HypothesisResult`."""

    result: TestResult
    assessment: Assessment
    estimate: float | None = None  # if one coefficient or combination was tested
    function: Invertible | None = None  # its test at every null value, if that was asked for
    df: int = 1  # the number of directions tested
    # The tested columns of the estimator's `fit`. None turns off the notes on regression tests.
    columns: tuple[int, ...] | None = None
    notes: tuple[Note, ...] = ()  # the model's own notes on this test


@dataclass(frozen=True)
class OwnTest:
    """The words for a test that only one model has."""

    name: str  # for a table
    procedure: str  # completes "P-values come from ..."
    errors: str  # what it assumes of the errors


class SmoothEffect(Protocol):
    """An average effect that is not linear in the coefficients."""

    @property
    def estimate(self) -> float: ...

    @property
    def gradient(self) -> Floats: ...

    def invert(self) -> Inversion: ...


class Estimator(ABC, Stored):
    """A fitted model. A position is the number of a column of its `design`.

    A new model must supply the members under the first heading. To be pickled, it also needs a
    `kind`, `_state` and `_restore`. All the other members have defaults that suit a regression.
    Where a question does not apply to a model, the member raises an `InvregError` that says why.
    """

    # Required of every model

    fit: Fit  # the regression, options and draws on which the tests run
    name: str  # how messages name the model, such as "a randomization test"

    @abstractmethod
    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        """Yield each position, in any order, with its coefficient's test at every null value."""

    @abstractmethod
    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        """Test ``matrix @ beta = values``. For one restriction, invert the test as well."""

    @abstractmethod
    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        """Return, by error pattern, the simulations with which `calibration()` checks one test."""

    # Estimates and goodness of fit. Override these if they are not those of `fit`.

    @property
    def design(self) -> Design:
        return self.fit.design

    @property
    def params(self) -> Floats:
        return self.fit.params

    @property
    def resid(self) -> Floats:
        """The outcome less the fitted values, unweighted."""
        return self.fit.regression.resid / self.fit.regression.root_weights

    @property
    def df_resid(self) -> int:
        return self.fit.regression.df_resid

    @property
    def rsquared(self) -> float:
        return self.fit.regression.rsquared

    @property
    def rsquared_within(self) -> float:
        regression = self.fit.regression
        if not self.design.absorbed:
            return math.nan
        within = norm(self.fit.without_effects(self.design.y * regression.root_weights))
        unexplained = norm(self.resid * regression.root_weights)
        return 1 - (unexplained / within) ** 2 if within > regression.noise else math.nan

    # Predictions. Override these if the mean is not linear in the design's columns.

    @property
    def regressors(self) -> Design:
        """The design, for the questions that need its columns to be regressors."""
        return self.design

    @property
    def link(self) -> Any:
        """The statsmodels link between the mean and the linear predictor, if the model has one."""
        return None

    @property
    def offset(self) -> Floats:
        """The known part of the linear predictor."""
        return np.zeros(len(self.design.y))

    @property
    def linear_fit(self) -> Floats:
        """The fitted linear predictor, with the absorbed effects and without the offset."""
        return self.design.y - self.resid

    def average_effect(self, change: RowChange) -> SmoothEffect:
        """Return the effect of a change on the mean, if the model has a `link`."""
        raise InvregError(f"There are no average effects for {self.name}.")

    # What can be tested. Override these to rule some tests out.

    @property
    def tested(self) -> list[int]:
        """The coefficients that the model can test, which its tables show."""
        return list(range(len(self.design.names)))

    @property
    def slopes(self) -> list[int]:
        """The coefficients of the global test."""
        return [j for j in self.tested if j != self.design.intercept]

    def check_alternative(self, alternative: str) -> None:
        """Refuse a one-sided test, if the model has none."""
        return

    # Tests and intervals that follow from `invert`

    @cached_property
    def coefficients(self) -> CoefficientTests:
        """The tests of single coefficients, which are cached as they are computed."""
        return CoefficientTests(self.fit, self.design.names, self.invert)

    def sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        """Return each coefficient's confidence set, which is empty if it cannot be tested."""
        self.check_alternative(alternative)
        return self.coefficients.sets(positions, alpha, alternative)

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Adjust some coefficients' p-values by "minP" or "maxT"."""
        return self.coefficients.step_down(positions, rule)

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the level for each interval at which they all cover at once."""
        return self.coefficients.simultaneous_level(positions, alpha, alternative)

    # Tests that follow from `test_restrictions`

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        """Test that some coefficients equal `values`."""
        if not is_default_statistic(statistic):
            raise InvregError(f"The statistic of {self.name} is fixed; leave out its options.")
        matrix = np.zeros((len(positions), len(self.design.names)))
        matrix[np.arange(len(positions)), positions] = 1.0
        return self.test_restrictions(matrix, values, alternative)

    def global_test(
        self, statistic: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> Finding:
        """Test that all the `slopes` are zero."""
        zeros = np.zeros(len(self.slopes))
        finding = self.test_columns(self.slopes, zeros, "two-sided", statistic, n_jobs)
        if exact and finding.assessment.guarantee != "exact":
            raise InvregError(f"Here {self.name} has no exact global test; leave out `exact`.")
        return finding

    def invert_combinations(self, matrix: Floats) -> Iterator[InvertedRow]:
        """Yield, in any order, the test at every null value of each row of ``matrix @ beta``."""
        for i, row in enumerate(matrix):
            try:
                finding = self.test_restrictions(row[None], np.zeros(1), "two-sided")
            except NotConverged as error:
                reason = catalogue.fit_failed(str(error))
                yield i, (Assessment.untestable(reason, refused=True), None), ()
            else:
                yield i, (finding.assessment, finding.function), finding.notes

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        """Test ``weights @ matrix @ beta = value``, as one step of a search over the `weights`."""
        return self.test_restrictions((weights @ matrix)[None], np.array([value]), "two-sided")

    # Notes, summaries and diagnostics

    has_instruments = False  # whether `fit` is a reduced form, for which notes name other remedies

    def notes(self, alpha: float) -> list[Note]:
        """Return the notes on the fit as a whole."""
        return design_notes(self.fit, alpha)

    departs_from_default = False  # whether "auto" changed more than each test's method

    @property
    def under_auto(self) -> "Estimator | None":
        """The same model fitted by ``method="auto"``, if notes can quote its answers."""
        return None

    def notes_on(self, positions: list[int]) -> list[Note]:
        """Return the model's own notes on some coefficients that have been tested."""
        return []

    def columns_behind(self, position: int) -> tuple[int, ...] | None:
        """Return `Finding.columns` for the test of one coefficient."""
        return (position,)

    def facts(self) -> dict[str, Any]:
        """Return the fields of `ModelFacts` in which the model differs from least squares."""
        return {}

    @property
    def global_null(self) -> str | None:
        """The null of `global_test` in words, or None to show its equations."""
        return None

    @property
    def shows_global_test(self) -> bool:
        """Whether a summary has the global test above its table."""
        return len(self.slopes) > 1

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        """Return the fields of `Diagnostics` for the test of some coefficients."""
        return design_measures(self.fit, positions, is_global)

    def is_control(self, position: int) -> bool:
        """Tell whether a coefficient is one about which the model makes no claim."""
        return position not in self.tested

    def influence(self, positions: list[int], units: Units) -> Influence:
        """Return how some estimates change when each of the `units` is left out."""
        runner, columns = self.fit.columns_in_runner(positions)
        return of_least_squares(runner.regression, columns, units)

    # The wording of `methods_text()`

    own_tests: Mapping[str, OwnTest] = {}  # by the `method` of their assessments
    fits_effects = True  # whether the estimates come from a fit of the design's absorbed effects

    def assumptions(self, errors: str) -> str:
        """Return all that a guarantee rests on, given what its test assumes of the `errors`."""
        return errors

    def procedure(self, position: int) -> str:
        """Complete "P-values come from ...", if the model has a test of its own."""
        return ""

    def sentences_on(self, positions: list[int]) -> list[str]:
        """Return any further sentences on the tests of some coefficients."""
        return []


class LinearEstimator(Estimator, kind="LinearEstimator"):
    """Least squares. Each test takes the untested columns as controls."""

    name = "least squares"

    def __init__(self, fit: Fit):
        self.fit = fit

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        fit, testable = self.fit, []
        for j in positions:
            if not fit.identified[j]:
                yield j, (Assessment.untestable(catalogue.not_identified()), None)
            elif fit.regression.df_resid == 0:
                yield j, (Assessment.untestable(catalogue.saturated()), None)
            else:
                testable.append(j)
        yield from fit.invert(testable)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        runner, split = self.fit.restricted(matrix, values)
        test = runner.prepare(split, PROJECTION, alternative)
        result, assessment = test.run()
        can_invert = split.rank == 1 and assessment.testable and not runner.regression.is_linearised
        function = test.invert()[1] if can_invert else None
        columns = tuple(involved_columns(matrix))
        return Finding(result, assessment, split.estimate, function, split.rank, columns)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        return linear_simulations(self.fit, position, alpha, replications, seed)

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        runner, split = self.fit.checked(positions, values)
        result, assessment = runner.prepare(split, statistic, alternative).run(n_jobs)
        return Finding(result, assessment, split.estimate, df=split.rank, columns=tuple(positions))

    def global_test(
        self, statistic: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> Finding:
        runner, split = self.fit.checked(self.slopes)
        result, assessment = runner.global_test(split, statistic, exact, n_jobs)
        return Finding(
            result, assessment, split.estimate, df=split.rank, columns=tuple(self.slopes)
        )

    def invert_combinations(self, matrix: Floats) -> Iterator[InvertedRow]:
        """The combinations share their passes over the draws."""
        if self.fit.regression.df_resid == 0:
            for i in range(len(matrix)):
                yield i, (Assessment.untestable(catalogue.saturated()), None), ()
        else:
            for i, inversion in self.fit.invert_rows(matrix):
                yield i, inversion, ()

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        """Every step uses the blocks, and the choice of "auto", of the joint test of `matrix`.

        But if one of its rows needs the jackknife, every step takes that.
        """
        fit = self.fit
        runner, split = fit.restricted((weights @ matrix)[None], np.array([value]))
        choice = self._jackknife_for_any(matrix)
        if not choice and (fit.method.partitions or runner.is_auto):
            joint_runner, joint = fit.restricted(matrix, np.zeros(len(matrix)))
            joint_runner.choice(joint)  # the runner keeps its choice under `joint.hypothesis`
            if runner is joint_runner:
                split = replace(split, hypothesis=joint.hypothesis)
        result, assessment = runner.prepare(split, PROJECTION, choice=choice).run()
        return Finding(result, assessment, columns=tuple(involved_columns(matrix)))

    def _jackknife_for_any(self, matrix: Floats) -> str | None:
        """Return the choice of "auto" for a row that gets the jackknife, if any does."""
        for row in matrix[matrix.any(axis=1)] if self.fit.options.is_auto else ():
            runner, split = self.fit.restricted(row[None], np.zeros(1))
            if runner.chosen(split)[0].method.name == "jackknife":
                return runner.choice(split)
        return None

    @cached_property
    def under_auto(self) -> Estimator | None:
        return LinearEstimator(self.fit.under_auto)

    @property
    def global_null(self) -> str:
        if self.design.absorbed:
            return "all coefficients but the absorbed effects are zero"
        if self.design.intercept is not None:
            return "all coefficients but the intercept are zero"
        return "all coefficients are zero"

    @property
    def shows_global_test(self) -> bool:
        """A summary shows the global test, unless the only slope has no p-value."""
        has_one_slope = len(self.slopes) == 1 and self.df_resid > 0
        return not (has_one_slope and np.isnan(self.coefficients.pvalues(self.slopes)[0]))

    def _state(self) -> dict[str, Any]:
        return self.fit.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self.fit = Fit(state["design"], state["options"])
        self.fit.restore(state)
