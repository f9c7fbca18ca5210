"""Read the value of one operand on every row of the data, as numbers or as categorical levels."""

from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import C
from patsy.util import SortAnythingKey

from invreg._typing import Bools, Floats, Ints
from invreg.design.dtypes import (
    DOUBLE,
    as_floats,
    as_measurements,
    factorize,
    kind_of,
    refuse_disguised_text,
    refuse_partly_labelled,
    restore_zeros,
    warn_of_mixed_levels,
    warn_of_numeric_levels,
    widen,
)
from invreg.design.rows import Rows, warn_of_stray_labels
from invreg.design.table import Table, align, to_array
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text, listing

_CODED = type(C([]))  # the class of what patsy's C() returns, which patsy keeps private


@dataclass(frozen=True, slots=True)
class Numbers:
    """A vector, or a block of columns such as a spline basis, with NaN where missing.

    `precision` is the relative precision of the columns that it was computed from.
    """

    values: Floats
    precision: float = DOUBLE

    def missing(self) -> Bools:
        missing = np.isnan(self.values)
        return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


@dataclass(frozen=True, slots=True)
class Levels:
    """A categorical variable, with code -1 where missing. `fixed` levels stay even if unused."""

    codes: Ints
    levels: list[Any]
    contrast: Any = None
    fixed: bool = False

    def missing(self) -> Bools:
        return self.codes < 0

    def on(self, rows: Rows, name: str) -> "Levels":
        """Restrict to the rows used, and to the levels that occur in them."""
        codes = rows.take(self.codes)
        if self.fixed:
            contrast = _resolve_reference(self.contrast, self.levels, self.levels, name)
            return replace(self, codes=codes, contrast=contrast)
        used = np.bincount(codes, minlength=len(self.levels)) > 0
        levels = [level for level, occurs in zip(self.levels, used, strict=True) if occurs]
        contrast = _resolve_reference(self.contrast, self.levels, levels, name)
        warn_of_stray_labels(levels, repr(name))
        return Levels((np.cumsum(used) - 1)[codes], levels, contrast)


Variable = Numbers | Levels


def is_boolean(variable: object) -> bool:
    """Tell whether a variable has just the levels False and True, as opposed to 0 and 1."""
    if not isinstance(variable, Levels) or len(variable.levels) != 2:
        return False
    return list(map(repr, variable.levels)) == ["False", "True"]


def read_variable(
    value: Any, name: str, table: Table, numeric: bool = False, is_bare: bool = False
) -> Variable:
    """Read a column, or the value of an expression, as numbers or as levels.

    `numeric` is for an outcome, and refuses categories. `is_bare` says that the formula names the
    column without C(), so the user may not know that it gives dummies.
    """
    what = repr(name)
    if isinstance(value, _CODED):
        if numeric:
            raise InvregError(f"The outcome {what} must be numeric; take it out of C().")
        return read_levels(value, what, table)
    if not numeric and len(getattr(value, "shape", ())) == 2 and value.shape[1] != 1:
        if isinstance(value, pd.DataFrame) and table.labelled:
            value = align(value, table.index, what)
        table.check_length(value.shape[0], what)
        return Numbers(read_matrix(value, what))
    column = table.match(value, f"The outcome {what}" if numeric else what)
    kind = kind_of(column)
    if numeric:
        return Numbers(as_measurements(column, f"The outcome {what}"))
    if kind in ("float", "integer", "complex"):
        return Numbers(as_floats(column, what))
    as_dummies = f", or write C({name}) for a dummy for each value"
    if kind == "date":
        raise InvregError(
            f"{what} holds dates or durations, which have no unit as numbers. Convert it, for "
            f"instance with `.dt.year` or `.dt.days`{as_dummies}."
        )
    variable = _as_levels(column, what)
    if kind == "text":
        refuse_disguised_text(variable.levels, what, as_dummies)
    if kind == "category":
        refuse_partly_labelled(variable.levels, what, as_dummies)
        if warn_of_mixed_levels(variable.levels, name):
            return variable
    if is_bare:
        used = [variable.levels[code] for code in np.unique(variable.codes) if code >= 0]
        labelled = column.attrs.get("variable_value_labels", ())  # from `pandas.read_spss`
        has_value_labels = column.name in labelled and all(isinstance(v, float) for v in used)
        warn_of_numeric_levels(used, name, has_value_labels)
    return variable


def read_levels(value: Any, what: str, table: Table) -> Levels:
    """Read a vector of any type as categorical, whether or not it is wrapped in C()."""
    if isinstance(value, _CODED):
        return _as_levels(table.match(value.data, what), what, value.contrast, value.levels)
    return _as_levels(table.match(value, what), what)


def read_matrix(value: Any, what: str) -> Floats:
    """Copy a two-dimensional array or frame of numbers into a Fortran-ordered matrix."""
    if isinstance(value, pd.DataFrame):
        value = value.set_axis(range(value.shape[1]), axis=1)
        columns = [value[j] for j in value]
    else:
        array = to_array(value, what)
        if array.dtype.kind in "fiub":
            return np.asfortranarray(restore_zeros(np.array(array, dtype=np.float64, order="F")))
        columns = [pd.Series(column) for column in array.T]
    floats = [as_floats(column, f"Column {j} of {what}") for j, column in enumerate(columns)]
    return np.array(floats).reshape(len(columns), len(value)).T


def _as_levels(column: pd.Series, what: str, contrast: Any = None, given: Any = None) -> Levels:
    """Code a column by the `given` levels, or else by its categories or its sorted values."""
    kind = kind_of(column)
    if kind in ("category", "boolean"):
        column = widen(column)
    codes, distinct = factorize(column, what)
    labels = [
        label.item() if isinstance(label, np.generic) else label for label in distinct.tolist()
    ]
    if given is not None:
        levels = list(given)
    elif kind == "boolean":
        levels = [False, True]
    elif kind == "category":
        levels = column.cat.categories.tolist()
    else:
        levels = _sorted_labels(labels)
    positions = {level: position for position, level in enumerate(levels)}
    if unlisted := [label for label in labels if label not in positions]:
        raise InvregError(
            f"{what} has the values {listing(unlisted)}, which are not among its `levels`. Add "
            "them, or leave those rows out."
        )
    recode = np.array([*(positions[label] for label in labels), -1])  # -1 maps to itself
    return Levels(recode[codes], levels, contrast, fixed=given is not None or kind == "boolean")


def _sorted_labels(labels: list[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=SortAnythingKey)


def _resolve_reference(contrast: Any, levels: list[Any], used: list[Any], name: str) -> Any:
    """Return the contrast with its `reference` or `omit` given as one of the levels `used`.

    patsy reads an integer that is not a level as a position among the levels that it is shown.
    Dropping rows could then change the reference unnoticed, so the level is fixed here.
    """
    attribute = "reference" if hasattr(contrast, "reference") else "omit"
    base = getattr(contrast, attribute, None)
    if base is None:
        return contrast
    if base not in levels:
        undecoded = {label_text(level): level for level in levels if isinstance(level, bytes)}
        if isinstance(base, Integral):
            base = _level_at(int(base), levels, used, name)
        elif isinstance(base, str) and base in undecoded:
            base = undecoded[base]
        else:
            return contrast  # patsy refuses it
        contrast = _with_attribute(contrast, attribute, base)
    if base not in used:
        raise InvregError(
            f"The reference level {base!r} of {name!r} is in none of the rows used. Choose "
            f"one of {listing(used)}."
        )
    return contrast


def _with_attribute(contrast: Any, attribute: str, value: Any) -> Any:
    """Override one attribute, and leave the user's contrast as it is. patsy forbids copies."""

    class Overridden(type(contrast)):  # type: ignore[misc]
        def __init__(self) -> None:
            setattr(self, attribute, value)

        def __getattr__(self, name: str) -> Any:
            return getattr(contrast, name)

    return Overridden()


def _level_at(position: int, levels: list[Any], used: list[Any], name: str) -> Any:
    """Read an integer reference as a position, unless it was probably meant as a level."""
    numbers = [float(level) for level in levels if isinstance(level, Real)]
    could_be_a_level = str(position) in map(label_text, levels) or (
        bool(numbers) and min(numbers) < position < max(numbers)
    )
    if could_be_a_level or not -len(levels) <= position < len(levels):
        raise InvregError(
            f"The reference {position} of {name!r} is not a level. Choose one of "
            f"{listing(used, 12)}."
        )
    # Positions 0 and -1 mean the first and the last level used, whichever levels were dropped.
    base = used[position] if position in (0, -1) else levels[position]
    if numbers or base != levels[position]:
        warn(
            f"{name!r} has no level {position}, so that is read as a position among the levels "
            f"used, and the reference is {base!r}. Name the level itself.",
            DataWarning,
        )
    return base
