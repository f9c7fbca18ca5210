"""Join a design to the inference layer."""

import numpy as np

from invreg.design import Design
from invreg.design.phrases import listing
from invreg.exceptions import (
    CollinearityWarning,
    DegenerateTestWarning,
    SmallGroupWarning,
    ValidityWarning,
    warn,
)
from invreg.inference.groups import make_draws
from invreg.inference.methods import METHODS
from invreg.inference.regression import Regression
from invreg.inference.split import Split, split_columns
from invreg.inference.tester import Tester
from invreg.options import FitOptions


class Fit:
    """A design, its least-squares fit and its draws. Nothing is resampled here."""

    def __init__(self, design: Design, options: FitOptions):
        self.design, self.options = design, options
        self.regression = Regression(
            design.y,
            design.X,
            intercept=design.intercept,
            absorbed=[effect.codes for effect in design.absorbed],
            weights=design.weights,
        )
        clusters = design.cluster.codes if design.cluster else None
        self.draws = make_draws(
            options.invariance, len(design.y), clusters, options.seed, options.n_resamples
        )
        self.tester = Tester(self.regression, self.draws, METHODS[options.method])

    @property
    def is_wide(self) -> bool:
        """Whether there are more regressors than the rows can identify."""
        regression = self.regression
        if regression.df_resid == 0:
            return 0 < regression.rank < regression.n_columns
        # Centred columns, or repeated rows, leave a degree of freedom that identifies nothing.
        return regression.n_columns > regression.n_rows and not regression.identified.any()

    @property
    def slopes(self) -> list[int]:
        return [j for j in range(len(self.design.names)) if j != self.design.intercept]

    def split(self, positions: list[int]) -> Split:
        """Return the hypothesis that these coefficients are zero."""
        return split_columns(self.regression, positions, np.zeros(len(positions)))

    def names(self, positions: list[int], limit: int = 8) -> str:
        return listing([self.design.names[j] for j in positions], limit)

    def warn_about_design(self) -> None:
        unidentified = np.flatnonzero(~self.regression.identified).tolist()
        if unidentified and not self.is_wide:
            effects = " or absorbed by the fixed effects" if self.design.absorbed else ""
            warn(
                f"Not identified, being collinear{effects}, and reported as NaN: "
                f"{self.names(unidentified, 30)}. The other coefficients are unaffected.",
                CollinearityWarning,
            )
        if remark := self.perfect_fit_remark():
            warn(remark, DegenerateTestWarning)
        if remark := self.centred_remark():
            warn(remark, ValidityWarning)
        self.warn_about_group()

    def centred_remark(self) -> str | None:
        """Catch data whose mean was taken out by hand, which sign flips would put back."""
        design = self.design
        if design.intercept is not None or design.absorbed or not self.draws.has_negation:
            return None
        for values in (design.y, design.X):
            means = np.average(values, axis=0, weights=design.weights)
            if np.any(np.abs(means) > 1e-7 * np.abs(values).max(axis=0)):
                return None
        return (
            "The outcome and every column have mean zero, and the model has no intercept. If you "
            "centred them, the errors are no longer independent and tests reject too often; add "
            "an intercept."
        )

    def warn_about_group(self) -> None:
        if remark := self.small_group_remark(0.05):
            warn(remark, SmallGroupWarning)

    def perfect_fit_remark(self) -> str | None:
        if self.regression.resid_norm or self.is_wide:
            return None
        if self.regression.df_resid == 0:
            return (
                "There are as many coefficients as rows, so the fit is perfect and no single "
                "coefficient can be tested. The global test still works."
            )
        return (
            "The fit is perfect: the regressors give the outcome exactly, so intervals have no "
            "width. Check whether a regressor was built from the outcome."
        )

    def small_group_remark(self, alpha: float) -> str | None:
        draws = self.draws
        if draws.smallest_pvalue <= alpha:
            return None
        limit = f"no two-sided p-value can fall below {draws.smallest_pvalue:.3g}"
        if draws.enumerated:
            return (
                f"The group has only {draws.count:,} element{'s' * (draws.count > 1)}, so {limit}, "
                f"and none can reach {alpha:g}. That takes more rows or clusters."
            )
        return f"With {draws.count:,} draws, {limit} or reach {alpha:g}. Raise `n_resamples`."

    def powerless_remark(self, subject: str, tied: float, method: str) -> str | None:
        """Explain draws that tie with the data, if they keep the test from ever rejecting."""
        if self.draws.smallest_pvalue > 0.05 or tied <= 0.05:
            return None
        if method == "paired":
            return (
                f"`method='paired'` has no power for {subject}: {tied:.0%} of its draws tie with "
                "the data. It fits the controls twice over, so it needs many more rows than "
                "controls. Use `method='studentized'`."
            )
        if tied < 1:
            return None
        return (
            f"The test of {subject} is degenerate: every draw ties with the data, so the p-value "
            "is 1. Check that the invariance moves the tested columns."
        )
