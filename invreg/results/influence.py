"""Label the jackknife of a fit: its standard errors, and its estimates without each cluster."""

from functools import partial

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import check_choice
from invreg.core.linalg.units import Units
from invreg.estimators.base import Estimator
from invreg.estimators.calibration import clusters_of
from invreg.estimators.influence import standard_errors
from invreg.exceptions import InvregError


def jackknife_errors(estimator: Estimator, positions: list[int]) -> Floats:
    """Return the standard errors of some estimates, with NaN for those that have none."""
    errors = np.full(len(estimator.params), np.nan)
    if found := [j for j in positions if _has_jackknife(estimator, j)]:
        influence = partial(estimator.influence, found)
        errors[found] = standard_errors(
            influence, clusters_of(estimator.fit), len(estimator.design.y)
        )
    return errors[positions]


def leave_one_out(estimator: Estimator, position: int, cluster: str | None) -> pd.DataFrame:
    """Tabulate an estimate without each cluster, or each row if there are no clusters."""
    design, estimate = estimator.design, float(estimator.params[position])
    term = design.names[position]
    if not _has_jackknife(estimator, position):
        why = "has no finite estimate"
        if np.isfinite(estimate):
            why = f"is only a control in {estimator.name}"
        raise InvregError(f"{term!r} {why}, so it has no estimates without each cluster.")
    groupings = {grouping.name: grouping for grouping in design.clusterings}
    if cluster is not None:
        if not groupings:
            raise InvregError("The fit has no clusters; give `cluster` to the fit itself.")
        check_choice("cluster", cluster, list(groupings))
    grouping = design.cluster if cluster is None else groupings[cluster]
    units, index = Units(len(design.y), grouping.codes if grouping else None), design.index
    if grouping:
        index = _labelled(grouping.labels or tuple(map(str, range(units.count))), grouping.name)
    influence = estimator.influence([position], units)
    columns = {
        "coef": estimate + influence.changes[:, 0],
        "change": influence.changes[:, 0],
        "partial_leverage": influence.partial_leverages[:, 0],
        "nobs": units.sizes,
    }
    frame = pd.DataFrame(columns, index)
    return frame.sort_index() if grouping else frame


def _has_jackknife(estimator: Estimator, position: int) -> bool:
    return bool(np.isfinite(estimator.params[position])) and not estimator.is_control(position)


def _labelled(labels: tuple[str, ...], name: str) -> pd.Index:
    """A design keeps its labels as text. Give whole numbers back as such, but not codes like 01."""
    if all(label.removeprefix("-").isdecimal() and str(int(label)) == label for label in labels):
        return pd.Index([int(label) for label in labels], name=name)
    return pd.Index(labels, name=name)
