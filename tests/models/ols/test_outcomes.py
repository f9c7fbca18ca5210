import pickle

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import invreg
from invreg import DegenerateTestWarning, InvregError, PowerWarning, ols_test_outcomes
from tests.samples import METHODS, assert_rate

NAMES = [f"y{j}" for j in range(5)]


def trial(n=60, seed=0, gaps=False, effect=0.6):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(4, (n, 5)) + 2 * rng.standard_normal((n, 1))
    data = pd.DataFrame(values * [1, 10, 0.1, 1, 1], columns=NAMES)
    data["d"], data["age"] = np.arange(n) % 2, rng.lognormal(size=n)
    data["g"], data["f"], data["w"] = np.arange(n) // 3, np.arange(n) % 3, rng.uniform(0.5, 2, n)
    data["y0"] += effect * 3 * data.d
    for name in NAMES[2:] if gaps else ():
        data.loc[rng.random(n) < 0.15, name] = np.nan
    return data


@pytest.mark.filterwarnings("ignore::invreg.PowerWarning")
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in [*METHODS, "exact"]),
        {"cluster": "g", "weights": "w", "absorb": "f"},
        {"cluster": "g", "multipliers": "webb"},
        {"sampler": "subgroup"},
        {"invariance": "permutation"},
    ],
)
def test_each_row_equals_its_own_fit(options, gaps):
    data, options = trial(gaps=gaps), options | {"n_resamples": 199, "rng": 2}
    res = ols_test_outcomes("~ d + age", data, NAMES, "d", **options)
    for name, row in res.table.iterrows():
        own = invreg.ols_test(f"{name} ~ d + age", data, **options)
        assert (row.pvalue, row.guarantee, row.nobs) == (own.pvalues.d, own.guarantees.d, own.nobs)
        assert row.coef == pytest.approx(own.params.d)
        assert res[name].summary("d").as_text() == own.summary("d").as_text()
    assert res.table.pvalue_bh.to_numpy() == pytest.approx(
        multipletests(res.table.pvalue, method="fdr_bh")[1]
    )


def test_a_factor_is_tested_jointly():
    data = trial()
    table = ols_test_outcomes("~ C(f) + age", data, NAMES, "C(f)", rng=0).table
    assert table.coef.isna().all()
    assert (
        table.pvalue.y1
        == invreg.ols_test("y1 ~ C(f) + age", data, rng=0).partial_test("C(f)").pvalue
    )


def test_step_downs_equal_brute_force_on_outcomes_with_different_rows():
    data = trial(10, gaps=True).assign(y0=lambda d: d.y0 + 3, y3=lambda d: d.y3 + 2)
    table = ols_test_outcomes("~ 1", data, NAMES, "Intercept").table
    signs = 1 - 2 * (np.arange(1024)[:, None] >> np.arange(10) & 1)
    values = data[NAMES].fillna(0).to_numpy()
    null = np.square(signs @ values) / np.square(values).sum(axis=0)
    pvalues = np.array(
        [(column >= column[:, None] * (1 - 1e-9)).mean(axis=1) for column in null.T]
    ).T
    assert table.pvalue.to_numpy() == pytest.approx(pvalues[0])
    for column, scores in (("pvalue_maxT", null), ("pvalue_minP", 1 / pvalues)):
        order = np.argsort(-scores[0], kind="stable")
        steps = [
            np.mean(scores[:, order[i:]].max(axis=1) >= scores[0, j] * (1 - 1e-9))
            for i, j in enumerate(order)
        ]
        assert table[column].to_numpy()[order] == pytest.approx(np.maximum.accumulate(steps))


def test_near_copies_cost_almost_nothing_though_their_rows_differ():
    data = trial(200, effect=0.2)
    copies = pd.DataFrame({f"c{j}": data.y0.mask(data.index == j) for j in range(8)})
    table = ols_test_outcomes("~ d + age", data.join(copies), copies.columns, "d", rng=0).table
    assert 0.001 < table.pvalue.min() < table.pvalue_minP.min() < 1.6 * table.pvalue.min()


@pytest.mark.slow
def test_family_wise_error():
    tables = [
        ols_test_outcomes(
            "~ d + age", trial(40, seed, True, 0), NAMES, "d", n_resamples=199, rng=seed
        ).table
        for seed in range(300)
    ]
    for column in ("pvalue_maxT", "pvalue_minP"):
        assert_rate([table[column].min() <= 0.1 for table in tables], 0.08, 0.1)


def test_an_outcome_without_a_test_spoils_nothing():
    data = trial().assign(flat=3.0, empty=np.nan, control=lambda d: 2 * d.age)
    data["treated only"] = data.y1.where(data.d == 1)
    useless = ["flat", "empty", "control", "treated only"]
    with pytest.warns(DegenerateTestWarning, match="'flat', 'empty', 'control', 'treated only'"):
        table = ols_test_outcomes("~ d + age", data, useless + NAMES, "d", rng=0).table
    assert table.loc[useless].filter(like="pvalue").isna().all(axis=None)
    pd.testing.assert_frame_equal(
        table.loc[NAMES], ols_test_outcomes("~ d + age", data, NAMES, "d", rng=0).table
    )


def test_no_step_down_without_shared_draws():
    with pytest.warns(PowerWarning, match="only under sign flips"):
        res = ols_test_outcomes("~ d", trial(gaps=True), NAMES, "d", invariance="permutation")
    assert res.table.pvalue_maxT.isna().all() and res.table.pvalue.notna().all()


def test_workers_tables_and_pickles():
    data = trial(gaps=True)
    res = ols_test_outcomes("~ d + age", data, NAMES, "d", rng=0)
    assert ols_test_outcomes("~ d + age", data, NAMES, "d", rng=0, n_jobs=2).table.equals(res.table)
    loaded = pickle.loads(pickle.dumps(res))
    assert repr(loaded) == repr(res) and loaded["y3"].pvalues.d == res.table.pvalue.y3
    assert list(invreg.summary_col(res, terms="d").frame.loc["d", "pvalue"]) == list(
        res.table.pvalue
    )
    assert "max-T" in res.summary().as_latex() and "pvalue_minP" in res.summary(2).as_csv()


def test_outcomes_take_a_column_each_beside_another_model():
    res = ols_test_outcomes("~ d + age", trial(gaps=False), NAMES, "d", n_resamples=99, rng=0)
    other = invreg.ols_test("age ~ d", trial(gaps=False), n_resamples=99, rng=0)
    pvalues = invreg.summary_col([res, other], terms="d").frame.loc["d", "pvalue"]
    assert dict(pvalues) == dict(res.table.pvalue) | {f"({len(NAMES) + 1})": other.pvalues.d}


@pytest.mark.parametrize(
    ("formula", "outcomes", "message"),
    [
        ("y0 ~ d", NAMES, "Leave the outcome out"),
        ("~ d + y1", NAMES, "both an outcome and a regressor"),
        ("~ d", ["y0", "y0"], "repeats"),
        ("~ d", ["y0", "why"], "why"),
        ("~ d", [], "at least one"),
        ("~ d + I(2 * d)", NAMES, "not identified"),
    ],
)
def test_refusals(formula, outcomes, message):
    with pytest.raises(InvregError, match=message):
        ols_test_outcomes(formula, trial(), outcomes, "d")
