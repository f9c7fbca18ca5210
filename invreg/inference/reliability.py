"""Which designs rest on a few units, and on which of them a test is known to miss its level.

The rules look at the design alone. ``benchmarks/calibration.py`` measures how well they do.
"""

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.guard import GUARDED_SHARE
from invreg.inference.engine.null_problem import NullProblem
from invreg.inference.methods import Method

DOMINANT_TOTAL = 0.5  # the share that a few units must hold between them to be named
FOUR_UNITS = (
    "About four rows or clusters carry the test. If their errors are much larger than the others', "
    "it rejects a true null about one time in eight, whatever the level."
)


def unit_shares(problem: NullProblem) -> Floats:
    """Return each unit's share of the information on the tested directions. They sum to one."""
    by_row = np.einsum("ij,ij->i", problem.tested, problem.tested)
    return problem.draws.units.sum(by_row) / problem.rank


def dominant_units(shares: Floats) -> tuple[tuple[int, float], ...]:
    """Return the few units that hold most of the information, largest first, with their shares."""
    # Among few units, an even share is large too.
    large = np.flatnonzero(shares > max(GUARDED_SHARE, 1.5 / len(shares)))
    if shares[large].sum() < DOMINANT_TOTAL:
        return ()
    return tuple((int(unit), float(shares[unit])) for unit in large[np.argsort(-shares[large])])


def overrejection_risk(problem: NullProblem, method: Method, shares: Floats) -> str | None:
    """Say why an asymptotic test may reject far too often on this design, if it may."""
    if problem.draws.moves_rows or not (method.corrects_leverage and method.options.guard):
        return None
    return FOUR_UNITS if len(dominant_units(shares)) == 4 else None
