"""The studies of thresholds.py that rest on the designs of limits.py."""

from functools import partial

import limits
import numpy as np
import pandas as pd
from numpy.random import Generator
from thresholds import Measures, Study, only_for

import invreg

RUNS = 150


def size(trial: limits.Trial, runs: int = RUNS) -> Measures:
    return {"size": limits.measured(trial, runs)["At 5%, unwarned"] / 100}


def power(trial: limits.Trial, runs: int = RUNS) -> Measures:
    return {"power": limits.measured(trial, runs)["At 5%"] / 100}


def noted(trial: limits.Trial, needs: bool, runs: int = RUNS) -> Measures:
    warned = limits.measured(trial, runs)["Warned"] / 100
    return {"missed": 1 - warned} if needs else {"needless": warned}


def instruments() -> Study:
    auto, study = {"method": "auto"}, {}
    for count, f in (2, 3), (2, 16), (5, 40):
        name, trial = f"{count} instruments, F = {f}", partial(limits.one_effect, count, f, **auto)
        study[name] = only_for(partial(size, trial), "IV_STRONG_F_PER_INSTRUMENT", "IV_WEAK_F")
        study[f"{name}, power"] = only_for(
            partial(power, partial(trial, effect=3)), "IV_STRONG_F_PER_INSTRUMENT", "IV_WEAK_F"
        )
    study["Card"] = only_for(partial(size, partial(limits.card_resamples, **auto)), "IV_WEAK_F")
    for slope in 0.0, 0.6:
        trial = partial(noted, partial(limits.encouragement, slope), slope > 0)
        study[f"Effects differ by {slope}"] = only_for(trial, "IV_DISAGREEMENT_PVALUE")
    needless = partial(noted, partial(limits.encouragement, 1.2, **auto), False, 50)
    study["Two arms"] = only_for(needless, "IV_MAX_EXCESS_ERROR")
    study["Ten sites"] = only_for(
        partial(size, partial(limits.sites, 10, 4000)), "IV_MAX_EXCESS_ERROR"
    )
    return study


def with_offered_stretches(n: int, treated: int, rng: Generator) -> float:
    """Test a late step of four standard errors, with the number of stretches that a note offers."""
    data = pd.DataFrame({"t": range(n), "post": 1.0 * (np.arange(n) >= n - treated)})
    data["y"] = rng.normal(size=n) + 4 * data.post * np.sqrt(1 / treated + 1 / (n - treated))
    options = {"serial": "t", "method": "auto", "rng": rng}
    test = invreg.ols_test("y ~ post", data, **options).partial_test("post")
    offered = [dict(note.values).get("more") for note in test._remarks]
    if not any(offered):
        return test.pvalue
    more = max(filter(None, offered))
    return invreg.ols_test("y ~ post", data, stretches=more, **options).pvalues["post"]


def clusters_of_time() -> Study:
    study = {}
    for years, rho in (20, 0.0), (20, 0.5), (20, 0.8), (40, 0.0):
        trial = partial(noted, partial(limits.firms_and_years, years, rho), rho > 0, 100)
        study[f"{years} years, {rho}"] = only_for(
            trial, "PERSISTENT_SHOCKS_Z", "PERSISTENT_REGRESSOR"
        )
    for years in 6, 7, 12:  # from twelve years, flips have nearly the power of a t-test
        trial = partial(noted, partial(limits.firms_and_years, years, 0.0), years < 12, 20)
        study[f"{years} years"] = only_for(trial, "TWO_WAY_FEW_CLUSTERS")
    names = "STRETCHES_LOW_POWER STRETCHES_POWER_GAIN SHORTER_STRETCH_ROWS MOST_OFFERED_STRETCHES"
    for n, treated in (72, 16), (72, 27), (240, 50):
        trial = partial(power, partial(with_offered_stretches, n, treated), 30)
        study[f"The last {treated} of {n}"] = only_for(trial, *names.split())
    return study


def events_beside_a_covariate(trials: int, chance: float, rng: Generator) -> float:
    """Three of 100 fixed rows are treated, and are alike in a covariate on which they are high."""
    d, x = 1.0 * (np.arange(100) < 3), np.random.default_rng(0).normal(size=100)
    x[:3] = 1.4, 1.5, 1.6
    data = {"y": 1.0 * rng.binomial(trials, chance, 100), "d": d, "x": x}
    return limits.ols("y ~ d + x", data, "d", rng, method="auto")


def three_leads(treated: int, effect: float, rng: Generator) -> float:
    """Test three leads jointly among 60 units, whose trends are lognormal under the null."""
    unit, year = np.divmod(np.arange(300), 5)
    leads = {f"lead{k}": 1 * (unit < treated) * (year == k) for k in range(3)}
    signal = effect * sum(leads.values()) if effect else rng.lognormal(size=60)[unit] * year
    data = leads | {"y": signal + rng.normal(size=300), "unit": unit, "year": year}
    formula = f"y ~ {' + '.join(leads)} | unit + year"
    return limits.ols(formula, data, list(leads), rng, cluster="unit", method="auto")


def skewed_clusters() -> Study:
    """These trials join the study of choosing a test."""
    study = {}
    for treated in 6, 12, 16:
        trial = partial(size, partial(limits.skewed_clusters, treated, 40, 1, False), 300)
        study[f"{treated} of 40 skewed clusters"] = only_for(trial, "AUTO_SKEWED_CLUSTERS")
    for treated in 12, 17:
        for name, measure, effect in ("size", size, 0.0), ("power", power, 0.9):
            trial = partial(measure, partial(three_leads, treated, effect))
            study[f"Leads of {treated} units, {name}"] = only_for(trial, "AUTO_JOINT_TREATED_SHARE")
    for trials, chance in (1, 0.2), (1, 0.5), (10, 0.07), (10, 0.15):
        trial = partial(size, partial(events_beside_a_covariate, trials, chance), 100)
        study[f"{trials} chances of {chance}"] = only_for(trial, "PLAIN_PERMUTATIONS_FROM_SKEWNESS")
    return study


def hidden_confounders() -> Study:
    """These join the study of double selection."""
    trials = {n: partial(size, partial(limits.hidden_confounders, n, 3.2), 100) for n in (400, 700)}
    trials[1000] = partial(noted, partial(limits.hidden_confounders, 1000, 0.0), False, 10)
    study = {f"{n} rows": only_for(trial, "UNSEEN_CONFOUNDER_BIAS") for n, trial in trials.items()}
    names = "FAINT_SHIFT", "CONFOUNDER_Z", "FAINT_PREDICTOR_Z"
    for count, z in (0, 0.0), (3, 3.2), (20, 1.3):
        trial = partial(limits.hidden_confounders, 700, z, count=count)
        study[f"{count} faint confounders"] = only_for(partial(noted, trial, count > 0, 50), *names)
    for n in 2500, 9000:  # a few faint confounders would still matter in the first
        trial = partial(noted, partial(many_candidates, n), n < 5000, 1)
        study[f"{n} rows and many candidates"] = only_for(trial, "UNSEEN_IF_WIDE")
    return study


def many_candidates(n: int, rng: Generator) -> float:
    data = pd.DataFrame(rng.normal(size=(n, n // 3 + 10))).add_prefix("x")
    return invreg.double_selection_test("x0 ~ x1", data, "x1", ".", rng=rng).pvalues["x1"]


STUDIES = {"Instruments": instruments, "Guarantees and notes: clusters of time": clusters_of_time}
