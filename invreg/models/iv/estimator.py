"""Two-stage least squares, with the test of Anderson and Rubin (1949).

To test that the endogenous regressors D have the coefficients b, it tests the instruments in the
regression of ``y - D @ b`` on them and the controls. Under that null they have no effect there,
however weak they are. `calibration()` simulates that test on the user's own `FirstStage`.

With several instruments, that also tests that they all identify one effect, and so rejects the true
value of two-stage least squares if compliers' effects differ. Unless the first stage is weak,
"auto" tests its fitted values as the only instrument.

`invreg.models.iv.several` adds the tests of some of several endogenous regressors.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.calibration import pattern_like_fit
from invreg.core.guarantees import Assessment, weakest
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION, FitOptions, StatisticOptions
from invreg.core.protocol import HypothesisTest, Inversion, LargerTest, larger_inversion
from invreg.core.runner import Runner, is_default_statistic
from invreg.design import Design
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import (
    Simulation,
    clusters_of,
    patterns_of,
    simulated_test,
)
from invreg.estimators.checks import collinear, perfect_fit, resampling_notes
from invreg.estimators.fit import Fit, involved_columns
from invreg.estimators.influence import Influence, of_two_stages
from invreg.exceptions import InvregError
from invreg.models.iv import notes
from invreg.models.iv.calibration import FirstStage
from invreg.models.iv.instruments import Form, Instruments
from invreg.models.iv.two_stage import InstrumentedDesign, TwoStage
from invreg.notes import Note
from invreg.phrases import listing


class IVEstimator(Estimator, kind="IVEstimator"):
    """Its `fit` is the reduced form, and its `design` has the endogenous regressors."""

    name = "the Anderson-Rubin test"
    has_instruments = True

    def __init__(self, model: InstrumentedDesign, options: FitOptions, form: Form | None = None):
        """A stored fit gives the `form` that it had. `fit` has the instruments that it tests."""
        self.model, self._with_all = model, Fit(model.reduced, options)
        self._endogenous = model.structural.X[:, model.endogenous]
        runner = self._with_all.runner_for(list(range(len(model.reduced.names))))
        self._two_stage = TwoStage(runner.regression, model.n_controls, self._endogenous)
        self._errors = np.nan_to_num(self.resid) * runner.regression.root_weights
        self._with_all.runner.errors = self._errors
        self.form = form or self._chosen_form()
        self.fit = self._with_fitted if self.form == "fitted" else self._with_all
        self.departs_from_default = self.form != "all"

    def _chosen_form(self) -> Form:
        fit = self._with_all
        is_overidentified = len(self.tested) == 1 < self._instruments.rank
        if not (fit.options.is_auto and is_overidentified and fit.regression.df_resid):
            return "all"
        if (form := self._instruments.form_for(self._endogenous[:, 0])) == "all":
            return form
        runner, split = self._null_in(self._with_fitted)
        return form if runner.prepare(split, PROJECTION).assessment.testable else "all"

    @cached_property
    def _instruments(self) -> Instruments:
        runner, split = self._null_in(self._with_all)
        return Instruments(runner.parts[0].rows, split, clusters_of(self._with_all))

    @cached_property
    def _with_fitted(self) -> Fit:
        """The reduced form whose one instrument is the first stage's fitted values."""
        X = self.design.X.copy()
        X[:, -1] = self._instruments.fitted(self._endogenous[:, 0])
        design = replace(self.design, X=X, time_order=self.model.reduced.time_order)
        fit = Fit(design, self._with_all.options, self._with_all.limits)
        fit.runner.errors = self._errors
        return fit

    def _instruments_in(self, fit: Fit) -> list[int]:
        return list(range(self.model.n_controls, len(fit.design.names)))

    def _null_in(self, fit: Fit) -> tuple[Runner, NullSplit]:
        return fit.hypothesis_for(self._instruments_in(fit))

    def check_identification(self) -> list[Note]:
        """Refuse a model that the instruments cannot identify; else return its warnings."""
        model, fit, names = self.model, self._with_all, self._endogenous_names
        structural = self._by_least_squares
        if fit.regression.df_resid == 0:
            raise InvregError("The controls and instruments fit any outcome exactly; use fewer.")
        rank = self._instruments.rank
        if rank < len(names):
            directions = "direction" if rank == 1 else "directions"
            raise InvregError(
                f"Given the controls and absorbed effects, the instruments vary in only {rank} "
                f"{directions}, too few for {listing(names)}."
            )
        if structural.hypothesis_for(model.endogenous)[1].rank < len(names):
            raise InvregError(
                f"{listing(names)} is not identified, being collinear with the controls, the "
                "absorbed effects or another endogenous regressor."
            )
        if rank > 1 and len(names) == 1 and not fit.method.inverts_joint_tests:
            raise InvregError(
                f"`method={fit.options.method!r}` has no confidence set with several "
                "instruments. Use `method='studentized'`."
            )
        warnings = collinear(structural) + perfect_fit(structural) + resampling_notes(fit)
        if redundant := [j for j in model.instruments if not fit.identified[j]]:
            warnings.append(notes.redundant_instruments(fit.names(redundant)))
        return warnings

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

    def influence(self, positions: list[int], units: Units) -> Influence:
        reduced = self._with_all.runner_for(list(range(len(self.model.reduced.names)))).regression
        found = of_two_stages(reduced, self.model.instruments, self._endogenous, self.resid, units)
        return found.of([self.tested.index(j) for j in positions])

    @cached_property
    def instruments_null(self) -> tuple[Runner, NullSplit]:
        """The null that the instruments have no effect in the reduced form, with its runner."""
        return self._null_in(self.fit)

    @cached_property
    def first_stage(self) -> list[tuple[float, float, float, float]]:
        """By endogenous regressor: the instruments' p-value, classical F, partial R2, robust F."""
        rows = []
        for column in self._endogenous.T:
            fit = self._of_outcome(self._with_all, column)
            runner, split = self._null_in(fit)
            result, _ = runner.prepare(split, PROJECTION).run()
            explained, unexplained = np.square([norm(split.departure), fit.regression.resid_norm])
            with np.errstate(divide="ignore"):
                classical = explained / split.rank / (unexplained / fit.regression.df_resid)
            robust = self._instruments.robust_f(column) if unexplained else np.inf
            rows.append((result.pvalue, classical, explained / (explained + unexplained), robust))
        return rows

    @cached_property
    def overidentification(self) -> tuple[float, int, float]:
        """Hansen's J, its degrees of freedom and its p-value."""
        errors = self.resid * (norm(self._errors) > self.fit.regression.noise)
        return self._instruments.overidentification(np.nan_to_num(errors), self._endogenous)

    @cached_property
    def _doubts_one_effect(self) -> bool:
        level = heuristics.IV_DISAGREEMENT_PVALUE
        if not self.overidentification[2] < level:
            return False
        return self._instruments.disagreement(self.design.y, self._endogenous) < level

    def _inversion(self, column: Floats) -> Inversion:
        """Return the test of the coefficient of `column` at every value."""
        runner, split = self.instruments_null
        assessment, function = runner.invert_along(split, column)
        if self.form == "both" and function is not None:
            runner, split = self._null_in(self._with_fitted)
            _, function = larger_inversion(
                [(assessment, function), runner.invert_along(split, column)]
            )
        return self._assessed(assessment), function

    def _assessed(self, assessment: Assessment) -> Assessment:
        """Add what rests on the instruments to the assessment of a test of the reduced form."""
        if not assessment.testable:
            return assessment
        if self.form != "all":  # the outcome's errors are correlated with the fitted instrument's
            guarantee = weakest([assessment.guarantee, "asymptotic"])
            assessment = replace(assessment, guarantee=guarantee)
        if not self._doubts_one_effect or (self.form != "all" and self._can_average_effects):
            return assessment
        if self.form != "all":
            reason = notes.weights_too_noisy(self.overidentification[2])
        else:
            is_mended = not self.fit.options.is_auto and self._can_average_effects
            reason = notes.effects_seem_to_differ(self.overidentification[2], is_mended)
        return replace(assessment, reasons=(*assessment.reasons, reason))

    @cached_property
    def _can_average_effects(self) -> bool:
        """Whether the test of the fitted instrument holds if the instruments' effects differ."""
        regressor = self._endogenous[:, 0]
        if len(self.tested) > 1 or self._instruments.form_for(regressor) == "all":
            return False
        excess = self._instruments.excess_error(np.nan_to_num(self.resid), regressor)
        return excess <= heuristics.IV_MAX_EXCESS_ERROR

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            if j not in self.tested:
                yield j, (Assessment.untestable(notes.iv_control_not_tested()), None)
            elif len(self.tested) > 1:
                yield j, (Assessment.untestable(notes.several_endogenous()), None)
            else:
                assessment, function = self._inversion(self.design.X[:, j])
                # Far from the estimate, this is the test of the first stage. So a large limiting
                # p-value may only show weak instruments, and no lack of power in the test itself.
                if assessment.limiting_pvalue and self._can_reject:
                    assessment = replace(assessment, limiting_pvalue=0.0)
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
        if not is_default_statistic(statistic):
            return super().test_columns(positions, values, alternative, statistic, n_jobs)
        finding = self._test_errors(self.design.y - self.design.X[:, positions] @ values)
        estimate = float(self.params[positions[0]]) if len(positions) == 1 else None
        return replace(finding, estimate=estimate)

    def _test_errors(self, outcome: Floats) -> Finding:
        """Test that the instruments do not predict the errors that a null implies."""
        fits = [self.fit, *([self._with_fitted] if self.form == "both" else [])]
        nulls = [self._null_in(self._of_outcome(fit, outcome)) for fit in fits]
        found = [runner.prepare(split, PROJECTION).run() for runner, split in nulls]
        (result, assessment), pvalue = found[0], max(each.pvalue for each, _ in found)
        about: dict[str, Any] = {"df": nulls[0][1].rank, "columns": self.columns_behind(0)}
        return Finding(replace(result, pvalue=pvalue), self._assessed(assessment), **about)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        self._check_tested(involved_columns(matrix))
        restrictions = matrix[:, self.tested]
        solution, _, rank, _ = np.linalg.lstsq(restrictions, values, rcond=None)
        if rank < len(self.tested):
            raise InvregError(
                "The Anderson-Rubin test needs a value for each endogenous regressor, and these "
                f"restrictions leave some of {listing(self._endogenous_names)} free."
            )
        if not np.allclose(restrictions @ solution, values):
            raise InvregError("The restrictions contradict each other.")
        finding = self.test_columns(self.tested, solution, alternative, StatisticOptions(), None)
        if restrictions.size > 1 or not finding.assessment.testable:
            return replace(finding, estimate=None)
        # One restriction is on a multiple of the one coefficient, which gets an interval too.
        multiple = restrictions.item()
        _, function = self._inversion(self._endogenous[:, 0] / multiple)
        return replace(finding, estimate=multiple * self.params[self.tested[0]], function=function)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        if position not in self.tested:
            raise InvregError(notes.iv_control_not_tested().text)
        if len(self.tested) > 1:
            raise InvregError(
                "`calibration()` simulates the first stage of one endogenous regressor."
            )
        runner, split = self.instruments_null
        test, tested = simulated_test(runner, split, alpha)
        if self.form == "both":
            test = LargerTest([test, simulated_test(*self._null_in(self._with_fitted), alpha)[0]])
        return self.simulations_of(test, tested, alpha, replications, seed)

    def simulations_of(
        self, test: HypothesisTest, tested: Floats, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        """Simulate a test of the one coefficient. `tested` is a basis of the instruments."""
        runner = self.instruments_null[0]
        errors, clusters = self.fit.runner.errors, clusters_of(self.fit)
        stage = FirstStage(runner.regression, tested, self._endogenous[:, 0], errors, clusters)
        patterns = patterns_of(self.fit, tested) | pattern_like_fit(runner.regression, errors)
        return {
            name: partial(stage.simulate, test, patterns[name], alpha, replications, [seed, k])
            for k, name in enumerate(patterns)
        }

    def check_alternative(self, alternative: str) -> None:
        if alternative != "two-sided":
            raise InvregError(
                "The Anderson-Rubin test has no one-sided form here, as its sign turns on the "
                "first stage's, which weak instruments leave unknown. Use "
                "`alternative='two-sided'`."
            )

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        self._check_tested(positions)
        measures = super().diagnose(self._instruments_in(self.fit), False)
        return measures | {"_subject": f"the instruments for {listing(self._endogenous_names)}"}

    def columns_behind(self, position: int) -> tuple[int, ...]:
        return tuple(self._instruments_in(self.fit))

    def assumptions(self, errors: str) -> str:
        valid = "the instruments are exogenous and excluded from the outcome's equation"
        if self._instruments.rank > len(self.tested):
            valid += f", {notes.ASSUMED_OF_SEVERAL[self.form]}"
        return f"{valid}, and " + errors

    def sentences_on(self, positions: list[int]) -> list[str]:
        return [] if self.form == "all" else [notes.on_fitted_instrument(self.form == "both")]

    @cached_property
    def under_auto(self) -> Estimator | None:
        return IVEstimator(self.model, self.fit.options.under_auto())

    def notes(self, alpha: float) -> list[Note]:
        on_fit = perfect_fit(self._by_least_squares) + resampling_notes(self.fit, alpha)
        if self._instruments.rank > len(self.tested):
            on_fit.append(notes.several_instruments(self.form))
        if len(self.tested) > 1 or np.isnan(self.coefficients.pvalues(self.tested)[0]):
            return on_fit
        if not (pieces := self.sets(self.tested, alpha)[0]):
            on_fit.append(notes.instruments_disagree().about(terms=self._endogenous_names))
        elif not np.isfinite(pieces).all() and self._can_reject:
            on_fit.append(notes.weak_instruments().about(terms=self._endogenous_names))
        return on_fit

    @property
    def _endogenous_names(self) -> tuple[str, ...]:
        return self.design.names[self.model.n_controls :]

    @cached_property
    def _by_least_squares(self) -> Fit:
        return Fit(self.model.structural, self.fit.options, ())

    @cached_property
    def _can_reject(self) -> bool:
        """Whether the test of the instruments would detect an overwhelming effect of theirs."""
        runner, split = self.instruments_null
        tests = runner.prepare(split, PROJECTION).parts
        return all(not test.method.has_draws or test.limiting_pvalue() <= 0.05 for test in tests)

    def _check_tested(self, positions: list[int]) -> None:
        if sorted(positions) != self.tested:
            raise InvregError(
                "The Anderson-Rubin test is of all the endogenous regressors together, and of no "
                f"control; `terms` must be {listing(self._endogenous_names)}."
            )

    @staticmethod
    def _of_outcome(reduced: Fit, outcome: Floats) -> Fit:
        """Return a reduced form with another outcome, on the same draws and blocks."""
        fit = Fit(replace(reduced.design, y=outcome), reduced.options, reduced.limits)
        fit.method.partitions = reduced.method.partitions
        fit.restore(reduced.state())
        return fit

    def _state(self) -> dict[str, Any]:
        state = self._with_all.state()
        del state["design"]
        return state | {"model": self.model, "form": self.form}

    def _restore(self, state: dict[str, Any]) -> None:
        IVEstimator.__init__(self, state["model"], state["options"], state.get("form", "all"))
        self._with_all.restore(state)
