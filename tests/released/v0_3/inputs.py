"""The data and the models on which 0.3.0 was recorded."""

from functools import cache, partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import invreg
from tests.released.inputs import GENES, SETS, PairSwaps
from tests.released.v0_2.inputs import OUTCOMES, families
from tests.released.v0_2.inputs import frame as second_frame

DRAWS = {"n_resamples": 99, "rng": 7}


@cache
def frame(n=48):
    """Add to the data of 0.2.0 the designs that 0.3.0 treats in a way of their own."""
    data, random, rows = second_frame(n).copy(), np.random.RandomState(n + 2), np.arange(n)
    data["few"] = 1.0 * (data.g < 3)
    data["small"] = 1.0 * (rows % 12 == 5)
    data["skewed"] = random.lognormal(sigma=1.5, size=n)
    data["lag"] = data.groupby("g").y.shift()
    data["day"] = pd.date_range("2020-01-01", periods=n)
    data["copy"] = 2 * data.x
    data["rare"] = 1.0 * (random.uniform(size=n) < 0.05)
    return data


@cache
def panel(*cohort_sizes):
    """Return at least 24 units over 6 years. The cohorts adopt in 2003, 2004 and so on."""
    starts = np.repeat(2003 + np.arange(len(cohort_sizes)), cohort_sizes)
    count = max(24, 3 * len(starts) // 2)
    random, (unit, year) = np.random.RandomState(3), np.divmod(np.arange(6 * count), 6)
    first = np.pad(starts, (0, count - len(starts)))[unit]
    data = pd.DataFrame({"unit": unit, "year": 2000 + year, "first": first, "region": unit // 2})
    data["law"] = 1 * ((first > 0) & (data.year >= first))
    data["x"], data["w"] = random.standard_normal(len(data)), random.uniform(0.5, 3, count)[unit]
    data["y"] = unit / 9 + 0.8 * data.law + 0.3 * data.x + random.standard_normal(len(data))
    return data


@cache
def confounded():
    """Return 30 clusters, with confounders that the lassos partly miss."""
    random, cluster = np.random.RandomState(5), np.arange(120) // 4
    draws = random.standard_normal((30, 22))[cluster] + 0.4 * random.standard_normal((120, 22))
    data = pd.DataFrame(draws[:, 2:], columns=GENES[:20])
    data["d"] = draws[:, 0] + draws[:, 2:6].sum(axis=1)
    data["y"] = draws[:, 1] + draws[:, 2:6].sum(axis=1) + 0.3 * data.d
    extra = {"x": random.standard_normal(120), "w": random.uniform(0.5, 3, 120)}
    return data.assign(g=cluster, t=np.arange(120) % 4, year=np.arange(120) % 15, **extra)


def regression(function, formula, n, *args, **options):
    return lambda: function(formula, frame(n), *args, **DRAWS | options)


def staggered(formula, treatment, cohort_sizes, **options):
    options = {"unit": "unit", "time": "year"} | DRAWS | options
    return lambda: invreg.did_test(formula, panel(*cohort_sizes), treatment, **options)


def selected(formula, treatment, controls=GENES[:20], **options):
    options = DRAWS | options
    return lambda: invreg.double_selection_test(
        formula, confounded(), treatment, controls, **options
    )


def from_arrays():
    data = frame()
    return invreg.OLS(data.y, data[["x", "z"]], weights=data.w).fit(method="auto", **DRAWS)


def from_statsmodels():
    fitted = smf.ols("y ~ x + z", frame()).fit()
    return invreg.from_statsmodels(fitted, invariance="either", **DRAWS)


def own_assignments():
    random = np.random.RandomState(0)
    draws = np.column_stack([random.permutation(frame().arm) for _ in range(39)])
    return invreg.randomization_test("y ~ arm + x", frame(), "arm", assignments=draws, rng=7)


ols, iv, glm = (partial(regression, f) for f in (invreg.ols_test, invreg.iv_test, invreg.glm_test))
trial = partial(regression, invreg.randomization_test)
TWO_WAY = ["g", "year"]
CALLAWAY = {"estimator": "callaway-santanna"}

# Each entry makes a new fit. Its first term is the one that single questions ask about.
FITS = {
    "ols": ols("y ~ x * level + z", 48),
    "ols, panel": ols("y ~ x + level | t", 120, cluster="g", weights="w"),
    "ols, gaps and a copy": ols("y ~ z + x + copy + gappy", 48),
    "ols, spline": ols("y ~ x + bs(z, 3) + np.log(w)", 48, sampler="subgroup"),
    "ols, wide": ols(f"y ~ x + {' + '.join(GENES)}", 36),
    "ols, tall": ols("y ~ x + z", 3000, n_resamples=999),
    "ols, skewed": ols("skewed ~ small + x", 240),
    "ols, lagged outcome": ols("y ~ lag + x | g", 120, cluster="g"),
    "ols, three treated": ols("y ~ few + x", 120, cluster="g"),
    "ols, four clusters": ols("y ~ x + z", 24, cluster="g"),
    "ols, event study": ols("y ~ x + i(t, half, ref=2) | g + t", 120, cluster="g"),
    "ols, own group": ols("y ~ x + z", 24, invariance=PairSwaps(), n_resamples=39),
    "ols, arrays": from_arrays,
    "ols, statsmodels": from_statsmodels,
    "either": ols("skewed ~ small + level", 120, invariance="either"),
    "either, clusters": ols("y ~ x + z | g", 120, invariance="either", cluster="g"),
    "two-way": ols("y ~ x + z", 120, cluster=TWO_WAY),
    "two-way, one flipped": ols("y ~ x + z", 120, cluster=TWO_WAY, flip="g"),
    "wild": ols("y ~ x + z", 48, method="wild", cluster="t", multipliers="webb"),
    "paired": ols("y ~ x + z", 48, method="paired"),
    "residual": ols("y ~ x + z", 48, method="residual", invariance="permutation"),
    "exact": ols("y ~ x", 48, method="exact"),
    "block-t": ols("y ~ few", 120, method="block-t", cluster="g", weights="w"),
    "block-t, own blocks": ols("y ~ x + level", 120, method="block-t", blocks="t"),
    "auto": ols("y ~ x + z", 120, method="auto"),
    "auto, three treated": ols("y ~ few + x", 120, method="auto", cluster="g"),
    "auto, small group": ols("skewed ~ small + x", 240, method="auto"),
    "serial": ols("y ~ x + z", 120, serial="day"),
    "serial, auto": ols("y ~ x", 120, serial="day", method="auto"),
    "iv": iv("y ~ x | dose ~ w1", 120),
    "iv, two instruments": iv("y ~ x | t | dose ~ w1 + w2", 120, cluster="many", weights="w"),
    "iv, two endogenous": iv("y ~ x | dose + other ~ w1 + w2 + w3", 120),
    "iv, weak": iv("y ~ x | dose ~ w9", 120, invariance="either"),
    "iv, block-t": iv("y ~ x | dose ~ w1", 120, method="block-t", blocks="t"),
    "iv, serial": iv("y ~ x | dose ~ w1", 120, serial="day"),
    "logit": glm("event ~ x", 120),
    "logit, rare": glm("rare ~ half", 240),
    "Poisson": glm("visits ~ level", 120, "poisson", exposure="w"),
    "Poisson, clusters": glm("visits ~ x | t", 120, "poisson", cluster="g"),
    "Gamma, two-way": glm("cost ~ x", 120, families.Gamma(families.links.Log()), cluster=TWO_WAY),
    "experiment": trial("y ~ arm + x", 48, "arm"),
    "experiment, one-sided": trial("y ~ arm", 8, "arm", alternative="less", value=0.3),
    "experiment, arms": trial("y ~ level + x", 48, "level"),
    "experiment, interaction": trial("y ~ arm * x", 48, "arm"),
    "experiment, Lin": trial("y ~ arm + x", 48, "arm", strata="half", adjust="lin"),
    "experiment, panel": trial("y ~ adopted | g + t", 120, "adopted", cluster="g", time="t"),
    "experiment, clusters left out": trial("y ~ adopted | g + t", 120, "adopted"),
    "experiment, own assignments": own_assignments,
    "did": staggered("y ~ law + x", "law", (7, 7)),
    "did, many units": staggered("y ~ law", "law", (90, 90)),
    "did, regions": staggered("y ~ 1", "first", (12,), cluster="region", weights="w"),
    "did, three treated": staggered("y ~ law", "law", (3,)),
    "did, one treated": staggered("y ~ law", "law", (1,), rho=1.5),
    "did, flips of four": staggered("y ~ law", "law", (4,), method="studentized"),
    "did, Callaway": staggered("y ~ 1", "first", (7, 7), **CALLAWAY),
    "did, Callaway, blocks": staggered(
        "y ~ 1", "first", (3, 2), controls="never", method="block-t", **CALLAWAY
    ),
    "selection": selected("y ~ d + x", "d"),
    "selection, clusters": selected("y ~ d | t", "d", cluster="g", weights="w"),
    "selection, two-way": selected("y ~ d", "d", cluster=TWO_WAY),
    "selection, plug-in": selected("y ~ d + x", ["d", "x"], penalty="plugin"),
    "selection, plug-in, clusters": selected("y ~ d", "d", penalty="plugin", cluster="g"),
    "selection, folds": selected("y ~ d", "d", "(w0 + w1 + w2 + w3)**2", penalty="cv"),
    "selection, exact": selected("y ~ d", "d", GENES[:2], method="exact", blocks="year"),
}
outcomes = partial(regression, invreg.ols_test_outcomes)
sets = partial(regression, invreg.ols_test_sets)
trial_outcomes = partial(regression, invreg.randomization_test_outcomes)
FAMILIES = {
    "outcomes": outcomes("~ x + z", 120, OUTCOMES, "x", cluster="g"),
    "outcomes, either": outcomes("~ small", 120, ["skewed", "y"], "small", invariance="either"),
    "outcomes, auto": outcomes("~ few", 120, ["y", "u"], "few", cluster="g", method="auto"),
    "sets": sets("y ~ x", 48, SETS, f_test_below=3),
    "sets, either": sets("y ~ x", 48, SETS, invariance="either", method="auto"),
    "sets, two-way": sets("y ~ x", 120, SETS, cluster=TWO_WAY),
    "trial": trial_outcomes("~ arm + x", 48, OUTCOMES, "arm", strata="half", adjust="lin"),
    "trial, arms": trial_outcomes("~ level", 48, ["y", "u"], "level"),
}
