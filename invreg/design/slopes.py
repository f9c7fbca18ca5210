"""Differentiate a function of each row's value, and tell a jump from a sharp bend.

No one step suits a variable that spans many orders of magnitude. So the step shrinks until two in
succession give a row the same slope. A jump beside a row would vanish in that way too, so
bisection looks for one wherever the first two steps disagree.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from invreg._typing import Bools, Floats

_STEP = 1e-5  # the first step, in standard deviations
_SETTLED = 1e-7  # a relative change of the slope between two steps that ends the search
_SMOOTH = 1e-3  # the largest such change that rounding may leave; a jump makes a far larger one
_ROUNDING = 1e-10  # a change this small, beside the function's size, may be rounding
_FINEST = 1e-30  # the last step, beside the smallest value in the data

Function = Callable[[Floats], Floats]


class Slopes(NamedTuple):
    """The slope at each `x`. It is infinite if it never settles, and NaN if it is undefined."""

    x: Floats
    values: Floats
    jumps: Bools  # whether the function jumps at that `x`, or within a step of it
    jumps_between: bool  # whether it jumps anywhere between them


@np.errstate(all="ignore")
def differentiate(function: Function, x: Floats, data: Floats, spread: float) -> Slopes:
    """Find the slopes of a function whose standard deviation over the fit's `data` is `spread`."""
    scale, sizes, heights = np.nanstd(data, ddof=1), np.abs(x), np.abs(function(x))
    typical, finest = spread / scale, _FINEST * np.nanmin(np.abs(data[data != 0]))
    rounding = _ROUNDING * (spread + heights)
    # A log or a root bends fastest near zero. Far from zero, as with years, a short step loses
    # digits.
    widths = _STEP * np.maximum(
        np.clip(sizes, 1e-3 * scale, scale), np.minimum(sizes - 10 * scale, 100 * scale)
    )
    # A spline ends where the data do, so no step leaves their range.
    least, most = np.nanmin(data), np.nanmax(data)
    low, high = np.where(x >= least, least, -np.inf), np.where(x <= most, most, np.inf)
    # Nor does one cross zero, where 1 / x has its pole.
    low = np.where(x > 0, np.maximum(low, x / 2), low)
    high = np.where(x < 0, np.minimum(high, x / 2), high)

    def ends(widths: Floats) -> tuple[Floats, Floats]:
        return np.maximum(x - widths, low), np.minimum(x + widths, high)

    def compared(coarse: Floats, widths: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the slopes at a step, and their absolute and relative gaps from `coarse`."""
        fine = _quotient(function, x, *ends(widths))
        gaps = np.abs(fine - coarse)
        # A slope near zero is judged beside the typical one, once the step is short beside x.
        is_short = (widths <= _SMOOTH * sizes) | (x == 0)
        return fine, gaps, np.where(gaps == 0, 0.0, gaps / (np.abs(fine) + typical * is_short))

    fine, gaps, error = compared(_quotient(function, x, *ends(4 * widths)), widths)
    is_defined, is_bent = np.isfinite(heights + x), ~(error <= _SMOOTH)
    jumps = _has_jump(function, *ends(4 * widths), is_defined & is_bent, rounding, finest)
    # Where a function bends sharply, its spread elsewhere says nothing of its rounding.
    noise = np.where(is_bent, _ROUNDING * heights, rounding)
    slopes, errors = np.where(is_defined, np.inf, np.nan), np.full(len(fine), np.inf)
    is_open = is_defined & ~jumps
    while True:
        is_better = is_open & (error < errors) & (error <= _SMOOTH)
        # A slope that is no larger than its own error is zero.
        slopes = np.where(is_better, np.where(np.abs(fine) > 4 * gaps, fine, 0.0), slopes)
        errors = np.where(is_better, error, errors)
        is_noise = gaps * widths <= noise + 1e-14 * np.abs(x * fine)  # x is rounded too
        widths = widths / 4
        is_open &= (errors > _SETTLED) & (is_better | np.isinf(errors) | ~is_noise)
        is_open &= (widths > finest) & (x + widths > x)
        if not is_open.any():
            break
        fine, gaps, error = compared(fine, widths)

    points, ranks = np.unique(x, return_inverse=True)
    following = points[np.minimum(ranks + 1, len(points) - 1)]
    unexplained = np.abs(function(following) - function(x) - slopes * (following - x))
    visible = np.maximum(rounding, _SMOOTH * spread)
    between = _has_jump(function, x, following, unexplained > visible, visible, finest)
    return Slopes(x, slopes, jumps, bool(between.any()))


def _quotient(function: Function, x: Floats, below: Floats, above: Floats) -> Floats:
    """Return the slope at `x` of a parabola through the function, so one-sided steps do as well."""
    middle = (below + above) / 2
    first, second, third = function(below), function(middle), function(above)
    bend = (third - second) / (above - middle) - (second - first) / (middle - below)
    off_centre = np.round(2 * (x - middle) / (above - below), 6)
    return (third - first) / (above - below) + bend * off_centre


def _has_jump(
    function: Function, below: Floats, above: Floats, rows: Bools, rounding: Floats, finest: float
) -> Bools:
    """Tell in which of the `rows` a change stays, however often its interval is halved."""
    first, last = function(below), function(above)
    least = np.maximum(_SMOOTH * np.abs(last - first), rounding)
    while True:
        rows = rows & (np.abs(last - first) > least)
        middle = (below + above) / 2
        if not (rows & (below < middle) & (middle < above) & (above - below > finest)).any():
            return rows
        value = function(middle)
        is_lower = np.abs(value - first) > np.abs(last - value)
        below, first = np.where(is_lower, below, middle), np.where(is_lower, first, value)
        above, last = np.where(is_lower, middle, above), np.where(is_lower, value, last)
