"""A `Procedure` is a method with a group's draws. It turns a hypothesis into a `PreparedTest`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.assumptions import Skewness
from invreg.core.groups.base import MOST_HELD, WINDOW, Draws
from invreg.core.guarantees import (
    Assessment,
    AssumptionChecks,
    FullModel,
    GuaranteeLimit,
    assess,
    of_profiled_intercept,
    with_negative_variance,
)
from invreg.core.intervals.curves import Curves, CurvesOnDemand, RecomputedCurves
from invreg.core.intervals.pvalue_function import PValueFunction
from invreg.core.linalg.algebra import column_norms, norm
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import VarianceUnits
from invreg.core.methods import METHODS
from invreg.core.methods.exact import centre_interval, exact_global_test, unit_means
from invreg.core.methods.resampling import Method, Residual, Studentized
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.protocol import (
    AssessedResult,
    HypothesisTest,
    Inversion,
)
from invreg.core.rows import FitRows, Structure
from invreg.core.signflip import (
    NullProblem,
    Projection,
    Quadratic,
    Statistic,
    TestResult,
    at_least,
    pvalue_of,
)
from invreg.core.statistics import Ridge, UserFunction, resolve_statistic
from invreg.core.tolerances import EPS, PERFECT_FIT_ROUNDINGS
from invreg.exceptions import InvregError

AnyCurves = Curves | CurvesOnDemand

_BATCH_CELLS = 4_000_000
_DRAWS_FOR_POWER = 9999  # enough to tell whether an overwhelming effect is detected


@dataclass(frozen=True, eq=False)
class _Line:
    """The restricted residuals as a linear function of the null value."""

    problem: NullProblem
    model: FullModel
    estimate: float
    resid_norm: float  # of the residuals at the estimate
    speed: float  # how far they move for one unit of the null value
    split: NullSplit


@dataclass(frozen=True, eq=False)
class PreparedTest(HypothesisTest):
    """One hypothesis on a regression, with the test of `signflip` or another method's."""

    problem: NullProblem
    statistic: Statistic
    method: Method
    alternative: str
    assessment: Assessment
    procedure: "Procedure"
    split: NullSplit

    @property
    def regression(self) -> LeastSquares:
        return self.procedure.regression

    @property
    def root_weights(self) -> Floats:  # type: ignore[override]
        return self.regression.root_weights

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        statistic, assessment, result = self.statistic, self.assessment, self._count(n_jobs)
        if assessment.fixed_pvalue is not None:
            result = replace(result, pvalue=assessment.fixed_pvalue, tied=1.0)
        elif statistic.is_guarded:
            limit = self.limiting_pvalue() if result.pvalue > 0.05 else 0.0
            assessment = replace(assessment, guarded=True, limiting_pvalue=limit)
        if statistic.has_negative_variance():
            assessment = with_negative_variance(assessment)
        name, selected = result.statistic_name or statistic.name, statistic.selected()
        result = replace(result, method=self.method.name, statistic_name=name, selected=selected)
        return result, assessment

    def invert(self) -> Inversion:
        _, (assessment, function) = next(self.procedure.invert([self.split]))
        return replace(assessment, choice=self.assessment.choice), function

    def _count(self, n_jobs: int | None) -> TestResult:
        """Compute the statistic in every draw, without assessing the guarantee."""
        problem = self.problem
        if problem.refusal:
            return TestResult(np.nan, np.zeros(0), np.nan, 0.0, enumerated=False)
        result = self.method.test(problem, self.statistic, self.alternative, n_jobs)
        if (floor := self.procedure.floor) is None:
            return result
        return replace(result, pvalue=max(result.pvalue, floor(self.alternative)))

    def on_first_draws(self, n_resamples: int) -> "PreparedTest":
        draws = self.problem.draws.first(n_resamples)
        return replace(self, problem=replace(self.problem, draws=draws))

    def on_other_draws(self, seed: int) -> "PreparedTest":
        return replace(
            self, problem=replace(self.problem, draws=self.problem.draws.with_seed(seed))
        )

    def residuals(self, outcomes: Floats) -> Floats:
        """Return the restricted residuals of (outcomes, rows) outcomes, at length one or zero."""
        regression, vectors = self.regression, outcomes * self.regression.root_weights
        noise = PERFECT_FIT_ROUNDINGS * EPS * column_norms(vectors.T)
        for _ in range(2):  # the second pass removes the first one's rounding error
            vectors = self.problem.nuisance.residualize(regression.effects.residualize(vectors))
        lengths = column_norms(vectors.T)
        return vectors / np.where(lengths > noise, lengths, np.inf)[:, None]

    def statistics(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """Return the observed statistic and the draws' for each of (outcomes, rows) outcomes.

        These are unweighted, with the null's effect taken out. Large statistics are evidence
        against the null, whatever the alternative. Pass at most `batch_size` of them at a time.
        """
        vectors = self.residuals(outcomes)
        found = self.method.test_vectors(self.problem, self.statistic, vectors, self.alternative)
        return (-found[0], -found[1]) if self.alternative == "less" else found

    @property
    def batch_size(self) -> int:
        """How many outcomes to give `statistics` at a time."""
        problem, draws = self.problem, self.problem.draws
        sums = problem.rank + min(2 * problem.nuisance.rank, draws.units.count * problem.rank)
        return max(1, _BATCH_CELLS // max(draws.count, draws.n_rows, sums * draws.units.count))

    def pvalues(self, outcomes: Floats) -> Floats:
        if self.assessment.fixed_pvalue is not None:
            return np.full(len(outcomes), self.assessment.fixed_pvalue)
        if not self.method.has_draws:
            return self.method.pvalues(self.problem, self.residuals(outcomes), self.alternative)
        hits = np.empty(len(outcomes))
        for start in range(0, len(outcomes), self.batch_size):
            batch = slice(start, start + self.batch_size)
            observed, null = self.statistics(outcomes[batch])
            hits[batch] = at_least(null, observed[:, None], self.statistic.tolerance).sum(axis=1)
        draws = self.problem.draws
        return np.asarray(pvalue_of(hits, draws.count, draws.enumerated))

    def limiting_pvalue(self) -> float:
        """Return the projection's p-value if the estimated effect were overwhelming."""
        problem = self.problem
        effect = problem.tested @ (problem.e @ problem.tested)
        if problem.rank == problem.df or not norm(effect):
            return 0.0
        problem = replace(
            problem, e=effect / norm(effect), draws=problem.draws.first(_DRAWS_FOR_POWER)
        )
        projection = Projection(problem, self.statistic.studentizer, StatisticOptions())
        return self.method.test(problem, projection, self.alternative, None).pvalue


@dataclass(frozen=True, eq=False)
class ProfiledTest(HypothesisTest):
    """The exact global test with an unknown intercept. `exact_global_test` has its arguments."""

    problem: NullProblem
    statistic: Quadratic
    constant: Floats
    centres: tuple[float, float, float]
    assessment: Assessment

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        result = exact_global_test(self.problem, self.statistic, self.constant, self.centres)
        named = replace(result, method=Studentized.name, statistic_name=self.statistic.name)
        return named, self.assessment


class Procedure:
    """One method and one group's draws, with the arrays that a regression's tests share."""

    def __init__(
        self,
        regression: LeastSquares,
        draws: Draws,
        options: FitOptions,
        variance: VarianceUnits | None = None,
        limits: Sequence[GuaranteeLimit] = (),
        floor: Callable[[str], float] | None = None,
        structure: Structure | None = None,
    ):
        """A model may set `limits` to every guarantee, and a `floor` to p-values by alternative."""
        self.regression, self.draws, self.options = regression, draws, options
        self.method = METHODS[options.method](options)
        rows = FitRows.of_data(regression, draws, variance)
        self.rows = replace(rows, structure=structure) if structure else rows
        self.limits, self.floor = limits, floor
        # The best guess of the weighted errors, which is checked for skewness.
        self.errors = regression.resid if regression.df_resid else regression.y - regression.mean

    @property
    def minds_skewness(self) -> bool:
        """Whether skewed errors can distort the tests. A GLM allows for its own skewness."""
        flips = self.draws.has_negation or self.draws.has_signed_sums
        return (flips or self.permuted is not None) and not self.regression.is_linearised

    @cached_property
    def model_span(self) -> Nuisance:
        return self.regression.effects.extended(self.regression.basis)

    @property
    def permuted(self) -> Nuisance | None:
        """The model's span, if the tests permute all the rows and flip none."""
        return self.model_span if self.draws.fixes_means and not self.draws.clusters else None

    @cached_property
    def checks(self) -> AssumptionChecks:
        if self.minds_skewness:
            found = Skewness.of(self.regression.y[None], self.errors[None], self.draws.units)
            if found.may_matter:
                return AssumptionChecks(
                    tuple(self.limits), found, self.model_span, self.permuted is not None
                )
        return AssumptionChecks(tuple(self.limits))

    def _with_checks(self, assessment: Assessment, split: NullSplit) -> Assessment:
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
        """Set up a test, by default with its own method. Other outcomes need `keep_rows`."""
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
        assessment = self._with_checks(assess(problem, method, model, statistic), split)
        return PreparedTest(problem, statistic, method, alternative, assessment, self, split)

    def prepare_global(
        self, split: NullSplit, options: StatisticOptions, exact: bool | None
    ) -> HypothesisTest:
        """Set up the test of all slopes. It is exact if that is asked for, or costs little."""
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
            assessment = self._with_checks(of_profiled_intercept(problem.draws, centres[2]), split)
            return ProfiledTest(problem, statistic, constant, centres, assessment)
        is_exact = self.method.finite_sample == "exact"
        if exact and not (options.reselect and (is_exact or rows.null_problem(split).exact)):
            raise InvregError(_why_not_exact(has_centre, options))
        method, df = self.method, regression.df_resid + split.rank
        suited = kind is Projection and method.can_test(split.rank, df, draws.units.count)
        if method.projection_only and (exact or not suited):
            method = Studentized(self.options)
        return self.prepare(split, options, method=method)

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
        rows = replace(self.rows, extra_columns=np.column_stack([resid, direction]))
        rows = rows.compressed() if self.method.can_compress else rows
        resid, direction_on_rows = rows.extra_columns.T
        problem = replace(self.method.lay_out(rows, split), e=resid, moves_along=direction_on_rows)
        estimate = float(e @ direction) / speed
        line = _Line(problem, FullModel(rows), estimate, resid_norm, speed, split)
        return next(self._invert([line]))[1]

    def _invert(self, lines: Iterable[_Line]) -> Iterator[tuple[int, Inversion]]:
        """Yield each line's number and its inversion.

        The method takes the problems lazily, so that few are held at a time. Their curves come back
        in the order in which they were sent, which `waiting` records.
        """
        waiting: list[tuple[int, Assessment, tuple[bool, float, float, float]]] = []
        finished: list[tuple[int, Inversion]] = []

        def problems() -> Iterator[NullProblem]:
            for i, line in enumerate(lines):
                assessment = self._with_checks(
                    assess(line.problem, self.method, line.model), line.split
                )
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
        """Return the method for a user's own statistic."""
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
