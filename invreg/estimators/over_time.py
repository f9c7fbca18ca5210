"""Checks of tests whose clusters are periods, or stretches of time.

Each returns a note, still without a subject, or None if all is well.
"""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.auto import power_of
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.design import Grouping
from invreg.estimators.fit import Fit
from invreg.exceptions import InvregError
from invreg.notes import Note, catalogue

_TIME_WORDS = re.compile(r"^t$|time|date|period|wave|year|quarter|month|week|day", re.IGNORECASE)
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
    period, other = sorted(design.clusterings, key=_likeness_to_time, reverse=True)
    if (order := _in_order(period)) is None:
        return None
    units, roots = Units(len(w), period.codes), runner.regression.root_weights
    z = _autocorrelation(units.weighted_sums(errors, w)[order]) * np.sqrt(w.shape[1])
    # A shock to a whole period shows far more clearly in its mean than in its score. It matters
    # if the regressor's means are not absorbed, and persist too.
    totals = units.weighted_sums(roots, np.column_stack([errors, w]))[order]
    is_exposed = np.square(totals[:, 1:]).sum() > SPANNED_SQUARE * (roots @ roots)
    if is_exposed and _autocorrelation(totals[:, 1:]) > heuristics.PERSISTENT_REGRESSOR:
        z = max(z, _autocorrelation(totals[:, :1]))
    if z * np.sqrt(len(order)) > heuristics.PERSISTENT_SHOCKS_Z:
        return catalogue.persistent_shocks(period.name, other.name)
    return None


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


def _likeness_to_time(grouping: Grouping) -> tuple[bool, bool, int]:
    """Rank a dimension by its name, then by its labels, and then by how short it is."""
    return bool(_TIME_WORDS.search(grouping.name)), _has_dates(grouping), -grouping.n_levels


def _has_dates(grouping: Grouping) -> bool:
    """Tell whether every label starts with a year, as dates and periods are written."""
    return all(_YEAR_FIRST.match(label) for label in grouping.labels)


def _in_order(grouping: Grouping) -> Ints | None:
    """Sort the levels if their labels are numbers or dates."""
    labels = pd.Series(grouping.labels, dtype=object)
    times = pd.to_numeric(labels, errors="coerce")
    if times.isna().any() and _has_dates(grouping):
        times = labels
    return times.argsort().to_numpy() if len(times) > 2 and times.notna().all() else None


def _autocorrelation(series: Floats) -> float:
    """Return the pooled first autocorrelation of some columns, less its bias if there is none."""
    centred = series - series.mean(axis=0)
    total = float(np.vdot(centred, centred))
    return float(np.vdot(centred[1:], centred[:-1])) / total + 1 / len(series) if total else 0.0
