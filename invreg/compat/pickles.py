"""Bring the states that earlier releases stored up to date, as they are loaded.

Format 1, of release 0.1.0, is each object's ``__dict__``, under the module paths that
`invreg.compat` keeps. Format 2, of release 0.2.0, held numpy's and some of pandas' own objects.
Format 3 is the present one. An upgrade tells an old state by its keys, and leaves others alone.
"""

from functools import partial
from typing import Any

from invreg.compat.experiments import StoredRandomization
from invreg.core.options import FitOptions
from invreg.design import Design, Grouping
from invreg.estimators.base import Estimator, LinearEstimator
from invreg.models.glm.estimator import GLMEstimator
from invreg.models.iv.estimator import IVEstimator
from invreg.notes import CATALOGUE
from invreg.storage import Stored, upgrade

State = dict[str, Any]


def _restored(kind: type[Stored], state: State) -> Any:
    """Load a state that a release kept inside another object's, and not as an object of its own."""
    blank = object.__new__(kind)
    blank.__setstate__(state)
    return blank


def _with_estimator(kind: type[Estimator], state: State) -> State:
    """Before release 0.3, results stored their estimator's state as their own."""
    return state if "estimator" in state else state | {"estimator": _restored(kind, state)}


@upgrade("FitOptions")
def _fit_options(state: State) -> State:
    """Turn off the corrections that came after a fit was stored, so that it keeps its numbers."""
    if state.setdefault("revision", 0) < 1:  # releases 0.1 and 0.2
        state |= {"rotates_units": False, "flips_both_dimensions": False}
    return state


@upgrade("Remark")
def _note(state: State) -> State:
    """Up to release 0.3, a note was its words alone. Its topic tells its cause."""
    if "code" in state:
        return state
    causes = {entry.topic: entry.cause for entry in CATALOGUE.values()}
    values = (("text", state["text"]),)
    return state | {"code": "stored", "values": values, "cause": causes.get(state["topic"], "")}


@upgrade("OLSResults")
def _ols_results(state: State) -> State:
    if isinstance(design := state.get("design"), dict):  # format 1 stored the fields alone
        groupings: State = {
            "cluster": design["cluster"] and Grouping(**design["cluster"]),
            "absorbed": tuple(Grouping(**effect) for effect in design["absorbed"]),
        }
        options = _restored(FitOptions, state["options"])
        state = {"design": Design(**design | groupings), "options": options}
    return _with_estimator(LinearEstimator, state)


upgrade("GLMResults")(partial(_with_estimator, GLMEstimator))
upgrade("IVResults")(partial(_with_estimator, IVEstimator))
upgrade("RandomizationResults")(partial(_with_estimator, StoredRandomization))


@upgrade("HypothesisResult")
def _hypothesis_result(state: State) -> State:
    if "_pencil" in state:  # the name in format 1
        state["_function"] = state.pop("_pencil")
    return state


@upgrade("PValueFunction")
def _pvalue_function(state: State) -> State:
    if "draws" in state:  # format 1 stored the whole group
        state["enumerated"] = state.pop("draws").enumerated
    return state
