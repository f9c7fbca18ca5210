"""Controls that depend on the assignment, and strata with unequal shares treated."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

from invreg import InvregError, ValidityWarning, randomization_test
from invreg.models.experiments.reassignment import ReassignmentTest

PANEL = {"cluster": "s", "time": "t"}


def states(treated, count=10, seed=0):
    rng = np.random.default_rng(seed)
    s, t = np.divmod(np.arange(count * 4), 4)
    data = pd.DataFrame({"s": s, "t": t, "group": 1 * np.isin(s, treated), "post": 1 * (t >= 2)})
    data["y"], data["x"] = (
        rng.normal(size=count)[s] + rng.normal(size=len(s)),
        rng.normal(size=len(s)),
    )
    return data.assign(did=data.group * data.post, label=np.where(data.group, "in", "out"))


def coefficient(y, *columns):
    return np.linalg.lstsq(np.column_stack([*columns, np.ones(len(y))]), y, rcond=None)[0][0]


@pytest.mark.parametrize(
    "controls",
    ["group + post", "label + post", "I(3 - 7 * group) + post", "post | label", "1 | group + post"],
)
def test_the_groups_dummy_is_reassigned_in_any_coding(controls):
    pairs = [states(pair) for pair in itertools.combinations(range(10), 2)]
    null = [coefficient(d.y, d.did, d.group, d.post) for d in pairs]
    res = randomization_test(f"y ~ did + {controls}", pairs[7], "did", **PANEL)
    assert np.sort(res.null_distribution) == pytest.approx(np.sort(np.abs(null)))
    assert "Re-assigned with did" in res.notes[0]
    assert pickle.loads(pickle.dumps(res)).conf_int().equals(res.conf_int())


@pytest.mark.parametrize("formula", ["y ~ did + group + post", "y ~ did + group:t | s + t"])
@pytest.mark.parametrize("statistic", ["coefficient", "t"])
@pytest.mark.filterwarnings("ignore::invreg.PowerWarning")
def test_one_treated_state_gets_every_pvalue_once(formula, statistic):
    pvalues = [
        randomization_test(formula, states([s], 21), "did", statistic=statistic, **PANEL).pvalue
        for s in range(21)
    ]
    assert np.sort(pvalues) == pytest.approx(np.arange(1, 22) / 21)


def test_dummies_that_span_the_same_model_in_every_draw_stay():
    data = states([3], 21)
    data = data.join(pd.get_dummies(data.s, prefix="u", drop_first=True, dtype=float))
    by_hand = "y ~ did + post + " + " + ".join(data.filter(like="u_"))
    res = randomization_test(by_hand, data, "did", **PANEL)
    absorbed = randomization_test("y ~ did + post | s", data, "did", **PANEL)
    assert res.null_distribution == pytest.approx(absorbed.null_distribution)
    assert res.notes == absorbed.notes


def trial(sizes, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    data = pd.DataFrame({"y": rng.normal(size=len(arm)), "x": rng.normal(size=len(arm))})
    return data.assign(a=1 * (arm == 1), b=1 * (arm == 2), other=np.where(arm == 2, "no", "yes"))


@pytest.mark.parametrize("control", ["b", "other", "I(5 - b)", "1 | other"])
def test_another_arm_is_not_reassigned(control):
    data = trial([30, 30, 30])
    res = randomization_test(f"y ~ a + {control}", data, "a", n_resamples=199, rng=0)
    assert "other arms" in res.notes[0]
    loud = data.assign(y=data.y * (1 + 99 * data.b))  # the other arm's outcomes play no part
    again = randomization_test(f"y ~ a + {control}", loud, "a", n_resamples=199, rng=0)
    assert again.pvalue == res.pvalue


@pytest.mark.parametrize("sizes", [[8, 3, 3], [4, 3, 7]])
def test_a_dummy_that_may_be_an_arm_gives_the_larger_pvalue(sizes):
    for seed in range(3):
        data = trial(sizes, seed)
        res = randomization_test("y ~ a + b", data, "a")
        seen = abs(coefficient(data.y, data.a, data.b))
        pvalues = []
        for rows in (data.index, data.index[data.b == 0]):
            draws = [data.index.isin(chosen) for chosen in itertools.combinations(rows, 3)]
            null = [abs(coefficient(data.y, d, data.b)) for d in draws if (d != data.b).any()]
            pvalues.append(np.mean(np.array(null) >= seen - 1e-12))
        assert res.pvalue == pytest.approx(max(pvalues))


@pytest.mark.parametrize(
    ("formula", "statistic", "guarantee"),
    [
        ("y ~ a + b", "coefficient", "exact"),
        ("y ~ a * x + b", "coefficient", "none"),
        ("y ~ a * x + b", "t", "asymptotic"),
    ],
)
@pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
def test_two_readings_have_the_assessment_of_each(formula, statistic, guarantee):
    res = randomization_test(formula, trial([8, 4, 4]), "a", statistic=statistic)
    test = res._estimator.test_of(res._estimator.main_effects[0])
    first, second = test.parts
    assert first.assessment.guarantee == guarantee
    assert test.run()[1] == test.invert()[0] == first.assessment == second.assessment
    assert "larger p-value" not in res.methods_text()  # as a step that invreg adds to the method


def test_each_reading_of_a_contrast_is_drawn_once(monkeypatch):
    readings, draw = [], ReassignmentTest._draw_function

    def counting(test):
        readings.append(test.reading)
        return draw(test)

    monkeypatch.setattr(ReassignmentTest, "_draw_function", counting)
    res = randomization_test("y ~ a + b", trial([8, 3, 3]), "a")
    for ask in (res.summary, res.methods_text, lambda: res.partial_test("a", 1, "less")):
        ask()
    assert readings == [0, 1]


@pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
@pytest.mark.parametrize("seed", range(5))
def test_a_joint_test_counts_the_lost_draws_of_the_reading_that_it_reports(seed):
    arm = np.repeat(range(4), 3)
    y = np.random.default_rng(seed).normal(size=12)
    data = {"y": y, "t": np.where(arm == 3, 0, arm), "c": 1 * (arm == 3)}
    res = randomization_test("y ~ C(t) + c", data, "t", rng=1)
    drawn = res.n_resamples if res.enumerated else 9999
    lost = [note for note in res.notes if note.startswith("Left out")]
    assert [note.split()[2] for note in lost] == [str(n) for n in [drawn - res.n_resamples] if n]


def test_ordinary_covariates_raise_no_alarm():
    rng = np.random.default_rng(0)
    for _ in range(20):
        data = trial([40, 20]).assign(
            female=rng.integers(2, size=60),
            rare=rng.permutation(60) < 2,
            site=rng.integers(8, size=60),
            visits=rng.poisson(0.5, 60),
        )
        formula = "y ~ a + x + female + rare + C(site) + visits"
        assert not randomization_test(formula, data, "a", n_resamples=39, rng=0).notes


def test_what_cannot_be_rebuilt_is_refused_with_a_call_that_runs():
    data = trial([30, 30]).assign(ax=lambda d: d.a * (d.x - 1), took=lambda d: d.a * (d.y > -0.5))
    data["w"], data["dose"] = 1 + data.a, data.x
    data["square"] = data.dose**2
    for formula, treatment, options, remedy, works in [
        ("y ~ a + x + ax", "a", {}, r"`a \* x`", "y ~ a * x"),
        ("y ~ a + took", "a", {}, "leave it out", "y ~ a"),
        ("y ~ a", "a", {"weights": "w"}, "weights depend", "y ~ a"),
        ("y ~ dose + square", "dose", {}, r"I\(dose \*\* 2\)", "y ~ dose + I(dose ** 2)"),
    ]:
        with pytest.raises(InvregError, match=remedy):
            randomization_test(formula, data, treatment, **options)
        assert randomization_test(works, data, treatment, n_resamples=39).guarantee == "exact"
    panel = states(range(5))
    with pytest.raises(InvregError, match="`cluster` and the periods as `time`"):
        randomization_test("y ~ did + group + post", panel, "did")
    draws = np.column_stack([states(c).did for c in itertools.combinations(range(10), 5)])
    with pytest.raises(InvregError, match="`assignments` does not say"):
        randomization_test("y ~ did + group + post", panel, "did", cluster="s", assignments=draws)


def test_unequal_shares_are_announced():
    rng, st = np.random.default_rng(0), np.repeat([0, 1], 100)
    data = pd.DataFrame({"st": st, "d": 1 * (np.arange(200) % 100 < np.where(st, 10, 50))})
    data["y"] = rng.normal(size=200) + (1 - 2 * st) * data.d
    options = {"strata": "st", "n_resamples": 39}
    with pytest.warns(ValidityWarning, match="Absorb st, or use `adjust='lin'`"):
        randomization_test("y ~ d", data, "d", **options)
    with pytest.warns(ValidityWarning, match="not the average effect"):
        randomization_test("y ~ d | st", data, "d", **options)
    means = data.groupby(["d", "st"]).y.mean()
    for formula in ("y ~ d", "y ~ d | st", "y ~ d + C(st)"):
        res = randomization_test(formula, data, "d", adjust="lin", **options)
        assert res.estimate == pytest.approx((means[1] - means[0]).mean())
    equal = data.assign(d=np.arange(200) % 2)
    assert not randomization_test("y ~ d", equal, "d", **options).notes


def test_a_lagged_outcome_is_announced():
    data = states(range(5))
    data["lag"] = data.groupby("s").y.shift()
    with pytest.warns(ValidityWarning, match="lag is the outcome of another period"):
        randomization_test("y ~ did + lag | t", data, "did", **PANEL)
