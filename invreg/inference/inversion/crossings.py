"""Count, along a line, the draws that are at least as extreme as the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.inference.tolerances import HORIZON, ROUNDING

_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Steps:
    """A step function: `counts[i]` holds from `edges[i]` to `edges[i + 1]`."""

    edges: Floats
    counts: Ints

    def pieces(self, inside: Bools) -> list[tuple[float, float]]:
        """Join neighbouring steps that are `inside` into intervals."""
        ends = self.edges[np.flatnonzero(np.diff(inside, prepend=False, append=False))]
        return list(zip(ends[::2].tolist(), ends[1::2].tolist(), strict=True))


def count_crossings(
    n_draws: int, roots: Callable[[slice], Floats], counts: Callable[[slice, Floats], Bools]
) -> Steps:
    """Add up the draws, given where each may change sides and whether it counts at a point.

    The side between two roots comes from the test itself, so the steps always agree with it.
    """
    leftmost, rises, falls = 0, [], []
    for start in range(0, n_draws, _CHUNK):
        chunk = slice(start, min(start + _CHUNK, n_draws))
        breaks = roots(chunk)
        breaks = _sort_columns(np.where(np.abs(breaks) < HORIZON, breaks, np.inf))
        sides = counts(chunk, _points_between(breaks))
        leftmost += int(np.count_nonzero(sides[0]))
        real = breaks < HORIZON
        rises.append(breaks[real & (sides[1:] > sides[:-1])])
        falls.append(breaks[real & (sides[1:] < sides[:-1])])
    up, down = np.sort(np.concatenate(rises)), np.sort(np.concatenate(falls))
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
