"""The frozen numbers and names that describe one regression."""

from dataclasses import dataclass, field

import pandas as pd

from invreg._typing import Floats, Ints


@dataclass(frozen=True, eq=False)
class Grouping:
    """Cluster ids, or the levels of an absorbed effect.

    Attributes
    ----------
    name : str
        What to call it in a table.
    codes : ndarray of int
        One code a row, from 0 to ``n_levels - 1`` in order of first appearance, so that
        results do not depend on the labels or their type.
    n_levels : int
        The number of distinct values in the rows used.
    """

    name: str
    codes: Ints
    n_levels: int


@dataclass(frozen=True, eq=False)
class Design:
    """The rows used in a regression, as finite float64 arrays that share no memory with the input.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The outcome, unweighted.
    X : ndarray of shape (n, p)
        The regressors, unweighted. With absorbed effects, the intercept is left out.
    outcome : str
        The outcome's name.
    names : tuple of str
        The columns' names, as statsmodels gives them.
    terms : dict
        Each formula term's column positions.
    intercept : int or None
        The position of the constant column.
    index : pandas.Index
        The labels of the rows used.
    formula : str or None
        The formula as typed.
    cluster : Grouping or None
        The clusters.
    absorbed : tuple of Grouping
        The absorbed effects.
    weights : ndarray of shape (n,) or None
        Positive weights.
    weights_name : str or None
        What to call the weights in a table.
    dropped : dict
        The number of rows dropped for each reason, such as ``{"missing values": 3}``.
    """

    y: Floats
    X: Floats
    outcome: str
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    intercept: int | None
    index: pd.Index
    formula: str | None = None
    cluster: Grouping | None = None
    absorbed: tuple[Grouping, ...] = ()
    weights: Floats | None = None
    weights_name: str | None = None
    dropped: dict[str, int] = field(default_factory=dict)
