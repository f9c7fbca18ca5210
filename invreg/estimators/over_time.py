"""Checks of tests whose clusters are periods, or stretches of time.

Each returns a note, still without a subject, or None if all is well.
"""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.auto import power_of
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.design import Grouping
from invreg.design.time.calendar import calendar_if_any, is_word_for_time
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue

_YEAR_FIRST = re.compile(r"(1[89]|20)\d\d($|[-.Q])")


def persistent_shocks(fit: Fit, positions: list[int]) -> Note | None:
    """Look for scores that are correlated from one period of two-way clusters to the next."""
    design = fit.design
    if not design.second_cluster or design.serial:
        return None
    try:
        runner, split = fit.hypothesis_for(positions)
    except InvregError:
        return None
    w, errors = runner.regression.basis @ split.tested, runner.errors
    roots = runner.regression.root_weights
    # Unless a name tells which dimension is time, either may be.
    named = [grouping for grouping in design.clusterings if is_word_for_time(grouping.name)]
    for period in sorted(named or design.clusterings, key=_likeness_to_time, reverse=True):
        other = next(grouping for grouping in design.clusterings if grouping is not period)
        if _persistence(period, other, w, errors, roots) > heuristics.PERSISTENT_SHOCKS_Z:
            return catalogue.persistent_shocks(period.name, other.name, named == [period])
    return None


def _persistence(
    period: Grouping, unit: Grouping, w: Floats, errors: Floats, roots: Floats
) -> float:
    """Return a z statistic for the correlation of successive periods; 0 if they have no order."""
    if (order := _in_order(period)) is None:
        return 0.0
    times = np.argsort(order)[period.codes]
    z = _z_across_units(errors[:, None] * w, times, unit.codes) * np.sqrt(w.shape[1])
    # A shock to a whole period shows far more clearly in its mean than in its score. It matters
    # if the regressor's means are not absorbed, and persist too.
    totals = Units(len(w), times).weighted_sums(roots, w)
    is_exposed = np.square(totals).sum() > SPANNED_SQUARE * (roots @ roots)
    if is_exposed and _autocorrelation(totals) > heuristics.PERSISTENT_REGRESSOR:
        z = max(z, _z_across_units((errors * roots)[:, None], times, unit.codes))
    return float(z)


def _z_across_units(values: Floats, times: Ints, units: Ints) -> float:
    """Test the autocorrelation of the periods' totals, less the part within single units.

    The units' own clusters allow for that part. It widens the noise, by Bartlett's formula.
    """
    ones, count = np.ones(len(values)), int(times.max()) + 1
    totals = Units(len(values), times).weighted_sums(ones, values)
    keys, cells = np.unique(units * (count + 1) + times, return_inverse=True)
    by_cell = Units(len(values), cells).weighted_sums(ones, values)
    by_cell -= Units(len(keys), keys % (count + 1)).means(by_cell)  # what units do not share
    earlier, squares = np.flatnonzero(np.diff(keys) == 1), float(np.vdot(by_cell, by_cell))
    rho = float(np.clip(np.vdot(by_cell[earlier], by_cell[earlier + 1]) / (squares or 1.0), 0, 1))
    share = squares / (max(totals.var(axis=0).sum() * count, squares) or 1.0)
    excess = _autocorrelation(totals) - share * rho
    return float(excess * np.sqrt(count * (1 - rho**2) / (1 + rho**2)))


def too_few_stretches(fit: Fit, positions: list[int]) -> Note | None:
    """Notice an estimate that so few stretches carry that more of them would add much power."""
    design = fit.design
    if design.time_order is None or design.cluster is None or len(positions) > 1:
        return None
    n = len(design.y)
    count = min(n // heuristics.SHORTER_STRETCH_ROWS, heuristics.MOST_OFFERED_STRETCHES)
    power = power_of(*fit.hypothesis_for(positions))
    if power is None or power >= heuristics.STRETCHES_LOW_POWER or count <= design.cluster.n_levels:
        return None
    codes = np.argsort(design.time_order) * count // n
    finer = replace(design, cluster=Grouping(design.cluster.name, codes, count), blocks=None)
    with_more = power_of(*Fit(finer, fit.options, fit.limits).hypothesis_for(positions)) or 0.0
    if with_more < power + heuristics.STRETCHES_POWER_GAIN:
        return None
    return catalogue.too_few_stretches(design.cluster.n_levels, count)


def _likeness_to_time(grouping: Grouping) -> tuple[bool, int]:
    """Rank a dimension by its labels, and then by how short it is."""
    return _has_dates(grouping), -grouping.n_levels


def _has_dates(grouping: Grouping) -> bool:
    """Tell whether every label starts with a year, as dates and periods are written."""
    return all(_YEAR_FIRST.match(label) for label in grouping.labels)


def _in_order(grouping: Grouping) -> Ints | None:
    """Sort the levels if their labels are times."""
    with suppress(InvregError):
        if grouping.n_levels > 2 and (found := calendar_if_any([*grouping.labels], grouping.name)):
            return np.argsort(found.codes, kind="stable")
    return None


def _autocorrelation(series: Floats) -> float:
    """Return the pooled first autocorrelation of some columns, less its bias if there is none."""
    centred = series - series.mean(axis=0)
    total = float(np.vdot(centred, centred))
    return float(np.vdot(centred[1:], centred[:-1])) / total + 1 / len(series) if total else 0.0
