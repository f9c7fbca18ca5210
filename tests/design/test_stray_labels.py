import re

import pytest
import statsmodels.formula.api as smf

import invreg
from invreg import DataWarning
from tests.design.panels import design_of, panel

pytestmark = pytest.mark.filterwarnings("error::invreg.DataWarning")


def with_labels(first, second):
    d = panel()
    return d.assign(site=[{0: first, 1: second}.get(g, f"place {g // 2}") for g in d.g])


@pytest.mark.parametrize(
    "pair",
    [
        ("Lyon", "lyon"),
        ("Bogotá", "Bogota"),
        ("Bogotá", "Bogota\u0301"),
        ("AB1", "\uff21\uff22\uff11"),
        ("Acme Inc", "Acme Inc."),
        ("New York", "New\u00a0 York"),
        ("Lyon", "\ufeffLyon"),
        ("d'Or", "d\u2019Or"),
        ("Lyon", "Lyon "),
        ("Lyon", "<b>Lyon</b>"),
        ("007", "7"),
        (7, "7"),
    ],
)
def test_the_warning_names_the_pair_and_its_remedy_merges_them(pair):
    d = with_labels(*pair)
    with pytest.warns(DataWarning, match=re.escape(f"{pair[0]!r} and {pair[1]!r}")) as caught:
        assert design_of("y ~ x", d, cluster="site").cluster.n_levels == 7
    merged = eval("d.site" + str(caught[0].message).split("`")[1])
    assert design_of("y ~ x", d, cluster=merged).cluster.n_levels == 6


@pytest.mark.parametrize("pair", [("か", "が"), ("2020.1", "2020.10"), ("A+", "A-")])
def test_labels_that_mean_different_things(pair):
    assert design_of("y ~ x", with_labels(*pair), cluster="site").cluster.n_levels == 7


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: design_of("y ~ site", d),
        lambda d: design_of("y ~ C(site)", d.astype({"site": "category"})),
        lambda d: design_of("y ~ x | site", d),
        lambda d: design_of("y ~ x | site^t", d),
        lambda d: design_of("y ~ i(site)", d),
        lambda d: design_of("y ~ i(t, site, ref=0)", d),
        lambda d: invreg.OLS(d.y, d[["x"]], cluster=d.site.to_numpy()),
        lambda d: invreg.randomization_test("y ~ x", d, "x", strata="site"),
        lambda d: invreg.from_statsmodels(smf.ols("y ~ site", d).fit()),
    ],
)
def test_every_use_of_labels_is_checked(fit):
    with pytest.warns(DataWarning, match="'Lyon'.* and .*'lyon.'"):
        fit(with_labels("Lyon", "lyon."))
