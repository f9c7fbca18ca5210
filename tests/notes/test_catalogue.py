import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import invreg
from invreg import notes
from invreg.notes import CATALOGUE, catalogue
from tests.released.v0_3.inputs import FAMILIES, FITS


def test_notes_have_one_cause_if_and_only_if_they_have_one_topic():
    pairs = {(entry.topic, entry.cause) for entry in CATALOGUE.values()}
    assert len(pairs) == len({topic for topic, _ in pairs}) == len({cause for _, cause in pairs})


def test_all_sentences_are_in_the_catalogue_or_in_a_models_notes():
    allowed = r"invreg\.(notes\.catalogue|models\.\w+\.notes|compat\.\w+)"
    modules = {entry.words.__module__ for entry in CATALOGUE.values()}
    ours = {module for module in modules if module.startswith("invreg")}
    assert ours and [module for module in ours if not re.fullmatch(allowed, module)] == []


def test_a_code_cannot_be_taken_twice():
    def saturated():
        return "Other words."

    with pytest.raises(ValueError, match="already has a note"):
        notes.note()(saturated)


def test_a_stored_note_keeps_its_words_without_its_entry(monkeypatch):
    note = catalogue.may_overreject((catalogue.few_units(),)).about("x", ["x"])
    stored, words = pickle.dumps(note), (note.text, note.topic, note.warning, note.cause)
    monkeypatch.delitem(CATALOGUE, "may_overreject")
    loaded = pickle.loads(stored)
    assert (loaded.text, loaded.topic, loaded.warning, loaded.cause) == words and loaded == note


def decisions(name):
    """Return all that a fit decides: its p-values, guarantees, notes and classes of warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", invreg.InvregWarning)
        res = (FITS | FAMILIES)[name]()
        if isinstance(res, invreg.Results):
            content = res.summary().content
            found = [content.guarantees, [(note.code, note.terms) for note in content.remarks]]
            found += [len(content.notes), np.nan_to_num(content.coefficients).tolist()]
        else:
            found = [res.table["guarantee"].tolist(), len(res.notes)]
    return found, [warning.category for warning in caught]


@pytest.mark.parametrize("name", FITS | FAMILIES)
def test_rewording_every_note_changes_no_decision(name, monkeypatch):
    before = decisions(name)
    for code, entry in CATALOGUE.items():
        monkeypatch.setitem(CATALOGUE, code, replace(entry, words=lambda *_, **__: "?", topic="?"))
    assert catalogue.saturated().text == "?"
    assert decisions(name) == before
