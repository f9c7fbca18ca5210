"""`Draws`, which is all that a test knows of a group, and the draws from a user's own `Group`.

A draw is one element g of step 4 in `signflip`. A small group is enumerated, and a large one is
sampled. Draws are made on demand, a range at a time, so they need not fit in memory, and neither
the ranges nor the number of threads can change a result.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import Any, Protocol, runtime_checkable

import numpy as np

from invreg._typing import Bools, Floats, Ints
from invreg.core.linalg.units import Units
from invreg.core.tolerances import ORTHOGONAL, ROUNDING
from invreg.exceptions import InvregError

BLOCK_CELLS = 1 << 17  # floats in a block of draws: about the size of a core's cache
# If there are more than MOST_HELD draws, they are processed in windows of WINDOW draws.
MOST_HELD, WINDOW = 10_000_000, 1 << 20
HUGE = 1 << 90  # sizes are capped here; no run would ever draw the identity of such a group
N_PROBES = 64  # the random elements on which a property of the whole group is checked


class Draws(ABC):
    """A numbered list of group elements, in which element i depends on the seed and on i alone.

    A subclass declares what it can do through these attributes, so tests need not know its class.
    """

    is_group = True  # if not, no test is exact
    has_negation = False  # whether minus the identity is in the group
    flips_units = False  # whether any unit can change sign on its own
    exchanges_rows = False  # whether the rows are exchangeable
    moves_rows = False  # whether a row's value can end up in another row
    fixes_means = False  # whether it leaves means unchanged, and so has `fixed_part`
    has_signed_sums = False  # whether it only multiplies units by numbers, and so has `signs`
    has_shifted_sums = False  # whether it has `shifted_sums`
    keeps_magnitudes = True  # whether the absolute values stay the same, in some order
    has_large_sample_theory = True  # whether a test that is not exact is asymptotically valid
    is_thread_safe = True
    sampler = "independent"
    sums_cost_little = False  # whether `sums` costs the units plus the draws, not their product

    _live: Bools | None = None  # the units whose residuals are not all zero; None for every unit
    _window: tuple[int, int] | None = None  # the range of draws that this object stands for

    def __init__(self, n_rows: int, clusters: Units | None, seed: int, n_resamples: int):
        self.n_rows, self.clusters, self.seed = n_rows, clusters, seed
        self.n_resamples = n_resamples
        self.units = self._units()
        self.size = self._size(self.units.count)

    @property
    def enumerated(self) -> bool:
        """Whether the draws are the whole group, with each element once."""
        return self.size is not None and self.size <= self.n_resamples + 1

    @property
    def count(self) -> int:
        if self._window:
            return self._window[1] - self._window[0]
        return self.size if self.size is not None and self.enumerated else self.n_resamples

    @property
    def n_identities(self) -> int:
        """How many elements tie with the data in every two-sided test."""
        return 2 if self.has_negation else 1

    @abstractmethod
    def _size(self, n_units: int) -> int | None:
        """Return the group's size, up to HUGE, if `n_units` can change sign; None if unknown."""

    @abstractmethod
    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        """Apply elements `start` to `stop` to (m, rows) vectors, giving (m, draws, rows)."""

    @abstractmethod
    def describe(self, cluster: str | None) -> str:
        """State the assumption in plain words."""

    def _units(self) -> Units:
        return self.clusters or Units(self.n_rows)

    def fixed_part(self, columns: Floats) -> Floats:
        """Project (rows, columns) on the vectors that no element changes."""
        raise NotImplementedError

    def signs(self, start: int, stop: int) -> Floats:
        """Return the (draws, units) numbers that multiply the units."""
        raise NotImplementedError

    def sums(self, terms: Floats) -> Iterator[tuple[int, int, Floats]]:
        """Yield ranges of draws, with the signed sum of each row of (sums, units) `terms`."""
        for start, stop in self.blocks(max(terms.shape)):
            yield start, stop, terms @ self.signs(start, stop).T

    def pools(self) -> Units:
        """Return sets of rows that have the same sign in every draw, which `sums` also takes."""
        return self.units

    def shifted_sums(self, moved: Floats, fixed: Floats) -> Floats:
        """Return each ``(g moved_i)' fixed_j``, as a (moved, fixed, draws) array."""
        raise NotImplementedError

    def transformer(self, start: int, stop: int) -> Callable[[Floats], Floats]:
        """Return `transform` for a range of draws, which are made once for all of its calls."""
        return lambda vectors: self.transform(vectors, start, stop)

    def window(self, start: int, stop: int) -> "Draws":
        """Return a range of the draws, numbered from zero, to bound the memory of a long run."""
        return self._copy_with(_window=(start, min(stop, self.count)))

    def in_windows(self, compute: Callable[["Draws"], Floats]) -> Floats:
        """Compute one value for each draw, a window at a time if the draws are very many."""
        if self.count <= MOST_HELD:
            return compute(self)
        values = np.empty(self.count)
        for start in range(0, self.count, WINDOW):
            values[start : start + WINDOW] = compute(self.window(start, start + WINDOW))
        return values

    def _absolute_range(self, start: int, stop: int) -> tuple[int, int]:
        """Convert a range within this window to a range among all the draws."""
        offset = self._window[0] if self._window else 0
        return offset + start, offset + stop

    def on_units(self, units: Units) -> "Draws":
        """Return draws that give the same units the same signs, where the units have other rows."""
        return self._copy_with(n_rows=units.n_rows, clusters=units, units=units)

    def first(self, n_resamples: int) -> "Draws":
        """Return at most about `n_resamples` draws from the same group and seed."""
        return self if n_resamples >= self.count else self._copy_with(n_resamples=n_resamples)

    def with_seed(self, seed: int) -> "Draws":
        """Return as many draws from the same group, made from another seed."""
        return self._copy_with(seed=seed)

    def on_live_units(self, live: Bools) -> "Draws":
        """Return the same draws, given that the residuals are zero outside the `live` units."""
        return self._copy_with(_live=live)

    @property
    def live_size(self) -> int | None:
        """The number of elements that differ from one another on the live units."""
        return self.size if self._live is None else self._size(int(self._live.sum()))

    @property
    def _live_units(self) -> Bools:
        return np.ones(self.units.count, dtype=bool) if self._live is None else self._live

    def _copy_with(self, **attributes: Any) -> "Draws":
        changed = copy.copy(self)
        vars(changed).pop("identities", None)
        for name, value in attributes.items():
            setattr(changed, name, value)
        return changed

    def blocks(self, width: int, at_most: int = HUGE) -> Iterator[tuple[int, int]]:
        """Cut the draws into ranges, given how many floats each draw needs."""
        return self.ranges(min(self._block_length(width), at_most))

    def ranges(self, step: int) -> Iterator[tuple[int, int]]:
        """Cut the draws into ranges of `step` draws."""
        for start in range(0, self.count, step):
            yield start, min(start + step, self.count)

    def _block_length(self, width: int) -> int:
        # Matrix products need a few rows to be efficient, even when those overflow the cache.
        return max(1, BLOCK_CELLS // width, min(16, 32 * BLOCK_CELLS // width))

    @property
    def smallest_pvalue(self) -> float:
        """The least two-sided p-value that the group and the number of draws allow."""
        by_group = self.n_identities / self.live_size if self.live_size else 0.0
        return by_group if self.enumerated else max(by_group, 1 / (self.count + 1))

    @cached_property
    def identities(self) -> tuple[Ints, Floats]:
        """The draws that are plus or minus the identity, and their signs."""
        if self.live_size == HUGE:
            return np.zeros(0, dtype=np.intp), np.zeros(0)
        signs = self._identity_signs()
        positions = np.flatnonzero(signs)
        return positions, signs[positions].astype(float)

    def _identity_signs(self) -> Ints:
        """Return 1 or -1 for each draw that is plus or minus the identity, and 0 for the others."""
        probe = np.random.default_rng(0).uniform(1, 2, self.n_rows)
        signs, live = np.zeros(self.count, dtype=np.intp), self._live_units[self.units.codes]
        for start, stop in self.blocks(self.n_rows):
            ratios = (self.transform(probe[None], start, stop)[0] / probe)[:, live]
            for sign in (1, -1):
                signs[start:stop] += sign * (np.abs(ratios - sign).max(axis=1) < ROUNDING)
        return signs

    def probes(self) -> "Draws":
        """Return elements for checking a property of the whole group, whatever the seed.

        The elements that preserve a subspace form a subgroup. If it is not the whole group it
        is at most half of it, so 64 random elements miss that with chance 2**-64.
        """
        return self._copy_with(seed=0, n_resamples=N_PROBES, _window=None)

    def _stream(self, *branch: int) -> np.random.SeedSequence:
        """Return a random stream that is unrelated to data simulated from the same seed."""
        return np.random.SeedSequence(self.seed, spawn_key=(0x696E76, *branch))


@runtime_checkable
class Group(Protocol):
    """What an object needs in order to be passed as `invariance`.

    Its elements must be orthogonal linear maps that form a group, and the errors must keep
    their distribution under each of them. They act on the rows used in the fit, in order.

    Two more members are optional. ``elements(n)`` yields every element once, so that a small
    group is enumerated. ``description`` is a phrase that states the assumption in summaries.

    Examples
    --------
    >>> import invreg
    >>> class Reversal:
    ...     def sample(self, n, rng):
    ...         return rng.choice([1, -1])
    ...     def apply(self, element, v):
    ...         return v[::element]
    >>> isinstance(Reversal(), invreg.Group)
    True
    """

    def sample(self, n: int, rng: np.random.Generator) -> Any:
        """Draw one element uniformly, using only `rng`.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : numpy.random.Generator
            The source of randomness.

        Returns
        -------
        object
            Anything that `apply` understands.
        """

    def apply(self, element: Any, v: Floats) -> Floats:
        """Transform a vector.

        Parameters
        ----------
        element : object
            An element from `sample` or `elements`.
        v : ndarray of shape (n,)
            The vector.

        Returns
        -------
        ndarray of shape (n,)
            The transformed vector.
        """


class CustomDraws(Draws):
    """Draws from a user's group, one Python call at a time."""

    has_large_sample_theory = is_thread_safe = False

    def __init__(
        self, group: Group, n_rows: int, clusters: Units | None, seed: int, n_resamples: int
    ):
        self._group = group
        listing = getattr(group, "elements", None)
        self._elements = list(islice(listing(n_rows), n_resamples + 2)) if listing else []
        super().__init__(n_rows, clusters, seed, n_resamples)
        self._inspect_elements()
        self.has_negation = self.enumerated and bool((self.identities[1] < 0).any())
        if self.enumerated and not (self.identities[1] > 0).any():
            raise InvregError(
                "The group's `elements` leave out the identity, so p-values would be too small. "
                "List every element once."
            )

    def _size(self, n_units: int) -> int | None:
        return len(self._elements) if 0 < len(self._elements) <= self.n_resamples + 1 else None

    def first(self, n_resamples: int) -> Draws:
        return self if self.enumerated else super().first(n_resamples)

    def describe(self, cluster: str | None) -> str:
        default = f"errors are invariant under {type(self._group).__name__}"
        return str(getattr(self._group, "description", default))

    def transform(self, vectors: Floats, start: int, stop: int) -> Floats:
        start, stop = self._absolute_range(start, stop)
        moved = np.empty((len(vectors), stop - start, self.n_rows))
        for i in range(start, stop):
            if self.enumerated:
                element = self._elements[i]
            else:
                element = self._group.sample(self.n_rows, np.random.default_rng(self._stream(i)))
            for j, vector in enumerate(vectors):
                image = np.asarray(self._group.apply(element, vector.copy()), dtype=float)
                if image.shape != vector.shape:
                    raise InvregError(
                        f"The group's `apply` must return one value for each of the {self.n_rows} "
                        f"rows used; got shape {image.shape}."
                    )
                moved[j, i - start] = image
        return moved

    def _inspect_elements(self) -> None:
        """Check that the elements are orthogonal maps, and learn what they do to rows."""
        first, second = np.random.default_rng(0).standard_normal((2, self.n_rows))
        vectors = np.array([first, second, first + second])
        probes = self.probes()
        for i in range(min(probes.count, N_PROBES)):
            images = probes.transform(vectors, i, i + 1)[:, 0]
            if not np.allclose(images @ images.T, vectors @ vectors.T, ORTHOGONAL, ORTHOGONAL):
                raise InvregError(
                    "The group's `apply` must be linear and keep lengths, as flips, permutations "
                    "and rotations do, and must not draw random numbers of its own."
                )
            sizes, before = np.abs(images[0]), np.abs(first)
            self.moves_rows |= not np.allclose(sizes, before, ORTHOGONAL, 0)
            self.keeps_magnitudes &= np.allclose(np.sort(sizes), np.sort(before), ORTHOGONAL, 0)
