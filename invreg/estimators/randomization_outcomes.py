"""Several outcomes of one experiment, tested on the same re-assignments."""

import numpy as np

from invreg._typing import Floats
from invreg.design import Experiment
from invreg.estimators.randomization import RandomizationEstimator, Settings
from invreg.estimators.randomization_setup import (
    checked_experiment,
    identified_fit,
    randomization_estimator,
)
from invreg.exceptions import InvregError
from invreg.inference import multiple
from invreg.inference.options import FitOptions


def outcome_estimators(
    experiment: Experiment,
    outcomes: dict[str, Floats],
    options: FitOptions,
    settings: Settings,
    lin: bool,
) -> dict[str, RandomizationEstimator]:
    """Fit each outcome on the rows that have it. Every draw re-assigns the units of all rows."""
    experiment, _, settings = checked_experiment(experiment, options, settings)
    found = {}
    for name, y in outcomes.items():
        if np.isnan(y).all():
            raise InvregError(f"The outcome {name!r} is missing in every row that is used.")
        own = experiment.on_rows(~np.isnan(y), name, y)
        try:
            found[name] = randomization_estimator(own, identified_fit(own, options), settings, lin)
        except InvregError as error:
            raise InvregError(f"On the rows that have {name!r}: {error}") from None
    return found


def share_draws(estimators: list[RandomizationEstimator], position: int) -> bool:
    """Tell whether the outcomes' draws line up, as they do unless the controls explained some."""
    matrix = estimators[0].rows_for([position])
    counts = [reading.draws.count for reading in estimators[0].readings(matrix)]
    return all(
        function.count >= count
        for one in estimators
        for function, count in zip(one.inverted(one.rows_for([position]))[0], counts, strict=True)
    )


def across_outcomes(
    estimators: list[RandomizationEstimator], position: int, pvalues: Floats
) -> tuple[Floats, Floats]:
    """Return one coefficient's max-T and min-P (Westfall and Young 1993).

    The outcomes that the arm does not change have one joint distribution over the draws, whatever
    it does to the others. So the family-wise error is held exactly.
    """
    if not share_draws(estimators, position):
        return multiple.holm_corrected(pvalues), multiple.holm_corrected(pvalues)
    tests = [one.inverted(one.rows_for([position]))[0] for one in estimators]
    readings = estimators[0].readings(estimators[0].rows_for([position]))
    max_t, min_p = pvalues.copy(), pvalues.copy()
    for reading, *functions in zip(readings, *tests, strict=True):
        statistics = [function.statistics(0.0) for function in functions]
        observed = np.concatenate([seen for seen, _ in statistics])
        null, enumerated = np.array([drawn for _, drawn in statistics]), reading.draws.enumerated
        if not reading.studentized:  # the scale counts the data as a draw, which keeps it exact
            scales = null.sum(axis=1) + observed * (not enumerated)
            scales[scales == 0] = 1.0
            observed, null = observed / scales, null / scales[:, None]
        max_t = np.maximum(max_t, multiple.step_down_max_t(observed, null, enumerated))
        min_p = np.maximum(min_p, multiple.step_down_min_p(observed, null, enumerated))
    return max_t, min_p
