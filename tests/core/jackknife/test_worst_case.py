"""The worst-case jackknife, against real refits, simulation and tests in closed form."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import invreg
from invreg import heuristics
from invreg.core.jackknife.deviations import Coefficient
from invreg.core.jackknife.family import NOISE_RATIOS, TOP_COUNTS, Family
from invreg.core.jackknife.tails import Tails
from invreg.core.linalg.least_squares import LeastSquares
from invreg.core.linalg.units import Units

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def coefficient(X, codes, weights=None, absorbed=()):
    """Return the first coefficient as a linear estimate."""
    regression = LeastSquares(np.zeros(len(X)), X, weights=weights, absorbed=absorbed)
    w = regression.basis @ regression.directions(np.eye(X.shape[1])[:1])[:, 0]
    model = regression.effects.extended(regression.basis)
    return Coefficient(w, Units(len(X), codes), regression.root_weights, model)


def two_groups(treated, units, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"d": 1.0 * (np.arange(units) < treated), "y": rng.normal(size=units)})


def panel(treated=3, units=14, seed=0):
    rng, (unit, year) = np.random.default_rng(seed), np.divmod(np.arange(6 * units), 6)
    data = pd.DataFrame(rng.normal(size=(len(unit), 3)), columns=["x", "z", "y"])
    d = 1.0 * ((unit < treated) & (year > 2))
    return data.assign(unit=unit, year=year, d=d, w=rng.uniform(0.5, 2, len(unit)))


def jackknife(formula, data, **options):
    return invreg.ols_test(formula, data, **{"method": "jackknife"} | options)


def test_deviations_are_those_of_refits_that_leave_a_cluster_out():
    data = panel().sample(70, random_state=0)
    unit, year, roots = data.unit.to_numpy(), data.year.to_numpy(), np.sqrt(data.w.to_numpy())
    X, y = data[["d", "x"]].to_numpy(), data.y.to_numpy()
    dummies = np.hstack([X, np.eye(14)[unit], np.eye(6)[year]]) * roots[:, None]

    def refit(rows):
        return np.linalg.lstsq(dummies[rows], (y * roots)[rows], rcond=None)[0][0]

    expected = [refit(unit >= 0) - refit(unit != c) for c in range(14)]
    estimate = coefficient(X, unit, roots**2, [unit, year])
    assert estimate.deviations((y * roots)[None])[0] == pytest.approx(expected)
    largest, changes = estimate.largest_changes()
    assert (y * roots) @ changes == pytest.approx(np.take(expected, largest))
    assert estimate.deviation_variances()[largest] == pytest.approx((changes**2).sum(axis=0))


@pytest.mark.parametrize("t", [0.3, 2.0, 40.0])
def test_the_tail_of_independent_squares_is_students(t):
    tails = Tails.of(np.diag([1.0] + [0.2] * 5)[None], np.zeros(1), np.ones(1))
    assert tails.by_pattern(t)[0] == pytest.approx(2 * stats.t.sf(t, 5), rel=1e-6)
    assert tails.critical_value(2 * stats.t.sf(t, 5)) == pytest.approx(t, rel=1e-5)


@pytest.mark.parametrize("n_units", [15, 150])  # the second has units that are only summarised
def test_each_patterns_tail_agrees_with_simulation(n_units):
    rng, codes, count = np.random.default_rng(0), np.repeat(np.arange(n_units), 2), 20_000
    X = np.column_stack([rng.lognormal(size=(n_units, 2))[codes], np.ones(len(codes))])
    X[:, :2] += rng.normal(size=(len(codes), 2))
    estimate = coefficient(X, codes)
    computed = Family(estimate).tails(np.ones(n_units)).by_pattern(1.3)
    ranks = np.argsort(np.argsort(-estimate.variances))
    spreads = [np.where(ranks < k, ratio, 1.0) for k in TOP_COUNTS for ratio in NOISE_RATIOS]
    simulated = []
    for shared in (0.0, 0.9):
        errors = np.sqrt(1 - shared) * rng.normal(size=(count, len(codes)))
        errors += np.sqrt(shared) * rng.normal(size=(count, n_units))[:, codes]
        for spread in [np.ones(n_units), *spreads][:: 1 if n_units < 100 else 6]:
            vectors = errors * spread[codes]
            roots = np.linalg.norm(estimate.deviations(vectors), axis=1)
            simulated.append(np.mean(np.abs(vectors @ estimate.w) > 1.3 * roots))
    computed = computed[:50].reshape(2, -1)[:, :: 1 if n_units < 100 else 6].ravel()
    assert (np.abs(simulated - computed) < 4 * np.sqrt(computed / count) + 1e-4).all()


def test_many_p_values_are_interpolated_closely():
    X = np.random.default_rng(0).lognormal(size=(20, 3))
    tails, t = Family(coefficient(X, None)).tails(np.ones(20)), np.geomspace(1e-3, 1e5, 200)
    assert tails.largest(t) == pytest.approx([tails.by_pattern(x).max() for x in t], rel=1e-4)


@pytest.mark.parametrize(("treated", "units"), [(2, 20), (3, 9), (5, 10), (3, 300)])
def test_two_groups_get_banerjees_interval(treated, units):
    data = two_groups(treated, units)
    groups = [group.y for _, group in data.groupby("d")]
    half = np.sqrt(sum((stats.t.ppf(0.975, len(y) - 1) * y.sem()) ** 2 for y in groups))
    res = jackknife("y ~ d", data)
    low, high = res.conf_int().loc["d"]
    assert (low + high) / 2 == pytest.approx(res.params.d)
    assert (high - low) / 2 == pytest.approx(half, rel=1e-6)
    assert "proved" in " ".join(res.partial_test("d").notes)


def test_the_proof_is_not_claimed_beside_a_covariate_or_for_a_series():
    data = panel().assign(t=lambda frame: range(len(frame)))
    with_covariate = jackknife("y ~ d + x | unit + year", data, cluster="unit")
    for res in (with_covariate, jackknife("y ~ d", data, serial="t")):
        assert "proved" not in " ".join(res.partial_test("d").notes) + res.methods_text()


def test_summarising_the_small_units_hardly_moves_a_p_value(monkeypatch):
    data = panel(4, 100)
    summarised = jackknife("y ~ d + x | unit + year", data, cluster="unit").pvalues
    monkeypatch.setattr(heuristics, "JACKKNIFE_EXACT_UNITS", 100)
    exact = jackknife("y ~ d + x | unit + year", data, cluster="unit").pvalues
    assert list(summarised) == pytest.approx(list(exact), abs=0.003)


@pytest.mark.parametrize("method", ["jackknife", "auto"])
@pytest.mark.parametrize("side", ["two-sided", "greater", "less"])
def test_an_interval_ends_where_its_test_rejects(method, side):
    res = jackknife("y ~ d + x | unit + year", panel(), cluster="unit", weights="w", method=method)
    ends = res.conf_int(0.1, "d", alternative=side).loc["d"]
    for end in ends[np.isfinite(ends)]:
        step = 1e-6 * np.sign(end - res.params.d)
        inside, outside = (res.partial_test("d", end + s, alternative=side) for s in (-step, step))
        assert inside.pvalue > 0.1 >= outside.pvalue
    assert np.isfinite(ends).sum() == (2 if side == "two-sided" else 1)


def test_a_joint_test_is_bonferronis_and_a_combination_is_a_coefficient():
    data = panel()
    res = jackknife("y ~ d + x + z", data, cluster="unit")
    assert res.partial_test(["d", "x"]).pvalue == pytest.approx(
        min(2 * res.pvalues[["d", "x"]].min(), 1)
    )
    recoded = jackknife("y ~ d + x + I(x + z)", data, cluster="unit")
    assert res.test("x - z = 0").pvalue == pytest.approx(recoded.pvalues.x)


def test_instruments_get_the_test_of_the_reduced_form():
    data = panel().assign(dose=lambda f: 3 * f.d + 0.3 * f.x)
    res = invreg.iv_test("y ~ 1 | unit + year | dose ~ d", data, cluster="unit", method="auto")
    for end in res.conf_int().loc["dose"]:
        reduced = data.assign(y=data.y - end * data.dose)
        found = jackknife("y ~ d | unit + year", reduced, cluster="unit")
        assert found.pvalues.d == pytest.approx(0.05)


def test_the_permutations_are_those_of_a_t_test_on_the_units_changes():
    data = panel(2, 12).assign(y=lambda f: f.y + 9.0 * ((f.unit == 5) & (f.year > 2)) + f.d)
    means = data.groupby(["unit", data.year > 2]).y.mean().unstack()
    changes = (means[True] - means[False]).to_numpy()

    def statistic(chosen):
        groups = changes[list(chosen)], np.delete(changes, chosen)
        variance = sum(group.var(ddof=1) / (len(group) - 1) for group in groups)
        return abs(groups[0].mean() - groups[1].mean()) / np.sqrt(variance)

    expected = np.mean(
        [statistic(pair) >= statistic((0, 1)) for pair in combinations(range(12), 2)]
    )
    fits = (
        jackknife("y ~ d | unit + year", data, cluster="unit", method="auto"),
        jackknife("y ~ d + C(unit) + C(year)", data, cluster="unit", method="auto"),
        jackknife("y ~ d + I(unit < 2) + I(year > 2)", data, cluster="unit", method="auto"),
        invreg.did_test("y ~ d", data, "d", unit="unit", time="year"),
    )
    for res in fits:
        assert res.test("d = 0")._function.permuted.pvalues(np.zeros(1)) == pytest.approx(expected)


def test_permutations_keep_the_level_with_rare_events():
    rng, data = np.random.default_rng(0), two_groups(3, 30)
    events = pd.DataFrame(1.0 * (rng.random((30, 600)) < 0.15)).add_prefix("e")
    rates = {}
    for method in ("jackknife", "auto"):
        found = invreg.ols_test_outcomes("~ d", data.join(events), list(events), "d", method=method)
        rates[method] = np.mean(found.table.pvalue <= 0.05)
    assert rates["jackknife"] > 0.1 and rates["auto"] <= 0.05


def test_a_perfect_fit_has_an_interval_without_width():
    data = panel().assign(y=lambda f: 2 * f.d + f.unit)
    for res in (
        jackknife("y ~ d | unit + year", data, cluster="unit", method="auto"),
        invreg.did_test("y ~ d", data, "d", unit="unit", time="year"),
    ):
        assert list(res.conf_int().loc["d"]) == pytest.approx([2, 2])
        assert res.pvalues.d < 0.01 and res.test("d = 2").pvalue == 1


def test_fits_and_tests_are_stored_and_tabled():
    res = jackknife("y ~ d + x | unit + year", panel(), cluster="unit", method="auto", rng=0)
    test = res.test("d = 0.1")
    assert pickle.loads(pickle.dumps(test)).conf_int(0.2) == test.conf_int(0.2)
    assert str(pickle.loads(pickle.dumps(res)).summary()) == str(res.summary())
    assert "jackknife" in str(invreg.summary_col(res)).lower()
    assert res.calibration("d", replications=400)["size"].max() < 0.05 + 4 * 0.011


def test_what_it_cannot_test_is_refused_by_name():
    res = jackknife("y ~ d | unit + year", panel(1), cluster="unit")
    assert np.isnan(res.pvalues.d) and "single row or cluster" in " ".join(
        res.summary().content.notes
    )
    for options in {"cluster": ["unit", "year"]}, {"invariance": "either"}, {"blocks": "unit"}:
        with pytest.raises(invreg.InvregError, match="Two-way|invariance|blocks"):
            jackknife("y ~ d", panel(), **options)
    with pytest.raises(invreg.InvregError, match="needs `cluster`"):
        invreg.glm_test("I(1 * (y > 0)) ~ d", panel(), method="jackknife")


def counts(effect, seed):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(12), 10)
    means = np.exp(1.5 + effect * (unit < 2) + 0.1 * rng.normal(size=12)[unit])
    return pd.DataFrame({"unit": unit, "d": 1 * (unit < 2), "y": rng.poisson(means)})


def test_a_glm_with_two_treated_clusters_has_a_test_an_interval_and_a_calibration():
    res = invreg.glm_test("y ~ d", counts(2.0, 0), "poisson", cluster="unit", method="auto", rng=0)
    test, low = res.partial_test("d"), res.conf_int(terms="d").loc["d", 0]
    assert (test.method, test.guarantee) == ("jackknife", "asymptotic")
    assert res.partial_test("d", res.params.d).pvalue == pytest.approx(1, abs=1e-4)
    assert res.partial_test("d", low).pvalue == pytest.approx(0.05, abs=1e-3)
    # The search for a detectable effect must stop, though a score test of two may never get there.
    assert len(res.calibration("d", replications=3)) == 5


def test_a_treated_unit_with_a_missing_period_stays_of_its_kind():
    data = panel(3).drop(index=[4, 7, 40])
    res = jackknife("y ~ d | unit + year", data, cluster="unit", method="auto")
    assert "all 364 permutations" in res.methods_text()  # the ways to choose 3 of 14
