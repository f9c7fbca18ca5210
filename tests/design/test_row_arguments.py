import numpy as np
import pandas as pd
import pytest

from invreg import InvregError
from tests.design.panels import design_of, panel


def pairs(d):
    return list(zip(d.a, d.t, strict=True))


@pytest.mark.parametrize("argument", ["absorb", "cluster"])
@pytest.mark.parametrize(
    "form",
    [
        pairs,
        lambda d: [pairs(d)],
        lambda d: zip(d.a, d.t, strict=True),
        lambda d: pd.Series(pairs(d)),
        lambda d: pd.MultiIndex.from_frame(d[["a", "t"]]),
        lambda d: "a^t",
        lambda d: [" a ^ t"],
    ],
    ids=["list", "in a list", "zip", "Series", "MultiIndex", "text", "text in a list"],
)
def test_pairs_are_one_grouping_and_need_both_halves(form, argument):
    d = panel().assign(a=lambda d: (d.g % 3).mask(d.index.isin([5, 13])))
    design = design_of("y ~ x", d, **{argument: form(d)})
    (grouping,) = design.absorbed or [design.cluster]
    np.testing.assert_array_equal(grouping.codes, pd.factorize((d.a * 8 + d.t).dropna())[0])
    assert grouping.labels[1] == "0^1"


def test_a_sum_of_names_unless_a_column_has_that_name():
    d = panel().rename(columns={"t": "the year"})
    for text in ("g + the year", "C(g)+Q('the year')", "~g + the year"):
        assert [e.n_levels for e in design_of("y ~ x", d, absorb=text).absorbed] == [12, 8]
    d = d.assign(**{"g + D": d.g % 2, "g^D": d.g % 3})
    design = design_of("y ~ x", d, absorb="g + D", cluster="g^D")
    assert (design.absorbed[0].n_levels, design.cluster.n_levels) == (2, 3)


def test_a_name_given_twice_is_one_cluster_variable():
    design = design_of("y ~ x", panel(), cluster=["g", "g"])
    assert (design.cluster.name, design.second_cluster) == ("g", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": "g + tt"}, "no column 'tt', which `absorb` names. Did you mean 't'"),
        ({"cluster": "g t"}, "'a \\+ b' for two groupings"),
        ({"cluster": "g, t"}, "'a \\+ b' for two groupings"),
        ({"absorb": "g +"}, "'a \\+ b' for two groupings"),
        ({"weights": "g + t"}, "no column 'g \\+ t'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InvregError, match=message):
        design_of("y ~ x", panel(), **options)
