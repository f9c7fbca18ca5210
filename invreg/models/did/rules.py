"""The estimators of an average effect, each of which gives the weights w of an estimate ``w @ y``.

An average is defined by its aggregation weights: a number for each row that multiplies the row's
own weight, and is zero for the rows outside the average. Rows from before adoption give placebo
effects. The two rules are those of Borusyak, Jaravel and Spiess (2024), and of Callaway and
Sant'Anna (2021).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.algebra import column_norms
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.models.did.panel import Panel, TwoWayFit


@dataclass(frozen=True, eq=False)
class Contrast:
    """The estimate is ``w @ y``. The weights cancel the fixed effects and the covariates."""

    w: Floats
    target: Bools  # the rows whose effects it averages; their weights sum to one
    # The (outcomes, clusters) influence of (outcomes, rows), unless the two-way model gives it.
    scores: Callable[[Floats], Floats] | None = None

    @property
    def averages(self) -> tuple["Contrast", ...]:
        """The averages that make up the estimate, of which the first is added."""
        return (self,)

    def averaging_weights(self, groups: Ints) -> Floats:
        """Return the weight that each group of rows has in the average."""
        return np.bincount(groups, self.w * self.target).astype(float)


class Difference(Contrast):
    """One average less another, over other rows."""

    def __init__(self, first: Contrast, second: Contrast):
        def scores(outcomes: Floats) -> Floats:
            assert first.scores and second.scores
            return first.scores(outcomes) - second.scores(outcomes)

        super().__init__(first.w - second.w, first.target | second.target, first.scores and scores)
        self._averages = first, second

    @property
    def averages(self) -> tuple[Contrast, ...]:
        return self._averages


Rule = Callable[[Panel, Floats], Contrast | None]  # gives None if no row has a comparison


def imputation(panel: Panel, aggregation: Floats) -> Contrast | None:
    """Compare rows with what the other untreated rows predict (Borusyak, Jaravel and Spiess)."""
    placebo = (aggregation > 0) & ~panel.treated
    fit = TwoWayFit(panel, ~panel.treated & ~placebo) if placebo.any() else panel.untreated_fit
    averaging = aggregation * panel.weights * fit.is_imputable
    if not averaging.any():
        return None
    averaging /= averaging.sum()
    return Contrast(averaging - fit.weights * fit.solve(averaging), averaging > 0)


@dataclass(frozen=True, eq=False)
class Comparison:
    """One cohort's change from its base period to another period, against that of its controls.

    The controls' changes are regressed on a constant and any covariates, in a basis that is
    orthonormal under the controls' `shares`. The fit predicts the change of each treated unit.
    """

    period: int
    base: int
    treated: Ints
    controls: Ints
    of_treated: Floats  # their weights in the average, before those are scaled to sum to one
    shares: Floats  # the controls' weights in the regression, which sum to one
    treated_basis: Floats
    control_basis: Floats

    @property
    def of_controls(self) -> Floats:
        """The controls' weights, which match the treated units' totals of the covariates."""
        return -self.shares * (self.control_basis @ (self.of_treated @ self.treated_basis))


def callaway_santanna(
    panel: Panel, aggregation: Floats, only_never: bool, takes_earlier: bool
) -> Contrast | None:
    """Compare changes since the period before adoption with those of untreated units."""
    comparisons = partial(_comparisons, panel, aggregation, only_never, takes_earlier)
    shape, total = panel.cell_weights.shape, 0.0
    w, target = np.zeros(shape), np.zeros(shape, dtype=bool)
    for one in comparisons():
        for units, shares in ((one.treated, one.of_treated), (one.controls, one.of_controls)):
            w[units, one.period] += shares
            w[units, one.base] -= shares
        target[one.treated, one.period] = True
        total += one.of_treated.sum()
    if not total:
        return None
    by_row = w.ravel()[panel.cells] * panel.shares_of_cells / total

    def scores(outcomes: Floats) -> Floats:
        return _scores(panel, comparisons(), outcomes, outcomes @ by_row) / total

    return Contrast(by_row, target.ravel()[panel.cells], scores if panel.conditions.size else None)


def _comparisons(
    panel: Panel, aggregation: Floats, only_never: bool, takes_earlier: bool
) -> Iterator[Comparison]:
    """Yield a comparison for each cohort and period in an average.

    It takes the means of the units that have both that period and the base period, and weights
    them as in the former, or else the earlier. Covariates are those of the earlier period.
    """
    weights = panel.cell_weights
    averaging = panel.table(aggregation * averaging_weights(panel, takes_earlier))
    n_units, n_periods = weights.shape
    first, never = np.zeros(n_units, dtype=np.intp), np.zeros(n_units, dtype=bool)
    first[panel.unit], never[panel.unit] = panel.first, panel.never
    wanted = aggregation > 0
    for cell in np.unique(panel.first[wanted] * n_periods + panel.period[wanted]):
        cohort, period = divmod(int(cell), n_periods)
        if not 0 < cohort <= n_periods or period == (base := cohort - 1):
            continue
        has_both = (weights[:, period] > 0) & (weights[:, base] > 0)
        is_untreated = never if only_never else never | (first > max(period, cohort))
        treated = np.flatnonzero(has_both & (first == cohort) & (averaging[:, period] > 0))
        controls, earlier = np.flatnonzero(has_both & is_untreated), min(period, base)
        if not (len(treated) and len(controls)):
            continue
        shares = weights[controls, earlier if takes_earlier else period]
        shares /= shares.sum()
        X = panel.cell_conditions[:, earlier]
        is_spanned, *bases = _bases(X[treated], X[controls], shares)
        if len(treated := treated[is_spanned]):
            of_treated = averaging[treated, period]
            yield Comparison(period, base, treated, controls, of_treated, shares, *bases)


def _bases(treated: Floats, controls: Floats, shares: Floats) -> tuple[Bools, Floats, Floats]:
    """Mark the treated units whose covariates the controls' span, and return the two bases."""
    is_spanned = np.ones(len(treated), dtype=bool)
    if controls.shape[1]:
        treated, controls = treated - shares @ controls, controls - shares @ controls
        variances, axes = np.linalg.eigh(controls.T * shares @ controls)
        varies = variances > SPANNED_SQUARE
        is_spanned = column_norms((treated @ axes[:, ~varies]).T) ** 2 <= SPANNED_SQUARE
        whitener = axes[:, varies] / np.sqrt(variances[varies])
        treated, controls = treated[is_spanned] @ whitener, controls @ whitener
    return is_spanned, np.insert(treated, 0, 1.0, axis=1), np.insert(controls, 0, 1.0, axis=1)


def _scores(
    panel: Panel, comparisons: Iterator[Comparison], outcomes: Floats, estimates: Floats
) -> Floats:
    """Add up each cluster's weighted residuals over the comparisons, for (outcomes, rows)."""
    means = np.array([panel.table(y * panel.shares_of_cells) for y in outcomes])
    scores = np.zeros(means.shape[:2])
    for one in comparisons:
        changes = means[:, :, one.period] - means[:, :, one.base]
        slopes = changes[:, one.controls] * one.shares @ one.control_basis
        gaps = changes[:, one.treated] - slopes @ one.treated_basis.T
        residuals = changes[:, one.controls] - slopes @ one.control_basis.T
        scores[:, one.treated] += one.of_treated * (gaps - estimates[:, None])
        scores[:, one.controls] += one.of_controls * residuals
    clusters = np.zeros(len(panel.cell_weights), dtype=np.intp)
    clusters[panel.unit] = panel.cluster
    return np.array([np.bincount(clusters, by_unit) for by_unit in scores])


def averaging_weights(panel: Panel, takes_earlier: bool) -> Floats:
    """Return the rows' weights in an average: their own, or else as in the R package did.

    There, a cohort has the weight of its units' first periods. In each comparison, they share it by
    their weights in the earlier of its two periods.
    """
    if not takes_earlier:
        return panel.weights
    weights = panel.cell_weights
    at_first = weights[np.arange(len(weights)), (weights > 0).argmax(axis=1)]
    base = (panel.first - 1).clip(0, weights.shape[1] - 1)
    is_compared = panel.shares_of_cells * (weights[panel.unit, base] > 0)
    earlier = weights[panel.unit, np.minimum(panel.period, base)] * is_compared
    comparisons = panel.first * weights.shape[1] + panel.period
    totals = np.bincount(comparisons, earlier)[comparisons]
    sizes = np.bincount(comparisons, at_first[panel.unit] * is_compared)[comparisons]
    return earlier * sizes / np.where(totals > 0, totals, 1.0)
