"""Evaluate a Python expression of a formula, guarding against overflow and missing inputs."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor, PatsyError

from invreg._typing import Bools
from invreg.design.data.disguised_text import refuse_disguised_text
from invreg.design.data.dtypes import as_floats, kind_of, widen
from invreg.design.data.precision import DOUBLE, precision_of
from invreg.design.data.table import Table
from invreg.design.formula.namespace import BoundExpression
from invreg.design.formula.variables import Levels, Numbers, Variable, read_variable
from invreg.exceptions import InvregError

# Calls by which the user fills in, tests for or moves missing values on purpose.
_HANDLES_MISSING = re.compile(
    r"(\.|\b_)(is_?na|not_?na|isnull|notnull|isnan|isfinite|fillna|nan_to_num|[bf]fill|interpolate"
    r"|combine_first|shift|diff|pct_change|rolling|transform)(_\d+)?\("
)
_COMPARES = re.compile(r"[<>]|[=!]=|\.(isin|between|eq|ne|[lg][te]|contains|startswith|endswith)\(")

Columns = dict[str, pd.Series]


@dataclass(frozen=True)
class Evaluated:
    """The value of an expression, and the rows where it does not follow its inputs.

    Attributes
    ----------
    variable : Numbers or Levels
        The value.
    undefined : ndarray of bool or None
        Rows with every input but no value, as for the log of a negative number.
    invented : ndarray of bool or None
        Rows with a value although an input is missing.
    compares : bool
        Whether the expression makes a comparison, which is false for a missing input.
    """

    variable: Variable
    undefined: Bools | None = None
    invented: Bools | None = None
    compares: bool = False


def evaluate(code: str, table: Table, env: EvalEnvironment | None, numeric: bool) -> Evaluated:
    """Evaluate on every row of the data, so that lags see the rows that are later dropped."""
    bound = BoundExpression(code, table, env)
    columns = {alias: widen(table.column(name)) for alias, name in bound.columns.items()}
    incomplete = np.zeros(len(table), dtype=bool)
    for column in columns.values():
        incomplete |= column.isna().to_numpy()
    expression = _Expression(code, bound, numeric)
    variable = expression.despite_missing(columns, table, incomplete)
    if isinstance(variable, Numbers):
        inputs = [c.to_numpy() for c in columns.values() if c.dtype == np.float64]
        precision = max((precision_of(values)[0] for values in inputs), default=DOUBLE)
        variable = replace(variable, precision=precision)
    if not columns or _HANDLES_MISSING.search(bound.code):
        return Evaluated(variable)
    missing = variable.missing()
    compares = bool(_COMPARES.search(re.sub(r"'[^']*'", "", bound.code)))
    return Evaluated(variable, missing & ~incomplete, incomplete & ~missing, compares)


@dataclass
class _Expression:
    name: str
    bound: BoundExpression
    numeric: bool

    def despite_missing(self, columns: Columns, table: Table, incomplete: Bools) -> Variable:
        """Fall back on the complete rows when one NaN spoils all, as in `center` or `bs`."""
        if not incomplete.any() or incomplete.all():
            return self._without_overflow(columns, table)
        try:
            variable = self._without_overflow(columns, table)
            if not variable.missing().all():
                return variable
        except InvregError:
            pass  # an error that the missing values did not cause is raised again below
        complete = {alias: widen(column[~incomplete]) for alias, column in columns.items()}
        rows = Table({}, [], table.index[~incomplete], table.labelled)
        return _spread(self._without_overflow(complete, rows), ~incomplete)

    def _without_overflow(self, columns: Columns, table: Table) -> Variable:
        """Evaluate with integers, which label levels, and check the arithmetic with floats."""
        floats = {
            alias: pd.Series(as_floats(column, self.name), index=column.index)
            for alias, column in columns.items()
            if kind_of(column) == "integer" or column.dtype == "boolean"
        }
        try:
            variable = self._run(columns, table)
        except InvregError:
            if floats and (rescued := self._attempt(columns | floats, table)):
                return rescued
            raise
        if not floats or (isinstance(variable, Levels) and variable.levels != [False, True]):
            return variable
        check = self._attempt(columns | floats, table)
        if check is None or _agree(variable, check):
            return variable
        # Python's integers settle whether the difference is overflow or a use of the digits.
        exact = {alias: _python_integers(columns[alias]) for alias in floats}
        return self._attempt(columns | exact, table) or check

    def _attempt(self, columns: Columns, table: Table) -> Variable | None:
        try:
            return self._run(columns, table)
        except InvregError:
            return None

    def _run(self, columns: Columns, table: Table) -> Variable:
        # Copies, because the user's function may write to its argument.
        data = {alias: column.copy() for alias, column in columns.items()}
        factor = EvalFactor(self.bound.code)
        state: dict[str, Any] = {}
        try:
            with np.errstate(all="ignore"):  # infinite and undefined values are reported by row
                env = EvalEnvironment([self.bound.variables])
                for which_pass in range(factor.memorize_passes_needed(state, env)):
                    factor.memorize_chunk(state, which_pass, data)
                    factor.memorize_finish(state, which_pass)
                value = factor.eval(state, data)
        except PatsyError as error:
            raise self._explain(error.__cause__ or error, columns) from error.__cause__
        return read_variable(value, self.name, table, self.numeric)

    def _explain(self, cause: BaseException, columns: Columns) -> InvregError:
        for alias, column in columns.items():
            if kind_of(column) == "text" and not self.name.startswith("C("):
                distinct = column.dropna().astype(str).unique().tolist()
                refuse_disguised_text(distinct, f"Column {self.bound.columns[alias]!r}")
        return InvregError(
            f"Evaluating {self.name!r} failed with {type(cause).__name__}: "
            f"{str(cause).rstrip('.')}. Check the expression and the types of its columns."
        )


def _python_integers(column: pd.Series) -> pd.Series:
    values = column.to_numpy(dtype=object, na_value=np.nan)
    return pd.Series(values, index=column.index, dtype=object)


def _agree(first: Variable, second: Variable) -> bool:
    if isinstance(first, Numbers) and isinstance(second, Numbers):
        return first.values.shape == second.values.shape and np.allclose(
            first.values, second.values, rtol=1e-12, atol=0, equal_nan=True
        )
    if isinstance(first, Levels) and isinstance(second, Levels):
        return bool(((first.codes == second.codes) | first.missing()).all())
    return True


def _spread(variable: Variable, complete: Bools) -> Variable:
    """Put values from the complete rows back among all rows."""
    if isinstance(variable, Levels):
        codes = np.full(len(complete), -1)
        codes[complete] = variable.codes
        return replace(variable, codes=codes)
    values = np.full((len(complete), *variable.values.shape[1:]), np.nan)
    values[complete] = variable.values
    return Numbers(values)
