"""Checks of the arguments that several entry points share."""

import difflib
import functools
import inspect
import math
import re
import secrets
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError, UnknownOptionError

CALLER = 2  # frames from a function under `names_unknown_options` up to its caller
_Parameters = ParamSpec("_Parameters")
_Returned = TypeVar("_Returned")
_ADVICE = {
    "seed": "Use `rng`.",
    "random_state": "Use `rng`.",
    "cov_type": "The tests are robust already; for clustered errors, give the model `cluster`.",
    "groups": "Use `cluster`.",
}


def seed_from(rng: Any) -> int:
    """Return an integer seed: `rng` itself, or one drawn from any other source in SPEC 7."""
    if rng is None:
        return secrets.randbits(32)
    if isinstance(rng, Integral) and not isinstance(rng, bool) and int(rng) >= 0:
        return int(rng)
    return int(generator_from(rng).integers(1 << 32))


def generator_from(rng: Any) -> np.random.Generator:
    """Return a generator for whatever `numpy.random.default_rng` takes."""
    if isinstance(rng, np.random.RandomState):  # older numpy does not convert it
        return np.random.Generator(rng._bit_generator)
    try:
        if not isinstance(rng, bool | np.bool_ | str):
            return np.random.default_rng(rng)
    except (TypeError, ValueError):
        pass
    raise InvregError(
        "`rng` must be a non-negative integer or a list of them, a Generator, a SeedSequence, a "
        f"BitGenerator or None; got {rng!r:.80}."
    )


def check_jobs(n_jobs: Any) -> int | None:
    """Refuse anything but a number of workers, as joblib counts them, or None."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InvregError(
            f"`n_jobs` must be a number of workers, -1 for all cores, or None; got {n_jobs!r}."
        )
    return int(n_jobs)


def check_label(label: object) -> None:
    """Refuse a table's label that LaTeX or HTML could read as markup."""
    if label is not None and not re.fullmatch(r"[A-Za-z0-9:._/+-]+", str(label)):
        raise InvregError(f"`label` may hold only letters, digits and : . _ / + -; got {label!r}.")


def check_flag(argument: str, value: Any) -> bool:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InvregError(f"`{argument}` must be True or False; got {value!r}.")
    return bool(value)


def finite_numbers(argument: str, value: Any) -> Floats:
    """Return the value as an array of floats, and refuse any that is not finite."""
    try:
        if np.asarray(value).dtype.kind in "iufO":
            numbers = np.array(value, dtype=float)
            if np.isfinite(numbers).all():
                return numbers
    except (TypeError, ValueError):
        pass
    raise InvregError(f"`{argument}` must hold finite numbers; got {value!r:.80}.")


def check_choice(argument: str, value: object, allowed: Collection[str]) -> None:
    """Refuse an option that is not one of the allowed strings."""
    if not isinstance(value, str) or value not in allowed:
        choices = ", ".join(repr(choice) for choice in allowed)
        raise InvregError(f"`{argument}` must be one of {choices}; got {value!r}.")


def check_alpha(alpha: object) -> float:
    """Refuse a level outside (0, 1)."""
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise InvregError(
            f"`alpha` must lie strictly between 0 and 1, such as 0.05; got {alpha!r}."
        )
    return float(alpha)


def check_count(argument: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Refuse anything but a whole number in a range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InvregError(f"`{argument}` must be an integer of at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise InvregError(
            f"`{argument}` is {int(value):,}, above the limit of {most:,}. Use fewer."
        )
    return int(value)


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
                unknown = f"`{function.__qualname__}` has no option `{name}`."
                sentences = unknown, advice, f"It takes {', '.join(known)}."
                raise UnknownOptionError(" ".join(filter(None, sentences)))
        return function(*args, **kwargs)

    return checked


def check_window(window: Any, ends: str) -> tuple[float, float]:
    """Return the first and the last period to show, which are infinite if they are left open."""
    check_choice("ends", ends, ("drop", "bin"))
    if window is None:
        if ends == "bin":
            raise InvregError("`ends='bin'` needs a `window`, such as (-5, 4).")
        return -math.inf, math.inf
    if isinstance(window, tuple | list) and len(window) == 2:
        low = -math.inf if window[0] is None else window[0]
        high = math.inf if window[1] is None else window[1]
        if isinstance(low, Real) and isinstance(high, Real) and float(low) <= float(high):
            return float(low), float(high)
    raise InvregError(
        f"`window` must be the first and the last period, such as (-5, 4); got {window!r}."
    )
