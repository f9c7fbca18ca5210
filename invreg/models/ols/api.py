"""One regression by least squares, from a formula or from arrays, and its results."""

from typing import Any

from invreg._typing import InvarianceName, MethodName, Missing, Multipliers, Sampler, Seed
from invreg.arguments import CALLER, names_unknown_options
from invreg.core.groups.base import Group
from invreg.core.options import FitOptions
from invreg.design import (
    Design,
    capture_environment,
    columns_of,
    design_from_arrays,
    design_from_formula,
    with_blocks,
    with_serial,
)
from invreg.estimators.base import LinearEstimator
from invreg.estimators.checks import collinear, design_notes
from invreg.estimators.fit import Fit
from invreg.estimators.options import INDEPENDENT, SIGN, fit_options
from invreg.notes import issue
from invreg.results.base import Results, Terms
from invreg.results.diagnostics import Blocks
from invreg.storage import Stored


class OLSResults(Results, kind="OLSResults"):
    """A fitted regression, with tests and intervals that share one set of draws.

    Get one from `ols_test`, `OLS.fit` or `from_statsmodels`. `Results` describes its methods.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> res.summary_frame("capital").round(4)
               coef  pvalue  ci_lower  ci_upper
    capital  0.2275  0.0195    0.0242    0.3556
    """

    def __init__(self, design: Design, options: FitOptions):
        super().__init__(LinearEstimator(Fit(design, options)))
        issue(collinear(self._fit) + design_notes(self._fit))

    def blocks(self, terms: Terms) -> Blocks:
        """Return the blocks with which "exact" or "block-t" tests some coefficients.

        Parameters
        ----------
        terms : str or list of str
            One coefficient, or several for their joint test.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        positions = columns_of(self.design, terms)
        return Blocks._from_hypothesis(self._fit, *self._fit.checked(positions))

    def __repr__(self) -> str:
        return (
            f"<OLSResults: {self.design.outcome} on {len(self.design.names):,} regressors, "
            f"{self.nobs:,} rows, method={self.method!r}, seed={self.seed}; see .summary()>"
        )


@names_unknown_options
def ols_test(
    formula: str,
    data: Any,
    *,
    invariance: InvarianceName | Group = SIGN,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    method: MethodName = "studentized",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = INDEPENDENT,
    blocks: Any = None,
    flip: str | None = None,
    serial: Any = None,
    stretches: int | None = None,
) -> OLSResults:
    """Fit a linear regression, with tests and intervals that rest on an invariance of the errors.

    Parameters
    ----------
    formula : str
        A patsy formula such as ``"y ~ x + C(region)"``, where ``.`` stands for all the other
        columns. Absorbed effects may follow a bar, as in ``"y ~ x | state + region^year"``, and
        ``i(period, ref=-1)`` gives an event study's dummies. Formulas run Python code, so they
        must be trusted.
    data : DataFrame or dict
        A pandas or polars frame, or a dict of columns. It is not modified.
    invariance : {"sign", "permutation", "both", "either"} or Group
        What leaves the errors' distribution unchanged: flipping signs, shuffling rows, or both.
        "either" reports the larger of the first two p-values, which holds if the errors are
        symmetric or if they are exchangeable. Use it for a skewed or rare outcome. It permutes a
        treatment of whole clusters among the clusters.
    cluster : str or array_like, optional
        Clusters, which are flipped whole and shuffled within. Two names, as in
        ``["firm", "year"]``, give two-way clusters.
    absorb : str, array_like or list of them, optional
        Fixed effects.
    weights : str or array_like, optional
        Weights for least squares. Rows of weight zero are dropped.
    method : {"auto", "studentized", "jackknife", "block-t", "exact", "paired", "residual", "wild"}
        How the tests allow for the other regressors. We recommend "auto", which gives each
        hypothesis the most powerful test that is sound on its design, and may choose any
        `invariance` and `sampler` that you do not name. "jackknife" is the worst-case jackknife,
        for few clusters or few treated ones, which assumes errors that are near normal. "block-t"
        is the t-test of estimates from two or more blocks (Ibragimov and Müller 2010).
        "exact" holds its level in any sample, and "paired" twice its level. "residual" is the
        paper's procedure, and "wild" is the restricted wild bootstrap-t.
    n_resamples : int
        The number of draws, up to 100,000,000. A group of at most ``n_resamples + 1`` elements
        is enumerated instead.
    rng : int, Generator or None
        The seed, or anything else that ``numpy.random.default_rng`` takes, from which a seed is
        drawn. It is kept as ``seed``.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    n_jobs : int, optional
        The joblib workers for lasso and callable statistics. Results do not depend on it.
    guard : bool
        Whether the studentized test allows for rows or clusters whose partial leverage is over a
        tenth. Without it, the test rejects too often when their errors are the larger ones.
    multipliers : {"rademacher", "webb"}
        What "studentized" and "wild" multiply each row or cluster by: 1 or -1, or one of Webb's
        six numbers. Those give very few clusters enough draws, but no exact test.
    sampler : {"independent", "subgroup", "auto"}
        How the draws are chosen. "subgroup" takes them from a random subgroup, which is as valid,
        and much faster with thousands of rows or clusters. "auto" chooses by size.
    blocks : str or array_like, optional
        Your own blocks for "exact" or "block-t". They must not depend on the outcome.
    flip : str, optional
        With two-way clusters, the name of the one dimension to flip. By default each is flipped
        in turn, and the larger p-value is reported.
    serial : str or array_like, optional
        The times of one series: numbers, dates or periods, in any order of the rows. Consecutive
        stretches of time then serve as clusters, and the tests are asymptotic. With `cluster`, they
        are the second dimension of a panel's two-way clusters, so that common shocks may persist.
        Lags in the formula follow these times.
    stretches : int, optional
        Their number; by default eight, or fewer in a short series. More of them give more power,
        and allow for less persistence.

    Returns
    -------
    OLSResults
        Estimates, tests and intervals.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> res = invreg.ols_test("invest ~ value + capital", firms, cluster="firm")
    >>> res.partial_test("capital").pvalue
    0.01953125
    """
    options = fit_options(
        invariance=invariance,
        method=method,
        n_resamples=n_resamples,
        rng=rng,
        n_jobs=n_jobs,
        guard=guard,
        multipliers=multipliers,
        sampler=sampler,
        flip=flip,
    )
    design = design_from_formula(
        formula,
        data,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
        time=serial,
    )
    return OLSResults(
        with_serial(with_blocks(design, blocks, data), serial, data, stretches), options
    )


class OLS(Stored, kind="OLS"):
    """A linear model, from arrays or frames.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog : array_like of shape (n, p)
        The regressors. No intercept is added; a constant column is recognised as one.
    cluster, absorb, weights, missing
        As in `ols_test`, with arrays in place of column names.

    Attributes
    ----------
    design : Design
        A copy of the rows and columns used.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> firms = grunfeld.load_pandas().data
    >>> model = invreg.OLS(firms.invest, firms[["value", "capital"]], absorb=firms.firm)
    >>> model.fit(rng=1).params.round(3)
    value      0.11
    capital    0.31
    dtype: float64
    """

    design: Design

    @names_unknown_options
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ):
        self.design = design_from_arrays(
            endog, exog, cluster=cluster, absorb=absorb, weights=weights, missing=missing
        )

    @classmethod
    @names_unknown_options
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        cluster: Any = None,
        absorb: Any = None,
        weights: Any = None,
        missing: Missing = "drop",
    ) -> "OLS":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula, data, cluster, absorb, weights, missing
            As in `ols_test`.

        Returns
        -------
        OLS
            The model, ready to `fit`.
        """
        model = cls.__new__(cls)
        model.design = design_from_formula(
            formula,
            data,
            cluster=cluster,
            absorb=absorb,
            weights=weights,
            missing=missing,
            env=capture_environment(CALLER),
        )
        return model

    @names_unknown_options
    def fit(
        self,
        *,
        invariance: InvarianceName | Group = SIGN,
        method: MethodName = "studentized",
        n_resamples: int = 9999,
        rng: Seed = None,
        n_jobs: int | None = None,
        guard: bool = True,
        multipliers: Multipliers = "rademacher",
        sampler: Sampler = INDEPENDENT,
        blocks: Any = None,
        flip: str | None = None,
        serial: Any = None,
        stretches: int | None = None,
    ) -> OLSResults:
        """Estimate the coefficients, and fix the draws for all tests.

        Parameters
        ----------
        invariance, method, n_resamples, rng, n_jobs, guard, multipliers, sampler, blocks, flip
            As in `ols_test`.
        serial : array_like, optional
            Each row's time, as in `ols_test`.
        stretches : int, optional
            As in `ols_test`.

        Returns
        -------
        OLSResults
            Estimates, tests and intervals.
        """
        options = fit_options(
            invariance=invariance,
            method=method,
            n_resamples=n_resamples,
            rng=rng,
            n_jobs=n_jobs,
            guard=guard,
            multipliers=multipliers,
            sampler=sampler,
            flip=flip,
        )
        return OLSResults(
            with_serial(with_blocks(self.design, blocks), serial, None, stretches), options
        )
