from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

import invreg
from invreg.core.groups import base, make_draws
from invreg.core.groups.signs import ChosenFlips, SignFlips
from tests.samples import INVARIANCES, METHODS, sample

CLUSTERS = np.array([0, 1, 0, 1, 0])


def images(draws):
    moved = draws.transform(np.arange(1.0, draws.n_rows + 1)[None], 0, draws.count)[0]
    return [tuple(row) for row in moved]


@pytest.mark.parametrize(
    ("invariance", "clusters", "size"),
    [
        ("sign", None, 32),
        ("sign", CLUSTERS, 4),
        ("permutation", None, 120),
        ("permutation", CLUSTERS, 12),
        ("both", None, 3840),
        ("both", CLUSTERS, 48),
    ],
)
def test_small_groups_are_enumerated_and_sampled_uniformly(invariance, clusters, size):
    whole = make_draws(invariance, 5, clusters, 0, size - 1)
    assert whole.enumerated
    assert len(set(images(whole))) == whole.count == size
    if clusters is not None:
        moved = np.array(images(whole))
        assert (clusters[np.abs(moved).astype(int) - 1] == clusters).all()
        assert (np.sign(moved[:, 0]) == np.sign(moved[:, 2])).all()
    counts = Counter()
    for seed in range(20):
        counts.update(images(make_draws(invariance, 5, clusters, seed, size - 2)))
    assert set(counts) <= set(images(whole))
    assert chisquare([counts[image] for image in images(whole)]).pvalue > 0.001


def test_long_shuffles_stay_within_clusters():
    clusters = np.arange(40_000) % 3
    moved = np.array(images(make_draws("permutation", 40_000, clusters, 0, 2))).astype(int) - 1
    assert (np.sort(moved) == np.arange(40_000)).all()
    assert (clusters[moved] == clusters).all()
    assert abs(np.corrcoef(moved)[0, 1]) < 0.02


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_neither_block_size_nor_order_of_calls_matters(invariance, method, monkeypatch):
    def fit():
        options = {"invariance": invariance, "method": method, "n_resamples": 99, "rng": 5}
        return invreg.ols_test("y ~ x1 + x2", sample(1100), **options)

    first = fit()
    expected = first.summary_frame(), first.global_pvalue, first.partial_test("x2").pvalue
    monkeypatch.setattr(base, "BLOCK_CELLS", 700)
    second = fit()
    assert second.partial_test("x2").pvalue == expected[2]
    second.conf_int(terms="x2")
    assert second.global_pvalue == expected[1]
    np.testing.assert_array_equal(second.pvalues, expected[0].pvalue)
    np.testing.assert_allclose(second.summary_frame(), expected[0], rtol=1e-10)


def test_seeds():
    def fit(rng):
        return invreg.ols_test("y ~ x1 + x2", sample(), n_resamples=999, rng=rng)

    before = np.random.get_state()[1].copy()  # noqa: NPY002
    res = fit(None)
    assert str(res.seed) in res.summary().as_text()
    assert fit(res.seed).summary_frame().equals(res.summary_frame())
    assert fit(None).seed != res.seed
    assert fit(np.random.default_rng(1)).seed == fit(np.random.default_rng(1)).seed
    assert not fit(1).conf_int().equals(fit(2).conf_int())
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


class Flips:
    description = "my errors are symmetric"

    def sample(self, n, rng):
        return rng.choice([-1, 1], n)

    def apply(self, element, v):
        return element * v


class ListedFlips(Flips):
    def elements(self, n):
        return (1 - 2 * (number >> np.arange(n) & 1) for number in range(2**n))


@pytest.mark.filterwarnings("ignore::invreg.DegenerateTestWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_users_group_equals_the_built_in_one(method):
    data = sample(9, 3)
    own = invreg.ols_test("y ~ x1 + x2", data, invariance=ListedFlips(), method=method)
    built_in = invreg.ols_test("y ~ x1 + x2", data, method=method)
    np.testing.assert_allclose(own.summary_frame(), built_in.summary_frame(), rtol=1e-8)
    assert "my errors are symmetric" in own.summary().as_text()


def test_a_sampled_group_is_reproducible_and_claims_only_what_is_known():
    def fit(formula):
        return invreg.ols_test(formula, sample(), invariance=Flips(), n_resamples=99, rng=0)

    assert fit("y ~ x1 + x2").pvalues.equals(fit("y ~ x1 + x2").pvalues)
    assert fit("y ~ x1 + x2").partial_test("x1").guarantee == "none"
    assert fit("y ~ 0 + x1 + x2").global_test().guarantee == "exact"


@pytest.mark.parametrize(
    ("member", "replacement", "message"),
    [
        ("apply", lambda element, v: 2 * v, "keep lengths"),
        ("apply", lambda element, v: np.abs(v), "linear"),
        ("apply", lambda element, v: v[1:], "one value for each"),
        ("elements", lambda n: [-np.ones(n)], "leave out the identity"),
    ],
)
def test_a_faulty_group_is_refused(member, replacement, message):
    group = Flips()
    setattr(group, member, replacement)
    with pytest.raises(invreg.InvregError, match=message):
        invreg.ols_test("y ~ x1", sample(), invariance=group)


@pytest.mark.parametrize("n_units", [2001, 2111, 33_000])
def test_sums_from_tables_are_those_of_the_signs(n_units):
    draws = SignFlips(n_units, None, 3, 5001 if n_units < 3000 else 2000)
    terms = np.random.default_rng(0).standard_normal((2, n_units))
    sums = np.hstack([part for _, _, part in draws.sums(terms)])
    numbers = np.array([0, 1, 700, draws.count - 1])
    signs = np.vstack([draws.signs(i, i + 1) for i in numbers.tolist()])
    assert sums[:, numbers] == pytest.approx(terms @ signs.T, rel=1e-10)
    assert np.array_equal(ChosenFlips(draws, numbers).signs(0, 4), signs)
