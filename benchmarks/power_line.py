"""Refit the line by which method="auto" predicts power: python benchmarks/power_line.py

Each random design that tests one coefficient gives a point. The predictor is the power that plain
sign flips would have on the partial leverages that the guard leaves. The response is the simulated
power of the default test at 5%, against three standard deviations of the estimate, under normal
errors of one variance. The fit is printed beside `GUARDED_POWER_INTERCEPT` and
`GUARDED_POWER_SLOPE` of invreg/heuristics.py, and nothing is written.
"""

import argparse
import warnings
from unittest.mock import patch

import numpy as np
import pandas as pd
from calibration import LEVEL, POWER, fitted, simulate
from calibration_random import random_case
from joblib import Parallel, delayed

import invreg
from invreg import heuristics
from invreg.core.auto import power_of_flips
from invreg.core.calibration import simulated_pvalues


def measure(seed: int, replications: int) -> dict[str, float] | None:
    """Return a design's predictor and power, or None if the line does not apply to it."""
    warnings.simplefilter("ignore")
    case = random_case(seed)
    if len(case.tested) > 1:
        return None
    try:
        res, test, tested = fitted(case, {})
    except invreg.InvregError:
        return None
    # With the identity in place of the line, the prediction is the line's own predictor.
    with patch.multiple(heuristics, GUARDED_POWER_INTERCEPT=0.0, GUARDED_POWER_SLOPE=1.0):
        predictor = power_of_flips(test.parts[0])
    if not predictor:  # sign flips can never reject
        return None
    rng = np.random.default_rng(seed)
    outcomes = dict(simulate(res._fit, tested, replications, rng))[POWER]
    power = float(np.mean(simulated_pvalues(test, outcomes, rng) <= LEVEL))
    return {"predictor": predictor, "power": power}


def report(points: pd.DataFrame) -> pd.DataFrame:
    """Return the least-squares line with its HC3 standard errors, and the line in use."""
    X = np.column_stack([np.ones(len(points)), points["predictor"]])
    power, inverse = points["power"].to_numpy(), np.linalg.pinv(X)
    refitted = inverse @ power
    left_out_errors = (power - X @ refitted) / (1 - np.einsum("ij,ji->i", X, inverse))
    in_use = np.array([heuristics.GUARDED_POWER_INTERCEPT, heuristics.GUARDED_POWER_SLOPE])

    def with_errors(line: np.ndarray) -> list[float]:
        errors = np.maximum(X @ line, LEVEL) - power  # "auto" never predicts less than the level
        return [*line, errors.mean(), np.sqrt(np.mean(errors**2))]

    rows = {
        "in use": with_errors(in_use),
        "refitted": with_errors(refitted),
        "standard error": [*np.linalg.norm(inverse * left_out_errors, axis=1), np.nan, np.nan],
    }
    return pd.DataFrame(rows, index=["intercept", "slope", "mean error", "RMS error"]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--random", type=int, default=1000, help="the number of random designs")
    # The seeds of calibration.py, on which the rules of "auto" were chosen, are far lower.
    parser.add_argument("--first", type=int, default=10_000, help="the seed of the first of them")
    parser.add_argument("--replications", type=int, default=2000)
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.random)
    measured = Parallel(arguments.jobs)(
        delayed(measure)(seed, arguments.replications) for seed in seeds
    )
    points = pd.DataFrame([point for point in measured if point])
    print(f"The line applies to {len(points)} of {len(seeds)} designs.")
    print(report(points).to_string(float_format="%.3f", na_rep=""))


if __name__ == "__main__":
    main()
