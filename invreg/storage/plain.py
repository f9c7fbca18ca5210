"""Convert numpy and pandas objects to built-in values, and back under any version of either.

Their own pickles do not travel: numpy 2's name modules that numpy 1 lacks, and pandas' name private
classes, time-zone libraries and frequencies whose spelling has changed. A pandas object is reduced
to arrays and scalars, which `invreg.storage` then converts in their turn.
"""

import datetime
import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

# pandas 2.2 renamed these units of a period, and pandas 3 dropped the old names.
_RENAMED = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_SPELLINGS = _RENAMED | {new: old for old, new in _RENAMED.items()}
_SCALARS = (datetime.datetime, pd.Timedelta, pd.Period, pd.Interval, type(pd.NA), type(pd.NaT))


def to_plain_array(array: np.ndarray) -> dict[str, Any]:
    """Return bytes and their layout, or for an array of objects a list of them."""
    order: Any = "F" if array.flags.f_contiguous else "C"
    data = array.ravel(order).tolist() if array.dtype == object else array.tobytes(order)
    return {"dtype": array.dtype.str, "shape": array.shape, "order": order, "data": data}


def from_plain_array(plain: dict[str, Any]) -> np.ndarray:
    dtype, data = np.dtype(plain["dtype"]), plain["data"]
    if dtype.hasobject:
        flat = np.fromiter(data, dtype, len(data))
    else:
        flat = np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))
    return flat.reshape(plain["shape"], order=plain["order"])


def is_pandas(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series | pd.Index)


def to_plain_pandas(value: Any) -> dict[str, Any]:
    if isinstance(value, pd.DataFrame):
        columns = [_to_plain_column(value.iloc[:, j]) for j in range(value.shape[1])]
        axes = {"index": to_plain_pandas(value.index), "names": to_plain_pandas(value.columns)}
        return {"type": "frame", "columns": columns, **axes}
    if isinstance(value, pd.Series):
        labels = {"index": to_plain_pandas(value.index), "name": value.name}
        return {"type": "series", "values": _to_plain_column(value), **labels}
    if isinstance(value, pd.MultiIndex):
        levels = [to_plain_pandas(level) for level in value.levels]
        codes = [np.array(level) for level in value.codes]
        return {"type": "multi", "levels": levels, "codes": codes, "names": list(value.names)}
    if isinstance(value, pd.RangeIndex):
        return {"type": "range", "ends": (value.start, value.stop, value.step), "name": value.name}
    step = value.freqstr if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return {"type": "index", "values": _to_plain_column(value), "name": value.name, "freq": step}


def from_plain_pandas(plain: dict[str, Any]) -> Any:
    kind = plain["type"]
    if kind == "frame":
        index = from_plain_pandas(plain["index"])
        frame = pd.DataFrame(
            dict(enumerate(map(_from_plain_column, plain["columns"]))), range(len(index))
        )
        return frame.set_axis(index).set_axis(from_plain_pandas(plain["names"]), axis=1)
    if kind == "series":
        series = _from_plain_column(plain["values"]).set_axis(from_plain_pandas(plain["index"]))
        series.name = plain["name"]
        return series
    if kind == "multi":
        levels = [from_plain_pandas(level) for level in plain["levels"]]
        return pd.MultiIndex(levels, plain["codes"], names=plain["names"])
    if kind == "range":
        return pd.RangeIndex(*plain["ends"], name=plain["name"])
    values = _from_plain_column(plain["values"])
    index = pd.Index(values, dtype=values.dtype, name=plain["name"], tupleize_cols=False)
    if plain["freq"]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                index = type(index)(index, freq=plain["freq"])
        except ValueError:  # this pandas spells the frequency differently
            index = type(index)(index, freq="infer")
    return index


def _to_plain_column(column: Any) -> dict[str, Any]:
    dtype, array = column.dtype, column.array
    if isinstance(dtype, np.dtype):
        return {"type": "numpy", "data": np.array(column)}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"levels": to_plain_pandas(dtype.categories), "ordered": dtype.ordered}
        return {"type": "category", "data": np.array(array.codes), **levels}
    if isinstance(dtype, pd.DatetimeTZDtype):
        zone = _to_plain_zone(dtype.tz)
        return {"type": "zoned", "data": np.array(array.tz_convert(None)), "zone": zone}
    if isinstance(dtype, pd.PeriodDtype):
        return {"type": "period", "data": np.array(array.asi8), "freq": array.freqstr}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_to_plain_column(end) for end in (array.left, array.right)]
        return {"type": "interval", "data": ends, "closed": array.closed}
    data = np.array(array, dtype=object)
    data[np.asarray(pd.isna(array))] = None
    # pandas 3's default text has no dtype of that name in pandas 2, where it is "object".
    return {"type": "named", "data": data, "dtype": None if str(dtype) == "str" else str(dtype)}


def _from_plain_column(plain: dict[str, Any]) -> pd.Series:
    kind, data = plain["type"], plain["data"]
    if kind == "numpy":
        return pd.Series(data, dtype=data.dtype)
    if kind == "category":
        levels = from_plain_pandas(plain["levels"])
        return pd.Series(pd.Categorical.from_codes(data, levels, plain["ordered"]))
    if kind == "zoned":
        return pd.Series(data).dt.tz_localize("UTC").dt.tz_convert(_from_plain_zone(plain["zone"]))
    if kind == "period":
        return pd.Series(_periods(data, plain["freq"]))
    if kind == "interval":
        left, right = map(_from_plain_column, data)
        return pd.Series(pd.arrays.IntervalArray.from_arrays(left, right, plain["closed"]))
    if plain["dtype"] is None:
        return pd.Series(data, dtype=pd.Series([""]).dtype)
    try:
        return pd.Series(data, dtype=plain["dtype"])
    except (ImportError, NameError, NotImplementedError, TypeError, ValueError):
        return pd.Series(data)  # an Arrow type, without pyarrow


def is_pandas_scalar(value: Any) -> bool:
    """Tell whether a value's own pickle would name pandas, or a library of time zones."""
    is_naive = type(value) is datetime.datetime and value.tzinfo is None
    return isinstance(value, _SCALARS) and not is_naive


def to_plain_scalar(value: Any) -> dict[str, Any]:
    if value is pd.NA or value is pd.NaT:
        return {"type": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, pd.Period):
        return {"type": "period", "ordinal": int(value.ordinal), "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "ends": (value.left, value.right, value.closed)}
    if isinstance(value, pd.Timedelta):
        return {"type": "duration", "value": value.to_timedelta64()}
    moment = pd.Timestamp(value).to_datetime64()
    return {"type": "moment", "value": moment, "zone": _to_plain_zone(value.tzinfo)}


def from_plain_scalar(plain: dict[str, Any]) -> Any:
    kind = plain["type"]
    if kind in ("NA", "NaT"):
        return pd.NA if kind == "NA" else pd.NaT
    if kind == "period":
        return _periods(np.array([plain["ordinal"]]), plain["freq"])[0]
    if kind == "interval":
        return pd.Interval(*plain["ends"])
    if kind == "duration":
        return pd.Timedelta(plain["value"])
    moment, zone = pd.Timestamp(plain["value"]), _from_plain_zone(plain["zone"])
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(zone)


def _to_plain_zone(zone: Any) -> str | float | None:
    """Return a zone's name, or its fixed offset in seconds; UTC if it has neither."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo and pytz
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return float(offset.total_seconds())
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]  # dateutil
    return file if file and not file.startswith("/") else "UTC"


def _from_plain_zone(zone: Any) -> Any:
    """Return what `tz_convert` takes. Format 2 stored the zone's own object."""
    return datetime.timezone(datetime.timedelta(seconds=zone)) if type(zone) is float else zone


def _periods(ordinals: np.ndarray, frequency: str) -> Any:
    return pd.arrays.PeriodArray(ordinals.astype(np.int64), dtype=_period_dtype(frequency))


def _period_dtype(frequency: str) -> pd.PeriodDtype:
    """Read a period's frequency in the spelling of any pandas."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        with suppress(TypeError, ValueError):
            dtype = pd.PeriodDtype(frequency)
            if dtype.freq.rule_code != "MS":  # pandas 2.1 can take "ms" for the start of a month
                return dtype
        respelt = re.sub(
            "[A-Za-z]+", lambda unit: _SPELLINGS.get(unit[0], unit[0]), frequency, count=1
        )
        return pd.PeriodDtype(respelt)
