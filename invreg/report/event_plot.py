"""The figure of an event study: estimates and intervals against the time since adoption."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, Literal

import numpy as np

from invreg._typing import Bools, Floats, Window
from invreg.arguments import check_flag, check_window, finite_numbers
from invreg.design import Design, span_of
from invreg.exceptions import InvregError
from invreg.phrases import listing
from invreg.report.layout import format_confidence
from invreg.report.models import FittedModel, checked_model
from invreg.report.plots import GUIDE, MAIN, axes, padded_range, plain

# A period within this many steps of the estimated ones is never taken for a never-treated code.
_NEAR_STEPS = 10
# An interval sets the scale if it is at most so many times as wide as the narrowest quarter.
_WIDEST_TO_FIT = 2.5
_LEGEND_HEIGHT = 0.13  # of the data's, above which it stands


def plot_event_study(
    res: FittedModel,
    term: str | None = None,
    *,
    alpha: float = 0.05,
    simultaneous: bool = True,
    window: Window | None = None,
    ends: Literal["drop", "bin"] = "drop",
    ylim: tuple[float, float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the event study of `did_test`, or the coefficients of an ``i()`` term.

    Thin bars are pointwise intervals. The light ones cover all the periods drawn at once, so they
    are those to read for a trend. An arrow marks an interval that runs off the scale, a cross an
    estimate that has none, a hollow marker the reference, and a dotted line adoption. A code for
    the never treated that lies far from the periods, such as -1000, is not drawn.

    Parameters
    ----------
    res : results
        A fit of `did_test`, or one whose formula has a term such as ``i(period, ref=-1)``.
    term : str, optional
        Which ``i()`` term, or its variable, if there are several.
    alpha : float
        One minus the confidence level.
    simultaneous : bool
        Whether to draw the simultaneous bands.
    window : (low, high), optional
        The first and the last period, if they are numbers. Either may be None.
    ends : {"drop", "bin"}
        What becomes of the periods beyond the window; see `DiDResults.event_study`.
    ylim : (low, high), optional
        Where the intervals are cut. By default, the scale fits all but the far wider ones.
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
    res, span = checked_model(res), check_window(window, ends)
    if ends == "bin":
        if not hasattr(res, "_binned"):
            raise InvregError(
                "Only `did_test` can bin the ends after the fit. For a regression, bin the periods "
                "before it, as with `period.clip(-5, 4)`."
            )
        res = res._binned(window, ends)
    event = _event_term(res.design, term)
    names, periods = _periods_to_draw(res, event, span)
    is_text = any(isinstance(period, str) or np.isinf(period) for period in periods)
    is_text |= "calendar" in event  # 202001 is one step after 201912
    ticks = _tick_order(event, periods)
    at = np.array([ticks.index(period) for period in periods] if is_text else periods, dtype=float)
    x, x_reference = at[: len(names)], at[len(names) :]

    table, null = res.summary_frame(names, alpha), res.facts.no_effect
    estimates, level = table["coef"].to_numpy(), format_confidence(alpha)
    bands = [(table[["ci_lower", "ci_upper"]].to_numpy(), f"{level} pointwise", 1.6, 1.0)]
    if check_flag("simultaneous", simultaneous):
        joint = res.conf_int(alpha, names, simultaneous=True).to_numpy()
        bands.insert(0, (joint, f"{level} simultaneous", 7.0, 0.22))
    intervals = [band[0] for band in bands]
    bottom, top = _scale(estimates, intervals, null) if ylim is None else _checked_ylim(ylim)

    ax = axes(ax)
    if not is_text and at.min() < 0 <= at.max():
        _mark_adoption(ax, at, bottom, top)
    for bounds, label, width, opacity in bands:
        style = {"color": MAIN, "alpha": opacity}
        ax.vlines(x, *np.clip(bounds, bottom, top).T, linewidth=width, label=label, **style)
        arrows = (bounds[:, 0] < bottom, bottom, "v"), (bounds[:, 1] > top, top, "^")
        for runs_off, edge, arrow in arrows:
            size = {"markersize": 5 + width, "markeredgewidth": 0}
            ax.plot(x[runs_off], np.full(runs_off.sum(), edge), arrow, **style, **size)
    is_inside, has_interval = (bottom <= estimates) & (estimates <= top), table["ci_lower"].notna()
    for marker, rows in (("x", is_inside & ~has_interval), ("o", is_inside & has_interval)):
        ax.plot(x[rows], estimates[rows], marker, color=MAIN, markersize=5)
    if len(x_reference):
        hollow = {"color": MAIN, "markerfacecolor": "white", "label": "Reference", "markersize": 5}
        ax.plot(x_reference, np.full(len(x_reference), null), "o", **hollow)
    ax.axhline(null, **GUIDE)
    if is_text:
        texts = [plain(str(tick), 20) for tick in ticks]
        ax.set_xticks(range(len(ticks)), texts, rotation=45, ha="right")
    else:
        _label_times(ax, at, event.get("binned", {}))
    # The legend stands inside the axes, so that a title has its usual place.
    ax.set_ylim(bottom - 0.03 * (top - bottom), top + _LEGEND_HEIGHT * (top - bottom))
    compact = {"fontsize": "small", "borderaxespad": 0, "columnspacing": 1.2, "handlelength": 1.4}
    ax.legend(loc="upper center", ncols=3, frameon=False, **compact)
    measure = (res.facts.exponentiated or "effect").capitalize()
    ax.set(xlabel=plain(event["variable"]), ylabel=f"{measure} on {plain(res.design.outcome, 40)}")
    return ax


def _periods_to_draw(
    res: FittedModel, event: dict[str, Any], window: tuple[float, float]
) -> tuple[list[str], list[Any]]:
    """Return the coefficients' names, and their periods followed by the references."""
    names = [res.design.names[j] for j in event["columns"]]
    is_estimated = res.params[names].notna().to_numpy()
    shown, reference = _without_codes([*event["periods"]], [*event["reference"]], is_estimated)
    if np.isfinite(window).any():
        if any(isinstance(period, str) for period in (*event["periods"], *reference)):
            raise InvregError(f"`window` needs numbers, and {event['variable']} has other periods.")
        shown = [j for j in shown if window[0] <= event["periods"][j] <= window[1]]
        reference = [period for period in reference if window[0] <= period <= window[1]]
        if not shown:
            raise InvregError(f"`window` holds no period of {event['variable']} with an estimate.")
    return [names[j] for j in shown], [*(event["periods"][j] for j in shown), *reference]


def _scale(estimates: Floats, intervals: Sequence[Floats], null: float) -> tuple[float, float]:
    """Return a range for all the intervals but those that are far wider than the others.

    It holds any estimate that differs from the `null`, and any other that would not double it.
    """
    fitted, fits = [np.array([null])], np.ones(len(estimates), dtype=bool)
    for bounds in reversed(intervals):  # a band counts only if its pointwise interval does
        widths = bounds[:, 1] - bounds[:, 0]
        if len(known := widths[np.isfinite(widths) & (widths > 0)]):
            fits &= widths <= _WIDEST_TO_FIT * np.quantile(known, 0.25)
            fitted.append(bounds[fits].ravel())
    values, pointwise = np.concatenate(fitted), intervals[-1]
    reach = np.ptp(values) / 2 or np.inf
    is_near = (values.min() - reach <= estimates) & (estimates <= values.max() + reach)
    holds_null = (pointwise[:, 0] <= null) & (null <= pointwise[:, 1])
    return padded_range(np.append(values, estimates[is_near | ~holds_null]))


def _checked_ylim(ylim: Any) -> tuple[float, float]:
    limits = finite_numbers("ylim", ylim)
    if limits.shape != (2,) or limits[0] >= limits[1]:
        raise InvregError(f"`ylim` must be a lower and a higher number; got {ylim!r}.")
    return limits[0], limits[1]


def _label_times(ax: Any, times: Floats, binned: dict[float, str]) -> None:
    """Keep the ticks whole if the times are, and give a sign to each end that is a bin."""
    if np.array_equal(times, np.round(times)):
        are_short = np.abs(times).max() < 100  # event times, of which more fit than years
        ax.xaxis.get_major_locator().set_params(integer=True, nbins=18 if are_short else "auto")
    if binned:
        inner = [t for t in ax.get_xticks() if times.min() < t < times.max()]
        ticks = sorted({times.min(), *inner, times.max()})
        signs = [{"<": "≤", ">": "≥"}[binned[t]] if t in binned else "" for t in ticks]
        texts = [f"{sign}{t:g}".replace("-", "−") for sign, t in zip(signs, ticks, strict=True)]
        ax.set_xticks(ticks, texts)


def _mark_adoption(ax: Any, times: Floats, bottom: float, top: float) -> None:
    """Draw a line between the last time before zero and the next."""
    adoption = (times[times < 0].max() + times[times >= 0].min()) / 2
    ax.plot([adoption] * 2, [bottom, top], **GUIDE | {"linestyle": ":"})
    upright = {"rotation": 90, "ha": "right", "va": "top", "fontsize": "x-small"}
    ax.text(adoption, top, "Adoption", color=GUIDE["color"], **upright)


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
