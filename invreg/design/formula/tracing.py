"""Follow missing values through a formula's expression, to find the rows where it is known.

numpy and pandas answer ``NaN > 0`` with False, and `isin`, `digitize` or a user's function do the
like. We call such a value a guess, and make it missing, so that its row is dropped. A value is not
a guess if it would be the same whatever the missing input, as in ``np.where(employed, wage, 0)``,
or if the function fills missing values on purpose, as `fillna` does.

The only entry point is `Trace`: make one, call its `run`, and read its attributes. `run` rewrites
the expression so that each comparison and each call goes through the trace. A comparison with a
missing value gives NA. A call with a missing input is repeated with trial values in its place,
and `_find_guesses` compares the results.

This file decides which rows are used, so any change to its rules can change published numbers.
"""

import ast
import itertools
import operator
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial, reduce, wraps
from numbers import Integral, Real
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from invreg._typing import Bools
from invreg.design.dtypes import holds_bytes, kind_of, widen
from invreg.design.formula.event_time import i
from invreg.design.time.lags import ALONG_ROWS, Timeline
from invreg.exceptions import InvregError
from invreg.phrases import label_text

_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.api.extensions.ExtensionArray)
_LIBRARIES = ("builtins", "numpy", "pandas", "patsy")
_UNTRACED = (patsy.builtins.C, patsy.builtins.I, i)  # they only wrap their arguments
_ACCESSORS = ("str", "dt", "cat")
# Methods of a Series that look at other rows, and the argument that says how far.
_LAGS = {"shift": "periods", "diff": "periods", "pct_change": "periods", "rolling": "window"}
# The most missing conditions that are tried both ways. Each doubles the number of calls.
_MOST_CONDITIONS = 6
_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


class Trace:
    """One evaluation of an expression, and what happened to missing values during it.

    Parameters
    ----------
    written : str
        The expression as the user typed it, for messages.
    index : pandas.Index
        The labels of the rows.
    learnt : dict, optional
        The `learnt` of an earlier trace, which the calls then use instead of learning.
    timeline : Timeline, optional
        The order that calls which look at other rows then follow.

    Attributes
    ----------
    guessed : ndarray of bool
        Rows in which a missing value was compared, or otherwise taken for a value.
    intended : ndarray of bool
        Rows in which a value is known not to be a guess at a missing input.
    lag_missing : ndarray of bool
        Rows that a lag or a grouped computation left without a value.
    lags : list of (str, int)
        Each lag taken along the rows as they stand: its method, and how many rows it looks back.
    used_complete_rows : bool
        Whether a call was made on its complete rows only.
    lost_index : bool
        Whether a call returned rows labelled 0, 1, 2, ..., although the data have other labels.
    learnt : dict
        What each call learnt from the rows, by the call's number: a transform's knots or mean, or
        a summary such as ``x.mean()``.
    """

    def __init__(
        self,
        written: str,
        index: pd.Index,
        learnt: dict[int, Any] | None = None,
        timeline: Timeline | None = None,
    ):
        self._timeline, self._has_sorted = timeline and timeline.for_expression(written), False
        self.learnt = {} if learnt is None else learnt
        self._is_learning, self._call_numbers = learnt is None, itertools.count()
        self.guessed, self.intended, self.lag_missing = np.zeros((3, len(index)), dtype=bool)
        self.lags: list[tuple[str, int]] = []
        self.used_complete_rows = self.lost_index = False
        self._written = written
        self._index = index

    def run(self, code: str, variables: dict[str, Any]) -> Any:
        """Evaluate an expression whose every name is among the variables."""
        return eval(_compile(code), {**variables, "_trace": self})

    # Only the rewritten expression calls `compare`, `xor` and `call`.

    def compare(self, name: str, left: Any, right: Any) -> Any:
        """Compare, giving NA where either side is missing, so that `&` and `|` act as in R."""
        if isinstance(right, str) and holds_bytes(left):  # undecoded SAS text would equal no string
            left = left.astype(object).map(label_text, na_action="ignore")
        elif isinstance(left, str) and holds_bytes(right):
            right = right.astype(object).map(label_text, na_action="ignore")
        value = getattr(operator, name)(left, right)
        if not np.ndim(value):
            return value
        unknown = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
        unknown = np.broadcast_to(unknown, value.shape)
        rows = unknown if unknown.ndim == 1 else np.asarray(unknown.any(axis=1))
        if _is_rowwise(value, self._index):
            self.guessed |= rows
        elif not isinstance(value, pd.Series):
            return value
        return _mask_rows(value, rows, self._index)

    def xor(self, left: Any, right: Any) -> Any:
        """Allow `^` between conditions. Between numbers, it was meant as a power."""
        if not all(pd.api.types.is_bool_dtype(getattr(v, "dtype", type(v))) for v in (left, right)):
            raise InvregError(
                f"`^` is not a power in {self._written!r}; write a square as I(x**2)."
            )
        return left ^ right

    def call(self, target: Any, path: tuple[str, ...], /, *args: Any, **kwargs: Any) -> Any:
        """Call a function, or the method at the end of `path`."""
        if isinstance(target, ModuleType):  # a function of a module, such as np.log
            target, path = reduce(getattr, path, target), ()
        number = next(self._call_numbers)
        if not path and hasattr(target, "__patsy_stateful_transform__"):
            target = self._stateful(target, number)
        elif number in self.learnt:
            return self.learnt[number]
        call = _Call(target, path, args, kwargs, self._index)
        value = self._run_call(call)
        is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1
        is_summary = is_vector and bool(call.inputs) and len(value) != len(self._index)
        if self._is_learning and (is_summary or isinstance(value, Real | pd.Timestamp)):
            self.learnt[number] = value
        return value

    def _stateful(self, function: Any, number: int) -> Any:
        """Run one of patsy's stateful transforms as patsy does, but keep its state."""

        @wraps(function)
        def transformed(*args: Any, **kwargs: Any) -> Any:
            if not self._is_learning:
                return self.learnt[number].transform(*args, **kwargs)
            transform = function.__patsy_stateful_transform__()
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            self.learnt.setdefault(number, transform)
            return transform.transform(*args, **kwargs)

        return transformed

    def _run_call(self, call: "_Call") -> Any:
        target, path, args, kwargs = call.target, call.path, call.args, call.kwargs
        if any(target is function for function in _UNTRACED):
            return call.run()
        # A pandas object that is neither data nor a function is a `groupby`, a window or the like.
        is_grouped = type(target).__module__.startswith("pandas.") and not (
            isinstance(target, pd.Series | pd.DataFrame) or callable(target)
        )
        if self._timeline and (in_time := self._in_time(call, self._timeline, is_grouped)):
            return self._record_other_rows(self._timeline.restored(in_time.run(), self._index))
        is_lag = isinstance(target, pd.Series) and path[0] in _LAGS
        if is_lag and _is_rowwise(target, self._index):
            size = args[0] if args else kwargs.get(_LAGS[path[0]], 1)
            if isinstance(size, Integral):  # a rolling window includes its own row
                self.lags.append((path[0], int(size) - 1 if path[0] == "rolling" else int(size)))
        if is_grouped or is_lag:
            return self._record_other_rows(call.run())
        value = self._run_incomplete(call) if call.incomplete.any() else call.run()
        self.lost_index |= self._has_lost_index(call, value)
        return value

    def _in_time(self, call: "_Call", timeline: Timeline, is_grouped: bool) -> "_Call | None":
        """Return the call on rows in order of time, if it looks at other rows or groups them."""
        if (call.target is np.cumsum or call.target is np.cumprod) and len(call.args) == 1:
            call = replace(call, target=call.args[0], path=(call.target.__name__,), args=())
        method = call.path[0] if call.path and _is_rowwise(call.target, self._index) else None
        is_lag = method in ALONG_ROWS and isinstance(call.target, pd.Series)
        if is_lag and timeline.units is not None and "freq" not in call.kwargs:
            self._has_sorted, args = True, (call.target, method, *call.args)
            return replace(call, target=timeline.within_units, path=(), args=args)
        self._has_sorted |= method == "groupby"
        if method == "groupby" or (is_grouped and self._has_sorted):

            def in_order(value: Any) -> Any:
                if type(value) is list and len(value) == len(self._index):
                    return timeline.sorted(np.asarray(value))
                return timeline.sorted(value) if _is_rowwise(value, self._index) else value

            return call.map_arguments(in_order)
        return None

    def _record_other_rows(self, value: Any) -> Any:
        """Accept a value that comes from other rows, whatever is missing in a row's own inputs."""
        self.intended[:] = True
        if _is_rowwise(value, self._index):
            self.lag_missing |= _missing_rows(value)
        elif isinstance(value, pd.Series) and value.hasnans:
            self.lag_missing[:] = True  # its rows are in another order
        return value

    def _run_incomplete(self, call: "_Call") -> Any:
        """Make a call that has missing inputs, and set to missing each result that guesses one."""
        if call.incomplete.all():
            return call.run()
        # patsy's splines and `center` learn from all rows, and have no notion of a missing one.
        if str(getattr(call.target, "__module__", "")).startswith("patsy.") and not call.path:
            return self._on_complete_rows(call)
        # `where` and `mask` would take an unknown condition for False.
        takes_condition = any(v is not call.target for v in _unknown_conditions(call))
        if call.path and takes_condition:
            with suppress(Exception):  # the plain call is tried next
                if tried := _try_true_and_false(call):
                    return self._mask_undecided(call, *tried)
            if (floats := call.with_floats()) is not None:
                return self._run_incomplete(floats)
        try:
            value = call.run()
        except Exception:  # an error that the missing values did not cause is raised again
            with suppress(Exception):
                if tried := _try_true_and_false(call):
                    return self._mask_undecided(call, *tried)
            if (floats := call.with_floats()) is not None:
                return self._run_incomplete(floats)
            return self._on_complete_rows(call)
        if isinstance(value, Real):
            self.intended |= call.incomplete
            return self._on_complete_rows(call) if pd.isna(value) else value
        if not _is_rowwise(value, self._index):
            return value
        if _missing_rows(value).all():
            return self._on_complete_rows(call)
        if _dtype_name(value) == "boolean":  # pandas itself has answered NA
            self.guessed |= call.incomplete & _missing_rows(value)
        guessed, intended = _find_guesses(call, value)
        self.intended |= intended
        self.guessed |= guessed
        return _mask_rows(value, guessed, self._index)

    def _mask_undecided(self, call: "_Call", value: Any, differs: Bools) -> Any:
        self.intended |= call.incomplete & ~differs
        self.guessed |= differs
        return _mask_rows(value, differs, self._index)

    def _on_complete_rows(self, call: "_Call") -> Any:
        self.used_complete_rows = True
        return call.on_complete_rows()

    def _has_lost_index(self, call: "_Call", value: Any) -> bool:
        numbered = pd.RangeIndex(len(self._index))
        labelled = [v for v in call.arguments if isinstance(v, pd.Series | pd.DataFrame)]
        return (
            isinstance(value, pd.Series | pd.DataFrame)
            and value.index.equals(numbered)
            and not self._index.equals(numbered)
            and not any(given.index.equals(numbered) for given in labelled)
        )


# Rewriting the expression


@lru_cache(maxsize=256)
def _compile(code: str) -> CodeType:
    tree = _TraceRewriter().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


class _TraceRewriter(ast.NodeTransformer):
    """Send each comparison, `^` and call to the method of `Trace` that performs it."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        if len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
            return node
        name = ast.Constant(_COMPARISONS[type(node.ops[0])])
        return _trace_call("compare", [name, node.left, *node.comparators])

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.BitXor):
            return _trace_call("xor", [node.left, node.right])
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        target = node.func
        path: list[str] = []
        while isinstance(target, ast.Attribute) and (not path or target.attr in _ACCESSORS):
            path.insert(0, target.attr)
            target = target.value
        names = ast.Tuple([ast.Constant(name) for name in path], ast.Load())
        return _trace_call("call", [target, names, *node.args], *node.keywords)


def _trace_call(method: str, args: list[ast.expr], *keywords: ast.keyword) -> ast.Call:
    function = ast.Attribute(ast.Name("_trace", ast.Load()), method, ast.Load())
    return ast.Call(function, args, list(keywords))


# Repeating a call with trial values


@dataclass
class _Call:
    """One call in an expression, which can be repeated with other values in its inputs.

    `target` is the function, or else the object from which `path` leads to a method.
    """

    target: Any
    path: tuple[str, ...]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    index: pd.Index

    @cached_property
    def arguments(self) -> list[Any]:
        """The target and the arguments. Lists of arrays, as `np.select` takes, are flattened."""
        arguments: list[Any] = []
        self.map_arguments(arguments.append)
        return arguments

    @cached_property
    def inputs(self) -> list[Any]:
        """The arguments that have a value for each row."""
        return [value for value in self.arguments if _is_rowwise(value, self.index)]

    @cached_property
    def incomplete(self) -> Bools:
        """The rows in which an input is missing."""
        rows = np.zeros(len(self.index), dtype=bool)
        for value in self.inputs:
            rows |= _missing_rows(value)
        return rows

    @property
    def runs_users_code(self) -> bool:
        """Whether anything but numpy, pandas or patsy is called, even by way of `apply`."""
        functions = filter(callable, self.arguments)
        modules = (getattr(f, "__module__", None) or type(f).__module__ for f in functions)
        return any(module.partition(".")[0] not in _LIBRARIES for module in modules)

    def run(self, change: Callable[[Any], Any] | None = None) -> Any:
        """Make the call, on the inputs as they are or as `change` returns them."""
        if change is not None:
            changed = self.map_arguments(lambda v: change(v) if _is_rowwise(v, self.index) else v)
            return changed.run()
        return reduce(getattr, self.path, self.target)(*self.args, **self.kwargs)

    def run_trial(self, change: Callable[[Any], Any]) -> Any:
        """Repeat the call on trial inputs. Return None unless that gives a value for each row."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = self.run(lambda given: change(given.copy()))
        except Exception:  # a user's function may raise anything at a value that it never expects
            return None
        return value if _is_rowwise(value, self.index) else None

    def with_floats(self) -> "_Call | None":
        """Return the call with floats for any nullable integers, which cannot take a fraction."""
        nullable = {id(v) for v in self.inputs if _dtype_name(v) == "Int64"}
        if not nullable:
            return None
        return self.map_arguments(lambda v: v.astype(float) if id(v) in nullable else v)

    def on_complete_rows(self) -> Any:
        """Make the call without the incomplete rows, and leave those missing in the result."""
        complete = ~self.incomplete
        value = self.run(lambda v: widen(v[complete]) if isinstance(v, pd.Series) else v[complete])
        is_labelled = isinstance(value, pd.Series | pd.DataFrame)
        if not _is_rowwise(value, self.index[complete]):
            if is_labelled:
                raise ValueError("its result does not keep the labels of the complete rows")
            return value
        positions = np.maximum(np.cumsum(complete) - 1, 0)
        value = value.iloc[positions].set_axis(self.index) if is_labelled else value[positions]
        return _mask_rows(value, ~complete, self.index)

    def map_arguments(self, change: Callable[[Any], Any]) -> "_Call":
        def visit(value: Any) -> Any:
            if type(value) in (list, tuple) and any(isinstance(v, _ARRAYS) for v in value):
                return type(value)(map(change, value))
            return change(value)

        target, args = change(self.target), tuple(visit(value) for value in self.args)
        kwargs = {name: visit(value) for name, value in self.kwargs.items()}
        return _Call(target, self.path, args, kwargs, self.index)


def _find_guesses(call: _Call, value: Any) -> tuple[Bools, Bools]:
    """Classify the rows that have a value although an input is missing.

    Return those whose value is a guess, and those whose value is intended. A row can be neither.
    """
    rows = call.incomplete & ~_missing_rows(value)
    none = np.zeros(len(rows), dtype=bool)
    skips_missing = call.target is np.fmax or call.target is np.fmin or "na" in call.kwargs
    if not rows.any() or skips_missing:
        return none, rows
    # No boolean lies beyond the range of the others, so trials cannot show that one was filled in.
    if _unknown_conditions(call) and _only_fills(call, value):
        return none, rows
    low = call.run_trial(partial(_fill_beyond_range, above=False))
    high = call.run_trial(partial(_fill_beyond_range, above=True))
    inside = _trial_from_another_row(call, value)
    trials = [trial for trial in (low, high, inside) if trial is not None]
    if len(trials) < 2 or call.incomplete.all():
        return none, (rows if _only_fills(call, value) else none)
    if not all(_same_rows(value, trial)[~call.incomplete].all() for trial in trials):
        return none, rows  # a lag or an average, which takes its value from other rows
    varies = rows & ~np.all([_same_rows(trials[0], trial) for trial in trials[1:]], axis=0)
    # NaN fails every comparison, so a guess is what a value beyond one end of the range gives.
    guessed = none
    for trial in (low, high):
        if trial is not None and _same_rows(value, trial)[varies].all():
            guessed = varies
    if call.runs_users_code:
        # `v > 0` and `v.fillna(0) > 0` give the same results, unless v holds pandas' NA.
        with_na = call.run_trial(_nullable)
        if with_na is not None:
            unknown = varies & _missing_rows(with_na)
            return unknown, rows & ~unknown & ~guessed
    return guessed, rows & ~(guessed if _only_fills(call, value) else varies)


def _try_true_and_false(call: _Call) -> tuple[Any, Bools] | None:
    """Try each missing condition as True and False. Return one result, and the rows that vary.

    Return None if complete rows change too, since the rows cannot then be judged one by one.
    """
    conditions = {id(value): value for value in _unknown_conditions(call)}
    if not 0 < len(conditions) <= _MOST_CONDITIONS:
        return None

    def run_with(answers: tuple[bool, ...]) -> Any:
        pairs = zip(conditions.items(), answers, strict=True)
        filled = {key: condition.fillna(answer).astype(bool) for (key, condition), answer in pairs}
        return call.run(lambda given: filled.get(id(given), given))

    first, differs = None, np.zeros(len(call.index), dtype=bool)
    for answers in itertools.product([False, True], repeat=len(conditions)):
        value = run_with(answers)
        if not _is_rowwise(value, call.index):
            return None
        first = value if first is None else first
        differs |= ~_same_rows(first, value)
    return None if (differs & ~call.incomplete).any() else (first, differs)


def _unknown_conditions(call: _Call) -> list[Any]:
    """List the inputs that are booleans with missing values."""
    return [v for v in call.inputs if _dtype_name(v) == "boolean" and v.isna().any()]


def _only_fills(call: _Call, value: Any) -> bool:
    """Tell whether the result equals one of the inputs wherever that input has a value."""
    return any(
        _same_rows(value, given)[~_missing_rows(given)].all()
        for given in call.inputs
        if np.shape(given) == np.shape(value)
    )


def _trial_from_another_row(call: _Call, value: Any) -> Any:
    """Fill in from a row with another result, which reaches the inside of `between` or `isin`."""
    results = np.asarray(value)
    doubtful = np.flatnonzero(call.incomplete & ~_missing_rows(value))[0]
    differs = ~_same_rows(results, results[np.full(len(results), doubtful)])
    others = np.flatnonzero(differs & ~call.incomplete)
    if not len(others):
        return None

    def fill(given: Any) -> Any:
        filler = given.iloc[others[0]] if hasattr(given, "iloc") else given[others[0]]
        return _fill(given, filler) if _missing_rows(given).any() else given

    return call.run_trial(fill)


def _fill_beyond_range(values: Any, above: bool) -> Any:
    """Replace the missing values of an input by one that is above, or below, all the others."""
    if not _missing_rows(values).any():
        return values
    present = pd.Series(np.asarray(values).ravel()).dropna()
    kind = kind_of(present)
    if kind == "boolean":
        return _fill(values, above)
    if kind not in ("float", "integer", "date"):
        return _fill(values, "\U0010ffff" if above else "\x01")
    step = pd.Timedelta(days=1) if kind == "date" else abs(present).max() * 2 + 1
    return _fill(values, present.max() + step if above else present.min() - step)


def _fill(values: Any, filler: Any) -> Any:
    if not isinstance(values, pd.Series):
        return np.where(pd.isna(values), filler, values)
    filled = values.astype(object).mask(values.isna(), filler)
    return filled.infer_objects() if kind_of(values) == "date" else widen(filled)


def _nullable(values: Any) -> Any:
    if not isinstance(values, pd.Series):
        return values
    return values.convert_dtypes(convert_integer=False)


# Vectors and matrices of any type


def _is_rowwise(value: Any, index: pd.Index) -> bool:
    """Tell whether a value has an entry, or a row of entries, for each row of `index` in order."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return bool(value.index.equals(index))
    return isinstance(value, _ARRAYS) and value.ndim in (1, 2) and len(value) == len(index)


def _missing_rows(value: Any) -> Bools:
    """Flag the rows of a vector or matrix that hold a missing value."""
    missing = np.asarray(pd.isna(value))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def _same_rows(first: Any, second: Any) -> Bools:
    """Flag the rows in which two results agree. A missing value agrees only with another."""
    if np.shape(first) != np.shape(second):
        return np.zeros(len(first), dtype=bool)
    left, right = np.asarray(first), np.asarray(second)
    absent, also_absent = pd.isna(left), pd.isna(right)
    same, both = absent & also_absent, ~absent & ~also_absent
    same[both] = left[both] == right[both]
    return same if same.ndim == 1 else same.all(axis=1)


def _mask_rows(value: Any, rows: Bools, index: pd.Index) -> Any:
    """Make some rows missing. Booleans and integers keep their type, which names their levels."""
    if not rows.any():
        return value
    if np.ndim(value) == 2:
        return np.where(rows[:, None], np.nan, np.asarray(value, dtype=float))
    column = value if isinstance(value, pd.Series) else pd.Series(value, index=index)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        column = column.convert_dtypes()
    return column.mask(rows)


def _dtype_name(value: Any) -> str:
    return str(getattr(value, "dtype", ""))
