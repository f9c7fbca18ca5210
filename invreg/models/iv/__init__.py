"""Instrumental variables, with the Anderson-Rubin test."""

from invreg.models.iv.api import IVResults, iv_test

__all__ = ["IVResults", "iv_test"]
