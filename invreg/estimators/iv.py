"""Two-stage least squares, with the test of Anderson and Rubin (1949).

To test that the endogenous regressors D have the coefficients b, it tests the instruments in the
regression of ``y - D @ b`` on them and the controls.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.design import Design, InstrumentedDesign, listing
from invreg.estimators.base import Estimator, Finding, Simulation
from invreg.estimators.calibration import clusters_of, patterns_of, simulated_test
from invreg.estimators.design_remarks import collinear, resampling_remarks
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.inference.calibration.errors import own_pattern
from invreg.inference.calibration.instruments import FirstStage
from invreg.inference.guarantees import Assessment
from invreg.inference.linear.algebra import norm
from invreg.inference.linear.two_stage import TwoStage
from invreg.inference.options import FitOptions
from invreg.inference.runner import Inversion
from invreg.inference.statistics import StatisticOptions
from invreg.remarks import Remark

_CONTROL = "The Anderson-Rubin test is of the endogenous regressors, and not of the controls."
_SEVERAL = "Several endogenous regressors have only their joint test; see `partial_test`."
_WEAK = (
    "The set is unbounded because the first stage is not significant at this level: the "
    "instruments may be irrelevant, and so effects of any size cannot be ruled out."
)
_EMPTY = (
    "The set is empty: at no value of the coefficient are all the instruments unrelated to the "
    "errors. Some may be invalid, or they may identify different effects."
)
_ONE_SIDED = (
    "The Anderson-Rubin test has no one-sided form here, as its sign turns on the first stage's, "
    "which weak instruments leave unknown. Use `alternative='two-sided'`."
)


class IVEstimator(Estimator, kind="IVEstimator"):
    """Its `fit` is the reduced form, and its `design` has the endogenous regressors."""

    name = "the Anderson-Rubin test"
    has_instruments = True

    def __init__(self, model: InstrumentedDesign, options: FitOptions):
        self.model, self.fit = model, Fit(model.reduced, options)
        self._endogenous = model.structural.X[:, model.endogenous]
        regression = self.fit.runner_for(list(range(len(model.reduced.names)))).regression
        self._two_stage = TwoStage(regression, model.n_controls, self._endogenous)
        for runner in (self.fit.runner, *self.fit.runner.parts):
            runner.errors = np.nan_to_num(self.resid) * regression.root_weights

    def checked(self) -> list[Remark]:
        """Refuse a model that the instruments cannot identify; else return its warnings."""
        model, fit, names = self.model, self.fit, self._names
        structural = Fit(model.structural, fit.options, ())
        if fit.regression.df_resid == 0:
            raise InvregError("The controls and instruments fit any outcome exactly; use fewer.")
        rank = fit.hypothesis_for(model.instruments)[1].rank
        if rank < len(names):
            raise InvregError(
                f"Given the controls and absorbed effects, the instruments vary in only {rank} "
                f"direction{'s' * (rank != 1)}, too few for {listing(names)}."
            )
        if structural.hypothesis_for(model.endogenous)[1].rank < len(names):
            raise InvregError(
                f"{listing(names)} is not identified, being collinear with the controls, the "
                "absorbed effects or another endogenous regressor."
            )
        if rank > 1 == len(names) and not fit.method.inverts_joint_tests:
            raise InvregError(
                f"`method={fit.options.method!r}` has no confidence set with several "
                "instruments. Use `method='studentized'`."
            )
        remarks = collinear(structural) + resampling_remarks(fit)
        if lost := [j for j in model.instruments if not fit.identified[j]]:
            text = (
                f"The instruments {fit.names(lost)} are collinear with the controls, the "
                "absorbed effects or each other. The estimates and tests use only the directions "
                "that they add."
            )
            remarks.append(Remark("redundant instruments", text, warning="CollinearityWarning"))
        return remarks

    @property
    def design(self) -> Design:
        return self.model.structural

    @property
    def params(self) -> Floats:
        return self._two_stage.params

    @property
    def resid(self) -> Floats:
        return self._two_stage.resid

    @property
    def df_resid(self) -> int:
        return self._two_stage.df_resid

    @property
    def rsquared(self) -> float:
        regression = self.fit.regression
        return regression.explained(norm(self.resid * regression.root_weights))

    @property
    def tested(self) -> list[int]:
        return self.model.endogenous

    @cached_property
    def first_stage(self) -> list[tuple[float, float, float]]:
        """By endogenous regressor: the instruments' p-value, classical F and partial R2."""
        rows = []
        for column in self._endogenous.T:
            fit = self._fit_of(column)
            runner, split = fit.hypothesis_for(self.model.instruments)
            tally, _ = runner.test(split, StatisticOptions("projection"))
            explained, left = np.square([norm(split.departure), fit.regression.resid_norm])
            with np.errstate(divide="ignore"):
                classical = explained / split.rank / (left / fit.regression.df_resid)
            rows.append((tally.pvalue, classical, explained / (explained + left)))
        return rows

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            if [j] != self.tested:
                yield j, (Assessment.untestable(_SEVERAL if j in self.tested else _CONTROL), None)
                continue
            runner, split = self.fit.hypothesis_for(self.model.instruments)
            assessment, function = runner.invert_along(split, self.design.X[:, j])
            # Far from the estimate this is the first stage's test, which may be what fails.
            if assessment.distant_pvalue and self._can_reject:
                assessment = replace(assessment, distant_pvalue=0.0)
            yield j, (assessment, function)

    def test_columns(
        self,
        positions: list[int],
        values: Floats,
        alternative: str,
        statistic: StatisticOptions,
        n_jobs: int | None,
    ) -> Finding:
        self.check_alternative(alternative)
        self._check_tested(positions)
        if statistic not in (StatisticOptions(), StatisticOptions("projection")):
            return super().test_columns(positions, values, alternative, statistic, n_jobs)
        fit = self._fit_of(self.design.y - self.design.X[:, positions] @ values)
        runner, split = fit.hypothesis_for(self.model.instruments)
        found = runner.test(split, StatisticOptions("projection"))
        estimate = float(self.params[positions[0]]) if len(positions) == 1 else None
        return Finding(*found, estimate, df=split.rank, columns=tuple(self.model.instruments))

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        self._check_tested(np.flatnonzero(matrix.any(axis=0)).tolist())
        own = matrix[:, self.tested]
        solution, _, rank, _ = np.linalg.lstsq(own, values, rcond=None)
        if rank < len(self.tested):
            raise InvregError(
                "The Anderson-Rubin test needs a value for each endogenous regressor, and these "
                f"restrictions leave some of {listing(self._names)} free."
            )
        if not np.allclose(own @ solution, values):
            raise InvregError("The restrictions contradict each other.")
        found = self.test_columns(self.tested, solution, alternative, StatisticOptions(), None)
        if own.size > 1 or not found.assessment.testable:
            return replace(found, estimate=None)
        runner, split = self.fit.hypothesis_for(self.model.instruments)
        _, function = runner.invert_along(split, self._endogenous[:, 0] / own.item())
        return replace(found, estimate=own.item() * self.params[self.tested[0]], function=function)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        if [position] != self.tested:
            raise InvregError(
                _CONTROL
                if position not in self.tested
                else "`calibration()` simulates the first stage of one endogenous regressor."
            )
        runner, split = self.fit.hypothesis_for(self.model.instruments)
        test, tested = simulated_test(runner, split, alpha)
        errors, clusters = self.fit.runner.errors, clusters_of(self.fit)
        stage = FirstStage(runner.regression, tested, self._endogenous[:, 0], errors, clusters)
        patterns = patterns_of(self.fit, tested) | own_pattern(runner.regression, errors)
        return {
            name: partial(stage.simulate, test, patterns[name], alpha, replications, [seed, k])
            for k, name in enumerate(patterns)
        }

    def check_alternative(self, alternative: str) -> None:
        if alternative != "two-sided":
            raise InvregError(_ONE_SIDED)

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        self._check_tested(positions)
        found = super().diagnose(self.model.instruments, False)
        return found | {"_subject": f"the instruments for {listing(self._names)}"}

    def columns_behind(self, position: int) -> tuple[int, ...]:
        return tuple(self.model.instruments)

    def assumptions(self, errors: str) -> str:
        valid = "the instruments are exogenous and excluded from the outcome's equation"
        if self.fit.hypothesis_for(self.model.instruments)[1].rank > len(self.tested):
            valid += ", they all identify the same effect"
        return f"{valid}, and {errors}"

    def remarks(self, alpha: float) -> list[Remark]:
        remarks = resampling_remarks(self.fit, alpha)
        if len(self.tested) > 1 or np.isnan(self.coefficients.pvalues(self.tested)[0]):
            return remarks
        if not (pieces := self.sets(self.tested, alpha)[0]):
            remarks.append(Remark("empty confidence set", _EMPTY, self._names))
        elif not np.isfinite(pieces).all() and self._can_reject:
            remarks.append(Remark("unbounded interval", _WEAK, self._names))
        return remarks

    @property
    def _names(self) -> tuple[str, ...]:
        return self.design.names[self.model.n_controls :]

    @cached_property
    def _can_reject(self) -> bool:
        """Whether the test of the instruments would detect an overwhelming effect of theirs."""
        runner, split = self.fit.hypothesis_for(self.model.instruments)
        tests = runner.prepare(split, StatisticOptions("projection")).parts
        return all(not t.method.has_draws or t.distant_pvalue() <= 0.05 for t in tests)

    def _check_tested(self, positions: list[int]) -> None:
        if sorted(positions) != self.tested:
            raise InvregError(
                "The Anderson-Rubin test is of all the endogenous regressors together, and of no "
                f"control; `terms` must be {listing(self._names)}."
            )

    def _fit_of(self, outcome: Floats) -> Fit:
        """Return the reduced form of another outcome, on the same draws and blocks."""
        fit = Fit(replace(self.model.reduced, y=outcome), self.fit.options, self.fit.caveats)
        fit.method.partitions = self.fit.method.partitions
        fit.restore(self.fit.state())
        return fit

    def _state(self) -> dict[str, Any]:
        state = self.fit.state()
        del state["design"]
        return state | {"model": self.model}

    def _restore(self, state: dict[str, Any]) -> None:
        IVEstimator.__init__(self, state["model"], state["options"])
        self.fit.restore(state)
