"""List the ways to read some labels as times. The entry point is `readings_of`.

One label can have several: 201903 is a number, a month or a quarter, and 01/03/2019 is in January
or in March. Only all of a column's labels together can tell, so `calendar` makes the choice.
"""

import datetime
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.design.dtypes import as_floats, kind_of
from invreg.phrases import label_text

DAYS_IN_MONTH = 365.25 / 12
NUMBERS, YEARS, DAY_FIRST, MONTH_FIRST = "numbers", "years", "day first", "month first"
NUMBERED, IN_A_YEAR = "numbered", "periods in a year"
_FIRST_YEAR, _LAST_YEAR = 1800, 2200  # of a number that is taken for a year
_PARTS_IN_YEAR = {"m": (12,), "q": (4,), "h": (2,), "s": (2,), "w": (53, 52)}
_ANY_PARTS = (12, 4, 2, 53, 52, 24, 26)  # 53 stands for ISO weeks
_YEAR_AND_PART = (
    r"(?P<year>\d{4})[-_/.:^ ]?(?P<unit>[mqhsw])[-_ ]?(?P<part>\d\d?)",
    r"(?P<unit>[mqhsw])(?P<part>\d\d?)[-_/. ]*(?P<year>\d{4})",
    r"(?P<part>\d)(?P<unit>[qh])[-_/. ]*(?P<year>\d{4})",
    r"(?P<year>\d{4})[-_/.:^ ](?P<part>\d\d?)",
    r"(?P<part>\d\d?)[-_/.^ ](?P<year>\d{4})",
)
_ISO_DATE = r"(\d{4}-\d\d-\d\d([t ]\d\d:.*)?)"
# These apply once a date's parts are set apart by spaces.
_FORMATS = {"%d %m %Y": DAY_FIRST, "%m %d %Y": MONTH_FIRST}
_FORMATS |= {"%d %m %y": DAY_FIRST, "%m %d %y": MONTH_FIRST}
_FORMATS |= dict.fromkeys(["%Y %m %d", "%d %b %Y", "%b %d %Y", "%d %b %y"], "dates")
_FORMATS |= dict.fromkeys(["%b %Y", "%Y %b", "%b %y"], "months")


@dataclass(frozen=True)
class Reading:
    """One way to read some labels. Two columns that are written alike have the same `form`."""

    form: str
    values: pd.Index  # numbers, durations or dates, one for each label; dates have no zone
    span: float = 0.0  # the days that a label covers, if it names a whole month or the like
    in_utc: pd.DatetimeIndex | None = None  # the instants, if `values` are the clocks of a zone
    is_far_fetched: bool = False  # if so, it counts only if it gives a regular calendar

    @property
    def has_dates(self) -> bool:
        return isinstance(self.values, pd.DatetimeIndex)


def readings_of(labels: pd.Index) -> list[Reading]:
    """Return the readings of distinct labels, none of them missing, with the likeliest first."""
    labels = pd.Index(labels.tolist()) if labels.dtype == object else labels  # to infer a dtype
    kind = kind_of(pd.Series(labels))
    if kind in ("float", "integer", "boolean"):
        is_exact = labels.dtype.kind in "iu"  # floats would merge the ticks of a fine clock
        numbers = labels if is_exact else pd.Index(as_floats(pd.Series(labels), "A time"))
        return list(_of_numbers(numbers))
    if kind == "date":
        with suppress(TypeError, ValueError):  # several types, which are read from their text
            return [_of_dates(labels)]
    return list(_of_texts([label_text(label).strip().lower() for label in labels]))


def are_years(numbers: Any) -> bool:
    return bool(np.all((numbers >= _FIRST_YEAR) & (numbers <= _LAST_YEAR)))


def _of_dates(labels: pd.Index) -> Reading:
    if isinstance(labels.dtype, pd.ArrowDtype):
        labels = pd.Index(labels.tolist())
    if isinstance(labels, pd.PeriodIndex):
        try:
            span = ((labels + 1).start_time - labels.start_time).min() / pd.Timedelta(days=1)
        except pd.errors.OutOfBoundsDatetime:
            return Reading(NUMBERS, pd.Index(labels.asi8))
        return Reading("periods", labels.start_time, span)
    if isinstance(labels[0], datetime.time):
        labels = pd.to_timedelta(labels.map(str))
    if isinstance(labels, pd.TimedeltaIndex):
        return Reading("durations", labels)
    if isinstance(labels, pd.DatetimeIndex):
        in_utc = labels.tz_convert(None) if labels.tz else None
        return Reading("dates", labels.tz_localize(None), in_utc=in_utc)
    stamps = [pd.Timestamp(label) for label in labels]  # they may be in several zones
    in_utc = _dates([s.tz_convert(None) for s in stamps]) if all(s.tz for s in stamps) else None
    return Reading("dates", _dates([s.tz_localize(None) for s in stamps]), in_utc=in_utc)


def _dates(values: Any) -> pd.DatetimeIndex:
    """Make dates in microseconds, as the nanoseconds of older pandas span only six centuries."""
    return pd.DatetimeIndex(np.array(values, dtype="datetime64[us]"))


# Numbers


def _of_numbers(labels: pd.Index) -> Iterator[Reading]:
    """Yield the numbers as they are, and as years with a month, a quarter or a day packed in."""
    numbers = labels.to_numpy(dtype=float)
    if not np.isfinite(numbers).all():
        yield Reading(NUMBERS, labels)
    elif (numbers == np.rint(numbers)).all():
        whole = numbers.clip(-1e15, 1e15).astype(np.int64)
        for scale in (100, 10_000):
            yield from _of_school_years(whole // scale, whole % scale, "packed school years")
        yield from _of_years_and_parts(whole // 100, whole % 100, _ANY_PARTS)
        if are_years(whole // 10_000):
            yield from _formatted([str(number) for number in whole], "%Y%m%d", "dates", span=1)
        yield Reading(NUMBERS, labels)
        yield from _of_years_and_parts(whole // 10, whole % 10, (4, 2), is_far_fetched=True)
        if are_years(whole % 10_000) and whole.min() > 10_000:  # the year comes last
            yield from _of_years_and_parts(whole % 10_000, whole // 10_000, (12, 4), True)
            for layout, form in ("%d%m%Y", DAY_FIRST), ("%m%d%Y", MONTH_FIRST):
                yield from _formatted([f"{number:08}" for number in whole], layout, form, span=1)
        if are_years(whole):
            yield Reading(YEARS, _dates((whole - 1970).astype("datetime64[Y]")), 366)
    elif are_years(numbers):
        # Months that are written as fractions of years come rounded, often to single precision.
        twelfths = _rounded(12 * numbers, 0.07)
        yield Reading(NUMBERS, labels if twelfths is None else pd.Index(twelfths / 12))
        for scale, counts in (10, (4, 2)), (100, (12,)):  # 2019.4, and 2019.12
            if (packed := _rounded(scale * numbers, 0.02)) is not None:
                years, parts = np.divmod(packed, scale)
                yield from _of_years_and_parts(years, parts, counts, is_far_fetched=True)
    else:
        yield Reading(NUMBERS, labels)


def _of_school_years(starts: Ints, ends: Ints, form: str) -> Iterator[Reading]:
    """Read 2019-20, 20192020 or 1920 as 2019, if each label's second year follows its first."""
    years = np.where(starts < 100, 1950 + (starts - 50) % 100, starts)
    is_next = np.where(ends < 100, (years + 1) % 100, years + 1) == ends
    if is_next.all() and are_years(years) and starts.max() > 0:
        yield Reading(form, pd.Index(years))


def _rounded(numbers: Floats, tolerance: float) -> Ints | None:
    """Return the nearest whole numbers, if all are that close to one and no two share it."""
    whole = np.rint(numbers).astype(np.int64)
    is_close = np.abs(numbers - whole).max() <= tolerance
    return whole if is_close and len(np.unique(whole)) == len(whole) else None


def _of_years_and_parts(
    years: Ints, parts: Ints, counts: Sequence[int], is_far_fetched: bool = False
) -> Iterator[Reading]:
    """Yield a reading for each of `counts` that could be the number of parts in a year."""
    if not are_years(years) or parts.min() < 1:
        return
    for count in (count for count in counts if parts.max() <= count):
        form = f"{count} {IN_A_YEAR}"
        if count <= 12:
            months = 12 * (years - 1970) + (parts - 1) * (12 // count)
            starts = _dates(months.astype("datetime64[M]"))
            yield Reading(form, starts, 12 / count * DAYS_IN_MONTH, None, is_far_fetched)
        elif count == 53:
            weeks = [f"{year} {part} 1" for year, part in zip(years, parts, strict=True)]
            yield from _formatted(weeks, "%G %V %u", form, span=7)
        else:
            yield Reading(form, pd.Index(count * years + parts), is_far_fetched=True)


# Text


def _of_texts(texts: list[str]) -> Iterator[Reading]:
    if found := _matches(r"\D*(\d\d|\d{4})[-/–](\d\d|\d{4})", texts):
        pairs = np.array([[int(match[1]), int(match[2])] for match in found])
        if school_years := list(_of_school_years(pairs[:, 0], pairs[:, 1], "school years")):
            yield from school_years
            if len(texts) > 1:  # a single label such as 2010-11 may also be a month
                return
    for pattern in _YEAR_AND_PART:
        if found := _matches(pattern, texts):
            yield from _of_matched_parts(found)
    with suppress(ValueError):
        if _matches(r"[-+−]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", texts):
            yield from _of_numbers(pd.Index([float(text.replace("−", "-")) for text in texts]))
        elif found := _matches(_ISO_DATE, texts):
            yield _of_dates(pd.Index([pd.Timestamp(text.upper()) for text in texts], dtype=object))
        elif found := _matches(rf"{_ISO_DATE}/\d{{4}}-.*", texts):  # as pandas writes a week
            yield Reading("periods", _dates([m[1] for m in found]), 7)
        elif _matches(r"-?\d+ days?|(-?\d+ days? \+?)?\d\d?:\d\d(:[\d.]+)?", texts):
            clocks = [text + ":00" * (text.count(":") == 1) for text in texts]
            yield Reading("durations", pd.to_timedelta(clocks))
        else:
            yield from _of_written_dates(texts)
            yield from _of_numbered(texts)


def _of_matched_parts(found: list[re.Match[str]]) -> Iterator[Reading]:
    units = {match.groupdict().get("unit", "") for match in found}
    if all(re.fullmatch(r"\d{4}-(0\d|1[0-2])", match[0]) for match in found):
        units = {"m"}
    if len(units) == 1:
        years, parts = (np.array([int(m[key]) for m in found]) for key in ("year", "part"))
        yield from _of_years_and_parts(years, parts, _PARTS_IN_YEAR.get(units.pop(), _ANY_PARTS))


def _of_written_dates(texts: list[str]) -> Iterator[Reading]:
    """Read dates such as 01/07/2019 14:00, 1jul2019 and July 2019."""
    spaced = [" ".join(re.findall(r"\d+|(?<![a-z])[a-z]{1,3}", text)) for text in texts]
    for clock in ("", " %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p"):
        for layout, form in _FORMATS.items():
            yield from _formatted(spaced, layout + clock, form, DAYS_IN_MONTH * (form == "months"))


def _formatted(texts: list[str], layout: str, form: str, span: float) -> Iterator[Reading]:
    with suppress(ValueError):
        dates = _dates([datetime.datetime.strptime(text, layout) for text in texts])
        yield Reading(form, dates, span, is_far_fetched=layout.startswith("%b %y"))


def _of_numbered(texts: list[str]) -> Iterator[Reading]:
    """Read labels that differ only in a number, such as wave10, t-2 or 3 months."""
    # After a word, a hyphen is no minus sign.
    found = _matches(r"(\D*?)((?:(?<![a-z]{2})[-+])?\d+(?:\.\d+)?)(\D*)", texts)
    stems = {(match[1].strip(" _-"), match[3].strip().removesuffix("s")) for match in found}
    if len(stems) == 1:
        numbers = pd.Index([float(match[2]) for match in found])
        if numbers.min() > 9999:  # perhaps a packed date
            yield from _of_numbers(numbers)
        else:
            yield Reading(NUMBERED, abs(numbers) if found[0][1] and numbers.max() < 0 else numbers)


def _matches(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    """Return the match of each text, or none at all if one does not match."""
    found = []
    for text in texts:
        if not (match := re.fullmatch(pattern, text)):
            return []
        found.append(match)
    return found
