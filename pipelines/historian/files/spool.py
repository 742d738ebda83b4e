"""Holding one file's rack tags by partition until all of it has been read."""

import os
import tempfile
import threading
from collections import defaultdict
from pathlib import Path
from typing import IO

import numpy as np

from models.series import Floats, Ints
from pipelines.errors import BessError
from pipelines.samples.events import Events
from pipelines.scope import Partition

MEMORY_BYTES = 192 * 2**20


class Spool:
    """Keeps events in memory up to a limit, and beyond it in a file that has no name."""

    def __init__(self, scratch: Path) -> None:
        self._scratch, self._size = scratch, 0
        self._file: IO[bytes] | None = None
        self._reading = threading.Lock()
        self._held: dict[Partition, list[tuple[int, Ints, Floats]]] = defaultdict(list)
        self._spilt: dict[Partition, list[tuple[int, int, int]]] = defaultdict(list)

    def add(self, partition: Partition, channel: int, time_us: Ints, values: Floats) -> None:
        self._held[partition].append((channel, time_us, values))
        self._size += 16 * len(values) + 400
        if self._size > MEMORY_BYTES:
            try:
                self._spill()
            except OSError as error:
                raise BessError(f"{self._scratch}: cannot write: {error.strerror}.") from error

    def take(self, partition: Partition) -> dict[int, Events]:
        """A partition's events by channel, in time order. Threads may take different ones."""
        pieces: dict[int, list[tuple[Ints, Floats]]] = defaultdict(list)
        for channel, offset, count in self._spilt.pop(partition, ()):
            assert self._file
            with self._reading:
                self._file.seek(offset)
                both = np.frombuffer(self._file.read(16 * count), np.int64)
            pieces[channel].append((both[:count], both[count:].view(np.float64)))
        for channel, time_us, values in self._held.pop(partition, ()):
            pieces[channel].append((time_us, values))
        found, in_order = {}, None
        while pieces:
            channel, parts = pieces.popitem()
            whole = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
            events = Events(*whole)
            # Tags that are scanned together share one array of times.
            found[channel] = events if events.time_us is in_order else events.tidied()
            in_order = found[channel].time_us
        return found

    def close(self) -> None:
        self._held.clear()
        if self._file:
            self._file.close()

    def _spill(self) -> None:
        if self._file is None:
            self._scratch.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
        offset = self._file.seek(0, os.SEEK_END)
        for partition, pieces in self._held.items():
            for channel, time_us, values in pieces:
                self._spilt[partition].append((channel, offset, len(values)))
                offset += self._file.write(np.ascontiguousarray(time_us).data)
                offset += self._file.write(np.ascontiguousarray(values).data)
        self._file.flush()
        self._held.clear()
        self._size = 0
