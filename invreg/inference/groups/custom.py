"""A group that the user supplies."""

from itertools import islice
from typing import Any, Protocol, runtime_checkable

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.inference.groups.base import Draws
from invreg.inference.linear.units import Units
from invreg.inference.tolerances import ORTHOGONAL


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
        self._probe()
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
        start, stop = self._numbers(start, stop)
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

    def _probe(self) -> None:
        """Check that the elements are orthogonal maps, and learn what they do to rows."""
        first, second = np.random.default_rng(0).standard_normal((2, self.n_rows))
        vectors = np.array([first, second, first + second])
        probes = self.probes()
        for i in range(min(probes.count, 64)):
            images = probes.transform(vectors, i, i + 1)[:, 0]
            if not np.allclose(images @ images.T, vectors @ vectors.T, ORTHOGONAL, ORTHOGONAL):
                raise InvregError(
                    "The group's `apply` must be linear and keep lengths, as flips, permutations "
                    "and rotations do, and must not draw random numbers of its own."
                )
            sizes, before = np.abs(images[0]), np.abs(first)
            self.moves_rows |= not np.allclose(sizes, before, ORTHOGONAL, 0)
            self.keeps_magnitudes &= np.allclose(np.sort(sizes), np.sort(before), ORTHOGONAL, 0)
