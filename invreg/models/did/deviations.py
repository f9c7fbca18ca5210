"""How an average effect changes when each cluster is left out, for the worst-case jackknife."""

from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.jackknife.deviations import LinearEstimate
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIED_UNITS
from invreg.estimators.influence import Influence, shares_of
from invreg.models.did.effects import Effects
from invreg.models.did.panel import TwoWayFit
from invreg.models.did.rules import Contrast


class AverageEffect(LinearEstimate):
    """The estimate of one average, or of a difference between two.

    It is found again without each cluster that has a large share. A smaller cluster's deviation is
    its score, which is the first-order change, inflated as it would be for a plain mean of such
    clusters.
    """

    def __init__(
        self, effects: Effects, aggregation: Floats, contrast: Contrast, is_unbalanced: bool
    ):
        self.has_dominant_effect = is_unbalanced
        self._effects, self._aggregation = effects, aggregation
        panel, roots = effects.panel, np.sqrt(effects.panel.weights)
        units = Units(len(roots), panel.cluster)
        targets = np.column_stack([average.target for average in contrast.averages])
        super().__init__(contrast.w / roots, units, roots, targets)
        self._contrast, self._used = contrast, ~panel.treated | contrast.target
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
        count = self._effects.panel.count_clusters
        has_two = all(count(average.target) > 1 for average in self._contrast.averages)
        return has_two and bool(np.isfinite(self._changes).all())

    @cached_property
    def _changes(self) -> Floats:
        """The change in w without each large cluster; NaN if there is then no estimate."""
        changes = np.empty((len(self._large), len(self.w)))
        for change, cluster in zip(changes, self._large.tolist(), strict=True):
            change[:] = self.change_without(cluster)
        return changes

    def change_without(self, cluster: int) -> Floats:
        """Return w, less the w of the other clusters alone; NaN if they give no estimate."""
        rows = self._effects.panel.cluster != cluster
        return self.w - self._effects.weights_within(rows, self._aggregation) / self.root_weights

    def residuals(self, vectors: Floats) -> Floats:
        """Return the outcomes less the average effect, and less what the compared rows predict."""
        outcomes = vectors / self.root_weights
        for average in self._contrast.averages:
            outcomes -= np.outer(outcomes @ average.w, average.target)
        return np.array([self._fit.residuals(y) for y in outcomes]) * self._used * self.root_weights

    def first_order_deviations(self, vectors: Floats) -> Floats:
        if self._contrast.scores:
            return self._inflation * self._contrast.scores(vectors / self.root_weights)
        return self._inflation * self.units.weighted_sums(self.w, self.residuals(vectors).T).T

    def deviations(self, vectors: Floats) -> Floats:
        found = self.first_order_deviations(vectors)
        found[:, self._large] = vectors @ self._changes.T
        return found

    def deviation_variances(self) -> Floats:
        variances = self._inflation * self.variances
        variances[self._large] = np.square(self._changes).sum(axis=1)
        return variances

    def largest_changes(self) -> tuple[Ints, Floats]:
        return self._large, self._changes.T

    def influence(self, y: Floats) -> Influence:
        """Return how the estimate on an unweighted outcome changes without each cluster."""
        vector = (y - y.mean()) * self.root_weights
        changes = -self.first_order_deviations(vector[None]).T
        rough = Influence(changes, shares_of(self.variances)[:, None])
        return rough.refitted(lambda cluster: -self.change_without(cluster)[None] @ vector)
