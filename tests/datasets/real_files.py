"""Skip a test whose data are not at hand. With INVREG_REQUIRE_DATA=1, as in CI, fail it instead."""

import os

import pytest

from invreg.datasets import files
from invreg.exceptions import InvregError


def unavailable(reason: str) -> None:
    if os.environ.get("INVREG_REQUIRE_DATA") == "1":
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


def may_download(name: str) -> None:
    if os.environ.get("INVREG_TEST_DOWNLOADS") != "1":
        unavailable(
            f"{name} is not in INVREG_DATA or the cache; INVREG_TEST_DOWNLOADS=1 fetches it"
        )


def require(file: files.DataFile) -> None:
    if files.find_local(file):
        return
    may_download(file.name)
    try:
        files.fetch(file)
    except InvregError as error:
        unavailable(str(error))
