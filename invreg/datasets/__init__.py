"""Real data for the examples.

The files belong to their authors and do not ship with invreg. Each is read from the folder that
the environment variable ``INVREG_DATA`` names, or else downloaded once into the user's cache.
Either way its checksum is verified.
"""

from invreg.compat import keep_old_paths
from invreg.datasets.loaders import (
    ABORTION_BASE_CONTROLS,
    LiverToxicity,
    load_abortion_crime,
    load_abortion_panel,
    load_growth,
    load_liver_toxicity,
    load_riboflavin,
)

keep_old_paths("datasets")

__all__ = [
    "ABORTION_BASE_CONTROLS",
    "LiverToxicity",
    "load_abortion_crime",
    "load_abortion_panel",
    "load_growth",
    "load_liver_toxicity",
    "load_riboflavin",
]
