"""Data sets for which other software has published values. Tests skip where they are missing."""

import os
from pathlib import Path

import pandas as pd
import pytest


def outside(name):
    path = Path(os.environ.get("INVREG_DATA", "")) / f"{name}.csv"
    if not path.is_file():
        pytest.skip(f"{path.name} is not in INVREG_DATA")
    return pd.read_csv(path)
