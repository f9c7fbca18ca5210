"""Finding and downloading files, against a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from invreg.datasets import files
from invreg.exceptions import InvregError
from tests import outside_data
from tests.datasets.real_files import require

CONTENT = b"y,x\n1,2\n"
PAGES = {"/good": CONTENT, "/corrupt": CONTENT[:-2]}


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path == "/hang-up":
            return
        if self.path not in PAGES:
            self.send_error(404)
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(PAGES[self.path])

    def log_message(self, *args):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.delenv("INVREG_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(files, "cache_folder", lambda: tmp_path / "cache")
    return tmp_path / "cache"


def served(server, *pages):
    addresses = tuple(f"http://127.0.0.1:{server.server_port}/{page}" for page in pages)
    return files.DataFile("table.csv", hashlib.sha256(CONTENT).hexdigest(), addresses)


def test_a_file_is_downloaded_once(server, cache):
    file = served(server, "good")
    assert files.find_local(file) is None
    assert files.fetch(file).read_bytes() == CONTENT
    assert files.fetch(file) == cache / "table.csv"
    assert server.requests == ["/good"]


def test_a_corrupt_download_is_refused_and_not_kept(server, cache):
    with pytest.raises(InvregError, match="wrong checksum"):
        files.fetch(served(server, "corrupt"))
    assert list(cache.iterdir()) == []


@pytest.mark.parametrize("page", ["absent", "hang-up"])
def test_a_failed_download_gives_the_address_and_where_to_put_the_file(server, cache, page):
    file = served(server, page)
    with pytest.raises(InvregError) as caught:
        files.fetch(file)
    for part in (file.addresses[0], str(cache / "table.csv"), "INVREG_DATA"):
        assert part in str(caught.value)


def test_a_mirror_stands_in(server):
    assert files.fetch(served(server, "absent", "corrupt", "good")).read_bytes() == CONTENT


def test_a_damaged_copy_in_the_cache_is_replaced(server, cache):
    cache.mkdir()
    (cache / "table.csv").write_bytes(b"damaged")
    assert files.fetch(served(server, "good")).read_bytes() == CONTENT


def test_the_users_folder_comes_first_and_is_checked(server, tmp_path, monkeypatch):
    monkeypatch.setenv("INVREG_DATA", str(tmp_path))
    file, copy = served(server, "good"), tmp_path / "table.csv"
    copy.write_bytes(CONTENT)
    assert files.fetch(file) == copy
    copy.write_bytes(b"edited")
    with pytest.raises(InvregError, match="checksum"):
        files.fetch(file)
    assert server.requests == []
    assert copy.read_bytes() == b"edited"


def test_a_file_missing_from_the_users_folder_goes_to_the_cache(server, cache, monkeypatch):
    monkeypatch.setenv("INVREG_DATA", str(cache.parent))
    assert files.fetch(served(server, "good")) == cache / "table.csv"


@pytest.fixture
def outside_set(server, tmp_path, monkeypatch):
    """Serve a small Stata file as a data set of the comparisons with other software."""
    table = pd.DataFrame({"wage": np.float32([1.1, np.nan]), "industry": np.int8([5, 4])})
    table.to_stata(tmp_path / "wages.dta", value_labels={"industry": {4: "trade", 5: "transport"}})
    monkeypatch.setitem(PAGES, "/wages.dta", (tmp_path / "wages.dta").read_bytes())
    address = f"http://127.0.0.1:{server.server_port}/wages.dta"
    entry = outside_data.OutsideData("wage industry", outside_data.checksum(table), address=address)
    monkeypatch.setitem(outside_data.DATA, "wages", entry)
    for name in ("INVREG_TEST_DOWNLOADS", "INVREG_REQUIRE_DATA"):
        monkeypatch.delenv(name, raising=False)
    return table.astype(float)


def test_outside_data_have_one_checksum_in_any_format(outside_set, server, tmp_path, monkeypatch):
    monkeypatch.setenv("INVREG_TEST_DOWNLOADS", "1")
    for _ in range(2):
        pd.testing.assert_frame_equal(outside_data.outside("wages").astype(float), outside_set)
    assert server.requests == ["/wages.dta"]
    monkeypatch.setenv("INVREG_DATA", str(tmp_path))
    outside_set.to_csv(tmp_path / "wages.csv")
    pd.testing.assert_frame_equal(outside_data.outside("wages"), outside_set)
    outside_set.assign(industry=[5, 3]).to_csv(tmp_path / "wages.csv")
    with pytest.raises(ValueError, match="wages.csv do not have their checksum"):
        outside_data.outside("wages")


@pytest.mark.parametrize(
    ("is_required", "outcome"), [("", pytest.skip.Exception), ("1", pytest.fail.Exception)]
)
def test_missing_data_fail_where_they_are_required(
    outside_set, server, monkeypatch, is_required, outcome
):
    monkeypatch.setenv("INVREG_REQUIRE_DATA", is_required)
    for get in (lambda: outside_data.outside("wages"), lambda: require(served(server, "good"))):
        with pytest.raises(BaseException, match="INVREG_TEST_DOWNLOADS") as caught:
            get()
        assert caught.type is outcome
    assert server.requests == []


def test_every_data_set_has_its_checksum_in_the_readme():
    readme = (Path(__file__).parents[2] / "data" / "README.md").read_text(encoding="utf-8")
    loaded = (files.ABORTION, files.GROWTH, files.LIVER, files.RIBOFLAVIN)
    assert [
        entry for entry in (*loaded, *outside_data.DATA.values()) if entry.sha256 not in readme
    ] == []
