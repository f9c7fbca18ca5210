"""Plots that check a fit or one of its tests.

They show the rejection rates from `calibration`, whether the residuals have the assumed invariance,
each cluster's influence, a test's draws, and its p-value at each null value.
"""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from invreg._typing import Floats
from invreg.arguments import check_choice
from invreg.exceptions import InvregError
from invreg.report.content import FinishedTest
from invreg.report.layout import format_confidence, format_pvalue
from invreg.report.models import FittedModel, checked_model
from invreg.report.plots import ACCENT, COLOURS, GUIDE, MAIN, MARKERS, axes, plain

_TEST_LABELS = {
    "size": "This fit",
    "classical": "Classical t",
    "robust": "Robust t (jackknife)",
    "cr2": "CR2 (Bell and McCaffrey)",
    "hansen": "Adjusted jackknife (Hansen)",
}
_MOST_POINTS = 5000  # a larger scatter plot is thinned out, or drawn as an image
_UNDER_LEGEND = 0.88  # the fraction of the height that is left for the data


def plot_calibration(rates: pd.DataFrame, term: str | None = None, *, ax: Any = None) -> Any:
    """Draw how often each test rejects a true null, with two Monte Carlo errors either side.

    Parameters
    ----------
    rates : pandas.DataFrame
        From `Results.calibration`.
    term : str, optional
        The coefficient; by default, all that were measured.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> res = invreg.ols_test("murder ~ poverty", statecrime.load_pandas().data, rng=1)
    >>> invreg.plot_calibration(res.calibration(replications=200)).get_xlabel()
    'True nulls on poverty rejected (%)'
    """
    if not (isinstance(rates, pd.DataFrame) and rates.index.names == ["term", "pattern"]):
        raise InvregError("`rates` must be the frame that `res.calibration()` returns.")
    alpha, terms = rates.attrs.get("alpha"), list(rates.index.unique("term"))
    if term is not None:
        if term not in terms:
            raise InvregError(f"`rates` has no term {term!r}; it has {terms}.")
        rates, terms = rates.loc[[term]], [term]
    ax, rows = axes(ax, height=min(1.4 + 0.45 * len(rates), 40)), np.arange(len(rates))
    tests = [name for name in _TEST_LABELS if name in rates and rates[name].notna().any()]
    for i, column in enumerate(tests):
        ax.errorbar(
            100 * rates[column],
            rows + 0.75 * ((i + 0.5) / len(tests) - 0.5),
            xerr=200 * rates[f"{column}_error"],
            fmt=MARKERS[i],
            color=COLOURS[i],
            markersize=4.5,
            label=_TEST_LABELS[column],
        )
    if alpha:
        ax.axvline(100 * alpha, **GUIDE)
    several = len(terms) > 1
    ax.set_yticks(rows, [f"{plain(t, 24)}: {p}" if several else p for t, p in rates.index])
    ax.set(ylim=(len(rates) - 0.5, -0.5), xlim=(0, None))
    ax.set_xlabel(f"True nulls {'' if several else f'on {plain(terms[0], 30)} '}rejected (%)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def plot_leave_one_out(
    res: Any,
    term: str | None = None,
    *,
    cluster: str | None = None,
    n_labels: int = 4,
    ax: Any = None,
) -> Any:
    """Draw the estimate without each cluster or row, against that one's partial leverage.

    The dashed line is the full sample's estimate. A cross on it marks a cluster without which there
    is no estimate.

    Parameters
    ----------
    res : Results
        A fit.
    term, cluster : str, optional
        As in `Results.leave_one_out`.
    n_labels : int
        How many of the clusters that move the estimate most are named.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import grunfeld
    >>> res = invreg.ols_test("invest ~ value", grunfeld.load_pandas().data, cluster="firm")
    >>> invreg.plot_leave_one_out(res).get_ylabel()
    'Estimate of value without each firm'
    """
    if not hasattr(res, "leave_one_out"):
        raise InvregError(f"`res` must be a fit of invreg's; got {type(res).__name__}.")
    if isinstance(n_labels, bool) or not isinstance(n_labels, Integral) or n_labels < 0:
        raise InvregError(f"`n_labels` must be a whole number of at least 0; got {n_labels!r}.")
    table = res.leave_one_out(term, cluster=cluster)
    term, has_estimate = table.attrs["term"], np.isfinite(table["coef"].to_numpy())
    x, estimate = 100 * table["partial_leverage"].to_numpy(), res.params[term]
    y, ax = np.where(has_estimate, table["coef"], estimate), axes(ax)
    dots = {"markersize": 4.5, "alpha": 0.7, "rasterized": len(table) > _MOST_POINTS}
    ax.plot(x[has_estimate], y[has_estimate], "o", color=MAIN, **dots)
    ax.plot(x[~has_estimate], y[~has_estimate], "X", color=ACCENT)
    ax.axhline(estimate, **GUIDE)
    moves = np.where(has_estimate, np.abs(y - estimate), np.inf)
    for i in np.argsort(-moves, kind="stable")[:n_labels]:
        place = {"xytext": (5, 3), "textcoords": "offset points", "fontsize": "small"}
        ax.annotate(plain(str(table.index[i]), 20), (x[i], y[i]), **place)
    unit = table.index.name if res.design.cluster else "row"
    ax.margins(0.08)
    ax.set_xlim(0, 1.15 * x.max())
    ax.set_xlabel("Partial leverage (%)")
    ax.set_ylabel(f"Estimate of {plain(term, 24)} without each {plain(unit, 16)}")
    return ax


def plot_residuals(res: FittedModel, kind: str = "auto", *, ax: Any = None) -> Any:
    """Draw a check of the assumed invariance, on the weighted residuals.

    Residuals look more symmetric and more alike than errors do, so these plots can show a
    departure but cannot rule one out.

    Parameters
    ----------
    res : Results
        The fit.
    kind : {"auto", "symmetry", "spread", "clusters"}
        "symmetry" sets each upper quantile against the matching lower one; sign flips expect the
        diagonal. "spread" sets residuals against fitted values; permutations expect an even
        band. "clusters" shows residuals by cluster. "auto" takes the one that checks the
        fit's invariance.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> res = invreg.ols_test("murder ~ poverty + urban", statecrime.load_pandas().data, rng=1)
    >>> invreg.plot_residuals(res).get_title()
    'Symmetric errors follow the diagonal'
    """
    check_choice("kind", kind, ("auto", "symmetry", "spread", "clusters"))
    design = checked_model(res).design
    if res.df_resid == 0 or not res.resid.any():
        raise InvregError("The model fits the outcome exactly, so it has no residuals to check.")
    if kind == "clusters" and design.cluster is None:
        raise InvregError("`kind='clusters'` needs a model with `cluster`.")
    if kind == "auto":
        kind = "symmetry" if res.invariance in ("sign", "both", "either") else "spread"
    residuals = res.resid.to_numpy() * (1 if design.weights is None else np.sqrt(design.weights))
    ax = axes(ax)
    if kind == "symmetry":
        _draw_symmetry(ax, residuals)
    elif kind == "spread":
        _draw_spread(ax, res.fittedvalues.to_numpy(), residuals, with_percentiles=True)
        ax.set_xlabel("Fitted value")
        ax.set_title("Exchangeable errors form an even band", fontsize="medium")
    else:
        assert design.cluster is not None
        _draw_spread(ax, design.cluster.codes + 1.0, residuals, with_percentiles=False)
        ax.set_xlabel(f"{plain(design.cluster.name)}, in order of appearance")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_title(
            "Sign flips assume that each cluster is as likely to be negated", fontsize="medium"
        )
    return ax


def _draw_symmetry(ax: Any, residuals: Floats) -> None:
    """Draw each upper quantile against the matching lower one."""
    ordered, half = np.sort(residuals), len(residuals) // 2
    # With many rows, thin out the middle and keep every point of the tails.
    kept = np.unique(np.geomspace(1, half, _MOST_POINTS).astype(int)) - 1
    ax.scatter(-ordered[kept], ordered[::-1][kept], s=16, color=MAIN, alpha=0.7, linewidths=0)
    ax.axline((0, 0), slope=1, **GUIDE)
    ax.set(xlabel="Lower quantile of the residuals, negated", ylabel="Matching upper quantile")
    ax.set_title("Symmetric errors follow the diagonal", fontsize="medium")


def _draw_spread(ax: Any, x: Floats, residuals: Floats, with_percentiles: bool) -> None:
    """Draw the residuals against `x`, and perhaps their percentiles in bins of it."""
    many = len(x) > _MOST_POINTS
    ax.scatter(x, residuals, s=3 if many else 16, color=MAIN, alpha=0.6, lw=0, rasterized=many)
    ax.axhline(0, **GUIDE)
    ax.set_ylabel("Residual")
    if with_percentiles and len(x) >= 30:
        bins = np.array_split(np.argsort(x), min(len(x) // 15, 10))
        quantiles = [np.quantile(residuals[rows], [0.1, 0.9]) for rows in bins]
        lines = ax.plot([np.median(x[rows]) for rows in bins], quantiles, color=ACCENT)
        ax.legend(lines[:1], ["10th and 90th percentiles"], frameon=False, fontsize="small")


def plot_null_distribution(test: FinishedTest, *, bins: int = 50, ax: Any = None) -> Any:
    """Draw a histogram of a test's resampled statistics, with the observed one.

    Parameters
    ----------
    test : HypothesisResult
        From `global_test`, `partial_test` or `test`.
    bins : int
        The number of bars.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> res = invreg.ols_test("murder ~ poverty + urban", statecrime.load_pandas().data, rng=1)
    >>> invreg.plot_null_distribution(res.partial_test("urban")).get_title()
    'Null: urban = 0'
    """
    if not hasattr(test, "null_distribution"):
        raise InvregError("`test` must be the result of a test, such as `res.global_test()`.")
    if not len(test.null_distribution):
        raise InvregError("This test has no draws to plot; use `plot_pvalue_curve`.")
    ax, draws = axes(ax), test.null_distribution
    finite = draws[np.isfinite(draws)]
    infinite = f" ({len(draws) - len(finite):,} infinite)" if len(finite) < len(draws) else ""
    if finite.size and np.ptp(finite) <= 1e-9 * np.abs(finite).max():
        finite = np.full_like(finite, finite[0])  # all tie, so there is no range to cut into bars
    ax.hist(finite, bins, color=MAIN, alpha=0.6, label=f"{len(draws):,} draws{infinite}")
    observed = f"Observed, {test.statistic:.3g} (p = {format_pvalue(test.pvalue)})"
    position = test.statistic if np.isfinite(test.statistic) else np.nan
    ax.axvline(position, ymax=_UNDER_LEGEND, color=ACCENT, linewidth=2, label=observed)
    ax.set(xlabel=f"Statistic: {plain(test.statistic_name)}, {test.method}", ylabel="Draws")
    ax.set_title(f"Null: {plain(test.null_hypothesis)}", fontsize="medium")
    ax.set_ylim(top=ax.get_ylim()[1] / _UNDER_LEGEND)
    ax.legend(loc="upper center", ncols=2, frameon=False, fontsize="small")
    return ax


def plot_pvalue_curve(
    res: FittedModel, term: str, *, alpha: float = 0.05, values: Any = None, ax: Any = None
) -> Any:
    """Draw a coefficient's p-value against the null value, and shade the confidence set.

    Parameters
    ----------
    res : Results
        The fit.
    term : str
        The coefficient.
    alpha : float
        One minus the confidence level.
    values : array_like, optional
        The null values; by default, a range somewhat wider than the interval.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import invreg
    >>> from statsmodels.datasets import statecrime
    >>> res = invreg.ols_test("murder ~ poverty + urban", statecrime.load_pandas().data, rng=1)
    >>> invreg.plot_pvalue_curve(res, "urban").get_xlabel()
    'Null value of urban'
    """
    pieces = checked_model(res).confidence_set(term, alpha)
    estimate = float(res.summary_frame(term, alpha)["coef"].iloc[0])
    if values is None:
        ends, margin = np.ravel(pieces), 0.3
        if not np.isfinite(ends).all():  # an unbounded set takes its scale from the 50% set
            ends, margin = np.append(ends, res.confidence_set(term, 0.5)), 1.0
        ends = np.append(ends[np.isfinite(ends)], estimate)
        margin *= np.ptp(ends) or abs(estimate) or 1.0
        values = np.union1d(np.linspace(ends.min() - margin, ends.max() + margin, 400), ends)
        values = values[values > 0] if res.facts.exponentiated else values
    values = np.sort(np.ravel(values))
    pvalues = res.pvalue_curve(term, values)
    ax = axes(ax)
    ax.plot(values, pvalues, color=MAIN)
    label = f"{format_confidence(alpha)} confidence set"
    for low, high in np.clip(np.reshape(pieces, (-1, 2)), values[0], values[-1]):
        ax.axvspan(low, high, ymax=_UNDER_LEGEND, color=MAIN, alpha=0.15, linewidth=0, label=label)
        label = ""  # the legend names the set once
    ax.axvline(
        estimate, ymax=_UNDER_LEGEND, color=ACCENT, linewidth=1, label=f"Estimate, {estimate:.4g}"
    )
    ax.axhline(alpha, label=f"Level {alpha:g}", **GUIDE)
    ax.set(xlabel=f"Null value of {plain(term)}", ylabel="p-value", ylim=(0, 1 / _UNDER_LEGEND))
    ax.set_yticks(np.linspace(0, 1, 6))
    ax.margins(x=0)
    ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small")
    return ax
