"""Run the tests of one fit on one set of draws.

Run a test under two groups, and report the larger p-value.

That p-value holds its level if either group leaves the errors' distribution unchanged (an
intersection-union test; Berger 1982). It serves ``invariance="either"`` and two-way clusters.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.core import heuristics
from invreg.core.assumptions import Skewness
from invreg.core.groups.base import MOST_HELD, WINDOW, Draws
from invreg.core.guarantees import (
    Assessment,
    AssumptionChecks,
    FullModel,
    GuaranteeLimit,
    assess,
    of_larger_pvalue,
    of_profiled_intercept,
    with_negative_variance,
)
from invreg.core.intervals.curves import Curves, CurvesOnDemand, RecomputedCurves
from invreg.core.intervals.pvalue_function import Invertible, LargerPValue, PValueFunction
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import VarianceUnits
from invreg.core.methods import METHODS
from invreg.core.methods.exact import centre_interval, exact_global_test, unit_means
from invreg.core.methods.resampling import Method, Residual, Studentized
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.prepared import PreparedTest
from invreg.core.rows import FitRows
from invreg.core.signflip import NullProblem, Projection, Quadratic, Statistic, TestResult
from invreg.core.statistics import Ridge, UserFunction, resolve_statistic
from invreg.exceptions import InvregError

AnyCurves = Curves | CurvesOnDemand
Inversion = tuple[Assessment, Invertible | None]

AssessedResult = tuple[TestResult, Assessment]


@dataclass(frozen=True, eq=False)
class _Line:
    """The restricted residuals as a linear function of the null value."""

    problem: NullProblem
    model: FullModel
    estimate: float
    resid_norm: float  # of the residuals at the estimate
    speed: float  # how far they move for one unit of the null value
    split: NullSplit


class Runner:
    """Runs any test of one regression, by one method and on one group's draws."""

    def __init__(
        self,
        regression: LeastSquares,
        draws: Draws,
        options: FitOptions,
        variance: VarianceUnits | None = None,
        limits: Sequence[GuaranteeLimit] = (),
    ):
        self.regression, self.draws, self.options = regression, draws, options
        self.method = METHODS[options.method](options)
        self.rows = FitRows.of_data(regression, draws, variance)
        self.limits = limits
        # The best guess of the weighted errors, in which to look for skewness.
        self.errors = regression.resid if regression.df_resid else regression.y - regression.mean

    @property
    def parts(self) -> tuple["Runner", ...]:
        """The runners whose largest p-value this one reports."""
        return (self,)

    def chosen(self, split: NullSplit) -> "Runner":
        """Return the runner whose method tests a hypothesis."""
        return self

    def decisions(self) -> dict[str, Any]:
        """Return what was found by a search, which a later release might find otherwise."""
        partitions = self.method.partitions
        return {"blocks": list(partitions.chosen.items()) if partitions else []}

    def restore(self, decisions: dict[str, Any]) -> None:
        if self.method.partitions:
            self.method.partitions.chosen.update(decisions["blocks"])

    @property
    def minds_skewness(self) -> bool:
        """Whether skewed errors can distort the tests. A GLM allows for its own skewness."""
        flips = self.draws.has_negation or self.draws.has_signed_sums
        return (flips or self.permuted is not None) and not self.regression.is_linearised

    @cached_property
    def permuted(self) -> Nuisance | None:
        """The model's span, if the tests permute all the rows and flip none."""
        regression, permutes = self.regression, self.draws.fixes_means and not self.draws.clusters
        return regression.effects.extended(regression.basis) if permutes else None

    @cached_property
    def checks(self) -> AssumptionChecks:
        if self.minds_skewness:
            found = Skewness.of(self.regression.y[None], self.errors[None], self.draws.units)
            if found.is_evident:
                return AssumptionChecks(tuple(self.limits), found, self.permuted)
        return AssumptionChecks(tuple(self.limits))

    def judged(self, assessment: Assessment, split: NullSplit) -> Assessment:
        """Add to a test's assessment what is known of the whole fit and of its residuals."""
        return self.checks.applied(assessment, lambda: self.regression.basis @ split.tested)

    @cached_property
    def _on_rows(self) -> FullModel:
        return FullModel(self.rows)

    @cached_property
    def _compressed(self) -> FullModel:
        return FullModel(self.rows.compressed())

    def _model(self, method: Method, kind: type[Statistic] = Projection) -> FullModel:
        compress = method.can_compress and kind in (Projection, Ridge)
        return self._compressed if compress else self._on_rows

    def _resolve(
        self, split: NullSplit, options: StatisticOptions
    ) -> tuple[type[Statistic], NullSplit]:
        return resolve_statistic(options, split, self.regression.df_resid + split.rank)

    def prepare(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        method: Method | None = None,
        keep_rows: bool = False,
    ) -> PreparedTest:
        """Set up a test by the fit's method, or by another. Other outcomes need `keep_rows`."""
        method, (kind, split) = method or self.method, self._resolve(split, options)
        if method.projection_only and kind is not Projection:
            if options != StatisticOptions(standardize=options.standardize):
                raise InvregError(
                    f"`method={method.name!r}` compares least-squares fits, so its only statistic "
                    "is 'projection'. Fit with `method='studentized'` for the others."
                )
            kind = Projection
        if kind is UserFunction and not method.takes_callables:
            method = self.unstudentized()
        if alternative != "two-sided" and kind not in (Projection, Ridge):
            raise InvregError("A one-sided test needs `statistic='auto'` or 'projection'.")
        model = self._model(method, kind)
        if keep_rows and model is self._compressed:
            model = FullModel(self.rows.without_nested_effects())
        problem = method.lay_out(model.rows, split)
        studentizer = method.studentizer(problem)
        if kind is UserFunction:
            studentizer = replace(studentizer, studentized=False)
        statistic = kind(problem, studentizer, options)
        assessment = self.judged(assess(problem, method, model, statistic), split)
        return PreparedTest(problem, statistic, method, alternative, assessment, self.regression)

    def test(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        n_jobs: int | None = None,
    ) -> tuple[TestResult, Assessment]:
        return self.prepare(split, options, alternative).run(n_jobs)

    def global_test(
        self, split: NullSplit, options: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> tuple[TestResult, Assessment]:
        """Test all the slopes: exactly where that is asked for, or costs little power."""
        regression, draws, rows = self.regression, self.draws, self._compressed.rows
        kind, recoded = self._resolve(split, options)
        if exact and regression.is_linearised:
            raise InvregError("A GLM has no exact test; leave out `exact`.")
        has_centre = draws.flips_units and rows.can_be_exact and regression.intercept is not None
        by_default = exact is None and draws.units.count >= heuristics.EXACT_GLOBAL_FROM_UNITS
        if has_centre and kind in (Projection, Ridge) and (exact or by_default):
            problem = rows.null_problem(recoded, every_unit=True)
            statistic = kind(problem, Residual(self.options).studentizer(problem), options)
            assert isinstance(statistic, Quadratic)
            constant = rows.basis @ (regression.root_weights @ regression.basis)
            means = unit_means(regression, draws.units)
            centres = centre_interval(means, draws.n_resamples)
            result = exact_global_test(problem, statistic, constant, centres)
            named = replace(result, method=Studentized.name, statistic_name=statistic.name)
            assessment = of_profiled_intercept(problem.draws, centres[2])
            return named, self.judged(assessment, split)
        is_exact = self.method.finite_sample == "exact"
        if exact and not (options.reselect and (is_exact or rows.null_problem(split).exact)):
            raise InvregError(_why_not_exact(has_centre, options))
        method, df = self.method, regression.df_resid + split.rank
        suited = kind is Projection and method.can_test(split.rank, df, draws.units.count)
        if method.projection_only and (exact or not suited):
            method = Studentized(self.options)
        return self.prepare(split, options, method=method).run(n_jobs)

    def invert(self, splits: Iterable[NullSplit]) -> Iterator[tuple[int, Inversion]]:
        """Yield each single contrast's number and its test at every value, in any order."""
        model, resid_norm = self._model(self.method), self.regression.resid_norm

        def line(split: NullSplit) -> _Line:
            assert split.estimate is not None
            problem = self.method.lay_out(model.rows, replace(split, departure=np.zeros(1)))
            speed = float(split.columns[0, 0])
            return _Line(problem, model, split.estimate, resid_norm, speed, split)

        return self._invert(map(line, splits))

    def invert_along(self, split: NullSplit, column: Floats) -> Inversion:
        """Test `split` on the outcome ``y - b * column``, at every b. `column` is unweighted."""
        regression, data = self.regression, self.rows.null_problem(split)
        moving = column * regression.root_weights
        for _ in range(2):  # the second pass removes the first one's rounding error
            moving = data.nuisance.residualize(moving)
        speed = norm(moving)
        direction, e = moving / speed, data.e * data.length
        resid = e - direction * (e @ direction)
        resid_norm = norm(resid) if norm(resid) > regression.noise else 0.0
        resid = resid / resid_norm if resid_norm else np.zeros(len(resid))
        rows = replace(self.rows, carried=np.column_stack([resid, direction]))
        rows = rows.compressed() if self.method.can_compress else rows
        resid, direction_on_rows = rows.carried.T
        problem = replace(self.method.lay_out(rows, split), e=resid, moves_along=direction_on_rows)
        estimate = float(e @ direction) / speed
        line = _Line(problem, FullModel(rows), estimate, resid_norm, speed, split)
        return next(self._invert([line]))[1]

    def _invert(self, lines: Iterable[_Line]) -> Iterator[tuple[int, Inversion]]:
        waiting: list[tuple[int, Assessment, tuple[bool, float, float, float]]] = []
        finished: list[tuple[int, Inversion]] = []

        def problems() -> Iterator[NullProblem]:
            for i, line in enumerate(lines):
                assessment = self.judged(assess(line.problem, self.method, line.model), line.split)
                unit, noise = line.resid_norm / line.speed, self.regression.noise / line.speed
                if not assessment.testable:
                    finished.append((i, (assessment, None)))
                elif not self.method.has_draws:
                    function = self.method.function(line.problem, line.estimate, unit, noise)
                    finished.append((i, (assessment, function)))
                else:
                    place = (line.problem.draws.enumerated, line.estimate, unit, noise)
                    waiting.append((i, assessment, place))
                    yield line.problem

        for done, (null, observed) in enumerate(self._curves(problems())):
            i, assessment, place = waiting[done]
            function = PValueFunction(null, observed, *place)
            if null.is_guarded:
                distant = function.limiting_pvalue()
                assessment = replace(assessment, guarded=True, limiting_pvalue=distant)
            if function.has_negative_variance(0.0):
                assessment = with_negative_variance(assessment)
            yield i, (assessment, function)
        yield from finished

    def _curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[AnyCurves, AnyCurves]]:
        if self.draws.count <= MOST_HELD:
            yield from self.method.curves(problems)
            return
        for problem in problems:
            source = RecomputedCurves(problem.draws.count, partial(self._window, problem))
            yield source.side(0), source.side(1)

    def _window(self, problem: NullProblem, start: int) -> tuple[Curves, Curves]:
        window = problem.draws.window(start, start + WINDOW)
        return next(self.method.curves([replace(problem, draws=window)]))

    def unstudentized(self) -> Method:
        if not (self.rows.variance.is_one_way and self.draws.is_group):
            raise InvregError(
                "A callable `statistic` is not studentized, so it cannot take two-way clusters or "
                "Webb multipliers. Use a built-in statistic."
            )
        return Residual(self.options)


def _why_not_exact(has_centre: bool, options: StatisticOptions) -> str:
    if not options.reselect:
        return "No test with `reselect=False` is exact; leave out one of the two options."
    if has_centre:
        return (
            "With an intercept and sign flips, only the projection and ridge statistics have an "
            "exact test. Use one of them, or `invariance='permutation'`, or leave out `exact`."
        )
    return (
        "No exact global test exists here: the group must preserve the span of the intercept or "
        "the absorbed effects, with one-way clusters and no Webb multipliers. Leave out `exact`, "
        "or cluster by the absorbed effect."
    )


@dataclass(frozen=True, eq=False)
class LargerTest(PreparedTest):
    """Two prepared tests of one hypothesis. The inherited fields are those of the first."""

    pair: tuple[PreparedTest, PreparedTest]

    @classmethod
    def of(cls, first: PreparedTest, second: PreparedTest) -> "LargerTest":
        assessment = of_larger_pvalue(first.assessment, second.assessment)
        return cls(**vars(replace(first, assessment=assessment)), pair=(first, second))

    @property
    def parts(self) -> tuple[PreparedTest, ...]:
        return self.pair

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        return _larger_finding(*(part.run(n_jobs) for part in self.pair))

    def result(self, n_jobs: int | None = None) -> TestResult:
        return _larger_tally(*(part.result(n_jobs) for part in self.pair))

    def on_first_draws(self, n_resamples: int) -> PreparedTest:
        return self.of(*(part.on_first_draws(n_resamples) for part in self.pair))

    def on_other_draws(self, seed: int) -> PreparedTest:
        return self.of(*(part.on_other_draws(seed) for part in self.pair))

    def pvalues(self, outcomes: Floats) -> Floats:
        return np.maximum(*(part.pvalues(outcomes) for part in self.pair))


class LargerRunner(Runner):
    """Two runners of one regression. The inherited attributes are those of the first."""

    def __init__(self, first: Runner, second: Runner):
        vars(self).update(vars(first))
        self._pair = first, second

    @property
    def parts(self) -> tuple[Runner, ...]:
        return self._pair

    def prepare(
        self,
        split: NullSplit,
        options: StatisticOptions,
        alternative: str = "two-sided",
        method: Method | None = None,
        keep_rows: bool = False,
    ) -> PreparedTest:
        return LargerTest.of(
            *(part.prepare(split, options, alternative, method, keep_rows) for part in self._pair)
        )

    def global_test(
        self, split: NullSplit, options: StatisticOptions, exact: bool | None, n_jobs: int | None
    ) -> AssessedResult:
        return _larger_finding(*(p.global_test(split, options, exact, n_jobs) for p in self._pair))

    def invert(self, splits: Iterable[NullSplit]) -> Iterator[tuple[int, Inversion]]:
        splits = list(splits)
        passes = [part.invert(splits) for part in self._pair]
        waiting: dict[int, dict[int, Inversion]] = {}
        # The two passes advance together, so that few tests' draws are held at a time.
        for found in zip(*passes, strict=True):
            for k, (i, inversion) in enumerate(found):
                waiting.setdefault(i, {})[k] = inversion
                if len(waiting[i]) == 2:
                    both = waiting.pop(i)
                    yield i, _larger_inversion(both[0], both[1])

    def invert_along(self, split: NullSplit, column: Floats) -> Inversion:
        return _larger_inversion(*(part.invert_along(split, column) for part in self._pair))


def _larger_tally(first: TestResult, second: TestResult) -> TestResult:
    larger = second if second.pvalue > first.pvalue or np.isnan(second.pvalue) else first
    return replace(larger, parts=(first, second))


def _larger_finding(first: AssessedResult, second: AssessedResult) -> AssessedResult:
    return _larger_tally(first[0], second[0]), of_larger_pvalue(first[1], second[1])


def _larger_inversion(first: Inversion, second: Inversion) -> Inversion:
    assessment = of_larger_pvalue(first[0], second[0])
    if first[1] is None or second[1] is None:
        return assessment, None
    return assessment, LargerPValue((first[1], second[1]))
