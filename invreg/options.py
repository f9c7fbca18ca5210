"""Check the options of a fit and of its tests."""

import difflib
import functools
import inspect
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from invreg.exceptions import InvregError, check_choice, check_count
from invreg.inference.groups import INVARIANCES, Group
from invreg.inference.methods import METHODS
from invreg.inference.statistics import STATISTICS, StatisticOptions

MAX_RESAMPLES = 100_000_000
CALLER = 2  # frames from a function under `names_unknown_options` up to its caller

_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")
_ADVICE = {
    "seed": "Use `rng`.",
    "random_state": "Use `rng`.",
    "cov_type": "The tests are robust already; for clustered errors, give the model `cluster`.",
    "groups": "Use `cluster`.",
}


@dataclass(frozen=True)
class FitOptions:
    """What `fit` was asked for, with the seed settled."""

    invariance: str | Group
    method: str
    n_resamples: int
    seed: int
    n_jobs: int | None


def fit_options(
    invariance: Any, method: Any, n_resamples: Any, rng: Any, n_jobs: Any
) -> FitOptions:
    if isinstance(invariance, type) or not isinstance(invariance, Group):
        if not isinstance(invariance, str):
            raise InvregError(
                "`invariance` must be 'sign', 'permutation', 'both', or an object with `sample` "
                f"and `apply` methods; got {invariance!r:.80}."
            )
        check_choice("invariance", invariance, INVARIANCES)
    check_choice("method", method, METHODS)
    n_resamples = check_count("n_resamples", n_resamples, most=MAX_RESAMPLES)
    return FitOptions(invariance, method, n_resamples, _seed(rng), check_jobs(n_jobs))


def _seed(rng: Any) -> int:
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(1 << 32))
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    raise InvregError(f"`rng` must be a non-negative integer, a Generator or None; got {rng!r}.")


def check_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InvregError(
            f"`n_jobs` must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    return int(n_jobs)


def check_flag(argument: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InvregError(f"`{argument}` must be True or False; got {value!r}.")
    return bool(value)


def statistic_options(
    statistic: Any, ridge: Any, standardize: Any, reselect: Any, n_select: Any
) -> StatisticOptions:
    if not callable(statistic):
        check_choice("statistic", statistic, ["auto", *STATISTICS])
    reselect = check_flag("reselect", reselect)
    if not (isinstance(ridge, str) and ridge == "auto"):
        if (
            isinstance(ridge, bool)
            or not isinstance(ridge, Real)
            or not 0 <= float(ridge) < math.inf
        ):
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


def names_unknown_options(
    function: Callable[_Parameters, _Returned],
) -> Callable[_Parameters, _Returned]:
    """Turn an unknown keyword into an InvregError that lists the known ones."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Returned:
        for name in kwargs:
            if name not in known:
                close = difflib.get_close_matches(name, known, 1)
                advice = _ADVICE.get(name) or (f"Did you mean `{close[0]}`?" if close else "")
                raise UnknownOptionError(
                    f"`{function.__qualname__}` has no option `{name}`. {advice} It takes "
                    f"{', '.join(known)}.".replace("  ", " ")
                )
        return function(*args, **kwargs)

    return checked


class UnknownOptionError(InvregError, TypeError):
    """Also a TypeError, which is what Python raises for an unknown keyword."""
