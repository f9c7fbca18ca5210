"""The routes for large data, forced on small data, must give the plain route's answers."""

import numpy as np
import pytest

import invreg
from invreg import heuristics, resources
from invreg.core import procedure
from invreg.core.fast import ratio
from invreg.core.groups import base
from invreg.core.intervals import curves
from invreg.core.linalg.projections import BlockFunction, absorbed_effects, inverse_root
from invreg.core.linalg.units import Units
from invreg.core.methods import exact
from tests.samples import METHODS, panel, sample


def table(formula, data, **options):
    res = invreg.ols_test(formula, data, **({"n_resamples": 299, "rng": 0} | options))
    return np.append(res.summary_frame(["x1", "x2"]), res.partial_test(["x1", "x2"]).pvalue)


def force_route(route, monkeypatch):
    """Send every test down one route, and return a list that grows whenever one takes it."""
    taken = []
    monkeypatch.setattr(ratio, "route_for", lambda *_: taken.append(route) or route)
    return taken


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "unit", "firm"])
def test_sparse_crossed_effects(method, cluster, monkeypatch):
    data = panel(20, 8, drop=0.1)
    data["firm"] = np.random.default_rng(0).integers(9, size=len(data))
    data.loc[data.index[:2], "x1"] = 15  # so that the guard acts
    options = {"absorb": ["unit", "firm"], "weights": "w", "cluster": cluster, "method": method}
    dense = table("y ~ x1 + x2", data, **options)
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
    assert invreg.ols_test("y ~ x1", data, **options)._fit.regression.effects.crossed
    assert table("y ~ x1 + x2", data, **options) == pytest.approx(dense, rel=1e-6)
    monkeypatch.setattr(heuristics, "SPARSE_FROM_UNITS", 2)
    assert table("y ~ x1 + x2", data, **options) == pytest.approx(dense, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"absorb": ["unit", "shift"], "multipliers": "webb"},
        {"absorb": ["firm", "shift"], "method": "wild"},
    ],
)
def test_every_route_to_a_two_way_variance(options, monkeypatch):
    data, rng = panel(40, 6, drop=0.1), np.random.default_rng(0)
    data["firm"], data["shift"] = rng.integers([[35], [8]], size=(2, len(data)))
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
    found = []
    for route in ("vectors", "two-way", "sparse"):
        taken = force_route(route, monkeypatch)
        found.append(table("y ~ x1 + x2", data, cluster=["unit", "shift"], **options))
        assert taken
    assert found[1] == pytest.approx(found[0], rel=1e-8)
    assert found[2] == pytest.approx(found[0], rel=1e-8)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_a_variance_squared_out_beside_sparse_effects(cluster, monkeypatch):
    data = panel(40, 6, drop=0.1)
    data["firm"] = np.random.default_rng(0).integers(9, size=len(data))
    data["pair"] = np.arange(len(data)) % 100
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
    found = []
    for route in ("vectors", "sparse-expanded"):
        taken = force_route(route, monkeypatch)
        res = invreg.ols_test(
            "y ~ x1 + x2 | unit + firm", data, cluster=cluster, n_resamples=299, rng=0
        )
        found.append(res.summary_frame().to_numpy())
        assert taken
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_leverages_of_crossed_effects_and_of_large_clusters(monkeypatch):
    rng = np.random.default_rng(0)
    workers, firms = np.arange(900) // 3, rng.permutation(900) % 150
    roots, columns = rng.uniform(0.5, 2, 900), rng.standard_normal((900, 2))
    dense = absorbed_effects([workers, firms], roots)
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_CELLS", 0)
    crossed = absorbed_effects([workers, firms], roots)
    assert crossed.crossed and crossed.leverages() == pytest.approx(dense.leverages(), abs=1e-11)
    maker = dense.residualize(np.eye(900))
    for codes in (workers, np.searchsorted([55, 130, 135, 400], np.arange(900)), firms % 9):
        expected = np.empty_like(columns)
        for rows in map(np.flatnonzero, codes == np.unique(codes)[:, None]):
            values, axes = np.linalg.eigh(maker[np.ix_(rows, rows)])
            expected[rows] = axes * inverse_root(values) @ axes.T @ columns[rows]
        correct = BlockFunction(crossed, Units(900, codes), inverse_root)
        assert correct(columns) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"cluster": "unit", "weights": "w"}])
def test_a_long_factor_absorbed_behind_the_scenes(options, monkeypatch):
    data, formula = panel(12, 6), "y ~ x1 + C(unit) + x2"
    plain = invreg.ols_test(formula, data, n_resamples=299, rng=0, **options)
    monkeypatch.setattr(heuristics, "ABSORB_FROM_LEVELS", 2)
    quick = invreg.ols_test(formula, data, n_resamples=299, rng=0, **options)
    assert quick._fit._long and not plain._fit._long
    expected = pytest.approx(plain.summary_frame().to_numpy(), rel=1e-6, nan_ok=True)
    assert quick.summary_frame().to_numpy() == expected
    assert quick.test("x1 = x2").pvalue == plain.test("x1 = x2").pvalue


@pytest.mark.parametrize("options", [{}, {"method": "paired"}, {"invariance": "permutation"}])
def test_draws_taken_in_windows(options, monkeypatch):
    def answers():
        res = invreg.ols_test("y ~ x1 + x2", sample(), n_resamples=9000, rng=0, **options)
        return np.append(
            res.summary_frame("x1"), [res.global_pvalue, res.partial_test("x2").pvalue]
        )

    whole = answers()
    windows, window = [], base.Draws.window
    monkeypatch.setattr(base.Draws, "window", lambda *a: windows.append(a[1]) or window(*a))
    for module in (base, procedure, curves, exact):
        monkeypatch.setattr(module, "MOST_HELD", 5000)
        monkeypatch.setattr(module, "WINDOW", 4096)
    monkeypatch.setattr("invreg.core.intervals.pvalue_function.BLOCK_CELLS", 4096)
    assert answers() == pytest.approx(whole)
    assert set(windows) == {0, 4096, 8192}


def test_the_progress_bar_counts_the_draws_and_names_the_faster_option(monkeypatch, capsys):
    make = resources.progress_bar
    monkeypatch.setattr(resources, "_is_watched", lambda: True)
    bars = []
    monkeypatch.setattr(
        resources, "progress_bar", lambda *given: bars.append(make(*given[:2], True)) or bars[-1]
    )
    assert invreg.ols_test("y ~ x1", sample(1200), n_resamples=500).pvalues.notna().all()
    assert bars[0].n == bars[0].total == 1000 and "sampler='subgroup'" in bars[0].postfix
