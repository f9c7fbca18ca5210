"""Random fixed designs, for a wide search for those that break a test."""

from dataclasses import replace

import numpy as np
from calibration_designs import EVENTS, PANEL, PERIODS, Case, covariates, panel, regression

LAWS = ("normal", "lognormal", "Cauchy", "t(3)")


def between(random: np.random.RandomState, low: int, high: int) -> int:
    """Draw a whole number whose logarithm is uniform."""
    return int(np.exp(random.uniform(np.log(low), np.log(high + 1))))


def relative_sizes(random: np.random.RandomState, count: int) -> np.ndarray:
    spread = random.choice([0, 0.5, 1])
    return np.clip(random.lognormal(0, spread, count), 0.5, 8)


def rows(random: np.random.RandomState) -> Case:
    n = between(random, 12, 150)
    p = between(random, 1, n // 2)
    X = covariates(random, random.choice(LAWS), (n, p))
    X += random.choice([0, 1]) * X.mean(axis=1, keepdims=True)
    return regression("Rows", "", X, min(p, random.choice([1, 1, 2, 4])))


def dominated_rows(random: np.random.RandomState) -> Case:
    """A few rows stand out: by a rare dummy, by an interaction with it, or by large values."""
    n, few = between(random, 20, 120), random.randint(3, 11)
    X = random.standard_normal((n, between(random, 3, n // 4)))
    rare, kind = np.arange(n) < few, random.randint(3)
    if kind == 0:
        X[:, 0] = rare
    elif kind == 1:
        X[:, 0], X[:, 1] = rare * X[:, 2], rare
    else:
        X[:few, : random.randint(1, 4)] *= random.uniform(3, 10)
    return regression("Dominated rows", "", X, random.choice([1, 1, 2]))


def clusters(random: np.random.RandomState) -> Case:
    count, law = between(random, 6, 50), random.choice(LAWS)
    unit = np.repeat(np.arange(count), np.ceil(4 * relative_sizes(random, count)).astype(int))
    p = between(random, 1, min(12, count // 2))
    X = covariates(random, law, (count, p))[unit]
    X += random.choice([0, 1, 3]) * covariates(random, law, (len(unit), p))
    return regression("Clusters", "", X, min(p, random.choice([1, 1, 3])), unit)


def treated_clusters(random: np.random.RandomState) -> Case:
    count = between(random, 8, 40)
    sizes = PERIODS * np.ceil(relative_sizes(random, count) / 1.5).astype(int)
    data = panel(sizes, between(random, 3, min(count - 3, 14)))
    formula, tested = [
        ("y ~ d", ["d"]),
        ("y ~ d", ["d"]),
        ("y ~ e5 + e6 + e7", ["e5", "e6", "e7"]),
        (EVENTS, ["e0", "e1", "e2"]),
        (EVENTS, ["e4"]),
    ][random.randint(5)]
    return Case("Treated clusters", "", formula, data, tested, PANEL)


def random_case(seed: int) -> Case:
    kind = (rows, dominated_rows, clusters, treated_clusters)[seed % 4]
    return replace(kind(np.random.RandomState(seed)), name=f"Random design {seed}")
