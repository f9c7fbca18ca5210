import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

import invreg
from tests.samples import assert_rate

GENES = [f"g{j}" for j in range(60)]
SETS = {"one": GENES[:1], "few": GENES[1:4], "many": GENES[10:50], "overlap": GENES[:12]}


def genes(seed=0, signal=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((24, 60)), columns=GENES)
    data = data.assign(diet=np.arange(24) % 2, pen=np.arange(24) // 2, w=rng.uniform(1, 2, 24))
    return data.assign(y=data.diet + signal * data.g0 + rng.standard_normal(24))


def run(data, sets=SETS, **options):
    return invreg.ols_test_sets("y ~ C(diet)", data, sets, n_resamples=99, rng=0, **options)


@pytest.mark.filterwarnings("ignore::invreg.ValidityWarning")
@pytest.mark.parametrize(
    "model", [{}, {"cluster": "pen", "weights": "w"}, {"method": "residual", "invariance": "both"}]
)
@pytest.mark.parametrize(
    "options",
    [
        *({"statistic": name} for name in ("auto", "ridge", "max", "sis", "lasso", "adaptive")),
        {"statistic": "sis", "reselect": False},
        {"statistic": lambda v, X: np.abs(v @ X).sum()},
    ],
)
def test_each_set_equals_its_partial_test(options, model):
    data = genes()
    table = run(data, **options, **model).table
    for name, members in SETS.items():
        formula = "y ~ C(diet) + " + " + ".join(members)
        res = invreg.ols_test(formula, data, n_resamples=99, rng=0, **model)
        test = res.partial_test(members, **options)
        assert table.pvalue[name] == test.pvalue
        assert table.statistic[name] == pytest.approx(test.statistic)
        assert table.guarantee[name] == test.guarantee
    np.testing.assert_allclose(table.pvalue_bh, multipletests(table.pvalue, method="fdr_bh")[1])


def test_numeric_column_labels():
    data = genes()
    numbered = run(data.rename(columns={"g1": 7157, "g2": 1956}), {"a": [7157, "1956"]})
    assert numbered.table.equals(run(data, {"a": ["g1", "g2"]}).table)


def test_a_set_that_rests_on_one_cluster_has_no_guarantee():
    data = genes().assign(first_pen=lambda d: 1.0 * (d.pen == 0))
    with pytest.warns(invreg.ValidityWarning, match="single row or cluster"):
        table = run(data, {"dummy": ["first_pen"], "gene": ["g0"]}, cluster="pen").table
    assert list(table.guarantee) == ["none", "asymptotic"]


def test_copies_of_a_set_cost_nothing_under_max_t():
    table = run(genes(signal=0.3), dict.fromkeys("abc", GENES[:3])).table
    assert table.pvalue_maxT.equals(table.pvalue)


def test_the_f_test_for_small_sets():
    data = genes()
    table = run(data, f_test_below=5).table
    full, controls = (smf.ols(f"y ~ C(diet){more}", data).fit() for more in ("+ g1 + g2 + g3", ""))
    expected = full.compare_f_test(controls)[:2]
    assert tuple(table.loc["few", ["statistic", "pvalue"]]) == pytest.approx(expected)
    assert list(table.statistic_name) == ["F", "F", "ridge", "ridge"]


def test_unknown_empty_and_constant_sets(tmp_path):
    path = tmp_path / "sets.gmt"
    path.write_text(
        "real\t\tg0\tlost\tg0\nempty\t\nflat\t\tflat\nknown\t\tdiet\nabsent\t\tlost\tgone\n"
    )
    with pytest.warns(invreg.DataWarning, match="2 unknown members of 2.*'lost', 'gone'"):
        result = run(genes().assign(flat=0.1), path)
    assert result.unknown == {"real": ("lost",), "absent": ("lost", "gone")}
    assert list(result.table["size"]) == [1, 0, 1, 1, 0]
    assert result.table.iloc[1:, 1:5].isna().all(axis=None)
    assert result.table.pvalue_bh["real"] == result.table.pvalue["real"] <= 0.05
    assert "real" in repr(result)
    with pytest.warns(invreg.DataWarning):
        assert run(genes(), {"absent": ["lost"]}).table.pvalue.isna().all()


@pytest.mark.parametrize(
    ("sets", "options", "message"),
    [
        ({}, {}, "at least one"),
        ({"a": 3}, {}, "list of column names"),
        ({"a": ["y"]}, {}, "outcome"),
        ({"a": ["gap"]}, {}, "missing values: 'gap'"),
        (SETS, {"f_test_below": 5, "cluster": "pen"}, "ignores clusters"),
        (SETS, {"method": "paired"}, "'studentized', 'residual'"),
    ],
)
def test_refusals(sets, options, message):
    with pytest.raises(invreg.InvregError, match=message):
        run(genes().assign(gap=lambda d: d.g0.shift()), sets, **options)


def test_progress_shows_only_when_asked_or_watched(capsys):
    run(genes())
    assert capsys.readouterr().err == ""
    run(genes(), progress=True)
    assert "4/4" in capsys.readouterr().err


@pytest.mark.slow
def test_false_discovery_and_family_wise_rates():
    sets = {j: GENES[j : j + size] for j, size in zip(range(0, 50, 5), [1, 5] * 5, strict=True)}
    shares, any_false, found = [], [], []
    for seed in range(300):
        table = invreg.ols_test_sets(
            "y ~ diet", genes(seed, 1.5), sets, n_resamples=399, rng=seed
        ).table
        chosen = table.pvalue_bh <= 0.1
        shares.append(chosen[1:].sum() / max(chosen.sum(), 1))
        any_false.append(table.pvalue_maxT[1:].min() <= 0.05)
        found.append(chosen[0])
    assert np.mean(shares) <= 0.1 + 3 * np.std(shares) / np.sqrt(len(shares))
    assert_rate(any_false, 0, 0.05)
    assert_rate(found, 0.8, 1)
