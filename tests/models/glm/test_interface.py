"""A GLM's contrasts, calibration and diagnostics, and the shortcuts of its search."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from invreg import glm_test
from invreg.core.linalg.projections import BlockFunction, Nuisance, inverse_root
from invreg.core.linalg.units import Units
from invreg.models.glm.calibration import OutcomeModel, wald_pvalues
from invreg.models.glm.fit import NullModel
from invreg.models.glm.intervals import Interpolator
from tests.models.glm.test_api import FEW, counts

pytestmark = pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
families, links = sm.families, sm.families.links


def test_a_contrast_has_the_interval_of_the_model_that_makes_it_a_coefficient():
    data = counts()
    test = glm_test("y ~ x + z", data, "poisson", **FEW).test("x - z = 0.1")
    recoded = glm_test("y ~ x + I(x + z)", data, "poisson", **FEW)
    assert test.pvalue == recoded.partial_test("x", 0.1).pvalue
    assert test.conf_int() == pytest.approx(recoded.conf_int(terms="x").iloc[0].tolist(), abs=1e-5)
    assert pickle.loads(pickle.dumps(test)).conf_int() == test.conf_int()


@pytest.mark.parametrize(
    ("formula", "family", "options", "alternative"),
    [
        ("y ~ x + z", "poisson", {}, "two-sided"),
        ("y ~ x + z | g", "poisson", {"cluster": "g", "weights": "w"}, "less"),
        ("y ~ x + z", "poisson", {"cluster": ["g", "period"]}, "two-sided"),
        ("b ~ x + z", families.Binomial(links.Probit()), {"method": "residual"}, "two-sided"),
    ],
)
def test_interpolation_saves_fits_and_changes_no_end(
    monkeypatch, formula, family, options, alternative
):
    data, fits, evaluate = counts(120).assign(period=np.arange(120) // 10), [], NullModel.evaluate
    monkeypatch.setattr(NullModel, "evaluate", lambda *a: fits.append(1) or evaluate(*a))

    def search():
        fits.clear()
        res = glm_test(formula, data, family, **options, **FEW)
        return res.confidence_set("x", 0.1, alternative=alternative), len(fits)

    short = search()
    monkeypatch.setattr(Interpolator, "pvalue", lambda *_: None)
    long = search()
    assert short[0] == long[0] and short[1] < 0.7 * long[1]


def test_two_way_clusters_report_the_larger_pvalue():
    data = counts(120).assign(period=np.arange(120) // 10)
    both, *each = (
        glm_test("y ~ x + z", data, "poisson", cluster=["g", "period"], flip=flip, **FEW)
        for flip in (None, "g", "period")
    )
    for ask in lambda r: r.pvalues, lambda r: r.adjusted_pvalues(["x", "z"], "minP"):
        assert ask(both).tolist() == np.maximum(*map(ask, each)).tolist()


@pytest.mark.parametrize(
    ("outcome", "family"),
    [
        ("b", "binomial"),
        ("cbind(y, g + 1)", "binomial"),
        ("I(t / 3)", "binomial"),
        ("y", "poisson"),
        ("I(y * w)", "poisson"),
        ("y", families.NegativeBinomial(alpha=0.5)),
        ("size", families.Gamma(links.Log())),
        ("x", families.Gaussian()),
    ],
)
def test_simulated_outcomes_keep_the_fitted_means(outcome, family):
    fit = glm_test(f"{outcome} ~ z", counts(), family)._fit
    model, rng = OutcomeModel(fit.likelihood, fit.full, 58), np.random.default_rng(0)
    patterns = model.patterns(np.arange(1.0, 61), [Units(60, np.arange(60) % 10)])
    spreads = {}
    for name, pattern in patterns.items():
        gaps = np.array([model.draw(fit.full, pattern, rng) for _ in range(200)]) - fit.full.mean
        totals = gaps @ (fit.full.mean - fit.full.mean.min())
        assert abs(totals.mean()) < 4 * totals.std() / np.sqrt(200)
        spreads[name] = totals.std()
    assert spreads["shocks to clusters"] > spreads["the family's variance"]


def test_calibrations_wald_test_is_statsmodels():
    peer = smf.poisson("y ~ x + z", counts()).fit(disp=0)
    fit = glm_test("y ~ x + z", counts(), "poisson")._fit
    assert wald_pvalues(fit, 1)[0] == pytest.approx(peer.pvalues["x"], rel=1e-5)


@pytest.mark.slow
def test_calibration_shows_what_overdispersion_does_to_the_wald_test():
    res = glm_test("y ~ x", counts(), "poisson", **FEW)
    rates = res._estimator.simulations(1, 0.05, 200, 0)["overdispersed"]()
    assert rates["size"] < 0.1 < 0.15 < rates["classical"] and 0 < rates["detectable"] < 1


def test_diagnostics_weigh_rows_as_the_null_model_does():
    data = counts()
    found = glm_test("y ~ x + z", data, "poisson").diagnostics("x").max_leverage
    roots = np.sqrt(smf.poisson("y ~ z", data).fit(disp=0).predict())[:, None]
    basis = np.linalg.qr(sm.add_constant(data[["x", "z"]].to_numpy()) * roots)[0]
    assert found == pytest.approx(np.square(basis).sum(axis=1).max())


def test_the_series_for_many_clusters_is_the_inverse_root():
    rng, units = np.random.default_rng(0), Units(4000, np.arange(4000) // 8)
    columns = rng.normal(size=(4000, 9)) * rng.lognormal(size=500)[units.codes, None]
    nuisance, vectors = Nuisance(np.linalg.qr(columns)[0]), rng.normal(size=(4000, 5))
    root = BlockFunction(nuisance, units, inverse_root)
    assert root._suits_series(units.batches[0][1], vectors[:, :2])
    assert root(vectors[:, :2]) == pytest.approx(root(vectors)[:, :2], abs=1e-12)


def test_many_rows_with_crossed_effects_give_the_fit_with_dummies():
    data = counts(2400).assign(period=np.arange(2400) // 300)
    res = glm_test("y ~ x + z | g + period", data, "poisson", weights="w")
    peer = smf.glm(
        "y ~ x + z + C(g) + C(period)", data, family=families.Poisson(), var_weights=data.w
    )
    assert res.fittedvalues.to_numpy() == pytest.approx(peer.fit(tol=1e-12).mu)


@pytest.mark.parametrize("adjust", ["maxT", "minP"])
@pytest.mark.parametrize("seed", range(4))
def test_pairs_with_two_way_clusters_step_down_on_both_dimensions(adjust, seed):
    rng = np.random.default_rng(seed)
    unit, period = np.divmod(np.arange(240), 10)
    level = rng.choice(list("abc"), 240)
    y = rng.poisson(np.exp(0.5 + 0.3 * (level == "b")))
    data = {"y": y, "level": level, "unit": unit, "period": period}

    def pairs(flip):
        options = {"cluster": ["unit", "period"], "flip": flip, "n_resamples": 199, "rng": 1}
        return glm_test("y ~ level", data, "poisson", **options).pairwise("level", adjust=adjust)

    each = [pairs(flip).adjusted_pvalues() for flip in ("unit", "period")]
    assert pairs(None).adjusted_pvalues().tolist() == np.maximum(*each).tolist()
