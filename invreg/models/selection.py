"""One treatment among many controls: select, and then test."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, get_args

from invreg._typing import InvarianceName, MethodName, Missing, Multipliers, Sampler, Seed
from invreg.arguments import CALLER, check_flag, names_unknown_options
from invreg.design import capture_environment, with_blocks
from invreg.design.builders.candidates import design_for_selection
from invreg.estimators.lassos import Penalty
from invreg.estimators.options import SIGN, fit_options
from invreg.estimators.selection import SelectionEstimator
from invreg.exceptions import check_choice
from invreg.inference.groups import Group
from invreg.results.selection import SelectionResults


@names_unknown_options
def double_selection_test(
    formula: str,
    data: Any,
    treatment: str | Iterable[str],
    controls: str | Iterable[str],
    *,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    penalty: Penalty = "post-lasso",
    forward: bool = True,
    invariance: InvarianceName | Group = SIGN,
    method: MethodName = "auto",
    n_resamples: int = 9999,
    rng: Seed = None,
    missing: Missing = "drop",
    n_jobs: int | None = None,
    guard: bool = True,
    multipliers: Multipliers = "rademacher",
    sampler: Sampler = "auto",
    blocks: Any = None,
    flip: str | None = None,
) -> SelectionResults:
    """Test a treatment, given the controls that predict either it or the outcome.

    One lasso regresses the outcome on the candidates, and another the treatment. The treatment
    is then tested beside all that either chose, on the same rows.

    Parameters
    ----------
    formula : str
        The outcome, the treatment, and any controls and fixed effects that are always kept, as in
        ``"y ~ d + lag | year"``. Those are partialled out before the lassos.
    data : DataFrame or dict
        The data. A row is dropped if any candidate is missing in it, whether chosen or not.
    treatment : str or list of str
        The terms of the formula to test. Each of their columns gets a lasso.
    controls : list of str, or str
        The candidates: names of columns, or the right-hand side of a formula, such as
        ``"(age + income + C(region))**2"``. ``"."`` means every column that has no other part.
        There may be more than rows. The dummies of a factor are chosen one by one.
    cluster, absorb, weights
        As in `ols_test`. The lassos allow for them too.
    penalty : {"post-lasso", "plugin", "cv"}
        As in `double_selection`. Without clusters, the default is the rule of the R package hdm.
    forward : bool
        With clusters and a plug-in penalty, whether forward selection adds to what the lassos
        chose. That step is invreg's own; False gives the published rule.
    invariance, method, n_resamples, rng, missing, n_jobs, guard, multipliers, sampler, blocks, flip
        As in `ols_test`, but `method` is "auto" by default.

    Returns
    -------
    SelectionResults
        The treatment's estimate, test and interval, and what each step chose.

    Notes
    -----
    The guarantee is at best "asymptotic", under every method. It assumes that a few of the
    candidates capture most of the confounding.

    References
    ----------
    Belloni, Chernozhukov and Hansen (2014), "Inference on treatment effects after selection
    among high-dimensional controls", Review of Economic Studies 81, 608-650.

    Belloni, Chernozhukov, Hansen and Kozbur (2016), "Inference in high-dimensional panel models
    with an application to gun control", Journal of Business & Economic Statistics 34, 590-605.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> candidates = ["single", "hs_grad", "urban", "white"]
    >>> res = invreg.double_selection_test("murder ~ poverty", states, "poverty", candidates, rng=1)
    >>> res.selected["poverty"]
    ['hs_grad']
    """
    check_choice("penalty", penalty, get_args(Penalty))
    forward = check_flag("forward", forward)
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
    model = design_for_selection(
        formula,
        data,
        treatment,
        controls,
        cluster=cluster,
        absorb=absorb,
        weights=weights,
        missing=missing,
        env=capture_environment(CALLER),
    )
    model = replace(model, design=with_blocks(model.design, blocks, data))
    return SelectionResults(SelectionEstimator(model, penalty, forward, options))
