import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg import DegenerateTestWarning, InvregError
from tests.samples import assert_rate, sample


def exact(formula, data, **options):
    return invreg.ols_test(formula, data, method="exact", **({"rng": 0} | options))


def flips(count):
    return np.array(list(itertools.product([1, -1], repeat=count)))


def assert_super_uniform(pvalues):
    pvalues = np.sort(pvalues)
    shares = np.searchsorted(pvalues, pvalues + 1e-12) / len(pvalues)
    assert (shares <= pvalues + 1e-12).all() and pvalues[0] <= 0.05


QUESTIONS = {
    "single": lambda res: res.partial_test("x1", 2.0),
    "one-sided": lambda res: res.partial_test("x1", 2.0, "less"),
    "joint": lambda res: res.partial_test(["x1", "x2"], [2.0, 0.0]),
    "restriction": lambda res: res.test("x1 - x2 = 2"),
}


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("options", [{}, {"weights": "w", "absorb": "f"}])
@pytest.mark.slow
def test_exact_over_the_whole_orbit_of_the_clusters(question, options):
    data, rng = (
        sample(84, 7).assign(g=np.arange(84) % 7, f=np.arange(84) % 3),
        np.random.default_rng(1),
    )
    errors = rng.standard_cauchy(84) * data.x1**2 + 5 * rng.standard_normal(7)[data.g]
    mean = 1e3 + 2 * data.x1 - 1e4 * data.x3 + 1e3 * data.f * ("absorb" in options)
    tests = [
        QUESTIONS[question](
            exact(
                "y ~ x1 + x2 + x3",
                data.assign(y=mean + errors * signs[data.g]),
                cluster="g",
                **options,
            )
        )
        for signs in flips(7)
    ]
    assert {test.guarantee for test in tests} == {"exact"}
    assert_super_uniform([test.pvalue for test in tests])


@pytest.mark.slow
def test_exact_over_the_orbit_of_the_chosen_blocks_of_rows():
    data = sample(30)
    blocks = exact("y ~ x1 + x3", data).blocks("x1")
    errors = np.random.default_rng(2).standard_cauchy(30) * data.x1
    pvalues = []
    for signs in flips(blocks.count):
        res = exact("y ~ x1 + x3", data.assign(y=1e4 * data.x3 + errors * signs[blocks.labels]))
        assert res.blocks("x1").labels.equals(blocks.labels)
        pvalues.append(res.partial_test("x1").pvalue)
    assert_super_uniform(pvalues)


def test_equals_regressions_within_the_blocks():
    data = sample(64).assign(block=np.arange(64) % 8)
    res, sums = exact("y ~ x1 + x2", data, blocks="block"), []
    for _, part in data.groupby("block"):
        Z = np.column_stack([np.ones(8), part.x2])
        left = part.x1 - Z @ np.linalg.lstsq(Z, part.x1, rcond=None)[0]
        sums.append([left @ part.y, left @ part.x1])

    def pvalue(value):
        totals = np.abs(flips(8) @ (np.array(sums) @ [1, -value]))
        return np.mean(totals >= totals[0] * (1 - 1e-9))

    assert res.pvalues["x1"] == pvalue(0)
    low, high = res.conf_int(terms="x1").iloc[0]
    assert (
        max(pvalue(low - 1e-6), pvalue(high + 1e-6))
        <= 0.05
        < min(pvalue(low + 1e-6), pvalue(high - 1e-6))
    )


def test_row_order_and_units_do_not_change_the_answer():
    data = sample(90)
    other = data.sort_values("y").assign(x2=lambda d: 1e6 * d.x2)
    first, second = (exact("y ~ x1 + x2 + x3", frame).pvalues["x1"] for frame in (data, other))
    assert first == second


@pytest.mark.slow
def test_two_groups_sorted_by_outcome_hold_their_size():
    rng, group = np.random.default_rng(0), np.repeat([0, 1], 60)
    rejected = []
    for seed in range(400):
        data = pd.DataFrame({"d": group, "y": rng.standard_normal(120) * (1 + 2 * group)})
        data = data.sort_values("y", ignore_index=True)
        rejected.append(
            exact("y ~ d", data, rng=seed, n_resamples=199).partial_test("d").pvalue <= 0.05
        )
    assert_rate(rejected, 0.04, 0.05)


def test_the_user_is_told_of_ties():
    data = sample(60).assign(d=np.arange(60) % 2)
    assert "rows with identical regressors were assigned at random" in " ".join(
        exact("y ~ d", data).partial_test("d").notes
    )


def test_the_ordinary_test_is_used_where_it_is_exact():
    data, options = sample(80, 10), {"cluster": "g", "absorb": "g"}
    assert exact("y ~ x1", data, **options).pvalues.equals(
        invreg.ols_test("y ~ x1", data, **options).pvalues
    )


def test_without_six_blocks_there_is_no_pvalue():
    with pytest.warns(DegenerateTestWarning, match="six blocks.*studentized"):
        test = exact("y ~ x1 + x2 + x3 + x4", sample(20)).partial_test("x1")
    assert np.isnan(test.pvalue) and test.guarantee == "none" and test.n_resamples == 0


@pytest.mark.parametrize("rows", [3, 6, 7])
def test_a_row_for_each_block_is_too_few(rows):
    with pytest.warns(DegenerateTestWarning, match="six blocks"):
        assert exact("y ~ x1", sample(20).head(rows), weights="w").pvalues.isna().all()


def test_blocks_keep_clusters_whole_and_survive_a_pickle():
    data = sample(200, 40)
    res = exact("y ~ x1 + x2", data, cluster="g")
    blocks = res.blocks("x1")
    assert (blocks.labels.groupby(data.g).nunique() == 1).all()
    assert pickle.loads(pickle.dumps(res)).blocks("x1").labels.equals(blocks.labels)
    with pytest.raises(InvregError, match="splits g"):
        exact("y ~ x1", data, cluster="g", blocks=np.arange(200) % 8)
