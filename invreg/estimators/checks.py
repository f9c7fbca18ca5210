"""Examine a design before any test runs.

Each check returns a list of notes on the fit as a whole, which is empty if all is well.
`design_measures` computes the quantities on which the theorems of Guo and Toulis (2023) depend,
and the effective number of clusters.
"""

from itertools import permutations
from typing import Any

import numpy as np

from invreg import heuristics
from invreg._typing import Floats
from invreg.core.linalg.algebra import column_norms, thin_svd
from invreg.core.linalg.least_squares import split_columns
from invreg.core.linalg.units import Units, treated_units
from invreg.core.tolerances import CENTRED
from invreg.design import Grouping, collinearity_remedy
from invreg.estimators.fit import Fit
from invreg.notes import Note, catalogue

# The fields of `Diagnostics` that only the theorems on least squares give a meaning.
THEORY_MEASURES = [
    "condition_number",
    "s",
    "x_star",
    "A_n",
    "B_n",
    "detection_radius",
    "validity_rate",
]
_WARNED_LEVEL = 0.05
_SCREENED_ROWS = 2000  # these first rows rule out most columns as a staggered treatment


def design_notes(fit: Fit, alpha: float = _WARNED_LEVEL) -> list[Note]:
    """Return the notes on a least-squares fit as a whole, apart from that on collinearity."""
    return [
        *perfect_fit(fit),
        *_saturated(fit),
        *centred_by_hand(fit),
        *resampling_notes(fit, alpha),
        *staggered_treatment(fit),
    ]


def resampling_notes(fit: Fit, alpha: float = _WARNED_LEVEL) -> list[Note]:
    """Return the notes on the draws, which apply to any model that resamples residuals."""
    return small_group(fit, alpha) + _one_dimension_flipped(fit) + _short_dimension(fit)


def collinear(fit: Fit) -> list[Note]:
    """Name the coefficients that are not identified."""
    unidentified = np.flatnonzero(~fit.identified).tolist()
    if not unidentified or fit.is_wide:
        return []
    design, is_rounded = fit.design, bool(fit.regression.input_noise)
    listed, remedy = fit.names(unidentified, 30), collinearity_remedy(design, unidentified)
    note = catalogue.collinear(listed, bool(design.absorbed), is_rounded, remedy)
    return [note.about(terms=[design.names[j] for j in unidentified])]


def centred_by_hand(fit: Fit) -> list[Note]:
    """Detect data that the user centred, whose errors are then no longer independent."""
    design = fit.design
    if design.intercept is not None or design.absorbed or not fit.draws.has_negation:
        return []
    for values in (design.y, design.X):
        means = np.average(values, axis=0, weights=design.weights)
        if np.any(np.abs(means) > CENTRED * np.abs(values).max(axis=0)):
            return []
    return [catalogue.centred_by_hand()]


def perfect_fit(fit: Fit) -> list[Note]:
    """Notice an outcome that the model gives exactly, though it has degrees of freedom to spare."""
    is_perfect = fit.regression.df_resid > 0 and not fit.is_wide and fit.is_perfect
    return [catalogue.perfect_fit(is_saturated=False)] if is_perfect else []


def _saturated(fit: Fit) -> list[Note]:
    is_saturated = fit.regression.df_resid == 0 and not fit.is_wide
    return [catalogue.perfect_fit(is_saturated=True)] if is_saturated else []


def _one_dimension_flipped(fit: Fit) -> list[Note]:
    """Say that only one dimension of two-way clusters is flipped, unless the user chose it."""
    first, second = fit.design.cluster, fit.design.second_cluster
    if not (first and second and fit.cluster) or len(fit.resamplings) > 1 or fit.options.flip:
        return []
    other = first if fit.cluster is second else second
    return [catalogue.one_dimension_flipped(fit.cluster.name, other.name)]


def _short_dimension(fit: Fit) -> list[Note]:
    """Warn if one dimension of two-way clusters can reach 5%, but has few enough to cost power."""
    if not fit.design.second_cluster or fit.design.serial or len(fit.resamplings) < 2:
        return []
    short, long = (each.cluster for each in fit.resamplings)
    assert short and long
    is_short = fit.draws.smallest_pvalue <= _WARNED_LEVEL and fit.draws.is_group
    if is_short and short.n_levels < heuristics.TWO_WAY_FEW_CLUSTERS <= long.n_levels:
        return [catalogue.short_dimension(short.name, short.n_levels, long.name)]
    return []


def small_group(fit: Fit, alpha: float = _WARNED_LEVEL) -> list[Note]:
    """Warn if the group or the draws are too few for any p-value to reach `alpha`."""
    draws = max((p.rows.live_draws for p in fit.runner.parts), key=lambda d: d.smallest_pvalue)
    if draws.smallest_pvalue <= alpha or not fit.method.has_draws:
        return []
    tried = (fit.slopes or [0])[: heuristics.SMALL_GROUP_SLOPES_TRIED]
    offer_auto = any("method" in fit.auto_choice([j]) for j in tried)
    if offer_auto and fit.options.is_auto:  # the jackknife runs, and needs no draws
        return []
    size, smallest = draws.live_size, draws.smallest_pvalue
    if not (size and (draws.enumerated or draws.n_identities / size > alpha)):
        return [catalogue.few_draws(draws.count, smallest, alpha)]  # more draws would do
    offer_webb = fit.flips_clusters and draws.has_signed_sums and draws.is_group
    is_reduced = size != draws.size
    return [catalogue.small_group(size, smallest, alpha, is_reduced, offer_auto, offer_webb)]


def staggered_treatment(fit: Fit) -> list[Note]:
    """Detect a staggered treatment beside two-way effects, whose effects OLS does not average."""
    design = fit.design
    if fit.regression.is_linearised or len(effects := fit.effects.groupings) < 2:
        return []
    for position in (columns[0] for columns in design.terms.values() if len(columns) == 1):
        if any(_is_staggered(design.X[:, position], *pair) for pair in permutations(effects, 2)):
            name = design.names[position]
            return [catalogue.staggered_treatment(name).about(terms=[name])]
    return []


def _is_staggered(column: Floats, unit: Grouping, period: Grouping) -> bool:
    """Tell whether a column is a 0/1 treatment that units adopt at different times, and keep."""
    for rows in (slice(_SCREENED_ROWS), slice(None)):
        if not np.isin(column[rows], (0, 1)).all():
            return False
        first_treated, last_untreated = _adoptions(column, unit, period, rows)
        if not (last_untreated < first_treated).all():
            return False
    return len(np.unique(first_treated)) > 1


def _adoptions(column: Floats, unit: Grouping, period: Grouping, rows: slice) -> Floats:
    """Return the first treated time and the last untreated one, of the units that have both."""
    time, codes, treated = _times(period)[period.codes[rows]], unit.codes[rows], column[rows] == 1
    first, last = np.full(unit.n_levels, np.inf), np.full(unit.n_levels, -np.inf)
    np.minimum.at(first, codes[treated], time[treated])
    np.maximum.at(last, codes[~treated], time[~treated])
    return np.array([first, last])[:, np.isfinite(first) & np.isfinite(last)]


def _times(period: Grouping) -> Floats:
    """Return each level's time: its label as a number, or its rank as text, or else its code."""
    labels = np.array(period.labels or range(period.n_levels))
    try:
        return labels.astype(float)
    except ValueError:
        return np.argsort(np.argsort(labels)).astype(float)


def design_measures(fit: Fit, positions: list[int], is_global: bool) -> dict[str, Any]:
    """Return the fields of `Diagnostics`, which documents them."""
    fit.checked(positions)
    runner = fit.runner_for(list(range(len(fit.design.names))))
    regression, units = runner.regression, fit.draws.units
    split = split_columns(regression, positions, np.zeros(len(positions)))
    problem = runner.parts[0].rows.null_problem(split)
    n, k, q = regression.n_rows, split.rank, regression.n_rows - problem.df
    others = np.delete(regression.coordinates * regression.scales, positions, axis=1)
    of_controls, of_tested = conditioning(regression.basis @ others), conditioning(problem.columns)
    a_n = float(np.square(np.einsum("ij,ij->i", problem.tested, problem.tested)).sum() / k)
    length, df = regression.resid_norm, regression.df_resid
    if df == 0:  # the full model leaves no residuals, so the null model's give the variance
        length, df = problem.length, problem.df
    with np.errstate(all="ignore"):
        kappa, s, x_star = np.array(of_tested)
        p = len(positions)
        rate_a = (p**2 * kappa**4 * x_star**2 + 1) / (s * n)
        rate_b = (p * kappa**4 * np.square(length) / df + p) / (s * n)
        kappa, s, x_star = np.array(of_controls)
        validity = np.sqrt(k * q**3 * x_star**2 * kappa**6 / ((1 - a_n) ** 2 * s * n))
    leverages = regression.leverages()
    reported = of_tested if is_global else of_controls
    return dict(
        zip(("condition_number", "s", "x_star"), reported, strict=True),
        max_leverage=float(leverages.max()),
        controls_per_row=q / n,
        rank=k,
        a_n=a_n,
        effective_clusters=effective_units(problem.tested, units),
        treated_clusters=treated_units(fit.design.X[:, positions[0]], units) if p == 1 else None,
        A_n=float(rate_a),
        B_n=float(rate_b),
        detection_radius=float(np.sqrt(rate_b)),
        validity_rate=float(validity) if q else 0.0,
        _subject="all the slopes" if is_global else fit.names(positions, 4),
        _units=("clusters" if fit.flips_clusters else "rows", units.count),
        _leveraged=str(fit.design.index[leverages.argmax()]),
    )


def conditioning(matrix: Floats) -> tuple[float, float, float]:
    """Return the paper's kappa, s and x*, as `Diagnostics` defines them; NaN for a zero matrix."""
    lengths = column_norms(matrix)
    _, values, right = thin_svd(matrix / np.where(lengths > 0, lengths, 1.0))
    if not len(values):
        return np.nan, np.nan, np.nan
    singular = np.linalg.svd(values[:, None] * right * lengths, compute_uv=False)
    smallest, largest = float(singular[-1]), float(singular[0])
    kappa = largest / smallest if smallest else np.inf
    return kappa, smallest * smallest / len(matrix), float(np.abs(matrix).max())


def effective_units(tested: Floats, units: Units) -> float:
    """Return the effective number of units: one over the sum of squared partial leverages.

    This is Carter, Schnepel and Steigerwald's (2017) count, for uncorrelated errors.
    """
    leverages = units.sum(np.einsum("ij,ij->i", tested, tested))
    return float(leverages.sum() ** 2 / np.square(leverages).sum())
