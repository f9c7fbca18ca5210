"""Changes to the data that must leave the answers alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import invreg
from tests.samples import INVARIANCES, METHODS, sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
settings = st.fixed_dictionaries(
    {
        "invariance": st.sampled_from(INVARIANCES),
        "method": st.sampled_from(METHODS),
        "cluster": st.sampled_from([None, "g"]),
        "rng": st.integers(0, 1000),
    }
)
scales = st.builds(lambda s, p: s * 10.0**p, st.sampled_from([1, -1]), st.floats(-12, 12))


def answers(data, options):
    res = invreg.ols_test("y ~ x1 + x2 + x3", data, n_resamples=99, **options)
    pvalues = res.pvalues["x1"], res.partial_test(["x1", "x2"]).pvalue, res.global_pvalue
    return pvalues, res.conf_int(0.2).loc["x1"].to_numpy()


@given(settings, scales)
def test_rescaling_the_outcome(options, scale):
    data = sample(seed=options["rng"])
    (before, ends), (after, scaled) = (
        answers(data, options),
        answers(data.assign(y=data.y * scale), options),
    )
    assert before == after
    np.testing.assert_allclose(np.sort(scaled / scale), ends, rtol=1e-6)


@given(settings, scales, scales)
def test_rescaling_columns(options, scale, other):
    data = sample(seed=options["rng"])
    before, ends = answers(data, options)
    after, scaled = answers(data.assign(x1=data.x1 * scale, x3=data.x3 * other), options)
    assert before == after
    np.testing.assert_allclose(np.sort(scaled * scale), ends, rtol=1e-6)


@given(settings, st.floats(-1e4, 1e4), st.floats(-1e4, 1e4))
def test_adding_controls_to_the_outcome(options, level, slope):
    data = sample(seed=options["rng"])
    before, ends = answers(data, options)
    after, moved = answers(data.assign(y=data.y + level + slope * data.x3), options)
    assert before[:2] == after[:2]
    np.testing.assert_allclose(moved, ends, rtol=1e-6)
    assert answers(data.assign(y=data.y + level), options)[0] == before


@given(settings, st.permutations(list("abcdefgh")))
def test_relabelling_clusters(options, labels):
    data, options = sample(seed=options["rng"]), options | {"cluster": "g"}
    before, ends = answers(data, options)
    after, same = answers(data.assign(g=np.array(labels)[data.g]), options)
    assert before == after
    np.testing.assert_array_equal(same, ends)
