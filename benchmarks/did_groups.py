"""Try did_test's groups, binned ends and outcome regression: python benchmarks/did_groups.py

The table goes to docs/did-groups.csv. Each row holds its design fixed, and draws the errors.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import causaldata
import numpy as np
import pandas as pd
from did import PERIODS, panel

import invreg
from invreg.models.did.effect_tests import choose_test
from invreg.models.did.hypothesis import EffectHypothesis

CS, BATCH, OUTCOMES = {"estimator": "callaway-santanna"}, 200, 20
CASTLE = [5] + [6] * 13 + [7] * 4 + [8] * 2 + [9]
DIFFERENCE, AVERAGE = {"g[1]": 1, "g[0]": -1}, {"d": 1}
# The units, the treated ones' dates, how many of them are in group 1, the estimate and the options.
DESIGNS = {
    "Groups of 2 and 2": (30, [4, 8, 4, 8], 2, DIFFERENCE, {}),
    "Groups of 3 and 18": (50, CASTLE, 3, DIFFERENCE, {}),
    "Groups of 10 and 11": (50, CASTLE, 10, DIFFERENCE, {}),
    "The same, Callaway-Sant'Anna": (50, CASTLE, 10, DIFFERENCE, CS),
    "Groups of 10 and 11, unequal weights": (50, CASTLE, 10, DIFFERENCE, {"weights": "w"}),
    "Groups of 7 and 83": (200, [4, 6, 8] * 30, 7, DIFFERENCE, {}),
    "Two event times": (50, CASTLE, 10, {"event_time[2]": 1, "event_time[0]": -1}, {}),
    "A group of 7 alone": (84, [4, 6, 8] * 7, 7, {"g[1]": 1}, {}),
    "Binned leads": (50, CASTLE, 10, {"event_time[<=-4]": 1}, {"window": (-4, 2)}),
    "Binned lags": (50, CASTLE, 10, {"event_time[>=2]": 1}, {"window": (-4, 2)}),
    "Outcome regression, 3 of 30": (30, [4, 6, 8], 1, AVERAGE, CS | {"formula": "y ~ x + z"}),
    "The same, 21 of 50": (50, CASTLE, 10, AVERAGE, CS | {"formula": "y ~ x + z"}),
    "The same, 90 of 300": (300, [4, 6, 8] * 30, 45, AVERAGE, CS | {"formula": "y ~ x + z"}),
    "The same, groups of 10 and 11": (50, CASTLE, 10, DIFFERENCE, CS | {"formula": "y ~ x + z"}),
}


def design(n_units: int, firsts: list[int], n_in_group: int) -> pd.DataFrame:
    """The treated units have higher x, and z is skewed."""
    data, rng = panel(n_units, firsts), np.random.default_rng(0)
    x, z, w = rng.normal(size=(3, n_units))[:, data.unit]
    is_treated = np.isfinite(data["first"])
    return data.assign(g=1 * (data.unit < n_in_group), x=x + is_treated, z=np.exp(z), w=np.exp(w))


def set_up(data: pd.DataFrame, weights: dict, options: dict):
    """Return the p-values of many outcomes as a function, and the estimate's hypothesis."""
    options = {"formula": "y ~ d", "by": "g", "n_resamples": 1999, "rng": 0} | options
    window = options.pop("window", None)
    res = invreg.did_test(data=data, treatment="d", unit="unit", time="time", **options)
    res = res._binned(window, "bin" if window else "drop")
    model, row = res._estimator, pd.Series(weights).reindex(res.params.index, fill_value=0)
    hypothesis = EffectHypothesis(
        model.fit, model.effects, *model._as_average(1.0 * row.to_numpy())
    )
    test = choose_test(hypothesis)
    public = res.test((row.to_numpy()[None], [0])).pvalue
    assert np.isclose(test.pvalues(data.y.to_numpy()[None])[0], public, rtol=0.01)

    def pvalues(outcomes: np.ndarray) -> np.ndarray:
        parts = np.split(outcomes, len(outcomes) // BATCH)
        return np.concatenate([test.on_other_draws(k).pvalues(y) for k, y in enumerate(parts)])

    return pvalues, hypothesis


def nulls(data: pd.DataFrame, hypothesis, count: int, rng) -> dict[str, np.ndarray]:
    """Return outcomes under which the estimate has a mean of zero."""
    d, unit, w = data.d.to_numpy(), data.unit.to_numpy(), hypothesis.contrast.w
    errors, n_units = rng.normal(size=(count, len(data))), unit.max() + 1
    carriers = np.argsort(-np.bincount(unit, w**2))[:3]
    growth = d * 0.5 * np.nan_to_num(data.time - data["first"], neginf=0).clip(0)
    growth = growth - (growth @ w) * hypothesis.contrast.averages[0].target
    states = causaldata.castle.load_pandas().data.pivot(index="sid", columns="year")
    real = {
        name: states[name].to_numpy(float)[rng.integers(50, size=(count, n_units))]
        for name in ("murder", "jhcitizen_c")  # counts of homicides, and of justified ones
    }
    return {
        "equal": errors,
        "noisy": errors * np.where((data.g == 1) & np.isfinite(data["first"]), 3, 1),
        "carriers": errors * np.where(np.isin(unit, carriers), 10, 1),
        "walks": errors.reshape(count, n_units, PERIODS).cumsum(axis=2).reshape(count, -1),
        "vary": errors + d * 2 * rng.normal(size=(count, n_units))[:, unit],
        "grow": errors + growth,
    } | {name: np.nan_to_num(values).reshape(count, -1) for name, values in real.items()}


def study(n_units, firsts, n_in_group, weights, options, count: int, rng) -> dict[str, float]:
    data = design(n_units, firsts, n_in_group)
    test, hypothesis = set_up(data, weights, options)
    outcomes = nulls(data, hypothesis, count, rng)
    trends = ((data.x + data.z) * data.time).to_numpy() * ("formula" in options)
    found = {name: test(y + trends) for name, y in outcomes.items()}
    print({name: round(100 * float(np.mean(p <= 0.05)), 1) for name, p in found.items()})
    real = [found.pop(name) for name in ("murder", "jhcitizen_c")]

    def worst(pvalues, level: float) -> float:
        return 100 * max(np.mean(p <= level) for p in pvalues)

    families = [OUTCOMES * p.reshape(-1, OUTCOMES).min(axis=1) for p in found.values()]
    effect = np.linalg.norm(hypothesis.contrast.w) * hypothesis.contrast.averages[0].target
    return {
        **{f"At {100 * level:g}%": worst(found.values(), level) for level in (0.05, 0.01, 0.001)},
        "Holm over 20": worst(families, 0.05),
        "Real counts": worst(real, 0.05),
        **{
            f"Power at {k}": worst([test(outcomes["equal"] + trends + k * effect)], 0.05)
            for k in (3, 10)
        },
    }


def moving_covariate(n_units: int, count: int, method: str, rng) -> float:
    """Return the size if a covariate wanders and drives the outcome, and its start adoption."""
    rejected = []
    for seed in range(count):
        x = rng.normal(size=(n_units, PERIODS)).cumsum(axis=1)
        order = np.argsort(-x[:, 0] - 2 * rng.normal(size=n_units))
        data = panel(n_units, [4, 6, 8] * (n_units // 8)).assign(x=x[order].ravel())
        data["y"] = 0.3 * x[order].cumsum(axis=1).ravel() + rng.normal(size=len(data))
        keys = {"unit": "unit", "time": "time", "n_resamples": 199, "rng": seed, "method": method}
        rejected.append(invreg.did_test("y ~ x", data, "d", **keys, **CS).pvalue <= 0.05)
    return 100 * np.mean(rejected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    count = parser.parse_args().replications
    warnings.simplefilter("ignore")
    rows = {}
    for number, (name, parts) in enumerate(DESIGNS.items()):
        print(name, end=" ", flush=True)
        rows[name] = study(*parts, count, np.random.default_rng(number))
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Estimate")
    table.to_csv(Path(__file__).parents[1] / "docs" / "did-groups.csv", float_format="%.1f")
    print(table.round(2).to_string(), flush=True)
    for n_units, method in product((40, 320), ("auto", "jackknife")):
        size = moving_covariate(n_units, count // 10, method, np.random.default_rng(0))
        print(f"A covariate that moves, {n_units} units, {method}: {size:.1f}", flush=True)


if __name__ == "__main__":
    main()
