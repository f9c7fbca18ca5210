"""Plots of estimates and their intervals, and the colours, axes and text that all plots share."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, cycle
from typing import Any

import numpy as np

from invreg._typing import Bools, Floats
from invreg.arguments import check_flag
from invreg.design import Design, span_of
from invreg.exceptions import InvregError
from invreg.phrases import listing
from invreg.report.layout import format_confidence
from invreg.report.models import FittedModel, Models, checked_model, named_models, terms_by_model
from invreg.report.wording import one_line, shorten

# Okabe and Ito's colours, which most colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MAIN, ACCENT = COLOURS[:2]
MARKERS = "osD^v"
GUIDE = {"color": "0.45", "linewidth": 0.9, "linestyle": "--", "zorder": 1}  # a reference line

# A period within this many steps of the estimated ones is never taken for a never-treated code.
_NEAR_STEPS = 10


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
    left, right = _limits(np.append([table.drop(columns="pvalue") for table in tables], nulls))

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


def plot_event_study(
    res: FittedModel,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    simultaneous: bool = True,
    ax: Any = None,
) -> Any:
    """Draw the coefficients of an ``i()`` term against their periods.

    Thick bars are pointwise intervals. The light ones cover all the periods at once, so they are
    those to read for a trend. An arrow marks an unbounded end, and a hollow marker the reference.
    A code for the never treated that lies far from the periods, such as -1000, is not drawn.

    Parameters
    ----------
    res : results
        A fit whose formula has a term such as ``i(period, ref=-1)``.
    term : str, optional
        Which ``i()`` term, or its variable, if there are several.
    alpha : float
        One minus the confidence level.
    simultaneous : bool
        Whether to draw the simultaneous bands.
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
    >>> firms = grunfeld.load_pandas().data.query("year >= 1950")
    >>> res = invreg.ols_test("invest ~ i(year, ref=1950) | firm", firms, cluster="firm")
    >>> invreg.plot_event_study(res).get_xlabel()
    'year'
    """
    design = checked_model(res).design
    event = _event_term(design, term)
    names = [design.names[j] for j in event["columns"]]
    is_estimated = res.summary_frame(names, alpha)["coef"].notna().to_numpy()
    shown, reference = _without_codes([*event["periods"]], [*event["reference"]], is_estimated)
    names = [names[j] for j in shown]
    periods = [*(event["periods"][j] for j in shown), *reference]
    is_text = any(isinstance(period, str) or np.isinf(period) for period in periods)
    is_text |= "calendar" in event  # 202001 is one step after 201912
    ticks = _tick_order(event, periods)
    at = np.array([ticks.index(period) for period in periods] if is_text else periods, dtype=float)
    x, x_reference = at[: len(names)], at[len(names) :]

    table = res.summary_frame(names, alpha)
    null, level = res.facts.no_effect, format_confidence(alpha)
    bands = [(table[["ci_lower", "ci_upper"]].to_numpy(), f"{level} pointwise", 2.2, 1.0)]
    if check_flag("simultaneous", simultaneous):
        ends = res.conf_int(alpha, names, simultaneous=True).to_numpy()
        bands.insert(0, (ends, f"{level} simultaneous", 7.0, 0.22))
    all_ends = (ends.ravel() for ends, *_ in bands)
    bottom, top = _limits(np.concatenate([[null], table["coef"], *all_ends]))

    ax = axes(ax)
    for ends, label, width, opacity in bands:
        style = {"color": MAIN, "alpha": opacity}
        ax.vlines(x, *np.clip(ends, bottom, top).T, linewidth=width, label=label, **style)
        for end, edge, arrow in ((ends[:, 0], bottom, "v"), (ends[:, 1], top, "^")):
            ax.plot(x[np.isinf(end)], np.full(np.isinf(end).sum(), edge), arrow, **style)
    ax.plot(x, table["coef"], "o", color=MAIN, markersize=6)
    if reference:
        hollow = {"color": MAIN, "markerfacecolor": "white", "label": "Reference"}
        ax.plot(x_reference, np.full(len(reference), null), "o", **hollow)
    ax.axhline(null, **GUIDE)
    if is_text:
        texts = [plain(str(tick), 20) for tick in ticks]
        ax.set_xticks(range(len(ticks)), texts, rotation=45, ha="right")
    elif np.array_equal(at, np.round(at)):
        ax.xaxis.get_major_locator().set_params(integer=True)
    measure = (res.facts.exponentiated or "effect").capitalize()
    ax.set(xlabel=plain(event["variable"]), ylabel=f"{measure} on {plain(design.outcome, 40)}")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
    return ax


def _event_term(design: Design, term: str | None) -> dict[str, Any]:
    """Return the entry of `design.event_terms` that is named, or else the only one."""
    events = design.event_terms
    if not events:
        raise InvregError(
            "The formula has no `i()` term. Write the event study as `i(period, ref=-1)` or "
            "`i(year, treated, ref=1990)`, or use `plot_coefficients`."
        )
    named = [event for name, event in events.items() if term in (None, name, event["variable"])]
    if len(named) != 1:
        raise InvregError(f"`term` must name one of the `i()` terms: {listing(events)}.")
    return named[0]


def _without_codes(
    periods: list[Any], reference: list[Any], is_estimated: Bools
) -> tuple[list[int], list[Any]]:
    """Return the positions of the periods to draw, and the references to draw.

    A far-off period without an estimate, such as -1000, is a code for the never treated.
    """
    known = list(compress(periods, is_estimated))
    if not known or any(isinstance(label, str) for label in (*periods, *reference)):
        return list(range(len(periods))), reference
    low, high = min(known), max(known)
    step = np.diff(np.unique(known)).min(initial=high - low or 1)

    def distance(period: float) -> float:
        return max(low - period, period - high)

    # The nearest reference is a true period, however long before the others it lies.
    reach = max(high - low, _NEAR_STEPS * step, min(map(distance, reference), default=0))
    shown = [j for j, period in enumerate(periods) if is_estimated[j] or distance(period) <= reach]
    return shown, [period for period in reference if distance(period) <= reach]


def _tick_order(event: dict[str, Any], periods: list[Any]) -> list[Any]:
    """Keep the order of the levels, but sort those that are numbers or bins among themselves."""
    # If no order is recorded, the periods show whether it was alphabetical.
    is_alphabetical = list(event["periods"]) == sorted(event["periods"], key=str)
    order = event.get("order") or (sorted(periods, key=str) if is_alphabetical else periods)
    levels = list(dict.fromkeys(order))
    spans = {level: span for level in levels if (span := span_of(level))}
    numeric = iter(sorted(spans, key=spans.__getitem__))
    return [next(numeric) if level in spans else level for level in levels]


def _limits(numbers: Floats) -> tuple[float, float]:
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
