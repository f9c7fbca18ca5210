"""Record what a release answers. It refuses to run on any other code.

From the root of the repository, with the release's commit (6605523, fd4fdb5 or c27d009)::

    mkdir ../release && git archive fd4fdb5 invreg | tar -x -C ../release
    python tests/released/record.py ../release

Pickles are kept for each major version of pandas, since pandas 2 cannot read those of pandas 3.
Run it with the oldest supported dependencies and ``--pickles-only``, then with the newest. The
record of 0.3.0 needs the real data (see data/README.md).
"""

import argparse
import hashlib
import importlib
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

# By the digest of its source: the package of a release's questions, and its folder in records/.
RELEASES = {
    "61265b007564147a46dac380114130685b46d6df69530ee4cb88da807c2d9f6e": ("tests.released", "."),
    "33d11d3b3e5de79fc8562ee1f6efd9949cbde1c4a2224e2faf09a26d0a50acf9": (
        "tests.released.v0_2",
        "0.2.0",
    ),
    "3cbd4c80d9909fe1336c6fc64415c3767c800d165cf3d8c8dc164dca8505c369": (
        "tests.released.v0_3",
        "0.3.0",
    ),
}


def digest(package):
    files = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    source = "".join(name + (package / name).read_text(encoding="utf-8") for name in files)
    return hashlib.sha256(source.encode()).hexdigest()


def write(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def record_results(questions, folder):
    from tests.released import answers, interface

    calls = importlib.import_module(f"{questions}.calls")
    results = {name: answers.plain(call()) for name, call in calls.CALLS.items()}
    write(answers.RECORDS / folder / "results.json", results)
    write(answers.RECORDS / folder / "interface.json", interface.describe())


def record_pickles(questions, folder):
    import pandas as pd

    from tests.released import answers

    stored = importlib.import_module(f"{questions}.stored")
    stem = f"pickles-pandas{pd.__version__.partition('.')[0]}"
    replies = {}
    with zipfile.ZipFile(answers.RECORDS / folder / f"{stem}.zip", "w") as archive:
        for name, value in stored.objects().items():
            content = pickle.dumps(value, protocol=4)
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
            replies[name] = stored.ask(name, pickle.loads(content))
    write(answers.RECORDS / folder / f"{stem}.json", replies)


def main():
    parser = argparse.ArgumentParser(description="Record what the release answers.")
    parser.add_argument("release", type=Path, help="a folder that holds the released invreg/")
    parser.add_argument("--pickles-only", action="store_true")
    arguments = parser.parse_args()
    sys.path[:0] = [str(arguments.release), str(Path(__file__).resolve().parents[2])]
    import invreg

    package = Path(invreg.__file__).parent
    if digest(package) not in RELEASES:
        sys.exit(f"{package} is not the code of a release; nothing was recorded.")
    warnings.simplefilter("ignore", invreg.InvregWarning)
    if not arguments.pickles_only:
        record_results(*RELEASES[digest(package)])
    record_pickles(*RELEASES[digest(package)])


if __name__ == "__main__":
    main()
