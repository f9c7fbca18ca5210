"""Read a panel whose units adopt a treatment, each at its own date or never.

A unit may have many rows in a period, as in repeated cross-sections. `adoption` reads the dates.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats, Ints
from invreg.design import Design, ExtendedDesign, Grouping, design_with_extras
from invreg.design.rows import CONSTANT
from invreg.design.spec import check_trends, without_rows
from invreg.design.syntax import split_plain_formula
from invreg.design.table import read_table
from invreg.design.time.calendar import Calendar, read_calendar
from invreg.exceptions import InvregError
from invreg.models.did.adoption import read_adoption, unit_minimum
from invreg.phrases import counted, label_text
from invreg.storage import Stored

EVENT, COHORT = "event_time", "cohort"
ALWAYS_TREATED = "units that are always treated"
NO_UNTREATED = "periods without an untreated unit"
_LEAST_SHARE_REPEATED = 0.1  # of the units and periods, in repeated cross-sections
_MOST_GROUPS = 200  # more are surely the values of a continuous variable
_MOST_SLOPES = 2000  # each placebo effect decomposes a square matrix of this size


@dataclass(frozen=True, eq=False)
class StaggeredDesign(Stored, kind="StaggeredDesign"):
    """A design of the covariates, whose first two absorbed effects are the units and periods."""

    design: Design
    treatment: str
    time: Floats  # of each row, as a number
    adoption: Floats  # of each row's unit, on that scale; infinite if it is never seen treated
    cohorts: dict[float, str]  # the label of each date of adoption
    uncertain: tuple[str, ...]  # the units that have a gap just before they are first seen treated
    interactions: tuple[str, ...] = ()  # the controls that vary only among the treated rows
    by: str | None = None  # the name of the variable that divides the treated rows into groups
    groups: Ints | None = None  # each row's position in `group_labels`, or -1 if it has none
    group_labels: tuple[str, ...] = ()

    @property
    def treated(self) -> Bools:
        return self.time >= self.adoption

    def without(self, rows: Bools, reason: str) -> "StaggeredDesign":
        """Drop some rows, and count them under a reason."""
        if not rows.any():
            return self
        design, keep = without_rows(self.design, rows, reason), ~rows
        groups = None if self.groups is None else self.groups[keep]
        return replace(
            self, design=design, time=self.time[keep], adoption=self.adoption[keep], groups=groups
        )


def read_staggered(
    formula: str,
    data: Any,
    treatment: str,
    *,
    unit: Any,
    time: Any,
    cluster: Any,
    weights: Any,
    by: Any,
    env: EvalEnvironment | None,
) -> StaggeredDesign:
    """Build the design, less the rows that nothing untreated can be compared with."""
    table, keys = read_table(data), {"unit": unit, "time": time}
    if not isinstance(treatment, str):
        raise InvregError(f"`treatment` must name a column; got {type(treatment).__name__}.")
    if treatment not in table:
        raise table.unknown(treatment, ", which `treatment` names")
    if unit is None or time is None:
        raise InvregError("`unit` and `time` must name the columns that identify each row.")
    # A row that lacks only its outcome still tells when its unit adopted.
    known = design_with_extras("~ 1", data, labels=keys, has_outcome=False)
    calendar = read_calendar(known.columns["time"], f"`time` ({known.columns['time'].name})")
    calendar.warn_of_uneven_steps()
    in_cell = _rows_in_a_cell(known.groupings["unit"], calendar)
    column = table.column(treatment)[known.kept].rename(treatment)
    adoption = read_adoption(column, calendar, known.groupings["unit"])

    parts = split_plain_formula(formula)
    # The treatment is no covariate, so subtract it from the formula under either spelling.
    regression = f"{parts.regression} - Q({treatment!r})"
    if treatment.isidentifier():
        regression += f" - {treatment}"
    parts = replace(parts, regression=regression)
    options = {"cluster": cluster, "weights": weights, "reserved": [treatment], "env": env}
    built = design_with_extras(parts.without_instruments, data, labels=keys, time=time, **options)
    if used := [term for term, sources in built.sources.items() if treatment in sources]:
        raise InvregError(
            f"{used[0]!r} is made from the treatment. Write the treatment as it is, as in "
            f"'y ~ {treatment} + x'; the result has its effects by event time and by cohort, and "
            "`by=` gives those of groups."
        )
    rows, positions = built.kept[known.kept], calendar.steps.positions
    periods, dates = calendar.codes[rows], adoption.dates[rows]
    labels = adoption.spellings | dict(
        zip(positions.tolist(), map(label_text, calendar.labels), strict=True)
    )
    cohorts = {date: labels[date] for date in np.unique(dates[np.isfinite(dates)]).tolist()}
    design = replace(_with_effects(built, calendar, periods), formula=formula)
    panel = StaggeredDesign(
        design, treatment, positions[periods], dates, cohorts, adoption.uncertain
    )
    panel = panel.without(adoption.is_unknown[rows], "missing values")
    for effect, reason in enumerate([ALWAYS_TREATED, NO_UNTREATED]):  # units, and then periods
        codes = panel.design.absorbed[effect].codes
        n_untreated = np.bincount(codes, ~panel.treated)
        has_none = (n_untreated == 0)[codes]
        if (has_none | ~panel.treated).all():
            raise InvregError(
                f"No unit adopts {treatment!r} while another is untreated. The treatment must be 1 "
                "from adoption on and 0 before, or hold each unit's first treated period. The "
                f"periods are {calendar.description}."
            )
        panel = panel.without(has_none, reason)
    described = _described(panel, calendar, adoption.never_codes, in_cell)
    design = replace(panel.design, calendar=described)
    panel = replace(panel, design=design, interactions=_interactions(design, panel.treated))
    return panel if by is None else _with_groups(panel, data, by)


def _interactions(design: Design, treated: Bools) -> tuple[str, ...]:
    """Name the covariates and further effects that vary, but not among the untreated rows."""
    columns = dict(zip(design.names, design.X.T, strict=True))
    columns |= {effect.name: effect.codes for effect in design.absorbed[2:]}
    return tuple(name for name, x in columns.items() if np.ptp(x) and not np.ptp(x[~treated]))


def _with_groups(panel: StaggeredDesign, data: Any, by: Any) -> StaggeredDesign:
    """Read the treated rows' groups. A row without one is kept, so that `by` moves no estimate."""
    known = design_with_extras("~ 1", data, labels={"by": by}, has_outcome=False)
    design, name = panel.design, known.groupings["by"].name
    if name in (EVENT, COHORT, panel.treatment):
        raise InvregError(f"`by` cannot be called {name!r}, as some effects are. Rename it.")
    positions = np.where(known.kept, np.cumsum(known.kept) - 1, -1)[design.kept]
    has_group = panel.treated & (positions >= 0)
    values = known.columns["by"].iloc[positions[has_group]]
    try:
        codes, labels = pd.factorize(values, sort=True)
    except TypeError:  # numbers and text have no common order
        codes, labels = pd.factorize(values.map(label_text), sort=True)
    if not 1 < len(labels) <= _MOST_GROUPS:
        raise InvregError(
            f"`by` ({name}) has {counted(len(labels), 'value')} among the treated rows, and must "
            f"have from 2 to {_MOST_GROUPS}. `pandas.qcut` divides a number into groups."
        )
    groups = np.full(len(has_group), -1)
    groups[has_group] = codes
    unit, period = design.absorbed[:2]
    cells = unit.codes * period.n_levels + period.codes
    if pd.Series(groups).groupby(cells).nunique().max() > 1:
        raise InvregError(
            f"`by` ({name}) varies within a {unit.name} and period, so the groups' levels would "
            f"pass for effects. Use `unit=[{unit.name!r}, {name!r}]` with `cluster={unit.name!r}`."
        )
    return replace(panel, by=name, groups=groups, group_labels=tuple(map(label_text, labels)))


def _rows_in_a_cell(unit: Grouping, calendar: Calendar) -> float:
    """Return the mean rows of a unit in a period. Refuse repeats that look like a mistake."""
    cells, rows, sizes = np.unique(
        unit.codes * len(calendar.labels) + calendar.codes, return_index=True, return_counts=True
    )
    if len(cells) == unit.n_levels:
        raise InvregError(
            f"No {unit.name} is seen in two periods. For repeated cross-sections, `unit` must be "
            "the group that adopts the treatment, such as the state."
        )
    repeats = rows[sizes > 1]
    in_one_period = len(calendar.labels) > 2 and len(set(calendar.codes[repeats])) == 1
    if len(repeats) and (in_one_period or len(repeats) < _LEAST_SHARE_REPEATED * len(cells)):
        who, period = unit.labels[unit.codes[repeats[0]]], calendar.codes[repeats[0]]
        raise InvregError(
            f"{unit.name} {who} has more than one row for {label_text(calendar.labels[period])}, "
            "although most units have one in each period. Drop or average the repeats."
            + calendar.hint_on_repeats(period)
        )
    return float(sizes.mean())


def _described(panel: StaggeredDesign, calendar: Calendar, codes: str, in_cell: float) -> str:
    """Say how the times and the dates of adoption were read."""
    parts = [calendar.description]
    if n_never := len(np.unique(panel.design.absorbed[0].codes[np.isinf(panel.adoption)])):
        parts.append(
            f"{counted(n_never, 'unit')} never treated" + f" (coded {codes})" * bool(codes)
        )
    if in_cell > 1:
        parts.append(f"repeated cross-sections, with {in_cell:,.1f} rows in a unit and period")
    return "; ".join(parts)


def _with_effects(built: ExtendedDesign, calendar: Calendar, periods: Ints) -> Design:
    """Absorb the units and periods, and cluster by the units unless told otherwise."""
    design, unit = built.design, built.groupings["unit"]
    codes, used = pd.factorize(periods)  # two spellings of a time are one period
    period = Grouping(
        calendar.name, codes, len(used), tuple(map(label_text, calendar.labels[used]))
    )
    cluster = design.cluster or unit
    if design.second_cluster:
        raise InvregError("`did_test` cannot take two-way clusters; `cluster` must be one column.")
    if (split := cluster.codes != unit_minimum(cluster.codes.astype(float), unit)).any():
        raise InvregError(
            f"`cluster` ({cluster.name}) varies within {unit.name} "
            f"{unit.labels[unit.codes[split][0]]}. A cluster must hold whole units."
        )
    others = [
        effect
        for effect in design.absorbed
        if effect.name != CONSTANT
        and not any(np.array_equal(effect.codes, key.codes) for key in (unit, period))
    ]
    check_trends(design.trends, [unit, period, *others], _MOST_SLOPES)
    columns = [j for j in range(len(design.names)) if j != design.intercept]
    return Design(
        design.y,
        design.X[:, columns],
        design.outcome,
        tuple(design.names[j] for j in columns),
        {design.names[j]: (i,) for i, j in enumerate(columns)},
        None,
        design.index,
        cluster=cluster,
        absorbed=(unit, period, *others),
        trends=design.trends,
        weights=design.weights,
        weights_name=design.weights_name,
        dropped=design.dropped,
        kept=built.kept,
    )
