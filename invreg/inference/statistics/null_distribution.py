"""Run any statistic on transformed vectors, block by block."""

from collections.abc import Iterable, Iterator

import numpy as np

from invreg._typing import Floats
from invreg.inference.engine.studentizer import VectorBlock
from invreg.inference.groups import Draws
from invreg.inference.parallel import run_tasks
from invreg.inference.pvalues import Tally
from invreg.inference.statistics import Statistic, UserFunction
from invreg.inference.tolerances import USER_SLACK
from invreg.progress import advance

_TASKS = 32  # fixed, so that the blocks do not depend on the number of workers


def transformed(
    statistic: Statistic, draws: Draws, ranges: Iterable[tuple[int, int]]
) -> Iterator[VectorBlock]:
    """Yield the vectors ``g H e``, or the guard's, of each range of draws."""
    studentizer = statistic.studentizer
    starts = studentizer.starting_map(statistic.shares())(statistic.e[:, None]).T
    positions, signs = draws.identities
    for start, stop in ranges:
        vectors = draws.transform(starts, start, stop)[0]
        here = slice(*np.searchsorted(positions, [start, stop]))
        vectors[positions[here] - start] = signs[here, None] * statistic.e
        yield studentizer.block(vectors)
        advance(stop - start)


def evaluate_all(statistic: Statistic, draws: Draws, n_jobs: int | None) -> Floats:
    """Return the statistic's values in every draw."""
    if not statistic.is_slow:
        return _evaluate(statistic, draws, list(draws.blocks(statistic.width)))
    draws.identities  # noqa: B018 (found once here, not in each worker)
    share = -(-draws.count // _TASKS)
    ranges = list(draws.blocks(statistic.width, at_most=share))
    step = -(-len(ranges) // _TASKS)
    tasks = [(statistic, draws, ranges[i : i + step]) for i in range(0, len(ranges), step)]
    return np.concatenate(list(run_tasks(_evaluate, tasks, n_jobs)))


def _evaluate(statistic: Statistic, draws: Draws, ranges: list[tuple[int, int]]) -> Floats:
    first, values = ranges[0][0], np.empty(0)
    for (start, stop), block in zip(ranges, transformed(statistic, draws, ranges), strict=True):
        found = statistic.evaluate(block)
        if start == first:
            values = np.empty((ranges[-1][1] - first, *found.shape[1:]))
        values[start - first : stop - first] = found
    return values


def tally_of(statistic: Statistic, values: Floats, draws: Draws) -> Tally:
    """Compare the data with the draws' `values`."""
    seen = statistic.evaluate(statistic.studentizer.block(statistic.e[None]))
    observed, null = statistic.combine(seen, values, draws)
    slack = 0.0
    if isinstance(statistic, UserFunction):  # it may be zero but for rounding, on any scale
        sizes = np.abs(null[np.isfinite(null)])
        slack = USER_SLACK * float(sizes.mean()) if sizes.size else 0.0
    return Tally.count(observed, null, draws, tolerance=statistic.tolerance, slack=slack)


def in_outcome_units(tally: Tally, statistic: Statistic, length: float) -> Tally:
    """Undo the scaling of e and of the loadings to unit length."""
    if statistic.studentizer.studentized or not statistic.is_sum_of_squares:
        return tally
    length *= statistic.unit
    return tally.scaled(length * length)
