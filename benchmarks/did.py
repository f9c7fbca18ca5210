"""The size and power of did_test, beside the usual variances: python benchmarks/did.py

The table goes to docs/did-size.csv. Every test sees the same outcomes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import invreg
from invreg.models.did.effect_tests import choose_test

LEVEL, DRAWS, PERIODS, BATCH = 0.05, 199, 11, 100
# The number of units, and the first treated period of each treated one.
DESIGNS = {
    "1 of 30": (30, [6]),
    "2 of 30": (30, [4, 8]),
    "3 of 30": (30, [4, 6, 8]),
    "4 of 30": (30, [4, 4, 8, 8]),
    "5 of 30": (30, [3, 4, 6, 8, 9]),
    "6 of 30": (30, [4, 4, 6, 6, 8, 8]),
    "8 of 30": (30, [3, 3, 5, 5, 7, 7, 9, 9]),
    "10 of 30, each its own date": (30, list(range(1, 11))),
    "16 of 20": (20, [3, 5, 7, 9] * 4),
    "All 20": (20, [3, 5, 7, 9] * 5),
    "21 of 50, as in the castle data": (50, [5] + [6] * 13 + [7] * 4 + [8] * 2 + [9]),
    "90 of 200": (200, [4, 6, 8] * 30),
}


def panel(n_units: int, firsts: list[int]) -> pd.DataFrame:
    unit, time = np.divmod(np.arange(n_units * PERIODS), PERIODS)
    first = np.append(firsts, np.full(n_units - len(firsts), np.inf))[unit]
    data = pd.DataFrame({"unit": unit, "time": time, "first": first, "d": 1 * (time >= first)})
    data = data[data.groupby("time").d.transform("min") == 0]
    return data.assign(y=np.random.default_rng(0).normal(size=len(data)))


def fitted(data: pd.DataFrame, estimator: str = "imputation", seed: int = 0, **options):
    options |= {"estimator": estimator, "n_resamples": DRAWS, "rng": seed}
    return invreg.did_test("y ~ d", data, "d", unit="unit", time="time", **options)


def nulls(data: pd.DataFrame, count: int, rng) -> dict[str, np.ndarray]:
    """Return outcomes whose average effect on the treated is zero."""
    d, n_units = data.d.to_numpy(), data.unit.nunique()
    errors = rng.normal(size=(count, len(data)))
    growth = np.where(d, data.time - data["first"], np.nan)
    return {
        "equal variances": errors,
        "treated 3 times noisier": errors * np.where(np.isfinite(data["first"]), 3, 1),
        "random walks": errors.reshape(count, n_units, -1).cumsum(axis=2).reshape(count, -1),
        "effects vary": errors + d * rng.normal(size=(count, n_units))[:, data.unit],
        "effects grow": errors + 0.5 * np.nan_to_num(growth - np.nanmean(growth)),
    }


def our_test(res, data: pd.DataFrame):
    """Return the p-values of many outcomes as a function, which spares a fit for each."""
    test = choose_test(res._estimator.hypothesis_for(0))
    on_data = test.pvalues(data.y.to_numpy()[None])[0]
    assert np.isclose(on_data, res.pvalue, rtol=0.01), "the shortcut differs from did_test"

    def pvalues(outcomes: np.ndarray) -> np.ndarray:
        parts = np.split(outcomes, len(outcomes) // BATCH)
        by_part = [test.on_other_draws(seed).pvalues(part) for seed, part in enumerate(parts)]
        return np.concatenate(by_part)

    return pvalues


def usual_tests(data: pd.DataFrame):
    """Return the imputation estimate's weights, and its tests by the two papers' variances."""
    Z = pd.get_dummies(data[["unit", "time"]].astype(str)).to_numpy(float)
    d, by_unit = data.d.to_numpy() == 1, pd.get_dummies(data.unit).to_numpy(float)
    inverse, w = np.linalg.pinv(Z[~d], 1e-10), d / d.sum()
    w[~d] = -Z[d].mean(axis=0) @ inverse
    cells = pd.get_dummies(data["first"][d] * PERIODS + data.time[d]).to_numpy(float)

    def by(averaged: np.ndarray):
        def pvalues(outcomes: np.ndarray) -> np.ndarray:
            resid = outcomes - outcomes[:, ~d] @ inverse.T @ Z.T
            resid[:, d] -= resid[:, d] @ (averaged / averaged.sum(axis=0)) @ averaged.T
            errors = np.linalg.norm((resid * w) @ by_unit, axis=1)
            return 2 * stats.norm.sf(np.abs(outcomes @ w) / errors)

        return pvalues

    return w, {"Borusyak et al.": by(cells), "Gardner": by(np.ones((d.sum(), 1)))}


def study(data: pd.DataFrame, count: int, rng) -> tuple[dict, dict]:
    res, (w, usual) = fitted(data), usual_tests(data)
    ours = {"did_test": res, "Its Callaway-Sant'Anna": fitted(data, "callaway-santanna")}
    tests = {name: our_test(one, data) for name, one in ours.items()} | usual
    outcomes = nulls(data, count, rng)

    def rate(test, y: np.ndarray) -> float:
        return 100 * np.mean(test(y) <= LEVEL)

    sizes = {name: {k: rate(test, y) for k, y in outcomes.items()} for name, test in tests.items()}
    row = {"Test": res.method} | {name: max(found.values()) for name, found in sizes.items()}
    effect = np.linalg.norm(w) * data.d.to_numpy()
    for name, test, pattern, multiple in (
        ("Power at 3", "did_test", "equal variances", 3),
        ("The same, growing", "did_test", "effects grow", 3),
        ("Power at 10", "did_test", "equal variances", 10),
        ("Gardner's at 3", "Gardner", "equal variances", 3),
    ):
        row[name] = rate(tests[test], outcomes[pattern] + multiple * effect)
    return row, sizes["did_test"]


def joint_tests(data: pd.DataFrame, count: int, rng) -> dict[str, float]:
    """Return how often the pre-trend test rejects, and the bands miss zero, under random walks."""
    found = []
    for seed, y in enumerate(nulls(data, count, rng)["random walks"]):
        res = fitted(data.assign(y=y), seed=seed)
        table = res.event_study()
        misses = ((table.band_lower > 0) | (table.band_upper < 0)).any()
        found.append((res.pretrend_test().pvalue <= LEVEL, misses))
    return dict(zip(("pre-trends", "bands"), 100 * np.mean(found, axis=0), strict=True))


def heavy_unit(n_treated: int, weight: float, count: int, rng) -> dict[str, float]:
    """Return the worst size over one heavy unit's own effects, and the power at 3 deviations."""
    data = panel(30, [6] * n_treated)
    is_heavy, d = data.unit.to_numpy() == 0, data.d.to_numpy()
    weights, errors = np.where(is_heavy, weight, 1.0), rng.normal(size=(count, len(data)))
    unequal = d * (is_heavy - np.average(is_heavy, weights=d * weights))
    found = {}
    for method in ("auto", "studentized"):
        res = fitted(data, weights=weights, method=method)
        test = our_test(res, data)
        for name, scale in (
            ("equal variances", 1),
            ("3 times noisier", 3),
            ("10 times noisier", 10),
        ):
            noise = errors * np.where(is_heavy, scale, 1)
            outcomes = (noise + scale * gap * unequal for gap in (0, 0.5, 1, 2))
            rates = [np.mean(test(y) <= LEVEL) for y in outcomes]
            found[f"{method}, {name}"] = 100 * max(rates)
        effect = 3 * np.linalg.norm(res._estimator.hypothesis_for(0).contrast.w) * d
        found[f"{method}, power"] = 100 * np.mean(test(errors + effect) <= LEVEL)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    parser.add_argument("--joint", type=int, default=300, help="replications of the joint tests")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        rng = np.random.default_rng(number)
        rows[name], sizes = study(panel(*design), arguments.replications, rng)
        print(name, {pattern: round(float(size), 1) for pattern, size in sizes.items()}, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Treated units")
    table.to_csv(Path(__file__).parents[1] / "docs" / "did-size.csv", float_format="%.1f")
    print(table.round(1).to_string(), flush=True)
    for design in ((8, 40), (5, 10), (3, 10), (2, 10), (5, 3), (3, 2), (3, 1)):
        rates = heavy_unit(*design, arguments.replications, np.random.default_rng(0))
        print(design, {name: round(float(rate), 1) for name, rate in rates.items()})
    if arguments.joint:
        for name in ("8 of 30", "21 of 50, as in the castle data"):
            rng = np.random.default_rng(0)
            print(name, joint_tests(panel(*DESIGNS[name]), arguments.joint, rng))


if __name__ == "__main__":
    main()
