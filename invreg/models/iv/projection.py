"""Test some endogenous coefficients however weakly the others are identified.

A value is rejected only if the joint test rejects it whatever the other coefficients are, so the
confidence set is a projection of the joint one. `least_rejected` finds those coefficients from an
approximation to the p-value. The joint test then runs there, on its own draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg._typing import Floats, Pieces
from invreg.core.linalg.algebra import norm
from invreg.core.procedure import PreparedTest
from invreg.core.protocol import AssessedResult, HypothesisTest
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.models.iv.instruments import Instruments

_ANGLES = 24  # the null values that are tried before the ends of a set are bisected
_HALVINGS = 20


def least_rejected(instruments: Instruments, errors: Floats, free: Floats) -> Floats:
    """Return the combination of `errors` and the `free` columns that the test rejects least."""
    vectors = np.vstack([errors, free.T])
    return np.asarray(least_rejected_weights(instruments, vectors) @ vectors)


def least_rejected_weights(instruments: Instruments, vectors: Floats) -> Floats:
    """Return the weights of the combination of some vectors that the test rejects least.

    The statistic is a ratio of two quadratic forms in the combination, and is the same for any
    multiple of it. Its null distribution changes too, so Satterthwaite's stands in for that.
    """
    from scipy.optimize import minimize

    slopes, covariances = instruments.moments(vectors)
    # Change to combinations whose scores have a total variance of one, and no covariance.
    total = np.einsum("abkk->ab", covariances)
    scales = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
    squares, axes = np.linalg.eigh(total / np.outer(scales, scales))
    is_kept = squares > SPANNED_SQUARE
    axes = axes[:, is_kept] / np.sqrt(squares[is_kept]) / scales[:, None]
    axes = axes @ np.linalg.eigh(axes.T @ slopes @ slopes.T @ axes)[1]
    slopes, covariances = axes.T @ slopes, np.einsum("ai,bj,abkl->ijkl", axes, axes, covariances)

    def z_score(weights: Floats) -> float:
        """Make the statistic near normal, by Wilson and Hilferty's cube root."""
        weights = weights / norm(weights)
        covariance = np.einsum("a,b,abkl->kl", weights, weights, covariances)
        variance = 2 / 9 * np.vdot(covariance, covariance)
        return float((np.cbrt(np.square(weights @ slopes).sum()) - 1 + variance) / variance**0.5)

    least, *others = np.eye(len(slopes))  # the first has the least statistic
    starts = [least, *others, *(least + side * each for each in others for side in (-1, 1))]
    best = minimize(z_score, min(starts, key=z_score), method="BFGS", options={"gtol": 1e-4}).x
    return np.asarray(axes @ best)


@dataclass(frozen=True, eq=False)
class ProjectedTest(HypothesisTest):
    """The joint test at the least rejected coefficients of the `free` columns, for simulations."""

    joint: HypothesisTest
    instruments: Instruments
    free: Floats

    def __post_init__(self) -> None:
        vars(self).update(assessment=self.joint.assessment, root_weights=self.joint.root_weights)

    def run(self, n_jobs: int | None = None) -> AssessedResult:
        raise NotImplementedError

    def pvalues(self, outcomes: Floats) -> Floats:
        errors = [least_rejected(self.instruments, each, self.free) for each in outcomes]
        return self.joint.pvalues(np.array(errors))

    def on_other_draws(self, seed: int) -> "ProjectedTest":
        return replace(self, joint=self.joint.on_other_draws(seed))


class ProjectedFunction(ABC):
    """The projected test of one coefficient at every null value, on one group's draws."""

    @property
    @abstractmethod
    def estimate(self) -> float: ...

    @property
    @abstractmethod
    def _unit(self) -> float:
        """About a standard error."""

    @property
    @abstractmethod
    def _joint(self) -> PreparedTest: ...

    @abstractmethod
    def _errors(self, value: float) -> Floats:
        """Return the least rejected errors at a null value."""

    @abstractmethod
    def _least_rejected_value(self) -> float: ...

    @property
    def count(self) -> int:
        return self._joint.problem.draws.count if self._joint.method.has_draws else 0

    def tied(self) -> float:
        return self._joint.run()[0].tied

    def statistics(self, value: float, alternative: str = "two-sided") -> tuple[Floats, Floats]:
        observed, null = self._joint.statistics(self._errors(value)[None])
        return observed, null[0]

    def pvalues(self, values: Floats, alternative: str = "two-sided") -> Floats:
        return self._joint.pvalues(np.array([self._errors(value) for value in values.tolist()]))

    def confidence_set(self, alpha: float, alternative: str = "two-sided") -> Pieces:
        """Search by angle, in which the two infinite values meet, as their tests are the same."""
        angles, pvalues = self._grid
        is_inside = pvalues > alpha
        steps = np.flatnonzero(is_inside[:-1] != is_inside[1:])
        inside, outside = angles[steps + is_inside[steps + 1]], angles[steps + is_inside[steps]]
        for _ in range(_HALVINGS if len(steps) else 0):
            middle = (inside + outside) / 2
            is_kept = self.pvalues(self._values(middle)) > alpha
            inside, outside = np.where(is_kept, middle, inside), np.where(is_kept, outside, middle)
        ends = [-np.inf] * int(is_inside[0]) + self._values(inside).tolist()
        ends += [np.inf] * int(is_inside[-1])
        return list(zip(ends[::2], ends[1::2], strict=True))

    @cached_property
    def _grid(self) -> tuple[Floats, Floats]:
        """Angles and their p-values. Zero is tried so that the set agrees with its p-value."""
        special = np.array([0.0, self.estimate, self._least_rejected_value()])
        angles = np.arctan((special - self.estimate) / self._unit)
        angles = np.union1d(angles, np.linspace(-np.pi / 2, np.pi / 2, _ANGLES + 1))
        return angles, self.pvalues(self._values(angles))

    def _values(self, angles: Floats) -> Floats:
        return self.estimate + self._unit * np.tan(angles)
