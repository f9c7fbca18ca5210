"""Answer the questions on a difference in differences: tests, joint tests, notes and simulations.

Each average effect is a contrast of the outcome, and gets the test that its clusters allow. The
effects that are tested by sign flips share their draws, so joint tests step down on those.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import multiple
from invreg.core.calibration import (
    ConventionalTests,
    ErrorPattern,
    detectable_effect,
    pattern_like_fit,
    rejection_rates,
    with_few_draws,
)
from invreg.core.groups.base import Draws
from invreg.core.guarantees import Assessment, weakest
from invreg.core.intervals.pvalue_function import Invertible, parts_of
from invreg.core.linalg.algebra import norm, thin_svd
from invreg.core.linalg.units import Units
from invreg.core.options import FitOptions
from invreg.core.protocol import AssessedResult, HypothesisTest, Inversion
from invreg.core.signflip import TestResult
from invreg.core.tolerances import CANCELLED
from invreg.design import Design
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import RATES, Simulation, clusters_of, patterns_of
from invreg.estimators.checks import THEORY_MEASURES, effective_units, perfect_fit
from invreg.estimators.coefficients import CoefficientTests
from invreg.estimators.fit import Fit, involved_columns
from invreg.estimators.influence import Influence
from invreg.exceptions import InvregError, NothingToTest
from invreg.models.did import notes
from invreg.models.did.effect_tests import choose_test
from invreg.models.did.effects import NO_COMPARISON, Effects, Settings
from invreg.models.did.flips import regression_on, two_way_regression
from invreg.models.did.hypothesis import EffectHypothesis
from invreg.models.did.inputs import StaggeredDesign
from invreg.models.did.intervals import OneTreatedFunction
from invreg.notes import Note, catalogue
from invreg.phrases import in_prose, listing

_ONLY_AVERAGES = (
    "`did_test` tests single effects, alone or jointly. After adoption, it also tests an average, "
    "such as 'mean(event_time[>=0]) = 0'; a difference between two that share no rows, such as "
    "'cohort[2006] = cohort[2007]'; and that several effects are equal. For an average of placebo "
    "effects, see `event_study(window=..., ends='bin')`."
)


def _is_flipped(test: Invertible) -> bool:
    """Tell whether a test's p-value comes from the shared sign flips alone."""
    return test.count > 0 and len(parts_of(test)) == 1


class LeastPValueTest(HypothesisTest):
    """It tests the `nulls` of several effects by their least p-value, adjusted for their number."""

    def __init__(self, effects: CoefficientTests, draws: Draws, nulls: dict[int, float]):
        self._effects, self._enumerated, self._nulls = effects, draws.enumerated, nulls

    @property
    def assessment(self) -> Assessment:  # type: ignore[override]
        return Assessment(weakest(self._effects.assessments[j].guarantee for j in self._nulls))

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        least, pvalue = (float(pvalues.min()) for pvalues in self.raw_and_adjusted("minP"))
        names = dict.fromkeys(self._effects.assessments[j].method for j in self._nulls)
        methods = " and ".join(names)
        result = TestResult(least, np.zeros(0), pvalue, 0.0, False, methods, "least p-value")
        return result, self.assessment

    def raw_and_adjusted(self, rule: str) -> tuple[Floats, Floats]:
        """Return each effect's p-value, before and after the adjustment.

        The level is divided evenly among the tests, as by Bonferroni. Those that share draws pool
        their parts of it, and step down.
        """
        tests = [(self._effects.function(j), value) for j, value in self._nulls.items()]
        pvalues = np.array([test.pvalues(np.array([value]))[0] for test, value in tests])
        adjusted = len(tests) * pvalues
        if statistics := [test.statistics(value) for test, value in tests if _is_flipped(test)]:
            observed, null = zip(*statistics, strict=True)
            stepped = multiple.step_down(rule, np.concatenate(observed), null, self._enumerated)
            has_draws = [_is_flipped(test) for test, _ in tests]
            adjusted[has_draws] = stepped * len(tests) / len(statistics)
        return pvalues, np.minimum(adjusted, 1.0)


class DiDEstimator(Estimator, kind="DiDEstimator"):
    """Its `design` has a column for each effect, and its `fit` is the two-way regression."""

    name = "a difference in differences"
    own_tests = {"lau-li": notes.LAU_LI}

    def __init__(self, data: StaggeredDesign, settings: Settings, options: FitOptions):
        self.settings, self.effects = settings, Effects(data, settings)
        self.data, self.panel = self.effects.data, self.effects.panel
        self.fits_effects = settings.estimator == "imputation"
        design = self.data.design
        X = np.column_stack([design.X, self.panel.treated]).astype(float)
        self.fit = Fit(replace(design, X=X, names=(*design.names, data.treatment)), options)
        # Skewness is judged on the untreated rows, since unequal effects would pass for it.
        errors = self.resid * self.fit.regression.root_weights * ~self.panel.treated
        is_perfect = norm(errors) <= self.fit.regression.noise
        self.fit.runner.errors = np.zeros(len(errors)) if is_perfect else errors

    @property
    def design(self) -> Design:
        return self.effects.design

    @property
    def params(self) -> Floats:
        return self.effects.estimates

    @cached_property
    def resid(self) -> Floats:
        """The outcome less what the untreated rows predict, and less the average effect."""
        gaps = self.panel.untreated_fit.residuals(self.design.y)
        return gaps - self.params[0] * self.panel.treated

    @property
    def rsquared(self) -> float:
        regression = self.fit.regression
        return regression.explained(norm(self.resid * regression.root_weights))

    @property
    def rsquared_within(self) -> float:
        return np.nan  # the fixed effects are not fitted to all rows

    @property
    def tested(self) -> list[int]:
        return [0, *self.effects.groups]

    @property
    def slopes(self) -> list[int]:
        return [0]

    @property
    def regressors(self) -> Design:
        raise InvregError(
            f"The estimates of {self.name} are averages of effects, and not coefficients of "
            "regressors, so it has no margins, predictions or ratios. See `test`."
        )

    def hypothesis_for(self, position: int) -> EffectHypothesis:
        """Return the null that one effect is zero."""
        aggregation = self.effects.aggregation_weights(position)
        return EffectHypothesis(self.fit, self.effects, aggregation, self.design.y)

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            yield j, choose_test(self.hypothesis_for(j)).invert()

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        positions = involved_columns(matrix)
        if len(matrix) > 1:
            are_differences = not (matrix.sum(axis=1).any() or values.any())
            if are_differences and np.linalg.matrix_rank(matrix) == len(positions) - 1:
                return self._test_of_equality(positions)
            # Otherwise each restriction must fix one effect of its own.
            if len(matrix) != len(positions) or np.count_nonzero(matrix) != len(matrix):
                raise InvregError(_ONLY_AVERAGES)
            rows = np.abs(matrix[:, positions]).argmax(axis=0)
            return self._joint_test(positions, values[rows] / matrix[rows, positions])

        row = matrix[0]
        aggregation, y = self._as_average(row)
        test = choose_test(
            EffectHypothesis(self.fit, self.effects, aggregation, y, float(values[0]), alternative)
        )
        assessment, function = test.invert()
        if function is None:
            test_notes = [notes.did_not_tested(assessment.reasons)]
        else:
            unnamed = notes.on_test(assessment, function, with_numbers=True)
            test_notes = [self._about(note, positions) for note in unnamed]
            if (aggregation < 0).any():  # all differences then share their notes
                test_notes = [note.about("a difference") for note in test_notes]
        return Finding(*test.run(), float(row @ self.params), function, notes=tuple(test_notes))

    def _as_average(self, row: Floats) -> tuple[Floats, Floats]:
        """Return aggregation weights and an outcome whose estimate is ``row @ params``.

        A weighted sum of effects is their average, on the outcome times the sum of the weights.
        """
        positions, effects = np.flatnonzero(row).tolist(), self.effects
        if len(positions) > 1 and set(positions) & set(effects.leads):
            raise InvregError(_ONLY_AVERAGES)
        aggregation = np.sum([row[j] * effects.aggregation_weights(j) for j in positions], axis=0)
        if not row.min() < 0 < row.max():
            return np.abs(aggregation), row.sum() * self.design.y
        added, subtracted = (self.design.X[:, side].any(axis=1) for side in (row > 0, row < 0))
        if (added & subtracted).any() or abs(row.sum()) > CANCELLED * np.abs(row).sum():
            raise InvregError(_ONLY_AVERAGES)
        return aggregation, row.clip(min=0).sum() * self.design.y

    def pairs_among(self, positions: list[int]) -> Floats:
        """Return a row for each effect less each earlier one."""
        identity = np.eye(len(self.params))
        return np.array([identity[j] - identity[i] for i, j in combinations(positions, 2)])

    def _test_of_equality(self, positions: list[int]) -> Finding:
        """Take the least p-value of all the pairs that have one, with Bonferroni's correction."""
        pairs = self.pairs_among(positions)
        findings = [self.test_restrictions(row[None], np.zeros(1), "two-sided") for row in pairs]
        if not (tested := [finding for finding in findings if finding.assessment.testable]):
            raise NothingToTest(findings[0].assessment.explanation)
        least = min(finding.result.pvalue for finding in tested)
        pvalue = min(len(tested) * least, 1.0)
        result = TestResult(least, np.zeros(0), pvalue, 0.0, False, "jackknife", "least p-value")
        assessment = Assessment(weakest(finding.assessment.guarantee for finding in tested))
        on_pairs = list(dict.fromkeys(note for finding in tested for note in finding.notes))
        if len(tested) < len(pairs):
            on_pairs.append(notes.pairs_left_out(len(pairs) - len(tested), len(pairs)))
        return Finding(result, assessment, df=len(positions) - 1, notes=tuple(on_pairs))

    def _joint_test(self, positions: list[int], values: Floats) -> Finding:
        """Test those of several effects that have a p-value."""
        value_at = dict(zip(positions, values, strict=True))
        nulls = {j: float(value_at[j]) for j in self._with_pvalues(positions)}
        if not nulls:
            names = self.coefficients.listing(positions)
            raise NothingToTest(f"None of {names} has a test; `summary` says why.")
        result, assessment = LeastPValueTest(self.coefficients, self.fit.draws, nulls).run()
        return Finding(result, assessment, df=len(nulls), notes=tuple(self.notes_on(list(nulls))))

    def _with_pvalues(self, positions: list[int]) -> list[int]:
        """Return those of some effects that can be tested."""
        pvalues = self.coefficients.pvalues(positions)
        return [j for j, pvalue in zip(positions, pvalues, strict=True) if not np.isnan(pvalue)]

    def step_down(self, positions: list[int], rule: str) -> Floats:
        pvalues = self.coefficients.pvalues(positions)
        nulls = dict.fromkeys(self._with_pvalues(positions), 0.0)
        joint = LeastPValueTest(self.coefficients, self.fit.draws, nulls)
        pvalues[~np.isnan(pvalues)] = joint.raw_and_adjusted(rule)[1]
        return pvalues

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the level for each interval at which they all cover at once."""
        tests = [self.coefficients.function(j) for j in self._with_pvalues(positions)]
        null = [t.statistics(t.estimate, alternative)[1] for t in tests if _is_flipped(t)]
        if len(null) < 2:
            return alpha / max(len(tests), 1)
        # Use the effective number of the tests that share draws, plus the number of the others.
        effective_count = alpha / multiple.simultaneous_level(null, alpha)
        return alpha / (effective_count + len(tests) - len(null))

    def events_in(self, window: tuple[float, float]) -> list[int]:
        """Return the effects whose event times lie between two ends."""
        labels, (low, high) = self.effects.labels, window
        if not (events := [j for j in self.effects.events if low <= labels[j] <= high]):
            times = listing([str(labels[j]) for j in self.effects.events], 30)
            raise InvregError(f"`window` holds none of the event times, which are {times}.")
        return events

    def pretrend_leads(self, window: tuple[float, float]) -> list[int]:
        """Return the placebo effects, less those with one treated cluster if there are others."""
        if not self.effects.leads:
            raise NothingToTest("A test of pre-trends needs units with two untreated periods.")
        if not (leads := [j for j in self.events_in(window) if j in self.effects.leads]):
            raise NothingToTest("`window` holds no placebo effect; start it earlier.")
        return [j for j in leads if self.effects.n_treated[j] > 1] or leads

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        """Simulate an effect's test on this panel. The usual tests get the same estimate."""
        chosen = choose_test(hypothesis := self.hypothesis_for(position))
        if not chosen.assessment.testable:
            name = self.design.names[position]
            raise InvregError(f"{name!r} cannot be tested. {chosen.assessment.explanation}")
        # The power is found on the draws of seed 0, whatever the fit's own seed is.
        test = with_few_draws(chosen, alpha).on_other_draws(0)
        panel, y, contrast = self.panel, self.design.y, hypothesis.contrast
        regression, split = regression_on(panel, y, contrast.w)
        tested = regression.basis @ split.tested
        usual = ConventionalTests(regression, tested, clusters_of(self.fit))
        errors = (panel.untreated_fit.residuals(y) * test.root_weights)[~panel.treated]
        sigma = norm(errors) / np.sqrt(max(panel.untreated_fit.df_resid, 1))
        effect = contrast.target * test.root_weights

        def run(number: int, pattern: ErrorPattern) -> dict[str, float]:
            rng = np.random.default_rng([seed, number])
            rates = rejection_rates(test, usual, pattern, alpha, replications, rng)
            detectable = detectable_effect(test, effect / norm(effect), pattern, alpha, seed)
            sizes = dict(zip(RATES, rates, strict=True))
            return sizes | {"detectable": detectable * sigma / norm(effect)}

        patterns = patterns_of(self.fit, tested) | pattern_like_fit(regression, errors)
        return {name: partial(run, k, patterns[name]) for k, name in enumerate(patterns)}

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        """Describe the estimates' weights on the outcome, which the theorems do not cover."""
        hypotheses = [self.hypothesis_for(j) for j in positions]
        tested = thin_svd(np.column_stack([each.estimate.w for each in hypotheses]))[0]
        units, panel = hypotheses[0].estimate.units, self.panel
        untreated = np.flatnonzero(~panel.treated)
        leverages = two_way_regression(
            panel.take(~panel.treated), panel.X[untreated], self.design.y[untreated]
        ).leverages()
        # A unit's only untreated row is fitted exactly by design, which is nothing to check.
        leverages[np.bincount(panel.unit[untreated])[panel.unit[untreated]] == 1] = 0.0
        targets = np.any([each.contrast.target for each in hypotheses], axis=0)
        return {
            "max_leverage": float(leverages.max()),
            "controls_per_row": 1 - panel.untreated_fit.df_resid / len(untreated),
            "rank": tested.shape[1],
            "a_n": float(np.square(np.square(tested).sum(axis=1)).sum() / tested.shape[1]),
            "effective_clusters": effective_units(tested, units),
            "treated_clusters": panel.count_clusters(targets),
            "_subject": listing([self.design.names[j] for j in positions], 4),
            "_units": ("clusters", units.count),
            "_leveraged": str(self.design.index[untreated[leverages.argmax()]]),
            "_is_experiment": True,
        } | dict.fromkeys(THEORY_MEASURES, np.nan)

    def is_control(self, position: int) -> bool:
        return False

    def influence(self, positions: list[int], units: Units) -> Influence:
        each = [self.hypothesis_for(j).estimate.influence(self.design.y) for j in positions]
        changes = np.hstack([one.changes for one in each])
        return Influence(changes, np.hstack([one.partial_leverages for one in each]))

    def columns_behind(self, position: int) -> None:
        """Return no columns, since the advice on a regression names options that this lacks."""

    def notes_on(self, positions: list[int]) -> list[Note]:
        shared: dict[Note, list[int]] = {}
        for j in positions:
            if (assessment := self.coefficients.assessments[j]).testable:
                # Only the overall effect's numbers are quoted, so that the others share a note.
                function = self.coefficients.function(j)
                for note in notes.on_test(assessment, function, with_numbers=j == 0):
                    shared.setdefault(note, []).append(j)
            elif j in self.tested:
                shared.setdefault(catalogue.refused_test(assessment.reasons), []).append(j)
        return [self._about(note, concerned) for note, concerned in shared.items()]

    def _about(self, note: Note, positions: list[int]) -> Note:
        names = [self.design.names[j] for j in positions]
        return note.about(listing(names), names)

    def notes(self, alpha: float) -> list[Note]:
        data, fit, on_panel = self.data, self.fit, perfect_fit(self.fit)
        if data.uncertain:
            unit = data.design.absorbed[0].name
            on_panel.append(notes.uncertain_adoption(unit, listing(data.uncertain)))
        if data.interactions:
            n_dropped = data.design.dropped.get(NO_COMPARISON, 0) * self.fits_effects
            on_panel.append(notes.interaction_among_controls(listing(data.interactions), n_dropped))
        if data.by and (count := int(np.sum(self.panel.treated & (data.groups == -1)))):
            on_panel.append(notes.rows_without_group(data.by, count))
        covariates = enumerate(data.design.names[: self.panel.X.shape[1]])
        others = [j for j, name in covariates if name not in data.interactions]
        if collinear := [j for j in others if not fit.identified[j]]:
            on_panel.append(notes.did_collinear_covariates(fit.names(collinear)))
        if not fit.draws.enumerated and fit.draws.smallest_pvalue > alpha:
            on_panel.append(notes.did_few_draws(fit.draws.count, alpha))
        return on_panel

    def assumptions(self, errors: str) -> str:
        given = (
            " given the covariates, in which they are linear" if self.panel.conditions.size else ""
        )
        return f"trends are parallel{given}, nothing is anticipated, and " + errors

    def sentences_on(self, positions: list[int]) -> list[str]:
        shared: dict[tuple[str, float | None], list[str]] = {}
        for j in positions:
            function = self.coefficients.function(j)
            rho = function.rho if isinstance(function, OneTreatedFunction) else None
            method = self.coefficients.assessments[j].method
            shared.setdefault((method, rho), []).append(self.design.names[j])
        sentences = [notes.method_sentence(in_prose(shared[test]), *test) for test in shared]
        if self.data.by:
            sentences.append(notes.difference_sentence(self.data.by))
        if self.settings.method == "auto" and not self.panel.conditions.size:
            sentences.append(notes.choice_sentence())
        return sentences

    def _state(self) -> dict[str, Any]:
        return {"data": self.data, "settings": self.settings, "options": self.fit.options}

    def _restore(self, state: dict[str, Any]) -> None:
        DiDEstimator.__init__(self, **state)
