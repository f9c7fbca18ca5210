"""Tests that the guard leaves to two or three units."""

import pickle

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.core.groups.signs import RotatedFlips, SignFlips

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def two_cohorts(effect=0.0, noise=1.0, seed=0):
    """The mean of the two effects gives half its weight to a cohort of two units."""
    unit, period = np.divmod(np.arange(120), 4)
    few, many = (unit < 2) & (period > 1), (unit >= 18) & (period > 1)
    errors = np.random.default_rng(seed).normal(size=120) * np.where(unit < 2, noise, 1)
    columns = {"d1": 1 * few, "d2": 1 * many, "y": effect * (few | many) + errors}
    return pd.DataFrame({"unit": unit, "period": period, **columns})


def fit(data, **options):
    options = {"n_resamples": 199, "rng": 0} | options
    return invreg.ols_test("y ~ d1 + d2 | unit + period", data, cluster="unit", **options)


@pytest.mark.parametrize("options", [{}, {"sampler": "subgroup"}, {"multipliers": "webb"}])
def test_a_huge_effect_is_found_and_the_assumption_is_stated(options):
    res = fit(two_cohorts(effect=60), n_resamples=999, **options)
    with pytest.warns(invreg.ValidityWarning, match="roughly normal"):
        found = res.test("d1 + d2 = 0")
    low, high = found.conf_int()
    assert found.pvalue < 0.05 and 90 < low < 120 < high < 150
    inside, outside = (res.test(f"d1 + d2 = {high + step}").pvalue for step in (-1e-4, 1e-4))
    assert outside <= 0.05 < inside
    assert pickle.loads(pickle.dumps(res)).test("d1 + d2 = 0").pvalue == found.pvalue


@pytest.mark.slow
def test_the_level_holds_however_noisy_the_rotated_units_are():
    tests = (fit(two_cohorts(0, 1000, s), rng=s).test("d1 + d2 = 0") for s in range(200))
    assert np.mean([test.pvalue <= 0.05 for test in tests]) < 0.08


def test_a_fit_of_an_earlier_release_keeps_its_flips(monkeypatch):
    res = fit(two_cohorts(effect=60), n_resamples=999)
    assert np.isfinite(res.test("d1 + d2 = 0").conf_int()).all()
    monkeypatch.setitem(vars(res._fit.options), "revision", 0)
    low, high = pickle.loads(pickle.dumps(res)).test("d1 + d2 = 0").conf_int()
    assert (low, high) == (-np.inf, np.inf)


def test_two_treated_clusters_still_have_no_power_and_say_so():
    res = invreg.ols_test("y ~ d1 | unit + period", two_cohorts(60), cluster="unit", rng=0)
    with pytest.warns(invreg.DegenerateTestWarning, match="no power"):
        assert res.test("d1 = 0").conf_int() == (-np.inf, np.inf)


def test_rotated_units_keep_their_signs_and_their_total_length():
    flips = SignFlips(20, None, 3, 500)
    rotated = RotatedFlips(flips, np.array([2, 7, 11]))
    signs, multipliers = flips.signs(0, 500), rotated.signs(0, 500)
    assert np.array_equal(np.sign(multipliers), signs)
    assert list(np.flatnonzero((multipliers != signs).any(axis=0))) == [2, 7, 11]
    assert np.square(multipliers).sum(axis=1) == pytest.approx(20)
    assert np.array_equal(rotated.window(100, 300).signs(5, 50), multipliers[105:150])


def test_ties_that_the_weights_would_break_give_no_absurd_interval():
    """Flips alone gave three treated clusters of ten an interval thousands of errors wide."""
    unit, period = np.divmod(np.arange(40), 4)
    data = {"unit": unit, "period": period, "d": 1 * ((unit < 3) & (period > 1))}
    data["y"] = np.random.default_rng(0).normal(size=40)
    low, high = (
        invreg.ols_test("y ~ d | unit + period", data, cluster="unit", rng=0).conf_int().loc["d"]
    )
    assert -10 < low < high < 10
