"""The design quantities on which the paper's theorems depend."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.linear.design_measures import conditioning, effective_units, treated_units
from invreg.inference.linear.null_split import split_columns
from invreg.results.fit import Fit
from invreg.storage import Stored

_LABELS = {
    "condition_number": "Condition number (kappa)",
    "s": "s (least squared singular value / n)",
    "x_star": "x* (largest entry)",
    "max_leverage": "Largest leverage",
    "controls_per_row": "Controls / n",
    "rank": "Rank of A",
    "a_n": "a_n (diagonal concentration of A)",
    "effective_clusters": "Effective number of clusters",
    "treated_clusters": "Treated clusters",
    "A_n": "A_n (rate)",
    "B_n": "B_n (rate)",
    "detection_radius": "Detection radius (rate)",
    "validity_rate": "Error of the residual method (rate)",
}


@dataclass(frozen=True, repr=False)
class Diagnostics(Stored, kind="Diagnostics"):
    """How well a design suits a test. It prints as a table.

    Columns are weighted, and free of any absorbed effects. The last four entries are rates, not
    bounds: the theorems leave their constants out, and they change with the units of X. Use
    them to compare designs.

    Attributes
    ----------
    condition_number, s, x_star : float
        The ratio of the extreme non-zero singular values, the least one squared over n, and the
        largest absolute entry. As in the paper, they describe the tested columns in a global
        test and the controls in a partial test; NaN if there are none.
    max_leverage : float
        The largest leverage of a row in the full model.
    controls_per_row : float
        The rank of the untested columns and absorbed effects, over n.
    rank : int
        The rank of A, the projection on the residualised tested columns.
    a_n : float
        The sum of A's squared diagonal, over its rank. Near 1, a few rows carry the test.
    effective_clusters : float
        How many equally informative clusters the test amounts to; rows, without `cluster`.
    treated_clusters : int or None
        For a single 0/1 column, the number of clusters (or rows) with a 1.
    A_n, B_n : float
        The type II error is of order ``A_n + B_n / |beta|^2``. Both are computed on the
        residualised tested columns, with the residual variance for the errors' largest one.
    detection_radius : float
        The root of `B_n`: the order of the smallest ``|beta|`` that is detected.
    validity_rate : float
        The order of the error in the level of ``method="residual"``; 0 without controls.
    """

    condition_number: float
    s: float
    x_star: float
    max_leverage: float
    controls_per_row: float
    rank: int
    a_n: float
    effective_clusters: float
    treated_clusters: int | None
    A_n: float
    B_n: float
    detection_radius: float
    validity_rate: float

    def to_series(self) -> pd.Series:
        """Return the entries by name.

        Returns
        -------
        pandas.Series
            Floats, with NaN where an entry does not apply.
        """
        return pd.Series({f.name: getattr(self, f.name) for f in fields(self)}, dtype=float)

    def __repr__(self) -> str:
        entries = self.to_series().dropna()
        lines = [f"{_LABELS[str(name)]:<40}{value:>12.4g}" for name, value in entries.items()]
        return "\n".join([*lines, "Rates are orders of magnitude, not bounds."])


def diagnose(fit: Fit, positions: list[int], is_global: bool) -> Diagnostics:
    runner = fit.runner_for(list(range(len(fit.design.names))))
    regression, units = runner.regression, fit.draws.units
    split = split_columns(regression, positions, np.zeros(len(positions)))
    problem = NullProblem.build(runner.rows, split)
    n, k, q = regression.n_rows, split.rank, regression.n_rows - problem.df
    others = np.delete(regression.coordinates * regression.scales, positions, axis=1)
    of_controls, of_tested = conditioning(regression.basis @ others), conditioning(problem.columns)
    a_n = float(np.square(np.einsum("ij,ij->i", problem.tested, problem.tested)).sum() / k)
    length, df = (regression.resid_norm, regression.df_resid)
    if df == 0:
        length, df = problem.length, problem.df
    with np.errstate(all="ignore"):
        kappa, s, x_star = np.array(of_tested)
        p = len(positions)
        rate_a = (p**2 * kappa**4 * x_star**2 + 1) / (s * n)
        rate_b = (p * kappa**4 * np.square(length) / df + p) / (s * n)
        kappa, s, x_star = np.array(of_controls)
        validity = np.sqrt(k * q**3 * x_star**2 * kappa**6 / ((1 - a_n) ** 2 * s * n))
    return Diagnostics(
        *(of_tested if is_global else of_controls),
        max_leverage=float(regression.leverages().max()),
        controls_per_row=q / n,
        rank=k,
        a_n=a_n,
        effective_clusters=effective_units(problem.tested, units),
        treated_clusters=treated_units(fit.design.X[:, positions[0]], units) if p == 1 else None,
        A_n=float(rate_a),
        B_n=float(rate_b),
        detection_radius=float(np.sqrt(rate_b)),
        validity_rate=float(validity) if q else 0.0,
    )
