"""Files that pyreadstat writes and pandas reads, against the frames that they came from."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import DataWarning, InvregError
from tests.design.panels import design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")
DRAWS = {"n_resamples": 99, "rng": 0}


@pytest.fixture(scope="module")
def spss(tmp_path_factory):
    """The file as pandas reads it, and its true values."""
    path = tmp_path_factory.mktemp("spss") / "survey.sav"
    d = panel().assign(age=np.r_[999.0, 20 + np.arange(95) % 25], mood=np.arange(96.0) % 5)
    labels = {"age": {999: "refused"}, "mood": {9: "unsure"}}
    pyreadstat.write_sav(d, path, variable_value_labels=labels, missing_ranges={"age": [999]})
    return pd.read_spss(path), d.assign(age=d.age.where(d.age != 999))


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: design_of("y ~ age", d),
        lambda d: design_of("y ~ x:Q('age')", d),
        lambda d: invreg.iv_test("y ~ age | x ~ z", d),
        lambda d: invreg.glm_test("t ~ age", d, "poisson"),
        lambda d: invreg.ols_test_outcomes("~ x + age", d, ["y"], "x", **DRAWS),
        lambda d: invreg.from_statsmodels(smf.ols("y ~ age", d).fit()),
    ],
)
@pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
def test_a_scale_variable_with_a_labelled_missing_code(spss, fit):
    with pytest.warns(DataWarning, match=r"numbers as categories.*25 values.*astype\(float\)"):
        fit(spss[0])


def test_both_remedies_give_the_true_frames_design(spss):
    read, true = spss
    for formula, data in [("y ~ age", read.astype({"age": float})), ("y ~ C(age)", read)]:
        np.testing.assert_array_equal(design_of(formula, data).X, design_of(formula, true).X)
    with pytest.raises(InvregError, match="numbers as categories"):
        design_of("y ~ np.log(age)", read)


def test_as_an_outcome_or_a_weight_it_is_its_numbers(spss):
    read, true = (design_of("age ~ x", d, weights="age") for d in spss)
    np.testing.assert_array_equal([read.y, read.weights], [true.y, true.weights])
    tables = [invreg.ols_test_outcomes("~ x", d, ["age"], "x", **DRAWS).table for d in spss]
    pd.testing.assert_frame_equal(*tables)


def test_a_few_numeric_levels_get_a_warning_only_if_the_file_made_them_categories(spss):
    assert len(design_of("y ~ mood", spss[1].astype({"mood": "category"})).names) == 5
    if not spss[0].attrs:
        pytest.skip("this pandas does not keep an SPSS file's labels")
    with pytest.warns(DataWarning, match="numbers as categories"):
        design_of("y ~ mood", spss[0])


@pytest.mark.parametrize(
    "text", ["{} kg", "{}kg", "{} kg/m2", "{} °C", "USD {}", "R$ {}", "<{} mg/dL"]
)
@pytest.mark.parametrize("store", [object, "category"])
def test_numbers_with_a_unit(text, store):
    d = panel().assign(w=lambda d: (70 + d.x).round(1).map(text.format).astype(store))
    with pytest.warns(DataWarning, match="numbers with a unit"):
        design_of("y ~ w", d)
    assert len(design_of("y ~ C(w)", d).names) == d.w.nunique()


@pytest.mark.parametrize(("text", "count"), [("{} mg", 4), ("site {}", 24), ("{}-99 years", 24)])
def test_doses_names_and_bands_are_factors(text, count):
    d = panel().assign(w=[text.format(i % count) for i in range(96)])
    assert len(design_of("y ~ w", d).names) == count


@pytest.fixture(scope="module")
def sas(tmp_path_factory):
    """The file as pandas reads it, and its true values."""
    path = tmp_path_factory.mktemp("sas") / "trial.xpt"
    d = panel().assign(w=np.arange(96.0) % 4, sex=list("FM") * 48, text="1.5")
    d["site"] = [f"s{g}" if g else "" for g in d.g]
    pyreadstat.write_xport(d, path, file_format_version=5)
    return pd.read_sas(path, encoding=None), d.assign(site=d.site.where(d.site != ""))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"cluster": "site"}),
        ("y ~ x", {"weights": "w"}),
        ("y ~ x | site^sex", {}),
        ("D ~ site + w", {}),
        ("y ~ C(w, Treatment(0)) + I(w == 0)", {}),
        ("y ~ I(sex == 'M') + C(site, Treatment('s3'))", {}),
        ("y ~ i(event, D, ref=0)", {}),
    ],
)
def test_sas_zeros_and_blanks(sas, formula, options):
    read, true = (design_of(formula, d, **options) for d in sas)
    assert read.dropped == true.dropped
    np.testing.assert_allclose(np.c_[read.y, read.X], np.c_[true.y, true.X], rtol=1e-13, atol=0)
    assert (read.cluster and read.cluster.labels) == (true.cluster and true.cluster.labels)


def test_sas_zeros_in_arrays_logs_and_numbers_as_bytes(sas):
    read, true = sas
    design = invreg.OLS(read.D.to_numpy(), read[["w"]].to_numpy()).design
    np.testing.assert_array_equal(np.c_[design.y, design.X], true[["D", "w"]])
    with pytest.raises(InvregError, match="log of zero"):
        design_of("y ~ np.log(w)", read)
    with pytest.raises(InvregError, match="numbers stored as text"):
        design_of("y ~ text", read)
