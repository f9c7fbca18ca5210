"""The studies of thresholds.py for the choices between algorithms and for the search for blocks.

Times are processor times, which show what a pool of threads costs, but not what it saves.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from calibration import LEVEL, fitted
from calibration_designs import Case, cases, covariates, regression
from exact import designs as exact_designs
from scipy.signal import lfilter
from scipy.special import chdtri, chndtr, chndtrinc
from thresholds import Measures, Study, Trial, only_for, timed

import invreg
from invreg.core.calibration import simulated_pvalues
from invreg.core.protocol import HypothesisTest
from invreg.estimators.calibration import patterns_of

BATCHES, BATCH_SIZE = 8, 500  # of simulated outcomes
EFFECT = 3  # in standard errors of least squares


# --- Choices between algorithms ---


def sample(rows: int, columns: int, size: int = 1, **levels: int) -> pd.DataFrame:
    """Return noise y, regressors from x0 on, units of `size` rows, and factors with `levels`."""
    rng = np.random.default_rng(0)
    names = ["y", *(f"x{j}" for j in range(columns))]
    data = pd.DataFrame(rng.standard_normal((rows, columns + 1)), columns=names)
    factors = {name: rng.permutation(rows) % count for name, count in levels.items()}
    return pd.concat([data, pd.DataFrame({"unit": np.arange(rows) // size, **factors})], axis=1)


def ols(
    rows: int,
    columns: int = 3,
    *,
    size: int = 1,
    factors: tuple[int, ...] = (),
    as_dummies: bool = False,
    tested: int = 1,
    interval: bool = False,
    draws: int = 9999,
    **options: Any,
) -> Measures:
    """Time a fit and a test, with clusters of `size` rows, and `factors` of so many levels."""
    levels = {f"f{j}": count for j, count in enumerate(factors)}
    data, terms = sample(rows, columns, size, **levels), [f"x{j}" for j in range(columns)]
    if as_dummies:
        terms += [f"C({name})" for name in levels]
    elif levels:
        options["absorb"] = list(levels)
    options |= {"cluster": "unit" if size > 1 else None, "n_resamples": draws, "rng": 0}

    def call() -> Measures:
        res = invreg.ols_test(f"y ~ {' + '.join(terms)}", data, **options)
        if not interval:
            return {"pvalue": res.partial_test(terms[:tested]).pvalue}
        row = res.summary_frame("x0").iloc[0]
        return {"pvalue": row["pvalue"], "lower": row["ci_lower"], "upper": row["ci_upper"]}

    return timed(call)


def poisson(rows: int) -> Measures:
    """Time a Poisson regression with two crossed effects."""
    data = sample(rows, 2, f=100, g=30)
    data["y"] = np.random.default_rng(1).poisson(3, rows)
    fit = partial(invreg.glm_test, "y ~ x0 + x1 | f + g", data, "poisson", rng=0)
    return timed(lambda: {"pvalue": fit().partial_test("x0").pvalue})


def outcomes(rows: int, count: int) -> Measures:
    """Time the tests of many outcomes, with few draws so that reading the table matters."""
    data = sample(rows, count)
    names = list(data.filter(like="x"))
    fit = partial(invreg.ols_test_outcomes, "~ y", data, names, "y", n_resamples=199, rng=0)
    return timed(lambda: {"pvalue": fit().table["pvalue"].mean()})


def sets(rows: int, width: int, controls: int, **options: Any) -> Measures:
    """Time the tests of 20 sets of `width` columns. The intercept counts among the controls."""
    data = sample(rows, 20 * width + controls - 1, size=2)
    names = list(data.filter(like="x"))
    members = {j: names[j * width : (j + 1) * width] for j in range(20)}
    formula = " + ".join(["y ~ 1", *names[20 * width :]])
    # A guarded statistic shares no vectors, and so has no choice to make.
    options |= {"guard": False, "rng": 0}
    fit = partial(invreg.ols_test_sets, formula, data, members, **options)
    return timed(lambda: {"pvalue": fit().table["pvalue"].mean()})


def workers(spells: int) -> Measures:
    """Time a model of 1,500 workers in 50 regions. Each has 16 rows at `spells` of 300 firms."""
    data = sample(24_000, 2, size=16)
    data["region"] = data["unit"] % 50
    data["firm"] = np.random.default_rng(1).integers(300, size=1500 * spells).repeat(16 // spells)
    fit = partial(invreg.ols_test, "y ~ x0 + x1 | unit + firm", data, cluster="region", rng=0)
    return timed(lambda: {"pvalue": fit().partial_test("x0").pvalue})


interval = partial(ols, interval=True)
permuted = partial(ols, invariance="permutation")
# For each threshold, this has the quantity that varies, its values, and the workload at a value.
# Most values are about 0.7 and 1.4 times the point where the algorithm changes, so that halving the
# threshold switches one workload and doubling it switches the other.
WORKLOADS: dict[str, tuple[str, tuple[int, ...], Callable[[int], Measures]]] = {
    "BULK_FROM_COLUMNS": ("outcomes", (140, 280), lambda k: outcomes(100, k)),
    "BULK_ROWS_PER_COLUMN": ("rows", (1750, 3500), lambda n: outcomes(n, 250)),
    "THREADS_FROM_CELLS": ("rows", (280, 560), lambda n: ols(n)),
    "GRAM_FROM_ROWS": ("rows", (350, 700), lambda n: ols(n, 50)),
    "GRAM_ROWS_PER_COLUMN": ("columns", (210, 420), lambda p: ols(600, p)),
    "ABSORB_FROM_LEVELS": ("levels", (70, 140), lambda m: ols(2000, factors=(m,), as_dummies=True)),
    "DENSE_EFFECTS_CELLS": (
        "rows",
        (14_000, 28_000),
        lambda n: ols(n, size=20, factors=(500, 200)),
    ),
    "DENSE_EFFECTS_FEW_LEVELS": (
        "levels",
        (70, 140),
        lambda m: ols(60_000, size=20, factors=(500, m)),
    ),
    # Dense columns above this threshold would need over 4 GB, so no workload lies there.
    "DENSE_EFFECTS_MAX_CELLS": (
        "rows",
        (520_000,),
        lambda n: ols(n, size=n // 100, factors=(500, 100)),
    ),
    "GLM_SPARSE_FROM_ROWS": ("rows", (1400, 2800), poisson),
    "DENSE_PRODUCT_FROM_SHARE": ("spells", (4, 8), workers),
    "COMPRESS_MAX_LEVELS": ("levels", (22, 45), lambda m: ols(20_000, size=400, factors=(m,))),
    "COMPRESS_MAX_CELLS": (
        "rows",
        (900_000, 1_400_000),
        lambda n: ols(n, size=n // 100, factors=(30,)),
    ),
    "EIGEN_SMALL_BLOCK": ("rows each", (34, 68), lambda m: ols(100 * m, size=m, factors=(100,))),
    "EIGEN_MAX_BLOCK": (
        "rows each",
        (90, 180),
        lambda m: ols(50 * m, 6, size=m, factors=(100,), tested=6),
    ),
    "LEVERAGE_FEW_COLUMNS": (
        "tested",
        (3, 6),
        lambda k: ols(4500, 6, size=90, factors=(100,), tested=k),
    ),
    "SERIES_FROM_UNITS": ("clusters", (350, 700), lambda m: ols(20 * m, 15, size=20)),
    "SERIES_FROM_RANK": ("columns", (6, 11), lambda p: ols(20_000, p, size=20)),
    "ROW_COST": ("levels", (70, 140), lambda m: ols(2000, factors=(m,))),
    "FAST_SUM_COST": (
        "levels",
        (350, 600),
        lambda m: ols(2000, factors=(m,), sampler="subgroup"),
    ),
    "SPARSE_FROM_UNITS": ("clusters", (700, 1400), lambda m: ols(5 * m, size=5, factors=(m,))),
    "SPARSE_ROWS_PER_CLUSTER": (
        "rows each",
        (2, 4),
        lambda m: ols(2500 * m, size=m, factors=(1200,)),
    ),
    "SPARSE_UNITS_PER_LEVEL": ("levels", (700, 1400), lambda m: ols(3000, factors=(m,))),
    "EXPAND_ROWS_PER_CONTROL": ("rows", (700, 1400), lambda n: permuted(n, 10)),
    "EXPAND_SPARE_CONTROLS": ("rows", (450, 800), lambda n: permuted(n, 2)),
    "EXPAND_FROM_SCORES": ("clusters", (22, 45), lambda m: ols(10 * m, size=10)),
    "SHARED_MAX_WIDTH": (
        "columns",
        (6, 11),
        lambda k: sets(100, k, 2, statistic="max", cluster="unit"),
    ),
    "SCATTER_FROM_ROWS": ("rows", (3500, 7000), lambda n: ols(n, 10, size=5)),
    "SHARED_SUMS_MAX_CONTROLS": ("controls", (3, 6), lambda p: sets(100, 5, p)),
    "LOOKUP_MAX_TERMS": ("columns", (11, 22), lambda p: ols(4000, p)),
    "LOOKUP_FROM_DRAWS": ("draws", (1399, 2799), lambda r: ols(5000, 5, draws=r)),
    "LOOKUP_FROM_UNITS": ("rows", (1400, 2800), lambda n: ols(n, 5)),
    "THIN_PRODUCT_TERMS": ("columns", (35, 70), lambda p: ols(2000, p)),
    "SCREEN_FROM_DRAWS": ("draws", (999, 1999), lambda r: interval(5000, 10, draws=r)),
    "SCREEN_FROM_UNITS": ("rows", (700, 1400), lambda n: interval(n, 3)),
    "SCREEN_FROM_CONTROLS": ("columns", (1, 3), lambda p: interval(5000, p)),
    "SCREEN_MAX_WIDTH": ("rows", (1000, 1400, 2000), lambda n: interval(n, 3)),
    "SCREEN_DIRECTION_WEIGHTS": ("rows", (1000, 2000, 5000), lambda n: interval(n, 10)),
    "SCREEN_DRAWS_PER_CONTROL": ("columns", (140, 280), lambda p: interval(6000, p, draws=1999)),
}


def algorithms() -> Study:
    return {
        f"{threshold}: {value:,} {quantity}": only_for(partial(workload, value), threshold)
        for threshold, (quantity, values, workload) in WORKLOADS.items()
        for value in values
    }


# --- Blocks ---

# These designs of calibration.py and exact.py get both methods, and every threshold that they read.
SHARED_DESIGNS = (
    "100 rows, 10 normal columns",
    "300 rows, 20 lognormal columns",
    "wage1: nonwhite",
    "jtrain2: train",
    "hprice2: crime",
    "50 clusters of 10, 2 lognormal columns",
    "10 of 50 clusters treated",
    "castle: post, weighted",
)
# These have too few informative units for sign flips, and so get only the block t-test.
FEW_UNIT_DESIGNS = (
    "3 of 20 clusters treated",
    "10 clusters of 5, 12 normal columns",
    "500 rows, 2 Cauchy columns",
)


def rejections(test: HypothesisTest, weighted: np.ndarray, seed: int) -> float:
    """Return the rate of rejection. The draws have their own stream, so outcomes stay fixed."""
    return np.mean(simulated_pvalues(test, weighted, np.random.default_rng([1, seed])) <= LEVEL)


def simulated_power(case: Case, test: HypothesisTest) -> float:
    """Return a test's power on outcomes that depend only on the design."""
    res, _, tested = fitted(case, {})
    pattern, rng = patterns_of(res._fit, tested)["equal variances"], np.random.default_rng(0)
    # A joint test gets the effect at which a chi-square test has the same power as for one column.
    k, miss = tested.shape[1], chndtr(chdtri(1, LEVEL), 1, EFFECT**2)
    effect, rates = np.sqrt(chndtrinc(chdtri(k, LEVEL), k, miss) / k), []
    for seed in range(BATCHES):
        errors = pattern.draw(rng, BATCH_SIZE)
        errors += effect * tested @ (errors @ tested).std(axis=0)
        rates.append(rejections(test, errors, seed))
    return float(np.mean(rates))


def search(case: Case, method: str) -> Trial:
    """Return a trial that times a fit with its search for blocks, and simulates their power."""
    # Most thresholds leave a design's blocks as they are, which then need no new simulation.
    powers: dict[tuple, float] = {}

    def trial() -> Measures:
        start = time.process_time()
        res, test, _ = fitted(case, {"method": method})
        seconds = time.process_time() - start
        blocks = res.blocks(case.tested)
        key = tuple(tuple(part) for part in (blocks.labels, blocks.weights) if part is not None)
        if key not in powers:
            powers[key] = simulated_power(case, test)
        return {"power": powers[key], "seconds": seconds, "blocks": blocks.count}

    return trial


def special_designs() -> Iterator[tuple[Case, tuple[str, ...]]]:
    """Yield designs for the thresholds that the shared designs are too small or plain to reach."""

    def normal(n: int, p: int, tested: int = 1, size: int = 1) -> Case:
        X = covariates(np.random.RandomState(0), "normal", (n, p))
        name = f"{n:,} rows, {p} normal columns" + f", clusters of {size}" * (size > 1)
        return regression("", name, X, tested, np.arange(n) // size if size > 1 else None)

    for levels in (28, 56):
        case = normal(600, 3)
        data, name = case.data.assign(f=np.arange(600) % levels), f"{case.name}, {levels} levels"
        case = replace(case, name=name, data=data, options={"absorb": "f"})
        yield case, ("BLOCKS_BALANCED_LEVELS", "BLOCKS_GUESS_MIN_FAMILIES")
    for tested in (17, 34):
        yield normal(600, tested + 3, tested), ("BLOCKS_MAX_TESTED",)
    for size in (11, 22):
        names = ("BLOCKS_FULL_INFORMATION", "BLOCKS_LARGE_UNIT", "BLOCKS_LEAST_LOSS")
        yield normal(60 * size, 1, size=size), names
    for n in (1400, 2800):  # the search tries a block for each treated row
        X = np.arange(n)[:, None] % 2.0
        yield regression("", f"{n:,} rows, half treated", X, 1), ("BLOCKS_MAX_FLIPPED",)
    for n in (3500, 7000):
        yield normal(n, 10), ("BLOCKS_EXACT_TRIAL_ROWS", "BLOCKS_ENOUGH_POWER")
    yield normal(24_000, 10), ("BLOCKS_ROWS_PER_COLUMN",)


def series(rows: int, rho: float, method: str) -> Measures:
    """Test in blocks of time. Regressors and errors are AR(1), and both are drawn many times."""
    rng, sizes, powers, seconds = np.random.default_rng(rows), [], [], 0.0

    def draw(count: int) -> np.ndarray:
        return lfilter([1], [1, -rho], rng.standard_normal((count, rows + 100)))[:, 100:]

    for seed in range(BATCHES):
        (x, z, y), errors = draw(3), draw(BATCH_SIZE)
        data = pd.DataFrame({"x": x, "z": z, "y": y, "t": range(rows)})
        case, start = Case("", "", "y ~ x + z", data, ["x"], {"serial": "t"}), time.process_time()
        res, test, tested = fitted(case, {"method": method})
        seconds += time.process_time() - start
        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always", invreg.ValidityWarning)
            res.partial_test("x")
        shifted = errors + EFFECT * tested @ (errors @ tested).std(axis=0)
        # A rejection that comes with a warning does not count towards the size.
        sizes.append(0.0 if warned else rejections(test, errors, seed))
        powers.append(rejections(test, shifted, seed))
    return {"size": float(np.mean(sizes)), "power": float(np.mean(powers)), "seconds": seconds}


def searches() -> Study:
    known, study = {case.name: case for case in [*cases(), *exact_designs()]}, {}
    for method, names in ("exact", SHARED_DESIGNS), ("block-t", SHARED_DESIGNS + FEW_UNIT_DESIGNS):
        study |= {f"{method}: {name}": search(known[name], method) for name in names}
    for case, thresholds in special_designs():
        study[f"exact: {case.name}"] = only_for(search(case, "exact"), *thresholds)
    for rows, rho, method in product((30, 60, 200), (0.5, 0.8), ("studentized", "block-t")):
        trial = only_for(partial(series, rows, rho, method), "TIME_BLOCKS", "TIME_BLOCK_MIN_ROWS")
        study[f"{method}: a series of {rows} rows, autocorrelation {rho}"] = trial
    return study


STUDIES = {"Choices between algorithms": algorithms, "Blocks": searches}
