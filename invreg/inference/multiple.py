"""Corrections for multiple testing."""

from collections.abc import Mapping, Sequence

import numpy as np

from invreg._typing import Floats, Ints
from invreg.exceptions import InvregError
from invreg.inference.groups.base import pvalue_of
from invreg.inference.pvalues import at_least, lowered
from invreg.inference.tolerances import SINGLE_PRECISION_TIE, TIE
from invreg.memory import check_memory

MOST_KEPT_DRAWS = 2_000_000_000
Rows = Floats | Sequence[Floats]  # one row of draws for each test


def step_down_max_t(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float = TIE
) -> Floats:
    """Return Romano and Wolf's adjusted p-values, from statistics on one scale."""
    order = np.argsort(observed, kind="stable")
    hits, largest = np.empty(len(observed)), np.array(-np.inf)
    for rank, test in enumerate(order):
        largest = np.maximum(largest, null[test])
        hits[rank] = np.count_nonzero(at_least(largest, observed[test], tolerance))
    return _monotone(order, hits, largest.size, enumerated)


def step_down_min_p(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float = TIE
) -> Floats:
    """Return Westfall and Young's adjusted p-values.

    Each draw gets a p-value from its own test's draws, so the tests need share no scale, and one
    with a long-tailed statistic cannot drown out the others.
    """
    pairs = zip(observed, null, strict=True)
    own = np.array([np.count_nonzero(at_least(row, seen, tolerance)) for seen, row in pairs])
    own += not enumerated
    order = np.argsort(-own, kind="stable")
    hits, least = np.empty(len(observed)), np.zeros(1, dtype=np.intp)
    for rank, test in enumerate(order):
        seen = None if enumerated else observed[test]
        row = null[test]
        if not rank:
            least = np.full(len(row), len(row) + 2)
        # A rank matters only if it lowers a draw's least, and to no more than a later test's own.
        cut = max(len(row) - int(min(own[test], least.max())), 0)
        lowest = float(np.partition(row, cut)[cut]) if cut < len(row) else np.inf
        top = np.flatnonzero(row >= np.float64(lowered(lowest, 2 * tolerance)))
        ranks, kept = ranks_from_top(row[top], seen, tolerance), row[top] >= lowest
        least[top[kept]] = np.minimum(least[top[kept]], ranks[kept])
        hits[rank] = np.count_nonzero(least <= own[test])
    return _monotone(order, hits, least.size, enumerated)


def stepped_down(
    pvalues: Floats, scores: Mapping[int, tuple[float, Floats]], enumerated: bool
) -> tuple[Floats, Floats]:
    """Return max-T and min-P, given some tests' data and draws in single precision."""
    observed = np.array([seen for seen, _ in scores.values()], dtype=float)
    null, adjusted = [drawn for _, drawn in scores.values()], []
    for step_down in (step_down_max_t, step_down_min_p):
        stepped = pvalues.copy()
        stepped[list(scores)] = step_down(observed, null, enumerated, SINGLE_PRECISION_TIE)
        # A p-value that does not come from these draws, such as an F-test's, may be the larger.
        adjusted.append(np.maximum(stepped, pvalues))
    return adjusted[0], adjusted[1]


def check_kept_draws(n_tests: int, n_draws: int, noun: str) -> None:
    """Refuse step-downs that could not keep four bytes for each test and draw."""
    if n_tests * n_draws > MOST_KEPT_DRAWS:
        raise InvregError(
            f"{n_tests:,} {noun} times {n_draws:,} draws is above the limit of "
            f"{MOST_KEPT_DRAWS:,}. Lower `n_resamples`."
        )
    what = f"Keeping {n_draws:,} draws for each of {n_tests:,} {noun}"
    check_memory(4 * n_draws * (n_tests + 10), what, "Lower `n_resamples`.")


def ranks_from_top(null: Floats, observed: float | None = None, tolerance: float = TIE) -> Ints:
    """Count, for each draw, the values that are at least as large: the data's too, if given."""
    order = np.argsort(null)
    pool = null[order].astype(float)
    bounds = lowered(pool, tolerance)
    counts = len(pool) - np.searchsorted(pool, bounds)
    if observed is not None:
        counts += observed >= bounds
    ranks = np.empty_like(counts)
    ranks[order] = counts
    return ranks


def simultaneous_level(null: Rows, alpha: float) -> float:
    """Return the largest level at which any of the tests rejects in at most `alpha` of draws."""
    least = np.sort(np.min([ranks_from_top(row) for row in null], axis=0))
    level = (least[int(alpha * len(least))] - 1) / len(least)
    return float(np.clip(level, alpha / len(null), alpha))


def _monotone(order: Ints, hits: Floats, count: int, enumerated: bool) -> Floats:
    """No test may get a smaller adjusted p-value than a more significant one."""
    adjusted = np.empty(len(order))
    adjusted[order] = pvalue_of(np.maximum.accumulate(hits[::-1])[::-1], count, enumerated)
    return adjusted


def worse_than_holm(adjusted: Floats, pvalues: Floats, n_draws: int) -> Ints:
    """Return the tests that Holm's correction serves much better, beyond Monte Carlo error."""
    holm = holm_corrected(pvalues)
    margin = np.maximum(holm / 4, 3 * np.sqrt(holm / n_draws))
    return np.flatnonzero(np.nan_to_num(adjusted - holm - margin) > 0)


def holm_corrected(pvalues: Floats) -> Floats:
    """statsmodels collects garbage in each call of its own, which can take longer than a fit."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = pvalues.copy()
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def corrected(pvalues: Floats, method: str) -> Floats:
    """Apply one of statsmodels' corrections to the p-values that are not NaN."""
    from statsmodels.stats.multitest import multipletests, multitest_alias, multitest_methods_names

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        choices = ", ".join(map(repr, ["minP", "maxT", *multitest_methods_names]))
        raise InvregError(f"`method` must be one of {choices}; got {method!r}.")
    adjusted, known = pvalues.copy(), ~np.isnan(pvalues)
    if known.any():
        with np.errstate(divide="ignore"):  # Sidak's correction of a p-value of 1
            adjusted[known] = multipletests(pvalues[known], method=method)[1]
    return adjusted
