import gzip

import pytest

import invreg

CLEAN = "Wnt β\thttp://example.org\tA\tB\nempty\t\nlast\tna\tC\n"


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.replace("\n", "\t\t\r\n\r\n").encode("utf-8-sig"),
        CLEAN.replace("\n", "\r").encode("utf-16"),
        CLEAN.replace("\tA\t", '\t"A"\t A \t').rstrip().encode(),
        gzip.compress(CLEAN.encode(), mtime=0),
    ],
    ids=["clean", "windows", "utf-16", "spreadsheet", "gzip"],
)
def test_files_as_people_save_them(tmp_path, content):
    (tmp_path / "sets.gmt").write_bytes(content)
    assert invreg.read_gmt(tmp_path / "sets.gmt") == {
        "Wnt β": ["A", "B"],
        "empty": [],
        "last": ["C"],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"a,na,A,B\n", "Line 1.*tabs"),
        (b"a\tna\tA\na\tna\tB\n", "lines 1 and 2"),
        (b"a\tna\tA\nb\tcaf\xe9\tB\n", "Line 2.*UTF-8"),
        (b"", "no set"),
        (None, "cannot be read"),
    ],
)
def test_faulty_files(tmp_path, content, message):
    if content is not None:
        (tmp_path / "sets.gmt").write_bytes(content)
    with pytest.raises(invreg.InvregError, match=message):
        invreg.read_gmt(tmp_path / "sets.gmt")
