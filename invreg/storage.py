"""What a pickled result holds: the data and the options, from which all else is recomputed."""

from typing import Any

from invreg.design import Design, Grouping
from invreg.exceptions import InvregError
from invreg.options import FitOptions

FORMAT = 1


def pack(design: Design, options: FitOptions) -> dict[str, Any]:
    """Use plain containers, so that the pickle does not depend on private classes."""
    groupings = {
        "cluster": design.cluster and dict(vars(design.cluster)),
        "absorbed": [dict(vars(effect)) for effect in design.absorbed],
    }
    return {"format": FORMAT, "design": vars(design) | groupings, "options": dict(vars(options))}


def unpack(state: dict[str, Any]) -> tuple[Design, FitOptions]:
    if state["format"] != FORMAT:
        raise InvregError(
            f"This result was stored in format {state['format']}, by a newer invreg. Upgrade "
            "invreg to open it."
        )
    stored = state["design"]
    groupings = {
        "cluster": stored["cluster"] and Grouping(**stored["cluster"]),
        "absorbed": tuple(Grouping(**effect) for effect in stored["absorbed"]),
    }
    return Design(**stored | groupings), FitOptions(**state["options"])
