"""The test of one number at every null value, and the confidence set that inverts it.

`PValueFunction` takes step 5 of `signflip` along the whole line of null values, from the `Curves`
of the draws and of the data. `LargerPValue` does so for the larger of several tests' p-values.
`for_step_down` and `upper_tail` give the draws that multiple tests compare.

The draws' curves may be `ScreenedCurves`, in which most variances are only bounded. Every method
here first evaluates those that could change its answer, so screening never changes a result.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from invreg._typing import Bools, Floats, Ints, Pieces
from invreg.core.fast.lines import ScreenedCurves
from invreg.core.groups.base import BLOCK_CELLS
from invreg.core.intervals.curves import (
    Curves,
    CurvesOnDemand,
    count_crossings,
    multiply,
    quadratic_roots,
    quartic_roots,
    union,
)
from invreg.core.signflip import at_least, pvalue_of
from invreg.core.tolerances import HORIZON, HUGE_RATIO, LEAST_SCALE_SQUARE, TIE
from invreg.storage import Stored

_USUAL_LEVEL = 0.05
# An interval's end may move by about these fractions of the band's width as draws are evaluated.
_NEARBY = np.array([-0.1, 0.0, 0.1])
_NEIGHBOURS = np.arange(-3, 3)  # a margin on ranks, which may count the data as well as the draws
_NO_LEVELS, _NO_RANKS = np.zeros(0), np.zeros(0, dtype=np.intp)


class Invertible(Protocol):
    """The test of one number at every null value. `PValueFunction` describes the members."""

    @property
    def estimate(self) -> float: ...

    @property
    def count(self) -> int: ...

    def tied(self) -> float: ...

    def statistics(self, value: float, alternative: str = ...) -> tuple[Floats, Floats]: ...

    def pvalues(self, values: Floats, alternative: str = ...) -> Floats: ...

    def confidence_set(self, alpha: float, alternative: str = ...) -> Pieces: ...


@dataclass(frozen=True, eq=False)
class PValueFunction(Stored, kind="PValueFunction"):
    """Every draw's statistic for ``e = r + t u``, where r and u are orthonormal.

    u is the direction in which the residuals move as the null value changes: the tested column, or
    an instrumented one. The null value b is at ``t = (estimate - b) / unit``.
    """

    null: Curves | CurvesOnDemand
    observed: Curves | CurvesOnDemand
    enumerated: bool
    estimate: float
    unit: float
    noise: float  # a distance from the estimate that is rounding error

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        lazy = CurvesOnDemand, ScreenedCurves
        return {k: v.whole() if isinstance(v, lazy) else v for k, v in state.items()}

    @property
    def count(self) -> int:
        return self.null.count

    @property
    def perfect_fit(self) -> bool:
        return self.unit == 0

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        """Return the data's and the draws' statistics at a null value. Large ones reject it."""
        if isinstance(self.null, ScreenedCurves):
            self.null.evaluate(~self.null.evaluated)
        return self._statistics(value, alternative)

    def ordered_statistics(
        self, value: float, alternative: str, levels: Floats, ranks: Ints
    ) -> tuple[Floats, Floats]:
        """Return `statistics`, with a draw left approximate if that changes no comparison.

        Each draw is on the correct side of each of `levels`. The draws of these `ranks`, which
        count from zero at the largest, are exact, and every other is on the correct side of them.
        """
        if isinstance(null := self.null, ScreenedCurves):
            bounds = [f._statistics(value, alternative)[1] for f in self._extremes(null)]
            low, high = np.sort(bounds, axis=0)
            places = self.count - 1 - np.clip(ranks, 0, self.count - 1)
            starts, stops = (np.append(levels, np.sort(side)[places]) for side in (low, high))
            # A draw's range overlaps a level's or a rank's, unless it is wholly below or above it.
            begun = np.searchsorted(np.sort(starts), high, side="right")
            null.evaluate(begun > np.searchsorted(np.sort(stops), low))
        return self._statistics(value, alternative)

    def _statistics(self, value: float, alternative: str) -> tuple[Floats, Floats]:
        t, null = self._positions(np.array([value])), np.empty(self.count)
        for chunk in self._chunks():
            observed, null[chunk] = self._values(alternative, chunk, t)
        return observed, null

    def tied(self) -> float:
        """Return the fraction of draws that tie with the data whatever the null value."""
        t = np.array([0.7310585786])  # an arbitrary point
        self._evaluate_at(t, "two-sided")
        ties = (
            np.isclose(self.null[c].at(t), self.observed[c].at(t), TIE, 0) for c in self._chunks()
        )
        return sum(map(np.count_nonzero, ties)) / self.count

    def limiting_pvalue(self) -> float:
        """Return the p-value of a null that is infinitely far from the truth."""
        return float(self.pvalues(np.array([np.inf]))[0])

    def has_negative_variance(self, value: float) -> bool:
        """Tell whether the data's two-way variance is negative at a null value."""
        if not self.observed.indefinite or (bottom := self.observed[0:1].bottom) is None:
            return False
        t = float(self._positions(np.array([value]))[0])
        return bool(bottom[:, 0] @ [1, 2 * t, t * t] < 0)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        t = self._positions(values)[:, None]
        self._evaluate_at(t[:, 0], alternative)
        hits = np.zeros(len(t))
        step = max(1, BLOCK_CELLS // self.count)
        for chunk in self._chunks():
            for start in range(0, len(t), step):
                counted = self._is_extreme(alternative, chunk, t[start : start + step])
                hits[start : start + step] += np.count_nonzero(counted, axis=1)
        return np.asarray(pvalue_of(hits, self.count, self.enumerated))

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        """Return the pieces of the set of null values with a p-value above `alpha`."""
        if self.perfect_fit:  # all values on one side of the estimate give the same statistics
            below, above = self.pvalues(np.array([-np.inf, np.inf]), alternative) > alpha
            return [(-np.inf if below else self.estimate, np.inf if above else self.estimate)]
        self._evaluate_ends(alpha, alternative)
        pieces = self._pieces(alpha, alternative)
        if not any(low <= 0 <= high for low, high in pieces):
            at_estimate = self.pvalues(np.array([self.estimate]), alternative)[0]
            if at_estimate > alpha:
                pieces.append((0.0, 0.0))
        ends = self.estimate - self.unit * np.array(pieces).reshape(-1, 2)
        return sorted((float(high), float(low)) for low, high in ends)

    def _pieces(self, alpha: float, alternative: str) -> Pieces:
        """Return the intervals of t with a p-value above `alpha`."""
        roots, counts = partial(self._roots, alternative), partial(self._is_extreme, alternative)

        def is_inside(hits: Ints) -> Bools:
            return pvalue_of(hits, self.count, self.enumerated) > alpha

        steps = count_crossings(
            self.count, roots, counts, lambda bins: is_inside(bins.most) & ~is_inside(bins.least)
        )
        return steps.pieces(is_inside(steps.counts))

    def _extremes(self, null: ScreenedCurves) -> list["PValueFunction"]:
        """Return two tests, between whose counts the true one lies at every t."""
        return [replace(self, null=curves) for curves in null.extremes()]

    def _undecided(self, null: ScreenedCurves, t: Floats, alternative: str) -> Bools:
        """Tell for which draws the band leaves the comparison open at any of the points t."""
        first, second = self._extremes(null)
        undecided, step = np.zeros(self.count, dtype=bool), max(1, BLOCK_CELLS // self.count)
        for start in range(0, len(t), step):
            at = alternative, slice(None), t[start : start + step, None]
            undecided |= (first._is_extreme(*at) != second._is_extreme(*at)).any(axis=0)
        return undecided

    def _near_ends(self, null: ScreenedCurves, alpha: float, alternative: str) -> Bools:
        """Tell which draws are undecided near the ends of the approximate confidence set."""
        ends = np.ravel(self._pieces(alpha, alternative))
        points = np.outer(ends[np.isfinite(ends)], 1 + null.width * _NEARBY)
        return self._undecided(null, points.ravel(), alternative)

    def _evaluate_at(self, t: Floats, alternative: str) -> None:
        """Make the counts at the points t exact."""
        if not isinstance(null := self.null, ScreenedCurves):
            return
        wanted = self._undecided(null, t, alternative)
        # Most tables go on to ask for the usual interval, and one pass over the draws serves both.
        if wanted.any() and not null.evaluated.any():
            wanted |= self._near_ends(null, _USUAL_LEVEL, "two-sided")
        null.evaluate(wanted)

    def _evaluate_ends(self, alpha: float, alternative: str) -> None:
        """Make the counts exact wherever the two extremes disagree on the confidence set."""
        if not isinstance(null := self.null, ScreenedCurves):
            return
        if not null.evaluated.any() or (alpha, alternative) != (_USUAL_LEVEL, "two-sided"):
            null.evaluate(self._near_ends(null, alpha, alternative))
        extremes = self._extremes(null)
        # Sorted together, the two sets' ends pair up as the intervals that only one of them holds.
        ends = np.sort([end for f in extremes for end in np.ravel(f._pieces(alpha, alternative))])
        doubtful = np.clip(ends, -HORIZON, HORIZON).reshape(-1, 2)
        doubtful = doubtful[doubtful[:, 0] < doubtful[:, 1]]
        if len(doubtful):
            wanted = self._undecided(null, doubtful.mean(axis=1), alternative)
            roots = np.vstack([_crossings(f.null[:], f.observed[:]) for f in extremes])
            for low, high in doubtful:
                wanted |= ((low <= roots) & (roots <= high)).any(axis=0)
            null.evaluate(wanted)

    def _chunks(self) -> Iterator[slice]:
        return (slice(start, start + BLOCK_CELLS) for start in range(0, self.count, BLOCK_CELLS))

    def _positions(self, values: Floats) -> Floats:
        """Return the t of each null value."""
        gaps = self.estimate - values
        if self.perfect_fit:
            return np.sign(gaps) * (np.abs(gaps) > self.noise)
        with np.errstate(over="ignore"):
            return np.clip(gaps / self.unit, -HUGE_RATIO, HUGE_RATIO)

    def _values(self, alternative: str, chunk: slice, t: Floats) -> tuple[Floats, Floats]:
        null, observed = self.null[chunk], self.observed[chunk]
        if alternative == "two-sided":
            return observed.at(t), null.at(t)
        side = 1 if alternative == "greater" else -1
        return side * observed.signed_root_at(t), side * null.signed_root_at(t)

    def _is_extreme(self, alternative: str, chunk: slice, t: Floats) -> Bools:
        observed, null = self._values(alternative, chunk, t)
        if alternative == "two-sided":  # `at_least` reduces to this, as no value is negative
            return null >= (1 - TIE) * observed
        return at_least(null, observed)

    def _roots(self, alternative: str, chunk: slice) -> Floats:
        """Return points that include all those where a draw can cross the data."""
        null, observed = self.null[chunk], self.observed[chunk]
        roots = _crossings(null, observed)
        if alternative == "two-sided":
            return roots
        # Minus the identity changes sides at a double root, which a quartic can lose.
        with np.errstate(all="ignore"):
            zero = -observed.top[0] / observed.top[1]
        return np.vstack([roots, np.broadcast_to(zero, roots.shape[1])])


def _crossings(null: Curves, observed: Curves) -> Floats:
    """Return the t at which each draw's statistic equals the data's, less the tie tolerance."""
    if observed.bottom is None and null.has_sign:  # the quadratic is a product of two lines
        shrunk = np.sqrt(1 - TIE) * observed.top
        lines = np.array([null.top - shrunk, null.top + shrunk])
        with np.errstate(all="ignore"):
            return -lines[:, 0] / lines[:, 1]
    if observed.bottom is None:
        gap = null.top - (1 - TIE) * observed.top
        return quadratic_roots(gap[0], 2 * gap[1], gap[2])
    step = float(np.sqrt(max(abs(observed.bottom[0, 0]), LEAST_SCALE_SQUARE)))  # a standard error
    top, bottom = null.polynomials(step)
    observed_top, observed_bottom = observed.polynomials(step)
    left, right = multiply(observed_bottom, top), multiply((1 - TIE) * observed_top, bottom)
    roots = quartic_roots(left - right)
    if null.indefinite:  # where the two variances differ in sign
        roots = np.vstack([roots, quartic_roots(left + right)])
    return step * roots


def hull(pieces: Pieces) -> tuple[float, float]:
    """Return the smallest interval that holds the pieces; NaN if there are none."""
    return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class LargerPValue(Stored, kind="LargerPValue"):
    """The largest p-value of several tests, whose confidence set is the union of theirs."""

    parts: tuple[Invertible, ...]

    @property
    def estimate(self) -> float:
        return self.parts[0].estimate

    @property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    def tied(self) -> float:
        return max(part.tied() for part in self.parts)

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        """Return the statistics of the test that has the larger p-value there."""
        larger = max(self.parts, key=lambda part: part.pvalues(np.array([value]), alternative)[0])
        return larger.statistics(value, alternative)

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return np.max([part.pvalues(values, alternative) for part in self.parts], axis=0)

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        sets = [part.confidence_set(alpha, alternative) for part in self.parts]
        return union(piece for pieces in sets for piece in pieces)


def parts_of(function: Invertible) -> tuple[Invertible, ...]:
    """Return the tests, each on its own group's draws, whose largest p-value is reported."""
    return getattr(function, "parts", (function,))


def for_step_down(functions: Sequence[Invertible], rule: str) -> list[tuple[Floats, Floats]]:
    """Return each test's two-sided statistics at zero, as exactly as "maxT" or "minP" needs."""
    tests = [function for function in functions if isinstance(function, PValueFunction)]
    if len(tests) < len(functions):
        return [function.statistics(0.0) for function in functions]
    observed = [f.ordered_statistics(0.0, "two-sided", _NO_LEVELS, _NO_RANKS)[0] for f in tests]
    if rule == "maxT":
        levels = np.concatenate(observed)
        return [test.ordered_statistics(0.0, "two-sided", levels, _NO_RANKS) for test in tests]
    hits = np.array([test.pvalues(np.zeros(1)) * test.count for test in tests])
    ranks = np.unique(hits.astype(np.intp) + _NEIGHBOURS)
    pairs = zip(tests, observed, strict=True)
    return [test.ordered_statistics(0.0, "two-sided", level, ranks) for test, level in pairs]


def upper_tail(function: Invertible, alpha: float, alternative: str) -> Floats:
    """Return a test's draws at its estimate, with the largest fraction `alpha` of them exact."""
    if not isinstance(function, PValueFunction):
        return function.statistics(function.estimate, alternative)[1]
    ranks = np.arange(int(alpha * function.count) + len(_NEIGHBOURS))
    return function.ordered_statistics(function.estimate, alternative, _NO_LEVELS, ranks)[1]
