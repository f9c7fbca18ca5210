"""Simulated data, and bounds for simulated rates."""

import numpy as np
import pandas as pd
from scipy.stats import binom

INVARIANCES = ["sign", "permutation", "both"]
METHODS = ["studentized", "residual", "wild", "paired"]


def sample(n=40, clusters=8, seed=0):
    """Skewed, correlated regressors and heavy-tailed errors, in unsorted clusters of any size."""
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.6, (n, 4)) + rng.standard_normal((n, 1))
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    frame["g"] = rng.permutation(np.append(np.arange(clusters), rng.choice(clusters, n - clusters)))
    frame["w"] = rng.uniform(0.3, 3, n)
    frame["y"] = 1 + 0.4 * frame.x1 - frame.x3 + rng.standard_t(3, n)
    return frame


def panel(units=12, years=6, drop=0.0, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"unit": np.repeat(np.arange(units), years), "year": np.tile(np.arange(years), units)}
    )
    n, effect = len(frame), rng.standard_normal(units)[frame.unit]
    frame["region"] = frame.unit // 2
    frame["x1"], frame["x2"] = rng.standard_normal((2, n)) + effect
    frame["w"] = rng.uniform(0.3, 3, n)
    frame["y"] = 0.3 * frame.x1 + 2 * effect + 0.2 * frame.year + rng.standard_t(4, n)
    if drop:  # the first unit keeps a single row
        frame = frame[(rng.random(n) > drop) & (frame.unit > 0) | (frame.index == 0)]
    return frame.sample(frac=1, random_state=1)


def assert_rate(events, low, high):
    """Fail if the rate is outside [low, high] by more than chance gives once in 1,000 times."""
    count, n = int(np.sum(events)), len(events)
    least, most = binom.ppf(0.001, n, low), binom.ppf(0.999, n, high)
    assert least <= count <= most, f"{count} of {n}, but {least:.0f} to {most:.0f} were expected"
