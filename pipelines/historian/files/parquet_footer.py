"""Where the columns of a flat Parquet file lie, read in a fifth of the time that Arrow takes.

The format is Apache's (parquet.thrift). Any other file, and any damage, is left to Arrow.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numba import njit

from models.series import Bools, Ints
from pipelines.historian.files.thrift_fields import (
    END,
    PATH,
    VALUE,
    list_fields,
    path,
    room_for_fields,
)
from pipelines.samples import parquet_codes as parquet
from pipelines.samples.thrift import MAGIC

# Its fields take up to 24 times as much memory.
_MOST_BYTES = 2**22
_TAIL = 4 + len(MAGIC)
_IN_UTC_AND_UNITS = path(2, 10, 8, 1), *(path(2, 10, 8, 2, unit) for unit in (1, 2, 3))
# Each is the path of a structure, and then the paths of the fields that are wanted of it.
_COLUMN = np.array([path(2), *(path(2, n) for n in (4, 1, 3, 5, 6)), *_IN_UTC_AND_UNITS])
_ROW_GROUP = np.array([path(4), path(4, 3)])
_CHUNK = np.array([path(4, 1), path(4, 1, 1), *(path(4, 1, 3, n) for n in (4, 5, 7, 9, 11))])


class Footer(NamedTuple):
    """All is by column, or by row group and column."""

    names: list[str]
    kinds: Ints
    """Physical types."""
    nullable: Bools
    stamps: dict[int, tuple[int, ...]]
    """The columns that hold times, each with all that the file says of its type."""
    rows: list[int]
    """By row group."""
    codecs: Ints
    starts: Ints
    ends: Ints


def read_footer(source: pa.NativeFile) -> Footer | None:
    if (end := source.size() - _TAIL) < 0:
        return None
    tail = source.read_at(_TAIL, end)
    size = int.from_bytes(tail[:4], "little")
    if tail[4:] != MAGIC or not 0 < size <= min(end, _MOST_BYTES):
        return None
    text = source.read_at(size, end - size)
    fields, lists = room_for_fields(len(text))
    count, _ = list_fields(np.frombuffer(text, np.uint8), 0, len(text), fields, lists)
    (schema, edges), (groups, _), (chunks, _) = (
        _tabled(fields, count, wanted) for wanted in (_COLUMN, _ROW_GROUP, _CHUNK)
    )
    # The first of the schema is the table itself.
    lengths, kinds, repetition, children, converted, in_utc = schema[1:7, 1:]
    columns, rows = len(kinds), groups[1]
    is_flat = columns and schema[4, 0] == columns and children.max() <= 0 <= lengths.min()
    if not is_flat or not len(rows) or chunks.shape[1] != len(rows) * columns:
        return None
    _, elsewhere, codecs, values, sizes, data, dictionary = chunks.reshape(-1, len(rows), columns)
    starts = np.where(dictionary > 0, dictionary, data)
    is_sound = (elsewhere <= 0) & (values == rows[:, None]) & (starts > 0) & (starts < end)
    is_sound &= (sizes > 0) & (sizes <= end - starts) & (values >= 0)
    if not is_sound.all() or not 0 <= repetition.min() <= repetition.max() <= parquet.OPTIONAL:
        return None
    try:
        spans = zip(lengths.tolist(), edges[1, 1:].tolist(), strict=True)
        names = [text[after - length : after].decode() for length, after in spans]
    except UnicodeDecodeError:
        return None
    timed = (in_utc >= 0) | (converted == parquet.TIMESTAMP_MILLIS)
    timed |= converted == parquet.TIMESTAMP_MICROS
    stamps = {n: tuple(schema[2:, n + 1].tolist()) for n in np.flatnonzero(timed).tolist()}
    nullable = repetition == parquet.OPTIONAL
    return Footer(names, kinds, nullable, stamps, rows.tolist(), codecs, starts, starts + sizes)


@njit(cache=True, nogil=True)
def _tabled(fields: Ints, count: int, paths: Ints) -> tuple[Ints, Ints]:
    """By path and structure: the value, or -1 for none; and where it ends."""
    shape = len(paths), np.count_nonzero(fields[PATH, :count] == paths[0])
    values, ends, row = np.full(shape, -1, np.int64), np.zeros(shape, np.int64), -1
    least, most = paths.min(), paths.max()
    for n in range(count):
        own = fields[PATH, n]
        row += own == paths[0]
        for k in range(len(paths) if row >= 0 and least <= own <= most else 0):
            if own == paths[k]:
                values[k, row], ends[k, row] = fields[VALUE, n], fields[END, n]
    return values, ends
