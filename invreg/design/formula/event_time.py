"""fixest's ``i()``: one indicator for each period but the reference, perhaps times a variable."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.design.formula.variables import Levels, Numbers, is_boolean, read_levels, read_variable
from invreg.design.rows import Rows, warn_of_stray_labels
from invreg.design.spec import check_levels
from invreg.design.table import Table
from invreg.exceptions import InvregError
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
    """Stand for indicators of `period`, times `by`, without the levels in `ref` and `ref2`."""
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
    order: tuple[Period, ...] = ()  # of the periods and the references together


@dataclass(frozen=True)
class Events:
    """An ``i()`` term on every row of the data. Which columns it has depends on the rows used."""

    written: str
    names: tuple[str, ...]  # of the period and of the second variable
    periods: Levels
    by: Numbers | Levels | None
    ref: list[int]
    ref2: list[int]

    def missing(self) -> Bools:
        """Flag the rows without a value. Untreated rows are zero, and need no period."""
        if self.by is None:
            return self.periods.missing()
        return self.by.missing() | (self.periods.missing() & ~self._untreated())

    def _untreated(self) -> Bools:
        if isinstance(self.by, Levels):
            return np.isin(self.by.codes, self.ref2)
        return np.zeros(len(self.periods.codes), bool) if self.by is None else self.by.values == 0

    def on(self, rows: Rows, has_constant: bool) -> EventColumns:
        """Make a column for each period, or period and level, that is not zero on all the rows."""
        active = ~self._untreated() & (True if rows.keep is None else rows.keep)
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
        width = len(self.by.levels) if isinstance(self.by, Levels) else 1
        cell = periods * width + (self.by.codes if isinstance(self.by, Levels) else 0)
        cells, column = np.unique(cell[active], return_inverse=True)
        if not len(cells):
            raise InvregError(f"{self.written!r} has no period but the reference in the rows used.")
        check_levels(self.written, len(cells), len(periods))
        return EventColumns(
            self._values(active, column, len(cells)),
            variable=self.names[0],
            by=self.names[1] if isinstance(self.by, Numbers) else None,
            names=tuple(self._name(*divmod(code, width)) for code in cells.tolist()),
            periods=tuple(levels[code // width] for code in cells.tolist()),
            reference=tuple(levels[code] for code in sorted(ref)),
            order=order,
        )

    def first(self, count: int) -> "Events":
        """Keep the first rows, and all the levels."""
        by = self.by
        if isinstance(by, Levels):
            by = replace(by, codes=by.codes[:count])
        elif by is not None:
            by = replace(by, values=by.values[:count])
        return replace(self, periods=replace(self.periods, codes=self.periods.codes[:count]), by=by)

    def like(self, fitted: EventColumns) -> EventColumns:
        """Fill the columns that a fit has, with NaN in the rows that lack a value."""
        periods, levels, missing = self.periods.codes, self.periods.levels, self.missing()
        ref = [code for code, period in enumerate(levels) if period in fitted.reference]
        active = ~self._untreated() & ~missing & ~np.isin(periods, ref)
        width = len(self.by.levels) if isinstance(self.by, Levels) else 1
        cell = periods * width + (self.by.codes if isinstance(self.by, Levels) else 0)
        cells, found = np.unique(cell[active], return_inverse=True)
        names = [self._name(*divmod(code, width)) for code in cells.tolist()]
        if unseen := [name for name in names if name not in fitted.names]:
            raise InvregError(f"The rows of the fit have no {listing(unseen)} in {self.written!r}.")
        columns = np.array([fitted.names.index(name) for name in names], dtype=np.intp)
        values = self._values(active, columns[found], len(fitted.names))
        values[missing] = np.nan
        return replace(fitted, values=values)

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
    periods = _as_periods(read_levels(call.period, f"The period of {written!r}", table))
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
        by = _as_periods(by)
        ref2 = _positions(call.ref2, by.levels, written)
    return Events(written, names, periods, by, _positions(call.ref, periods.levels, written), ref2)


def _plain(label: Any) -> Period:
    """Read 3.0 and "3" as 3, and spell any label that is not a number."""
    text = label_text(label)
    try:
        number = float(text.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return text
    if math.isnan(number) or "_" in text:  # Python reads 2020_1 as a number
        return text
    return label if type(label) is int else int(number) if number.is_integer() else number


def _as_periods(variable: Levels) -> Levels:
    """Put levels in numeric order if they all are numbers, even if stored as text."""
    levels = [_plain(level) for level in variable.levels]
    if len(set(levels)) < len(levels):  # such as the months "2020.1" and "2020.10"
        return replace(variable, levels=[label_text(level) for level in variable.levels])
    if any(isinstance(level, str) for level in levels):
        return replace(variable, levels=levels)
    order = sorted(range(len(levels)), key=levels.__getitem__)
    recode = np.append(np.argsort(order), -1)
    return Levels(recode[variable.codes], [levels[j] for j in order])


def _positions(ref: Any, levels: list[Period], written: str) -> list[int]:
    given = [] if ref is None else list(ref) if np.iterable(ref) and not np.isscalar(ref) else [ref]
    positions = []
    for label in given:
        found = [key for key in (label_text(label), _plain(label)) if key in levels]
        if not found:
            raise InvregError(
                f"The reference {label!r} of {written!r} is not a level. Choose from "
                f"{listing(levels, 12)}."
            )
        positions.append(levels.index(found[0]))
    return list(dict.fromkeys(positions))
