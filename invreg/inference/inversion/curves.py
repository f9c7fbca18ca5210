"""A statistic along the line ``e = r + t u``, as a ratio of quadratics in t."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats
from invreg.inference.groups.base import WINDOW
from invreg.inference.inversion.roots import multiply
from invreg.inference.pvalues import ratio
from invreg.inference.tolerances import CANCELLED, ZERO_SQUARE
from invreg.storage import Stored


def square_along(products: Floats, t: Floats, indefinite: bool = False) -> Floats:
    """Return a quadratic form at ``a + t b``, from its products aa, ab and bb."""
    outer = products[0] + products[2] * (t * t)
    total = outer + 2 * products[1] * t
    if indefinite:
        total, outer = np.abs(total), np.abs(outer)
    total[total < CANCELLED * outer] = 0.0
    return total


@dataclass(frozen=True, eq=False)
class Curves(Stored, kind="Curves"):
    """``N(t) / D(t)``: one curve for each draw, along the last axis, or one for all."""

    top: Floats  # two rows for ``(n0 + n1 t)^2``, whose root has a sign; else three products
    bottom: Floats | None  # the three products of ``d0 + 2 d1 t + d2 t^2``; None for 1
    indefinite: bool = False  # whether D can be negative, so that its absolute value is taken
    is_guarded: bool = False  # whether the guard changed the draws

    @classmethod
    def cleaned(cls, top: Floats, bottom: Floats | None, *flags: bool) -> "Curves":
        """Clear the rounding noise from terms that are zero, so that exact ties stay ties."""
        for row in top if len(top) == 2 else ():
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
        bottom = None if self.bottom is None else square_along(self.bottom, t, self.indefinite)
        if self.has_sign:
            return ratio(np.square(self.top[0] + self.top[1] * t), bottom)
        return ratio(square_along(self.top, t), bottom)

    def signed_root_at(self, t: Floats) -> Floats:
        return np.copysign(np.sqrt(self.at(t)), self.top[0] + self.top[1] * t)

    def polynomials(self, step: float) -> tuple[Floats, Floats]:
        """Return N and D in powers of ``t / step``, both over ``step^2``."""
        powers = np.array([[step**-2], [2 / step], [1.0]])
        bottom = np.ones((1, 1)) if self.bottom is None else self.bottom * powers
        if not self.has_sign:
            return self.top * powers, bottom
        line = self.top * np.array([[1 / step], [1.0]])
        return multiply(line, line), bottom


class RecomputedCurves:
    """Curves that are too many to hold. They are made again, one window of draws at a time.

    `compute` gives the curves of the draws and of the data for a window, by its first draw.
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
    """It takes slices that lie within one window, as any of a power of two in length do."""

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
