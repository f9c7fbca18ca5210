"""The estimator of an experiment: least squares, tested by re-assigning the treatment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any, Literal

import numpy as np

from invreg._typing import Alternative, Floats
from invreg.core import multiple
from invreg.core.guarantees import REASSIGNED, Assessment
from invreg.core.intervals.pvalue_function import Invertible, LargerPValue, PValueFunction
from invreg.core.linalg.least_squares import independent_rows
from invreg.core.signflip import TestResult
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError, NoStepDown, NothingToTest
from invreg.models.experiments.checks import LARGER_UNITS, few_draws, rests_on_few_noisy_units
from invreg.models.experiments.inputs import Experiment
from invreg.models.experiments.reassignment import Reassigned, reassignment_rates
from invreg.notes import Note, catalogue, legacy
from invreg.phrases import listing
from invreg.storage import Stored

Statistic = Literal["auto", "coefficient", "t"]
METHOD = "randomization"
NOT_ASSIGNED = "Only the treatment was assigned at random."
_NEEDS_T = (
    "The null leaves other effects of the treatment open. Only the robust t tests such a null, "
    "and that takes `statistic='t'` and large arms."
)
_FEW_CARRY = (
    "Few rows or clusters carry this estimate, as when the treatment is interacted with a skewed "
    "covariate, and they may be noisier than the rest. The test can then reject a true null two or "
    "three times as often as it should."
)
_USE_EXACT = (
    " If the errors are symmetric, `invreg.ols_test` with `method='exact'` holds its level."
)
SHARP_TEST = (
    "randomization tests (Fisher 1935) of the sharp null that all units have one given effect"
)
_WITH_LIN = ", with the covariate adjustment of Lin (2013)"
_OF_THE_SAMPLE = (
    "Covariates were centred at their sample means, so estimates and tests concern the average "
    "effect in this sample, not in a wider population. Where effects vary, a test of that average "
    "is at best valid in large samples."
)
_MOST_CLOSED = 5  # arms in a step-down, which tests every subset of them


@dataclass(frozen=True, eq=False)
class Settings(Stored, kind="RandomizationSettings"):
    """The statistic, the main test's null, and what to say of the design."""

    statistic: str
    value: float
    alternative: Alternative
    remarks: tuple[Note, ...] = ()


class RandomizationEstimator(Estimator, kind="RandomizationEstimator"):
    """Tests of the treatment's coefficients, by re-assignment (Fisher 1935; Wu and Ding 2021)."""

    name = "a randomization test"

    def __init__(self, experiment: Experiment, fit: Fit, settings: Settings):
        self.experiment, self.fit, self.settings = experiment, fit, settings
        self.own, self.description = list(experiment.own), experiment.description
        self._functions: dict[bytes, tuple[tuple[PValueFunction, ...], list[Note]]] = {}

    def rows_for(self, positions: list[int]) -> Floats:
        """Return the restrictions' matrix that picks these coefficients."""
        matrix = np.zeros((len(positions), len(self.fit.design.names)))
        matrix[np.arange(len(positions)), positions] = 1.0
        return matrix

    @property
    def tested(self) -> list[int]:
        return list(self.experiment.tested)

    @property
    def treatment(self) -> str:
        return self.experiment.treatment if self.own[1:] else self.design.names[self.own[0]]

    @property
    def global_null(self) -> str:
        return f"{self.treatment} changes no outcome"

    @cached_property
    def main_test(self) -> Finding:
        """The test of the sharp null that every arm adds the settings' value to every outcome."""
        values = np.full(len(self.own), self.settings.value)
        found = self.test_restrictions(self.rows_for(self.own), values, self.settings.alternative)
        remarks = tuple(
            remark for remark in found.remarks if remark.text != found.assessment.explanation
        )
        return replace(found, assessment=self._if_assigned(REASSIGNED), remarks=remarks)

    def invert(
        self, positions: list[int]
    ) -> Iterator[tuple[int, tuple[Assessment, Invertible | None]]]:
        """Yield the test of each coefficient at every value."""
        for j in positions:
            if j not in self.tested:
                yield j, (Assessment.untestable(legacy("", NOT_ASSIGNED)), None)
            elif not self.fit.identified[j]:
                yield j, (Assessment.untestable(catalogue.not_identified()), None)
            else:
                matrix = self.rows_for([j])
                yield j, (self._assess(matrix), _larger(self.inverted(matrix)[0]))

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        matrix, values = self._checked(matrix, values)
        assessment = self._assess(matrix)
        if len(matrix) > 1:
            tests = self.readings(matrix)
            result = max((test.joint(values) for test in tests), key=lambda result: result.pvalue)
            name = "Wald" if self.settings.statistic == "t" else "explained sum of squares"
            result = result.scaled(self._t_scale**2 if name == "Wald" else 1)
            ties = round(result.tied * len(result.null)) if result.enumerated else 0
            drawn = tests[0].draws.count
            remarks = few_draws(len(result.null), ties, result.enumerated, drawn) + _reason(
                assessment
            )
            result = replace(result, method=METHOD, statistic_name=name)
            return Finding(result, assessment, df=len(matrix), remarks=tuple(remarks))
        functions, remarks = self.inverted(matrix)
        if alternative != "two-sided":  # the mirror image then no longer ties
            remarks = self._few_draws(functions[0], self.readings(matrix)[0].draws.count, False)
        results = (self._tally(function, float(values[0]), alternative) for function in functions)
        result, function = max(results, key=lambda result: result.pvalue), _larger(functions)
        remarks = remarks + _reason(assessment)
        return Finding(result, assessment, function.estimate, function, remarks=tuple(remarks))

    def step_down(self, positions: list[int], rule: str) -> Floats:
        """Correct across arms by closed testing (Marcus, Peritz and Gabriel 1976).

        Each subset of the arms is re-assigned with the control, and tested by its largest
        statistic or least p-value. An arm gets the largest p-value of any subset that holds it.
        """
        pvalues = self.coefficients.pvalues(positions)
        family = [i for i, pvalue in enumerate(pvalues) if pvalue == pvalue]
        if len(family) > _MOST_CLOSED:
            raise NoStepDown(
                f"Each subset of the arms has its own re-assignments, so {rule} takes at most "
                f"{_MOST_CLOSED} coefficients."
            )
        step_down = multiple.step_down_max_t if rule == "maxT" else multiple.step_down_min_p
        adjusted = pvalues.copy()
        for size in range(2, len(family) + 1):
            for subset in map(list, combinations(family, size)):
                for test in self.readings(self.rows_for([positions[i] for i in subset])):
                    observed, null = test.refits.separate(test.outcome(np.zeros(size)))
                    least = step_down(observed, null, test.draws.enumerated).min()
                    adjusted[subset] = np.maximum(adjusted[subset], least)
        return adjusted

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return Bonferroni's level, as each arm's interval has its own re-assignments."""
        return alpha / max(int(np.isfinite(self.coefficients.pvalues(positions)).sum()), 1)

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        matrix, _ = self._checked(self.rows_for([position]), np.zeros(1))
        # The patterns share their draws, so they run together.
        found = reassignment_rates(self.readings(matrix)[0], alpha, replications, seed)
        return {pattern: rates.copy for pattern, rates in found.items()}

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        self._checked(self.rows_for(positions), np.zeros(len(positions)))
        subject = {"_subject": self.fit.names(positions, 4), "_is_experiment": True}
        return super().diagnose(positions, False) | subject | {"validity_rate": np.nan}

    def columns_behind(self, position: int) -> None:
        """Advice on the errors' invariance does not apply."""

    def notes_on(self, positions: list[int]) -> list[Note]:
        found: dict[Note, list[str]] = {}
        # The main test speaks for a treatment of one column.
        for j in positions if self.tested[1:] else ():
            if self.coefficients.assessments[j].testable:
                matrix = self.rows_for([j])
                for remark in self.inverted(matrix)[1] + _reason(self._assess(matrix)):
                    found.setdefault(remark, []).append(self.design.names[j])
        return [
            legacy(
                remark.topic, f"For {listing(names)}: {remark.text}", tuple(names), remark.warning
            )
            for remark, names in found.items()
        ]

    def notes(self, alpha: float) -> list[Note]:
        text = "The interval holds the effects that are not rejected, if all units share one."
        remarks = [*self.main_test.remarks, *self.settings.remarks]
        return remarks + [legacy("", text)] * (self.own == self.tested)

    def facts(self) -> dict[str, Any]:
        return {
            "invariance": self.description,
            "n_resamples": len(self.main_test.result.null),
            "enumerated": self.main_test.result.enumerated,
            "title": "Randomization Test Results",
            "assumption": "Assumption",
            "headline": ("Null", "p-value"),
            "test": METHOD,
            "estimation": f"least squares{_WITH_LIN if self.is_lin else ''}",
            "testing": _OF_THE_SAMPLE if self.is_lin else "",
        }

    @property
    def is_lin(self) -> bool:
        return self.experiment.is_lin

    def assumptions(self, errors: str) -> str:
        return self.description

    def procedure(self, position: int) -> str:
        experiment, matrix = self.experiment, self.rows_for([position])
        moved = experiment.treatment
        if not self.readings(matrix)[0].is_sharp:
            test = (
                "randomization tests of the residuals under a null that leaves the treatment's "
                "other effects open (Wu and Ding 2021)"
            )
        elif self.own[1:]:
            test = (
                "randomization tests (Fisher 1935) of the sharp null of one given difference "
                "between the arms compared"
            )
            moved = "only the units in those arms"
        else:
            test = SHARP_TEST
        kind = "random" if experiment.given is None else "supplied"
        draws = [
            f"{_counted(function.count, function.enumerated, kind)} re-assignments of {moved}"
            for function in self.inverted(matrix)[0]
        ]
        text = f"{test}, {self._statistic_in_words}"
        if draws[1:]:
            return (
                f"{text}, as the larger of two p-values: one from {draws[0]}, which left out the "
                f"units that a control may place in another arm, and one from {draws[1]}, which "
                "left out only those that surely are in one"
            )
        others = ", which left out the units in other arms" if experiment.eligible else ""
        return f"{text}, using {draws[0]}{others}"

    def sentences_on(self, positions: list[int]) -> list[str]:
        """Describe the main test, unless it is the two-sided test of zero that the table has."""
        result, settings = self.main_test.result, self.settings
        if self.own[1:]:
            count = _counted(len(result.null), result.enumerated, "random")
            return [
                f"The joint test that each of the treatment's coefficients is {settings.value:g} "
                f"used the {result.statistic_name} statistic, and {count} re-assignments."
            ]
        if not settings.value and settings.alternative == "two-sided":
            return []
        sides = {"greater": ", against a larger one", "less": ", against a smaller one"}
        side = sides.get(settings.alternative, "")
        return [f"The main test is of an effect of {settings.value:g}{side}."]

    @property
    def _statistic_in_words(self) -> str:
        name = "robust t statistic" if self.settings.statistic == "t" else "coefficient"
        return f"based on the {name}"

    def readings(self, matrix: Floats) -> list[Reassigned]:
        """Return the test, under each reading of the controls that may mark other arms."""
        about = self.experiment, self.fit, matrix, self.settings.statistic == "t"
        return [Reassigned(*about, units) for units in self.experiment.eligible or (None,)]

    def _checked(self, matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
        involved = np.flatnonzero(matrix.any(axis=0)).tolist()
        if controls := [j for j in involved if j not in self.tested]:
            raise InvregError(
                f"{self.fit.names(controls)} cannot be tested. {NOT_ASSIGNED} Use `ols_test` for "
                "the controls."
            )
        if unknown := [j for j in involved if not self.fit.identified[j]]:
            raise NothingToTest(f"{self.fit.names(unknown)} cannot be tested: not identified.")
        return independent_rows(matrix, values)

    def _assess(self, matrix: Floats) -> Assessment:
        # Beside its interactions, a coefficient is the effect at one value of the covariates.
        leaves_interactions = len(self.own) < len(self.tested) > len(matrix)
        if self.readings(matrix)[0].is_sharp and not leaves_interactions:
            return self._if_assigned(REASSIGNED)
        if self.settings.statistic != "t":
            return Assessment("none", (legacy("", _NEEDS_T),))
        reason = self._few_carriers(matrix) if leaves_interactions else None
        return self._if_assigned(Assessment("asymptotic", (legacy("", reason),) if reason else ()))

    def _if_assigned(self, assessment: Assessment) -> Assessment:
        """Withdraw a guarantee if the data belie the assignment. The fit's remark says why."""
        is_belied = any(remark.topic == LARGER_UNITS for remark in self.settings.remarks)
        return replace(assessment, guarantee="none") if is_belied else assessment

    def _few_carriers(self, matrix: Floats) -> str | None:
        runner, split = self.fit.restricted(matrix, np.zeros(len(matrix)))
        regression, units = runner.regression, self.readings(matrix)[0].clusters
        if not rests_on_few_noisy_units(regression, regression.basis @ split.tested, units):
            return None
        involved = np.flatnonzero(matrix.any(axis=0)).tolist()
        return _FEW_CARRY + _USE_EXACT * self.fit.runs_with(involved, method="exact")

    def inverted(self, matrix: Floats) -> tuple[tuple[PValueFunction, ...], list[Note]]:
        """Return one contrast's test under each reading, and the remarks on its draws."""
        if (key := matrix.tobytes()) not in self._functions:
            tests = self.readings(matrix)
            functions = tuple(test.inverted() for test in tests)
            self._functions[key] = (
                functions,
                self._few_draws(functions[0], tests[0].draws.count, True),
            )
        return self._functions[key]

    def _few_draws(self, function: PValueFunction, drawn: int, two_sided: bool) -> list[Note]:
        ties = round(function.tied() * function.count) if two_sided else int(function.enumerated)
        return few_draws(function.count, ties, function.enumerated, drawn)

    @property
    def _t_scale(self) -> float:
        """The usual small-sample factor of a robust t, as in statsmodels."""
        regression, cluster = self.fit.regression, self.fit.design.cluster
        n, units = regression.n_rows, cluster.n_levels if cluster else regression.n_rows
        return float(np.sqrt((units - 1) / units * regression.df_resid / (n - 1)))

    def _tally(self, function: PValueFunction, value: float, alternative: str) -> TestResult:
        name = self.settings.statistic
        scale = self._t_scale if name == "t" else function.unit
        if function.perfect_fit and name == "coefficient":
            scale = abs(function.estimate - value)
        observed, null = function.statistics(value, alternative)
        if alternative == "two-sided":
            observed, null = np.sqrt(observed), np.sqrt(null)
        scale *= -1 if alternative == "less" else 1
        pvalue = float(function.pvalues(np.array([value]), alternative)[0])
        seen = float(scale * observed[0])
        return TestResult(
            seen, scale * null, pvalue, function.tied(), function.enumerated, METHOD, name
        )

    def _state(self) -> dict[str, Any]:
        return {
            "experiment": self.experiment,
            "options": self.fit.options,
            "settings": self.settings,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        fit = Fit(state["experiment"].design, state["options"], ())
        RandomizationEstimator.__init__(self, state["experiment"], fit, state["settings"])


def _larger(functions: tuple[PValueFunction, ...]) -> Invertible:
    return LargerPValue(functions) if functions[1:] else functions[0]


def _counted(count: int, enumerated: bool, kind: str) -> str:
    return f"all {count:,}" if enumerated else f"{count:,} {kind}"


def _reason(assessment: Assessment) -> list[Note]:
    reason = assessment.explanation
    topic = "no guarantee" if reason == _NEEDS_T else "may reject too often"
    return [legacy(topic, reason, warning="ValidityWarning")] if reason else []
