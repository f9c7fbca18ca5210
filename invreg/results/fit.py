"""Join a design to the inference layer."""

from dataclasses import replace

import numpy as np

from invreg._typing import Floats
from invreg.design import Design, Grouping, listing
from invreg.exceptions import InvregError
from invreg.inference.groups import make_draws
from invreg.inference.linear.least_squares import LeastSquares
from invreg.inference.linear.null_split import NullSplit, split_columns
from invreg.inference.linear.variance_units import VarianceUnits
from invreg.inference.methods import METHODS
from invreg.inference.options import FitOptions
from invreg.inference.runner import Runner


class Fit:
    """A design, its least-squares fit and its draws. Nothing is resampled here."""

    def __init__(self, design: Design, options: FitOptions):
        self.design, self.options = design, options
        self.regression = LeastSquares(
            design.y,
            design.X,
            intercept=design.intercept,
            absorbed=[effect.codes for effect in design.absorbed],
            weights=design.weights,
            precision=design.precision,
        )
        self.cluster, variance = _clusters(design, options)  # the clusters that the group acts on
        self.draws = make_draws(
            options.invariance,
            len(design.y),
            self.cluster.codes if self.cluster else None,
            options.seed,
            options.n_resamples,
            options.multipliers,
        )
        self.runner = Runner(self.regression, self.draws, options, variance)

    @property
    def is_wide(self) -> bool:
        return self.regression.is_wide

    @property
    def slopes(self) -> list[int]:
        return [j for j in range(len(self.design.names)) if j != self.design.intercept]

    @property
    def flips_clusters(self) -> bool:
        return self.cluster is not None and self.draws.units is self.draws.clusters

    def split(self, positions: list[int], values: Floats | None = None) -> NullSplit:
        """Return the hypothesis that these coefficients equal `values`, or zero."""
        values = np.zeros(len(positions)) if values is None else values
        split = split_columns(self.regression, positions, values)
        return replace(split, codings=self._codings(positions)) if positions[1:] else split

    def names(self, positions: list[int], limit: int = 8) -> str:
        return listing([self.design.names[j] for j in positions], limit)

    def _codings(self, positions: list[int]) -> tuple[tuple[int, ...], ...]:
        """Group the tested columns that a change of reference level mixes, by their places."""
        place, terms = {j: i for i, j in enumerate(positions)}, self.design.terms
        whole = {term for term, columns in terms.items() if all(j in place for j in columns)}
        groups: list[set[int]] = []
        for term, marginal in self.design.recodings.items():
            if term in whole:
                mixed = {place[j] for name in {term, *marginal} & whole for j in terms[name]}
                mixed = mixed.union(*(group for group in groups if group & mixed))
                groups = [group for group in groups if not group & mixed] + [mixed]
        return tuple(tuple(sorted(group)) for group in groups if len(group) > 1)


def _clusters(design: Design, options: FitOptions) -> tuple[Grouping | None, VarianceUnits | None]:
    """Of two-way clusters, flip the kind that has fewer, and sum the variance over both."""
    first, second = design.cluster, design.second_cluster
    if first is None or second is None:
        return first, None
    if options.invariance != "sign" or not METHODS[options.method].is_studentized:
        raise InvregError(
            "Two-way clusters need `invariance='sign'`, and `method='studentized'` or 'wild'; "
            "otherwise, cluster by one of the two."
        )
    flipped = second if second.n_levels < first.n_levels else first
    return flipped, VarianceUnits.two_way(first.codes, second.codes)
