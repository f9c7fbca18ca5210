"""Keep the error of a dominant unit out of the other units' residuals.

``e = My`` smears a dominant unit's error over all the others. Their scores then share its sign,
and flipping them apart makes one large error look like much independent evidence. The observed
statistic sees y only through M, so the draws may start from the residuals of any fit of Z. The
guard takes a weighted fit, in which units with a large share of the statistic count for nothing:

    W^(-1/2) H^w M^w W^(1/2) e

M^w projects off ``W^(1/2) Z``, so this is the same for e as for y, and linear in the null value.
"""

import numpy as np

from invreg._typing import Floats
from invreg.inference.linear.absorb import Nuisance
from invreg.inference.linear.leverage import BlockFunction, inverse_root
from invreg.inference.linear.units import Units

GUARDED_SHARE = 0.1  # a unit keeps its full weight up to this share
_STEEPNESS = 8  # steep, yet continuous, so that a p-value does not jump at the threshold
_LEAST_WEIGHT = 1e-6  # keeps the columns of Z that only dominant units identify


class Guard:
    """The map from restricted residuals to the vector that the draws transform."""

    def __init__(self, nuisance: Nuisance, units: Units, shares: Floats):
        weights = (GUARDED_SHARE / np.maximum(shares, GUARDED_SHARE)) ** _STEEPNESS
        self._roots = np.sqrt(np.maximum(weights, _LEAST_WEIGHT))[units.codes]
        self._weighted = nuisance.reweighted(self._roots)
        self._inflate = BlockFunction(self._weighted, units, inverse_root)

    def __call__(self, matrix: Floats) -> Floats:
        """Multiply a (rows, columns) matrix."""
        vectors = matrix.T * self._roots
        for _ in range(2):  # H^w magnifies the first pass's rounding error
            vectors = self._weighted.residualize(vectors)
        return self._inflate(vectors.T) / self._roots[:, None]
