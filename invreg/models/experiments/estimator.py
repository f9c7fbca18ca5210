"""The estimator of an experiment: least squares, tested by re-assigning the treatment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Literal

import numpy as np

from invreg import heuristics
from invreg._typing import Alternative, Bools, Floats
from invreg.core import multiple
from invreg.core.guarantees import REASSIGNED, Assessment
from invreg.core.linalg.least_squares import independent_rows
from invreg.core.options import PROJECTION, FitOptions
from invreg.core.protocol import Inversion, LargerTest, larger_test, reported_position
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation
from invreg.estimators.checks import staggered_treatment
from invreg.estimators.fit import Fit, involved_columns
from invreg.exceptions import InvregError, NoStepDown, NothingToTest
from invreg.models.experiments import notes
from invreg.models.experiments.assignments import Experiment, arms_from
from invreg.models.experiments.calibration import simulated_rates
from invreg.models.experiments.checks import larger_units_notes, model_notes
from invreg.models.experiments.columns import with_lin
from invreg.models.experiments.controls import with_dependent_controls
from invreg.models.experiments.reassignment import InversionCache, ReassignmentTest
from invreg.notes import Note, catalogue
from invreg.phrases import counted, listing
from invreg.report.estimates import mean_outcome
from invreg.storage import Stored

Statistic = Literal["auto", "coefficient", "t"]
_MAX_STEP_DOWN_ARMS = 5  # closed testing draws anew for every subset of them


@dataclass(frozen=True, eq=False)
class Settings(Stored, kind="RandomizationSettings"):
    """The statistic, the main test's null value and alternative, and the notes on the design."""

    statistic: str
    value: float
    alternative: Alternative
    remarks: tuple[Note, ...] = ()

    @property
    def doubts_the_unit(self) -> bool:
        """Whether the treatment seems to have been assigned to larger units than the user said."""
        return any(note.cause == notes.assigned_to_larger_units.cause for note in self.remarks)


class RandomizationEstimator(Estimator, kind="RandomizationEstimator"):
    """Tests of the treatment's coefficients, by re-assignment (Fisher 1935; Wu and Ding 2021)."""

    name = "a randomization test"

    def __init__(self, experiment: Experiment, fit: Fit, settings: Settings):
        self.experiment, self.fit, self.settings = experiment, fit, settings
        self.main_effects, self.description = list(experiment.own), experiment.description
        self._inversions: InversionCache = {}

    @property
    def tested(self) -> list[int]:
        return list(self.experiment.tested)

    @property
    def has_several_arms(self) -> bool:
        """Whether the treatment has more than one main effect."""
        return len(self.main_effects) > 1

    @property
    def is_lin(self) -> bool:
        return self.experiment.is_lin

    @property
    def control_rows(self) -> Bools:
        """Mark the rows that have no treatment, and that no control surely puts in another arm."""
        rows = (self.design.X[:, self.main_effects] == 0).all(axis=1)
        experiment = getattr(self, "experiment", None)  # release 0.2 did not store it
        if experiment and experiment.eligible:
            rows &= experiment.eligible[-1][experiment.units]
        return rows

    @property
    def treatment(self) -> str:
        if self.has_several_arms:
            return self.experiment.treatment
        return self.design.names[self.main_effects[0]]

    @property
    def global_null(self) -> str:
        return f"{self.treatment} changes no outcome"

    @cached_property
    def main_test(self) -> Finding:
        """The test of the sharp null that every arm adds the settings' value to every outcome."""
        matrix = self._selecting(self.main_effects)
        values = np.full(len(matrix), self.settings.value)
        finding = self.test_restrictions(matrix, values, self.settings.alternative)
        # This null also rules out interactions, so the limits on a test of main effects lapse.
        all_notes = tuple(note for note in finding.notes if note not in finding.assessment.reasons)
        assessment = Assessment("none") if self.settings.doubts_the_unit else REASSIGNED
        return replace(finding, assessment=assessment, notes=all_notes)

    def test_of(self, *positions: int) -> ReassignmentTest | LargerTest[ReassignmentTest]:
        """Set up the two-sided test that some coefficients are zero."""
        return self._set_up(self._selecting(list(positions)), np.zeros(len(positions)), "two-sided")

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            if j not in self.tested:
                yield j, (Assessment.untestable(notes.only_treatment_assigned()), None)
            elif not self.fit.identified[j]:
                yield j, (Assessment.untestable(catalogue.not_identified()), None)
            else:
                yield j, self._invert_testable(j)

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        matrix, values = self._checked(matrix, values)
        test = self._set_up(matrix, values, alternative)
        result, assessment = test.run()
        if len(matrix) > 1:
            # Each reading has its own draws, and the largest p-value picks one.
            reading = reported_position(result.parts or (result,))
            all_notes = *test.parts[reading].notes_on_joint_draws(result), *assessment.reasons
            return Finding(result, assessment, df=len(matrix), notes=all_notes)
        _, function = test.invert()
        assert function is not None
        all_notes = *test.parts[0].notes_on_draws(), *assessment.reasons
        return Finding(result, assessment, function.estimate, function, notes=all_notes)

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Correct across arms by closed testing (Marcus, Peritz and Gabriel 1976).

        Each subset of the arms is re-assigned with the control, and tested by its largest
        statistic or least p-value. An arm gets the largest p-value of any subset that holds it.
        """
        pvalues = self.coefficients.pvalues(positions)
        family = np.flatnonzero(~np.isnan(pvalues)).tolist()
        if len(family) > _MAX_STEP_DOWN_ARMS:
            raise NoStepDown(
                f"Each subset of the arms has its own re-assignments, so {rule} takes at most "
                f"{_MAX_STEP_DOWN_ARMS} coefficients."
            )
        adjusted = pvalues.copy()
        for size in range(2, len(family) + 1):
            for subset in map(list, combinations(family, size)):
                for test in self.test_of(*(positions[i] for i in subset)).parts:
                    observed, null = test.refits.separate(test.null_outcome(test.values))
                    least = multiple.step_down(rule, observed, null, test.draws.enumerated).min()
                    adjusted[subset] = np.maximum(adjusted[subset], least)
        return adjusted

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return Bonferroni's level, as each arm's interval has its own re-assignments."""
        return alpha / max(int(np.isfinite(self.coefficients.pvalues(positions)).sum()), 1)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        test = self._set_up(*self._checked(self._selecting([position]), np.zeros(1)), "two-sided")
        # The patterns of effects share their draws, so all are simulated at once.
        by_pattern = simulated_rates(test.parts[0], alpha, replications, seed)
        return {pattern: rates.copy for pattern, rates in by_pattern.items()}

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        self._checked(self._selecting(positions), np.zeros(len(positions)))
        subject = {"_subject": self.fit.names(positions, 4), "_is_experiment": True}
        return super().diagnose(positions, False) | subject | {"validity_rate": np.nan}

    def columns_behind(self, position: int) -> None:
        """Advice on the errors' invariance does not apply."""

    def notes_on(self, positions: list[int]) -> list[Note]:
        if len(self.tested) == 1:  # the main test already has that coefficient's notes
            return []
        terms: dict[Note, list[str]] = {}
        for j in positions:
            if (assessment := self.coefficients.assessments[j]).testable:
                for note in (*self.test_of(j).parts[0].notes_on_draws(), *assessment.reasons):
                    terms.setdefault(note, []).append(self.design.names[j])
        return [note.about(listing(names), names) for note, names in terms.items()]

    def notes(self, alpha: float) -> list[Note]:
        all_notes = [*self.main_test.notes, *self.settings.remarks]
        if self.main_effects == self.tested:
            all_notes.append(notes.interval_of_a_constant_effect())
        return all_notes

    def facts(self) -> dict[str, Any]:
        result = self.main_test.result
        return {
            "invariance": self.description,
            "n_resamples": len(result.null),
            "enumerated": result.enumerated,
            "title": "Randomization Test Results",
            "assumption": "Assumption",
            "headline": ("Null", "p-value"),
            "has_global_test": False,
            "unweighted_invariance": None,
            "test": result.method,
            "control": (mean_outcome(self.design, self.control_rows), "the control arm"),
            "estimation": notes.estimation(self.is_lin),
            "testing": notes.on_lin_estimand() if self.is_lin else "",
        }

    def assumptions(self, errors: str) -> str:
        return self.description

    def procedure(self, position: int) -> str:
        tests = self.test_of(position).parts
        functions = [test.function for test in tests]
        return notes.procedure(
            self.experiment, self.settings.statistic, tests[0].is_sharp, functions
        )

    def sentences_on(self, positions: list[int]) -> list[str]:
        """Describe the main test, unless it is the two-sided test of zero that the table has."""
        value, alternative = self.settings.value, self.settings.alternative
        if self.has_several_arms:
            return [notes.on_joint_test(value, self.main_test.result)]
        is_in_table = not value and alternative == "two-sided"
        return [] if is_in_table else [notes.on_main_test(value, alternative)]

    def _set_up(
        self, matrix: Floats, values: Floats, alternative: str
    ) -> ReassignmentTest | LargerTest[ReassignmentTest]:
        """Set up the test under each reading of the controls that may mark other arms."""
        test = ReassignmentTest(
            self.experiment,
            self.fit,
            matrix,
            values,
            alternative,
            self.settings.statistic,
            self.settings.doubts_the_unit,
            self._inversions,
        )
        n_readings = max(len(self.experiment.eligible), 1)
        return larger_test([replace(test, reading=k) for k in range(n_readings)])

    def _invert_testable(self, position: int) -> Inversion:
        return self.test_of(position).invert()

    def _selecting(self, positions: list[int]) -> Floats:
        """Return the matrix of restrictions that selects these coefficients."""
        matrix = np.zeros((len(positions), len(self.design.names)))
        matrix[np.arange(len(positions)), positions] = 1.0
        return matrix

    def _checked(self, matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Refuse restrictions that cannot be tested, and drop the redundant ones."""
        involved = involved_columns(matrix)
        if controls := [j for j in involved if j not in self.tested]:
            raise InvregError(
                f"{self.fit.names(controls)} cannot be tested. "
                f"{notes.only_treatment_assigned().text} Use `ols_test` for the controls."
            )
        if unknown := [j for j in involved if not self.fit.identified[j]]:
            raise NothingToTest(f"{self.fit.names(unknown)} cannot be tested: not identified.")
        return independent_rows(matrix, values)

    def _state(self) -> dict[str, Any]:
        return {
            "experiment": self.experiment,
            "options": self.fit.options,
            "settings": self.settings,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        fit = Fit(state["experiment"].design, state["options"], ())
        RandomizationEstimator.__init__(self, state["experiment"], fit, state["settings"])


def fit_experiment(
    experiment: Experiment, options: FitOptions, settings: Settings, lin: bool
) -> RandomizationEstimator:
    """Fit an experiment's one outcome, and check its design."""
    fit = _identified_fit(experiment, options)
    experiment, settings = _checked_assignment(experiment, fit, settings)
    return _estimator(experiment, fit, settings, lin)


def fit_outcomes(
    experiment: Experiment,
    outcomes: dict[str, Floats],
    options: FitOptions,
    settings: Settings,
    lin: bool,
) -> dict[str, RandomizationEstimator]:
    """Fit each outcome on the rows that have it. Every draw re-assigns the units of all rows."""
    fit = _identified_fit(experiment, options)
    experiment, settings = _checked_assignment(experiment, fit, settings)
    estimators = {}
    for name, y in outcomes.items():
        if np.isnan(y).all():
            raise InvregError(f"The outcome {name!r} is missing in every row that is used.")
        observed = experiment.on_rows(~np.isnan(y), name, y)
        try:
            fit = _identified_fit(observed, options)
            estimators[name] = _estimator(observed, fit, settings, lin)
        except InvregError as error:
            raise InvregError(f"On the rows that have {name!r}: {error}") from None
    return estimators


def _identified_fit(experiment: Experiment, options: FitOptions) -> Fit:
    """Fit the regression, and refuse it unless the treatment's main effects are identified."""
    fit, n_effects = Fit(experiment.design, options, ()), len(experiment.own)
    if n_effects > 1 and n_effects == len(experiment.features) and not experiment.periods.any():
        raise InvregError(
            f"{experiment.treatment!r} has {n_effects} columns, one for each arm, so none is an "
            "effect. Keep the intercept, which stands for the control."
        )
    if unknown := [experiment.design.names[j] for j in experiment.own if not fit.identified[j]]:
        remedy = (
            "it does not vary, or the controls and absorbed effects explain it. Leave those out, "
            "and if whole groups were assigned, pass them as `cluster`"
        )
        if experiment.is_lin:
            remedy = (
                "`adjust='lin'` fits the controls within each arm, and one is too small for that"
            )
        raise InvregError(f"The effect of {listing(unknown)} is not identified: {remedy}.")
    return fit


def _checked_assignment(
    experiment: Experiment, fit: Fit, settings: Settings
) -> tuple[Experiment, Settings]:
    """Handle the controls that depend on the assignment, and check the unit of assignment."""
    experiment, on_controls = with_dependent_controls(experiment, fit)
    return experiment, replace(settings, remarks=(*on_controls, *larger_units_notes(experiment)))


def _estimator(
    experiment: Experiment, fit: Fit, settings: Settings, lin: bool
) -> RandomizationEstimator:
    """Make Lin's adjustment if it is asked for, choose the statistic, and check the model."""
    if lin:
        experiment = with_lin(experiment)
        fit = _identified_fit(experiment, fit.options)
    statistic = settings.statistic
    has_small_arm = _smallest_arm(experiment) < heuristics.ROBUST_T_FROM_TREATED
    if statistic == "auto":
        statistic = "coefficient" if has_small_arm or not fit.regression.df_resid else "t"
    if statistic == "t" and not fit.regression.df_resid:
        raise InvregError("The model leaves no residuals for a t. Use `statistic='coefficient'`.")
    on_statistic = [notes.erratic_t()] if statistic == "t" and has_small_arm else []
    # If larger units seem to have been assigned, the arms' counts are wrong, and a note says so.
    if settings.statistic == "auto" and has_small_arm and not settings.doubts_the_unit:
        on_statistic += _on_the_average(experiment, fit)
    all_notes = *settings.remarks, *on_statistic, *model_notes(experiment, fit)
    settings = replace(settings, statistic=statistic, remarks=all_notes)
    return RandomizationEstimator(experiment, fit, settings)


def _on_the_average(experiment: Experiment, fit: Fit) -> list[Note]:
    """Warn that the draws of a coefficient misjudge its variance if unequal arms' effects vary."""
    design, count = experiment.design, _smallest_arm(experiment)
    if 2 * count >= experiment.clusters().count:
        return []
    units, remedy = "cluster" if design.cluster else "row", None
    regression = fit.variant({"method": "jackknife", "invariance": "sign"})
    runner, split = regression.hypothesis_for(list(experiment.own))
    if runner.prepare(split, PROJECTION).assessment.testable:
        cluster = f"cluster={design.cluster.name!r}, " if design.cluster else ""
        remedy = (
            "did_test" if staggered_treatment(fit) else f"ols_test(..., {cluster}method='auto')"
        )
    return [notes.only_the_sharp_null(counted(round(count), units), remedy)]


def _smallest_arm(experiment: Experiment) -> float:
    """Count the units that a robust variance rests on, whichever assignment is the actual one.

    For a dose, or for the user's own draws, those are the units outside the largest arm.
    """
    if experiment.given is not None:
        units = experiment.clusters()
        draws = experiment.design.X[:, experiment.own[0]], *experiment.given.T
        largest = np.array([np.bincount(arms_from(draw, units)).max() for draw in draws])
        return float(np.median(units.count - largest))
    arms = experiment.arms[experiment.eligible[-1]] if experiment.eligible else experiment.arms
    sizes = np.bincount(arms)
    return float(sizes.min() if len(sizes) == len(experiment.own) + 1 else len(arms) - sizes.max())
