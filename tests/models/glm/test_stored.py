"""A GLM that release 0.2 stored keeps that release's rules in everything that refits it."""

import pickle
import zipfile

import pytest

from invreg import glm_test
from invreg.models.glm.likelihood import Likelihood
from tests.models.glm.test_api import FEW, counts
from tests.released.answers import RECORDS

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


def stored(name):
    with zipfile.ZipFile(RECORDS / "0.2.0" / "pickles-pandas2.zip") as archive:
        return pickle.loads(pickle.dumps(pickle.loads(archive.read(name))))


def test_no_refit_takes_the_present_rules(monkeypatch):
    res, new = stored("glm; Poisson"), glm_test("y ~ x", counts(), "poisson", **FEW)
    assert 0 < res.rsquared < 1  # a pickled test holds it, and its constant mean has no such rules
    monkeypatch.delattr(Likelihood, "fit")
    test = res.test("2 * x = 0.1")
    assert pickle.loads(pickle.dumps(test)).conf_int() == test.conf_int()
    assert res.diagnostics("x").rank == 1
    assert res._estimator.simulations(1, 0.05, 2, 0)["overdispersed"]()["size"] >= 0
    with pytest.raises(AttributeError, match="fit"):
        new.partial_test("x")


def test_its_note_on_bias_and_its_methods_are_those_of_its_release():
    res = stored("glm; fixed-effects logit")
    assert any("biased away from zero" in note for note in res.summary().content.notes)
    assert "safeguard" not in res.methods_text()
