"""Warn where an experiment's unit of assignment, or its model, undermines the test."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints
from invreg.core.assumptions import find_lag
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.estimators.checks import perfect_fit
from invreg.estimators.fit import Fit
from invreg.models.experiments import notes
from invreg.models.experiments.assignments import Experiment, is_function_of
from invreg.models.experiments.columns import lin_obstacle
from invreg.notes import Note

# The unit of assignment


@dataclass(frozen=True, eq=False)
class _Factor:
    """An absorbed effect or a discrete control, which groups the units that are re-assigned."""

    name: str
    codes: Ints  # of each unit, in the order of the values where that is known
    is_numeric: bool  # if so, it may be a panel's time but not its unit

    @property
    def count(self) -> int:
        return int(self.codes.max()) + 1


def larger_units_notes(experiment: Experiment) -> list[Note]:
    """Warn if the treatment was plainly given to larger units than the call re-assigns.

    The evidence is a factor of the model that the assignment follows as hardly any draw would: many
    of its groups lie wholly in one arm, or each switches once and for all. Shares treated that
    merely differ between groups do not count, as stratified experiments have those.
    """
    if experiment.given is not None:
        return []
    factors, arms = list(_factors(experiment)), experiment.arms
    for group in sorted(factors, key=lambda factor: -factor.count):
        if group.is_numeric or group.count < heuristics.GROUPING_MIN_GROUPS:
            continue
        crossed = [other for other in factors if _is_panel(arms, group, other)]
        times = [other for other in crossed if _is_time(arms, other, group)]
        if any(not other.is_numeric for other in crossed) and not times:
            continue  # this factor is the panel's time
        time = min(times, key=lambda factor: (factor.is_numeric, -factor.count), default=None)
        if pattern := _group_pattern(experiment, group, time):
            return [_larger_units_note(experiment, pattern, group, time)]
    return []


def _larger_units_note(
    experiment: Experiment, pattern: notes.GroupPattern, group: _Factor, time: _Factor | None
) -> Note:
    strata, n_groups = experiment.strata, group.count
    is_balanced = time is not None and len(np.unique(_cells(group, time))) == n_groups * time.count
    return notes.assigned_to_larger_units(
        experiment.treatment,
        experiment.description,
        pattern,
        group.name,
        time.name if time else None,
        n_groups=n_groups,
        n_in_one_arm=n_groups - _count_mixed(experiment.arms, group.codes),
        has_periods=bool(experiment.periods.any()),
        is_balanced=is_balanced,
        strata_hold_groups=is_function_of(strata, group.codes) and int(strata.max()) + 1 < n_groups,
    )


def _factors(experiment: Experiment) -> Iterator[_Factor]:
    design, candidates = experiment.design, []  # their names, values and numbers of columns
    for effect in design.absorbed:
        numbers = pd.to_numeric(np.array(effect.labels, dtype=object), errors="coerce")
        is_ordered = len(numbers) and not np.isnan(numbers).any()
        candidates.append((effect.name, numbers[effect.codes] if is_ordered else effect.codes, 0))
    for term, columns in design.terms.items():
        if columns and columns[0] not in experiment.recipes:
            # Irrational weights give each level of a factor its own value, whatever the coding.
            values = sum(design.X[:, j] * np.log(k) for k, j in enumerate(columns, start=2))
            variable = re.sub(r"^[Ci]\((\w+)(,.*)?\)$", r"\1", term)
            candidates.append((variable, values, len(columns)))
    some_row = np.zeros(len(experiment.arms), dtype=np.intp)
    some_row[experiment.units] = np.arange(len(experiment.units))
    for name, values, width in candidates:
        levels, codes = np.unique(values[some_row], return_inverse=True)
        if (
            1 < len(levels) < len(codes)
            and is_function_of(values, experiment.units)
            and not is_function_of(codes, experiment.arms)  # as it would be re-assigned too
        ):
            yield _Factor(name, codes, width == 1 or (width > 1 and len(levels) > width + 1))


def _cells(first: _Factor, second: _Factor) -> Ints:
    return first.codes * second.count + second.codes


def _is_panel(arms: Ints, group: _Factor, other: _Factor) -> bool:
    """Tell whether two factors cross, and each of their cells lies in one arm."""
    n_cells = group.count * other.count
    if group is other or n_cells > heuristics.PANEL_MAX_CELLS_PER_UNIT * len(arms):
        return False
    cells = _cells(group, other)
    is_crossed = len(np.unique(cells)) > max(
        heuristics.PANEL_MIN_FILLED_SHARE * n_cells, group.count
    )
    return is_crossed and is_function_of(arms, cells)


def _is_time(arms: Ints, time: _Factor, unit: _Factor) -> bool:
    """Tell a panel's time from its unit: the share treated never falls, or it has fewer levels."""

    def rank(factor: _Factor) -> tuple[bool, int]:
        shares = np.bincount(factor.codes, arms > 0) / np.bincount(factor.codes)
        return bool((np.diff(shares) >= 0).all()), -factor.count

    cannot_be_unit = time.is_numeric or time.count < heuristics.GROUPING_MIN_GROUPS
    return cannot_be_unit or rank(time) >= rank(unit)


def _group_pattern(
    experiment: Experiment, group: _Factor, time: _Factor | None
) -> notes.GroupPattern | None:
    """Name the way in which the assignment follows the groups, if few draws would do the same."""
    arms, strata = experiment.arms, experiment.strata
    # Draws leave other arms' units alone. But if those are whole groups of a panel, they are more
    # likely its untreated groups than other arms.
    if experiment.eligible:
        eligible = 1 * experiment.eligible[0]
        if not (time and is_function_of(eligible, group.codes)):
            strata = 2 * strata + eligible

    def trials() -> Iterator[Ints]:  # not by the user's seed, on which the warning must not depend
        rng, places = np.random.default_rng(0), np.argsort(strata, kind="stable")
        for _ in range(heuristics.GROUPING_TRIALS):
            drawn = np.empty_like(arms)
            drawn[places] = arms[np.argsort(strata + rng.random(len(arms)))]
            yield drawn

    def is_rare(holds: Callable[[Ints], bool]) -> bool:
        allowed = heuristics.GROUPING_CHANCE_MATCHES
        return holds(arms) and len(list(islice(filter(holds, trials()), allowed + 1))) <= allowed

    if time and is_rare(lambda drawn: _switches_once(drawn > 0, group.codes, time.codes)):
        return "switches"
    n_mixed = _count_mixed(arms, group.codes)
    baseline = islice(trials(), heuristics.GROUPING_BASELINE_TRIALS)
    usual = np.mean([_count_mixed(drawn, group.codes) for drawn in baseline])
    if (
        group.count - n_mixed >= heuristics.GROUPING_MIN_GROUPS
        and n_mixed < (1 - heuristics.GROUPING_UNMIXED_SHARE) * usual
        and is_rare(lambda drawn: _count_mixed(drawn, group.codes) <= n_mixed)
    ):
        return "groups"
    if time and group.count * time.count < len(arms):
        cells = _cells(group, time)
        if is_rare(lambda drawn: not _count_mixed(drawn, cells)):
            return "cells"
    return None


def _count_mixed(arms: Ints, groups: Ints) -> int:
    """Count the groups that hold more than one arm."""
    some_arm = np.empty(groups.max() + 1, dtype=arms.dtype)
    some_arm[groups] = arms
    return int(np.count_nonzero(np.bincount(groups[some_arm[groups] != arms])))


def _switches_once(treated: Bools, units: Ints, periods: Ints) -> bool:
    """Tell whether no two units disagree on which of two periods is the treated one."""
    if periods.max() > units.max():  # the question is symmetric, and this way is cheaper
        units, periods = periods, units
    seen = np.zeros((2, units.max() + 1, periods.max() + 1))
    seen[1 * treated, units, periods] = 1.0
    precedes = seen[0].T @ seen[1] > 0
    return not (precedes & precedes.T).any()


# The model


def model_notes(experiment: Experiment, fit: Fit) -> Iterator[Note]:
    """Yield the notes on the fit, the user's draws, a lagged outcome, and what is estimated."""
    design = experiment.design
    yield from perfect_fit(fit)
    actual = design.X[:, experiment.own[:1]]
    if experiment.given is not None and (experiment.given == actual).all(axis=0).any():
        yield notes.actual_assignment_listed()
    if experiment.periods.any() and (lag := find_lag(design.y, design.X, [experiment.units])):
        yield notes.lag_in_an_experiment(design.names[lag.column])
    if experiment.is_lin:
        yield notes.lin_adjustment(experiment.stratum is not None)
    elif experiment.stratum:
        yield from _unequal_shares(experiment, fit, experiment.stratum.name)


def _unequal_shares(experiment: Experiment, fit: Fit, name: str) -> Iterator[Note]:
    """Say if shares treated that differ by stratum confound the estimate, or change its weights."""
    is_panel, offer_lin = experiment.features.shape[1] > 1, not lin_obstacle(experiment)
    rebuilt = sorted(j for j in experiment.recipes if j < len(fit.design.names))
    runner, split = fit.hypothesis_for(rebuilt)
    regression, roots = runner.regression, runner.regression.root_weights
    controls = regression.effects.extended(regression.basis @ split.nuisance)
    expected, variance = _treatment_moments(experiment)
    between = np.square(controls.residualize(expected.T * roots)).sum(axis=1)
    total = between + np.square(roots) @ variance
    if (between > heuristics.MAX_VARIATION_BETWEEN_STRATA * total).any():
        yield notes.strata_left_out(name, is_panel, offer_lin)
    elif not is_panel and len(experiment.own) == len(experiment.tested):
        # Least squares weights a row by its treatment's variance, and the average effect does not.
        # A stratum that lies in one arm has no effect to average.
        sizes = np.square(roots)[:, None] * (variance > SPANNED_SQUARE * variance.max())
        used, wanted = (w / np.maximum(w.sum(axis=0), 1e-300) for w in (sizes * variance, sizes))
        if (np.abs(used - wanted).sum(axis=0) / 2 > heuristics.MAX_MISPLACED_WEIGHT).any():
            # The sharp null is unharmed, so this warns only where there is a remedy to name.
            entry = notes.average_effect_needs_lin if offer_lin else notes.strata_weighted_unequally
            yield entry(name)


def _treatment_moments(experiment: Experiment) -> tuple[Floats, Floats]:
    """Return the (rows, columns) mean and variance of the treatment over re-assignments."""
    features = experiment.features[:, :, : len(experiment.own)]
    sizes = np.bincount(experiment.strata)[:, None, None]
    moments = np.zeros((2, len(sizes), *features.shape[1:]))
    for moment, power in zip(moments, (features, np.square(features)), strict=True):
        np.add.at(moment, experiment.strata, power[experiment.arms])
    mean, square = (moments / sizes)[:, experiment.strata[experiment.units], experiment.periods]
    return mean, np.maximum(square - np.square(mean), 0.0)
