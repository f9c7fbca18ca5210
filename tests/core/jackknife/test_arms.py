"""No answer of the jackknife depends on which of a factor's levels is the reference."""

import numpy as np
import pandas as pd
import pytest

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
