"""Measure a randomization test's size and power, by running the experiment again."""

from collections.abc import Iterator
from math import ceil

import numpy as np

from invreg._typing import Floats
from invreg.core.calibration import POWER, ConventionalTests
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.signflip import at_least, pvalue_of, safe_ratio
from invreg.estimators.calibration import RATES
from invreg.models.experiments.reassignment import ReassignmentTest
from invreg.models.experiments.refits import Fits

_DRAWS_IN_TAIL = 10  # the size hardly depends on the number of draws, so few are taken
_BATCH, _BATCH_CELLS = 50, 200_000  # the most replications that share their draws, and their rows
_POWER_REPLICATIONS = 500
_EFFECTS = np.geomspace(0.5, 50, 41)  # in standard deviations of the estimate


def simulated_rates(
    test: ReassignmentTest, alpha: float, replications: int, seed: int
) -> dict[str, dict[str, float]]:
    """By pattern of effects, return this test's size and detectable effect, and two t-tests' sizes.

    Every unit keeps its outcome, less the estimated effect. A replication draws a new assignment,
    adds effects that average zero, and tests them against further draws.
    """
    rng = np.random.default_rng(seed)
    untreated = test.null_outcome(test.matrix @ np.nan_to_num(test.fit.params))
    scale = float(np.linalg.norm(untreated)) or 1.0  # the tolerances assume a length of one
    untreated = untreated / scale
    patterns = _effect_patterns(test, untreated)
    effects = np.array(list(patterns.values()))
    rejected, power = np.zeros((3, len(effects))), np.zeros((len(_EFFECTS), len(effects)))
    n_done = n_for_power = 0
    std_error = None
    batch = int(np.clip(_BATCH_CELLS // len(untreated), 5, _BATCH))
    while n_done < replications:
        assignments = test.refits.draws.sample(min(batch, replications - n_done), rng)
        trials = [t for drawn in assignments if (t := _replicate(test, drawn, untreated, effects))]
        if not trials:
            continue
        fits, vectors, conventional = zip(*trials, strict=True)
        lines, usual = np.array(vectors), np.array(conventional)
        observed = np.concatenate(
            [_polynomials(test, *pair) for pair in zip(fits, lines[:, None], strict=True)], axis=1
        )
        null_fits, enumerated = _null_fits(test, alpha, rng)
        null = np.array([_polynomials(test, fit, lines) for fit in null_fits])
        rejected[0] += (_pvalues(observed, null, 0.0, enumerated) <= alpha).sum(axis=0)
        rejected[1:] += np.where(np.isnan(usual), np.nan, usual <= alpha).sum(axis=0)
        n_done += len(trials)
        if std_error is None:
            std_error = np.sqrt(np.square(null[:, 0]).mean(axis=(0, 1)))
        if n_for_power < _POWER_REPLICATIONS:
            n_for_power += len(trials)
            for i, effect in enumerate(_EFFECTS):
                pvalues = _pvalues(observed, null, effect * std_error, enumerated)
                power[i] += (pvalues <= alpha).sum(axis=0)
    assert std_error is not None
    return {
        name: dict(zip(RATES, rejected[:, p] / n_done, strict=True))
        | {"detectable": scale * std_error[p] * _detectable(power[:, p] / n_for_power)}
        for p, name in enumerate(patterns)
    }


def _effect_patterns(test: ReassignmentTest, untreated: Floats) -> dict[str, Floats]:
    """Return each row's weighted effect. Over the units that are re-assigned, it averages zero."""
    patterns = {
        "equal effects": 0 * untreated,
        "treated noisier": 2 * untreated,
        "treated quieter": -2 / 3 * untreated,
    }
    experiment = test.experiment
    if experiment.stratum and experiment.own == experiment.tested and not experiment.periods.any():
        strata = test.strata[experiment.units]
        treatment = experiment.design.X[:, int(test.matrix[0].argmax())]
        shares = (np.bincount(strata, treatment) / np.maximum(np.bincount(strata), 1))[strata]
        weights = np.square(test.refits.roots) * (treatment != shares)
        # Effects that follow the treatment's variance are the hard case for a weighted average.
        variance = shares * (1 - shares)
        effect = variance if np.ptp(variance[weights > 0]) > 1e-9 else experiment.stratum.codes % 2
        effect = (effect - np.average(effect, weights=weights)) * np.sqrt(weights)
        if length := np.linalg.norm(effect):
            spread = np.linalg.norm(untreated[weights > 0])
            patterns["effects vary by stratum"] = effect * spread / length
    return patterns


def _replicate(
    test: ReassignmentTest, drawn: Floats, untreated: Floats, effects: Floats
) -> tuple[Fits, Floats, Floats] | None:
    """Run the experiment with one assignment, unless the controls explain it.

    Return its fit; each pattern's outcome, and last what an effect of one adds to them; and the
    p-values of the classical and the robust t-test.
    """
    refits, fixed, experiment = test.refits, test.fixed, test.experiment
    fits = refits.fits(drawn[None])
    if not fits.usable[0]:
        return None
    columns = refits.columns(drawn[None].astype(np.intp)[:, refits.draws.cells.codes])[0]
    position = int(test.matrix[0].argmax())
    main_effect = position if position in experiment.own else experiment.own[0]
    treated = columns[test.changed.index(main_effect)]
    outcomes = untreated + effects * treated / max(np.abs(treated).max(), 1e-300)
    outcomes, weights = refits.nuisance.residualize(outcomes), fits.weights[0, 0]
    if test.is_sharp:
        direction = refits.nuisance.residualize(refits.contrasts[0] @ columns * refits.roots)
    else:  # the other effects are estimated and subtracted
        direction = weights / (weights @ weights)
        outcomes = fits.residuals(outcomes)[0] + np.outer(outcomes @ weights, direction)
    X = np.column_stack([fixed.X, columns.T])
    model = LeastSquares(fixed.y, X, absorbed=fixed.absorbed, weights=fixed.weights)
    tested = weights[:, None] / np.linalg.norm(weights)
    clusters = [] if test.clusters.are_rows else [test.clusters]
    conventional = np.full((2, len(effects)), np.nan)
    if model.df_resid:
        conventional = np.array(ConventionalTests(model, tested, clusters).pvalues(outcomes))
    return fits, np.vstack([outcomes, direction]), conventional


def _null_fits(
    test: ReassignmentTest, alpha: float, rng: np.random.Generator
) -> tuple[Iterator[Fits], bool]:
    """Return the fits of the draws that test one batch, and whether those are all there are."""
    draws, most = test.refits.draws, ceil(_DRAWS_IN_TAIL / alpha) - 1
    are_all = draws.enumerated and draws.count <= 2 * most
    drawn = draws.values(0, draws.count) if are_all else draws.sample(min(most, draws.count), rng)
    blocks = test.refits.usable_fits(drawn)
    return (fits[b : b + 1] for fits in blocks for b in range(len(fits.usable))), are_all


def _polynomials(test: ReassignmentTest, fits: Fits, lines: Floats) -> Floats:
    """Return one draw's estimates and variances, as polynomials in an added effect.

    `lines` stacks the vectors from `_replicate`. The result is (5, replications, patterns): the
    estimate's two coefficients, and the variance's three.
    """
    weights, flat = fits.weights[0, 0], lines.reshape(-1, lines.shape[2])
    estimates = (flat @ weights).reshape(lines.shape[:2])
    terms = [estimates[:, :-1], estimates[:, -1:], 1.0, 0.0, 0.0]
    if test.studentized:
        scores = test.refits.cluster_sums(fits.residuals(flat)[0] * weights)
        scores = scores.reshape(*lines.shape[:2], -1)
        squares = np.einsum("vpc,vpc->vp", scores, scores)
        crossed = np.einsum("vpc,vc->vp", scores[:, :-1], scores[:, -1])
        terms[2:] = squares[:, :-1], crossed, squares[:, -1:]
    return np.array(np.broadcast_arrays(*terms))


def _pvalues(observed: Floats, null: Floats, effect: Floats | float, enumerated: bool) -> Floats:
    """Return the (replications, patterns) p-values of zero, once an `effect` is added."""

    def statistic(terms: Floats) -> Floats:
        variance = terms[2] + 2 * effect * terms[3] + effect**2 * terms[4]
        return safe_ratio(np.square(terms[0] + effect * terms[1]), variance)

    hits = at_least(statistic(null.swapaxes(0, 1)), statistic(observed)).sum(axis=0)
    return np.asarray(pvalue_of(hits, len(null), enumerated))


def _detectable(power: Floats) -> float:
    """Interpolate the least of `_EFFECTS` at which the power reaches its target."""
    if not (reached := np.flatnonzero(power >= POWER)).size:
        return np.inf
    ends = slice(max(reached[0] - 1, 0), reached[0] + 1)
    return float(np.interp(POWER, power[ends], _EFFECTS[ends]))
