"""Two-way clusters and Webb multipliers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg.core.options import StatisticOptions
from tests.literal import Literal, assert_same
from tests.outside_data import outside
from tests.samples import assert_rate, panel, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
WAGE = "wage ~ tenure + ttl_exp + collgrad"
INSURED = "hasinsurance ~ selfemployed + post + post_self"


class TwoWay(Literal):
    """Flips years, and sums the variance over units and years, less their cells."""

    def __init__(self, res, tested, data):
        super().__init__(res, tested)
        self.units = [np.flatnonzero(data.year == year) for year in data.year.unique()]
        self.kernel = 0
        for sign, keys in ((1, ["unit"]), (1, ["year"]), (-1, ["unit", "year"])):
            codes = data.groupby(keys).ngroup().to_numpy()
            self.kernel += sign * (codes.max() + 1) / codes.max() * (codes[:, None] == codes)
        self.use_units(self.units, exact=False)

    def quadratic(self, v, L):
        self.loadings, scores = L, L * (self.M @ v)[:, None]
        return np.sum((L.T @ v) ** 2) / abs(np.trace(scores.T @ self.kernel @ scores))

    def wald(self, v):
        U = np.linalg.qr(self.tilde)[0]
        scores = U * (self.M @ v - U @ (U.T @ v))[:, None]
        values, axes = np.linalg.eigh(scores.T @ self.kernel @ scores)
        return np.sum((v @ U @ axes) ** 2 / np.abs(values))


@pytest.mark.parametrize("absorb", [None, ["unit", "year"]])
@pytest.mark.parametrize("method", ["studentized", "wild"])
def test_two_way_tests_and_intervals_equal_the_literal_ones(method, absorb):
    data = pd.concat([panel(drop=0.2), panel(drop=0.6, seed=1)], ignore_index=True)
    options = {"cluster": ["unit", "year"], "weights": "w", "absorb": absorb, "method": method}
    res = invreg.ols_test("y ~ x1 + x2", data, flip="year", **options)
    assert res.n_resamples == 2**6
    assert_same(res.partial_test(["x1", "x2"]), TwoWay(res, ["x1", "x2"], data).test())
    literal = TwoWay(res, ["x1"], data)
    assert_same(res.partial_test("x1"), literal.test())
    assert res.partial_test("x1").guarantee == res.global_test().guarantee == "asymptotic"
    pieces, values = res.confidence_set("x1", 0.2), np.linspace(-1.5, 2, 36)
    inside = [any(low <= b <= high for low, high in pieces) for b in values]
    assert inside == [literal.test(value=b)[2] > 0.2 for b in values]
    if method == "studentized":
        both = TwoWay(res, ["x1", "x2"], data)
        assert_same(res.partial_test(["x1", "x2"], statistic="max"), both.test(both.max))
        selected = res.partial_test(["x1", "x2"], statistic="sis", n_select=1)
        assert_same(selected, both.test(lambda v: both.sis(v, 1)))


def test_two_way_clusters_from_statsmodels():
    data = panel()
    groups = {"groups": data[["unit", "year"]].to_numpy()}
    fitted = smf.ols("y ~ x1", data).fit(cov_type="cluster", cov_kwds=groups)
    res = invreg.from_statsmodels(fitted, method="wild")
    own = invreg.ols_test("y ~ x1", data, cluster=["unit", "year"], method="wild")
    pd.testing.assert_frame_equal(res.summary_frame(), own.summary_frame())
    # statsmodels also scales the variance by (n - 1) / (n - k).
    assert res.partial_test("x1").statistic == pytest.approx(fitted.tvalues.x1**2 * 71 / 70)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": ["unit", "year"], "method": "paired"}, "Two-way clusters need"),
        ({"cluster": ["unit", "year"], "invariance": "both"}, "Two-way clusters need"),
        ({"multipliers": "webb", "method": "residual"}, "multipliers='webb'` needs"),
        ({"multipliers": "webb", "invariance": "permutation"}, "multipliers='webb'` needs"),
        ({"multipliers": "mammen"}, "must be one of"),
    ],
)
def test_refused_combinations(options, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.ols_test("y ~ x1", panel(), **options)


def test_a_negative_variance_is_reported():
    rows = np.arange(64)
    data = pd.DataFrame({"a": rows // 8, "b": rows % 8, "x": 1.0})
    data["y"] = (-1.0) ** (data.a + data.b) + 0.01 * np.sin(rows)  # sums to 0 along both
    res = invreg.ols_test("y ~ 0 + x", data, cluster=["a", "b"])
    for run in (lambda: res.pvalues, lambda: res.partial_test("x")):
        with pytest.warns(invreg.ValidityWarning, match="variance of the estimate is negative"):
            run()


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("method", ["studentized", "wild"])
def test_webb_equals_the_literal_test(method, cluster):
    options = {"cluster": cluster, "method": method, "multipliers": "webb", "n_resamples": 300}
    res = invreg.ols_test("y ~ x1 + x2", sample(clusters=3), weights="w", rng=0, **options)
    assert_same(res.partial_test("x1"), Literal(res, ["x1"]).test())
    assert res.pvalues.x1 == res.partial_test("x1").pvalue
    assert res.n_resamples == (6**3 if cluster else 300)


def test_webb_is_never_exact():
    res = invreg.ols_test("y ~ x1", sample(), multipliers="webb", rng=0)
    alone = invreg.ols_test("y ~ 0 + x1", sample(), multipliers="webb", rng=0)
    assert {res.global_test().guarantee, alone.guarantees.x1} == {"asymptotic"}
    with pytest.raises(invreg.InvregError, match="Webb"):
        res.global_test(exact=True)


# fwildclusterboot 0.14.3 leaves out the two ties, so its counts are two less.
@pytest.mark.peer
@pytest.mark.parametrize(
    ("cluster", "count", "interval"),
    [("industry", 1190, (-0.0372899, 0.162084)), (["industry", "age"], 1182, (-0.04437, 0.135427))],
)
def test_wages_against_fwildclusterboot(cluster, count, interval):
    res = invreg.ols_test(WAGE, outside("nlsw88"), cluster=cluster, method="wild")
    assert res.pvalues.tenure == (count + 2) / 4096
    assert tuple(res.conf_int(0.05 + 2 / 4096).loc["tenure"]) == pytest.approx(interval, abs=2e-5)


@pytest.mark.peer
def test_one_sided_against_fwildclusterboot():
    res = invreg.ols_test(WAGE, outside("nlsw88"), cluster="industry", method="wild")
    assert res.partial_test("tenure", alternative="greater").pvalue == 596 / 4096
    assert res.pvalue_curve("tenure", 0, alternative="greater")[0] == 596 / 4096


@pytest.mark.peer
def test_insurance_against_boottest():
    options = {"cluster": "year", "method": "wild"}
    res = invreg.ols_test(INSURED, outside("collapsed"), **options)
    assert res.test("post_self = 0.04").pvalue == 20 / 256
    ends = tuple(res.conf_int(0.05 + 2 / 256).loc["post_self"])
    assert ends == pytest.approx((0.0382067, 0.0712843), abs=1e-6)
    res = invreg.ols_test(
        INSURED, outside("collapsed"), multipliers="webb", n_resamples=199_999, rng=0, **options
    )
    # boottest's log has 0.0757 from ten million draws; ours have a standard error of 0.0006.
    assert res.test("post_self = 0.04").pvalue == pytest.approx(0.0757, abs=0.002)
    assert res.test("post_self").conf_int() == pytest.approx((0.03848, 0.07105), abs=2e-4)


def rejections(res, errors):
    fit = res._fit
    return (
        fit.runner.prepare(fit.hypothesis_for([1])[1], StatisticOptions(), keep_rows=True).pvalues(
            errors
        )
        <= 0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["studentized", "wild"])
def test_size_with_shocks_along_both_dimensions(method):
    rng = np.random.default_rng(0)
    a, b = np.divmod(np.arange(300), 15)

    def shocks(count):
        by_a, by_b, own = (rng.standard_normal((count, size)) for size in (20, 15, 300))
        return by_a[:, a] + by_b[:, b] + own

    rejected = []
    for seed in range(10):
        data = pd.DataFrame({"a": a, "b": b, "x": shocks(1)[0], "y": shocks(1)[0]})
        res = invreg.ols_test(
            "y ~ x", data, cluster=["a", "b"], method=method, n_resamples=199, rng=seed
        )
        rejected += list(rejections(res, shocks(150)))
    assert_rate(rejected, 0.03, 0.075)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["studentized", "wild"])
def test_size_of_webb_with_five_clusters(method):
    rng, g = np.random.default_rng(0), np.arange(100) // 20
    rejected = []
    for seed in range(20):
        x, y = rng.standard_normal((2, 100)) + 0.5 * rng.standard_normal((2, 5))[:, g]
        options = {"cluster": "g", "method": method, "multipliers": "webb", "n_resamples": 399}
        res = invreg.ols_test("y ~ x", {"x": x, "y": y, "g": g}, rng=seed, **options)
        rejected += list(
            rejections(res, rng.standard_normal((100, 100)) + rng.standard_normal((100, 5))[:, g])
        )
    assert_rate(rejected, 0.02, 0.10)
