"""Choose among many controls, by Belloni, Chernozhukov and Hansen's double selection."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from invreg._typing import Floats, Seed
from invreg.arguments import generator_from
from invreg.design import Design, column_names, design_from_columns
from invreg.exceptions import InvregError, ValidityWarning, check_choice, warn
from invreg.inference.linear.absorb import absorbed_effects
from invreg.inference.linear.lasso import cross_validated_support, plugin_support
from invreg.inference.tolerances import ABSORBED


def double_selection(
    y: str,
    treatment: str | Iterable[str],
    controls: Iterable[str] | None = None,
    *,
    data: Any,
    keep: str | Iterable[str] | None = None,
    absorb: Any = None,
    penalty: str = "plugin",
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
        Controls to return whatever the lassos choose. They are added afterwards, and are
        candidates in the lassos only if they are also in `controls`.
    absorb : str or list of str, optional
        Fixed effects to partial out first. Without any, the mean is taken out.
    penalty : {"plugin", "cv"}
        The authors' plug-in penalty with loadings that allow for heteroskedasticity, or the
        penalty with the least ten-fold cross-validated error, which tends to choose more.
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
    confounding. The plug-in penalty assumes independent rows.

    References
    ----------
    Belloni, Chernozhukov and Hansen (2014), "Inference on treatment effects after selection
    among high-dimensional controls", Review of Economic Studies 81, 608-650.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> states = statecrime.load_pandas().data
    >>> invreg.double_selection("murder", "poverty", ["single", "hs_grad", "urban"], data=states)
    ['hs_grad']
    """
    check_choice("penalty", penalty, ("plugin", "cv"))
    if not isinstance(y, str):
        raise InvregError(f"`y` must be the name of a column of `data`; got {type(y).__name__}.")
    treatments, kept = _names("treatment", treatment), _names("keep", keep)
    if controls is None:
        controls = _other_columns(data, [y, *treatments], absorb)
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
    design = design_from_columns(y, columns, data, absorb=absorb, missing=missing)
    values, varies = _partial_out(design)
    n_targets = 1 + len(treatments)
    for name, usable in zip((y, *treatments), varies, strict=False):
        if not usable:
            raise InvregError(
                f"{name!r} does not vary once the mean or the absorbed effects are taken out; "
                "check the column, and `absorb`."
            )
    usable_controls = np.flatnonzero(varies[n_targets : n_targets + len(candidates)])
    if usable_controls.size == 0:
        return kept
    X = values[:, n_targets + usable_controls]
    targets = values[:, :n_targets].T
    if penalty == "plugin":
        supports = [plugin_support(target, X) for target in targets]
    else:
        order = _shuffled_rows(len(X), rng)
        supports = [cross_validated_support(target, X, order) for target in targets]
    chosen = [candidates[j] for j in usable_controls[np.any(supports, axis=0)]]
    chosen = list(dict.fromkeys([*kept, *chosen]))
    if len(chosen) + len(treatments) + 1 >= len(X):
        warn(
            f"{len(chosen)} controls for {len(X)} rows leave no degrees of freedom to test the "
            "treatment; use `penalty='plugin'`, or a shorter `keep`.",
            ValidityWarning,
        )
    return chosen


def _partial_out(design: Design) -> tuple[Floats, np.ndarray]:
    """Return the outcome and the columns free of nuisance effects, and which of them still vary."""
    X = design.X if design.intercept is None else np.delete(design.X, design.intercept, axis=1)
    # Centring first makes the test below blind to a large mean.
    centred = np.column_stack([design.y, X])
    centred -= centred[0].copy()
    centred -= centred.mean(axis=0)
    values = centred
    if design.absorbed:
        absorbed = [grouping.codes for grouping in design.absorbed]
        values = absorbed_effects(absorbed, np.ones(len(centred))).residualize(centred.T).T
    return values, np.abs(values).max(axis=0) > ABSORBED * np.abs(centred).max(axis=0)


def _names(argument: str, names: str | Iterable[str] | None) -> list[str]:
    if names is None or isinstance(names, str):
        return [] if names is None else [names]
    listed = list(names) if isinstance(names, Iterable) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise InvregError(f"`{argument}` must hold names of columns of `data`, as strings.")
    return list(dict.fromkeys(str(name) for name in listed))


def _other_columns(data: Any, used: list[str], absorb: Any) -> list[str]:
    effects = absorb if isinstance(absorb, list | tuple) else [absorb]
    taken = {*used, *(effect for effect in effects if isinstance(effect, str))}
    return [str(name) for name in column_names(data) if str(name) not in taken]


def _shuffled_rows(n: int, rng: Seed) -> np.ndarray:
    if n < 4:
        raise InvregError(f"Cross-validation needs at least 4 rows; got {n}.")
    return generator_from(rng).permutation(n)
