"""The arrays of a panel, and the fit of its two-way model to some of the rows.

The estimators of an average effect, each as weights on the outcome.

An average is named by its *emphasis*: a number for each row that multiplies the row's weight, and
is zero for the rows outside it. Rows from before adoption give placebo effects.

Which average effects a staggered panel has, and their estimates.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.algebra import column_norms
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
    """Each array has one entry for each row."""

    unit: Ints
    period: Ints  # in the order of time
    first: Ints  # the unit's first treated period, which may lie past the last
    never: Bools  # whether the data never show the unit treated
    cluster: Ints
    weights: Floats
    X: Floats  # the covariates
    effects: tuple[Ints, ...]  # the absorbed effects besides those of units and periods

    @cached_property
    def treated(self) -> Bools:
        return self.period >= self.first

    @cached_property
    def untreated_fit(self) -> "TwoWayFit":
        return TwoWayFit(self, ~self.treated)

    @cached_property
    def table(self) -> Ints:
        """The row of each unit and period, or -1."""
        rows = np.full((self.unit.max() + 1, self.period.max() + 1), -1)
        rows[self.unit, self.period] = np.arange(len(self.unit))
        return rows

    @cached_property
    def columns(self) -> Any:
        """All the model's columns but the units' dummies, as a sparse array."""
        from scipy.sparse import csr_array, hstack

        n = len(self.unit)
        parts = [
            csr_array((np.ones(n), codes, np.arange(n + 1)))
            for codes in (self.period, *self.effects)
        ]
        if self.X.shape[1]:
            # The means would cost digits in the Gram matrix, and the units' effects hold them.
            sums = np.column_stack([np.bincount(self.unit, column) for column in self.X.T])
            within = self.X - (sums / np.maximum(np.bincount(self.unit), 1)[:, None])[self.unit]
            lengths = column_norms(within)
            varies = lengths > ABSORBED * column_norms(self.X)
            parts.append(csr_array(within[:, varies] / lengths[varies]))
        return hstack(parts, format="csr")

    def take(self, rows: Bools) -> "Panel":
        """Return some of the rows, under the same codes."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        effects = tuple(codes[rows] for codes in arrays.pop("effects"))
        return Panel(**{name: array[rows] for name, array in arrays.items()}, effects=effects)


class TwoWayFit:
    """Weighted least squares on some rows, with the units' effects eliminated.

    Unlike `LeastSquares`, it extends to the other rows, and it holds nothing dense by row.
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
        self._sums = (by_unit @ weighted).toarray()
        gram = (self._columns.T @ weighted).toarray()
        scales = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        gram -= (self._sums.T * self._inverse_totals) @ self._sums
        squares, axes = np.linalg.eigh(gram / np.outer(scales, scales))
        axes, kept = axes / scales[:, None], squares > SPANNED_SQUARE
        self._whitener, self._free = axes[:, kept] / np.sqrt(squares[kept]), axes[:, ~kept]
        self.n_columns = int(kept.sum())  # the rank, less the units
        self.df_resid = int(rows.sum() - np.count_nonzero(totals) - self.n_columns)

    def solve(self, vector: Floats) -> Floats:
        """Return ``Z (Z'WZ)^+ Z' vector`` on all rows, where W is zero off the fitted ones."""
        means = np.bincount(self._unit, vector) * self._inverse_totals
        slopes = self._whitener @ ((self._columns.T @ vector - means @ self._sums) @ self._whitener)
        return means[self._unit] + self._within(slopes)

    def residuals(self, y: Floats) -> Floats:
        """Return y less its fitted or imputed values."""
        for _ in range(2):  # the second pass removes the first one's rounding error
            y = y - self.solve(self.weights * y)
        return y

    @cached_property
    def imputes(self) -> Bools:
        """Which rows' fitted values the fitted rows determine."""
        free = self._free @ np.random.default_rng(0).uniform(1, 2, self._free.shape[1])
        size = np.abs(self._columns @ free).max()
        is_fixed = np.abs(self._within(free)) <= UNDETERMINED_SHARE * size
        return is_fixed & (self._inverse_totals > 0)[self._unit]

    def _within(self, slopes: Floats) -> Floats:
        return self._columns @ slopes - (self._sums @ slopes * self._inverse_totals)[self._unit]


@dataclass(frozen=True, eq=False)
class Contrast:
    """The estimate is ``w @ y``. The weights cancel the fixed effects and the covariates."""

    w: Floats
    target: Bools  # the rows whose effects it averages; their weights sum to one


Rule = Callable[[Panel, Floats], Contrast | None]  # None if no row has a comparison


def imputation(panel: Panel, emphasis: Floats) -> Contrast | None:
    """Compare rows with what the other untreated rows predict (Borusyak, Jaravel and Spiess)."""
    placebo = (emphasis > 0) & ~panel.treated
    fit = TwoWayFit(panel, ~panel.treated & ~placebo) if placebo.any() else panel.untreated_fit
    shares = emphasis * panel.weights * fit.imputes
    if not shares.any():
        return None
    shares /= shares.sum()
    return Contrast(shares - fit.weights * fit.solve(shares), shares > 0)


def callaway_santanna(panel: Panel, emphasis: Floats, only_never: bool) -> Contrast | None:
    """Compare changes since the period before adoption with those of untreated units.

    A comparison takes the units that have both of its periods, at their weights in the target's.
    """
    table, w, target = panel.table, np.zeros(len(emphasis)), np.zeros(len(emphasis), dtype=bool)
    first, never = np.zeros(len(table), dtype=np.intp), np.zeros(len(table), dtype=bool)
    first[panel.unit], never[panel.unit] = panel.first, panel.never
    wanted, width, sizes = emphasis > 0, table.shape[1], emphasis * panel.weights
    for cell in np.unique(panel.first[wanted] * width + panel.period[wanted]):
        cohort, period = divmod(int(cell), width)
        if not 0 < cohort <= width or period == cohort - 1:
            continue
        now, base = table[:, period], table[:, cohort - 1]
        has_both = (now >= 0) & (base >= 0)
        own = has_both & (first == cohort) & wanted[now]
        controls = has_both & (never if only_never else never | (first > max(period, cohort)))
        if not (own.any() and controls.any()):
            continue
        shares, others = sizes[now[own]], panel.weights[now[controls]]
        for units, parts in ((own, shares), (controls, -others * (shares.sum() / others.sum()))):
            w[now[units]] += parts
            w[base[units]] -= parts
        target[now[own]] = True
    return Contrast(w / sizes[target].sum(), target) if target.any() else None


@dataclass(frozen=True)
class Settings(Stored, kind="DiDSettings"):
    """The options of `did_test` that other models lack."""

    estimator: str
    controls: str
    method: str
    rho: float | None


class Effects:
    """The average effect on the treated, then those by event time, then those by cohort."""

    def __init__(self, data: StaggeredDesign, settings: Settings):
        self.rule, self.panel = _rule(data, settings), _arrays(data)
        overall = self.rule(self.panel, 1.0 * data.treated)
        if overall is None:
            others = _controls(data.design)
            hint = f" Check whether {listing(others)} marks the treated rows." if others else ""
            raise InvregError(f"No treated row has untreated rows to be compared with.{hint}")
        self.data = data.without(data.treated & ~overall.target, NO_COMPARISON)
        if self.data is not data:
            self.panel = _arrays(self.data)

        y = self.data.design.y - self.data.design.y.mean()
        found = [
            (term, label, contrast.target, contrast.w @ y)
            for term, label, rows in self._candidates()
            if (contrast := self.rule(self.panel, 1.0 * rows))
        ]
        terms, self.labels, targets, estimates = zip(*found, strict=True)
        self.estimates = np.array(estimates)
        self.n_treated = [
            int(np.count_nonzero(np.bincount(self.panel.cluster[t]))) for t in targets
        ]
        self.events, self.cohorts = (
            [j for j in range(1, len(terms)) if terms[j] == term] for term in (EVENT, COHORT)
        )
        self.leads = [j for j in self.events if self.labels[j] < 0]
        names = [f"{term}[{label}]" for term, label in zip(terms, self.labels, strict=True)]
        periods = tuple(self.labels[j] for j in self.events)
        event = {"variable": "event time", "columns": tuple(self.events), "periods": periods}
        self.design = replace(
            self.data.design,
            X=np.array(targets).T,  # as booleans, since a large panel has many effects
            names=(data.treatment, *names[1:]),
            terms={EVENT: tuple(self.events), COHORT: tuple(self.cohorts), data.treatment: (0,)},
            event_terms={EVENT: event | {"reference": self._references(settings, periods)}},
        )

    def emphasis(self, position: int) -> Floats:
        """Return what multiplies the rows' weights in an effect, so that they sum to one."""
        rows = self.design.X[:, position]
        return rows / (self.panel.weights @ rows)

    def _candidates(self) -> Iterator[tuple[str, Any, Bools]]:
        data, treated = self.data, self.panel.treated
        yield "", "", treated
        since = np.round(data.time - data.adoption, 9)
        for time in np.unique(since[np.isfinite(since)]):
            yield EVENT, _number(time), since == time
        for date in np.unique(data.adoption[treated]):
            yield COHORT, data.cohorts[date], treated & (data.adoption == date)

    def _references(self, settings: Settings, periods: tuple[float, ...]) -> tuple[float, ...]:
        """Return the event times that serve only as the base of comparisons."""
        if settings.estimator == "imputation":
            return ()
        is_base = (self.panel.period == self.panel.first - 1) & ~self.panel.never
        times = np.unique(np.round(self.data.time - self.data.adoption, 9)[is_base])
        return tuple(_number(time) for time in times if time not in periods)


def _number(value: float) -> float:
    return int(value) if value == round(value) else float(value)


def _controls(design: Design) -> tuple[str, ...]:
    return design.names + tuple(effect.name for effect in design.absorbed[2:])


def _rule(data: StaggeredDesign, settings: Settings) -> Rule:
    design, only_never = data.design, settings.controls == "never"
    if settings.estimator == "imputation":
        if only_never:
            raise InvregError(
                "The imputation estimator fits all untreated rows. `controls='never'` needs "
                "`estimator='callaway-santanna'`."
            )
        return imputation
    if others := _controls(design):
        raise InvregError(
            f"`estimator='callaway-santanna'` takes no covariates or further effects, such as "
            f"{listing(others)}. Leave them out, or use `estimator='imputation'`."
        )
    if only_never and np.isfinite(data.adoption).all():
        raise InvregError("Every unit is treated in the end, so use `controls='not-yet'`.")
    return partial(callaway_santanna, only_never=only_never)


def _arrays(data: StaggeredDesign) -> Panel:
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
    )
