"""Put three tests through the same trials in panels: python benchmarks/limits_trials.py

They are the fitted instrument, stretches of years as a second kind of cluster, and "auto" on six
firms. Every run draws its own design. The table goes to docs/.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from calibration_few_models import at_all_levels, rate
from joblib import Parallel, delayed
from limits import DOCS, autoregression, real
from numpy.random import Generator

import invreg

YEARS, RUNS, SMALL_LEVEL_RUNS, DRAWS = 24, 600, 6000, 1999
TESTS = {
    "Fitted instrument": (48, {"cluster": "firm"}),
    "Stretches of years": (48, {"cluster": "firm", "serial": "year"}),
    "Six firms": (6, {"cluster": "firm"}),
}


class Panel:
    """Two instruments move x, and so do persistent year shocks if the test allows for them."""

    def __init__(self, test: str, rng: Generator):
        self.test, self.rng, (self.count, self._options) = test, rng, TESTS[test]
        self.firm, self.year = np.divmod(np.arange(self.count * YEARS), YEARS)
        self.has_instruments = test == "Fitted instrument"
        self.z, self.confounder = (self.noise(), self.noise()), self.noise()
        self.x = sum(self.z) + self.confounder + self.year_shocks()
        self.errors = self.noise() + self.year_shocks() + self.has_instruments * self.confounder

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=len(self.firm)) + self.by_firm() / 2

    def by_firm(self) -> np.ndarray:
        return self.rng.normal(size=self.count)[self.firm]

    def year_shocks(self) -> np.ndarray:
        return autoregression(0.5, YEARS, self.rng)[self.year] * ("serial" in self._options)

    def offer(self, treated: int) -> np.ndarray:
        """Let x be a programme in the later years, and return each firm's arm.

        With instruments, two arms get an offer, which not all their rows take up.
        """
        late = self.year >= YEARS // 2
        self.z = tuple(1.0 * (self.firm // treated == k) * late for k in range(2))
        take_up = self.rng.random(len(late)) < 0.8 * self.z[0] + 0.6 * self.z[1]
        self.x = 1.0 * take_up if self.has_instruments else self.z[0]
        return np.minimum(self.firm // treated, 1 + self.has_instruments)

    def pvalue(self, y: np.ndarray, controls="1", absorb=("firm",), value=0.0, **columns) -> float:
        columns |= {"y": y, "x": self.x, "z1": self.z[0], "z2": self.z[1]}
        data = pd.DataFrame(columns | {"firm": self.firm, "year": self.year})
        call, term = (
            (invreg.iv_test, "| x ~ z1 + z2") if self.has_instruments else (invreg.ols_test, "+ x")
        )
        options = self._options | {"absorb": list(absorb) or None, "method": "auto"}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            res = call(f"y ~ {controls} {term}", data, n_resamples=DRAWS, rng=self.rng, **options)
            return res.partial_test("x", value=value).pvalue


def noisier_firms(panel: Panel) -> float:
    return panel.pvalue(panel.errors * np.where(panel.firm < panel.count // 3, 3, 1))


def random_walks(panel: Panel) -> float:
    steps = panel.rng.normal(size=(panel.count, YEARS))
    return panel.pvalue(panel.errors + steps.cumsum(axis=1).ravel())


def varying_effects(panel: Panel) -> float:
    return panel.pvalue(panel.errors + panel.by_firm() * panel.x)


def slopes_that_differ(panel: Panel) -> float:
    """The slope is zero within firms and two between them. The null is the pooled estimand."""
    signal = 2 * np.bincount(panel.firm, panel.x)[panel.firm] / YEARS
    w = sum(panel.z) if panel.has_instruments else panel.x
    value = np.cov(w, signal)[0, 1] / np.cov(w, panel.x)[0, 1]
    return panel.pvalue(panel.errors + signal, absorb=(), value=value)


def dummies_for_effects(panel: Panel) -> float:
    group = panel.offer(max(panel.count // 4, 2))
    late = 1 * (panel.year >= YEARS // 2)
    return panel.pvalue(panel.errors, "C(group) + late", (), group=group, late=late)


def real_placebo(panel: Panel) -> float:
    """One state in twelve, or two, gets a placebo in the panel of road deaths."""
    panel.offer(max(panel.count // 12, 2))
    deaths = real("driving").pivot(index="state", columns="year", values="totfat").to_numpy(float)
    y = deaths[panel.rng.permutation(len(deaths))[: panel.count], :YEARS].ravel()
    return panel.pvalue(y, absorb=("firm", "year"))


def large_effect(panel: Panel) -> float:
    """The effect is ten times the spread of the estimate, which `spread_of` simulates."""
    return panel.pvalue(panel.errors + 10 * spread_of(panel.test) * panel.x)


@cache
def spread_of(test: str) -> float:
    estimates = []
    for seed in range(RUNS):
        panel = Panel(test, np.random.default_rng(seed))
        w = sum(panel.z) if panel.has_instruments else panel.x
        w = w - np.bincount(panel.firm, w)[panel.firm] / YEARS
        estimates.append(w @ panel.errors / (w @ panel.x))
    return float(np.std(estimates))


TRIALS = {
    "Random walks": random_walks,
    "Effects that vary by firm": varying_effects,
    "Slopes that differ within and between firms": slopes_that_differ,
    "Group and post dummies": dummies_for_effects,
    "Placebo: road deaths": real_placebo,
    "Power at 10 standard deviations": large_effect,
}


def pvalues(test: str, trial: Callable[[Panel], float], runs: int = RUNS) -> np.ndarray:
    return np.array([trial(Panel(test, np.random.default_rng([1, k]))) for k in range(runs)])


def column(test: str) -> dict[str, float]:
    of = partial(pvalues, test)
    found = at_all_levels("A third of firms 3 times noisier", of(noisier_firms, SMALL_LEVEL_RUNS))
    return found | {name: rate(of(trial)) for name, trial in TRIALS.items()}


def main() -> None:
    columns = Parallel(n_jobs=-1)(delayed(column)(test) for test in TESTS)
    table = pd.DataFrame(dict(zip(TESTS, columns, strict=True))).rename_axis("Case")
    table.to_csv(DOCS / "limits-trials.csv", float_format="%.1f")
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
