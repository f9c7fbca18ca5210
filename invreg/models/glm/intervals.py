"""Invert a test that must be run afresh at each null value, by a bracketed search.

A GLM's test refits the null model at every value, so its interval has no closed form.
`SearchedFunction` steps away from the estimate until the test rejects, and then finds the end.

The `Interpolator` saves most of those fits. Each draw's statistic is smooth in the null value,
though the p-value moves in steps. So once the test has run near an interval's end, a polynomial
tells which draws exceed the data's statistic, and the search can finish without another fit.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.signflip import TestResult, at_least, pvalue_of
from invreg.core.tolerances import HORIZON, HUGE_RATIO, SEARCHED_END
from invreg.exceptions import NotConverged

_MOST_HALVINGS = 8  # of a step that ended at a value which has no test
_LEAST_NODES, _MOST_NODES = 3, 4  # an interpolating polynomial is a quadratic or a cubic
_MOST_DRAWS = 2_000_000  # a test with more is not interpolated, to save memory


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The test of one null value. Its p-value is the largest of the results' and the floor."""

    results: tuple[TestResult, ...]  # one for each set of draws, as with two-way clusters
    floor: float = 0.0

    @property
    def pvalue(self) -> float:
        return float(np.max([self.floor, *(result.pvalue for result in self.results)]))


class SearchedFunction:
    """The p-value as a function of the null value, with confidence sets that a search finds.

    `evaluate` runs the test at a null value and an alternative, or raises `NotConverged`. The
    search starts at `estimate`, in steps of about a `standard_error`, and ends `reach` away from
    it. An infinite estimate is never rejected, so its side of the set has no end. `noise` is the
    error that the model's iterations leave in a statistic. `at_zero` is the two-sided test of zero,
    or None if there is none. The test has `n_parts` sets of draws, of about `count` each.
    A set ends at `limit`, or its negative, if no value can be larger.
    """

    def __init__(
        self,
        evaluate: Callable[[float, str], Evaluation],
        estimate: float,
        standard_error: float,
        *,
        reach: float,
        noise: float,
        at_zero: Evaluation | None,
        count: int,
        n_parts: int,
        limit: float = np.inf,
    ):
        self._evaluate, self._standard_error = evaluate, standard_error
        self._reach, self._noise, self._limit = reach, noise, limit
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
        evaluation = self._evaluate(value, alternative)
        result, side = evaluation.results[self._part], -1 if alternative == "less" else 1
        observed, null = side * result.statistic, side * result.null
        if not len(null):  # a t statistic, which has a sign whatever the alternative is
            return np.array([abs(observed) if alternative == "two-sided" else observed]), null
        return np.array([self._lowered_to_floor(observed, null, evaluation.floor)]), null

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        """Return each null value's p-value; NaN where its null model has no fit."""
        return np.array([self._pvalue(value, alternative) for value in values.tolist()])

    def confidence_set(
        self, alpha: float, alternative: str = "two-sided"
    ) -> list[tuple[float, float]]:
        """Return the piece around the estimate, and the one around zero if that is another."""
        pieces: list[tuple[float, float]] = []
        centre = self._centre(alpha, alternative)
        for start in (centre, 0.0):
            if any(low <= start <= high for low, high in pieces):
                continue
            below, above = self._interpolator(alternative), self._interpolator(alternative)
            pvalue = self._pvalue(start, alternative, below, above)
            if pvalue > alpha or (np.isnan(pvalue) and start == centre):
                low = self._end(start, -1, alpha, alternative, below)
                high = self._end(start, 1, alpha, alternative, above)
                pieces.append((max(low, -self._limit), min(high, self._limit)))
        pieces.sort()
        if len(pieces) == 2 and pieces[1][0] <= pieces[0][1]:
            return [(pieces[0][0], max(pieces[0][1], pieces[1][1]))]
        return pieces

    def _lowered_to_floor(self, observed: float, null: Floats, floor: float) -> float:
        """Lower the data's statistic until its rank among the draws gives the p-value's floor.

        A step-down sees only the statistics, so it would otherwise ignore the floor.
        """
        hits = int(np.ceil(floor * (len(null) + 1)))
        if hits > np.count_nonzero(at_least(null, observed)):
            return np.sort(null)[-min(hits, len(null))]
        return observed

    def _interpolator(self, alternative: str) -> "Interpolator":
        return Interpolator(alternative, self._noise)

    def _pvalue(self, value: float, alternative: str, *interpolators: "Interpolator") -> float:
        """Return a cached or interpolated p-value, or else run the test and keep it as a node."""
        if (value, alternative) in self._known:
            return self._known[value, alternative]
        if interpolators and (pvalue := interpolators[0].pvalue(value)) is not None:
            return pvalue
        try:
            evaluation = self._evaluate(value, alternative)
        except NotConverged:
            return self._known.setdefault((value, alternative), np.nan)
        for interpolator in interpolators:
            interpolator.add(value, evaluation)
        return self._known.setdefault((value, alternative), evaluation.pvalue)

    def _centre(self, alpha: float, alternative: str) -> float:
        """Return the estimate or, if it is infinite, a value on its side that is not rejected."""
        centre, step = self.estimate, self._open_side * self._standard_error
        horizon = HORIZON * self._standard_error
        while 0 < abs(step) < horizon and self._pvalue(centre, alternative) <= alpha:
            centre, step = step, step * heuristics.GLM_SEARCH_GROWTH
        return centre

    def _end(
        self, start: float, side: int, alpha: float, alternative: str, interpolator: "Interpolator"
    ) -> float:
        """Go to one `side` from a value that is not rejected, and return the last such value."""
        from scipy.optimize import brentq
        from scipy.special import ndtri

        if side == self._open_side or alternative == ("greater" if side > 0 else "less"):
            return side * np.inf
        accepted = [start]

        def slack(value: float) -> float:
            """Return the critical value less the z statistic, which is nearly linear in `value`."""
            pvalue = self._pvalue(value, alternative, interpolator)
            # A value that cannot be tested is not rejected.
            pvalue = 1.0 if np.isnan(pvalue) else max(pvalue, 1 / HUGE_RATIO)
            gap = float(ndtri(pvalue / 2) - ndtri(alpha / 2))
            if gap > 0:
                accepted.append(value)
                return gap
            # A p-value of exactly alpha rejects, and is no root.
            return min(gap, -0.1 / self.count if self.count else -SEARCHED_END)

        steps = self._steps(start, side)
        skipped: list[float] = []
        safe = 0.0  # a distance within which no value comes close to being rejected
        for value in steps:
            if abs(value - start) < safe and value not in (0.0, steps[-1]):
                skipped.append(value)
                continue
            value = self._testable_short_of(value, accepted[-1], alpha, alternative, interpolator)
            if (gap := slack(value)) < 0:
                while skipped and slack(skipped[-1]) < 0:
                    value = skipped.pop()
                # The root itself may be rejected, so the end is the farthest accepted value.
                tolerance = SEARCHED_END * self._standard_error
                brentq(slack, accepted[-1], value, xtol=tolerance, maxiter=500)
                return max(accepted) if side > 0 else min(accepted)
            skipped.clear()
            if alternative == "two-sided" and start == self.estimate:
                safe = self._safe_distance(abs(value - start), gap, -ndtri(alpha / 2))
        return side * np.inf

    def _steps(self, start: float, side: int) -> list[float]:
        """Return the values to try on one side of `start`, nearest first."""
        distances = [heuristics.GLM_SEARCH_FIRST_STEP * self._standard_error]
        while distances[-1] < self._reach:
            distances.append(min(distances[-1] * heuristics.GLM_SEARCH_GROWTH, self._reach))
        steps = [start + side * distance for distance in distances]
        if side * start < 0:  # zero is tried on the way, so that the set agrees with its p-value
            steps.append(0.0)
        return sorted(steps, key=lambda value: side * value)

    def _safe_distance(self, distance: float, slack: float, critical: float) -> float:
        """Return how far steps can be skipped, given the z statistic's `slack` at one `distance`.

        This pays with clusters, where the true standard error can be far above the rough one.
        """
        z = max(critical - slack, heuristics.GLM_SEARCH_LEAST_Z)
        return distance * heuristics.GLM_SEARCH_SKIPPED_FRACTION * critical / z

    def _testable_short_of(
        self, step: float, last: float, alpha: float, alternative: str, interpolator: "Interpolator"
    ) -> float:
        """If a `step` has no test, bisect back towards the `last` one to find a rejected value.

        Return the step itself if it has a test, or if no such value is found.
        """
        has_test = not np.isnan(self._pvalue(step, alternative, interpolator))
        if has_test or np.isnan(self._pvalue(last, alternative)):
            return step
        near, far = last, step
        for _ in range(_MOST_HALVINGS):
            middle = (near + far) / 2
            if (pvalue := self._pvalue(middle, alternative, interpolator)) <= alpha:
                return middle
            near, far = (near, middle) if np.isnan(pvalue) else (middle, far)
        return step


class Interpolator:
    """It finds the p-value at a null value from the tests that have run at values nearby.

    Those values are its nodes. `noise` is how far a statistic may stray from a smooth curve.
    """

    def __init__(self, alternative: str, noise: float):
        self._alternative, self._noise = alternative, noise
        self._nodes: dict[float, tuple[Evaluation, list[Floats]]] = {}

    def add(self, value: float, evaluation: Evaluation) -> None:
        """Take a new node, and forget those far from it."""
        if not all(0 < len(result.null) <= _MOST_DRAWS for result in evaluation.results):
            return
        with np.errstate(invalid="ignore"):
            gaps = [self._gaps(result) for result in evaluation.results]
        self._nodes[value] = evaluation, gaps
        self._nodes = {x: self._nodes[x] for x in self._nearest(value)[: 2 * _MOST_NODES]}

    def pvalue(self, value: float) -> float | None:
        """Return the p-value that the test would give, or None if the nodes leave it in doubt."""
        nodes = self._nearest(value)[:_MOST_NODES]
        below, above = [x for x in nodes if x < value], [x for x in nodes if x > value]
        if len(nodes) < _LEAST_NODES or not (below and above):
            return None
        weights = _lagrange_weights(nodes, value)
        # What the farthest node adds to the polynomial serves as an estimate of its error.
        last_term = weights - np.append(_lagrange_weights(nodes[:-1], value), 0.0)
        pvalues = []
        for i, result in enumerate(self._nodes[nodes[0]][0].results):
            if any(len(self._nodes[x][1][i]) != len(result.null) for x in nodes):
                return None
            at_nodes = np.array([self._nodes[x][1][i] for x in nodes])
            if not np.isfinite(at_nodes).all():
                return None
            gaps, errors = weights @ at_nodes, np.abs(last_term @ at_nodes)
            moves = at_nodes.any(axis=0)  # the identity ties with the data at every value
            is_close = np.abs(gaps) < heuristics.GLM_INTERPOLATION_CLOSE
            errors = np.maximum(errors, errors[is_close].max(initial=0.0))
            noise = self._noise * np.abs(weights).sum()
            doubt = heuristics.GLM_INTERPOLATION_SAFETY * errors + noise
            if (moves & (np.abs(gaps) <= doubt)).any():
                return None
            pvalues.append(pvalue_of(np.count_nonzero(gaps >= 0), len(gaps), result.enumerated))
        # The floor is not interpolated, so the test must run wherever it may bind.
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


def _lagrange_weights(nodes: list[float], value: float) -> Floats:
    """Return the weights that give a polynomial at `value` from its values at the nodes."""
    return np.array([np.prod([(value - z) / (x - z) for z in nodes if z != x]) for x in nodes])
