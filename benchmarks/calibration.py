"""Measure size and power on fixed designs, beside the usual tests: python benchmarks/calibration.py

The rates go to data/calibration.csv; calibration_report.py draws them. With --random N, the default
test alone runs on N random designs, and the rates go to data/calibration_random.csv. --tests names
the tests to run; the file keeps its rates of the others.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from calibration_designs import Case, cases
from calibration_random import random_case
from joblib import Parallel, delayed
from scipy import stats

import invreg
from invreg.core.calibration import AdjustedTest, ConventionalTests, ErrorPattern, simulated_pvalues
from invreg.core.options import StatisticOptions
from invreg.design import columns_of
from invreg.estimators.calibration import clusters_of, patterns_of

DATA = Path(__file__).parents[1] / "data"
LEVEL, DRAWS = 0.05, 199
POWER = "power"
# Each test's options, and the share of the replications that it gets.
TESTS = {
    "default": ({}, 1.0),
    "worst-case": ({"method": "jackknife"}, 1.0),
    "block-t": ({"method": "block-t"}, 1.0),
    "auto": ({"method": "auto"}, 1.0),
    "guard=False": ({"guard": False}, 1.0),
    "exact": ({"method": "exact"}, 0.5),
    "wild": ({"method": "wild"}, 0.25),
    "residual": ({"method": "residual"}, 0.25),
    "paired": ({"method": "paired"}, 0.1),
    "Webb": ({"multipliers": "webb"}, 0.5),
    "permutation": ({"invariance": "permutation"}, 0.25),
}
USUAL = "usual"  # the classical, sandwich and jackknife tests
PEERS = {"CR2": 0.5, "Hansen": 1.0}  # the exponent of each one's correction for leverage
# The paired test is slow, and its bound is a theorem, so it gets fewer patterns.
PAIRED_PATTERNS = ("equal variances", "top 3, 10 times noisier", POWER)


def simulate(fit, tested: np.ndarray, count: int, rng) -> Iterator[tuple[str, np.ndarray]]:
    """Yield weighted outcomes under each pattern of errors, and last under an alternative."""
    patterns = patterns_of(fit, tested)
    for name, pattern in patterns.items():
        yield name, pattern.draw(rng, count)
    equal: ErrorPattern = patterns["equal variances"]
    # A unit's errors share their scale, which keeps a cluster symmetric as a whole.
    units = fit.draws.units
    scales = np.abs(rng.standard_normal((count, units.count)))[:, units.codes]
    yield "Cauchy", equal.draw(rng, count) / scales
    yield "skewed", stats.expon.ppf(stats.norm.cdf(equal.draw(rng, count))) - 1
    errors = equal.draw(rng, count)
    spreads = (errors @ tested).std(axis=0)
    yield POWER, errors + tested @ spreads * (3 if len(spreads) == 1 else 2)


def cluster_sandwich(fit, tested: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """Return the p-values of HC1, or with clusters CR1: the default of most software."""
    regression, variance = fit.regression, fit.runner.parts[0].rows.variance
    resid = regression.effects.extended(regression.basis).residualize(outcomes)
    k, n = tested.shape[1], regression.n_rows
    middle = np.zeros((len(outcomes), k, k))
    for units, weight in variance.partitions:
        scores = units.inner(resid.T, tested).transpose(1, 0, 2)
        middle += weight * (scores.transpose(0, 2, 1) @ scores)
    count = min(units.count for units, _ in variance.partitions)
    # As in Stata and fixest, effects that are nested in the clusters cost no degrees of freedom.
    nested = (
        fit.regression.effects.rank - fit.runner.parts[0].rows.without_nested_effects().effects.rank
    )
    middle *= (n - 1) / (regression.df_resid + nested)
    middle *= count / (count - 1) if variance.is_one_way else 1
    estimates = outcomes @ tested
    wald = np.einsum("mi,mij,mj->m", estimates, np.linalg.pinv(middle), estimates)
    return stats.f.sf(np.abs(wald) / k, k, count - 1 if fit.cluster else regression.df_resid)


def fitted(case: Case, options: dict, draws: int = DRAWS):
    """Return the result, its prepared test, and the tested directions."""
    res = invreg.ols_test(
        case.formula, case.data, **case.options, **options, n_resamples=draws, rng=0
    )
    runner, split = res._fit.hypothesis_for(columns_of(res.design, case.tested))
    test = runner.prepare(split, StatisticOptions(), keep_rows=True)
    return res, test, runner.regression.basis @ split.tested


def study(number: int, case: Case, replications: int, names: list[str]) -> list[dict]:
    """Every test sees the same outcomes, or the first of them."""
    warnings.simplefilter("ignore")
    res, _, tested = fitted(case, {})
    fit, rng, rows = res._fit, np.random.default_rng(number), []
    outcomes = dict(simulate(fit, tested, replications, rng))

    def record(test: str, pattern: str, pvalues: np.ndarray, level=LEVEL) -> None:
        rate = float(np.mean(pvalues <= level))
        about = {"family": case.family, "design": case.name, "test": test}
        rows.append(about | {"pattern": pattern, "rate": rate, "replications": len(pvalues)})

    known: dict[str, dict[str, np.ndarray]] = {}
    for name in filter(names.__contains__, TESTS):
        options, share = TESTS[name]
        if name == "Webb" and not fit.cluster:
            continue
        try:
            res, test, _ = fitted(case, options)
            res.partial_test(case.tested)
        except invreg.InvregError:  # the method refuses this design
            continue
        if not test.assessment.testable:
            continue
        # Where "auto" chooses a test that has already run, it has that test's p-values.
        first, *others = test.parts
        is_shared = name in ("default", "worst-case", "auto")
        is_shared &= not test.assessment.permutes_treatment
        found = known.setdefault(first.method.name if is_shared else name, {})
        for pattern in PAIRED_PATTERNS if name == "paired" else outcomes:
            some = outcomes[pattern][: int(share * replications)]
            if pattern not in found:
                found[pattern] = simulated_pvalues(first, some, rng)
            pvalues = found[pattern].copy()
            for other in others:  # the larger of two p-values rejects only where the first does
                if (rejects := pvalues <= LEVEL).any():
                    second = simulated_pvalues(other, some[rejects], rng)
                    pvalues[rejects] = np.maximum(pvalues[rejects], second)
            record(name, pattern, pvalues)
            if name == "paired":
                record("paired at half the level", pattern, pvalues, LEVEL / 2)
    for name in filter(names.__contains__, PEERS):
        if tested.shape[1] == 1 and not fit.design.second_cluster:
            peer = AdjustedTest(fit.regression, tested[:, 0], fit.draws.units, PEERS[name])
            for pattern, values in outcomes.items():
                record(name, pattern, peer.pvalues(values))
    if USUAL in names:
        usual = ConventionalTests(fit.regression, tested, clusters_of(fit))
        for pattern, values in outcomes.items():
            classical, jackknife = usual.pvalues(values)
            record("classical", pattern, classical)
            record("sandwich", pattern, cluster_sandwich(fit, tested, values))
            record("jackknife", pattern, jackknife)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--random", type=int, default=0, help="the number of random designs")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first of them")
    parser.add_argument("--one-column", action="store_true", help="leave out the joint tests")
    parser.add_argument("--tests", nargs="+", choices=[*TESTS, *PEERS, USUAL])
    parser.add_argument("--output", type=Path)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.random)
    designs = dict(zip(seeds, map(random_case, seeds), strict=True)) or dict(enumerate(cases()))
    if arguments.one_column:
        designs = {number: case for number, case in designs.items() if len(case.tested) == 1}
    names = arguments.tests or (["default"] if seeds else [*TESTS, *PEERS, USUAL])
    found = Parallel(arguments.jobs, verbose=5)(
        delayed(study)(number, case, arguments.replications, names)
        for number, case in designs.items()
    )
    output = arguments.output or DATA / f"calibration{'_random' if seeds else ''}.csv"
    rates = pd.DataFrame([row for rows in found for row in rows])
    if arguments.tests and output.exists():
        kept = pd.read_csv(output)
        rates = pd.concat([kept[~kept["test"].isin(rates["test"])], rates])
    rates.to_csv(output, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
