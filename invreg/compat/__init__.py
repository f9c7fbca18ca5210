"""All that exists only for earlier releases: their import paths, pickles and superseded rules.

`pickles` upgrades stored states, and `release_0_2` and `release_0_3` have the rules that old fits
keep. This file keeps the modules that old pickles name and that old programs may import.
"""

import sys
from importlib import import_module
from types import ModuleType

from invreg.compat import pickles as pickles  # importing it registers the upgrades

# The names that each module of a release held, and that are now elsewhere.
_OLD_PATHS = {
    "api": "from_statsmodels ols_test",
    "datasets.abortion": "ABORTION_BASE_CONTROLS load_abortion_crime load_abortion_panel",
    "datasets.liver": "LiverToxicity load_liver_toxicity",
    "datasets.tables": "load_growth load_riboflavin",
    "design": "read_gmt",
    "design.gmt": "read_gmt",
    "design.lookup": "NameLookup",
    "design.restrictions.names": "NameLookup",
    "diagnostics": "Diagnostics",
    "double_selection": "double_selection",
    "estimators.least_squares": "LinearEstimator",
    "hypotheses": "NothingToTest",
    "hypothesis_result": "HypothesisResult",
    "inference.groups": "Group",
    "inference.groups.custom": "Group CustomDraws",
    "inference.groups.permutations": "Permutations SignedPermutations",
    "inference.groups.signs": "SignFlips",
    "inference.options": "FitOptions REVISION",
    "inference.pencil": "Curves Pencil",
    "inference.units": "Units",
    "model": "OLS",
    "models.double_selection": "double_selection",
    "models.outcomes": "ols_test_outcomes",
    "models.randomization": "randomization_test",
    "models.randomization_outcomes": "randomization_test_outcomes",
    "models.sets": "ols_test_sets",
    "options": "UnknownOptionError FitOptions",
    "report.answer_table": "AnswerTable",
    "report.outcome_table": "OutcomeSummary",
    "report.plots": "plot_calibration plot_null_distribution plot_pvalue_curve plot_residuals",
    "report.plots.calibration": "plot_calibration",
    "report.plots.coefficients": "plot_coefficients",
    "report.plots.event_study": "plot_event_study",
    "report.plots.residuals": "plot_residuals",
    "report.plots.tests": "plot_null_distribution plot_pvalue_curve",
    "report.trial_table": "TrialSummary",
    "results": "OLSResults",
    "results.blocks": "Blocks",
    "results.did": "DiDResults",
    "results.glm": "GLMResults",
    "results.hypothesis_result": "HypothesisResult",
    "results.iv": "IVResults",
    "results.ols": "OLSResults",
    "results.outcomes": "OutcomeResults",
    "results.prediction": "Prediction",
    "results.randomization": "RandomizationResults",
    "results.randomization_outcomes": "RandomizationOutcomes",
    "results.selection": "SelectionResults",
    "results.sets": "SetResults",
    "sets": "SetResults ols_test_sets",
    "simulation.debiased_lasso": "debiased_lasso_test",
}
# Where those names are now, unless they are exported. A colon introduces a new name.
_INNER_HOMES = {
    "Curves": "core.intervals.curves",
    "CustomDraws": "core.groups.base",
    "FitOptions": "core.options",
    "LinearEstimator": "estimators.base",
    "NameLookup": "design.names",
    "NothingToTest": "exceptions",
    "OutcomeSummary": "models.ols.outcomes_api",
    "Pencil": "core.intervals.pvalue_function:PValueFunction",
    "Permutations": "core.groups.permutations",
    "REVISION": "core.options",
    "SignFlips": "core.groups.signs",
    "SignedPermutations": "core.groups.permutations",
    "TrialSummary": "models.experiments.outcomes",
    "Units": "core.linalg.units",
    "UnknownOptionError": "exceptions",
}
_LOADED_ON_USE = ("datasets", "simulation")


def keep_old_paths(package: str = "") -> None:
    """Make the old modules importable: those of a `package` that loads on use, or all others."""
    for old, names in _OLD_PATHS.items():
        top = old.partition(".")[0]
        if package == (top if top in _LOADED_ON_USE else ""):
            module = _module(f"invreg.{old}")
            for name in names.split():
                path, _, new_name = _INNER_HOMES.get(name, package).partition(":")
                home = import_module(f"invreg.{path}" if path else "invreg")
                setattr(module, name, getattr(home, new_name or name))


def _module(path: str) -> ModuleType:
    """Return the module at a path, and create it and its parents if they no longer exist."""
    if path not in sys.modules:
        parent, _, child = path.rpartition(".")
        sys.modules[path] = ModuleType(path)
        # The function `double_selection` must keep its name, which an old module also had.
        vars(_module(parent)).setdefault(child, sys.modules[path])
    return sys.modules[path]
