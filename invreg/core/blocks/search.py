"""Choose the number of blocks, and the partition, that promise most power for a hypothesis.

`Partitions` is the entry point. It searches on a `SortedDesign`, a copy of the design in an order
that the design itself defines, so the blocks depend neither on the outcome nor on the order of the
rows. `choose_blocks` tries a few numbers of blocks with a short run of `swaps` for each, and gives
the best of them a longer run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from invreg import heuristics
from invreg._typing import Floats, Ints
from invreg.core.blocks.swaps import (
    Items,
    RowSets,
    SingleRows,
    anneal,
    assign_greedily,
    connected_families,
    renumbered,
    serpentine,
    split_families,
)
from invreg.core.blocks.within import (
    MIN_BLOCKS,
    MIN_T_BLOCKS,
    SAME_POWER,
    Layout,
    best_weights,
    information,
    predicted_power,
    within_blocks,
)
from invreg.core.linalg.least_squares import Hypothesis, LeastSquares, NullSplit, split_hypothesis
from invreg.core.linalg.slopes import Slopes, on_rows
from invreg.core.linalg.units import Units
from invreg.core.tolerances import SPANNED_SQUARE
from invreg.storage import Stored

_DENSE_CELLS = 5_000_000  # floats in the dummies of absorbed levels that become controls
_MOMENT_CELLS = 4_000_000  # clusters are merged until their moments fit in this many floats
_TIE_STREAM = 0x626C6B  # keeps ties unrelated to the draws, and to data from the same seed
_REFINEMENTS = 3  # units still alike after these count as tied, which is valid in any case


@dataclass(frozen=True)
class TargetTest:
    """The test that the blocks are chosen for."""

    power: Callable[[Floats], float]  # its power, given each block's information
    min_blocks: int
    max_blocks: int
    effort: float = 1.0  # the search's effort, as a multiple of those in `heuristics`
    drops_uninformative: bool = False  # whether to try fewer blocks if some have no information


def for_sign_flips() -> TargetTest:
    return TargetTest(predicted_power, MIN_BLOCKS, heuristics.BLOCKS_MAX_FLIPPED)


def for_t_test() -> TargetTest:
    return TargetTest(
        lambda info: best_weights(info)[1],
        MIN_T_BLOCKS,
        heuristics.BLOCK_T_MAX_BLOCKS,
        effort=heuristics.BLOCK_T_EFFORT,
        drops_uninformative=True,
    )


@dataclass(frozen=True, eq=False)
class Partition(Stored, kind="Partition"):
    """Each row's block, and how many identical units were assigned at random."""

    codes: Ints
    n_tied: int = 0


class Partitions:
    """One fit's blocks: the user's own, or else those chosen so far, by hypothesis."""

    def __init__(self, seed: int, target: TargetTest | None = None):
        self.given: Partition | None = None
        self.chosen: dict[Hypothesis, Partition] = {}
        self._seed, self._target = seed, target or for_sign_flips()
        self._sorted: SortedDesign | None = None

    def of(self, regression: LeastSquares, units: Units, hypothesis: Hypothesis) -> Partition:
        if self.given:
            return self.given
        if hypothesis not in self.chosen:
            clusters = None if units.are_rows else units.codes
            self._sorted = self._sorted or SortedDesign(regression, clusters, self._seed)
            self.chosen[hypothesis] = self._sorted.partition(hypothesis, self._target)
        return self.chosen[hypothesis]


class SortedDesign:
    """The design, sorted by `design_order` and factored again.

    The fit's own bases carry rounding error that depends on the order of the rows, and a search
    could magnify it. These bases are the same for every order.
    """

    def __init__(self, regression: LeastSquares, clusters: Ints | None, seed: int):
        X, absorbed, weights = regression.X, regression.absorbed, regression.weights
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_TIE_STREAM,)))
        columns = X if weights is None else np.column_stack([X, weights])
        if slopes := [term.values for term in absorbed if isinstance(term, Slopes)]:
            columns = np.column_stack([columns, *slopes])
        factors = [term.codes if isinstance(term, Slopes) else term for term in absorbed]
        self._order = design_order(columns, factors, clusters, rng)
        rows = self._order.rows
        self._is_nonzero = X[rows] != 0
        self._regression = LeastSquares(
            np.zeros(len(X)),
            X[rows],
            absorbed=on_rows(absorbed, rows, renumbered),
            weights=None if weights is None else weights[rows],
            precision=regression.precision,
        )

    def partition(self, hypothesis: Hypothesis, target: TargetTest) -> Partition:
        order, split = self._order, split_hypothesis(self._regression, hypothesis)
        layout = Layout.of_split(self._regression, split, order.units)
        blocks = choose_blocks(layout, self._rarest_dummies(split), target)
        codes = np.empty(len(blocks), dtype=np.int16)
        codes[order.rows] = blocks
        unit_blocks = np.empty(len(order.kinds), dtype=np.intp)
        unit_blocks[order.units] = blocks
        # Identical units are adjacent. Their random order matters only if their blocks differ.
        is_split = (np.diff(order.kinds) == 0) & (np.diff(unit_blocks) != 0)
        return Partition(codes, int(np.isin(order.kinds, order.kinds[1:][is_split]).sum()))

    def _rarest_dummies(self, split: NullSplit) -> Ints | None:
        counts = self._is_nonzero.sum(axis=0)
        tested = np.square(split.tested.T @ self._regression.coordinates).sum(axis=0)
        is_dummy = counts < heuristics.BLOCKS_RARE_DUMMY * len(self._is_nonzero)
        rare = np.flatnonzero(is_dummy & (tested < SPANNED_SQUARE))
        if not len(rare):
            return None
        marked = self._is_nonzero[:, rare[np.argsort(counts[rare], kind="stable")]]
        return np.where(marked.any(axis=1), marked.argmax(axis=1), -1)


def choose_blocks(
    layout: Layout, dummies: Ints | None = None, target: TargetTest | None = None
) -> Ints:
    """Return each row's block.

    `dummies` has, for each row, a code for the rarest dummy control that is nonzero in that row.
    """
    target = target or for_sign_flips()
    search = _Search(layout, dummies, target)
    best = search.best_trial()
    # The final effort grows with the power that equal blocks with all the information would add.
    possible_gain = target.power(np.full(best.q, 1 / best.q)) - best.power
    fraction = np.clip(possible_gain / heuristics.BLOCKS_WORTHWHILE_GAIN, 0, 1)
    polished = search.improved(best, heuristics.BLOCKS_FINAL_EFFORT * fraction)
    if polished.power > best.power + SAME_POWER:
        best = polished
    return renumbered(best.blocks[best.item_of_unit][search.units])


@dataclass(frozen=True, eq=False)
class _Trial:
    """A partition of `items` into `q` blocks, and the power that it promises."""

    q: int
    items: Items
    item_of_unit: Ints
    blocks: Ints
    total_information: float = 0.0
    power: float = 0.0
    n_informative: int = 0


class _Search:
    """The state of one search: the sorted units, and the columns whose moments value the swaps."""

    def __init__(self, layout: Layout, dummies: Ints | None, target: TargetTest):
        self._layout, self._target = layout, target
        self.units = _sorted_units(layout)
        self._count = int(self.units.max()) + 1
        self._leverages = information(layout.tested, self.units)
        controls, self._families = _controls_and_families(layout, self.units)
        self._dummy_families = None
        if dummies is not None and self._families is None:
            self._dummy_families = renumbered(_at_first_rows(dummies, self.units))
        k = layout.tested.shape[1]
        self._can_swap = k <= heuristics.BLOCKS_MAX_TESTED
        tested = layout.tested / np.sqrt(k) if self._can_swap else layout.tested[:, :0]
        self._columns, self._n_controls = np.hstack([controls, tested]), controls.shape[1]
        self._are_rows = self._count == len(self.units) and self._families is None
        rows = len(self.units) - (0 if self._families is None else self._families.max() + 1)
        self._max_blocks = rows / (self._n_controls + 1)  # each needs more rows than controls

    def best_trial(self) -> _Trial:
        """Start from a guess at the number of blocks, and move it while the power grows."""
        max_trials = heuristics.BLOCKS_MAX_TRIALS
        if len(self.units) > heuristics.BLOCKS_EXACT_TRIAL_ROWS:
            max_trials -= 1
        trials = {q: self._trial(q) for q in dict.fromkeys(map(self._allowed, self._guesses()))}
        while True:
            best = max(trials.values(), key=lambda t: (round(t.power / SAME_POWER), -t.q))
            untried = [
                q
                for q in map(self._allowed, self._neighbours(best))
                if all(abs(q - tried) > heuristics.BLOCKS_SIMILAR_COUNT * q for tried in trials)
            ]
            is_enough = len(trials) >= max_trials or best.power > heuristics.BLOCKS_ENOUGH_POWER
            if is_enough or not untried:
                return best
            trials[untried[0]] = self._trial(untried[0])

    def improved(self, trial: _Trial, effort: float) -> _Trial:
        """Spend `effort` for each column on swaps, and predict the power again."""
        blocks, items, n = trial.blocks, trial.items, len(self.units)
        if self._can_swap and items.count > trial.q > 1:
            least, most = heuristics.BLOCKS_EFFORT_COLUMNS
            columns = max(self._columns.shape[1], n / heuristics.BLOCKS_ROWS_PER_COLUMN)
            columns = min(max(columns, least), most)
            blocks = anneal(items, blocks, trial.q, effort * columns * self._target.effort)
        if self._can_swap and self._families is None and n > heuristics.BLOCKS_EXACT_TRIAL_ROWS:
            info = items.information(items.totals(blocks, trial.q)).round(7)
        else:
            row_blocks = blocks[trial.item_of_unit][self.units]
            info = information(within_blocks(self._layout, row_blocks), row_blocks)
        power, count = self._target.power(info), int(np.count_nonzero(info > 0))
        return _Trial(trial.q, items, trial.item_of_unit, blocks, info.sum(), power, count)

    def _allowed(self, q: float) -> int:
        at_most = min(self._count, self._target.max_blocks)
        return int(min(max(round(q), self._target.min_blocks), at_most))

    def _guesses(self) -> list[float]:
        """Return the numbers of blocks to try first, by rules of thumb."""
        max_blocks = self._max_blocks
        effective = 1 / np.square(self._leverages).sum()
        items = self._count
        if self._families is not None:
            items = max(self._families.max() + 1, heuristics.BLOCKS_GUESS_MIN_FAMILIES)
        share, (least, most) = heuristics.BLOCKS_GUESS_SHARE, heuristics.BLOCKS_GUESS_RANGE
        by_items = np.inf if self._are_rows else heuristics.BLOCKS_PER_ROOT_ITEMS * np.sqrt(items)
        by_rows = min(share * max_blocks, heuristics.BLOCKS_PER_ROOT_ROWS * np.sqrt(max_blocks))
        guesses = [min(by_rows, by_items, max(share * effective, least), most)]
        if len(np.unique(np.round(self._leverages * self._count, 6))) <= self._count / 2:
            # With few kinds of unit, as under a treatment, try a block for each of the rarer kind.
            guesses.append(min(max_blocks, np.sum(self._leverages * self._count > 0.99)))
        return guesses

    def _neighbours(self, best: _Trial) -> list[float]:
        """Return the numbers of blocks to try next, the most promising first."""
        if self._target.drops_uninformative and 1 < best.n_informative < best.q:
            return [best.n_informative, best.q - 1]
        if not best.power:
            return [best.q / 2, self._target.min_blocks + 1, self._target.min_blocks]
        step = (
            heuristics.BLOCKS_FINE_STEP
            if best.q < heuristics.BLOCKS_COARSE_FROM
            else heuristics.BLOCKS_COARSE_STEP
        )
        # This number is best if blocks lose information in proportion to their number.
        lost = max(1 - best.total_information, heuristics.BLOCKS_LEAST_LOSS)
        ideal = heuristics.BLOCKS_PER_ROOT_ITEMS * np.sqrt(best.q / lost)
        nearby = [max(best.q * step, best.q + 1), min(best.q / step, best.q - 1)]
        can_grow_freely = (
            best.total_information > heuristics.BLOCKS_FULL_INFORMATION
            and self._max_blocks > heuristics.BLOCKS_LARGE_UNIT * self._count
        )
        return [ideal, *nearby] if ideal < best.q / step or can_grow_freely else nearby

    def _trial(self, q: int) -> _Trial:
        """Take the best of a few initial partitions into `q` blocks, and improve it briefly."""
        all_units: Ints = np.arange(self._count)
        item_of_unit = all_units
        if self._families is not None:
            item_of_unit = split_families(self._families, self._leverages, q)
        max_items = max(4 * q, _MOMENT_CELLS // (1 + self._columns.shape[1] ** 2))
        if not self._are_rows and item_of_unit.max() >= max_items:
            item_of_unit = serpentine(item_of_unit, max_items)
        starts = [assign_greedily(np.bincount(item_of_unit, self._leverages), q)]
        if item_of_unit is not all_units:
            items: Items = RowSets(self._columns, self._n_controls, item_of_unit[self.units])
        else:
            items = self._single_units
            starts.append(serpentine(all_units, q))
            if self._dummy_families is not None:
                pieces = split_families(self._dummy_families, self._leverages, q)
                starts.append(assign_greedily(np.bincount(pieces, self._leverages), q)[pieces])
        values = [round(items.value(items.totals(start, q)), 6) for start in starts]
        start = starts[int(np.argmax(values))]
        trial = self.improved(_Trial(q, items, item_of_unit, start), heuristics.BLOCKS_TRIAL_EFFORT)
        is_poor = trial.total_information < heuristics.BLOCKS_POOR_INFORMATION
        would_drop = self._target.drops_uninformative and trial.n_informative < q
        if would_drop and is_poor and items.count <= 2 * q:
            # With so few units to a block, a short search can miss the one way to pair them.
            return self.improved(trial, heuristics.BLOCKS_FINAL_EFFORT)
        return trial

    @cached_property
    def _single_units(self) -> Items:
        if self._are_rows:
            return SingleRows(self._columns[np.argsort(self.units)], self._n_controls)
        return RowSets(self._columns, self._n_controls, self.units)


def _sorted_units(layout: Layout) -> Ints:
    """Renumber the units by their partial leverage, and then by their leverage on the controls.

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
    are_many = len(crossing) > heuristics.BLOCKS_BALANCED_LEVELS
    if are_many or len(crossing) * len(units) > _DENSE_CELLS:
        return layout.controls, connected_families(units, levels)
    dummies = (levels[:, None] == crossing) * layout.level_values[:, None]
    return np.hstack([layout.controls, dummies]), None


def _at_first_rows(values: Ints, codes: Ints) -> Ints:
    return values[np.unique(codes, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class DesignOrder:
    """An order of the rows that the design defines, whatever order they came in."""

    rows: Ints  # the permutation that sorts the data
    units: Ints  # each sorted row's unit, numbered in order
    kinds: Ints  # for each unit, a code shared by those that the design cannot tell apart


def design_order(
    columns: Floats, factors: Sequence[Ints], clusters: Ints | None, rng: np.random.Generator
) -> DesignOrder:
    """Sort by a hash of each unit's regressors, and break ties at random.

    The hash reads ranks and never labels, since codes may follow the order of the rows, and that
    may follow the outcome. So the sorted design has one distribution for every input order.
    """
    n = len(columns)
    digest = np.zeros(n, dtype=np.uint64)
    for column in columns.T:
        digest = _mix(digest + np.unique(column, return_inverse=True)[1].astype(np.uint64))
    groupings = list(factors) if clusters is None else [*factors, clusters]
    for codes in groupings * _REFINEMENTS:
        digest = _mix(digest + _digest_of_levels(digest, codes)[codes])

    keys = [rng.permutation(n), digest]
    if clusters is None:
        rows = np.lexsort(keys)
        return DesignOrder(rows, np.arange(n), renumbered(digest[rows]))
    of_clusters = _digest_of_levels(digest, clusters)
    rows = np.lexsort([*keys, rng.permutation(len(of_clusters))[clusters], of_clusters[clusters]])
    return DesignOrder(rows, renumbered(clusters[rows]), renumbered(np.sort(of_clusters)))


def _digest_of_levels(digest: np.ndarray, codes: Ints) -> np.ndarray:
    totals = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(totals, codes, digest)  # integer sums wrap, and do not depend on their order
    return _mix(totals)


def _mix(words: np.ndarray) -> np.ndarray:
    """Scramble 64-bit words one to one, with the constants of SplitMix64."""
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))
