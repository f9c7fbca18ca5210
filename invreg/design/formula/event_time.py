"""fixest's ``i()``: one indicator for each period but the reference, perhaps times a variable.

In a formula, `i` only records its arguments. `read_events` matches them to the data, and once the
rows are chosen, `Events.on` makes the columns.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.design.formula.variables import Levels, Numbers, is_boolean, read_levels, read_variable
from invreg.design.rows import Rows, warn_of_stray_labels
from invreg.design.spec import check_levels
from invreg.design.table import Table
from invreg.design.time.calendar import calendar_if_any, is_alphabetical
from invreg.design.time.spelling import NUMBERS
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text, listing

Period = int | float | str


@dataclass(frozen=True)
class EventCall:
    """The arguments of ``i()``, before they are matched to the rows."""

    period: Any
    by: Any
    ref: Any
    ref2: Any


def i(period: Any, by: Any = None, ref: Any = None, ref2: Any = None, **others: Any) -> EventCall:
    """Ask for indicators of `period`, times `by`, without the levels in `ref` and `ref2`."""
    if others:
        raise InvregError(
            f"i() takes a period, a second variable, `ref` and `ref2`, but not {listing(others)}. "
            "To pool distant periods, write i(period.clip(-5, 5), ref=-1)."
        )
    if by is not None and ref is None and (np.isscalar(by) or isinstance(by, tuple)):
        return EventCall(period, None, by, ref2)  # i(period, -1), which fixest also allows
    return EventCall(period, by, ref, ref2)


@dataclass(frozen=True, slots=True)
class EventColumns(Numbers):
    """The columns of an ``i()`` term, with each one's name and period."""

    variable: str = ""
    by: str | None = None
    names: tuple[str, ...] = ()
    periods: tuple[Period, ...] = ()
    reference: tuple[Period, ...] = ()
    order: tuple[Period, ...] = ()  # the periods and the references together, in order
    base: str | None = None  # the name of the one cell left out, if no period is
    calendar: str | None = None  # how the periods were read, unless they are plain numbers


@dataclass(frozen=True)
class Events:
    """An ``i()`` term on every row of the data. Which columns it has depends on the rows used."""

    written: str  # the term as typed
    names: tuple[str, ...]  # of the period and of the second variable
    periods: Levels
    by: Numbers | Levels | None
    ref: list[int]  # the codes of the reference periods
    ref2: list[int]  # the codes of the levels of `by` that are untreated
    calendar: str | None

    def missing(self) -> Bools:
        """Flag the rows without a value. Untreated rows are zero, and need no period."""
        if self.by is None:
            return self.periods.missing()
        return self.by.missing() | (self.periods.missing() & ~self._untreated())

    def on(self, rows: Rows, has_constant: bool) -> EventColumns:
        """Make a column for each period, or period and level, that is not zero in all rows used."""
        active = ~self._untreated() if rows.keep is None else ~self._untreated() & rows.keep
        periods, levels = self.periods.codes, self.periods.levels
        ref = self.ref
        if not ref and self.by is None and has_constant:
            ref = [int(periods[active].min())]
        if ref and not np.isin(ref, periods[active]).any():
            raise InvregError(
                f"The reference period of {self.written!r} is in none of the rows where the term "
                f"applies. Choose one of {listing(levels[j] for j in np.unique(periods[active]))}."
            )
        order = tuple(levels[code] for code in np.union1d(periods[active], ref).astype(int))
        warn_of_stray_labels([p for p in order if isinstance(p, str)], repr(self.names[0]))
        if isinstance(self.by, Levels):
            used = [self.by.levels[code] for code in np.unique(rows.take(self.by.codes))]
            warn_of_stray_labels(used, repr(self.names[1]))
        active &= ~np.isin(periods, ref)
        base = None
        if isinstance(self.by, Levels) and has_constant and not (ref or self.ref2):
            # The cells of two factors add up to the constant, so the first is the reference.
            cells, cell_of_row = self._cells(active)
            base, active[active] = self._name(*cells[0]), cell_of_row > 0
        cells, cell_of_row = self._cells(active)
        if not cells:
            raise InvregError(f"{self.written!r} has no period but the reference in the rows used.")
        check_levels(self.written, len(cells), len(periods))
        return EventColumns(
            self._values(active, cell_of_row, len(cells)),
            variable=self.names[0],
            by=self.names[1] if isinstance(self.by, Numbers) else None,
            names=tuple(self._name(period, level) for period, level in cells),
            periods=tuple(levels[period] for period, _ in cells),
            reference=tuple(levels[code] for code in sorted(ref)),
            order=order,
            base=base,
            calendar=self.calendar,
        )

    def first(self, count: int) -> "Events":
        """Keep the first `count` rows, and all the levels."""
        by = self.by
        if isinstance(by, Levels):
            by = replace(by, codes=by.codes[:count])
        elif by is not None:
            by = replace(by, values=by.values[:count])
        return replace(self, periods=replace(self.periods, codes=self.periods.codes[:count]), by=by)

    def like(self, fitted: EventColumns) -> EventColumns:
        """Make the columns of an earlier fit on these rows, with NaN where a value is missing."""
        missing = self.missing()
        ref = [code for code, level in enumerate(self.periods.levels) if level in fitted.reference]
        active = ~self._untreated() & ~missing & ~np.isin(self.periods.codes, ref)
        cells, cell_of_row = self._cells(active)
        names = [self._name(period, level) for period, level in cells]
        known = (*fitted.names, fitted.base)
        if unseen := [name for name in names if name not in known]:
            raise InvregError(f"The rows of the fit have no {listing(unseen)} in {self.written!r}.")
        columns = np.array([known.index(name) for name in names], dtype=np.intp)
        values = self._values(active, columns[cell_of_row], len(known))[:, :-1]
        values[missing] = np.nan
        return replace(fitted, values=values)

    def _untreated(self) -> Bools:
        if isinstance(self.by, Levels):
            return np.isin(self.by.codes, self.ref2)
        return np.zeros(len(self.periods.codes), bool) if self.by is None else self.by.values == 0

    def _cells(self, active: Bools) -> tuple[list[tuple[int, int]], Ints]:
        """Return the pairs of a period and a level of `by` in these rows, and each row's pair."""
        codes, n_levels = self.periods.codes, 1
        if isinstance(self.by, Levels):
            n_levels = len(self.by.levels)
            codes = codes * n_levels + self.by.codes
        cells, cell_of_row = np.unique(codes[active], return_inverse=True)
        return [divmod(cell, n_levels) for cell in cells.tolist()], cell_of_row

    def _values(self, active: Bools, column: Ints, width: int) -> Floats:
        values = np.zeros((len(active), width), order="F")
        values[active, column] = self.by.values[active] if isinstance(self.by, Numbers) else 1
        return values

    def _name(self, period: int, level: int) -> str:
        name = f"{self.names[0]}[{self.periods.levels[period]}]"
        if isinstance(self.by, Levels):
            return f"{name}:{self.names[1]}[{self.by.levels[level]}]"
        return name if self.by is None else f"{name}:{self.names[1]}"


def read_events(call: EventCall, written: str, names: tuple[str, ...], table: Table) -> Events:
    """Match the arguments of ``i()`` to the rows, and its references to the levels."""
    what = f"The period of {written!r}"
    periods, calendar = _in_time_order(read_levels(call.period, what, table), names[0])
    by: Numbers | Levels | None = None
    if call.by is not None and call.ref2 is not None:
        by = read_levels(call.by, f"The second variable of {written!r}", table)
    elif call.by is not None:
        by = read_variable(call.by, names[1], table)
        if isinstance(by, Levels) and is_boolean(by):
            by = Numbers(np.where(by.missing(), np.nan, by.codes))
    if (isinstance(by, Numbers) and by.values.ndim > 1) or (by is None and call.ref2 is not None):
        raise InvregError(f"{written!r} needs one column as its second variable.")
    ref2 = []
    if isinstance(by, Levels):
        by = _in_period_order(by)
        ref2 = _reference_codes(call.ref2, by.levels, written)
    ref = _reference_codes(call.ref, periods.levels, written)
    return Events(written, names, periods, by, ref, ref2, calendar)


def _in_time_order(variable: Levels, name: str) -> tuple[Levels, str | None]:
    """Sort labels such as "Jul 2019", "wave10" or 122019 by time, unless text has its own order.

    Also say how they were read, unless they are plain numbers or no times.
    """
    is_sorted = is_alphabetical(variable.levels) and not variable.fixed
    has_text, calendar = any(isinstance(level, str) for level in variable.levels), None
    variable = _in_period_order(variable)
    if variable.levels and (is_sorted or not has_text):
        try:
            calendar = calendar_if_any(variable.levels, name)
        except InvregError as error:
            warn(f"{error} Until then, the periods are sorted as they are written.", DataWarning)
    if calendar is None or calendar.reading.form == NUMBERS:
        return variable, None
    if (np.diff(calendar.codes) < 0).any():
        as_text = replace(variable, levels=list(map(str, variable.levels)))
        variable = _reordered(as_text, np.argsort(calendar.codes, kind="stable").tolist())
    return variable, calendar.description


def _reordered(variable: Levels, order: list[int]) -> Levels:
    recode = np.append(np.argsort(order), -1)
    return Levels(recode[variable.codes], [variable.levels[j] for j in order])


def _in_period_order(variable: Levels) -> Levels:
    """Put levels in numeric order if they all are numbers, even if stored as text."""
    levels = [_as_period(level) for level in variable.levels]
    if len(set(levels)) < len(levels):  # such as the months "2020.1" and "2020.10"
        return replace(variable, levels=[label_text(level) for level in variable.levels])
    if any(isinstance(level, str) for level in levels):
        return replace(variable, levels=levels)
    order = sorted(range(len(levels)), key=levels.__getitem__)
    return _reordered(replace(variable, levels=levels), order)


def _as_period(label: Any) -> Period:
    """Read 3.0 and "3" as 3, and any label that is not a number as its text."""
    text = label_text(label)
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return text
    if math.isnan(number) or "_" in text:  # Python reads 2020_1 as a number
        return text
    if type(label) is int:  # a float would round a large one
        return label
    return int(number) if number.is_integer() else number


def _reference_codes(ref: Any, levels: list[Period], written: str) -> list[int]:
    if ref is None:
        return []
    codes = []
    for label in ref if np.iterable(ref) and not np.isscalar(ref) else [ref]:
        matches = [key for key in (label_text(label), _as_period(label)) if key in levels]
        if not matches:
            raise InvregError(
                f"The reference {label!r} of {written!r} is not a level. Choose from "
                f"{listing(levels, 12)}."
            )
        codes.append(levels.index(matches[0]))
    return list(dict.fromkeys(codes))
