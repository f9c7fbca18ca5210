"""Residualise the tested columns on each block's own rows of the controls."""

from dataclasses import dataclass

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.linear.algebra import column_norms
from invreg.inference.linear.least_squares import LeastSquares
from invreg.inference.linear.null_split import NullSplit
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import BLOCK_NOISE_RANGE, EPS, SPANNED_SQUARE


@dataclass(frozen=True, eq=False)
class Layout:
    """A hypothesis on weighted rows. It holds no outcome and no null value.

    `tested`, `controls` and the dummies of `levels` are orthonormal together. Row i has
    `level_values[i]` in the dummy `levels[i]`.
    """

    tested: Floats
    controls: Floats
    units: Ints
    levels: Ints | None
    level_values: Floats | None
    noise: float  # the length below which a combination of `controls` is rounding error

    @classmethod
    def of_split(cls, regression: LeastSquares, split: NullSplit, units: Ints) -> "Layout":
        effects, basis = regression.effects.with_one_factor(), regression.basis
        controls = np.hstack([effects.basis, basis @ split.nuisance])
        levels, values = (
            (effects.factor.codes, effects.factor.values) if effects.factor else (None, None)
        )
        # Nearly collinear columns leave more rounding error in their basis.
        weakest = column_norms(regression.coordinates.T).min(initial=1.0)
        noise = float(np.clip(100 * EPS / weakest, *BLOCK_NOISE_RANGE))
        return cls(basis @ split.tested, controls, units, levels, values, noise)


def within_blocks(layout: Layout, blocks: Ints) -> Floats:
    """Return A, whose rows in each block are at right angles to that block's controls.

    `blocks` has a code for each row. Blocks without information come back as exact zeros.
    """
    p = layout.controls.shape[1]
    columns = _without_levels(np.hstack([layout.controls, layout.tested]), layout, blocks)
    loadings = np.zeros_like(layout.tested)
    for _, rows in Units(len(blocks), blocks).batches:
        if not rows.size:
            continue
        part = columns[rows]
        left = part[:, :, p:]
        if p:
            # Gram matrices would square the noise, and hide controls that a block barely has.
            axes, lengths, _ = np.linalg.svd(part[:, :, :p], full_matrices=False)
            axes *= (lengths > layout.noise)[:, None, :]
            for _ in range(2):  # the second pass removes the first one's rounding error
                left = left - axes @ (axes.transpose(0, 2, 1) @ left)
        loadings[rows] = left
    # A short axis magnifies what rounding left of the levels in it.
    loadings = _without_levels(loadings, layout, blocks)
    loadings[information(loadings, blocks)[blocks] < SPANNED_SQUARE] = 0.0
    return loadings


def information(loadings: Floats, blocks: Ints) -> Floats:
    """Return each block's share of what least squares knows about the tested columns."""
    return np.bincount(blocks, np.square(loadings).mean(axis=1)).astype(float)


def _without_levels(columns: Floats, layout: Layout, blocks: Ints) -> Floats:
    """Project off a dummy for each level in each block, so that no effect spans two blocks."""
    if layout.levels is None or layout.level_values is None:
        return columns
    from scipy.sparse import csr_array

    cells = np.unique(layout.levels * (blocks.max() + 1) + blocks, return_inverse=True)[1]
    lengths = np.sqrt(np.bincount(cells, np.square(layout.level_values)))
    dummies = csr_array((layout.level_values / lengths[cells], cells, np.arange(len(cells) + 1)))
    return columns - dummies @ (dummies.T @ columns)
