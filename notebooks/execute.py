"""Run the notebooks from top to bottom, and save their outputs or check the stored ones.

A cell that is tagged "claims" asserts what the text beside it concludes.
"""

import argparse
import difflib
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

import invreg

FOLDER = Path(__file__).resolve().parent
OWN_WARNINGS = tuple(name for name in invreg.__all__ if name.endswith("Warning"))


def tidied(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Drop progress bars, and the name of the kernel's temporary file from each warning."""
    for output in outputs:
        if output.get("name") == "stderr":
            text = re.sub(r"\r[^\r\n]*(?=\r|\Z)", "", output.text).replace("\r", "")
            output.text = re.sub(r"\S+\.py:\d+: (.*\n)  .*\n", r"\1", text)
    return [output for output in outputs if output.get("name") != "stderr" or output.text.strip()]


def executed(path: Path, skip_claims: bool = False) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=1200, record_timing=False, resources={"metadata": {"path": FOLDER}}
    )
    if skip_claims:
        client.skip_cells_with_tag = "claims"
    client.execute()
    for cell in notebook.cells:
        if cell.get("outputs"):
            cell.outputs = tidied(cell.outputs)
    return notebook


def printed_lines(cell: nbformat.NotebookNode) -> list[str]:
    """Return what a cell prints and shows as text, less spacing and other libraries' warnings."""
    streams, shown = {"stdout": "", "stderr": ""}, []
    for output in cell.get("outputs", []):
        if output.output_type == "stream":
            streams[output.name] += output.text
        else:
            shown += output.get("data", {}).get("text/plain", "").splitlines()
    warned = [line for line in streams["stderr"].splitlines() if line.startswith(OWN_WARNINGS)]
    lines = (" ".join(line.split()) for line in [*warned, *streams["stdout"].splitlines(), *shown])
    return [line for line in lines if line]


def stale_outputs(stored: nbformat.NotebookNode, fresh: nbformat.NotebookNode) -> list[str]:
    """Return the lines of a diff from each cell's stored output to its fresh one."""
    found: list[str] = []
    for number, cells in enumerate(zip(stored.cells, fresh.cells, strict=True), start=1):
        names = f"cell {number}, stored", f"cell {number}, fresh"
        found += difflib.unified_diff(*map(printed_lines, cells), *names, lineterm="")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument(
        "--replications",
        type=int,
        help="run each simulation afresh with this many, and skip the claims about the full ones",
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="leave the files as they are; without --replications, fail if an output has changed",
    )
    arguments = parser.parse_args()
    if arguments.replications:
        os.environ["INVREG_REPLICATIONS"] = str(arguments.replications)
    # The kernel is started as `python`, which must be this environment's.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    stale = []
    for path in arguments.notebooks:
        print(path.name, flush=True)
        fresh = executed(path, skip_claims=bool(arguments.replications))
        if not arguments.check:
            nbformat.write(fresh, path)
        elif not arguments.replications and (
            diff := stale_outputs(nbformat.read(path, as_version=4), fresh)
        ):
            print("\n".join(diff), flush=True)
            stale.append(path.name)
    if stale:
        sys.exit(
            f"Stale outputs in {', '.join(stale)}. Run notebooks/execute.py, and reread the text "
            "against the new numbers."
        )


if __name__ == "__main__":
    main()
