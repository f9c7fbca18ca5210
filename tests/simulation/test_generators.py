import numpy as np
import pytest
from scipy import stats

from invreg.exceptions import InvregError
from invreg.simulation import dense_sample, sparse_sample, tall_partial_sample, wide_partial_sample

GENERATORS = [dense_sample, sparse_sample, tall_partial_sample, wide_partial_sample]


@pytest.mark.parametrize("generate", GENERATORS)
def test_the_signal_is_the_length_of_the_tested_coefficients(generate):
    sample = generate(0, n=700)
    design = np.column_stack([sample.X, sample.controls])
    beta = np.linalg.lstsq(design, sample.outcome(0.3) - sample.errors, rcond=None)[0]
    tested, others = np.split(beta, [sample.X.shape[1]])
    assert np.linalg.norm(tested) == pytest.approx(0.3)
    assert np.linalg.norm(others) == pytest.approx(1 if others.size else 0)


@pytest.mark.parametrize("generate", GENERATORS)
def test_the_seed_decides_the_sample(generate):
    assert np.array_equal(generate(1).outcome(1), generate(1).outcome(1))
    assert not np.array_equal(generate(1).outcome(1), generate(2).outcome(1))


@pytest.mark.parametrize("decay", ["slow", "fast"])
def test_dense_covariance_has_the_papers_spectrum(decay):
    X = dense_sample(0, decay=decay, sigma_norm=300, n=100_000, p=6).X
    i = np.arange(1, 7)
    spectrum = np.log(i + 1) ** -2 if decay == "slow" else 1 / i
    expected = 300 * spectrum / np.linalg.norm(spectrum)
    assert np.linalg.eigvalsh(np.cov(X.T))[::-1] == pytest.approx(expected, rel=0.03)


def test_a_structure_seed_fixes_the_coefficients():
    fixed = [dense_sample(seed, structure_seed=3).direction for seed in (0, 1)]
    assert np.array_equal(*fixed)
    assert not np.array_equal(dense_sample(0).direction, dense_sample(1).direction)


def test_sparse_columns_are_a_moving_average():
    sample = sparse_sample(0, n=50_000, p=12, order=3)
    correlation = np.corrcoef(sample.X.T)
    assert np.diag(correlation, 1).min() > 0.1
    assert np.abs(np.triu(correlation, 3)).max() < 0.025
    assert np.all(np.abs(sample.X.mean(axis=0) - 2.5) < 0.52)
    assert np.flatnonzero(sample.direction).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("errors", ["normal", "lognormal"])
def test_sparse_errors_are_symmetric_with_variance_four(errors):
    noise = sparse_sample(0, n=200_000, p=1, order=1, errors=errors).errors
    assert noise.var() == pytest.approx(4, rel=0.05)
    assert np.mean(noise > 0) == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("name", "law"), [("normal", stats.norm), ("t1", stats.t(1)), ("t2", stats.t(2))]
)
def test_distributions(name, law):
    sample = wide_partial_sample(0, design=name, errors=name, n=20_000, n_tested=1)
    assert stats.kstest(sample.errors, law.cdf).pvalue > 0.001
    assert stats.kstest(sample.X[:, 0], law.cdf).pvalue > 0.001


def test_each_tall_column_depends_on_its_own_block_of_controls():
    sample = tall_partial_sample(0, n=50_000, n_tested=3, n_controls=7)
    expected = 0.5 ** np.abs(np.subtract.outer(range(7), range(7)))
    assert np.cov(sample.controls.T) == pytest.approx(expected, abs=0.03)
    loadings = np.linalg.lstsq(sample.controls, sample.X, rcond=None)[0]
    in_block = np.arange(7)[:, None] // 2 == np.arange(3)
    assert np.abs(loadings[~in_block]).max() < 0.03 < np.abs(loadings[in_block]).mean()


@pytest.mark.parametrize(
    ("generate", "option"),
    [
        (dense_sample, {"decay": "medium"}),
        (dense_sample, {"sigma_norm": -1}),
        (sparse_sample, {"n": 0}),
        (wide_partial_sample, {"design": "cauchy"}),
        (tall_partial_sample, {"n_tested": 101}),
    ],
)
def test_bad_options_are_named(generate, option):
    with pytest.raises(InvregError, match=f"`{next(iter(option))}`"):
        generate(0, **option)
