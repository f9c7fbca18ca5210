"""A table puts the user's labels wherever an assumption names a variable, and nowhere else."""

import pickle
import re
import zipfile

import pytest

import invreg
from tests.released.answers import RECORDS
from tests.released.v0_3.inputs import DRAWS, FITS, frame

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
VARIABLES = ["g", "t", "year", "half", "many", "unit", "region", "arm", "level", "adopted"]


def footnote(res, rename):
    return " ".join(str(invreg.summary_col([res], rename=rename, assumptions=True)).split())


def check_labels(res):
    expected = re.sub(rf"\b({'|'.join(VARIABLES)})\b", r"<\1>", res.facts.invariance)
    assert expected in footnote(res, {name: f"<{name}>" for name in VARIABLES})


@pytest.mark.parametrize("name", FITS)
def test_every_model_labels_the_variables_of_its_assumption(name):
    check_labels(pickle.loads(pickle.dumps(FITS[name]())))


@pytest.mark.parametrize("name", [name for name in FITS if name.startswith("experiment")])
def test_so_does_an_experiment_that_release_0_3_stored(name):
    with zipfile.ZipFile(RECORDS / "0.3.0" / "pickles-pandas2.zip") as archive:
        check_labels(pickle.loads(archive.read(name)))


def test_a_word_that_is_also_a_variables_name_stays_a_word():
    res = invreg.ols_test("y ~ x", frame(), invariance="either", **DRAWS)
    assert res.facts.invariance in footnote(res, {"errors": "Mistakes"})


def test_an_assumption_alone_is_pickled_as_plain_text():
    assumption = FITS["two-way"]().facts.invariance
    assert b"invreg" not in pickle.dumps(assumption)
