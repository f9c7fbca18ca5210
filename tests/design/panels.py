"""A small panel, and the design that a formula gives on it."""

import numpy as np
import pandas as pd

from invreg.design import capture_environment, design_from_formula


def panel(seed=0):
    """Twelve units `g` over eight periods `t`; six units are treated, from period 3 or 5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(np.arange(12), 8), "t": np.tile(np.arange(8), 12)})
    data["x"], data["z"], data["y"] = rng.standard_normal((3, 96))
    data["D"] = (data.g < 6) * 1
    data["cohort"] = np.select([data.g < 2, data.g < 6], [3, 5], 0)
    data["event"] = (data.t - data.cohort).where(data.D == 1)
    return data


def design_of(formula, data, **options):
    return design_from_formula(formula, data, env=capture_environment(1), **options)


def assert_columns(design, expected):
    """Check the rows kept and the columns after the intercept, against values with NaN gaps."""
    expected = pd.DataFrame(expected).astype(float).dropna()
    assert list(design.index) == list(expected.index)
    np.testing.assert_allclose(design.X[:, 1:], expected, rtol=1e-11, atol=1e-13)
