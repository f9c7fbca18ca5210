"""What ``method="auto"`` chooses, and that the outcome has no say in it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.compat.release_0_3 import _flips_or_blocks
from invreg.core import auto
from invreg.core.options import PROJECTION

DID = {"formula": "y ~ d + x | unit + year", "cluster": "unit", "rng": 0, "n_resamples": 199}
ROWS = {"formula": "y ~ d + x", "rng": 0, "n_resamples": 199}


def panel(treated, units=20, seed=0):
    unit, year = np.divmod(np.arange(6 * units), 6)
    d, x = 1.0 * ((unit < treated) & (year > 2)), np.sin(np.arange(len(unit)) ** 2)
    y = np.random.default_rng(seed).standard_t(3, len(unit))
    return pd.DataFrame({"unit": unit, "year": year, "d": d, "x": x, "y": y})


def quietly(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return invreg.ols_test(data=data, **options).summary_frame("d")


@pytest.mark.parametrize(
    ("treated", "units", "method"),
    [(2, 20, "jackknife"), (3, 9, "jackknife"), (4, 20, "jackknife"), (17, 20, "jackknife")]
    + [(2, 4, "jackknife"), (5, 10, "jackknife"), (10, 20, "studentized")],
)
def test_it_gives_the_chosen_methods_numbers_for_any_outcome(treated, units, method):
    for seed in (0, 1):
        data = panel(treated, units, seed)
        data["y"] += 100 * seed * data.d
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            res = invreg.ols_test(data=data, method="auto", **DID)
            assert res.partial_test("d").method == method
        # Naming the invariance leaves out the permutations that may accompany the jackknife.
        alone = quietly(data, method="auto", invariance="sign", **DID)
        pd.testing.assert_frame_equal(alone, quietly(data, method=method, **DID))
        assert res.pvalues["d"] >= alone.pvalue["d"]


def test_the_summary_says_what_it_chose_and_a_pickle_keeps_that():
    res = invreg.ols_test(data=panel(3), method="auto", **DID)
    (line,) = [note for note in res.summary().content.notes if "chose" in note]
    assert "jackknife for d, as too few clusters" in line and "studentized test for x" in line
    again = pickle.loads(pickle.dumps(res))
    assert again._fit.runner.decisions()["choices"] == res._fit.runner.decisions()["choices"]
    assert (again.method, str(again.summary())) == ("auto", str(res.summary()))


def test_tests_that_share_no_draws_are_adjusted_by_holm():
    res = invreg.ols_test(data=panel(3), method="auto", **DID)
    assert list(res.adjusted_pvalues()) == pytest.approx(res.adjusted_pvalues(method="holm"))
    pd.testing.assert_frame_equal(res.conf_int(simultaneous=True), res.conf_int(0.025))


def test_a_lopsided_regressor_gets_either_unless_an_invariance_is_named():
    data = panel(8, 50).assign(y=lambda f: np.exp(f.y / 3))
    auto, either = quietly(data, method="auto", **ROWS), quietly(data, invariance="either", **ROWS)
    pd.testing.assert_frame_equal(auto, either)
    named = quietly(data, method="auto", invariance="sign", **ROWS)
    pd.testing.assert_frame_equal(named, quietly(data, **ROWS))
    assert not named.equals(either)
    res = invreg.ols_test(data=data, method="auto", **ROWS)
    assert res.pvalues.notna().all()  # permutations could not test the intercept
    assert "enough rows" in res.partial_test("x").notes[0]


def test_one_dominant_row_does_not_get_permutations():
    data = panel(0, 10).assign(d=lambda f: np.cos(np.arange(60)) + 4.0 * (f.index == 0))
    pd.testing.assert_frame_equal(quietly(data, method="auto", **ROWS), quietly(data, **ROWS))


def test_the_sampler_follows_the_size_unless_it_is_named():
    large, options = panel(100, 200), ROWS | {"method": "auto"}
    assert invreg.ols_test(data=large, **options).sampler == "subgroup"
    assert invreg.ols_test(data=large, sampler="independent", **options).sampler == "independent"
    assert invreg.ols_test(data=panel(10), **options).sampler == "independent"


def test_the_default_recommends_it_only_where_it_chooses_otherwise():
    def advice(treated):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return " ".join(invreg.ols_test(data=panel(treated), **DID).partial_test("d").notes)

    assert ["method='auto'" in advice(treated) for treated in (1, 3, 10)] == [False, True, False]


@pytest.mark.filterwarnings("ignore")
def test_every_entry_point_takes_it():
    data = panel(3).assign(z=lambda f: f.d, count=lambda f: f.y.abs().round())
    auto = {"method": "auto", "cluster": "unit", "n_resamples": 199, "rng": 0}
    plain = auto | {"method": "studentized"}
    iv = invreg.iv_test("y ~ 1 | unit + year | d ~ z", data, **auto)
    assert iv.guarantees["d"] == "normal-family"
    assert iv.partial_test("d").pvalue == pytest.approx(iv.pvalues["d"])
    many = invreg.ols_test_outcomes("~ d | unit + year", data, ["y", "x"], "d", **auto)
    assert many.table["pvalue"]["y"] == pytest.approx(iv.pvalues["d"])
    assert any("chose the worst-case jackknife" in note for note in many.notes)
    for call in (
        lambda options: invreg.glm_test("count ~ x", data, "poisson", **options).pvalues,
        lambda options: invreg.ols_test_sets("y ~ 1", data, {"s": ["x"]}, **options).table,
        lambda options: quietly(data, formula="y ~ d", **options | {"cluster": ["unit", "year"]}),
    ):
        assert call(auto).equals(call(plain))


def note_with_answer(notes):
    (note,) = [note for note in notes if "gives p =" in note]
    return note.replace("`", "")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("call", "formula", "treated", "units", "cause"),
    [
        (invreg.ols_test, "y ~ d | unit + year", 3, 20, "no power"),
        (invreg.ols_test, "y ~ d", 5, 5, "group has only"),
        (invreg.ols_test, "y ~ d | unit + year", 5, 10, "Take care"),
        (invreg.iv_test, "y ~ 1 | unit + year | d ~ z", 3, 20, "no power"),
        (invreg.glm_test, "event ~ d + C(year)", 3, 20, "Few treated"),
    ],
)
def test_the_default_quotes_its_answer_in_the_note_that_calls_for_it(
    call, formula, treated, units, cause
):
    data = panel(treated, units).assign(z=lambda f: f.d, event=lambda f: 1 * (f.y > 0))
    options = {"cluster": "unit", "rng": 0, "n_resamples": 199}
    default, auto = call(formula, data, **options), call(formula, data, method="auto", **options)
    low, high = auto.conf_int(0.04, "d").loc["d"]
    note = note_with_answer(default.summary("d", alpha=0.04).content.notes)
    assert cause in note and f"For d, method='auto' gives p = {auto.pvalues['d']:.3g}" in note
    assert f"96% confidence interval of [{low:.3g}, {high:.3g}]" in note
    shifted = auto.partial_test("d", value=0.5).pvalue
    assert f"p = {shifted:.3g}" in note_with_answer(default.partial_test("d", value=0.5).notes)
    assert "gives p =" not in str(auto.summary())


def test_a_sound_default_quotes_no_other_answer():
    assert "gives p =" not in str(invreg.ols_test(data=panel(10), **DID).summary()).replace(
        "\n", " "
    )


def test_a_program_that_asks_it_for_blocks_still_runs():
    expected = invreg.ols_test(data=panel(3), method="block-t", **DID).blocks("d")
    with pytest.warns(invreg.DataWarning, match="does not use them"):
        found = invreg.ols_test(data=panel(3), method="auto", **DID).blocks("d")
    pd.testing.assert_series_equal(found.estimates, expected.estimates)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sizes", [[100, 30, 10] + [10] * 9, [60, 5, 5] + [8] * 17])
def test_few_treated_clusters_of_unequal_sizes_get_the_jackknife_which_holds_its_level(sizes):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    d = 1.0 * (unit < 3)
    effects = 2 * rng.normal(size=(len(sizes), 2000))[unit] * d[:, None]
    outcomes = pd.DataFrame(rng.normal(size=effects.shape) + effects).add_prefix("y")
    data, options = outcomes.join(pd.DataFrame({"d": d, "unit": unit})), {"cluster": "unit"}
    found = invreg.ols_test_outcomes("~ d", data, list(outcomes), "d", method="auto", **options)
    assert set(found.table.guarantee) == {"normal-family"}
    assert np.mean(found.table.pvalue <= 0.05) < 0.065


def test_a_ratio_and_pairs_follow_the_coefficients_that_need_the_jackknife():
    data = panel(3).assign(arm=lambda f: f.unit.clip(upper=8) // 3, y=lambda f: f.y + 2 * f.x)
    res = invreg.ols_test("y ~ C(arm) + d + x", data, cluster="unit", method="auto", rng=0)
    for end in res.ratio("d", "x").conf_int():
        test = res.test(f"d = {float(end)} * x")
        assert (test.method, test.pvalue) == ("jackknife", pytest.approx(0.05, abs=1e-4))
    assert "Holm" in str(res.pairwise("C(arm)"))


@pytest.mark.filterwarnings("ignore")
def test_a_table_of_ratios_quotes_an_interval_of_ratios():
    data = panel(3).assign(event=lambda f: 1 * (f.y > 0))
    options = {"formula": "event ~ d | year", "data": data, "cluster": "unit", "rng": 0}
    low, high = invreg.glm_test(method="auto", **options).exponentiated().conf_int().loc["d"]
    notes = invreg.glm_test(**options).exponentiated().summary().content.notes
    assert any(f"of [{low:.3g}, {high:.3g}]." in note for note in notes)


@pytest.mark.filterwarnings("ignore")
def test_a_joint_test_keeps_flips_only_if_few_treated_clusters_are_one_level_of_many():
    def method(n_thin, n_wide, as_factor):
        data = panel(0, 40)
        is_marked = np.where(data.year < n_thin, data.unit < 4, data.unit >= 24)
        data["lead"] = (data.year + 1) * (is_marked & (data.year < n_thin + n_wide))
        dummies = [f"I(1 * (lead == {t + 1}))" for t in range(n_thin + n_wide)]
        terms = ["C(lead)"] if as_factor else dummies
        options = DID | {"formula": f"y ~ {' + '.join(terms)} | unit + year", "method": "auto"}
        return invreg.ols_test(data=data, **options).partial_test(terms).method

    assert method(3, 0, True) == method(1, 4, False) == "jackknife"
    assert method(1, 4, True) == "studentized"


@pytest.mark.filterwarnings("ignore")
def test_a_step_in_the_middle_of_a_series_holds_its_level():
    rng, data = np.random.default_rng(0), pd.DataFrame({"t": range(80), "y": np.sin(range(80))})
    data["d"] = 1.0 * (data.t >= 40)
    options = {"serial": "t", "method": "auto", "rng": 0}
    runner, split = invreg.ols_test("y ~ d", data, **options)._fit.hypothesis_for([1])
    test = runner.prepare(split, PROJECTION, keep_rows=True)
    errors = rng.normal(size=(4000, 80)) * (1 + 9 * data.d.to_numpy())
    assert np.mean(test.pvalues(errors) <= 0.05) < 0.06


def test_sound_flips_give_way_exactly_where_release_0_3_took_blocks():
    outcomes = set()
    for seed in range(120):
        rng = np.random.default_rng(seed)
        g = np.repeat(np.arange(14), 2 + rng.lognormal(1.5, 1.1, 14).astype(int))
        data = {"y": rng.normal(size=len(g)), "x": rng.normal(size=len(g)), "g": g}
        res = invreg.ols_test("y ~ x | g", data, cluster="g", method="auto", n_resamples=99, rng=0)
        runner, split = res._fit.hypothesis_for([0])
        flips = runner.parts[0].prepare(split, PROJECTION)
        power = auto.power_of_flips(flips)
        took_blocks = _flips_or_blocks(runner, split, False) in ("weak", "risky")
        is_sound = power > 0.05 and not auto._is_risky(flips, power)
        if took_blocks or is_sound:
            assert (res.partial_test("x").method == "jackknife") == took_blocks
            outcomes.add((took_blocks, is_sound))
    assert outcomes >= {(False, True), (True, True)}
