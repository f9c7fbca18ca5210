"""The examples in the docs and docstrings that need real data skip where it is missing."""

import matplotlib
import pytest

from invreg.datasets import files
from tests.datasets.real_files import require

matplotlib.use("Agg")
NEEDED = {
    "difference-in-differences.rst": [files.ABORTION],
    "many-outcomes.rst": [files.LIVER],
    "wide-data.rst": [files.RIBOFLAVIN, files.GROWTH],
    "abortion.py": [files.ABORTION],
    "liver.py": [files.LIVER],
    "tables.py": [files.RIBOFLAVIN, files.GROWTH],
}


@pytest.fixture(autouse=True)
def data_files(request):
    for file in NEEDED.get(request.node.path.name, []):
        require(file)
