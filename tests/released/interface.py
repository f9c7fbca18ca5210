"""Describe the public names, and find what would break a program that uses them."""

import dataclasses
import importlib
import inspect

MODULES = ("invreg", "invreg.simulation", "invreg.datasets")
# Users get these from invreg and never build them, so their constructors are not public.
RETURNED = {"Comparison", "Diagnostics", "HypothesisResult", "OLSResults", "SetResults", "Summary"}
RETURNED |= {"Blocks", "GLMResults", "IVResults", "OutcomeResults", "RandomizationResults"}
RETURNED |= {"AnswerTable", "Contrasts", "DiDResults", "Prediction", "RandomizationOutcomes"}
RETURNED |= {"Ratio", "Results", "SelectionResults"}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def parameters(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def describe():
    """Map each public path to its parameters, its base classes or its value."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}:{name}", getattr(module, name)
            if not callable(value):
                found[path] = {"value": list(value)}
            elif not inspect.isclass(value):
                found[path] = {"parameters": parameters(value)}
            elif issubclass(value, Exception):
                found[path] = {"bases": [base.__name__ for base in value.__mro__]}
            else:
                built = name not in RETURNED and name != "Group"
                found[path] = {"parameters": parameters(value)} if built else {}
                found |= {f"{path}.{member}": entry for member, entry in _members(value)}
    return found


def _members(cls):
    if dataclasses.is_dataclass(cls):
        yield from ((f.name, {}) for f in dataclasses.fields(cls) if not f.name.startswith("_"))
    for name, member in inspect.getmembers(cls):
        if not name.startswith("_") or name == "_repr_html_":
            is_method = inspect.isroutine(member) and callable(member)  # not a cached property
            yield name, {"parameters": parameters(member)} if is_method else {}


def broken_calls(released, current):
    """List the ways in which a call that fitted the released parameters could now go wrong."""
    now = {name: (i, kind, default) for i, (name, kind, default) in enumerate(current)}
    problems = []
    for position, (name, kind, default) in enumerate(released):
        if name not in now:
            problems.append(f"{name} is gone")
            continue
        new_position, new_kind, new_default = now.pop(name)
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD"):
            problems.append(f"{name} became {new_kind}")
        if kind in POSITIONAL and new_position != position:
            problems.append(f"{name} moved")
        if default not in (REQUIRED, new_default):
            problems.append(f"{name} defaults to {new_default}, not {default}")
    for name, (_, kind, default) in now.items():
        if default == REQUIRED and not kind.startswith("VAR_"):
            problems.append(f"{name} is new and required")
    return problems
