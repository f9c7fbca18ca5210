"""The base class of everything that users can pickle.

A pickle names one function, ``invreg._blank``, and holds built-in values. So classes can move, and
loading needs neither pyarrow nor the numpy and pandas that wrote it. `invreg.compat.pickles`
describes the earlier formats, and registers the `upgrade` of each kind that has changed.
"""

import dataclasses
import importlib
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from invreg.exceptions import InvregError
from invreg.phrases import Part, Prose
from invreg.storage.plain import (
    from_plain_array,
    from_plain_pandas,
    from_plain_scalar,
    is_pandas,
    is_pandas_scalar,
    to_plain_array,
    to_plain_pandas,
    to_plain_scalar,
)

FORMAT = 3
_TAG = "__invreg__"
_BUILT_IN = (str, int, float, bool, bytes, type(None))
_KINDS: dict[str, type["Stored"]] = {}

Upgrade = Callable[[dict[str, Any]], dict[str, Any]]
_UPGRADES: dict[str, Upgrade] = {}
_READERS: dict[str, Callable[[dict[str, Any]], Any]] = {
    "array": from_plain_array,
    "dict": lambda plain: dict(plain["items"]),
    "number": lambda plain: from_plain_array(plain)[()],
    "pandas": from_plain_pandas,
    "prose": lambda plain: Prose(*(Part(*part) for part in plain["parts"])),
    "scalar": from_plain_scalar,
}


class Stored:
    """Subclass it as ``class Name(Stored, kind="Name")``. A `kind` must never change.

    A dataclass field that a pickle lacks takes its default, so new fields need no new format.
    Override `_state` and `_restore` to store less than the attributes. A class of a lazily loaded
    subpackage has a kind such as ``"datasets.Name"``.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
            if kind in _KINDS and _KINDS[kind].__module__ != cls.__module__:
                raise ValueError(f"The kind {kind!r} already belongs to {_KINDS[kind]}.")
            cls._kind, _KINDS[kind] = kind, cls

    def _state(self) -> dict[str, Any]:
        if dataclasses.is_dataclass(self):
            return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return dict(vars(self))

    def _restore(self, state: dict[str, Any]) -> None:
        fields: tuple[Any, ...] = dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()
        for field in fields:
            if field.default_factory is not dataclasses.MISSING:
                vars(self)[field.name] = field.default_factory()
            elif field.default is not dataclasses.MISSING:
                vars(self)[field.name] = field.default
        vars(self).update(state)

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's subclass keeps its own class.
        kind = self._kind if _is_registered(self) else type(self)
        return blank, (kind,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "state": _to_plain(self._state(), {})}

    def __setstate__(self, state: dict[str, Any], arrays: dict[int, Any] | None = None) -> None:
        version = state.get("format", 1)
        if version > FORMAT:
            raise InvregError(
                f"This result was stored in format {version}, by a newer invreg. Upgrade invreg "
                "to open it."
            )
        if version > 1:  # format 1 has no wrapper around the state
            state = _from_plain(state["state"], {} if arrays is None else arrays)
        if self._kind in _UPGRADES:
            state = _UPGRADES[self._kind](state)
        if "__class__" in state:
            object.__setattr__(self, "__class__", state.pop("__class__"))
        self._restore(state)


def upgrade(kind: str) -> Callable[[Upgrade], Upgrade]:
    """Register the function that brings any stored state of a kind up to date as it is loaded.

    Under the key "__class__", it may name a subclass that the object is to become.
    """
    if kind in _UPGRADES:
        raise ValueError(f"The kind {kind!r} already has an upgrade; extend that one.")
    return lambda function: _UPGRADES.setdefault(kind, function)


def blank(kind: str | type) -> Any:
    """Return an empty object of a stored kind, for pickle to fill."""
    if isinstance(kind, type):
        return object.__new__(kind)
    if "." in kind:
        importlib.import_module(f"invreg.{kind.rpartition('.')[0]}")
    if kind not in _KINDS:
        raise InvregError(f"This {kind} was stored by a newer invreg. Upgrade invreg to open it.")
    return object.__new__(_KINDS[kind])


# Pickles name this function, so it has an address that does not depend on the layout.
blank.__module__, blank.__qualname__ = "invreg", "_blank"


def _is_registered(value: Stored) -> bool:
    """Tell whether the class has its own kind, which a user's subclass does not."""
    return _KINDS.get(value._kind) is type(value)


def _to_plain(value: Any, arrays: dict[int, Any]) -> Any:
    """Convert a value. `arrays` has those already met, so that a shared one is stored once."""
    if type(value) in _BUILT_IN:
        return value
    if type(value) in (list, tuple):
        return type(value)(_to_plain(item, arrays) for item in value)
    if type(value) is dict and all(type(key) in _BUILT_IN for key in value):
        return {key: _to_plain(item, arrays) for key, item in value.items()}
    if type(value) is dict:
        return {_TAG: "dict", "items": _to_plain(list(value.items()), arrays)}
    if isinstance(value, Stored) and _is_registered(value):
        return {_TAG: value._kind, "format": FORMAT, "state": _to_plain(value._state(), arrays)}
    if type(value) is np.ndarray and value.dtype.names is None:
        if id(value) not in arrays:  # keeping the array keeps its id from being used again
            arrays[id(value)] = value, {_TAG: "array", **_to_plain(to_plain_array(value), arrays)}
        return arrays[id(value)][1]
    if isinstance(value, Prose):
        return {_TAG: "prose", "parts": _to_plain([tuple(part) for part in value.parts], arrays)}
    if isinstance(value, np.str_ | np.bytes_):
        return value.item()
    if isinstance(value, np.generic):
        return {_TAG: "number", **to_plain_array(np.asarray(value))}
    if is_pandas(value):
        return {_TAG: "pandas", **_to_plain(to_plain_pandas(value), arrays)}
    if is_pandas_scalar(value):
        return {_TAG: "scalar", **_to_plain(to_plain_scalar(value), arrays)}
    return value


def _from_plain(value: Any, arrays: dict[int, Any]) -> Any:
    """Undo `_to_plain`. `arrays` has those already restored, so that a shared one stays shared."""
    if type(value) in (list, tuple):
        return type(value)(_from_plain(item, arrays) for item in value)
    if type(value) is not dict:
        return value
    tag = value.get(_TAG)
    if tag is not None and tag not in _READERS:
        restored = blank(tag)
        restored.__setstate__(value, arrays)
        return restored
    if id(value) in arrays:
        return arrays[id(value)]
    plain = {key: _from_plain(item, arrays) for key, item in value.items()}
    restored = plain if tag is None else _READERS[tag](plain)
    if tag == "array":
        arrays[id(value)] = restored
    return restored
