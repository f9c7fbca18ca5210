"""The test statistics, and the choice among them."""

from invreg.exceptions import InvregError
from invreg.inference.problem import Problem
from invreg.inference.scheme import Scheme
from invreg.inference.statistics.adaptive import Adaptive
from invreg.inference.statistics.base import Statistic, StatisticOptions, UserStatistic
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


def make_statistic(problem: Problem, scheme: Scheme, options: StatisticOptions) -> Statistic:
    return statistic_class(options, problem.rank, problem.df)(problem, scheme, options)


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
    "make_statistic",
    "statistic_class",
]
