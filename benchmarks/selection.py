"""Measure the size of `double_selection_test`, with and without forward selection.

Run ``python benchmarks/selection.py``. It writes docs/selection-size.csv, from simulated designs
with clustered confounders, and data/abortion_selection.csv, from the real design of property crime.
"""

import argparse
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import norm

import invreg
from invreg.datasets import ABORTION_BASE_CONTROLS, load_abortion_crime
from invreg.simulation import grid, run_study

ROOT = Path(__file__).resolve().parents[1]
RULES = {"invreg": True, "forward=False": False}
CRIME_FORMULA = f"crime ~ abortion + {' + '.join(ABORTION_BASE_CONTROLS)} | year"
PERIODS, NAMES = 10, [f"x{j}" for j in range(120)]
DECAYING = 1 / np.arange(1, 121) ** 2
BY_CLUSTER = "Five strong confounders among 30 independent, cluster-level candidates"
# The number of clusters, and the candidates' coefficients in the treatment and in the outcome.
DESIGNS = {
    "Three strong confounders": (40, [1, 1, 1], [1, 1, 1]),
    "Coefficients fall as 1/j^2": (40, DECAYING, DECAYING),
    "Strong in the treatment, weak in the outcome": (40, [1, 1, 1], [0.2, 0.2, 0.2]),
    "Five weak confounders": (40, [0.25] * 5, [0.25] * 5),
    "Three strong confounders, 20 clusters": (20, [1, 1, 1], [1, 1, 1]),
    "Three strong confounders, 10 clusters": (10, [1, 1, 1], [1, 1, 1]),
    BY_CLUSTER: (40, [1] * 5, [1] * 5),
}


def sample(rng, design):
    """Half of the variance of each candidate, and of both errors, is shared within a cluster."""
    count, in_treatment, in_outcome = DESIGNS[design]
    cluster = np.repeat(np.arange(count), PERIODS)
    if design == BY_CLUSTER:  # the treatment, too, is constant within a cluster
        draws = rng.normal(size=(count, 32))[cluster]
        d, y = draws[:, :2].T + draws[:, 2:7] @ in_treatment
        y = y + rng.normal(size=len(y))
        return pd.DataFrame(draws[:, 2:], columns=NAMES[:30]).assign(y=y, d=d, g=cluster)
    draws = (rng.normal(size=(count, 122))[cluster] + rng.normal(size=(len(cluster), 122))) / 2**0.5
    X = draws[:, 2:]
    for j in range(1, 120):  # neighbouring candidates have a correlation of 0.5
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    d = X[:, : len(in_treatment)] @ in_treatment + draws[:, 0]
    y = X[:, : len(in_outcome)] @ in_outcome + draws[:, 1]
    return pd.DataFrame(X, columns=NAMES).assign(y=y, d=d, g=cluster)


def hdm_pvalues(data):
    """Repeat hdm's `rlassoEffect`, which has no clusters, and then cluster its standard error."""
    chosen = invreg.double_selection("y", "d", data=data.drop(columns="g"), penalty="post-lasso")
    controls, targets = np.column_stack([np.ones(len(data)), data[chosen]]), data[["y", "d"]].values
    y, d = (targets - controls @ np.linalg.lstsq(controls, targets, rcond=None)[0]).T
    n, count = len(y), data.g.nunique()
    scores = d * (y - d * (d @ y) / (d @ d)) * np.sqrt(n / (n - len(chosen) - 1))
    sums = np.bincount(data.g, scores) * np.sqrt(count / (count - 1))
    errors = {"hdm": np.linalg.norm(scores), "hdm, clustered error": np.linalg.norm(sums)}
    return {name: float(2 * norm.sf(abs(d @ y) / error)) for name, error in errors.items()}


def pvalues_by_rule(rng, formula, data, treatment, controls, **options):
    options |= {"n_resamples": 199, "rng": rng}
    pvalues = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", invreg.InvregWarning)
        for rule, forward in RULES.items():
            res = invreg.double_selection_test(
                formula, data, treatment, controls, forward=forward, **options
            )
            pvalues[rule], options["rng"] = res.pvalues[treatment], res.seed
    return pvalues


def replicate(rng, design):
    data = sample(rng, design)
    own = pvalues_by_rule(rng, "y ~ d", data, "d", ".", cluster="g", method="studentized")
    return own | hdm_pvalues(data)


@cache
def property_crime(truth):
    """Return the data, and one rule's fitted values without the effect, and its residuals."""
    data = load_abortion_crime("property")
    res = invreg.double_selection_test(
        CRIME_FORMULA, data, "abortion", data.columns[4:], cluster="state", forward=RULES[truth]
    )
    return data, res.fittedvalues - res.params["abortion"] * data["abortion"], res.resid


def replicate_crime(rng, truth):
    """Abortion has no effect, the controls of `truth` keep theirs, and states get new signs."""
    data, means, resid = property_crime(truth)
    signs = rng.choice([-1, 1], data["state"].nunique())[data["state"].factorize()[0]]
    placebo = data.assign(crime=means + signs * resid)
    return pvalues_by_rule(
        rng, CRIME_FORMULA, placebo, "abortion", data.columns[4:], cluster="state"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=400)
    replications = parser.parse_args().replications
    rates = run_study(replicate, grid(design=DESIGNS), replications)
    table = 100 * rates.pivot_table("rate", "design", "test", sort=False).rename_axis("Design")
    table.to_csv(ROOT / "docs" / "selection-size.csv", float_format="%.1f")
    print(table.round(1).to_string())
    rates = run_study(replicate_crime, grid(truth=RULES), replications)
    rates.to_csv(ROOT / "data" / "abortion_selection.csv", index=False, float_format="%.4g")
    print(rates.to_string())


if __name__ == "__main__":
    main()
