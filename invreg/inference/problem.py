"""One null hypothesis, laid out on rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg._typing import Floats
from invreg.inference.groups import Draws
from invreg.inference.linalg import norm
from invreg.inference.nuisance import Nuisance
from invreg.inference.space import Space
from invreg.inference.split import Split


@dataclass(frozen=True, eq=False)
class Problem:
    """What a method needs: Z's span, the tested directions, e, and the draws."""

    nuisance: Nuisance
    tested: Floats  # U: an orthonormal basis of the residualised tested columns
    coordinates: Floats  # those columns are `tested @ coordinates`
    e: Floats  # scaled to unit length, or zero
    length: float  # the length that e had
    draws: Draws
    n_rows: int  # of the data, however many rows the arrays have
    df: int  # the rows, less the rank of Z
    exact: bool  # whether the group maps the span of Z onto itself

    @classmethod
    def build(cls, space: Space, split: Split) -> "Problem":
        regression = space.regression
        nuisance = space.effects.extended(space.basis @ split.nuisance)
        tested = space.basis @ split.tested
        length = norm(np.append(split.departure, regression.resid_norm))
        if length <= regression.noise:
            e, length = np.zeros(len(tested)), 0.0
        else:
            e = space.resid * (regression.resid_norm / length) + tested @ (split.departure / length)
        return cls(
            nuisance,
            tested,
            split.columns,
            e,
            length,
            space.draws,
            regression.n_rows,
            regression.df_resid + split.rank,
            is_invariant(nuisance, space.draws),
        )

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
        if np.einsum("ij,ij->i", outside, outside).max() > 1e-14:
            return False
    return True


def merge_ties(e: Floats) -> Floats:
    """Make equal again the magnitudes that differ only by rounding, which ranks would notice."""
    order = np.argsort(np.abs(e))
    sizes = np.append(0.0, np.abs(e)[order])
    is_new = np.append(True, np.diff(sizes) > 1e-13 * sizes[-1])
    merged = np.empty(len(e))
    merged[order] = sizes[is_new][np.cumsum(is_new) - 1][1:]
    return np.sign(e) * merged
