"""The check of the notebooks' stored outputs must be able to fail."""

import subprocess
import sys
from pathlib import Path

import pytest

nbformat = pytest.importorskip("nbformat", reason="it needs the notebooks extra")
pytest.importorskip("nbclient", reason="it needs the notebooks extra")

SCRIPT = Path(__file__).parents[1] / "notebooks" / "execute.py"


def run(path, *flags):
    return subprocess.run([sys.executable, SCRIPT, path, *flags], capture_output=True, text=True)


@pytest.mark.slow
def test_a_changed_number_or_a_false_claim_fails_the_check(tmp_path):
    path, new = tmp_path / "small.ipynb", nbformat.v4.new_code_cell
    cells = [
        new("p = 0.378\nprint(p)"),
        new("round(p / 2, 3)"),
        new("1 + 1"),
        new("assert p > 0.05", metadata={"tags": ["claims"]}),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path)
    assert run(path).returncode == run(path, "--check").returncode == 0

    stored = path.read_text(encoding="utf-8")
    path.write_text(edited := stored.replace("p = 0.378", "p = 0.4"), encoding="utf-8")
    stale = run(path, "--check")
    assert stale.returncode and path.read_text(encoding="utf-8") == edited
    assert "-0.378\n+0.4" in stale.stdout and "+0.2" in stale.stdout
    assert "cell 3" not in stale.stdout

    path.write_text(stored.replace("p = 0.378", "p = 0.005"), encoding="utf-8")
    assert "AssertionError" in run(path).stderr
