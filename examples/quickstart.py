"""Test a regression on the 2009 state crime data that ship with statsmodels."""

from statsmodels.datasets import statecrime

import invreg

states = statecrime.load_pandas().data
res = invreg.ols_test("murder ~ poverty + single + hs_grad", data=states, rng=1)
print(res.summary())
