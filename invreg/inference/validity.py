"""Which guarantee holds for the case at hand."""

from dataclasses import dataclass

import numpy as np

from invreg.hypothesis_result import Guarantee
from invreg.inference.groups import CustomDraws
from invreg.inference.leverage import BlockFunction, is_null
from invreg.inference.linalg import column_norms
from invreg.inference.methods import Method
from invreg.inference.problem import Problem
from invreg.inference.space import Space
from invreg.inference.split import Split

UNMOVED = (
    "Permutations never change a column that is constant among the rows they shuffle, such as "
    "the intercept, so they cannot test it. Use `invariance='sign'` or 'both'."
)
SATURATED = (
    "The model fits any outcome exactly, so a projection cannot tell signal from noise. Test "
    "many columns together, with `statistic='ridge'`."
)
ONE_UNIT = (
    "The estimate rests on a single row or cluster that the model fits exactly, such as a dummy "
    "for one cluster, so its error cannot be assessed."
)
UNIT_DUMMIES = (
    "Most tested columns fit single rows or clusters exactly, as cluster dummies do, and this "
    "method then rejects far too often. Absorb those effects, or leave them untested."
)
BETWEEN_STRATA = (
    "The estimate draws on the mean of the rows that are shuffled together, which permutations "
    "leave fixed, so the test may reject too often. Include an intercept, absorb the clusters "
    "if there are any, or use `invariance='sign'`."
)


@dataclass(frozen=True)
class Verdict:
    """A guarantee, why it is weak if the user can act on it, and whether a table should test."""

    guarantee: Guarantee
    reason: str | None = None
    testable: bool = True


def assess(space: Space, split: Split, problem: Problem, method: Method) -> Verdict:
    """Judge a test of `problem` by a built-in statistic."""
    if _is_unmoved(space, split, problem):
        return Verdict(method.finite_sample or "exact", UNMOVED, testable=False)
    return assess_directions(problem, method, space)


def assess_directions(problem: Problem, method: Method, space: Space | None = None) -> Verdict:
    """Judge the tested directions. The full model's `space` shares work between its tests."""
    guarantee = method.finite_sample or ("exact" if problem.exact else None)
    may_rest_on_one_unit = problem.rank == 1 and not (guarantee and problem.draws.exchanges_rows)
    if may_rest_on_one_unit and _fitted_directions(space, problem) > 0.01:
        return Verdict(guarantee or "none", ONE_UNIT, testable=False)
    if guarantee:
        return Verdict(guarantee)
    if method.name != "studentized" and _fitted_directions(space, problem) > problem.rank / 2:
        return Verdict("none", UNIT_DUMMIES)
    return _assess_inexact(problem)


def _assess_inexact(problem: Problem) -> Verdict:
    """Judge a test that transforms residuals whose nuisance space the group does not preserve."""
    if isinstance(problem.draws, CustomDraws):
        return Verdict("none")  # large-sample theory covers flips and permutations only
    if _leaks_between_strata(problem):
        return Verdict("none", BETWEEN_STRATA)
    return Verdict("asymptotic")


def _is_unmoved(space: Space, split: Split, problem: Problem) -> bool:
    if split.original is None or space.draws.has_negation:
        return False
    original = space.basis @ split.original
    if (fixed := space.draws.fixed_part(original)) is None:
        return False
    moved = column_norms(original - fixed)
    noise = 1e-6 * column_norms(problem.coordinates) + 1e-14 * column_norms(original)
    return bool((moved <= noise).all())


def _fitted_directions(space: Space | None, problem: Problem) -> float:
    """Count the tested directions that lie within one flipped unit and are fitted exactly.

    Flips read each unit's variance from its residual, and along these there is none.
    """
    draws = problem.draws
    if not draws.has_negation or isinstance(draws, CustomDraws):
        return 0.0
    if problem.rank == problem.df or (draws.units.are_rows and draws.exchanges_rows):
        return 0.0
    if space:
        projection = space.exactly_fitted
    else:
        projection = BlockFunction(problem.nuisance.extended(problem.tested), draws.units, is_null)
    return float(np.vdot(problem.tested, projection(problem.tested)))


def _leaks_between_strata(problem: Problem) -> bool:
    """Residuals lose the part of the strata's means that Z fits; the statistic does not.

    A shock shared by a stratum of m rows has m times the variance along that direction.
    """
    draws = problem.draws
    between = draws.fixed_part(problem.tested)
    if between is None:
        return False
    leak = between.T - problem.nuisance.residualize(between.T)
    stratum = draws.n_rows / (draws.clusters.count if draws.clusters else 1)
    return np.square(leak).sum() * stratum > 0.1 * np.square(problem.tested - between).sum()
