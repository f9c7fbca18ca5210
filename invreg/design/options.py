"""Read the `cluster`, `absorb` and `weights` arguments, each given by name or by value."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg.design.table import Table
from invreg.design.vectors import is_polars, to_array
from invreg.exceptions import InvregError

# A longer list of strings is taken for labels of the wrong length, not for misspelt names.
_MOST_NAMES = 8


@dataclass(frozen=True)
class RowValues:
    """One value for each row of the data, from the column `source` if there is one."""

    name: str
    values: pd.Series
    source: str | None


@dataclass(frozen=True)
class RowOptions:
    """The clusters, absorbed effects and weights, before any row is dropped."""

    cluster: RowValues | None
    absorb: tuple[RowValues, ...]
    weights: RowValues | None

    @property
    def columns(self) -> set[str]:
        """The data columns that play one of these parts."""
        given = (self.cluster, *self.absorb, self.weights)
        return {part.source for part in given if part is not None and part.source is not None}


def read_options(table: Table, cluster: Any, absorb: Any, weights: Any) -> RowOptions:
    """Match the three arguments to the rows of the data."""
    clusters = _read(table, cluster, "cluster")
    if len(clusters) > 1:
        raise InvregError(
            f"`cluster` has {len(clusters)} columns, but only one-way clustering is supported. "
            "Pass one column, at the coarsest level within which errors may be dependent."
        )
    weightings = _read(table, weights, "weights")
    if len(weightings) > 1:
        raise InvregError(f"`weights` has {len(weightings)} columns; pass one weight for each row.")
    return RowOptions(
        cluster=clusters[0] if clusters else None,
        absorb=tuple(_read(table, absorb, "absorb")),
        weights=weightings[0] if weightings else None,
    )


def _read(table: Table, given: Any, argument: str) -> list[RowValues]:
    if given is None:
        return []
    parts = _split(table, given, argument)
    if not parts and argument != "absorb":
        raise InvregError(f"`{argument}` is empty; pass a column name, an array or None.")
    read: dict[str | int, RowValues] = {}
    for number, part in enumerate(parts, start=1):
        default_name = argument if len(parts) == 1 else f"{argument}{number}"
        values = _read_one(table, part, argument, default_name)
        read.setdefault(values.source or number, values)
    return list(read.values())


def _split(table: Table, given: Any, argument: str) -> list[Any]:
    """Separate the names or vectors in an argument that may hold several."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if is_polars(given) and not hasattr(given, "dtype"):
        return list(given.get_columns())
    if isinstance(given, list | tuple):
        names = all(isinstance(item, str) for item in given)
        if len(given) != len(table):
            is_list = (names and len(given) <= _MOST_NAMES) or any(np.ndim(item) for item in given)
            return list(given) if is_list or all(str(i) in table for i in given) else [given]
        if names and len(set(given)) == len(given) and all(item in table for item in given):
            return list(given)
        given = to_array(given, f"`{argument}`")
    if isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[0] == len(table):
        return [given[:, j] for j in range(given.shape[1])]
    return [given]


def _read_one(table: Table, given: Any, argument: str, default_name: str) -> RowValues:
    if isinstance(given, str | int):
        name = str(given)
        if not table.names and name not in table:
            raise InvregError(
                f"`{argument}` is the name {name!r}, but there is no data frame to look it up "
                "in. Pass the values themselves."
            )
        if name not in table:
            raise table.unknown(name, f", which `{argument}` names")
        return RowValues(name, table.column(name), name)
    values = table.match(given, f"`{argument}`")
    name = default_name if values.name is None else str(values.name)
    if values.name is None or name not in table:
        return RowValues(name, values, None)
    # pandas keeps the name through arithmetic, so `1 / df.x` is not the column x.
    if table.column(name).array.equals(values.array):
        return RowValues(name, values, name)
    return RowValues(default_name, values, None)
