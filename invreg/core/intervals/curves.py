"""Each draw's statistic as a function of the null value, and where it crosses the data's.

As the null value changes, the residuals move along a line ``e = r + t u``. The statistic of step 3
in `signflip` is then a ratio ``N(t) / D(t)`` of two quadratics, which `Curves` holds for every
draw. A draw's curve meets the data's at the roots of a polynomial of degree four at most. Between
such roots the number of draws that are at least as extreme as the data is constant, and
`count_crossings` finds that step function exactly, with no grid of null values.

The root finders solve many polynomials at once, with coefficients from the constant term up. They
may return extra points that are not roots, which is harmless, as the pieces between are tested.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from math import comb

import numpy as np

from invreg._typing import Bools, Floats, Ints, Pieces
from invreg.core.groups.base import MOST_HELD, WINDOW
from invreg.core.signflip import safe_ratio
from invreg.core.tolerances import CANCELLED, FERRARI_LIMIT, HORIZON, ROUNDING, ZERO_SQUARE
from invreg.storage import Stored

_CHUNK = 4096  # draws whose roots are found at a time
_BIN_GAP = 1e4 * ROUNDING  # crossings this close, relatively, are kept in one bin
_SPLITTING_STEPS = 8  # iterations of `_by_sizes`


@dataclass(frozen=True, eq=False)
class Curves(Stored, kind="Curves"):
    """The statistic ``N(t) / D(t)``, with one curve for each draw (last axis) or one for all."""

    top: Floats  # N: n0 and n1 of ``(n0 + n1 t)^2``, whose root has a sign; or else as D
    bottom: Floats | None  # D: d0, d1 and d2 of ``d0 + 2 d1 t + d2 t^2``; None if D is 1
    indefinite: bool = False  # whether D can be negative, so that its absolute value is taken
    is_guarded: bool = False  # whether the guard changed the draws

    @classmethod
    def cleaned(cls, top: Floats, bottom: Floats | None, *flags: bool) -> "Curves":
        """Clear the rounding noise from terms that are zero, so that exact ties stay ties."""
        if len(top) == 2:
            for row in top:
                row[np.abs(row) <= np.sqrt(ZERO_SQUARE)] = 0.0
        return cls(top, bottom, *flags)

    @property
    def has_sign(self) -> bool:
        return len(self.top) == 2

    @property
    def count(self) -> int:
        return self.top.shape[1]

    def __getitem__(self, chunk: slice) -> "Curves":
        if self.count == 1:
            return self
        bottom = None if self.bottom is None else self.bottom[:, chunk]
        return Curves(self.top[:, chunk], bottom, self.indefinite)

    def at(self, t: Floats) -> Floats:
        bottom = None if self.bottom is None else _square_along(self.bottom, t, self.indefinite)
        if self.has_sign:
            return safe_ratio(np.square(self.top[0] + self.top[1] * t), bottom)
        return safe_ratio(_square_along(self.top, t), bottom)

    def signed_root_at(self, t: Floats) -> Floats:
        return np.copysign(np.sqrt(self.at(t)), self.top[0] + self.top[1] * t)

    def polynomials(self, step: float) -> tuple[Floats, Floats]:
        """Return the coefficients of N and D in powers of ``t / step``, both over ``step^2``."""
        powers = np.array([[step**-2], [2 / step], [1.0]])
        bottom = np.ones((1, 1)) if self.bottom is None else self.bottom * powers
        if not self.has_sign:
            return self.top * powers, bottom
        line = self.top * np.array([[1 / step], [1.0]])
        return multiply(line, line), bottom


def _square_along(products: Floats, t: Floats, indefinite: bool = False) -> Floats:
    """Return a quadratic form at ``a + t b``, from its products aa, ab and bb."""
    outer = products[0] + products[2] * (t * t)
    total = outer + 2 * products[1] * t
    if indefinite:
        total, outer = np.abs(total), np.abs(outer)
    total[total < CANCELLED * outer] = 0.0
    return total


class RecomputedCurves:
    """Curves that are too many to hold in memory, and so are computed for one window at a time.

    `compute` takes a window's first draw, and gives the curves of its draws and of the data.
    """

    def __init__(self, count: int, compute: Callable[[int], tuple[Curves, Curves]]):
        self.count, self._compute = count, compute
        self._start, self._held = 0, compute(0)
        self.indefinite, self.is_guarded = self._held[0].indefinite, self._held[0].is_guarded

    def side(self, which: int) -> "Curves | CurvesOnDemand":
        """Return the draws' curves for 0, and the data's for 1."""
        held = self._held[which]
        return held if held.count == 1 else CurvesOnDemand(self, which)

    def within_window(self, chunk: slice, which: int) -> Curves:
        start = chunk.start - chunk.start % WINDOW
        if start != self._start:
            self._held, self._start = self._compute(start), start
        return self._held[which][chunk.start - start : chunk.stop - start]


class CurvesOnDemand:
    """One side of `RecomputedCurves`. A slice must lie within one window, as aligned chunks do."""

    def __init__(self, source: RecomputedCurves, which: int):
        self._source, self._which, self.count = source, which, source.count
        self.indefinite, self.is_guarded = source.indefinite, source.is_guarded

    def __getitem__(self, chunk: slice) -> Curves:
        return self._source.within_window(chunk, self._which)

    def whole(self) -> Curves:
        first = self[0:1]
        top = np.empty((len(first.top), self.count))
        bottom = None if first.bottom is None else np.empty((3, self.count))
        for start in range(0, self.count, WINDOW):
            part = self[start : start + WINDOW]
            top[:, start : start + WINDOW] = part.top
            if bottom is not None:
                bottom[:, start : start + WINDOW] = part.bottom
        return Curves(top, bottom, self.indefinite, self.is_guarded)


@dataclass(frozen=True, eq=False)
class Steps:
    """A step function: `counts[i]` holds from `edges[i]` to `edges[i + 1]`."""

    edges: Floats
    counts: Ints

    def pieces(self, inside: Bools) -> Pieces:
        """Join neighbouring steps that are `inside` into intervals."""
        ends = self.edges[np.flatnonzero(np.diff(inside, prepend=False, append=False))]
        return list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Bins:
    """The intervals between `edges`, with the count at the start of each and bounds within it."""

    edges: Floats
    at_start: Ints
    least: Ints
    most: Ints


def count_crossings(
    n_draws: int,
    roots: Callable[[slice], Floats],
    counts: Callable[[slice, Floats], Bools],
    matters: Callable[[Bins], Bools],
) -> Steps:
    """Return the number of draws that are at least as extreme as the data, as a function of t.

    For a range of draws, `roots` gives the points where each may cross the data, and `counts` tells
    whether each is at least as extreme at given points. That is the test's own comparison, so the
    steps always agree with the test. With very many draws, a first pass only bins the crossings.
    They are then resolved in the bins that `matters` picks, and any other bin is one step, with the
    count at its start.
    """

    def crossings() -> Iterator[tuple[int, Floats, Floats]]:
        for start in range(0, n_draws, _CHUNK):
            chunk = slice(start, min(start + _CHUNK, n_draws))
            breaks = roots(chunk)
            breaks = _sort_columns(np.where(np.abs(breaks) < HORIZON, breaks, np.inf))
            sides, real = counts(chunk, _points_between(breaks)), breaks < HORIZON
            rises, falls = real & (sides[1:] > sides[:-1]), real & (sides[1:] < sides[:-1])
            yield int(np.count_nonzero(sides[0])), breaks[rises], breaks[falls]

    if n_draws <= MOST_HELD:
        leftmost, ups, downs = zip(*crossings(), strict=True)
        return _steps(sum(leftmost), np.concatenate(ups), np.concatenate(downs))
    bins = _binned(crossings())
    wanted, resolved = matters(bins), []
    for _, *both in crossings():
        resolved.append([at[wanted[np.searchsorted(bins.edges, at, "right") - 1]] for at in both])
    fine = _steps(0, *(np.concatenate(kind) for kind in zip(*resolved, strict=True)))
    edges = np.union1d(bins.edges, fine.edges)
    bin_numbers = np.searchsorted(bins.edges, edges[:-1], "right") - 1
    so_far = fine.counts[np.searchsorted(fine.edges, edges[:-1], "right") - 1]
    before = fine.counts[np.maximum(np.searchsorted(fine.edges, bins.edges[:-1]) - 1, 0)]
    return Steps(edges, bins.at_start[bin_numbers] + so_far - before[bin_numbers])


def _binned(crossings: Iterator[tuple[int, Floats, Floats]]) -> Bins:
    """Count the crossings in bins. The first chunk sets the edges, so that they fill evenly."""
    first = next(crossings)
    edges = np.unique(np.concatenate([*first[1:], [-np.inf, np.inf]]))
    # Crossings that all draws have in common, up to rounding, must not straddle an edge.
    apart = np.diff(edges[1:-1]) > _BIN_GAP * np.abs(edges[2:-1])
    edges = np.concatenate([[-np.inf], ((edges[1:-2] + edges[2:-1]) / 2)[apart], [np.inf]])
    leftmost, totals = 0, np.zeros((2, len(edges) - 1), dtype=np.intp)
    for start, *both in chain([first], crossings):
        leftmost += start
        for total, at in zip(totals, both, strict=True):
            total += np.bincount(np.searchsorted(edges, at, "right") - 1, minlength=len(total))
    rises, falls = totals
    at_start = leftmost + np.cumsum(rises - falls) - (rises - falls)
    return Bins(edges, at_start, at_start - falls, at_start + rises)


def _steps(leftmost: int, up: Floats, down: Floats) -> Steps:
    """Return the count that starts at `leftmost`, rises at each `up` and falls at each `down`."""
    up, down = np.sort(up), np.sort(down)
    events = np.concatenate([up, down])
    order = np.argsort(events, kind="stable")
    events = events[order]
    totals = leftmost + np.cumsum(np.where(order < len(up), 1, -1))
    # Roots that differ only by rounding are one event.
    is_last = np.diff(events, append=np.inf) > ROUNDING * np.abs(events)
    edges = np.concatenate([[-np.inf], events[is_last], [np.inf]])
    return Steps(edges, np.append(leftmost, totals[is_last]))


def _sort_columns(values: Floats) -> Floats:
    """Sort each column. For two or four rows, a network of swaps beats many tiny sorts."""
    if len(values) not in (2, 4):
        return np.sort(values, axis=0)
    for i, j in [(0, 1)] if len(values) == 2 else [(0, 1), (2, 3), (0, 2), (1, 3), (1, 2)]:
        values[i], values[j] = np.minimum(values[i], values[j]), np.maximum(values[i], values[j])
    return values


def _points_between(breaks: Floats) -> Floats:
    """Return a point in each piece. It is near zero, since far out the curves may seem to tie."""
    bounded = np.minimum(breaks, HORIZON)
    edge = np.full((1, breaks.shape[1]), HORIZON)
    low, high = np.vstack([-edge, bounded]), np.vstack([bounded, edge])
    nearest = np.minimum(np.maximum(low, 0.0), high)
    reach = 1 + np.abs(nearest)
    # The uneven split avoids zero and other special points, where every draw may tie.
    return 0.4371 * np.maximum(low, nearest - reach) + 0.5629 * np.minimum(high, nearest + reach)


def union(intervals: Iterable[tuple[float, float]]) -> Pieces:
    """Merge intervals that overlap or touch."""
    pieces: Pieces = []
    for low, high in sorted(intervals):
        if pieces and low <= pieces[-1][1]:
            pieces[-1] = pieces[-1][0], max(pieces[-1][1], high)
        else:
            pieces.append((low, high))
    return pieces


def fieller_set(
    score: Floats, squares: Floats, critical: float, is_kept: Callable[[Floats], Bools]
) -> Pieces:
    """Return the intervals of t that a t-test keeps, as `is_kept` tells for given points.

    The statistic is ``(s0 + s1 t) / sqrt(d0 + 2 d1 t + d2 t^2)``. It equals its `critical` value at
    the roots of a quadratic, as in Fieller's interval.
    """
    form = score[[0, 0, 1]] * score[[0, 1, 1]] - critical**2 * squares
    with np.errstate(all="ignore"):
        if critical:
            roots = quadratic_roots(form[:1], 2 * form[1:2], form[2:]).ravel()
        else:  # only the sign of the statistic matters
            roots = -score[:1] / score[1]
    cuts = np.unique([0.0, *roots[np.isfinite(roots)]])
    beyond = 1 + 2 * np.abs(cuts).max()
    *inside, at_zero = is_kept(np.array([-beyond, *(cuts[:-1] + cuts[1:]) / 2, beyond, 0.0]))
    segments = zip(pairwise([-np.inf, *cuts, np.inf]), inside, strict=True)
    return [segment for segment, kept in segments if kept] + [(0.0, 0.0)] * bool(at_zero)


def multiply(left: Floats, right: Floats) -> Floats:
    """Multiply polynomials whose first axis runs over powers."""
    product = np.zeros((len(left) + len(right) - 1, max(left.shape[1], right.shape[1])))
    for power, coefficient in enumerate(left):
        product[power : power + len(right)] += coefficient * right
    return product


def quadratic_roots(constant: Floats, linear: Floats, square: Floats | float) -> Floats:
    """Return (2, count) roots; NaN or infinite where there are fewer."""
    with np.errstate(all="ignore"):
        root = np.sqrt(linear * linear - 4 * square * constant)
        larger = -0.5 * (linear + np.copysign(root, linear))
        return np.array([larger / square, constant / larger])


def quartic_roots(coefficients: Floats) -> Floats:
    """Return (4, count) roots, NaN where there are fewer. They should be of order one."""
    roots, accurate = _by_ferrari(coefficients)
    if not accurate.all():
        roots[:, ~accurate], accurate[~accurate] = _by_sizes(coefficients[:, ~accurate])
    if not accurate.all():
        roots[:, ~accurate] = _by_eigenvalues(coefficients[:, ~accurate])
    return roots


def _by_ferrari(coefficients: Floats) -> tuple[Floats, Bools]:
    """Factor into two quadratics by Ferrari's method, and tell where that is accurate."""
    with np.errstate(all="ignore"):
        d, c, b, a = coefficients[:4] / coefficients[4]
        # In (x^2 + p1 x + q1)(x^2 + p2 x + q2), q1 + q2 is a root of this cubic.
        total = _largest_cubic_root(-b, a * c - 4 * d, (4 * b - a * a) * d - c * c)
        p_gap_squared, q_gap_squared = a * a - 4 * (b - total), total * total - 4 * d
        gaps_product = a * total - 2 * c
        wider = np.sqrt(np.maximum(p_gap_squared, q_gap_squared))
        narrower, p_is_wider = gaps_product / wider, p_gap_squared > q_gap_squared
        p_gap, q_gap = np.where(p_is_wider, wider, narrower), np.where(p_is_wider, narrower, wider)
        p1, p2 = (a + p_gap) / 2, (a - p_gap) / 2
        q1, q2 = (total + q_gap) / 2, (total - q_gap) / 2
        error = np.abs(p1 * p2 + total - b) + np.abs(p1 * q2 + p2 * q1 - c) + np.abs(q1 * q2 - d)
        accurate = error < ROUNDING * (1 + np.abs(b) + np.abs(c) + np.abs(d))
        accurate &= np.abs(a) + np.abs(b) < FERRARI_LIMIT
    return np.vstack([quadratic_roots(q1, p1, 1.0), quadratic_roots(q2, p2, 1.0)]), accurate


def _by_sizes(coefficients: Floats) -> tuple[Floats, Bools]:
    """Factor out two roots that are far smaller than the others, as they are with many rows.

    The quartic is ``(q + p x + x^2)(r0 + r1 x + r2 x^2)``. Each factor is found from the other.
    """
    c0, c1, c2, c3, r2 = coefficients
    p = q = np.zeros(len(c0))
    with np.errstate(all="ignore"):
        for _ in range(_SPLITTING_STEPS):
            r1 = c3 - p * r2
            r0 = c2 - p * r1 - q * r2
            before = p, q
            q = c0 / r0
            p = (c1 - q * r1) / r0
        size = np.abs(p) + np.sqrt(np.abs(q))
        accurate = np.abs(p - before[0]) * size + np.abs(q - before[1]) < CANCELLED * size**2
    return np.vstack([quadratic_roots(q, p, 1.0), quadratic_roots(r0, r1, r2)]), accurate


def _by_eigenvalues(coefficients: Floats) -> Floats:
    """Use companion matrices in u, for ``x = s + 1/u``. With s far from a root, u stays finite."""
    points, powers = np.array([0.0, -0.7, 0.6, -1.9, 2.1]), np.arange(5)
    heights = np.abs(points[:, None] ** powers @ coefficients) / (1 + points[:, None] ** 2) ** 2
    shift = points[heights.argmax(axis=0)]
    taylor = np.array(
        [sum(comb(j, k) * coefficients[j] * shift ** (j - k) for j in range(k, 5)) for k in powers]
    )
    companion = np.zeros((len(shift), 4, 4))
    companion[:, 0] = (-taylor[1:] / np.where(taylor[0] == 0, 1.0, taylor[0])).T
    companion[:, [1, 2, 3], [0, 1, 2]] = 1.0
    inverses = np.linalg.eigvals(companion).T
    with np.errstate(all="ignore"):
        return np.where(inverses.imag == 0, shift + 1 / inverses.real, np.nan)


def _largest_cubic_root(a: Floats, b: Floats, c: Floats) -> Floats:
    """Return the largest real root of ``x^3 + a x^2 + b x + c``."""
    third = a / 3
    p, q = third * third - b / 3, third * (third * third - b / 2) + c / 2
    excess = q * q - p * p * p
    cube = -np.cbrt(q + np.copysign(np.sqrt(np.abs(excess)), q))
    root = cube + p / cube
    three = np.flatnonzero(excess <= 0)
    radius = np.sqrt(p[three])
    cosine = np.clip(-q[three] / (radius * p[three]), -1, 1)
    root[three] = 2 * radius * np.cos(np.arccos(cosine) / 3)
    root -= third
    # One step of Newton's method restores the last digits.
    return root - (((root + a) * root + b) * root + c) / ((3 * root + 2 * a) * root + b)
