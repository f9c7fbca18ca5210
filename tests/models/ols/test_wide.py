import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.datasets import files
from tests.datasets.real_files import require

NAMES = [f"v{j}" for j in range(100)]


def wide(seed=0, n=50, signal=2.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 100)), columns=NAMES)
    return data.assign(y=signal * (data.v3 - data.v7) + rng.standard_normal(n))


@pytest.mark.filterwarnings("error")
def test_the_summary_is_short():
    res = invreg.ols_test("y ~ .", wide(), rng=0)
    text = res.summary().as_text()
    assert len(text.splitlines()) < 25
    assert "not identified" in text
    assert res.global_test().statistic_name == "ridge"
    assert res.params.isna().all() and res.pvalues.isna().all()
    with pytest.raises(invreg.InvregError, match="degrees of freedom.*double_selection"):
        res.partial_test("v3")


@pytest.mark.parametrize("method", ["wild", "paired"])
def test_other_methods_still_have_a_global_test(method):
    res = invreg.ols_test("y ~ .", wide(n=20), method=method, rng=0)
    assert res.global_test().method == "studentized"


@pytest.mark.parametrize("statistic", ["sis", "lasso"])
def test_selected_columns_are_listed(statistic):
    res = invreg.ols_test("y ~ .", wide(), n_resamples=199, rng=0)
    test = res.partial_test(NAMES[2:], statistic=statistic, n_select=2)
    assert test.selected == ("v3", "v7")
    assert res.global_test("max").selected in [("v3",), ("v7",)]


@pytest.mark.parametrize("statistic", ["ridge", "max", "sis", "lasso", "adaptive"])
def test_constant_columns_change_nothing(statistic):
    data = wide(signal=0.3)
    fits = [invreg.ols_test("y ~ .", d, n_resamples=99, rng=0) for d in (data, data.assign(k=3.3))]
    assert fits[0].global_test(statistic).pvalue == fits[1].global_test(statistic).pvalue


@pytest.mark.parametrize("statistic", ["sis", "lasso"])
def test_repeated_columns_are_harmless(statistic):
    data = wide().assign(twin=lambda d: -2 * d.v3)
    res = invreg.ols_test("y ~ .", data, n_resamples=99, rng=0)
    test = res.global_test(statistic, n_select=3)
    assert np.isfinite(test.null_distribution).all()
    assert test.selected[:2] == ("v3", "v7")


def test_a_projection_on_everything_is_degenerate():
    res = invreg.ols_test("y ~ .", wide(n=20), method="residual", rng=0)
    with pytest.warns(invreg.DegenerateTestWarning, match="ridge"):
        assert res.global_test("projection").pvalue == 1
    with pytest.warns(invreg.ValidityWarning, match="studentized"):
        assert res.global_test(ridge=1e-3).guarantee == "none"


@pytest.mark.slow
def test_the_papers_frozen_lasso():
    def frozen(formula, data):
        res = invreg.ols_test(formula, data, method="residual", n_resamples=99, rng=0)
        with pytest.warns(invreg.ValidityWarning, match="far too often"):
            test = res.partial_test(NAMES[1:], reselect=False)
        assert test.guarantee == "none"
        return test

    data = wide()
    test = frozen("y ~ .", data)
    assert {"v3", "v7"} <= set(test.selected)
    kept = invreg.ols_test(
        "y ~ v0 + " + "+".join(test.selected), data, method="residual", n_resamples=99, rng=0
    ).partial_test(test.selected, statistic="projection")
    np.testing.assert_allclose(test.null_distribution, kept.null_distribution)

    # An outcome at right angles to every column leaves the lasso nothing to select.
    data = wide(n=120)
    data["y"] = invreg.ols_test("y ~ .", data).resid
    with pytest.warns(invreg.DegenerateTestWarning):
        assert frozen("y ~ .", data).pvalue == 1
    data["y"] = invreg.ols_test("y ~ . - 1", wide(n=120)).resid
    ones = frozen("y ~ . - 1", data)
    as_column = invreg.ols_test("y ~ v0", data, method="residual", n_resamples=99, rng=0)
    assert (ones.selected, ones.pvalue) == ((), as_column.pvalues["Intercept"])


def test_riboflavin():
    require(files.RIBOFLAVIN)
    res = invreg.ols_test("y ~ .", invreg.datasets.load_riboflavin(), n_resamples=199, rng=0)
    for statistic in ("auto", "max", "sis", "lasso", "adaptive"):
        assert res.global_test(statistic).pvalue <= 0.05
    assert "XHLA_at" in res.global_test("lasso").selected
