"""The test statistics, and the choice among them."""

from dataclasses import replace

import numpy as np

from invreg.exceptions import InvregError
from invreg.inference.linear.algebra import thin_svd
from invreg.inference.linear.null_split import NullSplit
from invreg.inference.statistics.adaptive import Adaptive
from invreg.inference.statistics.base import (
    Statistic,
    StatisticOptions,
    UserStatistic,
    unit_columns,
)
from invreg.inference.statistics.frozen import Frozen
from invreg.inference.statistics.maximum import Maximum
from invreg.inference.statistics.quadratic import Projection, Quadratic, Ridge
from invreg.inference.statistics.selection import Lasso, Screening
from invreg.inference.statistics.user import UserFunction

STATISTICS: dict[str, type[Statistic]] = {
    kind.name: kind for kind in (Projection, Ridge, Maximum, Screening, Lasso, Adaptive)
}


def statistic_class(options: StatisticOptions, rank: int, df: int) -> type[Statistic]:
    """Resolve the options, for `rank` tested directions among `df` that Z leaves."""
    if not options.reselect:
        if options.statistic not in ("auto", "lasso", "sis", "max"):
            raise InvregError(
                "`reselect=False` needs a statistic that selects columns: 'lasso', 'sis' or 'max'."
            )
        return Frozen
    if callable(options.statistic):
        return UserFunction
    if options.statistic == "auto":
        return Projection if options.ridge == "auto" and rank <= max(1, df / 4) else Ridge
    return STATISTICS[options.statistic]


def resolve_statistic(
    options: StatisticOptions, split: NullSplit, df: int
) -> tuple[type[Statistic], NullSplit]:
    """Choose the statistic for a split, and free the default from how factors were coded.

    Ridge depends on the columns, not just on their span, and so on each reference level. The
    default gives it an orthonormal basis of each categorical term instead, on which it does not.
    """
    kind = statistic_class(options, split.rank, df)
    if kind is not Ridge or (options.statistic, options.ridge) != ("auto", "auto"):
        return kind, split
    if not split.codings:
        return kind, split
    coded = [j for coding in split.codings for j in coding]
    if len(split.codings) == 1 and len(coded) == split.columns.shape[1]:
        return Projection, split
    bases = [thin_svd(unit_columns(split.columns[:, coding]))[0] for coding in split.codings]
    # The root of df gives them about unit mean square, should ridge not standardise.
    columns = np.hstack([np.delete(split.columns, coded, axis=1), np.sqrt(df) * np.hstack(bases)])
    return kind, replace(split, columns=columns, codings=())


__all__ = [
    "STATISTICS",
    "Frozen",
    "Projection",
    "Quadratic",
    "Ridge",
    "Statistic",
    "StatisticOptions",
    "UserFunction",
    "UserStatistic",
    "resolve_statistic",
    "statistic_class",
]
