"""The finished batches of a study, kept on disk so that an interrupted run can go on."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from invreg.exceptions import InvregError


class Batch(NamedTuple):
    """Replications ``start`` to ``stop - 1`` of the cell at position ``cell``."""

    cell: int
    start: int
    stop: int


# For each outcome's labels: how often the event happened, and how often it was observed.
Tally = dict[tuple[Any, ...], tuple[int, int]]


class Checkpoint:
    """A file of JSON lines: the study's settings, then one line for each finished batch."""

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path = path
        self.settings = json.loads(json.dumps(settings))

    def open(self) -> dict[Batch, Tally]:
        """Return the batches already done, starting the file if there is none."""
        if self.path.is_dir():
            raise InvregError(f"`checkpoint` must name a file, but {self.path} is a folder.")
        content = self.path.read_bytes() if self.path.exists() else b""
        if not content:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.write_bytes(json.dumps({"study": self.settings}).encode() + b"\n")
            return {}
        *lines, unfinished = content.split(b"\n")
        try:
            header, *records = (json.loads(line) for line in lines)
            saved = dict(header["study"])
            done = {
                Batch(*record["batch"]): {tuple(key): tuple(n) for key, n in record["tally"]}
                for record in records
            }
        except (ValueError, KeyError, TypeError) as error:
            raise InvregError(
                f"{self.path} is not a study checkpoint, or is damaged; "
                "delete it or choose another `checkpoint`."
            ) from error
        changed = [name for name, value in self.settings.items() if saved.get(name) != value]
        if changed:
            raise InvregError(
                f"The checkpoint {self.path} is from a study with different {', '.join(changed)}; "
                "delete it or choose another `checkpoint`."
            )
        if unfinished:  # the last run stopped in the middle of a write
            with self.path.open("r+b") as file:
                file.truncate(len(content) - len(unfinished))
        return done

    def add(self, batch: Batch, tally: Tally) -> None:
        """Record a finished batch."""
        with self.path.open("ab") as file:
            file.write(json.dumps({"batch": batch, "tally": list(tally.items())}).encode() + b"\n")
