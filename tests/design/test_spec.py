import pandas as pd
import pytest

from invreg.design import design_from_formula
from tests.samples import sample


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        ([9, 3, 5], ("3", "5")),
        ([9.0, 1990.0, 0.5], ("1990", "0.5")),
        (pd.Categorical(["z", "b", "a"]), ("b", "a")),
        (pd.to_datetime(["2019-01-01", "2021-03-01", "2020-01-31"]), ("2021-03-01", "2020-01-31")),
    ],
)
def test_labels_follow_the_codes_of_the_rows_used(ids, labels):
    data = sample().assign(g=pd.Series(ids).iloc[[0] + [1, 2, 2] * 13].array)
    data.loc[0, "y"] = None
    assert design_from_formula("y ~ x1", data, cluster="g").cluster.labels == labels


def test_a_pickle_that_lacks_fields_gets_their_defaults():
    design = design_from_formula("y ~ x1", sample())
    make, arguments, stored = design.__reduce__()
    for name in ("second_cluster", "recodings", "precision", "event_terms"):
        del stored["state"][name]
    loaded = make(*arguments)
    loaded.__setstate__(stored)
    assert (loaded.second_cluster, loaded.recodings, loaded.event_terms) == (None, {}, {})
    assert loaded.precision is None
