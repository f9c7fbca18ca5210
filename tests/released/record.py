"""Record what the release answers. It refuses to run on any other code.

From the root of the repository::

    mkdir ../release && git archive 6605523 invreg | tar -x -C ../release
    python tests/released/record.py ../release

Pickles are kept for each major version of pandas, since pandas 2 cannot read those of pandas 3.
Run it with the oldest supported dependencies and ``--pickles-only``, then with the newest.
"""

import argparse
import hashlib
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

RELEASE_DIGEST = "61265b007564147a46dac380114130685b46d6df69530ee4cb88da807c2d9f6e"


def digest(package):
    files = sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py"))
    source = "".join(name + (package / name).read_text(encoding="utf-8") for name in files)
    return hashlib.sha256(source.encode()).hexdigest()


def write(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def record_results():
    from tests.released import answers, calls, interface

    results = {name: answers.plain(call()) for name, call in calls.CALLS.items()}
    write(answers.RECORDS / "results.json", results)
    write(answers.RECORDS / "interface.json", interface.describe())


def record_pickles():
    import pandas as pd

    from tests.released import answers, stored

    stem = f"pickles-pandas{pd.__version__.partition('.')[0]}"
    replies = {}
    with zipfile.ZipFile(answers.RECORDS / f"{stem}.zip", "w") as archive:
        for name, value in stored.objects().items():
            content = pickle.dumps(value, protocol=4)
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
            replies[name] = stored.ask(name, pickle.loads(content))
    write(answers.RECORDS / f"{stem}.json", replies)


def main():
    parser = argparse.ArgumentParser(description="Record what the release answers.")
    parser.add_argument("release", type=Path, help="a folder that holds the released invreg/")
    parser.add_argument("--pickles-only", action="store_true")
    arguments = parser.parse_args()
    sys.path[:0] = [str(arguments.release), str(Path(__file__).resolve().parents[2])]
    import invreg

    package = Path(invreg.__file__).parent
    if digest(package) != RELEASE_DIGEST:
        sys.exit(f"{package} is not the code of commit 6605523; nothing was recorded.")
    warnings.simplefilter("ignore", invreg.InvregWarning)
    if not arguments.pickles_only:
        record_results()
    record_pickles()


if __name__ == "__main__":
    main()
