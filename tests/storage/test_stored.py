import io
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg.simulation import dense_sample
from invreg.storage import Stored
from tests.samples import sample

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")


class Box(Stored, kind="Box"):
    def __init__(self, content):
        self.content = content


class OwnModel(invreg.OLS):
    pass


class Recorder(pickle.Unpickler):
    """Notes the modules that a pickle names."""

    def find_class(self, module, name):
        self.modules = {*getattr(self, "modules", ()), module}
        return super().find_class(module, name)


def everything():
    data = sample().rename(index=lambda i: f"row {i}")
    res = invreg.ols_test("y ~ x1 + x2", data, cluster="g", n_resamples=99, rng=0)
    return [
        res,
        res.design,
        res.facts,
        res.test("x1 = x2"),
        res.diagnostics(),
        res.summary(),
        invreg.summary_col([res, res]),
        invreg.OLS.from_formula("y ~ x1", data, absorb="g"),
        invreg.ols_test_sets("y ~ 1", data, {"a": ["x1", "x2"]}, n_resamples=99),
        dense_sample(0, n=5, p=8),
    ]


def test_a_pickle_names_nothing_but_invreg(tmp_path):
    (tmp_path / "all.pkl").write_bytes(pickletools.optimize(pickle.dumps(everything())))
    with (tmp_path / "all.pkl").open("rb") as file:
        recorder = Recorder(file)
        recorder.load()
    assert recorder.modules == {"invreg"}


def test_a_pickle_loads_without_pyarrow(tmp_path):
    objects = everything()
    (tmp_path / "all.pkl").write_bytes(pickle.dumps(objects))
    code = (
        "import pickle, sys; sys.modules['pyarrow'] = None; "
        "res, _, _, test, *_ = pickle.load(open(sys.argv[1], 'rb')); "
        "print(res.resid.index[3], res.pvalues['x1'], test.conf_int())"
    )
    command = [sys.executable, "-W", "ignore", "-c", code, tmp_path / "all.pkl"]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert printed == f"row 3 {objects[0].pvalues['x1']} {objects[3].conf_int()}\n"


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="i"),
        pd.Index(["a", None, "c"]),
        pd.Index(["a", 2, (1, 2)], dtype=object),
        pd.Index(["a", None, "c"], dtype="string[pyarrow]"),
        pd.Index([1, None, 3], dtype="Int32"),
        pd.Index([1, None, 3], dtype="int64[pyarrow]"),
        pd.Index([(1, "a"), (1, "b"), (2, "a")], name=("n", "s")),
        pd.Index([(1, "a"), (1, "b"), (2, "a")], tupleize_cols=False),
        pd.CategoricalIndex(["b", None, "a"], ["b", "a", "z"], ordered=True),
        pd.date_range("2020-03-07", periods=3, tz="America/New_York"),
        pd.date_range("2020-03-07", periods=3, tz="+05:30"),
        pd.Index([pd.NA, pd.Period("2020"), pd.Timestamp("2020", tz="Asia/Tokyo")], dtype=object),
        pd.PeriodIndex(["2020", None, "2022"], freq="Y", name=np.int64(3)),
        pd.interval_range(pd.Timestamp("2020", tz="UTC"), periods=3),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.timedelta_range("1D", periods=3),
        pd.interval_range(0, 3),
    ],
    ids=lambda index: f"{type(index).__name__} of {index.dtype}",
)
def test_pandas_objects_come_back_whole(index):
    frame = pd.DataFrame({"x": [1.5, np.nan, 3], 7: list("abc")}, index)
    if index.nlevels == 1:
        frame["same"] = index.array
    recorder = Recorder(io.BytesIO(pickle.dumps(Box({"frame": frame, "more": [frame.x]}))))
    loaded = recorder.load().content
    assert recorder.modules == {"invreg"}
    # Text comes back in whichever storage the reading pandas prefers.
    strict = str(index.dtype) != "string"
    pd.testing.assert_frame_equal(
        loaded["frame"], frame, check_dtype=strict, check_index_type=strict
    )
    pd.testing.assert_series_equal(loaded["more"][0], frame.x, check_index_type=strict)


def test_arrays_keep_their_type_and_layout_and_a_shared_one_is_stored_once():
    big = np.asfortranarray(np.arange(20_000.0).reshape(-1, 4))
    small = [big[:3, ::2], np.empty((0, 2), bool), np.array(["é", "ab"]), np.float32(0.1)]
    stored = pickle.dumps(Box([big, Box(big), {np.int64(1): small}]))
    first, box, keyed = pickle.loads(stored).content
    assert len(stored) < 1.1 * big.nbytes and first is box.content
    assert first.flags.f_contiguous and first.flags.writeable
    for loaded, original in zip([first, *keyed[1]], [big, *small], strict=True):
        np.testing.assert_array_equal(loaded, original, strict=True)


def test_a_users_subclass_keeps_its_class_and_attributes():
    model = OwnModel.from_formula("y ~ x1", sample())
    model.label = "mine"
    loaded = pickle.loads(pickle.dumps(model))
    assert (type(loaded), loaded.label) == (OwnModel, "mine")
    assert loaded.fit(rng=0).pvalues.equals(model.fit(rng=0).pvalues)


def test_an_object_from_a_newer_release_asks_for_an_upgrade():
    with pytest.raises(invreg.InvregError, match="newer invreg"):
        pickle.loads(pickle.dumps(Box(1)).replace(b"Box", b"New"))


def test_a_kind_and_its_upgrade_cannot_be_taken_twice():
    with pytest.raises(ValueError, match="already belongs to"):
        type("Copy", (Stored,), {}, kind="FitOptions")
    with pytest.raises(ValueError, match="already has an upgrade"):
        invreg.storage.upgrade("FitOptions")
