"""How far one group has been pulled."""

from collections.abc import Iterable
from datetime import date

from pipelines.assets import Asset
from pipelines.store import Store


class Bookmark:
    """Days are ordinals. It is saved after each day, so a broken backfill goes on from there."""

    def __init__(self, store: Store, group: int, identity: str) -> None:
        self._store, self._name, self._identity = store, f"ingest/pi/{Asset(group)}", identity
        self._saved = store.read_json(self._name) or {}
        saved = self._saved if self._saved.get("identity") == identity else {}
        self.pulled = _days(saved.get("pulled", ()))
        """Days that have been read, or found empty."""
        self.stored = _days(saved.get("stored", ()))
        self.with_cells = _days(saved.get("with_cells", ()))
        self.watermarks: dict[str, int] = dict(saved.get("watermarks", {}))
        """The time of each rack tag's newest event, in microseconds."""
        self.failed: dict[str, int] = dict(saved.get("failed", {}))
        """For each tag that could not be read, the start of the first day that lacks it."""
        self.unfinished: str | None = saved.get("unfinished")
        """The range of an explicit pull that has not ended."""

    def save(self) -> None:
        state = {
            "identity": self._identity,
            "pulled": _ranges(self.pulled),
            "stored": _ranges(self.stored),
            "with_cells": _ranges(self.with_cells),
            "watermarks": dict(self.watermarks),
            "failed": dict(self.failed),
            "unfinished": self.unfinished,
        }
        if state != self._saved:
            self._store.write_json(self._name, state)
            self._saved = state


def _days(ranges: Iterable[str]) -> set[int]:
    ends = ([date.fromisoformat(end).toordinal() for end in one.split("/")] for one in ranges)
    return {day for first, last in ends for day in range(first, last + 1)}


def _ranges(days: set[int]) -> list[str]:
    firsts = sorted(day for day in days if day - 1 not in days)
    lasts = sorted(day for day in days if day + 1 not in days)
    pairs = zip(firsts, lasts, strict=True)
    return [f"{date.fromordinal(first)}/{date.fromordinal(last)}" for first, last in pairs]
