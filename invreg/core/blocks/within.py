"""The power that a partition promises, from its blocks' information alone.

The weights of the block t-test, and the power that they promise, from the design alone.

Residualise the tested columns on each block's own rows of the controls.

The weighted estimates of one coefficient in each block, as functions of the outcome.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.intervals.block_t import critical_value
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.units import Units
from invreg.core.tolerances import BLOCK_NOISE_RANGE, EPS, SPANNED_SQUARE

LEVEL = 0.05
EFFECT = 3.0  # in standard deviations of the least-squares estimate
MIN_BLOCKS = 6  # five blocks give no two-sided p-value below 2/32
_SAMPLES = 96
_TURNS = 8
_FLIPS = 519  # with the identity, a multiple of 1 / LEVEL
_MOST_SAMPLED = 128

MIN_T_BLOCKS = 2


def predicted_power(shares: Floats) -> float:
    """Return the power against `EFFECT` at `LEVEL`, under normal errors of one variance.

    The estimate, the length of the blocks' residuals and their direction are independent. Given
    the direction, the test is a t-test with its own critical value, so few samples are enough.
    """
    from scipy.special import nctdtr, stdtrit

    shares = np.sort(shares[shares > 0])
    q, total = len(shares), shares.sum()
    if q < MIN_BLOCKS:
        return 0.0
    shift, effective = EFFECT * np.sqrt(total), total**2 / np.square(shares).sum()
    if effective >= heuristics.FLIPS_LIKE_T_FROM_BLOCKS or q > _MOST_SAMPLED:
        df = max(effective - 1, 1.0)
        return float(1 - nctdtr(df, shift, stdtrit(df, 1 - LEVEL / 2)))
    shares = shares / total
    noise, subsets = _samples(q)
    roots = np.sqrt(shares)
    residuals = noise - np.outer(noise @ roots, roots)
    residuals *= np.sqrt((q - 1) / np.square(residuals).sum(axis=1))[:, None]
    # A flip ties with the data where the null value equals the estimate from the flipped blocks,
    # or from the others.
    inside = (shares @ subsets)[:, None]
    sums = (residuals * roots).reshape(len(subsets), -1, q) @ subsets
    ends = np.maximum(sums / inside, sums / (inside - 1)).reshape(_SAMPLES, -1)
    beyond = int(LEVEL * (ends.shape[1] + 1)) - 1
    critical = -np.partition(-ends, beyond, axis=1)[:, beyond]
    return float(1 - np.nan_to_num(nctdtr(q - 1, shift, critical), nan=1.0).mean())


@lru_cache(maxsize=16)
def _samples(q: int) -> tuple[Floats, Floats]:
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
    # Turning the blocks round gives the samples different flips, whose errors average out.
    turned = [np.roll(subsets.T, turn, axis=0) for turn in range(_TURNS)]
    return rng.standard_normal((_SAMPLES, q)), np.array(turned, dtype=float)


def best_weights(shares: Floats) -> tuple[Floats, float]:
    """Return a weight for each block's estimate, and the power, given the blocks' information.

    An estimate from little information would swamp the others' variance. But unequal weights
    spread the scores apart as the effect grows, so they are only for tests with many blocks.
    """
    shares = shares.round(12)  # so that rounding does not rank equal blocks
    best = 1.0 * (shares > 0)
    power = plain = t_power(shares, best)
    for count in dict.fromkeys(
        np.count_nonzero(shares > weak * shares.max()) for weak in heuristics.BLOCK_T_WEAK_CUTOFFS
    ):
        if count < MIN_T_BLOCKS:
            break
        kept = shares >= np.sort(shares)[-count]
        for exponent in heuristics.BLOCK_T_WEIGHT_EXPONENTS:
            weights = kept * (shares / shares.max()) ** exponent
            spread = weights[kept].std(ddof=1) / np.sqrt(count)
            if weights[kept].mean() <= spread * critical_value(
                heuristics.BLOCK_T_BOUNDED_LEVEL, count
            ):
                break
            if (found := t_power(shares, weights)) > max(
                power, plain + heuristics.BLOCK_T_MIN_GAIN
            ) + 1e-6:
                best, power = weights, found
    return best, power


def t_power(shares: Floats, weights: Floats, level: float = LEVEL) -> float:
    """Return the power against `EFFECT` at `level`, under normal errors of one variance.

    The test rejects where a quadratic form in the scores is positive. That form has one positive
    term, and Satterthwaite's approximation of the others makes the ratio a noncentral t.
    """
    from scipy.special import nctdtr

    shares, weights = shares[weights > 0], weights[weights > 0]
    q = len(shares)
    if q < MIN_T_BLOCKS:
        return 0.0
    square, scales = critical_value(level, q) ** 2, weights / np.sqrt(shares)
    form = np.outer(scales, scales) - np.diag(q * square / (square + q - 1) * scales**2)
    sizes, axes = np.linalg.eigh(form)
    shifts = EFFECT * np.sqrt(shares) @ axes
    mean = -sizes[:-1] @ (1 + shifts[:-1] ** 2)
    df = mean**2 / (sizes[:-1] ** 2 @ (1 + 2 * shifts[:-1] ** 2))
    with np.errstate(all="ignore"):
        power = 1 - nctdtr(df, abs(shifts[-1]), np.sqrt(mean / sizes[-1]))
    return float(np.nan_to_num(power))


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


@dataclass(frozen=True, eq=False)
class BlockScores:
    """Block j's score of a vector v is ``weights[j] * A_j'v / A_j'A_j``."""

    blocks: Units
    loadings: Floats  # each row's factor in its block's score
    weights: Floats  # zero for a block that is left out
    shares: Floats  # of the information; zero for those too

    @classmethod
    def of(cls, within: Floats, codes: Ints, equal_weights: bool) -> "BlockScores":
        """Take the one column A of `within_blocks`."""
        shares = information(within, codes)
        weights = 1.0 * (shares > 0) if equal_weights else best_weights(shares)[0]
        factors = weights / np.where(shares > 0, shares, 1.0)
        loadings = within[:, 0] * factors[codes]
        return cls(Units(len(codes), codes), loadings, weights, shares * (weights > 0))

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.weights))

    def __call__(self, vectors: Floats) -> Floats:
        """Return the (vectors, blocks) scores of (vectors, rows), for the blocks that are used."""
        return self.blocks.weighted_sums(self.loadings, vectors.T)[self.weights > 0].T
