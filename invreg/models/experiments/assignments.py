"""An experiment, and the assignments that it could have made.

A unit is what was assigned: a row or a cluster. A cell is a set of rows that always have the same
treatment: a unit, or a unit in one period. An assignment gives each cell a value.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import dataclass, replace
from math import comb

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats, Ints
from invreg.core.groups.permutations import Permutations
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIE
from invreg.design import Design, Grouping
from invreg.storage import Stored

# How a draw rebuilds one column, as pairs of a feature's number and its loading in each row. The
# column adds up those features of the row's arm, times their loadings. None stands for ones.
Recipe = tuple[tuple[int, Floats | None], ...]


@dataclass(frozen=True, eq=False)
class Experiment(Stored, kind="Experiment"):
    """A design, and how its treatment could have been assigned.

    Each unit is in an arm: a value of the treatment or, in a panel, a whole path of values. An
    arm's `features` are the numbers that it puts in the design, such as its dummies. A draw gives
    the units other arms, and `recipes` rebuild the columns from those arms' features.
    """

    design: Design
    treatment: str
    description: str  # the assumption, in words
    units: Ints  # of each row
    periods: Ints  # of each row
    arms: Ints  # of each unit
    strata: Ints  # of each unit
    features: Floats  # (arms, periods, features)
    own: tuple[int, ...]  # the columns of the treatment's main effects: the first features
    tested: tuple[int, ...]  # those, and the interactions that the formula builds from them
    recipes: dict[int, Recipe]  # by column; the dummies of `moved_effects` follow the design's
    stratum: Grouping | None = None  # of each row
    given: Floats | None = None  # the user's (rows, draws) assignments; units and arms are of rows
    moved_effects: tuple[int, ...] = ()  # the absorbed effects that are functions of the arm
    # The units that may be re-assigned, where controls mark other arms. If those might be ordinary
    # covariates, the design has two readings. Each is tested, and the larger p-value is reported.
    eligible: tuple[Bools, ...] = ()
    is_lin: bool = False
    # Lin's centred (covariates, rows), if all else in the model is a mean for each stratum and arm.
    cell_covariates: Floats | None = None

    def clusters(self) -> Units:
        """Return the clusters, or else the rows. These differ from `units` under `given` draws."""
        design = self.design
        return Units(len(design.y), design.cluster.codes if design.cluster else None)

    def on_rows(self, rows: Bools, outcome: str, y: Floats) -> "Experiment":
        """Keep the rows that have an outcome. The other units still take part in the draws."""
        design, kept = self.design, self.design.kept
        if kept is not None:
            kept = kept.copy()
            kept[kept] = rows
        dropped = Counter(design.dropped) + Counter({"missing values": int((~rows).sum())})
        regressors = str(design.formula).strip().removeprefix("~").strip()
        design = replace(
            design,
            y=y[rows],
            X=np.asfortranarray(design.X[rows]),
            outcome=outcome,
            index=design.index[rows],
            formula=f"{outcome if outcome.isidentifier() else f'Q({outcome!r})'} ~ {regressors}",
            cluster=design.cluster and grouping_on(design.cluster, rows),
            absorbed=tuple(grouping_on(effect, rows) for effect in design.absorbed),
            weights=None if design.weights is None else design.weights[rows],
            dropped=dict(dropped),
            kept=rows if kept is None else kept,
        )
        recipes = {
            j: tuple((m, None if loading is None else loading[rows]) for m, loading in recipe)
            for j, recipe in self.recipes.items()
        }
        return replace(
            self,
            design=design,
            units=self.units[rows],
            periods=self.periods[rows],
            recipes=recipes,
            stratum=self.stratum and replace(self.stratum, codes=self.stratum.codes[rows]),
            given=None if self.given is None else self.given[rows],
        )


def grouping_on(grouping: Grouping, rows: Bools | slice) -> Grouping:
    """Keep some rows, and renumber the levels that are left."""
    codes, left = pd.factorize(grouping.codes[rows])
    return Grouping(grouping.name, codes, len(left), tuple(grouping.labels[k] for k in left))


class Assignments(ABC):
    """A numbered list of assignments, whose entries are computed on demand."""

    cells: Units
    actual: Floats  # each cell's treatment in the data
    count: int
    enumerated: bool  # whether the list holds every assignment once, the actual one included

    @abstractmethod
    def values(self, start: int, stop: int) -> Floats:
        """Return the (draws, cells) treatments of these entries."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Return random assignments from another generator, for a simulation."""


class SwappedPaths(Assignments):
    """Units swap their treatments within strata. Each unit has a row of (units, periods) `paths`.

    All distinct assignments are listed if there are at most ``n_resamples + 1``.
    """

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
        self._strata: list[tuple[Ints, int]] = []  # each one's units, and their distinct orders
        total = 1
        for members in np.split(within.order, np.cumsum(within.sizes)[:-1]):
            orders = _count_orders(self._arms[members], n_resamples + 1)
            if orders > 1:
                self._strata.append((members, orders))
            if (total := total * orders) > n_resamples + 1:
                break
        self.enumerated = total <= n_resamples + 1
        self.count = total if self.enumerated else n_resamples

    def values(self, start: int, stop: int) -> Floats:
        if self.enumerated:
            arms, numbers = np.tile(self._arms, (stop - start, 1)), np.arange(start, stop)
            for members, orders in self._strata:  # each stratum takes one digit of the number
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


def arms_from(treatment: Floats, units: Units) -> Ints:
    """Number the units' arms in the order of their mean treatments."""
    means = np.round(units.sum(treatment) / units.sizes, 9)
    return np.unique(means, return_inverse=True)[1]


def is_function_of(values: Floats | Ints, groups: Ints) -> bool:
    """Tell whether a vector, or each column of a matrix, is constant within each group."""
    some_row = np.empty(groups.max() + 1, dtype=np.intp)
    some_row[groups] = np.arange(len(groups))
    return np.allclose(values[some_row[groups]], values, rtol=TIE, atol=0)


def _count_orders(arms: Ints, most: int) -> int:
    """Count the distinct orders of some labels, stopping once there are more than `most`."""
    orders, placed = 1, 0
    for size in np.unique(arms, return_counts=True)[1].tolist():
        placed += size
        if min(size, placed - size) > most.bit_length():  # comb(n, k) is at least 2 ** k
            return most + 1
        if (orders := orders * comb(placed, size)) > most:
            break
    return orders


def _nth_orders(arms: Ints, ranks: Ints, orders: int) -> Ints:
    """Return the distinct orders of `arms` that have these lexicographic `ranks`."""
    labels, sizes = np.unique(arms, return_counts=True)
    draws = np.arange(len(ranks))
    unplaced, possible = np.tile(sizes, (len(ranks), 1)), np.full(len(ranks), orders)
    codes = np.empty((len(ranks), len(arms)), dtype=np.intp)
    for place in range(len(arms)):
        starting = possible[:, None] * unplaced // (len(arms) - place)  # orders, by next label
        ends = np.cumsum(starting, axis=1)
        codes[:, place] = chosen = np.count_nonzero(ends <= ranks[:, None], axis=1)
        possible = starting[draws, chosen]
        ranks = ranks - (ends[draws, chosen] - possible)
        unplaced[draws, chosen] -= 1
    return labels[codes]
