"""Corrections for multiple testing: step-downs on shared draws, and formulas in the p-values.

A step-down compares each test with the most extreme of itself and all the less significant tests,
draw by draw. It therefore needs only the records: the draws in which a test is more extreme than
every less significant one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.signflip import at_least, lowered, pvalue_of
from invreg.core.tolerances import SINGLE_PRECISION_TIE, TIE
from invreg.exceptions import InvregError
from invreg.resources import check_memory

MOST_KEPT_DRAWS = 2_000_000_000
_BATCH = 1000  # tests whose draws are held at a time
Rows = Floats | Sequence[Floats]  # one row of draws for each test


# Step-downs


def step_down(rule: str, observed: Floats, null: Rows, enumerated: bool) -> Floats:
    """Return the adjusted p-values by the `rule` "maxT" or "minP"."""
    return (step_down_max_t if rule == "maxT" else step_down_min_p)(observed, null, enumerated)


def step_down_max_t(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float = TIE
) -> Floats:
    """Return Romano and Wolf's adjusted p-values, from statistics on one scale."""
    records = _max_t_records(observed, null, tolerance)
    return _adjusted(records, len(null[0]) if records else 0, enumerated)


def step_down_min_p(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float = TIE
) -> Floats:
    """Return Westfall and Young's adjusted p-values.

    Each draw gets a p-value from its own test's draws, so the tests need share no scale, and one
    with a long-tailed statistic cannot drown out the others.
    """
    records = _min_p_records(observed, null, enumerated, tolerance)
    return _adjusted(records, len(null[0]) if records else 0, enumerated)


class StepDowns:
    """Max-T and min-P for tests that arrive one by one, in single precision.

    A value can set a record among all the tests only if it sets one within its own batch of tests.
    Such values are few, so the others are dropped batch by batch, which saves memory.
    """

    def __init__(self, enumerated: bool):
        self._enumerated, self._count = enumerated, 0
        self._tests: list[int] = []
        self._batch: list[tuple[float, Floats]] = []
        self._records: tuple[list[_Records], list[_Records]] = [], []

    def add(self, test: int, observed: float, null: Floats) -> None:
        self._tests.append(test)
        self._batch.append((observed, null))
        self._count = len(null)
        if len(self._batch) == _BATCH:
            self._condense()

    def adjusted(self, pvalues: Floats) -> tuple[Floats, Floats]:
        """Return max-T and min-P. A test that was not added keeps its p-value."""
        self._condense()
        stepped = np.tile(pvalues, (2, 1))
        for row, records in zip(stepped, self._records, strict=True):
            row[self._tests] = _adjusted(records, self._count, self._enumerated)
        # A p-value that does not come from these draws, such as an F-test's, may be the larger.
        max_t, min_p = np.maximum(stepped, pvalues)
        return max_t, min_p

    def _condense(self) -> None:
        """Replace the draws of the current batch by their records."""
        observed = np.array([statistic for statistic, _ in self._batch], dtype=float)
        null, self._batch = [drawn for _, drawn in self._batch], []
        max_t, min_p = self._records
        max_t += _max_t_records(observed, null, SINGLE_PRECISION_TIE)
        min_p += _min_p_records(observed, null, self._enumerated, SINGLE_PRECISION_TIE)


def check_kept_draws(n_tests: int, n_draws: int, noun: str) -> None:
    """Refuse step-downs that would take too long, or could not hold a batch and the records."""
    if n_tests * n_draws > MOST_KEPT_DRAWS:
        raise InvregError(
            f"{n_tests:,} {noun} times {n_draws:,} draws is above the limit of "
            f"{MOST_KEPT_DRAWS:,}. Lower `n_resamples`."
        )
    what = f"Keeping {n_draws:,} draws for each of {n_tests:,} {noun}"
    # A batch leaves some 15 records of 16 bytes in each draw.
    check_memory(
        4 * n_draws * (min(n_tests, _BATCH) + 10 + 60 * n_tests / _BATCH),
        what,
        "Lower `n_resamples`.",
    )


def simultaneous_level(null: Rows, alpha: float) -> float:
    """Return the largest level at which any of the tests rejects in at most `alpha` of draws."""
    least = np.sort(np.min([_ranks_from_top(row) for row in null], axis=0))
    level = (least[int(alpha * len(least))] - 1) / len(least)
    return float(np.clip(level, alpha / len(null), alpha))


class _Records(NamedTuple):
    """The draws in which a test is more extreme than every less significant one, and its values."""

    significance: float  # it orders the tests, and is larger for a more significant one
    threshold: float  # the least value that is as extreme as the data's
    draws: Ints
    values: np.ndarray


def _max_t_records(observed: Floats, null: Rows, tolerance: float) -> list[_Records]:
    records, largest = {}, None
    for test in np.argsort(observed, kind="stable"):
        row, statistic = null[test], observed[test]
        largest = np.full_like(row, -np.inf) if largest is None else largest
        draws = np.flatnonzero(row > largest)
        largest[draws] = row[draws]
        records[test] = _Records(statistic, lowered(statistic, tolerance), draws, row[draws])
    return [records[test] for test in range(len(observed))]


def _min_p_records(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float
) -> list[_Records]:
    """Return records of minus each draw's rank from the top, among its own test's draws."""
    pairs = zip(observed, null, strict=True)
    data_ranks = np.array(
        [np.count_nonzero(at_least(row, statistic, tolerance)) for statistic, row in pairs]
    )
    if not enumerated:  # the data count as one more draw
        data_ranks += 1
    records, least = {}, None
    for test in np.argsort(-data_ranks, kind="stable"):
        row, statistic = null[test], None if enumerated else observed[test]
        least = np.full(len(row), len(row) + 2) if least is None else least
        # A rank matters only if it is the draw's least so far, and no larger than the data's.
        np.minimum(least, data_ranks[test] + 1, out=least)
        pool = np.sort(row)
        by_rank = np.concatenate([pool[-1:], pool[::-1], pool[:1], pool[:1]])
        top = np.flatnonzero(row >= by_rank.take(least))
        ranks = _ranks(row[top], pool, statistic, tolerance)
        kept = ranks < least[top]
        least[top[kept]] = ranks[kept]
        records[test] = _Records(-data_ranks[test], -data_ranks[test], top[kept], -ranks[kept])
    return [records[test] for test in range(len(observed))]


def _ranks(values: Floats, pool: Floats, observed: float | None, tolerance: float) -> Ints:
    """Count, for each value, those at least as large in a sorted `pool` and any `observed`."""
    bounds = lowered(values.astype(float), tolerance)
    counts = len(pool) - np.searchsorted(pool, bounds)
    return counts if observed is None else counts + (observed >= bounds)


def _ranks_from_top(null: Floats) -> Ints:
    """Count, for each draw, the draws that are at least as large."""
    order = np.argsort(null)
    ranks = np.empty(len(null), dtype=np.intp)
    ranks[order] = _ranks(null[order], null[order], None, TIE)
    return ranks


def _adjusted(records: list[_Records], count: int, enumerated: bool) -> Floats:
    """Return the adjusted p-values, given each test's records in `count` draws."""
    order = np.argsort([test.significance for test in records], kind="stable")
    hits, largest = np.empty(len(records)), np.full(count, -np.inf)
    for rank, test in enumerate(order):
        _, threshold, draws, values = records[test]
        largest[draws] = np.maximum(largest[draws], values)
        hits[rank] = np.count_nonzero(largest >= threshold)
    # No test may get a smaller adjusted p-value than a more significant one.
    adjusted = np.empty(len(order))
    adjusted[order] = pvalue_of(np.maximum.accumulate(hits[::-1])[::-1], count, enumerated)
    return adjusted


# Corrections that need only the p-values


def holm_corrected(pvalues: Floats) -> Floats:
    """Apply Holm's correction without statsmodels, whose garbage collection can outlast a fit."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = pvalues.copy()
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def bh_corrected(pvalues: Floats) -> Floats:
    """Apply Benjamini and Hochberg's correction without statsmodels, which is slow to import."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted, shares = pvalues.copy(), np.arange(1, len(order) + 1) / len(order)
    adjusted[order] = np.minimum.accumulate((pvalues[order] / shares)[::-1])[::-1]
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


def worse_than_holm(adjusted: Floats, pvalues: Floats, n_draws: int) -> Ints:
    """Return the tests that Holm's correction serves much better, beyond Monte Carlo error."""
    holm = holm_corrected(pvalues)
    margin = np.maximum(
        heuristics.STEP_DOWN_LOSS * holm, heuristics.STEP_DOWN_LOSS_Z * np.sqrt(holm / n_draws)
    )
    return np.flatnonzero(np.nan_to_num(adjusted - holm - margin) > 0)
