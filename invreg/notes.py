"""The notes under a summary: only what the reader can act on."""

import numpy as np

from invreg.coefficients import NOT_IDENTIFIED, CoefficientTests
from invreg.fit import Fit
from invreg.inference.diagnostics import effective_units, treated_units
from invreg.inference.validity import SATURATED

FEW_EFFECTIVE_CLUSTERS = 4
FEW_TREATED_CLUSTERS = 4
MANY_CONTROLS = 0.1  # as a share of the rows


def summary_notes(
    fit: Fit, tests: CoefficientTests, positions: list[int], alpha: float
) -> list[str]:
    """Return the notes for a table of these coefficients, which have been tested."""
    notes = [fit.perfect_fit_remark(), fit.centred_remark(), fit.small_group_remark(alpha)]
    if fit.is_wide:
        notes.append(
            "With more regressors than rows, single coefficients are not identified. Test groups "
            "of them with partial_test, or choose controls with double_selection."
        )
    for reason, affected in tests.reasons(positions, testable=False).items():
        if reason == NOT_IDENTIFIED and not fit.is_wide:
            notes.append(f"Not identified, being collinear or absorbed: {fit.names(affected)}.")
        elif reason not in (NOT_IDENTIFIED, SATURATED):
            notes.append(f"Not tested: {fit.names(affected)}. {reason}")
    powerless, doubtful = tests.remarks(positions)
    tested = [j for j in positions if tests.verdicts[j].testable]
    notes += [*powerless, *doubtful, *_shapes(fit, tests, tested, alpha)]
    notes += [*_few_clusters(fit, tested), _many_controls(fit, tests, tested)]
    return [note for note in notes if note]


def _shapes(fit: Fit, tests: CoefficientTests, tested: list[int], alpha: float) -> list[str]:
    sets = dict(zip(tested, tests.sets(tested, alpha), strict=True))
    shapes = {
        "Unbounded, as the test cannot reject arbitrarily distant values: the interval for {}.": [
            j for j, pieces in sets.items() if not np.isfinite(pieces).all()
        ],
        "The confidence set comes in pieces for {}; the interval spans them. See confidence_set.": [
            j for j, pieces in sets.items() if len(pieces) > 1
        ],
        "The test rejects every value for {}, so there is no interval.": [
            j for j, pieces in sets.items() if not pieces
        ],
    }
    return [text.format(fit.names(affected)) for text, affected in shapes.items() if affected]


def _few_clusters(fit: Fit, tested: list[int]) -> list[str]:
    units, space = fit.draws.units, fit.tester.reduced
    if fit.design.cluster is None or units.are_rows:
        return []
    few_treated, few_effective = [], []
    for j in tested:
        if j == fit.design.intercept:
            continue
        name, treated = fit.design.names[j], treated_units(fit.design.X[:, j], units)
        effective = effective_units(space.basis @ fit.split([j]).tested, space.draws.units)
        if treated is not None and treated <= FEW_TREATED_CLUSTERS and treated < units.count:
            few_treated.append(f"{name} ({treated})")
        elif effective < FEW_EFFECTIVE_CLUSTERS:
            few_effective.append(f"{name} ({effective:.1f})")
    return [
        f"Few {kind} clusters, of {units.count:,}: {', '.join(found[:6])}"
        f"{' and others' if found[6:] else ''}. Sign flips then have little power, and may miss "
        "their level."
        for kind, found in (("treated", few_treated), ("effective", few_effective))
        if found
    ]


def _many_controls(fit: Fit, tests: CoefficientTests, tested: list[int]) -> str | None:
    n = fit.regression.n_rows
    controls = n - fit.regression.df_resid - 1
    inexact = any(tests.verdicts[j].guarantee != "exact" for j in tested)
    if fit.options.method != "residual" or not inexact or controls <= max(MANY_CONTROLS * n, 2):
        return None
    return (
        f"With many controls ({controls:,} for {n:,} rows), method='residual' rejects too often. "
        "Use method='studentized'."
    )
