"""The invariance test of Guo and Toulis (2023), from the residuals to the p-value. Start here.

The model is ``y = X b + Z c + errors``: their equation (1), split into the tested columns X and the
controls Z, which they call X_S and its complement. The null fixes b, at zero in (2) and at any
value here. A group of transformations g leaves the errors' distribution unchanged, as in (5). It is
usually the sign flips (3) of the units, which are rows or clusters. Each g that is used is a draw.

1. `restricted_residuals` finds ``e = M (y - X b)``, where M projects off Z.
2. `Studentizer` corrects e for its leverage, which gives ``H e``.
3. `Quadratic` is the statistic, ``t(v) = |L'v|^2 / D(v)``.
4. `null_distribution` computes ``t(g H e)`` for each draw.
5. `pvalue_of` ranks ``t(e)`` among those values.

`run_test` takes steps 3 to 5, or step 5 alone if a shortcut in `invreg.core.fast` has done the
others. Each shortcut is tested against this file.

Without H and D, and but for ties, this is the paper's Procedure 2, or its Procedure 1 if there is
no Z. Procedure 1 is exact (Theorem 1). Procedure 2 is valid only in large samples, under further
conditions (Theorem 7). H, D and the `Guard` are invreg's own additions, and `guarantees` says
what each test can claim. Vectors that get transformed are stacked as rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.groups.base import Draws
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.projections import BlockFunction, Nuisance, inverse_root
from invreg.core.linalg.units import BlockFacts, Units, VarianceUnits
from invreg.core.options import StatisticOptions
from invreg.core.tolerances import TIE, ZERO_SQUARE
from invreg.notes import Note
from invreg.resources import advance

ALTERNATIVES = ("two-sided", "greater", "less")


# Step 1: the residuals under the null


def restricted_residuals(
    regression: LeastSquares, resid: Floats, tested: Floats, departure: Floats
) -> tuple[Floats, float]:
    """Return the residuals of Procedure 2, step 2, scaled to length one, and their length.

    No model is fitted for the null. By Frisch, Waugh and Lovell, its residuals are the full
    model's, which `resid` has at length one, plus the estimate's `departure` from the null along
    the `tested` directions.
    """
    length = norm(np.append(departure, regression.resid_norm))
    if length <= regression.noise:
        return np.zeros(len(tested)), 0.0
    return resid * (regression.resid_norm / length) + tested @ (departure / length), length


@dataclass(frozen=True, eq=False)
class NullProblem:
    """The arrays on which one null hypothesis is tested. `FitRows.null_problem` builds them."""

    nuisance: Nuisance  # the span of Z, which applies M
    tested: Floats  # U, an orthonormal basis of MX
    coordinates: Floats  # MX is `tested @ coordinates`
    e: Floats  # the restricted residuals, at length one or zero
    length: float  # the length that e had
    draws: Draws
    variance: VarianceUnits
    n_rows: int  # of the data, which has more rows than these arrays if they are compressed
    df: int  # the rows, less the rank of Z
    exact: bool  # whether the group maps the span of Z onto itself, which makes the test exact
    moves_along: Floats | None = None  # the `direction`, unless it is the tested one
    refusal: Note | None = None  # why the method cannot test the hypothesis, if it cannot
    blocks: BlockFacts | None = None  # the method's own blocks, if it uses any

    @property
    def rank(self) -> int:
        return self.tested.shape[1]

    @cached_property
    def columns(self) -> Floats:
        return self.tested @ self.coordinates

    @property
    def direction(self) -> Floats:
        """The unit vector along which e moves as the null value falls."""
        return self.tested[:, 0] if self.moves_along is None else self.moves_along


# Step 2: the correction for leverage


@dataclass(frozen=True, eq=False)
class VectorBlock:
    """Observed or transformed vectors, one in each row, and their residuals."""

    vectors: Floats
    nuisance: Nuisance

    @cached_property
    def residuals(self) -> Floats:
        return self.nuisance.residualize(self.vectors)

    @cached_property
    def squared_residuals(self) -> Floats:
        return np.square(self.residuals)


@dataclass(frozen=True, eq=False)
class Studentizer:
    """The correction H, and the variance ``D(v)``: the sum over units c of ``|K_c' (Mv)_c|^2``.

    A unit is a cluster, or else a row. Fitting Z shrinks a unit's residuals, and the block
    ``H_c = M_cc^(-1/2)`` undoes that, as in the HC2 and CR2 variances. The kernel K is ``H L``.
    """

    nuisance: Nuisance  # applies M
    units: Units  # those that the group acts on, which are the blocks of H
    variance: VarianceUnits  # those that D is summed over
    studentized: bool  # if not, D is 1
    correction: BlockFunction | None = None  # H, unless it is the identity
    guarded: bool = False  # whether the guard replaces H in the draws if a unit dominates

    @classmethod
    def plain(
        cls, problem: NullProblem, studentized: bool, nuisance: Nuisance | None = None
    ) -> "Studentizer":
        """Return one without H. By default, M is that of the null model."""
        return cls(nuisance or problem.nuisance, problem.draws.units, problem.variance, studentized)

    @classmethod
    def corrected(cls, problem: NullProblem, guard: bool) -> "Studentizer":
        """Return the default method's. A test that is already exact needs no H."""
        plain = cls.plain(problem, studentized=True)
        if problem.exact:
            return plain
        correction = BlockFunction(problem.nuisance, plain.units, inverse_root)
        # If rows are exchangeable, no unit's error is larger than another's.
        return replace(plain, correction=correction, guarded=guard and not problem.draws.moves_rows)

    def correct(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix by H."""
        return matrix if self.correction is None else self.correction(matrix)

    def column_kernels(self, columns: Floats) -> Floats:
        """Return ``K = H L``, column by column. A two-way variance does not use H."""
        return self.correct(columns) if self.variance.is_one_way else columns

    def kernel(self, loadings: Floats) -> Floats:
        """Return K. If the units are rows, a single column gives the same D."""
        if self.variance.are_rows and loadings.shape[1] > 1:
            loadings = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))[:, None]
        return self.column_kernels(loadings)

    def block(self, vectors: Floats) -> VectorBlock:
        return VectorBlock(vectors, self.nuisance)

    def variances(self, block: VectorBlock, kernel: Floats) -> Floats:
        """Return D, with its sign, for each vector and each single column of `kernel`."""
        if self.variance.are_rows:
            return block.squared_residuals @ np.square(kernel)
        total = np.zeros((len(block.vectors), kernel.shape[1]))
        for units, weight in self.variance.partitions:
            scores = units.inner(block.residuals.T, kernel)
            total += weight * np.einsum("cbk,cbk->bk", scores, scores)
        return total

    def width(self, n_columns: int) -> int:
        """Return how many floats `variances` needs for each draw."""
        scores = n_columns if self.variance.are_rows else n_columns * self.variance.count
        return max(self.units.n_rows, scores)

    def leverages(self, loadings: Floats, kernel: Floats | None = None) -> Floats | None:
        """Return each unit's partial leverage ``|H_c L_c|^2 / |L|^2``; None without a guard."""
        if not self.guarded:
            return None
        if not self.variance.is_one_way:
            kernel = self.correct(loadings)
        elif kernel is None:
            kernel = self.kernel(loadings)
        total = float(np.vdot(loadings, loadings)) or 1.0
        return self.units.sum(np.einsum("ij,ij->i", kernel, kernel)) / total

    def needs_guard(self, leverages: Floats | None) -> bool:
        return leverages is not None and bool(leverages.max() > heuristics.GUARD_FROM_LEVERAGE)

    def starting_map(self, leverages: Floats | None) -> Callable[[Floats], Floats]:
        """Return the map from (rows, vectors) residuals to the vectors that the draws transform."""
        if leverages is None or not self.needs_guard(leverages):
            return self.correct
        return Guard(self.nuisance, self.units, leverages)


class Guard:
    """It replaces H, to keep a high-leverage unit's error out of the other units' residuals.

    M spreads that error over all the other units. Their scores then share its sign, and flipping
    them separately makes one large error look like much independent evidence. The observed
    statistic depends on y only through M, so the draws may start from the residuals of any fit of
    Z. The guard takes a weighted fit that all but ignores the high-leverage units, which gives
    ``W^(-1/2) H^w M^w W^(1/2) e``. Here M^w and H^w are M and H for the columns ``W^(1/2) Z``.
    """

    def __init__(self, nuisance: Nuisance, units: Units, leverages: Floats):
        limit = heuristics.GUARD_FROM_LEVERAGE
        weights = (limit / np.maximum(leverages, limit)) ** heuristics.GUARD_STEEPNESS
        self._roots = np.sqrt(np.maximum(weights, heuristics.GUARD_MIN_WEIGHT))[units.codes]
        self._weighted = nuisance.reweighted(self._roots)
        self._correction = BlockFunction(self._weighted, units, inverse_root)

    def __call__(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix."""
        vectors = matrix.T * self._roots
        for _ in range(2):  # H^w would magnify the first pass's rounding error
            vectors = self._weighted.residualize(vectors)
        return self._correction(vectors.T) / self._roots[:, None]


# Step 3: the statistic


class Statistic(ABC):
    """A function of a residual vector that is large under the alternative.

    By Theorem 1, any such function gives an exact test of the global null.
    """

    name: str
    tolerance = TIE  # values this close, relatively, are tied
    slack = 0.0  # and so are those that differ by this share of the draws' mean size
    is_slow = False  # whether it is worth spreading over workers
    is_sum_of_squares = True  # whether, unstudentized, it grows with the square of e's length
    unit = 1.0  # the true loadings are this multiple of those used
    is_projection = False
    has_large_sample_theory = True
    depends_on_outcome = False  # whether the function itself is built from e
    loadings: Floats | None = None  # L, if it is `Quadratic` or its main part is
    is_chosen_on_outcome = False  # if so, it has no guarantee, whatever the group

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        self.e, self.studentizer, self.options = problem.e, studentizer, options
        self.width = studentizer.width(problem.rank)  # the floats needed for each draw

    @abstractmethod
    def evaluate(self, block: VectorBlock) -> Floats:
        """Return a value for each vector, or a row of values to `combine`."""

    def combine(self, observed: Floats, null: Floats, draws: Draws) -> tuple[float, Floats]:
        """Reduce the values of the data and of each draw to one number."""
        return float(observed[0]), null

    def leverages(self) -> Floats | None:
        """Return each unit's partial leverage on this statistic; None without a guard."""
        return None

    @cached_property
    def is_guarded(self) -> bool:
        return self.studentizer.needs_guard(self.leverages())

    def has_negative_variance(self) -> bool:
        return False

    def selected(self) -> Ints | None:
        """Return the tested columns that it chose on the data, if it chooses any."""
        return None


class Quadratic(Statistic):
    """The statistic ``|L'v|^2 / D(v)``, for fixed loadings L.

    The numerator covers both of the paper's statistics: the ridge fit of equation (7), and the
    projection ``|Av|^2`` of Section 3.
    """

    loadings: Floats

    def __init__(
        self,
        problem: NullProblem,
        studentizer: Studentizer,
        options: StatisticOptions,
        loadings: Floats,
    ):
        super().__init__(problem, studentizer, options)
        self.loadings = loadings

    @cached_property
    def kernel(self) -> Floats:
        return self.studentizer.kernel(self.loadings)

    def evaluate(self, block: VectorBlock) -> Floats:
        scores = block.vectors @ self.loadings
        numerator = np.einsum("bk,bk->b", scores, scores)
        if not self.studentizer.studentized:
            return safe_ratio(numerator, None)
        return safe_ratio(numerator, self.studentizer.variances(block, self.kernel).sum(axis=1))

    def signed_root(self, block: VectorBlock) -> Floats:
        """Return the statistic of a one-sided test, for which L has one column."""
        return np.copysign(np.sqrt(self.evaluate(block)), (block.vectors @ self.loadings)[:, 0])

    def leverages(self) -> Floats | None:
        studentizer = self.studentizer
        return studentizer.leverages(self.loadings, self.kernel) if studentizer.guarded else None

    def has_negative_variance(self) -> bool:
        studentizer = self.studentizer
        if studentizer.variance.is_one_way:
            return False
        return bool(studentizer.variances(studentizer.block(self.e[None]), self.kernel).sum() < 0)


class Projection(Quadratic):
    """The statistic of Procedure 2, step 1, with the A that projects on MX. So L is U."""

    name = "projection"
    is_projection = True

    def __init__(self, problem: NullProblem, studentizer: Studentizer, options: StatisticOptions):
        super().__init__(problem, studentizer, options, problem.tested)


def safe_ratio(numerator: Any, variance: Any) -> Floats:
    """Divide sums of squares, taking 0/0 as 0 and anything else over 0 as infinity.

    A two-way variance can be negative, and then its absolute value is used.
    """
    numerator = np.where(numerator > ZERO_SQUARE, numerator, 0.0)
    if variance is None:
        return numerator
    if np.min(variance) > ZERO_SQUARE:
        return numerator / variance
    degenerate, size = np.where(numerator > 0, np.inf, 0.0), np.abs(variance)
    return np.where(size > ZERO_SQUARE, numerator / np.maximum(size, ZERO_SQUARE), degenerate)


# Step 4: the draws


def transformed(
    statistic: Statistic, draws: Draws, ranges: Iterable[tuple[int, int]]
) -> Iterator[VectorBlock]:
    """Yield the vectors ``g H e`` for each range of draws; the guard may take the place of H.

    They stand for the paper's ``g y`` and ``g e``, in step 2 of its two procedures."""
    studentizer = statistic.studentizer
    corrected = studentizer.starting_map(statistic.leverages())(statistic.e[:, None]).T
    positions, signs = draws.identities
    for start, stop in ranges:
        vectors = draws.transform(corrected, start, stop)[0]
        # Plus and minus the identity take e itself, as H would keep them from tying with the data.
        here = slice(*np.searchsorted(positions, [start, stop]))
        vectors[positions[here] - start] = signs[here, None] * statistic.e
        yield studentizer.block(vectors)
        advance(stop - start)


def null_distribution(
    statistic: Statistic,
    draws: Draws,
    alternative: str = "two-sided",
    ranges: list[tuple[int, int]] | None = None,
) -> Floats:
    """Return the statistic in every draw, or in some consecutive `ranges` of them."""
    ranges = ranges or list(draws.blocks(statistic.width))
    first, values = ranges[0][0], np.empty(0)
    for (start, stop), block in zip(ranges, transformed(statistic, draws, ranges), strict=True):
        found = _evaluate(statistic, block, alternative)
        if start == first:
            values = np.empty((ranges[-1][1] - first, *found.shape[1:]))
        values[start - first : stop - first] = found
    return values


def _evaluate(statistic: Statistic, block: VectorBlock, alternative: str) -> Floats:
    if alternative == "two-sided":
        return statistic.evaluate(block)
    assert isinstance(statistic, Quadratic)
    return statistic.signed_root(block)


# Step 5: the p-value


def pvalue_of(hits: Any, count: int, enumerated: bool) -> Any:
    """Turn the number of draws that are at least as extreme as the data into a p-value.

    This is equation (4) for a whole group, and (6) for random draws. The paper counts strictly
    larger draws. Ties count here too, which keeps the level if the statistic is discrete.
    """
    return hits / count if enumerated else (hits + 1) / (count + 1)


def lowered(values: Any, tolerance: float = TIE) -> Any:
    """Return the least values that still tie with `values`."""
    return values * (1 - tolerance * np.sign(values))


def at_least(null: Any, observed: Any, tolerance: float = TIE, slack: float = 0.0) -> Bools:
    """Tell which draws are as large as the data's statistic. Rounding never breaks a tie."""
    return null >= lowered(observed, tolerance) - slack


@dataclass(frozen=True, eq=False)
class TestResult:
    """An observed statistic, its value in each draw, and the p-value that they give."""

    statistic: float
    null: Floats
    pvalue: float
    tied: float  # the share of draws that equal the statistic
    enumerated: bool
    method: str = ""
    statistic_name: str = ""
    selected: Ints | None = None  # the columns that the statistic chose
    parts: tuple["TestResult", ...] = ()  # all the results, if this has the largest p-value of them

    @classmethod
    def count(
        cls,
        statistic: float,
        null: Floats,
        draws: Draws,
        *,
        lower_tail: bool = False,
        tolerance: float = TIE,
        slack: float = 0.0,
    ) -> "TestResult":
        above = at_least(null, statistic, tolerance, slack)
        below = null <= -lowered(-statistic, tolerance) + slack
        hits = np.count_nonzero(below if lower_tail else above)
        pvalue = pvalue_of(hits, draws.count, draws.enumerated)
        tied = np.count_nonzero(above & below) / len(null)
        return cls(float(statistic), null, float(pvalue), float(tied), draws.enumerated)

    def scaled(self, factor: float) -> "TestResult":
        if factor == 1:
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            return replace(self, statistic=self.statistic * factor, null=self.null * factor)


def run_test(
    statistic: Statistic,
    draws: Draws,
    alternative: str = "two-sided",
    null: Floats | None = None,
    observed: Floats | None = None,
) -> TestResult:
    """Run the test. A caller that has a quicker way to the `null_distribution` passes it in.

    If that way rounds differently, it passes its `observed` value too, so that ties stay ties.
    """
    if observed is None:
        observed = _evaluate(statistic, statistic.studentizer.block(statistic.e[None]), alternative)
    if null is None:
        null = null_distribution(statistic, draws, alternative)
    value, null = statistic.combine(observed, null, draws)
    slack = 0.0
    if statistic.slack and (sizes := np.abs(null[np.isfinite(null)])).size:
        slack = statistic.slack * float(sizes.mean())
    is_lower = alternative == "less"
    return TestResult.count(
        value, null, draws, lower_tail=is_lower, tolerance=statistic.tolerance, slack=slack
    )
