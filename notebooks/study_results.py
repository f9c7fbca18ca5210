"""Give the notebooks a study's results: the stored full run, or a fresh small one."""

import os
from pathlib import Path

import pandas as pd

from invreg.simulation import replicate_paper

DATA = Path(__file__).resolve().parents[1] / "data"


def study(name: str) -> pd.DataFrame:
    """Return rates in percent. Setting INVREG_REPLICATIONS runs the study afresh."""
    if count := os.environ.get("INVREG_REPLICATIONS"):
        rates = replicate_paper(name, int(count), progress=False)
    else:
        rates = pd.read_csv(DATA / f"{name}.csv")
    rates[["rate", "mc_error"]] *= 100
    print(
        f"{rates.replications.min():,} replications a cell; Monte Carlo standard errors are at "
        f"most {rates.mc_error.max():.1f} points."
    )
    return rates


def replications(default: int) -> int:
    """Return the size of a small simulation that a notebook runs itself."""
    return int(os.environ.get("INVREG_REPLICATIONS", default))
