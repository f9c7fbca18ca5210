"""Several arms, rebuilt columns, Lin's adjustment and several outcomes, against brute force."""

import itertools
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import InvregError, randomization_test, randomization_test_outcomes
from tests.outside_data import outside

pytestmark = pytest.mark.filterwarnings(
    "ignore::invreg.SmallGroupWarning", "ignore::invreg.PowerWarning"
)
ARMS, A, B = "C(arm, Treatment('none'))", *(f"C(arm, Treatment('none'))[T.{k}]" for k in "ab")


def trial(sizes=(3, 3, 2), strata=1, rows=3, seed=0):
    """Clusters of a few rows, with arms of these sizes in each stratum."""
    rng = np.random.default_rng(seed)
    arms = np.concatenate([np.repeat(["none", "a", "b"], sizes)] * strata)
    unit = np.repeat(np.arange(len(arms)), rows)
    data = pd.DataFrame({"unit": unit, "arm": arms[unit], "s": unit // sum(sizes)})
    data["x"], data["w"] = rng.normal(size=len(unit)), rng.uniform(0.5, 2, len(unit))
    data["y"] = data.x + rng.exponential(size=len(unit)) + 1.5 * (data.arm == "b")
    return data.assign(d=1 * (data.arm == "a"), z=data.y + rng.normal(size=len(unit)))


def reassignments(data, among):
    """Yield each row's arm, for all distinct orders within strata of the units in some arms."""
    units = data.groupby("unit")[["arm", "s"]].first()
    parts = [part.arm for _, part in units[units.arm.isin(among)].groupby("s")]
    for choice in itertools.product(*(sorted(set(itertools.permutations(p))) for p in parts)):
        arms = units.arm.to_numpy(dtype=object, copy=True)
        arms[np.concatenate([part.index for part in parts])] = np.concatenate(choice)
        yield arms[data.unit]


def wald(X, y, data, contrasts, studentized=True):
    """Return the squared t of each contrast, and the joint statistic."""
    roots = np.sqrt(data.w.to_numpy())
    X, y = np.asarray(X) * roots[:, None], np.asarray(y) * roots
    inverse = np.linalg.pinv(X)
    weights = contrasts @ inverse
    scores = np.eye(data.unit.max() + 1)[data.unit].T @ (weights * (y - X @ inverse @ y)).T
    variance, estimates = scores.T @ scores if studentized else weights @ weights.T, weights @ y
    single = estimates**2 / (np.diag(variance) if studentized else 1)
    return single, estimates @ np.linalg.solve(variance, estimates)


def columns(arms, data, *more):
    return np.column_stack([arms == "a", arms == "b", np.ones(len(data)), data.x, *more])


def share(null, seen):
    return np.mean(np.array(null) >= seen * (1 - 1e-9), axis=0)


OPTIONS = {"cluster": "unit", "weights": "w"}


@pytest.mark.parametrize("statistic", ["coefficient", "t"])
def test_pairs_the_joint_test_and_the_step_down(statistic):
    data, picks, is_t = trial(), np.eye(2, 4), statistic == "t"
    res = randomization_test(f"y ~ {ARMS} + x", data, "arm", statistic=statistic, **OPTIONS)

    def drawn(among, contrasts, y=data.y):
        found = [
            wald(columns(a, data), y, data, contrasts, is_t) for a in reassignments(data, among)
        ]
        seen = wald(columns(data.arm, data), y, data, contrasts, is_t)
        return np.array([f[0] for f in found]), [f[1] for f in found], seen

    pairs = [drawn(["none", arm], picks[[i]]) for i, arm in enumerate("ab")]
    pvalues = [share(null, seen[1]) for _, null, seen in pairs]
    assert res.pvalues.tolist() == pytest.approx(pvalues)
    single, joint, seen = drawn(["none", "a", "b"], picks)
    assert (res.pvalue, res.n_resamples) == (pytest.approx(share(joint, seen[1])), 560)
    both = share(single.max(axis=1), seen[0].max())
    assert res.adjusted_pvalues().tolist() == pytest.approx(np.maximum(pvalues, both))
    _, null, seen = drawn(["a", "b"], picks[[1]] - picks[[0]], data.y - 0.4 * (data.arm == "b"))
    between = res.test(f"{B} - {A} = 0.4")
    assert (between.pvalue, between.guarantee) == (pytest.approx(share(null, seen[1])), "exact")
    assert res.anova().pvalue.tolist() == [res.pvalue] == [res.partial_test(ARMS).pvalue]


@pytest.mark.peer
def test_coins_values():
    plants = randomization_test(
        "weight ~ group", outside("PlantGrowth"), "group", n_resamples=184_755
    )
    assert plants.pvalues["group[T.trt2]"] == pytest.approx(0.04833402, abs=1e-8)
    plots = outside("npk").rename(columns={"yield": "crop"})
    res = randomization_test(
        "crop ~ N | block", plots, "N", strata="block", statistic="coefficient", n_resamples=50_000
    )
    assert res.enumerated and res.pvalue == pytest.approx(0.006215706, abs=1e-9)


@pytest.mark.parametrize(
    "right", ["d * x", "d + I(d * x) + x", "C(d) * C(x > 0)", "d + x + d:center(x) + d:I(x ** 2)"]
)
def test_the_formulas_columns_are_rebuilt(right):
    data = trial((4, 4, 0), rows=5)
    res = randomization_test(f"y ~ {right}", data, "d", statistic="t", value=0.3, **OPTIONS)
    pick = 1.0 * (res.params.index == res.treatment)[None]
    found = [
        wald(
            patsy.dmatrix(right, data.assign(d=1 * (a == "a"))), data.y - 0.3 * data.d, data, pick
        )[1]
        for a in [data.arm, *reassignments(data, ["none", "a"])]
    ]
    assert (res.pvalue, res.guarantee) == (pytest.approx(share(found[1:], found[0])), "exact")
    assert set(res.guarantees) == {"asymptotic"}
    assert res.partial_test(list(res.pvalues.index)).guarantee == "exact"


def test_an_interaction_is_tested_less_the_fitted_main_effect():
    data = trial((4, 4, 0), rows=5)
    res = randomization_test("y ~ d * x", data, "d", statistic="t", **OPTIONS)
    left = smf.wls("I(y - 0.2 * d * x) ~ d + x", data, weights=data.w).fit().resid
    found = [
        wald(np.column_stack([d * data.x, d, data.x, d**0]), left, data, np.eye(1, 4))[1]
        for d in (1 * (a == "a") for a in [data.arm, *reassignments(data, ["none", "a"])])
    ]
    assert res.pvalue_curve("d:x", 0.2)[0] == pytest.approx(share(found[1:], found[0]))


def test_a_dose_of_many_values_and_own_draws():
    rng = np.random.default_rng(0)
    data = trial((15, 15, 0), rows=1).assign(dose=rng.gamma(2, size=30))
    draws = rng.permuted(np.tile(data.dose, (39, 1)), axis=1).T
    res = randomization_test("y ~ dose * x", data, "dose", assignments=draws, weights="w")
    null = [
        wald(np.column_stack([d, d * data.x, data.x, d**0]), data.y, data, np.eye(1, 4))[1]
        for d in draws.T
    ]
    assert res.null_distribution**2 == pytest.approx(np.array(null) * 26 / 30)


@pytest.mark.parametrize("absorb", [None, "half"])
def test_lins_adjustment(absorb):
    data = pd.concat([trial((2, 2, 2), rows=4), trial((3, 2, 2), rows=4, seed=1).eval("s = 1")])
    data = data.assign(unit=data.unit + 6 * data.s, half=np.arange(52) % 2).reset_index(drop=True)
    options = {"strata": "s", "adjust": "lin", "statistic": "t", "absorb": absorb, **OPTIONS}
    res = randomization_test(f"y ~ {ARMS} + x", data, "arm", n_resamples=99, **options)
    centred = [v - np.average(v, weights=data.w) for v in (data.x, data.s)]

    def model(arms):
        products = [(arms == arm) * v for arm in "ab" for v in centred]
        absorbed = [data.half] if absorb else []
        return columns(arms, data, data.s, *products, *absorbed)

    fit = np.linalg.lstsq(
        model(data.arm) * data[["w"]].values ** 0.5, data.y * data.w**0.5, rcond=None
    )
    assert res.params[[A, B]].tolist() == pytest.approx(fit[0][:2])
    pick = np.eye(1, model(data.arm).shape[1])
    found = [
        wald(model(arms), data.y - 0.5 * data.d, data, pick)[1]
        for arms in [data.arm, *reassignments(data, ["none", "a"])]
    ]
    test = res.partial_test(A, 0.5)
    assert (test.pvalue, test.guarantee) == (pytest.approx(share(found[1:], found[0])), "exact")
    assert np.sort(test.null_distribution / test.statistic) ** 2 == pytest.approx(
        np.sort(found[1:]) / found[0]
    )


def test_lins_adjustment_of_matched_pairs_keeps_its_residuals():
    data = trial((1, 1, 0), strata=8, rows=1)
    res = randomization_test("y ~ d", data, "d", strata="s", adjust="lin")
    assert res.pvalue == randomization_test("y ~ d | s", data, "d", strata="s").pvalue


def test_an_outcome_that_a_stratum_lacks_keeps_lins_adjustment():
    data = trial((3, 3, 0), strata=3, rows=1).assign(z=lambda d: d.z.where(d.s > 0))
    options = {"strata": "s", "adjust": "lin"}
    res = randomization_test_outcomes("~ d", data, ["y", "z"], "d", **options)
    assert res["z"].pvalue == pytest.approx(
        randomization_test("z ~ d", data, "d", **options).pvalue
    )


def test_outcomes_share_their_draws_even_where_some_are_missing():
    data = trial((4, 4, 2))
    data.loc[[0, 1, 2, 13], "z"] = np.nan
    res = randomization_test_outcomes(
        f"~ {ARMS} + x", data, ["y", "z"], "arm", statistic="t", n_resamples=99, **OPTIONS
    )

    def statistics(arms):
        rows = [data[name].notna() for name in "yz"]
        return [
            wald(columns(arms, data)[ok], data[name][ok], data[ok], np.eye(1, 4))[1]
            for name, ok in zip("yz", rows, strict=True)
        ]

    null = np.array([statistics(arms) for arms in reassignments(data, ["none", "a"])])
    seen, table = np.array(statistics(data.arm)), res.table.xs(A, level="term")
    assert table.pvalue.tolist() == pytest.approx(share(null, seen))
    first = share(null.max(axis=1), seen.max())
    expected = np.where(seen == seen.max(), first, np.maximum(first, share(null, seen)))
    assert table.pvalue_maxT.tolist() == pytest.approx(expected)
    ranks = np.array([share(null, draw) for draw in null]).min(axis=1)
    assert table.pvalue_minP.min() == pytest.approx(np.mean(ranks <= table.pvalue.min()))
    assert table.nobs.tolist() == [30, 26]
    again = pickle.loads(pickle.dumps(res))
    assert repr(again) == repr(res) and again["z"].pvalues.equals(res["z"].pvalues)
    assert invreg.summary_col(res).frame.shape[1] == 2 and "pvalue_holm" in res.summary().as_csv()


def test_calibration_finds_what_unequal_shares_do_and_that_lin_mends_it():
    data = pd.concat([trial((50, 50, 0), rows=1), trial((88, 12, 0), rows=1, seed=1).eval("s = 1")])
    options = {"strata": "s", "n_resamples": 199}
    with pytest.warns(invreg.ValidityWarning):
        plain = randomization_test("y ~ d | s", data, "d", **options)
    lin = randomization_test("y ~ d", data, "d", adjust="lin", **options)
    plain, lin = (res.calibration(alpha=0.2, replications=150).loc["d"] for res in (plain, lin))
    assert (plain["size"] - 3 * plain["size_error"])["effects vary by stratum"] > 0.2
    assert (lin["size"] < 0.2 + 3 * lin["size_error"]).all()
    assert lin.loc["equal effects", "size"] == pytest.approx(0.2, abs=0.1)  # three errors
    # A z-test at this level has 80% power against 2.12 standard errors.
    error = smf.ols("y ~ d + s", data).fit().bse["d"]
    assert plain.loc["equal effects", "detectable"] == pytest.approx(2.12 * error, rel=0.25)


def test_what_does_not_apply_says_why():
    data = trial((5, 5, 5))
    res = randomization_test("y ~ arm + x", data, "arm", n_resamples=39)
    assert np.isfinite(res.summary_frame("x").coef).all()
    for ask, message in [
        (lambda: res.partial_test("x"), "Only the treatment"),
        (lambda: res.calibration("x"), "Only the treatment"),
        (lambda: res.partial_test("arm", statistic="ridge"), "statistic .* is fixed"),
        (
            lambda: randomization_test(
                "y ~ d + b", data.assign(b=data.arm == "b"), "d", adjust="lin"
            ),
            "vary",
        ),
        (lambda: res.estimate, "own estimate"),
        (lambda: randomization_test("y ~ arm", data, "arm", alternative="less"), "no side"),
        (lambda: randomization_test("y ~ d * x", data, "d", adjust="lin"), "itself"),
        (lambda: randomization_test("y ~ d", data, "d", strata="unit", adjust="lin"), "every arm"),
    ]:
        with pytest.raises(InvregError, match=message):
            ask()
