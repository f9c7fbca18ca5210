"""Programs written for version 0.1.0 keep working, with the same numbers and their old pickles.

The records come from the released code, by record.py. A failure here is mended in invreg, never
by recording again or by loosening a test.
"""

import importlib
import pickle
import zipfile
from functools import cache

import pandas as pd
import pytest

import invreg
from tests.released import interface, stored
from tests.released.answers import RECORDS, differences, plain, recorded
from tests.released.calls import CALLS
from tests.released.inputs import fit, fit_sets

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")

RESULTS, INTERFACE = recorded("results"), recorded("interface")
PICKLES = {major: recorded(f"pickles-pandas{major}") for major in (2, 3)}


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


@cache
def instances():
    """Fields exist only on instances."""
    res = fit("plain")
    return {
        "Diagnostics": res.diagnostics(),
        "HypothesisResult": res.global_test(),
        "LiverToxicity": invreg.datasets.LiverToxicity(*[pd.DataFrame()] * 4),
        "OLSResults": res,
        "Sample": invreg.simulation.wide_partial_sample(0),
        "SetResults": fit_sets(),
    }


@pytest.mark.parametrize("path", INTERFACE)
def test_public_name_takes_the_released_calls(path):
    module_name, _, qualified = path.partition(":")
    name, _, member = qualified.partition(".")
    module, released = importlib.import_module(module_name), INTERFACE[path]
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
