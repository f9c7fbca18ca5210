"""The assignments that an experiment could have made.

A cell is a set of rows that always share their treatment: a row, a cluster, or a cluster in one
period. An assignment gives each cell a value.

Tell from its values whether a control depends on the assignment.

A baseline covariate can match an assignment by luck. So a pattern counts only if other
assignments would seldom show it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from math import comb

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.groups.permutations import Permutations
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIE

_FEW_TURNS = 2  # of a cubic
_LEAST_MOVED = 4  # fewer units away from the usual value lie side by side too easily


class Assignments(ABC):
    """A numbered list of assignments."""

    cells: Units
    actual: Floats  # each cell's treatment in the data
    count: int
    enumerated: bool  # whether the list holds every assignment once, the actual one included

    @abstractmethod
    def values(self, start: int, stop: int) -> Floats:
        """Return the (draws, cells) treatments."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Return other random assignments, for a simulation."""


class SwappedPaths(Assignments):
    """Units swap their whole rows of (units, periods) `paths`, within strata."""

    def __init__(
        self, paths: Floats, strata: Ints, units: Ints, periods: Ints, seed: int, n_resamples: int
    ):
        self._paths, self._arms = np.unique(paths, axis=0, return_inverse=True)
        self._arms = self._arms.ravel()
        pairs, codes = np.unique(units * paths.shape[1] + periods, return_inverse=True)
        self._units, self._periods = np.divmod(pairs, paths.shape[1])
        self.cells, self.actual = Units(len(units), codes), paths.ravel()[pairs]
        self._by_unit = paths[:, 0] if paths.shape[1] == 1 else None
        self._within = within = Units(len(paths), strata)
        self._shuffles = Permutations(len(paths), within, seed, n_resamples)
        self._strata: list[tuple[Ints, int]] = []  # their units, and how many orders those have
        total = 1
        for members in np.split(within.order, np.cumsum(within.sizes)[:-1]):
            orders = _count_orders(self._arms[members], n_resamples + 1)
            self._strata += [(members, orders)] if orders > 1 else []
            if (total := total * orders) > n_resamples + 1:
                break
        self.enumerated = total <= n_resamples + 1
        self.count = total if self.enumerated else n_resamples

    def values(self, start: int, stop: int) -> Floats:
        if self.enumerated:
            arms, numbers = np.tile(self._arms, (stop - start, 1)), np.arange(start, stop)
            for members, orders in self._strata:
                numbers, rank = np.divmod(numbers, orders)
                arms[:, members] = _nth_orders(self._arms[members], rank, orders)
        elif self._by_unit is not None:
            drawn = self._shuffles.transform(self._by_unit[None], start, stop)[0]
            return drawn if len(self._units) == len(self._by_unit) else drawn[:, self._units]
        else:
            arms = self._shuffles.transform(self._arms[None] * 1.0, start, stop)[0].astype(np.intp)
        return self._paths[arms[:, self._units], self._periods]

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        arms = np.empty((count, len(self._arms)), dtype=np.intp)
        keys = self._within.codes + rng.random(arms.shape)
        arms[:, self._within.order] = self._arms[np.argsort(keys, axis=1)]
        return self._paths[arms[:, self._units], self._periods]


class GivenAssignments(Assignments):
    """A user's own (rows, draws) matrix. The data count as one more draw."""

    enumerated = False

    def __init__(self, matrix: Floats, actual: Floats):
        self._matrix, self.actual, self.cells = matrix, actual, Units(len(actual))
        self.count = matrix.shape[1]

    def values(self, start: int, stop: int) -> Floats:
        return np.ascontiguousarray(self._matrix[:, start:stop].T)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self._matrix.T[rng.integers(self.count, size=count)]


def outside_largest_arm(treatment: Floats, units: Units) -> int:
    """Count the units whose mean treatment is not the most common one."""
    means = np.round(units.sum(treatment) / units.sizes, 9)
    return units.count - int(np.unique(means, return_counts=True)[1].max())


def _count_orders(arms: Ints, most: int) -> int:
    """Count the distinct orders of some labels, stopping once there are more than `most`."""
    orders, placed = 1, 0
    for size in np.unique(arms, return_counts=True)[1].tolist():
        placed += size
        if min(size, placed - size) > most.bit_length():  # there are then over 2 to that power
            return most + 1
        if (orders := orders * comb(placed, size)) > most:
            break
    return orders


def _nth_orders(arms: Ints, ranks: Ints, orders: int) -> Ints:
    """Return the distinct orders of `arms` that have these places in dictionary order."""
    labels, sizes = np.unique(arms, return_counts=True)
    each = np.arange(len(ranks))
    left, possible = np.tile(sizes, (len(ranks), 1)), np.full(len(ranks), orders)
    found = np.empty((len(ranks), len(arms)), dtype=np.intp)
    for place in range(len(arms)):
        starting = possible[:, None] * left // (len(arms) - place)  # the orders by next label
        ends = np.cumsum(starting, axis=1)
        found[:, place] = chosen = np.count_nonzero(ends <= ranks[:, None], axis=1)
        possible = starting[each, chosen]
        ranks = ranks - (ends[each, chosen] - possible)
        left[each, chosen] -= 1
    return labels[found]


def is_function_of(values: Floats | Ints, groups: Ints) -> bool:
    """Tell whether (rows, columns) values are constant within each group."""
    some_row = np.empty(groups.max() + 1, dtype=np.intp)
    some_row[groups] = np.arange(len(groups))
    return np.allclose(values[some_row[groups]], values, rtol=TIE, atol=0)


def is_smooth_in(values: Floats, ranks: Ints) -> bool:
    """Tell whether one column changes direction at most twice as the treatment rises."""
    column = values[:, 0]
    if values.shape[1] > 1 or np.count_nonzero(column != np.median(column)) < _LEAST_MOVED:
        return False
    steps = np.sign(np.diff(column[np.argsort(ranks, kind="stable")]))
    return int(np.count_nonzero(np.diff(steps[steps != 0]))) <= _FEW_TURNS


def is_peculiar(
    holds: Callable[[Ints], bool], actual: Ints, drawn: Iterable[Ints], allowed: int
) -> bool:
    """Tell whether a pattern holds in the actual arms, and in at most `allowed` other draws."""
    if not holds(actual):
        return False
    hits = misses = 0
    for arms in drawn:
        if not holds(arms):
            misses += 1
        # The same groups under other labels are no evidence, unless most units are alone in theirs.
        elif not is_function_of(arms[:, None], actual) or arms.max() >= len(arms) // 2:
            hits += 1
        if hits > allowed:
            return False
    return misses > hits


def matching_units(values: Floats, units: Units, side: Bools) -> Bools | None:
    """If all rows of the units on one `side` share their values, flag every unit that does."""
    rows = side[units.codes]
    differs = (values != values[rows.argmax()]).any(axis=1)
    return None if differs[rows].any() else units.sum(differs) == 0


def chance_of_falling_within(side: Bools, matching: Bools, strata: Ints) -> float:
    """Return the chance that a re-assignment puts the whole side among the matching units."""
    from scipy.special import gammaln

    total, chosen, inside = (np.bincount(strata, weights=w) for w in (None, side, matching))
    ways = gammaln(inside + 1) - gammaln(inside - chosen + 1)
    return float(np.exp((ways - gammaln(total + 1) + gammaln(total - chosen + 1)).sum()))


def copied_column(column: Floats, others: Floats) -> int | None:
    """Find the column of `others` that this one equals, up to its origin and scale."""
    if np.ptp(column) == 0:
        return None
    column, others = column - column.mean(), others - others.mean(axis=0)
    squares = np.square(others).sum(axis=0) * (column @ column)
    found = np.flatnonzero((np.square(column @ others) >= (1 - TIE) * squares) & (squares > 0))
    return int(found[0]) if found.size else None


def count_mixed(arms: Ints, groups: Ints) -> int:
    """Count the groups that hold more than one arm."""
    some_arm = np.empty(groups.max() + 1, dtype=arms.dtype)
    some_arm[groups] = arms
    return int(np.count_nonzero(np.bincount(groups[some_arm[groups] != arms])))


def switches_once(treated: Bools, units: Ints, periods: Ints) -> bool:
    """Tell whether no two units disagree on which of two periods is the treated one."""
    if periods.max() > units.max():  # the question is symmetric, and this way is cheaper
        units, periods = periods, units
    seen = np.zeros((2, units.max() + 1, periods.max() + 1))
    seen[1 * treated, units, periods] = 1.0
    precedes = seen[0].T @ seen[1] > 0
    return not (precedes & precedes.T).any()
