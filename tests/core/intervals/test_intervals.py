import numpy as np
import pytest

import invreg
from invreg.core.intervals.curves import _by_sizes, quartic_roots
from tests.samples import INVARIANCES, METHODS, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def assert_agrees_with_test(res, term, alpha):
    pieces = res.confidence_set(term, alpha)
    for low, high in pieces:
        for end, inward in ((low, 1), (high, -1)):
            if np.isfinite(end):
                step = min(1e-7 * (1 + abs(end)), (high - low) / 3) * inward
                assert res.partial_test(term, end + step).pvalue > alpha
                assert step == 0 or res.partial_test(term, end - step).pvalue <= alpha
    values = res.params[term] + np.tan(np.linspace(-1.56, 1.56, 300))
    inside = [any(low <= value <= high for low, high in pieces) for value in values]
    assert list(res.pvalue_curve(term, values) > alpha) == inside
    assert tuple(res.conf_int(alpha, term).iloc[0]) == (pieces[0][0], pieces[-1][1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("invariance", INVARIANCES)
def test_sets_agree_with_their_tests(invariance, cluster, method):
    options = {"invariance": invariance, "cluster": cluster, "method": method}
    res = invreg.ols_test("y ~ x1 + x2", sample(), n_resamples=199, rng=0, **options)
    for alpha in (0.05, 0.3):
        assert_agrees_with_test(res, "x1", alpha)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(12))
def test_sets_agree_on_awkward_data(seed, method):
    rng = np.random.default_rng(seed)
    if seed % 2:
        X, y = rng.standard_cauchy((9, 2)), rng.standard_cauchy(9)
    else:
        X, y = rng.permuted(np.tile(np.arange(9) % 2, (2, 1)), axis=1).T, rng.integers(0, 3, 9)
    res = invreg.ols_test("y ~ a + b", {"y": y, "a": X[:, 0], "b": X[:, 1]}, method=method)
    assert_agrees_with_test(res, "a", 0.1)


def test_a_set_in_pieces_is_reported(grunfeld):
    res = invreg.ols_test("invest ~ value + capital", grunfeld, cluster="firm", method="wild")
    assert len(res.confidence_set("capital")) == 2
    assert "in pieces" in res.summary().as_text()
    assert_agrees_with_test(res, "capital", 0.05)


def test_a_level_out_of_reach_gives_the_whole_line():
    res = invreg.ols_test("y ~ x1", sample(30, 5), cluster="g")
    assert res.confidence_set("x1") == [(-np.inf, np.inf)]
    assert "Unbounded" in res.summary().as_text()


@pytest.mark.parametrize("lead", [1.0, 1e-6, 1e-13, 0.0])
def test_quartic_roots_equal_numpys(lead):
    coefficients = np.random.default_rng(0).standard_normal((5, 500))
    coefficients[4] *= lead
    coefficients[1::2, :100] = 0  # even polynomials are the closed form's weak spot
    for ours, polynomial in zip(quartic_roots(coefficients).T, coefficients.T, strict=True):
        roots = np.roots(polynomial[::-1])
        roots = np.sort(roots[(roots.imag == 0) & (np.abs(roots) < 100)].real)
        np.testing.assert_allclose(np.sort(ours[np.abs(ours) < 100]), roots, rtol=1e-6, atol=1e-8)


def test_roots_of_very_different_sizes():
    known = np.array([-3e4, -1.9, 2.1, 5e3])
    coefficients = np.poly(known)[::-1, None]
    found, accurate = _by_sizes(coefficients)
    assert accurate.all() and np.sort(found[:, 0]) == pytest.approx(known, rel=1e-13)
    assert not _by_sizes(np.poly([1, 2, 3, 4.0])[::-1, None])[1].any()
