"""The format of `samples/DAY/G01`: one group's rack tags for one UTC day, as received.

The table is long (tag, timestamp, value), sorted by tag and time. The `tag` field's metadata lists
the tags in that order, so a reader slices the other two columns and never decodes a name.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from models.series import Floats, Ints, same_instants
from pipelines.samples.events import Events
from pipelines.scope import Partition
from pipelines.storage.store import Store, quick_digest, stamp_in
from pipelines.storage.tables import SAMPLES
from validation.gaps import is_regular

_INDEX_KEY = b"bess.tags"

Key = tuple[int, str]
"""A rack's number and a signal."""


class Entry(NamedTuple):
    """What the footer says of one tag."""

    rack: int
    signal: str
    size: int
    step: bool
    unit: str
    regular: bool
    first: tuple[int, float | None]
    last: tuple[int, float | None]


class Header(NamedTuple):
    stamp: str
    entries: dict[Key, Entry]


@dataclass
class Tally:
    """What one ingest has done."""

    values: int = 0
    cells: set[Partition] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    _stamps: dict[Partition, tuple[str | None, str]] = field(default_factory=dict)

    def note(self, partition: Partition, before: str | None, after: str) -> None:
        self._stamps[partition] = self._stamps.get(partition, (before,))[0], after

    def note_missing(self, tags: list[str], source: str) -> None:
        if tags := list(dict.fromkeys(tags)):
            more = f" and {len(tags) - 5:,} more" if len(tags) > 5 else ""
            self.warnings.append(f"Unknown tags, not in {source}: {', '.join(tags[:5])}{more}.")

    @property
    def changed(self) -> set[Partition]:
        return self.cells | {p for p, (before, after) in self._stamps.items() if before != after}


def write_samples(store: Store, partition: Partition, tags: Mapping[Key, Events]) -> str:
    """Store a partition unless it already holds exactly these events, and return its stamp."""
    from pipelines.samples.tag_pages import pack_tags

    ordered = sorted((key, events) for key, events in tags.items() if len(events.time_us))
    time_us, entries, regular = list[Ints](), [], False
    for key, events in ordered:
        if time_us and same_instants(events.time_us, time_us[-1]):
            time_us.append(time_us[-1])
        else:
            time_us.append(times := np.ascontiguousarray(events.time_us, np.int64))
            regular = is_regular((times[1:] - times[:-1]) / 1e6)
        entries.append(_entry(key, events, regular))
    values, index = _canonical([events.values for _, events in ordered]), json.dumps(entries)
    stamp = quick_digest([index.encode(), *(part.data for part in (*time_us, values))])
    name = partition.table(SAMPLES)
    if store.stamp(name) != stamp:
        fields = [
            pa.field("tag", pa.dictionary(pa.int16(), pa.string()), False, {_INDEX_KEY: index}),
            pa.field("timestamp", pa.timestamp("us", "UTC"), False),
            pa.field("value", pa.float64(), False),
        ]
        labels = [f"R{entry.rack:02}.{entry.signal}" for entry in entries]
        pack = partial(pack_tags, pa.schema(fields), labels, time_us, values)
        store.write_packed(name, pack, stamp)
    return stamp


def _canonical(parts: list[Floats]) -> Floats:
    """Joined, with one bit pattern for NaN and for zero, so that equal data has an equal stamp."""
    pieces = (np.ascontiguousarray(part, np.float64).data for part in parts)
    # Joining them as bytes spares the threads from taking turns after each part.
    values = np.frombuffer(bytearray().join(pieces))
    values += 0.0
    if not (good := np.isfinite(values)).all():
        values[~good] = np.nan
    return values


def read_samples(store: Store, partition: Partition) -> dict[Key, Events]:
    """The events of a partition; none if it is not stored."""
    return read_with_header(store, partition)[1]


def read_with_header(store: Store, partition: Partition) -> tuple[Header | None, dict[Key, Events]]:
    name = partition.table(SAMPLES)
    if not store.exists(name):
        return None, {}
    header, time_us, values = _read_quickly(store, name) or _read_by_arrow(store, name)
    tags, start = {}, 0
    for (key, entry), times in zip(header.entries.items(), time_us, strict=True):
        own = values[start : (start := start + entry.size)]
        tags[key] = Events(times, own, entry.step, entry.unit)
    return header, tags


def _read_quickly(store: Store, name: str) -> tuple[Header, list[Ints], Floats] | None:
    """None for a file that is damaged, or from an earlier release."""
    from pipelines.samples.tag_pages import unpack_tags

    content = store.read_packed(name)
    try:
        (reader := pq.ParquetReader()).open(pa.BufferReader(content))
    except (pa.ArrowInvalid, OSError):
        return None
    found = unpack_tags(content, reader.metadata.metadata or {})
    return found and (_header(reader.metadata), *found)


def _read_by_arrow(store: Store, name: str) -> tuple[Header, list[Ints], Floats]:
    with store.opened(name) as file:
        header = _header(file.metadata)
        table = file.read(columns=["timestamp", "value"], use_threads=False)
    ends = np.cumsum([entry.size for entry in header.entries.values()], dtype=int)
    time_us = np.split(_unwrapped(table[0], np.int64), ends)[:-1]
    return header, time_us, _unwrapped(table[1], np.float64)


def _unwrapped(column: pa.ChunkedArray, kind: type) -> np.ndarray:
    """Writable, since Numba would compile each kernel again for Arrow's read-only views."""
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not len(whole):
        return np.empty(0, kind)
    return np.frombuffer(whole.buffers()[1], kind, len(whole), 8 * whole.offset)


def read_header(store: Store, partition: Partition) -> Header | None:
    """A partition's stamp and list of tags, from its footer alone; None if it is not stored."""
    footer = store.footer(partition.table(SAMPLES))
    return None if footer is None else _header(footer)


def _header(footer: pq.FileMetaData) -> Header:
    rows = json.loads(footer.schema.to_arrow_schema().field("tag").metadata[_INDEX_KEY])
    return Header(stamp_in(footer.metadata), {(row[0], row[1]): Entry(*row) for row in rows})


def _entry(key: Key, events: Events, regular: bool) -> Entry:
    first, last = (
        (int(events.time_us[at]), float(value) + 0.0 if np.isfinite(value) else None)
        for at, value in ((0, events.values[0]), (-1, events.values[-1]))
    )
    return Entry(*key, len(events.time_us), events.step, events.unit, regular, first, last)
