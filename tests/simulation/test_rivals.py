import numpy as np
import pytest
import statsmodels.api as sm

from invreg import simulation
from invreg.datasets import files
from invreg.simulation.studies import STUDIES
from tests.datasets.real_files import require
from tests.samples import assert_rate


@pytest.mark.peer
def test_anova_equals_statsmodels():
    data = simulation.tall_partial_sample(0, n=80, n_controls=20, n_tested=4)
    y = data.outcome(0.2)
    full, controls = (sm.OLS(y, X).fit() for X in (np.c_[data.X, data.controls], data.controls))
    expected = full.compare_f_test(controls)[1]
    assert simulation.anova_test(y, data.X, data.controls) == pytest.approx(expected)


@pytest.mark.parametrize("test", [simulation.sketched_f_test, simulation.cgz_test])
def test_size_and_power_under_normal_data(test):
    size, power = [], []
    for seed in range(600):
        rng = np.random.default_rng(seed)
        data = simulation.dense_sample(rng, decay="fast", p=100)
        size.append(test(data.outcome(0), data.X, rng=rng) <= 0.05)
        power.append(test(data.outcome(2), data.X, rng=rng) <= 0.05)
    assert_rate(
        size, 0.05, 0.05 if test is simulation.sketched_f_test else 0.08
    )  # CGZ is asymptotic
    assert_rate(power, 0.5, 1)


def test_the_debiased_lasso_finds_signal_only_in_the_tested_columns():
    data = simulation.wide_partial_sample(0, n=200, n_tested=20)
    y = data.outcome(1)
    assert simulation.debiased_lasso_test(y, data.X, data.controls, rng=0) < 1e-6
    others = np.c_[data.X[:, :2], data.controls]
    assert simulation.debiased_lasso_test(y, data.X[:, 2:], others, rng=0) > 0.001


@pytest.mark.parametrize("study", STUDIES)
def test_each_study_gives_one_outcome_for_each_label(study):
    if study == "abortion":
        require(files.ABORTION)
    chosen = STUDIES[study]
    rates = simulation.run_study(chosen.replicate, chosen.cells[:1], 1, labels=chosen.labels)
    assert len(rates) > 2 and (rates.replications == 1).all()
