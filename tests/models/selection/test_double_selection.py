import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import invreg
from invreg.core.linalg.units import Units
from invreg.datasets import files
from invreg.models.selection.lassos import loadings_from
from tests.datasets.real_files import require
from tests.samples import assert_rate

NAMES = [f"v{j}" for j in range(100)]
PENALTIES = ["plugin", "post-lasso", "cv"]


def confounded(rng, n=80):
    data = pd.DataFrame(rng.standard_normal((n, 100)), columns=NAMES)
    data["d"] = 2 * data.v0 + rng.standard_normal(n)
    return data.assign(y=0.5 * data.v0 + 2 * data.v1 + rng.standard_normal(n))


@pytest.mark.parametrize("penalty", PENALTIES)
def test_double_selection_finds_both_kinds_of_control(penalty):
    data = confounded(np.random.default_rng(0))
    chosen = invreg.double_selection("y", "d", NAMES, data=data, keep=["v50"], penalty=penalty)
    assert chosen[:3] == ["v50", "v0", "v1"]
    assert len(chosen) < (50 if penalty == "cv" else 6)


def test_double_selection_partials_out_effects():
    data = confounded(np.random.default_rng(1)).assign(g=np.arange(80) % 4)
    moved = data.assign(y=data.y + 50 * data.g, v9=data.g, v10=data.v10 + 50 * data.g)
    assert invreg.double_selection("y", "d", NAMES, data=moved, absorb="g") == ["v0", "v1"]


@pytest.mark.slow
def test_size_after_double_selection():
    rejections = []
    for seed in range(200):
        data = confounded(np.random.default_rng(seed))
        chosen = invreg.double_selection("y", "d", NAMES, data=data)
        res = invreg.ols_test("y ~ .", data[["y", "d", *chosen]], n_resamples=99, rng=seed)
        rejections.append(res.partial_test("d").pvalue <= 0.05)
    assert_rate(rejections, 0.05, 0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(("y", "d", ["d", "v0"]), "cannot be a control"), (("y", "d", ["v1000"]), "Did you mean")],
)
def test_double_selection_refusals(arguments, message):
    with pytest.raises(invreg.InvregError, match=message):
        invreg.double_selection(*arguments, data=confounded(np.random.default_rng(0)))


def test_growth_converges_given_the_selected_controls():
    require(files.GROWTH)
    data = invreg.datasets.load_growth()
    chosen = invreg.double_selection("Outcome", "gdpsh465", data=data)
    res = invreg.ols_test("Outcome ~ .", data[["Outcome", "gdpsh465", *chosen]], rng=0)
    assert 0 < len(chosen) < 15
    assert res.conf_int().loc["gdpsh465", 1] < 0


@pytest.mark.peer
def test_post_lasso_selection_is_that_of_hdm():
    """The vignette of hdm prints this estimate and standard error for ``rlassoEffect``."""
    require(files.GROWTH)
    data = invreg.datasets.load_growth()
    chosen = invreg.double_selection("Outcome", "gdpsh465", data=data, penalty="post-lasso")
    res = sm.OLS(data.Outcome, sm.add_constant(data[["gdpsh465", *chosen]])).fit(cov_type="HC0")
    error = res.bse["gdpsh465"] * np.sqrt(90 / (90 - len(chosen) - 1))
    assert [res.params["gdpsh465"], error] == pytest.approx([-0.0500059, 0.0157914], abs=5e-8)


@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_a_kept_control_does_not_hide_a_confounder(penalty):
    rng = np.random.default_rng(0)
    data = confounded(rng).assign(base=rng.standard_normal(80))
    moved = data.assign(y=data.y + 30 * data.base, d=data.d - 30 * data.base)
    chosen = invreg.double_selection("y", "d", NAMES, data=moved, keep="base", penalty=penalty)
    assert chosen[:3] == ["base", "v0", "v1"]


@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_rows_of_tiny_weight_do_not_sway_the_selection(penalty):
    data = confounded(np.random.default_rng(2), n=120)
    data["w"] = np.where(data.index < 90, 7.0, 1e-12)
    data["y"] += np.where(data.index < 90, 0, 1000 * data.v9)
    chosen = invreg.double_selection("y", "d", data=data, weights="w", penalty=penalty)
    assert chosen == invreg.double_selection("y", "d", NAMES, data=data[:90], penalty=penalty)


@pytest.mark.parametrize(
    ("penalty", "cluster"), [*((p, "g") for p in PENALTIES), ("post-lasso", ["t", "g"])]
)
def test_copies_within_a_cluster_are_not_new_evidence(penalty, cluster):
    data = confounded(np.random.default_rng(3)).assign(g=range(80))
    copies = pd.concat([data.assign(t=(data.g + t) % 40) for t in range(8)], ignore_index=True)
    chosen = invreg.double_selection("y", "d", NAMES, data=copies, cluster=cluster, penalty=penalty)
    assert chosen[:2] == ["v0", "v1"] and len(chosen) < 50
    if penalty != "cv":
        assert chosen == invreg.double_selection("y", "d", data=data, cluster="g", penalty=penalty)
        assert len(invreg.double_selection("y", "d", NAMES, data=copies, penalty=penalty)) > 15
    else:
        with pytest.raises(invreg.InvregError, match="no independent folds"):
            invreg.double_selection("y", "d", data=copies, cluster=["g", "t"], penalty="cv")


@pytest.mark.parametrize("penalty", PENALTIES[:2])
def test_twenty_clusters_do_not_hide_strong_confounders(penalty):
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    data = pd.DataFrame(rng.normal(size=(20, 100))[g] + rng.normal(size=(200, 100)), columns=NAMES)
    for name in "yd":
        data[name] = data.v0 + data.v1 + data.v2 + rng.normal(size=20)[g] + rng.normal(size=200)
    chosen = invreg.double_selection("y", "d", data=data, cluster=g, penalty=penalty)
    assert chosen[:3] == ["v0", "v1", "v2"]


def test_loadings_sum_scores_within_clusters():
    rng = np.random.default_rng(0)
    X, residual, codes = rng.normal(size=(30, 4)), rng.normal(size=30), rng.permutation(30) % 7
    squares = sum((residual[codes == g] @ X[codes == g]) ** 2 for g in range(7))
    assert loadings_from(residual, X, [Units(30, codes)]) == pytest.approx(np.sqrt(squares / 30))
