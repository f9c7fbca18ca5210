"""Generalised linear models."""

import copy
from typing import Any

import numpy as np

from invreg._typing import Floats, Seed
from invreg.arguments import CALLER, names_unknown_options
from invreg.design import Design, capture_environment, design_with_extras, which_rows
from invreg.design.limits import check_size
from invreg.exceptions import InvregError
from invreg.inference.groups import Group
from invreg.inference.methods import METHODS
from invreg.inference.options import FitOptions
from invreg.results.glm import GLMResults
from invreg.results.options import fit_options

_FAMILIES = {"binomial": "Binomial", "poisson": "Poisson"}
# The least and the greatest outcome of a family, and whether the least itself can occur.
_RANGES = {
    "Binomial": (
        0,
        1,
        True,
        "lie from 0 to 1; for successes out of trials, give the share, with "
        "the trials as `weights`",
    ),
    **dict.fromkeys(("Poisson", "NegativeBinomial"), (0, np.inf, True, "not be negative")),
    **dict.fromkeys(("Gamma", "InverseGaussian"), (0, np.inf, False, "be positive")),
}


@names_unknown_options
def glm_test(
    formula: str,
    data: Any,
    family: Any = "binomial",
    *,
    offset: Any = None,
    exposure: Any = None,
    invariance: str | Group = "sign",
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: str = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: str = "drop",
    n_jobs: int | None = None,
    guard: bool = True,
    multipliers: str = "rademacher",
    sampler: str = "auto",
) -> GLMResults:
    """Fit a generalised linear model, with score tests that allow for a wrong variance.

    A test fits the null model, and flips the signs of its rows' or clusters' scores. It is
    asymptotic, and needs the model of the mean to be right, but not the family's variance.

    Parameters
    ----------
    formula, data, cluster, n_resamples, rng, missing, n_jobs, guard, multipliers, sampler
        As in `ols_test`.
    family : {"binomial", "poisson"} or a statsmodels family
        The first is a logit. For another link, pass a family such as
        ``sm.families.Binomial(sm.families.links.Probit())``.
    offset : str or array_like, optional
        A term of the linear predictor whose coefficient is 1.
    exposure : str or array_like, optional
        The time or population at risk. Its log joins the offset, so it needs a log link.
    invariance : {"sign"}
        A GLM's residuals are not exchangeable, so they can only be flipped.
    absorb : str, array_like or list of them, optional
        Fixed effects. They are fitted as dummies, and left out of the tables.
    weights : str or array_like, optional
        statsmodels' ``var_weights``; for a binomial share, the number of trials.
    method : {"studentized", "residual", "wild"}
        As in `ols_test`. "residual" is the test of the effective score.

    Returns
    -------
    GLMResults
        Estimates, tests and intervals.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> res = invreg.glm_test("GRADE ~ PSI + GPA", spector.load_pandas().data, "binomial", rng=1)
    >>> res.partial_test("PSI").pvalue < 0.05
    True
    """
    options, family = fit_options(locals()), _family(family)
    built = design_with_extras(
        formula,
        data,
        numbers={"offset": offset, "exposure": exposure},
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    design = built.design
    shift = built.numbers.get("offset", np.zeros(len(design.y)))
    if (at_risk := built.numbers.get("exposure")) is not None:
        if type(family.link).__name__.lower() != "log":
            raise InvregError("`exposure` needs a log link. For another, use `offset`.")
        if (at_risk <= 0).any():
            rows = which_rows(at_risk <= 0, design.index)
            raise InvregError(f"`exposure` must be positive, but is not in {rows}.")
        shift = shift + np.log(at_risk)
    return fitted_glm(design, options, family, shift)


def fitted_glm(design: Design, options: FitOptions, family: Any, offset: Floats) -> GLMResults:
    """Check a model, from a formula or from statsmodels, and fit it."""
    if options.invariance != "sign":
        raise InvregError("A GLM's residuals are not exchangeable; use `invariance='sign'`.")
    if METHODS[options.method].finite_sample:
        raise InvregError(
            f"`method={options.method!r}` has no guarantee for a GLM, whose errors are not "
            "symmetric. Use 'studentized'; or, for an experiment, `invreg.randomization_test`."
        )
    if not design.names:
        raise InvregError("The formula leaves no regressor to estimate; add one right of `~`.")
    check_size(len(design.y), len(design.names) + sum(e.n_levels for e in design.absorbed))
    name, y = type(family).__name__, design.y
    low, high, includes_low, rule = _RANGES.get(name, (-np.inf, np.inf, True, ""))
    if (outside := (y < low) | (y > high) | ((y == low) & (not includes_low))).any():
        raise InvregError(
            f"The outcome {design.outcome!r} does not suit the {name} family in "
            f"{which_rows(outside, design.index)}. It must {rule}."
        )
    return GLMResults(design, options, copy.deepcopy(family), offset)


def _family(family: Any) -> Any:
    from statsmodels.genmod import families

    if isinstance(family, str) and family.lower() in _FAMILIES:
        return getattr(families, _FAMILIES[family.lower()])()
    if isinstance(family, type) and issubclass(family, families.Family):
        return family()
    if not isinstance(family, families.Family):
        raise InvregError(
            "`family` must be 'binomial', 'poisson' or a statsmodels family, such as "
            f"`sm.families.Gamma(sm.families.links.Log())`; got {family!r:.80}."
        )
    return family
