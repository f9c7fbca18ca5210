"""Tell from its values whether a column was ever rounded to single precision.

The dtype would not tell: statsmodels and `to_numpy` widen float32, and Stata keeps exact dummies
and years in it.
"""

import numpy as np

from invreg._typing import Floats

SINGLE = float(np.finfo(np.float32).eps)
DOUBLE = float(np.finfo(np.float64).eps)

# The bits of a float64 that a float32 lacks.
_BEYOND_SINGLE = np.uint64(2**29 - 1)
# The last three bits of a float32. Rounding leaves them clear in only one value of eight, so a
# column that never sets them holds exact numbers, such as 1990.25.
_END_OF_SINGLE = np.uint64(7 * 2**29)
# float32 holds every whole number up to this one.
_EXACT_INTEGERS = 2**24


def precision_of(values: Floats) -> Floats:
    """Return the relative precision of each column of a float64 matrix, or of a vector."""
    columns = values if values.ndim == 2 else values[:, None]
    bits = np.bitwise_or.reduce(columns.view(np.uint64), axis=0)
    precision = np.full(len(bits), DOUBLE)
    for j in np.flatnonzero((bits & _BEYOND_SINGLE == 0) & (bits & _END_OF_SINGLE != 0)):
        column = columns[:, j][np.isfinite(columns[:, j])]
        if (column != np.rint(column)).any() or (np.abs(column) > _EXACT_INTEGERS).any():
            precision[j] = SINGLE
    return precision


def unless_double(precision: Floats) -> Floats | None:
    """Return None if every column has full precision."""
    return precision if (precision > DOUBLE).any() else None
