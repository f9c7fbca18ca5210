"""Run the lassos of a double selection, given the controls that the model always holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from invreg._typing import Bools, Floats, Ints, Seed
from invreg.arguments import generator_from
from invreg.design import Design
from invreg.exceptions import InvregError
from invreg.inference.linear import lasso
from invreg.inference.linear.absorb import absorbed_effects
from invreg.inference.linear.algebra import column_norms, thin_svd
from invreg.inference.linear.stepwise import extended_support, extends_bic
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import ABSORBED

Penalty = Literal["post-lasso", "plugin", "cv"]
Picks = tuple[int, ...]  # positions among the candidates


@dataclass(frozen=True)
class Selection:
    """The candidates that were chosen for one target, by each step."""

    by_lasso: Picks
    by_forward: Picks = ()

    @property
    def picks(self) -> Picks:
        return tuple(sorted(self.by_lasso + self.by_forward))


def runs_forward(design: Design, penalty: Penalty, forward: bool) -> bool:
    """Tell whether forward selection follows the lassos: only a clustered plug-in one needs it."""
    return forward and penalty != "cv" and design.cluster is not None


class Lassos:
    """Chooses among `candidates`, on the design's rows and with its weights and clusters.

    The design's absorbed effects and its columns at the positions `kept` are partialled out of
    the candidates, and of each target.
    """

    def __init__(
        self,
        design: Design,
        kept: Sequence[int],
        candidates: Floats,
        penalty: Penalty,
        forward: bool,
        rng: Seed,
    ):
        n = len(design.y)
        self._penalty, self._runs_forward = penalty, runs_forward(design, penalty, forward)
        self._roots = np.ones(n) if design.weights is None else np.sqrt(design.weights)
        groupings = [g for g in (design.cluster, design.second_cluster) if g]
        self._clusterings = [Units(n, g.codes) for g in groupings]

        effects = [effect.codes for effect in design.absorbed]
        if design.intercept is not None:
            effects.append(np.zeros(n, dtype=np.intp))
        self._has_mean, self._nuisance = bool(effects), absorbed_effects(effects, self._roots)
        controls, varies = self._partial_out(design.X[:, list(kept)])
        controls = self._nuisance.residualize(controls[:, varies].T).T  # removes rounding error
        self._nuisance = self._nuisance.extended(thin_svd(controls / column_norms(controls))[0])

        values, varies = self._partial_out(candidates)
        self._usable, self._X = np.flatnonzero(varies), values[:, varies]
        if penalty == "cv":
            self._order = self._shuffled_units(rng)

    @property
    def extends_bic(self) -> bool:
        return extends_bic(self._X, self._clusterings)

    def choose(self, target: Floats, name: str) -> Selection:
        """Return the candidates that predict an unweighted target."""
        values, varies = self._partial_out(target[:, None])
        if not varies[0]:
            raise InvregError(
                f"{name!r} does not vary once the mean, the absorbed effects and the kept controls "
                "are taken out; check the column, and what the model holds beside it."
            )
        if self._usable.size == 0:
            return Selection(())
        if self._penalty == "cv":
            support = lasso.cross_validated_support(
                values[:, 0], self._X, self._order, *self._clusterings
            )
        elif self._penalty == "plugin" and not self._clusterings:
            support = lasso.plugin_support(values[:, 0], self._X)
        else:
            support = lasso.post_lasso_support(values[:, 0], self._X, self._clusterings)
        by_forward = self._added_to(support, values[:, 0]) if self._runs_forward else ()
        return Selection(tuple(self._usable[support].tolist()), by_forward)

    def overlooked(self, target: Floats, chosen: Sequence[int]) -> Picks:
        """Return the candidates that forward selection adds to the `chosen` ones."""
        values, varies = self._partial_out(target[:, None])
        if not (varies[0] and self._usable.size):
            return ()
        return self._added_to(np.isin(self._usable, chosen), values[:, 0])

    def _added_to(self, held: Bools, values: Floats) -> Picks:
        """Run forward selection from the `held` columns, for a target that is partialled out."""
        extended = extended_support(values, self._X, held, self._clusterings)
        return tuple(self._usable[extended & ~held].tolist())

    def _partial_out(self, columns: Floats) -> tuple[Floats, Bools]:
        """Return weighted columns that are free of the nuisance, and which of them still vary."""
        if self._has_mean:  # centring first makes the test below blind to a large mean
            columns = columns - columns[0]
            columns -= columns.mean(axis=0)
        columns = columns * self._roots[:, None]
        values = self._nuisance.residualize(columns.T).T
        return values, np.abs(values).max(axis=0) > ABSORBED * np.abs(columns).max(axis=0)

    def _shuffled_units(self, rng: Seed) -> Ints:
        if len(self._clusterings) > 1:
            raise InvregError(
                "Two-way clusters leave no independent folds for `penalty='cv'`; use "
                "`penalty='post-lasso'`."
            )
        count = self._clusterings[0].count if self._clusterings else len(self._roots)
        if count < 4:
            units = "clusters" if self._clusterings else "rows"
            raise InvregError(f"Cross-validation needs at least 4 {units}; got {count}.")
        return generator_from(rng).permutation(count)
