"""Count a test's draws at a null value from its runs at values nearby.

Each draw's statistic is smooth in the null value, though the p-value moves in steps. So once a
search has run the test near an interval's end, a polynomial tells which side of the data each draw
is on, and the search can finish without fitting the model again.

Invert a test that must be run afresh at each null value, by a bracketed search.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats
from invreg.core.signflip import TestResult, at_least, pvalue_of
from invreg.core.tolerances import HORIZON, SEARCHED_END
from invreg.exceptions import NotConverged

_LEAST_NODES, _MOST_NODES = 3, 4
_SAFETY = 3  # times the estimated error
_CLOSE = 0.25  # the draws this near the data, in standard errors, set the estimated error
_MOST_DRAWS = 2_000_000

_GROWTH = 1.6
# Steps are passed over until the z statistic, if linear, has this share of its critical value. One
# that is near zero is too coarse to tell its slope.
_SAFE_SHARE, _LEAST_Z = 0.7, 0.15
_RETREATS = 8  # halvings of a step that ended where there is no test


@dataclass(frozen=True, eq=False)
class Trial:
    """A test at one null value. Its p-value is the largest of the tallies' and the floor."""

    results: tuple[TestResult, ...]
    floor: float = 0.0

    @property
    def pvalue(self) -> float:
        return float(np.max([self.floor, *(result.pvalue for result in self.results)]))


class NearbyTrials:
    """The trials of one search. `noise` is how far a statistic may stray from a smooth curve."""

    def __init__(self, alternative: str, noise: float):
        self._alternative, self._noise = alternative, noise
        self._nodes: dict[float, tuple[Trial, list[Floats]]] = {}

    def add(self, value: float, trial: Trial) -> None:
        if not all(0 < len(result.null) <= _MOST_DRAWS for result in trial.results):
            return
        with np.errstate(invalid="ignore"):
            gaps = [self._gaps(result) for result in trial.results]
        self._nodes[value] = trial, gaps
        self._nodes = {x: self._nodes[x] for x in self._nearest(value)[: 2 * _MOST_NODES]}

    def pvalue(self, value: float) -> float | None:
        """Return the p-value, or None if some draw is too near the data to call."""
        nodes = self._nearest(value)[:_MOST_NODES]
        below, above = [x for x in nodes if x < value], [x for x in nodes if x > value]
        if len(nodes) < _LEAST_NODES or not (below and above):
            return None
        weights = _lagrange(nodes, value)
        correction = weights - np.append(_lagrange(nodes[:-1], value), 0.0)
        pvalues = []
        for i, result in enumerate(self._nodes[nodes[0]][0].results):
            if any(len(self._nodes[x][1][i]) != len(result.null) for x in nodes):
                return None
            known = np.array([self._nodes[x][1][i] for x in nodes])
            if not np.isfinite(known).all():
                return None
            gaps, errors = weights @ known, np.abs(correction @ known)
            moves = known.any(axis=0)  # the identity ties with the data at every value
            errors = np.maximum(errors, errors[np.abs(gaps) < _CLOSE].max(initial=0.0))
            doubt = _SAFETY * errors + self._noise * np.abs(weights).sum()
            if (moves & (np.abs(gaps) <= doubt)).any():
                return None
            pvalues.append(pvalue_of(np.count_nonzero(gaps >= 0), len(gaps), result.enumerated))
        floor = max(self._nodes[x][0].floor for x in (below[0], above[0]))
        return float(max(pvalues)) if max(pvalues) >= floor else None

    def _nearest(self, value: float) -> list[float]:
        return sorted(self._nodes, key=lambda x: abs(x - value))

    def _gaps(self, result: TestResult) -> Floats:
        """Return how much more extreme than the data each draw is, in standard errors."""
        if self._alternative == "two-sided":
            null, observed = np.sqrt(result.null), np.sqrt(result.statistic)
        else:
            side = -1 if self._alternative == "less" else 1
            null, observed = side * result.null, side * result.statistic
        return (null - observed) / np.sqrt(null @ null / len(null))


def _lagrange(nodes: list[float], value: float) -> Floats:
    """Return the weights that give a polynomial at `value` from its values at the nodes."""
    return np.array([np.prod([(value - z) / (x - z) for z in nodes if z != x]) for x in nodes])


class SearchedFunction:
    """`test` runs the test at a null value and an alternative, or raises `NotConverged`.

    The search starts at `estimate`, in steps of about `spread`, and ends `reach` away from it. An
    infinite estimate is never rejected, so its side of the set has no end. `noise` is the error
    that the model's iterations leave in a statistic; None searches as release 0.2 did. `at_zero`
    is the two-sided test of zero, or None if there is none.
    """

    def __init__(
        self,
        test: Callable[[float, str], Trial],
        estimate: float,
        spread: float,
        reach: float,
        noise: float | None,
        at_zero: Trial | None,
        count: int,
        n_parts: int = 1,
    ):
        self._test, self._spread, self._reach, self._noise = test, spread, reach, noise
        self._open_side = int(np.sign(estimate)) if np.isinf(estimate) else 0
        self.estimate, self.count = estimate if np.isfinite(estimate) else 0.0, count
        self._tied = max(result.tied for result in at_zero.results) if at_zero else np.nan
        self._n_parts, self._part = n_parts, 0
        self._known = {(0.0, "two-sided"): at_zero.pvalue if at_zero else np.nan}

    def tied(self) -> float:
        return self._tied

    @property
    def parts(self) -> tuple["SearchedFunction", ...]:
        """The same test with the `statistics` of each set of draws, as for two-way clusters."""
        parts = tuple(copy.copy(self) for _ in range(self._n_parts))
        for number, part in enumerate(parts):
            part._part = number
        return parts

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        """Return the data's statistic and the draws'. Large values speak against the null."""
        trial, side = self._test(value, alternative), -1 if alternative == "less" else 1
        result = trial.results[self._part]
        observed, null = side * result.statistic, side * result.null
        # A step-down sees only the statistics, so the data's is lowered to match its p-value.
        hits = int(np.ceil(trial.floor * (len(null) + 1)))
        is_floored = self._noise is not None and trial.floor > 0
        if is_floored and hits > np.count_nonzero(at_least(null, observed)):
            observed = np.sort(null)[-min(hits, len(null))]
        return np.array([observed]), null

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        """Return each null value's p-value; NaN where its null model has no fit."""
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
            and self._pvalue(nearest, alternative) <= alpha
        ):
            nearest, step = step, step * _GROWTH
        for start in (nearest, 0.0):
            if any(low <= start <= high for low, high in pieces):
                continue
            sides = [NearbyTrials(alternative, self._noise or np.inf) for _ in range(2)]
            pvalue = self._pvalue(start, alternative, *sides)
            if pvalue > alpha or (np.isnan(pvalue) and start == nearest):
                low = self._end(start, -1, alpha, alternative, sides[0])
                pieces.append((low, self._end(start, 1, alpha, alternative, sides[1])))
        pieces.sort()
        if len(pieces) == 2 and pieces[1][0] <= pieces[0][1]:
            return [(pieces[0][0], max(pieces[0][1], pieces[1][1]))]
        return pieces

    def _pvalue(self, value: float, alternative: str, *searches: NearbyTrials) -> float:
        if (value, alternative) in self._known:
            return self._known[value, alternative]
        if searches and (counted := searches[0].pvalue(value)) is not None:
            return counted
        try:
            trial = self._test(value, alternative)
        except NotConverged:
            return self._known.setdefault((value, alternative), np.nan)
        for nearby in searches:
            nearby.add(value, trial)
        return self._known.setdefault((value, alternative), trial.pvalue)

    def _end(
        self, start: float, side: int, alpha: float, alternative: str, nearby: NearbyTrials
    ) -> float:
        """Return the last value not rejected, going one way from one that is not."""
        from scipy.optimize import brentq
        from scipy.special import ndtri

        if side == self._open_side or alternative == ("greater" if side > 0 else "less"):
            return side * np.inf
        accepted = [start]

        def excess(value: float) -> float:
            """A nearly linear function that is positive where the test does not reject."""
            pvalue = self._pvalue(value, alternative, nearby)
            # A value that cannot be tested is not rejected.
            gap = float(ndtri((1.0 if np.isnan(pvalue) else pvalue) / 2) - ndtri(alpha / 2))
            accepted.extend([value] * (gap > 0))
            return gap if gap > 0 else min(gap, -0.1 / self.count)

        distances = [1.7 * self._spread]
        while distances[-1] < self._reach:
            distances.append(min(distances[-1] * _GROWTH, self._reach))
        # Zero is tried on the way, so that the set agrees with the table's p-value.
        trials = [start + side * distance for distance in distances]
        trials = sorted(trials + [0.0] * bool(side * start < 0), key=lambda x: side * x)
        passed: list[float] = []
        safe = 0.0  # a distance within which no value comes close to being rejected
        for trial in trials:
            if abs(trial - start) < safe and trial not in (0.0, trials[-1]):
                passed.append(trial)
                continue
            if self._noise is not None:
                trial = self._testable_short_of(trial, accepted[-1], alpha, alternative, nearby)
            if (gap := excess(trial)) < 0:
                while passed and excess(passed[-1]) < 0:
                    trial = passed.pop()
                brentq(excess, accepted[-1], trial, xtol=SEARCHED_END * self._spread, maxiter=500)
                return side * max(side * value for value in accepted)
            passed.clear()
            # With clusters, `spread` can be far less than a standard error.
            if self._noise is not None and alternative == "two-sided" and start == self.estimate:
                critical = -ndtri(alpha / 2)
                z = max(critical - gap, _LEAST_Z)
                safe = abs(trial - start) * _SAFE_SHARE * critical / z
        return side * np.inf

    def _testable_short_of(
        self, trial: float, last: float, alpha: float, alternative: str, nearby: NearbyTrials
    ) -> float:
        """If a step has left the values that can be tested, find a rejected one that it passed."""
        if not np.isnan(self._pvalue(trial, alternative, nearby)):
            return trial
        far = trial
        for _ in range(0 if np.isnan(self._pvalue(last, alternative)) else _RETREATS):
            middle = (last + far) / 2
            if (pvalue := self._pvalue(middle, alternative, nearby)) <= alpha:
                return middle
            last, far = (last, middle) if np.isnan(pvalue) else (middle, far)
        return trial
