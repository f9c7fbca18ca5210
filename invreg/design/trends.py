"""Read the slopes by group among absorbed effects, which fixest writes as ``state[year]``."""

import re

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.design.dtypes import as_measurements, kind_of
from invreg.design.syntax import split_outside_brackets, with_depth
from invreg.design.time.calendar import is_word_for_time, read_calendar
from invreg.exceptions import InvregError


def split_slopes(term: str) -> tuple[str, list[str], bool]:
    """Return a term's groups, its slopes' variables, and whether the groups have effects too.

    Examples
    --------
    >>> split_slopes("state[year, year2]"), split_slopes("a^b[[x]]")
    (('state', ['year', 'year2'], True), ('a^b', ['x'], False))
    """
    starts = [at for at, token, depth in with_depth(term) if token == "[" and not depth]
    if not starts or not term.endswith("]"):
        return term, [], True
    groups, inside = term[: starts[-1]].strip(), term[starts[-1] + 1 : -1].strip()
    alone = re.fullmatch(r"\[(.*)\]", inside)
    variables = split_outside_brackets(alone[1] if alone else inside, ",")
    if not groups or not all(variables):
        raise InvregError(f"Write {term!r} as 'state[year]': the groups, and the slopes' variable.")
    return groups, variables, not alone


def slope_values(column: pd.Series, groups: str, has_effects: bool) -> tuple[Floats, str]:
    """Return the numbers that the slopes multiply, NaN where missing, and a name for the slopes.

    Dates count the steps of their calendar, so that all months have one length.
    """
    name = str(column.name)
    what = f"The variable {name!r} of the slopes by {groups}"
    if is_number := kind_of(column.astype(object)) in ("float", "integer", "boolean"):
        values = as_measurements(column, what)
    else:
        calendar = read_calendar(column, what)
        values = np.append(calendar.steps.positions, np.nan)[calendar.codes]
        if not has_effects:
            raise InvregError(
                f"{what} holds dates, which have no zero for the lines to meet at. Write "
                f"'{groups}[{name}]', or give the time as a number."
            )
    return values, slopes_name(groups, name, not is_number)


def slopes_name(groups: str, variable: str, holds_dates: bool = False) -> str:
    is_time = holds_dates or is_word_for_time(variable.rstrip("0123456789_"))
    return f"{groups} {'trends in' if is_time else 'slopes on'} {variable}"


def split_name(name: str) -> tuple[str, str, str] | None:
    """Return the groups, the linking words and the variable of a `slopes_name`."""
    match = re.fullmatch(r"(.+?)( trends in | slopes on )(.+)", name)
    return (match[1], match[2], match[3]) if match else None
