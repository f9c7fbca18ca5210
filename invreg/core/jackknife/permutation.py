"""Permute a treatment of whole units among the units, as a guard against skewed errors.

A t-test of few units fails if their errors are skewed: three clusters without a rare event agree
with each other, and seem far below the rest. If the units are exchangeable, the same happens to
other sets of three, and a permutation test sees that.

Units with the same treatment in every period are of one *kind*. A kind's *path* is the estimate's
weight in each period. A draw deals the kinds to the units anew, and takes a robust t statistic of
the outcome along the paths that they got. The test is exact if the units are exchangeable, the
panel is balanced and the model has no covariates. Otherwise it is approximate.

A covariate, or a small size, can then make the treated units agree better than the many other sets
without an event. So where the test is approximate and the errors are skewed or nearly two-valued,
the estimate is also permuted with its classical variance, and the larger p-value counts.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from itertools import chain, combinations
from math import exp, lgamma, prod
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.assumptions import skewness_and_kurtosis
from invreg.core.groups.base import Draws
from invreg.core.intervals.curves import Curves
from invreg.core.intervals.pvalue_function import LargerPValue, PValueFunction
from invreg.core.jackknife.deviations import LinearEstimate
from invreg.core.linalg.algebra import is_nonzero, norm
from invreg.core.linalg.units import Units
from invreg.core.signflip import at_least, pvalue_of, safe_ratio
from invreg.core.tolerances import CANCELLED, TIED_UNITS

_LEAST_DRAWS = 199  # whatever was asked for, so that the test can reject
_MOST_CELLS = 10_000_000  # in any one array
_PATH_STEPS = 20  # of the fit of each kind's path, where its units have different periods
_MOST_CELLS_PER_ROW = 3  # in a table of units and periods; an emptier one is no panel


class TreatmentPermutations:
    """The permutation test of one estimate, given each row's period and each unit's kind."""

    def __init__(self, estimate: LinearEstimate, periods: Ints, kinds: Ints):
        """A unit of the kind -1 has no part in the estimate, and is not permuted."""
        self._estimate, units, roots = estimate, estimate.units, estimate.root_weights
        self._live = np.flatnonzero(kinds >= 0)
        self._kinds, self._counts = kinds[self._live], np.bincount(kinds[self._live])
        self._shape = units.count, int(periods.max()) + 1
        self._cells = Units(len(roots), units.codes * self._shape[1] + periods, prod(self._shape))

        totals, sizes = self._cell_totals(np.array([estimate.w, roots]))
        # If the model takes out each unit's level, so must a path, over the periods that it has.
        is_centred = 2 * np.sum(totals.sum(axis=1) ** 2) < np.sum(totals**2)
        self._centring = is_centred * sizes / sizes.sum(axis=1, keepdims=True)
        self._paths = self._fitted_paths(totals, sizes)
        by_cell = np.zeros(self._shape)
        by_cell[self._live] = self._on_units(self._paths)
        on_rows = by_cell[units.codes, periods] * roots
        self._along_paths = on_rows / (norm(on_rows) or 1.0)
        self._paths /= norm(on_rows) or 1.0
        gap = norm(self._along_paths - estimate.w / norm(estimate.w))
        are_alike = np.ptp(sizes, axis=0).max() <= TIED_UNITS * sizes.max()
        self._is_exact = are_alike and gap**2 < TIED_UNITS
        # These tables have a row for each unit, and a column for each kind that it could get.
        self._means = self._centring @ self._paths.T
        self._information = sizes @ np.square(self._paths).T - sizes @ self._paths.T * self._means
        others = np.maximum(self._counts - 1, 1) * self._information.mean(axis=0)
        self._inflation = np.square(1 + self._information / np.where(others > 0, others, np.inf))
        self._held: tuple[tuple[int, int], Any] | None = None

    @classmethod
    def find(
        cls, estimate: LinearEstimate, groupings: Iterable[Ints], level: float
    ) -> "TreatmentPermutations | None":
        """Return the test, if whole units are treated and it can reach `level`.

        The treatment may change over the periods of one of the `groupings`.
        """
        if (treatments := estimate.treatments) is None:
            return None
        is_live = estimate.variances > TIED_UNITS * estimate.variances.max()
        for periods in chain([np.zeros(len(treatments), dtype=np.intp)], groupings):
            if (table := _by_unit_and_period(treatments, estimate.units, periods)) is None:
                continue
            kinds = np.full(estimate.units.count, -1)
            kinds[is_live] = _number_rows(table[is_live])
            if not kinds.max() or (kinds.max() + 1) * len(kinds) > _MOST_CELLS:
                return None
            test = cls(estimate, periods, kinds)
            return test if test._smallest_pvalue <= level else None
        return None

    @property
    def size(self) -> float:
        """The number of ways to deal the kinds."""
        log_size = lgamma(len(self._kinds) + 1) - sum(lgamma(n + 1) for n in self._counts)
        return round(exp(min(log_size, 100)))

    def count(self, draws: Draws) -> tuple[int, bool]:
        """Return the number of draws, and whether they are all the permutations."""
        moved = len(self._kinds) - self._counts.max()
        count = int(max(min(draws.n_resamples, _MOST_CELLS // moved), _LEAST_DRAWS))
        return (int(self.size), True) if self.size <= count + 1 else (count, False)

    def statistics(self, vectors: Floats, draws: Draws) -> Floats:
        """Return the t statistics of (outcomes, rows) vectors: the data's, and then each draw's."""
        scores = self._scores(vectors)
        totals, variances = self._moments(scores, scores, draws)
        return np.copysign(np.sqrt(safe_ratio(totals**2, variances)), totals)

    def pvalues(self, vectors: Floats, draws: Draws, alternative: str) -> Floats:
        """Return the p-value of zero for each of (outcomes, rows) vectors."""
        count, enumerated = self.count(draws)
        step, hits = max(1, _MOST_CELLS // 10 // max(count, self._information.size)), []

        def count_hits(t: Floats) -> Ints:
            sizes = t * t if alternative == "two-sided" else t * np.abs(t)
            sizes = -sizes if alternative == "less" else sizes
            return np.asarray(at_least(sizes[:, 1:], sizes[:, :1]).sum(axis=1))

        for start in range(0, len(vectors), step):
            some = vectors[start : start + step]
            found = count_hits(self.statistics(some, draws))
            if (needs_plain := self._needs_plain(some)).any():
                plain = self._total(self._scores(some[needs_plain]), draws)
                plain /= np.sqrt(self._total_information(draws))
                found[needs_plain] = np.maximum(found[needs_plain], count_hits(plain))
            hits.append(found)
        return np.asarray(pvalue_of(np.concatenate(hits), count, enumerated))

    def function(
        self, line: Floats, draws: Draws, estimate: float, unit: float, noise: float
    ) -> PValueFunction | LargerPValue:
        """Return the test of ``line[0] + t * line[1]``, with the fields of a `PValueFunction`."""
        scores, place = self._scores(line), (self.count(draws)[1], estimate, unit, noise)
        totals, variances = self._moments(scores[[0, 0, 1]], scores[[0, 1, 1]], draws)
        curves = Curves.cleaned(totals[[0, 2]], variances)
        studentized = PValueFunction(curves[1:], curves[:1], *place)
        if not self._needs_plain(line[:1])[0]:
            return studentized
        plain = Curves.cleaned(totals[[0, 2]] / np.sqrt(self._total_information(draws)), None)
        return LargerPValue((studentized, PValueFunction(plain[1:], plain[:1], *place)))

    def least_pvalue(self, draws: Draws) -> float:
        """Return the two-sided p-value of data that are more extreme than any other draw."""
        count, enumerated = self.count(draws)
        return self._smallest_pvalue if enumerated else 1 / (count + 1)

    def _needs_plain(self, vectors: Floats) -> Bools:
        """Tell for each vector whether the plain estimate must be permuted too."""
        if self._is_exact:
            return np.zeros(len(vectors), dtype=bool)
        kind = self._information.mean(axis=0).argmax()
        residuals = self._estimate.residuals(vectors)
        scores = self._along(residuals)[:, :, kind]
        spreads = np.sqrt(np.maximum(self._information[:, kind], CANCELLED))
        of_scores, _ = skewness_and_kurtosis(scores / spreads)
        of_rows, kurtosis = skewness_and_kurtosis(residuals[:, is_nonzero(self._estimate.w)])
        is_skewed = np.maximum(of_scores, of_rows) > heuristics.PLAIN_PERMUTATIONS_FROM_SKEWNESS
        # The kurtosis less the squared skewness is 1 for two values, and 3 for normal ones.
        return np.asarray(is_skewed | (kurtosis - of_rows**2 < 2))

    @cached_property
    def _smallest_pvalue(self) -> float:
        """Kinds of one size and opposite paths can swap, which only changes the statistic's sign.

        That takes a partner for every kind, as when two groups of a difference adopt alike.
        """
        products, kinds = self._paths @ self._paths.T, np.arange(len(self._counts))
        sums = products.diagonal() + 2 * products  # it ranks the lengths of the paths' sums
        np.fill_diagonal(sums, np.inf)
        partners = sums.argmin(axis=1)
        are_alike = self._counts[partners] == self._counts
        can_swap = bool(((partners[partners] == kinds) & are_alike).all())
        return (1 + can_swap) / self.size

    def _on_units(self, paths: Floats) -> Floats:
        """Give each permuted unit the path of its own kind."""
        own = paths[self._kinds]
        return own - (own * self._centring).sum(axis=1, keepdims=True)

    def _fitted_paths(self, totals: Floats, sizes: Floats) -> Floats:
        """Fit each kind's path to the cells' `totals` of the estimate's weights."""
        by_kind = Units(len(self._kinds), self._kinds).sum_matrix(np.ones(len(self._kinds)))
        counts = by_kind @ sizes
        paths = np.zeros(counts.shape)
        for _ in range(_PATH_STEPS):
            gaps = totals - sizes * self._on_units(paths)
            paths += by_kind @ gaps / np.where(counts > 0, counts, np.inf)
        return paths

    def _cell_totals(self, vectors: Floats) -> Floats:
        """Return the (vectors, permuted units, periods) totals of the weighted outcomes."""
        totals = self._cells.weighted_sums(self._estimate.root_weights, vectors.T).T
        return totals.reshape(len(vectors), *self._shape)[:, self._live]

    def _scores(self, vectors: Floats) -> Floats:
        """Return the score that each unit would have along each kind's path, for each vector.

        The outcome is taken as the whole model's residuals, plus the estimate along the paths.
        Without covariates, that is the residual under the null.
        """
        estimate, along = self._estimate, self._along_paths
        residuals = estimate.residuals(vectors)
        effects = vectors @ estimate.w / norm(estimate.w) - residuals @ along
        return self._along(residuals + np.outer(effects, along))

    def _along(self, vectors: Floats) -> Floats:
        """Return the (vectors, units, kinds) products of each unit's rows with each kind's path."""
        totals = self._cell_totals(vectors)
        return totals @ self._paths.T - totals.sum(axis=2, keepdims=True) * self._means

    def _moments(self, first: Floats, second: Floats, draws: Draws) -> tuple[Floats, Floats]:
        """Return the total of the `first` scores, and its covariance with that of the `second`.

        Each has a row for each vector, and a column for the data and then for each draw. The
        covariance is that of a regression on the paths, with each unit inflated for its leverage.
        """
        information, inflation = self._information[None], self._inflation
        total = partial(self._total, draws=draws)
        totals, all_information = total(first), self._total_information(draws)
        slopes = totals / all_information, total(second) / all_information
        products = total(inflation * first * second)
        covariances = (
            products
            - slopes[0] * total(inflation * information * second)
            - slopes[1] * total(inflation * information * first)
            + slopes[0] * slopes[1] * total(inflation * information**2)
        )
        is_rounding = np.abs(covariances) <= 100 * CANCELLED * np.abs(products)
        return totals, np.where(is_rounding, 0.0, covariances)

    def _total(self, tables: Floats, draws: Draws) -> Floats:
        """Add up each unit's entry for its kind, in the data and then in each draw."""
        common = tables[:, :, self._counts.argmax(), None]
        changes = (tables - common).reshape(len(tables), -1)
        return np.asarray(common.sum(axis=1) + (self._assignments(draws) @ changes.T).T)

    def _total_information(self, draws: Draws) -> Floats:
        return np.maximum(self._total(self._information[None], draws), CANCELLED)

    def _assignments(self, draws: Draws) -> Any:
        """Return a sparse array with a row for the data and for each draw.

        It marks each unit's kind, unless that is the commonest, so few treated units cost little.
        """
        from scipy.sparse import csr_array

        count, enumerated = self.count(draws)
        key = count, 0 if enumerated else draws.seed
        if (held := self._held) is None or held[0] != key:
            moved = np.flatnonzero(self._kinds != self._counts.argmax())
            moved = moved[np.argsort(self._kinds[moved], kind="stable")]
            if enumerated:
                sizes = np.delete(self._counts, self._counts.argmax()).tolist()
                chosen = np.array(list(_all_choices(range(len(self._kinds)), sizes)))
            else:
                chosen = _random_choices(len(self._kinds), len(moved), count, draws.seed)
            cells = np.vstack([moved, chosen]) * len(self._counts) + self._kinds[moved]
            entries = np.ones(cells.size), cells.ravel(), np.arange(len(cells) + 1) * len(moved)
            held = self._held = key, csr_array(entries, (len(cells), self._information.size))
        return held[1]


def _by_unit_and_period(treated: Bools, units: Units, periods: Ints) -> Bools | None:
    """Return each unit's treatments in all periods as one row; None if they vary within a cell."""
    n_periods = int(periods.max()) + 1
    if units.count * n_periods > _MOST_CELLS_PER_ROW * len(periods):
        return None
    table = np.zeros((units.count, n_periods, treated.shape[1]), dtype=bool)
    table[units.codes, periods] = treated
    by_period = np.zeros(table.shape[1:], dtype=bool)
    by_period[periods] = treated
    is_comparison = (by_period[periods] != treated).any()  # of units within a period
    if is_comparison and (table[units.codes, periods] == treated).all():
        is_known = np.zeros(table.shape, dtype=bool)
        is_known[units.codes, periods] = True
        return _filled(table.reshape(units.count, -1), is_known.reshape(units.count, -1))
    return None


def _filled(table: Bools, is_known: Bools) -> Bools:
    """Fill a treated unit's missing periods from the units that agree with it on all others.

    Otherwise it would be of a kind of its own, whose path fits it better than any drawn unit.
    """
    treated = np.flatnonzero(table.any(axis=1))
    if is_known[treated].all() or len(treated) ** 2 > _MOST_CELLS:
        return table
    on, off = 1.0 * table[treated], 1.0 * (is_known & ~table)[treated]
    agree = on @ off.T + off @ on.T == 0
    table[treated] |= ~is_known[treated] & (agree @ on > agree @ off)
    return table


def _number_rows(table: Bools) -> Ints:
    """Give equal rows of booleans the same number."""
    packed = np.ascontiguousarray(np.packbits(table, axis=1))
    return np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]


def _all_choices(units: Sequence[int], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    """Yield every way to choose sets of these sizes, one after another."""
    for first in combinations(units, sizes[0]):
        if len(sizes) == 1:
            yield first
        else:
            left = [unit for unit in units if unit not in first]
            yield from (first + others for others in _all_choices(left, sizes[1:]))


@lru_cache(maxsize=1)  # a table's coefficients often need the same samples
def _random_choices(n_units: int, n_chosen: int, count: int, seed: int) -> Ints:
    """Draw `count` ordered samples of the units, without replacement."""
    rng = np.random.default_rng([seed, n_units])
    return np.array([rng.choice(n_units, n_chosen, replace=False) for _ in range(count)])
