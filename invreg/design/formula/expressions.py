"""Evaluate a Python expression of a formula, guarding against overflow and missing inputs."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats
from invreg.design.dtypes import (
    DOUBLE,
    as_floats,
    distinct_texts,
    kind_of,
    precision_of,
    refuse_disguised_text,
    refuse_partly_labelled,
    widen,
)
from invreg.design.formula.event_time import EventCall, Events, read_events
from invreg.design.formula.terms import BoundExpression
from invreg.design.formula.tracing import Trace
from invreg.design.formula.variables import Levels, Numbers, Variable, is_boolean, read_variable
from invreg.design.syntax import with_depth
from invreg.design.table import Table
from invreg.exceptions import InvregError
from invreg.phrases import which_rows

# Integers and floats agree to rounding, unless the integers overflowed.
_ROUNDING = 1e-12
Columns = dict[str, pd.Series]


@dataclass(frozen=True)
class Evaluated:
    """The value of an expression, and the rows where it does not follow its inputs.

    Attributes
    ----------
    variable : Numbers, Levels or Events
        The value.
    undefined : ndarray of bool or None
        Rows with every input but no value, as for the log of a negative number.
    compared : ndarray of bool or None
        Rows without a value because it would rest on comparing a missing one.
    unexplained : ndarray of bool or None
        Rows with a value although an input is missing, where it is unclear that this is meant.
    lags : tuple of (str, int)
        As in `Trace`.
    learnt : dict
        As in `Trace`.
    """

    variable: Variable | Events
    undefined: Bools | None = None
    compared: Bools | None = None
    unexplained: Bools | None = None
    lags: tuple[tuple[str, int], ...] = ()
    learnt: dict[int, Any] = field(default_factory=dict)


def evaluate(
    code: str,
    table: Table,
    env: EvalEnvironment | None,
    numeric: bool,
    learnt: dict[int, Any] | None = None,
) -> Evaluated:
    """Evaluate on every row of the data, so that lags see the rows that are later dropped.

    With what an earlier evaluation has `learnt`, transforms keep that state.
    """
    bound = BoundExpression(code, table, env)
    columns = {alias: widen(table.column(name)) for alias, name in bound.columns.items()}
    incomplete = np.zeros(len(table), dtype=bool)
    for column in columns.values():
        incomplete |= column.isna().to_numpy()
    result = _Expression(code, bound, numeric, learnt).despite_missing(columns, table, incomplete)
    variable, trace = result.variable, result.trace
    if isinstance(variable, Numbers):
        inputs = [column.to_numpy() for column in columns.values() if column.dtype == np.float64]
        precision = max((precision_of(values)[0] for values in inputs), default=DOUBLE)
        variable = replace(variable, precision=precision)
    if trace is None:
        return Evaluated(variable, undefined=variable.missing() & ~incomplete, learnt=result.learnt)
    missing = variable.missing()
    meant = trace.meant | trace.guessed | isinstance(variable, Events)
    for column in columns.values():
        if column.dtype == "boolean":  # pandas already keeps these to three-valued logic
            meant |= column.isna().to_numpy()
    return Evaluated(
        variable,
        undefined=missing & ~(incomplete | trace.moved | trace.guessed) & bool(columns),
        compared=missing & trace.guessed,
        unexplained=incomplete & ~missing & ~meant,
        lags=tuple(trace.lags),
        learnt=result.learnt,
    )


@dataclass(frozen=True)
class _Result:
    variable: Variable | Events
    trace: Trace | None  # None if only the complete rows were evaluated
    learnt: dict[int, Any]


@dataclass
class _Expression:
    name: str
    bound: BoundExpression
    numeric: bool
    learnt: dict[int, Any] | None

    def despite_missing(self, columns: Columns, table: Table, incomplete: Bools) -> _Result:
        """Fall back on the rows that are complete in every column, when one NaN spoils all."""
        if not incomplete.any() or incomplete.all():
            return self._without_overflow(columns, table)
        try:
            result = self._without_overflow(columns, table)
            if not self._needs_complete_rows(result, incomplete):
                return result
        except InvregError:
            pass  # an error that the missing values did not cause is raised again below
        complete = {alias: widen(column[~incomplete]) for alias, column in columns.items()}
        rows = Table({}, [], table.index[~incomplete], table.labelled)
        result = self._without_overflow(complete, rows)
        return _Result(_spread(result.variable, ~incomplete), None, result.learnt)

    def _needs_complete_rows(self, result: _Result, incomplete: Bools) -> bool:
        missing, trace = result.variable.missing(), result.trace
        # In center(x) * center(z), both means are taken over the rows that have a product.
        shares_rows = (
            trace is not None
            and trace.skipped_rows
            and not (trace.meant.all() or trace.guessed.any())
            and len(set(self.bound.columns.values())) > 1
            and bool(missing[incomplete].all())
        )
        return shares_rows or bool(missing.all())

    def _without_overflow(self, columns: Columns, table: Table) -> _Result:
        """Evaluate with integers, which label levels, and check the arithmetic with floats."""
        floats = {
            alias: pd.Series(as_floats(column, self.name), index=column.index)
            for alias, column in columns.items()
            if kind_of(column) == "integer" or column.dtype == "boolean"
        }
        try:
            result = self._run(columns, table)
        except InvregError:
            if floats and (rescued := self._attempt(columns | floats, table)):
                return rescued
            raise
        variable = result.variable
        if not floats or not (isinstance(variable, Numbers) or is_boolean(variable)):
            return result
        check = self._attempt(columns | floats, table)
        if check is None or _agree(variable, check.variable):
            return result
        # Python's integers settle whether the difference is overflow or a use of the digits.
        exact = {
            alias: _python_integers(columns[alias])
            for alias in floats
            if kind_of(columns[alias]) == "integer"
        }
        return self._attempt(columns | exact, table) or check

    def _attempt(self, columns: Columns, table: Table) -> _Result | None:
        try:
            return self._run(columns, table)
        except InvregError:
            return None

    def _run(self, columns: Columns, table: Table) -> _Result:
        trace = Trace(self.name, table.index, self.learnt)
        try:
            value = self._value(columns, trace)
        except InvregError:
            raise
        except Exception as error:
            self._refuse_fresh_index(trace, columns, table.index)
            raise self._explain(error, columns) from error
        self._refuse_fresh_index(trace, columns, table.index)
        if isinstance(value, EventCall):
            if self.numeric:
                raise InvregError(f"The outcome {self.name!r} must be one numeric column.")
            events = read_events(value, self.name, self.bound.event_names(), table)
            return _Result(events, trace, trace.learnt)
        if not table.labelled and not self.bound.has_labelled_variables:
            table = _by_label_if_reordered(value, table)
        return _Result(read_variable(value, self.name, table, self.numeric), trace, trace.learnt)

    def _value(self, columns: Columns, trace: Trace) -> Any:
        # Copies, because the user's function may write to its argument.
        data = {alias: column.copy() for alias, column in columns.items()}
        with np.errstate(all="ignore"):  # infinite and undefined values are reported by row
            return trace.run(self.bound.code, self.bound.variables | data)

    def _refuse_fresh_index(self, trace: Trace, columns: Columns, index: pd.Index) -> None:
        if trace.fresh_index and not self._follows_labels(columns, index):
            raise InvregError(
                f"A function in {self.name!r} returns rows labelled 0, 1, 2, ..., while the data "
                "have another index, so it is unclear which row is which. Let it keep the index "
                "of its input, or return `.to_numpy()` if its rows are in the same order."
            )

    def _follows_labels(self, columns: Columns, index: pd.Index) -> bool:
        """Tell a function that sorts rows by their labels from one that numbers them afresh."""
        if index.dtype.kind not in "iu":
            return False
        moved = index.astype(np.int64) + 2 * len(index)
        trace = Trace(self.name, moved, self.learnt)
        try:
            self._value({alias: column.set_axis(moved) for alias, column in columns.items()}, trace)
        except Exception:
            return False
        return not trace.fresh_index

    def _explain(self, cause: BaseException, columns: Columns) -> InvregError:
        for alias, column in {}.items() if self.name.startswith("C(") else columns.items():
            what = f"Column {self.bound.columns[alias]!r}"
            if kind_of(column) == "text":
                refuse_disguised_text(distinct_texts(column), what)
            if isinstance(column.dtype, pd.CategoricalDtype):
                refuse_partly_labelled(column.cat.categories.tolist(), what)
                if column.cat.categories.dtype.kind in "fiu" and isinstance(cause, TypeError):
                    return InvregError(
                        f"{what} holds numbers as categories, as `pandas.read_spss` gives when "
                        f"one has a label, so {self.name!r} cannot be computed. Convert the "
                        "column with `.astype(float)`."
                    )
        # patsy's own errors quote the expression, with its private names.
        reason = str(getattr(cause, "message", cause)).rstrip(".")
        return InvregError(
            f"Evaluating {self.name!r} failed with {type(cause).__name__}: {reason}. Check the "
            "expression and the types of its columns."
        )


def _by_label_if_reordered(value: Any, table: Table) -> Table:
    """Rows without labels are numbered here, and a function that sorts them keeps the numbers."""
    index = getattr(getattr(value, "data", value), "index", getattr(value, "index", None))
    if isinstance(index, pd.Index) and index.dtype.kind in "iu":
        return Table({}, [], table.index, labelled=index.sort_values().equals(table.index))
    return table


def _python_integers(column: pd.Series) -> pd.Series:
    values = column.to_numpy(dtype=object, na_value=np.nan)
    return pd.Series(values, index=column.index, dtype=object)


def _agree(first: Variable | Events, second: Variable | Events) -> bool:
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        return first.values.shape == second.values.shape and np.allclose(
            first.values, second.values, rtol=_ROUNDING, atol=0, equal_nan=True
        )
    if isinstance(first, Levels) and isinstance(second, Levels):
        return bool(((first.codes == second.codes) | first.missing()).all())
    return True


def _spread(variable: Any, complete: Bools) -> Any:
    """Put values from the complete rows back among all rows."""
    if isinstance(variable, Events):
        by = variable.by and _spread(variable.by, complete)
        return replace(variable, periods=_spread(variable.periods, complete), by=by)
    if isinstance(variable, Levels):
        codes = np.full(len(complete), -1)
        codes[complete] = variable.codes
        return replace(variable, codes=codes)
    values = np.full((len(complete), *variable.values.shape[1:]), np.nan)
    values[complete] = variable.values
    return Numbers(values)


def take_offsets(right: str, env: EvalEnvironment | None) -> tuple[str, list[str]]:
    """Split the right of a formula into its other terms, and what each ``offset()`` holds."""
    if is_users_function("offset", env):
        return right, []
    cuts = [at for at, token, depth in with_depth(right) if depth == 0 and token in ("+", "-")]
    others, offsets = "", []
    for start, stop in zip([0, *cuts], [*cuts, len(right)], strict=True):
        term = right[start:stop]
        if (inside := call_arguments("offset", term.removeprefix("+"))) is not None:
            offsets.append(inside)
        else:
            others += term
    tokens = "".join(token for _, token, _ in with_depth(others) if len(token) == 1)
    if re.search(r"(?<![\w.])offset\s*\(", tokens):
        raise InvregError(
            "An offset must be a term of its own that is added, as in "
            "'y ~ x + offset(np.log(t))'. Put any arithmetic inside its brackets."
        )
    others = others.strip().removeprefix("+").strip()
    if offsets and (not others or others.startswith("-")):
        others = f"1 {others}"
    return others, list(dict.fromkeys(offsets))


def evaluated(text: str, table: Table, env: EvalEnvironment | None) -> Floats:
    """Return an expression's number for each row of the data."""
    variable = evaluate(text, table, env, numeric=True).variable
    if not isinstance(variable, Numbers) or variable.values.ndim != 1:
        raise InvregError(f"{text!r} must give one number for each row.")
    return variable.values


def log_exposure(at_risk: Floats, family: Any, index: Any) -> Floats:
    if type(family.link).__name__.lower() != "log":
        raise InvregError("`exposure` needs a log link. For another, use `offset`.")
    if (at_risk <= 0).any():
        rows = which_rows(at_risk <= 0, index)
        raise InvregError(f"`exposure` must be positive, but is not in {rows}.")
    return np.log(at_risk)


def call_arguments(function: str, text: str) -> str | None:
    """Return what stands in the brackets, if `text` is one call of `function` and no more."""
    name, bracket, rest = text.strip().partition("(")
    if name.strip() != function or not rest.endswith(")"):
        return None
    outside = [token for _, token, depth in with_depth(bracket + rest) if depth == 0]
    return rest[:-1].strip() if outside == ["(", ")"] else None


def is_users_function(name: str, env: EvalEnvironment | None) -> bool:
    return env is not None and callable(env.namespace.get(name))
