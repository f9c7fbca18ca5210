"""The units over which a variance is summed, which need not be those that are flipped."""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.linear.units import Units


@dataclass(frozen=True, eq=False)
class VarianceUnits:
    """A variance is a weighted sum, over partitions of the rows, of the squared unit scores."""

    partitions: tuple[tuple[Units, float], ...]

    @classmethod
    def one_way(cls, units: Units) -> "VarianceUnits":
        return cls(((units, 1.0),))

    @classmethod
    def two_way(cls, first: Ints, second: Ints) -> "VarianceUnits":
        """Add both kinds of cluster, less their intersections, each times G / (G - 1)."""
        pairs = first.astype(np.int64) * (int(second.max()) + 1) + second
        cells = np.unique(pairs, return_inverse=True)[1]
        units = [Units(len(first), codes) for codes in (first, second, cells)]
        signed = zip(units, (1, 1, -1), strict=True)
        return cls(tuple((u, sign * u.count / max(u.count - 1, 1)) for u, sign in signed))

    @property
    def is_one_way(self) -> bool:
        """If not, a variance can come out negative, and its absolute value is used."""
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
