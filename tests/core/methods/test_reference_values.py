"""Values from an independent prototype. They use whole groups, so they hold for any seed."""

import pytest

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.DegenerateTestWarning")
STACKLOSS = "STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC"


@pytest.mark.parametrize(
    ("method", "count", "interval"),
    [
        ("residual", 1446, (-1.287981, 2.154356)),
        ("studentized", 1516, (-2.127085, 2.417679)),
        ("wild", 1474, (-1.540130, 2.969181)),
        ("paired", 1992, None),
    ],
)
def test_one_stackloss_coefficient(stackloss, method, count, interval):
    res = invreg.ols_test(STACKLOSS, stackloss, method=method, guard=False)
    test = res.partial_test("WATERTEMP")
    assert test.pvalue == res.pvalues["WATERTEMP"] == count / 4096
    assert (test.enumerated, test.n_resamples) == (True, 4096)
    if interval:
        assert tuple(res.conf_int().loc["WATERTEMP"]) == pytest.approx(interval, abs=1e-6)


@pytest.mark.parametrize(
    ("method", "count"), [("residual", 1618), ("studentized", 1630), ("paired", 1762)]
)
def test_two_stackloss_coefficients(stackloss, method, count):
    res = invreg.ols_test(STACKLOSS, stackloss, method=method, guard=False)
    assert res.partial_test(["WATERTEMP", "ACIDCONC"]).pvalue == count / 4096
    assert res.test("WATERTEMP = 0, ACIDCONC = 0").pvalue == count / 4096


@pytest.mark.parametrize(
    ("effects", "method", "count", "interval"),
    [
        ("", "residual", 44, (0.025010, 0.341125)),
        ("", "studentized", 44, (0.013312, 0.350765)),
        ("", "wild", 46, (0.030115, 0.601002)),
        (" + C(firm)", "residual", 26, (0.039131, 0.369759)),
        (" + C(firm)", "studentized", 100, (0.000537, 0.368924)),
        (" + C(firm)", "wild", 50, (0.033392, 0.869088)),
    ],
)
def test_grunfeld_by_firm(grunfeld, effects, method, count, interval):
    formula = "invest ~ value + capital" + effects
    res = invreg.ols_test(formula, grunfeld, cluster="firm", method=method, guard=False)
    assert res.partial_test("capital").pvalue == res.pvalues["capital"] == count / 2048
    assert tuple(res.conf_int().loc["capital"]) == pytest.approx(interval, abs=1e-6)
