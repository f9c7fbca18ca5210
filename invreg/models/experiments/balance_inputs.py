"""Read the arms of an experiment, and the covariates that a balance table compares."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from invreg._typing import Floats, Ints
from invreg.design import Grouping, design_with_extras
from invreg.design.formula.variables import Levels, read_levels, read_variable
from invreg.design.rows import refuse_infinite, warn_of_stray_labels
from invreg.design.table import Table, read_table
from invreg.exceptions import InvregError
from invreg.models.experiments.inputs import by_unit
from invreg.phrases import label_text, listing

_MOST_ARMS, _MOST_LEVELS = 20, 100  # more are a dose, or an identifier

#: A row of the table: a covariate, and its level, which is empty for a number.
Key = tuple[str, str]


@dataclass(frozen=True, eq=False)
class Baseline:
    """The rows whose assignment is known, with their covariates."""

    treatment: str
    arm_names: tuple[str, ...]  # the control's is first
    arms: Ints  # of each row
    cluster: Grouping | None
    stratum: Grouping | None
    values: dict[Key, Floats]  # NaN where missing
    dropped: dict[str, int]
    labels: dict[str, str]  # those that came with the data

    @property
    def strata(self) -> Ints:
        return self.stratum.codes if self.stratum else np.zeros_like(self.arms)


def read_baseline(
    data: Any, treatment: str, covariates: Any, control: Any, cluster: Any, strata: Any
) -> Baseline:
    """Read the arguments of `balance_table`. No row is dropped for a missing covariate."""
    table = read_table(data)
    if not isinstance(treatment, str):
        raise InvregError(f"`treatment` must name a column; got {type(treatment).__name__}.")
    if treatment not in table:
        raise table.unknown(treatment, ", which `treatment` names")
    keys = {"treatment": treatment, "strata": strata}
    built = design_with_extras("~ 1", data, cluster=cluster, labels=keys, has_outcome=False)
    design, stratum = built.design, built.groupings.get("strata")
    if design.second_cluster:
        raise InvregError("`cluster` is the unit that was assigned, so it must be one column.")
    levels = read_levels(table.column(treatment), repr(treatment), table)
    used, codes = np.unique(levels.codes[built.kept], return_inverse=True)
    found = [levels.levels[code] for code in used]
    first = _control_among(found, control, table, treatment)
    order = [first, *(arm for arm in range(len(found)) if arm != first)]
    remedy = "If rows were assigned, drop `cluster`; of a panel, keep one period."
    by_unit(codes, design.cluster, f"The treatment {treatment!r}", remedy)
    if stratum:
        by_unit(stratum.codes, design.cluster, f"`strata` ({stratum.name})")
    values: dict[Key, Floats] = {}
    for name in _names(covariates):
        for key, column in _columns(name, table, built.kept, treatment).items():
            refuse_infinite(column, design.index, f"The covariate {name!r}")
            values[key] = column
    return Baseline(
        treatment,
        tuple(label_text(found[arm]) for arm in order),
        np.argsort(order)[codes],
        design.cluster,
        stratum,
        values,
        design.dropped,
        table.variable_labels,
    )


def _control_among(arms: list[Any], control: Any, table: Table, treatment: str) -> int:
    """Find the control arm. The alphabet must not choose it."""
    names = [label_text(arm) for arm in arms]
    if not 2 <= len(arms) <= _MOST_ARMS:
        raise InvregError(
            f"A balance table takes 2 to {_MOST_ARMS} arms, but {treatment!r} has {len(arms):,} "
            f"in the rows used: {listing(names)}."
        )
    if control is not None:
        matches = [k for k, arm in enumerate(arms) if control in (arm, names[k])]
        if not matches:
            raise InvregError(f"`control` is {control!r}, but the arms are {listing(names)}.")
        return matches[0]
    if len(named := [k for k, name in enumerate(names) if name.casefold() == "control"]) == 1:
        return named[0]
    is_ordered = getattr(table.column(treatment).dtype, "ordered", False)
    if isinstance(arms[0], str) and not is_ordered:
        raise InvregError(f"Say which of {listing(names)} is the control arm, with `control=`.")
    return 0


def _names(covariates: Any) -> list[str]:
    names = [covariates] if isinstance(covariates, str) else covariates
    if (
        not isinstance(names, Iterable)
        or getattr(names, "ndim", 1) != 1
        or not (found := [*map(str, names)])
    ):
        raise InvregError("`covariates` must be a list of names of columns of `data`.")
    return sorted(found) if isinstance(names, set | frozenset) else found


def _columns(name: str, table: Table, kept: np.ndarray, treatment: str) -> dict[Key, Floats]:
    """Return a number as it is, and otherwise a dummy for each level that occurs."""
    coded = None if name in table else re.fullmatch(r"C\((.+)\)", name)
    name = coded[1] if coded else name
    if name not in table:
        raise table.unknown(name, ", which `covariates` names")
    if name == treatment:
        raise InvregError(f"{name!r} is the treatment; take it out of `covariates`.")
    column = table.column(name)
    read = read_levels(column, repr(name), table) if coded else read_variable(column, name, table)
    if not isinstance(read, Levels):
        return {(name, ""): read.values[kept]}
    codes = read.codes[kept]
    used = np.unique(codes[codes >= 0])
    if len(used) > _MOST_LEVELS:
        raise InvregError(
            f"{name!r} has {len(used):,} levels, above the limit of {_MOST_LEVELS} rows for a "
            "covariate. Merge its levels, or leave it out."
        )
    warn_of_stray_labels([read.levels[code] for code in used], repr(name))
    dummies = {
        (name, label_text(read.levels[code])): np.where(codes < 0, np.nan, codes == code)
        for code in used
    }
    if len(dummies) < len(used):
        raise InvregError(f"{name!r} has levels that print alike, such as 1 and '1'; merge them.")
    return dummies or {(name, ""): np.full(len(codes), np.nan)}
