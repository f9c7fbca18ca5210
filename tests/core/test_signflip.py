"""signflip.py is held against the formulas, and each shortcut is held against signflip.py."""

import numpy as np
import pytest

import invreg
from invreg import heuristics
from invreg.core import signflip
from invreg.core.fast import ratio
from invreg.core.fast.lines import ScreenedCurves
from invreg.core.methods import resampling
from invreg.core.options import StatisticOptions
from tests.literal import Literal
from tests.samples import panel, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def fit(data, formula="y ~ x1 + x2", **options):
    return invreg.ols_test(formula, data, **{"n_resamples": 199, "rng": 0} | options)


def plain_test(res, terms, value=0.0, alternative="two-sided", statistic="projection"):
    """Run signflip.py alone: on every row of the data, one transformed vector at a time."""
    positions = [res.design.names.index(term) for term in terms]
    runner, split = res._fit.hypothesis_for(positions, np.full(len(terms), value))
    (procedure,) = runner.parts
    problem = procedure.method.lay_out(procedure.rows, split)
    assert len(problem.e) == res.nobs
    options = StatisticOptions(statistic)
    kind = type(procedure.prepare(split, options).statistic)
    chosen = kind(problem, procedure.method.studentizer(problem), options)
    result = signflip.run_test(chosen, problem.draws, alternative)
    return resampling.in_outcome_units(result, chosen, problem.length, alternative)


def assert_same(found, plain):
    """Compare a public result with signflip.py's, draw by draw."""
    scale = np.abs(plain.null).mean()
    assert found.statistic == pytest.approx(plain.statistic, rel=1e-8)
    np.testing.assert_allclose(found.null_distribution, plain.null, rtol=1e-7, atol=1e-9 * scale)
    assert found.pvalue == plain.pvalue


def spy(monkeypatch, owner, name):
    """Return a list that collects what a function returns, to show that a shortcut ran."""
    function, returned = getattr(owner, name), []

    def recorded(*args, **kwargs):
        returned.append(function(*args, **kwargs))
        return returned[-1]

    monkeypatch.setattr(owner, name, recorded)
    return returned


def crossed_panel():
    data = panel(40, 6, drop=0.1)
    firms, shifts = np.random.default_rng(0).integers([[35], [8]], size=(2, len(data)))
    return data.assign(firm=firms, shift=shifts)


@pytest.mark.parametrize("method", ["residual", "studentized"])
@pytest.mark.parametrize("invariance", ["sign", "permutation"])
@pytest.mark.parametrize("model", [{}, {"cluster": "g", "weights": "w"}])
@pytest.mark.parametrize("terms", [["x1"], ["x1", "x2"]])
def test_signflip_follows_the_formulas(method, invariance, model, terms):
    res = fit(sample(), "y ~ x1 + x2 + x3", method=method, invariance=invariance, **model)
    observed, null, pvalue = Literal(res, terms).test(value=0.2)
    plain = plain_test(res, terms, 0.2)
    assert plain.statistic == pytest.approx(observed, rel=1e-8)
    np.testing.assert_allclose(plain.null, null, rtol=1e-7, atol=1e-9)
    assert plain.pvalue == pvalue


@pytest.mark.parametrize("statistic", ["projection", "ridge", "max", "lasso"])
def test_a_real_call_takes_its_pvalue_from_signflip(statistic, monkeypatch):
    results = spy(monkeypatch, resampling, "run_test")
    found = fit(sample(), cluster="g").partial_test(["x1", "x2"], statistic=statistic)
    assert found.pvalue == results[0].pvalue and found.statistic == results[0].statistic


# For each route of `fast.ratio`: the data, the options and the thresholds that lead to it.
SPARSE = {"DENSE_EFFECTS_MAX_CELLS": 0, "SPARSE_FROM_UNITS": 2}
ROUTES = {
    "numerator": (sample, {"method": "residual"}, {}),
    "direct": (sample, {"cluster": "g", "weights": "w"}, {}),
    "expanded": (lambda: sample(100), {}, {}),
    "vectors": (sample, {"invariance": "both"}, {}),
    "two-way": (crossed_panel, {"cluster": ["unit", "shift"], "flip": "shift"}, {}),
    "sparse": (crossed_panel, {"cluster": "unit", "absorb": ["firm", "shift"]}, SPARSE),
    "sparse-expanded": (crossed_panel, {"absorb": ["unit", "shift"]}, SPARSE | {"ROW_COST": 0}),
}


def test_every_route_is_tried_below():
    assert set(ROUTES) == set(ratio.Route.__args__)


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
@pytest.mark.parametrize("route", ROUTES)
def test_each_route_gives_the_draws_of_signflip(route, alternative, monkeypatch):
    data, options, thresholds = ROUTES[route]
    for name, value in thresholds.items():
        monkeypatch.setattr(heuristics, name, value)
    routes, res = spy(monkeypatch, ratio, "route_for"), fit(data(), **options)
    found = res.partial_test("x1", 0.2, alternative)
    assert set(routes) == {route}
    assert_same(found, plain_test(res, ["x1"], 0.2, alternative))


@pytest.mark.parametrize("route", ROUTES)
def test_a_line_of_null_values_gives_the_pvalues_of_signflip(route, monkeypatch):
    data, options, thresholds = ROUTES[route]
    for name, value in thresholds.items():
        monkeypatch.setattr(heuristics, name, value)
    res = fit(data(), **options)
    low, high = res.conf_int(0.2, "x1").iloc[0]
    step = 1e-6 * (high - low)
    values = [0, low - step, low + step, res.params["x1"] + 0.01, high - step, high + step]
    plain = np.array([plain_test(res, ["x1"], value).pvalue for value in values])
    assert res.pvalue_curve("x1", values).tolist() == plain.tolist()
    assert (plain[1:] > 0.2).tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("statistic", ["projection", "ridge"])
@pytest.mark.parametrize("absorb", [None, "g"])
def test_compressed_clusters_give_the_draws_of_signflip(statistic, absorb):
    res = fit(sample(300), "y ~ x1 + x2 + x3", cluster="g", weights="w", absorb=absorb)
    assert len(res._fit.runner.parts[0].rows.compressed().resid) < 50
    found = res.partial_test(["x1", "x2"], statistic=statistic)
    assert_same(found, plain_test(res, ["x1", "x2"], statistic=statistic))


@pytest.mark.parametrize(
    ("options", "shortcut"),
    [
        ({"sampler": "subgroup"}, "sums"),
        ({"sampler": "subgroup", "invariance": "permutation"}, "shifted_sums"),
        ({"multipliers": "webb", "cluster": "g"}, "sums"),
        ({"n_resamples": 2000}, "_sums_from_tables"),
    ],
)
def test_a_groups_own_sums_give_the_draws_of_signflip(options, shortcut, monkeypatch):
    res = fit(sample(2000), **options)
    calls = spy(monkeypatch, type(res._fit.draws), shortcut)
    found = res.partial_test("x1", 0.38)
    assert calls
    assert_same(found, plain_test(res, ["x1"], 0.38))


def test_screened_draws_give_the_pvalues_of_signflip(monkeypatch):
    monkeypatch.setattr(heuristics, "SCREEN_FROM_DRAWS", 0)
    x1, x2, errors = np.random.default_rng(0).standard_normal((3, 4000))
    res = fit({"y": 0.03 * x1 + errors, "x1": x1, "x2": x2})
    assert isinstance(res._estimator.coefficients.function(1).null, ScreenedCurves)
    values = np.linspace(-0.02, 0.08, 6)
    plain = [plain_test(res, ["x1"], value).pvalue for value in values]
    assert res.pvalue_curve("x1", values).tolist() == plain and len(set(plain)) > 3


@pytest.mark.parametrize("statistic", ["projection", "ridge", "max"])
@pytest.mark.parametrize("cluster", [None, "g"])
def test_draws_that_sets_share_are_those_of_signflip(statistic, cluster):
    runner, split = fit(sample(), "y ~ x1 + x2 + x3", cluster=cluster)._fit.hypothesis_for([1, 2])
    test = runner.prepare(split, StatisticOptions(statistic), keep_rows=True)
    shared = ratio.SharedDraws(test.problem.draws).values(test.statistic)
    plain = signflip.null_distribution(test.statistic, test.problem.draws)
    np.testing.assert_allclose(shared, plain, rtol=1e-7, atol=1e-10)


def test_many_outcomes_at_once_get_the_pvalues_of_signflip():
    data = sample()
    outcomes = np.random.default_rng(1).standard_normal((5, len(data)))
    runner, split = fit(data, cluster="g")._fit.hypothesis_for([1])
    found = runner.prepare(split, StatisticOptions(), keep_rows=True).pvalues(outcomes)
    plain = [plain_test(fit(data.assign(y=y), cluster="g"), ["x1"]).pvalue for y in outcomes]
    assert found.tolist() == plain
