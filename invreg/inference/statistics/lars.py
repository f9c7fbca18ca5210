"""The start of the lasso path, for many targets at once.

scikit-learn solves one target a call, which is too slow for thousands of draws. This is least
angle regression with the lasso's dropping rule (Efron, Hastie, Johnstone and Tibshirani, 2004).
"""

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.tolerances import CANCELLED, END_OF_PATH, SELECTION_TIE


def strongest(sizes: Floats) -> Ints:
    """Return each row's largest entry; among ties the first, so that rounding plays no part."""
    return np.argmax(sizes >= sizes.max(axis=1, keepdims=True) - SELECTION_TIE, axis=1)


def lasso_path_supports(targets: Floats, columns: Floats, size: int) -> Ints:
    """Follow each target's path until `size` columns are active, or the path ends.

    `columns` holds one unit-length column a row, and a last row of zeros for empty slots (-1).
    """
    supports = np.full((len(targets), size), -1, dtype=np.intp)
    correlations = targets @ columns.T
    first = strongest(np.abs(correlations))
    level = np.abs(correlations[np.arange(len(targets)), first])
    supports[:, 0] = np.where(level > SELECTION_TIE, first, -1)

    running = np.flatnonzero((level > SELECTION_TIE) & (size > 1))
    correlations, level = correlations[running], level[running]
    coefficients = np.zeros((len(running), size))
    for _ in range(20 * size):  # a guard against cycling on tied data
        if not len(running):
            break
        each, active = np.arange(len(running)), supports[running]
        rates, slopes = _direction(columns, active, correlations)
        entering, to_enter = _next_entry(correlations, slopes, level, active)
        with np.errstate(all="ignore"):
            to_zero = np.where(coefficients * rates < 0, -coefficients / rates, np.inf)
        leaving = to_zero.argmin(axis=1)
        drops = to_zero[each, leaving] < to_enter
        step = np.minimum(np.where(drops, to_zero[each, leaving], to_enter), level)

        coefficients += step[:, None] * rates
        slopes *= step[:, None]
        correlations -= slopes
        level = level - step
        ended = level <= END_OF_PATH
        slot = np.where(drops, leaving, np.argmax(active < 0, axis=1))
        active[each, slot] = np.where(ended, active[each, slot], np.where(drops, -1, entering))
        coefficients[each, slot] = 0.0
        supports[running] = active
        going = ~ended & (active < 0).any(axis=1)
        if not going.all():
            running, level = running[going], level[going]
            correlations, coefficients = correlations[going], coefficients[going]
    return supports


def _direction(columns: Floats, active: Ints, correlations: Floats) -> tuple[Floats, Floats]:
    """Return how coefficients rise and correlations fall as the penalty falls by one."""
    chosen = columns[active]
    grams = chosen @ chosen.transpose(0, 2, 1)
    slots = np.arange(active.shape[1])
    grams[:, slots, slots] = 1.0 + CANCELLED
    signs = np.sign(np.take_along_axis(correlations, active, axis=1))
    rates = np.linalg.solve(grams, signs[:, :, None])
    return rates[:, :, 0], (rates.transpose(0, 2, 1) @ chosen)[:, 0] @ columns.T


def _next_entry(
    correlations: Floats, slopes: Floats, level: Floats, active: Ints
) -> tuple[Ints, Floats]:
    """Return the column whose correlation next reaches the active ones', and the step to it."""
    # As the penalty falls to zero a correlation heads for `final`, so it enters with that sign,
    # at the penalty |final| / (1 - sign * slope).
    final = correlations - level[:, None] * slopes
    closing = 1 - np.sign(final) * slopes
    penalties = np.abs(final, out=final)
    penalties[penalties < SELECTION_TIE] = 0.0  # columns that the active ones span
    penalties /= np.maximum(closing, SELECTION_TIE, out=closing)
    np.put_along_axis(penalties, active, -1.0, axis=1)
    entering = strongest(penalties)
    return entering, np.maximum(level - penalties[np.arange(len(level)), entering], 0.0)
