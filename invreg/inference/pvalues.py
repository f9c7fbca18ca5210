"""Compare draws with the data so that rounding never breaks a tie."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats
from invreg.inference.groups import Draws

TIE_TOLERANCE = 1e-9
# For vectors of unit length, a sum of squares below this is zero but for rounding.
ZERO_SQUARE = 1e-26


def ratio(top: Any, bottom: Any) -> Floats:
    """Divide sums of squares, with 0/0 as 0 and anything else over 0 as infinity."""
    top = np.where(top > ZERO_SQUARE, top, 0.0)
    if bottom is None:
        return top
    if np.min(bottom) > ZERO_SQUARE:
        return top / bottom
    degenerate = np.where(top > 0, np.inf, 0.0)
    return np.where(bottom > ZERO_SQUARE, top / np.maximum(bottom, ZERO_SQUARE), degenerate)


def lowered(values: Any, tolerance: float = TIE_TOLERANCE) -> Any:
    """Return the least values that still tie with `values`."""
    return values * (1 - tolerance * np.sign(values))


@dataclass(frozen=True, eq=False)
class Outcome:
    """An observed statistic beside its draws."""

    statistic: float
    null: Floats
    pvalue: float
    tied: float  # the share of draws that equal the statistic

    @classmethod
    def count(
        cls,
        statistic: float,
        null: Floats,
        draws: Draws,
        *,
        lower_tail: bool = False,
        tolerance: float = TIE_TOLERANCE,
        slack: float = 0.0,
    ) -> "Outcome":
        above: Bools = null >= lowered(statistic, tolerance) - slack
        below: Bools = -null >= lowered(-statistic, tolerance) - slack
        hits = np.count_nonzero(below if lower_tail else above)
        tied = np.count_nonzero(above & below) / len(null)
        return cls(float(statistic), null, float(draws.pvalue(hits)), float(tied))

    def scaled(self, factor: float) -> "Outcome":
        with np.errstate(over="ignore", invalid="ignore"):
            return Outcome(self.statistic * factor, self.null * factor, self.pvalue, self.tied)
