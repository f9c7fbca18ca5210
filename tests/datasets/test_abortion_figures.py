"""Figures from an independent prototype. Its draws differ, so resampled ones agree roughly."""

import numpy as np
import pytest

import invreg
from invreg.datasets import ABORTION_BASE_CONTROLS, files, load_abortion_crime
from tests.datasets.real_files import require

pytestmark = pytest.mark.filterwarnings("ignore::invreg.CollinearityWarning")
FIGURES = {
    "violent": ((-0.152, 0.006, -0.083), (-0.906, 0.908), (-0.299, 0.133), 5e-4),
    "property": ((-0.108, -0.154, -0.031), (-0.421, 0.100), (-0.111, 0.045), 1e-4),
    "murder": ((-0.204, 2.240, -0.118), (-1.238, 5.754), (-1.008, 0.754), 0.99),
}


@pytest.mark.parametrize("crime", FIGURES)
def test_estimates_intervals_and_global_pvalues(crime):
    require(files.ABORTION)
    estimates, unselected, selected, pvalue = FIGURES[crime]
    data = load_abortion_crime(crime)
    controls = list(data.columns[4:])
    chosen = invreg.double_selection(
        "crime", "abortion", controls, data=data, keep=ABORTION_BASE_CONTROLS, absorb="year"
    )
    options = {"absorb": "year", "method": "residual", "n_resamples": 19_999, "rng": 0}
    fits = [
        invreg.ols_test("crime ~ .", data[["crime", "year", "abortion", *columns]], **options)
        for columns in (ABORTION_BASE_CONTROLS, controls, chosen)
    ]
    assert [round(res.params["abortion"], 3) for res in fits] == list(estimates)
    assert 576 - fits[1].df_resid - 12 - 1 == 282
    for res, interval in zip(fits[1:], (unselected, selected), strict=True):
        # With 10,000 draws an end has a standard error of about 0.5% of the interval's width.
        ends = res.conf_int(terms="abortion").iloc[0]
        np.testing.assert_allclose(ends, interval, atol=0.02 * np.ptp(interval))
    found = fits[1].global_test("ridge", ridge=1, standardize=False).pvalue
    rounding = 0.005 if crime == "murder" else 5e-5
    assert abs(found - pvalue) <= rounding + 4 * np.sqrt(2 * pvalue * (1 - pvalue) / 20_000)
