import numpy as np
import pytest

from invreg import DataWarning, InvregError
from tests.design.panels import design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


@pytest.mark.parametrize("coding", ["Treatment(-1)", "Sum(omit=-1)"])
@pytest.mark.parametrize("levels", [[-3, -2, 0, 1], [-2.0, 0.0, 1.0, 2.0], ["-1", "0", "1", "2"]])
def test_a_number_that_reads_as_a_level_is_not_a_position(levels, coding):
    with pytest.raises(InvregError, match="reference -1 .* is not a level"):
        design_of(f"y ~ C(e, {coding})", panel().assign(e=levels * 24))


def test_a_position_among_numeric_levels_is_reported():
    with pytest.warns(DataWarning, match="no level -1.*the reference is 7"):
        design = design_of("y ~ C(t, Treatment(-1))", panel())
    assert design.names[-1].endswith("[T.6]")


def test_a_position_counts_the_levels_before_rows_are_dropped():
    d = panel().assign(a=list("pqrs") * 24)
    d.loc[d.a == "p", "y"] = np.nan
    names = design_of("y ~ C(a, Treatment(1))", d).names
    assert [name[-2] for name in names[1:]] == ["r", "s"]
    d.loc[d.a == "q", "y"] = np.nan
    with pytest.raises(InvregError, match="reference level 'q'.*none of the rows"):
        design_of("y ~ C(a, Treatment(1))", d)
