"""The base class of everything that users can pickle.

A pickle names one function, ``invreg._blank``, and holds built-in values and numpy arrays. So
classes can move, and loading needs neither pyarrow nor the pandas that wrote it. Format 1 is what
release 0.1.0 wrote: each object's own ``__dict__``, under the paths that `invreg._released` keeps.
"""

import dataclasses
import importlib
from typing import Any, ClassVar

from invreg.exceptions import InvregError
from invreg.storage.frames import from_plain_pandas, is_pandas, to_plain_pandas

FORMAT = 2
_TAG = "__invreg__"
_KINDS: dict[str, type["Stored"]] = {}


class Stored:
    """Subclass it as ``class Name(Stored, kind="Name")``. A `kind` must never change.

    A dataclass field that a pickle lacks takes its default, so new fields need no new format.
    Override `_state` and `_restore` to store less than the attributes, and `_upgrade` to read
    format 1. A class of a lazily loaded subpackage has a kind such as ``"datasets.Name"``.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        super().__init_subclass__()
        if kind is not None:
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

    @classmethod
    def _upgrade(cls, state: dict[str, Any]) -> dict[str, Any]:
        """Turn format 1 into what `_restore` takes."""
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's subclass keeps its own class.
        kind = self._kind if _is_own(self) else type(self)
        return blank, (kind,), self.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        return {"format": FORMAT, "state": _to_plain(self._state())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format", 1)
        if version > FORMAT:
            raise InvregError(
                f"This result was stored in format {version}, by a newer invreg. Upgrade invreg "
                "to open it."
            )
        self._restore(self._upgrade(state) if version == 1 else _from_plain(state["state"]))


def blank(kind: str | type) -> Any:
    """Return an empty object of a stored kind, for pickle to fill."""
    if isinstance(kind, type):
        return object.__new__(kind)
    if "." in kind:
        importlib.import_module(f"invreg.{kind.rpartition('.')[0]}")
    if kind not in _KINDS:
        raise InvregError(f"This {kind} was stored by a newer invreg. Upgrade invreg to open it.")
    return object.__new__(_KINDS[kind])


blank.__module__, blank.__qualname__ = "invreg", "_blank"


def _is_own(value: Stored) -> bool:
    return _KINDS.get(value._kind) is type(value)


def _to_plain(value: Any) -> Any:
    if isinstance(value, Stored) and _is_own(value):
        return {_TAG: value._kind, **value.__getstate__()}
    if is_pandas(value):
        return {_TAG: "pandas", **to_plain_pandas(value)}
    if type(value) is dict:
        return {key: _to_plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_to_plain, value))
    return value


def _from_plain(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_from_plain, value))
    if type(value) is not dict:
        return value
    if _TAG not in value:
        return {key: _from_plain(item) for key, item in value.items()}
    if value[_TAG] == "pandas":
        return from_plain_pandas(value)
    restored = blank(value[_TAG])
    restored.__setstate__(value)
    return restored
