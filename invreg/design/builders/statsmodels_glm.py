"""Read the family, offset and weights of statsmodels' generalised linear models."""

import copy
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError


def glm_family(model: Any) -> Any:
    """Return the family of a GLM, Logit, Probit or Poisson model; None for any other."""
    from statsmodels.discrete.discrete_model import Logit, Poisson, Probit
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    if type(model) is GLM:
        family = copy.deepcopy(model.family)
        if isinstance(family, families.Binomial):
            family.n = 1  # it remembers the trials, which become weights
        return family
    if type(model) in (Logit, Probit):
        return families.Binomial(getattr(families.links, type(model).__name__)())
    return families.Poisson() if type(model) is Poisson else None


def glm_offset(model: Any) -> Floats:
    """Add the offset and the exposure, which statsmodels keeps as its log."""
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    return sum((np.asarray(p, float) for p in parts if p is not None), np.zeros(len(model.endog)))


def glm_weights(model: Any) -> Floats | None:
    if np.any(getattr(model, "freq_weights", 1) != 1):
        raise InvregError(
            "The fit has `freq_weights`, which stand for repeated rows that would each be flipped. "
            "Repeat the rows; or, to flip each row whole, fit them as `var_weights`."
        )
    weights = np.asarray(getattr(model, "var_weights", 1.0) * getattr(model, "n_trials", 1.0))
    return None if np.all(weights == 1) else np.broadcast_to(weights, len(model.endog))
