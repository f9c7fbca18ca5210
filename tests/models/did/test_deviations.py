"""The jackknife of `did_test`, against fits that leave a unit out and against least squares."""

import numpy as np
import pytest

import invreg
from invreg.models.did.deviations import AverageEffect
from invreg.models.did.effect_tests import choose_test
from tests.models.did.test_api import CS, did, staggered

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


@pytest.mark.parametrize(("formula", "estimator"), [("y ~ d + x", "imputation"), ("y ~ d", CS)])
@pytest.mark.parametrize("term", ["d", "event_time[1]", "event_time[-2]", "cohort[4]"])
def test_deviations_are_those_of_fits_without_a_unit(formula, estimator, term):
    data, options = staggered([4, 4, 5, 5], 30), {"estimator": estimator, "weights": "w"}
    res = did(data, formula, **options)
    hypothesis = res._estimator.hypothesis_for(res.design.names.index(term))
    estimate = AverageEffect(hypothesis.effects, hypothesis.aggregation, hypothesis.contrast, False)
    found = estimate.deviations((data.y * np.sqrt(data.w)).to_numpy()[None])[0]
    without = [did(data[data.unit != c], formula, **options).params[term] for c in range(30)]
    expected, large = res.params[term] - np.array(without), estimate.largest_changes()[0]
    assert 2 <= len(large) < 30 and found[large] == pytest.approx(expected[large])
    # The other units' deviations are right to first order.
    small = np.delete(np.array([found, expected]), large, axis=1)
    assert np.linalg.norm(small[0] - small[1]) < 0.2 * np.linalg.norm(small[1])


@pytest.mark.parametrize("n_units", [8, 40])
def test_one_cohort_gets_the_answer_of_least_squares(n_units):
    data = staggered([4] * 3, n_units)
    expected = invreg.ols_test("y ~ d | unit + time", data, cluster="unit", method="jackknife")
    found = did(data, method="jackknife")
    assert found.summary_frame().to_numpy() == pytest.approx(expected.summary_frame().to_numpy())


@pytest.mark.parametrize(("n_treated", "weight"), [(2, 10), (3, 10), (5, 10), (8, 40)])
def test_a_heavy_unit_may_be_noisy_and_have_its_own_effect(n_treated, weight):
    data, rng = staggered([4] * n_treated, 30), np.random.default_rng(0)
    is_heavy, d = data.unit.to_numpy() == 0, data.d.to_numpy()
    weights = np.where(is_heavy, weight, 1.0)
    test = choose_test(did(data, weights=weights)._estimator.hypothesis_for(0))
    errors = rng.normal(size=(1500, len(data))) * np.where(is_heavy, 3, 1)
    unequal = d * (is_heavy - np.average(is_heavy, weights=d * weights))
    assert max(np.mean(test.pvalues(errors + gap * unequal) <= 0.05) for gap in (0, 2, 4)) <= 0.075


def test_a_single_treated_unit_is_refused_by_name():
    res = did(staggered([4]), method="jackknife")
    assert np.isnan(res.pvalue) and "two treated clusters" in " ".join(res.summary().content.notes)
