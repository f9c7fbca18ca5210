"""The arrays that the test of one null hypothesis works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg._typing import Floats, Ints
from invreg.inference.engine.compression import FitRows
from invreg.inference.groups import Draws
from invreg.inference.linear.absorb import Nuisance
from invreg.inference.linear.algebra import norm
from invreg.inference.linear.null_split import NullSplit
from invreg.inference.linear.variance_units import VarianceUnits
from invreg.inference.tolerances import PRESERVED_SQUARE, ROUNDING


@dataclass(frozen=True, eq=False)
class BlockFacts:
    """The blocks that a test flips."""

    codes: Ints  # each row's block
    shares: Floats  # each block's share of what least squares knows about the tested columns
    n_tied: int  # the units that the seed placed
    is_weighted: bool = False  # whether a t-test gives the blocks unequal weights

    @property
    def count(self) -> int:
        """The number of blocks with information."""
        return int(np.count_nonzero(self.shares))


@dataclass(frozen=True, eq=False)
class NullProblem:
    """The span of the controls Z, the tested directions, the null's residuals e, and the draws."""

    nuisance: Nuisance
    tested: Floats  # U: an orthonormal basis of the residualised tested columns
    coordinates: Floats  # those columns are `tested @ coordinates`
    e: Floats  # scaled to unit length, or zero
    length: float  # the length that e had
    draws: Draws
    variance: VarianceUnits
    n_rows: int  # of the data, however many rows the arrays have
    df: int  # the rows, less the rank of Z
    exact: bool  # whether the group maps the span of Z onto itself
    moves_along: Floats | None = None  # see `direction`
    refusal: str | None = None  # why the method has no test of it, if so
    blocks: BlockFacts | None = None  # if the method flips blocks of its own

    @classmethod
    def build(cls, rows: FitRows, split: NullSplit, every_unit: bool = False) -> "NullProblem":
        """Build the arrays for a hypothesis. `every_unit` also flips units without a residual."""
        regression, draws = rows.regression, rows.draws
        nuisance = rows.effects.extended_within(rows.basis, split.nuisance)
        tested = rows.basis @ split.tested
        length = norm(np.append(split.departure, regression.resid_norm))
        if length <= regression.noise:
            e, length = np.zeros(len(tested)), 0.0
        else:
            e = rows.resid * (regression.resid_norm / length) + tested @ (split.departure / length)
        exact = rows.can_be_exact and is_invariant(nuisance, draws)
        return cls(
            nuisance,
            tested,
            split.columns,
            e,
            length,
            draws if exact or every_unit else rows.live_draws,
            rows.variance,
            regression.n_rows,
            regression.df_resid + split.rank,
            exact,
        )

    @property
    def direction(self) -> Floats:
        """The unit vector along which e moves as the null value falls."""
        return self.tested[:, 0] if self.moves_along is None else self.moves_along

    def along(self, e: Floats, direction: Floats) -> "NullProblem":
        """Return the same test of other residuals, which move in another direction."""
        return replace(self, e=e, moves_along=direction)

    def shelved(self) -> Callable[[], "NullProblem"]:
        """Return a function that gives this problem back, and does not hold Z's basis till then."""
        recipe = self.nuisance.recipe
        if recipe is None:
            return lambda: self
        light = replace(self, nuisance=Nuisance(np.zeros((len(self.e), 0))))
        return lambda: replace(light, nuisance=recipe())

    @property
    def rank(self) -> int:
        return self.tested.shape[1]

    @cached_property
    def columns(self) -> Floats:
        return self.tested @ self.coordinates


def is_invariant(nuisance: Nuisance, draws: Draws) -> bool:
    """Tell whether every element of the group maps the span onto itself."""
    if nuisance.rank == 0:
        return True
    member = nuisance.random_member(np.random.default_rng(0))
    member /= norm(member)
    probes = draws.probes()
    # One element usually settles a no. The rest go in blocks.
    for start, stop in [(probes.count // 2, probes.count // 2 + 1), *probes.blocks(len(member))]:
        outside = nuisance.residualize(probes.transform(member[None], start, stop)[0])
        if np.einsum("ij,ij->i", outside, outside).max() > PRESERVED_SQUARE:
            return False
    return True


def merge_ties(e: Floats) -> Floats:
    """Make equal again the magnitudes that differ only by rounding, which ranks would notice."""
    order = np.argsort(np.abs(e))
    sizes = np.append(0.0, np.abs(e)[order])
    is_new = np.append(True, np.diff(sizes) > ROUNDING * sizes[-1])
    merged = np.empty(len(e))
    merged[order] = sizes[is_new][np.cumsum(is_new) - 1][1:]
    return np.sign(e) * merged
