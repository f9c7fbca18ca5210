"""Rules of the source's layout that the contracts of lint-imports cannot state."""

import ast
import csv
from graphlib import TopologicalSorter
from pathlib import Path

import invreg

ROOT = Path(invreg.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text(encoding="utf-8"))
    )
    for path in ROOT.rglob("*.py")
}


def imported_by(module):
    """Return the files of invreg that a file imports, anywhere in it."""
    found = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            paths = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {path if path in TREES else node.module for path in paths}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return found & TREES.keys()


def test_no_file_imports_itself_through_others():
    graph = {module: imported_by(module) for module in TREES}
    assert "invreg.core.signflip" in graph["invreg.core.procedure"]
    TopologicalSorter(graph).prepare()  # which raises CycleError, and names the files


def test_every_tuned_threshold_is_used():
    def attributes(tree):
        nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        return {node.attr for node in nodes if getattr(node.value, "id", "") == "heuristics"}

    defined = {name for name in vars(invreg.heuristics) if name.isupper()}
    assert defined == set().union(*map(attributes, TREES.values()))


def test_every_tuned_threshold_has_been_measured_at_its_value():
    with open(Path(__file__).parents[1] / "data" / "thresholds.csv", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["side"] == "in use"]
    in_use = {name: value for name, value in vars(invreg.heuristics).items() if name.isupper()}
    assert {row["threshold"]: ast.literal_eval(row["value"]) for row in rows} == in_use
