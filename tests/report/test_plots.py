import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import invreg
from tests.samples import sample


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png")  # faulty text fails only when it is drawn


@pytest.fixture
def res():
    data = sample(60, 12).rename(columns={"x2": r"$\broken{$"})
    return invreg.ols_test("y ~ . - x3 - x4", data, cluster="g", weights="w", rng=0)


def test_null_distribution(res, ax):
    test = res.partial_test(r"$\broken{$")
    assert invreg.plot_null_distribution(test, ax=ax) is ax
    assert sum(bar.get_height() for bar in ax.patches) == test.n_resamples
    assert ax.lines[0].get_xdata()[0] == test.statistic


def test_pvalue_curve(res, ax):
    assert invreg.plot_pvalue_curve(res, "x1", alpha=0.1, ax=ax) is ax
    values, pvalues = ax.lines[0].get_data()
    np.testing.assert_array_equal(pvalues, res.pvalue_curve("x1", values))
    low, high = res.conf_int(0.1).loc["x1"]
    assert values[0] < low < high < values[-1]
    assert len(ax.patches) == len(res.confidence_set("x1", 0.1))


def test_coefficients_of_several_models(res, ax):
    with pytest.warns(invreg.SmallGroupWarning):
        unbounded = invreg.ols_test("y ~ x1", sample(20, 4), cluster="g")
    assert invreg.plot_coefficients({"a": res, "_b": unbounded}, ax=ax) is ax
    ends = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(ends, res.conf_int()[1:])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "_b"]
    arrows = [line for line in ax.lines if line.get_marker() in "<>" and len(line.get_xdata())]
    assert len(arrows) == 2


@pytest.mark.parametrize("kind", ["auto", "spread", "clusters"])
def test_residuals(res, ax, kind):
    assert invreg.plot_residuals(res, kind, ax=ax) is ax
    weighted = res.resid * np.sqrt(res.design.weights)
    expected = np.sort(weighted)[:29:-1] if kind == "auto" else weighted
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], expected)


def test_without_matplotlib(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(invreg.InvregError, match="pip install matplotlib"):
        invreg.plot_residuals(res)
