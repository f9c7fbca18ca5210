import numpy as np
import pytest
from patsy import Treatment

from invreg import DataWarning, InvregError, ols_test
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


class Scaled(Treatment):
    def __init__(self, position, factor):
        super().__init__(reference=position)
        self.factor = factor

    def code_without_intercept(self, levels):
        coding = super().code_without_intercept(levels)
        coding.matrix *= self.factor
        return coding


def test_a_users_own_contrast_gets_the_level_and_is_left_unchanged():
    data, contrast = panel().assign(a=list("pqrs") * 24), Scaled(1, 5.0)
    data.loc[data.a == "p", "y"] = np.nan
    design = ols_test("y ~ C(a, contrast)", data).design
    assert [name[-2] for name in design.names[1:]] == ["r", "s"]
    assert design.X.max() == 5 and contrast.reference == 1
