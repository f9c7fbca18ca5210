import numpy as np
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg.core.calibration import ConventionalTests
from invreg.estimators.calibration import clusters_of, patterns_of
from tests.samples import assert_rate, sample


def direction(res):
    runner, split = res._fit.hypothesis_for([1])
    return runner.regression.basis @ split.tested


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"method": "residual"}, {"cluster": "g", "weights": "w"}])
def test_agrees_with_a_loop_over_fits(options):
    data, formula, name = sample(40, 12), "y ~ x1 + x2 + x3", "top 3, 10 times noisier"
    res = invreg.ols_test(formula, data, **options)
    row = res.calibration("x1", 0.1, replications=20_000).loc["x1", name]
    errors = patterns_of(res._fit, direction(res))[name].draw(np.random.default_rng(5), 400)
    errors /= res._fit.regression.root_weights
    effect = row.detectable / (res._fit.regression.resid_norm / np.sqrt(res.df_resid))
    found = np.array(
        [
            invreg.ols_test(
                formula, data.assign(y=y), n_resamples=199, rng=seed, **options
            ).pvalue_curve("x1", [0, -effect])
            for seed, y in enumerate(errors)
        ]
    )
    assert_rate(
        found[:, 0] <= 0.1, row["size"] - 3 * row.size_error, row["size"] + 3 * row.size_error
    )
    assert_rate(found[:, 1] <= 0.1, 0.76, 0.84)  # the effect comes from 500 replications


def test_the_usual_tests_are_statsmodels():
    data = sample()
    fit = invreg.ols_test("y ~ x1 + x2", data)._fit
    usual = ConventionalTests(
        fit.regression, fit.regression.basis @ fit.hypothesis_for([1])[1].tested, clusters_of(fit)
    )
    model = smf.ols("y ~ x1 + x2", data)
    expected = [model.fit(cov_type=kind, use_t=True).pvalues.x1 for kind in ("nonrobust", "HC3")]
    assert np.ravel(usual.pvalues(data.y.to_numpy()[None])) == pytest.approx(expected)


def test_the_robust_test_leaves_out_each_cluster():
    from scipy import stats

    data = sample()
    res = invreg.ols_test("y ~ x1 + x2", data, cluster="g")
    slopes = [smf.ols("y ~ x1 + x2", data[data.g != g]).fit().params.x1 for g in range(8)]
    t = res.params.x1 / np.sqrt(7 / 8 * np.square(np.array(slopes) - res.params.x1).sum())
    usual = ConventionalTests(res._fit.regression, direction(res), clusters_of(res._fit))
    assert usual.pvalues(data.y.to_numpy()[None])[1][0] == pytest.approx(2 * stats.t.sf(abs(t), 7))


def test_it_is_seeded_and_can_be_drawn():
    res = invreg.ols_test("y ~ x1 + x2", sample(), rng=0)
    rates = res.calibration(replications=100)
    assert rates.equals(res.calibration(replications=100))
    assert not rates.equals(res.calibration(replications=100, rng=1))
    assert len(invreg.plot_calibration(rates, "x2").get_yticks()) == len(rates) / 2
