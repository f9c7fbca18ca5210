"""Give every supported kind of data one read-only interface, and match vectors to its rows.

`read_table` wraps a pandas frame, a polars frame or a dict of columns in a `Table`. `Table.match`
turns any one-dimensional input into a Series whose rows are those of the data.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg import heuristics
from invreg._typing import Floats
from invreg.design.dtypes import as_floats, as_measurements, restore_zeros
from invreg.design.time.lags import Timeline
from invreg.exceptions import InvregError
from invreg.phrases import listing, suggest


class Table:
    """Named columns of one length.

    Parameters
    ----------
    source : DataFrame or mapping
        The data, which give a column for each label.
    labels : list
        The column labels. They are looked up by their text, as a formula spells them.
    index : pandas.Index
        The row labels.
    labelled : bool
        Whether the user chose the row labels, so that a Series is matched to them.

    Attributes
    ----------
    timeline : Timeline or None
        The order that lags follow, if the model knows its times.
    """

    timeline: Timeline | None = None

    def __init__(self, source: Any, labels: list[Hashable], index: pd.Index, labelled: bool):
        self.labels = labels
        self.names = [str(label) for label in labels]
        self.index = index
        self.labelled = labelled
        self._source = source
        self._positions = {name: position for position, name in enumerate(self.names)}
        self._levels = {str(name): i for i, name in enumerate(index.names) if name is not None}

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._positions or name in self._levels

    @property
    def has_names(self) -> bool:
        """Whether there is any column or index level to look a name up in."""
        return bool(self._positions or self._levels)

    @property
    def variable_labels(self) -> dict[str, str]:
        return variable_labels(self._source)

    def unknown(self, name: str, where: str = "") -> InvregError:
        """Return the error for a name that is not a column. `where` says what gave the name."""
        nearest = suggest(name, [*self.names, *self._levels])
        return InvregError(f"The data have no column {name!r}{where}. {nearest}")

    def column(self, name: str) -> pd.Series:
        """Return a column, or else the index level of that name."""
        if name not in self._positions and name in self._levels:
            level = self.index.get_level_values(self._levels[name])
            return pd.Series(level, index=self.index)
        values = self._source[self.labels[self._position(name)]]
        if isinstance(self._source, pd.DataFrame):
            return values
        return self.match(values, f"Column {name!r}").set_axis(self.index)

    def match(self, values: Any, what: str) -> pd.Series:
        """Match a vector to the rows: by label if both have labels, otherwise by position."""
        series = to_series(values, what)
        if self.labelled and isinstance(values, pd.Series | pd.DataFrame):
            return align(series, self.index, what)
        self.check_length(len(series), what)
        return series

    def check_length(self, length: int, what: str) -> None:
        """Refuse a vector or matrix that does not have as many rows as the data."""
        if length != len(self):
            raise InvregError(
                f"{what} has length {length:,}, but the data have {len(self):,} rows. Give one "
                "value for each row, including rows with missing values."
            )

    def plain_numbers(self, names: Sequence[str]) -> dict[str, Floats]:
        """Read in bulk those of the named columns that numpy already stores as numbers.

        This is only a shortcut for wide data, and returns nothing if there are few columns.
        """
        for_rows = len(self) // heuristics.BULK_ROWS_PER_COLUMN
        if len(names) < max(heuristics.BULK_FROM_COLUMNS, for_rows):
            return {}
        if isinstance(self._source, pd.DataFrame):
            dtypes = self._source.dtypes.tolist()
            plain = [name for name in names if name in self._positions]
            plain = [name for name in plain if _is_numpy_number(dtypes[self._position(name)])]
            block = self._source.iloc[:, [self._positions[name] for name in plain]]
            return dict(zip(plain, restore_zeros(block.to_numpy(dtype=np.float64)).T, strict=True))
        columns: dict[str, Floats] = {}
        for name in names:
            values = self._source[self.labels[self._position(name)]] if name in self else None
            if values is not None and is_polars(values) and values.dtype.is_numeric():
                values = values.to_numpy()
            if type(values) is np.ndarray and _is_numpy_number(values.dtype) and values.ndim == 1:
                self.check_length(len(values), f"Column {name!r}")
                columns[name] = restore_zeros(values.astype(np.float64, copy=False))
        return columns

    def matrix(self, names: Sequence[str], are_outcomes: bool = False) -> Floats:
        """Copy numeric columns into a Fortran-ordered matrix, with NaN for missing values."""
        plain = self.plain_numbers(names)
        read = as_measurements if are_outcomes else as_floats
        matrix = np.empty((len(self), len(names)), order="F")
        for j, name in enumerate(names):
            if name in plain:
                matrix[:, j] = plain[name]
            else:
                matrix[:, j] = read(self.column(name), f"Column {name!r}")
        return matrix

    def _position(self, name: str) -> int:
        if name not in self._positions:
            raise self.unknown(name)
        if name in self._repeated:
            raise InvregError(
                f"The data have more than one column named {name!r}. Rename or drop the extras."
            )
        return self._positions[name]

    @cached_property
    def _repeated(self) -> set[str]:
        if len(self._positions) == len(self.names):
            return set()
        return {name for name, count in Counter(self.names).items() if count > 1}


def read_table(data: Any) -> Table:
    """Wrap any supported kind of frame, without copying it."""
    if isinstance(data, pd.DataFrame):
        if data.columns.nlevels > 1:
            raise InvregError(
                "The data's columns have several levels. Give each a single name, for instance "
                "with `data.columns = data.columns.map('_'.join)`."
            )
        return Table(data, data.columns.tolist(), data.index, labelled=True)
    if is_polars(data) and hasattr(data, "collect"):
        raise InvregError("`data` is a polars LazyFrame; call `.collect()` on it first.")
    if is_polars(data) and hasattr(data, "get_columns"):
        return Table(data.to_dict(), data.columns, pd.RangeIndex(data.height), labelled=False)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _read_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, Mapping):
        return _read_mapping(data)
    if hasattr(data, "column_names") and hasattr(data, "to_pandas"):  # an Arrow table
        return read_table(data.to_pandas())
    raise InvregError(
        "`data` must be a pandas or polars DataFrame, or a dict of columns; got "
        f"{type(data).__name__}."
    )


def _read_mapping(data: Mapping[Any, Any]) -> Table:
    vectors = [v for v in data.values() if hasattr(v, "__len__") and not isinstance(v, str)]
    if not vectors:
        raise InvregError("`data` has no columns; give each name an array of values.")
    for values in vectors:
        if isinstance(values, pd.Series):
            return Table(data, list(data), values.index, labelled=True)
    return Table(data, list(data), pd.RangeIndex(len(vectors[0])), labelled=False)


def column_names(data: Any) -> list[Any]:
    """List the columns of a frame.

    Parameters
    ----------
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns.

    Returns
    -------
    list
        The column labels, in order.
    """
    return read_table(data).labels


def variable_labels(data: Any) -> dict[str, str]:
    """Return the labels that `pandas.read_spss` or maketables' Stata reader left on a frame."""
    attrs = data.attrs if isinstance(data, pd.DataFrame) else {}
    sources = (attrs.get(key) for key in ("column_names_to_labels", "variable_labels"))
    return {
        str(name): str(label)
        for labels in sources
        if isinstance(labels, Mapping)
        for name, label in labels.items()
        if label
    }


def is_polars(value: object) -> bool:
    """Recognise a polars object without importing polars."""
    return any(cls.__module__.startswith("polars.") for cls in type(value).__mro__)


def _is_numpy_number(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu"


# Vectors


def to_series(values: Any, what: str) -> pd.Series:
    """Convert a vector, or a matrix or frame of one column, to a Series."""
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if is_polars(values) and hasattr(values, "dtype"):
        return _from_polars(values)
    if is_polars(values) and getattr(values, "shape", (0, 0))[1] == 1:
        return _from_polars(values.to_series())
    if isinstance(values, zip):
        values = list(values)
    if is_list_of_pairs(values):
        return pd.Series(values, dtype=object)
    array = to_array(values, what)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        got = f"shape {array.shape}" if array.ndim else f"a single {type(values).__name__}"
        raise InvregError(f"{what} must have one value for each row; got {got}.")
    return pd.Series(array, copy=False)


def _from_polars(column: Any) -> pd.Series:
    """Convert a polars Series without pyarrow, which polars' own `to_pandas` needs."""
    kind = column.dtype.base_type().__name__
    if kind == "Enum":
        values = pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    elif kind == "Categorical":
        values = pd.Categorical(column.to_list())
    elif column.dtype.is_integer() and column.null_count():
        values = pd.array(column.to_list())  # as floats, long ids would merge
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None, copy=False)


def to_array(values: Any, what: str) -> np.ndarray:
    """Convert to a numpy array. Masked entries become NaN, and numbers among text stay numbers."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        dtype = float if values.dtype.kind == "f" else object
        return np.ma.filled(values.astype(dtype), np.nan)
    if hasattr(values, "toarray"):
        raise InvregError(f"{what} is a sparse matrix; convert it with `.toarray()`.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InvregError(f"{what} has rows of different lengths; make it rectangular.") from None
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        return np.asarray(values, dtype=object)  # numpy would spell NaN as the text "nan"
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def is_list_of_pairs(values: Any) -> bool:
    """Recognise ``list(zip(a, b))``, in which each tuple is one label, as it is in a Series."""
    return (
        isinstance(values, list | tuple)
        and len(values) > 0
        and all(isinstance(item, tuple) and len(item) > 1 for item in values)
    )


def align(values: Any, index: pd.Index, what: str) -> Any:
    """Put the rows of a Series or DataFrame in the order of `index`, matching by label."""
    given = values.index
    if given.equals(index):
        return values
    has_same_levels = given.nlevels == index.nlevels > 1 and set(given.names) == set(index.names)
    if has_same_levels and given.names != index.names:
        return align(values.reorder_levels(index.names), index, what)
    remedy = "Give both the same index, or pass `.to_numpy()` to match rows by position."
    if not (given.is_unique and index.is_unique):
        raise InvregError(
            f"{what} has another index than the data, and repeated labels make the match "
            f"ambiguous. {remedy}"
        )
    positions = (
        given.get_indexer(index) if given.nlevels == index.nlevels else np.full(len(index), -1)
    )
    if (positions < 0).any():
        raise InvregError(
            f"{what} has {len(given):,} rows for the data's {len(index):,}, and its index lacks "
            f"the labels {listing(index[positions < 0].tolist(), 3)}. {remedy}"
        )
    return values.iloc[positions]
