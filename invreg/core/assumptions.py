"""Look in the data for two failures of the tests' assumptions: skewed errors and lagged outcomes.

Sign flips assume symmetric errors. An estimate is a weighted sum of the errors, and with weights w
its skewness is that of the errors times ``sum(w**3) / sum(w**2)**1.5``. A balanced regressor
averages skewness out, and a skewed one, such as a rare treatment, does not.

The tests also assume that the regressors do not depend on the errors. `find_lag` recognises, by its
values, a regressor that is made from the outcome of other rows. Each of its rules asks for an exact
relation, so a regressor that merely predicts the outcome well does not meet it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units
from invreg.core.tolerances import CANCELLED, TIED_UNITS

_SAMPLED_ROWS = 1000  # an exact relation shows in a sample of the rows
_ROUNDED = 1e-6  # values this close, relatively, may be one value stored in single precision


# Skewed errors


@dataclass(frozen=True, eq=False)
class Skewness:
    """The evident skewness of each outcome's errors, in single rows and in the clusters' means."""

    units: Units
    by_row: Floats
    by_cluster: Floats
    residuals: Floats  # of shape (outcomes, rows)

    @classmethod
    def of(cls, outcomes: Floats, residuals: Floats, units: Units) -> "Skewness":
        by_row = _evident_skewness(residuals, is_discrete(outcomes))
        by_cluster = np.zeros(len(residuals))
        if not units.are_rows:
            totals = units.weighted_sums(np.ones(units.n_rows), residuals.T).T
            # Absorbed clusters leave totals that are rounding error.
            has_totals = np.abs(totals).max(axis=1) > 1e-6 * np.abs(residuals).max(axis=1)
            by_cluster = has_totals * _evident_skewness(totals / units.sizes, np.False_)
        return cls(units, by_row, by_cluster, residuals)

    def of_estimate(self, tested: Floats, permuted: Nuisance | None = None) -> Floats:
        """Return, by outcome, the skewness of the estimate along orthonormal `tested` columns.

        Permutations allow for skewness unless the errors' variances differ. For them, `permuted` is
        the span of the model, and the result is zero where nothing shows such a difference.
        """
        skewness = self.of_rows(tested)
        if permuted is not None:
            return skewness * self._is_heteroskedastic(tested, permuted)
        if self.units.are_rows:
            return skewness
        if 0 < (rank := tested.shape[1]) <= heuristics.AUTO_MAX_TESTED:
            squares = sum(self._of_scores(w) ** 2 for w in self._by_concentration(tested))
            skewness = np.maximum(skewness, np.sqrt(squares / rank))
        if not self.by_cluster.any():
            return skewness
        totals = self.units.weighted_sums(np.ones(len(tested)), tested)
        # A shock to a cluster matters only to a regressor that differs between clusters.
        between = np.square(totals).sum(axis=0) > heuristics.SKEWNESS_MIN_CLUSTER_VARIANCE
        return np.maximum(skewness, self.by_cluster * weight_skewness(totals[:, between]))

    def of_rows(self, tested: Floats) -> Floats:
        """Return, by outcome, the skewness that independent rows would give the estimate."""
        return self.by_row * weight_skewness(tested)

    def _by_concentration(self, tested: Floats) -> Floats:
        """Return the tested span's axes as rows, which part what few clusters carry from the rest.

        They do not depend on the basis. Axes that tie are not defined, and are left out.
        """
        if tested.shape[1] == 1:
            return tested.T
        leverages = self.units.means(np.square(tested).sum(axis=1, keepdims=True))
        sizes, axes = np.linalg.eigh(tested.T @ (leverages * tested))
        gaps = np.diff(sizes, prepend=-np.inf, append=np.inf)
        return (tested @ axes[:, np.minimum(gaps[:-1], gaps[1:]) > TIED_UNITS * sizes[-1]]).T

    def _of_scores(self, w: Floats) -> Floats:
        """Return the skewness that the clusters' scores ``w_c'e_c`` give an estimate.

        Scores can be skewed where rows and means are not: as changes over time, beside effects that
        absorb the means, or because large clusters differ from small ones. A score is divided by
        its rows' typical weight. The few clusters with large weights are set against the others,
        and so their weights have the opposite sign.
        """
        squares = self.units.sum(w * w) / self.units.sizes
        is_live = squares > TIED_UNITS * squares.max()
        is_large = squares > np.average(squares[is_live], weights=self.units.sizes[is_live])
        weights = (np.where(is_large, 1, -1) * np.sqrt(squares))[is_live]
        scores = self.units.weighted_sums(w, self.residuals.T)[is_live].T / weights
        sizes = self.units.sizes[is_live]
        is_expected = (
            np.abs(_rank_correlation_z(scores / sizes, sizes)) > heuristics.SKEWNESS_EVIDENT_Z
        )
        return _evident_skewness(scores, is_expected) * weight_skewness(weights[:, None])

    def _is_heteroskedastic(self, tested: Floats, model: Nuisance) -> Bools:
        """Tell whether the rows of high partial leverage evidently have the larger errors."""
        leverages = np.square(tested).mean(axis=1)
        # A small group without events shows no variance, but rows with the same controls do. So
        # the partial leverages are also used as the controls predict them.
        predicted = leverages - model.residualize(leverages)
        predicted -= tested @ (predicted @ tested)

        def is_larger(sizes: Floats, weights: Floats, ratio: float) -> Bools:
            weights = weights - weights.mean()
            excess, noise = sizes @ weights, sizes.std(axis=1) * np.linalg.norm(weights)
            is_large = excess > (ratio - 1) * sizes.mean(axis=1)
            return is_large & (excess > heuristics.UNEQUAL_SPREAD_Z * noise)

        sizes = np.abs(self.residuals)
        in_squares = is_larger(np.square(sizes), predicted, heuristics.UNEQUAL_VARIANCE_RATIO)
        return in_squares | is_larger(sizes, leverages, heuristics.UNEQUAL_ABSOLUTE_RATIO)

    @property
    def may_matter(self) -> bool:
        """Whether any estimate can be skewed. Each has its own scores of the clusters."""
        return bool(self.by_row.any() or not self.units.are_rows)


def weight_skewness(weights: Floats) -> float:
    """Return ``|sum(w**3)| / sum(w**2)**1.5`` of one column, or its root mean square of several."""
    if not weights.shape[1]:
        return 0.0
    cubes, squares = (weights**2 * weights).sum(axis=0), np.square(weights).sum(axis=0)
    return float(np.sqrt(np.mean(cubes**2 / squares**3)))


def skewness_and_kurtosis(values: Floats) -> tuple[Floats, Floats]:
    """Return the absolute skewness and the kurtosis of each row, whose values are of order one."""
    centred = values - values.mean(axis=1, keepdims=True)
    scaled = centred / np.maximum(centred.std(axis=1, keepdims=True), CANCELLED)
    squares = scaled * scaled
    return np.abs(np.mean(squares * scaled, axis=1)), np.mean(squares * squares, axis=1)


def is_discrete(y: Floats) -> Bools:
    """Tell, along the last axis, whether outcomes have two values, or are counts that zero bounds.

    Whole numbers that lie far above zero, such as test scores, may well be symmetric.
    """
    low, high = y.min(axis=-1, keepdims=True), y.max(axis=-1, keepdims=True)
    is_count = ((y >= 0) & (y == np.round(y))).all(axis=-1)
    if is_count.any():
        is_count &= y.mean(axis=-1) < heuristics.COUNT_MAX_MEAN_IN_DEVIATIONS * y.std(axis=-1)
    return is_count | ((y == low) | (y == high)).all(axis=-1)


def _rank_correlation_z(values: Floats, sizes: Ints) -> Floats:
    """Return the z statistic of Spearman's correlation of each row of `values` with `sizes`."""
    if not np.ptp(sizes):
        return np.zeros(len(values))

    def centred_ranks(row: np.ndarray) -> Floats:
        """Values that differ only by rounding share their average rank."""
        order = np.argsort(row)
        codes = np.cumsum(np.diff(row[order], prepend=-np.inf) > TIED_UNITS * np.ptp(row)) - 1
        counts, ranks = np.bincount(codes), np.empty(len(row))
        ranks[order] = (np.cumsum(counts) - (counts + len(row)) / 2)[codes]
        return ranks / (np.linalg.norm(ranks) or 1.0)

    of_values = np.array([centred_ranks(row) for row in values])
    return np.asarray(of_values @ centred_ranks(1.0 * sizes) * np.sqrt(len(sizes) - 1))


def _evident_skewness(residuals: Floats, is_expected: Bools | np.bool_) -> Floats:
    """Return each outcome's absolute skewness, or zero where symmetric errors could explain it.

    Heavy symmetric tails give a large sample skewness by chance. So unless asymmetry `is_expected`,
    most of the extreme residuals must lie on one side.
    """
    largest = np.abs(residuals).max(axis=1, keepdims=True)
    scaled = residuals / np.where(largest > 0, largest, 1.0)
    skewness, _ = skewness_and_kurtosis(scaled)

    scaled -= np.median(scaled, axis=1, keepdims=True)
    n = scaled.shape[1]
    extreme = np.take_along_axis(scaled, np.argsort(-np.abs(scaled), axis=1), axis=1)
    tails = heuristics.SKEWNESS_MIN_TAIL * 2 ** np.arange(40)
    tails = tails[tails <= n // 2]
    z = np.cumsum(np.sign(extreme), axis=1)[:, tails - 1] / np.sqrt(tails)  # a sign test of each
    return skewness * (is_expected | (np.abs(z) > heuristics.SKEWNESS_EVIDENT_Z).any(axis=1))


# Lagged outcomes


@dataclass(frozen=True, eq=False)
class Lag:
    """A column that holds, in each of `rows`, the outcome of its row in `sources`."""

    column: int
    rows: Ints
    sources: Ints

    def stays_within(self, codes: Ints) -> bool:
        """Tell whether the column takes its values from rows of the same group."""
        share = np.mean(codes[self.rows] == codes[self.sources])
        return bool(share > heuristics.LAG_WITHIN_GROUP_SHARE)


def find_lag(y: Floats, X: Floats, groupings: Sequence[Ints]) -> Lag | None:
    """Return the first column that is made from y in other rows, of the series or of a unit."""
    if y.min() == y.max() or not X.shape[1]:
        return None
    if lag := _by_shared_values(y, X):
        return lag
    for codes in (*groupings, np.zeros(len(y), dtype=np.intp)):
        # Units are numbered as they first appear, so the lowest codes sample whole units.
        last = np.searchsorted(np.cumsum(np.bincount(codes)), _SAMPLED_ROWS)
        rows = np.flatnonzero(codes <= last)
        rows = rows[np.argsort(codes[rows], kind="stable")][: 2 * _SAMPLED_ROWS]
        sample = y[rows], X[rows], codes[rows]
        if lag := _by_row_order(*sample) or _by_past_values(*sample) or _by_value_counts(*sample):
            return Lag(lag.column, rows[lag.rows], rows[lag.sources])
    return None


def _by_shared_values(y: Floats, X: Floats) -> Lag | None:
    """Find a continuous outcome's own values in a column, whatever the order of the rows."""
    order = np.argsort(y)
    ordered, rows = y[order], np.arange(0, len(y), -(-len(y) // _SAMPLED_ROWS))
    gaps = np.diff(ordered)
    is_untied = np.append(gaps, 1) * np.append(1, gaps) > 0
    # On a grid that the outcome fills, such as ranks, any column can match it.
    if (
        is_untied.mean() < heuristics.LAG_UNTIED_SHARE
        or np.median(gaps) < heuristics.LAG_GAP_RATIO * gaps[gaps > 0].min()
    ):
        return None
    values = X[rows]
    slack = _ROUNDED / 8 * np.abs(values)
    places = np.minimum(np.searchsorted(ordered, values - slack), len(y) - 1)
    matched = (np.abs(ordered[places] - values) <= slack) & (order[places] != rows[:, None])
    matched &= is_untied[places]
    enough = max(heuristics.LAG_COPIED_SHARE * len(rows), heuristics.LAG_MIN_PAIRS)
    for j in np.flatnonzero(matched.sum(axis=0) >= enough):
        sources = order[places[matched[:, j], j]]
        if len(np.unique(sources)) > heuristics.LAG_DISTINCT_SHARE * len(sources):
            return Lag(int(j), rows[matched[:, j]], sources)
    return None


def _by_row_order(y: Floats, X: Floats, codes: Ints) -> Lag | None:
    """Find a column that follows the outcome of a neighbouring row, rescaled or transformed."""
    for lag in (1, -1, 2, -2):
        sources = np.arange(2, len(y) - 3)
        rows = sources + lag
        is_inside = codes[np.minimum(rows, sources)] == codes[np.maximum(rows, sources) + 1]
        rows, sources = rows[is_inside], sources[is_inside]
        step = y[sources + 1] - y[sources]
        is_lag = _moves_with(X[rows + 1] - X[rows], step)
        # A column that follows the outcome of its own row is no lag.
        is_lag &= ~_moves_with(X[sources + 1] - X[sources], step)
        if is_lag.any():
            return Lag(int(is_lag.argmax()), rows, sources)
    # The outcome may be the change in a level whose starting value is a regressor.
    earlier = np.flatnonzero(codes[1:] == codes[:-1])
    for sources, rows in (earlier, earlier + 1), (earlier + 1, earlier):
        if (is_lag := _moves_with(X[rows] - X[sources], y[sources])).any():
            return Lag(int(is_lag.argmax()), rows, sources)
    return None


def _moves_with(changes: Floats, steps: Floats) -> Bools:
    """Tell which columns change in proportion to `steps`, or always in their direction."""
    moved = steps != 0
    n_moved, counts = moved.sum(), np.unique(steps[moved], return_counts=True)[1]
    # Steps that are mostly equal are in proportion to any trend.
    if (
        n_moved < heuristics.LAG_MIN_PAIRS
        or counts.max() > heuristics.LAG_MAX_EQUAL_STEP_SHARE * n_moved
    ):
        return np.zeros(changes.shape[1], dtype=bool)
    ratios = changes[moved] / steps[moved, None]
    typical = np.median(ratios, axis=0)
    # Gaps in a panel break the relation in some rows.
    is_typical = np.abs(ratios - typical) < heuristics.LAG_RATIO_MARGIN * np.abs(typical)
    is_proportional = is_typical.mean(axis=0) > heuristics.LAG_PROPORTIONAL_SHARE
    turns = min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0))
    is_monotone = np.abs(np.sign(ratios).mean(axis=0)) > heuristics.LAG_SIGN_AGREEMENT
    is_monotone &= turns >= 2 * heuristics.LAG_MIN_PAIRS
    n_stray = np.count_nonzero(changes[~moved], axis=0)
    seldom_strays = n_stray <= heuristics.LAG_MAX_STRAY_SHARE * n_moved
    # An outcome with few values, such as a staggered step, can match a few changes by chance.
    is_enough = max(int(turns), len(counts)) >= heuristics.LAG_MIN_PAIRS
    return (is_proportional | is_monotone) & seldom_strays & is_enough


def _by_past_values(y: Floats, X: Floats, codes: Ints) -> Lag | None:
    """Find an average of the last few outcomes, or a step in the last one such as "above zero"."""
    for window in heuristics.LAG_WINDOWS:
        rows = window + np.flatnonzero(codes[window:] == codes[:-window])
        if len(rows) < window + 2 * heuristics.LAG_MIN_PAIRS:
            break
        past = y[rows[:, None] - np.arange(1, window + 1)]
        basis, singular, _ = np.linalg.svd(past - past.mean(axis=0), full_matrices=False)
        # The past of a smooth or periodic outcome would span any trend or season.
        if singular[-1] > heuristics.LAG_MIN_SINGULAR_RATIO * singular[0]:
            centred = X[rows] - X[rows].mean(axis=0)
            explained = np.square(basis.T @ centred).sum(axis=0)
            varies = np.ptp(X[rows], axis=0) > 0
            enough = heuristics.LAG_EXPLAINED_SHARE * np.square(centred).sum(axis=0)
            if (is_lag := varies & (explained > enough)).any():
                return Lag(int(is_lag.argmax()), rows, rows - 1)

    def reversals(outcome: Floats) -> Ints:
        """Count each column's moves against its main direction, in the order of `outcome`."""
        changes = np.diff(X[rows[np.argsort(outcome)]], axis=0)
        return np.minimum((changes > 0).sum(axis=0), (changes < 0).sum(axis=0))

    rows = 1 + np.flatnonzero(codes[1:] == codes[:-1])
    by_current, by_last = reversals(y[rows]), reversals(y[rows - 1])
    is_lag = by_current >= heuristics.LAG_MIN_PAIRS
    is_lag &= by_last <= heuristics.LAG_MAX_REVERSAL_SHARE * by_current
    return Lag(int(is_lag.argmax()), rows, rows - 1) if is_lag.any() else None


def _by_value_counts(y: Floats, X: Floats, codes: Ints) -> Lag | None:
    """Find a discrete outcome's lag in shuffled rows: each unit has the same values, but one."""
    values, numbers = np.unique(y, return_inverse=True)
    n_units = int(codes.max()) + 1
    if n_units < heuristics.LAG_MIN_UNITS or len(values) > len(y) / 2:
        return None

    def counts_by_unit(numbered: Ints) -> Ints:
        cells = np.bincount(codes * len(values) + numbered, minlength=n_units * len(values))
        return cells.reshape(n_units, -1)

    places = np.minimum(np.searchsorted(values, X), len(values) - 1)
    pairs, in_outcome = np.flatnonzero(codes[1:] == codes[:-1]), counts_by_unit(numbers)
    for j in np.flatnonzero((values[places] == X).mean(axis=0) > heuristics.LAG_KNOWN_VALUE_SHARE):
        differs = np.bincount(codes, X[:, j] != y) >= heuristics.LAG_MIN_DIFFERING_ROWS
        unmatched = np.maximum(counts_by_unit(places[:, j]) - in_outcome, 0).sum(axis=1)[differs]
        # By chance, at most three in four such units would pass.
        if (
            len(unmatched) >= heuristics.LAG_MIN_UNITS
            and np.mean(unmatched <= 1) > heuristics.LAG_MATCHING_UNIT_SHARE
        ):
            return Lag(int(j), pairs + 1, pairs)
    return None


def feedback(errors: Floats, columns: Floats) -> Floats:
    """Estimate each column's bias, in standard errors, from its response to the last error.

    The rows are one series, in order of time. With the column's autocorrelation r, and the
    correlation c of its shocks with the last error, the bias is about
    ``c * sqrt((1 + r) / (1 - r) / n)`` (Stambaugh 1999). It is zero unless c is evident.
    """
    n, centred = len(errors), columns - columns.mean(axis=0)
    with np.errstate(all="ignore"):
        r = (centred[1:] * centred[:-1]).sum(axis=0) / np.square(centred[:-1]).sum(axis=0)
        shocks = centred[1:] - r * centred[:-1]
        products = errors[:-1, None] * (shocks - shocks.mean(axis=0))
        c = products.sum(axis=0) / np.linalg.norm(errors) / np.linalg.norm(shocks, axis=0)
        noise = np.linalg.norm(products, axis=0)
        is_evident = np.abs(products.sum(axis=0)) > heuristics.LAG_FEEDBACK_Z * noise
    r = np.clip(r + (1 + 3 * r) / n, 0, 1 - 1 / n)  # least squares understates it
    return np.where(is_evident, np.abs(c) * np.sqrt((1 + r) / (1 - r) / n), 0.0)
