import numpy as np
import pytest

import invreg
from invreg.core.groups import make_draws
from tests.samples import METHODS, assert_rate, sample


def elements(invariance, n, count):
    draws = make_draws(invariance, n, None, 0, count, sampler="subgroup")
    assert draws.sampler == "subgroup"
    return draws, draws.transform(np.arange(1.0, n + 1)[None], 0, count)[0]


@pytest.mark.parametrize("n", [20, 300])
def test_the_flips_and_the_identity_are_a_group_whose_sums_are_right(n):
    draws, moved = elements("sign", n, 63)
    signs = np.vstack([np.ones(n), np.sign(moved)])
    assert {(a * b).tobytes() for a in signs for b in signs} == {row.tobytes() for row in signs}
    terms = np.random.default_rng(0).standard_normal((3, n))
    assert np.hstack([sums for *_, sums in draws.sums(terms)]) == pytest.approx(terms @ signs[1:].T)


@pytest.mark.parametrize(
    ("invariance", "formula"), [("sign", "y ~ 0 + x1"), ("permutation", "y ~ x1")]
)
def test_exact_over_the_subgroups_orbit(invariance, formula):
    data, errors = sample(32), np.random.default_rng(1).standard_cauchy(32)
    draws, _ = elements(invariance, 32, 31)
    options = {"invariance": invariance, "n_resamples": 31, "rng": 0, "sampler": "subgroup"}
    tests = [
        invreg.ols_test(formula, data.assign(y=y), **options).partial_test(
            "x1", alternative="greater"
        )
        for y in [errors, *draws.transform(errors[None], 0, 31)[0]]
    ]
    assert {test.guarantee for test in tests} == {"exact"}
    assert sorted(32 * test.pvalue for test in tests) == list(range(1, 33))


def test_part_of_a_subgroup_holds_the_level():
    data, rng = sample(30), np.random.default_rng(2)
    options = {"n_resamples": 19, "sampler": "subgroup"}
    pvalues = [
        invreg.OLS(data.x2 * rng.standard_cauchy(30), data.x1)
        .fit(rng=seed, **options)
        .partial_test("x1")
        .pvalue
        for seed in range(600)
    ]
    assert_rate(np.array(pvalues) <= 0.25, 0.25, 0.25)


@pytest.mark.parametrize("invariance", ["sign", "permutation"])
def test_the_fast_sums_give_the_statistic_of_each_element(invariance):
    data = sample(700)
    res = invreg.ols_test(
        "y ~ x1 + x2", data, invariance=invariance, sampler="subgroup", n_resamples=40, guard=False
    )
    Z, draws = np.column_stack([np.ones(700), data.x2]), res._fit.draws
    M = np.eye(700) - Z @ np.linalg.pinv(Z)
    x, inflate = M @ data.x1, np.diag(M) ** -0.5
    moved = draws.transform((inflate * (M @ data.y))[None], 0, 40)[0]
    expected = np.square(moved @ x) / np.square(moved @ M * x * inflate).sum(axis=1)
    assert res.partial_test("x1").null_distribution == pytest.approx(expected)


@pytest.mark.parametrize("method", METHODS)
def test_pvalues_and_intervals_agree_with_independent_draws(method):
    tables = [
        invreg.ols_test(
            "y ~ x1 + x2", sample(200, 40), cluster="g", method=method, sampler=sampler, rng=0
        ).summary_frame("x2")
        for sampler in ("independent", "subgroup")
    ]
    assert tables[1].to_numpy() == pytest.approx(tables[0].to_numpy(), abs=0.025)


def test_the_summary_records_the_sampler():
    assert "subgroup" in invreg.ols_test("y ~ x1", sample(), sampler="subgroup").summary().as_text()
    with pytest.raises(invreg.InvregError, match="more rows than draws"):
        invreg.ols_test("y ~ x1", sample(), sampler="subgroup", invariance="permutation")
