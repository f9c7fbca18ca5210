import tracemalloc

import numpy as np
import pytest

import invreg
from tests.samples import INVARIANCES, METHODS, panel

pytestmark = pytest.mark.filterwarnings(
    "ignore::invreg.DegenerateTestWarning", "ignore::invreg.ValidityWarning"
)
SLOPES = ["x1", "x2"]


def assert_equals_dummies(data, effects, **options):
    options |= {"n_resamples": 99, "rng": 0}
    absorbed = invreg.ols_test("y ~ x1 + x2", data, absorb=effects, **options)
    terms = " + ".join(f"C({effect})" for effect in effects)
    dummies = invreg.ols_test(f"y ~ x1 + x2 + {terms}", data, **options)
    np.testing.assert_allclose(
        absorbed.summary_frame(alpha=0.1), dummies.summary_frame(SLOPES, 0.1), rtol=1e-8
    )
    ours, theirs = absorbed.global_test(), dummies.partial_test(SLOPES)
    assert (ours.pvalue, ours.guarantee) == (theirs.pvalue, theirs.guarantee)
    for name in ("df_model", "df_resid", "rsquared", "resid", "fittedvalues"):
        np.testing.assert_allclose(getattr(absorbed, name), getattr(dummies, name), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "unit", "region", "year"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("drop", [0.0, 0.2], ids=["balanced", "unbalanced"])
def test_two_way_panels(drop, weights, cluster, method):
    options = {"weights": weights, "cluster": cluster, "method": method}
    assert_equals_dummies(panel(drop=drop), ["unit", "year"], **options)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "unit"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_every_invariance(invariance, cluster, method):
    options = {"invariance": invariance, "cluster": cluster, "method": method}
    assert_equals_dummies(panel(drop=0.2), ["unit"], **options)


@pytest.mark.parametrize("cluster", [None, "year"])
def test_many_levels_that_cross_large_clusters(cluster):
    data = panel(units=180, years=6, drop=0.1)
    assert_equals_dummies(data, ["unit", "year"], cluster=cluster, weights="w")


@pytest.mark.filterwarnings("ignore::invreg.CollinearityWarning")
def test_nested_effects():
    assert_equals_dummies(panel(), ["region", "unit", "year"], cluster="region")


def test_an_absorbed_regressor_is_nan():
    data = panel().assign(size=lambda d: 1e6 + np.sin(d.unit))
    with pytest.warns(invreg.CollinearityWarning, match="'size'"):
        res = invreg.ols_test("y ~ x1 + size", data, absorb="unit", rng=0)
    table = res.summary_frame()
    assert table.loc["size"].isna().all()
    without = invreg.ols_test("y ~ x1", data, absorb="unit", rng=0).summary_frame()
    np.testing.assert_allclose(table.loc[["x1"]], without)


def test_the_largest_factor_is_never_expanded():
    data = panel(units=12_000, years=3)  # its dummies would take 3.5 GB
    tracemalloc.start()
    res = invreg.ols_test("y ~ x1", data, absorb=["year", "unit"], n_resamples=19, rng=0)
    assert res.pvalues["x1"] == 0.05
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3.5e8
