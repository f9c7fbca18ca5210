"""Stata files, as pandas reads them."""

import numpy as np
import pandas as pd
import pytest

from invreg import DataWarning, InvregError
from tests.design.panels import design_of, panel


@pytest.fixture
def stata_file(tmp_path):
    d = panel().assign(age=np.arange(96) % 21 + 70, mood=np.arange(96) % 3 + 1)
    labels = {"age": {90: "90 or older"}, "mood": {1: "low", 3: "high"}}
    d.to_stata(tmp_path / "panel.dta", value_labels=labels, write_index=False)
    return tmp_path / "panel.dta"


@pytest.mark.parametrize("formula", ["y ~ age", "age ~ x", "y ~ np.log(age)", "y ~ x:age"])
def test_a_number_with_one_value_label(stata_file, formula):
    with pytest.raises(InvregError, match="'90 or older'.*convert_categoricals=False"):
        design_of(formula, pd.read_stata(stata_file))
    assert design_of(formula, pd.read_stata(stata_file, convert_categoricals=False)).X.shape[1] == 2


def test_dummies_on_request_or_with_a_warning_for_a_scale(stata_file):
    d = pd.read_stata(stata_file)
    assert len(design_of("y ~ C(age)", d).names) == 21
    with pytest.warns(DataWarning, match="mixes numbers with labels"):
        assert len(design_of("y ~ mood", d).names) == 3


@pytest.mark.parametrize("formula", ["y ~ event", "event ~ x", "y ~ C(event)", "y ~ x | event"])
def test_missing_codes_as_objects(stata_file, formula):
    with pytest.raises(InvregError, match="Stata's missing codes"):
        design_of(formula, pd.read_stata(stata_file, convert_missing=True))


def test_missing_codes_as_text():
    d = panel().assign(code=lambda d: d.t.astype(str).mask(d.t == 2, ".a"))
    with pytest.raises(InvregError, match="'.a' marks missing values, as in Stata"):
        design_of("y ~ code", d)
    with pytest.warns(DataWarning, match="label '.a'"):
        design_of("y ~ x", d, cluster="code")
