"""One call inside a formula, which can be repeated with other values in its row-wise inputs."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Bools
from invreg.design.data.dtypes import widen

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.api.extensions.ExtensionArray)
_LIBRARIES = ("builtins", "numpy", "pandas", "patsy")


def is_rowwise(value: Any, index: pd.Index) -> bool:
    """Tell whether a value has one entry, or one row of entries, for each row in turn."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return bool(value.index.equals(index))
    return isinstance(value, _ARRAYS) and value.ndim in (1, 2) and len(value) == len(index)


def missing_rows(value: Any) -> Bools:
    """Flag the rows of a vector or matrix that hold a missing value."""
    missing = np.asarray(pd.isna(value))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def same_rows(first: Any, second: Any) -> Bools:
    """Flag the rows in which two results agree, a missing value agreeing only with another."""
    if np.shape(first) != np.shape(second):
        return np.zeros(len(first), dtype=bool)
    left, right = np.asarray(first), np.asarray(second)
    absent, also_absent = pd.isna(left), pd.isna(right)
    same, both = absent & also_absent, ~absent & ~also_absent
    same[both] = left[both] == right[both]
    return same if same.ndim == 1 else same.all(axis=1)


def blank(value: Any, rows: Bools, index: pd.Index) -> Any:
    """Make some rows missing, keeping booleans and integers what they are, as they name levels."""
    if not rows.any():
        return value
    if np.ndim(value) == 2:
        return np.where(rows[:, None], np.nan, np.asarray(value, dtype=float))
    column = value if isinstance(value, pd.Series) else pd.Series(value, index=index)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    return column.mask(rows)


def _is_library(function: Any) -> bool:
    module = getattr(function, "__module__", None) or type(function).__module__
    return module.partition(".")[0] in _LIBRARIES


@dataclass
class Call:
    """A function and its arguments, or an object, the `path` to its method and the arguments."""

    target: Any
    path: tuple[str, ...]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    index: pd.Index

    @cached_property
    def arguments(self) -> list[Any]:
        """The object and the arguments, with the items of lists, as `np.select` takes them."""
        found: list[Any] = []
        self._replaced(lambda value: found.append(value))
        return found

    @cached_property
    def inputs(self) -> list[Any]:
        """The arguments that have a value for each row."""
        return [value for value in self.arguments if is_rowwise(value, self.index)]

    @cached_property
    def incomplete(self) -> Bools:
        """The rows in which an input is missing."""
        rows = np.zeros(len(self.index), dtype=bool)
        for value in self.inputs:
            rows |= missing_rows(value)
        return rows

    @property
    def runs_users_code(self) -> bool:
        """Whether anything but numpy, pandas or patsy is called, even by way of `apply`."""
        return not all(_is_library(value) for value in self.arguments if callable(value))

    def run(self, change: Callable[[Any], Any] | None = None) -> Any:
        """Make the call, on the inputs as they are or as `change` returns them."""
        function, args, kwargs = self.target, self.args, self.kwargs
        if change is not None:
            function, args, kwargs = self._replaced(
                lambda value: change(value) if is_rowwise(value, self.index) else value
            )
        for name in self.path:
            function = getattr(function, name)
        return function(*args, **kwargs)

    def probe(self, change: Callable[[Any], Any]) -> Any:
        """Repeat the call on invented inputs; None if that gives no value for each row."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = self.run(lambda given: change(given.copy()))
        except Exception:  # the user's function may raise anything at a value it never meets
            return None
        return value if is_rowwise(value, self.index) else None

    def with_floats(self) -> "Call | None":
        """Store nullable integers, which refuse a fraction, as floats; None if there are none."""
        nullable = {id(v) for v in self.inputs if str(getattr(v, "dtype", "")) == "Int64"}
        if not nullable:
            return None
        target, args, kwargs = self._replaced(lambda v: v.astype(float) if id(v) in nullable else v)
        return Call(target, self.path, args, kwargs, self.index)

    def on_complete_rows(self) -> Any:
        """Make the call without the incomplete rows, and leave those missing in the result."""
        complete = ~self.incomplete
        value = self.run(lambda v: widen(v[complete]) if isinstance(v, pd.Series) else v[complete])
        if isinstance(value, pd.Series | pd.DataFrame) and not is_rowwise(
            value, self.index[complete]
        ):
            raise ValueError("its result does not keep the labels of the complete rows")
        if not is_rowwise(value, self.index[complete]):
            return value
        positions = np.maximum(np.cumsum(complete) - 1, 0)
        if isinstance(value, pd.Series | pd.DataFrame):
            return blank(value.iloc[positions].set_axis(self.index), ~complete, self.index)
        return blank(value[positions], ~complete, self.index)

    def _replaced(
        self, change: Callable[[Any], Any]
    ) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
        def visit(value: Any) -> Any:
            if type(value) in (list, tuple) and any(isinstance(v, _ARRAYS) for v in value):
                return type(value)(map(change, value))
            return change(value)

        target, args = change(self.target), [visit(value) for value in self.args]
        return target, tuple(args), {name: visit(value) for name, value in self.kwargs.items()}
