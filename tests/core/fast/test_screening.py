"""Screening the draws by a band on their variance must change no count and no interval."""

import pickle

import numpy as np
import pandas as pd
import pytest

import invreg
from invreg import heuristics
from invreg.core.fast import lines
from invreg.core.fast.lines import ScreenedCurves

ROWS, DRAWS = 4000, 299


@pytest.fixture(autouse=True)
def with_few_draws(monkeypatch):
    monkeypatch.setattr(heuristics, "SCREEN_FROM_DRAWS", 0)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((ROWS, 4)), columns=["x", "z", "v", "e"])
    frame["pair"], frame["level"] = np.arange(ROWS) // 2, rng.integers(12, size=ROWS)
    frame["other"], frame["w"] = rng.integers(3, size=ROWS), rng.uniform(0.5, 2, ROWS)
    frame["cross"] = rng.integers(50_000, size=ROWS)
    frame["y"] = 0.03 * frame.x + 0.3 * frame.z + frame.e * (1 + 0.3 * frame.x.abs())
    frame["d"] = 1.0 * (rng.random(ROWS) < 0.4)
    frame["event"] = 1.0 * (rng.random(ROWS) < 0.2)
    frame["skewed"], frame["tails"] = np.exp(frame.e / 2), rng.standard_t(5, ROWS)
    frame["rare"] = 1.0 * (np.arange(ROWS) < 5)
    frame["taken"] = frame.v + frame.e / 2 + frame.x
    return frame


DESIGNS = {
    "plain": ("y ~ x + z", {}),
    "heavy tails": ("tails ~ x + z", {"weights": "w"}),
    "skewed": ("skewed ~ d + z", {}),
    "binary on binary": ("event ~ d + z", {}),
    "wild": ("y ~ x + z", {"method": "wild"}),
    "small clusters": ("y ~ x + z", {"cluster": "pair"}),
    "absorbed": ("y ~ x + z | level", {"weights": "w"}),
    "crossed": ("y ~ x + z | level + other", {"cluster": "pair"}),
    "two-way": ("y ~ x + z", {"cluster": ["pair", "cross"]}),
    "one term too rare for a band": ("y ~ x + rare + z", {}),
    "instrumented": ("y ~ z | taken ~ x", {"sampler": "independent"}),
}


def fit(name, data):
    formula, options = DESIGNS[name]
    model = invreg.iv_test if formula.count("~") > 1 else invreg.ols_test
    return model(formula, data, n_resamples=DRAWS, rng=0, **options)


@pytest.fixture
def screened(monkeypatch):
    """Return a list that collects the screened curves as they are made."""
    made = []
    monkeypatch.setattr(
        lines, "ScreenedCurves", lambda *parts: made.append(ScreenedCurves(*parts)) or made[-1]
    )
    return made


def answers(res):
    """Return p-values and ends, each from as few evaluated draws as the earlier ones leave."""
    ends, sides = [res.conf_int(), res.conf_int(0.01)], ["two-sided"]
    if not isinstance(res, invreg.IVResults):
        ends += [res.conf_int(0.3, alternative="greater"), res.conf_int(0.9, alternative="less")]
        sides += ["less"]
    term = res.pvalues.index[-1]
    values = np.linspace(*ends[1].loc[term], 7)[1:-1] + 1e-5
    counts = [
        res.pvalues,
        *(res.pvalue_curve(term, values, alternative=a) for a in sides),
    ]
    return np.concatenate(counts), np.concatenate(ends)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", DESIGNS)
def test_counts_and_ends_are_those_of_the_whole_computation(name, data, screened, monkeypatch):
    monkeypatch.setattr(heuristics, "DENSE_EFFECTS_MAX_CELLS", 0)
    if name in ("absorbed", "crossed"):  # the band then comes from probes
        monkeypatch.setattr(heuristics, "SCREEN_DRAWS_PER_CONTROL", np.inf)
    counts, ends = answers(fit(name, data))
    assert screened and all(curves.evaluated.mean() < 0.8 for curves in screened)
    for curves in screened:  # the band holds in every draw, all along the line
        band, bottom = curves._band, curves.whole().bottom
        for side in (1, -1):
            aa, ab, bb = band.radius[:, None] + side * (bottom - band.centre[:, None])
            assert (aa > 0).all() and (aa * bb > ab * ab).all()
    monkeypatch.setattr(heuristics, "SCREEN_FROM_DRAWS", np.inf)
    screened.clear()
    expected = answers(fit(name, data))
    assert not screened
    assert np.array_equal(counts, expected[0], equal_nan=True)
    # Far from the estimate, two curves cross at so flat an angle that the last bit of the data
    # moves the rare term's end, near 8,000, in its eighth digit.
    far = np.abs(expected[1]) > 1000
    assert ends[~far] == pytest.approx(expected[1][~far], rel=1e-10, nan_ok=True)
    assert ends[far] == pytest.approx(expected[1][far], rel=1e-6)


def test_ends_do_not_rely_on_the_first_guess(data, screened, monkeypatch):
    expected = fit("small clusters", data).conf_int()
    nothing = np.zeros(DRAWS, dtype=bool)
    monkeypatch.setattr(
        "invreg.core.intervals.pvalue_function.PValueFunction._near_ends", lambda *_: nothing
    )
    assert fit("small clusters", data).conf_int().to_numpy() == pytest.approx(expected, rel=1e-10)
    assert screened


def test_a_screened_test_is_stored_whole(data, screened):
    res = fit("plain", data)
    test = res.test("x = 0")
    assert pickle.loads(pickle.dumps(test)).conf_int() == pytest.approx(res.conf_int().loc["x"])
    assert screened


def test_what_reads_the_draws(data, screened, monkeypatch):
    def read():
        def new():
            return invreg.ols_test("tails ~ x + z + v + d", data, n_resamples=1499, rng=0)

        counts = [new().adjusted_pvalues(method=rule) for rule in ("maxT", "minP")]
        ends = [new().conf_int(simultaneous=True, alternative=a) for a in ("two-sided", "less")]
        return np.concatenate(counts), np.concatenate(ends)

    counts, ends = read()
    assert all(curves.evaluated.mean() < 0.9 for curves in screened)
    monkeypatch.setattr(heuristics, "SCREEN_FROM_DRAWS", np.inf)
    expected = read()
    assert screened and np.array_equal(counts, expected[0])
    assert ends == pytest.approx(expected[1], rel=1e-10)
