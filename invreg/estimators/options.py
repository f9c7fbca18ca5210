"""Check the options of a fit and of its tests."""

import math
from numbers import Real
from typing import Any, get_args

from invreg._typing import InvarianceName, MethodName, Multipliers, Sampler, Seed
from invreg.arguments import check_choice, check_count, check_flag, check_jobs, seed_from
from invreg.core.groups import MULTIPLIERS, SAMPLERS
from invreg.core.groups.base import Group
from invreg.core.methods import METHODS
from invreg.core.options import FitOptions, StatisticOptions
from invreg.core.statistics import STATISTICS
from invreg.exceptions import InvregError

MAX_RESAMPLES = 100_000_000


class _Default(str):
    """An option that the user did not name, and which ``method="auto"`` may therefore choose."""


# The defaults of `invariance` and `sampler` in the signatures of entry points. They are compared
# by identity, which tells them from the same words given by the user.
SIGN: Any = _Default("sign")
INDEPENDENT: Any = _Default("independent")


def fit_options(
    *,
    invariance: InvarianceName | Group,
    method: MethodName,
    n_resamples: int,
    rng: Seed,
    n_jobs: int | None,
    guard: bool,
    multipliers: Multipliers,
    sampler: Sampler,
    flip: str | None,
) -> FitOptions:
    """Check an entry point's options, and draw a seed if it was given none.

    No argument has a default, so that mypy catches an entry point that fails to pass one on.
    """
    if isinstance(invariance, type) or not isinstance(invariance, Group):
        if not isinstance(invariance, str):
            raise InvregError(
                "`invariance` must be 'sign', 'permutation', 'both', 'either', or an object with "
                f"`sample` and `apply` methods; got {invariance!r:.80}."
            )
        check_choice("invariance", invariance, get_args(InvarianceName))
    check_choice("method", method, ["auto", *METHODS])
    if is_auto := method == "auto":
        method = "studentized"
        sampler = "auto" if sampler is INDEPENDENT else sampler
    if METHODS[method].needs_flips and invariance not in ("sign", "both"):
        raise InvregError(
            f"`method={method!r}` needs symmetric blocks, and so `invariance='sign'` or "
            "'both'. For other invariances, 'paired' holds twice its level in any sample."
        )
    check_choice("multipliers", multipliers, MULTIPLIERS)
    if multipliers != "rademacher" and not (
        invariance == "sign" and METHODS[method].is_studentized
    ):
        raise InvregError(
            f"`multipliers={multipliers!r}` needs `invariance='sign'`, and `method='studentized'` "
            "or 'wild'."
        )
    check_choice("sampler", sampler, SAMPLERS)
    if not (flip is None or isinstance(flip, str)):
        raise InvregError(f"`flip` must name one of the two cluster variables; got {flip!r:.80}.")
    return FitOptions(
        invariance=str(invariance) if invariance is SIGN else invariance,
        method=method,
        n_resamples=check_count("n_resamples", n_resamples, most=MAX_RESAMPLES),
        n_jobs=check_jobs(n_jobs),
        guard=check_flag("guard", guard),
        multipliers=multipliers,
        sampler=str(sampler),
        seed=seed_from(rng),
        flip=flip,
        is_auto=is_auto,
        may_permute=is_auto and invariance is SIGN,
    )


def statistic_options(
    statistic: Any, ridge: Any, standardize: Any, reselect: Any, n_select: Any
) -> StatisticOptions:
    """Check the options that choose a test's statistic."""
    if not callable(statistic):
        check_choice("statistic", statistic, ["auto", *STATISTICS])
    reselect = check_flag("reselect", reselect)
    if not (isinstance(ridge, str) and ridge == "auto"):
        is_number = isinstance(ridge, Real) and not isinstance(ridge, bool)
        if not (is_number and 0 <= float(ridge) < math.inf):
            raise InvregError(f"`ridge` must be 'auto' or a number of at least 0; got {ridge!r}.")
        if statistic not in ("auto", "ridge") or not reselect:
            raise InvregError("`ridge` is the penalty of `statistic='ridge'`; leave it out.")
        ridge = float(ridge)
    if n_select is not None:
        n_select = check_count("n_select", n_select)
        if statistic != "sis" and not (statistic == "lasso" and reselect):
            raise InvregError(
                "`n_select` applies to `statistic='sis'`, and to 'lasso' with `reselect=True`; "
                "leave it out."
            )
    standardize = check_flag("standardize", standardize)
    return StatisticOptions(statistic, ridge, standardize, reselect, n_select)
