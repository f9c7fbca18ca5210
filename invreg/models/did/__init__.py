"""Differences in differences, with staggered adoption."""

from invreg.models.did.api import DiDResults, did_test

__all__ = ["DiDResults", "did_test"]
