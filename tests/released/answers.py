"""Reduce each kind of result to plain numbers, through public names only, and compare them."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd

RECORDS = Path(__file__).parent / "records"
# Rounding differs between BLAS builds. One draw moves a p-value by far more than this, so
# p-values are held exactly.
RELATIVE, ABSOLUTE = 1e-7, 1e-10

TABLE = ["coef", "pvalue", "ci_lower", "ci_upper"]
SET_COLUMNS = "size statistic pvalue pvalue_bh pvalue_maxT n_unknown statistic_name guarantee"
DIAGNOSTICS = (
    "condition_number s x_star max_leverage controls_per_row rank a_n effective_clusters "
    "treated_clusters A_n B_n detection_radius validity_rate"
)


def plain(value):
    """Return what JSON can hold, with floats cut to ten digits."""
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(column) for name, column in value.items()}
    if isinstance(value, pd.Series | dict):
        return {str(name): plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return [plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return float(f"{value:.10g}") if isinstance(value, float) else value


def differences(found, recorded, path=""):
    """List where two plain values differ."""
    if isinstance(recorded, dict) and isinstance(found, dict) and list(found) == list(recorded):
        pairs = [(found[key], recorded[key], f"{path}/{key}") for key in recorded]
    elif isinstance(recorded, list) and isinstance(found, list) and len(found) == len(recorded):
        pairs = [(found[i], entry, f"{path}/{i}") for i, entry in enumerate(recorded)]
    else:
        return [] if _same(found, recorded) else [f"{path}: {found!r}, released as {recorded!r}"]
    return [line for pair in pairs for line in differences(*pair)]


def _same(found, recorded):
    if isinstance(recorded, float) and isinstance(found, int | float):
        both_missing = math.isnan(found) and math.isnan(recorded)
        return both_missing or math.isclose(found, recorded, rel_tol=RELATIVE, abs_tol=ABSOLUTE)
    return found == recorded


def recorded(name):
    return json.loads((RECORDS / f"{name}.json").read_text(encoding="utf-8"))


def attributes(owner, names):
    return {name: getattr(owner, name) for name in names.split()}


def of_test(test):
    names = "statistic pvalue n_resamples enumerated method statistic_name selected estimate"
    # A one-sided test's guarantee is left out: the release overstated it.
    label = test.guarantee if test.alternative == "two-sided" else test.alternative
    draws = test.null_distribution
    return [*attributes(test, names).values(), label, len(draws), np.median(draws)]


def of_interval(test):
    return {"test": of_test(test), "interval": test.conf_int(), "set": test.confidence_set(0.2)}


def of_estimates(res):
    names = "params nobs df_model df_resid rsquared is_wide seed method n_resamples"
    return attributes(res, names) | {"resid": res.resid[:2], "fitted": res.fittedvalues[:2]}


def of_fit(res):
    return {
        "params": res.params.to_numpy(),
        "pvalues": res.pvalues,
        "intervals": res.conf_int(0.1).to_numpy(),
        "global": of_test(res.global_test()),
        "joint": of_test(res.partial_test(["x", "z"])),
    }


def of_design(design):
    names = "outcome names terms intercept formula weights_name dropped"
    groupings = [design.cluster, *design.absorbed]
    return attributes(design, names) | {
        "sums": [design.y.sum(), design.X.sum(), np.sum(design.weights), sum(design.index)],
        "groupings": [g and [g.name, g.n_levels, g.codes[-1]] for g in groupings],
    }


def of_facts(facts):
    return attributes(
        facts,
        "outcome formula nobs dropped n_regressors df_model df_resid rsquared cluster absorbed "
        "weights method n_resamples enumerated seed",
    )


def of_sets(sets):
    table = sets.table[SET_COLUMNS.split()]
    columns = {name: list(column) for name, column in table.items()}
    return columns | {"sets": table.index} | attributes(sets, "unknown nobs n_resamples seed")


def of_comparison(table):
    return table.frame[table.frame.index.isin(TABLE, level="quantity")]


def of_diagnostics(diagnostics):
    return [attributes(diagnostics, DIAGNOSTICS), diagnostics.to_series()["max_leverage"]]


def of_sample(sample):
    arrays = attributes(sample, "X direction controls control_coefficients errors")
    return [[array.shape, array.sum()] for array in arrays.values()] + [sample.outcome(0.5)[:3]]
