"""Choose the blocks, and their number, that promise most power.

Choose blocks on a sorted copy of the design, which never sees the outcome.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from invreg._typing import Floats, Ints
from invreg.core import heuristics
from invreg.core.blocks.swaps import (
    Bundles,
    Items,
    Rows,
    dealt,
    design_order,
    improve,
    levelled,
    linked,
    numbered,
    pieces,
)
from invreg.core.blocks.within import (
    MIN_BLOCKS,
    MIN_T_BLOCKS,
    Layout,
    best_weights,
    information,
    predicted_power,
    within_blocks,
)
from invreg.core.linalg.least_squares import Hypothesis, LeastSquares, NullSplit, split_hypothesis
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.storage import Stored

_DENSE_CELLS = 5_000_000
_MOMENT_CELLS = 4_000_000  # clusters are bundled until their moments fit in this many floats
_SAME_POWER = 1e-6  # far above rounding error
_EXACT_TRIAL_ROWS = 5_000  # with more rows, trials are judged by their moments, which is quicker

_RARE = 1 / 3  # a column that is zero on all but this share of the rows counts as a dummy
_TIE_STREAM = 0x626C6B  # keeps ties unrelated to the draws, and to data from the same seed


@dataclass(frozen=True)
class Aim:
    """The test that the blocks are for."""

    power: Callable[[Floats], float]  # given each block's share of the information
    fewest: int
    most: int
    effort: float = 1.0  # as a multiple of the efforts above
    drops_idle: bool = False  # whether to try again without the blocks that have no information


FLIPS = Aim(predicted_power, MIN_BLOCKS, 1024)


# Past 40 blocks, or with more effort, a t-test gains under a point of power on average.
T_TEST = Aim(lambda shares: best_weights(shares)[1], MIN_T_BLOCKS, 40, effort=0.15, drops_idle=True)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A partition of items into `q` blocks. `of_units` gives each unit's item."""

    q: int
    items: Items
    of_units: Ints
    blocks: Ints
    kept: float = 0.0
    power: float = 0.0
    n_informative: int = 0


def choose_blocks(layout: Layout, dummies: Ints | None = None, aim: Aim = FLIPS) -> Ints:
    """Return each row's block.

    `dummies` has, for each row, a code for the rarest dummy among the controls that marks it.
    """
    search = _Search(layout, dummies, aim)
    best = search.best_trial()
    within_reach = aim.power(np.full(best.q, 1 / best.q)) - best.power
    polished = search.improved(
        best,
        heuristics.BLOCKS_FINAL_EFFORT
        * np.clip(within_reach / heuristics.BLOCKS_WORTHWHILE_GAIN, 0, 1),
    )
    if polished.power > best.power + _SAME_POWER:
        best = polished
    return numbered(best.blocks[best.of_units][search.units])


class _Search:
    """The moments of the rows or clusters, from which the gain of a swap is computed."""

    def __init__(self, layout: Layout, dummies: Ints | None, aim: Aim):
        self._layout, self._aim = layout, aim
        self.units = _in_dealing_order(layout)
        self._count = int(self.units.max()) + 1
        self._shares = information(layout.tested, self.units)
        controls, self._families = _controls_and_families(layout, self.units)
        self._packs = None
        if dummies is not None and self._families is None:
            self._packs = numbered(_at_first_rows(dummies, self.units))
        k = layout.tested.shape[1]
        self._can_swap = k <= heuristics.BLOCKS_MAX_TESTED
        tested = layout.tested / np.sqrt(k) if self._can_swap else layout.tested[:, :0]
        self._columns, self._p = np.hstack([controls, tested]), controls.shape[1]
        self._are_rows = self._count == len(self.units) and self._families is None
        rows = len(self.units) - (0 if self._families is None else self._families.max() + 1)
        self._room = rows / (self._p + 1)  # a block needs more rows than controls

    def best_trial(self) -> _Trial:
        """Start from a guess at the number of blocks, and move it while the power grows."""
        trials = {q: self._trial(q) for q in dict.fromkeys(map(self._allowed, self._guesses()))}
        while True:
            best = max(trials.values(), key=lambda t: (round(t.power / _SAME_POWER), -t.q))
            untried = [
                q
                for q in map(self._allowed, self._neighbours(best))
                if all(abs(q - seen) > 0.07 * q for seen in trials)
            ]
            is_large = len(self.units) > _EXACT_TRIAL_ROWS
            if (
                not untried
                or len(trials) >= heuristics.BLOCKS_MAX_TRIALS - is_large
                or best.power > heuristics.BLOCKS_ENOUGH_POWER
            ):
                return best
            trials[untried[0]] = self._trial(untried[0])

    def improved(self, trial: _Trial, effort: float) -> _Trial:
        """Spend `effort` for each column on swaps, and predict the power again."""
        blocks, items, n = trial.blocks, trial.items, len(self.units)
        if self._can_swap and items.count > trial.q > 1:
            columns = min(max(self._columns.shape[1], 10, n / 2_000), 50)
            blocks = improve(items, blocks, trial.q, effort * columns * self._aim.effort)
        if self._can_swap and self._families is None and n > _EXACT_TRIAL_ROWS:
            shares = items.shares(items.totals(blocks, trial.q)).round(7)
        else:
            of_rows = blocks[trial.of_units][self.units]
            shares = information(within_blocks(self._layout, of_rows), of_rows)
        power, count = self._aim.power(shares), int(np.count_nonzero(shares > 0))
        return replace(trial, blocks=blocks, kept=shares.sum(), power=power, n_informative=count)

    def _allowed(self, q: float) -> int:
        return int(min(max(round(q), self._aim.fewest), self._count, self._aim.most))

    def _guesses(self) -> list[float]:
        room = self._room
        effective = 1 / np.square(self._shares).sum()
        items = self._count if self._families is None else max(self._families.max() + 1, 64)
        coarse = np.inf if self._are_rows else 1.5 * np.sqrt(items)
        guesses = [min(0.75 * room, 4 * np.sqrt(room), coarse, max(0.75 * effective, 11), 160)]
        if len(np.unique(np.round(self._shares * self._count, 6))) <= self._count / 2:
            # Few kinds of unit, as with a treatment: give each of the rarer kind a block.
            guesses.append(min(room, np.sum(self._shares * self._count > 0.99)))
        return guesses

    def _neighbours(self, best: _Trial) -> list[float]:
        if self._aim.drops_idle and 1 < best.n_informative < best.q:
            return [best.n_informative, best.q - 1]
        if not best.power:
            return [best.q / 2, self._aim.fewest + 1, self._aim.fewest]
        step = 1.15 if best.q < 16 else 1.4
        # This number is best if blocks lose information in proportion to their number.
        aim = 1.5 * np.sqrt(best.q / max(1 - best.kept, 1e-3))
        is_far = aim < best.q / step or (best.kept > 0.99 and self._room > 8 * self._count)
        return [aim] * bool(is_far) + [
            max(best.q * step, best.q + 1),
            min(best.q / step, best.q - 1),
        ]

    def _trial(self, q: int) -> _Trial:
        everyone = np.arange(self._count)
        of_units = everyone if self._families is None else pieces(self._families, self._shares, q)
        most = max(4 * q, _MOMENT_CELLS // (1 + self._columns.shape[1] ** 2))
        if not self._are_rows and of_units.max() >= most:
            of_units = dealt(of_units, most)
        starts = [levelled(np.bincount(of_units, self._shares), q)]
        if of_units is not everyone:
            items: Items = Bundles(self._columns, self._p, of_units[self.units])
        else:
            items = self._single_units
            starts.append(dealt(everyone, q))
            if self._packs is not None:
                packs = pieces(self._packs, self._shares, q)
                starts.append(levelled(np.bincount(packs, self._shares), q)[packs])
        values = [round(items.value(items.totals(start, q)), 6) for start in starts]
        start = starts[int(np.argmax(values))]
        trial = self.improved(_Trial(q, items, of_units, start), heuristics.BLOCKS_TRIAL_EFFORT)
        is_poor = trial.n_informative < q and trial.kept < heuristics.BLOCKS_POOR_INFORMATION
        if self._aim.drops_idle and is_poor and items.count <= 2 * q:
            # With so few units to a block, a short search can miss the one way to pair them.
            return self.improved(trial, heuristics.BLOCKS_FINAL_EFFORT)
        return trial

    @cached_property
    def _single_units(self) -> Items:
        if self._are_rows:
            return Rows(self._columns[np.argsort(self.units)], self._p)
        return Bundles(self._columns, self._p, self.units)


def _in_dealing_order(layout: Layout) -> Ints:
    """Renumber the units by what they know of the tested columns, and then by leverage.

    Neither changes when columns are scaled, shifted or reordered.
    """
    units, tested = layout.units, layout.tested
    sizes: np.ndarray = information(tested, units)
    if len(sizes) == len(units) and tested.shape[1] == 1:
        # Rows of opposite signs offset each other, so each block should get both kinds.
        sizes = np.bincount(units, tested[:, 0] * (-1 if np.sum(tested**3) < -1e-9 else 1))
    leverages = np.bincount(units, np.square(layout.controls).sum(axis=1))
    keys = [-np.round(key / (np.abs(key).max() or 1.0), 7) for key in (leverages, sizes)]
    places = np.empty(len(sizes), dtype=np.intp)
    places[np.lexsort(keys)] = np.arange(len(sizes))
    return places[units]


def _controls_and_families(layout: Layout, units: Ints) -> tuple[Floats, Ints | None]:
    """Turn absorbed levels that cross units into controls if they are few, else into families."""
    levels = layout.levels
    if levels is None or layout.level_values is None:
        return layout.controls, None
    crossing = np.unique(levels[units != _at_first_rows(units, levels)[levels]])
    if (
        len(crossing) > heuristics.BLOCKS_BALANCED_LEVELS
        or len(crossing) * len(units) > _DENSE_CELLS
    ):
        return layout.controls, linked(units, levels)
    dummies = (levels[:, None] == crossing) * layout.level_values[:, None]
    return np.hstack([layout.controls, dummies]), None


def _at_first_rows(values: Ints, codes: Ints) -> Ints:
    return values[np.unique(codes, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Partition(Stored, kind="Partition"):
    """Each row's block, and how many identical units were assigned at random."""

    codes: Ints
    n_tied: int = 0


class Partitions:
    """One fit's blocks: the user's own, or else those chosen so far, by hypothesis."""

    def __init__(self, seed: int, aim: Aim = FLIPS):
        self.given: Partition | None = None
        self.chosen: dict[Hypothesis, Partition] = {}
        self._seed, self._aim = seed, aim
        self._sorted: SortedDesign | None = None

    def of(self, regression: LeastSquares, units: Units, hypothesis: Hypothesis) -> Partition:
        if self.given:
            return self.given
        if hypothesis not in self.chosen:
            clusters = None if units.are_rows else units.codes
            self._sorted = self._sorted or SortedDesign(regression, clusters, self._seed)
            self.chosen[hypothesis] = self._sorted.partition(hypothesis, self._aim)
        return self.chosen[hypothesis]


class SortedDesign:
    """The design in an order of its own, factored afresh.

    The fit's own bases carry rounding error that depends on the order of the rows, and a search
    could magnify it. These do not.
    """

    def __init__(self, regression: LeastSquares, clusters: Ints | None, seed: int):
        X, absorbed, weights = regression.X, regression.absorbed, regression.weights
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TIE_STREAM,)))
        columns = X if weights is None else np.column_stack([X, weights])
        self._order = design_order(columns, absorbed, clusters, rng)
        rows = self._order.rows
        self._marked = X[rows] != 0
        self._regression = LeastSquares(
            np.zeros(len(X)),
            X[rows],
            absorbed=[numbered(codes[rows]) for codes in absorbed],
            weights=None if weights is None else weights[rows],
            precision=regression.precision,
        )

    def partition(self, hypothesis: Hypothesis, aim: Aim) -> Partition:
        order, split = self._order, split_hypothesis(self._regression, hypothesis)
        layout = Layout.of_split(self._regression, split, order.units)
        blocks = choose_blocks(layout, self._rarest_dummies(split), aim)
        codes = np.empty(len(blocks), dtype=np.int16)
        codes[order.rows] = blocks
        of_units = np.empty(len(order.kinds), dtype=np.intp)
        of_units[order.units] = blocks
        # Units of one kind are neighbours. Their order matters only if they part ways.
        parted = (np.diff(order.kinds) == 0) & (np.diff(of_units) != 0)
        return Partition(codes, int(np.isin(order.kinds, order.kinds[1:][parted]).sum()))

    def _rarest_dummies(self, split: NullSplit) -> Ints | None:
        counts = self._marked.sum(axis=0)
        tested = np.square(split.tested.T @ self._regression.coordinates).sum(axis=0)
        rare = np.flatnonzero((counts < _RARE * len(self._marked)) & (tested < SPANNED_SQUARE))
        if not len(rare):
            return None
        marked = self._marked[:, rare[np.argsort(counts[rare], kind="stable")]]
        return np.where(marked.any(axis=1), marked.argmax(axis=1), -1)
