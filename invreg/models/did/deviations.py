"""How an average effect changes when each cluster is left out, for the worst-case jackknife."""

from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.jackknife.deviations import LinearEstimate
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIED_UNITS
from invreg.models.did.effects import Contrast, Effects, TwoWayFit


class AverageEffect(LinearEstimate):
    """The estimate of one average. It is found again without each cluster that has a large share.

    A smaller cluster's deviation is its score, which is the first-order change, inflated as it
    would be for a plain mean of such clusters.
    """

    def __init__(
        self, effects: Effects, aggregation: Floats, contrast: Contrast, is_unbalanced: bool
    ):
        self.has_dominant_effect = is_unbalanced
        self._effects, self._aggregation = effects, aggregation
        panel, roots = effects.panel, np.sqrt(effects.panel.weights)
        units = Units(len(roots), panel.cluster)
        super().__init__(contrast.w / roots, units, roots, contrast.target[:, None])
        self._target, self._used = contrast.target, ~panel.treated | contrast.target
        is_placebo = (contrast.target & ~panel.treated).any()
        compared = ~panel.treated & ~contrast.target
        self._fit = TwoWayFit(panel, compared) if is_placebo else panel.untreated_fit

        shares = self.variances / self.variances.sum()
        self._large = np.flatnonzero(shares > heuristics.DID_REFITTED_SHARE + TIED_UNITS)
        small = np.delete(shares, self._large)
        count = max(small.sum() ** 2 / (small @ small or 1.0), 2.0)
        self._inflation = count / (count - 1)

    @property
    def can_leave_out(self) -> bool:
        """Whether the estimate can do without any one of the clusters."""
        has_two = self._effects.panel.count_clusters(self._target) > 1
        return has_two and bool(np.isfinite(self._changes).all())

    @cached_property
    def _changes(self) -> Floats:
        """The change in w without each large cluster; NaN if there is then no estimate."""
        panel, changes = self._effects.panel, np.tile(self.w, (len(self._large), 1))
        for change, cluster in zip(changes, self._large, strict=True):
            rows = panel.cluster != cluster
            without = self._effects.rule(panel.take(rows), self._aggregation[rows])
            change[rows] -= without.w / self.root_weights[rows] if without else np.nan
        return changes

    def residuals(self, vectors: Floats) -> Floats:
        """Return the outcomes less the average effect, and less what the compared rows predict."""
        outcomes = vectors / self.root_weights - np.outer(vectors @ self.w, self._target)
        return np.array([self._fit.residuals(y) for y in outcomes]) * self._used * self.root_weights

    def deviations(self, vectors: Floats) -> Floats:
        found = self._inflation * self.units.weighted_sums(self.w, self.residuals(vectors).T).T
        found[:, self._large] = vectors @ self._changes.T
        return found

    def deviation_variances(self) -> Floats:
        variances = self._inflation * self.variances
        variances[self._large] = np.square(self._changes).sum(axis=1)
        return variances

    def largest_changes(self) -> tuple[Ints, Floats]:
        return self._large, self._changes.T
