"""Warn where an expression drops, keeps or mixes rows in a way that may not be meant."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from invreg._typing import Bools
from invreg.design.data.complete_rows import Rows
from invreg.design.data.dtypes import factorize
from invreg.design.data.row_arguments import RowArguments
from invreg.design.formula.event_time import Events
from invreg.design.formula.expressions import Evaluated
from invreg.design.formula.namespace import Operand
from invreg.design.phrases import which_rows
from invreg.exceptions import DataWarning, warn


def warn_of_surprises(flawed: list[tuple[Operand, Evaluated]], index: pd.Index, rows: Rows) -> None:
    """Warn of rows dropped or kept, unless a plainly missing value drops them anyway."""
    expected = np.zeros(len(index), dtype=bool)
    for _, value in flawed:
        surprising = [
            f for f in (value.undefined, value.compared, _lacks_period(value)) if f is not None
        ]
        expected |= value.variable.missing() & ~np.any(surprising, axis=0)
    for operand, value in flawed:
        name = repr(operand.name)
        if value.undefined is not None and (flagged := value.undefined & ~expected).any():
            warn(
                f"{name} is undefined in {which_rows(flagged, index)} although its columns have "
                "values there. Those rows are dropped.",
                DataWarning,
            )
        if value.compared is not None and (flagged := value.compared & ~expected).any():
            warn(
                f"{name} compares a missing value in {which_rows(flagged, index)}. Those rows "
                "are dropped, whereas statsmodels keeps them; use `.fillna()` to keep them too.",
                DataWarning,
            )
        if (lacking := _lacks_period(value)) is not None and (flagged := lacking & ~expected).any():
            warn(
                f"{name} has no period in {which_rows(flagged, index)}, and those rows are "
                "dropped. If they are never treated, give them the reference period, as with "
                "`.fillna(-1)`, to keep them as controls.",
                DataWarning,
            )
        if value.unexplained is not None and (flagged := rows.take(value.unexplained)).any():
            warn(
                f"{name} has a value in {which_rows(flagged, rows.index)} although one of its "
                "columns is missing there. Those rows are used; drop them first if that is not "
                "intended.",
                DataWarning,
            )


def _lacks_period(value: Evaluated) -> Bools | None:
    events = value.variable
    return events.missing() & events.periods.missing() if isinstance(events, Events) else None


def warn_of_crossing_lags(
    name: str, lags: Iterable[tuple[str, int]], options: RowArguments, index: pd.Index, rows: Rows
) -> None:
    """Warn if a row used takes its lag from another unit, whichever grouping the units are."""
    groupings = [*options.clusters, *options.absorb]
    codes = [factorize(grouping.values, grouping.name)[0] for grouping in groupings]
    for method, distance in lags:
        source = np.arange(len(index)) - distance
        inside = (source >= 0) & (source < len(index))
        crossings = [rows.take(inside & (ids != ids[source * inside])) for ids in codes]
        if crossings and all(crossed.any() for crossed in crossings):
            unit = int(np.argmin(np.sum(crossings, axis=1)))
            warn(
                f"`{method}` in {name!r} reaches into another group of {groupings[unit].name!r} "
                f"in {which_rows(crossings[unit], rows.index)}. For a lag within each unit, write "
                f"x.groupby(unit).{method}(...), with the rows in order of time.",
                DataWarning,
            )
            return
