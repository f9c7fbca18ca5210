"""Another import path of `NameLookup`."""

from invreg.design.restrictions.names import NameLookup

__all__ = ["NameLookup"]
