"""Turn any one-dimensional input into a Series whose rows match the data's."""

from typing import Any

import numpy as np
import pandas as pd

from invreg.design.phrases import listing
from invreg.exceptions import InvregError


def is_polars(value: object) -> bool:
    """Recognise a polars object without importing polars."""
    return any(cls.__module__.startswith("polars.") for cls in type(value).__mro__)


def to_array(values: Any, what: str) -> np.ndarray:
    """Convert to a numpy array, keeping masked entries missing and mixed lists unmixed."""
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
        found = f"shape {array.shape}" if array.ndim else f"a single {type(values).__name__}"
        raise InvregError(f"{what} must have one value for each row; got {found}.")
    return pd.Series(array, copy=False)


def _from_polars(column: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own `to_pandas` needs."""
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


def align(values: Any, index: pd.Index, what: str) -> Any:
    """Put the rows of a Series or DataFrame in the order of `index`, matching by label."""
    own = values.index
    if own.equals(index):
        return values
    if own.nlevels > 1 and own.names != index.names and set(own.names) == set(index.names):
        return align(values.reorder_levels(index.names), index, what)
    remedy = "Give both the same index, or pass `.to_numpy()` to match rows by position."
    if not (own.is_unique and index.is_unique):
        raise InvregError(
            f"{what} has another index than the data, and repeated labels make the match "
            f"ambiguous. {remedy}"
        )
    positions = own.get_indexer(index) if own.nlevels == index.nlevels else np.full(len(index), -1)
    if (positions < 0).any():
        raise InvregError(
            f"{what} has {len(own):,} rows for the data's {len(index):,}, and its index lacks "
            f"the labels {listing(index[positions < 0].tolist(), 3)}. {remedy}"
        )
    return values.iloc[positions]
