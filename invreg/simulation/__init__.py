"""The paper's data generators, its rival tests and a runner for simulation studies."""

from invreg.simulation.generators import (
    Sample,
    dense_sample,
    sparse_sample,
    tall_partial_sample,
    wide_partial_sample,
)

__all__ = ["Sample", "dense_sample", "sparse_sample", "tall_partial_sample", "wide_partial_sample"]
