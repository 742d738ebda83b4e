"""The store of cell voltages: one Parquet file per rack and day, one 16-bit column per cell.

A small index per group and day lists the files with their stamps, so that finding new work does
not open them. It outlives the files when they are pruned.

The next day's first windows may begin in a day's last hour, so that hour is stored once more, in
one long column: opening hundreds of columns costs as much as decoding hours of them. The copy
is right, missing or seen to be damaged, and nothing needs it to be there.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from functools import lru_cache, partial
from queue import SimpleQueue
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from models.cells.voltages import ABSENT, CellVoltages
from models.series import EPOCH
from pipelines.assets import Asset
from pipelines.errors import BessError, InputError
from pipelines.scope import Partition
from pipelines.site.plant import Plant
from pipelines.storage.store import Store, digest, quick_digest, stamp_in
from pipelines.storage.tables import CELL_INDEX, CELL_LAST_HOUR, CELL_SAMPLES

if TYPE_CHECKING:
    from pipelines.samples.packing import Layout

DAY_S = 86_400
_LAST_HOUR_S = DAY_S - 3600
_ONE_COLUMN: "Layout" = (("int16", ("value",)),)
_PACKED = {
    # Packed differences take 0.8 bytes a sample, and a compressor finds nothing more in them.
    "compression": "none",
    "use_dictionary": False,
    "column_encoding": "DELTA_BINARY_PACKED",
    "write_statistics": False,
}


@dataclass(frozen=True)
class CellIndex:
    """The racks of one group that have cell voltages on one day, with their files' stamps."""

    stamps: Mapping[int, str]
    pruned: bool = False


def midnight_s(day: date) -> int:
    return (day - EPOCH).days * DAY_S


def samples_table(day: date, rack: Asset) -> str:
    return f"{CELL_SAMPLES}/{day}/{rack}"


def last_hour_table(day: date, rack: Asset) -> str:
    return f"{CELL_LAST_HOUR}/{day}/{rack}"


@lru_cache(maxsize=4)
def cell_names(plant: Plant) -> list[str]:
    """M01-C01 and so on, in the order of the rows of `CellVoltages`."""
    modules, cells = range(1, plant.modules_per_rack + 1), range(1, plant.cells_per_module + 1)
    return [f"M{module:02}-C{cell:02}" for module in modules for cell in cells]


def has_cells(store: Store, partition: Partition) -> bool:
    """Whether a group's day needs no ingest: its cell voltages are stored, or were pruned."""
    return store.exists(partition.table(CELL_INDEX))


def is_pruned(store: Store, partition: Partition) -> bool:
    return read_index(store, partition).pruned


def read_index(store: Store, partition: Partition) -> CellIndex:
    if not has_cells(store, partition):
        return CellIndex({})
    with store.opened_bare(partition.table(CELL_INDEX)) as file:
        table = file.read_all(use_threads=False).to_pydict()
    return CellIndex(dict(zip(table["rack"], table["stamp"], strict=True)), any(table["pruned"]))


def write_index(store: Store, partition: Partition, index: CellIndex) -> None:
    rows = [(rack, stamp, index.pruned) for rack, stamp in sorted(index.stamps.items())]
    table = pl.DataFrame(rows, {"rack": int, "stamp": str, "pruned": bool}, orient="row")
    store.write(partition.table(CELL_INDEX), table, digest(sorted(index.stamps.items())))


class Unlisted:
    """Files that are stored and not yet in their index. Threads may share one.

    The index follows the files, so a crash between them is mended by adding the voltages again.
    """

    def __init__(self) -> None:
        self._stamps: SimpleQueue[tuple[Partition, int, str]] = SimpleQueue()

    def note(self, partition: Partition, rack: int, stamp: str) -> None:
        self._stamps.put((partition, rack, stamp))

    def list_in(self, store: Store) -> set[Partition]:
        """Bring the indexes up to date, and return the partitions that have changed."""
        noted: dict[Partition, dict[int, str]] = defaultdict(dict)
        for _ in range(self._stamps.qsize()):
            partition, rack, stamp = self._stamps.get()
            noted[partition][rack] = stamp
        changed = set()
        for partition, stamps in noted.items():
            listed = read_index(store, partition).stamps
            if not stamps.items() <= listed.items():
                write_index(store, partition, CellIndex({**listed, **stamps}))
                changed.add(partition)
        return changed


def stamp_of(cells: CellVoltages) -> str:
    return quick_digest([cells.time_s.data, np.ascontiguousarray(cells.millivolts).data])


def write_cells(
    store: Store, plant: Plant, day: date, rack: Asset, cells: CellVoltages, stamp: str = ""
) -> None:
    """`stamp` is `stamp_of(cells)`, if the caller has that."""
    from pipelines.samples.packing import pack

    name, stamp = samples_table(day, rack), stamp or stamp_of(cells)
    store.remove(last_hour_table(day, rack))
    if len(cells) and cells.millivolts.min() > ABSENT:
        columns = cells.time_s[None], cells.millivolts
        store.write_packed(name, partial(pack, _layout(plant), columns), stamp)
    else:
        store.write(name, _with_holes(plant, cells), stamp, **_PACKED)
    _write_last_hour(store, plant, day, rack, cells)


def _layout(plant: Plant) -> "Layout":
    return ("int64", ("time_s",)), ("int16", tuple(cell_names(plant)))


def _with_holes(plant: Plant, cells: CellVoltages) -> pa.Table:
    absent = cells.millivolts == ABSENT
    columns = [pa.array(cells.time_s)] + [
        pa.array(row, mask=holes if any_hole else None)
        for row, holes, any_hole in zip(cells.millivolts, absent, absent.any(axis=1), strict=True)
    ]
    fields = [
        pa.field(name, column.type, nullable=column.null_count > 0)
        for name, column in zip(["time_s", *cell_names(plant)], columns, strict=True)
    ]
    return pa.table(columns, schema=pa.schema(fields))


def read_evening(store: Store, plant: Plant, day: date, rack: Asset, from_s: float) -> CellVoltages:
    """The end of a rack's stored day, from the instant `from_s`."""
    late = from_s >= midnight_s(day) + _LAST_HOUR_S
    cells = _read_last_hour(store, plant, day, rack) if late else None
    return (cells or read_cells(store, plant, day, rack)).between(from_s, midnight_s(day) + DAY_S)


def read_cells(store: Store, plant: Plant, day: date, rack: Asset) -> CellVoltages:
    """A rack's stored day. A lost or damaged file marks its day for the next ingest."""
    from pipelines.samples.packing import unpack

    name = samples_table(day, rack)
    try:
        if columns := unpack(_layout(plant), store.read_packed(name)):
            return CellVoltages(columns[0][0], columns[1])
        with store.opened_bare(name) as file:
            return _decode(file, plant, store.path(name))
    except BessError as error:
        if store.exists(name):
            raise
        partition = Partition(day, rack.group)
        if not is_pruned(store, partition):
            store.remove(partition.table(CELL_INDEX))
        raise BessError(
            f"The cell voltages of {rack} on {day} are lost; the next run reads them from the "
            f"historian again. {error}"
        ) from error


def _decode(file: pq.ParquetReader, plant: Plant, path: str) -> CellVoltages:
    names, schema = cell_names(plant), file.metadata.schema
    last = schema[len(schema) - 1].name
    if (len(schema) - 1, last) != (len(names), names[-1]):
        raise InputError(
            f"{path} holds the cells {schema[1].name} to {last}, which is not the "
            "layout under [plant] in the site file. Restore the layout, or use a new work "
            "directory."
        )
    time_s = file.read_column(0).to_numpy()
    millivolts = np.empty((len(names), len(time_s)), np.int16)
    # One column at a time stays in the processor's cache, which saves a quarter of the time.
    for number, row in enumerate(millivolts, 1):
        column = file.read_column(number)
        row[:] = (column.fill_null(ABSENT) if column.null_count else column).to_numpy()
    return CellVoltages(time_s, millivolts)


def _write_last_hour(
    store: Store, plant: Plant, day: date, rack: Asset, cells: CellVoltages
) -> None:
    """The seconds into the hour, and then each cell's millivolts. The stamp names the layout."""
    from pipelines.samples.packing import pack

    start_s = midnight_s(day) + _LAST_HOUR_S
    if late := cells.between(start_s, midnight_s(day) + DAY_S):
        values = np.append((late.time_s - start_s).astype(np.int16), late.millivolts)
        packed = partial(pack, _ONE_COLUMN, [values[None]])
        store.write_packed(last_hour_table(day, rack), packed, cell_names(plant)[-1], spare=True)


def _read_last_hour(store: Store, plant: Plant, day: date, rack: Asset) -> CellVoltages | None:
    try:
        with store.opened_bare(last_hour_table(day, rack)) as file:
            if stamp_in(file.metadata.metadata) != cell_names(plant)[-1]:
                return None
            rows = file.read_column(0).to_numpy().reshape(1 + plant.cells_per_rack, -1)
    except BessError:
        return None
    return CellVoltages(midnight_s(day) + _LAST_HOUR_S + rows[0].astype(np.int64), rows[1:])
