"""Corrections for multiple testing."""

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.inference.groups import Draws
from invreg.inference.pvalues import TIE_TOLERANCE, lowered


def step_down_max_t(
    observed: Floats,
    null: Floats | list[Floats],
    draws: Draws,
    tolerance: float = TIE_TOLERANCE,
) -> Floats:
    """Return Romano and Wolf's adjusted p-values, from (tests, draws) statistics on one scale."""
    order = np.argsort(observed, kind="stable")
    largest = np.full(draws.count, -np.inf)
    hits = np.empty(len(observed))
    for rank, test in enumerate(order):
        np.maximum(largest, null[test], out=largest)
        hits[rank] = np.count_nonzero(largest >= lowered(observed[test], tolerance))
    adjusted = np.empty(len(observed))
    adjusted[order] = draws.pvalue(np.maximum.accumulate(hits[::-1])[::-1])
    return adjusted


def corrected(pvalues: Floats, method: str) -> Floats:
    """Apply one of statsmodels' corrections to the p-values that are not NaN."""
    from statsmodels.stats.multitest import multipletests, multitest_alias, multitest_methods_names

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        choices = ", ".join(map(repr, ["maxT", *multitest_methods_names]))
        raise InvregError(f"`method` must be one of {choices}; got {method!r}.")
    adjusted, known = pvalues.copy(), ~np.isnan(pvalues)
    if known.any():
        with np.errstate(divide="ignore"):  # Sidak's correction of a p-value of 1
            adjusted[known] = multipletests(pvalues[known], method=method)[1]
    return adjusted
