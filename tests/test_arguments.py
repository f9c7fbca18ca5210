import numpy as np
import pytest

import invreg
from tests.samples import sample

SOURCES = {
    "list": lambda: [1, 2, 3],
    "array": lambda: np.array([1, 2]),
    "numpy integer": lambda: np.uint8(4),
    "seed sequence": lambda: np.random.SeedSequence(5),
    "bit generator": lambda: np.random.Philox(5),
    "generator": lambda: np.random.default_rng(5),
    "random state": lambda: np.random.RandomState(5),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_rng_takes_all_that_spec_7_lists(source):
    data = sample()

    def run():
        res = invreg.ols_test("y ~ x1", data, n_resamples=99, rng=source())
        sets = invreg.ols_test_sets("y ~ 1", data, {"a": ["x1"]}, n_resamples=99, rng=source())
        chosen = invreg.double_selection(
            "y", "x1", ["x2", "x3"], data=data, penalty="cv", rng=source()
        )
        return (
            res.seed,
            sets.seed,
            chosen,
            invreg.simulation.dense_sample(source(), n=4, p=5).X[0, 0],
        )

    assert run() == run()


@pytest.mark.parametrize("rng", [-1, 1.5, "1", True, [1, -2]])
def test_a_bad_rng_is_named(rng):
    with pytest.raises(invreg.InvregError, match="`rng` must be"):
        invreg.ols_test("y ~ x1", sample(), rng=rng)


def test_what_cannot_fit_under_a_memory_cap_is_refused_at_once(monkeypatch):
    resource = pytest.importorskip("resource")
    res = invreg.ols_test("y ~ x1 + x2 + x3 + x4", sample(), n_resamples=100_000_000)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (8e9, 8e9))
    with pytest.raises(invreg.InvregError, match="limit of 8.0 GB"):
        res.adjusted_pvalues(method="minP")
    assert not res._estimator.coefficients.assessments
