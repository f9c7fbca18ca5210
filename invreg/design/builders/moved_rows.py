"""Tell whether the frame behind a statsmodels fit still has its rows in the fit's order.

statsmodels keeps the user's frame itself, and sorting it with ``ignore_index=True`` leaves no
mark on the index. So the fit's own values are looked for in the frame.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import patsy

from invreg._typing import Bools, Floats
from invreg.design.data.table import Table
from invreg.design.formula.expressions import evaluate
from invreg.design.formula.variables import Numbers
from invreg.exceptions import InvregError

# statsmodels computes an expression of float32 columns in single precision, and we do not.
_SINGLE_ROUNDING = 1e-5


def formula_spec(model: Any) -> Any:
    """Return patsy's or formulaic's record of the regressors, or None if there is none."""
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    return spec if spec is not None and list(spec.column_names) == list(model.exog_names) else None


def rows_are_in_place(model: Any, table: Table, used: Bools) -> bool:
    """Require a variable that is where the fit had it, and none whose values have moved.

    A column that now holds other values was overwritten, and says nothing about the order.
    """
    confirmed = False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for fitted, current in _then_and_now(model, table):
            if np.ptp(fitted) == 0:
                continue
            if np.allclose(current[used], fitted, rtol=0, atol=_SINGLE_ROUNDING * np.ptp(fitted)):
                confirmed = True
            elif not Counter(fitted.tolist()) - Counter(current.tolist()):
                return False
    return confirmed


def _then_and_now(model: Any, table: Table) -> Iterator[tuple[Floats, Floats]]:
    """Pair each variable of the fit with what the whole frame gives for it today."""
    name = str(model.endog_names)
    with suppress(InvregError):  # the outcome may call a function that is out of reach here
        outcome = evaluate(f"Q({name!r})" if name in table else name, table, None, True).variable
        assert isinstance(outcome, Numbers)
        yield np.asarray(model.endog, dtype=float), outcome.values
    spec, frame = formula_spec(model), model.data.frame
    if spec is None:
        return
    try:
        frame = pd.DataFrame(frame).reset_index(drop=True)
        if hasattr(spec, "get_model_matrix"):
            rebuilt = spec.get_model_matrix(frame)
        else:
            (rebuilt,) = patsy.build_design_matrices([spec], frame, return_type="dataframe")
        current = pd.DataFrame(rebuilt).reindex(frame.index).to_numpy(dtype=float)
    except Exception:  # a column is gone, or the user's function fails on today's values
        return
    yield from zip(np.asarray(model.exog, dtype=float).T, current.T, strict=True)
