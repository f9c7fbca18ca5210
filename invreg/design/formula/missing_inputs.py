"""Judge, by trying other values, what a call has made of its missing inputs.

numpy and pandas answer ``NaN > 0`` with False, and `isin`, `digitize` or a user's function do
the like. Such a value is a guess. One that would be the same whatever the input, as in
``np.where(employed, wage, 0)``, or that fills the gap on purpose, is not.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from invreg._typing import Bools
from invreg.design.data.dtypes import kind_of, widen
from invreg.design.formula.calls import Call, is_rowwise, missing_rows, same_rows

# Each unknown condition doubles the number of calls.
_MOST_CONDITIONS = 6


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
