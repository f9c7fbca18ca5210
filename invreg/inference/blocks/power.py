"""The power that a partition promises, from its blocks' information alone."""

from functools import lru_cache

import numpy as np

from invreg._typing import Floats

LEVEL = 0.05
EFFECT = 3.0  # in standard deviations of the least-squares estimate
MIN_BLOCKS = 6  # five blocks give no two-sided p-value below 2/32
_SAMPLES = 96
_TURNS = 8
_FLIPS = 519  # with the identity, a multiple of 1 / LEVEL
_MOST_SAMPLED = 128
_LIKE_T_FROM = 24  # effective blocks, from which the flips behave as a t-test does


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
    if effective >= _LIKE_T_FROM or q > _MOST_SAMPLED:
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
