"""Choose among many controls by Belloni, Chernozhukov and Hansen's double selection, and then test.

`double_selection_test` takes both steps and returns `SelectionResults`. `double_selection` only
returns the names of the chosen controls.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, get_args

import pandas as pd

from invreg._typing import InvarianceName, MethodName, Missing, Multipliers, Sampler, Seed
from invreg.arguments import CALLER, check_choice, check_flag, names_unknown_options
from invreg.core.groups.base import Group
from invreg.design import (
    capture_environment,
    column_names,
    columns_of,
    design_from_columns,
    with_blocks,
)
from invreg.estimators.checks import design_notes
from invreg.estimators.options import SIGN, fit_options
from invreg.exceptions import InvregError, ValidityWarning, warn
from invreg.models.selection import notes
from invreg.models.selection.estimator import SelectionEstimator
from invreg.models.selection.inputs import design_for_selection
from invreg.models.selection.lassos import Lassos, Penalty, Picks
from invreg.notes import issue
from invreg.phrases import listing
from invreg.report.content import ModelFacts
from invreg.results.base import Results, Terms
from invreg.results.diagnostics import Blocks


class SelectionResults(Results, kind="SelectionResults"):
    """A treatment's test given the chosen controls, from `double_selection_test`.

    The tables, `pvalues` and `conf_int` have the treatment alone. `params` has the controls too,
    but they have no tests, since the selection does not protect their estimates.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data.drop(columns="violent")
    >>> res = invreg.double_selection_test("murder ~ poverty", states, "poverty", ".", rng=1)
    >>> res.guarantees.to_dict()
    {'poverty': 'asymptotic'}
    """

    _estimator: SelectionEstimator

    def __init__(self, estimator: SelectionEstimator):
        estimator.check()
        super().__init__(estimator)
        issue([*design_notes(self._fit), *estimator.missed_confounders, *estimator.too_few_rows])

    @property
    def selected(self) -> dict[str, list[str]]:
        """The candidates that its lasso or forward selection chose, by outcome or treatment."""
        return {target: self._named(picks) for target, picks in self._estimator.picks.items()}

    @property
    def added(self) -> dict[str, list[str]]:
        """Those of `selected` that forward selection added; another lasso may have them too."""
        return {target: self._named(picks) for target, picks in self._estimator.added.items()}

    @property
    def controls(self) -> list[str]:
        """All of `selected`, which the model holds beside the formula's terms."""
        return self._named(self._estimator.chosen)

    @names_unknown_options
    def calibration(
        self,
        terms: Terms | None = None,
        alpha: float = 0.05,
        *,
        replications: int = 200,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Measure how often selecting and then testing rejects a true null, by simulation.

        Each replication adds errors to the fitted values, and selects again. So the truth is the
        fitted model, and a confounder that both lassos missed plays no part.

        Parameters
        ----------
        terms, alpha, replications, rng, progress
            As in `Results.calibration`. Each replication runs a lasso, so the default has fewer.

        Returns
        -------
        pandas.DataFrame
            As from `Results.calibration`. The ``detectable`` effect keeps the chosen controls.
        """
        return super().calibration(
            terms, alpha, replications=replications, rng=rng, progress=progress
        )

    def blocks(self, terms: Terms | None = None) -> Blocks:
        """Return the blocks that ``method="exact"`` flips.

        Parameters
        ----------
        terms : str or list of str, optional
            The tested coefficients; by default, all the treatments.

        Returns
        -------
        Blocks
            Each row's block, and the share of the information that is kept.
        """
        positions = self._estimator.tested if terms is None else columns_of(self.design, terms)
        return Blocks._from_hypothesis(self._fit, *self._fit.checked(positions))

    @property
    def facts(self) -> ModelFacts:
        """What tables show about the model."""
        estimator, facts = self._estimator, super().facts
        n_chosen, n_candidates = len(estimator.chosen), len(estimator.model.names)
        n_added = len(estimator.only_by_forward)
        n_by_lassos = n_chosen - n_added
        has_clusters, is_two_way = bool(self.design.cluster), bool(self.design.second_cluster)
        penalty = notes.penalty_rule(estimator.penalty, has_clusters, is_two_way)
        testing = notes.on_lassos(self._tabled, n_by_lassos, n_candidates, penalty)
        added = "0, as forward selection did not run"
        if estimator.runs_forward:
            rule = notes.forward_rule(estimator.uses_extended_bic)
            added = f"{n_added:,} that no lasso chose, by {rule}"
            testing += " " + notes.on_forward_selection(rule, n_added)
        details = [
            ("Controls chosen", f"{n_chosen:,} of {n_candidates:,}"),
            ("By the lassos", f"{n_by_lassos:,}, with {penalty}"),
            ("Added forward", added),
        ]
        added_by_target = self.added
        for target, names in self.selected.items():
            by_forward = added_by_target[target]
            by_lasso = [name for name in names if name not in by_forward]
            details.append((f"For {target}", ", ".join(by_lasso) or "none"))
            if by_forward:
                details.append(("  and forward", ", ".join(by_forward)))
        return replace(
            facts,
            title="Regression Results After Double Selection",
            details=(*facts.details, *details),
            assumption="Assumptions",
            invariance=estimator.assumptions(facts.invariance),
            headline=("Joint null", "Joint p-value"),
            has_global_test=False,
            unweighted_invariance=None,
            selection=(n_chosen, n_candidates),
            estimation=notes.ESTIMATION,
            testing=testing,
        )

    def _named(self, picks: Picks) -> list[str]:
        return [self._estimator.model.names[j] for j in picks]

    def __repr__(self) -> str:
        return (
            f"<SelectionResults: {self.design.outcome} on {listing(self._tabled)}, "
            f"{len(self.controls):,} controls chosen, {self.nobs:,} rows, method={self.method!r}, "
            f"seed={self.seed}; see .summary()>"
        )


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


def double_selection(
    y: str,
    treatment: str | Iterable[str],
    controls: Iterable[str] | None = None,
    *,
    data: Any,
    keep: str | Iterable[str] | None = None,
    cluster: Any = None,
    absorb: Any = None,
    weights: Any = None,
    penalty: Penalty = "plugin",
    forward: bool = True,
    rng: Seed = 0,
    missing: str = "drop",
) -> list[str]:
    """Choose the controls that predict the outcome or the treatment.

    One lasso regresses the outcome on the controls, and another the treatment. Regress the
    outcome on the treatment and the controls that either lasso chose. There may be more
    controls than rows.

    Parameters
    ----------
    y : str
        The outcome's column.
    treatment : str or list of str
        The treatment's column. Several treatments get one lasso each.
    controls : list of str or None
        The numeric columns to choose from. None means all the other columns of `data`.
    data : DataFrame or dict
        The data.
    keep : list of str, optional
        Controls to return whatever the lassos choose. Those that are not in `controls` are
        partialled out before the lassos. Those that are in it compete with the other candidates.
    cluster : str or list of str, optional
        Clusters, within which the penalty allows errors to be dependent.
    absorb : str or list of str, optional
        Fixed effects to partial out first. Without any, the mean is taken out.
    weights : str or array_like, optional
        The weights of a weighted regression.
    penalty : {"plugin", "post-lasso", "cv"}
        The first two are the authors' plug-in penalty, whose loadings allow for heteroskedasticity.
        ``"plugin"`` takes the loadings from the lasso's residuals, as in their study of abortion
        and crime. ``"post-lasso"`` refits by least squares first, as the R package hdm does, and
        tends to choose more. With clusters both refit.
        ``"cv"`` takes the least ten-fold cross-validated error, with whole clusters in each fold,
        and tends to choose the most.
    forward : bool
        With clusters and a plug-in penalty, whether forward selection then adds the candidates
        that lower the BIC. That step is invreg's own, and finds strong confounders that hide each
        other from the lassos. False gives the published rule. Other fits have no such step.
    rng : int, Generator or None
        The source of the folds for ``penalty="cv"``. The default gives the same folds each time.
    missing : {"drop", "raise"}
        What to do with rows that have a missing value in any of the columns named.

    Returns
    -------
    list of str
        The names in `keep`, then the other chosen controls in the order of `controls`.

    Notes
    -----
    Tests after selection are asymptotic, and assume that a few controls capture most of the
    confounding.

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
    >>> invreg.double_selection("murder", "poverty", ["single", "hs_grad", "urban"], data=states)
    ['hs_grad']
    """
    check_choice("penalty", penalty, get_args(Penalty))
    forward = check_flag("forward", forward)
    if not isinstance(y, str):
        raise InvregError(f"`y` must be the name of a column of `data`; got {type(y).__name__}.")
    treatments, kept = _names("treatment", treatment), _names("keep", keep)
    if controls is None:
        controls = _other_columns(data, [y, *treatments], cluster, absorb, weights)
    candidates = _names("controls", controls)
    if not treatments or not candidates:
        raise InvregError("`treatment` and `controls` must each name at least one column.")
    for name in (y, *treatments):
        if name in candidates or name in kept:
            raise InvregError(
                f"{name!r} is the outcome or a treatment, so it cannot be a control; "
                "take it out of `controls` and `keep`."
            )

    columns = list(dict.fromkeys([*treatments, *candidates, *kept]))
    design = design_from_columns(
        y, columns, data, cluster=cluster, absorb=absorb, weights=weights, missing=missing
    )
    position = {name: j for j, name in enumerate(design.names)}
    partialled_out = [position[name] for name in kept if name not in candidates]
    values = design.X[:, [position[name] for name in candidates]]
    lassos = Lassos(design, partialled_out, values, penalty, forward, rng)
    targets = {y: design.y} | {name: design.X[:, position[name]] for name in treatments}
    picks = {j for name, target in targets.items() for j in lassos.choose(target, name).picks}
    chosen = list(dict.fromkeys([*kept, *(candidates[j] for j in sorted(picks))]))
    if len(chosen) + len(treatments) + 1 >= len(design.y):
        warn(
            f"{len(chosen)} controls for {len(design.y)} rows leave no degrees of freedom to "
            "test the treatment; use `penalty='plugin'`, or a shorter `keep`.",
            ValidityWarning,
        )
    return chosen


def _names(argument: str, names: str | Iterable[str] | None) -> list[str]:
    """Return the distinct names of columns that an argument gives."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InvregError(f"`{argument}` must hold names of columns of `data`, as strings.")
    return list(dict.fromkeys(str(name) for name in listed))


def _other_columns(data: Any, used: list[str], *row_arguments: Any) -> list[str]:
    """Return the columns that are not `used`, and that no argument such as `cluster` names."""
    taken = set(used)
    for given in row_arguments:
        listed = given if isinstance(given, list | tuple) else [given]
        taken.update(name for name in listed if isinstance(name, str))
    return [str(name) for name in column_names(data) if str(name) not in taken]
