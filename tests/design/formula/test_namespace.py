import numpy as np
import pytest

from invreg import InvregError
from tests.design.panels import design_of, panel


@pytest.mark.parametrize("name", ["Sepal.Length", "log.gdp.pc", "x.1", "class.size"])
def test_names_with_dots(name):
    d = panel()[["y", "x", "z"]].rename(columns={"z": name})
    assert design_of(f"y ~ . - {name}", d).names == ("Intercept", "x")
    assert design_of(f"y ~ . + {name}", d).names == ("Intercept", "x", name)
    assert design_of(f"{name} ~ .", d).names == ("Intercept", "y", "x")


def test_a_name_with_dots_inside_an_expression():
    d = panel().rename(columns={"z": "a.b.c"})
    np.testing.assert_array_equal(design_of("y ~ np.abs(a.b.c)", d).X[:, 1], d["a.b.c"].abs())


@pytest.mark.parametrize(
    ("right", "hint"),
    [
        ("factor(t)", r"Write C\(x\)"),
        ("as.factor(t)", r"Write C\(x\)"),
        ("poly(x, 2)", r"x \+ I\(x\*\*2\)"),
        ("x + offset(t)", r"I\(y - t\)"),
        ("log(t)", "np.log"),
        ("ifelse(x > 0, 1, 0)", "np.where"),
        ("i.t", r"i.x as C\(x\)"),
        ("L.x", "shift"),
        ("x#z", "a#b as a:b"),
        ("x [fw=t]", "Frequency weights are not `weights`"),
        ("x^2", "not a power"),
        ("I(t^2)", "not a power"),
        ("I(t^g)", "not a power"),
        ("x + (1 | g)", "fixed effects at the end"),
    ],
)
def test_habits_from_r_and_stata(right, hint):
    with pytest.raises(InvregError, match=hint):
        design_of(f"y ~ {right}", panel())
