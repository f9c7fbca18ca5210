import numpy as np
import pytest

import invreg
from tests.samples import METHODS, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


@pytest.mark.parametrize("alternative", ["greater", "less"])
@pytest.mark.parametrize("options", [{}, {"cluster": "g"}, {"invariance": "permutation"}])
@pytest.mark.parametrize("method", METHODS)
def test_a_one_sided_set_holds_the_values_that_its_test_keeps(method, options, alternative):
    res = invreg.ols_test("y ~ x1 + x2", sample(), method=method, n_resamples=299, rng=0, **options)
    pieces = res.confidence_set("x1", 0.1, alternative=alternative)
    ends = np.ravel(pieces)[np.isfinite(pieces).ravel()]
    values = np.concatenate([ends - 1e-6, ends + 1e-6, [-30, 0, 30]])
    pvalues = np.array([res.partial_test("x1", b, alternative).pvalue for b in values])
    assert len(ends)
    assert [any(low <= b <= high for low, high in pieces) for b in values] == list(pvalues > 0.1)
    assert list(res.pvalue_curve("x1", values, alternative=alternative)) == list(pvalues)
    bounds = tuple(res.conf_int(0.1, "x1", alternative=alternative).iloc[0])
    assert res.test("x1 = 0", alternative).conf_int(0.1) == pytest.approx(bounds)
    assert np.isinf(bounds[alternative == "greater"])


def test_a_restriction_is_read_from_left_to_right():
    res = invreg.ols_test("y ~ x1 + x3", sample(), rng=0)
    assert res.test("x1 = x3", "greater").pvalue == res.test("x3 = x1", "less").pvalue < 0.05
    with pytest.raises(invreg.InvregError, match="one restriction"):
        res.test("x1, x3", alternative="less")
