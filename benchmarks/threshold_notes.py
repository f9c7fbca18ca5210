"""The studies of the thresholds behind notes and guarantees, for benchmarks/thresholds.py.

Whether a design needs a note is known from how it was built, or from a simulation. It never comes
from the rule under study. Each trial names the thresholds that it is meant for by their prefixes.
"""

import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from calibration_designs import PANEL, PERIODS, Case, panel
from calibration_random import random_case
from numpy.random import Generator, default_rng
from thresholds import Measures, Study

import invreg
from invreg import heuristics
from invreg.notes import Note
from invreg.results.base import Results

DRAWS = 199
TOO_OFTEN = 0.075  # a test at 5% that rejects a true null more often than this needs a warning


# Kinds of trial


@dataclass
class Trial:
    prefixes: str

    @property
    def thresholds(self) -> list[str]:
        return [name for name in vars(heuristics) if name.startswith(tuple(self.prefixes.split()))]


@dataclass
class Measured(Trial):
    """Average the measures of some data sets."""

    measure: Callable[[Generator], Measures]
    repeats: int

    def __call__(self) -> Measures:
        rows = [self.measure(default_rng(seed)) for seed in range(self.repeats)]
        return pd.DataFrame(rows).mean().to_dict()


@dataclass
class Known(Trial):
    """Look for a note in some data sets. A function for `needs` is called only once."""

    needs: bool | Callable[[], bool]
    fit: Callable[[Generator], Any]
    is_noted: Callable[[Any], bool] = bool
    repeats: int = 1

    def __call__(self) -> Measures:
        if callable(self.needs):
            self.needs = self.needs()
        noted = [self.is_noted(self.fit(default_rng(seed))) for seed in range(self.repeats)]
        return scored(self.needs, np.mean(noted))


@dataclass
class Simulated(Trial):
    """Look for a note on a design, which needs it if a true null is rejected too often.

    These thresholds move no p-value, so the rejections are simulated only once.
    """

    fit: Callable[[Generator], Any]
    is_noted: Callable[[Any], bool]
    pvalue: Callable[[Any], float] = lambda res: res.partial_test("x").pvalue
    limit: float = TOO_OFTEN
    replications: int = 300  # so a rate near the limit has a standard error of 0.015
    repeats: int = 8  # the data sets in which the note is sought

    @cached_property
    def rejecting_seeds(self) -> list[int]:
        seeds = range(self.replications)
        return [seed for seed in seeds if self.pvalue(self.fit(default_rng(seed))) <= 0.05]

    def __call__(self) -> Measures:
        def noted(seeds: Iterable[int]) -> float:
            return np.mean([self.is_noted(self.fit(default_rng(seed))) for seed in seeds] or [0])

        rate = len(self.rejecting_seeds) / self.replications
        # A note may be rarer in the data sets that reject, so the size is read from those.
        size = rate * (1 - noted(self.rejecting_seeds[: self.repeats]))
        measures = scored(rate > self.limit, noted(range(self.repeats)))
        return measures | {"size": size, "rejected": rate}  # the last shows only with --trials


def scored(needs: bool, noted: float) -> Measures:
    return {"missed": 1.0 - noted} if needs else {"needless": float(noted)}


def by_code(notes: Sequence[Note]) -> dict[str, Note]:
    """Return some notes, and the reasons that they quote, by their codes."""
    reasons = [reason for note in notes for reason in dict(note.values).get("reasons", ())]
    return {note.code: note for note in (*notes, *reasons)}


def summary_notes(res: Results, term: str = "x") -> dict[str, Note]:
    return by_code(res.summary(term).content.remarks)


def shows(*codes: str, term: str = "x") -> Callable[[Results], bool]:
    """Look for notes in the summary, which has those on the whole fit and on its intervals."""
    return lambda res: not summary_notes(res, term).keys().isdisjoint(codes)


def has(*codes: str, term: str = "x") -> Callable[[Results], bool]:
    """Look for notes on one test, which is faster. Its `notes` are the words of its `_remarks`."""
    return lambda res: not by_code(res.partial_test(term)._remarks).keys().isdisjoint(codes)


def warns(category: type[Warning], call: Callable[[], Any], words: str = "") -> bool:
    """Look for a warning where the result does not list its notes by code."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return any(one.category is category and words in str(one.message) for one in caught)


def advises(words: str, term: str) -> Callable[[Results], bool]:
    """Look for words in the diagnostics, whose advice has no codes."""
    return lambda res: words in " ".join(repr(res.diagnostics(term)).split())


def ols(formula: str, data: Any, rng: Generator, **options: Any) -> Results:
    return invreg.ols_test(formula, data, rng=rng, **{"n_resamples": DRAWS} | options)


def columns(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
    return {f"{prefix}{j}": column for j, column in enumerate(values.T)}


# Guarantees and notes


def fit_case(case: Case, rng: Generator, **options: Any) -> Results:
    data = case.data.assign(y=rng.normal(size=len(case.data)))
    return ols(case.formula, data, rng, **{"n_resamples": 999} | case.options | options)


def overrejects(case: Case, limit: float, **options: Any) -> bool:
    """Tell whether any pattern of variances takes the size above a limit."""
    table = fit_case(case, default_rng(0), **options).calibration(case.tested[0], replications=600)
    return table["size"].max() > limit


@cache
def powers(case: Case) -> np.ndarray:
    """Return the power against effects of four and of ten standard errors."""
    term, fits = case.tested[0], [fit_case(case, default_rng(seed)) for seed in range(40)]
    effects = np.array([4, 10]) * np.std([res.params[term] for res in fits])
    return np.mean([res.pvalue_curve(term, effects) <= 0.05 for res in fits], axis=0)


def lacks_power(case: Case, against_huge_effect: bool = False) -> bool:
    return powers(case)[int(against_huge_effect)] < 0.8


def leverage_trials() -> Study:
    study: Study = {}
    # The first 800 random designs set some of these thresholds, so these are new ones.
    for case in map(random_case, range(1000, 1032)):
        term, fit = case.tested[0], partial(fit_case, case)
        warned = has("few_units", "rotated_units", "no_power", term=term)
        for prefix, needs, is_noted in [
            ("RISKY", partial(overrejects, case, TOO_OFTEN), warned),
            # This note says that the test would reject too often but for the guard.
            (
                "DOMINANT",
                partial(overrejects, case, 0.1, guard=False),
                has("dominant_units", term=term),
            ),
            ("FEW_EFFECTIVE", partial(lacks_power, case), advises("That is few", term)),
            (
                "LITTLE_POWER",
                partial(lacks_power, case, True),
                has("little_power", "no_power", term=term),
            ),
        ]:
            study[f"{case.name}, {prefix.lower()}"] = Known(prefix, needs, fit, is_noted)
    for treated in 2, 3, 4, 5, 6, 8:
        case = Case("", "", "y ~ d", panel(np.full(20, PERIODS), treated), ["d"], PANEL)
        study[f"{treated} of 20 clusters treated"] = Known(
            "FEW_TREATED_CLUSTERS",
            partial(lacks_power, case),
            partial(fit_case, case),
            has("few_treated_clusters", term="d"),
        )
    return study


def mistyped(n: int, factor: int, rng: Generator) -> Results:
    x = rng.lognormal(0, 0.5, n)
    x[0] *= factor
    return ols("y ~ x", {"y": rng.normal(size=n), "x": x}, rng)


def lone_row(weight: float, method: str, rng: Generator) -> Measures:
    """Test a weighted mean of two strata, of which one is a single noisy row."""
    lone = 1.0 * (np.arange(51) == 0)
    data = {"y": rng.normal(size=51) * (1 + 2 * lone), "a": lone, "b": 1 - lone}
    res = ols("y ~ 0 + a + b", data, rng, method=method)
    tests = [res.test(f"{weight} * a + {1 - weight} * b = {value}") for value in (0, 0.4)]
    return {"size": tests[0].pvalue <= 0.05, "power": tests[1].pvalue <= 0.05}


def clustered(between: np.ndarray, shocks: np.ndarray, rng: Generator, **options: Any) -> Results:
    """Fit clusters of five rows, given the clusters' means of x and their shocks."""
    within = rng.normal(size=(len(between), 5))
    x = within - within.mean(axis=1, keepdims=True) + between[:, None]
    y = rng.normal(size=x.shape) + shocks[:, None]
    data = {"y": y.ravel(), "x": x.ravel(), "g": np.arange(x.size) // 5}
    # Without a control, permutations would be exact.
    return ols("y ~ x + z", data | {"z": rng.normal(size=x.size)}, rng, cluster="g", **options)


def permuted_in_clusters(spread: float, rng: Generator) -> Results:
    between, shocks = rng.normal(size=(2, 20))
    return clustered(spread * between, shocks, rng, invariance="permutation")


def raw_residuals(n: int, controls: int, tested: int, rng: Generator) -> Results:
    data = columns("z", rng.normal(size=(n, controls))) | columns("x", rng.normal(size=(n, tested)))
    return ols("y ~ .", data | {"y": rng.normal(size=n)}, rng, method="residual")


def one_effect(n: int, df: float, method: str, rng: Generator) -> Results:
    """Give one normal column an effect, beside four columns with Student's tails."""
    x = rng.normal(size=n)
    data = {"y": 3.5 * x / np.sqrt(n) + rng.normal(size=n), "x": x}
    data |= columns("z", rng.standard_t(df, (n, 4)))
    return ols("y ~ .", data, rng, method=method, n_resamples=499)


def holm_has_more_power(fit: Callable[[Generator], Results]) -> bool:
    fits = [fit(default_rng(seed)) for seed in range(40)]
    holm, max_t = (
        np.mean([res.adjusted_pvalues(method=method)["x"] <= 0.05 for res in fits])
        for method in ("holm", "maxT")
    )
    return holm > max_t + 0.05


def policy(states: int, treated: int, by_state: bool, rng: Generator) -> Results:
    """Treat some states' later rows, or half of their rows at random. States have yearly shocks."""
    cell = np.arange(states * 20) // 5
    state, year = np.divmod(cell, 4)
    x = (state < treated) & (year > 1 if by_state else rng.random(len(cell)) < 0.5)
    y = rng.normal(size=len(cell)) + rng.normal(size=4 * states)[cell]
    return ols("y ~ x | state + year", {"y": y, "x": 1 * x, "state": state, "year": year}, rng)


def event_study(never: int | None, last_year: int, rng: Generator) -> bool:
    """Tell whether a collinear event study is blamed on a start date that stands for "never"."""
    unit, year = np.repeat(np.arange(12), 8), np.tile([*range(1, 8), last_year], 12)
    since = year - np.array([3, 4, 6, never or 5])[unit % 4]
    data = {"y": rng.normal(size=96), "since": since, "unit": unit, "year": year}
    fit = partial(ols, "y ~ i(since, ref=-1) | unit + year", data, rng)
    # The remedies share one code, and this one alone offers a call of `where`.
    return warns(invreg.CollinearityWarning, fit, ".where(")


def four_clusters(local: int, rng: Generator, **options: Any) -> Results:
    """List some regressors that vary in one cluster only before one that varies in all."""
    g = np.arange(160) // 40
    data = columns("z", rng.normal(size=(160, local)) * (g[:, None] == np.arange(local) % 4))
    data |= {"x": rng.normal(size=160), "y": rng.normal(size=160)}
    return ols("y ~ .", data, rng, cluster=g, **options)


def auto_takes_jackknife(local: int) -> bool:
    return (
        four_clusters(local, default_rng(0), method="auto").partial_test("x").method == "jackknife"
    )


def numbers_as_categories(count: int, rng: Generator) -> bool:
    data = {"y": rng.normal(size=200), "x": pd.Categorical(np.arange(200) % count)}
    return warns(invreg.DataWarning, lambda: ols("y ~ x", data, rng))


def heavy_tailed(seed: int, draws: int, rng: Generator) -> Results:
    x, z, y = default_rng(seed).standard_t(1.5, (3, 30))
    method = "wild" if seed % 2 else "studentized"
    return ols("y ~ x + z", {"y": y, "x": x, "z": z}, rng, n_resamples=draws, method=method)


def has_real_gap(seed: int) -> bool:
    """Tell whether a gap in a confidence set survives fifty times as many draws."""
    ends = np.ravel(heavy_tailed(seed, 999, default_rng(0)).confidence_set("x"))
    if len(ends) <= 2:
        return False
    middles = ends[1:-1].reshape(-1, 2).mean(axis=1)
    precise = heavy_tailed(seed, 49_999, default_rng(1))
    lowest, *_, highest = np.ravel(precise.confidence_set("x"))
    middles = middles[(lowest < middles) & (middles < highest)]
    return any(precise.pvalue_curve("x", middle)[0] <= 0.05 for middle in middles)


def guarantees_and_notes() -> Study:
    study = leverage_trials()
    for n, factor in product((10, 30, 200), (1, 10)):
        study[f"{n} rows, of which one is multiplied by {factor}"] = Known(
            "HIGH_LEVERAGE", factor > 1, partial(mistyped, n, factor), advises("check it", "x"), 20
        )
    for weight, method in product((0.005, 0.012, 0.017), ("studentized", "wild")):
        study[f"A lone row with weight {weight}, {method}"] = Measured(
            "MAX_FITTED", partial(lone_row, weight, method), 100
        )
    for spread in 0.05, 0.12, 0.17, 0.25, 0.5:
        study[f"Permutations, with clusters' means of spread {spread}"] = Simulated(
            "MAX_MISSED", partial(permuted_in_clusters, spread), has("between_strata")
        )
    for controls in 0, 1, 2, 5:
        study[f"30 columns tested in 25 rows, with {controls} controls"] = Simulated(
            "MAX_SHRINKAGE",
            partial(raw_residuals, 25, controls, 30),
            lambda res: warns(invreg.ValidityWarning, lambda: res.partial_test("x*")),
            lambda res: res.partial_test("x*").pvalue,
        )
    for n, controls in (12, 1), (12, 2), (20, 3), (60, 3), (60, 8), (60, 15):
        study[f"Raw residuals of {n} rows, with {controls} controls"] = Simulated(
            "MANY_CONTROLS NEVER_MANY",
            partial(raw_residuals, n, controls, 1),
            has("many_controls", term="x0"),
            lambda res: res.partial_test("x0").pvalue,
        )
    for df, method in product((1, 30), ("studentized", "wild")):
        fit = partial(one_effect, 40, df, method)
        study[f"Max-T, {method}, beside t({df}) columns"] = Known(
            "STEP_DOWN",
            partial(holm_has_more_power, fit),
            fit,
            lambda res: warns(invreg.PowerWarning, res.adjusted_pvalues),
            8,
        )
    sizes = (2, 1), (4, 1), (8, 2), (8, 3), (20, 2), (20, 4), (40, 3), (40, 6), (40, 12)
    for (states, treated), by_state in product(sizes, (True, False)):
        name = f"{treated} of {states} states treated, by {'state' if by_state else 'row'}"
        study[name] = Known(
            "FEW_TREATED_LEVELS FIXED_EFFECT",
            by_state,
            partial(policy, states, treated, by_state),
            has("few_treated_levels", "one_treated_level"),
        )
    for never in 25, 50, 99, 9999:
        study[f"Never treated is {never}"] = Known("WIDE_GAP", True, partial(event_study, never, 8))
    for year in 8, 15, 25, 40:
        study[f"A follow-up in year {year}"] = Known(
            "WIDE_GAP", False, partial(event_study, None, year)
        )
    for local in 0, 1, 3, 7, 12:
        study[f"Four clusters, with {local} local regressors"] = Known(
            "SMALL_GROUP",
            partial(auto_takes_jackknife, local),
            partial(four_clusters, local),
            lambda res: dict(summary_notes(res)["small_group"].values)["offer_auto"],
        )
    factors = {"doses": 4, "weekdays": 7, "months": 12, "industries": 20, "states": 50}
    quantities = {"children": 7, "ratings": 10, "years of school": 16, "ages": 45, "prices": 100}
    for name, count in (factors | quantities).items():
        study[f"{count} {name} as categories"] = Known(
            "MAX_NUMERIC", name in quantities, partial(numbers_as_categories, count)
        )
    # Only the sets that come in pieces read the threshold, so the others leave no rows.
    for seed in range(200):
        study[f"Heavy-tailed design {seed}"] = Known(
            "NEGLIGIBLE_GAP",
            partial(has_real_gap, seed),
            partial(heavy_tailed, seed, 999),
            shows("set_in_pieces"),
        )
    return study


# Skewed errors

ERRORS = {  # each has mean zero
    "normal": lambda rng, n: rng.normal(size=n),
    "t(2)": lambda rng, n: rng.standard_t(2, n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "lognormal": lambda rng, n: rng.lognormal(size=n) - np.exp(0.5),
}


def rare_treatment(law: str, n: int, spread: float, invariance: str, rng: Generator) -> Results:
    """Treat a tenth of the rows, and multiply their errors by `spread`."""
    x = 1.0 * (np.arange(n) < n // 10)
    data = {"y": ERRORS[law](rng, n) * spread**x, "x": x}
    return ols("y ~ x", data, rng, invariance=invariance)


def rare_exposure_of_counts(mean: float, shape: float, rng: Generator) -> Results:
    """Treat 7 of 70 rows of a negative binomial outcome."""
    y = rng.poisson(rng.gamma(shape, mean / shape, 70))
    return ols("y ~ x", {"y": y, "x": 1.0 * (np.arange(70) < 7)}, rng)


def noisy_stratum(spread: float, rng: Generator) -> Results:
    """Treat rows only in the quarter of the sample whose errors are multiplied by `spread`."""
    x, z = 1.0 * (np.arange(240) < 12), 1.0 * (np.arange(240) < 60)
    data = {"y": ERRORS["lognormal"](rng, 240) * spread**z, "x": x, "z": z}
    return ols("y ~ x + z", data, rng, invariance="either")


def skewed_shocks(shift: float, rng: Generator) -> Results:
    """Raise the regressor in 8 of 80 clusters, all of which have skewed shocks."""
    return clustered(shift * (np.arange(80) < 8), 2 * ERRORS["lognormal"](rng, 80), rng)


def skewed_errors() -> Study:
    study: Study = {}
    noted = has("skewed_errors")
    for law, n in product(ERRORS, (70, 200)):
        fit = partial(rare_treatment, law, n, 1, "sign")
        study[f"{n} {law} errors"] = Simulated("SKEWNESS_MIN_TAIL SKEWNESS_EVIDENT", fit, noted)
    for mean, shape in (0.5, 50), (2, 50), (2, 1), (6, 50), (30, 50):
        fit = partial(rare_exposure_of_counts, mean, shape)
        study[f"Counts of mean {mean} and shape {shape}"] = Simulated("COUNT_MAX", fit, noted)
    for shift in 0.9, 1.3, 4:
        study[f"Skewed shocks, and clusters shifted by {shift}"] = Simulated(
            "SKEWNESS_MIN_CLUSTER", partial(skewed_shocks, shift), noted
        )
    for spread in 1, 2, 5:
        for name, fit in {
            "treated rows": partial(rare_treatment, "lognormal", 150, spread, "either"),
            "stratum": partial(noisy_stratum, spread),
        }.items():
            study[f"Either, with {spread} times the spread in the {name}"] = Simulated(
                "UNEQUAL", fit, noted
            )
    return study


# Lagged outcomes

LAG_NOTES = has("lag_in_a_series", "lag_beside_effects", "feedback_from_errors")
BURN_IN = 20
# Each turns a persistent process, with a row for each period, into an outcome.
OUTCOMES = {
    "continuous": lambda z: z,
    "rounded": lambda z: z.round(2),
    "censored": lambda z: z.clip(min=0),
    "count": lambda z: np.exp(z / 2).round(),
    "binary": lambda z: 1.0 * (z > 0),
    "cumulative": lambda z: (z > -1).cumsum(axis=0) + (z > 2).cumsum(axis=0),
    "smooth": lambda z: z.cumsum(axis=0).cumsum(axis=0),
}
# Each makes a regressor from a table of outcomes, with a column for each unit.
LAGS = {
    "the last outcome": lambda y, rng: y.shift(),
    "the third last outcome": lambda y, rng: y.shift(3),
    "the last outcome, rescaled and rounded": lambda y, rng: (y.shift() / 3).round(3),
    "the last outcome, transformed": lambda y, rng: np.arcsinh(y.shift()),
    "the last outcome, 5% of it imputed": lambda y, rng: y.shift().mask(
        rng.random(y.shape) < 0.05, y.stack().mean()
    ),
    "whether the last outcome was high": lambda y, rng: 1.0 * (y.shift() > y.iloc[-2].mean()),
    "the mean of two outcomes": lambda y, rng: y.shift().rolling(2).mean(),
    "the rounded mean of five outcomes": lambda y, rng: y.shift().rolling(5).mean().round(2),
    "the mean of ten outcomes": lambda y, rng: y.shift().rolling(10).mean(),
}
OTHERS = ("a trend", "an unrelated outcome", "a cause of the outcome")
LAYOUTS = ("in order", "shuffled", "with gaps", "with movers")
SHAPES = ((6, 5), (20, 4), (40, 3), (40, 8), (120, 6), (15, 20))


def autoregression(shocks: np.ndarray, rho: float) -> np.ndarray:
    values = shocks.copy()
    for t in range(1, len(values)):
        values[t] += rho * values[t - 1]
    return values


def series(n: int, rho: float, controls: str, rng: Generator) -> Results:
    """Regress a series on its lag, whose true slope is `rho`."""
    y = autoregression(rng.normal(size=n + 100), rho)
    return ols(f"y ~ x{controls}", {"y": y[-n:], "x": y[-n - 1 : -1], "t": np.arange(n)}, rng)


def predictive(n: int, correlation: float, rng: Generator) -> Results:
    """Regress noise on a persistent predictor whose shocks are correlated with the last error."""
    y, other = rng.normal(size=(2, n + 100))
    x = autoregression(correlation * y + np.sqrt(1 - correlation**2) * other, 0.98)
    return ols("y ~ x", {"y": y[-n:], "x": x[-n - 1 : -1], "t": np.arange(n)}, rng, serial="t")


def dynamic_panel(
    seed: int, outcome: str, regressor: str, layout: str, shape: tuple[int, int], rng: Generator
) -> Results:
    (units, periods), random = shape, default_rng(seed)
    cause, noise, unrelated = random.normal(size=(3, BURN_IN + periods, units))
    y = pd.DataFrame(OUTCOMES[outcome](autoregression(cause + noise / 3, 0.5)))
    others = (y.index.to_numpy()[:, None] + 0 * cause, OUTCOMES[outcome](unrelated), cause)
    x = LAGS[regressor](y, random) if regressor in LAGS else others[OTHERS.index(regressor)]
    data = pd.DataFrame({"y": y[BURN_IN:].T.stack(), "x": pd.DataFrame(x)[BURN_IN:].T.stack()})
    data = data.reset_index(names=["unit", "period"])
    if layout == "shuffled":
        data = data.sample(frac=1, random_state=random)
    elif layout == "with gaps":
        data = data[random.random(len(data)) > 0.15]
    elif layout == "with movers":  # the effects are those of firms, which some workers change
        moves = (random.random(units) < 0.4)[data.unit] & (data.period >= BURN_IN + periods // 2)
        data["unit"] = (data.unit + moves) % units
    return ols("y ~ x | unit", data, rng, cluster="unit")


def many_outcomes(count: int, has_lag: bool, rng: Generator) -> Measures:
    values = autoregression(rng.normal(size=(6, 30, count + 1)), 0.5)
    outcomes = columns("y", values[1:, :, :count].reshape(-1, count))
    data = outcomes | {"x": values[:-1, :, 0 if has_lag else -1].ravel(), "g": np.arange(150) % 30}
    start = time.process_time()
    res = invreg.ols_test_outcomes(
        "~ x | g", data, list(outcomes), "x", cluster="g", n_resamples=DRAWS, rng=rng
    )
    noted = (res.table["guarantee"] == "none").any()
    return scored(has_lag, noted) | {"seconds": time.process_time() - start}


def lagged_outcomes() -> Study:
    study: Study = {}
    for n, rho, controls in [
        (200, 0.5, ""),
        (50, 0.5, ""),
        (50, 0.9, ""),
        (50, 0.5, " + t"),
        (200, 0.9, " + t"),
        (50, 0.9, " + t"),
        (400, 1, ""),
        (400, 1, " + t"),
    ]:
        name, fit = f"y ~ x{controls} in {n} periods, at {rho}", partial(series, n, rho, controls)
        pvalue = partial(lambda rho, res: res.partial_test("x", rho).pvalue, rho)
        study[name] = Simulated("HARMFUL_LAG LAG_MAX_AUTO", fit, LAG_NOTES, pvalue)
        # A test that rejects twice as often as it should deserves no guarantee.
        study[f"{name}, guarantee"] = Simulated(
            "NO_GUARANTEE", fit, lambda res: res.guarantees["x"] == "none", pvalue, 0.1
        )
    for n, correlation in (96, 0), (96, 0.5), (48, 0.9), (200, 0.9):
        study[f"Feedback of {correlation} in {n} periods"] = Simulated(
            "HARMFUL_LAG LAG_FEEDBACK", partial(predictive, n, correlation), LAG_NOTES
        )
    for count, has_lag in product((150, 300), (True, False)):
        study[f"{count} outcomes, {'one' if has_lag else 'none'} lagged"] = Measured(
            "LAG_SEARCH", partial(many_outcomes, count, has_lag), 1
        )
    # All the combinations would take too long, and a random sample of them favours no rule.
    panels = list(product(OUTCOMES, [*LAGS, *OTHERS], LAYOUTS, SHAPES))
    for seed in default_rng(0).choice(len(panels), 160, replace=False):
        outcome, regressor, layout, (units, periods) = panels[seed]
        fit = partial(dynamic_panel, seed, *panels[seed])
        # A regressor that is constant within each unit has no test to warn of.
        if not warns(invreg.CollinearityWarning, partial(fit, default_rng(0))):
            name = f"A {outcome} outcome; {regressor}; {layout}; {units} by {periods}"
            study[name] = Known("LAG_", regressor in LAGS, fit, LAG_NOTES)
    return study


STUDIES = {
    "Guarantees and notes": guarantees_and_notes,
    "Guarantees and notes: evidence of skewed errors": skewed_errors,
    "Guarantees and notes: lagged outcomes": lagged_outcomes,
}
