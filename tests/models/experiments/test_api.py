import itertools
import pickle
import warnings

import causaldata
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import InvregError, SmallGroupWarning, heuristics, randomization_test
from tests.outside_data import outside
from tests.samples import assert_rate, panel


def villages(count=8, seed=0):
    """Clusters of unequal size, in two strata that each have half of theirs treated."""
    rng = np.random.default_rng(seed)
    village = rng.permutation(np.repeat(np.arange(count), rng.integers(4, 16, count)))
    data = pd.DataFrame({"village": village, "region": village % 2, "d": 1 * (village < count / 2)})
    data["x"], data["w"] = rng.lognormal(size=len(data)), rng.uniform(0.3, 3, len(data))
    data["kind"] = rng.integers(0, 2, len(data))
    data["y"] = data.x + rng.standard_cauchy(count)[village] + rng.exponential(size=len(data))
    return data


def all_assignments(data, unit, stratum):
    units = data.groupby(unit)[["d", stratum]].first()
    members = [part for _, part in units.groupby(stratum)]
    orders = [sorted(set(itertools.permutations(part.d))) for part in members]
    index = np.concatenate([part.index for part in members])
    for choice in itertools.product(*orders):
        yield data[unit].map(pd.Series(np.concatenate(choice), index))


def refit(formula, data, d, value, statistic, cluster):
    other = data.assign(y=data.y - value * data.d, d=d)
    robust = {"cov_type": "cluster", "cov_kwds": {"groups": data[cluster]}}
    fit = smf.wls(formula, other, weights=data.w).fit(**robust)
    return (fit.params if statistic == "coefficient" else fit.tvalues)["d"]


@pytest.mark.parametrize("statistic", ["coefficient", "t"])
@pytest.mark.parametrize("absorbed", [None, "kind", ["kind", "region"]])
def test_equals_refitting_every_assignment(statistic, absorbed):
    data = villages()
    formula = "y ~ d + x" + "".join(f" + C({name})" for name in np.atleast_1d(absorbed) if name)
    options = {"cluster": "village", "strata": "region", "weights": "w", "absorb": absorbed}
    assignments = list(all_assignments(data, "village", "region"))
    null = np.array([refit(formula, data, d, 0.7, statistic, "village") for d in assignments])
    seen = refit(formula, data, data.d, 0.7, statistic, "village")
    for alternative, side in [
        ("two-sided", np.abs),
        ("greater", np.positive),
        ("less", np.negative),
    ]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            res = randomization_test(
                "y ~ d + x",
                data,
                "d",
                statistic=statistic,
                value=0.7,
                alternative=alternative,
                **options,
            )
        categories = {warning.category for warning in caught}
        assert (invreg.PowerWarning in categories) == (statistic == "t")
        assert (SmallGroupWarning in categories) == (alternative == "two-sided")
        assert res.enumerated and res.n_resamples == len(assignments) == 36
        assert res.pvalue == pytest.approx(np.mean(side(null) >= side(seen) - 1e-9))
        shown = np.abs if alternative == "two-sided" else np.positive
        assert res.statistic == pytest.approx(shown(seen))
        assert np.sort(res.null_distribution) == pytest.approx(np.sort(shown(null)))


@pytest.mark.parametrize("statistic", ["coefficient", "t"])
def test_sparse_effects_change_nothing(statistic, monkeypatch):
    data = villages(12).assign(shift=lambda d: np.arange(len(d)) % 5)
    options = {"cluster": "village", "absorb": ["shift", "kind"], "statistic": statistic}
    dense = randomization_test("y ~ d + x", data, "d", **options)
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
    sparse = randomization_test("y ~ d + x", data, "d", **options)
    assert sparse._fit.regression.effects.crossed
    assert sparse.null_distribution == pytest.approx(dense.null_distribution)


@pytest.mark.parametrize("statistic", ["coefficient", "t"])
@pytest.mark.parametrize("alternative", ["two-sided", "greater"])
def test_the_interval_ends_where_the_test_turns(statistic, alternative):
    options = {"cluster": "village", "statistic": statistic, "alternative": alternative, "rng": 0}
    data = villages(20)
    low, high = randomization_test("y ~ d + x", data, "d", **options).conf_int().iloc[0]
    ends = [(low, 1), (high, -1)] if alternative == "two-sided" else [(low, 1)]
    assert np.isfinite(high) == (alternative == "two-sided")
    for end, inward in ends:
        inside, beyond = (
            randomization_test("y ~ d + x", data, "d", value=end + step, **options).pvalue
            for step in (1e-6 * inward, -1e-6 * inward)
        )
        assert beyond <= 0.05 < inside


@pytest.mark.parametrize("statistic", ["coefficient", "t"])
def test_exact_over_all_assignments_of_a_binary_outcome(statistic):
    data = villages(10).assign(y=lambda d: 1 * (d.y > d.y.median()), all=0)
    options = {"cluster": "village", "statistic": statistic}
    treated = itertools.combinations(range(10), 5)
    pvalues = np.array(
        [
            randomization_test(
                "y ~ d + x", data.assign(d=data.village.isin(t)), "d", **options
            ).pvalue
            for t in treated
            if 0 in t  # the others mirror these
        ]
    )
    assert np.sort(pvalues) == pytest.approx(np.arange(1, 127) / 126)


@pytest.mark.filterwarnings("ignore:The share treated differs")
def test_random_draws_hold_the_level_within_strata():
    rng, n = np.random.default_rng(0), 40
    data = pd.DataFrame({"s": np.arange(n) // 10, "y": rng.pareto(1, n)})
    data["y"] += 5 * data.s
    arms = np.arange(10) < np.array([[2], [4], [6], [8]])  # so that the strata matter
    rejected = [
        randomization_test(
            "y ~ d",
            data.assign(d=rng.permuted(arms, axis=1).ravel()),
            "d",
            strata="s",
            statistic="coefficient",
            n_resamples=39,
            rng=seed,
        ).pvalue
        <= 0.2
        for seed in range(300)
    ]
    assert_rate(rejected, 0.2, 0.2)


def test_organ_donations_by_brute_force():
    data = causaldata.organ_donations.load_pandas().data
    data["d"] = 1 * ((data.State == "California") & (data.Quarter_Num > 3))
    res = randomization_test(
        "Rate ~ d | State + Quarter", data, "d", cluster="State", time="Quarter"
    )
    assert (res.statistic_name, res.guarantee) == ("coefficient", "exact")
    assert res.estimate == pytest.approx(-0.022459, abs=1e-6)
    assert res.pvalue == pytest.approx(5 / 27)


@pytest.mark.peer
def test_ritests_published_example():
    formula = "dayscorab ~ b_treat + b_dayscorab + miss_b_dayscorab + round2 + round3 | b_pair"
    options = {"cluster": "b_block", "strata": "b_pair", "statistic": "coefficient"}
    res = randomization_test(
        formula, outside("colombia"), "b_treat", n_resamples=99_999, rng=0, **options
    )
    assert res.estimate == pytest.approx(-0.180738, abs=1e-6)
    assert_rate(np.arange(5000) < 529, res.pvalue, res.pvalue)


def staggered():
    data = panel(7, 4).sort_index()
    return data.assign(d=1 * (data.year >= data.unit.map({0: 1, 1: 2, 2: 2}).fillna(9)))


def test_paths_are_swapped_whole_even_where_outcomes_are_missing():
    data = staggered()
    data.loc[[1, 6, 20], "y"] = np.nan
    res = randomization_test(
        "y ~ d | unit + year", data, "d", cluster="unit", time="year", weights="w"
    )
    paths, used = data.d.to_numpy().reshape(7, 4), data.dropna()
    swapped = {
        paths[list(order)].tobytes(): paths[list(order)]
        for order in itertools.permutations(range(7))
    }
    null = [
        refit("y ~ d + C(unit) + C(year)", used, d.ravel()[used.index], 0, "coefficient", "unit")
        for d in swapped.values()
    ]
    assert np.sort(res.null_distribution) == pytest.approx(np.sort(np.abs(null)))
    with pytest.raises(InvregError, match="unit 0 in year 1 is unknown"):
        randomization_test("y ~ d | unit + year", used, "d", cluster="unit", time="year")


def test_a_complete_list_of_ones_own_equals_the_enumeration():
    data = villages(10).assign(all=0)
    data.loc[3, "y"] = np.nan
    others = [data.village.isin(t) for t in list(itertools.combinations(range(10), 5))[1:]]
    own = pd.concat(others, axis=1).iloc[::-1]  # rows are matched by label
    given = randomization_test("y ~ d + x", data, "d", cluster="village", assignments=own)
    listed = randomization_test("y ~ d + x", data, "d", cluster="village")
    assert (given.pvalue, given.statistic_name) == (pytest.approx(listed.pvalue), "t")
    assert given.conf_int().to_numpy() == pytest.approx(listed.conf_int().to_numpy())


def test_assignments_that_the_controls_explain_are_left_out():
    data = pd.DataFrame({"y": np.arange(8.0) ** 2, "d": [1, 0] * 4, "z": [1] * 4 + [0] * 4})
    res = randomization_test("y ~ d + z", data, "d")
    assert res.n_resamples == 68 and "Left out: 2" in res.notes[-1]


def test_too_few_assignments_are_announced():
    with pytest.warns(SmallGroupWarning, match="below 0.1 "):
        res = randomization_test("y ~ d", {"y": np.arange(6.0), "d": [0, 1] * 3}, "d")
    assert np.isinf(res.conf_int().to_numpy()).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ d + I(d.cumsum() * x)", {}, "cannot be rebuilt"),
        ("y ~ d:x", {}, "on its own"),
        ("I(y - d) ~ d", {}, "cannot be rebuilt"),
        ("y ~ x", {}, "must have the treatment"),
        ("y ~ d.cumsum()", {}, "more than each row's own"),
        ("y ~ 0 + C(d)", {}, "2 columns"),
        ("y ~ d | village", {}, "not identified"),
        ("y ~ d", {"cluster": "kind"}, "varies within kind"),
        ("y ~ d", {"cluster": "village", "strata": "kind"}, "`strata` .kind. varies"),
        ("y ~ d", {"time": "kind"}, "`time` needs `cluster`"),
        ("y ~ d", {"cluster": "region", "time": "kind"}, "no single path"),
        ("y ~ d", {"cluster": ["village", "kind"]}, "two-way"),
        ("y ~ d", {"assignments": np.ones((5, 9))}, "a row for each"),
        ("y ~ d", {"assignments": np.ones((5, 9)), "strata": "region"}, "replaces"),
        ("y ~ d", {"value": [0, 1]}, "one number"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(InvregError, match=message):
        randomization_test(formula, villages(), "d", **options)


def test_tables_plots_and_pickles():
    data = villages(20)
    res = randomization_test("y ~ d + x", data, "d", cluster="village", strata="region", rng=0)
    assert "d was assigned at random among values of village" in " ".join(repr(res).split())
    table = invreg.summary_col(
        [invreg.ols_test("y ~ d + x", data), res], rename={"d": "Aid"}, assumptions=True
    )
    assert table.frame.loc[("Aid", "pvalue"), "(2)"] == res.pvalue
    assert table.frame.loc[("x", "coef"), "(2)"] == res.params["x"]
    assert "that Aid was assigned" in " ".join(table.as_text().split())
    assert invreg.plot_coefficients(res).get_yticklabels()[0].get_text() == "d"
    assert invreg.plot_null_distribution(res).get_title() == "Null: d changes no outcome"
    assert invreg.plot_pvalue_curve(res, "d").lines
    assert repr(pickle.loads(pickle.dumps(res))) == repr(res)
