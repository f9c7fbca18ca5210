import numpy as np
import pandas as pd
import pytest

from invreg import InvregError
from invreg.design import design_from_formula, design_with_extras
from tests.samples import sample


def test_extras_take_part_in_dropping_rows():
    data = sample().assign(s=list("abcd") * 10).set_axis([7, 8] * 20)
    for row, name in enumerate(["x1", "x2", "w", "s"]):
        data.iloc[row, data.columns.get_loc(name)] = None
    built = design_with_extras(
        "y ~ .",
        data,
        numbers={"offset": "w", "exposure": None},
        labels={"strata": ["s", "g"]},
        blocks={"instruments": "np.abs(x2) + C(x3 > 1)"},
        reserved=["x4"],
    )
    clean = data.dropna()
    assert built.kept.tolist() == [False] * 4 + [True] * 36
    assert built.design.names == ("Intercept", "x1")
    assert built.design.dropped == {"missing values": 2, "missing offset": 1, "missing strata": 1}
    assert list(built.numbers) == ["offset"]
    np.testing.assert_array_equal(built.numbers["offset"], clean.w)
    pd.testing.assert_series_equal(built.columns["offset"], clean.w)
    strata = built.groupings["strata"]
    assert [strata.labels[code] for code in strata.codes] == list(clean.s + "^" + clean.g.map(str))
    block = built.blocks["instruments"]
    np.testing.assert_array_equal(block.X, np.c_[clean.x2.abs(), clean.x3 > 1])
    assert block.terms == {"np.abs(x2)": (0,), "C(x3 > 1)": (1,)}
    assert built.sources["np.abs(x2)"] == ("x2",)


def test_a_formula_without_an_outcome():
    data = sample()
    built = design_with_extras("~ x1 + C(g)", data, has_outcome=False)
    np.testing.assert_array_equal(built.design.X, design_from_formula("y ~ x1 + C(g)", data).X)
    with pytest.raises(InvregError, match="nothing left of"):
        design_with_extras("y ~ x1", data, has_outcome=False)


@pytest.mark.parametrize(
    ("extras", "message"),
    [
        ({"numbers": {"offset": np.full(40, np.inf)}}, "offset variable.*infinite"),
        ({"numbers": {"offset": "ww"}}, "which `offset` names"),
        ({"labels": {"strata": [1, 2]}}, "`strata` has length 2"),
        ({"blocks": {"instruments": "1"}}, "instruments must be a sum of terms"),
        ({"blocks": {"instruments": "y"}}, "also a regressor"),
    ],
)
def test_faulty_extras(extras, message):
    with pytest.raises(InvregError, match=message):
        design_with_extras("y ~ x1", sample(), **extras)
