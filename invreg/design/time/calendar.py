"""Turn a column of times into ordered periods.

The entry point is `read_calendar`. Where labels can be read in two ways, it does not guess.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Ints
from invreg.design.dtypes import widen
from invreg.design.time.spelling import (
    DAY_FIRST,
    IN_A_YEAR,
    MONTH_FIRST,
    NUMBERED,
    NUMBERS,
    YEARS,
    Reading,
    readings_of,
)
from invreg.design.time.steps import BUSINESS_DAYS, Steps, steps_of
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import counted, label_text, listing, which_rows

_CATEGORIES = "ordered categories"
_PERIOD_CODES = {"yearly": "Y", "quarterly": "Q", "monthly": "M"}
_IN_ORDER = "`pandas.Categorical(column, categories=[first, second, ...], ordered=True)`"
_PARSE = "Parse the text with `pandas.to_datetime` and a `format`, such as '%d/%m/%Y'."
_TIME_WORDS = re.compile(
    r"t|tq|tm|ym|yq|yr|fy|qtr|wk|(round|time|date|period|wave|visit|year|quarter|month|week|day)s?",
    re.IGNORECASE,
)
_WIDE_GAP = 20  # times the usual one, as from the month 1912 to the month 2001


class UnreadableTime(InvregError):
    """The labels are no times that invreg knows, so they have no order."""


@dataclass(frozen=True)
class Calendar:
    """The periods of a column, in order of time."""

    name: str
    codes: Ints  # the period of each row, or -1 if it has none
    labels: pd.Index  # each period as the data write it
    periods: pd.Index  # each period as a number, a duration or a date
    reading: Reading
    is_in_utc: bool = False
    categories: tuple[str, ...] = ()  # all those of an ordered category, if only their order counts

    @cached_property
    def steps(self) -> Steps:
        steps = steps_of(self.periods)
        is_counted = self.categories or self.reading.form.endswith(IN_A_YEAR)
        return (
            replace(steps, name=self.reading.form) if is_counted and steps.has_own_units else steps
        )

    @property
    def description(self) -> str:
        """What was understood, such as "monthly, 2019-07 to 2020-04"."""
        steps, ends = self.steps, self.labels[[0, -1]]
        if self.reading.has_dates and not isinstance(ends, pd.PeriodIndex):
            ends = self.periods[[0, -1]]
            if steps.name in _PERIOD_CODES:
                ends = ends.to_period(_PERIOD_CODES[steps.name])
        text = f"{steps.name}, {label_text(ends[0])} to {label_text(ends[1])}"
        if not steps.is_regular and self.periods.dtype.kind in "Mm":
            text = f"uneven, {text.partition(', ')[2]} (steps are {steps.name})"
        elif steps.n_missing > 0 and steps.name != NUMBERS:
            text += f", with {counted(steps.n_missing, 'period')} missing"
        return text + " in UTC" * self.is_in_utc

    def hint_on_repeats(self, period: int) -> str:
        """Return a sentence to add if rows tie in this period because the clocks went back."""
        time = self.periods[period]
        if not self.reading.has_dates or self.is_in_utc or not 0 < time.hour <= 3:
            return ""
        return " If the clocks went back then, give the times their zone or use UTC."

    def warn_of_uneven_steps(self) -> None:
        """Warn if the distances between periods, though not their order, may be misread."""
        steps, gaps = self.steps, np.diff(self.steps.positions)
        if steps.n_missing <= 0 or self.categories:
            return
        if self.reading.has_dates and _as_day_first(self.periods, steps) is not None:
            warn(_swapped_dates(self.name, self.periods), DataWarning)
            return
        if self.reading.form.endswith(IN_A_YEAR) and np.count_nonzero(gaps > gaps.min()) > 1:
            is_doubtful = self.labels.dtype.kind in "fiu"  # they may number a school's terms
        elif not steps.has_own_units:
            is_doubtful = steps.name == BUSINESS_DAYS or not steps.is_regular
        else:  # large numbers may be dates in a code that is not known
            least = np.abs(self.periods).min() * (self.reading.form == NUMBERS)
            is_doubtful = least > 9999 or (least > 999 and gaps.max() > _WIDE_GAP * np.median(gaps))
            is_doubtful |= least > 99 and np.isin(self.periods % 10, (1, 2, 3, 4)).all()  # 194, 201
        if is_doubtful:
            before, after = map(label_text, self.labels[gaps.argmax() :][:2])
            warn(
                f"The periods of {self.name!r} are unevenly spaced, so event time counts "
                f"{gaps.max():,.12g} steps from {before} to {after} ({self.description}). If those "
                "are successive periods, as around a holiday, number the periods, as with "
                "`.rank(method='dense')`, and give the treatment as 0 and 1.",
                DataWarning,
            )


def read_calendar(column: pd.Series, what: str) -> Calendar:
    """Read a named column of times, which `what` names in messages."""
    name, dtype = str(column.name), column.dtype
    codes, labels = distinct_labels(column)
    if not len(labels):
        raise InvregError(f"{what} is missing in every row.")
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return _of_categories(name, codes, labels, dtype.categories, what)
    if calendar := _best_calendar(name, codes, labels, what):
        return calendar
    raise UnreadableTime(_no_times(what, codes, labels, column.index))


def _of_categories(
    name: str, codes: Ints, labels: pd.Index, categories: pd.Index, what: str
) -> Calendar:
    """Keep an order that was given. One that pandas sorted yields to what the labels spell."""
    texts, ranks = tuple(map(label_text, categories)), pd.Index(categories.get_indexer(labels))
    by_rank = replace(_in_order(name, codes, labels, Reading(_CATEGORIES, ranks)), categories=texts)
    by_label = None
    with suppress(InvregError):
        by_label = _best_calendar(name, codes, labels, what)
    if by_label and np.array_equal(by_label.codes, by_rank.codes):
        return by_label if by_label.reading.has_dates and by_label.steps.is_regular else by_rank
    if by_label:
        return by_label if categories.is_monotonic_increasing else by_rank
    are_words = len(labels) > 1 and max(map(len, texts)) > 1
    if are_words and is_alphabetical(categories.tolist()):
        warn(
            f"{what} is taken in the order {listing(texts)}, which is only alphabetical. If "
            f"that is not the order of time, give the order, as in {_IN_ORDER}.",
            DataWarning,
        )
    return by_rank


def calendar_if_any(labels: list[Any], name: str) -> Calendar | None:
    """Return the calendar of a variable's distinct labels, or None if they are no times."""
    with suppress(UnreadableTime):
        calendar = read_calendar(pd.Series(labels, dtype=object, name=name), repr(name))
        # "firm7" and "10mg" are numbered too, so a word must tell that these are times.
        words = [name, *re.findall(r"[^\W\d_]+", label_text(labels[0]))]
        if calendar.reading.form != NUMBERED or any(map(is_word_for_time, words)):
            return calendar
    return None


def is_word_for_time(word: str) -> bool:
    return bool(_TIME_WORDS.fullmatch(word))


def is_alphabetical(labels: list[Any]) -> bool:
    return all(isinstance(label, str) for label in labels) and labels == sorted(labels)


def distinct_labels(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return codes, with -1 where missing, and the labels in the dtype of their values."""
    if column.dtype == object and isinstance(next(iter(column.dropna()), None), tuple):
        column = column.map(label_text, na_action="ignore")  # several columns: "2019^4"
    codes, labels = pd.factorize(widen(column))
    if isinstance(labels.dtype, pd.CategoricalDtype):
        labels = labels.astype(labels.dtype.categories.dtype)
    return codes, labels


def _best_calendar(name: str, codes: Ints, labels: pd.Index, what: str) -> Calendar | None:
    """Take the reading that leaves the fewest periods without data, and the first of any ties."""
    readings = [reading for reading in readings_of(labels) if reading.form != YEARS]
    calendars = [_in_order(name, codes, labels, reading) for reading in readings]
    calendars = [c for c in calendars if not c.reading.is_far_fetched or c.steps.is_plausible]
    if not calendars:
        return None
    # A reading that merges two labels, as numbers do 2020.1 and 2020.10, comes last.
    best = min(calendars, key=lambda c: (-len(c.periods), c.steps.n_missing))
    if best.reading.form in (DAY_FIRST, MONTH_FIRST) and (rivals := rival_orders(readings)):
        n_regular = sum(calendar.steps.is_regular for calendar in calendars)
        if n_regular != 1:
            raise InvregError(ambiguous_dates(what, labels, rivals))
    swapped = _as_day_first(best.periods, best.steps) if best.reading.has_dates else None
    if swapped is not None and not swapped.is_monotonic_increasing:
        raise InvregError(_swapped_dates(name, best.periods))
    if _wraps_a_century(best):
        first, last = map(label_text, best.labels[[0, -1]])
        warn(
            f"{what} is taken to run from {first} to {last}. If those are years that cross a "
            "century, that order is wrong; write them with four digits.",
            DataWarning,
        )
    return best


def _in_order(name: str, codes: Ints, labels: pd.Index, reading: Reading) -> Calendar:
    # Dates at one time of day are their zone's own. Other times are instants, as clocks go back.
    values, in_utc = reading.values, reading.in_utc
    is_in_utc = in_utc is not None and (values - values.normalize()).nunique() > 1
    ranks, periods = pd.factorize(in_utc if is_in_utc else values, sort=True)
    spellings = labels[np.unique(ranks, return_index=True)[1]]
    return Calendar(name, np.append(ranks, -1)[codes], spellings, periods, reading, is_in_utc)


def _wraps_a_century(calendar: Calendar) -> bool:
    """Tell whether numbers such as 0, 1, 98 and 99 are erratic, but regular as years."""
    if not calendar.steps.has_own_units or calendar.steps.is_regular:
        return False
    numbers = calendar.steps.positions
    is_code = calendar.labels.dtype.kind in "fiu" and numbers[-2] < 90  # as 99 is on its own
    if is_code or not (0 <= numbers[0] <= 2 and 98 <= numbers[-1] <= 99):
        return False
    return steps_of(pd.Index(np.sort((numbers + 50) % 100))).n_missing == 0


def rival_orders(readings: list[Reading]) -> list[Reading]:
    """Return the readings with the day first and with the month first, if both hold and differ."""
    rivals = [reading for reading in readings if reading.form in (DAY_FIRST, MONTH_FIRST)]
    return rivals if len(rivals) == 2 and not rivals[0].values.equals(rivals[1].values) else []


def _as_day_first(dates: Any, steps: Steps) -> pd.DatetimeIndex | None:
    """Swap day and month where pandas could have, if that makes erratic dates nearly complete."""
    if steps.is_regular or len(dates) < 4 or not (dates == dates.normalize()).all():
        return None
    swapped = pd.DatetimeIndex(
        [date.replace(month=date.day, day=date.month) if date.day <= 12 else date for date in dates]
    )
    mended = steps_of(swapped.sort_values())
    return swapped if mended.is_plausible and 4 * mended.n_missing <= len(dates) else None


def _swapped_dates(name: str, dates: Any) -> str:
    date = next(date for date in dates if date.month != date.day <= 12)
    return (
        f"The dates of {name!r} are erratic, but are evenly spaced if day and month are swapped, "
        f"so that {date:%Y-%m-%d} is {date:%Y-%d-%m}. They were probably misread. {_PARSE} If they "
        "are right, number the periods."
    )


def ambiguous_dates(what: str, labels: pd.Index, rivals: list[Reading]) -> str:
    first, second = (reading.values for reading in rivals)
    j = int(np.argmax(first != second))
    return (
        f"{what} holds dates as text, such as {labels[j]!r}, which may be {first[j]:%Y-%m-%d} or "
        f"{second[j]:%Y-%m-%d}. {_PARSE}"
    )


def _no_times(what: str, codes: Ints, labels: pd.Index, index: pd.Index) -> str:
    """Name a label that is written unlike most others, if there is one."""
    texts = pd.Series([label_text(label) for label in labels])
    shapes = texts.str.replace(r"\d+", "0", regex=True).str.replace(r"[^\W\d]+", "a", regex=True)
    is_usual = (shapes == shapes.mode()[0]).to_numpy()
    if not is_usual.all() and readings_of(labels[is_usual]):
        odd = int(is_usual.argmin())
        return (
            f"{what} has the text {labels[odd]!r} in {which_rows(codes == odd, index)}, beside "
            f"times such as {texts[is_usual.argmax()]!r}. Write it like those, or make it missing."
        )
    return (
        f"{what} is text, such as {labels[0]!r}, which has no order in time. Convert it to "
        f"numbers, or to dates with `pandas.to_datetime`; or give the order, as in {_IN_ORDER}."
    )
