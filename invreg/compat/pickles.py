"""Bring the states that earlier releases stored up to date, as they are loaded.

Format 1, of release 0.1.0, is each object's ``__dict__``, under the module paths that
`invreg.compat` keeps. Format 2, of release 0.2.0, held numpy's and some of pandas' own objects.
Format 3 is the present one. An upgrade tells an old state by its keys, and leaves others alone.
"""

import re
from collections import UserDict
from functools import cached_property, partial
from itertools import chain, pairwise
from typing import Any

from invreg.compat.release_0_2 import StoredGLM, StoredOptions, StoredRandomization
from invreg.compat.release_0_3 import BlockOptions
from invreg.core.options import FitOptions
from invreg.design import Design, Grouping
from invreg.estimators.base import Estimator, LinearEstimator
from invreg.models.experiments.notes import assigned_to_larger_units
from invreg.models.glm.estimator import GLMEstimator
from invreg.models.iv.estimator import IVEstimator
from invreg.models.selection.lassos import Picks, runs_forward
from invreg.notes import REFERENCES
from invreg.phrases import Part, Prose
from invreg.storage import Stored, upgrade

State = dict[str, Any]
# Its groups are the names of the treatment, the periods, the clusters and the strata.
_DESCRIPTION = re.compile(
    r"(?:the paths of (.+) over (.+) were|(.+) was) (?:drawn|assigned) at random"
    r"(?:, as the .*| among (?:rows|values of (.+?))(?:, within each (.+))?)"
)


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
    """A fit keeps the rules of the release that stored it, and so keeps its numbers."""
    kind = {0: StoredOptions, 1: BlockOptions}.get(state.setdefault("revision", 0))
    return state | {"__class__": kind} if kind else state


@upgrade("Remark")
def _note(state: State) -> State:
    """Up to release 0.3, a note was its words alone, so its topic stands for its cause."""
    if "code" in state:
        return state
    cause = state["topic"]
    if cause == "assigned to larger units":  # for which an experiment withdraws its guarantee
        cause = assigned_to_larger_units.cause
    return state | {"code": "stored", "values": (("text", state["text"]),), "cause": cause}


@upgrade("Experiment")
@upgrade("Reassignment")
def _description(state: State) -> State:
    """Up to release 0.3, an experiment's assumption did not mark its variables' names."""
    text = state["description"]
    if isinstance(text, Prose) or not (match := _DESCRIPTION.fullmatch(text)):
        return state
    names = [match.span(group) for group, name in enumerate(match.groups(), 1) if name]
    cuts = [0, *chain(*names), len(text)]
    parts = (Part(text[start:end], (start, end) in names) for start, end in pairwise(cuts))
    return state | {"description": Prose(*parts)}


@upgrade("OutcomeResults")
@upgrade("SetResults")
def _methods(state: State) -> State:
    """Release 0.3 stored the sentences of a methods section without the works that they cite."""

    def with_works(sentence: str) -> str:
        plain = re.sub(r"\((\d{4})\)", r"\1", sentence)  # "Lin (2013)" becomes "Lin 2013"
        works = [Part("", work=work) for work in REFERENCES if work in plain]
        return sentence if isinstance(sentence, Prose) else Prose(Part(sentence), *works)

    return state | {"_methods": tuple(map(with_works, state.get("_methods", ())))}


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


@upgrade("GLMEstimator")
def _glm_estimator(state: State) -> State:
    """A GLM keeps the rules of release 0.2 if its options do, however often it is stored again."""
    is_before_0_3 = isinstance(state["options"], StoredOptions)
    return state | {"__class__": StoredGLM} if is_before_0_3 else state


upgrade("GLMResults")(partial(_with_estimator, GLMEstimator))
upgrade("IVResults")(partial(_with_estimator, IVEstimator))
upgrade("RandomizationResults")(partial(_with_estimator, StoredRandomization))


@upgrade("SelectionEstimator")
def _selection_estimator(state: State) -> State:
    """Release 0.3 ran forward selection wherever it applied, and did not store what that added."""
    if state.get("added") is not None:
        return state
    forward = runs_forward(state["model"].design, state["penalty"], forward=True)
    added = _AddedForward(state) if forward else dict.fromkeys(state["picks"], ())
    return state | {"forward": forward, "added": added}


class _AddedForward(UserDict[str, Picks]):
    """Each target's picks that its lasso did not choose. The lassos run again on first use."""

    def __init__(self, state: State):
        self._stored = state

    @cached_property
    def data(self) -> dict[str, Picks]:  # type: ignore[override]
        state, added = self._stored, {}
        lassos = state["model"].lassos(state["penalty"], False, state["options"].seed)
        for name, target in state["model"].targets.items():
            by_lasso = lassos.choose(target, name).by_lasso
            added[name] = tuple(j for j in state["picks"][name] if j not in by_lasso)
        return added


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
