import pytest

import invreg
from tests.design.panels import panel


def test_an_instrument_that_repeats_a_control_leaves_every_estimate():
    d = panel().assign(dose=lambda d: d.z + d.y, copy=lambda d: d.x)
    with pytest.warns(invreg.CollinearityWarning, match="instruments 'copy' are collinear") as said:
        res = invreg.iv_test("y ~ x | dose ~ z + copy", d)
    assert not any("NaN" in str(warning.message) for warning in said)
    assert res.params.to_dict() == pytest.approx(
        invreg.iv_test("y ~ x | dose ~ z", d).params.to_dict()
    )
