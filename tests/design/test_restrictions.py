import numpy as np
import patsy
import pytest

from invreg import InvregError
from invreg.design import parse_restrictions
from tests.design.panels import design_of, panel


@pytest.mark.parametrize(
    "spec",
    [
        "(x = z), (Intercept = 1)",
        "((x = z), (2 * (x + 1) = 3))",
        "(x + z) = (1), (z)",
        "x = z = 2",
        ["(x = 1)", "z / 4"],
        {"x": 1, "Intercept": -2},
        {2: 0.5},
    ],
    ids=str,
)
def test_restrictions_equal_patsys(spec):
    design = design_of("y ~ x + z", panel())
    theirs = patsy.DesignInfo(list(design.names)).linear_constraint(spec)
    for given in (spec, theirs):
        R, r = parse_restrictions(design, given)
        np.testing.assert_array_equal(np.c_[R, r], np.c_[theirs.coefs, theirs.constants])


def test_a_constraint_is_matched_by_name():
    constraint = patsy.DesignInfo(["z", "x"]).linear_constraint("z = 2 * x")
    R, _ = parse_restrictions(design_of("y ~ x + z", panel()), constraint)
    assert R.tolist() == [[0, -2, 1]]


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("t[<2] = 0", [[1, 0, 0, 0, 0], [0, 1, 0, 0, 0]]),
        ("t[<2] = t[3] + 1", [[1, 0, -1, 0, 1], [0, 1, -1, 0, 1]]),
        ("t* = 2", [[1, 0, 0, 0, 2], [0, 1, 0, 0, 2], [0, 0, 1, 0, 2]]),
        ("mean(t[<2]) = t[3]", [[0.5, 0.5, -1, 0, 0]]),
        ("2*sum(t) - x = 1", [[2, 2, 2, -1, 1]]),
        ("mean(t[0], x)", [[0.5, 0, 0, 0.5, 0]]),
        ("weighted_mean(t[>0]) = 0", [[0, 1 / 6, 5 / 6, 0, 0]]),
    ],
)
def test_patterns_and_averages(text, rows):
    design = design_of("y ~ i(t.clip(0, 3), ref=2) + x | g", panel())
    np.testing.assert_allclose(np.column_stack(parse_restrictions(design, text)), rows)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("2 * (x = 1)", "cannot be read"),
        ("(x = 1) + 2", "cannot be read"),
        ("t[<2] = t[>5]", "two groups"),
        ("mean(t[>9]) = 0", "No coefficient matches"),
        ("x > 0", "not an equality"),
        ({"xx": 1}, "Did you mean 'x'"),
        ({}, "no restriction"),
    ],
    ids=str,
)
def test_refusals(spec, message):
    with pytest.raises(InvregError, match=message):
        parse_restrictions(design_of("y ~ i(t, ref=3) + x", panel()), spec)
