"""Skip a test whose data file is not at hand."""

import os

import pytest

from invreg.datasets import files
from invreg.exceptions import InvregError


def require(file: files.DataFile) -> None:
    if files.find_local(file):
        return
    if os.environ.get("INVREG_TEST_DOWNLOADS") != "1":
        pytest.skip(
            f"{file.name} is not in INVREG_DATA or the cache; INVREG_TEST_DOWNLOADS=1 fetches it"
        )
    try:
        files.fetch(file)
    except InvregError as error:
        pytest.skip(str(error))
