"""The family of normal errors over which the worst-case jackknife holds its level.

Units are independent, and are ranked by their share of the estimate's variance. A *pattern* gives
the top few of them, or all the treated ones, a multiple of the others' standard deviation. Within a
cluster, the rows are independent, or most of their variance is one shock to its level. The shock
may also be to its slope: with equal variances, or in any pattern if the estimate hardly depends on
the clusters' levels. With weights, the errors are of one size either before weighting or after it.

If one unit dominates an average of effects, its own effect shifts the deviations and not the
estimate's error. The two can cancel, so that a large error looks like agreement with the other
units. The family then also has patterns in which that unit's error in the deviations is independent
of its error in the estimate. In the limit, their tail is a third above that of the worst shift.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.jackknife.deviations import LinearEstimate
from invreg.core.jackknife.tails import Tails
from invreg.core.tolerances import TIED_UNITS

# The family is part of the guarantee, which the summaries and docs/methods.rst state.
TOP_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12)
NOISE_RATIOS = (0.1, 3.0, 10.0)
SHARED_VARIANCE = 0.9


@dataclass(frozen=True, eq=False)
class _Moments:
    """What independent units add to the moments of the estimate and of its deviations."""

    covariances: Floats  # by part: of the estimate, and the deviations of the largest units
    variances: Floats  # by unit: of the estimate
    n_patterns: int | None = None  # if they go with only the first few patterns

    def is_multiple_of(self, other: "_Moments") -> bool:
        ratio = self.variances.sum() / other.variances.sum()
        pairs = (self.covariances, other.covariances), (self.variances, other.variances)
        return all(np.abs(a - ratio * b).max() <= TIED_UNITS * np.abs(a).max() for a, b in pairs)


class Family:
    """The patterns of errors for one estimate, and the statistic's `tails` under them.

    Each of the top units is a *part* of its own, and the others share one part or two. A pattern
    is a variance for each part.
    """

    def __init__(self, estimate: LinearEstimate):
        self._estimate, units = estimate, estimate.units
        self._largest, changes = estimate.largest_changes()
        self._columns = np.column_stack([estimate.w, changes])
        group = self._first_of_two_groups()
        self.has_two_groups = group is not None
        group = estimate.treated if group is None else group

        top = self._top_units()
        self._parts = np.full(units.count, len(top)) + (0 if group is None else group)
        self._parts[top] = np.arange(len(top))
        self._n_parts = len(top) + 2
        patterns = [np.ones(self._n_parts)] + [
            np.where(np.arange(self._n_parts) < count, ratio**2, 1.0)
            for count in TOP_COUNTS
            for ratio in NOISE_RATIOS
            if count <= len(top)
        ]
        if group is not None:
            # The tail of two groups' plain means is convex in one group's share of the variance, so
            # its two limits cover any two variances.
            in_group = np.append(group[top], [False, True])
            others = [0.0] if self.has_two_groups else [ratio**-2 for ratio in NOISE_RATIOS[1:]]
            patterns += [np.where(side, 1.0, v) for side in (in_group, ~in_group) for v in others]
        self._first_decoupled = len(patterns)
        if estimate.has_dominant_effect:
            patterns += [np.append(ratio**2, patterns[0][1:]) for ratio in (1.0, *NOISE_RATIOS[1:])]
        self._patterns = np.array(patterns)

        self._moments: list[_Moments] = []
        for moments in self._within_units():
            if not any(moments.is_multiple_of(o) for o in self._moments if o.n_patterns is None):
                self._moments.append(moments)

    def tails(self, scales: Floats) -> Tails:
        """Return the tails of the statistic whose deviations are multiplied by `scales`.

        The first pattern has independent errors of one variance.
        """
        estimate, decoupled = self._estimate, self._first_decoupled
        # A small unit's deviation is nearly a multiple of its own term in the estimate.
        multiples = scales**2 * estimate.deviation_variances()
        multiples /= np.where(estimate.variances > 0, estimate.variances, np.inf)
        multiples[self._largest] = 0.0
        of_largest = np.append(1.0, scales[self._largest])
        covariances, means, squares = [], [], []
        for moments in self._moments:
            patterns = self._patterns[: moments.n_patterns]
            found = np.tensordot(patterns, moments.covariances, 1)
            found[decoupled:, 0, 1:] -= patterns[decoupled:, :1] * moments.covariances[0, 0, 1:]
            found[:, 1:, 0] = found[:, 0, 1:]
            covariances.append(found)
            small = multiples * moments.variances
            means.append(patterns @ np.bincount(self._parts, small, self._n_parts))
            squares.append(patterns**2 @ np.bincount(self._parts, small**2, self._n_parts))
        mean, square = np.concatenate(means), np.concatenate(squares)
        # These are Satterthwaite's degrees of freedom, less one for the small units' mean.
        df = np.maximum(mean**2 / np.where(square > 0, square, np.inf) - 1, 1.0)
        return Tails.of(np.concatenate(covariances) * np.outer(of_largest, of_largest), mean, df)

    def _within_units(self) -> Iterator[_Moments]:
        """Yield the moments under each kind of errors within a unit."""
        estimate, units = self._estimate, self._estimate.units
        roots, row_parts = estimate.root_weights, self._parts[units.codes]
        # Weights may be precisions, or may say nothing about the errors, as those of a survey do.
        for spreads in [np.ones(len(roots))] + [roots / roots.max()] * bool(np.ptp(roots)):
            columns = self._columns * spreads[:, None]
            independent = _Moments(self._by_part(columns, row_parts), units.sum(columns[:, 0] ** 2))
            yield independent
            if units.count == units.n_rows:
                continue
            sums = units.weighted_sums(np.ones(len(roots)), columns)
            yield self._with_shock(independent, sums)
            regressor = estimate.w / spreads
            slopes = units.weighted_sums(regressor / np.sqrt(np.mean(regressor**2)), columns)
            # Fixed effects absorb a shock to a cluster's level. One to its slope then stands for
            # errors that persist, and is as large in each cluster.
            if 2 * sums[:, 0] @ sums[:, 0] < independent.variances.sum():
                sizes = np.sqrt(units.sum(regressor**2) / units.sizes)
                sizes[sizes <= TIED_UNITS * sizes.max()] = np.inf
                sums = units.weighted_sums(regressor / sizes[units.codes], columns)
                yield self._with_shock(independent, sums)
            if not self.has_two_groups:
                yield replace(self._with_shock(independent, slopes), n_patterns=1)

    def _with_shock(self, independent: _Moments, sums: Floats) -> _Moments:
        """Move most of the variance to one shock in each cluster, which has these loadings."""
        own, shared = 1 - SHARED_VARIANCE, SHARED_VARIANCE
        return _Moments(
            own * independent.covariances + shared * self._by_part(sums, self._parts),
            own * independent.variances + shared * sums[:, 0] ** 2,
        )

    def _by_part(self, rows: Floats, parts: Ints) -> Floats:
        """Return the Gram matrix of each part's rows."""
        blocks = (rows[parts == part] for part in range(self._n_parts))
        return np.array([block.T @ block for block in blocks])

    def _top_units(self) -> Ints:
        """Rank the units with the largest shares, in an order that does not depend on their labels.

        Among tied units, the next is the one that is most involved in the same deviations as those
        before it. Units that tie on that too are interchangeable in any ordinary design.
        """
        estimate, units, changes = self._estimate, self._estimate.units, self._columns[:, 1:]
        shares = estimate.variances / estimate.variances.max()
        totals = units.sum(estimate.w * estimate.root_weights) ** 2
        # At first no unit has been ranked, and all of them stand in, with a small weight.
        overlaps, ranked = 1e-3 * changes.T @ changes, []
        for place in range(min(TOP_COUNTS[-1], units.count - 1)):
            tied: Ints = np.flatnonzero(shares >= shares.max() - TIED_UNITS)
            if len(tied) > 1:
                rows = np.flatnonzero(np.isin(units.codes, tied))
                by_row = np.einsum("ij,ij->i", changes[rows] @ overlaps, changes[rows])
                involvement = np.bincount(units.codes[rows], by_row, units.count)
                scale = np.trace(overlaps) * estimate.variances.max()
                tied = _largest_of(tied, involvement, scale)
                tied = _largest_of(tied, totals, estimate.variances.max() * units.sizes.max())
                tied = _largest_of(tied, units.sizes, 0.0)
            ranked.append(tied[0])
            shares[tied[0]] = -np.inf
            own = changes[units.codes == tied[0]]
            overlaps += own.T @ own / (place + np.pi)  # no two sums of these weights are equal
        return np.array(ranked, dtype=np.intp)

    def _first_of_two_groups(self) -> Bools | None:
        """Mark one group's units, if the estimate compares the plain means of two groups.

        Leaving a unit out must then change its own group's mean, and nothing else.
        """
        estimate, units = self._estimate, self._estimate.units
        if not len(self._largest):
            return None
        changes, slack = self._columns[:, 1:], TIED_UNITS * estimate.variances.max()
        group = units.sum(changes[:, 0] ** 2) > slack * TIED_UNITS
        others = ~group & (estimate.variances > slack)
        expected = np.zeros(units.count)
        for members in (group, others):
            if (count := members.sum()) < 2 or np.ptp(estimate.variances[members]) > slack:
                return None
            expected[members] = estimate.variances[members] * count / (count - 1)
            for j in np.flatnonzero(members[self._largest]):
                is_own = np.arange(units.count) == self._largest[j]
                by_unit = (count * is_own - members) / (count - 1)
                if np.square(changes[:, j] - estimate.w * by_unit[units.codes]).sum() > slack:
                    return None
        return group if np.abs(estimate.deviation_variances() - expected).max() <= slack else None


def _largest_of(units: Ints, values: Floats | Ints, scale: float) -> Ints:
    """Keep the units whose value is the largest among them, up to rounding at this `scale`."""
    return units[values[units] >= values[units].max() - TIED_UNITS * scale]
