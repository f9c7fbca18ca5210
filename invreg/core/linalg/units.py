"""Partitions of the rows into *units*, each of which is a cluster or else a single row.

The group flips one set of `Units`, and H has a block for each of them. The variance D is summed
over `VarianceUnits`, which are the same units unless the clusters are two-way.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints


class Units:
    """A partition of the rows by `codes`, which count from 0. Without codes, each row is a unit."""

    def __init__(self, n_rows: int, codes: Ints | None = None, count: int | None = None):
        self.n_rows = n_rows
        self.count = count or (n_rows if codes is None else int(codes.max()) + 1)
        self.codes = np.arange(n_rows) if codes is None else codes
        # The units are the rows if each row is its own unit, in the same order.
        self.are_rows = self.count == n_rows and (
            codes is None or np.array_equal(codes, np.arange(n_rows))
        )

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def order(self) -> Ints:
        """The rows, sorted by unit."""
        # numpy has a linear-time sort for short integers.
        return np.argsort(self.codes.astype(np.min_scalar_type(self.count)), kind="stable")

    @cached_property
    def batches(self) -> list[tuple[Ints, Ints]]:
        """For each size, the units of that size and a (units, size) table of their rows."""
        starts = np.cumsum(self.sizes) - self.sizes
        by_size = np.argsort(self.sizes, kind="stable")
        changes = np.flatnonzero(np.diff(self.sizes[by_size])) + 1
        return [
            (ids, self.order[starts[ids, None] + np.arange(self.sizes[ids[0]])])
            for ids in np.split(by_size, changes)
        ]

    def inner(self, left: Floats, right: Floats) -> Floats:
        """Return ``left_c' right_c`` for each unit c, stacked along the first axis."""
        if self.are_rows:
            return left[:, :, None] * right[:, None, :]
        products = np.empty((self.count, left.shape[1], right.shape[1]))
        for ids, rows in self.batches:
            products[ids] = left[rows].transpose(0, 2, 1) @ right[rows]
        return products

    def weighted_sums(self, weights: Floats, matrix: Floats) -> Floats:
        """Return ``weights_c' matrix_c`` for each unit c, in one pass over rows in any order."""
        return matrix * weights[:, None] if self.are_rows else self.sum_matrix(weights) @ matrix

    def sum_matrix(self, weights: Floats) -> Any:
        """Return the sparse (units, rows) array that takes weighted sums within units."""
        from scipy.sparse import csc_array

        entries = weights, self.codes, np.arange(self.n_rows + 1, dtype=self.codes.dtype)
        return csc_array(entries, shape=(self.count, self.n_rows))

    def containing(self, finer: "Units") -> Ints | None:
        """Return the unit that holds each of the `finer` ones; None if they are not nested."""
        parents = np.empty(finer.count, dtype=np.intp)
        parents[finer.codes] = self.codes
        return parents if np.array_equal(parents[finer.codes], self.codes) else None

    def sum(self, values: Floats | Bools) -> Floats:
        """Add up a vector within each unit."""
        return np.bincount(self.codes, weights=values, minlength=self.count).astype(float)

    def means(self, matrix: Floats) -> Floats:
        """Replace each row by the mean of its unit."""
        totals = self.inner(np.ones((self.n_rows, 1)), matrix)[:, 0]
        return (totals / self.sizes[:, None])[self.codes]


@dataclass(frozen=True, eq=False)
class VarianceUnits:
    """A variance is a weighted sum, over partitions of the rows, of the squared unit scores."""

    partitions: tuple[tuple[Units, float], ...]

    @classmethod
    def one_way(cls, units: Units) -> "VarianceUnits":
        return cls(((units, 1.0),))

    @classmethod
    def two_way(cls, first: Ints, second: Ints) -> "VarianceUnits":
        """Add both kinds of cluster and subtract their intersections, each times G / (G - 1)."""
        pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
        cells = np.unique(pairs, return_inverse=True)[1]
        units = [Units(len(first), codes) for codes in (first, second, cells)]
        signed = zip(units, (1, 1, -1), strict=True)
        return cls(tuple((u, sign * u.count / max(u.count - 1, 1)) for u, sign in signed))

    @property
    def is_one_way(self) -> bool:
        """Whether there is one partition. With more, a variance can come out negative."""
        return len(self.partitions) == 1

    @property
    def are_rows(self) -> bool:
        return self.is_one_way and self.partitions[0][0].are_rows

    @property
    def count(self) -> int:
        """The number of units in the finest partition."""
        return max(units.count for units, _ in self.partitions)

    def sum_of_squares(self, scores: Floats) -> Floats:
        """Return the variance from the rows' scores, which run along the last axis."""
        total = np.zeros(scores.shape[:-1])
        for units, weight in self.partitions:
            sums = scores
            if not units.are_rows:
                starts = np.cumsum(units.sizes) - units.sizes
                sums = np.add.reduceat(scores[..., units.order], starts, axis=-1)
            total += weight * np.einsum("...c,...c->...", sums, sums)
        return total


def signed_partitions(clusters: Sequence[Units]) -> list[tuple[Units, float]]:
    """Return the partitions that a plain sandwich of one or two kinds of unit adds or subtracts."""
    if len(clusters) == 1:
        return [(clusters[0], 1.0)]
    two_way = VarianceUnits.two_way(*(units.codes for units in clusters))
    return [(units, np.sign(weight)) for units, weight in two_way.partitions]


@dataclass(frozen=True, eq=False)
class BlockFacts:
    """A description of the blocks that a test uses, for its notes and summaries."""

    codes: Ints  # each row's block
    shares: Floats  # each block's fraction of the information on the tested columns
    n_tied: int  # how many identical units were assigned to blocks at random
    is_weighted: bool = False  # whether a t-test gives the blocks unequal weights

    @property
    def count(self) -> int:
        """The number of blocks with information."""
        return int(np.count_nonzero(self.shares))


def treated_units(column: Floats, units: Units) -> int | None:
    """For a 0/1 column, return the number of units with any 1; else None."""
    if not ((column == 0) | (column == 1)).all():
        return None
    return int(np.count_nonzero(units.sum(column)))
