"""Decide what a column holds, however it is stored, and read it as numbers or as labels.

Files often reach pandas with the wrong types. This module therefore also spots numbers and dates
that are stored as text or as categories, finds columns that were once rounded to single precision,
and undoes what `pandas.read_sas` makes of zeros and of blank text.

Throughout, `what` is how a message names the column.
"""

import datetime
import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Number, Real
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.exceptions import DataWarning, InvregError, warn
from invreg.phrases import label_text

Kind = Literal["float", "integer", "boolean", "category", "date", "complex", "text"]
_KIND_OF_DTYPE: dict[str, Kind] = {
    "f": "float",
    "i": "integer",
    "u": "integer",
    "b": "boolean",
    "M": "date",
    "m": "date",
    "c": "complex",
}
_KIND_OF_CONTENT: dict[str, Kind] = {"string": "text", "integer": "integer", "boolean": "boolean"}
_DATE_TYPES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


def kind_of(column: pd.Series) -> Kind:
    """Classify a column by its dtype, or else by the values that it holds."""
    dtype = column.dtype
    if dtype.kind in _KIND_OF_DTYPE:
        return _KIND_OF_DTYPE[dtype.kind]
    if isinstance(dtype, pd.StringDtype):
        return "text"
    if isinstance(dtype, pd.CategoricalDtype) or _is_arrow_dictionary(column):
        return "category"
    present = column.dropna().to_numpy(dtype=object)
    content = infer_dtype(present)
    if content in _KIND_OF_CONTENT:
        return _KIND_OF_CONTENT[content]
    types = set(map(type, present))
    if types and all(issubclass(cls, _DATE_TYPES) for cls in types):
        return "date"
    if all(issubclass(cls, Real | Decimal | np.bool_) for cls in types):
        return "float"
    return "complex" if all(issubclass(cls, Number) for cls in types) else "text"


def as_floats(column: pd.Series, what: str) -> Floats:
    """Read a column as float64 with NaN for missing values; the result may be a view."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return restore_zeros(column.to_numpy(dtype=np.float64))
    kind = kind_of(column)
    if kind in ("float", "integer", "boolean"):
        if column.dtype.kind in "fiub" and not isinstance(column.dtype, pd.SparseDtype):
            return restore_zeros(column.to_numpy(dtype=np.float64, na_value=np.nan))
        values = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
        return restore_zeros(values.astype(np.float64))
    if column.isna().all():
        return np.full(len(column), np.nan)
    if kind == "date":
        raise InvregError(
            f"{what} holds dates or durations, which have no unit as numbers. Convert it, for "
            "instance with `.dt.year` or `.dt.days`."
        )
    if kind == "complex":
        raise InvregError(f"{what} holds complex numbers; take their real part or modulus.")
    if kind == "text":
        _refuse_stata_codes(column, what)
        refuse_disguised_text(distinct_texts(column), what)
    else:
        refuse_partly_labelled(column.dropna().unique().tolist(), what)
    raise InvregError(
        f"{what} must be numeric, but holds {'text' if kind == 'text' else 'categories'} such as "
        f"{column.dropna().iloc[:1].tolist()[0]!r}. Convert it to numbers, or code it as 0 and 1."
    )


def as_measurements(column: pd.Series, what: str) -> Floats:
    """Read an outcome or a weight. Categories that are all numbers are read as those numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.astype(object)
        if kind_of(values) in ("float", "integer", "boolean"):
            column = values
    return as_floats(column, what)


def factorize(column: pd.Series, what: str) -> tuple[Ints, np.ndarray]:
    """Return codes in order of first appearance, -1 where missing, and the distinct labels."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return pd.factorize(column.to_numpy())
    if column.dtype.kind == "f" or _is_arrow_dictionary(column):
        column = widen(column)  # Arrow keeps NaN apart from null, and both are missing
    try:
        codes, labels = pd.factorize(_mask_blank_bytes(column))
    except (TypeError, NotImplementedError):
        _refuse_stata_codes(column, what)
        raise InvregError(
            f"{what} holds lists or other values that cannot be labels; use text or numbers."
        ) from None
    distinct = labels.to_numpy(dtype=float if labels.dtype.kind == "f" else object)
    if not len(distinct) or not isinstance(distinct[0], tuple):
        return codes, distinct
    # A label such as (state, year) is missing if any part of it is.
    missing = np.array([isinstance(v, tuple) and any(map(_is_missing, v)) for v in distinct])
    new_codes = np.where(missing, -1, np.cumsum(~missing) - 1)
    return np.append(new_codes, -1)[codes], distinct[~missing]


def widen(column: pd.Series) -> pd.Series:
    """Convert a column to the widest plain dtype of its kind, so that arithmetic loses nothing."""
    kind = kind_of(column)
    if kind in ("text", "category"):
        column = _mask_blank_bytes(column)
    if kind == "category" and _is_arrow_dictionary(column):
        values = column.array.__arrow_array__().to_pandas().array
    elif kind == "boolean":
        values = _nullable(column, "boolean") if column.hasnans else column.to_numpy(dtype=bool)
    elif kind == "integer" and _fits_int64(column):
        values = _nullable(column, "Int64") if column.hasnans else column.to_numpy(dtype=np.int64)
    elif kind == "float":
        values = as_floats(column, "A column")
    elif kind == "text" and column.dtype != object:
        values = column.to_numpy(dtype=object, na_value=np.nan)
    else:
        return column
    return pd.Series(values, index=column.index, name=column.name, dtype=values.dtype, copy=False)


def _is_arrow_dictionary(column: pd.Series) -> bool:
    return hasattr(getattr(column.dtype, "pyarrow_dtype", None), "index_type")


def _is_missing(value: object) -> bool:
    return pd.isna(value) is True


def _nullable(column: pd.Series, dtype: str) -> pd.api.extensions.ExtensionArray:
    return pd.array(np.where(column.isna(), None, column.astype(object)), dtype=dtype)


def _fits_int64(column: pd.Series) -> bool:
    if column.dtype.kind == "i":
        return True
    present = column.dropna()
    return present.empty or max(int(present.max()), -int(present.min())) < 2**63


def _refuse_stata_codes(column: pd.Series, what: str) -> None:
    for value in column:
        if type(value).__name__ == "StataMissingValue":
            raise InvregError(
                f"{what} holds Stata's missing codes, such as '{value}'. Read the file without "
                "`convert_missing=True`, which makes them NaN."
            )


# Numbers and dates that are stored as text or as categories

_MISSING_MARKS = re.compile(r"(?i)|\.[a-z]?|\.\.+|[-–—?*]+|#?n/?a|nan|null|none|missing|<na>|#\S+")
_STATA_MISSING = re.compile(r"\.[a-z]?")
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_NUMBER = re.compile(
    r"[<>≤≥=~(\s]*[-+−]?[$€£¥]?\s*[-+−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[%$€£¥)*\s]*"
)
_DATE = re.compile(r"(\d{4}[-/]\d\d?([-/]\d\d?)?|\d\d?[-/.]\w{1,3}[-/.]\d{2,4})([ T]\d\d?:.*)?")
_UNIT = r"[^\W\d_]|[°%‰]"
_WITH_UNIT = re.compile(
    rf"{_NUMBER.pattern}({_UNIT})({_UNIT}|[\s./²³^]|(?<=[^\W\d_])[23]\b)*"
    rf"|(USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|Rs\.?|kr\.?|[A-Z]{{1,2}}\$|[₹₩₽₺₦])\s*{_NUMBER.pattern}"
)
_SAMPLE_SIZE = 2000  # the most distinct values that are matched against these patterns
_REASONS_FOR_TEXT = (
    ("%", "a percent sign"),
    ("[$€£¥]", "a currency sign"),
    (",", "a decimal comma or thousands separator"),
    ("[<>≤≥]", "a detection limit"),
    ("\N{MINUS SIGN}", "a typographic minus sign"),
    (r"\(", "brackets, which may mean a negative number"),
    (r"\s", "stray spaces"),
)
_READ_AS_NUMBERS = (
    "For the numbers, pass `convert_categoricals=False` to `pandas.read_stata` or "
    "`pandas.read_spss`, and set any code for a missing value to NaN"
)


def distinct_texts(column: pd.Series) -> list[str]:
    """List the distinct values of a column as text."""
    return list(dict.fromkeys(map(label_text, column.dropna())))


def refuse_disguised_text(distinct: Sequence[object], what: str, alternative: str = "") -> None:
    """Refuse text whose distinct values are mostly numbers or dates. `alternative` adds advice."""
    texts = [label_text(value) for value in distinct]
    sample = [text.strip() for text in texts[:: len(texts) // _SAMPLE_SIZE + 1]]
    present = [text for text in sample if not _MISSING_MARKS.fullmatch(text)]
    dates = [text for text in present if _DATE.fullmatch(text)]
    if 2 * len(dates) > len(present):
        raise InvregError(
            f"{what} holds dates stored as text, such as {dates[0]!r}. Parse it with "
            f"`pandas.to_datetime` and derive a number from it{alternative}."
        )
    if 2 * sum(1 for text in present if _NUMBER.fullmatch(text)) > len(present):
        raise InvregError(
            f"{what} holds numbers stored as text{_likely_cause(texts)}. Clean it and convert it "
            f"with `pandas.to_numeric`{alternative}."
        )


def refuse_partly_labelled(levels: Sequence[object], what: str, alternative: str = "") -> None:
    """Refuse categories that are numbers but for a few labels, such as Stata's top codes."""
    labels = [level for level in levels if isinstance(level, str)]
    if labels and sum(isinstance(level, Real) for level in levels) > len(labels):
        raise InvregError(
            f"{what} holds numbers, of which some have a value label such as {labels[0]!r}, so "
            f"it was read as categories. {_READ_AS_NUMBERS}{alternative}."
        )


def warn_of_mixed_levels(levels: Sequence[object], name: str) -> bool:
    """Warn if categories mix numbers with labels, and return whether they do."""
    texts = [str(level) for level in levels]
    labels = [text for text in texts if not _PLAIN_NUMBER.fullmatch(text)]
    has_numbers = any(isinstance(level, Real) for level in levels)
    if labels and len(labels) < len(texts) and (has_numbers or 2 * len(labels) < len(texts)):
        warn(
            f"{name!r} mixes numbers with labels such as {labels[0]!r}, and gets a dummy for each "
            f"value. {_READ_AS_NUMBERS}; or write C({name}) if dummies are meant.",
            DataWarning,
        )
        return True
    return False


def warn_of_numeric_levels(
    levels: Sequence[object], name: str, has_value_labels: bool = False
) -> None:
    """Warn if a column that is named without C() gets a dummy for each of many numbers.

    If the column `has_value_labels` in its file, pandas made it categorical without being asked,
    so three numbers are enough for the warning.
    """
    if len(levels) <= (2 if has_value_labels else heuristics.MAX_NUMERIC_LEVELS):
        return
    texts = [label_text(level).strip() for level in levels[:: len(levels) // _SAMPLE_SIZE + 1]]
    with_unit = [text for text in texts if _WITH_UNIT.fullmatch(text) and not _is_number(text)]
    if 2 * len(with_unit) > len(texts):
        cause = f"holds numbers with a unit, such as {with_unit[0]!r}"
        remedy = "remove the unit and convert the column with `pandas.to_numeric`"
    elif 2 * (len(with_unit) + sum(map(_is_number, texts))) > len(texts):
        cause = "holds numbers as categories, as `pandas.read_spss` gives when one has a label"
        remedy = "convert the column with `.astype(float)`"
        if not all(isinstance(level, Real) for level in levels):
            cause = f"holds numbers as text{_likely_cause(texts)}"
            remedy = "clean the column and convert it with `pandas.to_numeric`"
    else:
        return
    warn(
        f"{name!r} {cause}, so each of its {len(levels):,} values is a level with a dummy. For one "
        f"slope, {remedy}; or write C({name}) if dummies are meant.",
        DataWarning,
    )


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and not _DATE.fullmatch(text)


def _likely_cause(texts: list[str]) -> str:
    """Return the clause of a message that says why these numbers were read as text."""
    for text in texts:
        if _MISSING_MARKS.fullmatch(text.strip()):
            source = ", as in Stata" if _STATA_MISSING.fullmatch(text.strip()) else ""
            return f", probably because {text!r} marks missing values{source}"
        if not _NUMBER.fullmatch(text):
            return f", probably because {text!r} is not a number"
        for pattern, cause in _REASONS_FOR_TEXT:
            if re.search(pattern, text):
                return f", probably because of {cause}, as in {text!r}"
    return f", such as {texts[0]!r}"


# Single precision

SINGLE = float(np.finfo(np.float32).eps)
DOUBLE = float(np.finfo(np.float64).eps)
# The bits of a float64 that a float32 lacks.
_BEYOND_SINGLE = np.uint64(2**29 - 1)
# The last three bits of a float32. Rounding leaves them clear in only one value of eight, so a
# column that never sets them holds exact numbers, such as 1990.25.
_LAST_BITS_OF_SINGLE = np.uint64(7 * 2**29)
# float32 holds every whole number up to this one.
_EXACT_INTEGERS = 2**24


def precision_of(values: Floats) -> Floats:
    """Return the relative precision of each column of a float64 matrix, or of a vector.

    It is `SINGLE` if the bits show that the values were once rounded to float32. The dtype cannot
    tell: statsmodels and `to_numpy` widen float32, and Stata keeps exact dummies and years in it.
    """
    columns = values if values.ndim == 2 else values[:, None]
    bits = np.bitwise_or.reduce(columns.view(np.uint64), axis=0)
    precision = np.full(len(bits), DOUBLE)
    may_be_rounded = (bits & _BEYOND_SINGLE == 0) & (bits & _LAST_BITS_OF_SINGLE != 0)
    for j in np.flatnonzero(may_be_rounded):
        column = columns[:, j][np.isfinite(columns[:, j])]
        if (column != np.rint(column)).any() or (np.abs(column) > _EXACT_INTEGERS).any():
            precision[j] = SINGLE
    return precision


def unless_double(precision: Floats) -> Floats | None:
    """Return the precisions, or None if every column has double precision."""
    return precision if (precision > DOUBLE).any() else None


# SAS files

# pandas decodes the zero of a SAS transport file as the smallest IBM float, about 5.4e-79.
_TRANSPORT_ZERO = 16.0**-65


def restore_zeros(values: Floats) -> Floats:
    """Turn the zeros of a SAS transport file into true zeros, copying only if there are any."""
    zeros = values == _TRANSPORT_ZERO
    return np.where(zeros, 0.0, values) if zeros.any() else values


def holds_bytes(column: object) -> bool:
    """Tell whether a column holds undecoded text, judging by its first value."""
    if not isinstance(column, pd.Series) or column.dtype.kind not in "OS":
        return False
    return isinstance(next((v for v in column if not _is_missing(v)), None), bytes)


def _mask_blank_bytes(column: pd.Series) -> pd.Series:
    """Make blank bytes missing, since a blank is how SAS stores missing text."""
    if not holds_bytes(column):
        return column
    blank = np.array([isinstance(value, bytes) and not value.strip() for value in column])
    if not blank.any():
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.mask(blank).cat.remove_unused_categories()
    return column.astype(object).mask(blank)
