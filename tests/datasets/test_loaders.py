import sys

import numpy as np
import pytest

from invreg import datasets
from invreg.datasets import files
from invreg.exceptions import InvregError
from tests.datasets.real_files import require


def test_abortion_controls_are_distinct_and_have_rank_282():
    require(files.ABORTION)
    frame = datasets.load_abortion_crime("violent")
    assert frame.shape == (576, 4 + 291)
    assert list(frame.columns[:4]) == ["state", "year", "crime", "abortion"]
    assert (frame["state"].nunique(), frame["year"].min(), frame["year"].max()) == (48, 1986, 1997)
    assert all(name.isidentifier() for name in frame.columns)
    controls = frame.iloc[:, 4:]
    assert not controls.T.duplicated().any()
    within = (controls - controls.groupby(frame["year"]).transform("mean")).to_numpy()
    assert np.linalg.matrix_rank(within / np.linalg.norm(within, axis=0), tol=1e-9) == 282


def test_abortion_controls_mean_what_their_names_say():
    require(files.ABORTION)
    raw = datasets.load_abortion_panel().query("statenum == 5").set_index("year")
    row = datasets.load_abortion_crime("murder").query("state == 5 and year == 1991").iloc[0]
    beer, prison, abortion = raw["xxbeer"] / 100, raw["xxprison"], raw["efamurd"]
    expected = {
        "crime": raw["lpc_murd"][91] - raw["lpc_murd"][90],
        "abortion": abortion[91] - abortion[90],
        "lag_beer_sq": beer[90] ** 2,
        "d_prison_x_d_beer_t": (prison[91] - prison[90]) * (beer[91] - beer[90]) / 2,
        "initial_d_abortion_t2": (abortion[86] - abortion[85]) / 4,
        "initial_prison": prison[85],
        "mean_beer_sq": beer.loc[85:97].mean() ** 2,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, rel=1e-12)


def test_an_unknown_crime_is_refused_before_any_file_is_read():
    with pytest.raises(InvregError, match="'violent', 'property', 'murder'"):
        datasets.load_abortion_crime("theft")


def test_growth():
    require(files.GROWTH)
    frame = datasets.load_growth()
    assert frame.shape == (90, 62)
    assert list(frame.columns[:2]) == ["Outcome", "gdpsh465"]
    assert frame.std().min() > 0


def test_riboflavin():
    require(files.RIBOFLAVIN)
    frame = datasets.load_riboflavin()
    assert frame.shape == (71, 4089)
    assert frame.columns[0] == "y"
    assert np.isfinite(frame.to_numpy()).all()


def test_liver():
    require(files.LIVER)
    liver = datasets.load_liver_toxicity()
    assert liver.frame.shape == (64, 2 + 10 + 3116)
    assert liver.treatment.value_counts().tolist() == [4] * 16
    assert liver.probes.index.equals(liver.genes.columns)
    assert liver.probes["title"].str.contains("cytochrome P450").any()
    # Only the two high doses damage the liver, which shows that the rows line up.
    alt = liver.frame.groupby("dose")["ALT"].mean()
    assert alt[[1500, 2000]].min() > 5 * alt[[50, 150]].max()


def test_liver_names_the_package_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InvregError, match="pip install rdata"):
        datasets.load_liver_toxicity()
