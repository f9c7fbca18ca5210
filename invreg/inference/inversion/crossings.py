"""Count, along a line, the draws that are at least as extreme as the data."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.inference.groups.base import MOST_HELD
from invreg.inference.tolerances import HORIZON, ROUNDING

_CHUNK = 4096
_BIN_GAP = 1e4 * ROUNDING


@dataclass(frozen=True, eq=False)
class Steps:
    """A step function: `counts[i]` holds from `edges[i]` to `edges[i + 1]`."""

    edges: Floats
    counts: Ints

    def pieces(self, inside: Bools) -> list[tuple[float, float]]:
        """Join neighbouring steps that are `inside` into intervals."""
        ends = self.edges[np.flatnonzero(np.diff(inside, prepend=False, append=False))]
        return list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))


@dataclass(frozen=True, eq=False)
class Bins:
    """Stretches of the line between `edges`, with bounds on the count within each."""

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
    """Add up the draws, given where each may change sides and whether it counts at a point.

    The side between two roots comes from the test itself, so the steps always agree with it.
    With very many draws, a first pass only bins the crossings. They are then resolved in the bins
    that `matters` picks, and any other bin is one step, of the count at its start.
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
    wanted, found = matters(bins), []
    for _, *both in crossings():
        found.append([at[wanted[np.searchsorted(bins.edges, at, "right") - 1]] for at in both])
    fine = _steps(0, *(np.concatenate(kind) for kind in zip(*found, strict=True)))
    edges = np.union1d(bins.edges, fine.edges)
    home = np.searchsorted(bins.edges, edges[:-1], "right") - 1
    so_far = fine.counts[np.searchsorted(fine.edges, edges[:-1], "right") - 1]
    before = fine.counts[np.maximum(np.searchsorted(fine.edges, bins.edges[:-1]) - 1, 0)]
    return Steps(edges, bins.at_start[home] + so_far - before[home])


def _binned(crossings: Iterator[tuple[int, Floats, Floats]]) -> Bins:
    """Take the edges from the first crossings, so that the bins fill evenly."""
    first = next(crossings)
    edges = np.unique(np.concatenate([*first[1:], [-np.inf, np.inf]]))
    # Crossings that all draws share, up to rounding, must not fall on two sides of an edge.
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
    """Return a point in each piece, near zero, since far out a small difference is a tie."""
    bounded = np.minimum(breaks, HORIZON)
    edge = np.full((1, breaks.shape[1]), HORIZON)
    low, high = np.vstack([-edge, bounded]), np.vstack([bounded, edge])
    nearest = np.minimum(np.maximum(low, 0.0), high)
    reach = 1 + np.abs(nearest)
    # The uneven split avoids zero and other special points, where every draw may tie.
    return 0.4371 * np.maximum(low, nearest - reach) + 0.5629 * np.minimum(high, nearest + reach)
