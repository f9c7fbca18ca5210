"""No answer of the jackknife depends on which of a factor's levels is the reference."""

import numpy as np
import pandas as pd
import pytest
import scipy.linalg

import invreg

pytestmark = pytest.mark.filterwarnings("ignore")
# Each spelling makes another arm the reference.
SPELLINGS = ("abc", "bac", "bca")


def trial(seed, counts, spelling):
    """Three arms of whole clusters, whose sizes differ and whose shocks are skewed."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(sum(counts)), 2 * rng.integers(3, 15, sum(counts)))
    arm, post = np.repeat([0, 1, 2], counts)[unit], np.arange(len(unit)) % 2
    shocks = rng.exponential(size=(sum(counts), 2))[unit, post]
    y = 1.5 * (arm == 0) * (1 + post) + shocks + rng.normal(size=len(unit))
    columns = {"unit": unit, "post": post, "x": rng.normal(size=len(unit)), "y": y}
    return pd.DataFrame(columns | {"arm": np.array(list(spelling))[arm]})


def fits(formula, seed, counts):
    for spelling in SPELLINGS:
        data = trial(seed, counts, spelling)
        yield spelling, invreg.ols_test(formula, data, cluster="unit", method="auto", rng=0)


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ arm + x"])
@pytest.mark.parametrize("seed", range(4))
def test_pairs_and_the_joint_test_ignore_the_reference(formula, seed):
    found = []
    for (first, second, third), res in fits(formula, seed, (2, 3, 7)):
        pairs = res.pairwise("arm").pvalues.rename(lambda name: frozenset(name.split(" - ")))
        wanted = (first, second), (first, third), (second, third)
        found.append([res.partial_test("arm").pvalue, *(pairs[frozenset(p)] for p in wanted)])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_the_arms_changes_over_time_ignore_the_reference(seed):
    found = []
    for spelling, res in fits("y ~ arm * post + x", seed, (2, 3, 7)):
        weights = pd.Series(0.0, res.params.index)
        for label, weight in zip(spelling[:2], (1, -1), strict=True):
            if label != "a":
                weights[f"arm[T.{label}]:post"] = weight
        found.append(
            [res.test(weights.to_numpy()[None]).pvalue, res.partial_test("arm:post").pvalue]
        )
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)


def test_a_factor_is_tested_against_its_largest_level_or_against_all_that_tie():
    data = trial(0, (2, 3, 7), "abc").assign(y=lambda f: f.y + 3 * (f.arm == "b"))
    res = invreg.ols_test("y ~ arm", data, cluster="unit", method="jackknife")
    pairs = res.pairwise("arm").pvalues
    assert res.partial_test("arm").pvalue == pytest.approx(2 * pairs[["c - a", "c - b"]].min())

    data = trial(0, (3, 3, 3), "abc").groupby("unit").head(6)
    res = invreg.ols_test("y ~ arm", data, cluster="unit", method="jackknife")
    assert res.partial_test("arm").pvalue == pytest.approx(3 * res.pairwise("arm").pvalues.min())


def test_a_type_two_main_effect_ignores_the_reference():
    found = [res.anova(typ=2).pvalue["arm"] for _, res in fits("y ~ arm * post", 0, (2, 3, 7))]
    assert found == pytest.approx([found[0]] * 3)


def test_a_joint_test_follows_a_comparison_that_flips_cannot_make():
    data = trial(0, (5, 5, 5), "abc").groupby("unit").head(6)
    options = {"cluster": "unit", "method": "auto", "rng": 0}
    assert invreg.ols_test("y ~ arm", data, **options).partial_test("arm").method == "jackknife"
    data = data.assign(d=data.post * (data.unit < 2), z=np.sin(data.x * 9))
    res = invreg.ols_test("I(y + 1000 * d) ~ d + x + z | unit + post", data, **options)
    assert res.global_test().method == "jackknife" and res.global_pvalue < 0.05


def crossed(seed, is_balanced):
    """Two factors of whole clusters, one that varies within them, and a policy in three."""
    rng = np.random.default_rng(seed)
    sizes = np.full(14, 12) if is_balanced else 6 * rng.integers(1, 5, 14)
    unit, row = np.repeat(np.arange(14), sizes), np.arange(sizes.sum())
    data = pd.DataFrame({"unit": unit, "post": row % 2, "x": rng.normal(size=len(row))})
    within = row % 3 if is_balanced else rng.choice(3, len(row), p=[0.2, 0.3, 0.5])
    codes = {"a": np.minimum(unit // 4, 2), "b": unit % 2, "w": within}
    codes |= {"policy": data.post * (unit < 3), "policies": data.post * (2 - codes["a"])}
    y = rng.exponential(size=14)[unit] + rng.normal(size=len(row)) + 2 * (unit < 4) * data.post
    return data.assign(d=1 * (unit < 4), y=y), codes


@pytest.mark.parametrize("is_balanced", [True, False])
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ a * b", ["a:b"]),
        ("y ~ a * post", ["post", "a:post"]),
        ("y ~ b * d + x", ["d", "b:d"]),
        ("y ~ b * d", ["b:d"]),
        ("y ~ w * d", ["w:d"]),
        ("y ~ w * x | unit", ["x", "w:x"]),
        ("y ~ x + x:w", ["x:w"]),
        ("y ~ b + b:w | post", ["b:w"]),
        ("y ~ b:w", ["b:w"]),
        ("y ~ b * w * post", ["b:w:post"]),
        ("y ~ policy + x | unit + post", ["policy"]),
        ("y ~ policies + x | unit + post", ["policies"]),
    ],
)
def test_interactions_ignore_every_reference(formula, terms, is_balanced):
    data, codes = crossed(len(formula), is_balanced)
    found = []
    for labels in ("p", "q: [1]", "r"), ("r", "p", "q"), ("q", "r", "(0, 1]"):
        spelled = data.assign(**{name: np.array(labels)[each] for name, each in codes.items()})
        # So many draws try every permutation of the treatments, or leave a small error.
        options = {"cluster": "unit", "n_resamples": 9999, "rng": 0}
        auto = invreg.ols_test(formula, spelled, method="auto", **options).partial_test(terms)
        res = invreg.ols_test(formula, spelled, method="jackknife", **options)
        found.append((auto, [res.partial_test(terms).pvalue, res.global_pvalue]))
    first, computed = found[0]
    assert np.isfinite(computed).all()
    for auto, others in found[1:]:
        assert others == pytest.approx(computed, rel=1e-6)
        assert auto.method == first.method
        assert auto.pvalue == pytest.approx(first.pvalue, abs=0.1 * np.sqrt(first.pvalue))


def test_equal_levels_are_compared_in_all_pairs():
    data = trial(0, (2, 3, 4), "bcd")
    data = pd.concat([data, trial(1, (3, 3, 3), "aaa").assign(unit=lambda f: f.unit + 9)])
    res = invreg.ols_test("y ~ arm", data.reset_index(), cluster="unit", method="jackknife")
    pairs = res.pairwise("arm").pvalues[["c - b", "d - b", "d - c"]]
    joint = res.test("arm[T.b] = arm[T.c], arm[T.c] = arm[T.d]")
    assert joint.pvalue == pytest.approx(min(3 * pairs.min(), 1))


def test_a_joint_test_with_a_dummy_for_four_clusters_takes_the_jackknife():
    data = trial(0, (4, 13, 13), "abc").assign(d=lambda f: 1 * (f.arm == "a"))
    options = {"cluster": "unit", "method": "auto", "rng": 0}
    res = invreg.ols_test("y ~ d + x + I(x**2) + np.sin(9 * x) + post", data, **options)
    assert res.global_test().method == "jackknife"


@pytest.mark.parametrize("instruments", ["arm", "arm:post + post"])
def test_a_factor_of_instruments_ignores_its_reference(instruments):
    found = []
    for spelling in SPELLINGS:
        data = trial(1, (2, 3, 7), spelling).assign(e=lambda f: np.sin(9 * f.x) + (f.unit < 5))
        res = invreg.iv_test(f"y ~ x | e ~ {instruments}", data, cluster="unit", method="jackknife")
        found.append([res.pvalues["e"], res.partial_test("e", value=3).pvalue])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-7)


@pytest.mark.parametrize("treated", [3, 7])
def test_a_column_that_the_effects_absorb_changes_no_joint_test(treated):
    data = trial(0, (treated, 15, 15), "abc").assign(group=lambda f: 1 * (f.arm == "a"))
    options = {"cluster": "unit", "method": "auto", "rng": 0}
    typed, needed = (
        invreg.ols_test(f"y ~ {terms} | unit", data, **options).global_test()
        for terms in ("group * post", "post + group:post")
    )
    assert typed.method == needed.method and typed.pvalue == pytest.approx(needed.pvalue)


def test_many_balanced_factors_are_not_crossed_with_each_other():
    signs = scipy.linalg.hadamard(64)[:, 1:31]
    y, found = np.random.default_rng(0).normal(size=64) + signs[:, 0], []
    for labels in ("no", "yes"), ("without", "with"):
        data = pd.DataFrame(np.array(labels)[1 * (signs > 0)]).add_prefix("f")
        res = invreg.ols_test("y ~ " + " + ".join(data), data.assign(y=y), method="jackknife")
        found.append(res.partial_test(list(data)).pvalue)
    assert found == pytest.approx([30 * res.pvalues.iloc[1:].min()] * 2)


def test_an_empty_cell_is_refused_under_every_reference():
    for spelling in SPELLINGS:
        data = trial(0, (3, 3, 6), spelling)
        data = data[(data.arm != spelling[0]) | (data.post == 0)]
        res = invreg.ols_test("y ~ arm * C(post)", data, cluster="unit", method="jackknife")
        assert np.isnan(res.global_pvalue)
