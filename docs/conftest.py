import pytest

from invreg.datasets import files
from tests.datasets.real_files import require

NEEDED = {
    "difference-in-differences.rst": [files.ABORTION],
    "many-outcomes.rst": [files.LIVER],
    "wide-data.rst": [files.RIBOFLAVIN, files.GROWTH],
}


@pytest.fixture(autouse=True)
def data_files(request):
    for file in NEEDED.get(request.node.name, []):
        require(file)
