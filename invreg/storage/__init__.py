"""How invreg's objects are pickled: as plain, versioned state under a stable name."""

from invreg.storage.stored import FORMAT, Stored, blank

__all__ = ["FORMAT", "Stored", "blank"]
