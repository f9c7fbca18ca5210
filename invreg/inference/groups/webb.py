"""Webb's six-point multipliers, which give few clusters many more draws than signs do."""

from collections.abc import Iterator

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.groups.base import HUGE
from invreg.inference.groups.signs import SignFlips

_POINTS = np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * np.repeat([-1, 1], 3)


class WebbMultipliers(SignFlips):
    """Each unit is multiplied by one of six numbers, of mean zero and mean square one.

    They change lengths, so they are no group, and no test on them is exact. A draw that gives all
    units the same number only rescales the data, and ties with them as the identity does.
    """

    is_group = False
    keeps_magnitudes = False

    @property
    def n_identities(self) -> int:
        return len(_POINTS)

    def _size(self, n_units: int) -> int:
        return min(6 ** min(n_units, 100), HUGE)

    def describe(self, cluster: str | None) -> str:
        across = f" across {cluster}" if cluster else ""
        return f"errors are independent{across}, with mean zero (Webb multipliers)"

    def signs(self, start: int, stop: int) -> Floats:
        count, (start, stop) = self.units.count, self._numbers(start, stop)
        if self.enumerated:
            return _POINTS[np.arange(start, stop)[:, None] // 6 ** np.arange(count) % 6]
        source = np.random.PCG64(self._stream())
        source.advance(start * count)
        return _POINTS[source.random_raw((stop - start, count)) % np.uint64(6)]

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        for start, stop in self.blocks(max(terms.shape)):
            yield start, stop, terms @ self.signs(start, stop).T

    def _identity_signs(self) -> Ints:
        found = np.zeros(self.count, dtype=np.intp)
        for start, stop in self.blocks(self.units.count):
            values = self.signs(start, stop)[:, self._live_units]
            found[start:stop] = np.sign(values[:, 0]) * (np.ptp(values, axis=1) == 0)
        return found
