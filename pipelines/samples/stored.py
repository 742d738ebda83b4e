"""The format of `samples/DAY/G01`: one group's rack tags for one UTC day, as received.

The table is long (tag, timestamp, value), sorted by tag and time. The `tag` field's metadata lists
the tags in that order, so a reader slices the other two columns and never decodes a name.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from models.series import Floats
from pipelines.samples.events import Events
from pipelines.scope import Partition
from pipelines.storage.store import Store, quick_digest, stamp_in
from pipelines.storage.tables import SAMPLES
from validation.gaps import is_regular

_INDEX_KEY = b"bess.tags"
# Long pages are quicker to write and to read, and smaller.
_PAGE_ROWS = 2**17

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
    ordered = sorted((key, events) for key, events in tags.items() if len(events.time_us))
    entries = [_entry(key, events) for key, events in ordered]
    # Tag by tag, since whole columns would be copies in fresh memory.
    time_us = [np.ascontiguousarray(events.time_us, np.int64) for _, events in ordered]
    values = [_canonical(events.values) for _, events in ordered]
    index = json.dumps(entries)
    stamp = quick_digest([index.encode(), *(part.data for part in (*time_us, *values))])
    name = partition.table(SAMPLES)
    if store.stamp(name) == stamp:
        return stamp
    codes = np.repeat(np.arange(len(entries), dtype=np.int16), [entry.size for entry in entries])
    labels = pa.array([f"R{entry.rack:02}.{entry.signal}" for entry in entries], pa.string())
    columns = [
        pa.DictionaryArray.from_arrays(_wrapped(codes, pa.int16()), labels, safe=False),
        *(
            pa.chunked_array([_wrapped(part, kind) for part in parts], kind)
            for parts, kind in ((time_us, pa.timestamp("us", "UTC")), (values, pa.float64()))
        ),
    ]
    fields = [
        pa.field("tag", columns[0].type, False, {_INDEX_KEY: index}),
        pa.field("timestamp", columns[1].type, False),
        pa.field("value", columns[2].type, False),
    ]
    store.write(
        name,
        pa.table(columns, schema=pa.schema(fields)),
        stamp,
        use_dictionary=["tag", "value"],
        column_encoding={"timestamp": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        compression_level=1,
        max_rows_per_page=_PAGE_ROWS,
        write_batch_size=_PAGE_ROWS,
    )
    return stamp


def _canonical(values: Floats) -> Floats:
    """One bit pattern for NaN and for zero, so that equal data has an equal stamp."""
    values = np.add(values, 0.0, dtype=np.float64)
    if not (good := np.isfinite(values)).all():
        values[~good] = np.nan
    return values


def _wrapped(values: np.ndarray, kind: pa.DataType) -> pa.Array:
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def read_samples(store: Store, partition: Partition) -> dict[Key, Events]:
    """The events of a partition; none if it is not stored."""
    return read_with_header(store, partition)[1]


def read_with_header(store: Store, partition: Partition) -> tuple[Header | None, dict[Key, Events]]:
    name = partition.table(SAMPLES)
    if not store.exists(name):
        return None, {}
    with store.opened(name) as file:
        stamp, entries = stamp_in(file.metadata.metadata), _entries(file.schema_arrow)
        table = file.read(columns=["timestamp", "value"], use_threads=False)
    time_us, values = _unwrapped(table[0], np.int64), _unwrapped(table[1], np.float64)
    tags, start = {}, 0
    for key, entry in entries.items():
        part = slice(start, start := start + entry.size)
        tags[key] = Events(time_us[part], values[part], entry.step, entry.unit)
    return Header(stamp, entries), tags


def _unwrapped(column: pa.ChunkedArray, kind: type) -> np.ndarray:
    """Writable, since Numba would compile each kernel again for Arrow's read-only views."""
    whole = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if not len(whole):
        return np.empty(0, kind)
    return np.frombuffer(whole.buffers()[1], kind, len(whole), 8 * whole.offset)


def read_header(store: Store, partition: Partition) -> Header | None:
    """A partition's stamp and list of tags, from its footer alone; None if it is not stored."""
    footer = store.footer(partition.table(SAMPLES))
    if footer is None:
        return None
    return Header(stamp_in(footer.metadata), _entries(footer.schema.to_arrow_schema()))


def _entries(schema: pa.Schema) -> dict[Key, Entry]:
    rows = json.loads(schema.field("tag").metadata[_INDEX_KEY])
    return {(row[0], row[1]): Entry(*row) for row in rows}


def _entry(key: Key, events: Events) -> Entry:
    first, last = (
        (int(events.time_us[at]), float(value) + 0.0 if np.isfinite(value) else None)
        for at, value in ((0, events.values[0]), (-1, events.values[-1]))
    )
    regular = is_regular((events.time_us[1:] - events.time_us[:-1]) / 1e6)
    return Entry(*key, len(events.time_us), events.step, events.unit, regular, first, last)
