"""Average effects of a treatment that units adopt at different dates.

The estimators are those of Borusyak, Jaravel and Spiess (2024) and of Callaway and Sant'Anna
(2021). Each effect is a contrast of the outcome, and gets the test that its clusters allow.

Simulate the test of an average effect on the panel's own design.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import multiple
from invreg.core.calibration import (
    ConventionalTests,
    ErrorPattern,
    detectable_effect,
    own_pattern,
    rejection_rates,
    with_few_draws,
)
from invreg.core.guarantees import Assessment
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.options import FitOptions
from invreg.core.protocol import Inversion
from invreg.core.signflip import TestResult
from invreg.design import Design
from invreg.estimators.base import Estimator, Finding
from invreg.estimators.calibration import Simulation, clusters_of, patterns_of
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError, NothingToTest
from invreg.models.did.effect_tests import (
    BlockT,
    Flips,
    OneTreated,
    count_clusters,
    flips_of,
    is_unbalanced,
    regression_on,
)
from invreg.models.did.effects import Contrast, Effects, Panel, Settings
from invreg.models.did.inputs import StaggeredDesign
from invreg.models.did.intervals import OneTreatedFunction
from invreg.models.did.notes import (
    CHOSEN,
    IN_METHODS,
    LOPSIDED,
    ONE_TREATED,
    ONLY_AVERAGES,
    named,
    on_panel,
    on_test,
)
from invreg.notes import Note, legacy
from invreg.phrases import in_prose, listing

_FEWEST_TO_FLIP = 6  # 2 / 2**5 is above 5%
_LEVEL = 0.05  # flips that cannot reach it have no power


class DiDEstimator(Estimator, kind="DiDEstimator"):
    """Its `design` has a column for each effect, and its `fit` is the two-way regression."""

    name = "a difference in differences"

    def __init__(self, data: StaggeredDesign, settings: Settings, options: FitOptions):
        self.settings, self.effects = settings, Effects(data, settings)
        self.data, self.panel = self.effects.data, self.effects.panel
        design, self.fits_effects = self.data.design, settings.estimator == "imputation"
        self.fit = Fit(
            replace(
                design,
                X=np.column_stack([design.X, self.panel.treated]).astype(float),
                names=(*design.names, data.treatment),
            ),
            options,
        )
        # Differences between the effects are no sign of skewed errors.
        errors = self.resid * self.fit.regression.root_weights * ~self.panel.treated
        self.fit.runner.errors = errors * (norm(errors) > self.fit.regression.noise)
        self.methods: dict[int, str] = {}  # of the effects that have been tested

    @property
    def design(self) -> Design:
        return self.effects.design

    @property
    def params(self) -> Floats:
        return self.effects.estimates

    @cached_property
    def resid(self) -> Floats:
        """The outcome less what the untreated rows predict, and less the average effect."""
        left = self.panel.untreated_fit.residuals(self.design.y)
        return left - self.params[0] * self.panel.treated

    @property
    def rsquared(self) -> float:
        regression = self.fit.regression
        return regression.explained(norm(self.resid * regression.root_weights))

    @property
    def rsquared_within(self) -> float:
        return np.nan  # the fixed effects are not fitted to all rows

    @property
    def tested(self) -> list[int]:
        return [0]

    def invert(self, positions: list[int]) -> Iterator[tuple[int, Inversion]]:
        for j in positions:
            test, inversion = self._test(self.effects.emphasis(j), self.design.y)
            self.methods[j] = test.method
            yield j, inversion

    def _test(self, emphasis: Floats, y: Floats) -> tuple[Flips | BlockT | OneTreated, Inversion]:
        """Choose an effect's test by the design alone, and invert it."""
        panel, rule, method = self.panel, self.effects.rule, self.settings.method
        contrast = rule(panel, emphasis)
        assert contrast is not None
        n_treated, n_controls = count_clusters(panel, contrast)
        lopsided = is_unbalanced(panel, contrast)
        flips = partial(flips_of, panel, contrast, self.fit.draws, self.fit.options)
        blocks = partial(BlockT, panel, rule, emphasis, contrast, self._ranks)
        candidates: list[Any] = [blocks] if method == "block-t" else [flips]
        if method == "auto" and n_treated == 1:
            candidates = [partial(OneTreated, panel, contrast, self.settings.rho)]
        elif method == "auto":
            is_few = lopsided or min(n_treated, n_controls) < _FEWEST_TO_FLIP
            candidates = [blocks, flips] if is_few else [flips, blocks]
        tried = []
        for build in candidates:
            test = build()
            assessment, function = test.invert(y)
            if n_treated == 1 and isinstance(test, Flips):
                assessment, function = Assessment.untestable(legacy("", ONE_TREATED)), None
            elif lopsided and function and isinstance(test, Flips):
                remedy = " Use `method='auto'`." * (method != "auto")
                reason = LOPSIDED + remedy
                assessment = replace(assessment, guarantee="none", reasons=(legacy("", reason),))
            tried.append((test, assessment, function))
            if function and assessment.limiting_pvalue <= _LEVEL:
                break
        else:
            test, assessment, function = next((one for one in tried if one[2]), tried[0])
        if function:
            scores = contrast.w / np.sqrt(panel.weights)
            assessment = self.fit.runner.parts[0].checks.applied(
                assessment, lambda: scores[:, None] / norm(scores)
            )
        return test, (replace(assessment, method=test.method), function)

    @cached_property
    def _ranks(self) -> np.ndarray:
        """Rank the clusters by their labels, so that blocks do not depend on the rows' order."""
        assert self.design.cluster is not None
        return np.argsort(np.argsort(np.array(self.design.cluster.labels), kind="stable"))

    def test_restrictions(self, matrix: Floats, values: Floats, alternative: str) -> Finding:
        positions = np.flatnonzero(matrix.any(axis=0)).tolist()
        if len(matrix) > 1:
            if len(matrix) != len(positions) or np.count_nonzero(matrix) != len(matrix):
                raise InvregError(ONLY_AVERAGES)
            rows = np.abs(matrix[:, positions]).argmax(axis=0)
            return self._joint(positions, values[rows] / matrix[rows, positions])
        row = matrix[0]
        if positions[1:] and (row.min() < 0 < row.max() or set(positions) & {*self.effects.leads}):
            raise InvregError(ONLY_AVERAGES)
        emphasis = np.sum([abs(row[j]) * self.effects.emphasis(j) for j in positions], axis=0)
        test, (assessment, function) = self._test(emphasis, row.sum() * self.design.y)
        estimate, names = float(row @ self.params), [self.design.names[j] for j in positions]
        said = on_test(test.method, assessment, function)
        remarks = tuple(named(remark, names) for remark in said)
        if function is None:
            reason = legacy(
                "not tested", assessment.explanation or "", warning="DegenerateTestWarning"
            )
            result = TestResult(np.nan, np.zeros(0), np.nan, 0.0, False, test.method, "t")
            return Finding(result, assessment, estimate, remarks=(reason,))
        observed, null = function.statistics(float(values[0]), alternative)
        side, pvalue = -1 if alternative == "less" else 1, function.pvalues(values, alternative)[0]
        enumerated = bool(function.count) and self.fit.draws.enumerated
        numbers = side * float(observed[0]), side * null, float(pvalue), function.tied()
        result = TestResult(
            *numbers, enumerated, test.method, "projection" if function.count else "t"
        )
        return Finding(result, assessment, estimate, function, remarks=remarks)

    def _joint(self, positions: list[int], values: Floats) -> Finding:
        """Test several effects by their least p-value, adjusted for their number."""
        tests = self.coefficients
        own = zip(positions, values, tests.pvalues(positions), strict=True)
        if not (nulls := {j: float(value) for j, value, p in own if p == p}):
            names = listing([self.design.names[j] for j in positions])
            raise NothingToTest(f"None of {names} has a test; `summary` says why.")
        pvalues, adjusted = self._adjusted(nulls)
        guarantees = {tests.assessments[j].guarantee for j in nulls}
        weakest = next(g for g in ("none", "asymptotic", "exact-if-normal") if g in guarantees)
        methods = " and ".join(dict.fromkeys(self.methods[j] for j in nulls))
        numbers = float(pvalues.min()), np.zeros(0), float(adjusted.min())
        result = TestResult(*numbers, 0.0, False, methods, "least p-value")
        remarks = tuple(self.notes_on(list(nulls)))
        return Finding(result, Assessment(weakest), df=len(nulls), remarks=remarks)  # type: ignore[arg-type]

    def _adjusted(self, nulls: dict[int, float], rule: str = "minP") -> tuple[Floats, Floats]:
        """Step down on the tests that share draws, and give the others Bonferroni's part."""
        tests = [(self.coefficients.function(j), value) for j, value in nulls.items()]
        pvalues = np.array([test.pvalues(np.array([value]))[0] for test, value in tests])
        adjusted, drawn = len(tests) * pvalues, [bool(test.count) for test, _ in tests]
        if found := [test.statistics(value) for test, value in tests if test.count]:
            step_down = multiple.step_down_max_t if rule == "maxT" else multiple.step_down_min_p
            observed, null = np.concatenate([one[0] for one in found]), [one[1] for one in found]
            stepped = step_down(observed, null, self.fit.draws.enumerated)
            adjusted[drawn] = stepped * len(tests) / len(found)
        return pvalues, np.minimum(adjusted, 1.0)

    def step_down(self, positions: list[int], rule: str) -> Floats:
        result = self.coefficients.pvalues(positions)
        tested = np.flatnonzero(~np.isnan(result))
        result[tested] = self._adjusted({positions[i]: 0.0 for i in tested}, rule)[1]
        return result

    def simultaneous_level(self, positions: list[int], alpha: float, alternative: str) -> float:
        """Return the one level at which the shared draws and the other tests spend `alpha`."""
        own = zip(positions, self.coefficients.pvalues(positions), strict=True)
        tests = [self.coefficients.function(j) for j, p in own if p == p]
        null = [test.statistics(test.estimate, alternative)[1] for test in tests if test.count]
        if len(null) < 2:
            return alpha / max(len(tests), 1)
        # The draws make their tests count as fewer independent ones, and the others add to those.
        count = alpha / multiple.simultaneous_level(null, alpha)
        return alpha / (count + len(tests) - len(null))

    def pretrend_leads(self) -> list[int]:
        """Return the placebo effects, less those of one cluster if there are others."""
        if not (leads := self.effects.leads):
            raise NothingToTest("A test of pre-trends needs units with two untreated periods.")
        return [j for j in leads if self.effects.n_treated[j] > 1] or leads

    def simulations(
        self, position: int, alpha: float, replications: int, seed: int
    ) -> dict[str, Simulation]:
        emphasis = self.effects.emphasis(position)
        test, (assessment, _) = self._test(emphasis, self.design.y)
        if not assessment.testable:
            name = self.design.names[position]
            raise InvregError(f"{name!r} cannot be tested. {assessment.explanation}")
        contrast = self.effects.rule(self.panel, emphasis)
        assert contrast is not None
        return simulations_of(self.fit, self.panel, contrast, test, alpha, replications, seed)

    def diagnose(self, positions: list[int], is_global: bool) -> dict[str, Any]:
        raise InvregError(
            "`did_test` has no `diagnostics()`. `event_study()` and `cohorts()` count each "
            "effect's treated clusters, and `calibration()` measures the size and the power."
        )

    def columns_behind(self, position: int) -> None:
        """The advice on a regression names options that this model lacks."""

    def notes_on(self, positions: list[int]) -> list[Note]:
        tests, shared = self.coefficients, dict[Note, list[str]]()
        for j in positions:
            if (assessment := tests.assessments[j]).testable:
                # Only the main effect's own numbers are quoted, so that the others share a note.
                method, function = self.methods[j], tests.function(j)
                for remark in on_test(method, assessment, function, quotes=j == 0):
                    shared.setdefault(remark, []).append(self.design.names[j])
            elif j == 0:
                text = f"No p-value for {{}}. {assessment.explanation}"
                shared[legacy("not tested", text, warning="DegenerateTestWarning")] = [
                    self.design.names[0]
                ]
        return [named(remark, names) for remark, names in shared.items()]

    def notes(self, alpha: float) -> list[Note]:
        return on_panel(self.data, self.fit, alpha)

    def assumptions(self, errors: str) -> str:
        return f"trends are parallel, nothing is anticipated, and {errors}"

    def sentences_on(self, positions: list[int]) -> list[str]:
        shared: dict[str, list[str]] = {}
        for j in positions:
            function, text = self.coefficients.function(j), IN_METHODS[self.methods[j]]
            if isinstance(function, OneTreatedFunction):
                text = text.replace("{rho}", f"{function.rho:g}")
            shared.setdefault(text, []).append(self.design.names[j])
        sentences = [text.format(in_prose(names)) for text, names in shared.items()]
        if self.settings.method == "auto":
            sentences.append(CHOSEN)
        return sentences

    def _state(self) -> dict[str, Any]:
        return {"data": self.data, "settings": self.settings, "options": self.fit.options}

    def _restore(self, state: dict[str, Any]) -> None:
        DiDEstimator.__init__(self, **state)


@dataclass(frozen=True, eq=False)
class _Simulated:
    """An effect's test, with the members of `PreparedTest` that a simulation uses."""

    test: Flips | BlockT | OneTreated
    regression: LeastSquares
    n_draws: int = 0
    seed: int = 0

    @property
    def root_weights(self) -> Floats:
        return self.regression.root_weights

    def on_first_draws(self, n_draws: int) -> "_Simulated":
        return replace(self, n_draws=n_draws)

    def on_other_draws(self, seed: int) -> "_Simulated":
        return replace(self, seed=seed)

    def pvalues(self, outcomes: Floats) -> Floats:
        return self.test.pvalues(outcomes, self.n_draws, self.seed)


def simulations_of(
    fit: Fit,
    panel: Panel,
    contrast: Contrast,
    test: Flips | BlockT | OneTreated,
    alpha: float,
    replications: int,
    seed: int,
) -> dict[str, Simulation]:
    """Return a simulation for each pattern of errors. The usual tests get the same estimate."""
    y, roots, untreated = fit.design.y, fit.regression.root_weights, panel.untreated_fit
    regression, split = regression_on(panel, y, contrast.w)
    tested, errors = regression.basis @ split.tested, untreated.residuals(y) * roots
    usual = ConventionalTests(regression, tested, clusters_of(fit))
    simulated: Any = _Simulated(test, regression)
    simulated = with_few_draws(simulated, alpha)
    effect = contrast.target * roots
    sigma = norm(errors[~panel.treated]) / np.sqrt(max(untreated.df_resid, 1))

    def run(number: int, pattern: ErrorPattern) -> dict[str, float]:
        rng = np.random.default_rng([seed, number])
        rates = rejection_rates(simulated, usual, pattern, alpha, replications, rng)
        size = detectable_effect(simulated, effect / norm(effect), pattern, alpha, seed)
        found = dict(zip(("size", "classical", "robust"), rates, strict=True))
        return found | {"detectable": size * sigma / norm(effect)}

    patterns = patterns_of(fit, tested) | own_pattern(regression, errors[~panel.treated])
    return {name: partial(run, k, patterns[name]) for k, name in enumerate(patterns)}
