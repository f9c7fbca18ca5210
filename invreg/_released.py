"""The module paths of release 0.1.0, which its pickles name, and which programs may import."""

import importlib
import sys
from types import ModuleType

# For each old module: its old names, and where each one lives, as "module" or "module:new name".
_MOVED = {
    "api": {"ols_test": "models.ols", "from_statsmodels": "models.statsmodels_fit"},
    "diagnostics": {"Diagnostics": "results.diagnostics"},
    "double_selection": {"double_selection": "models.double_selection"},
    "hypotheses": {"NothingToTest": "exceptions"},
    "hypothesis_result": {"HypothesisResult": "results.hypothesis_result"},
    "model": {"OLS": "models.ols"},
    "options": {"FitOptions": "inference.options", "UnknownOptionError": "exceptions"},
    "sets": {"SetResults": "results.sets", "ols_test_sets": "models.sets"},
    "inference.pencil": {
        "Curves": "inference.inversion.curves",
        "Pencil": "inference.inversion.pvalue_function:PValueFunction",
    },
    "inference.units": {"Units": "inference.linear.units"},
}


def keep_old_paths() -> None:
    for old, names in _MOVED.items():
        module = sys.modules[f"invreg.{old}"] = ModuleType(f"invreg.{old}")
        for name, home in names.items():
            path, _, renamed = home.partition(":")
            found = getattr(importlib.import_module(f"invreg.{path}"), renamed or name)
            setattr(module, name, found)
        parent, _, child = module.__name__.rpartition(".")
        vars(sys.modules[parent]).setdefault(child, module)
