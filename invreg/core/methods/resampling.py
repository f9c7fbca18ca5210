"""The base class of the methods, and those that transform residuals and recompute a statistic.

Each of these runs the test of `invreg.core.signflip`. They differ in how they studentize it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.blocks.search import Partitions
from invreg.core.codings import MOST_TESTED_SINGLY
from invreg.core.fast.lines import line_curves
from invreg.core.fast.ratio import QuadraticRatio, fast_statistics, null_terms
from invreg.core.groups.base import Draws
from invreg.core.groups.signs import RotatedFlips, SignFlips
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import Invertible
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.units import Units
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.rows import FitRows
from invreg.core.signflip import (
    NullProblem,
    Quadratic,
    Statistic,
    Studentizer,
    TestResult,
    VectorBlock,
    at_least,
    null_distribution,
    run_test,
    safe_ratio,
)
from invreg.core.tolerances import LEAST_EFFECT_SQUARE, ROUNDING, ZERO_SQUARE
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue
from invreg.resources import run_tasks

# From the strongest to the weakest. `HypothesisResult` says what each means.
Guarantee = Literal["exact", "exact-if-normal", "normal-family", "2-alpha", "asymptotic", "none"]

_TASKS = 32  # fixed, so that the blocks of draws do not depend on the number of workers
_TRIAL_DRAWS = 128  # with which `_units_to_rotate` tries an overwhelming effect


class Method(ABC):
    """A way to build a reference distribution when the model has controls.

    Its attributes declare what it can do. Each `Procedure` owns one instance.
    """

    name: str
    finite_sample: Guarantee | None = None  # the guarantee that holds on every design, if any
    projection_only = False  # whether it refuses the other statistics
    is_studentized = False  # whether it can take two-way clusters and other multipliers
    corrects_leverage = False  # if not, many controls make it reject too often
    inverts_joint_tests = True  # whether `curves` takes a test of several columns
    has_observed_statistic = True  # if not, each draw has its own comparison with the data
    can_compress = True  # whether it runs as well on the compressed rows of large clusters
    has_draws = True  # if not, it gives `pvalues` and `function` in closed form
    needs_flips = False  # whether it refuses an invariance that cannot flip each unit
    uses_blocks = False  # whether it divides the units into blocks, each with its own controls
    takes_callables = False  # if not, a user's statistic goes to the unstudentized method
    partitions: Partitions | None = None  # the blocks, if it uses any
    # Why the tests of several coefficients cannot be compared draw by draw, if they cannot.
    no_common_draws: str | None = None
    # Why many draws may tie with the data, and what to do, if that comes from the method.
    note_on_ties: Note | None = None

    def __init__(self, options: FitOptions):
        self.options = options

    def lay_out(self, rows: FitRows, split: NullSplit) -> NullProblem:
        """Build the arrays for a hypothesis. A method may substitute its own controls and draws."""
        return self.with_own_draws(rows.null_problem(split))

    def with_own_draws(self, problem: NullProblem) -> NullProblem:
        """Replace the fit's draws if the tested directions call for others."""
        return problem

    def can_test(self, rank: int, df: int, n_units: int) -> bool:
        """Tell whether it can test `rank` directions among the `df` that Z leaves."""
        return True

    @abstractmethod
    def studentizer(self, problem: NullProblem) -> Studentizer:
        """Return how vectors are corrected and studentized."""

    @abstractmethod
    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        """Test one null hypothesis."""

    @abstractmethod
    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        """Yield the draws' and the data's projection statistic along ``e + t * direction``."""

    def test_vectors(
        self, problem: NullProblem, statistic: Statistic, vectors: Floats, alternative: str
    ) -> tuple[Floats, Floats]:
        """Return the observed statistic and the draws' with each row of `vectors` in place of e."""
        results = []
        for e in vectors:
            other = replace(problem, e=e, length=1.0)
            rebuilt = type(statistic)(other, statistic.studentizer, statistic.options)
            results.append(self.test(other, rebuilt, alternative, 1))
        return np.array([t.statistic for t in results]), np.array([t.null for t in results])

    def pvalues(self, problem: NullProblem, vectors: Floats, alternative: str) -> Floats:
        """For a method without draws, return the p-value with each of `vectors` in place of e."""
        raise NotImplementedError

    def function(
        self, problem: NullProblem, estimate: float, unit: float, noise: float
    ) -> Invertible:
        """For a method without draws, return what a `PValueFunction` with these fields gives."""
        raise NotImplementedError


class TTests(Method):
    """A method without draws. It has a t-test of each tested coefficient, at Bonferroni's level."""

    projection_only = needs_flips = True
    can_compress = has_draws = has_observed_statistic = False

    @abstractmethod
    def statistics(self, problem: NullProblem) -> list[float]:
        """Return each coefficient's t statistic on the data."""

    @property
    def refusal_to_test_singly(self) -> Note:
        """The refusal of a joint hypothesis whose parts are too many, or depend on each other."""
        return catalogue.too_many_to_test_singly(self.name, MOST_TESTED_SINGLY)

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.plain(problem, studentized=False)

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        t = max(self.statistics(problem), key=abs)
        pvalue = float(self.pvalues(problem, problem.e[None], alternative)[0])
        t, name = (t, "t") if problem.rank == 1 else (abs(t), "largest |t|")
        return TestResult(t, np.zeros(0), pvalue, 0.0, False, statistic_name=name)

    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        for _ in problems:  # the runner takes `function` instead, and passes none
            raise InvregError(f"{self.no_common_draws}.")
        yield from ()

    def test_vectors(
        self, problem: NullProblem, statistic: Statistic, vectors: Floats, alternative: str
    ) -> tuple[Floats, Floats]:
        raise InvregError(f"This compares tests draw by draw, and {self.no_common_draws}.")


class Resampling(Method):
    """A test that transforms residuals. Each subclass says how they are studentized."""

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        draws, observed, null = problem.draws, None, None
        if isinstance(statistic, Quadratic):
            observed, null = fast_statistics(statistic, draws, alternative)
        elif statistic.is_slow:
            null = _null_in_parallel(statistic, draws, n_jobs)
        result = run_test(statistic, draws, alternative, null, observed)
        return in_outcome_units(result, statistic, problem.length, alternative)

    def test_vectors(
        self, problem: NullProblem, statistic: Statistic, vectors: Floats, alternative: str
    ) -> tuple[Floats, Floats]:
        if isinstance(statistic, Quadratic) and not statistic.depends_on_outcome:
            quadratic = QuadraticRatio.of(statistic, vectors)
            null = null_terms([quadratic], problem.draws)[0]
            return quadratic.observed.values(alternative)[:, 0], null.values(alternative)
        return super().test_vectors(problem, statistic, vectors, alternative)

    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        return line_curves(problems, self.studentizer)


def _null_in_parallel(statistic: Statistic, draws: Draws, n_jobs: int | None) -> Floats:
    """Spread the draws of a slow statistic over joblib's workers."""
    draws.identities  # noqa: B018 (found once here, and not in each worker)
    ranges = list(draws.blocks(statistic.width, at_most=-(-draws.count // _TASKS)))
    step = -(-len(ranges) // _TASKS)
    starts = range(0, len(ranges), step)
    tasks = [(statistic, draws, "two-sided", ranges[i : i + step]) for i in starts]
    return np.concatenate(list(run_tasks(null_distribution, tasks, n_jobs)))


def in_outcome_units(
    result: TestResult, statistic: Statistic, length: float, alternative: str = "two-sided"
) -> TestResult:
    """Undo the scaling of e and of the loadings to unit length."""
    if statistic.studentizer.studentized or not statistic.is_sum_of_squares:
        return result
    length *= statistic.unit
    return result.scaled(length * length if alternative == "two-sided" else length)


class Residual(Resampling):
    """The paper's Procedure 2."""

    name = "residual"

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.plain(problem, studentized=False)


class Studentized(Resampling):
    """The default: it corrects residuals for leverage, and divides by a robust variance."""

    name = "studentized"
    is_studentized = corrects_leverage = True

    def with_own_draws(self, problem: NullProblem) -> NullProblem:
        """Rotate a few high-leverage units: give them continuous multipliers in place of signs.

        That is needed if the guard leaves the whole effect to two or three such units. The guard
        fits the controls Z to the other units. If Z can mimic the effect there, as it can when a
        small cohort's effect is averaged with a large one's, all of the effect ends up in the few.
        A quarter or a half of all draws give those one sign, and nearly tie with the data. Only
        the trace of the effect that the guard's tiny weights leave elsewhere breaks such ties, so
        the test rejects only thousands of standard errors away. `RotatedFlips` removes the ties,
        and the test then depends on how closely those units agree with each other.
        """
        tested, draws = problem.tested, problem.draws
        if not (self.options.rotates_units and _may_need_rotation(tested, draws)):
            return problem
        units = _units_to_rotate(self.studentizer(problem), tested, draws)
        return problem if units is None else replace(problem, draws=RotatedFlips(draws, units))

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.corrected(problem, self.options.guard)


def _may_need_rotation(tested: Floats, draws: Draws) -> bool:
    """Rule out most designs without building a guard."""
    rank, units = tested.shape[1], draws.units
    if not draws.has_signed_sums or not 0 < rank <= units.sizes.max():
        return False
    largest = np.sort(_effect_by_unit(units, tested, tested))[-heuristics.ROTATION_MAX_UNITS :]
    return bool(largest.sum() > heuristics.ROTATION_MIN_LEVERAGE)


def _units_to_rotate(studentizer: Studentizer, tested: Floats, draws: Draws) -> Ints | None:
    """Return the few units that determine a test, if the guard or their ties are the cause.

    This depends on the design alone, and neither on the outcome nor on the seed.
    """
    kernel, units = studentizer.kernel(tested), studentizer.units
    leverages = studentizer.leverages(tested, kernel)
    if not studentizer.needs_guard(leverages):
        return None
    guarded = studentizer.starting_map(leverages)(tested)
    before = _effect_by_unit(units, tested, tested)
    after = np.abs(_effect_by_unit(units, tested, guarded))
    few = _units_with_the_effect(before, after)
    if few is None:
        return None
    if _are_similar(after[few]) and 1 - before[few].sum() > heuristics.ROTATION_UNUSED_LEVERAGE:
        return few

    # Ties that break against rejection leave a test without power. It says so, and needs no
    # rotation. To find out, try an overwhelming effect in draws that do not flip the few units.
    signs = SignFlips(units.n_rows, units, 0, 1).signs(0, _TRIAL_DRAWS)
    signs[:, few] = 1.0
    # The effect takes the direction in which they have most leverage, whatever the basis is.
    their_rows = tested[np.isin(units.codes, few)]
    effect = np.linalg.eigh(their_rows.T @ their_rows)[1][:, -1]
    vectors = np.vstack([tested @ effect, (guarded @ effect) * signs[:, units.codes]])
    variances = studentizer.variances(studentizer.block(vectors), kernel).sum(axis=1)
    statistics = safe_ratio(np.square(vectors @ tested).sum(axis=1), variances)
    their_flips = draws.on_live_units(np.isin(np.arange(units.count), few))
    assert their_flips.live_size
    nearly_tied = their_flips.n_identities / their_flips.live_size
    pvalue = nearly_tied * at_least(statistics[1:], statistics[0]).mean()
    return few if pvalue < heuristics.ROTATION_REJECTION_LEVEL else None


def _effect_by_unit(units: Units, tested: Floats, effects: Floats) -> Floats:
    """Return each unit's part of the scores of `effects`, averaged over the tested directions."""
    return units.sum(np.einsum("ij,ij->i", tested, effects)) / tested.shape[1]


def _units_with_the_effect(before: Floats, after: Floats) -> Ints | None:
    """Return the few units that have nearly all of an effect, given its parts around the guard."""
    order = np.argsort(-after, kind="stable")
    for count in range(1, min(heuristics.ROTATION_MAX_UNITS + 1, len(order))):
        few, others = order[:count], order[count:]
        left = after[others].sum() / after.sum()
        kept = heuristics.ROTATION_EFFECT_KEPT * before[others].sum()
        is_small = left < min(heuristics.ROTATION_EFFECT_LEFT, kept)
        is_negligible = left < heuristics.ROTATION_NEGLIGIBLE_EFFECT
        if is_negligible or (is_small and count > 1 and _are_similar(after[few])):
            # A single unit has no other to be rotated with.
            can_rotate = count > 1 and after[few[-1]] > heuristics.GUARD_FROM_LEVERAGE
            return np.sort(few) if can_rotate else None
    return None


def _are_similar(parts: Floats) -> bool:
    return bool(parts.min() > heuristics.ROTATION_SIMILAR_UNITS * parts.max())


class Wild(Resampling):
    """The restricted wild bootstrap-t: it refits the full model to each transformed e."""

    name = "wild"
    projection_only = is_studentized = True
    inverts_joint_tests = False

    def can_test(self, rank: int, df: int, n_units: int) -> bool:
        return rank < min(df, n_units)  # otherwise the variance has no inverse

    def studentizer(self, problem: NullProblem) -> Studentizer:
        return Studentizer.plain(problem, True, problem.nuisance.extended(problem.tested))

    def test(
        self, problem: NullProblem, statistic: Statistic, alternative: str, n_jobs: int | None
    ) -> TestResult:
        return super().test(problem, self._wald(problem, statistic), alternative, n_jobs)

    def test_vectors(
        self, problem: NullProblem, statistic: Statistic, vectors: Floats, alternative: str
    ) -> tuple[Floats, Floats]:
        return super().test_vectors(problem, self._wald(problem, statistic), vectors, alternative)

    def curves(self, problems: Iterable[NullProblem]) -> Iterator[tuple[Curves, Curves]]:
        return super().curves(map(_of_one_column, problems))

    def _wald(self, problem: NullProblem, projection: Statistic) -> Statistic:
        if problem.rank == 1:  # the Wald statistic is then the studentized projection
            return projection
        if not self.can_test(problem.rank, problem.df, problem.draws.units.count):
            raise InvregError(
                f"The wild bootstrap's Wald statistic for {problem.rank} restrictions needs more "
                "clusters than that, and residual degrees of freedom. Use `method='studentized'`."
            )
        return _Wald(problem, projection.studentizer, StatisticOptions())


def _of_one_column(problem: NullProblem) -> NullProblem:
    if problem.rank > 1:
        raise InvregError(
            f"`method='wild'` has no confidence set from a test of {problem.rank} columns at "
            "once. Use `method='studentized'`."
        )
    return problem


class _Wald(Statistic):
    """The Wald statistic ``b' V^-1 b``, where V sums the outer products of the units' scores."""

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options)
        self._tested = problem.tested
        self.width = max(len(problem.e), problem.rank * studentizer.variance.count)

    def evaluate(self, block: VectorBlock) -> Floats:
        parts = []
        for units, weight in self.studentizer.variance.partitions:
            scores = units.inner(block.residuals.T, self._tested).transpose(1, 0, 2)
            parts.append(weight * (scores.transpose(0, 2, 1) @ scores))
        variances, axes = np.linalg.eigh(np.sum(parts, axis=0))
        variances = np.abs(variances)
        squares = np.square(((block.vectors @ self._tested)[:, None, :] @ axes)[:, 0])
        largest = variances.max(axis=1, keepdims=True)
        usable = variances > np.maximum(ROUNDING * largest, ZERO_SQUARE)
        wald = (squares * usable / np.maximum(variances, ZERO_SQUARE)).sum(axis=1)
        # As for one coefficient, an effect with no estimated variance is infinite.
        return np.where((~usable & (squares > LEAST_EFFECT_SQUARE)).any(axis=1), np.inf, wald)
