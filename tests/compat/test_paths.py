"""paths.json lists each module in which a release defined a public name, or that its docs used."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest

import invreg

PATHS = json.loads((Path(__file__).parent / "paths.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("path", PATHS)
def test_a_released_module_has_its_names(path):
    module = importlib.import_module(path)
    for name in PATHS[path]:
        found = getattr(module, name)
        for package in (invreg, invreg.datasets, invreg.simulation):
            assert name not in package.__all__ or found is getattr(package, name)


def test_an_old_module_can_be_a_programs_first_import():
    program = (
        "import invreg.datasets.liver, invreg.inference.options\n"
        "from invreg.simulation.debiased_lasso import debiased_lasso_test\n"
        "from invreg.double_selection import double_selection\n"
        "assert invreg.datasets.liver.LiverToxicity and invreg.inference.options.FitOptions\n"
        "assert invreg.double_selection is double_selection"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
