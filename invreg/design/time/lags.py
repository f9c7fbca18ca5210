"""Make a formula's lags follow time, within each unit, whatever the order of the rows.

A model that knows its times gives its `Table` a `Timeline`. `Trace` then sends it each call that
looks at other rows.
"""

import re
import warnings
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools, Ints
from invreg.design.dtypes import factorize
from invreg.design.time.calendar import read_calendar
from invreg.storage import Stored

# The methods of a Series whose results depend on the order of its rows.
ALONG_ROWS = ["shift", "diff", "pct_change", "rolling", "expanding", "ewm"]
ALONG_ROWS += ["ffill", "bfill", "interpolate", "cumsum", "cumprod", "cummax", "cummin"]
_CALLS_ONE = re.compile(rf"\.\s*(groupby|{'|'.join(ALONG_ROWS)})\s*\(")
_COMPARES_A_LAG = re.compile(r"(!=|==|\.ne\(|\.eq\()\s*\w+\.shift\(")
_UNIT = "invreg's unit"  # the name of the level that a window's results get from `within_units`


def has_lags(formula: str) -> bool:
    return bool(_CALLS_ONE.search(formula))


@dataclass(frozen=True, eq=False)
class Timeline(Stored, kind="Timeline"):
    """The order in time of all the rows of the data, and the series that each belongs to."""

    order: Ints
    units: Ints | None  # None if a unit has several rows at one time, so that none comes first
    unit_name: str = ""

    @classmethod
    def of(cls, times: pd.Series, units: pd.Series | None) -> "Timeline":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the model reads its times again
            periods = read_calendar(times, "The time").codes
        series = np.zeros_like(periods) if units is None else factorize(units, "The unit")[0]
        is_known = (periods >= 0) & (series >= 0)
        # A row without a time or a unit is a series of its own, so it gives no other row a lag.
        series = np.where(is_known, series, -1 - np.arange(len(series)))
        are_distinct = pd.Index((series * (periods.max() + 1) + periods)[is_known]).is_unique
        name = "" if units is None else str(units.name)
        return cls(np.argsort(periods, kind="stable"), series if are_distinct else None, name)

    def on(self, rows: Bools) -> "Timeline":
        """Return the timeline of some of the rows."""
        order = np.argsort(np.argsort(self.order)[rows])
        return replace(self, order=order, units=None if self.units is None else self.units[rows])

    def for_expression(self, code: str) -> "Timeline":
        """Put the units end to end for code that finds their bounds itself: id != id.shift()."""
        names_unit = self.unit_name in re.findall(r"\w+", code)
        if self.units is None or not (names_unit and _COMPARES_A_LAG.search(code)):
            return self
        return replace(self, order=self._by_unit, units=np.zeros_like(self.units))

    @property
    def _by_unit(self) -> Ints:
        """The order by unit, and then by time."""
        return self.order[np.argsort(self.sorted(self.units), kind="stable")]

    def sorted(self, values: Any) -> Any:
        return values.iloc[self.order] if hasattr(values, "iloc") else values[self.order]

    def within_units(self, values: pd.Series, method: str, *args: Any, **kwargs: Any) -> Any:
        """Call one of `ALONG_ROWS` on each unit's sorted rows."""
        keys = pd.Index(self.sorted(self.units), name=_UNIT)
        grouped = self.sorted(values).groupby(keys)
        if method == "interpolate":  # which pandas' groups lack
            return grouped.transform(methodcaller(method, *args, **kwargs))
        return getattr(grouped, method)(*args, **kwargs)

    def restored(self, value: Any, index: pd.Index) -> Any:
        """Put a result on sorted rows back in the order of the data, which have this `index`."""
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(index):
            return value
        if _UNIT in value.index.names:
            return value.iloc[np.argsort(self._by_unit)].set_axis(index)
        if value.index.equals(index[self.order]):
            return value.iloc[np.argsort(self.order)]
        return value
