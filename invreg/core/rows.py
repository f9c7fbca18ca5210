"""The rows on which a test runs: the data's own, or fewer that give the same answers.

Under flips of clusters, a quadratic statistic depends on cluster c only through the inner products
of the columns of ``A_c = [effects, basis, residuals]``, since every vector that the test forms is a
combination of them. Any matrix with the Gram matrix ``A_c'A_c`` can therefore replace A_c, and its
square root has only as many rows as A has columns. Dummies that lie within one cluster can be
dropped altogether: a vector that is orthogonal to them stays so when its clusters change sign.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.codings import Factor
from invreg.core.groups.base import Draws
from invreg.core.linalg.algebra import norm
from invreg.core.linalg.dummies import Dummies
from invreg.core.linalg.least_squares import LeastSquares, NullSplit
from invreg.core.linalg.projections import Nuisance
from invreg.core.linalg.units import Units, VarianceUnits
from invreg.core.signflip import NullProblem, restricted_residuals
from invreg.core.tolerances import EPS, PRESERVED_SQUARE, SPANNED_SQUARE

_TOO_FEW_UNITS = 5  # flips of so few give no p-value below 2 / 2**5, which is above 5%


@dataclass(frozen=True, eq=False)
class Structure:
    """What the formula and the options say of a regression, and its arrays do not."""

    factors: Sequence[Ints] = ()  # the codes of each; among them may be the periods of a panel
    categorical_terms: Sequence[list[int]] = ()  # the columns of each
    coded_factors: Sequence[Factor] = ()  # those that have a reference level
    is_series: bool = False  # whether the units are stretches of time, which cannot be exchanged


@dataclass(frozen=True, eq=False)
class FitRows:
    """A fit's bases and residuals, with the draws that act on their rows."""

    regression: LeastSquares
    effects: Nuisance
    basis: Floats
    resid: Floats  # of unit length, or zero
    draws: Draws
    variance: VarianceUnits
    data_units: Units  # the draws' units, on the data's rows
    extra_columns: Floats  # free of the absorbed effects, and compressed with the rest
    structure: Structure = Structure()

    @classmethod
    def of_data(
        cls, regression: LeastSquares, draws: Draws, variance: VarianceUnits | None = None
    ) -> "FitRows":
        resid = regression.resid / (regression.resid_norm or 1.0)
        variance = variance or VarianceUnits.one_way(draws.units)
        arrays = regression.effects, regression.basis, resid
        return cls(regression, *arrays, draws, variance, draws.units, np.zeros((len(resid), 0)))

    @property
    def can_be_exact(self) -> bool:
        """Whether the draws can leave the errors' distribution exactly as it is.

        Flips of one dimension of two-way clusters change the dependence along the other."""
        is_invariant = self.draws.is_group and self.variance.is_one_way
        return is_invariant and not self.regression.is_linearised

    @cached_property
    def live_draws(self) -> Draws:
        """The draws, marked with the units that have a residual if there are at most five.

        A unit that the model fits exactly, such as an absorbed singleton, adds nothing to the
        group. If enough other units remain, that hardly matters and the draws are unchanged.
        """
        regression, draws = self.regression, self.draws
        if not draws.flips_units or regression.df_resid == 0 or regression.is_wide:
            return draws
        if draws.units.count > _TOO_FEW_UNITS + regression.n_rows - regression.df_resid:
            return draws
        has_residual = np.abs(regression.resid) > regression.noise
        if np.count_nonzero(self.data_units.sum(has_residual)) > _TOO_FEW_UNITS:
            return draws  # without the cost of finding the leverages
        live = self.data_units.sum(regression.leverages() < 1 - SPANNED_SQUARE) > 0
        return draws if live.all() or live.sum() > _TOO_FEW_UNITS else draws.on_live_units(live)

    def null_problem(
        self, split: NullSplit, every_unit: bool = False, kind: type[NullProblem] = NullProblem
    ) -> NullProblem:
        """Build the arrays for a hypothesis. `every_unit` also flips units without a residual."""
        regression = self.regression
        nuisance = self.effects.extended_within(self.basis, split.nuisance)
        tested = self.basis @ split.tested
        e, length = restricted_residuals(regression, self.resid, tested, split.departure)
        exact = self.can_be_exact and is_invariant(nuisance, self.draws)
        return kind(
            nuisance,
            tested,
            split.columns,
            e,
            length,
            self.draws if exact or every_unit else self.live_draws,
            self.variance,
            regression.n_rows,
            regression.df_resid + split.rank,
            exact,
        )

    def without_nested_effects(self) -> "FitRows":
        """Return the same rows, without the absorbed levels that lie within one flipped unit."""
        if not self.draws.has_signed_sums:
            return self
        return replace(self, effects=_without_nested_levels(self.effects, self.draws.units))

    def compressed(self) -> "FitRows":
        """Return fewer rows with the same inner products within each flipped unit."""
        draws, plain = self.draws, self.without_nested_effects()
        if plain is self or not plain.effects.is_dense or not self.variance.is_one_way:
            return plain
        parts = [plain.effects.basis, self.basis, self.resid[:, None], self.extra_columns]
        edges = np.cumsum([part.shape[1] for part in parts])
        if draws.units.sizes.max() <= edges[-1]:
            return plain
        rows, units = compress(parts, draws.units)
        effects, basis, resid, extra_columns = np.split(rows, edges[:-1], axis=1)
        fewer, variance = draws.on_units(units), VarianceUnits.one_way(units)
        return FitRows(
            self.regression,
            Nuisance(effects),
            basis,
            resid[:, 0],
            fewer,
            variance,
            self.data_units,
            extra_columns,
        )


def _without_nested_levels(effects: Nuisance, units: Units) -> Nuisance:
    """Drop the dummies that lie within one unit, as every draw stays orthogonal to them."""
    factor = effects.factor
    if factor is None:
        return effects
    some_unit = np.empty(factor.n_levels, dtype=np.intp)
    some_unit[factor.codes] = units.codes
    crosses = np.zeros(factor.n_levels, dtype=bool)
    crosses[factor.codes[some_unit[factor.codes] != units.codes]] = True
    n_levels = int(crosses.sum())
    if n_levels == 0:
        return replace(effects, factor=None)
    codes = np.maximum(np.cumsum(crosses) - 1, 0)[factor.codes]
    crossing = Dummies(codes, factor.values * crosses[factor.codes], n_levels)
    if (
        n_levels <= heuristics.COMPRESS_MAX_LEVELS
        and n_levels * units.n_rows <= heuristics.COMPRESS_MAX_CELLS
    ):
        return replace(effects, factor=None).extended(crossing.dense())
    return replace(effects, factor=crossing)


def compress(parts: list[Floats], units: Units) -> tuple[Floats, Units]:
    """Replace each large cluster's rows by a square root of their Gram matrix."""
    pieces, codes = [], []
    for ids, rows in units.batches:
        block = np.concatenate([part[rows] for part in parts], axis=2)
        if block.shape[1] > block.shape[2]:
            squares, axes = np.linalg.eigh(block.transpose(0, 2, 1) @ block)
            # The root of an eigenvalue that is rounding noise would be a direction of some length.
            squares[squares < block.shape[2] * EPS * squares[:, -1:]] = 0.0
            block = np.sqrt(squares)[:, :, None] * axes.transpose(0, 2, 1)
        pieces.append(block.reshape(-1, block.shape[2]))
        codes.append(np.repeat(ids, block.shape[1]))
    compressed = np.vstack(pieces)
    return compressed, Units(len(compressed), np.concatenate(codes))


def is_invariant(nuisance: Nuisance, draws: Draws) -> bool:
    """Tell whether every element of the group maps the span onto itself."""
    if nuisance.rank == 0:
        return True
    member = nuisance.random_member(np.random.default_rng(0))
    member /= norm(member)
    probes = draws.probes()
    # If the answer is no, one element usually shows it, so the others are tried only afterwards.
    for start, stop in [(probes.count // 2, probes.count // 2 + 1), *probes.blocks(len(member))]:
        outside = nuisance.residualize(probes.transform(member[None], start, stop)[0])
        if np.einsum("ij,ij->i", outside, outside).max() > PRESERVED_SQUARE:
            return False
    return True
