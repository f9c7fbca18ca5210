import pickle
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.datasets import files
from invreg.models.selection.lassos import Lassos, Selection
from tests.datasets.real_files import require
from tests.released.answers import RECORDS
from tests.samples import assert_rate

NAMES = [f"v{j}" for j in range(30)]


def panel(seed=0):
    rng, (g, t) = np.random.default_rng(seed), np.divmod(np.arange(200), 5)
    columns = [*NAMES, "lag", "d", "y"]
    data = pd.DataFrame(rng.normal(size=(40, 33))[g] + rng.normal(size=(200, 33)), columns=columns)
    data["d"] += 2 * data.v0 + 9 * data.lag
    data["y"] += 0.3 * data.v0 + 2 * data.v1 + 9 * data.lag + t
    return data.assign(g=g, t=t, w=rng.uniform(0.5, 2, 200))


def fit(data, formula="y ~ d + lag | t", treatment="d", controls=NAMES, **options):
    options = {"cluster": "g", "n_resamples": 199, "rng": 1} | options
    return invreg.double_selection_test(formula, data, treatment, controls, **options)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": ["g", "t"]}])
def test_one_call_is_selection_and_then_a_fit_on_the_same_rows(options):
    data = panel()
    data.loc[3, "v20"] = np.nan
    options = {"cluster": "g", "absorb": "t"} | options
    res = fit(data, "y ~ d + lag", method="studentized", **options)
    chosen = invreg.double_selection(
        "y", "d", NAMES, data=data, keep="lag", penalty="post-lasso", **options
    )
    assert chosen == ["lag", *res.controls] and res.nobs == 199
    formula = "y ~ d + " + " + ".join(chosen)
    by_hand = invreg.ols_test(formula, data.dropna(), n_resamples=199, rng=1, **options)
    pd.testing.assert_frame_equal(res.summary_frame(), by_hand.summary_frame("d"))
    assert res.test("d = 0.1").pvalue == by_hand.test("d = 0.1").pvalue


def test_the_result_reports_the_treatment_and_each_lasso():
    res = fit(panel())
    assert "v1" in res.selected["y"] and "v0" in res.selected["d"]
    assert list(res.pvalues.index) == list(res.anova().index) == ["d"]
    assert f"{len(res.controls)} of 30" in res.summary().as_text()
    assert res.global_pvalue == res.partial_test("d").pvalue
    for ask in (lambda: res.partial_test("lag"), lambda: res.test("d = v0")):
        with pytest.raises(invreg.InvregError, match="not a treatment"):
            ask()


def test_predictions_have_no_intervals_since_they_rest_on_controls():
    data = panel()
    res = fit(data, "y ~ d + lag")
    assert res.predict(data[:3]).to_numpy() == pytest.approx(res.fittedvalues[:3].to_numpy())
    with pytest.raises(invreg.InvregError, match="tests only some"):
        res.get_prediction(data[:3])


def test_a_table_counts_the_chosen_controls():
    res, plain = fit(panel()), invreg.ols_test("y ~ d", panel(), n_resamples=99, rng=1)
    table = invreg.summary_col([res, plain]).as_text()
    assert f"{len(res.controls)} of 30 chosen" in table and "v0" not in table


def test_no_method_is_called_exact():
    res = fit(panel(), method="exact", blocks=np.arange(200) // 25)
    assert res.guarantees["d"] == res.global_test().guarantee == "asymptotic"
    assert res.test("d = 1").guarantee == "asymptotic" and res.blocks().count == 8
    with pytest.raises(invreg.InvregError, match="No test is exact"):
        res.global_test(exact=True)


def test_candidates_from_a_formula_may_outnumber_the_rows():
    data = panel()[:120].assign(region=lambda d: np.array(list("abcdef"))[d.index % 6])
    data["y"] += 3 * data.v2 * data.v3
    data["d"] += 9 * (data.region == "a")
    res = fit(data, controls=f"({' + '.join(NAMES[:16])})**2 + region", cluster=None)
    assert res.facts.selection[1] == 16 + 120 + 6
    assert "v2:v3" in res.selected["y"] and "region[reference]" in res.selected["d"]


def test_a_dot_takes_the_columns_that_have_no_other_part():
    data = panel().rename(columns={"v0": "odd name"})
    res = fit(data, controls=".", weights="w")
    assert res.facts.selection[1] == 30 and "odd name" in res.controls


def test_each_column_of_a_treatment_has_a_lasso():
    data = panel().assign(arm=lambda d: np.digitize(d.v5, [-0.6, 0.6]))
    res = fit(data, "y ~ C(arm) + lag", "C(arm)")
    assert list(res.selected) == ["y", *res.pvalues.index] and "v5" in res.controls
    assert res.global_pvalue == res.partial_test("C(arm)").pvalue


def test_a_stored_result_keeps_its_selection(monkeypatch):
    res = fit(panel())
    content = pickle.dumps(res)
    monkeypatch.delattr(Lassos, "choose")
    stored = pickle.loads(content)
    assert stored.selected == res.selected and stored.guarantees["d"] == res.guarantees["d"]
    pd.testing.assert_frame_equal(stored.summary_frame(), res.summary_frame())


def test_a_result_of_0_3_runs_no_lasso_until_its_steps_must_be_told_apart(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Lassos, "choose")
        with zipfile.ZipFile(RECORDS / "0.3.0" / "pickles-pandas2.zip") as archive:
            stored = pickle.loads(archive.read("selection, clusters"))
        assert stored.controls and stored.pvalues.notna().all()
    assert any(stored.added.values()) and pickle.loads(pickle.dumps(stored)).added == stored.added


def test_calibration_selects_again(monkeypatch):
    res = fit(panel().assign(y=lambda d: d.y + d.d), weights="w")
    sound = res.calibration(replications=8)
    assert sound["size"].mean() < 0.2 and (sound.detectable > 0).all()
    # Simulated outcomes still depend on v0, so a selection that loses it must show.
    res._estimator.picks["d"] = ()
    monkeypatch.setattr(Lassos, "choose", lambda *_: Selection((1,)))
    assert res.calibration(replications=8)["size"].mean() > 0.5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "v0 + d:v1"}, "'d:v1' cannot be a control"),
        ({"controls": "v0 + I(y**2)"}, "cannot be a control"),
        ({"controls": ["v0", "twice"]}, "'d' is not identified"),
        ({"controls": ["lag"]}, "no candidate"),
        ({"controls": ["v0", "v100"]}, "v100"),
        ({"controls": None}, "must be a list"),
        ({"treatment": "v3"}, "no coefficient or term"),
        ({"formula": "y ~ d + twice"}, "does not vary"),
        ({"penalty": "bic"}, "post-lasso"),
        ({"forward": "no"}, "`forward`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(invreg.InvregError, match=message):
        fit(panel().assign(twice=lambda d: 2 * d.d), **options)


@pytest.mark.peer
def test_growth_estimate_is_that_of_hdm():
    require(files.GROWTH)
    res = fit(invreg.datasets.load_growth(), "Outcome ~ gdpsh465", "gdpsh465", ".", cluster=None)
    assert res.params["gdpsh465"] == pytest.approx(-0.0500059, abs=5e-8)


@pytest.mark.slow
def test_size_with_clustered_confounders():
    pvalues = np.array([fit(panel(seed), rng=seed).pvalues["d"] for seed in range(150)])
    assert_rate(pvalues <= 0.05, 0.03, 0.075)


def states(seed, count=40, rows=5, confounders=5):
    """The treatment and the candidates are constant within a state."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(count), rows)
    data = pd.DataFrame(rng.normal(size=(count, 32))[g], columns=[*NAMES, "d", "y"])
    shared = data[NAMES[:confounders]].sum(axis=1)
    return data.assign(d=data.d + shared, y=data.y + shared + rng.normal(size=len(g)), g=g)


def test_strong_confounders_do_not_hide_each_other_among_few_clusters():
    chosen = [invreg.double_selection("y", "d", data=states(s), cluster="g") for s in range(30)]
    assert sum(set(NAMES[:5]) <= set(own) for own in chosen) >= 28


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"penalty": "plugin"}])
def test_without_forward_selection_the_lassos_choose_alone(options):
    n_added = 0
    for seed in range(6):
        data = states(seed).assign(w=lambda d: 1 + d.g % 3)
        default, published = (fit(data, "y ~ d", forward=f, **options) for f in (True, False))
        for target, own in default.selected.items():
            by_lasso = [name for name in own if name not in default.added[target]]
            assert by_lasso == published.selected[target] and published.added[target] == []
        rule = {"penalty": "post-lasso", "cluster": "g", "forward": False} | options
        assert published.controls == invreg.double_selection("y", "d", NAMES, data=data, **rule)
        n_added += len(default.controls) - len(published.controls)
    assert n_added > 0


def test_the_published_rule_is_a_lasso_with_clustered_loadings():
    """Each choice must solve the lasso whose loadings come from its own refit."""
    from scipy.stats import norm
    from sklearn.linear_model import Lasso

    data = panel().assign(y=lambda d: d.v1 + d.v2 + d.v29, d=lambda d: d.v0 + d.v28)
    res = fit(data, "y ~ d", controls=NAMES[:28], forward=False)
    X = (data[NAMES[:28]] - data[NAMES[:28]].mean()).to_numpy()
    penalty = 2.2 * np.sqrt(200) * norm.isf(0.1 / np.log(200) / (2 * 28))
    for target, chosen in res.selected.items():
        t, held = (data[target] - data[target].mean()).to_numpy(), np.isin(NAMES[:28], chosen)
        resid = t - X[:, held] @ np.linalg.lstsq(X[:, held], t, rcond=None)[0]
        scores = pd.DataFrame(X * resid[:, None]).groupby(data.g).sum().to_numpy()
        loadings = np.sqrt(np.square(scores).sum(axis=0) / 200)
        lasso = Lasso(penalty / 400, fit_intercept=False).fit(X / loadings, t)
        assert held.any() and list(lasso.coef_ != 0) == list(held)


def test_each_step_is_counted_and_credited():
    default, published = (fit(states(3), "y ~ d", forward=f) for f in (True, False))
    by_lassos, added = len(published.controls), len(default.controls) - len(published.controls)
    assert added > 0
    for res in (default, pickle.loads(pickle.dumps(default))):
        summary, text = " ".join(res.summary().as_text().split()), res.methods_text()
        assert f"By the lassos: {by_lassos}, with" in summary and "Kozbur (2016)" in summary
        assert f"Added forward: {added} that no lasso chose, by forward selection" in summary
        assert f"chose {by_lassos} of 30" in text and f"invreg's own, added {added} more" in text
        assert "forward selection added" in " ".join(str(invreg.summary_col([res])).split())
    stored = pickle.loads(pickle.dumps(published))
    assert "orward" not in stored.methods_text() + invreg.summary_col([stored]).as_text()
    assert "did not run" in stored.summary().as_text()
    assert any("lassos alone can overlook" in note for note in stored.summary().content.notes)


@pytest.mark.parametrize(
    ("options", "credited", "not_credited"),
    [
        ({"cluster": None}, "Spindler", "Kozbur"),
        ({"cluster": None, "penalty": "plugin"}, "penalty of Belloni", "Spindler"),
        ({"penalty": "cv"}, "cross-validation, over folds of whole clusters", "plug-in"),
    ],
)
def test_fits_without_a_forward_step_name_their_own_penalty(options, credited, not_credited):
    res = fit(panel(), **options)
    text = res.methods_text()
    assert credited in text and not_credited not in text and "orward" not in text
    assert res.selected == fit(panel(), forward=False, **options).selected


@pytest.mark.parametrize("forward", [True, False])
def test_calibration_keeps_the_rule(monkeypatch, forward):
    res = pickle.loads(pickle.dumps(fit(panel(), forward=forward)))
    searches = []
    monkeypatch.setattr(Lassos, "_added_to", lambda *_: searches.append(1) or ())
    res.calibration(replications=1)
    assert bool(searches) == forward


@pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
def test_the_published_rule_warns_of_the_confounders_that_it_misses():
    fits = [fit(states(seed), "y ~ d", forward=False, method="studentized") for seed in range(60)]
    is_warned = np.array(["missed confounders" in res.summary().as_text() for res in fits])
    has_missed = np.array([not set(NAMES[:5]) <= set(res.controls) for res in fits])
    assert is_warned[has_missed].mean() > 0.5 and is_warned[~has_missed].mean() < 0.1


@pytest.mark.parametrize(
    ("forward", "expected"),
    [(False, [-0.046, 0.378, -0.174, 0.039]), (True, [-0.136, 0.005, -0.271, -0.038])],
)
def test_property_crime_depends_on_the_rule(forward, expected):
    require(files.ABORTION)
    data = invreg.datasets.load_abortion_crime("property")
    formula = f"crime ~ abortion + {' + '.join(invreg.datasets.ABORTION_BASE_CONTROLS)} | year"
    options = {"cluster": "state", "n_resamples": 9999, "forward": forward}
    res = fit(data, formula, "abortion", list(data.columns[4:]), **options)
    assert res.summary_frame().iloc[0].tolist() == pytest.approx(expected, abs=5e-4)


def test_controls_that_use_up_the_clusters_are_named_as_the_cause(monkeypatch):
    monkeypatch.setattr(Lassos, "choose", lambda *_: Selection(tuple(range(11))))
    with pytest.raises(invreg.InvregError, match="only between the 12 clusters of g.* 11 chosen"):
        fit(states(0, count=12), "y ~ d")


def test_without_clusters_missed_confounders_are_named(monkeypatch):
    data = states(0, count=100, rows=1)
    assert "missed" not in fit(data, "y ~ d", cluster=None).summary().as_text()
    monkeypatch.setattr(Lassos, "choose", lambda *_: Selection(()))
    with pytest.warns(invreg.ValidityWarning, match="missed confounders. Adding .*'v3'"):
        assert "missed" in fit(data, "y ~ d", cluster=None).summary().as_text()
    kept = fit(data, "y ~ d + " + " + ".join(NAMES[:5]), cluster=None)
    assert "missed" not in kept.summary().as_text()


@pytest.mark.parametrize(
    ("n", "p", "remedy"), [(40, 100, "in the formula"), (60, 10, "keep all"), (1000, 100, None)]
)
def test_a_sample_too_small_to_see_confounders_gets_a_warning(n, p, remedy):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(n, p + 2))).add_prefix("x")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        invreg.double_selection_test("x0 ~ x1", data, "x1", ".", n_resamples=99, rng=0)
    said = [str(w.message) for w in caught if "too weak for the lassos" in str(w.message)]
    assert [remedy in text for text in said] == [True] * bool(remedy)


def confounder_warnings(seed, count, spread=1.0):
    """Each of `count` candidates moves both targets by 1.8 standard errors, which no lasso sees."""
    rng = np.random.default_rng(seed)
    X, (d, y) = rng.normal(size=(900, 40)), rng.normal(size=(2, 900))
    shared = X[:, :count].sum(axis=1) * 1.8 / 30
    y = shared + y * np.where(np.abs(X[:, 0]) > 1, spread, 1)
    data = pd.DataFrame(X).add_prefix("x").assign(d=d + shared, y=y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        invreg.double_selection_test("y ~ d", data, "d", ".", n_resamples=99, rng=0)
    return [str(w.message) for w in caught if "missed confounders" in str(w.message)]


def test_faint_confounders_get_a_warning_and_unrelated_candidates_seldom_do():
    said = [confounder_warnings(seed, 20) for seed in range(10)]
    assert sum(map(bool, said)) >= 9
    assert sum(bool(confounder_warnings(seed, 0, spread=3.0)) for seed in range(60)) <= 6
