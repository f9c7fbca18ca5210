"""Run the notebooks from top to bottom, and save their outputs."""

import argparse
import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent


def tidied(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Drop progress bars, and the name of the kernel's temporary file from each warning."""
    for output in outputs:
        if output.get("name") == "stderr":
            text = re.sub(r"\r[^\r\n]*(?=\r|\Z)", "", output.text).replace("\r", "")
            output.text = re.sub(r"\S+\.py:\d+: (.*\n)  .*\n", r"\1", text)
    return [output for output in outputs if output.get("name") != "stderr" or output.text.strip()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument(
        "--replications",
        type=int,
        help="run each simulation afresh with this many, instead of reading the stored results",
    )
    parser.add_argument("--check", action="store_true", help="leave the files as they are")
    arguments = parser.parse_args()
    if arguments.replications:
        os.environ["INVREG_REPLICATIONS"] = str(arguments.replications)
    # The kernel is started as `python`, which must be this environment's.
    os.environ["PATH"] = os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"]
    for path in arguments.notebooks:
        print(path.name, flush=True)
        notebook = nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": FOLDER}}
        NotebookClient(notebook, timeout=1200, record_timing=False, resources=resources).execute()
        for cell in notebook.cells:
            if cell.get("outputs"):
                cell.outputs = tidied(cell.outputs)
        if not arguments.check:
            nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
