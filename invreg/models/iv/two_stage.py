"""A model with instruments, and its estimates by two-stage least squares."""

from dataclasses import dataclass, replace

import numpy as np

from invreg._typing import Floats
from invreg.core.linalg.algebra import column_norms
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.tolerances import SPANNED_LENGTH
from invreg.design import Design
from invreg.models.iv.instruments import Instruments
from invreg.storage import Stored


@dataclass(frozen=True, eq=False)
class InstrumentedDesign(Stored, kind="InstrumentedDesign"):
    """Two designs on the same rows. Each starts with the same `n_controls` columns."""

    structural: Design  # then come the endogenous regressors
    reduced: Design  # then come the instruments
    n_controls: int

    @property
    def endogenous(self) -> list[int]:
        return list(range(self.n_controls, len(self.structural.names)))

    @property
    def instruments(self) -> list[int]:
        return list(range(self.n_controls, len(self.reduced.names)))


class TwoStage:
    """The estimates and the residuals of two-stage least squares.

    `reduced` regresses the outcome on `n_controls` controls, and then the instruments.
    """

    def __init__(self, reduced: LeastSquares, n_controls: int, endogenous: Floats):
        roots, span = reduced.root_weights, reduced.effects.extended(reduced.basis)
        errors = endogenous.T * roots  # to become the first stage's residuals
        for _ in range(2):  # the second pass removes the first one's rounding error
            errors = span.residualize(errors)
        precision = reduced.precision
        if precision is not None:
            precision = np.append(precision[:n_controls], np.zeros(endogenous.shape[1]))
        second = LeastSquares(
            reduced.y,
            np.hstack([reduced.X[:, :n_controls], endogenous - (errors / roots).T]),
            intercept=reduced.intercept,
            absorbed=reduced.absorbed,
            weights=reduced.weights,
            precision=precision,
        )
        self.params, self.df_resid = second.params, second.df_resid
        # The second stage's own residuals still hold the first stage's errors.
        self.resid = (second.resid - self.params[n_controls:] @ errors) / roots


def without_free(
    model: InstrumentedDesign, instruments: Instruments, tested: Floats, free: Floats
) -> InstrumentedDesign:
    """Return the model of some `tested` endogenous columns, once the `free` ones are estimated.

    Their estimates under a null are linear in its value. So the errors under that null are the new
    outcome less the value times the new endogenous columns. The free columns' fitted values join
    the controls, in place of as many instruments. No estimate or residual changes.
    """
    from scipy.linalg import qr

    structural, reduced, controls = model.structural, model.reduced, list(range(model.n_controls))
    fitted = np.column_stack([instruments.fitted(column) for column in free.T])
    columns = np.column_stack([structural.y, tested])
    of_free, of_columns, of_instruments = (
        instruments.slopes(each.T).T for each in (free, columns, reduced.X[:, model.instruments])
    )
    lengths = column_norms(of_free)
    columns -= free / lengths @ np.linalg.lstsq(of_free / lengths, of_columns, rcond=None)[0]

    # Drop the instruments that the fitted values draw on most, so that the rest span the same.
    sizes = column_norms(of_instruments)
    is_useful = sizes > SPANNED_LENGTH * instruments.lengths(reduced.X[:, model.instruments].T)
    scaled = of_instruments / np.where(is_useful, sizes, np.inf)
    loadings = np.linalg.lstsq(scaled, of_free / lengths, rcond=SPANNED_LENGTH)[0]
    order = qr(loadings.T, mode="r", pivoting=True)[1]
    kept = [model.instruments[j] for j in sorted(order[free.shape[1] :]) if is_useful[j]]

    def extended(design: Design, last: Floats, last_names: list[str]) -> Design:
        added = [*(f"fitted {k + 1}" for k in range(free.shape[1])), *last_names]
        terms = {term: js for term, js in design.terms.items() if set(js) <= set(controls)}
        terms |= {name: (len(controls) + k,) for k, name in enumerate(added)}
        precision = design.precision
        if precision is not None:
            precision = np.append(precision[controls], np.full(len(added), precision.max()))
        X = np.asfortranarray(np.hstack([design.X[:, controls], fitted, last]))
        names = (*design.names[: len(controls)], *added)
        return replace(design, y=columns[:, 0], X=X, names=names, terms=terms, precision=precision)

    return InstrumentedDesign(
        extended(structural, columns[:, 1:], [f"tested {k + 1}" for k in range(tested.shape[1])]),
        extended(reduced, reduced.X[:, kept], [reduced.names[j] for j in kept]),
        len(controls) + free.shape[1],
    )
