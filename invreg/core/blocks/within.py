"""What a given partition into blocks yields: each block's scores, its information, and the power.

`within_blocks` residualises the tested columns on each block's own rows of the controls, which
gives the columns A. `BlockScores` turns those into weighted estimates for the block t-test.
`predicted_power` and `t_power` give the power of the flips and of the t-test from the blocks'
`information` alone, so that blocks and weights can be chosen without seeing the outcome.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.intervals.block_t import critical_value
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.units import Units
from invreg.core.tolerances import BLOCK_NOISE_RANGE, EPS, SPANNED_SQUARE

LEVEL = 0.05
MIN_BLOCKS = 6  # five blocks give no two-sided p-value below 2/32
MIN_T_BLOCKS = 2
SAME_POWER = 1e-6  # powers this close are equal; it is far above rounding error

# The flips' power is simulated, for up to _MAX_SIMULATED_BLOCKS blocks.
_MAX_SIMULATED_BLOCKS = 128
_SAMPLES = 96  # vectors of normal scores
_FLIPS = 519  # with the identity, a multiple of 1 / LEVEL
_ROTATIONS = 8  # cyclic shifts of those flips


@dataclass(frozen=True, eq=False)
class Layout:
    """The tested columns and the controls on weighted rows, without any outcome or null value.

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
        factor = effects.factor
        levels, values = (factor.codes, factor.values) if factor else (None, None)
        # Nearly collinear columns leave more rounding error in their basis.
        weakest = column_norms(regression.coordinates.T).min(initial=1.0)
        noise = float(np.clip(100 * EPS / weakest, *BLOCK_NOISE_RANGE))
        return cls(basis @ split.tested, controls, units, levels, values, noise)


def within_blocks(layout: Layout, blocks: Ints) -> Floats:
    """Return A, the tested columns residualised on the controls within each block.

    `blocks` has a code for each row. Blocks without information come back as exact zeros.
    """
    p = layout.controls.shape[1]
    columns = _without_levels(np.hstack([layout.controls, layout.tested]), layout, blocks)
    loadings = np.zeros_like(layout.tested)
    for _, rows in Units(len(blocks), blocks).batches:
        if not rows.size:
            continue
        part = columns[rows]
        residuals = part[:, :, p:]
        if p:
            # Gram matrices would square the noise, and hide controls that a block barely has.
            axes, lengths, _ = np.linalg.svd(part[:, :, :p], full_matrices=False)
            axes *= (lengths > layout.noise)[:, None, :]
            for _ in range(2):  # the second pass removes the first one's rounding error
                residuals = residuals - axes @ (axes.transpose(0, 2, 1) @ residuals)
        loadings[rows] = residuals
    # A nearly absent control magnifies the rounding error along the levels, so remove them again.
    loadings = _without_levels(loadings, layout, blocks)
    loadings[information(loadings, blocks)[blocks] < SPANNED_SQUARE] = 0.0
    return loadings


def information(loadings: Floats, blocks: Ints) -> Floats:
    """Return each block's fraction of the information on the tested columns."""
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


@dataclass(frozen=True, eq=False)
class BlockScores:
    """The t-test's scores. Block j's score of a vector v is ``weights[j] * A_j'v / A_j'A_j``."""

    blocks: Units
    loadings: Floats  # each row's factor in its block's score
    weights: Floats  # zero for a block that is left out
    shares: Floats  # each block's information; also zero for a block that is left out

    @classmethod
    def of(cls, within: Floats, codes: Ints, equal_weights: bool) -> "BlockScores":
        """Build them from the single column A that `within_blocks` gives."""
        info = information(within, codes)
        weights = 1.0 * (info > 0) if equal_weights else best_weights(info)[0]
        factors = weights / np.where(info > 0, info, 1.0)
        loadings = within[:, 0] * factors[codes]
        return cls(Units(len(codes), codes), loadings, weights, info * (weights > 0))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.weights))

    def __call__(self, vectors: Floats) -> Floats:
        """Return the (vectors, blocks) scores of (vectors, rows), for the blocks that are used."""
        return self.blocks.weighted_sums(self.loadings, vectors.T)[self.weights > 0].T


def predicted_power(info: Floats) -> float:
    """Return the flips' power against the target effect at `LEVEL`, under i.i.d. normal errors.

    The estimate, the length of the blocks' residuals and their direction are independent. Given
    the direction, the test is a t-test with its own critical value, so few samples are enough.
    """
    from scipy.special import nctdtr, stdtrit

    info = np.sort(info[info > 0])
    q, total = len(info), info.sum()
    if q < MIN_BLOCKS:
        return 0.0
    shift, effective = (
        heuristics.BLOCKS_TARGET_EFFECT * np.sqrt(total),
        total**2 / np.square(info).sum(),
    )
    if effective >= heuristics.FLIPS_LIKE_T_FROM_BLOCKS or q > _MAX_SIMULATED_BLOCKS:
        df = max(effective - 1, 1.0)
        return float(1 - nctdtr(df, shift, stdtrit(df, 1 - LEVEL / 2)))
    info = info / total
    noise, subsets = _simulation_inputs(q)
    roots = np.sqrt(info)
    residuals = noise - np.outer(noise @ roots, roots)
    residuals *= np.sqrt((q - 1) / np.square(residuals).sum(axis=1))[:, None]
    # A flip ties with the data where the null value equals the estimate from the flipped blocks,
    # or from the others.
    inside = (info @ subsets)[:, None]
    sums = (residuals * roots).reshape(len(subsets), -1, q) @ subsets
    ends = np.maximum(sums / inside, sums / (inside - 1)).reshape(_SAMPLES, -1)
    beyond = int(LEVEL * (ends.shape[1] + 1)) - 1
    critical = -np.partition(-ends, beyond, axis=1)[:, beyond]
    return float(1 - np.nan_to_num(nctdtr(q - 1, shift, critical), nan=1.0).mean())


@lru_cache(maxsize=16)
def _simulation_inputs(q: int) -> tuple[Floats, Floats]:
    """Return fixed normal scores, and the flips other than the identity, up to their sign."""
    from scipy.special import bdtr

    rng = np.random.default_rng(q)
    if 2 ** (q - 1) <= _FLIPS:
        subsets = np.arange(1, 2 ** (q - 1))[:, None] >> np.arange(q) & 1
    else:
        # Small subsets decide the test, so their number is fixed at its expectation.
        chances = (np.arange(_FLIPS) + 1) / (2 * _FLIPS + 2)
        sizes = np.maximum(np.searchsorted(bdtr(np.arange(q), q, 0.5), chances), 1)
        subsets = 1 * (rng.random((_FLIPS, q)).argsort(axis=1) < sizes[:, None])
    # Rotating the blocks gives the samples different flips, whose errors average out.
    rotated = [np.roll(subsets.T, shift, axis=0) for shift in range(_ROTATIONS)]
    return rng.standard_normal((_SAMPLES, q)), np.array(rotated, dtype=float)


def t_power(info: Floats, weights: Floats, level: float = LEVEL) -> float:
    """Return the t-test's power against the target effect at `level`, under i.i.d. normal errors.

    The test rejects where a quadratic form in the scores is positive. That form has one positive
    term, and Satterthwaite's approximation of the others makes the ratio a noncentral t.
    """
    from scipy.special import nctdtr

    info, weights = info[weights > 0], weights[weights > 0]
    q = len(info)
    if q < MIN_T_BLOCKS:
        return 0.0
    square, scales = critical_value(level, q) ** 2, weights / np.sqrt(info)
    form = np.outer(scales, scales) - np.diag(q * square / (square + q - 1) * scales**2)
    sizes, axes = np.linalg.eigh(form)
    shifts = heuristics.BLOCKS_TARGET_EFFECT * np.sqrt(info) @ axes
    mean = -sizes[:-1] @ (1 + shifts[:-1] ** 2)
    df = mean**2 / (sizes[:-1] ** 2 @ (1 + 2 * shifts[:-1] ** 2))
    with np.errstate(all="ignore"):
        power = 1 - nctdtr(df, abs(shifts[-1]), np.sqrt(mean / sizes[-1]))
    return float(np.nan_to_num(power))


def best_weights(info: Floats) -> tuple[Floats, float]:
    """Return a weight for each block's estimate, and the power, given the blocks' information.

    An estimate from little information would swamp the others' variance. But unequal weights
    spread the scores apart as the effect grows, so they are only for tests with many blocks.
    """
    info = info.round(12)  # so that rounding does not rank equal blocks
    best = 1.0 * (info > 0)
    best_power = equal_power = t_power(info, best)
    counts = (np.count_nonzero(info > cut * info.max()) for cut in heuristics.BLOCK_T_WEAK_CUTOFFS)
    for count in dict.fromkeys(counts):
        if count < MIN_T_BLOCKS:
            break
        kept = info >= np.sort(info)[-count]
        for exponent in heuristics.BLOCK_T_WEIGHT_EXPONENTS:
            weights = kept * (info / info.max()) ** exponent
            # Far from the estimate, t tends to that of the weights themselves, which must reject.
            spread = weights[kept].std(ddof=1) / np.sqrt(count)
            critical = critical_value(heuristics.BLOCK_T_BOUNDED_LEVEL, count)
            if weights[kept].mean() <= spread * critical:
                break
            power = t_power(info, weights)
            if power > max(best_power, equal_power + heuristics.BLOCK_T_MIN_GAIN) + SAME_POWER:
                best, best_power = weights, power
    return best, best_power
