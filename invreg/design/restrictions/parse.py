"""Read linear restrictions on the coefficients as ``R @ beta = r``."""

from collections.abc import Mapping
from numbers import Integral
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
    spec : str, list of str, dict, tuple, array_like or LinearConstraint
        Equations such as ``"x1 = x2, x3 = 1"``, a tuple ``(R, r)``, or ``R`` alone for
        ``r = 0``. The columns of a DataFrame ``R`` are matched to the coefficients by name.
        A dict gives coefficients' values, by name or position. ``"period[<0] = 0"`` is one
        equation for each coefficient of the pattern, and ``mean()``, ``weighted_mean()`` and
        ``sum()`` combine several into one.

    Returns
    -------
    R : ndarray of shape (q, p)
        One row for each restriction, as given: redundant rows are kept.
    r : ndarray of shape (q,)
        The right-hand sides.

    Examples
    --------
    >>> from invreg.design import design_from_formula
    >>> data = {"y": [1, 3, 2, 5], "x1": [0, 1, 4, 2], "x2": [1, 0, 0, 3]}
    >>> parse_restrictions(design_from_formula("y ~ x1 + x2", data), "mean(x*) = 1")
    (array([[0. , 0.5, 0.5]]), array([1.]))
    """
    if isinstance(spec, str):
        spec = [spec]
    if hasattr(spec, "variable_names"):
        R, r = _from_constraint(design, spec)
    elif isinstance(spec, Mapping):
        R, r = _from_values(design, spec)
    elif isinstance(spec, list | tuple) and all(isinstance(item, str) for item in spec):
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


def _from_constraint(design: Design, spec: Any) -> tuple[Floats, Floats]:
    """Read patsy's or statsmodels' parsed constraint, matching its columns by name."""
    if hasattr(spec, "constraint_matrix"):
        matrix, values = spec.constraint_matrix, spec.constraint_values
    else:
        matrix, values = spec.coefs, spec.constants
    R = np.atleast_2d(_numbers(matrix, "R"))
    return _from_arrays(design, _by_name(design, R, list(spec.variable_names)), values)


def _from_values(design: Design, spec: Mapping[Any, Any]) -> tuple[Floats, Floats]:
    """Read ``{name: value}`` as patsy does, with one restriction for each item."""
    n_columns = len(design.names)
    check_size(len(spec), n_columns)
    is_position = [isinstance(key, Integral) and 0 <= int(key) < n_columns for key in spec]
    labels = [design.names[k] if known else k for k, known in zip(spec, is_position, strict=True)]
    return _from_arrays(design, _by_name(design, np.eye(len(spec)), labels), list(spec.values()))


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
