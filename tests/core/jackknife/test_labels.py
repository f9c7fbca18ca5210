"""On random designs of every model, the order of the rows and the units' names change nothing."""

import numpy as np
import pandas as pd
import pytest

import invreg

pytestmark = pytest.mark.filterwarnings("ignore::invreg.InvregWarning")
DRAWS = 1999


def random_panel(rng):
    """Many of these have units that tie in rank, and yet differ in their dates or sizes."""
    n_units, n_treated = rng.choice([8, 12, 20, 80]), rng.integers(2, 5)
    unit, year = np.divmod(np.arange(6 * n_units), 6)
    dates = rng.choice([[3], [2, 4], [2, 3, 4, 5]][rng.integers(3)], n_treated)
    first = np.append(dates, np.full(n_units - n_treated, np.inf))[unit]
    data = pd.DataFrame(rng.normal(size=(len(unit), 3)), columns=["x", "y", "noise"])
    data = data.assign(unit=unit, year=year, d=1.0 * (year >= first), t=year * n_units + unit)
    data = data.assign(
        y=data.y + data.d,
        dose=2 * data.d + data.noise / 3,
        count=rng.poisson(5 + 3 * data.d),
        w=rng.choice([1.0, 3.0], n_units)[unit] ** rng.integers(2),
    )
    return data[rng.random(len(data)) >= rng.choice([0, 0.1]) * (year > 1)]


def models(rng):
    x, clustered = rng.choice(["", " + x"]), {"cluster": "unit", "weights": "w"}
    did = {"treatment": "d", "unit": "unit", "time": "year", "weights": "w"}
    return {
        "panel": (invreg.ols_test, f"y ~ d{x} | unit + year", clustered),
        "pooled": (invreg.ols_test, f"y ~ d{x} + C(year)", clustered),
        "rows": (invreg.ols_test, f"y ~ d{x}", {}),
        "serial": (invreg.ols_test, f"y ~ d{x} + noise", {"serial": "t"}),
        "iv": (invreg.iv_test, f"y ~ 1{x} | unit + year | dose ~ d", clustered),
        "glm": (invreg.glm_test, f"count ~ d{x} | year", {"family": "poisson", "cluster": "unit"}),
        "imputation": (invreg.did_test, f"y ~ d{x}", did),
        "callaway": (invreg.did_test, "y ~ d", did | {"estimator": "callaway-santanna"}),
    }


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("model", models(np.random.default_rng(0)))
def test_shuffled_rows_and_new_names_change_nothing(model, seed):
    rng = np.random.default_rng([seed, *model.encode()])
    data, (call, formula, options) = random_panel(rng), models(rng)[model]
    names = rng.permutation(100).astype(str)
    changed = data.assign(unit=names[data.unit]).sample(frac=1, random_state=seed)
    term = "dose" if model == "iv" else "d"

    def both(method):
        return [
            call(formula, frame, method=method, n_resamples=DRAWS, rng=k, **options)
            for k, frame in enumerate((data, changed))
        ]

    first, second = (res.summary_frame(term) for res in both("jackknife"))
    # The ends of a GLM's interval come from a search.
    pd.testing.assert_frame_equal(first, second, rtol=1e-4 if model == "glm" else 1e-7)

    first, second = (res.partial_test(term) for res in both("auto"))
    assert first.method == second.method
    pvalue = max(first.pvalue, second.pvalue)
    assert abs(first.pvalue - second.pvalue) <= 4 * np.sqrt(2 * pvalue / DRAWS)
