"""Programs written for any release keep working, with the same numbers and their old pickles.

The records come from the released code, by record.py. A failure here is mended in invreg, never
by recording again or by loosening a test.

Corrected since 0.3.0, in calls that no record holds (see docs/upgrading.rst): the step-downs of a
GLM's pairs under two-way clusters, and an experiment's count of assignments left out.

Also in calls that no record holds: the order and the steps of times, codes for the never treated,
lags in a model that has times, `i()` of two factors, nested pairs, slopes of sharp curves, and the
rows of maketables and of formulaic.

Corrected since 0.3.0, in the calls of `TOOK_BLOCKS`: "auto" takes the worst-case jackknife where it
took the block t-test, whose answer depended on the order of the rows. Those calls must still give
every recorded number under the old choice, which stored fits keep.

Corrected since 0.3.0, in the calls of `FLIPPED_FEW_TREATED`: sign flips of a few treated clusters
now come with permutations, as they failed on skewed outcomes. The same holds of these calls.

Corrected since 0.3.0, in the calls of `LACKED_A_WARNING`: each gains one warning. With that alone
switched off, it must give every recorded number and warning.

Corrected since 0.3.0, in the calls of `HAD_NO_SINGLE_TESTS`: each of several endogenous regressors
has a test, where it had NaN. Without those tests the calls must give every recorded number, and
with them every number that was not missing.
"""

import importlib
import math
import pickle
import warnings
import zipfile
from functools import cache, partial

import pandas as pd
import pytest

import invreg
from invreg import heuristics
from invreg.compat.release_0_3 import BlockOptions
from invreg.core.options import FitOptions
from invreg.models.iv import api as iv_api
from tests.released import interface, stored
from tests.released.answers import RECORDS, differences, plain, recorded
from tests.released.calls import CALLS
from tests.released.inputs import fit, fit_sets
from tests.released.v0_2 import calls as calls_0_2
from tests.released.v0_2 import inputs as inputs_0_2
from tests.released.v0_2 import stored as stored_0_2
from tests.released.v0_3 import calls as calls_0_3
from tests.released.v0_3 import inputs as inputs_0_3
from tests.released.v0_3 import stored as stored_0_3
from tests.released.v0_3.questions import REFUSED, heard, without_refusals

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")

RESULTS, INTERFACE = recorded("results"), recorded("interface")
PICKLES = {major: recorded(f"pickles-pandas{major}") for major in (2, 3)}
RESULTS_0_2 = recorded("0.2.0/results")
PICKLES_0_2 = {major: recorded(f"0.2.0/pickles-pandas{major}") for major in (2, 3)}
RESULTS_0_3 = recorded("0.3.0/results")
PICKLES_0_3 = {major: recorded(f"0.3.0/pickles-pandas{major}") for major in (2, 3)}
TOOK_BLOCKS = ("auto, three treated", "did, three treated", "outcomes, auto", "tables")
HAD_NO_SINGLE_TESTS = ("iv; two endogenous", "iv, two endogenous")  # of 0.2.0 and of 0.3.0
FLIPPED_FEW_TREATED = ("did", "did, Callaway")
# The thresholds of each call's new warnings, and the values at which they are never given.
LACKED_A_WARNING = {"iv, two endogenous": {"IV_DISAGREEMENT_PVALUE": 0.0}} | {
    f"selection{kind}": {"UNSEEN_CONFOUNDER_BIAS": math.inf}
    for kind in ("", ", clusters", ", two-way", ", plug-in", ", plug-in, clusters")
}
LACKED_A_WARNING["selection, plug-in"]["CONFOUNDER_Z"] = math.inf
INTERFACES = {"0.1.0": INTERFACE} | {v: recorded(f"{v}/interface") for v in ("0.2.0", "0.3.0")}


@pytest.mark.parametrize("name", RESULTS)
def test_seeded_call_gives_the_released_numbers(name):
    assert differences(plain(CALLS[name]()), RESULTS[name]) == []


@pytest.mark.parametrize(("major", "name"), [(m, name) for m in PICKLES for name in PICKLES[m]])
def test_released_pickle_gives_its_answers(major, name):
    if major > int(pd.__version__.partition(".")[0]):
        pytest.skip("pandas cannot read the pickles of a later major version")
    if major == 3:
        pytest.importorskip("pyarrow", reason="pandas 3 stored these strings with pyarrow")
    with zipfile.ZipFile(RECORDS / f"pickles-pandas{major}.zip") as archive:
        loaded = pickle.loads(archive.read(name))
    assert differences(stored.ask(name, loaded), PICKLES[major][name]) == []
    if major == 2:
        stored_again = pickle.loads(pickle.dumps(loaded))
        assert differences(stored.ask(name, stored_again), PICKLES[major][name]) == []


@pytest.mark.parametrize("name", RESULTS_0_2)
def test_seeded_call_gives_the_numbers_of_0_2(name, monkeypatch):
    if name in HAD_NO_SINGLE_TESTS:
        monkeypatch.setattr(iv_api, "SeveralEndogenous", iv_api.IVEstimator)
    assert differences(plain(calls_0_2.CALLS[name]()), RESULTS_0_2[name]) == []


@pytest.mark.parametrize(("major", "name"), [(m, n) for m in PICKLES_0_2 for n in PICKLES_0_2[m]])
def test_pickle_of_0_2_gives_its_numbers_under_any_pandas(major, name):
    if major == 3:
        pytest.importorskip("numpy._core", reason="numpy reads numpy 2's arrays from 1.26.1 on")
    if (major, name) == (2, "index; zoned"):
        pytest.importorskip("pytz", reason="under pandas 2, 0.2.0 stored the zone as pytz's object")
    with zipfile.ZipFile(RECORDS / "0.2.0" / f"pickles-pandas{major}.zip") as archive:
        loaded = pickle.loads(archive.read(name))
    if major == 2:  # storing it again must not make it a new fit
        loaded = pickle.loads(pickle.dumps(loaded))
    assert differences(stored_0_2.ask(name, loaded), PICKLES_0_2[major][name]) == []


@pytest.mark.parametrize("name", RESULTS_0_3)
def test_seeded_call_gives_the_numbers_and_warnings_of_0_3(name, monkeypatch):
    if name in TOOK_BLOCKS:
        for rule in ("few_units_method", "few_units_rule"):
            monkeypatch.setattr(FitOptions, rule, getattr(BlockOptions, rule))
    if name in HAD_NO_SINGLE_TESTS:
        monkeypatch.setattr(iv_api, "SeveralEndogenous", iv_api.IVEstimator)
    if name in FLIPPED_FEW_TREATED:
        monkeypatch.setattr(FitOptions, "permutes_clusters", BlockOptions.permutes_clusters)
    for threshold in LACKED_A_WARNING.get(name, {}).items():
        monkeypatch.setattr(heuristics, *threshold)
    assert differences(*without_refusals(calls_0_3.CALLS[name](), RESULTS_0_3[name])) == []


def test_the_tests_of_single_endogenous_regressors_only_fill_in_what_was_missing(monkeypatch):
    older, newer = HAD_NO_SINGLE_TESTS
    monkeypatch.setattr(heuristics, *next(iter(LACKED_A_WARNING[newer].items())))
    changes = differences(plain(calls_0_2.CALLS[older]()), RESULTS_0_2[older])
    changes += differences(*without_refusals(calls_0_3.CALLS[newer](), RESULTS_0_3[newer]))
    assert changes and all(c.endswith(("released as nan", "released as 'none'")) for c in changes)


def test_the_correction_of_auto_changes_only_the_tests_that_took_blocks():
    res, released = inputs_0_3.FITS["auto, three treated"](), RESULTS_0_3["auto, three treated"]
    assert res.partial_test("few").method == "jackknife"
    assert res.pvalues["x"] == pytest.approx(released["pvalues"][0]["x"])
    assert inputs_0_3.FITS["did, three treated"]().method == "jackknife"


@pytest.mark.parametrize(("major", "name"), [(m, n) for m in PICKLES_0_3 for n in PICKLES_0_3[m]])
def test_pickle_of_0_3_gives_its_numbers_and_warnings_under_any_pandas(major, name, monkeypatch):
    if name == "iv, two endogenous":
        monkeypatch.setattr(heuristics, *next(iter(LACKED_A_WARNING[name].items())))
    with zipfile.ZipFile(RECORDS / "0.3.0" / f"pickles-pandas{major}.zip") as archive:
        loaded = pickle.loads(archive.read(name))
    if major == 2:  # storing it again must not make it a new fit
        loaded = pickle.loads(pickle.dumps(loaded))
    found = stored_0_3.ask(name, loaded)
    assert differences(*without_refusals(found, PICKLES_0_3[major][name])) == []


@pytest.mark.parametrize("folder", [".", "0.2.0", "0.3.0"])
def test_every_stored_fit_prints_its_summary_and_its_methods(folder):
    with zipfile.ZipFile(RECORDS / folder / "pickles-pandas2.zip") as archive:
        # Other tests open the indexes, one of which needs pytz.
        names = [name for name in archive.namelist() if not name.startswith("index")]
        loaded = [pickle.loads(archive.read(name)) for name in names]
    fits = [res for res in loaded if isinstance(res, invreg.Results)]
    assert fits
    for res in fits:
        terms = None if res.is_wide else list(res.pvalues.index[-1:])
        assert res.design.outcome in res.summary(terms).as_text()
        if res.is_wide or res.pvalues.notna().any():
            assert f"with seed {res.seed}" in res.methods_text()


def test_a_selection_stored_by_0_3_tells_its_two_steps_apart():
    with zipfile.ZipFile(RECORDS / "0.3.0" / "pickles-pandas3.zip") as archive:
        loaded = pickle.loads(archive.read("selection, clusters"))
    fresh = inputs_0_3.FITS["selection, clusters"]()
    assert loaded.added == fresh.added and any(fresh.added.values())


def test_the_record_of_0_3_has_an_answer_from_every_public_member():
    answered = set()
    with zipfile.ZipFile(RECORDS / "0.3.0" / "pickles-pandas3.zip") as archive:
        for name, stored_answers in PICKLES_0_3[3].items():
            kind = type(pickle.loads(archive.read(name)))
            for question, answer in [*stored_answers.items(), *RESULTS_0_3.get(name, {}).items()]:
                if answer != REFUSED:
                    member = question.partition(";")[0]
                    answered |= {f"{cls.__name__}.{member}" for cls in kind.__mro__}
    # Users write a Group themselves, and a model may refuse a question that `Results` answers.
    members = {path.partition(":")[2] for path in INTERFACES["0.3.0"] if ":Group" not in path}
    for owner, _, member in (name.partition(".") for name in members):
        is_results = member and issubclass(getattr(invreg, owner, object), invreg.Results)
        is_inherited = is_results and f"Results.{member}" in answered
        assert not member or is_inherited or f"{owner}.{member}" in answered


@cache
def instances():
    """Fields exist only on instances."""
    res = fit("plain")
    return {
        "Blocks": inputs_0_2.fit("exact").blocks("x"),
        "Diagnostics": res.diagnostics(),
        "HypothesisResult": res.global_test(),
        "LiverToxicity": invreg.datasets.LiverToxicity(*[pd.DataFrame()] * 4),
        "OLSResults": res,
        "OutcomeResults": inputs_0_2.fit_outcomes(),
        "RandomizationOutcomes": inputs_0_3.FAMILIES["trial"](),
        "Sample": invreg.simulation.wide_partial_sample(0),
        "SetResults": fit_sets(),
    }


@pytest.mark.parametrize(("version", "path"), [(v, p) for v in INTERFACES for p in INTERFACES[v]])
def test_public_name_takes_the_released_calls(version, path):
    module_name, _, qualified = path.partition(":")
    name, _, member = qualified.partition(".")
    module, released = importlib.import_module(module_name), INTERFACES[version][path]
    assert name in module.__all__
    value = getattr(module, name)
    if member:
        value = getattr(value if hasattr(value, member) else instances()[name], member)
    if "parameters" in released:
        assert interface.broken_calls(released["parameters"], interface.parameters(value)) == []
    if "bases" in released:
        assert set(released["bases"]) <= {base.__name__ for base in value.__mro__}
    if "value" in released:
        assert list(value) == released["value"]


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, False),
        (lambda a, new=0, b=1, *, c=2: None, True),
        (lambda a, *, b=1, c=2: None, True),
        (lambda a, b=1, *, c=3: None, True),
        (lambda a, b=1, *, renamed=2: None, True),
        (lambda a, b=1, *, c=2, new: None, True),
    ],
)
def test_only_new_optional_parameters_are_allowed(changed, breaks):
    released = interface.parameters(lambda a, b=1, *, c=2: None)
    assert bool(interface.broken_calls(released, interface.parameters(changed))) == breaks


@pytest.mark.parametrize("found", [[0.5001], [float("nan")], [0.5, 0.5], ["0.5"], None])
def test_a_changed_answer_is_noticed(found):
    assert differences({"pvalue": found}, {"pvalue": [0.5]})


def test_a_changed_warning_or_a_new_refusal_is_noticed():
    def question(category=None):
        if category is invreg.InvregError:
            raise invreg.InvregError("no answer")
        if category:
            warnings.warn("a message", category, stacklevel=1)
        return 0.5

    released = {"asked": heard(lambda: question(invreg.PowerWarning))}
    for category in (invreg.PowerWarning, invreg.DataWarning, None, invreg.InvregError):
        found = {"asked": heard(partial(question, category))}
        is_noticed = bool(differences(*without_refusals(found, released)))
        assert is_noticed == (category is not invreg.PowerWarning)
