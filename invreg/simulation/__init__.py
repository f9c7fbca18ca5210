"""The paper's data generators, its rival tests and a runner for simulation studies."""

from invreg.compat import keep_old_paths
from invreg.simulation.generators import (
    Sample,
    dense_sample,
    sparse_sample,
    tall_partial_sample,
    wide_partial_sample,
)
from invreg.simulation.rivals import anova_test, cgz_test, debiased_lasso_test, sketched_f_test
from invreg.simulation.runner import grid, run_study
from invreg.simulation.studies import replicate_paper

keep_old_paths("simulation")

__all__ = [
    "Sample",
    "anova_test",
    "cgz_test",
    "debiased_lasso_test",
    "dense_sample",
    "grid",
    "replicate_paper",
    "run_study",
    "sketched_f_test",
    "sparse_sample",
    "tall_partial_sample",
    "wide_partial_sample",
]
