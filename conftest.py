"""The examples in the docs and docstrings that need real data skip where it is missing."""

import os

import matplotlib
import pytest
from threadpoolctl import threadpool_limits

from invreg.datasets import files
from tests.datasets.real_files import require

matplotlib.use("Agg")
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already take every core
    threadpool_limits(1)
NEEDED = {
    "difference-in-differences.rst": [files.ABORTION],
    "many-outcomes.rst": [files.LIVER],
    "wide-data.rst": [files.RIBOFLAVIN, files.GROWTH],
    "loaders.py": [files.ABORTION, files.LIVER, files.RIBOFLAVIN, files.GROWTH],
}


@pytest.fixture(autouse=True)
def data_files(request):
    for file in NEEDED.get(request.node.path.name, []):
        require(file)
