"""Generalised linear models, tested by flipping scores."""

from invreg.models.glm.api import GLMResults, glm_test

__all__ = ["GLMResults", "glm_test"]
