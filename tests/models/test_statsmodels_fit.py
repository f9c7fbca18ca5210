import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import invreg
from invreg.models.statsmodels_fit import design_from_statsmodels
from tests.samples import sample

FORMULA = "y ~ x1 + C(x2 > 1)"


def test_rows_weights_clusters_and_terms_are_taken_over():
    data = sample(60, 12)
    data.loc[[4, 9], "x1"] = np.nan
    groups = {"groups": data.dropna().g}
    fitted = smf.wls(FORMULA, data, weights=data.w).fit(cov_type="cluster", cov_kwds=groups)
    ours = invreg.from_statsmodels(fitted, rng=0)
    direct = invreg.ols_test(FORMULA, data, weights="w", cluster="g", rng=0)
    np.testing.assert_allclose(ours.summary_frame(), direct.summary_frame())
    assert ours.partial_test("C(x2 > 1)").pvalue == direct.pvalues.iloc[1]
    assert ours.facts.dropped == {"missing values": 2}
    for cluster in ("g", data.g, data.g.to_numpy(), data.dropna().g.to_numpy()):
        plain = smf.wls(FORMULA, data, weights=data.w).fit()
        assert invreg.from_statsmodels(plain, cluster=cluster, rng=0).pvalues.equals(ours.pvalues)


def test_clusters_added_after_the_fit():
    data = sample()
    fitted = sm.OLS(data.y.to_numpy(), sm.add_constant(data.x1.to_numpy())).fit()
    res = invreg.from_statsmodels(fitted.get_robustcov_results("cluster", groups=data.g))
    assert res.facts.cluster[1] == 8


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: smf.rlm(FORMULA, d).fit(), "RLM"),
        (lambda d: sm.OLS(d[["y", "x2"]], d.x1).fit(), "2 outcomes"),
        (lambda d: smf.gls(FORMULA, d).fit(), "GLS"),
        (lambda d: smf.ols(FORMULA, d), "not been fitted"),
        (lambda d: smf.ols(FORMULA, d).fit_regularized(alpha=0.1), "regularised"),
        (
            lambda d: smf.ols(FORMULA, d).fit(
                cov_type="hac-panel", cov_kwds={"maxlags": 2, "groups": np.arange(len(d)) // 5}
            ),
            "hac-panel",
        ),
    ],
)
def test_other_fits_are_refused(make, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.from_statsmodels(make(sample()))


def squashed(values):
    return np.tanh(values)


@pytest.mark.parametrize("formula", ["y ~ x1", "np.abs(y) ~ 1", "squashed(y) ~ C(x1 > 1)"])
@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("by_name", [True, False])
def test_a_frame_sorted_in_place_is_refused(formula, by_name):
    data = sample()
    data.loc[3, "y"] = np.nan
    fitted, codes = smf.ols(formula, data).fit(), data.dropna().g.factorize()[0]
    np.testing.assert_array_equal(design_from_statsmodels(fitted, cluster="g").cluster.codes, codes)
    data.sort_values("x2", inplace=True, ignore_index=True)
    with pytest.raises(invreg.InvregError, match="changed since the fit"):
        invreg.from_statsmodels(fitted, cluster="g" if by_name else data.g)


def test_columns_added_or_overwritten_after_the_fit_move_no_rows():
    data = sample()
    fitted = smf.ols("y ~ x1", data).fit()
    data["y"], data["pair"] = data.y + 1, data.index // 2
    codes = design_from_statsmodels(fitted, cluster="pair").cluster.codes
    np.testing.assert_array_equal(codes, data.pair)


@pytest.mark.parametrize("cov_type", ["cluster-crv3", "cluster-jk"])
def test_jackknife_clusters(cov_type):
    pytest.importorskip("statsmodels", minversion="0.15")
    data = sample()
    fitted = smf.ols("y ~ x1", data).fit(cov_type=cov_type, cov_kwds={"groups": data.g})
    codes = design_from_statsmodels(fitted).cluster.codes
    np.testing.assert_array_equal(codes, data.g.factorize()[0])
