"""`randomization_test`, which re-assigns a treatment as the experiment did, and its results."""

from typing import Any, Literal, get_args

import pandas as pd

from invreg._typing import Alternative, Floats, Missing, Seed
from invreg.arguments import (
    CALLER,
    check_choice,
    check_count,
    finite_numbers,
    names_unknown_options,
    seed_from,
)
from invreg.core.groups.base import MOST_HELD
from invreg.core.options import FitOptions
from invreg.core.signflip import ALTERNATIVES
from invreg.design import capture_environment
from invreg.estimators.base import Finding
from invreg.exceptions import InvregError
from invreg.models.experiments.estimator import (
    RandomizationEstimator,
    Settings,
    Statistic,
    fit_experiment,
)
from invreg.models.experiments.inputs import read_experiment
from invreg.models.experiments.reassignment import METHOD
from invreg.notes import issue
from invreg.results.base import Results, Terms
from invreg.results.hypothesis import HypothesisResult


class RandomizationResults(Results, kind="RandomizationResults"):
    """A treatment's estimate, with an exact test and interval, from `randomization_test`.

    `params` has every coefficient. The tables, `pvalues` and `conf_int` have the treatment's alone,
    since nothing else was assigned at random. With several arms, they compare each with the
    control, and `pvalue` tests all of them jointly. `pvalues` and the tables are two-sided and at
    zero; `pvalue` follows the `value` and `alternative` that were asked for.

    Examples
    --------
    >>> import invreg
    >>> plots = {"crop": [5.1, 6.3, 5.8, 6.6, 4.2, 4.9, 5.0, 4.4], "fed": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> res = invreg.randomization_test("crop ~ fed", plots, "fed")
    >>> res.n_resamples, res.enumerated, round(res.pvalue * 70)
    (70, True, 2)
    >>> res.conf_int().round(2)
           0    1
    fed  0.1  2.4
    """

    _estimator: RandomizationEstimator

    @property
    def treatment(self) -> str:
        """The name of the treatment's coefficient; with several arms, of its column in the data."""
        return self._estimator.treatment

    @property
    def estimate(self) -> float:
        """The treatment's least-squares coefficient."""
        if (function := self._main.function) is None:
            raise InvregError("Each arm has its own estimate; see `params` or `summary_frame()`.")
        return function.estimate

    @property
    def pvalue(self) -> float:
        """The p-value of the null that the treatment adds `value` to every outcome."""
        return self._main.result.pvalue

    @property
    def statistic(self) -> float:
        """The estimate less `value`, or its t; its absolute value in a two-sided test."""
        return self._main.result.statistic

    @property
    def null_distribution(self) -> Floats:
        """The statistic under each assignment."""
        return self._main.result.null.copy()

    @property
    def statistic_name(self) -> str:
        """Either "coefficient" or "t"; with several arms, "explained sum of squares" or "Wald"."""
        return self._main.result.statistic_name

    @property
    def alternative(self) -> Alternative:
        """The alternative of `pvalue`."""
        return self._estimator.settings.alternative

    @property
    def null_hypothesis(self) -> str:
        """The null of `pvalue`, in words."""
        value = self._estimator.settings.value
        effect = f"adds {value:.12g} to every outcome" if value else "changes no outcome"
        side = {"greater": ", against a larger effect", "less": ", against a smaller effect"}
        return f"{self.treatment} {effect}{side.get(self.alternative, '')}"

    @property
    def guarantee(self) -> str:
        """It is "exact", given that the treatment was assigned as `invariance` says."""
        return self._main.assessment.guarantee

    @property
    def enumerated(self) -> bool:
        """Whether `pvalue` used every distinct assignment once."""
        return self._main.result.enumerated

    @property
    def n_resamples(self) -> int:
        """The number of assignments that `pvalue` used."""
        return len(self._main.result.null)

    @property
    def method(self) -> str:
        """It is "randomization"."""
        return METHOD

    @property
    def invariance(self) -> str:
        """How the treatment is assumed to have been assigned."""
        return self._estimator.description

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this test should know, its warnings included."""
        return tuple(note.text for note in (*self._main.notes, *self._estimator.settings.remarks))

    @names_unknown_options
    def conf_int(
        self,
        alpha: float = 0.05,
        terms: Terms | None = None,
        *,
        alternative: Alternative | None = None,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Return the smallest interval that holds the constant effects that are not rejected.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        terms, simultaneous
            As in `OLSResults.conf_int`.
        alternative : {"two-sided", "greater", "less"}, optional
            The test that is inverted; by default, that of `pvalue`.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. They may be infinite.
        """
        side = alternative or self.alternative
        return super().conf_int(alpha, terms, alternative=side, simultaneous=simultaneous)

    @property
    def _main(self) -> Finding:
        return self._estimator.main_test

    def _headline(self) -> HypothesisResult:
        return self._findings.worded(self._main, self.null_hypothesis, self._estimator.main_effects)

    def _repr_html_(self) -> str:
        return self.summary().as_html()


@names_unknown_options
def randomization_test(
    formula: str,
    data: Any,
    treatment: str,
    *,
    cluster: Any = None,
    strata: Any = None,
    time: Any = None,
    absorb: Any = None,
    weights: Any = None,
    statistic: Statistic = "auto",
    value: float = 0,
    alternative: Alternative = "two-sided",
    n_resamples: int = 9999,
    rng: Seed = None,
    assignments: Any = None,
    missing: Missing = "drop",
    adjust: Literal["lin"] | None = None,
) -> RandomizationResults:
    """Test a treatment that was assigned at random, by assigning it again and refitting.

    The test is exact for any outcome, binary ones included, and with a single treated cluster. Its
    null is that the treatment adds `value` to every outcome.

    Parameters
    ----------
    formula, data, absorb, missing
        As in `ols_test`. The treatment must be a regressor, and must not have affected the
        controls. Its transforms and interactions in the formula are rebuilt in each draw.
    treatment : str
        The treatment's column: a number, or any number of arms. Name the control as in
        ``C(arm, Treatment('control'))``.
    cluster : str or array_like, optional
        The units that were assigned whole. Without it, rows were.
    strata : str, array_like or list of them, optional
        The groups within which units were assigned.
    time : str or array_like, optional
        A panel's periods. Clusters then swap their whole paths of treatment.
    weights : str or array_like, optional
        Weights for least squares. They must not depend on the assignment.
    statistic : {"auto", "coefficient", "t"}
        When effects vary, the robust t also tests what the coefficient estimates, in large
        samples. That is the average effect if every stratum has the same share treated, or with
        `adjust`. "auto" takes the t if each arm has five units, and else the coefficient.
    value : float
        The effect under the null.
    alternative : {"two-sided", "greater", "less"}
        Where the effect lies under the alternative.
    n_resamples : int
        The number of draws, up to 10,000,000. If there are at most ``n_resamples + 1`` distinct
        assignments, each is used once instead.
    rng : int, Generator or None
        The seed, as in `ols_test`.
    assignments : array_like of shape (rows of `data`, draws), optional
        Your own draws of the treatment, in place of `strata`, `time` and `n_resamples`. The data
        count as one more draw, so leave the actual assignment out of a complete list.
    adjust : {None, "lin"}
        "lin" interacts the treatment with the centred controls and strata, so that each arm's
        coefficient estimates its average effect in this sample, whatever the shares treated. The
        controls are centred at their sample means, whose own error the test leaves out.

    Returns
    -------
    RandomizationResults
        The estimate, the p-value and the interval.

    References
    ----------
    Lin, W. (2013). Agnostic notes on regression adjustments to experimental data. *Annals of
    Applied Statistics*, 7, 295-318.

    Wu, J. and Ding, P. (2021). Randomization tests for weak null hypotheses in randomized
    experiments. *Journal of the American Statistical Association*, 116, 1898-1913.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import spector
    >>> pupils = spector.load_pandas().data
    >>> res = invreg.randomization_test("GRADE ~ PSI + GPA", pupils, "PSI", rng=1)
    >>> round(res.estimate, 3), res.pvalue < 0.05, res.guarantee
    (0.386, True, 'exact')
    """
    options, settings = checked_options(statistic, value, alternative, n_resamples, rng, adjust)
    experiment = read_experiment(
        formula,
        data,
        treatment,
        strata=strata,
        time=time,
        assignments=assignments,
        env=capture_environment(CALLER),
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
    )
    if len(experiment.own) > 1 and alternative != "two-sided":
        raise InvregError(
            "With several arms, `pvalue` is a joint test, which has no side. Leave `alternative` "
            "out here, and pass it to `partial_test` or `conf_int` for one arm."
        )
    estimator = fit_experiment(experiment, options, settings, adjust == "lin")
    issue([*estimator.main_test.notes, *estimator.settings.remarks])
    return RandomizationResults(estimator)


def checked_options(
    statistic: str,
    value: float,
    alternative: Alternative,
    n_resamples: int,
    rng: Seed,
    adjust: str | None,
) -> tuple[FitOptions, Settings]:
    """Check the arguments that do not depend on the data."""
    check_choice("statistic", statistic, get_args(Statistic))
    check_choice("alternative", alternative, ALTERNATIVES)
    if adjust is not None:
        check_choice("adjust", adjust, ("lin",))
    if finite_numbers("value", value).ndim:
        raise InvregError(f"`value` must be one number; got {value!r:.80}.")
    n_resamples, seed = check_count("n_resamples", n_resamples, most=MOST_HELD), seed_from(rng)
    options = FitOptions("sign", "studentized", n_resamples, seed, None)
    return options, Settings(statistic, float(value), alternative)
