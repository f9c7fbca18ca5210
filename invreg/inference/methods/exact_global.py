"""The exact global test with an intercept under sign flips, by Berger and Boos's device.

Under the null, ``y - mu`` is symmetric at the true centre mu, where flipping it gives an exact
p(mu). If an interval C misses mu with probability gamma at most, then

    P(gamma + max over C of p <= alpha) <= P(mu not in C) + P(p(mu) <= alpha - gamma) <= alpha.

The observed statistic does not depend on mu, as M and the tested columns are free of the constant.
A draw's is a ratio of quadratics in mu, so it crosses the observed one at the roots of a quadratic,
and the maximum over C comes from counting those crossings.
"""

from dataclasses import replace

import numpy as np

from invreg._typing import Bools, Floats
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.engine.quadratic_ratio import QuadraticRatio, null_terms
from invreg.inference.engine.studentizer import Studentizer
from invreg.inference.groups.base import MOST_HELD, WINDOW, Draws
from invreg.inference.inversion.crossings import Bins, count_crossings
from invreg.inference.inversion.curves import Curves, CurvesOnDemand, RecomputedCurves
from invreg.inference.inversion.roots import quadratic_roots
from invreg.inference.linear.least_squares import LeastSquares
from invreg.inference.linear.units import Units
from invreg.inference.pvalues import Tally, lowered, ratio
from invreg.inference.statistics.quadratic import Quadratic
from invreg.inference.tolerances import HORIZON, LEAST_SCALE_SQUARE

# With fewer units the interval for the centre is so wide that the test has little power.
DEFAULT_FROM_UNITS = 30


def centre_interval(means: Floats, n_resamples: int) -> tuple[float, float, float]:
    """Return the sign test's interval for the centre of symmetry, and its error rate gamma."""
    from scipy.special import bdtr

    gamma, count = min(0.001, 1 / (n_resamples + 1)), len(means)
    candidates = np.arange(max(0, int(count / 2 - 4 * count**0.5)), count // 2 + 1)
    outside = candidates[2 * bdtr(candidates, count, 0.5) <= gamma]
    if outside.size == 0:
        return -np.inf, np.inf, 0.0
    ends = [outside[-1], count - 1 - outside[-1]]
    low, high = np.partition(means, ends)[ends]
    return float(low), float(high), gamma


def unit_means(regression: LeastSquares, units: Units) -> Floats:
    """Return each unit's weighted mean of y, less the overall mean."""
    weights = regression.root_weights**2
    return units.sum(weights * (regression.y - regression.mean)) / units.sum(weights)


def exact_global_test(
    problem: NullProblem,
    statistic: Quadratic,
    constant: Floats,
    centres: tuple[float, float, float],
) -> Tally:
    """Take the largest p-value over the plausible centres, and add the chance of missing it.

    `constant` is the intercept's column on the problem's rows, and `centres` is the
    `centre_interval` of the centred outcome.
    """
    draws, tolerance = problem.draws, statistic.tolerance
    size = float(np.linalg.norm(constant))
    studentizer = Studentizer.plain(problem, studentized=True)
    quadratic = QuadraticRatio(
        studentizer, statistic.loadings, np.array([problem.e, constant / size]), True
    )
    assert quadratic.observed.bottom is not None
    observed = float(ratio(quadratic.observed.top[0], quadratic.observed.bottom[0])[0])
    threshold = float(lowered(observed, tolerance))

    def curves_of(some: Draws) -> tuple[Curves, Curves]:
        terms = null_terms([quadratic], some)[0]
        top, bottom = terms.top, terms.bottom
        assert bottom is not None
        for products in (top, bottom):  # the data's own statistic does not depend on the centre
            products[1:, some.identities[0]] = 0.0
        return (Curves(top, bottom),) * 2

    null: Curves | CurvesOnDemand
    if draws.count <= MOST_HELD:
        null = curves_of(draws)[0]
    else:
        null = RecomputedCurves(
            draws.count, lambda at: curves_of(draws.window(at, at + WINDOW))
        ).side(0)

    def statistics(t: float) -> Floats:
        windows = range(0, draws.count, WINDOW)
        return np.concatenate([null[at : at + WINDOW].at(np.array([t])) for at in windows])

    def counts(chunk: slice, t: Floats) -> Bools:
        return null[chunk].at(t) >= threshold

    def roots(chunk: slice) -> Floats:
        part = null[chunk]
        assert part.bottom is not None
        gap = part.top - min(threshold, 1 / LEAST_SCALE_SQUARE) * part.bottom
        return quadratic_roots(gap[0], 2 * gap[1], gap[2])

    def may_hold_maximum(bins: Bins) -> Bools:
        overlaps = (bins.edges[:-1] <= last) & (bins.edges[1:] >= first)
        return overlaps & (bins.most >= bins.least[overlaps].max())

    # y - mu is a multiple of e + t * constant / size, at t = (mean - mu) * size / |e|.
    low, high, gamma = centres
    first, last = np.clip(np.array([-high, -low]) * size / (problem.length or 1), -HORIZON, HORIZON)
    steps = count_crossings(draws.count, roots, counts, may_hold_maximum)
    starts, stops = np.maximum(steps.edges[:-1], first), np.minimum(steps.edges[1:], last)
    best = int(np.argmax(np.where(starts <= stops, steps.counts, -1)))
    tallies = (
        Tally.count(observed, statistics(t), draws, tolerance=tolerance)
        for t in ((starts[best] + stops[best]) / 2, first, last)
    )
    worst = max(tallies, key=lambda tally: tally.pvalue)
    pvalue = max(worst.pvalue, float(draws.pvalue(steps.counts[best])))
    return replace(worst, pvalue=min(1.0, gamma + pvalue))
