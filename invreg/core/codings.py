"""Code each factor against its largest level, whichever level the formula took as its reference.

The formula's reference is usually the label that sorts first. A test that reads single columns
would depend on that spelling, so it reads them under this coding instead. Levels that tie for
largest each give a coding, and the test uses them all.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import cycle, islice, product
from math import prod
from operator import matmul
from typing import Any

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core.linalg.units import Units

MOST_TESTED_SINGLY = 50  # coefficients in a joint test that sets up a t-test for each
_MOST_COMBINATIONS = 256  # of the tied levels of several factors
Recoding = Any  # a sparse square array S, such that ``X @ S`` has the same model in other columns


@dataclass(frozen=True, eq=False)
class Factor:
    """The columns of X that hold a factor's dummies, alone or in interactions."""

    X: Floats
    units: Units
    # A row for each thing that the dummies multiply, and a column for each level but the reference.
    columns: Ints
    marginal: list[int]  # the other columns that a change of reference mixes with those
    has_main_effect: bool  # whether the first row of `columns` is the dummies themselves

    def is_named_in(self, matrix: Floats) -> bool:
        """Tell whether these restrictions could read differently under another reference."""
        return bool(matrix[:, [*self.columns.flat, *self.marginal]].any())

    @cached_property
    def recodings(self) -> list[Recoding]:
        """One for each largest level. That level's columns become those of the old reference."""
        from scipy.sparse import identity

        found = []
        for level in self._largest_levels():
            recoding = identity(self.X.shape[1], format="lil")
            for own in self.columns if level else ():
                recoding[own, own[level - 1]] = -1.0
                if self.marginal:
                    recoding[self.marginal, own[level - 1]] = self._multiplied(own)[:, None]
            found.append(recoding.tocsc())
        return found

    def _largest_levels(self) -> list[int]:
        """Number from 1 the levels with most units and then most rows; the reference is 0."""
        levels = range(self.columns.shape[1] + 1)
        if not self.has_main_effect:  # the columns then need not show every row's level
            return list(levels)
        codes = self.X[:, self.columns[0]] @ levels[1:]
        sizes = [(np.count_nonzero(self.units.sum(codes == k)), np.sum(codes == k)) for k in levels]
        return [k for k in levels if sizes[k] == max(sizes)]

    def _multiplied(self, own: Ints) -> Floats:
        """Write what one row's dummies multiply as a signed sum of the marginal columns.

        It shows outside the reference level. Absorbed effects may have taken a constant from it.
        """
        known = self.X[self.X[:, self.columns.ravel()].any(axis=1)]
        total, marginal = known[:, own].sum(axis=1), known[:, self.marginal]
        for parts in marginal, np.column_stack([marginal, np.ones(len(known))]):
            scales = np.where(parts.any(axis=0), np.abs(parts).max(axis=0, initial=0.0), 1.0)
            signs = np.rint(np.linalg.lstsq(parts / scales, total, rcond=None)[0] / scales)
            if np.allclose(parts @ signs, total, atol=0):
                return np.asarray(signs[: len(self.marginal)])
        return np.zeros(len(self.marginal))


def recodings_for(matrix: Floats, factors: Sequence[Factor]) -> Iterator[Recoding]:
    """Yield the recodings of the factors in a hypothesis, which then has ``matrix @ recoding``."""
    from scipy.sparse import identity

    # Later factors come first, as their marginal columns may be the dummies of earlier ones.
    named = [factor.recodings for factor in reversed(factors) if factor.is_named_in(matrix)]
    counts = [len(recodings) for recodings in named]
    combinations: Iterable[tuple[Recoding, ...]] = product(*named)
    if prod(counts) > _MOST_COMBINATIONS:  # taking each tie once is enough without interactions
        combinations = islice(zip(*map(cycle, named), strict=False), max(counts))
    for chosen in combinations:
        yield reduce(matmul, chosen, identity(matrix.shape[1], format="csc"))
