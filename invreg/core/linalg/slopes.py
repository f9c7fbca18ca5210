"""Slopes that differ by the levels of a factor, such as unit trends, as absorbed effects.

A level's slope is a dummy whose rows have other values than one. So it is held as `Dummies`, and
joins the crossed effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.codes import is_nested
from invreg.core.linalg.dummies import Dummies
from invreg.core.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Slopes:
    """A slope on `values` for each level of `codes`."""

    codes: Ints
    values: Floats


#: What a regression absorbs: the codes of factors, and slopes. Slopes need a factor beside them.
Absorbed = Sequence[Ints | Slopes]


def _ranks(codes: Ints) -> Ints:
    return np.unique(codes, return_inverse=True)[1]


def on_rows(
    absorbed: Absorbed, rows: Ints | Bools | slice, numbered: Callable[[Ints], Ints] = _ranks
) -> list[Ints | Slopes]:
    """Take some rows, and renumber the levels that are left."""
    return [
        Slopes(numbered(term.codes[rows]), term.values[rows])
        if isinstance(term, Slopes)
        else numbered(term[rows])
        for term in absorbed
    ]


def slope_dummies(absorbed: Absorbed, root_weights: Floats) -> list[Dummies]:
    """Return a column for each level of each of the slopes, of length one or zero.

    Within a level, the variable is made orthogonal to the level's constant, if a factor spans that,
    and to its earlier slopes. So years such as 2005, and their squares, cost no digits. A level
    with too few distinct values is left with zeros.
    """
    factors = [term for term in absorbed if not isinstance(term, Slopes)]
    found: list[Dummies] = []
    for term in (term for term in absorbed if isinstance(term, Slopes)):
        codes, values = term.codes, term.values / (np.abs(term.values).max() or 1.0)
        noise = ROUNDING**2 * np.bincount(codes, np.square(values * root_weights))
        earlier = [other.values for other in found if np.array_equal(other.codes, codes)]
        if any(is_nested(factor, codes) for factor in factors):
            least = np.full(len(noise), np.inf)
            np.minimum.at(least, codes, term.values)
            # This difference is exact, where a mean would be rounded.
            values = (term.values - least[codes]) / (np.abs(term.values).max() or 1.0)
            earlier.append(Dummies.of_values(codes, root_weights).values)
        values = values * root_weights
        for column in earlier * 2:  # the second pass removes the first one's rounding error
            values -= column * np.bincount(codes, column * values)[codes]
        varies = np.bincount(codes, np.square(values)) > noise
        found.append(Dummies.of_values(codes, values * varies[codes]))
    return found
