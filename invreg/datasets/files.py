"""Find the data files, which belong to their authors and do not ship with invreg."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path

from invreg.exceptions import InvregError

GITHUB = "https://raw.githubusercontent.com/"


@dataclass(frozen=True)
class DataFile:
    """A file's name, its SHA-256 checksum, and the addresses that serve it."""

    name: str
    sha256: str
    addresses: tuple[str, ...]


ABORTION = DataFile(
    "levitt_ex.dat",
    "3ec957b9f2dcb9007fa1d286b02743e3c0a76e662baf757ca29d2ee0aaac5295",
    (
        GITHUB + "chansen776/ML_SocSci/9ac21d6b6fdbff892db7bc7a524069fc996300ab/Data/levitt_ex.dat",
        GITHUB + "TaddyLab/BDS/128b8ba1c034629e713199b451087599d867ad11/examples/abortion.dat",
    ),
)
GROWTH = DataFile(
    "GrowthData.csv",
    "7e7e6a20a0db1fa60319bab5e290c2ce245f60b5ea45034e079d3845c0c909a5",
    (
        GITHUB + "CausalAIBook/MetricsMLNotebooks/bdf652a8cb18b4c85815330300e848ac8b7534c7"
        "/data/GrowthData.csv",
    ),
)
LIVER = DataFile(
    "liver.toxicity.rda",
    "bf37df36d149ec2a0ad3195eb843abece71c3a1a2374cc5eacb22b28f12fc778",
    (GITHUB + "cran/mixOmics/afb4ed352bd4e2e2ce8c072793e7de9943cda67f/data/liver.toxicity.rda",),
)
RIBOFLAVIN = DataFile(
    "riboflavin.csv",
    "bdb634d6fec6421fb78f1f92276b1fc3dcda713ab2c56b7d2246426afcbc9a8b",
    (GITHUB + "chansen776/ML_SocSci/e5f3afc8926633d08d341610226b8957c99c1c2a/Data/riboflavin.csv",),
)


def cache_folder() -> Path:
    """Return the folder that downloads go to."""
    import pooch

    return Path(pooch.os_cache("invreg"))


def find_local(file: DataFile) -> Path | None:
    """Return a verified copy from the folder in ``INVREG_DATA`` or the cache, if there is one."""
    folder = os.environ.get("INVREG_DATA")
    if folder and (path := Path(folder).expanduser() / file.name).is_file():
        # The user put this copy here, so a mismatch is reported and not hidden by a download.
        if _checksum(path) != file.sha256:
            raise InvregError(
                f"{path} does not have the SHA-256 checksum {file.sha256}, so it is damaged or "
                f"another version; replace it with {file.addresses[0]}"
            )
        return path
    path = cache_folder() / file.name
    return path if path.is_file() and _checksum(path) == file.sha256 else None


def fetch(file: DataFile) -> Path:
    """Return the path of a verified copy, downloading one if need be."""
    if path := find_local(file):
        return path
    import pooch

    failures = []
    for address in file.addresses:
        try:
            return Path(pooch.retrieve(address, f"sha256:{file.sha256}", file.name, cache_folder()))
        except OSError as error:  # includes every error of the requests package
            failures.append(f"{address} ({type(error).__name__})")
        except ValueError:
            failures.append(f"{address} (the download had the wrong checksum)")
    raise InvregError(
        f"Could not download {file.name} from {' or '.join(failures)}. Get it by other means and "
        f"save it as {cache_folder() / file.name}, or under that name in the folder that the "
        "environment variable INVREG_DATA names."
    )


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()
