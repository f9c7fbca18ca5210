"""Find the calendar that some distinct times follow, and so the steps between them.

The entry point is `steps_of`. A calendar that leaves fewer periods without data is the likelier.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design.time.spelling import NUMBERS, are_years
from invreg.phrases import counted

Scale = Callable[[Any], Floats]
BUSINESS_DAYS = "business days"
_DAY = 86_400.0
_UNITS = {"week": 7 * _DAY, "day": _DAY, "hour": 3600.0, "minute": 60.0, "second": 1.0}
_ADVERBS = {"1 day": "daily", "3 months": "quarterly", "6 months": "half-yearly"}
_DRIFT = 0.2  # the share of a step by which a gap may be off; half-months last from 13 to 17 days
_SHORTEST_MONTH = 28
_ON_GRID = 0.05  # in months, whose ends and middles fall on other fractions of each


@dataclass(frozen=True)
class Steps:
    """A calendar, and the place in it of each period that the data have."""

    name: str
    positions: Floats  # in steps from the first period, or in a number's own units
    n_missing: int  # the periods in between that the data lack
    scale: Scale  # it measures times, so that the steps have about one length
    length: float = 1.0  # of a step, on that scale
    slack: float = 1e-9  # the share of a step within which a date is at a missing period
    has_own_units: bool = False  # if so, the positions are the numbers themselves

    @property
    def is_regular(self) -> bool:
        return self.n_missing <= len(self.positions)

    @property
    def is_plausible(self) -> bool:
        """Whether it is so regular that chance would hardly give it."""
        return self.is_regular and self.slack < _DRIFT


def steps_of(periods: pd.Index) -> Steps:
    """Return the calendar of sorted, distinct numbers, durations or dates."""
    if periods.dtype.kind not in "Mm":
        return _of_numbers(periods)
    exact = min(_exact_calendars(periods), key=lambda steps: steps.n_missing)
    if exact.is_regular:
        return exact
    return _nearly_even(periods, _seconds, _DAY, " days") or exact


def _of_numbers(periods: pd.Index) -> Steps:
    """Numbers keep their units, unless they count the days or seconds of months."""
    numbers = _floats(periods)
    gaps = np.diff(numbers[np.isfinite(numbers)])
    in_gaps = gaps / gaps.min(initial=np.inf) if gaps.all() else gaps
    n_missing = int(np.rint(in_gaps).sum()) - len(gaps)
    is_uneven = len(gaps) and np.abs(in_gaps - np.rint(in_gaps)).max() > 1e-6
    is_monthly = is_uneven and not are_years(numbers) and gaps.min() >= _SHORTEST_MONTH
    if is_monthly and (steps := _nearly_even(periods, _floats, 1.0, "")):
        return steps
    is_yearly = are_years(numbers) and gaps.min(initial=np.inf) == 1 and not is_uneven
    return Steps(
        "yearly" if is_yearly else NUMBERS, numbers, n_missing, _floats, has_own_units=True
    )


def _exact_calendars(periods: Any) -> Iterator[Steps]:
    if isinstance(periods, pd.TimedeltaIndex):
        yield _in_even_steps(periods)
        return
    months = np.floor(_months(periods))
    if np.diff(months).all():
        positions, step = _in_common_steps(months)
        name = _every(step // 12, "year") if step % 12 == 0 else _every(step, "month")
        yield Steps(name, positions, _n_missing(positions), _months, step, _ON_GRID / step)
    days = periods.normalize()
    yield (even := _in_even_steps(days if days.is_unique else periods))
    if even.length == _DAY and periods.day_of_week.max() < 5:
        positions = _business_days(periods) - _business_days(periods[:1])
        yield Steps(BUSINESS_DAYS, positions, _n_missing(positions), _business_days)


def _in_even_steps(periods: pd.Index) -> Steps:
    positions, microseconds = _in_common_steps(1e6 * (_seconds(periods) - _seconds(periods[:1])))
    step = microseconds / 1e6
    unit = next((unit for unit, length in _UNITS.items() if step % length == 0), None)
    name = _every(int(step // _UNITS[unit]), unit) if unit else f"every {step:g} seconds"
    return Steps(name, positions, _n_missing(positions), _seconds, step)


def _nearly_even(periods: pd.Index, scale: Scale, unit: float, unit_name: str) -> Steps | None:
    """Return steps of about one length, such as half-months, if every gap is some of those."""
    gaps = np.diff(scale(periods))
    if not gaps.min(initial=np.inf) > 0:
        return None
    length = float(gaps[gaps < 1.5 * gaps.min()].mean())
    counts = np.rint(gaps / length)
    positions = np.append(0.0, counts.cumsum())
    name = f"about every {length / unit:,.3g}{unit_name}"
    if unit_name and 14 <= length / unit <= 17:
        name = "half-monthly"
    steps = Steps(name, positions, _n_missing(positions), scale, length, _DRIFT)
    return steps if np.abs(gaps / length - counts).max() <= _DRIFT and steps.is_regular else None


def _in_common_steps(measured: Floats) -> tuple[Floats, int]:
    """Count from the first of some whole numbers in the longest step that reaches them all."""
    since = np.rint(measured - measured[0])
    step = int(np.gcd.reduce(since.astype(np.int64))) or 1
    return since / step, step


def _n_missing(positions: Floats) -> int:
    return int(positions[-1]) + 1 - len(positions)


def _every(count: int, unit: str) -> str:
    length = counted(count, unit)
    return _ADVERBS.get(length) or (f"{unit}ly" if count == 1 else f"every {length}")


def _floats(numbers: Any) -> Floats:
    return np.asarray(numbers, dtype=float)


def _seconds(times: Any) -> Floats:
    values = times.to_numpy()
    return _floats((values - np.zeros((), values.dtype)) / np.timedelta64(1, "s"))


def _months(dates: Any) -> Floats:
    days = dates.day - 1 + _seconds(dates - dates.normalize()) / _DAY
    return _floats(12 * dates.year + dates.month + days / dates.days_in_month)


def _business_days(dates: Any) -> Floats:
    return _floats(np.busday_count("1970-01-01", dates.to_numpy().astype("datetime64[D]")))
