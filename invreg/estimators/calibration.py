"""Set up the simulations with which `calibration()` measures a test's size and power."""

from collections.abc import Callable
from functools import partial

import numpy as np

from invreg._typing import Floats
from invreg.core.calibration import (
    EXPONENTS,
    AdjustedTest,
    ConventionalTests,
    ErrorPattern,
    detectable_effect,
    error_patterns,
    pattern_like_fit,
    rejection_rates,
    with_few_draws,
)
from invreg.core.linalg.least_squares import NullSplit
from invreg.core.linalg.units import Units
from invreg.core.options import PROJECTION
from invreg.core.protocol import HypothesisTest
from invreg.core.runner import Runner
from invreg.estimators.fit import Fit

# One simulation, under one pattern of errors. It returns a row of the table of `calibration()`.
Simulation = Callable[[], dict[str, float]]

# The rejection rates that every model reports: its own test's, and two conventional tests'.
RATES = ("size", "classical", "robust")


def linear_simulations(
    fit: Fit, position: int, alpha: float, replications: int, seed: int
) -> dict[str, Simulation]:
    """Return, by error pattern, the simulations of one coefficient's test in a linear model."""
    runner, split = fit.hypothesis_for([position])
    test, tested = simulated_test(runner, split, alpha)
    clusters = clusters_of(fit)
    conventional = ConventionalTests(runner.regression, tested, clusters)
    units = clusters[0] if clusters else Units(len(tested))
    adjusted = {
        name: AdjustedTest(runner.regression, tested[:, 0], units, exponent)
        for name, exponent in EXPONENTS.items()
        if not fit.design.second_cluster
    }
    # The simulated errors have variance one, and the effect is a multiple of a unit vector. This
    # factor turns that multiple into a coefficient, at the fit's own error variance.
    scale = fit.regression.resid_norm / np.sqrt(fit.regression.df_resid) / split.columns[0, 0]

    def run(number: int, pattern: ErrorPattern) -> dict[str, float]:
        rng = np.random.default_rng([seed, number])
        rates = rejection_rates(
            test, conventional, pattern, alpha, replications, rng, [*adjusted.values()]
        )
        row = dict(zip((*RATES, *adjusted), rates, strict=True))
        if not test.assessment.testable:
            return row | {"size": np.nan}
        effect = detectable_effect(test, tested[:, 0], pattern, alpha, seed)
        return row | {"detectable": effect * scale}

    patterns = patterns_of(fit, tested) | pattern_like_fit(runner.regression, runner.errors)
    return {name: partial(run, k, patterns[name]) for k, name in enumerate(patterns)}


def simulated_test(runner: Runner, split: NullSplit, alpha: float) -> tuple[HypothesisTest, Floats]:
    """Return a test for simulated outcomes, and an orthonormal basis of its tested directions."""
    test = runner.prepare(split, PROJECTION, keep_rows=True)
    return with_few_draws(test, alpha), runner.regression.basis @ split.tested


def clusters_of(fit: Fit) -> list[Units]:
    """Return the units of each clustering, of which a fit has none, one or two."""
    design = fit.design
    return [Units(len(design.y), g.codes) for g in design.clusterings]


def patterns_of(fit: Fit, tested: Floats) -> dict[str, ErrorPattern]:
    """Return the error patterns for an orthonormal basis of the tested directions."""
    units = fit.draws.units
    return error_patterns(units.sum(np.square(tested).sum(axis=1)), units, clusters_of(fit))
