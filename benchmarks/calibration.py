"""Measure size, coverage and power beside the peers: python benchmarks/calibration.py

The rates go to data/calibration.csv; calibration_report.py draws them.
"""

import argparse
import contextlib
import os
import warnings
from pathlib import Path

import numpy as np
import statsmodels.api as sm
from scipy import stats

import invreg
from invreg.simulation import run_study

DRAWS = 99
CLUSTERS = {20: 10, 50: 10, 100: 20, 500: 50}
INVREG = {
    "studentized": {},
    "studentized, permutation": {"invariance": "permutation"},
    "residual": {"method": "residual"},
    "wild": {"method": "wild"},
    "paired": {"method": "paired"},
}
# Covariates and errors. The first three are also run at the dearer sizes.
KINDS = [
    ("normal", "normal"),
    ("cauchy", "heteroskedastic"),
    ("lognormal", "clustered"),
    ("normal", "cauchy"),
    ("normal", "skewed"),
    ("normal", "heteroskedastic"),
    ("normal", "clustered"),
    ("lognormal", "skewed"),
    ("lognormal", "heteroskedastic"),
    ("cauchy", "cauchy"),
]
CELLS = [
    {"n": n, "controls": controls, "covariates": covariates, "errors": errors}
    for n, controls, kinds in [(20, 2, 10), (20, 10, 3), (50, 12, 10), (100, 50, 2), (500, 2, 3)]
    for covariates, errors in KINDS[:kinds]
]


def draw(rng, n, controls, covariates, errors):
    """Return X with its intercept last, the errors, any clusters, and each estimate's spread."""
    sampler = {
        "normal": rng.standard_normal,
        "lognormal": rng.lognormal,
        "cauchy": rng.standard_cauchy,
    }[covariates]
    columns = sampler(size=(n, controls))
    noise, scale, groups = rng.standard_normal(n), np.ones(n), None
    if errors == "clustered":  # half of the variance, in the errors and the covariates alike
        groups = np.arange(n) % CLUSTERS[n]
        columns += sampler(size=(CLUSTERS[n], controls))[groups]
        noise += rng.standard_normal(CLUSTERS[n])[groups]
    elif errors == "heteroskedastic":
        scale = np.abs(columns[:, 0])
    elif errors == "cauchy":
        noise = rng.standard_cauchy(n)
    elif errors == "skewed":
        noise = rng.exponential(size=n) - 1
    X = np.column_stack([columns, np.ones(n)])
    loadings = np.linalg.pinv(X) * scale
    variance = np.square(loadings).sum(axis=1)
    if groups is not None:
        variance += np.square(loadings @ np.eye(CLUSTERS[n])[groups]).sum(axis=1)
    spread = np.abs(loadings).sum(axis=1) if errors == "cauchy" else np.sqrt(variance)
    return X, scale * noise, groups, spread


def replicate(rng, **cell):
    """All coefficients are zero. Power is the rate of rejecting a false value."""
    # With clusters, wildboottest compiles afresh in every call, which takes over a second.
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    from wildboottest.wildboottest import wildboottest

    warnings.simplefilter("ignore")
    X, y, groups, spread = draw(rng, **cell)
    k = min(cell["controls"], 5)
    false_one, false_joint = -3 * spread[0], -2 * spread[:k]
    outcomes = {}

    model = invreg.OLS(y, X, cluster=groups)
    tested = model.design.names[:k]
    for name, options in INVREG.items():
        res = model.fit(n_resamples=DRAWS, rng=rng, **options)
        with contextlib.suppress(invreg.InvregError):  # it may decline to test the coefficient
            pieces = res.confidence_set("x1")
            outcomes[name, "size"], outcomes[name, "power"] = res.pvalue_curve("x1", [0, false_one])
            outcomes[name, "coverage"] = bool(pieces) and pieces[0][0] <= 0 <= pieces[-1][1]
        outcomes[name, "joint size"] = res.partial_test(tested).pvalue
        outcomes[name, "joint power"] = res.partial_test(tested, false_joint).pvalue

    covariances = {"classical": {}, "HC3": {"cov_type": "HC3"}}
    if groups is not None:
        covariances["cluster"] = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    ols = sm.OLS(y, X)
    for name, options in covariances.items():
        fit = ols.fit(use_t=True, **options)
        df = getattr(fit, "df_resid_inference", fit.df_resid)
        for measure, value in [
            ("size", [0]),
            ("power", [false_one]),
            ("joint size", np.zeros(k)),
            ("joint power", false_joint),
        ]:
            gap = fit.params[: len(value)] - value
            wald = gap @ np.linalg.solve(fit.cov_params()[: len(gap), : len(gap)], gap)
            outcomes[name, measure] = stats.f.sf(wald / len(gap), len(gap), df)
        outcomes[name, "coverage"] = bool(outcomes[name, "size"] > 0.05)

    for measure, value in (("size", 0), ("power", false_one)):
        seed = int(rng.integers(1, 1 << 31))
        shifted = sm.OLS(y - value * X[:, 0], X)
        found = wildboottest(shifted, DRAWS, groups, "x1", seed=seed, show=False, parallel=False)
        # Its p-value is hits / draws. Counting the data too gives it the same 5% rule as invreg.
        outcomes["wildboottest", measure] = (round(found["p-value"].iloc[0] * DRAWS) + 1) / (
            DRAWS + 1
        )
    return outcomes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    default = Path(__file__).parents[1] / "data" / "calibration.csv"
    parser.add_argument("--output", type=Path, default=default)
    arguments = parser.parse_args()
    checkpoint = arguments.output.with_suffix(".checkpoint")
    rates = run_study(
        replicate,
        CELLS,
        arguments.replications,
        labels=("test", "measure"),
        n_jobs=arguments.jobs,
        checkpoint=checkpoint,
    )
    rates.to_csv(arguments.output, index=False, float_format="%.4g")
    checkpoint.unlink()


if __name__ == "__main__":
    main()
