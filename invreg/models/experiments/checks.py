"""Notice a treatment that was plainly given to larger units than the call re-assigns.

Two patterns give it away: many groups lie wholly in one arm, or units switch once and for all.
Shares that merely differ between groups do not count, as stratified experiments have those.

What the reader of a randomization test should know about its design.

Tell when the robust t of an interaction rests on a few noisy units.

The null's fit spreads such a unit's error over the other arm, whose residuals then seem to agree
with it. Re-assignments break that agreement, so the actual t looks more extreme than it is.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.assumptions import find_lag
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.estimators.fit import Fit
from invreg.models.experiments.assignments import count_mixed, is_function_of, switches_once
from invreg.models.experiments.inputs import Experiment, lin_obstacle
from invreg.notes import Note, legacy

LARGER_UNITS = "assigned to larger units"
_MOST_CELLS = 20  # for each row; two factors that cross more sparsely are no panel

_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class _Factor:
    name: str
    codes: Ints  # of each re-assigned unit, in the order of the values where that is known
    is_numeric: bool = False  # a single column, which may be a panel's time but not its unit

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def larger_units(experiment: Experiment) -> list[Note]:
    """Warn if the assignment follows a factor of the model as hardly any draw would."""
    if experiment.given is not None:
        return []
    factors, arms = list(_factors(experiment)), experiment.arms
    for group in sorted(factors, key=lambda factor: -factor.count):
        if group.is_numeric or group.count < heuristics.GROUPING_MIN_GROUPS:
            continue
        crossed = [other for other in factors if _is_panel(arms, group, other)]
        times = [other for other in crossed if _is_time(arms, other, group)]
        if any(not other.is_numeric for other in crossed) and not times:
            continue  # it is the panel's time
        time = min(times, key=lambda factor: (factor.is_numeric, -factor.count), default=None)
        if pattern := _pattern(experiment, group, time):
            return [_remark(experiment, pattern, group, time)]
    return []


def _factors(experiment: Experiment) -> Iterator[_Factor]:
    """Yield the absorbed effects and discrete controls that group the re-assigned units."""
    design, found = experiment.design, []
    for effect in design.absorbed:
        numbers = pd.to_numeric(np.array(effect.labels, dtype=object), errors="coerce")
        is_ordered = len(numbers) and not np.isnan(numbers).any()
        found.append((effect.name, numbers[effect.codes] if is_ordered else effect.codes, 0))
    for term, columns in design.terms.items():
        if columns and columns[0] not in experiment.recipes:
            values = sum(design.X[:, j] * np.log(k) for k, j in enumerate(columns, start=2))
            found.append((re.sub(r"^[Ci]\((\w+)(,.*)?\)$", r"\1", term), values, len(columns)))
    some_row = np.zeros(len(experiment.arms), dtype=np.intp)
    some_row[experiment.units] = np.arange(len(experiment.units))
    for name, values, width in found:
        levels, codes = np.unique(values[some_row], return_inverse=True)
        if (
            1 < len(levels) < len(codes)
            and is_function_of(values, experiment.units)
            and not is_function_of(codes, experiment.arms)  # which is re-assigned too
        ):
            yield _Factor(name, codes, width > 0 and len(levels) > width + 1 or width == 1)


def _is_panel(arms: Ints, one: _Factor, other: _Factor) -> bool:
    """Tell whether two factors cross, and each of their cells lies in one arm."""
    if one is other or one.count * other.count > _MOST_CELLS * len(arms):
        return False
    cells = one.codes * other.count + other.codes
    is_crossed = 2 * len(np.unique(cells)) > max(one.count * other.count, 2 * one.count)
    return is_crossed and is_function_of(arms, cells)


def _is_time(arms: Ints, time: _Factor, unit: _Factor) -> bool:
    """Tell a panel's time from its unit: treatment spreads over it, or it has fewer levels."""

    def rank(factor: _Factor) -> tuple[bool, int]:
        shares = np.bincount(factor.codes, arms > 0) / np.bincount(factor.codes)
        return bool((np.diff(shares) >= 0).all()), -factor.count

    return (
        time.is_numeric or time.count < heuristics.GROUPING_MIN_GROUPS or rank(time) >= rank(unit)
    )


def _pattern(experiment: Experiment, group: _Factor, time: _Factor | None) -> str | None:
    arms, strata = experiment.arms, experiment.strata
    # Draws leave other arms' units alone. But a panel's one treated unit is no sign of other arms.
    for eligible in experiment.eligible[:1]:
        if not (time and is_function_of(1 * eligible, group.codes)):
            strata = 2 * strata + eligible

    def drawn() -> Iterator[Ints]:  # not by the user's seed, on which the warning must not depend
        rng, places = np.random.default_rng(0), np.argsort(strata, kind="stable")
        for _ in range(heuristics.GROUPING_TRIALS):
            found = np.empty_like(arms)
            found[places] = arms[np.argsort(strata + rng.random(len(arms)))]
            yield found

    def is_rare(holds: Callable[[Ints], bool]) -> bool:
        hits = (1 for other in drawn() if holds(other))
        return holds(arms) and not all(
            next(hits, 0) for _ in range(heuristics.GROUPING_CHANCE_MATCHES + 1)
        )

    def mixed(assignment: Ints) -> int:
        return count_mixed(assignment, group.codes)

    if time and is_rare(lambda a: switches_once(a > 0, group.codes, time.codes)):
        return f"switches at most once for each {group.name}"
    actual = mixed(arms)
    usual = np.mean([mixed(other) for _, other in zip(range(5), drawn(), strict=False)])
    unmixed = group.count - actual
    is_marked = (
        unmixed >= heuristics.GROUPING_MIN_GROUPS
        and actual < (1 - heuristics.GROUPING_UNMIXED_SHARE) * usual
    )
    if is_marked and is_rare(lambda other: mixed(other) <= actual):
        return f"is constant within {unmixed:,} of the {group.count:,} values of {group.name}"
    if time and group.count * time.count < len(arms):
        cells = group.codes * time.count + time.codes
        if is_rare(lambda other: not count_mixed(other, cells)):
            return f"is constant within each {group.name} and {time.name}"
    return None


def _remark(experiment: Experiment, pattern: str, group: _Factor, time: _Factor | None) -> Note:
    def argument(factor: _Factor) -> str:
        return repr(factor.name) if factor.name.isidentifier() else "..."

    cluster, strata = f"cluster={argument(group)}", experiment.strata
    is_nested = is_function_of(strata, group.codes) and strata.max() + 1 < group.count
    if time is None:
        periods = ", and a panel's periods as `time`" * (not experiment.periods.any())
        remedy = f"pass `{cluster}`{periods}"
    elif len(np.unique(group.codes * time.count + time.codes)) == group.count * time.count:
        remedy = f"pass `{cluster}, time={argument(time)}`"
    else:
        remedy = f"use `invreg.ols_test` with `{cluster}`, as the panel is unbalanced"
    text = (
        f"{experiment.treatment} {pattern}, which would hardly ever happen if "
        f"{experiment.description}. The test then has no guarantee, and can reject far too often. "
        f"If each {group.name} was assigned whole, {remedy}"
        f"{', and leave `strata` out' * (not is_nested)}."
    )
    if time is None:
        text += f" If the lottery ran within each, pass `strata={argument(group)}`."
    return legacy(LARGER_UNITS, text, warning="ValidityWarning")


def setup_notes(
    experiment: Experiment, fit: Fit, statistic: str, n_treated: float
) -> Iterator[Note]:
    if statistic == "t" and n_treated < heuristics.ROBUST_T_FROM_TREATED:
        text = (
            "With so few treated or untreated units, the t is erratic. The test stays exact, but "
            "`statistic='coefficient'` usually has more power."
        )
        yield legacy("erratic t", text, warning="PowerWarning")
    actual = experiment.design.X[:, experiment.own[:1]]
    if experiment.given is not None and (experiment.given == actual).all(axis=0).any():
        text = (
            "`assignments` holds the actual assignment, which then counts twice. That is right "
            "for random draws; if it lists every assignment, leave the actual one out."
        )
        yield legacy("", text)
    design = experiment.design
    if experiment.periods.any() and (lag := find_lag(design.y, design.X, [experiment.units])):
        text = (
            f"{design.names[lag.column]} is the outcome of another period, which any effect would "
            "change. The test of no effect stays exact, but the interval and the tests of other "
            "values do not. For those, leave it out."
        )
        yield legacy("lagged outcome", text, warning="ValidityWarning")
    if experiment.is_lin:
        text = (
            "Lin's adjustment: the treatment is interacted with the centred controls"
            f"{' and strata' * bool(experiment.stratum)}, so it estimates the average effect in "
            "this sample. The controls are centred at their sample means, so for a wider "
            "population's average the interval can be too short."
        )
        yield legacy("", text)
    elif experiment.stratum:
        yield from _unequal_shares(experiment, fit)


def few_draws(count: int, ties: int, enumerated: bool, drawn: int) -> list[Note]:
    """Note on a test with `count` usable draws out of those `drawn`, of which some always tie."""
    remarks, total = [], count + (not enumerated)
    if (least := (ties + (not enumerated)) / total) > _LEVEL:
        remedy = "more units, or larger strata" if enumerated else "more, or other, draws"
        text = (
            f"With {total:,} assignment{'s' * (total > 1)}, the actual one included, no p-value "
            f"can fall below {least:.3g} or reach {_LEVEL:g}. That takes {remedy}."
        )
        remarks.append(legacy("too few draws to reject", text, warning="SmallGroupWarning"))
    if lost := drawn - count:
        text = f"Left out: {lost:,} assignments that the controls explain entirely."
        remarks.append(legacy("", text))
    return remarks


def _unequal_shares(experiment: Experiment, fit: Fit) -> Iterator[Note]:
    assert experiment.stratum is not None
    name, own = experiment.stratum.name, list(experiment.own)
    is_panel = experiment.features.shape[1] > 1
    lin = "" if lin_obstacle(experiment) else "`adjust='lin'`"
    runner, split = fit.hypothesis_for(
        sorted(j for j in experiment.recipes if j < len(fit.design.names))
    )
    regression = runner.regression
    controls = regression.effects.extended(regression.basis @ split.nuisance)
    expected, variance = _moments(experiment)
    roots = regression.root_weights
    between = np.square(controls.residualize(expected.T * roots)).sum(axis=1)
    if (
        between > heuristics.MAX_VARIATION_BETWEEN_STRATA * (between + np.square(roots) @ variance)
    ).any():
        remedy = f"Absorb {name}{' by period' * is_panel}{', or use ' * bool(lin)}{lin}."
        text = (
            f"The share treated differs by {name}, which the model leaves out. The estimate then "
            "mixes the effect with the strata's differences, and the test, though exact, can miss "
            f"even a large effect. {remedy}"
        )
        yield legacy("strata left out of the model", text, warning="ValidityWarning")
    elif not is_panel and len(own) == len(experiment.tested):
        # A stratum that lies in one arm has no effect to average.
        sizes = np.square(roots)[:, None] * (variance > SPANNED_SQUARE * variance.max())
        used, due = (w / np.maximum(w.sum(axis=0), 1e-300) for w in (sizes * variance, sizes))
        if (np.abs(used - due).sum(axis=0) / 2 > heuristics.MAX_MISPLACED_WEIGHT).any():
            text = (
                f"The share treated differs by {name}, so the estimate gives more weight to strata "
                "that are split evenly. If effects differ between strata, it is not the average "
                "effect, and the t does not test that."
            )
            # The sharp null is unharmed, so this warns only where there is a remedy to name.
            text += f" For the average effect, use {lin}." if lin else ""
            yield legacy("not the average effect", text, warning="ValidityWarning" if lin else None)


def _moments(experiment: Experiment) -> tuple[Floats, Floats]:
    """Return the (rows, columns) mean and variance of the treatment over re-assignments."""
    features = experiment.features[:, :, : len(experiment.own)]
    sizes = np.bincount(experiment.strata)[:, None, None]
    moments = np.zeros((2, len(sizes), *features.shape[1:]))
    for moment, power in zip(moments, (features, np.square(features)), strict=True):
        np.add.at(moment, experiment.strata, power[experiment.arms])
    mean, square = (moments / sizes)[:, experiment.strata[experiment.units], experiment.periods]
    return mean, np.maximum(square - np.square(mean), 0.0)


def rests_on_few_noisy_units(regression: LeastSquares, tested: Floats, units: Units) -> bool:
    """Judge the estimate along the orthonormal (rows, directions) `tested`."""
    by_row = np.square(tested).mean(axis=1)
    count = 1 / np.square(units.sum(by_row)).sum()
    if count >= min(
        heuristics.INTERACTION_FEW_UNITS, heuristics.INTERACTION_FEW_SHARE * units.count
    ):
        return False
    variances = np.square(regression.resid) / np.maximum(1 - regression.leverages(), SPANNED_SQUARE)
    return bool(
        count < heuristics.INTERACTION_MIN_UNITS
        or by_row @ variances > heuristics.INTERACTION_NOISE_RATIO * variances.mean()
    )
