import gzip

import pytest

import invreg
from invreg.models.ols.gmt import read_gmt_for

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


def written(tmp_path, text):
    (tmp_path / "sets.gmt").write_bytes(text.encode())
    return tmp_path / "sets.gmt"


@pytest.mark.parametrize(
    "description",
    ['"x\ty"', '"x\ny"', '"x\r\n\r\ny ""z"""', '"x\ty\nz"', "\"5' end", '"x" y', '3"'],
)
def test_quotes_in_a_description(tmp_path, description):
    path = written(tmp_path, f"a\t{description}\tA\tB\nb\tna\tC\n")
    assert invreg.read_gmt(path) == {"a": ["A", "B"], "b": ["C"]}


@pytest.mark.parametrize("text", ['a\t"x\tA\nb\t3"\tC\n', 'a\tna\t"A\tB"\n'])
def test_stray_quotes_swallow_no_members(tmp_path, text):
    with pytest.raises(invreg.InvregError, match="Line 1.*stray quote"):
        invreg.read_gmt(written(tmp_path, text))


def test_a_file_without_descriptions(tmp_path):
    path, whole = written(tmp_path, "a\tA\tB\nb\tC\tA\n"), {"a": ["A", "B"], "b": ["C", "A"]}
    assert invreg.read_gmt(path, descriptions=False) == whole
    with pytest.warns(invreg.DataWarning, match="loses its first member"):
        invreg.read_gmt(path)
    with pytest.warns(invreg.DataWarning, match="seems to have no descriptions"):
        assert read_gmt_for(path, {"A", "B", "C"}) == whole


def test_one_description_for_all_sets_is_no_member(tmp_path):
    path = written(tmp_path, "a\tna\tA\nb\tna\tB\n")
    with pytest.warns(invreg.DataWarning, match="columns of the data: 'na'"):
        assert read_gmt_for(path, {"A", "B", "na"}) == {"a": ["A"], "b": ["B"]}
