"""Corrections for multiple testing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core.signflip import at_least, lowered, pvalue_of
from invreg.core.tolerances import SINGLE_PRECISION_TIE, TIE
from invreg.exceptions import InvregError
from invreg.resources import check_memory

MOST_KEPT_DRAWS = 2_000_000_000
_BATCH = 1000  # tests whose draws are held at a time
Rows = Floats | Sequence[Floats]  # one row of draws for each test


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


def step_down(rule: str, observed: Floats, null: Rows, enumerated: bool) -> Floats:
    """Return the adjusted p-values by the `rule` "maxT" or "minP"."""
    return (step_down_max_t if rule == "maxT" else step_down_min_p)(observed, null, enumerated)


class StepDowns:
    """Max-T and min-P for tests that arrive one by one, in single precision.

    A step-down goes from the least significant test up, and keeps the most extreme value so far
    in each draw. A value can matter only if it sets such a record within its own batch of tests.
    Those are few, and the rest are dropped batch by batch.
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
        observed = np.array([seen for seen, _ in self._batch], dtype=float)
        null, self._batch = [drawn for _, drawn in self._batch], []
        max_t, min_p = self._records
        max_t += _max_t_records(observed, null, SINGLE_PRECISION_TIE)
        min_p += _min_p_records(observed, null, self._enumerated, SINGLE_PRECISION_TIE)


class _Records(NamedTuple):
    """The draws in which a test is more extreme than every less significant one, and its values."""

    significance: float
    threshold: float  # the least value that counts against the test
    draws: Ints
    values: np.ndarray


def _max_t_records(observed: Floats, null: Rows, tolerance: float) -> list[_Records]:
    found, largest = {}, None
    for test in np.argsort(observed, kind="stable"):
        row, seen = null[test], observed[test]
        largest = np.full_like(row, -np.inf) if largest is None else largest
        draws = np.flatnonzero(row > largest)
        largest[draws] = row[draws]
        found[test] = _Records(seen, lowered(seen, tolerance), draws, row[draws])
    return [found[test] for test in range(len(observed))]


def _min_p_records(
    observed: Floats, null: Rows, enumerated: bool, tolerance: float
) -> list[_Records]:
    """A value is minus a draw's rank among its own test's draws."""
    pairs = zip(observed, null, strict=True)
    own = np.array([np.count_nonzero(at_least(row, seen, tolerance)) for seen, row in pairs])
    own += not enumerated
    found, least = {}, None
    for test in np.argsort(-own, kind="stable"):
        row, seen = null[test], None if enumerated else observed[test]
        least = np.full(len(row), len(row) + 2) if least is None else least
        # A rank matters only if it lowers a draw's least, and to no more than a later test's own.
        np.minimum(least, own[test] + 1, out=least)
        pool = np.sort(row)
        by_rank = np.concatenate([pool[-1:], pool[::-1], pool[:1], pool[:1]])
        top = np.flatnonzero(row >= by_rank.take(least))
        ranks = _ranks(row[top], pool, seen, tolerance)
        kept = ranks < least[top]
        least[top[kept]] = ranks[kept]
        found[test] = _Records(-own[test], -own[test], top[kept], -ranks[kept])
    return [found[test] for test in range(len(observed))]


def _adjusted(records: list[_Records], count: int, enumerated: bool) -> Floats:
    order = np.argsort([test.significance for test in records], kind="stable")
    hits, largest = np.empty(len(records)), np.full(count, -np.inf)
    for rank, test in enumerate(order):
        _, threshold, draws, values = records[test]
        largest[draws] = np.maximum(largest[draws], values)
        hits[rank] = np.count_nonzero(largest >= threshold)
    return _monotone(order, hits, count, enumerated)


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


def ranks_from_top(null: Floats, observed: float | None = None, tolerance: float = TIE) -> Ints:
    """Count, for each draw, the values that are at least as large: the data's too, if given."""
    order = np.argsort(null)
    ranks = np.empty(len(null), dtype=np.intp)
    ranks[order] = _ranks(null[order], null[order], observed, tolerance)
    return ranks


def _ranks(values: Floats, pool: Floats, observed: float | None, tolerance: float) -> Ints:
    """The same, for some `values` of a sorted `pool`."""
    bounds = lowered(values.astype(float), tolerance)
    counts = len(pool) - np.searchsorted(pool, bounds)
    return counts if observed is None else counts + (observed >= bounds)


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


def bh_corrected(pvalues: Floats) -> Floats:
    """Benjamini and Hochberg's. Importing statsmodels for it can take longer than the tests."""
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
