import copy
import dataclasses
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import invreg
from invreg.core.groups.signs import SignFlips
from tests.samples import panel, sample


def fit(formula="y ~ x1 + x2 + x3", data=None, **options):
    options = {"n_resamples": 199, "rng": 0} | options
    return invreg.ols_test(formula, sample() if data is None else data, **options)


@pytest.mark.parametrize(
    ("formula", "n", "options", "of_global", "of_x1"),
    [
        ("y ~ x1 + x2", 30, {}, "exact", "asymptotic"),
        ("y ~ x1 + x2", 29, {}, "asymptotic", "asymptotic"),
        ("y ~ x1 + x2", 60, {"cluster": "g"}, "asymptotic", "asymptotic"),
        ("y ~ 0 + x1", 20, {}, "exact", "exact"),
        ("y ~ x1", 20, {"invariance": "permutation"}, "exact", "exact"),
        ("y ~ x1 + x2", 20, {"invariance": "permutation"}, "exact", "asymptotic"),
        ("y ~ x1", 20, {"invariance": "both"}, "asymptotic", "asymptotic"),
        ("y ~ x1", 40, {"cluster": "g", "absorb": "g"}, "exact", "exact"),
        ("y ~ x1", 40, {"absorb": "g"}, "asymptotic", "asymptotic"),
        ("y ~ x1", 40, {"invariance": "permutation", "weights": "w"}, "asymptotic", "asymptotic"),
        ("y ~ x1 + x2", 25, {"method": "paired"}, "2-alpha", "2-alpha"),
    ],
)
@pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
def test_guarantees(formula, n, options, of_global, of_x1):
    res = fit(formula, sample(n), **options)
    assert res.global_test().guarantee == of_global
    assert res.partial_test("x1").guarantee == res.guarantees["x1"] == of_x1


def test_exact_can_be_forced_or_declined():
    assert fit(data=sample(20)).global_test(exact=True).guarantee == "exact"
    res = fit()
    assert res.global_test(exact=False).pvalue == res.partial_test(["x1", "x2", "x3"]).pvalue
    for refused in (
        lambda: res.global_test("max", exact=True),
        lambda: fit(absorb="g").global_test(exact=True),
    ):
        with pytest.raises(invreg.InvregError, match="exact"):
            refused()


def test_permutations_within_clusters_that_are_not_absorbed():
    data = panel(units=20)
    res = fit("y ~ x1 + x2", data, invariance="permutation", cluster="unit")
    with pytest.warns(invreg.ValidityWarning, match="absorb the clusters"):
        assert res.partial_test("x1").guarantee == "none"
    with pytest.warns(invreg.DegenerateTestWarning, match="constant among"):
        assert res.partial_test("Intercept").pvalue == 1


def test_cluster_dummies_cannot_be_tested_by_flipping_clusters():
    res = fit("y ~ x1 + C(unit)", panel(), cluster="unit", method="residual")
    assert list(res.pvalues.dropna().index) == ["x1"]
    with pytest.warns(invreg.ValidityWarning, match="Absorb those effects"):
        assert res.partial_test("C(unit)").guarantee == "none"


def test_hand_centred_data_warn():
    with pytest.warns(invreg.ValidityWarning, match="add an intercept"):
        fit("y ~ 0 + x1", sample() - sample().mean())


@pytest.mark.parametrize(
    ("clusters", "n_resamples", "message"), [(5, 999, "only 32 elements"), (20, 18, "18 draws")]
)
def test_five_percent_out_of_reach(clusters, n_resamples, message):
    with pytest.warns(invreg.SmallGroupWarning, match=message):
        fit(data=sample(40, clusters), cluster="g", n_resamples=n_resamples)


def test_an_ordinary_fit_neither_warns_nor_adds_notes():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(data=sample(200, 50), cluster="g").summary().content.notes == ()


def test_paired_says_when_it_has_no_power():
    X = np.random.default_rng(0).standard_normal((30, 17))
    res = invreg.OLS(X[:, 0] * 10 + X[:, -1], X[:, :-1]).fit(method="paired", n_resamples=99, rng=0)
    with pytest.warns(invreg.DegenerateTestWarning, match="no power.*studentized"):
        assert res.partial_test("x1").pvalue == 1


def test_notes_to_act_on():
    data = panel(units=30).assign(treated=lambda d: (d.unit < 2) & (d.year > 2))
    res = fit("y ~ treated", data, absorb=["unit", "year"], cluster="unit")
    assert "Few treated clusters, of 30: treated[T.True] (2)" in res.summary().content.notes[-1]
    residual = fit("y ~ x1", data, absorb="unit", method="residual")
    assert "many controls (30 for 180 rows)" in residual.summary().content.notes[-1]


def test_a_callable_gets_residuals_and_tested_columns():
    res = fit(method="residual")

    def projection(v, X):
        return np.sum((X @ np.linalg.lstsq(X, v, rcond=None)[0]) ** 2)

    own, built_in = (res.partial_test(["x1", "x2"], statistic=s) for s in (projection, "auto"))
    np.testing.assert_allclose(own.null_distribution, built_in.null_distribution)
    assert (own.pvalue, own.guarantee) == (built_in.pvalue, "none")
    with pytest.warns(invreg.DegenerateTestWarning, match="every draw ties"):
        assert res.partial_test("x1", statistic=lambda v, X: v @ v).pvalue == 1


@pytest.mark.parametrize("method", ["studentized", "residual", "wild", "paired"])
def test_restrictions_equal_a_reparametrised_model(method):
    data = sample(80)
    res = fit(data=data, method=method)
    other = fit("y ~ x1 + I(x1 + x2) + x3", data, method=method)  # x1 now measures b1 - b2
    single = res.test("2*x1 - 2*x2 = 1")
    assert single.pvalue == other.partial_test("x1", 0.5).pvalue
    assert single.estimate == pytest.approx(2 * other.params["x1"])
    np.testing.assert_allclose(single.conf_int(0.1), 2 * other.conf_int(0.1).loc["x1"])
    joint = other.partial_test(["x1", "x3"], {"x3": -1, "x1": 0}).pvalue
    R = [[0, 1, -1, 0], [0, 0, 0, 1], [0, 1, -1, 1]]
    assert res.test("x1 = x2, x3 = -1").pvalue == res.test((R, [0, -1, -1])).pvalue == joint
    assert res.test("x1 = x2, x2 = x1").conf_int() == res.test("x1 = x2").conf_int()


def test_restrictions_on_columns_of_very_different_scale():
    data = sample().assign(x1=lambda d: d.x1 * 1e12)
    res = fit(data=data)
    assert res.test("x1 = x2, x1 + x2 = 0").pvalue == fit().partial_test(["x1", "x2"]).pvalue


@pytest.mark.peer
@pytest.mark.parametrize("term", ["value", "capital"])
@pytest.mark.filterwarnings("ignore:2\\^G")
def test_wild_equals_wildboottest_but_for_the_two_ties(grunfeld, term):
    from wildboottest.wildboottest import wildboottest

    formula, firms = "invest ~ value + capital", grunfeld.firm.factorize()[0]
    theirs = wildboottest(smf.ols(formula, grunfeld), 9999, firms, term, show=False, parallel=False)
    ours = fit(formula, grunfeld, cluster="firm", method="wild", n_resamples=9999).partial_test(
        term
    )
    strictly = np.sum(ours.null_distribution > ours.statistic * (1 + 1e-9))
    assert ours.pvalue * 2048 == strictly + 2
    # Rounding decides whether wildboottest's strict comparison counts the ties.
    assert theirs["p-value"].iloc[0] * 2048 in (strictly, strictly + 2)
    correction = 11 / 10 * 219 / 217
    assert np.square(theirs["statistic"].iloc[0]) * correction == pytest.approx(ours.statistic)


def test_max_t_equals_the_step_down_by_hand():
    res = fit()
    tests = {name: res.partial_test(name) for name in res.params.index}
    order = sorted(tests, key=lambda name: -tests[name].statistic)
    expected, floor = {}, 0
    for step, name in enumerate(order):
        largest = np.max([tests[other].null_distribution for other in order[step:]], axis=0)
        floor = expected[name] = max(floor, (1 + np.sum(largest >= tests[name].statistic)) / 200)
    assert res.adjusted_pvalues().to_dict() == expected
    holm = multipletests(res.pvalues[["x1", "x2"]], method="holm")[1]
    np.testing.assert_array_equal(res.adjusted_pvalues(["x1", "x2"], "holm"), holm)


def test_diagnostics_by_hand():
    data = sample()
    X, n = data[["x1", "x2", "x3"]].to_numpy(), 40
    res = fit("y ~ 0 + x1 + x2 + x3", data, cluster="g")
    d, found = np.linalg.svd(X)[1], res.diagnostics()
    kappa, s, hat = d[0] / d[-1], d[-1] ** 2 / n, X @ np.linalg.pinv(X)
    rate = (3 * kappa**4 * np.sum(res.resid**2) / 37 + 3) / (s * n)
    expected = {
        "condition_number": kappa,
        "s": s,
        "x_star": np.abs(X).max(),
        "max_leverage": hat.diagonal().max(),
        "a_n": np.sum(hat.diagonal() ** 2) / 3,
        "A_n": (9 * kappa**4 * np.abs(X).max() ** 2 + 1) / (s * n),
        "B_n": rate,
        "detection_radius": rate**0.5,
    }
    assert found.to_series()[list(expected)].to_dict() == pytest.approx(expected)
    partial = res.diagnostics("x1")
    shares = (smf.ols("x1 ~ 0 + x2 + x3", data).fit().resid ** 2).groupby(data.g).sum()
    assert partial.effective_clusters == pytest.approx(shares.sum() ** 2 / np.sum(shares**2))
    assert partial.condition_number == pytest.approx(np.linalg.cond(X[:, 1:]))
    assert (partial.rank, partial.controls_per_row) == (1, 2 / 40)
    assert "not bounds" in repr(partial)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda r: pickle.loads(pickle.dumps(r))]
)
def test_results_survive_copying(clone):
    def local(values):
        return values**2

    res = invreg.ols_test("y ~ local(x1) + x2", panel(), absorb="year", cluster="unit", weights="w")
    text, test = res.summary().as_text(), res.test("x2 = 1")
    assert clone(res).summary().as_text() == text
    assert clone(res).partial_test("x2", 0.3).pvalue == res.partial_test("x2", 0.3).pvalue
    assert clone(test).conf_int() == test.conf_int()


def test_a_stored_result_of_format_1_opens():
    import pandas as pd

    cluster = {"name": "g", "codes": np.arange(8), "n_levels": 8}
    design = {
        "y": np.arange(1.0, 9),
        "X": np.ones((8, 1)),
        "outcome": "y",
        "names": ("Intercept",),
        "terms": {"Intercept": (0,)},
        "intercept": 0,
        "index": pd.RangeIndex(8),
        "formula": "y ~ 1",
        "cluster": cluster,
        "absorbed": [],
        "weights": None,
        "weights_name": None,
        "dropped": {},
    }
    options = {
        "invariance": "sign",
        "method": "wild",
        "n_resamples": 999,
        "seed": 1,
        "n_jobs": None,
    }
    res = invreg.results.OLSResults.__new__(invreg.OLSResults)
    res.__setstate__({"format": 1, "design": design, "options": options})
    assert res.pvalues["Intercept"] == 2 / 256
    with pytest.raises(invreg.InvregError, match="newer invreg"):
        res.__setstate__({"format": 99})


def test_work_is_lazy_and_kept_and_cannot_be_changed(monkeypatch):
    passes, original = [], SignFlips.sums
    monkeypatch.setattr(SignFlips, "sums", lambda *a: passes.append(1) or original(*a))
    res = fit()
    assert not passes
    text, test, count = res.summary().as_text(), res.global_test(), len(passes)
    for table in (res.params, res.pvalues, res.conf_int(0.2), res.resid):
        table.iloc[:] = 0
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.pvalue = 0
    with pytest.raises(ValueError, match="read-only"):
        test.null_distribution[0] = 0
    assert res.summary().as_text() == text
    assert len(passes) == count > 0


def test_statsmodels_attributes_say_what_to_use():
    with pytest.raises(AttributeError, match="conf_int"):
        _ = fit().cov_params
    assert not hasattr(fit(), "nonsense")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: fit(invariance="signs"), "'sign', 'permutation', 'both'"),
        (lambda r: fit(invariance=object()), "`sample` and `apply`"),
        (lambda r: fit(method="boot"), "'studentized'"),
        (lambda r: fit(n_resamples=0), "at least 1"),
        (lambda r: fit(n_resamples=10**12), "limit of 100,000,000"),
        (lambda r: fit(rng=-1), "`rng`"),
        (lambda r: fit(n_jobs=0), "`n_jobs`"),
        (lambda r: fit(clusters="g"), "Did you mean `cluster`"),
        (lambda r: r.conf_int(alpha=95), "between 0 and 1"),
        (lambda r: r.summary(alpha=np.nan), "between 0 and 1"),
        (lambda r: r.partial_test("x11"), "Did you mean 'x1'"),
        (lambda r: r.partial_test([]), "empty"),
        (lambda r: r.partial_test("x1", value=[1, 2]), "one for each"),
        (lambda r: r.partial_test("x1", value=np.inf), "finite"),
        (lambda r: r.partial_test("x1", alternative="larger"), "'greater'"),
        (lambda r: r.partial_test(["x1", "x2"], alternative="less"), "one coefficient"),
        (lambda r: r.partial_test("x1", statistic="F"), "'projection'"),
        (lambda r: r.partial_test("x1", statistic=lambda v, X: v), "one real number"),
        (lambda r: r.global_test(ridge=-1), "at least 0"),
        (lambda r: r.global_test("max", ridge=1), "leave it out"),
        (lambda r: r.global_test("ridge", reselect=False), "selects columns"),
        (lambda r: fit(method="wild").partial_test("x1", statistic="max"), "only statistic"),
        (lambda r: fit("y ~ 1").global_test(), "only an intercept"),
        (lambda r: r.test("x1 = 0, x2 = 1, x1 = x2"), "contradictory"),
        (lambda r: r.test("x1 = x1"), "nothing to test"),
        (lambda r: r.test("x1 * x2 = 0"), "linear"),
        (lambda r: r.test(([[1, 0]], [0])), "4 coefficients"),
        (lambda r: r.test("x1 = 0, x2 = 0").conf_int(), "single"),
        (lambda r: r.adjusted_pvalues(method="best"), "'maxT'"),
        (lambda r: fit(method="paired").adjusted_pvalues(), "holm"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(invreg.InvregError, match=message):
        call(fit())


def test_importing_loads_no_slow_package():
    slow = {"statsmodels", "sklearn", "matplotlib", "joblib", "pooch", "tqdm", "scipy.stats"}
    code = f"import sys, invreg; sys.exit(', '.join({slow} & set(sys.modules)) or None)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b""
