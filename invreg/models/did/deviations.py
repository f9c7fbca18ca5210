"""How an average effect changes when each cluster is left out, for the worst-case jackknife."""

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
    would be for a plain mean of such clusters. `can_leave_out` is False if the estimate cannot do
    without one of the clusters.
    """

    def __init__(
        self, effects: Effects, aggregation: Floats, contrast: Contrast, is_unbalanced: bool
    ):
        self.has_dominant_effect = is_unbalanced
        panel, roots = effects.panel, np.sqrt(effects.panel.weights)
        units = Units(len(roots), panel.cluster)
        super().__init__(contrast.w / roots, units, roots, contrast.target[:, None])
        self._target, self._used = contrast.target, ~panel.treated | contrast.target
        is_placebo = (contrast.target & ~panel.treated).any()
        compared = ~panel.treated & ~contrast.target
        self._fit = TwoWayFit(panel, compared) if is_placebo else panel.untreated_fit

        shares = self.variances / self.variances.sum()
        self._large = np.flatnonzero(shares > heuristics.DID_REFITTED_SHARE + TIED_UNITS)
        self._changes = np.tile(self.w, (len(self._large), 1))
        self.can_leave_out = panel.count_clusters(contrast.target) > 1
        for change, cluster in zip(self._changes, self._large, strict=True):
            rows = panel.cluster != cluster
            if without := effects.rule(panel.take(rows), aggregation[rows]):
                change[rows] -= without.w / roots[rows]
            else:
                self.can_leave_out = False
        small = np.delete(shares, self._large)
        count = max(small.sum() ** 2 / (small @ small or 1.0), 2.0)
        self._inflation = count / (count - 1)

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
