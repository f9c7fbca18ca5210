"""The study of thresholds.py for the thresholds of randomization tests."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.random import Generator, default_rng
from threshold_notes import DRAWS, Known, Measured, Simulated, shows
from thresholds import Measures, Study

import invreg
from invreg.results.base import Results

IS_REBUILT = shows("controls_reassigned", term="d")
IS_AN_ARM = shows("other_arms_not_reassigned", term="d")
MAY_BE_AN_ARM = shows("other_arms_not_reassigned", "possible_other_arms", term="d")
IS_GROUPED = shows("assigned_to_larger_units", term="d")
TRANSFORMS = {
    "square": np.square,
    "cubic": lambda dose: dose * (dose - 0.5) * (dose - 1),
    "wave": lambda dose: np.sin(10 * dose),
    "excess over 0.8": lambda dose: np.maximum(dose - 0.8, 0),
}


def fit(formula: str, data: dict, rng: Generator, **options: Any) -> Results:
    """Run a randomization test, on normal noise if the data have no outcome."""
    data = {"y": rng.normal(size=len(data["d"]))} | data
    return invreg.randomization_test(formula, data, "d", n_resamples=DRAWS, rng=rng, **options)


def arms(rng: Generator, *sizes: int) -> np.ndarray:
    """Assign units at random to arms of these sizes."""
    return rng.permutation(np.repeat(np.arange(len(sizes)), sizes))


def is_handled(formula: str, data: dict, rng: Generator) -> bool:
    """Tell whether a control is taken to depend on the treatment, and so refused or rebuilt."""
    try:
        return IS_REBUILT(fit(formula, data, rng))
    except invreg.InvregError:
        return True


def small_arm(treated: int, rng: Generator) -> Measures:
    """Test an effect that averages zero but doubles the spread, and then a constant effect."""
    d, noise = arms(rng, 40 - treated, treated), rng.normal(size=40)
    outcomes = {"size": noise * (1 + d), "power": noise + 3 * d / np.sqrt(treated)}
    return {key: fit("y ~ d", {"y": y, "d": d}, rng).pvalue <= 0.05 for key, y in outcomes.items()}


def two_strata(treated: int, gap: float, is_absorbed: bool, rng: Generator) -> Results:
    """Treat 50 of one stratum's 100 units, and some of the other's. The average effect is zero.

    The strata differ by `gap` in their effects if they are absorbed, and otherwise in their means.
    """
    d, s = np.r_[arms(rng, 50, 50), arms(rng, 100 - treated, treated)], np.arange(200) // 100
    y = rng.normal(size=200) + gap * (s - 0.5) * (d if is_absorbed else 1)
    return fit("y ~ d | s" if is_absorbed else "y ~ d", {"y": y, "d": d, "s": s}, rng, strata="s")


def is_biased(draw: Callable[[Generator], Results]) -> bool:
    """Look for a bias of half a standard error, which takes a t-test at 5% to about 8%."""
    estimates = [draw(default_rng(seed)).params["d"] for seed in range(100)]
    return abs(np.mean(estimates)) > np.std(estimates) / 2


def high_dose(doses: int, each: int, depends: bool, rng: Generator) -> bool:
    d = arms(rng, *doses * [each])
    z = 1 * (d >= doses // 2)
    return is_handled("y ~ d + z", {"d": d, "z": z if depends else rng.permutation(z)}, rng)


def treated_group(states: int, treated: int, controls: str, rng: Generator) -> Results:
    s, t = np.divmod(np.arange(4 * states), 4)
    g = arms(rng, states - treated, treated)[s]
    data = {"d": g * (t > 1), "g": g, "s": s, "t": t}
    return fit(f"y ~ d + g | {controls}", data, rng, cluster="s", time="t")


def other_arm(sizes: tuple[int, ...], depends: bool, rng: Generator) -> Results:
    arm = arms(rng, *sizes)
    z = 1 * (arm == 2)
    return fit("y ~ d + z", {"d": 1 * (arm == 1), "z": z if depends else rng.permutation(z)}, rng)


def transformed_dose(n: int, transform: str, depends: bool, rng: Generator) -> bool:
    d, unrelated = rng.random((2, n))
    data = {"d": d, "z": TRANSFORMS[transform](d if depends else unrelated)}
    return is_handled("y ~ d + z", data, rng)


def product_by_hand(n: int, values: int, depends: bool, rng: Generator) -> bool:
    """Multiply a covariate by the treatment, or by another dummy."""
    d, x = arms(rng, n // 2, n // 2), rng.integers(values, size=n)
    data = {"d": d, "x": x, "z": x * (d if depends else rng.permutation(d))}
    return is_handled("y ~ d + x + z", data, rng)


def villages(districts: int, each: int, people: int, by_group: bool, rng: Generator) -> Results:
    """Assign villages or people across all districts. The call re-assigns people."""
    count = districts * each
    d = np.repeat(arms(rng, count - count // 2, count // 2), people)
    data = {"d": d if by_group else rng.permutation(d), "g": np.arange(len(d)) // (each * people)}
    return fit("y ~ d | g", data, rng)


def adoptions(states: int, years: int, filled: float, by_group: bool, rng: Generator) -> Results:
    """Assign states their dates of adoption, or assign rows. The call re-assigns rows."""
    s, t = np.divmod(np.flatnonzero(rng.random(states * years) < filled), years)
    d = 1 * (t >= rng.permutation(np.linspace(1, years, states))[s])
    return fit("y ~ d | s + t", {"d": d if by_group else rng.permutation(d), "s": s, "t": t}, rng)


def unless_refused(is_noted: Callable, draw: Callable, rng: Generator) -> bool:
    """Look for a note. A refusal stops the user as well, so it counts as one."""
    try:
        return is_noted(draw(rng))
    except invreg.InvregError:
        return True


def interaction(n: int, skew: float, is_noisier: bool, rng: Generator) -> Results:
    """Interact the treatment with a lognormal covariate, with which the noise may grow."""
    d, x = arms(rng, n // 2, n // 2), rng.lognormal(0, skew, n)
    y = d + rng.normal(size=n) * (x if is_noisier else 1)
    return fit("y ~ d * x", {"y": y, "d": d, "x": x}, rng)


def control_trials(depends: bool) -> Study:
    """Return designs whose control depends on the assignment, or else their ordinary twins."""
    study: Study = {}
    # Coincidences are rare, so it takes more data sets to see them.
    repeats = 4 if depends else 12
    for doses, each in (3, 2), (4, 2), (3, 3), (6, 2), (7, 2), (4, 5):
        study[f"A dummy for the higher of {doses} doses, of {each} units each"] = Known(
            "CONTROL_", depends, partial(high_dose, doses, each, depends), bool, repeats
        )
    unequal = (6, 2, 2), (6, 3, 3), (8, 5, 5), (12, 6, 4), (20, 7, 8), (30, 15, 8)
    for sizes in *unequal, (15, 15, 15), (20, 20, 20):
        draw = partial(other_arm, sizes, depends)
        for name, prefixes, is_noted in [
            ("surely", "OTHER_ARM_SURE", IS_AN_ARM),
            ("possibly", "OTHER_ARM_LIKELY OTHER_ARM_SIZE MIN_ARM", MAY_BE_AN_ARM),
        ]:
            study[f"A dummy that is {name} the last of arms {sizes}"] = Known(
                prefixes, depends, partial(unless_refused, is_noted, draw), bool, repeats
            )
    for n, transform in product((10, 16, 40), TRANSFORMS):
        study[f"The {transform} of {n} doses"] = Known(
            "MANY_DOSES DOSE_", depends, partial(transformed_dose, n, transform, depends), bool, 6
        )
    for n, values in product((8, 12, 30), (2, 3, 10)):
        study[f"A product with a covariate of {values} values, in {n} units"] = Known(
            "HAND_BUILT", depends, partial(product_by_hand, n, values, depends), bool, repeats
        )
    return {f"{name}, {'real' if depends else 'unrelated'}": one for name, one in study.items()}


def experiments() -> Study:
    trials = control_trials(True) | control_trials(False)
    for treated in 3, 4, 6, 9:
        trials[f"{treated} of 40 treated"] = Measured("ROBUST_T", partial(small_arm, treated), 150)
    for gap, (prefix, is_absorbed, counts, code) in product(
        (0.5, 2),
        [
            ("MAX_VARIATION", False, (46, 42, 38, 30), "strata_left_out"),
            ("MAX_MISPLACED", True, (40, 30, 25, 15), "average_effect_needs_lin"),
        ],
    ):
        for treated in counts:
            draw = partial(two_strata, treated, gap, is_absorbed)
            name = f"50 and {treated} treated, {'effects' if is_absorbed else 'means'} {gap} apart"
            trials[name] = Known(prefix, partial(is_biased, draw), draw, shows(code, term="d"))
    for (states, treated), controls in product([(4, 1), (8, 2), (40, 4)], ("t", "s + t")):
        # The states' effects already span the treated group's dummy, whichever that group is.
        trials[f"The dummy of {treated} of {states} states, beside {controls}"] = Known(
            "CONTROL_",
            controls == "t",
            partial(treated_group, states, treated, controls),
            IS_REBUILT,
        )
    groups = [(villages, sizes) for sizes in product((5, 12, 40), (2, 3), (2, 6))]
    groups += [(adoptions, (*shape, 1)) for shape in [(3, 4), (4, 4), (6, 4)]]
    groups += [(adoptions, (20, 10, filled)) for filled in (1, 0.6, 0.4, 0.25)]
    for (design, sizes), by_group in product(groups, (True, False)):
        draw = partial(unless_refused, IS_GROUPED, partial(design, *sizes, by_group))
        name = (
            f"{design.__name__.capitalize()} {sizes}, assigned by {'group' if by_group else 'row'}"
        )
        trials[name] = Known("GROUPING PANEL_", by_group, draw, bool, 3)
    for (n, skew), is_noisier in product([(60, 0.6), (300, 0.8)], (True, False)):
        name = (
            f"An interaction in {n} units, skew {skew}, {'rising' if is_noisier else 'equal'} noise"
        )
        trials[name] = Simulated(
            "INTERACTION",
            partial(interaction, n, skew, is_noisier),
            shows("few_noisy_units", term="d:x"),
            lambda res: res.pvalues["d:x"],
            replications=200,  # a fit with this note is slow, as it tries out the remedy
            repeats=6,
        )
    return trials


STUDIES = {"Experiments": experiments}
