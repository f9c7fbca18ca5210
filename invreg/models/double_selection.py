"""Choose among many controls, by Belloni, Chernozhukov and Hansen's double selection."""

from collections.abc import Iterable
from typing import Any, get_args

from invreg._typing import Seed
from invreg.arguments import check_flag
from invreg.design import column_names, design_from_columns
from invreg.estimators.lassos import Lassos, Penalty
from invreg.exceptions import InvregError, ValidityWarning, check_choice, warn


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
    always = [position[name] for name in kept if name not in candidates]
    values = design.X[:, [position[name] for name in candidates]]
    lassos = Lassos(design, always, values, penalty, forward, rng)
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
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InvregError(f"`{argument}` must hold names of columns of `data`, as strings.")
    return list(dict.fromkeys(str(name) for name in listed))


def _other_columns(data: Any, used: list[str], *row_arguments: Any) -> list[str]:
    taken = set(used)
    for given in row_arguments:
        listed = given if isinstance(given, list | tuple) else [given]
        taken.update(name for name in listed if isinstance(name, str))
    return [str(name) for name in column_names(data) if str(name) not in taken]
