"""The studies of thresholds.py for the thresholds that choose or shape a test."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import adaptive
import did
import numpy as np
import pandas as pd
import selection
import statsmodels.api as sm
import threshold_limits
from calibration import DRAWS, LEVEL, POWER, fitted, simulate
from calibration_designs import PANEL, Case, panel, regression
from calibration_random import random_case
from thresholds import Measures, Study, only_for, timed

import invreg
from invreg.core.calibration import simulated_pvalues
from invreg.models.did.effect_tests import choose_test

REPLICATIONS = 1000
FRESH_SEEDS = range(20_000, 20_060)  # no rule was chosen on these random designs
# A trial whose test a threshold leaves unchanged need not be simulated again.
_SIMULATED: dict[tuple[str, bool, bytes], Measures] = {}


def with_warning(call: Callable[[], Any]) -> tuple[Any, bool]:
    """Return a call's result, and whether it warned that a test may reject too often."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, any(one.category is invreg.ValidityWarning for one in caught)


def rate(pvalues: Any) -> float:
    return float(np.mean(np.asarray(pvalues) <= LEVEL))


def unless_warned(pvalue: float, has_warned: bool) -> float:
    """A rejection that came with a warning does not count towards the size."""
    return 1.0 if has_warned else pvalue


def size_and_power(pairs: list[list[float]]) -> Measures:
    """Turn pairs of p-values, of a true null and of a false one, into rates."""
    return dict(zip(("size", "power"), map(rate, np.transpose(pairs)), strict=True))


# Least squares


def on_design(case: Case, **options: Any) -> Measures:
    """Return the worst size over patterns of symmetric errors, and the power."""
    try:
        res, test, tested = fitted(case, options)
        _, has_warned = with_warning(lambda: res.partial_test(case.tested))
    except invreg.InvregError:
        return {}
    outcomes = dict(simulate(res._fit, tested, REPLICATIONS, np.random.default_rng(0)))
    del outcomes["skewed"]

    def pvalues(values: np.ndarray) -> np.ndarray:
        return simulated_pvalues(test, values, np.random.default_rng(1))

    key = f"{case.name} {options}", has_warned, pvalues(outcomes[POWER][:100]).tobytes()
    if key not in _SIMULATED:
        power = rate(pvalues(outcomes.pop(POWER)))
        size = 0.0 if has_warned else max(rate(pvalues(values)) for values in outcomes.values())
        _SIMULATED[key] = {"size": size, "power": power}
    return _SIMULATED[key]


def skewed_errors(n_rows: int, n_treated: int) -> Measures:
    """Test a small treated group by "auto", under lognormal errors."""
    rng, x = np.random.default_rng(n_treated), 1.0 * (np.arange(n_rows) < n_treated)
    pvalues = []
    for seed in range(200):
        data = pd.DataFrame({"x": x, "y": rng.lognormal(size=n_rows)})
        res = invreg.ols_test("y ~ x", data, method="auto", n_resamples=DRAWS, rng=seed)
        test, has_warned = with_warning(partial(res.partial_test, "x"))
        pvalues.append(unless_warned(test.pvalue, has_warned))
    return {"size": rate(pvalues)}


def global_test(
    n_rows: int, n_columns: int, n_effects: int, invariance: str = "sign", **statistic: Any
) -> Measures:
    """Test all the slopes, under the null and against a signal in the first few columns."""
    rng, found = np.random.default_rng(n_rows), []
    X = adaptive.five_factors(rng)[:n_rows, :n_columns]

    def test(y: np.ndarray, seed: int) -> tuple[float, bool]:
        model = invreg.OLS(y, sm.add_constant(X))
        res = model.fit(invariance=invariance, n_resamples=DRAWS, rng=seed)
        return with_warning(lambda: res.global_test(**statistic).pvalue)

    for seed in range(100):
        errors, signal = rng.normal(size=n_rows), X[:, :n_effects] @ rng.normal(size=n_effects)
        signal *= 3 * n_columns**0.15 / np.linalg.norm(signal)
        found.append([unless_warned(*test(errors, seed)), test(errors + signal, seed)[0]])
    return size_and_power(found)


def many_draws(n_rows: int) -> Measures:
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, 3)), columns=list("yxz"))
    return timed_intervals(lambda: invreg.ols_test("y ~ x + z", data, sampler="auto", rng=0))


def timed_intervals(fit: Callable[[], invreg.Results]) -> Measures:
    return timed(lambda: {f"end {k}": end for k, end in enumerate(np.ravel(fit().conf_int()))})


def thin_terms(n_thin: int, n_wide: int) -> Case:
    """Test some periods' dummies jointly. The first few mark 4 of 40 units, and the rest 16."""
    data = panel(np.full(40, 8), 0)
    columns = [f"e{t}" for t in range(n_thin + n_wide)]
    for t, column in enumerate(columns):
        is_treated = data.unit < 4 if t < n_thin else data.unit >= 24
        data[column] = 1.0 * (is_treated & (data.period == t))
    name = f"{n_thin} thin and {n_wide} wide terms"
    return Case("Joint tests", name, f"y ~ {' + '.join(columns)}", data, columns, PANEL)


def choosing_a_test() -> Study:
    cases = [random_case(seed) for seed in FRESH_SEEDS]
    for n_tested in (8, 16):
        X = np.random.default_rng(n_tested).standard_t(3, (150, 20))
        cases.append(regression("Joint tests", "150 rows", X, n_tested))
    cases += [thin_terms(n_thin, n_wide) for n_thin, n_wide in [(1, 1), (1, 2), (1, 4), (2, 1)]]
    study: Study = {case.name: partial(on_design, case, method="auto") for case in cases}
    for n_treated in (20, 50, 70, 85):
        trial = partial(skewed_errors, 200, n_treated)
        study[f"{n_treated} of 200 treated"] = only_for(
            trial, "AUTO_SKEWED_REGRESSOR", "HARMFUL_SKEWNESS"
        )
    for shape in (20, 2), (45, 2), (60, 10), (60, 20):
        trial = partial(global_test, *shape, shape[1])
        study[f"global test on {shape}"] = only_for(
            trial, "EXACT_GLOBAL_FROM_UNITS", "PROJECTION_MAX_DF_FRACTION"
        )
    for n_effects in (3, 200):
        wide = partial(global_test, 60, 200, n_effects, "permutation")
        study[f"adaptive, {n_effects} effects"] = partial(wide, statistic="adaptive")
        screening = partial(wide, statistic="sis")
        study[f"screening, {n_effects} effects"] = only_for(screening, "SELECTION_ROOT_DF_DIVISOR")
    frozen = partial(global_test, 60, 40, 3, statistic="lasso", reselect=False)
    study["frozen lasso"] = only_for(frozen, "FROZEN_LASSO_PENALTIES", "FROZEN_LASSO_MIN_PENALTY")
    study |= threshold_limits.skewed_clusters()
    return study | {f"{n} rows": partial(many_draws, n) for n in (700, 1500)}


def small_cohort(n_few: int, n_many: int, size: int) -> Case:
    """Average two cohorts' effects, of which one rests on a few units. The first may be larger."""
    data = panel(np.array([8 * size] + 29 * [8]), 30)
    few, many = data.d * (data.unit < n_few), data.d * (data.unit >= 30 - n_many)
    data = data.assign(average=few + many, gap=few - many)
    name = f"cohorts of {n_few} and {n_many}, one unit {size} times as large"
    return Case("Cohorts", name, "y ~ average + gap", data, ["average"], PANEL)


def the_guard() -> Study:
    cases = [random_case(seed) for seed in FRESH_SEEDS[:40]]
    cases += [
        small_cohort(few, many, size) for few in (2, 3, 4) for many in (5, 12) for size in (1, 2)
    ]
    return {case.name: partial(on_design, case) for case in cases}


# Generalised linear models


def glm_sample(rng: np.random.Generator, model: str, n_rows: int, slope: float) -> pd.DataFrame:
    """One row in eight is exposed, except beside fixed effects, where the regressor is normal."""
    rows = np.arange(n_rows)
    data = pd.DataFrame({"x": 1.0 * (rows % 8 == 0), "z": np.sin(rows), "g": rows % 20})
    if model == "effects":
        data["x"] = np.cos(rows**2)
    linear = slope * data.x + data.z / 2
    if model == "counts":
        return data.assign(y=rng.poisson(np.exp(linear) * rng.gamma(0.5, 2, n_rows)))
    return data.assign(y=1 * (rng.logistic(size=n_rows) < linear - 2.5 * (model == "rare")))


def glm_pvalue(res: invreg.Results, term: str, null: float) -> float:
    """A null model that cannot be fitted is not rejected."""
    try:
        return res.partial_test(term, null).pvalue
    except invreg.InvregError:
        return 1.0


def glm_rates(model: str, n_rows: int, tested: str = "x") -> Measures:
    """Return the size at the true slope, and the power against zero."""
    rng, found = np.random.default_rng(n_rows), []
    formula = "y ~ x + z" + {"effects": " | g"}.get(model, "") + " + C(g)" * (tested != "x")
    family, truth = "poisson" if model == "counts" else "binomial", 1.5 * (model == "effects")

    def test(slope: float, null: float, seed: int) -> tuple[float, bool]:
        data = glm_sample(rng, model, n_rows, slope)
        res = invreg.glm_test(formula, data, family, n_resamples=DRAWS, rng=seed)
        return with_warning(partial(glm_pvalue, res, tested, null))

    for seed in range(100):
        found.append([unless_warned(*test(truth, truth, seed)), test(-1.0, 0.0, seed)[0]])
    rates = size_and_power(found)
    return rates if tested == "x" else {"size": rates["size"]}


def glm_interval(model: str, n_rows: int, **options: Any) -> Measures:
    data = glm_sample(np.random.default_rng(0), model, n_rows, 0.5)
    family = "poisson" if model == "counts" else "binomial"
    return timed_intervals(lambda: invreg.glm_test("y ~ x + z", data, family, rng=0, **options))


def separated_interval() -> Measures:
    """An exposed group without events has an infinite estimate, and its search starts elsewhere."""
    data = glm_sample(np.random.default_rng(0), "rare", 400, -30.0)
    return timed_intervals(lambda: invreg.glm_test("y ~ x + z", data, "binomial", rng=0))


def linear_probability() -> Measures:
    """An identity link can fit means outside the family's range, where weights must be bounded."""
    rng, x, pvalues = np.random.default_rng(0), np.linspace(0, 1, 80), []
    family = sm.families.Binomial(sm.families.links.Identity())
    for seed in range(100):
        data = pd.DataFrame({"x": x, "y": 1 * (rng.random(80) < 0.02 + 0.96 * x)})
        res = invreg.glm_test("y ~ x", data, family, n_resamples=DRAWS, rng=seed)
        pvalues.append([glm_pvalue(res, "x", null) for null in (0.96, 0.6)])
    return size_and_power(pvalues)


def generalised_linear_models() -> Study:
    bound = "GLM_BOUND_FROM_SKEWNESS", "GLM_FULL_BOUND_SKEWNESS", "GLM_BOUND_LOOSENESS"
    excess = "GLM_VERY_SKEWED", "GLM_EXCESS_DISPERSION"
    study: Study = {
        "rare events, 200 rows": only_for(partial(glm_rates, "rare", 200), *bound),
        "rare events, 1200 rows": only_for(partial(glm_rates, "rare", 1200), *bound),
        "counts, 120 rows": only_for(partial(glm_rates, "counts", 120), *bound, *excess),
        "a joint test": only_for(
            partial(glm_rates, "counts", 100, "C(g)"), "GLM_BOUND_DF_PER_DIRECTION"
        ),
        "an identity link": only_for(linear_probability, "GLM_BOUNDED_WEIGHT_MARGIN"),
    }
    for n_rows in (160, 600):
        study[f"fixed effects, {n_rows} rows"] = only_for(
            partial(glm_rates, "effects", n_rows), "GLM_HARMFUL_BIAS"
        )
    intervals = {
        "a logit's intervals": partial(glm_interval, "logit", 1000),
        "clustered counts' intervals": partial(glm_interval, "counts", 1000, cluster="g"),
        "a separated logit's intervals": separated_interval,
    }
    search = [
        name for name in dir(invreg.heuristics) if name.startswith(("GLM_SEARCH", "GLM_INTER"))
    ]
    return study | {name: only_for(trial, *search) for name, trial in intervals.items()}


# Differences in differences, and double selection


def staggered(n_units: int, firsts: list[int], weight: float = 1.0, **options: Any) -> Measures:
    """Return the worst size over the nulls of did.py, and the power. One unit has this `weight`."""
    data, rng = did.panel(n_units, firsts), np.random.default_rng(n_units)
    d, is_heavy = data.d.to_numpy(), data.unit.to_numpy() == 0
    weights = np.where(is_heavy, weight, 1.0)
    res = did.fitted(data, weights=weights, **options)
    hypothesis = res._estimator.hypothesis_for(0)
    test, nulls = choose_test(hypothesis), did.nulls(data, REPLICATIONS, rng)
    errors = nulls["equal variances"]
    if weight > 1:  # those nulls' effects average zero only without weights
        unequal = d * (is_heavy - np.average(is_heavy, weights=d * weights))
        nulls = {gap: errors + gap * unequal for gap in (0, 0.5, 1, 2)}

    def rejected(outcomes: np.ndarray) -> float:
        return rate(simulated_pvalues(test, outcomes * test.root_weights, rng))

    power = rejected(errors + 3 * np.linalg.norm(hypothesis.contrast.w) * d)
    return {"size": max(map(rejected, nulls.values())), "power": power}


def differences_in_differences() -> Study:
    study: Study = {name: partial(staggered, *design) for name, design in did.DESIGNS.items()}
    for count, weight in (8, 2), (8, 3), (8, 10), (12, 4):
        study[f"{count} treated, one of weight {weight}"] = partial(
            staggered, 30, [6] * count, weight
        )
    return study | {
        "400 units": partial(staggered, 400, [4, 6, 8] * 60),
        "blocks of 24 treated": partial(staggered, 60, [6] * 24, method="block-t"),
    }


def confounded(design: str, forward: bool) -> Measures:
    rng, pvalues = np.random.default_rng(0), []
    for seed in range(100):
        data, options = selection.sample(rng, design), {"n_resamples": DRAWS, "rng": seed}
        options |= {"cluster": "g", "method": "studentized", "forward": forward}
        res, has_warned = with_warning(
            partial(invreg.double_selection_test, "y ~ d", data, "d", ".", **options)
        )
        pvalues.append(unless_warned(res.pvalues["d"], has_warned))
    return {"size": rate(pvalues)}


def double_selection() -> Study:
    designs = "Three strong confounders, 10 clusters", selection.BY_CLUSTER
    return threshold_limits.hidden_confounders() | {
        f"{design}, forward={forward}": partial(confounded, design, forward)
        for design in designs
        for forward in (True, False)
    }


STUDIES = {
    "Choosing a test": choosing_a_test,
    "The guard": the_guard,
    "Generalised linear models": generalised_linear_models,
    "Differences in differences": differences_in_differences,
    "Double selection": double_selection,
}
