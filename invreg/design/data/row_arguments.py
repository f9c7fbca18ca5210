"""Read the `cluster`, `absorb` and `weights` arguments, each given by name or by value."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg.design.data.dtypes import factorize
from invreg.design.data.table import Table
from invreg.design.data.vectors import is_list_of_pairs, is_polars, to_array
from invreg.design.splitting import split_outside_brackets
from invreg.exceptions import InvregError

# A longer list of strings is taken for labels of the wrong length, not for misspelt names.
_MOST_NAMES = 8
_WRAPPED = re.compile(r"""Q\(\s*(["'])(?P<quoted>.*)\1\s*\)|(?:C|factor)\((?P<coded>.*)\)""")


@dataclass(frozen=True)
class RowValues:
    """One value for each row of the data, and the columns `sources` that they come from."""

    name: str
    values: pd.Series
    sources: tuple[str, ...] = ()


@dataclass(frozen=True)
class RowArguments:
    """The clusters, absorbed effects, weights and extra columns, before any row is dropped."""

    clusters: tuple[RowValues, ...]
    absorb: tuple[RowValues, ...]
    weights: RowValues | None
    numbers: dict[str, RowValues]
    labels: dict[str, RowValues]

    @property
    def columns(self) -> set[str]:
        """The data columns that play one of these parts."""
        extras = (*self.numbers.values(), *self.labels.values())
        given = (*self.clusters, *self.absorb, self.weights, *extras)
        return {name for part in given if part is not None for name in part.sources}


def read_row_arguments(
    table: Table,
    cluster: Any,
    absorb: Any,
    weights: Any,
    numbers: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    effects: str | None = None,
) -> RowArguments:
    """Match the arguments, and the `effects` after a formula's bar, to the rows of the data."""
    clusters = _read(table, cluster, "cluster")
    if len(clusters) > 2:
        raise InvregError(
            f"`cluster` has {len(clusters)} columns, but clusters can be one-way or two-way only. "
            "Pass the coarsest one or two within which errors may be dependent."
        )
    return RowArguments(
        clusters=tuple(clusters),
        absorb=tuple(_distinct([*_after_bar(table, effects), *_read(table, absorb, "absorb")])),
        weights=None if weights is None else _read_single(table, weights, "weights"),
        numbers={key: _read_single(table, given, key) for key, given in _given(numbers)},
        labels={key: _crossed(_read(table, given, key)) for key, given in _given(labels)},
    )


def _given(extras: Mapping[str, Any] | None) -> list[tuple[str, Any]]:
    return [(key, given) for key, given in (extras or {}).items() if given is not None]


def _read_single(table: Table, given: Any, argument: str) -> RowValues:
    parts = _read(table, given, argument, holds_labels=False)
    if len(parts) > 1:
        raise InvregError(f"`{argument}` has {len(parts)} columns; pass one number for each row.")
    return parts[0]


def _crossed(parts: list[RowValues]) -> RowValues:
    """Make one label of each combination of labels; it is missing if any of them is."""
    if len(parts) == 1:
        return parts[0]
    coded = [factorize(part.values, repr(part.name)) for part in parts]
    cells = np.zeros(len(parts[0].values), dtype=np.int64)
    for codes, labels in coded:
        cells = pd.factorize(cells * (len(labels) + 1) + codes + 1)[0]
    first = np.unique(cells, return_index=True)[1]
    # Code -1 picks the None at the end.
    blank = np.array([None])
    pieces = [
        np.concatenate([labels.astype(object), blank])[codes[first]] for codes, labels in coded
    ]
    combined = pd.Series([None if None in cell else cell for cell in zip(*pieces, strict=True)])
    return RowValues(
        "^".join(part.name for part in parts),
        combined.iloc[cells].set_axis(parts[0].values.index),
        tuple(name for part in parts for name in part.sources),
    )


def _read(table: Table, given: Any, argument: str, holds_labels: bool = True) -> list[RowValues]:
    if given is None:
        return []
    parts = _split(table, given, argument)
    if not parts and argument != "absorb":
        raise InvregError(f"`{argument}` is empty; pass a column name, an array or None.")
    read = []
    for number, part in enumerate(parts, start=1):
        if isinstance(part, str) and holds_labels and part not in table and table.has_names:
            read += _read_sum(table, part, f", which `{argument}` names")
        else:
            default_name = argument if len(parts) == 1 else f"{argument}{number}"
            read.append(_read_one(table, part, argument, default_name))
    return _distinct(read)


def _distinct(parts: list[RowValues]) -> list[RowValues]:
    read: dict[frozenset[str] | int, RowValues] = {}
    for number, part in enumerate(parts):
        read.setdefault(frozenset(part.sources) or number, part)
    return list(read.values())


def _after_bar(table: Table, effects: str | None) -> list[RowValues]:
    return [] if effects is None else _read_sum(table, effects, " to absorb")


def _read_sum(table: Table, text: str, where: str) -> list[RowValues]:
    """Read ``"a + b^c"`` as two groupings, the second with a level for each pair."""
    text = text.strip().removeprefix("~")  # fixest writes cluster = ~firm + year
    groupings = []
    for term in [text] if text in table else split_outside_brackets(text, "+"):
        pieces = [term] if term in table else split_outside_brackets(term, "^:#")
        names = dict.fromkeys(_column_name(table, piece, text, where) for piece in pieces)
        groupings.append(_crossed([RowValues(n, table.column(n), (n,)) for n in names]))
    return groupings


def _column_name(table: Table, piece: str, text: str, where: str) -> str:
    if piece in table:
        return piece
    if wrapped := _WRAPPED.fullmatch(piece):
        return _column_name(table, wrapped["quoted"] or wrapped["coded"] or "", text, where)
    parts = split_outside_brackets(piece, "*/,- ")
    if piece.partition("[")[0] in table:
        advice = "Slopes by group cannot be absorbed; put C(state):year among the regressors."
    elif not piece or (len(parts) > 1 and all(part in table for part in parts if part)):
        advice = "Write 'a + b' for two groupings, and 'a^b' for a group for each pair."
    else:
        raise table.unknown(piece, where)
    raise InvregError(f"The data have no column {text.strip()!r}{where}. {advice}")


def _split(table: Table, given: Any, argument: str) -> list[Any]:
    """Separate the names or vectors in an argument that may hold several."""
    if isinstance(given, pd.DataFrame):
        return [given.iloc[:, j] for j in range(given.shape[1])]
    if is_polars(given) and not hasattr(given, "dtype"):
        return list(given.get_columns())
    if isinstance(given, list | tuple):
        if len(given) == len(table) and is_list_of_pairs(given):
            return [given]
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
        return RowValues(name, table.column(name), (name,))
    values = table.match(given, f"`{argument}`")
    name = default_name if values.name is None else str(values.name)
    if values.name is None or name not in table:
        return RowValues(name, values)
    # pandas keeps the name through arithmetic, so `1 / df.x` is not the column x.
    if table.column(name).array.equals(values.array):
        return RowValues(name, values, (name,))
    return RowValues(default_name, values)
