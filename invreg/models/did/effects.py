"""List the average effects that a staggered panel has, and estimate each as ``w @ y``.

An average is defined by its aggregation weights: a number for each row that multiplies the row's
own weight, and is zero for the rows outside the average. Rows from before adoption give placebo
effects. An estimator is a `Rule` that turns aggregation weights into the weights w on the outcome.
The two rules are those of Borusyak, Jaravel and Spiess (2024), and Callaway and Sant'Anna (2021).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.slopes import Absorbed, Slopes, slope_dummies
from invreg.core.tolerances import ABSORBED, SPANNED_SQUARE, UNDETERMINED_SHARE
from invreg.design import Design
from invreg.exceptions import InvregError
from invreg.models.did.inputs import StaggeredDesign
from invreg.phrases import listing
from invreg.storage import Stored

EVENT, COHORT = "event_time", "cohort"
NO_COMPARISON = "treated rows without a comparison"


@dataclass(frozen=True, eq=False)
class Panel:
    """The arrays of a panel, each with one entry for each row."""

    unit: Ints
    period: Ints  # in the order of time
    first: Ints  # the unit's first treated period, which may lie past the last
    never: Bools  # whether the data never show the unit treated
    cluster: Ints
    weights: Floats
    X: Floats  # the covariates
    effects: tuple[Ints, ...]  # the absorbed effects besides those of units and periods
    trends: tuple[Slopes, ...] = ()

    @cached_property
    def treated(self) -> Bools:
        return self.period >= self.first

    @cached_property
    def untreated_fit(self) -> "TwoWayFit":
        return TwoWayFit(self, ~self.treated)

    @cached_property
    def cells(self) -> Ints:
        """Each row's place in a table of units and periods."""
        return self.unit * (self.period.max() + 1) + self.period

    def table(self, values: Floats) -> Floats:
        """Return the totals of some values by unit and period."""
        shape = self.unit.max() + 1, self.period.max() + 1
        return np.bincount(self.cells, values, shape[0] * shape[1]).reshape(shape).astype(float)

    @cached_property
    def cell_weights(self) -> Floats:
        return self.table(self.weights)

    @cached_property
    def shares_of_cells(self) -> Floats:
        """Each row's share of the weight of its unit and period; 1 unless they have several."""
        return self.weights / self.cell_weights.ravel()[self.cells]

    @property
    def has_varying_weights(self) -> bool:
        """Whether some unit's total weight differs between its periods."""
        totals = self.cell_weights
        return not np.allclose(totals, (totals > 0) * totals.max(axis=1, keepdims=True), atol=0)

    @property
    def absorbed(self) -> Absorbed:
        return [self.unit, self.period, *self.effects, *self.trends]

    @cached_property
    def columns(self) -> Any:
        """All the model's columns but the units' dummies, as a sparse array."""
        from scipy.sparse import csr_array, hstack

        n = len(self.unit)
        parts = [
            csr_array((np.ones(n), codes, np.arange(n + 1)))
            for codes in (self.period, *self.effects)
        ]
        parts += [slopes.matrix.T for slopes in slope_dummies(self.absorbed, np.ones(n))]
        if self.X.shape[1]:
            # Remove the units' means, which are absorbed and would cost the Gram matrix digits.
            sums = np.column_stack([np.bincount(self.unit, column) for column in self.X.T])
            within = self.X - (sums / np.maximum(np.bincount(self.unit), 1)[:, None])[self.unit]
            lengths = column_norms(within)
            varies = lengths > ABSORBED * column_norms(self.X)
            parts.append(csr_array(within[:, varies] / lengths[varies]))
        return hstack(parts, format="csr")

    def take(self, rows: Bools) -> "Panel":
        """Return some of the rows. Units, periods and clusters keep their codes."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        effects = tuple(codes[rows] for codes in arrays.pop("effects"))
        trends = tuple(Slopes(t.codes[rows], t.values[rows]) for t in arrays.pop("trends"))
        taken = {name: array[rows] for name, array in arrays.items()}
        return Panel(**taken, effects=effects, trends=trends)

    def count_clusters(self, rows: Bools) -> int:
        """Count the clusters that have any of these rows."""
        return int(np.count_nonzero(np.bincount(self.cluster[rows])))


class TwoWayFit:
    """Weighted least squares of the two-way model on some rows, with the units partialled out.

    Unlike `LeastSquares`, it predicts the other rows too, and it keeps no dense matrix that has a
    row for each observation. Z stands for all the model's columns, and W for the weights.
    """

    def __init__(self, panel: Panel, rows: Bools):
        from scipy.sparse import csc_array

        self._unit, self._columns, n = panel.unit, panel.columns, len(rows)
        self.weights = panel.weights * rows
        totals = np.bincount(panel.unit, self.weights)
        self._inverse_totals = (totals > 0) / np.where(totals > 0, totals, 1.0)
        weighted = self._columns.copy()
        weighted.data *= np.repeat(self.weights, np.diff(weighted.indptr))
        by_unit = csc_array((np.ones(n), panel.unit, np.arange(n + 1))).tocsr()
        self._unit_sums = (by_unit @ weighted).toarray()
        gram = (self._columns.T @ weighted).toarray()
        scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        gram -= (self._unit_sums.T * self._inverse_totals) @ self._unit_sums
        squares, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        axes, kept = axes / scales[:, None], squares > SPANNED_SQUARE
        self._whitener = axes[:, kept] / np.sqrt(squares[kept])
        self._null_space = axes[:, ~kept]  # the slopes that the fitted rows leave undetermined
        self.n_columns = int(kept.sum())  # the rank of Z, less the number of units
        self.df_resid = int(rows.sum() - np.count_nonzero(totals) - self.n_columns)

    def solve(self, vector: Floats) -> Floats:
        """Return ``Z (Z'WZ)^+ Z' vector`` on all rows, where W is zero outside the fitted ones."""
        means = np.bincount(self._unit, vector) * self._inverse_totals
        scores = self._columns.T @ vector - means @ self._unit_sums
        slopes = self._whitener @ (scores @ self._whitener)
        return means[self._unit] + self._demeaned_fit(slopes)

    def residuals(self, y: Floats) -> Floats:
        """Return y less its fitted or imputed values."""
        for _ in range(2):  # the second pass removes the first one's rounding error
            y = y - self.solve(self.weights * y)
        return y

    @cached_property
    def is_imputable(self) -> Bools:
        """Mark the rows whose predicted values the fitted rows determine."""
        # A random vector of the null space almost surely moves every other row's prediction.
        mixture = np.random.default_rng(0).uniform(1, 2, self._null_space.shape[1])
        slopes = self._null_space @ mixture
        size = np.abs(self._columns @ slopes).max()
        is_determined = np.abs(self._demeaned_fit(slopes)) <= UNDETERMINED_SHARE * size
        return is_determined & (self._inverse_totals > 0)[self._unit]

    def _demeaned_fit(self, slopes: Floats) -> Floats:
        """Return the columns times `slopes`, less each unit's mean over its fitted rows."""
        unit_means = self._unit_sums @ slopes * self._inverse_totals
        return self._columns @ slopes - unit_means[self._unit]


@dataclass(frozen=True, eq=False)
class Contrast:
    """The estimate is ``w @ y``. The weights cancel the fixed effects and the covariates."""

    w: Floats
    target: Bools  # the rows whose effects it averages; their weights sum to one

    def averaging_weights(self, groups: Ints) -> Floats:
        """Return the weight that each group of rows has in the average."""
        return np.bincount(groups, self.w * self.target).astype(float)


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


def callaway_santanna(
    panel: Panel, aggregation: Floats, only_never: bool, takes_earlier: bool
) -> Contrast | None:
    """Compare changes since the period before adoption with those of untreated units.

    There is one comparison for each cohort and period. It takes the means of the units that have
    both that period and the base period, and weights them as in the former, or else the earlier.
    """
    weights = panel.cell_weights
    averaging = panel.table(aggregation * averaging_weights(panel, takes_earlier))
    n_units, n_periods = weights.shape
    w, target = np.zeros(weights.shape), np.zeros(weights.shape, dtype=bool)
    first, never = np.zeros(n_units, dtype=np.intp), np.zeros(n_units, dtype=bool)
    first[panel.unit], never[panel.unit] = panel.first, panel.never
    wanted = aggregation > 0
    for cell in np.unique(panel.first[wanted] * n_periods + panel.period[wanted]):
        cohort, period = divmod(int(cell), n_periods)
        if not 0 < cohort <= n_periods or period == (base := cohort - 1):
            continue
        has_both = (weights[:, period] > 0) & (weights[:, base] > 0)
        treated = has_both & (first == cohort) & (averaging[:, period] > 0)
        controls = has_both & (never if only_never else never | (first > max(period, cohort)))
        if not (treated.any() and controls.any()):
            continue
        of_treated = averaging[treated, period]
        of_controls = weights[controls, min(period, base) if takes_earlier else period]
        of_controls = -of_controls * (of_treated.sum() / of_controls.sum())
        for units, shares in ((treated, of_treated), (controls, of_controls)):
            w[units, period] += shares
            w[units, base] -= shares
        target[treated, period] = True
    if not target.any():
        return None
    by_row = w.ravel()[panel.cells] * panel.shares_of_cells
    return Contrast(by_row / averaging[target].sum(), target.ravel()[panel.cells])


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


@dataclass(frozen=True)
class Settings(Stored, kind="DiDSettings"):
    """The options of `did_test` that other models lack."""

    estimator: str
    controls: str
    method: str
    rho: float | None
    weights_from: str = "current"


class Effects:
    """The average effect on the treated, then those by event time, then those by cohort.

    `events`, `leads` and `cohorts` hold positions in that list, and `design` has a column for each
    effect. `data` and `panel` lack the treated rows that have no comparison.
    """

    def __init__(self, data: StaggeredDesign, settings: Settings):
        self.settings, self.rule, self.panel = settings, _rule(data, settings), _panel(data)
        overall = self.rule(self.panel, data.treated.astype(float))
        if overall is None:
            others = _control_names(data.design)
            hint = f" Check whether {listing(others)} marks the treated rows." if others else ""
            raise InvregError(f"No treated row has untreated rows to be compared with.{hint}")
        self.data = data.without(data.treated & ~overall.target, NO_COMPARISON)
        if self.data is not data:
            self.panel = _panel(self.data)

        y = self.data.design.y - self.data.design.y.mean()
        estimable = [
            (term, label, contrast.target, contrast.w @ y)
            for term, label, rows in self._candidates()
            if (contrast := self.rule(self.panel, rows.astype(float)))
        ]
        terms, self.labels, targets, estimates = zip(*estimable, strict=True)
        self.estimates = np.array(estimates)
        self.n_treated = [self.panel.count_clusters(target) for target in targets]
        self.events = [j for j, term in enumerate(terms) if term == EVENT]
        self.cohorts = [j for j, term in enumerate(terms) if term == COHORT]
        self.leads = [j for j in self.events if self.labels[j] < 0]
        names = [f"{term}[{label}]" for term, label in zip(terms, self.labels, strict=True)]
        periods = tuple(self.labels[j] for j in self.events)
        event = {"variable": "event time", "columns": tuple(self.events), "periods": periods}
        self.design = replace(
            self.data.design,
            X=np.array(targets).T,  # as booleans, since a large panel has many effects
            names=(data.treatment, *names[1:]),
            terms={EVENT: tuple(self.events), COHORT: tuple(self.cohorts), data.treatment: (0,)},
            event_terms={EVENT: event | {"reference": self._references(periods)}},
        )

    def aggregation_weights(self, position: int) -> Floats:
        """Return an effect's aggregation weights. Times the rows' weights, they sum to one."""
        rows = self.design.X[:, position]
        weights = averaging_weights(self.panel, self.settings.weights_from == "earlier")
        return rows / (weights @ rows)

    @cached_property
    def label_ranks(self) -> Ints:
        """Each cluster's rank by its label, which does not depend on the order of the rows."""
        assert self.design.cluster is not None
        return np.argsort(np.argsort(np.array(self.design.cluster.labels), kind="stable"))

    def _candidates(self) -> Iterator[tuple[str, Any, Bools]]:
        """Yield the term, the label and the rows of each average, estimable or not."""
        data, treated = self.data, self.panel.treated
        yield "", "", treated
        since = np.round(data.time - data.adoption, 9)
        for time in np.unique(since[np.isfinite(since)]):
            yield EVENT, _int_if_whole(time), since == time
        for date in np.unique(data.adoption[treated]):
            yield COHORT, data.cohorts[date], treated & (data.adoption == date)

    def _references(self, periods: tuple[float, ...]) -> tuple[float, ...]:
        """Return the event times that serve only as the base of comparisons."""
        if self.settings.estimator == "imputation":
            return ()
        is_base = (self.panel.period == self.panel.first - 1) & ~self.panel.never
        times = np.unique(np.round(self.data.time - self.data.adoption, 9)[is_base])
        return tuple(_int_if_whole(time) for time in times if time not in periods)


def _int_if_whole(value: float) -> float:
    return int(value) if value == round(value) else float(value)


def _control_names(design: Design) -> tuple[str, ...]:
    """Name the covariates, and the absorbed effects besides those of units and periods."""
    return design.names + tuple(name for name, _ in design.absorbed_sizes[2:])


def _rule(data: StaggeredDesign, settings: Settings) -> Rule:
    """Return the estimator that was asked for, or refuse options that it cannot take."""
    design, only_never = data.design, settings.controls == "never"
    takes_earlier = settings.weights_from == "earlier"
    if settings.estimator == "imputation":
        if only_never:
            raise InvregError(
                "The imputation estimator fits all untreated rows. `controls='never'` needs "
                "`estimator='callaway-santanna'`."
            )
        if takes_earlier:
            raise InvregError(
                "The imputation estimator gives each row its own weight. `weights_from='earlier'` "
                "needs `estimator='callaway-santanna'`."
            )
        return imputation
    if others := _control_names(design):
        raise InvregError(
            f"`estimator='callaway-santanna'` takes no covariates or further effects, such as "
            f"{listing(others)}. Leave them out, or use `estimator='imputation'`."
        )
    if only_never and np.isfinite(data.adoption).all():
        raise InvregError("Every unit is treated in the end, so use `controls='not-yet'`.")
    return partial(callaway_santanna, only_never=only_never, takes_earlier=takes_earlier)


def _panel(data: StaggeredDesign) -> Panel:
    design = data.design
    assert design.cluster is not None
    times, period = np.unique(data.time, return_inverse=True)
    return Panel(
        design.absorbed[0].codes,
        period,
        np.searchsorted(times, data.adoption),
        np.isinf(data.adoption),
        design.cluster.codes,
        np.ones(len(period)) if design.weights is None else design.weights,
        design.X,
        tuple(effect.codes for effect in design.absorbed[2:]),
        tuple(Slopes(trend.groups.codes, trend.values) for trend in design.trends),
    )
