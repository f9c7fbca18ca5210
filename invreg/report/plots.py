"""Plots of estimates and their intervals, and the colours, axes and text that all plots share."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np

from invreg._typing import Floats
from invreg.exceptions import InvregError
from invreg.report.layout import format_confidence
from invreg.report.models import Models, named_models, terms_by_model
from invreg.report.wording import one_line, shorten

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN, ACCENT = COLOURS[:2]
MARKERS = "osD^v"
GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}  # a reference line


def plot_coefficients(
    results: Models,
    terms: str | Iterable[str] | None = None,
    *,
    alpha: float = 0.05,
    rename: Mapping[str, str] | None = None,
    model_names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw coefficients with their intervals, for one model or several.

    An arrow marks an unbounded end, and a hollow marker an estimate that has no interval.

    Parameters
    ----------
    results : Results, or a list or dict of them
        The models; a dict's keys name them. A list may hold dicts, such as `OutcomeResults`.
        A statsmodels fit is drawn with its own intervals.
    terms : str or list of str, optional
        The coefficients, in order; by default, all but the intercept.
    alpha : float
        One minus the confidence level.
    rename : dict, optional
        New names for coefficients. They may hold matplotlib's maths.
    model_names : list of str, optional
        The names in the legend.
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
    >>> invreg.plot_coefficients(res).get_xlabel()
    'Estimate and 95% interval'
    """
    names, models = named_models(results, model_names)
    order, shown = terms_by_model(models, terms)
    if terms is None:
        designs = [res.design for res in models]
        intercepts = {d.names[d.intercept] for d in designs if d.intercept is not None}
        order = [term for term in order if term not in intercepts] or order
    if not order:
        raise InvregError(
            "There is no coefficient to plot; with more regressors than rows, none is identified."
        )
    tables = [
        res.summary_frame([name for name, row in row_of.items() if row in order], alpha)
        .rename(index=row_of)
        .reindex(order)
        for res, row_of in zip(models, shown, strict=True)
    ]
    nulls = sorted({res.facts.no_effect for res in models})
    left, right = padded_range(np.append([table.drop(columns="pvalue") for table in tables], nulls))

    ax = axes(ax, height=min(1.3 + len(order) * (0.25 + 0.16 * len(models)), 40))
    offsets = (np.arange(len(models)) - (len(models) - 1) / 2) * min(0.2, 0.7 / len(models))
    handles = []
    for table, offset, colour, marker in zip(tables, offsets, cycle(COLOURS), cycle(MARKERS)):
        rows = np.arange(len(order)) + offset
        coef, low, high = (table[name].to_numpy() for name in ("coef", "ci_lower", "ci_upper"))
        ax.hlines(rows, np.maximum(low, left), np.minimum(high, right), color=colour)
        for ends, edge, arrow in ((low, left, "<"), (high, right, ">")):
            unbounded = rows[np.isinf(ends)]
            ax.plot(np.full(len(unbounded), edge), unbounded, arrow, color=colour)
        no_interval = np.isnan(low)
        handles += ax.plot(coef[~no_interval], rows[~no_interval], marker, color=colour)
        ax.plot(coef[no_interval], rows[no_interval], marker, color=colour, markerfacecolor="none")
    for null in nulls:
        ax.axvline(null, **GUIDE)
    ax.set_yticks(range(len(order)), [(rename or {}).get(term, plain(term, 36)) for term in order])
    ax.set_ylim(len(order) - 0.5, -0.5)
    measures = dict.fromkeys(res.facts.exponentiated or "estimate" for res in models)
    ax.set_xlabel(f"{' or '.join(measures).capitalize()} and {format_confidence(alpha)} interval")
    if len(models) > 1:
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": min(len(models), 3)}
        # Older matplotlib drops a label that starts with an underscore, so set the text afterwards.
        legend = ax.legend(handles, ["name"] * len(names), frameon=False, **place)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(plain(name, 30))
    return ax


def padded_range(numbers: Floats) -> tuple[float, float]:
    """Return a range a little wider than the finite numbers, at which unbounded intervals end."""
    finite = numbers[np.isfinite(numbers)]
    margin = 0.08 * (np.ptp(finite) or 1.0)
    return finite.min() - margin, finite.max() + margin


def axes(ax: Any, height: float = 3.8) -> Any:
    """Return the user's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise InvregError("Plots need matplotlib: run `pip install matplotlib`.") from error
    ax = plt.subplots(figsize=(6.2, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(text: str, limit: int = 60) -> str:
    """Shorten a name, and keep matplotlib from reading it as maths."""
    return shorten(one_line(text), limit).replace("$", r"\$")
