"""Bounds on D that hold in every draw of many independent flips, all along a line.

D is a quadratic form in the signs. Less the part that would be there without M, which no flip
changes, it is ``g'Ag`` for a small matrix A. With F its Frobenius norm and s its largest singular
value, ``|g'Ag - tr A|`` exceeds ``2 F sqrt(x) + 4 s x`` with chance at most ``2 exp(-x)``. That is
the Hanson-Wright inequality. Its constants are those of Laurent and Massart (2000, Lemma 1) for
normal variables, applied to A without its diagonal, whose norm is at most 2s. There signs have the
smaller moment-generating function, since ``cosh(b) <= exp(b^2 / 2)`` for each in turn.

The two vectors of a line are given signs of their own, which makes one matrix of twice the size.
Its norms bound those of every unit combination of the two.

Curves whose denominators are computed only for the draws in which they could matter.

The curves of many tests along their lines, from as few passes over the draws as fit.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core import heuristics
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

# A 2 by 2 form is bounded by its values in this many directions, over the cosine of their gap.
_DIRECTIONS = 16
_TAIL = float(np.log((2 * _DIRECTIONS + 8) / BAND_FAILURE))  # x; eight more bounds use probes
# A small weight for the line's direction narrows the band near the estimate, and widens it far out.
_FAR_WEIGHTS = 0.1, 0.4, 1.0
_PROBES, _POWERS = 16, 8

_CELLS_PER_PASS = 16_000_000  # coefficients share a pass over the draws up to this many floats
Pair = tuple[Curves, Curves]
Studentize = Callable[[NullProblem], Studentizer]


@dataclass(frozen=True, eq=False)
class VarianceBand:
    """The products aa, ab and bb of ``centre - reach <= D <= centre + reach``."""

    centre: Floats
    reach: Floats


def variance_band(ratio: QuadraticRatio, draws: Draws) -> VarianceBand | None:
    """Return a band for a ratio along a line; None if there is none that would save time."""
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
        return _from_factors(ExpandedPlan(studentizer, studentizer.units, *arrays))
    return _from_probes(SparseScores(studentizer, *arrays))


def _band(
    centre: Floats, scales: Floats, frobenius: float, largest: float, more: float = 0
) -> VarianceBand | None:
    """Take the norms of A for the vectors times `scales`. None if the band is too wide."""
    deviation = 2 * frobenius * np.sqrt(_TAIL) + 4 * largest * _TAIL
    reach = deviation / np.cos(np.pi / _DIRECTIONS) + more + BAND_MARGIN
    band = VarianceBand(centre, reach * np.array([scales[0] ** -2, 0.0, scales[1] ** -2]))
    aa, ab, bb = heuristics.SCREEN_MAX_WIDTH * centre - band.reach
    return band if aa > 0 and aa * bb > ab * ab else None


def _from_factors(plan: ExpandedPlan) -> VarianceBand | None:
    """A is the symmetric part of Z'Y, for the terms Z and Y of z and y. Its rank is small."""
    constant, factors = plan.factors()
    if constant[::2].min() <= ZERO_SQUARE:
        return None
    q, grams = factors.shape[1] // 2, [part @ part.T for part in factors]
    traces = np.array([[np.vdot(left[:q], right[q:]) for right in factors] for left in factors])
    for weight in _FAR_WEIGHTS:
        scales = np.sqrt([1, weight] / constant[::2])
        gram = scales[0] ** 2 * grams[0] + scales[1] ** 2 * grams[1]
        # Z'Y stays the same if Z grows as Y shrinks, and equal sizes keep the digits of both.
        sizes = np.sqrt([np.trace(gram[:q, :q]), np.trace(gram[q:, q:])]) + ZERO_SQUARE
        squares, axes = np.linalg.eigh(gram / np.outer(sizes.repeat(q), sizes.repeat(q)))
        root = axes * np.sqrt(np.maximum(squares, 0.0))
        half = root[:q].T @ root[q:] * sizes.prod() / 2
        values = np.abs(np.linalg.eigvalsh(half + half.T))
        norms = float(np.linalg.norm(values)), values.max()
        if band := _band(constant + _products(traces), scales, *norms):
            return band
    return None


def _from_probes(scores: SparseScores) -> VarianceBand | None:
    """A is known only through its products. Normal vectors, from a fixed seed, bound its norms."""
    from scipy.special import gammaincinv

    diagonals = scores.diagonals()
    constant = _products(diagonals.sum(axis=2))
    if constant[::2].min() <= ZERO_SQUARE:
        return None
    scales = constant[::2] ** -0.5

    def times(weights: Floats) -> Floats:
        weights = weights * scales[:, None, None]
        product = scores.form_times(weights) - np.einsum("ijc,jcb->icb", diagonals, weights)
        return product * scales[:, None, None]

    probes = np.random.default_rng(0).standard_normal((2, diagonals.shape[2], _PROBES))
    first = power = times(probes)
    seen = float(np.linalg.norm(first)) / np.sqrt(_PROBES)
    if (
        2 * seen * np.sqrt(_TAIL) > heuristics.SCREEN_MAX_WIDTH / 3
    ):  # the other terms are larger still
        return None
    for _ in range(_POWERS - 1):
        power = times(power)
    # The probes' squared length along A's first axis is a chi-square, and so above this.
    least = 2 * gammaincinv(_PROBES / 2, np.exp(-_TAIL))
    largest = float(np.vdot(power, power) / least) ** (0.5 / _POWERS)
    # Laurent and Massart's lower tail is ``seen^2 >= F^2 - 2 slack F``.
    slack = largest * np.sqrt(_TAIL / _PROBES)
    frobenius = slack + np.hypot(slack, seen)
    # Hutchinson's estimates of the traces are forms in the probes. Each obeys the same inequality.
    traces = np.einsum("icb,jcb->ij", probes, first) / np.outer(scales, scales) / _PROBES
    error = 2 * frobenius * np.sqrt(_TAIL / _PROBES) + 2 * largest * _TAIL / _PROBES
    return _band(constant + _products(traces), scales, frobenius, largest, 2 * error)


def _products(matrix: Floats) -> Floats:
    return np.array([matrix[0, 0], (matrix[0, 1] + matrix[1, 0]) / 2, matrix[1, 1]])


class ScreenedCurves(Curves):
    """Every draw has its own numerator. Until it is settled, the band's centre stands for its D.

    `compute` gives the products of D for draws by number. Whoever reads these curves must first
    settle each draw on which the two `extremes` give different answers.
    """

    bottom: Floats

    def __init__(self, centred: Curves, band: VarianceBand, compute: Callable[[Ints], Floats]):
        super().__init__(centred.top, centred.bottom, centred.indefinite, centred.is_guarded)
        self._band, self._compute = band, compute
        self.settled = np.zeros(centred.count, dtype=bool)

    @property
    def width(self) -> float:
        """How far D may be from the centre near the estimate, as a share of it."""
        return float(self._band.reach[0] / self._band.centre[0])

    def extremes(self) -> tuple[Curves, Curves]:
        """Return the curves with the least and with the largest D that each draw can have."""
        top, bottom = self.top, self.bottom
        reach = self._band.reach[:, None] * ~self.settled
        return Curves(top, bottom - reach, self.indefinite), Curves(
            top, bottom + reach, self.indefinite
        )

    def settle(self, wanted: Bools) -> None:
        numbers = np.flatnonzero(wanted & ~self.settled)
        if len(numbers):
            self.bottom[:, numbers] = self._compute(numbers)
            self.settled[numbers] = True

    def whole(self) -> Curves:
        self.settle(~self.settled)
        return Curves(self.top, self.bottom, self.indefinite, self.is_guarded)


@dataclass(frozen=True, eq=False)
class _Screened:
    """What is kept of a test whose pass over the draws needs only its numerators."""

    numerators: SignPlan
    band: VarianceBand
    observed: Curves
    compute: Callable[[Ints], Floats]


def line_curves(problems: Iterable[NullProblem], studentize: Studentize) -> Iterator[Pair]:
    """Yield the draws' and the data's projection statistic along ``e + t * direction``."""
    waiting: list[QuadraticRatio | _Screened] = []
    cells, draws = 0, None
    for problem in problems:
        if draws is not None and problem.draws is not draws:
            yield from _run(waiting, draws)
            cells = 0
        draws, ratio = problem.draws, _ratio(problem, studentize)
        if (band := variance_band(ratio, draws)) is None:
            waiting.append(ratio)
            cells += 3 * (problem.nuisance.basis.size + 2 * len(problem.e)) + 5 * draws.count
        else:
            numerators, observed = ratio.plan("numerator", draws), _curves(ratio, ratio.observed)
            compute = partial(_denominators, _without_basis(problem), studentize)
            waiting.append(_Screened(numerators, band, observed, compute))
            cells += numerators.terms.size + 5 * draws.count
            advance(draws.count // 3)
        del ratio
        if cells > _CELLS_PER_PASS or draws.sampler == "subgroup":  # which has no pass
            yield from _run(waiting, draws)
            cells = 0
    if draws is not None:
        yield from _run(waiting, draws)


def _ratio(problem: NullProblem, studentize: Studentize) -> QuadraticRatio:
    line = np.vstack([problem.e, problem.direction])
    return QuadraticRatio(studentize(problem), problem.tested, line, is_line=True)


def _curves(ratio: QuadraticRatio, terms: RatioTerms) -> Curves:
    flags = not ratio.studentizer.variance.is_one_way, ratio.is_guarded
    return Curves.cleaned(terms.top if terms.signed is None else terms.signed, terms.bottom, *flags)


def _run(waiting: list[QuadraticRatio | _Screened], draws: Draws) -> Iterator[Pair]:
    """Yield the curves of the waiting tests in order, and empty the list."""
    ratios = [test for test in waiting if isinstance(test, QuadraticRatio)]
    nulls = iter(null_terms(ratios, draws) if ratios else [])
    tops = _numerators([test.numerators for test in waiting if isinstance(test, _Screened)], draws)
    for test in waiting:
        if isinstance(test, QuadraticRatio):
            yield _curves(test, next(nulls)), _curves(test, test.observed)
            continue
        centre, seen = np.tile(test.band.centre[:, None], draws.count), test.observed
        centred = Curves.cleaned(next(tops), centre, seen.indefinite, seen.is_guarded)
        yield ScreenedCurves(centred, test.band, test.compute), seen
        advance(draws.count - 2 * (draws.count // 3))
    waiting.clear()


def _numerators(plans: list[SignPlan], draws: Draws) -> Iterator[Floats]:
    edges = np.cumsum([0, *(len(plan.terms) for plan in plans)])
    found, shown = np.empty((edges[-1], draws.count)), 0
    for start, stop, sums in draws.sums(np.vstack([plan.terms for plan in plans])):
        found[:, start:stop] = sums
        advance(len(plans) * (stop // 3 - shown))
        shown = stop // 3
    for plan, sums in zip(plans, np.split(found, edges[1:-1]), strict=True):
        scores = plan.finish(sums, is_line=True)[0]
        yield scores[:, 0].copy() if scores.shape[1] == 1 else products(scores, is_line=True)


def _denominators(
    deferred: Callable[[], NullProblem], studentize: Studentize, numbers: Ints
) -> Floats:
    problem = deferred()
    with drawing(len(numbers)):
        terms = null_terms([_ratio(problem, studentize)], ChosenFlips(problem.draws, numbers))[0]
    assert terms.bottom is not None
    return terms.bottom


def _without_basis(problem: NullProblem) -> Callable[[], NullProblem]:
    """Free the controls' basis, and return a function that rebuilds the problem on demand."""
    recipe = problem.nuisance.recipe
    if recipe is None:
        return lambda: problem
    light = replace(problem, nuisance=Nuisance(np.zeros((len(problem.e), 0))))
    return lambda: replace(light, nuisance=recipe())
