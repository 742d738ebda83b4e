"""A month of small tables in one file, since opening each takes longer than reading them all.

A copy only saves time: one that is missing, damaged or out of date is made again. It holds a
checksum, the list of its days, and then an Arrow stream, which is mapped and not decoded.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

import polars as pl
import pyarrow as pa
import xxhash

from pipelines.errors import BessError
from pipelines.storage.atomic import write_atomically

_CHECKSUM, _ALIGNED = 16, 64
_Days = list[tuple[str, str, int]]
"""Each day, the state of its files, and its number of rows."""


def through_copy(
    path: Path, wanted: Mapping[str, str], read: Callable[[Sequence[str]], list[pl.DataFrame]]
) -> pl.DataFrame:
    """The rows of the `wanted` days, given in order with the state of their files.

    `read` makes a table for each of the days that the copy lacks in that state.
    """
    days, copy = _load(path)
    if [(day, state) for day, state, _ in days] == list(wanted.items()):
        return copy
    starts = accumulate((rows for *_, rows in days), initial=0)
    held = {
        day: (state, copy.slice(start, rows))
        for (day, state, rows), start in zip(days, starts, strict=False)
    }
    if due := [day for day, state in wanted.items() if held.get(day, ("",))[0] != state]:
        held |= {day: (wanted[day], table) for day, table in zip(due, read(due), strict=True)}
        days = [(day, held[day][0], len(held[day][1])) for day in sorted(held)]
        copy = _joined([held[day][1] for day, *_ in days])
        # A reader may lack the right to write here.
        with suppress(BessError):
            write_atomically(path, _packed(days, copy))
    return copy if len(held) == len(wanted) else _joined([held[day][1] for day in wanted])


def _joined(tables: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(tables, how="diagonal_relaxed", rechunk=True)


def _packed(days: _Days, table: pl.DataFrame) -> bytes:
    arrow, sink = table.to_arrow(compat_level=pl.CompatLevel.newest()), pa.BufferOutputStream()
    listing = json.dumps(days).encode()
    sink.write(listing + b" " * (-(_CHECKSUM + len(listing) + 1) % _ALIGNED) + b"\n")
    with pa.ipc.new_stream(sink, arrow.schema) as stream:
        stream.write_table(arrow)
    content = memoryview(sink.getvalue())
    return xxhash.xxh3_128_digest(content) + content


def _load(path: Path) -> tuple[_Days, pl.DataFrame]:
    with suppress(OSError), pa.memory_map(str(path)) as file:
        checksum, content = file.read(_CHECKSUM), file.read_buffer()
        if checksum == xxhash.xxh3_128_digest(memoryview(content)):
            listing = content[: min(len(content), 2**13)].to_pybytes().partition(b"\n")[0]
            table = pa.ipc.open_stream(content[len(listing) + 1 :]).read_all()
            return json.loads(listing), pl.DataFrame(table)
    return [], pl.DataFrame()
