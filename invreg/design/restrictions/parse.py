"""Read linear restrictions on the coefficients as ``R @ beta = r``."""

from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design.limits import check_size
from invreg.design.phrases import listing
from invreg.design.restrictions.equations import parse_equations
from invreg.design.restrictions.names import NameLookup
from invreg.design.spec import Design
from invreg.exceptions import InvregError


def parse_restrictions(design: Design, spec: Any) -> tuple[Floats, Floats]:
    """Read linear restrictions on the coefficients.

    Parameters
    ----------
    design : Design
        The model.
    spec : str, list of str, tuple or array_like
        Equations such as ``"x1 = x2, x3 = 1"``, a tuple ``(R, r)``, or ``R`` alone for
        ``r = 0``. The columns of a DataFrame ``R`` are matched to the coefficients by name.

    Returns
    -------
    R : ndarray of shape (q, p)
        One row for each restriction, as given: redundant rows are kept.
    r : ndarray of shape (q,)
        The right-hand sides.
    """
    if isinstance(spec, str):
        spec = [spec]
    if isinstance(spec, list | tuple) and all(isinstance(item, str) for item in spec):
        R, r = _from_text(design, spec)
    elif isinstance(spec, tuple) and len(spec) == 2 and not np.isscalar(spec[0]):
        R, r = _from_arrays(design, *spec)
    else:
        R, r = _from_arrays(design, spec, 0.0)
    if len(R) == 0:
        raise InvregError("There is no restriction to test; give one such as 'x1 = x2'.")
    if not (np.isfinite(R).all() and np.isfinite(r).all()):
        raise InvregError("The restrictions hold NaN or infinite values; use finite numbers.")
    return R, r


def _from_text(design: Design, texts: list[str] | tuple[str, ...]) -> tuple[Floats, Floats]:
    lookup = NameLookup(design)
    equations = [equation for text in texts for equation in parse_equations(text, lookup)]
    check_size(len(equations), len(design.names))
    R, r = np.zeros((len(equations), len(design.names))), np.zeros(len(equations))
    for i, (coefficients, value) in enumerate(equations):
        R[i, list(coefficients)] = list(coefficients.values())
        r[i] = value
    return R, r


def _from_arrays(design: Design, matrix: Any, values: Any) -> tuple[Floats, Floats]:
    n_columns = len(design.names)
    R, r = np.atleast_2d(_numbers(matrix, "R")), _numbers(values, "r")
    if isinstance(matrix, pd.Series | pd.DataFrame) and matrix.axes[-1].dtype.kind not in "iu":
        R = _by_name(design, R, matrix.axes[-1].tolist())
    if R.ndim != 2 or R.shape[1] != n_columns:
        raise InvregError(
            f"`R` must have a column for each of the {n_columns:,} coefficients "
            f"({listing(design.names, 4)}); got shape {R.shape}."
        )
    if r.ndim == 0:
        return R, np.full(len(R), r)
    if r.shape not in ((len(R),), (len(R), 1)):
        raise InvregError(
            f"`r` must have one value for each of the {len(R):,} rows of `R`; got shape {r.shape}."
        )
    return R, r.ravel()


def _by_name(design: Design, R: Floats, labels: list[Any]) -> Floats:
    lookup = NameLookup(design)
    positions = [lookup.coefficient(str(label)) for label in labels]
    if len(set(positions)) < len(positions):
        raise InvregError("`R` names a coefficient more than once; give each one column.")
    ordered = np.zeros((len(R), len(design.names)))
    ordered[:, positions] = R
    return ordered


def _numbers(values: Any, name: str) -> Floats:
    try:
        if values is not None and not np.iscomplexobj(values):
            return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        pass
    raise InvregError(
        f"`{name}` is not an array of real numbers. Give restrictions as text such as "
        "'x1 = x2', or as a tuple `(R, r)`."
    )
