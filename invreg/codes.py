"""Compare two groupings of the rows, given as integer codes. The design and the core both ask."""

import numpy as np

from invreg._typing import Ints


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Tell whether all the rows with one code of `inner` have the same code of `outer`."""
    of_level = np.empty(inner.max() + 1, dtype=outer.dtype)
    of_level[inner] = outer
    return bool((of_level[inner] == outer).all())
