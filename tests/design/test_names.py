import re

import pytest

from invreg import InvregError
from invreg.design import NameLookup, columns_of
from tests.design.panels import design_of, panel

EVENT = "i(event, D, ref=-1) + x | g + t"


def picked(right, terms):
    design = design_of(f"y ~ {right}", panel().assign(x1=lambda d: d.x**2, s=list("ab") * 48))
    return [design.names[j] for j in columns_of(design, terms)]


@pytest.mark.parametrize(
    ("terms", "periods"),
    [
        ("event", [-5, -4, -3, -2, 0, 1, 2, 3, 4]),
        ("event[*]", [-5, -4, -3, -2, 0, 1, 2, 3, 4]),
        ("event[<0]", [-5, -4, -3, -2]),
        ("event[-*]", [-5, -4, -3, -2]),
        ("D:event[>= 3]", [3, 4]),
        ("event[-2..1]", [-2, 0, 1]),
        ("event[0, 2]", [0, 2]),
        (["event[4]", "event[<-4]"], [4, -5]),
        (re.compile(r"\[[12]\]"), [1, 2]),
    ],
)
def test_periods(terms, periods):
    assert picked(EVENT, terms) == [f"event[{period}]:D" for period in periods]


@pytest.mark.parametrize(
    ("right", "terms", "names"),
    [
        ("D:x", "x:D", ["D:x"]),
        ("s * x", "x:s[T.b]", ["s[T.b]:x"]),
        ("C(D) * x", "x:C(D)", ["C(D)[T.1]:x"]),
        ("C(D) * x", "D", ["C(D)[T.1]"]),
        ("C(D) * x", "D:x", ["C(D)[T.1]:x"]),
        ("x + I(x**2)", "x", ["x"]),
        ("np.exp(x) + z", "x", ["np.exp(x)"]),
        ("x + x1 + z", "x*", ["x", "x1"]),
        ("D * (x + z)", "D:*", ["D:x", "D:z"]),
        ("C(t) * x", "t[>5]", ["C(t)[T.6]", "C(t)[T.7]"]),
        ("C(t) * x", "t[7]:x", ["C(t)[T.7]:x"]),
    ],
)
def test_other_spellings(right, terms, names):
    assert picked(right, terms) == names


@pytest.mark.parametrize(
    ("right", "terms", "message"),
    [
        (EVENT, "event[>9]", "No coefficient matches"),
        (EVENT, "event[-1]", "reference period"),
        (EVENT, "t", "absorbed effect"),
        ("np.exp(x) + I(x**2)", "x", "several terms"),
        ("i(t, x) + i(t, z)", "t[<2]", "several terms"),
        ("x * z", "x*z", "pattern or a formula's product"),
        ("I(x**2)", "I(x*2)", "no coefficient or term"),
    ],
)
def test_refusals(right, terms, message):
    with pytest.raises(InvregError, match=message):
        picked(right, terms)


def test_a_variable_does_not_stand_for_the_coefficient_of_its_transform():
    with pytest.raises(InvregError, match="no coefficient or term 'x'"):
        NameLookup(design_of("y ~ np.exp(x)", panel())).coefficient("x")
