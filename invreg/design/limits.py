"""Limits on the size of a design, checked before it is allocated."""

from collections.abc import Sequence

from invreg.design.spec import Grouping
from invreg.exceptions import InvregError
from invreg.memory import check_memory

#: Rows times dense columns: 4 GB of float64.
MAX_CELLS = 500_000_000
#: Dense columns, however few the rows.
MAX_COLUMNS = 1_000_000
#: Levels of one factor that is expanded to dummies, or of all absorbed effects but the largest.
#: Either needs a square matrix.
MAX_DUMMY_LEVELS = 10_000
# The design, its scaled copy, a basis, and two arrays of that size while the basis is found.
_BYTES_PER_CELL = 40


def check_term_count(n_terms: int) -> None:
    """Refuse a formula that would expand to too many terms."""
    if n_terms > MAX_COLUMNS:
        raise InvregError(
            f"The formula expands to {n_terms:,} terms or more, above the limit of "
            f"{MAX_COLUMNS:,}. Use fewer interactions."
        )


def check_levels(name: str, n_levels: int, n_rows: int) -> None:
    """Refuse a categorical regressor with too many levels to expand to dummies."""
    if n_levels > MAX_DUMMY_LEVELS or n_levels * n_rows > MAX_CELLS:
        most = min(MAX_DUMMY_LEVELS, MAX_CELLS // n_rows)
        raise InvregError(
            f"{name!r} has {n_levels:,} levels, above the limit of {most:,} dummies for "
            f"{n_rows:,} rows. Take it out of the formula and pass its column as `absorb=`."
        )


def check_size(n_rows: int, n_columns: int, absorbed: Sequence[Grouping] = ()) -> None:
    """Refuse a design that is too large."""
    smaller = sorted(absorbed, key=lambda effect: effect.n_levels)[:-1]
    if (n_levels := sum(effect.n_levels for effect in smaller)) > MAX_DUMMY_LEVELS:
        raise InvregError(
            f"Absorbed effects other than the largest have {n_levels:,} levels, above the limit of "
            f"{MAX_DUMMY_LEVELS:,}. Leave out {smaller[-1].name!r} or merge its levels."
        )
    advice = "Use fewer regressors, or pass fixed effects as `absorb=`."
    what = f"A design of {n_rows:,} rows and {n_columns:,} columns"
    if n_columns > MAX_COLUMNS or n_rows * n_columns > MAX_CELLS:
        raise InvregError(
            f"{what} is above the limit of {MAX_CELLS:,} cells or {MAX_COLUMNS:,} columns. {advice}"
        )
    check_memory(_BYTES_PER_CELL * n_rows * n_columns, what, advice)
