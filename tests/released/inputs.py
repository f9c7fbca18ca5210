"""The data and the models on which the release was recorded."""

import inspect
from functools import cache

import numpy as np
import pandas as pd

import invreg

GENES = [f"w{j}" for j in range(40)]
SETS = {"few": GENES[:3], "some": GENES[2:12], "all": GENES, "stray": ["w5", "w30", "absent"]}


class PairSwaps:
    """Swap the rows within each of the pairs (0, 1), (2, 3), ..., and flip the pairs' signs."""

    def sample(self, n, rng):
        return rng.integers(2, size=(2, n // 2))

    def apply(self, element, v):
        swapped, flipped = element[:, :, None]
        pairs = v.reshape(-1, 2)
        return (np.where(swapped, pairs[:, ::-1], pairs) * (1 - 2 * flipped)).ravel()


class Rotations:
    """The cyclic shifts of the rows, which can be listed."""

    def sample(self, n, rng):
        return int(rng.integers(n))

    def apply(self, element, v):
        return np.roll(v, element)

    def elements(self, n):
        return range(n)


def largest_product(v, X):
    return float(np.abs(X.T @ v).max())


@cache
def frame(n=48):
    # numpy promises never to change the streams of RandomState, unlike those of Generator.
    random = np.random.RandomState(n)
    rows = np.arange(n)
    data = pd.DataFrame(random.standard_normal((n, 43)), columns=["x", "z", "u", *GENES])
    data["z"] += 0.5 * data.x
    data["spiky"] = np.where(rows == 3, 25, 1) * random.lognormal(size=n)
    data["g"], data["t"], data["many"] = rows // 6, rows % 6, rows // 2
    data["uneven"] = np.floor(np.sqrt(3 * rows)).astype(int)
    data["d"] = ((data.g < 3) & (data.t > 2)).astype(float)
    data["level"] = np.array(["a", "b", "c"], dtype=object)[random.permutation(n) % 3]
    data["w"] = random.uniform(0.5, 3, n)
    data["y"] = 1 + 0.4 * data.x + 0.3 * data.w0 + random.standard_t(4, n)
    data["gappy"] = data.u.where(rows % 11 != 5)
    return data


def unguarded(function, *args, **options):
    """Call an entry point, with `guard=False` if it takes that: the release had no guard."""
    if "guard" in inspect.signature(function).parameters:
        options["guard"] = False
    return function(*args, **options)


# Each is a formula, a number of rows and options.
MODELS = {
    "plain": ("y ~ x + z + u", 48, {}),
    "enumerated": ("y ~ x + z", 8, {"n_resamples": 999}),
    "no intercept": ("y ~ 0 + x + z", 24, {}),
    "leverage": ("y ~ x + z + spiky", 24, {}),
    "weights": ("y ~ x + z", 48, {"weights": "w"}),
    "clusters": ("y ~ x + z", 48, {"cluster": "many"}),
    "uneven clusters": ("y ~ x + z + spiky", 48, {"cluster": "uneven", "weights": "w"}),
    "panel": ("y ~ x + z + d", 48, {"cluster": "g", "absorb": ["g", "t"], "n_resamples": 999}),
    "absorbed": ("y ~ x + z", 48, {"absorb": "g", "weights": "w"}),
    "factor, gaps": ("y ~ x + z + C(level) + gappy + np.log(w)", 48, {}),
    "permutation": ("y ~ x + z + spiky", 24, {"invariance": "permutation"}),
    "all permutations": ("y ~ x + z", 6, {"invariance": "permutation", "n_resamples": 999}),
    "permutation in clusters": ("y ~ x + z", 48, {"invariance": "permutation", "cluster": "g"}),
    "both": ("y ~ x + z + u", 24, {"invariance": "both"}),
    "both in clusters": ("y ~ x + z", 48, {"invariance": "both", "cluster": "many"}),
    "custom": ("y ~ x + z", 24, {"invariance": PairSwaps(), "n_resamples": 49}),
    "custom, enumerated": ("y ~ x + z", 24, {"invariance": Rotations()}),
    "wide": (f"y ~ x + {' + '.join(GENES)}", 24, {}),
    "tall": ("y ~ x + z + u", 600, {}),
}


def fit(model, **overrides):
    formula, n, options = MODELS[model]
    options = {"n_resamples": 199, "rng": 7} | options | overrides
    return unguarded(invreg.ols_test, formula, frame(n), **options)


def fit_sets(formula="y ~ x", **options):
    options = {"n_resamples": 199, "rng": 7} | options
    return unguarded(invreg.ols_test_sets, formula, frame(), SETS, **options)
