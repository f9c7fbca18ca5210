"""How estimates change when each cluster or row is left out, and the standard errors from that.

These describe a fit, and no test uses them. Least squares needs no refits: leaving out unit c takes
``(Mu)_c' M_cc^+ (Mv)_c`` from any product ``u'Mv``, where M is the residual maker.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.least_squares import LeastSquares, split_columns
from invreg.core.linalg.projections import (
    BlockFunction,
    Nuisance,
    is_null,
    pseudo_inverse,
)
from invreg.core.linalg.units import Units, signed_partitions
from invreg.core.tolerances import SPANNED_SQUARE, TIED_UNITS
from invreg.resources import progress_bar

_MOST_REFITS = 100


@dataclass(frozen=True, eq=False)
class Influence:
    """Each array has a row for each unit, and a column for each estimate."""

    changes: Floats  # the estimate without the unit, less that with it; NaN if there is then none
    partial_leverages: Floats  # the unit's share of the squared weights on the outcome

    def of(self, positions: list[int]) -> "Influence":
        return Influence(self.changes[:, positions], self.partial_leverages[:, positions])

    def refitted(self, change_without: Callable[[int], Floats]) -> "Influence":
        """Replace first-order changes by exact ones.

        That is done for all of a hundred units or fewer. Of more, it is done for those with over a
        hundredth of the partial leverage or of the squared changes, over all the estimates.
        """
        changes, units = self.changes.copy(), np.arange(len(self.changes))
        if len(units) > _MOST_REFITS:
            measures = self.partial_leverages, shares_of(np.nan_to_num(changes) ** 2)
            totals = [shares_of(np.nansum(measure, axis=1)) for measure in measures]
            units = units[np.fmax(*totals) > 1 / _MOST_REFITS + TIED_UNITS]
        with progress_bar(len(units), "refit", None) as bar:
            for unit in units.tolist():
                changes[unit] = change_without(unit)
                bar.update()
        return replace(self, changes=changes)


def shares_of(squares: Floats) -> Floats:
    """Divide each column by its total."""
    with np.errstate(invalid="ignore"):
        return squares / squares.sum(axis=0)


def of_least_squares(regression: LeastSquares, columns: list[int], units: Units) -> Influence:
    """Return the influence on the coefficients of some columns."""
    contrasts = np.zeros((len(columns), regression.n_columns))
    contrasts[np.arange(len(columns)), columns] = 1.0
    weights = regression.basis @ regression.directions(contrasts)
    model = regression.effects.extended(regression.basis)
    errors = BlockFunction(model, units, pseudo_inverse)(regression.resid[:, None])[:, 0]
    changes = -units.weighted_sums(errors, weights)

    lengths, ones = column_norms(weights), np.ones(len(errors))
    weights /= np.where(lengths > 0, lengths, 1.0)
    # A coefficient needs a unit in which some of its weights are fitted exactly.
    fitted = units.weighted_sums(ones, weights * BlockFunction(model, units, is_null)(weights))
    changes[(fitted > SPANNED_SQUARE) | ~regression.identified[columns]] = np.nan
    return Influence(changes, units.weighted_sums(ones, weights**2))


def of_two_stages(
    reduced: LeastSquares, instruments: list[int], endogenous: Floats, resid: Floats, units: Units
) -> Influence:
    """Return the influence on the `endogenous` columns' coefficients, with both stages refitted.

    What the instruments explain of two vectors is their product under the controls' residual maker,
    less that under the reduced form's.
    """
    split = split_columns(reduced, instruments, np.zeros(len(instruments)))
    added, roots = reduced.basis @ split.tested, reduced.root_weights
    fitted = added @ (added.T @ (endogenous * roots[:, None]))
    # In these coordinates, the instruments explain the identity matrix of the regressors.
    rotation = np.linalg.inv(np.linalg.qr(fitted, mode="r"))
    vectors = np.vstack([(endogenous @ rotation).T, resid]) * roots
    spans = reduced.basis @ split.nuisance, reduced.basis
    before, after = (_products(reduced.effects.extended(span), vectors, units) for span in spans)
    gram, scores = (before - after)[:, :-1, :-1], (before - after)[:, :-1, -1:]
    is_needed = np.linalg.eigvalsh(gram)[:, 0] <= SPANNED_SQUARE * before[:, :-1, :-1].max()
    gram[is_needed], scores[is_needed] = np.eye(len(rotation)), np.nan
    weights = fitted @ rotation @ rotation.T
    leverages = shares_of(units.weighted_sums(np.ones(len(roots)), weights**2))
    return Influence(np.linalg.solve(gram, scores)[:, :, 0] @ rotation.T, leverages)


def _products(model: Nuisance, vectors: Floats, units: Units) -> Floats:
    """Return the Gram matrix of the residuals of (vectors, rows), fitted without each unit."""
    residuals = model.residualize(model.residualize(vectors)).T
    lost = units.inner(residuals, BlockFunction(model, units, pseudo_inverse)(residuals))
    return residuals.T @ residuals - lost


def standard_errors(
    influence: Callable[[Units], Influence], clusters: Sequence[Units], n_rows: int
) -> Floats:
    """Return HC3's standard errors, or with clusters CR3's, about the full sample's estimates.

    The two-way variance can come out negative, so it is never taken below either one-way variance.
    """
    if not clusters:
        return column_norms(influence(Units(n_rows)).changes)
    variances = [
        sign * (1 - 1 / units.count) * np.square(influence(units).changes).sum(axis=0)
        for units, sign in signed_partitions(clusters)
    ]
    return np.sqrt(np.max([sum(variances), *variances[:2]], axis=0))
