"""List the average effects that a staggered panel has, and estimate each by a rule of `rules`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.slopes import Slopes
from invreg.core.tolerances import ABSORBED
from invreg.design import Design
from invreg.exceptions import InvregError
from invreg.models.did.inputs import COHORT, EVENT, StaggeredDesign
from invreg.models.did.panel import Panel
from invreg.models.did.rules import (
    Contrast,
    Difference,
    Rule,
    averaging_weights,
    callaway_santanna,
    imputation,
)
from invreg.phrases import listing
from invreg.storage import Stored

NO_COMPARISON = "treated rows without a comparison"


@dataclass(frozen=True)
class Settings(Stored, kind="DiDSettings"):
    """The options of `did_test` that other models lack."""

    estimator: str
    controls: str
    method: str
    rho: float | None
    weights_from: str = "current"
    # The first and the last event time, which then stand for all those beyond them too.
    bins: tuple[float, float] = (-np.inf, np.inf)


class Effects:
    """The average effect on the treated, then those by event time, by cohort and by group.

    `events`, `leads`, `cohorts` and `groups` hold positions in that list, and `design` has a column
    for each effect. `data` and `panel` lack the treated rows that have no comparison.
    """

    def __init__(self, data: StaggeredDesign, settings: Settings):
        self.settings, self._rule = settings, _rule(data, settings)
        self.panel = _panel(data, settings)
        overall = self._rule(self.panel, data.treated.astype(float))
        if overall is None:
            others = _control_names(data.design)
            hint = f" Check whether {listing(others)} marks the treated rows." if others else ""
            raise InvregError(f"No treated row has untreated rows to be compared with.{hint}")
        self.data = data.without(data.treated & ~overall.target, NO_COMPARISON)
        if self.data is not data:
            self.panel = _panel(self.data, settings)

        y = self.data.design.y - self.data.design.y.mean()
        estimable = [
            (term, label, contrast.target, contrast.w @ y)
            for term, label, rows in self._candidates()
            if (contrast := self._rule(self.panel, rows.astype(float)))
        ]
        terms, self.labels, targets, estimates = zip(*estimable, strict=True)
        self.estimates = np.array(estimates)
        self.n_treated = [self.panel.count_clusters(target) for target in targets]
        self.events = [j for j, term in enumerate(terms) if term == EVENT]
        self.cohorts = [j for j, term in enumerate(terms) if term == COHORT]
        self.groups = [j for j, term in enumerate(terms) if term == data.by]
        self.leads = [j for j in self.events if self.labels[j] < 0]
        names = [f"{term}[{label}]" for term, label in zip(terms, self.labels, strict=True)]
        periods = tuple(self.labels[j] for j in self.events)
        since = self._since[np.isfinite(self._since)]
        (low, high), self.binned = settings.bins, {}  # the sign of each end that stands for more
        for end, sign, is_binned in (low, "<", since.min() < low), (high, ">", since.max() > high):
            if is_binned and end in periods:
                self.binned[end], j = sign, self.events[periods.index(end)]
                names[j] = f"{EVENT}[{sign}={self.labels[j]}]"
        event = {
            "variable": "event time",
            "columns": tuple(self.events),
            "periods": periods,
            "reference": self._references(periods),
        }
        by_term = {EVENT: self.events, COHORT: self.cohorts, data.treatment: [0]}
        by_term |= {data.by: self.groups} if data.by else {}
        self.design = replace(
            self.data.design,
            X=np.array(targets).T,  # as booleans, since a large panel has many effects
            names=(data.treatment, *names[1:]),
            terms={term: tuple(positions) for term, positions in by_term.items()},
            event_terms={EVENT: event | ({"binned": self.binned} if self.binned else {})},
        )

    def contrast(self, panel: Panel, aggregation: Floats) -> Contrast | None:
        """Estimate an average, less a second one if some aggregation weights are negative."""
        first = self._rule(panel, aggregation.clip(min=0))
        if not (aggregation < 0).any():
            return first
        second = self._rule(panel, -aggregation.clip(max=0))
        return first and second and Difference(first, second)

    def aggregation_weights(self, position: int) -> Floats:
        """Return an effect's aggregation weights. Times the rows' weights, they sum to one."""
        rows = self.design.X[:, position]
        weights = averaging_weights(self.panel, self.settings.weights_from == "earlier")
        return rows / (weights @ rows)

    def weights_within(self, rows: Bools, aggregation: Floats) -> Floats:
        """Return the w of an estimate from some rows alone, or NaN if they give none."""
        contrast, w = self.contrast(self.panel.take(rows), aggregation[rows]), np.zeros(len(rows))
        is_whole = contrast is not None and len(contrast.averages) == 1 + (aggregation < 0).any()
        w[rows] = contrast.w if contrast and is_whole else np.nan
        return w

    @cached_property
    def label_ranks(self) -> Ints:
        """Each cluster's rank by its label, which does not depend on the order of the rows."""
        assert self.design.cluster is not None
        return np.argsort(np.argsort(np.array(self.design.cluster.labels), kind="stable"))

    def _candidates(self) -> Iterator[tuple[str, Any, Bools]]:
        """Yield the term, the label and the rows of each average, estimable or not."""
        data, treated = self.data, self.panel.treated
        yield "", "", treated
        since = np.where(np.isfinite(self._since), self._since.clip(*self.settings.bins), np.inf)
        for time in np.unique(since[np.isfinite(since)]):
            yield EVENT, _int_if_whole(time), since == time
        for date in np.unique(data.adoption[treated]):
            yield COHORT, data.cohorts[date], treated & (data.adoption == date)
        for code, label in enumerate(data.group_labels):
            yield str(data.by), label, treated & (data.groups == code)

    @property
    def _since(self) -> Floats:
        """Each row's time since adoption, which is infinite if its unit is never treated."""
        return np.round(self.data.time - self.data.adoption, 9)

    def _references(self, periods: tuple[float, ...]) -> tuple[float, ...]:
        """Return the event times that serve only as the base of comparisons."""
        if self.settings.estimator == "imputation":
            return ()
        is_base = (self.panel.period == self.panel.first - 1) & ~self.panel.never
        times = np.unique(self._since[is_base])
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
    if others := [name for name, _ in design.absorbed_sizes[2:]]:
        raise InvregError(
            f"`estimator='callaway-santanna'` takes no further effects, such as {listing(others)}. "
            "A covariate such as `C(region)` gives each of its levels a trend of its own. Or use "
            "`estimator='imputation'`."
        )
    if design.names and settings.method not in ("auto", "jackknife"):
        raise InvregError(
            "With covariates, `estimator='callaway-santanna'` is tested by the jackknife. Leave "
            f"out `method={settings.method!r}`, or use `estimator='imputation'`."
        )
    if only_never and np.isfinite(data.adoption).all():
        raise InvregError("Every unit is treated in the end, so use `controls='not-yet'`.")
    return partial(callaway_santanna, only_never=only_never, takes_earlier=takes_earlier)


def _panel(data: StaggeredDesign, settings: Settings) -> Panel:
    design, has_one_slope = data.design, settings.estimator == "imputation"
    assert design.cluster is not None
    times, period = np.unique(data.time, return_inverse=True)
    panel = Panel(
        design.absorbed[0].codes,
        period,
        np.searchsorted(times, data.adoption),
        np.isinf(data.adoption),
        design.cluster.codes,
        np.ones(len(period)) if design.weights is None else design.weights,
        design.X if has_one_slope else design.X[:, :0],
        design.X[:, :0] if has_one_slope else _standardised(design.X),
        tuple(effect.codes for effect in design.absorbed[2:]),
        tuple(Slopes(trend.groups.codes, trend.values) for trend in design.trends),
    )
    if panel.conditions.size:
        differs = (panel.cell_conditions[panel.unit, period] != panel.conditions).any(axis=0)
        if names := [design.names[j] for j in np.flatnonzero(differs)]:
            raise InvregError(
                f"`estimator='callaway-santanna'` compares units' means, but {listing(names)} "
                "varies within a unit and period. Give its means, or use `estimator='imputation'`."
            )
    return panel


def _standardised(X: Floats) -> Floats:
    """Centre and scale each column. One that varies only by rounding error becomes zero."""
    spreads = X.std(axis=0)
    varies = spreads > ABSORBED * np.abs(X).max(axis=0, initial=0.0)
    return (X - X.mean(axis=0)) / np.where(varies, spreads, np.inf)
