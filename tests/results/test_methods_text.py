"""The paragraph for a methods section must follow what really ran."""

import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.notes import REFERENCES
from tests.released.answers import RECORDS
from tests.released.v0_3 import questions
from tests.released.v0_3.inputs import FAMILIES, FITS, frame
from tests.samples import panel, sample

QUICK = {"rng": 7, "n_resamples": 199}
GUARANTEES = {
    "exact": "is exact in finite samples",
    "exact-if-normal": "is valid in finite samples if",
    "normal-family": "is valid in finite samples if",
    "2-alpha": "twice the nominal level",
    "asymptotic": "is valid in large samples",
    "none": "is not known to be valid",
}
pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def check(text, said, unsaid=()):
    paragraph, _, listed = text.partition("\n\n")
    assert [phrase for phrase in said if phrase not in paragraph] == [], paragraph
    assert [phrase for phrase in unsaid if phrase in paragraph] == [], paragraph
    # Every citation has its entry, and no entry is uncited.
    cited = set(re.findall(r"(\S+) \(?((?:19|20)\d\d)\)", paragraph))
    assert len(cited) == len(listed.splitlines()) > 0
    assert set(listed.splitlines()) <= set(REFERENCES.values())


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, ["studentized", "199 random sign flips of the observations", "large samples"], []),
        ({"cluster": "year"}, ["all 64 sign flips of the 6 year clusters"], ["random"]),
        ({"invariance": "permutation"}, ["permutations", "exchangeable"], ["flips"]),
        ({"invariance": "either"}, ["larger of two", "sign flips", "permutations"], []),
        ({"cluster": ["unit", "year"]}, ["larger of two", "the 6 year", "the 12 unit"], []),
        ({"cluster": ["unit", "year"], "flip": "unit"}, ["Miller 2011"], ["larger", "the 6 year"]),
        ({"method": "wild", "multipliers": "webb"}, ["bootstrap", "Webb 2023"], ["Guo", "flips"]),
        ({"method": "paired"}, ["Guan", "twice the nominal level"], ["Guo"]),
        ({"method": "residual", "absorb": "year"}, ["effects for year"], ["studentized"]),
        ({"method": "block-t"}, ["Ibragimov", "finite samples", "normal"], ["flips", "symmetric"]),
    ],
)
def test_least_squares(options, said, unsaid):
    res = invreg.ols_test("y ~ x1 + x2", panel(), **QUICK, **options)
    check(res.methods_text("x1"), ["72 observations", "seed 7", *said], unsaid)


def test_exact_blocks_are_counted_as_the_test_counts_them():
    res = invreg.ols_test("y ~ x1 + x2", panel(), cluster="year", method="exact", **QUICK)
    flips = res.partial_test("x1").n_resamples
    check(res.methods_text("x1"), [f"all {flips} flips", "exact in finite samples"])


def test_auto_names_the_test_of_each_coefficient():
    data = sample(200, 20).assign(d=lambda d: (d.g < 3).astype(int))
    res = invreg.ols_test("y ~ d + x1", data, cluster="g", method="auto", **QUICK)
    assert [res.partial_test(term).method for term in ("d", "x1")] == ["jackknife", "studentized"]
    said = [
        "each test from the design",
        "for d come from a jackknife t-test",
        "for x1 come from a studentized",
    ]
    check(res.methods_text(), said)
    assert "(a) The test of this estimate is based on a jackknife" in str(invreg.summary_col(res))
    rare = sample(300).assign(d=lambda d: (d.index < 30).astype(int))
    res = invreg.ols_test("y ~ d + x1", rare, method="auto", **QUICK)
    check(res.methods_text("d"), ["larger of two", "permutations", "either"])


def test_a_time_series_names_its_stretches():
    res = invreg.ols_test("y ~ x1", sample(80).assign(t=range(80)), serial="t", **QUICK)
    check(res.methods_text(), ["8 consecutive stretches of t", "large samples"], ["clusters"])


def test_a_wide_fit_describes_its_global_test():
    values = np.random.default_rng(0).standard_normal((20, 31))
    res = invreg.OLS(values[:, 0], values[:, 1:]).fit(**QUICK)
    check(res.methods_text(), ["all coefficients", "ridge"], ["intervals", "We estimated"])


def wide(n, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 50))).add_prefix("v")
    return invreg.ols_test("v0 ~ .", data, **QUICK | options)


@pytest.mark.parametrize("method", ["studentized", "residual", "paired", "auto"])
def test_an_exact_wide_fit_names_the_step_that_makes_it_so(method):
    res = wide(40, method=method)
    said = ["Berger and Boos 1994", "99.9% confidence interval", "plus 0.001 ", "exact in finite"]
    check(res.methods_text(), [*said, "studentized"], ["leverage"])
    # The p-value is a count of draws, and the amount that the text says was added.
    assert (res.global_pvalue - 0.001) * 200 == pytest.approx(round(res.global_pvalue * 200))


def test_the_amount_added_follows_the_draws():
    check(wide(40, n_resamples=9999).methods_text(), ["99.99% confidence", "plus 0.0001 "])


def test_wide_fits_without_that_step_do_not_cite_it():
    check(wide(20).methods_text(), ["large samples", "leverage"], ["Berger", "exact"])
    check(wide(40, invariance="permutation").methods_text(), ["exact"], ["Berger", "flips"])
    check(wide(40, invariance="either").methods_text(), ["Berger", "larger of two", "exact"])


def test_a_wide_fit_names_its_model_and_its_warnings():
    text = wide(20, weights=1 + np.arange(20), cluster=np.arange(20) // 5).methods_text()
    check(text, ["with weights", "in 4 clusters", "all 16 sign flips", "It warned: too few draws"])
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 40))).add_prefix("v")
    res = invreg.glm_test("k ~ .", data.assign(k=np.arange(30) % 2), **QUICK)
    check(res.methods_text(), ["logit link", "Hemerik"], ["symmetric", "We estimated"])


@pytest.mark.parametrize("name", [name for name in FITS if "wide" not in name])
def test_the_text_agrees_with_the_test_that_the_fit_returns(name):
    res = FITS[name]()
    is_joint = name == "iv, two endogenous"
    term = None if is_joint else questions.term(res)
    test = res.global_test() if is_joint else res.partial_test(term)
    said = [f"{res.nobs:,} observations", GUARANTEES[test.guarantee]]
    unsaid = [words for words in GUARANTEES.values() if words not in said]
    if test.n_resamples:
        count = f"{test.n_resamples:,} "
        said.append(f"all {count}" if test.enumerated else f" {count}")
    else:
        unsaid += ["flips", "studentiz"] + ["permutations"] * (test.method != "jackknife")
    check(res.methods_text(term), said, unsaid)


def test_signed_permutations_of_clusters_shuffle_within_them():
    res = invreg.ols_test("y ~ x1", panel(), cluster="unit", invariance="both", **QUICK)
    check(res.methods_text(), ["permutations within each unit", "sign flips of the 12 unit"])


def test_own_steps_are_named_only_where_they_ran():
    data = sample(200, 20).assign(d=lambda d: (d.g < 3).astype(int))
    res = invreg.ols_test("y ~ x1", data, **QUICK)
    check(res.methods_text(), ["own: the studentization and a correction"], ["weight", "rescal"])
    res = invreg.ols_test("y ~ 0 + x1", data, **QUICK)
    check(res.methods_text(), ["own: the studentization.", "exact"], ["leverage"])
    check(invreg.ols_test("y ~ x1", data, method="residual", **QUICK).methods_text(), [], ["own"])
    res = invreg.ols_test("y ~ d + x1", data, cluster="g", guard=False, **QUICK)
    check(res.methods_text(), ["leverage"], ["less weight", "rescal"])


def test_rescaled_units_are_named_beside_another_warning():
    plain = FITS["ols, three treated"]()
    said = ["for few, the few clusters that determine the estimate were also rescaled", "normal"]
    check(plain.methods_text(), said)
    data = frame(120).assign(lag=lambda d: d.y.shift().fillna(0.0), day=range(120))
    res = invreg.ols_test("y ~ few + x + lag", data, cluster="g", **QUICK)
    is_rescaled = any("roughly normal" in note for note in res.partial_test("few").notes)
    assert is_rescaled and "were also rescaled" in res.methods_text("few")


@pytest.mark.parametrize("blocks", [None, "year"])
@pytest.mark.parametrize("method", ["exact", "block-t"])
def test_blocks_are_described_as_the_fit_returns_them(method, blocks):
    res = invreg.ols_test("y ~ x1", panel(), method=method, blocks=blocks, **QUICK)
    found, text = res.blocks("x1"), res.methods_text()
    check(text, [f" {found.count} blocks", "need not be centred"])
    assert ("choice of the blocks" in text) == (blocks is None) != ("we specified" in text)
    is_weighted = found.weights is not None and found.weights.round(9).nunique() > 1
    assert ("weighted estimates" in text) == is_weighted


def test_other_models():
    data = sample(90).assign(d=lambda d: d.index % 2, arm=lambda d: d.index % 3)
    iv = invreg.iv_test("y ~ 1 | x1 ~ x2", data, **QUICK)
    check(iv.methods_text(), ["two-stage least squares", "Anderson and Rubin", "sign flips"])
    trial = invreg.randomization_test("y ~ d + x1", data, "d", adjust="lin", **QUICK)
    check(trial.methods_text(), ["Fisher", "Lin (2013)", "199 random"], ["flips", "Guo", "arm"])
    arms = invreg.randomization_test("y ~ C(arm)", data, "arm", **QUICK)
    check(arms.methods_text(), ["only the units in those arms", "Wald"], ["Lin"])
    assert "\n" not in iv.methods_text(references=False)


def test_many_outcomes_and_sets():
    data = sample().assign(d=lambda d: d.index % 2)
    outcomes = invreg.ols_test_outcomes("~ x1", data, ["y", "x2"], "x1", **QUICK)
    sets = invreg.ols_test_sets("y ~ 1", data, {"a": ["x1"], "b": ["x2", "x3"]}, **QUICK)
    trial = invreg.randomization_test_outcomes("~ d", data, ["y", "x2"], "d", **QUICK)
    for res, said in [(outcomes, "2 outcomes"), (sets, "2 sets"), (trial, "Holm")]:
        check(pickle.loads(pickle.dumps(res)).methods_text(), [said, "Westfall", "Benjamini"])
    exact = invreg.ols_test_outcomes("~ x1", data, ["y", "x2"], "x1", method="block-t", **QUICK)
    assert ("Westfall" in exact.methods_text()) == exact.table.pvalue_maxT.notna().any()


def test_a_skewed_outcome_does_not_hide_the_procedure():
    res = invreg.ols_test_outcomes("~ small", frame(240), ["skewed", "y"], "small", **QUICK)
    check(res.methods_text(), ["P-values come from", "199 random sign flips", "skewed errors"])


def test_each_outcome_has_its_own_draws():
    data = panel().assign(short=lambda d: d.y.where(d.year > 0))
    res = invreg.ols_test_outcomes("~ x1", data, ["y", "short"], "x1", cluster="year", **QUICK)
    said = ["60 to 72 observations", "all 64 sign flips of the 6", "all 32 sign flips of the 5"]
    check(res.methods_text(), said)


def test_sets_name_the_classical_test_and_the_guard():
    data = sample().assign(spike=lambda d: d.x1 * np.where(d.index == 0, 50, 1))
    sets = {"a": ["x1"], "b": ["spike", "x3"]}
    res = invreg.ols_test_sets("y ~ 1", data, sets, f_test_below=2, **QUICK)
    check(res.methods_text(), ["for set a come from the classical F-test", "for set b were taken"])
    assert not any("guard=True" in note for note in res.notes)


def test_an_interaction_is_not_called_a_sharp_null():
    res = FITS["experiment, interaction"]()
    check(res.methods_text("arm:x"), ["Wu and Ding", "large samples"], ["sharp"])


def test_holm_is_named_where_it_stands_in_for_the_step_downs():
    data = frame(8).assign(d=[1, 1, 1, 1, 0, 0, 0, 0], c=[1, 1, 0, 0, 1, 1, 0, 0])
    for formula, is_holm in (("~ d + c", True), ("~ d + x", False)):
        res = invreg.randomization_test_outcomes(formula, data, ["y", "u"], "d", **QUICK)
        assert ("Holm's method stands in" in res.methods_text()) == is_holm
        assert (res.table.pvalue_maxT == res.table.pvalue_holm).all() or not is_holm


def test_each_guarantee_states_what_its_model_assumes():
    check(FITS["selection"]().methods_text(), ["if a few of the candidates capture"])
    check(FITS["iv"]().methods_text(), ["if the instruments are exogenous"], ["same effect"])
    check(FITS["iv, two instruments"]().methods_text(), ["all identify the same effect"])
    check(FITS["Gamma, two-way"]().methods_text(), ["if the mean is modelled"], ["is flipped"])


def test_each_effect_of_a_difference_in_differences_has_its_own_sentences():
    data = panel(20, 6).assign(first=lambda d: np.select([d.unit < 8, d.unit == 8], [3, 4], 0))
    res = invreg.did_test("y ~ 1", data, "first", unit="unit", time="year", **QUICK)
    check(res.methods_text(), ["sign flips", "fixed effects"], ["Lau", "bounded"])
    check(res.methods_text("cohort[4]"), ["Lau and Li", "at 1 times", "parallel"], ["flip"])
    assert "fixed effects" not in FITS["did, Callaway"]().methods_text()
    check(FITS["did, three treated"]().methods_text(), ["jackknife", "first order", "permut"])
    check(FITS["did, Callaway, blocks"]().methods_text(), ["blocks", "same expected", "label"])


def test_one_flipped_dimension_assumes_independence_along_it():
    res = invreg.ols_test("y ~ x1", panel(), cluster=["unit", "year"], flip="year", **QUICK)
    check(res.methods_text(), ["if errors are independent across year."], ["unless"])
    assert "independent across year" in res.facts.invariance
    res = invreg.ols_test("y ~ x1", panel(), cluster=["unit", "year"], **QUICK)
    check(res.methods_text(), ["unless they share unit or year"])


def test_a_coefficient_without_a_test_is_named(grunfeld):
    res = invreg.ols_test(
        "invest ~ value + capital", grunfeld, cluster="firm", method="exact", rng=1
    )
    assert res.pvalues[["value", "capital"]].isna().tolist() == [True, False]
    check(res.methods_text(), ["We could not test value,", "It warned: not tested"])
    check(res.methods_text("capital"), ["exact"], ["could not", "warned"])


def test_nothing_tested_is_an_error():
    res = invreg.ols_test("y ~ x1", sample(), invariance="permutation", **QUICK)
    with pytest.raises(invreg.InvregError, match="no test to describe"):
        res.methods_text("Intercept")


@pytest.mark.parametrize(
    ("n_treated", "options", "said", "unsaid"),
    [
        (8, {}, ["Borusyak", "sign flips of the 20 unit clusters"], ["Callaway", "Ibragimov"]),
        (
            3,
            {"estimator": "callaway-santanna"},
            ["Callaway", "Preinerstorfer"],
            ["flips", "Borusyak"],
        ),
        (1, {"rho": 2}, ["Lau and Li", "2 times"], ["flips", "Guo"]),
    ],
)
def test_difference_in_differences(n_treated, options, said, unsaid):
    data = panel(20, 6).assign(d=lambda d: ((d.unit < n_treated) & (d.year >= 3)).astype(int))
    res = invreg.did_test("y ~ d", data, "d", unit="unit", time="year", **QUICK, **options)
    check(res.methods_text(), ["trends are parallel", *said], ["least squares", *unsaid])


def test_a_glm():
    data = sample(90).assign(k=lambda d: (d.y > d.y.median()).astype(int))
    res = invreg.glm_test("k ~ x1", data, family="binomial", **QUICK)
    check(res.methods_text(), ["logit link", "score", "Hemerik"], ["least squares", "symmetric"])


def works_named_in(paragraph):
    plain = re.sub(r"\((\d{4})\)", r"\1", paragraph)
    return [entry for work, entry in sorted(REFERENCES.items()) if work in plain]


@pytest.mark.parametrize("name", FITS | FAMILIES)
def test_no_sentence_loses_the_mark_of_its_citation(name):
    res = (FITS | FAMILIES)[name]()
    for each in res, pickle.loads(pickle.dumps(res)):
        paragraph, _, listed = each.methods_text().partition("\n\n")
        assert listed.splitlines() == works_named_in(paragraph) != []


@pytest.mark.parametrize("name", ["outcomes", "sets"])
def test_a_paragraph_that_release_0_3_stored_keeps_its_references(name):
    with zipfile.ZipFile(RECORDS / "0.3.0" / "pickles-pandas2.zip") as archive:
        paragraph, _, listed = pickle.loads(archive.read(name)).methods_text().partition("\n\n")
    assert listed.splitlines() == works_named_in(paragraph) != []


def test_a_variables_name_is_not_taken_for_a_citation():
    data = panel().rename(columns={"year": "Holm 1979"})
    text = invreg.ols_test("y ~ x1", data, cluster="Holm 1979", **QUICK).methods_text()
    assert "Holm 1979 clusters" in text and REFERENCES["Holm 1979"] not in text
