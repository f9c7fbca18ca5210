"""The larger of two p-values: `invariance="either"`, and two-way clusters."""

import pickle

import numpy as np
import pandas as pd
import pytest

import invreg
from tests.samples import assert_rate

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
KINDS = {
    "either": ({"invariance": "either"}, [{"invariance": "sign"}, {"invariance": "permutation"}]),
    "two-way": (
        {"cluster": ["s", "t"]},
        [{"cluster": ["s", "t"], "flip": name} for name in "st"],
    ),
}


def panel(seed=0):
    rng, (s, t) = np.random.default_rng(seed), np.divmod(np.arange(120), 8)
    data = pd.DataFrame(rng.normal(size=(120, 4)), columns=["x", "w", "z", "other"])
    data["d"] = data.z + rng.normal(size=120)
    return data.assign(s=s, t=t, y=0.2 * data.x + rng.lognormal(size=120))


@pytest.fixture(params=KINDS)
def fits(request):
    both, each = KINDS[request.param]

    def fit(function, *arguments):
        found = [function(*arguments, n_resamples=299, rng=3, **o) for o in (both, *each)]
        return found[0], found[1:]

    return fit


def test_every_answer_is_the_larger_one(fits):
    res, parts = fits(invreg.ols_test, "y ~ x + w", panel())
    slopes = ["x", "w"]
    for answer in (
        lambda r: r.pvalues[slopes],
        lambda r: r.global_pvalue,
        lambda r: r.partial_test("x", 0.1, "greater").pvalue,
        lambda r: r.partial_test(slopes, statistic="max").pvalue,
        lambda r: r.test("x = w").pvalue,
        lambda r: r.pvalue_curve("x", np.linspace(-1, 1, 9)),
        lambda r: r.adjusted_pvalues(slopes, "minP"),
        lambda r: r.adjusted_pvalues(slopes, "maxT"),
        lambda r: r.conf_int(terms=slopes) * [-1, 1],
        lambda r: pickle.loads(pickle.dumps(r.test("x = w"))).conf_int()[1],
    ):
        expected = np.maximum(*map(answer, parts))
        assert np.array_equal(answer(res), expected)
        assert np.array_equal(answer(pickle.loads(pickle.dumps(res))), expected)
    assert not parts[0].pvalues[slopes].equals(parts[1].pvalues[slopes])
    bands = [r.conf_int(terms=slopes, simultaneous=True) * [-1, 1] for r in (res, *parts)]
    assert (bands[0] >= np.maximum(*bands[1:])).all(axis=None)


def test_the_other_entry_points_take_the_larger_one(fits):
    res, parts = fits(invreg.iv_test, "y ~ x | d ~ z", panel())
    assert res.pvalues["d"] == max(part.pvalues["d"] for part in parts)
    columns = ["pvalue", "pvalue_maxT", "pvalue_minP"]
    for call in (
        (invreg.ols_test_outcomes, "~ x + w", panel(), ["y", "other"], "x"),
        (invreg.ols_test_sets, "y ~ w", panel(), {"a": ["x", "z"], "b": ["other"]}),
    ):
        res, parts = fits(*call)
        assert res.table[columns].equals(np.maximum(*(part.table[columns] for part in parts)))


def test_wild_keeps_one_dimension_and_warns():
    options = {"cluster": ["s", "t"], "method": "wild", "rng": 0}
    with pytest.warns(invreg.ValidityWarning, match="Only t is flipped"):
        res = invreg.ols_test("y ~ x", panel(), **options)
    assert res.pvalues.equals(invreg.ols_test("y ~ x", panel(), flip="t", **options).pvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flip": "s", "cluster": "s"}, "two names"),
        ({"flip": "x", "cluster": ["s", "t"]}, "`flip` must be"),
        ({"invariance": "either", "method": "exact"}, "needs symmetric blocks"),
        ({"invariance": "either", "cluster": ["s", "t"]}, "Two-way clusters need"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.ols_test("y ~ x", panel(), **options)


def test_calibration_shows_what_rare_events_do():
    data, size = {"x": 1 * (np.arange(200) < 20), "y": 1 * (np.arange(200) % 13 == 0)}, {}
    for invariance in "sign", "either":
        estimator = invreg.ols_test("y ~ x", data, invariance=invariance, rng=0)._estimator
        size[invariance] = estimator.simulations(1, 0.05, 400, 0)["like the 0/1 outcome"]()["size"]
    assert size["sign"] > 0.12 and size["either"] < 0.1


@pytest.mark.slow
def test_size_when_errors_persist_in_a_two_way_panel():
    (s, t), rng = np.divmod(np.arange(600), 20), np.random.default_rng(0)
    data, options = {"s": s, "t": t, "d": 1 * ((s < 15) & (t >= 10))}, {"n_resamples": 99}
    pvalues = [
        invreg.ols_test(
            "y ~ d | s + t",
            data | {"y": rng.normal(size=(30, 20)).cumsum(1).ravel()},
            cluster=["s", "t"],
            rng=seed,
            **options,
        ).pvalues["d"]
        for seed in range(300)
    ]
    assert_rate(np.array(pvalues) <= 0.05, 0, 0.05)
