"""The rules on guarantees, and that every entry point goes through them."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from causaldata import organ_donations
from hypothesis import example, given, settings
from hypothesis import strategies as st

import invreg
from tests.samples import panel, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def fit(formula, data, **options):
    return invreg.ols_test(formula, data, **{"n_resamples": 99, "rng": 0} | options)


def answers(controls, tested, data, **options):
    """Return the (p-value, guarantee) of one null from each entry point that can test it."""
    res = fit(f"y ~ {controls} + {' + '.join(tested)}", data, **options)
    columns = res.design.X
    arrays = invreg.OLS(
        data.y,
        pd.DataFrame(columns, data.index, res.design.names),
        **{key: data[options[key]] for key in ("cluster", "absorb", "weights") if options.get(key)},
    ).fit(
        n_resamples=99, rng=0, **{k: options[k] for k in ("invariance", "method") if k in options}
    )
    tests = {
        "partial": res.partial_test(tested, statistic="projection"),
        "restrictions": res.test([f"{name} = 0" for name in tested]),
        "arrays": arrays.partial_test(tested, statistic="projection"),
    }
    found = {name: (test.pvalue, test.guarantee) for name, test in tests.items()}
    if options.get("method", "studentized") in ("studentized", "residual"):
        sets = invreg.ols_test_sets(
            f"y ~ {controls}",
            data,
            {"a": tested},
            statistic="projection",
            n_resamples=99,
            rng=0,
            **options,
        )
        found["sets"] = sets.table.pvalue["a"], sets.table.guarantee["a"]
    if len(tested) == 1 and not np.isnan(res.pvalues[tested[0]]):
        found["table"] = res.pvalues[tested[0]], res.guarantees[tested[0]]
        found["curve"] = res.pvalue_curve(tested[0], [0])[0], res.guarantees[tested[0]]
    elif len(tested) == 1:  # the table shows no p-value only if no test can give a real one
        pvalue, guarantee = found["partial"]
        assert np.isnan(pvalue) or guarantee in ("exact", "2-alpha")
    return found


def the_same(found):
    (pvalue, guarantee), *others = found.values()
    for other in others:
        np.testing.assert_equal(other, (pvalue, guarantee), err_msg=str(found))
    return pvalue, guarantee


@settings(max_examples=120)
@example(
    seed=186,
    controls="x3",
    tested=["one_g"],
    invariance="sign",
    method="studentized",
    cluster=None,
    absorb=None,
    weights=None,
)
@given(
    seed=st.integers(0, 10_000),
    controls=st.sampled_from(["1", "0", "x3", "x3 + x4", "0 + x3", "x3 + C(h)"]),
    tested=st.lists(
        st.sampled_from(["x1", "x2", "spike", "by_g", "one_g", "one_row"]),
        min_size=1,
        max_size=2,
        unique=True,
    ),
    invariance=st.sampled_from(["sign", "sign", "permutation", "both"]),
    method=st.sampled_from(["studentized", "studentized", "residual", "wild", "paired"]),
    cluster=st.sampled_from([None, "g"]),
    absorb=st.sampled_from([None, None, "k"]),
    weights=st.sampled_from([None, None, "w"]),
)
def test_every_entry_point_gives_the_same_answer(seed, controls, tested, **options):
    rng = np.random.default_rng(seed)
    data = sample(int(rng.integers(30, 70)), clusters=int(rng.integers(6, 12)), seed=seed)
    rows = np.arange(len(data))
    data = data.assign(h=rows % 3, k=rows // 2 % 4, spike=data.x1**5, one_row=1.0 * (rows == 5))
    data = data.assign(by_g=rng.standard_normal(12)[data.g], one_g=1.0 * (data.g == 0))
    the_same(answers(controls, tested, data, **options))


def one_treated_cluster():
    data = panel(units=30, years=8)
    return data.assign(**{f"e{t}": 1.0 * ((data.unit == 0) & (data.year == t)) for t in (5, 6, 7)})


@pytest.mark.parametrize("method", ["studentized", "residual", "wild"])
def test_one_treated_cluster_has_no_guarantee_jointly(method):
    options = {"absorb": ["unit", "year"], "cluster": "unit", "method": method}
    res = fit("y ~ e5 + e6 + e7", one_treated_cluster(), **options)
    assert res.pvalues.isna().all()
    for run in (
        res.global_test,
        lambda: res.partial_test(["e5", "e6"]),
        lambda: res.test("e5, e7"),
    ):
        with pytest.warns(invreg.ValidityWarning, match="randomization_test"):
            assert run().guarantee == "none"


def test_one_treated_cluster_with_one_dummy_has_no_p_value_anywhere():
    res = fit("y ~ e5", one_treated_cluster(), absorb=["unit", "year"], cluster="unit")
    assert np.isnan([res.pvalues.e5, res.global_pvalue, res.test("e5").pvalue]).all()
    assert "Global p-value" not in res.summary().as_text()


@pytest.mark.parametrize("absorb", [None, "year"])
def test_permutations_within_clusters_never_reject_a_cluster_level_column(absorb):
    data = panel(drop=0.2).assign(d=lambda f: f.unit % 2)
    data["y"] += 50 * data.d
    options = {"cluster": "unit", "invariance": "permutation", "absorb": absorb}
    assert the_same(answers("x1", ["d"], data, **options)) == (1, "exact")
    res = fit("y ~ x1 + d", data, **options)
    assert res.test("d + x1 = 0").pvalue == 1
    assert res.partial_test(["x1", "d"]).guarantee in (("none",) if absorb else ("exact",))


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ 0 + C(g > 3) + x1"])
def test_permutations_give_the_intercept_no_interval_however_it_is_coded(formula):
    res = fit(formula, sample(), invariance="permutation")
    test = res.test((np.eye(len(res.params))[:1], [0]))
    assert (test.pvalue, test.guarantee) == (1, "exact")
    with pytest.raises(invreg.InvregError, match="has an interval"):
        test.conf_int()


@pytest.mark.parametrize("method", ["studentized", "residual"])
def test_cluster_dummies_among_many_covariates(method):
    data, names = panel(units=10, years=12), [f"v{j}" for j in range(10)]
    data[names] = np.random.default_rng(0).standard_normal((120, 10))
    res = fit(f"y ~ x1 + C(unit) + {' + '.join(names)}", data, cluster="unit", method=method)
    assert res.partial_test(["C(unit)", *names]).guarantee == "none"


def test_a_one_sided_test_claims_only_the_null_value():
    x, errors = np.array([-1, 2, 0, 0, 5]), np.array([-1, -1, -2, 17, 12])

    def test(e, slope):
        res = fit("y ~ x", {"x": x, "y": slope * x + e}, invariance="permutation", n_resamples=200)
        return res.partial_test("x", alternative="greater")

    assert test(errors, 0).null_hypothesis == "x = 0, against x > 0"
    at_zero = [test(np.array(e), 0).pvalue for e in itertools.permutations(errors)]
    assert np.mean(np.array(at_zero) <= 0.05) <= 0.05


@pytest.mark.parametrize("rest", ["", " + x1", " * x1"])
def test_the_default_test_of_a_factor_ignores_its_reference_level(rest):
    data = sample(24).assign(f=np.repeat(np.arange(8), [6, 2, 2, 3, 3, 2, 4, 2]))
    tests = [fit(f"y ~ C(f, Treatment({level})){rest}", data).global_test() for level in (0, 1, 6)]
    for test in tests[1:]:
        np.testing.assert_allclose(test.null_distribution, tests[0].null_distribution)
        assert test.pvalue == tests[0].pvalue


def test_adaptive_ignores_the_order_of_rows_of_zeros():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((10, 4)) * (np.arange(10) % 3 > 0)[:, None], rng.standard_normal(10)
    orders = [rng.permutation(10) for _ in range(6)]
    tests = [invreg.OLS(y[rows], X[rows]).fit().global_test("adaptive") for rows in orders]
    np.testing.assert_allclose([test.statistic for test in tests], tests[0].statistic)


def test_adaptive_is_exact_under_rotations():
    class Rotations:
        def sample(self, n, rng):
            return rng.integers(40)

        def elements(self, n):
            return range(40)

        def apply(self, element, v):
            turns = np.exp(2j * np.pi * element * np.arange(1, 5) / 40)
            return (np.ascontiguousarray(v).view(complex) * turns).view(float)

    rng, group = np.random.default_rng(0), Rotations()
    for _ in range(4):
        X, errors = rng.standard_normal((8, 3)), rng.standard_cauchy(8)
        fits = [invreg.OLS(group.apply(g, errors), X).fit(invariance=group) for g in range(40)]
        pvalues = np.sort([res.global_test("adaptive").pvalue for res in fits])
        assert (pvalues >= np.arange(1, 41) / 40).all()


def test_dummies_and_absorbed_effects_agree_on_large_clusters():
    data = panel(units=60, years=300)
    dummies = fit("y ~ x1 + C(unit)", data, cluster="unit").partial_test("x1")
    absorbed = fit("y ~ x1", data, cluster="unit", absorb="unit").partial_test("x1")
    assert (dummies.guarantee, dummies.pvalue) == (absorbed.guarantee, absorbed.pvalue)
    assert dummies.guarantee == "exact"


def test_weighted_permutations_never_ask_for_an_intercept_that_is_there():
    guarantees = []
    for seed in range(60):
        res = fit("y ~ x1 + x2", sample(seed=seed), weights="w", invariance="permutation")
        assert "Include an intercept" not in " ".join(res.summary().content.notes)
        guarantees.append(res.guarantees.x1)
    assert set(guarantees) == {"asymptotic"}


@pytest.mark.parametrize(
    "options",
    [{}, {"invariance": "permutation"}, {"invariance": "permutation", "cluster": "State"}],
)
@pytest.mark.parametrize("effects", ["", " + C(State)"])
def test_a_treatment_within_one_level_is_flagged(effects, options):
    data = organ_donations.load_pandas().data
    data["d"] = 1.0 * ((data.State == "California") & (data.Quarter_Num > 3))
    absorb = ["Quarter"] + ["State"] * (not effects)
    res = fit("Rate ~ d" + effects, data, absorb=absorb, **options)
    with pytest.warns(invreg.ValidityWarning, match="only 1 of the 27 levels.*randomization_test"):
        res.partial_test("d")
    assert any("only 1 of the 27" in note for note in res.summary("d").content.notes)


@pytest.mark.parametrize(("effects", "absorb"), [("", "unit"), (" + C(unit)", None)])
def test_singletons_do_not_hide_a_small_group(effects, absorb):
    data = panel(units=24)
    data = data[(data.unit < 4) | (data.year == 0)].assign(y=lambda f: f.y + 100 * f.x1)
    with pytest.warns(invreg.SmallGroupWarning, match="only 16 elements"):
        res = fit("y ~ x1 + x2" + effects, data, absorb=absorb, cluster="unit", n_resamples=4999)
    assert res.partial_test("x1").pvalue == res.pvalues.x1 > 0.1


def test_a_discrete_outcome_is_not_told_exact_without_a_note():
    data = sample().assign(y=lambda f: 1 * (f.y > f.y.median()))
    res = fit("y ~ x1", data)
    assert res.global_test().guarantee == "exact"
    assert any("rarely symmetric" in note for note in res.global_test().notes)
    assert any("rarely symmetric" in note for note in res.summary().content.notes)
    assert any(
        "rarely symmetric" in note
        for note in invreg.ols_test_sets("y ~ 0", data, {"a": ["x1"]}).notes
    )
    assert not fit("y ~ x1", data, invariance="permutation").global_test().notes


def test_another_method_is_advised_only_where_it_runs():
    data = panel(units=24, years=10)
    rng = np.random.default_rng(0)
    data = data.assign(spike=rng.standard_normal(len(data)), count=rng.poisson(3, len(data)))
    data.loc[data.index[0], "spike"] = 60.0
    for res, is_offered in (
        (fit("y ~ spike", data), True),
        (fit("y ~ spike", data, cluster=["unit", "year"]), False),
        (invreg.glm_test("count ~ spike", data, "poisson", n_resamples=99, rng=0), False),
    ):
        with pytest.warns(invreg.ValidityWarning, match="twice as often") as caught:
            res.partial_test("spike")
        named = re.findall(r"method='(\w+)'", " ".join(str(w.message) for w in caught))
        assert bool(named) == is_offered
        for method in named:
            found = fit("y ~ spike", data, method=method).partial_test("spike")
            assert found.guarantee in ("exact", "normal-family") and 0 < found.pvalue <= 1
