"""Read a panel whose units adopt a treatment, each at its own date or never.

The treatment is either a 0/1 column or a column of first treated periods. Both become a date of
adoption for each unit, on the same numeric scale as the panel's periods.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from invreg._typing import Bools, Floats, Ints
from invreg.design import Design, ExtendedDesign, Grouping, design_with_extras
from invreg.design.dtypes import as_floats, kind_of
from invreg.design.syntax import split_plain_formula
from invreg.design.table import read_table
from invreg.exceptions import InvregError
from invreg.phrases import label_text
from invreg.storage import Stored

ALWAYS_TREATED = "units that are always treated"
NO_UNTREATED = "periods without an untreated unit"
_NUMERIC = ("float", "integer", "boolean")


@dataclass(frozen=True, eq=False)
class StaggeredDesign(Stored, kind="StaggeredDesign"):
    """A design of the covariates, whose first two absorbed effects are the units and periods."""

    design: Design
    treatment: str
    time: Floats  # of each row, as a number
    adoption: Floats  # of each row's unit, on that scale; infinite if it is never seen treated
    cohorts: dict[float, str]  # the label of each date of adoption
    uncertain: tuple[str, ...]  # the units that have a gap just before they are first seen treated

    @property
    def treated(self) -> Bools:
        return self.time >= self.adoption

    def without(self, rows: Bools, reason: str) -> "StaggeredDesign":
        """Drop some rows, and count them under a reason."""
        if not rows.any():
            return self
        design, keep = self.design, ~rows
        kept = np.ones(len(keep), dtype=bool) if design.kept is None else design.kept.copy()
        kept[kept] = keep
        design = replace(
            design,
            y=design.y[keep],
            X=design.X[keep],
            index=design.index[keep],
            cluster=design.cluster and _on_rows(design.cluster, keep),
            absorbed=tuple(_on_rows(effect, keep) for effect in design.absorbed),
            weights=None if design.weights is None else design.weights[keep],
            dropped=design.dropped | {reason: design.dropped.get(reason, 0) + int(rows.sum())},
            kept=kept,
        )
        return replace(self, design=design, time=self.time[keep], adoption=self.adoption[keep])


def read_staggered(
    formula: str,
    data: Any,
    treatment: str,
    *,
    unit: Any,
    time: Any,
    cluster: Any,
    weights: Any,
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
    column = table.column(treatment)[known.kept].rename(treatment)
    times, adoption, is_unknown, uncertain = _read_adoption(known, column)

    parts = split_plain_formula(formula)
    # The treatment is no covariate, so subtract it from the formula under either spelling.
    regression = f"{parts.regression} - Q({treatment!r})"
    if treatment.isidentifier():
        regression += f" - {treatment}"
    parts = replace(parts, regression=regression)
    options = {"cluster": cluster, "weights": weights, "reserved": [treatment], "env": env}
    built = design_with_extras(parts.without_instruments, data, labels=keys, **options)
    if used := [term for term, sources in built.sources.items() if treatment in sources]:
        raise InvregError(
            f"{used[0]!r} is made from the treatment. Write the treatment as it is, as in "
            f"'y ~ {treatment} + x'; the result has its effects by event time and by cohort."
        )
    rows = built.kept[known.kept]
    labels = _period_labels(times, known.columns["time"])
    dates = np.unique(adoption[np.isfinite(adoption)]).tolist()
    cohorts = {date: labels.get(date) or f"{date:.12g}" for date in dates}
    design = replace(_with_effects(built), formula=formula)
    panel = StaggeredDesign(design, treatment, times[rows], adoption[rows], cohorts, uncertain)
    panel = panel.without(is_unknown[rows], "missing values")
    for effect, reason in enumerate([ALWAYS_TREATED, NO_UNTREATED]):  # units, and then periods
        codes = panel.design.absorbed[effect].codes
        n_untreated = np.bincount(codes, ~panel.treated)
        panel = panel.without((n_untreated == 0)[codes], reason)
    if not panel.treated.any():
        raise InvregError(
            f"No unit adopts {treatment!r} while another is untreated. The treatment must be 1 "
            "from adoption on and 0 before, or hold each unit's first treated period."
        )
    return panel


def _read_adoption(
    known: ExtendedDesign, column: pd.Series
) -> tuple[Floats, Floats, Bools, tuple[str, ...]]:
    """Return each row's time, its date of adoption, and whether its treatment is unknown.

    The last item names the units whose date is uncertain, as a gap comes just before it.
    """
    unit, period, name = known.groupings["unit"], known.groupings["time"], column.name

    def first_flagged(flagged: Bools) -> tuple[str, str]:
        """Name the unit and the period of the first flagged row."""
        i = int(np.argmax(flagged))
        return f"{unit.name} {unit.labels[unit.codes[i]]}", period.labels[period.codes[i]]

    if (repeated := pd.Index(unit.codes * period.n_levels + period.codes).duplicated()).any():
        who, when = first_flagged(repeated)
        raise InvregError(
            f"{who} has more than one row for {when}. Average them, or make `unit` the finer unit "
            "and pass the coarser one as `cluster`."
        )
    if kind_of(column) == "category":
        column = column.astype(object)
    is_number = kind_of(column) in _NUMERIC
    values = as_floats(column, f"The treatment {name!r}") if is_number else None
    if values is None or not (np.isin(values, (0, 1)) | np.isnan(values)).all():  # it holds dates
        times, dates = _on_time_scale(known.columns["time"], column)
        # Zero means "never", unless time runs through zero and other codes mark the never treated.
        zero_is_date = np.nanmin(times) < 0 and not np.isfinite(dates).all()
        if is_number and not zero_is_date:
            dates = np.where(dates == 0, np.inf, dates)
        dates = np.where(np.isfinite(dates), dates, np.inf)
        if (varies := dates != _unit_minimum(dates, unit)).any():
            raise InvregError(
                f"The treatment {name!r} must be 0 or 1, or a first treated period, which is the "
                f"same in all of a unit's rows. It is neither for {first_flagged(varies)[0]}."
            )
        return times, np.where(dates > times.max(), np.inf, dates), np.isnan(times), ()
    times = _on_time_scale(known.columns["time"])[0]
    adoption = _unit_minimum(np.where(values == 1, times, np.inf), unit)
    if (is_off := (values == 0) & (times > adoption)).any():
        who, when = first_flagged(is_off)
        raise InvregError(
            f"The treatment of {who} switches off in {when}, but these estimators need one that "
            "stays on. Drop that unit's later rows, or estimate the effect of ever having been "
            "treated."
        )
    last_untreated = -_unit_minimum(np.where(values == 0, -times, np.inf), unit)
    places = np.searchsorted(np.unique(times), [last_untreated, adoption])
    has_gap = np.isfinite(adoption - last_untreated) & (places[1] - places[0] > 1)
    uncertain = tuple(unit.labels[code] for code in np.unique(unit.codes[has_gap]))
    return times, adoption, np.isnan(values), uncertain


def _unit_minimum(values: Floats, unit: Grouping) -> Floats:
    """Give each row the least value of its unit."""
    return pd.Series(values).groupby(unit.codes).transform("min").to_numpy()


def _period_labels(times: Floats, column: pd.Series) -> dict[float, str]:
    """Map each period's number to its spelling in the data."""
    distinct, rows = np.unique(times, return_index=True)
    return dict(zip(distinct.tolist(), map(label_text, column.iloc[rows]), strict=True))


def _with_effects(built: ExtendedDesign) -> Design:
    """Absorb the units and periods, and cluster by the units unless told otherwise."""
    design, unit, period = built.design, built.groupings["unit"], built.groupings["time"]
    cluster = design.cluster or unit
    if design.second_cluster:
        raise InvregError("`did_test` cannot take two-way clusters; `cluster` must be one column.")
    if (split := cluster.codes != _unit_minimum(cluster.codes.astype(float), unit)).any():
        raise InvregError(
            f"`cluster` ({cluster.name}) varies within {unit.name} "
            f"{unit.labels[unit.codes[split][0]]}. A cluster must hold whole units."
        )
    others = [
        effect
        for effect in design.absorbed
        if not any(np.array_equal(effect.codes, key.codes) for key in (unit, period))
    ]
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
        weights=design.weights,
        weights_name=design.weights_name,
        dropped=design.dropped,
        kept=built.kept,
    )


def _on_rows(grouping: Grouping, rows: Bools) -> Grouping:
    """Return a grouping of some rows, without the levels that they lack."""
    codes: Ints
    codes, old = pd.factorize(grouping.codes[rows])
    labels = tuple(grouping.labels[code] for code in old) if grouping.labels else ()
    return Grouping(grouping.name, codes, len(old), labels)


def _on_time_scale(time: pd.Series, dates: pd.Series | None = None) -> tuple[Floats, Floats]:
    """Return the periods, and any `dates` of the same kind, as numbers; NaN where missing.

    Numbers keep their units. Dates count steps of the panel's own frequency, so that a period
    that no unit has still counts.
    """
    kind, other = kind_of(time), time.iloc[:0] if dates is None else dates
    if kind == "category" and not time.cat.ordered:
        time = time.astype(time.cat.categories.dtype if time.notna().all() else object)
        kind = kind_of(time)
    try:
        if kind in _NUMERIC:
            return as_floats(time, f"`time` ({time.name})"), _numeric_dates(other)
        if kind == "category":
            codes = [time.cat.categories.get_indexer(pd.Index(part)) for part in (time, other)]
            if ((codes[1] < 0) & other.notna()).any():
                raise ValueError
            return tuple(np.where(part < 0, np.nan, part) for part in codes)  # type: ignore[return-value]
        if kind == "date":
            if kind_of(other) != "date" and other.notna().any():
                raise ValueError
            return _in_steps(_timestamps(time), _timestamps(other))
    except (TypeError, ValueError) as error:
        if isinstance(error, InvregError):
            raise
        raise InvregError(
            f"The treatment {other.name!r} must be 0 or 1, or hold first treated periods of the "
            f"same kind as {time.name!r}."
        ) from None
    raise InvregError(
        f"`time` ({time.name}) is text, which has no order in time. Convert it to numbers, to "
        "dates with `pandas.to_datetime`, or to an ordered category."
    )


def _numeric_dates(column: pd.Series) -> Floats:
    """Read dates of adoption for a numeric time. Raise ValueError if they are no numbers."""
    if kind_of(column) not in _NUMERIC and column.notna().any():
        if len(column) and kind_of(column) != "category":
            raise ValueError
        column = column.astype(float)
    return as_floats(column, f"The treatment {column.name!r}")


def _timestamps(column: pd.Series) -> pd.DatetimeIndex:
    if not len(present := column.dropna()):
        return pd.DatetimeIndex([pd.NaT] * len(column))
    if isinstance(present.iloc[0], pd.Period):
        return pd.PeriodIndex(column).to_timestamp()
    return pd.DatetimeIndex(pd.to_datetime(column)).tz_localize(None)


def _in_steps(time: pd.DatetimeIndex, dates: pd.DatetimeIndex) -> tuple[Floats, Floats]:
    """Count times and dates from the first period, in steps of the panel's frequency.

    Months differ in length, so they are the measure unless two periods fall in the same month.
    """

    def months(stamps: pd.DatetimeIndex) -> Floats:
        return np.asarray(12.0 * stamps.year + stamps.month, dtype=float)

    def seconds(stamps: pd.DatetimeIndex) -> Floats:
        return np.asarray((stamps - time.min()).total_seconds(), dtype=float).round()

    periods = time.dropna().unique().sort_values()
    measure = months if len(np.unique(months(periods))) == len(periods) else seconds
    step = np.gcd.reduce(np.diff(measure(periods)).astype(np.int64)) or 1
    start, last = measure(periods[:1])[0], len(periods) - 1
    # A date between two periods starts with the later one.
    later = np.searchsorted(seconds(periods), seconds(dates))
    adopted = np.where(later > last, np.inf, measure(periods)[np.minimum(later, last)])
    return (measure(time) - start) / step, np.where(dates.isna(), np.nan, (adopted - start) / step)
