import numpy as np
import polars as pl
import pytest
import statsmodels.formula.api as smf

from invreg.design import design_from_arrays, design_from_formula
from invreg.models.statsmodels_fit import design_from_statsmodels
from tests.samples import sample


def rounded(design):
    return {n for n, eps in zip(design.names, design.precision, strict=True) if eps == 2.0**-23}


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, lambda d: d.astype(float)])
def test_columns_made_from_float32(convert):
    data = convert(sample().astype({"w": "float32"}))
    design = design_from_formula("y ~ x1 * w + np.log(w) + I(w > 1) + np.exp(x2)", data)
    assert rounded(design) == {"w", "x1:w", "np.log(w)"}


def test_arrays_and_statsmodels_fits():
    data = sample().astype({"w": "float32"})
    assert rounded(design_from_arrays(data.y, data[["x1", "w"]].to_numpy())) == {"x2"}
    assert rounded(design_from_statsmodels(smf.ols("y ~ x1 + w", data).fit())) == {"w"}


def test_exact_numbers_in_float32_keep_full_precision():
    data = sample().assign(
        year=np.float32(1990 + np.arange(40) / 4), people=np.float32(9_000_001 + np.arange(40) ** 3)
    )
    assert design_from_formula("y ~ year + I(year**3) + people + x1", data).precision is None
