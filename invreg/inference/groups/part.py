"""The flips of a whole data set, as they fall on some of its units."""

from collections.abc import Iterator

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.groups.base import Draws
from invreg.inference.groups.signs import SignFlips


class PartOfFlips(SignFlips):
    """Unit i of `own` takes the signs of unit ``places[i]`` of `whole`.

    Tests on different rows can then be compared draw by draw.
    """

    def __init__(self, whole: Draws, own: Draws, places: Ints):
        super().__init__(own.n_rows, own.clusters, whole.seed, whole.n_resamples)
        self._whole, self._places, self.size = whole, places, whole.size
        self.is_group, self.keeps_magnitudes = whole.is_group, whole.keeps_magnitudes

    def signs(self, start: int, stop: int) -> Floats:
        return self._whole.signs(start, stop)[:, self._places]

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        spread = np.zeros((len(terms), self._whole.units.count))
        spread[:, self._places] = terms
        return self._whole.sums(spread)

    def _identity_signs(self) -> Ints:
        live = np.zeros(self._whole.units.count, dtype=bool)
        live[self._places[self._live_units]] = True
        return self._whole.on_live_units(live)._identity_signs()

    def probes(self) -> Draws:
        return SignFlips(self.n_rows, self.units, 0, 64)
