"""Evaluate a Python expression of a formula, guarding against overflow and missing inputs.

`evaluate` is the entry point. A GLM's offsets are expressions too, and are read here.
"""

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

Columns = dict[str, pd.Series]
# Integers and floats agree to rounding, unless the integers overflowed.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Evaluated:
    """The value of an expression, and the rows where it is missing, or present, unexpectedly.

    Attributes
    ----------
    variable : Numbers, Levels or Events
        The value.
    undefined : ndarray of bool or None
        Rows with every input but no value, as for the log of a negative number.
    compared : ndarray of bool or None
        Rows without a value because it would rest on comparing a missing one.
    unexplained : ndarray of bool or None
        Rows with a value although an input is missing, where that may not be intended.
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

    `numeric` is for an outcome, and refuses categories. Given what an earlier evaluation has
    `learnt`, transforms such as splines keep that state.
    """
    bound = BoundExpression(code, table, env)
    columns = {alias: widen(table.column(name)) for alias, name in bound.columns.items()}
    incomplete = np.zeros(len(table), dtype=bool)
    for column in columns.values():
        incomplete |= column.isna().to_numpy()
    result = _Expression(code, bound, numeric, learnt).evaluate(columns, table, incomplete)
    variable, trace = result.variable, result.trace
    if isinstance(variable, Numbers):
        inputs = [column.to_numpy() for column in columns.values() if column.dtype == np.float64]
        precision = max((precision_of(values)[0] for values in inputs), default=DOUBLE)
        variable = replace(variable, precision=precision)
    missing = variable.missing()
    if result.is_from_complete_rows:
        return Evaluated(variable, undefined=missing & ~incomplete, learnt=trace.learnt)
    undefined = missing & ~(incomplete | trace.lag_missing | trace.guessed)
    if not columns:  # the caller's own vector has ordinary missing values
        undefined[:] = False
    explained = trace.intended | trace.guessed
    if isinstance(variable, Events):  # i() has its own rule for missing values
        explained[:] = True
    for column in columns.values():
        if column.dtype == "boolean":  # pandas already keeps these to three-valued logic
            explained |= column.isna().to_numpy()
    return Evaluated(
        variable,
        undefined=undefined,
        compared=missing & trace.guessed,
        unexplained=incomplete & ~missing & ~explained,
        lags=tuple(trace.lags),
        learnt=trace.learnt,
    )


@dataclass(frozen=True)
class _Result:
    variable: Variable | Events
    trace: Trace
    is_from_complete_rows: bool = False  # if so, the trace covers only those rows


@dataclass
class _Expression:
    """An expression that can be run again on fewer rows, or with its columns in other dtypes."""

    name: str
    bound: BoundExpression
    numeric: bool
    learnt: dict[int, Any] | None

    def evaluate(self, columns: Columns, table: Table, incomplete: Bools) -> _Result:
        """Evaluate on all rows, or else on the complete rows, as when one NaN spreads to all."""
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
        rows.timeline = table.timeline and table.timeline.on(~incomplete)
        result = self._without_overflow(complete, rows)
        return _Result(_on_all_rows(result.variable, ~incomplete), result.trace, True)

    def _needs_complete_rows(self, result: _Result, incomplete: Bools) -> bool:
        missing, trace = result.variable.missing(), result.trace
        # In center(x) * center(z), both means are taken over the rows that have a product.
        needs_common_rows = (
            trace.used_complete_rows
            and not (trace.intended.all() or trace.guessed.any())
            and len(set(self.bound.columns.values())) > 1
            and bool(missing[incomplete].all())
        )
        return needs_common_rows or bool(missing.all())

    def _without_overflow(self, columns: Columns, table: Table) -> _Result:
        """Evaluate with integers, and repeat with floats to detect overflow.

        Floats alone would not do, because integers name levels: [T.1] would become [T.1.0].
        """
        floats = {
            alias: pd.Series(as_floats(column, self.name), index=column.index)
            for alias, column in columns.items()
            if kind_of(column) == "integer" or column.dtype == "boolean"
        }
        try:
            result = self._run(columns, table)
        except InvregError:
            if floats and (with_floats := self._try_run(columns | floats, table)):
                return with_floats
            raise
        variable = result.variable
        if not floats or not (isinstance(variable, Numbers) or is_boolean(variable)):
            return result
        with_floats = self._try_run(columns | floats, table)
        if with_floats is None or _agree(variable, with_floats.variable):
            return result
        # Either the integers overflowed or the floats lost digits. Python's integers do neither.
        exact = {
            alias: pd.Series(column.to_numpy(object, na_value=np.nan), column.index, dtype=object)
            for alias, column in columns.items()
            if kind_of(column) == "integer"
        }
        return self._try_run(columns | exact, table) or with_floats

    def _try_run(self, columns: Columns, table: Table) -> _Result | None:
        try:
            return self._run(columns, table)
        except InvregError:
            return None

    def _run(self, columns: Columns, table: Table) -> _Result:
        trace = Trace(self.name, table.index, self.learnt, table.timeline)
        try:
            value = self._value(columns, trace)
        except InvregError:
            raise
        except Exception as error:
            self._refuse_lost_index(trace, columns, table.index)
            raise self._explain(error, columns) from error
        self._refuse_lost_index(trace, columns, table.index)
        if isinstance(value, EventCall):
            if self.numeric:
                raise InvregError(f"The outcome {self.name!r} must be one numeric column.")
            events = read_events(value, self.name, self.bound.event_names(), table)
            return _Result(events, trace)
        if not table.labelled and not self.bound.has_labelled_variables:
            table = _by_label_if_reordered(value, table)
        return _Result(read_variable(value, self.name, table, self.numeric), trace)

    def _value(self, columns: Columns, trace: Trace) -> Any:
        # Copies, because the user's function may write to its argument.
        data = {alias: column.copy() for alias, column in columns.items()}
        with np.errstate(all="ignore"):  # infinite and undefined values are reported by row
            return trace.run(self.bound.code, self.bound.variables | data)

    def _refuse_lost_index(self, trace: Trace, columns: Columns, index: pd.Index) -> None:
        if trace.lost_index and not self._keeps_labels(columns, index):
            raise InvregError(
                f"A function in {self.name!r} returns rows labelled 0, 1, 2, ..., while the data "
                "have another index, so it is unclear which row is which. Let it keep the index "
                "of its input, or return `.to_numpy()` if its rows are in the same order."
            )

    def _keeps_labels(self, columns: Columns, index: pd.Index) -> bool:
        """Try other row labels, to tell a function that sorts by label from one that renumbers."""
        if index.dtype.kind not in "iu":
            return False
        shifted = index.astype(np.int64) + 2 * len(index)
        trace = Trace(self.name, shifted, self.learnt)
        relabelled = {alias: column.set_axis(shifted) for alias, column in columns.items()}
        try:
            self._value(relabelled, trace)
        except Exception:
            return False
        return not trace.lost_index

    def _explain(self, cause: BaseException, columns: Columns) -> InvregError:
        """Return the error for a failed expression, and blame a column's type if it is at fault."""
        suspects = {} if self.name.startswith("C(") else columns  # C() takes any type
        for alias, column in suspects.items():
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
    """Return the table to match a value to, for data that have no row labels.

    Their rows are numbered for the evaluation, and a function that reorders them keeps the numbers.
    """
    index = getattr(getattr(value, "data", value), "index", getattr(value, "index", None))
    if isinstance(index, pd.Index) and index.dtype.kind in "iu":
        return Table({}, [], table.index, labelled=index.sort_values().equals(table.index))
    return table


def _agree(first: Variable | Events, second: Variable | Events) -> bool:
    """Tell whether an evaluation with integers and one with floats gave the same values."""
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        return first.values.shape == second.values.shape and np.allclose(
            first.values, second.values, rtol=_ROUNDING, atol=0, equal_nan=True
        )
    if isinstance(first, Levels) and isinstance(second, Levels):
        return bool(((first.codes == second.codes) | first.missing()).all())
    return True


def _on_all_rows(variable: Any, complete: Bools) -> Any:
    """Put values from the complete rows back among all rows."""
    if isinstance(variable, Events):
        by = variable.by and _on_all_rows(variable.by, complete)
        return replace(variable, periods=_on_all_rows(variable.periods, complete), by=by)
    if isinstance(variable, Levels):
        codes = np.full(len(complete), -1)
        codes[complete] = variable.codes
        return replace(variable, codes=codes)
    values = np.full((len(complete), *variable.values.shape[1:]), np.nan)
    values[complete] = variable.values
    return Numbers(values)


# Offsets


def take_offsets(right: str, env: EvalEnvironment | None) -> tuple[str, list[str]]:
    """Split the right of a formula into its other terms and the argument of each ``offset()``."""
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


def evaluate_numbers(text: str, table: Table, env: EvalEnvironment | None) -> Floats:
    """Evaluate an expression that must give one number for each row of the data."""
    variable = evaluate(text, table, env, numeric=True).variable
    if not isinstance(variable, Numbers) or variable.values.ndim != 1:
        raise InvregError(f"{text!r} must give one number for each row.")
    return variable.values


def log_exposure(at_risk: Floats, link: Any, index: Any) -> Floats:
    """Return the offset that an exposure stands for."""
    if type(link).__name__.lower() != "log":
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
    """Tell whether the caller has a function of this name, which then hides the formula's own."""
    return env is not None and callable(env.namespace.get(name))
