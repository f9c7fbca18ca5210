"""Read when each unit adopts a treatment, from a 0/1 column or from first treated periods.

The entry point is `read_adoption`. Dates are positions in the panel's `Calendar`, and are infinite
for a unit that the data never show treated.
"""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from invreg._typing import Bools, Floats, Ints
from invreg.design import Grouping
from invreg.design.time.calendar import Calendar, distinct_labels
from invreg.design.time.placing import place, read_alike
from invreg.design.time.spelling import Reading, readings_of
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import in_prose, label_text

_BLANK = re.compile(r"|\.[a-z]?|[-–—]+|#?n/?a|na[nt]|null|<na>")
# A spreadsheet shows a zero among dates as midnight, and databases end time in the year 9999.
_NEVER = re.compile(
    r"(never|not|not[ _-]yet)([ _-]?(treated|adopted))?|untreated|control|none|no|false"
    r"|[-+]?inf(inity)?|00:00:00|0000-00-00|0001-01-01.*|9999\D\d\d\D.*|\d\d\D\d\d\D9999"
)
# The dates that a zero becomes in Unix, in Stata and SAS, and in spreadsheets.
_EPOCHS = pd.to_datetime(["1970-01-01", "1960-01-01", "1900-01-01", "1899-12-31", "1899-12-30"])
_EPOCH_YEAR = re.compile(r".*(1970|1960|1900|1899).*")
_FAR_YEARS = 10  # such a date may be a true one, if a period or another date is this near


@dataclass(frozen=True)
class Adoption:
    """What the treatment's column says of each row's unit."""

    dates: Floats
    is_unknown: Bools  # the rows that lack a treatment of 0 or 1
    uncertain: tuple[str, ...] = ()  # the units with a gap just before they are first seen treated
    spellings: dict[float, str] = field(default_factory=dict)  # of the dates, as they were given
    never_codes: str = ""


def read_adoption(column: pd.Series, calendar: Calendar, unit: Grouping) -> Adoption:
    """Read the named treatment, on the rows of the calendar and the units."""
    codes, labels = distinct_labels(column)
    texts = [label_text(label).strip().lower() for label in labels]
    numbers = _numbers(texts)
    if (np.isin(numbers, (0, 1)) | _matching(_BLANK, texts)).all():
        values = np.append(numbers, np.nan)[codes]
        if not _holds_periods(values, calendar, unit):
            return _from_zeros_and_ones(values, calendar, unit)
    return _FirstPeriods(str(column.name), codes, labels, texts, calendar, unit).read()


def unit_minimum(values: Floats, unit: Grouping) -> Floats:
    """Give each row the least value of its unit."""
    return pd.Series(values).groupby(unit.codes).transform("min").to_numpy()


def _holds_periods(values: Floats, calendar: Calendar, unit: Grouping) -> bool:
    """Tell whether zeros and ones can only be periods: no unit switches, and time starts early."""
    filled, periods = np.nan_to_num(values, nan=2), _numbers(calendar.labels.map(label_text))
    if not periods.min() <= 0 or (filled != unit_minimum(filled, unit)).any():
        return False
    # A group's dummy has both values, and is a date only if there is no later period.
    return not ((0 in values) and (1 in values)) or list(periods) == [0, 1]


def _from_zeros_and_ones(values: Floats, calendar: Calendar, unit: Grouping) -> Adoption:
    times = calendar.steps.positions[calendar.codes]
    dates = unit_minimum(np.where(values == 1, times, np.inf), unit)
    if (is_off := (values == 0) & (times >= dates)).any():
        row = int(np.argmin(np.where(is_off, times - dates, np.inf)))
        who, when = _name_of(unit, row), label_text(calendar.labels[calendar.codes[row]])
        if times[row] == dates[row]:
            raise InvregError(
                f"{who} has both treated and untreated rows in {when}. `unit` and `time` must "
                "decide the treatment, so make one of them finer."
            )
        raise InvregError(
            f"The treatment of {who} switches off in {when}, but these estimators need one that "
            "stays on. Drop that unit's later rows, or estimate the effect of ever having been "
            "treated."
        )
    last_untreated = -unit_minimum(np.where(values == 0, -times, np.inf), unit)
    places = np.searchsorted(calendar.steps.positions, [last_untreated, dates])
    has_gap = np.isfinite(dates - last_untreated) & (places[1] - places[0] > 1)
    uncertain = tuple(unit.labels[code] for code in np.unique(unit.codes[has_gap]))
    return Adoption(dates, np.isnan(values), uncertain)


@dataclass
class _FirstPeriods:
    """A column of first treated periods, among which some labels are codes for "never"."""

    name: str
    codes: Ints
    labels: pd.Index
    texts: list[str]
    calendar: Calendar
    unit: Grouping

    def read(self) -> Adoption:
        self._doubts: list[str] = []
        dates, is_guess = np.full(len(self.labels), np.inf), np.zeros(len(self.labels), dtype=bool)
        is_never, is_always = self._numeric_codes()
        is_epoch = ~np.isnan(epochs := self._epoch_years())
        if (is_date := ~(is_never | is_always | is_epoch)).any():
            reading = self._reading(is_date)
            dates[is_date], is_guess[is_date] = place(self.calendar, reading)
            earliest = min(_years(reading.values).min(), _years(self.calendar.periods)[0])
            has_code = is_never.any() or self.codes.min() < 0
            if is_epoch.any() and (has_code or earliest - np.nanmax(epochs) <= _FAR_YEARS):
                self._doubt_a_code(int(is_epoch.argmax()))
                is_always |= is_epoch
        dates[is_always] = self.calendar.steps.positions[0]
        by_row = np.append(dates, np.inf)[self.codes]
        if (varies := by_row != unit_minimum(by_row, self.unit)).any():
            raise InvregError(
                f"The treatment {self.name!r} must be 0 or 1, or a first treated period, which is "
                "the same in all of a unit's rows. It is neither for "
                f"{_name_of(self.unit, int(varies.argmax()))}."
            )
        if (is_guess & np.isfinite(dates)).any():
            self._doubt_a_date(int((is_guess & np.isfinite(dates)).argmax()), dates)
        for doubt in self._doubts:
            warn(doubt, DataWarning)
        given = sorted(zip(dates.tolist(), map(label_text, self.labels), strict=True), reverse=True)
        never = [text if text.strip(" .") else repr(text) for date, text in given if date == np.inf]
        never_codes = in_prose(never[::-1] + ["as missing"] * bool((self.codes < 0).any()), 3)
        return Adoption(by_row, np.zeros(len(by_row), dtype=bool), (), dict(given), never_codes)

    def _numeric_codes(self) -> tuple[Bools, Bools]:
        """Mark the words and numbers that mean "never", and those that mean "always"."""
        numbers, periods = _numbers(self.texts), _numbers(self.calendar.labels.map(label_text))
        low, high = (periods.min(), periods.max()) if np.isfinite(periods).all() else (np.inf, 0)
        are_nines = _matching(re.compile(r"-?99+(\.0)?"), self.texts)
        is_never = _matching(_BLANK, self.texts) | _matching(_NEVER, self.texts)
        is_never |= are_nines & (numbers > high)
        is_far = numbers > 2 * high - low if np.isfinite(low) else False
        has_code = bool((is_never | is_far).any() or (self.codes < 0).any())

        is_early = (numbers < min(low, 0)) | (are_nines & (numbers < low) & (999 < low < np.inf))
        is_zero = numbers == 0
        is_alone = is_early.sum() == 1
        like_codes = is_early & (are_nines | (low > 999) | (is_alone and low >= 0))
        has_zero_period = low <= 0 <= high
        if like_codes.any() and is_alone and not (has_code or (is_zero.any() and low >= 0)):
            is_never, is_early, has_code = is_never | is_early, is_early & False, True
        elif like_codes.any():
            self._doubt_a_code(int(like_codes.argmax()))
        if is_zero.any() and not (has_zero_period and has_code):
            is_never |= is_zero
            if low < 0 <= high:
                self._doubts.append(
                    f"{self._cell(int(is_zero.argmax()))}, which is read as never treated although "
                    f"0 is also a period of {self.calendar.name!r}. If it means that period, give "
                    "the treatment as 0 and 1; if not, make it missing."
                )
        elif is_zero.any() and low == 0:
            self._doubt_a_code(int(is_zero.argmax()))
        return is_never, is_early | _matching(re.compile(r"always([ _-]?treated)?"), self.texts)

    def _epoch_years(self) -> Floats:
        """Return the year of each date before the panel that a zero may have become; else NaN."""
        years = np.full(len(self.labels), np.nan)
        for j in np.flatnonzero(_matching(_EPOCH_YEAR, self.texts)):
            for reading in readings_of(self.labels[[j]]):
                date = reading.values[0]
                if reading.has_dates and reading.span <= 1 and date.round("D") in _EPOCHS:
                    years[j] = date.year if date.year < _years(self.calendar.periods)[0] else np.nan
        return years

    def _reading(self, is_date: Bools) -> Reading:
        """Read some labels as the periods are read, or name the first that cannot be."""
        if (reading := read_alike(self.calendar, self.labels[is_date])) is not None:
            return reading
        odd = [
            j for j in np.flatnonzero(is_date) if not read_alike(self.calendar, self.labels[[j]])
        ]
        raise InvregError(
            f"{self._cell(int(odd[0] if odd else is_date.argmax()))}, which is no time like those "
            f"of {self.calendar.name!r} ({self.calendar.description}). The treatment must be 0 or "
            "1, or hold first treated periods that are written alike, and be missing for a unit "
            "that is never treated."
        )

    def _doubt_a_code(self, label: int) -> None:
        self._doubts.append(
            f"{self._cell(label)}, so it is dropped as always treated. If that is a code for the "
            "never treated, make it missing."
        )

    def _doubt_a_date(self, label: int, dates: Floats) -> None:
        later = self.calendar.labels[np.searchsorted(self.calendar.steps.positions, dates[label])]
        self._doubts.append(
            f"{self._cell(label)}, which lies between two periods, so it is first treated in the "
            f"later one, {label_text(later)}. If the earlier one covers that date, give the first "
            "treated periods themselves."
        )

    def _cell(self, label: int) -> str:
        value, row = self.labels[label], int(np.argmax(self.codes == label))
        shown = f"the text {value!r}" if isinstance(value, str) else label_text(value)
        return f"The treatment {self.name!r} of {_name_of(self.unit, row)} is {shown}"


def _numbers(texts: list[str] | pd.Index) -> Floats:
    """Read each text as a number, or else as NaN."""
    plain = pd.Series(texts, dtype=object).str.lower().str.replace("\N{MINUS SIGN}", "-")
    if plain.isin(["true", "yes"]).any():
        plain = plain.mask(plain.isin(["true", "yes"]), "1").mask(plain.isin(["false", "no"]), "0")
    return pd.to_numeric(plain, errors="coerce").to_numpy(dtype=float)


def _years(times: pd.Index) -> Floats:
    """Return the years of dates, and take any other times for years."""
    if isinstance(times, pd.DatetimeIndex):
        return times.year.to_numpy(dtype=float)
    return np.zeros(len(times)) if times.dtype.kind == "m" else times.to_numpy(dtype=float)


def _matching(pattern: re.Pattern[str], texts: list[str]) -> Bools:
    return np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)


def _name_of(unit: Grouping, row: int) -> str:
    return f"{unit.name} {unit.labels[unit.codes[row]]}"
