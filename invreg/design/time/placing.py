"""Find other dates, such as those of adoption, among a calendar's periods.

`read_alike` puts their labels on the calendar's scale, and `place` gives their periods.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats
from invreg.design.time.calendar import Calendar, ambiguous_dates, rival_orders
from invreg.design.time.spelling import (
    DAY_FIRST,
    DAYS_IN_MONTH,
    MONTH_FIRST,
    NUMBERED,
    NUMBERS,
    YEARS,
    Reading,
    are_years,
    readings_of,
)
from invreg.exceptions import InvregError
from invreg.phrases import label_text


def read_alike(calendar: Calendar, labels: pd.Index) -> Reading | None:
    """Read other distinct labels on a calendar's scale; None if they cannot be."""
    if calendar.categories:
        codes = pd.Index(calendar.categories).get_indexer([label_text(label) for label in labels])
        return Reading(calendar.reading.form, pd.Index(codes)) if codes.min() >= 0 else None
    if isinstance(calendar.labels, pd.PeriodIndex):  # its own 2020Q1 may be a fiscal quarter
        with suppress(ValueError):
            texts = [label_text(label) for label in labels]
            own = pd.PeriodIndex(texts, dtype=calendar.labels.dtype)
            labels = own if list(own.astype(str)) == texts else labels
    readings, form = readings_of(labels), calendar.reading.form
    has_years = form == NUMBERS and are_years(calendar.periods) and not (calendar.periods % 1).any()
    if alike := [reading for reading in readings if reading.form == form]:
        dated = [r for r in readings if r.has_dates and r.form != YEARS]
        if not (has_years and dated and not are_years(alike[0].values)):  # such as 200403
            return _on_clock(calendar, alike[0])
    if calendar.reading.has_dates or has_years:
        is_yearly = has_years or _days_in_step(calendar) > 360
        dated = [r for r in readings if r.has_dates and (is_yearly or r.form != YEARS)]
        if (reading := _likeliest(calendar, dated, labels)) and has_years:
            return replace(reading, values=pd.Index(reading.values.year))
        return reading and _on_clock(calendar, reading)
    bare = [r for r in readings if form == NUMBERED and r.form == NUMBERS]
    return bare[0] if bare else None


def place(calendar: Calendar, dates: Reading) -> tuple[Floats, Bools]:
    """Return the position of the period that each date starts, and whether that is a guess.

    That is the period that holds the date, if periods have a known length, and otherwise the
    next one. It may be a period that the data lack, and is infinite after the last.
    """
    steps, values = calendar.steps, dates.values
    if steps.has_own_units:
        numbers = np.asarray(values, dtype=float)
        is_between = (numbers % 1 != 0) & (steps.positions % 1 == 0).all()
        return np.where(numbers > steps.positions[-1], np.inf, numbers), is_between
    marks, last = steps.scale(calendar.periods), steps.positions[-1]
    marks, positions = np.append(marks, marks[-1] + steps.length), [*steps.positions, last + 1]
    found = np.interp(steps.scale(values), marks, positions)
    nearest = np.rint(found)
    slack = 1e-9 if calendar.reading.span else steps.slack  # a whole period ends where it says
    is_missing = (np.abs(found - nearest) <= slack) & ~np.isin(nearest, positions)
    found = np.where(is_missing, nearest, found)
    covered = calendar.reading.span / _days_in_step(calendar) if calendar.reading.span else 0.0
    is_inside = found % 1 < (covered if covered < 0.9 else 1.0)  # months differ in length
    is_guess = (found % 1 != 0) & (found < last) & ~is_inside
    if dates.span or (calendar.reading.has_dates and calendar.periods.is_month_end.all()):
        is_guess[:] = False
    found = np.where(is_inside, np.floor(found), np.ceil(found))
    return np.where(found > last, np.inf, found), is_guess


def _days_in_step(calendar: Calendar) -> float:
    if len(calendar.periods) < 2:
        return DAYS_IN_MONTH
    days = calendar.periods[-1].to_julian_date() - calendar.periods[0].to_julian_date()
    return float(days / calendar.steps.positions[-1])


def _likeliest(calendar: Calendar, readings: list[Reading], labels: pd.Index) -> Reading | None:
    """Choose among readings as dates. Of two orders of day and month, one must fit alone."""
    if {DAY_FIRST, MONTH_FIRST} >= {calendar.reading.form, *(r.form for r in readings)}:
        return None  # they are written in the other order than the periods
    if rivals := rival_orders(readings):
        readings = [reading for reading in rivals if reading.values.isin(calendar.periods).all()]
        if len(readings) != 1:
            raise InvregError(ambiguous_dates("The treatment", labels, rivals))
    return readings[0] if readings else None


def _on_clock(calendar: Calendar, dates: Reading) -> Reading:
    """Put dates on the clock of the periods, which is UTC or else that of their zone."""
    zone, own = getattr(calendar.labels, "tz", None), calendar.reading
    if own.in_utc is None or not dates.has_dates:
        return dates
    if dates.in_utc is None and not calendar.is_in_utc:
        return dates
    if calendar.is_in_utc and dates.in_utc is not None:
        return replace(dates, values=dates.in_utc)
    if not calendar.is_in_utc:  # the same instant is the same period, in whichever zone
        same = own.in_utc.get_indexer_for(dates.in_utc) if own.in_utc.is_unique else []
        return replace(dates, values=own.values[same]) if min(same, default=-1) >= 0 else dates
    if zone and (zoned := dates.values.tz_localize(zone, "NaT", "NaT")).notna().all():
        return replace(dates, values=zoned.tz_convert(None))
    raise InvregError(
        f"The times of {calendar.name!r} have a zone, and those of the treatment, such as "
        f"{label_text(dates.values[0])}, have none. Give them one with `.dt.tz_localize`."
    )
