import functools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from invreg.exceptions import InvregError
from invreg.simulation import grid, run_study

CELLS = grid(shift=[0.0, 2.0], scale=[1])


@pytest.fixture
def z_test():
    # A local function is pickled by value, so workers need not import this module.
    def replicate(rng, shift, scale):
        from scipy.special import ndtr

        z = rng.normal(shift, scale)
        return {"z": ndtr(-z), "covered": abs(z - shift) < 1.96}

    return replicate


class Counting:
    """A replicate function that counts its calls, and can be interrupted."""

    def __init__(self, stop_after=None):
        self.calls, self.stop_after = 0, stop_after

    def __call__(self, rng, **cell):
        if self.calls == self.stop_after:
            raise KeyboardInterrupt
        self.calls += 1
        return {"uniform": rng.uniform()}


def test_rates_agree_with_theory(z_test):
    table = run_study(z_test, CELLS, 2000)
    assert list(table.columns) == ["shift", "scale", "test", "rate", "mc_error", "replications"]
    truth = np.array([0.05, 0.95, stats.norm.sf(stats.norm.isf(0.05) - 2), 0.95])
    error = np.sqrt(truth * (1 - truth) / 2000)
    assert np.all(np.abs(table["rate"] - truth) < 3.5 * error)
    assert table["mc_error"].to_numpy() == pytest.approx(error, rel=0.2)


def test_pvalues_events_and_gaps():
    outcomes = {
        ("at alpha", 1): 0.05,
        ("zero p", 1): 0.0,
        ("one p", 1): 1.0,
        ("one", 2): 1,
        ("false", np.int64(2)): np.False_,
        ("gap", 2): np.nan,
    }
    table = run_study(lambda rng: outcomes, [{}], 30, labels=["name", "part"])
    assert table["rate"].tolist() == pytest.approx([1, 1, 0, 1, 0, np.nan], nan_ok=True)
    assert table["replications"].tolist() == [30] * 5 + [0]


def test_a_cell_does_not_depend_on_the_others_but_on_the_seed(z_test):
    both, alone = run_study(z_test, CELLS, 300), run_study(z_test, CELLS[1:], 300)
    pd.testing.assert_frame_equal(both.iloc[2:].reset_index(drop=True), alone)
    assert not both.equals(run_study(z_test, CELLS, 300, seed=1))


def test_workers_change_nothing(z_test):
    pd.testing.assert_frame_equal(
        run_study(z_test, CELLS, 260), run_study(z_test, CELLS, 260, n_jobs=2)
    )


def test_an_interrupted_study_resumes(tmp_path):
    path = tmp_path / "new folder" / "study.jsonl"
    with pytest.raises(KeyboardInterrupt):
        run_study(Counting(stop_after=80), CELLS, 100, alpha=0.5, checkpoint=path)
    with path.open("a") as file:
        file.write('{"batch": [1, 25')
    for n_replications, calls in [(100, 125), (100, 0), (110, 20), (50, 0)]:
        replicate = Counting()
        resumed = run_study(replicate, CELLS, n_replications, alpha=0.5, checkpoint=path)
        assert replicate.calls == calls
        fresh = run_study(Counting(), CELLS, n_replications, alpha=0.5)
        pd.testing.assert_frame_equal(resumed, fresh)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"alpha": 0.1},
        {"cells": [{"shift": 1}]},
        {"labels": ["method"]},
        {"replicate": Counting()},
    ],
)
def test_a_checkpoint_from_other_settings_is_refused(z_test, tmp_path, change):
    study = {
        "replicate": functools.partial(z_test, scale=1),
        "cells": [{"shift": 0}],
        "n_replications": 5,
        "checkpoint": tmp_path / "study.jsonl",
    }
    run_study(**study)
    with pytest.raises(InvregError, match=f"different {next(iter(change))}"):
        run_study(**study | change)
    with pytest.raises(InvregError, match="different replicate"):
        run_study(**study | {"replicate": functools.partial(z_test, scale=2)})


@pytest.mark.parametrize("content", ["y,x\n1,2\n", "no line end", "[1]\n"])
def test_another_file_is_not_overwritten(z_test, tmp_path, content):
    path = tmp_path / "data.csv"
    path.write_text(content)
    with pytest.raises(InvregError, match="not a study checkpoint"):
        run_study(z_test, CELLS, 5, checkpoint=path)
    assert path.read_text() == content


def test_progress_shows_only_when_watched_or_asked_for(z_test, capsys):
    run_study(z_test, CELLS, 5)
    assert capsys.readouterr().err == ""
    run_study(z_test, CELLS, 5, progress=True)
    assert "/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cells": []}, "`cells`"),
        ({"cells": {"n": 3}}, "`cells`"),
        ({"cells": [{"rate": 3}]}, "rename"),
        ({"cells": [{"n": [3]}]}, "'n' must be"),
        ({"n_replications": 0}, "`n_replications`"),
        ({"alpha": 5}, "`alpha`"),
        ({"n_jobs": 0}, "`n_jobs`"),
        ({"replicate": lambda rng: 0.5}, "must return a dict"),
        ({"replicate": lambda rng: {"t": 2.5}}, "p-value or a bool"),
        ({"replicate": lambda rng: {("t", 1): 0.5}}, "`labels`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(InvregError, match=message):
        run_study(**{"replicate": Counting(), "cells": [{}], "n_replications": 2} | change)


def test_grid_refuses_a_bare_string():
    with pytest.raises(InvregError, match="list of values"):
        grid(errors="normal")
