"""How a linear estimate changes when each unit is left out.

All vectors are weighted, which means that each row is multiplied by the root of its weight. The
estimate is ``w'y``, and its deviation for unit c is ``P_c'y``.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.assumptions import weight_skewness
from invreg.core.jackknife.arms import arms_of
from invreg.core.linalg.projections import BlockFunction, Nuisance, pseudo_inverse
from invreg.core.linalg.units import Units
from invreg.core.tolerances import TIED_UNITS


class LinearEstimate(ABC):
    """An estimate and its deviations. Vectors are stacked as rows."""

    # Whether the top unit outweighs the others in an average of effects that may differ.
    has_dominant_effect = False

    def __init__(self, w: Floats, units: Units, root_weights: Floats, treatments: Bools | None):
        self.w, self.units, self.root_weights = w, units, root_weights
        self.treatments = treatments  # (rows, columns), if the estimate is of 0/1 regressors
        self.variances = units.sum(w * w)  # what each unit adds, if all errors have variance one

    @property
    def treated(self) -> Bools | None:
        """Mark the arm whose units matter most, such as the treated; None without two arms."""
        if self.treatments is None or not np.ptp(arms := arms_of(self.treatments, self.units)):
            return None
        means = np.bincount(arms, self.variances) / np.maximum(np.bincount(arms), 1)
        return np.asarray(arms == means.argmax())

    @property
    def is_lopsided(self) -> bool:
        """Whether so few units are treated that their errors' skewness does not average out."""
        if (treated := self.treated) is None:
            return False
        is_live = self.variances > TIED_UNITS * self.variances.max()
        arms = [self.variances[side & is_live] for side in (treated, ~treated)]
        if not 0 < len(arms[0]) < len(arms[1]):
            return False
        sizes = [np.full(len(arm), np.sqrt(arm.mean())) for arm in arms]
        weights = np.append(sizes[0], -sizes[1])[:, None]
        return weight_skewness(weights) >= heuristics.AUTO_SKEWED_CLUSTERS

    @abstractmethod
    def residuals(self, vectors: Floats) -> Floats:
        """Return what is left of each vector once the whole model has been fitted."""

    @abstractmethod
    def deviations(self, vectors: Floats) -> Floats:
        """Return the (vectors, units) deviations."""

    @abstractmethod
    def deviation_variances(self) -> Floats:
        """Return ``P_c'P_c`` for each unit."""

    @abstractmethod
    def largest_changes(self) -> tuple[Ints, Floats]:
        """Return the units that matter most, and a column P_c for each of them."""


class Coefficient(LinearEstimate):
    """A least-squares estimate, whose deviations need no refit: ``P_c = M_(.c) M_cc^+ w_c``.

    M projects off the `model`, which is the span of all the columns.
    """

    def __init__(
        self,
        w: Floats,
        units: Units,
        root_weights: Floats,
        model: Nuisance,
        treatments: Bools | None = None,
    ):
        super().__init__(w, units, root_weights, treatments)
        self._model = model

    @cached_property
    def _kernel(self) -> Floats:
        return BlockFunction(self._model, self.units, pseudo_inverse)(self.w[:, None])[:, 0]

    def residuals(self, vectors: Floats) -> Floats:
        return self._model.residualize(vectors)

    def deviations(self, vectors: Floats) -> Floats:
        return self.units.weighted_sums(self._kernel, self.residuals(vectors).T).T

    def deviation_variances(self) -> Floats:
        return self.units.sum(self.w * self._kernel)

    def largest_changes(self) -> tuple[Ints, Floats]:
        largest = largest_units(self.deviation_variances(), heuristics.JACKKNIFE_EXACT_UNITS)
        changes = np.empty((len(self.w), len(largest)))
        for j, unit in enumerate(largest):
            changes[:, j] = self.residuals(self._kernel * (self.units.codes == unit))
        return largest, changes


def largest_units(sizes: Floats, at_most: int) -> Ints:
    """Return the units of the largest `sizes`. Those that tie for the last place are left out."""
    bar = np.partition(sizes, -at_most - 1)[-at_most - 1] if len(sizes) > at_most else 0.0
    return np.flatnonzero(sizes > bar + TIED_UNITS * sizes.max())
