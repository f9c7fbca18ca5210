"""The rows on which a test runs: the data's own, or fewer that give the same answers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg._typing import Floats
from invreg.inference.groups import Draws, SignFlips
from invreg.inference.leverage import BlockFunction, is_null
from invreg.inference.nuisance import Factor, Nuisance
from invreg.inference.regression import Regression
from invreg.inference.units import Units

# Up to this size, dummies that cross the units cost less than a pass over the rows in each draw.
_FEW_LEVELS = 32
_FEW_CELLS = 40_000_000


@dataclass(frozen=True, eq=False)
class Space:
    """A fit's bases and residuals, with the draws that act on their rows."""

    regression: Regression
    effects: Nuisance
    basis: Floats
    resid: Floats  # of unit length, or zero
    draws: Draws

    @classmethod
    def of_rows(cls, regression: Regression, draws: Draws) -> "Space":
        resid = regression.resid / (regression.resid_norm or 1.0)
        return cls(regression, regression.effects, regression.basis, resid, draws)

    @cached_property
    def exactly_fitted(self) -> BlockFunction:
        """The projection on the directions within single units that the model fits exactly."""
        return BlockFunction(self.effects.extended(self.basis), self.draws.units, is_null)

    def reduced(self) -> "Space":
        """Return a smaller space with the same inner products within each flipped unit."""
        draws = self.draws
        if not isinstance(draws, SignFlips):
            return self
        effects = _without_nested_levels(self.effects, draws.units)
        split = effects.basis.shape[1]
        width = split + self.basis.shape[1] + 1
        if effects.factor or draws.units.sizes.max() <= width:
            return Space(self.regression, effects, self.basis, self.resid, draws)
        rows, units = _compress([effects.basis, self.basis, self.resid[:, None]], draws.units)
        fewer = SignFlips(len(rows), units, draws.seed, draws.n_resamples)
        effects = Nuisance(rows[:, :split])
        return Space(self.regression, effects, rows[:, split:-1], rows[:, -1], fewer)


def _without_nested_levels(effects: Nuisance, units: Units) -> Nuisance:
    """Drop the dummies that lie within one unit: no flip can bring them back into a vector."""
    factor = effects.factor
    if factor is None:
        return effects
    some_unit = np.empty(factor.n_levels, dtype=np.intp)
    some_unit[factor.codes] = units.codes
    crosses = np.zeros(factor.n_levels, dtype=bool)
    crosses[factor.codes[some_unit[factor.codes] != units.codes]] = True
    n_levels = int(crosses.sum())
    if n_levels == 0:
        return Nuisance(effects.basis)
    codes = np.maximum(np.cumsum(crosses) - 1, 0)[factor.codes]
    crossing = Factor(codes, factor.values * crosses[factor.codes], n_levels)
    if n_levels <= _FEW_LEVELS and n_levels * units.n_rows <= _FEW_CELLS:
        return Nuisance(effects.basis).extended(crossing.dense())
    return Nuisance(effects.basis, crossing)


def _compress(parts: list[Floats], units: Units) -> tuple[Floats, Units]:
    """Replace each large cluster's rows by a square root of their Gram matrix."""
    pieces, codes = [], []
    for ids, rows in units.batches:
        block = np.concatenate([part[rows] for part in parts], axis=2)
        if block.shape[1] > block.shape[2]:
            squares, axes = np.linalg.eigh(block.transpose(0, 2, 1) @ block)
            block = np.sqrt(np.maximum(squares, 0))[:, :, None] * axes.transpose(0, 2, 1)
        pieces.append(block.reshape(-1, block.shape[2]))
        codes.append(np.repeat(ids, block.shape[1]))
    compressed = np.vstack(pieces)
    return compressed, Units(len(compressed), np.concatenate(codes))
