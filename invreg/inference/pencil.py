"""The two-sided test of one coefficient at every null value, and its inversion."""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Bools, Floats
from invreg.inference.groups import Draws
from invreg.inference.pvalues import TIE_TOLERANCE, ZERO_SQUARE, ratio
from invreg.inference.roots import multiply, quartic_roots
from invreg.inference.sweep import sweep


def square_along(products: Floats, t: Floats) -> Floats:
    """Return a quadratic form at ``a + t b``, from its products aa, ab and bb."""
    positive = products[0] + products[2] * (t * t)
    total = positive + 2 * products[1] * t
    total[total < 1e-14 * positive] = 0.0  # cancelled down to rounding noise
    return total


@dataclass(frozen=True, eq=False)
class Curves:
    """``(n0 + n1 t)^2 / (d0 + 2 d1 t + d2 t^2)``: one for each draw, or one for all."""

    top: Floats
    bottom: Floats | None

    def __getitem__(self, chunk: slice) -> "Curves":
        if self.top.shape[1] == 1:
            return self
        return Curves(self.top[:, chunk], None if self.bottom is None else self.bottom[:, chunk])

    def at(self, t: Floats) -> Floats:
        top = np.square(self.top[0] + self.top[1] * t)
        return ratio(top, None if self.bottom is None else square_along(self.bottom, t))

    def polynomials(self, step: float) -> tuple[Floats, Floats]:
        """Return the numerator and the denominator in powers of ``t / step``."""
        assert self.bottom is not None
        top = self.top * np.array([[1 / step], [1.0]])
        return multiply(top, top), self.bottom * np.array([[step**-2], [2 / step], [1.0]])


def curves(top: Floats, bottom: Floats | None) -> Curves:
    """Clear the rounding noise from terms that are zero, so that exact ties stay ties."""
    top[np.square(top) <= ZERO_SQUARE] = 0.0
    return Curves(top, bottom)


@dataclass(frozen=True, eq=False)
class Pencil:
    """Every draw's statistic for ``e = r + t u``, with residuals r and direction u of length 1.

    The null value b is at ``t = (estimate - b) / unit``.
    """

    null: Curves
    observed: Curves
    draws: Draws
    estimate: float
    unit: float
    noise: float  # a distance from the estimate that is rounding error

    @property
    def perfect_fit(self) -> bool:
        return self.unit == 0

    def statistics(self, value: float) -> tuple[Floats, Floats]:
        """Return the observed statistic and the draws' at one null value."""
        t = self._positions(np.array([value]))
        return self.observed.at(t), self.null.at(t)

    def tied(self) -> float:
        """Return the share of draws that tie with the data whatever the null value."""
        t = np.array([0.7310585786])  # an arbitrary point
        return float(np.isclose(self.null.at(t), self.observed.at(t), 1e-9, 0).mean())

    def pvalues(self, values: Floats) -> Floats:
        t = self._positions(values)[:, None]
        hits = np.empty(len(t))
        step = max(1, (1 << 17) // self.draws.count)
        for start in range(0, len(t), step):
            counted = self._counts(slice(None), t[start : start + step])
            hits[start : start + step] = np.count_nonzero(counted, axis=1)
        return np.asarray(self.draws.pvalue(hits))

    def confidence_set(self, alpha: float) -> list[tuple[float, float]]:
        """Return the pieces of the set of null values with a p-value above `alpha`."""
        if self.perfect_fit:  # every value but the estimate gives the same statistics
            everywhere = self.pvalues(np.array([np.inf]))[0] > alpha
            return [(-np.inf, np.inf) if everywhere else (self.estimate, self.estimate)]
        steps = sweep(self.draws.count, self._roots, self._counts)
        pieces = steps.pieces(self.draws.pvalue(steps.counts) > alpha)
        if not any(low <= 0 <= high for low, high in pieces):
            at_estimate = self.pvalues(np.array([self.estimate]))[0]
            pieces += [(0.0, 0.0)] if at_estimate > alpha else []
        ends = self.estimate - self.unit * np.array(pieces).reshape(-1, 2)
        return sorted((float(high), float(low)) for low, high in ends)

    def _positions(self, values: Floats) -> Floats:
        gaps = self.estimate - values
        if self.perfect_fit:
            return np.sign(gaps) * (np.abs(gaps) > self.noise)
        with np.errstate(over="ignore"):
            return np.clip(gaps / self.unit, -1e100, 1e100)

    def _counts(self, chunk: slice, t: Floats) -> Bools:
        return self.null[chunk].at(t) >= (1 - TIE_TOLERANCE) * self.observed[chunk].at(t)

    def _roots(self, chunk: slice) -> Floats:
        null, observed = self.null[chunk], self.observed[chunk]
        if null.bottom is None:  # the quadratic is a product of two lines
            shrunk = np.sqrt(1 - TIE_TOLERANCE) * observed.top
            lines = np.array([null.top - shrunk, null.top + shrunk])
            with np.errstate(all="ignore"):
                return -lines[:, 0] / lines[:, 1]
        assert observed.bottom is not None
        step = float(np.sqrt(max(observed.bottom[0, 0], 1e-12)))  # about one standard error
        (top, bottom), (seen_top, seen_bottom) = null.polynomials(step), observed.polynomials(step)
        difference = multiply(seen_bottom, top) - multiply((1 - TIE_TOLERANCE) * seen_top, bottom)
        return step * quartic_roots(difference)


def hull(pieces: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the smallest interval that holds the pieces; NaN if there are none."""
    return (pieces[0][0], pieces[-1][1]) if pieces else (np.nan, np.nan)
