"""The protocol that every model follows. Results, advice and tables ask it for all numbers.

Least squares, tested by resampling residuals (Guo and Toulis, Procedures 1 and 2).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core.guarantees import Assessment
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.linalg.algebra import norm
from invreg.core.options import PROJECTION, StatisticOptions
from invreg.core.protocol import Inversion
from invreg.core.runner import Runner
from invreg.core.signflip import TestResult
from invreg.design import Design
from invreg.estimators.calibration import Simulation, linear_simulations
from invreg.estimators.checks import design_measures, design_notes
from invreg.estimators.coefficients import CoefficientTests, Pieces
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError, NotConverged
from invreg.notes import Note, catalogue
from invreg.storage import Stored


@dataclass(frozen=True, eq=False)
class Finding:
    """A finished test."""

    result: TestResult
    assessment: Assessment
    estimate: float | None = None  # if one coefficient or combination was tested
    function: Invertible | None = None  # its test at every value, where that was asked for
    df: int = 1  # the number of directions tested
    # The columns of `fit` that were tested, for the advice on resampling residuals; or no advice.
    columns: tuple[int, ...] | None = None
    remarks: tuple[Note, ...] = ()  # in the model's own words


class Estimator(ABC, Stored):
    """A fitted model. Positions are those of the columns of its `design`.

    A subclass sets `fit`, and has a stored `kind` with `_state` and `_restore`. Where a question
    does not apply to the model, it raises an `InvregError` that says why.
    """

    fit: Fit  # the regression, options and draws on which the tests run
    name: str  # of the model in messages, such as "a randomization test"
    has_instruments = False  # whether `fit` is a reduced form, which changes what advice applies
    fits_effects = True  # whether the estimates fit the design's absorbed effects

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
    def link(self) -> Any:
        """The statsmodels link between the mean and the linear predictor, if the model has one."""
        return None

    @property
    def offset(self) -> Floats:
        """The known part of the linear predictor."""
        return np.zeros(len(self.design.y))

    @property
    def linear_fit(self) -> Floats:
        """The part of the fitted linear predictor that the columns and absorbed effects give."""
        return self.design.y - self.resid

    @property
    def regressors(self) -> Design:
        """The design, if its columns are regressors that the formula builds from the data."""
        if self.design.X.dtype == bool:  # each column only marks the rows of an average
            raise InvregError(
                f"The estimates of {self.name} are averages of effects, and not coefficients of "
                "regressors, so it has no pairs, margins, predictions or ratios. See `test`."
            )
        return self.design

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
        left = norm(self.fit.without_effects(self.design.y * regression.root_weights))
        unexplained = norm(self.resid * regression.root_weights)
        return 1 - (unexplained / left) ** 2 if left > regression.noise else math.nan

    @property
    def tested(self) -> list[int]:
        """The coefficients that the model can test, which its tables show."""
        return list(range(len(self.design.names)))

    @property
    def slopes(self) -> list[int]:
        """The coefficients of the global test."""
        return [j for j in self.tested if j != self.design.intercept]

    @cached_property
    def coefficients(self) -> CoefficientTests:
        """The tests of single coefficients, kept as they are computed."""
        return CoefficientTests(self.fit, self.design.names, self.invert)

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
        """Return, by pattern, the simulations of the model's own null for one coefficient."""

    def invert_combinations(
        self, matrix: Floats
    ) -> Iterator[tuple[int, Inversion, tuple[Note, ...]]]:
        """Yield each row's number, in any order, with its test at every value and its remarks."""
        for i, row in enumerate(matrix):
            try:
                found = self.test_restrictions(row[None], np.zeros(1), "two-sided")
            except NotConverged as error:
                yield (
                    i,
                    (Assessment.untestable(catalogue.fit_failed(str(error)), refused=True), None),
                    (),
                )
            else:
                yield i, (found.assessment, found.function), found.remarks

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        """Test one of the combinations of the rows of `matrix`, among which a search runs."""
        return self.test_restrictions((weights @ matrix)[None], np.array([value]), "two-sided")

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        """Test that some coefficients equal `values`."""
        if statistic not in (StatisticOptions(), PROJECTION):
            raise InvregError(f"The statistic of {self.name} is fixed; leave out its options.")
        matrix = np.zeros((len(positions), len(self.design.names)))
        matrix[np.arange(len(positions)), positions] = 1.0
        return self.test_restrictions(matrix, values, alternative)

    def global_test(
        self, statistic: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> Finding:
        """Test that all the `slopes` are zero."""
        zeros = np.zeros(len(self.slopes))
        found = self.test_columns(self.slopes, zeros, "two-sided", statistic, n_jobs)
        if exact and found.assessment.guarantee != "exact":
            raise InvregError(f"Here {self.name} has no exact global test; leave out `exact`.")
        return found

    @property
    def global_null(self) -> str | None:
        """The null of `global_test` in words, unless its equations say it best."""
        return None

    @property
    def shows_global_test(self) -> bool:
        """Whether a summary has the global test above its table."""
        return len(self.slopes) > 1

    def check_alternative(self, alternative: str) -> None:
        """Refuse a one-sided test, if the model has none."""
        return

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Adjust some coefficients' p-values by "minP" or "maxT"."""
        return self.coefficients.step_down(positions, rule)

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the level for each interval at which they all cover at once."""
        return self.coefficients.simultaneous_level(positions, alpha, alternative)

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        """Return the fields of `Diagnostics` for the test of some coefficients."""
        return design_measures(self.fit, positions, is_global)

    def columns_behind(self, position: int) -> tuple[int, ...] | None:
        """Return `Finding.columns` for the test of one coefficient."""
        return (position,)

    def notes_on(self, positions: list[int]) -> list[Note]:
        """Return what else to say of some coefficients that have been tested."""
        return []

    def notes(self, alpha: float) -> list[Note]:
        """Return what a summary says of the fit as a whole."""
        return design_notes(self.fit, alpha)

    def assumptions(self, errors: str) -> str:
        """Return all that a guarantee rests on, given what its test assumes of the `errors`."""
        return errors

    def procedure(self, position: int) -> str:
        """Complete "P-values come from ...", if the model has a test of its own."""
        return ""

    def sentences_on(self, positions: list[int]) -> list[str]:
        """Return what else a methods section says of the tests of some coefficients."""
        return []

    def facts(self) -> dict[str, Any]:
        """Return the fields of `ModelFacts` in which the model differs from least squares."""
        return {}

    def sets(
        self, positions: list[int], alpha: float, alternative: str = "two-sided"
    ) -> list[Pieces]:
        """Return each coefficient's confidence set; empty if it cannot be tested."""
        self.check_alternative(alternative)
        return self.coefficients.sets(positions, alpha, alternative)


class LinearEstimator(Estimator, kind="LinearEstimator"):
    """Each coefficient of a regression, with the others as controls."""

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

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        runner, split = self.fit.checked(positions, values)
        found = runner.prepare(split, statistic, alternative).run(n_jobs)
        return Finding(*found, split.estimate, df=split.rank, columns=tuple(positions))

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        runner, split = self.fit.restricted(matrix, values)
        involved = tuple(np.flatnonzero(matrix.any(axis=0)).tolist())
        test = runner.prepare(split, PROJECTION, alternative)
        found = Finding(*test.run(), split.estimate, df=split.rank, columns=involved)
        if split.rank == 1 and found.assessment.testable and not runner.regression.is_linearised:
            return replace(found, function=test.invert()[1])
        return found

    def invert_combinations(
        self, matrix: Floats
    ) -> Iterator[tuple[int, Inversion, tuple[Note, ...]]]:
        """Those that have one runner share its passes over the draws."""
        fit, zero = self.fit, np.zeros(1)
        if type(fit) is not Fit:  # a GLM fits null models of its own for each
            yield from super().invert_combinations(matrix)
            return
        if fit.regression.df_resid == 0:
            yield from (
                (i, (Assessment.untestable(catalogue.saturated()), None), ())
                for i in range(len(matrix))
            )
            return
        shared: dict[Runner, list[int]] = {}
        for i, row in enumerate(matrix):
            shared.setdefault(fit.runner_for(np.flatnonzero(row).tolist()), []).append(i)
        for runner, own in shared.items():
            for k, inversion in runner.invert(fit.restricted(matrix[[i]], zero)[1] for i in own):
                yield own[k], inversion, ()

    def test_within(self, matrix: Floats, weights: Floats, value: float) -> Finding:
        """All the combinations take the blocks, and the choice of test, of the joint hypothesis."""
        fit = self.fit
        runner, split = fit.restricted((weights @ matrix)[None], np.array([value]))
        if fit.method.partitions or runner.is_auto:
            joint_runner, joint = fit.restricted(matrix, np.zeros(len(matrix)))
            joint_runner.choice(joint)
            split = replace(split, hypothesis=joint.hypothesis) if runner is joint_runner else split
        found = runner.prepare(split, PROJECTION).run()
        return Finding(*found, columns=tuple(np.flatnonzero(matrix.any(axis=0)).tolist()))

    def global_test(
        self, statistic: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> Finding:
        runner, split = self.fit.checked(self.slopes)
        found = runner.global_test(split, statistic, exact, n_jobs)
        return Finding(*found, split.estimate, df=split.rank, columns=tuple(self.slopes))

    @property
    def global_null(self) -> str:
        aside = " but the intercept" if self.design.intercept is not None else ""
        aside = " but the absorbed effects" if self.design.absorbed else aside
        return f"all coefficients{aside} are zero"

    @property
    def shows_global_test(self) -> bool:
        """It does, unless it is the test of one coefficient that has no p-value."""
        is_alone = len(self.slopes) == 1 and self.df_resid > 0
        return not (is_alone and np.isnan(self.coefficients.pvalues(self.slopes)[0]))

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        return linear_simulations(self.fit, position, alpha, replications, seed)

    def _state(self) -> dict[str, Any]:
        return self.fit.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self.fit = Fit(state["design"], state["options"])
        self.fit.restore(state)
