"""One call inside a formula, which can be repeated with other values in its row-wise inputs.

Judge, by trying other values, what a call has made of its missing inputs.

numpy and pandas answer ``NaN > 0`` with False, and `isin`, `digitize` or a user's function do
the like. Such a value is a guess. One that would be the same whatever the input, as in
``np.where(employed, wage, 0)``, or that fills the gap on purpose, is not.

Run an expression one comparison and one call at a time, following its missing values.
"""

import ast
import itertools
import operator
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce, wraps
from numbers import Integral, Real
from types import CodeType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy.builtins

from invreg._typing import Bools
from invreg.design.dtypes import holds_bytes, kind_of, widen
from invreg.design.formula.event_time import i
from invreg.exceptions import InvregError
from invreg.phrases import label_text

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.api.extensions.ExtensionArray)
_LIBRARIES = ("builtins", "numpy", "pandas", "patsy")

# Each unknown condition doubles the number of calls.
_MOST_CONDITIONS = 6

_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}
_MARKERS = (patsy.builtins.C, patsy.builtins.I, i)
_ACCESSORS = ("str", "dt", "cat")
# Methods of a Series that look at other rows, and the argument that says how far.
_LAGS = {"shift": "periods", "diff": "periods", "pct_change": "periods", "rolling": "window"}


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


class Verdict(NamedTuple):
    """The rows whose value is a guess, and those whose value is known to be meant."""

    guessed: Bools
    meant: Bools


def unknown_conditions(call: Call) -> list[Any]:
    """List the inputs that are booleans with missing values."""
    return [v for v in call.inputs if str(getattr(v, "dtype", "")) == "boolean" and v.isna().any()]


def either_way(call: Call) -> tuple[Any, Bools] | None:
    """Call with each unknown condition true and false; return a value and where it matters.

    The result is None if other rows change too, so that the rows cannot be judged one by one.
    """
    conditions = list({id(value): value for value in unknown_conditions(call)}.values())
    if not 0 < len(conditions) <= _MOST_CONDITIONS:
        return None
    first, differs = None, np.zeros(len(call.index), dtype=bool)
    for answers in itertools.product([False, True], repeat=len(conditions)):
        settled = {
            id(v): v.fillna(a).astype(bool) for v, a in zip(conditions, answers, strict=True)
        }
        value = call.run(lambda given, settled=settled: settled.get(id(given), given))  # type: ignore[misc]
        if not is_rowwise(value, call.index):
            return None
        first = value if first is None else first
        differs |= ~same_rows(first, value)
    return None if (differs & ~call.incomplete).any() else (first, differs)


def judge(call: Call, value: Any) -> Verdict:
    """Judge the rows that have a value although an input is missing."""
    rows = call.incomplete & ~missing_rows(value)
    none = np.zeros(len(rows), dtype=bool)
    if not rows.any() or call.target is np.fmax or call.target is np.fmin or "na" in call.kwargs:
        return Verdict(none, rows)  # or the call's very purpose is to pass over missing values
    if unknown_conditions(call) and _only_fills(call, value):
        return Verdict(none, rows)  # a boolean has no value beyond its range to tell a fill by
    low, high = (call.probe(lambda v, up=up: _beyond_range(v, up)) for up in (False, True))  # type: ignore[misc]
    trials = [trial for trial in (low, high, _like_another_row(call, value)) if trial is not None]
    if len(trials) < 2 or call.incomplete.all():
        return Verdict(none, rows if _only_fills(call, value) else none)
    if not all(same_rows(value, trial)[~call.incomplete].all() for trial in trials):
        return Verdict(none, rows)  # a lag or an average, which takes its value from other rows
    varies = rows & ~np.all([same_rows(trials[0], trial) for trial in trials[1:]], axis=0)
    # NaN fails every comparison, and so passes for a value beyond one end of the range.
    guessed = none
    for trial in (low, high):
        if trial is not None and same_rows(value, trial)[varies].all():
            guessed = varies
    if call.runs_users_code:
        # `v > 0` and `v.fillna(0) > 0` look alike from outside, until v holds pandas' NA.
        strict = call.probe(_nullable)
        if strict is not None:
            unknown = varies & missing_rows(strict)
            return Verdict(unknown, rows & ~unknown & ~guessed)
    return Verdict(guessed, rows & ~(guessed if _only_fills(call, value) else varies))


def _only_fills(call: Call, value: Any) -> bool:
    return any(
        same_rows(value, given)[~missing_rows(given)].all()
        for given in call.inputs
        if np.shape(given) == np.shape(value)
    )


def _filled(values: Any, filler: Any) -> Any:
    if not isinstance(values, pd.Series):
        return np.where(pd.isna(values), filler, values)
    filled = values.astype(object).mask(values.isna(), filler)
    return filled.infer_objects() if kind_of(values) == "date" else widen(filled)


def _beyond_range(values: Any, above: bool) -> Any:
    """Fill the gaps of an input with a value that is above, or below, all that it has."""
    if not missing_rows(values).any():
        return values
    present = pd.Series(np.asarray(values).ravel()).dropna()
    kind = kind_of(present)
    if kind == "boolean":
        return _filled(values, above)
    if kind not in ("float", "integer", "date"):
        return _filled(values, "\U0010ffff" if above else "\x01")
    step = pd.Timedelta(days=1) if kind == "date" else abs(present).max() * 2 + 1
    return _filled(values, present.max() + step if above else present.min() - step)


def _like_another_row(call: Call, value: Any) -> Any:
    """Fill the gaps from a row with another result, to reach the inside of `between` or `isin`."""
    results = np.asarray(value)
    doubtful = np.flatnonzero(call.incomplete & ~missing_rows(value))[0]
    differs = ~same_rows(results, results[np.full(len(results), doubtful)])
    others = np.flatnonzero(differs & ~call.incomplete)
    if not len(others):
        return None

    def fill(given: Any) -> Any:
        row = given.iloc[others[0]] if hasattr(given, "iloc") else given[others[0]]
        return _filled(given, row) if missing_rows(given).any() else given

    return call.probe(fill)


def _nullable(values: Any) -> Any:
    if not isinstance(values, pd.Series):
        return values
    return values.convert_dtypes(convert_integer=False)


class Trace:
    """What happened to missing values while an expression ran.

    Attributes
    ----------
    guessed : ndarray of bool
        Rows in which a missing value was compared, or otherwise taken for a value.
    meant : ndarray of bool
        Rows in which a value is known not to be a guess at a missing input.
    moved : ndarray of bool
        Rows that a lag or a grouped computation left without a value.
    lags : list of (str, int)
        Each lag taken without `groupby`: its method, and how many rows it looks back.
    skipped_rows : bool
        Whether a call was made on its complete rows only.
    fresh_index : bool
        Whether a call returned rows labelled 0, 1, 2, ..., which the data's are not.
    learnt : dict
        What calls learnt from the rows, by their turn: a transform's knots or mean, or a summary
        such as ``x.mean()``. If it is given, the calls use it instead of learning.
    """

    def __init__(self, written: str, index: pd.Index, learnt: dict[int, Any] | None = None):
        self.learnt = {} if learnt is None else learnt
        self._is_learning, self._turns = learnt is None, itertools.count()
        self.guessed, self.meant, self.moved = np.zeros((3, len(index)), dtype=bool)
        self.lags: list[tuple[str, int]] = []
        self.skipped_rows = self.fresh_index = False
        self._written = written
        self._index = index

    def run(self, code: str, variables: dict[str, Any]) -> Any:
        """Evaluate an expression whose every name is among the variables."""
        return eval(_compile(code), {**variables, "_trace": self})

    def compare(self, name: str, left: Any, right: Any) -> Any:
        """Compare, giving NA where either side is missing, so that `&` and `|` act as in R."""
        if isinstance(right, str) and holds_bytes(left):  # no text equals its own bytes
            left = left.astype(object).map(label_text, na_action="ignore")
        elif isinstance(left, str) and holds_bytes(right):
            right = right.astype(object).map(label_text, na_action="ignore")
        value = getattr(operator, name)(left, right)
        if not np.ndim(value):
            return value
        unknown = np.broadcast_to(
            np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)), value.shape
        )
        rows = unknown if unknown.ndim == 1 else np.asarray(unknown.any(axis=1))
        if is_rowwise(value, self._index):
            self.guessed |= rows
        elif not isinstance(value, pd.Series):
            return value
        return blank(value, rows, self._index)

    def xor(self, left: Any, right: Any) -> Any:
        """Allow `^` between conditions; on numbers, it was meant as a power."""
        if not all(pd.api.types.is_bool_dtype(getattr(v, "dtype", type(v))) for v in (left, right)):
            raise InvregError(
                f"`^` is not a power in {self._written!r}; write a square as I(x**2)."
            )
        return left ^ right

    def call(self, target: Any, path: tuple[str, ...], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, or the method at the end of `path`."""
        if isinstance(target, ModuleType):  # a function of a module, such as np.log
            target, path = reduce(getattr, path, target), ()
        turn = next(self._turns)
        if not path and hasattr(target, "__patsy_stateful_transform__"):
            target = self._remembering(target, turn)
        elif turn in self.learnt:
            return self.learnt[turn]
        call = Call(target, path, args, kwargs, self._index)
        value = self._traced(call)
        is_summary = isinstance(value, np.ndarray | pd.Series) and len(value.shape) == 1
        is_summary = is_summary and bool(call.inputs) and len(value) != len(self._index)
        if self._is_learning and (is_summary or isinstance(value, Real | pd.Timestamp)):
            self.learnt[turn] = value
        return value

    def _remembering(self, function: Any, turn: int) -> Any:
        """Run one of patsy's stateful transforms as patsy does, but keep its state."""

        @wraps(function)
        def transformed(*args: Any, **kwargs: Any) -> Any:
            if not self._is_learning:
                return self.learnt[turn].transform(*args, **kwargs)
            transform = function.__patsy_stateful_transform__()
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.learnt.setdefault(turn, transform)
            return transform.transform(*args, **kwargs)

        return transformed

    def _traced(self, call: Call) -> Any:
        target, path, args, kwargs = call.target, call.path, call.args, call.kwargs
        if any(target is marker for marker in _MARKERS):
            return call.run()
        is_grouped = type(target).__module__.startswith("pandas.") and not (
            isinstance(target, pd.Series | pd.DataFrame) or callable(target)
        )
        is_lag = isinstance(target, pd.Series) and path[0] in _LAGS
        if is_lag and is_rowwise(target, self._index):
            self._note_lag(path[0], args[0] if args else kwargs.get(_LAGS[path[0]], 1))
        if is_grouped or is_lag:
            return self._from_other_rows(call.run())
        value = self._despite_missing(call) if call.incomplete.any() else call.run()
        self.fresh_index |= self._lost_its_labels(call, value)
        return value

    def _note_lag(self, method: str, size: Any) -> None:
        if isinstance(size, Integral):
            self.lags.append((method, int(size) - (method == "rolling")))

    def _from_other_rows(self, value: Any) -> Any:
        self.meant[:] = True
        if is_rowwise(value, self._index):
            self.moved |= missing_rows(value)
        elif isinstance(value, pd.Series) and value.hasnans:
            self.moved[:] = True  # its rows are in another order
        return value

    def _despite_missing(self, call: Call) -> Any:
        if call.incomplete.all():
            return call.run()
        # patsy's splines and `center` learn from all rows, and have no notion of a missing one.
        if str(getattr(call.target, "__module__", "")).startswith("patsy.") and not call.path:
            return self._on_complete_rows(call)
        # `where` and `mask` would take an unknown condition for False.
        takes_condition = any(v is not call.target for v in unknown_conditions(call))
        if call.path and takes_condition:
            with suppress(Exception):  # the plain call is tried next
                if outcome := either_way(call):
                    return self._settled(call, *outcome)
            if (floats := call.with_floats()) is not None:
                return self._despite_missing(floats)
        try:
            value = call.run()
        except Exception:  # one that the missing values did not cause is raised again
            with suppress(Exception):
                if outcome := either_way(call):
                    return self._settled(call, *outcome)
            if (floats := call.with_floats()) is not None:
                return self._despite_missing(floats)
            return self._on_complete_rows(call)
        if isinstance(value, Real):
            self.meant |= call.incomplete
            return self._on_complete_rows(call) if value != value else value
        if not is_rowwise(value, self._index):
            return value
        if missing_rows(value).all():
            return self._on_complete_rows(call)
        if str(getattr(value, "dtype", "")) == "boolean":  # pandas itself has answered NA
            self.guessed |= call.incomplete & missing_rows(value)
        verdict = judge(call, value)
        self.meant |= verdict.meant
        self.guessed |= verdict.guessed
        return blank(value, verdict.guessed, self._index)

    def _settled(self, call: Call, value: Any, differs: np.ndarray) -> Any:
        self.meant |= call.incomplete & ~differs
        self.guessed |= differs
        return blank(value, differs, self._index)

    def _on_complete_rows(self, call: Call) -> Any:
        self.skipped_rows = True
        return call.on_complete_rows()

    def _lost_its_labels(self, call: Call, value: Any) -> bool:
        counted = pd.RangeIndex(len(self._index))
        labelled = [v for v in call.arguments if isinstance(v, pd.Series | pd.DataFrame)]
        return (
            isinstance(value, pd.Series | pd.DataFrame)
            and value.index.equals(counted)
            and not self._index.equals(counted)
            and not any(given.index.equals(counted) for given in labelled)
        )


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    tree = _Router().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _Router(ast.NodeTransformer):
    """Send each comparison, `^` and call to the method of `Trace` that performs it."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
            return node
        name = ast.Constant(_COMPARISONS[type(node.ops[0])])
        return _traced("compare", [name, node.left, *node.comparators])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        return _traced("xor", [node.left, node.right]) if isinstance(node.op, ast.BitXor) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        target = node.func
        path: list[str] = []
        while isinstance(target, ast.Attribute) and (not path or target.attr in _ACCESSORS):
            path.insert(0, target.attr)
            target = target.value
        names = ast.Tuple([ast.Constant(name) for name in path], ast.Load())
        return _traced("call", [target, names, *node.args], node.keywords)


def _traced(
    method: str, args: list[ast.expr], keywords: list[ast.keyword] | None = None
) -> ast.Call:
    function = ast.Attribute(ast.Name("_trace", ast.Load()), method, ast.Load())
    return ast.Call(function, args, keywords or [])
