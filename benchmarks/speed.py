"""Time invreg and its peers on the same data, in one run: python benchmarks/speed.py

Each contestant runs in a process of its own, from DataFrame to answer. Calls are repeated, since
the first one loads modules and compiles, and the table gives the best.
"""

import argparse
import functools
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path

RELEASE = "6605523"
LONG = 15  # seconds; a call this long is not repeated
IMPORTS = {"invreg": "invreg", "dependencies": "pandas, scipy.linalg, patsy"}


def measure(case: str, contestant: str) -> dict:
    """Run in the child process."""
    from speed_cases import CASES

    warnings.simplefilter("ignore")
    data, function = CASES[case].data(), CASES[case].contestants[contestant]
    times, answer = [], None
    while not times or (len(times) < 30 and times[0] < LONG and sum(times[1:]) < 2):
        start = time.perf_counter()
        answer = function(data)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": min(times), "megabytes": megabytes, "answer": answer}


@functools.cache
def release_folder() -> tempfile.TemporaryDirectory:
    """Unpack release 0.1.0 from the repository's history."""
    folder, root = tempfile.TemporaryDirectory(), Path(__file__).parents[1]
    archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE, "invreg"])
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    return folder


def in_child(*arguments: str, on_release: bool = False) -> str:
    # Some machines pin OpenBLAS to an old processor, which would slow every contestant.
    pins = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {name: value for name, value in os.environ.items() if name not in pins}
    if on_release:
        environment["PYTHONPATH"] = release_folder().name
    command = [sys.executable, *arguments]
    finished = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    return finished.stdout.splitlines()[-1]


def time_imports() -> None:
    times: dict[str, list[float]] = {name: [] for name in IMPORTS}
    for _ in range(10):
        for name, modules in IMPORTS.items():
            clock = "time.perf_counter()"
            code = f"import time; start = {clock}; import {modules}; print({clock} - start)"
            times[name].append(float(in_child("-c", code)))
    ours, theirs = min(times["invreg"]), min(times["dependencies"])
    print(f"\nimport invreg: {ours:.3f} s, {ours / theirs:.2f} times {IMPORTS['dependencies']}")


def run(name: str) -> bool:
    """Print one case, and tell whether its answers agree."""
    from speed_cases import CASES

    case = CASES[name]
    print(f"\n{name}: {case.title}")
    results = {
        c: json.loads(in_child(__file__, "--child", name, c, on_release=hasattr(f, "is_release")))
        for c, f in case.contestants.items()
    }
    first = next(iter(results.values()))
    for contestant, result in results.items():
        answer = "" if result["answer"] is None else f"p = {result['answer']:.4f}"
        print(
            f"  {contestant:<34}{result['seconds']:9.3f} s"
            f"{result['seconds'] / first['seconds']:8.2f}x{result['megabytes']:8.0f} MB  {answer}"
        )
    answers = [result["answer"] for result in results.values() if result["answer"] is not None]
    # Two p-values from 9,999 independent draws differ by at most 0.007, as a standard error.
    agree = not case.comparable or max(answers) - min(answers) < 0.03
    if not agree:
        print("  THE ANSWERS DISAGREE")
    return agree


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="names from speed_cases.py, or 'import'")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure(*arguments.child)))
        return
    from speed_cases import CASES

    packages = ["numpy", "scipy", "pandas", "wildboottest", "pyfixest", "nilearn"]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(", ".join(f"{package} {version(package)}" for package in packages))
    print("Columns: time, time over the first line's, and the whole process's peak memory.")
    names = arguments.cases or [*CASES, "import"]
    agreements = [run(name) for name in names if name != "import"]
    if "import" in names:
        time_imports()
    sys.exit(0 if all(agreements) else 1)


if __name__ == "__main__":
    main()
