"""What a single test returns."""

from dataclasses import dataclass, field
from typing import Literal

from invreg._typing import Floats
from invreg.exceptions import InvregError, check_alpha
from invreg.inference.pencil import Pencil, hull

Guarantee = Literal["exact", "2-alpha", "asymptotic", "none"]


@dataclass(frozen=True, eq=False)
class HypothesisResult:
    """The outcome of one test.

    Attributes
    ----------
    statistic : float
        The observed statistic. Large values speak against the null; for
        ``alternative="less"``, small ones do. For ``method="paired"`` it is 0, and each draw's
        value is how much better the transformed columns fit than the real ones.
    pvalue : float
        The p-value.
    null_distribution : ndarray
        The statistic in each draw. For the exact global test with an intercept, it is taken
        at the intercept that is least favourable to rejection.
    n_resamples : int
        The number of draws, or the size of the group if it was enumerated.
    enumerated : bool
        Whether every element of the group was used once.
    null_hypothesis : str
        The null, in words.
    guarantee : {"exact", "2-alpha", "asymptotic", "none"}
        What is known of the chance of rejecting a true null at level alpha, given the
        invariance: at most alpha, at most twice alpha, alpha in large samples, or nothing.
    method : str
        The method that was run.
    statistic_name : str
        The statistic that was used, with ``"auto"`` resolved.
    alternative : {"two-sided", "greater", "less"}
        The alternative.
    selected : tuple of str or None
        The columns that ``"max"``, ``"sis"`` or ``"lasso"`` chose on the observed data.
    estimate : float or None
        The least-squares estimate, when one coefficient or linear combination is tested.
    """

    statistic: float
    pvalue: float
    null_distribution: Floats = field(repr=False)
    n_resamples: int
    enumerated: bool
    null_hypothesis: str
    guarantee: Guarantee
    method: str
    statistic_name: str
    alternative: str = "two-sided"
    selected: tuple[str, ...] | None = None
    estimate: float | None = None
    _pencil: Pencil | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self.null_distribution.flags.writeable = False

    def confidence_set(self, alpha: float = 0.05) -> list[tuple[float, float]]:
        """Return the values of one linear combination that the test does not reject.

        Parameters
        ----------
        alpha : float
            The level of the test.

        Returns
        -------
        list of (low, high)
            The pieces of the set, in order.
        """
        if self._pencil is None:
            raise InvregError(
                "Only `test` with a single, testable restriction has an interval. For a "
                "coefficient, use the fit's `conf_int`."
            )
        return self._pencil.confidence_set(check_alpha(alpha))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the interval for the one linear combination that was tested.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        low, high : float
            The ends of the smallest interval that holds `confidence_set`.
        """
        return hull(self.confidence_set(alpha))
