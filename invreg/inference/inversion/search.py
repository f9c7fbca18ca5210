"""Invert a test that must be run afresh at each null value, by a bracketed search."""

from collections.abc import Callable

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import NotConverged
from invreg.inference.pvalues import Tally
from invreg.inference.tolerances import HORIZON, SEARCHED_END

_GROWTH = 1.6


class SearchedFunction:
    """`test` gives the tally at a null value and an alternative, or raises `NotConverged`.

    The search starts at `estimate`, in steps of about `spread`, and ends `reach` away from it. An
    infinite estimate is never rejected, so its side of the set has no end.
    """

    def __init__(
        self, test: Callable[[float, str], Tally], estimate: float, spread: float, reach: float
    ):
        self._test, self._spread, self._reach = test, spread, reach
        self._open_side = int(np.sign(estimate)) if np.isinf(estimate) else 0
        self.estimate = estimate if np.isfinite(estimate) else 0.0
        at_zero = test(0.0, "two-sided")
        self.count, self._tied = len(at_zero.null), at_zero.tied
        self._known = {(0.0, "two-sided"): at_zero.pvalue}

    def tied(self) -> float:
        return self._tied

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        tally, side = self._test(value, alternative), -1 if alternative == "less" else 1
        return np.array([side * tally.statistic]), side * tally.null

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return np.array([self._pvalue(value, alternative) for value in values.tolist()])

    def confidence_set(
        self, alpha: float, alternative: str = "two-sided"
    ) -> list[tuple[float, float]]:
        """Return the piece around the estimate, and the one around zero if that is another."""
        pieces: list[tuple[float, float]] = []
        nearest, step = self.estimate, self._open_side * self._spread
        while (
            step
            and abs(step) < HORIZON * self._spread
            and self._excess(nearest, alpha, alternative) < 0
        ):
            nearest, step = step, step * _GROWTH
        for start in (nearest, 0.0):
            is_new = not any(low <= start <= high for low, high in pieces)
            if is_new and self._excess(start, alpha, alternative) > 0:
                low, high = (self._end(start, side, alpha, alternative) for side in (-1, 1))
                pieces.append((low, high))
        pieces.sort()
        if len(pieces) == 2 and pieces[1][0] <= pieces[0][1]:
            return [(pieces[0][0], max(pieces[0][1], pieces[1][1]))]
        return pieces

    def _pvalue(self, value: float, alternative: str) -> float:
        if (value, alternative) not in self._known:
            self._known[value, alternative] = self._test(value, alternative).pvalue
        return self._known[value, alternative]

    def _excess(self, value: float, alpha: float, alternative: str) -> float:
        """Return a nearly linear function that is positive where the test does not reject."""
        from scipy.special import ndtri

        try:
            pvalue = self._pvalue(value, alternative)
        except NotConverged:  # a value that cannot be tested is not rejected
            pvalue = 1.0
        gap = float(ndtri(np.nan_to_num(pvalue, nan=1.0) / 2) - ndtri(alpha / 2))
        return gap if gap > 0 else min(gap, -0.1 / self.count)

    def _end(self, start: float, side: int, alpha: float, alternative: str) -> float:
        """Return the last value not rejected, going one way from one that is not."""
        from scipy.optimize import brentq

        if side == self._open_side or alternative == ("greater" if side > 0 else "less"):
            return side * np.inf
        accepted = [start]

        def excess(value: float) -> float:
            found = self._excess(value, alpha, alternative)
            accepted.extend([value] * (found > 0))
            return found

        distances = [1.7 * self._spread]
        while distances[-1] < self._reach:
            distances.append(min(distances[-1] * _GROWTH, self._reach))
        # Zero is tried on the way, so that the set agrees with the table's p-value.
        trials = [start + side * distance for distance in distances] + [0.0] * bool(
            side * start < 0
        )
        for trial in sorted(trials, key=lambda value: side * value):
            if excess(trial) < 0:
                brentq(excess, accepted[-1], trial, xtol=SEARCHED_END * self._spread, maxiter=500)
                return side * max(side * value for value in accepted)
        return side * np.inf
