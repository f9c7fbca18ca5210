"""The statistic ``N / D`` in every draw and at every null value, for confidence intervals.

As the null value of one coefficient changes, e moves along a line ``a + t b``, and each draw's
statistic traces a curve in t. `line_curves` finds the curves of many tests, in as few passes over
the draws as memory allows.

With many independent flips, D costs most of the time, yet hardly varies from draw to draw. So the
draws are *screened*: N is computed for all of them, D is bounded by a `VarianceBand`, and D is
evaluated only for the draws whose comparison with the data the band leaves open.

The band comes from writing D as a quadratic form in the signs g. Apart from a term that no flip
changes, D is ``g'Ag`` for a small matrix A. With F its Frobenius norm and s its largest singular
value, ``|g'Ag - tr A|`` exceeds ``2 F sqrt(x) + 4 s x`` with a chance of at most
``2 exp(-x)``. That is the Hanson-Wright inequality. Its constants are those of Laurent and Massart
(2000, Lemma 1) for normal variables, applied to A without its diagonal, whose norm is at most 2s.
Signs give that form a smaller moment-generating function, as ``cosh(u) <= exp(u^2 / 2)`` for each
in turn. To cover the whole line, a and b are given signs of their own, which makes one matrix of
twice the size. Its norms bound those of every unit combination of the two.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.fast.ratio import QuadraticRatio, RatioTerms, null_terms, route_for
from invreg.core.fast.sign_sums import ExpandedPlan, SignPlan, products
from invreg.core.fast.sparse import SparseScores
from invreg.core.groups.base import Draws
from invreg.core.groups.signs import ChosenFlips, are_independent_flips
from invreg.core.intervals.curves import Curves
from invreg.core.linalg.projections import Nuisance
from invreg.core.signflip import NullProblem, Studentizer
from invreg.core.tolerances import BAND_FAILURE, BAND_MARGIN, ZERO_SQUARE
from invreg.resources import advance, drawing

_CELLS_PER_PASS = 16_000_000  # tests share a pass over the draws up to this many floats
# The variance is bounded at this many angles. Between them, the bound grows by 1 / cos(gap).
_DIRECTIONS = 16
# The exponent x of the tail bound. All those bounds, and the eight that probes add, then hold
# together with probability 1 - BAND_FAILURE.
_TAIL = float(np.log((2 * _DIRECTIONS + 8) / BAND_FAILURE))
_PROBES, _POWERS = 16, 8  # the random vectors that bound the norms of A, and the products of each

CurvePair = tuple[Curves, Curves]  # the curves of the draws, and the curve of the data
Studentize = Callable[[NullProblem], Studentizer]


@dataclass(frozen=True, eq=False)
class VarianceBand:
    """The bounds ``centre - radius <= D <= centre + radius``, each as a line's three products."""

    centre: Floats
    radius: Floats


class ScreenedCurves(Curves):
    """Curves in which the band's centre stands in for each draw's D, until that is evaluated.

    Every numerator is exact. `compute` gives the products of D for draws by their numbers. A reader
    of these curves must first `evaluate` each draw on which the two `extremes` disagree.
    """

    bottom: Floats

    def __init__(self, centred: Curves, band: VarianceBand, compute: Callable[[Ints], Floats]):
        super().__init__(centred.top, centred.bottom, centred.indefinite, centred.is_guarded)
        self._band, self._compute = band, compute
        self.evaluated = np.zeros(centred.count, dtype=bool)

    @property
    def width(self) -> float:
        """The largest distance of D from the centre near the estimate, relative to the centre."""
        return float(self._band.radius[0] / self._band.centre[0])

    def extremes(self) -> tuple[Curves, Curves]:
        """Return the curves with the least and with the largest D that each draw can have."""
        radius = self._band.radius[:, None] * ~self.evaluated
        least = Curves(self.top, self.bottom - radius, self.indefinite)
        return least, Curves(self.top, self.bottom + radius, self.indefinite)

    def evaluate(self, wanted: Bools) -> None:
        numbers = np.flatnonzero(wanted & ~self.evaluated)
        if len(numbers):
            self.bottom[:, numbers] = self._compute(numbers)
            self.evaluated[numbers] = True

    def whole(self) -> Curves:
        self.evaluate(~self.evaluated)
        return Curves(self.top, self.bottom, self.indefinite, self.is_guarded)


@dataclass(frozen=True, eq=False)
class _ScreenedTest:
    """All that is kept of a test whose pass over the draws needs only its numerators."""

    numerators: SignPlan
    band: VarianceBand
    observed: Curves
    compute: Callable[[Ints], Floats]


def line_curves(problems: Iterable[NullProblem], studentize: Studentize) -> Iterator[CurvePair]:
    """Yield the projection statistic's curves along ``e + t * direction``, for each problem."""
    waiting: list[QuadraticRatio | _ScreenedTest] = []
    cells, draws = 0, None
    for problem in problems:
        if draws is not None and problem.draws is not draws:
            yield from _run_tests(waiting, draws)
            cells = 0
        draws, ratio = problem.draws, _ratio_on_line(problem, studentize)
        if (band := variance_band(ratio, draws)) is None:
            waiting.append(ratio)
            cells += 3 * (problem.nuisance.basis.size + 2 * len(problem.e)) + 5 * draws.count
        else:
            numerators, observed = ratio.plan("numerator", draws), _curves(ratio, ratio.observed)
            compute = partial(_denominators, _without_basis(problem), studentize)
            waiting.append(_ScreenedTest(numerators, band, observed, compute))
            cells += numerators.terms.size + 5 * draws.count
            # The progress bar counts a third each for the band, the numerators and the rest.
            advance(draws.count // 3)
        del ratio
        # A subgroup's sums take no pass over the draws, so its tests gain nothing by waiting.
        if cells > _CELLS_PER_PASS or draws.sampler == "subgroup":
            yield from _run_tests(waiting, draws)
            cells = 0
    if draws is not None:
        yield from _run_tests(waiting, draws)


def _ratio_on_line(problem: NullProblem, studentize: Studentize) -> QuadraticRatio:
    line = np.vstack([problem.e, problem.direction])
    return QuadraticRatio(studentize(problem), problem.tested, line, is_line=True)


def _curves(ratio: QuadraticRatio, terms: RatioTerms) -> Curves:
    top = terms.top if terms.signed is None else terms.signed
    indefinite = not ratio.studentizer.variance.is_one_way
    return Curves.cleaned(top, terms.bottom, indefinite, ratio.is_guarded)


def _run_tests(waiting: list[QuadraticRatio | _ScreenedTest], draws: Draws) -> Iterator[CurvePair]:
    """Yield the curves of the waiting tests in order, and empty the list."""
    ratios = [test for test in waiting if isinstance(test, QuadraticRatio)]
    nulls = iter(null_terms(ratios, draws) if ratios else [])
    plans = [test.numerators for test in waiting if isinstance(test, _ScreenedTest)]
    numerators = _numerators(plans, draws)
    for test in waiting:
        if isinstance(test, QuadraticRatio):
            yield _curves(test, next(nulls)), _curves(test, test.observed)
            continue
        centre, observed = np.tile(test.band.centre[:, None], draws.count), test.observed
        centred = Curves.cleaned(next(numerators), centre, observed.indefinite, observed.is_guarded)
        yield ScreenedCurves(centred, test.band, test.compute), observed
        advance(draws.count - 2 * (draws.count // 3))
    waiting.clear()


def _numerators(plans: list[SignPlan], draws: Draws) -> Iterator[Floats]:
    """Yield each plan's `Curves.top`, from one pass over the draws."""
    edges = np.cumsum([0, *(len(plan.terms) for plan in plans)])
    all_sums, reported = np.empty((edges[-1], draws.count)), 0
    for start, stop, sums in draws.sums(np.vstack([plan.terms for plan in plans])):
        all_sums[:, start:stop] = sums
        advance(len(plans) * (stop // 3 - reported))
        reported = stop // 3
    for plan, sums in zip(plans, np.split(all_sums, edges[1:-1]), strict=True):
        scores = plan.finish(sums, is_line=True)[0]
        yield scores[:, 0].copy() if scores.shape[1] == 1 else products(scores, is_line=True)


def _denominators(
    rebuild: Callable[[], NullProblem], studentize: Studentize, numbers: Ints
) -> Floats:
    """Return the products that make D, for the draws with these `numbers`."""
    problem = rebuild()
    with drawing(len(numbers)):
        ratio = _ratio_on_line(problem, studentize)
        terms = null_terms([ratio], ChosenFlips(problem.draws, numbers))[0]
    assert terms.bottom is not None
    return terms.bottom


def _without_basis(problem: NullProblem) -> Callable[[], NullProblem]:
    """Free the controls' basis, and return a function that rebuilds the problem on demand."""
    recipe = problem.nuisance.recipe
    if recipe is None:
        return lambda: problem
    light = replace(problem, nuisance=Nuisance(np.zeros((len(problem.e), 0))))
    return lambda: replace(light, nuisance=recipe())


def variance_band(ratio: QuadraticRatio, draws: Draws) -> VarianceBand | None:
    """Return a band for a ratio along a line, or None if no band would save time."""
    studentizer, kernel = ratio.studentizer, ratio.kernel
    if kernel is None or not are_independent_flips(draws):
        return None
    rank = studentizer.nuisance.rank
    if (
        draws.count < heuristics.SCREEN_FROM_DRAWS
        or draws.units.count < heuristics.SCREEN_FROM_UNITS
        or rank < heuristics.SCREEN_FROM_CONTROLS
    ):
        return None
    route = route_for(draws, studentizer, kernel, len(ratio.starts))
    arrays = ratio.loadings, kernel, ratio.starts
    if route == "expanded" and heuristics.SCREEN_DRAWS_PER_CONTROL * rank <= draws.count:
        return _band_from_factors(ExpandedPlan(studentizer, studentizer.units, *arrays))
    return _band_from_probes(SparseScores(studentizer, *arrays))


def _band_from_factors(plan: ExpandedPlan) -> VarianceBand | None:
    """Find the norms of A exactly. It has a small rank, as it is the matrix of the form z'y."""
    constant, factors = plan.factors()
    if constant[::2].min() <= ZERO_SQUARE:
        return None
    q, grams = factors.shape[1] // 2, [part @ part.T for part in factors]
    traces = np.array([[np.vdot(left[:q], right[q:]) for right in factors] for left in factors])
    for weight in heuristics.SCREEN_DIRECTION_WEIGHTS:
        scales = np.sqrt([1, weight] / constant[::2])
        gram = scales[0] ** 2 * grams[0] + scales[1] ** 2 * grams[1]
        # A stays the same if one factor grows as the other shrinks. Equal sizes lose few digits.
        sizes = np.sqrt([np.trace(gram[:q, :q]), np.trace(gram[q:, q:])]) + ZERO_SQUARE
        squares, axes = np.linalg.eigh(gram / np.outer(sizes.repeat(q), sizes.repeat(q)))
        root = axes * np.sqrt(np.maximum(squares, 0.0))
        half = root[:q].T @ root[q:] * sizes.prod() / 2
        values = np.abs(np.linalg.eigvalsh(half + half.T))
        norms = float(np.linalg.norm(values)), values.max()
        if band := _band_from_norms(constant + _line_products(traces), scales, *norms):
            return band
    return None


def _band_from_probes(scores: SparseScores) -> VarianceBand | None:
    """Bound the norms of A from its products with normal vectors, which a fixed seed gives."""
    from scipy.special import gammaincinv

    diagonals = scores.diagonals()
    constant = _line_products(diagonals.sum(axis=2))
    if constant[::2].min() <= ZERO_SQUARE:
        return None
    scales = constant[::2] ** -0.5

    def times(weights: Floats) -> Floats:
        weights = weights * scales[:, None, None]
        product = scores.form_times(weights) - np.einsum("ijc,jcb->icb", diagonals, weights)
        return product * scales[:, None, None]

    probes = np.random.default_rng(0).standard_normal((2, diagonals.shape[2], _PROBES))
    first = power = times(probes)
    estimate = float(np.linalg.norm(first)) / np.sqrt(_PROBES)  # of F
    if 2 * estimate * np.sqrt(_TAIL) > heuristics.SCREEN_MAX_WIDTH / 3:
        return None  # the other terms of the band's width are larger still
    for _ in range(_POWERS - 1):
        power = times(power)
    # The probes' squared length along A's first axis is a chi-square, and so above this.
    min_chi_square = 2 * gammaincinv(_PROBES / 2, np.exp(-_TAIL))
    largest = float(np.vdot(power, power) / min_chi_square) ** (0.5 / _POWERS)
    # Laurent and Massart's lower tail is ``estimate^2 >= F^2 - 2 slack F``.
    slack = largest * np.sqrt(_TAIL / _PROBES)
    frobenius = slack + np.hypot(slack, estimate)
    # Hutchinson's estimates of the traces are forms in the probes. Each obeys the same inequality.
    traces = np.einsum("icb,jcb->ij", probes, first) / np.outer(scales, scales) / _PROBES
    trace_error = 2 * frobenius * np.sqrt(_TAIL / _PROBES) + 2 * largest * _TAIL / _PROBES
    centre = constant + _line_products(traces)
    return _band_from_norms(centre, scales, frobenius, largest, 2 * trace_error)


def _band_from_norms(
    centre: Floats, scales: Floats, frobenius: float, largest: float, centre_error: float = 0
) -> VarianceBand | None:
    """Return the band, unless it is too wide, from the norms of A for a and b times `scales`."""
    deviation = 2 * frobenius * np.sqrt(_TAIL) + 4 * largest * _TAIL
    radius = deviation / np.cos(np.pi / _DIRECTIONS) + centre_error + BAND_MARGIN
    band = VarianceBand(centre, radius * np.array([scales[0] ** -2, 0.0, scales[1] ** -2]))
    # The band is narrow enough all along the line if this form is positive definite.
    aa, ab, bb = heuristics.SCREEN_MAX_WIDTH * centre - band.radius
    return band if aa > 0 and aa * bb > ab * ab else None


def _line_products(matrix: Floats) -> Floats:
    return np.array([matrix[0, 0], (matrix[0, 1] + matrix[1, 0]) / 2, matrix[1, 1]])
