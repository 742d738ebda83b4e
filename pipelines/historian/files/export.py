"""An export file, as it is known without reading it."""

import os
from pathlib import Path
from typing import NamedTuple

from pipelines.storage.store import quick_digest

Version = tuple[int, int]
"""A file's time of change, in nanoseconds, and its size."""


class Export(NamedTuple):
    """Exports sort by age, and the newer wins where two differ."""

    version: Version
    name: str
    location: str
    content: str = ""
    """A digest of the bytes, once `identify` has given it."""
    seen: Version = (0, 0)
    """The version on disk. `version` is then the one that these bytes had when first read."""
    mark: str = ""
    """`mark_of` its name and `seen`."""

    @property
    def path(self) -> Path:
        return Path(self.location)


def mark_of(name: str, seen: Version) -> str:
    """It changes whenever the file may have."""
    return quick_digest([os.fsencode(f"{seen[0]} {seen[1]} {name}")])
