"""Cell voltages on their way into the store, in any order and in bounded memory."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache, partial
from typing import Self

import numpy as np
from numba import njit
from numpy.typing import ArrayLike, NDArray

from models.cells.voltages import ABSENT, BAD, CellVoltages, Millivolts
from models.series import EPOCH, Floats, Ints
from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.samples import cells as cell_store
from pipelines.samples.cells import DAY_S, Unlisted
from pipelines.samples.coded_columns import CodedColumns
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.storage.store import Store

BUFFER_BYTES = 256 * 2**20
# A rack's day is held whole: at this size and 1 s, 700 MB.
MAX_CELLS_PER_RACK = 4000
_US = 1_000_000
_MOST_MV = 32_767


@dataclass(frozen=True)
class _Piece:
    """Events, or a block if `millivolts` has a row for each of `cells`."""

    second: NDArray[np.int32]
    cells: NDArray[np.int32]
    millivolts: Millivolts
    beneath: bool = False

    @property
    def size(self) -> int:
        return self.second.nbytes + self.cells.nbytes + self.millivolts.nbytes


class CellWriter:
    """Merges cell voltages into the store. Everything is stored when the `with` block ends.

    Times are cut to the second and voltages rounded to the millivolt. For one cell and second the
    value added last wins. Adding what is already stored changes nothing, and values for pruned
    days are dropped. The caller holds the locks of the groups that it writes.

    With `replace`, a rack's day holds only what this writer added to it. `when_full` is called
    before a full buffer is written, and may wait for other writers. Writers that share `unlisted`
    end with `write_racks`, and leave the index to its owner.
    """

    def __init__(
        self,
        site: Site,
        store: Store,
        *,
        replace: bool = False,
        buffer_bytes: int = BUFFER_BYTES,
        when_full: Callable[[], None] = lambda: None,
        unlisted: Unlisted | None = None,
    ) -> None:
        if site.historian.tags.cell_voltage_v and site.plant.cells_per_rack > MAX_CELLS_PER_RACK:
            raise InputError(
                f"{site.file}: cell voltages are limited to {MAX_CELLS_PER_RACK:,} cells "
                f"a rack, and [plant] gives {site.plant.cells_per_rack:,}."
            )
        self.changed: set[Partition] = set()
        self._plant, self._store, self._replace = site.plant, store, replace
        self._limit, self._held = buffer_bytes, 0
        self._pieces: dict[tuple[date, Asset], list[_Piece]] = defaultdict(list)
        self._begun: set[tuple[date, Asset]] = set()
        self._unlisted, self._when_full = unlisted or Unlisted(), when_full

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self.flush()

    def add_tag(self, cell: Asset, time_us: Ints, volts: ArrayLike) -> None:
        """Events of one cell. NaN is a bad state."""
        if cell.module is None or cell.cell is None or not self._plant.holds(cell):
            raise ValueError(f"{cell} is not a cell of this plant")
        index = (cell.module - 1) * self._plant.cells_per_module + cell.cell - 1
        self.add_events(Asset(cell.group, cell.rack), np.full(len(time_us), index), time_us, volts)

    def add_events(
        self,
        rack: Asset,
        cells: ArrayLike,
        time_us: Ints,
        volts: ArrayLike,
        *,
        beneath: bool = False,
    ) -> None:
        """Events of a rack's cells, which count from 0, module by module. NaN is a bad state.

        With `beneath`, they count only where nothing else is stored or added.
        """
        numbers, millivolts = np.asarray(cells, np.int32), np.empty(len(time_us), np.int16)
        _to_millivolts(volts, BAD, millivolts)
        for day, kept, second in _by_day(time_us):
            self._hold(day, rack, _Piece(second, numbers[kept], millivolts[kept], beneath))

    def add_block(
        self, rack: Asset, cells: ArrayLike, time_us: Ints, volts: Iterable[ArrayLike]
    ) -> None:
        """One row of `volts` for each of `cells`. NaN is no record, and infinity a bad state."""
        numbers = np.asarray(cells, np.int32)
        millivolts = np.empty((len(numbers), len(time_us)), np.int16)
        if isinstance(volts, CodedColumns):
            _to_millivolts(volts.values, ABSENT, table := np.empty(len(volts.values), np.int16))
            volts.spell_out(table, millivolts)
        else:
            for row, values in zip(millivolts, volts, strict=True):
                _to_millivolts(values, ABSENT, row)
        for day, kept, second in _by_day(time_us):
            self._hold(day, rack, _Piece(second, numbers, millivolts[:, kept]))

    @property
    def rack_days(self) -> set[tuple[date, Asset]]:
        """All that this writer has stored or holds."""
        return self._begun | self._pieces.keys()

    def write_racks(self) -> None:
        """The slow half of `flush`, which writers of other racks or days may do meanwhile."""
        is_pruned = cache(partial(cell_store.is_pruned, self._store))
        for day, rack in sorted(self._pieces):
            if not is_pruned(partition := Partition(day, rack.group)):
                self._unlisted.note(partition, rack.rack or 0, self._merge(day, rack))
        self._pieces.clear()
        self._held = 0

    def flush(self) -> None:
        """Store all that was added."""
        self.write_racks()
        self.changed |= self._unlisted.list_in(self._store)

    def _hold(self, day: date, rack: Asset, piece: _Piece) -> None:
        if not 0 <= piece.cells.min() <= piece.cells.max() < self._plant.cells_per_rack:
            raise ValueError(f"a rack's cells count from 0 to {self._plant.cells_per_rack - 1}")
        self._pieces[day, rack].append(piece)
        self._held += piece.size
        if self._held > self._limit:
            self._when_full()
            self.write_racks()

    def _merge(self, day: date, rack: Asset) -> str:
        pieces, count = self._pieces.pop((day, rack)), self._plant.cells_per_rack
        stored, old = self._store.stamp(cell_store.samples_table(day, rack)), None
        if stored and (not self._replace or (day, rack) in self._begun):
            old = cell_store.read_cells(self._store, self._plant, day, rack)
            second = (old.time_s % DAY_S).astype(np.int32)
            pieces.insert(0, _Piece(second, np.arange(count, dtype=np.int32), old.millivolts))
        self._begun.add((day, rack))
        seconds, millivolts = _overlay(sorted(pieces, key=lambda p: not p.beneath), count)
        merged = CellVoltages(seconds + cell_store.midnight_s(day), millivolts)
        stamp = cell_store.stamp_of(merged)
        # The stored stamp may be of another kind of digest, and the day's indicators rest on it.
        if stored and (stamp == stored or (old is not None and stamp == cell_store.stamp_of(old))):
            return stored
        cell_store.write_cells(self._store, self._plant, day, rack, merged, stamp)
        return stamp


def _to_millivolts(volts: ArrayLike, missing: int, millivolts: Millivolts) -> None:
    values = np.ascontiguousarray(volts, np.float64).view()
    if values.shape != millivolts.shape:
        raise ValueError("there must be one voltage for each time")
    # Read-only and writable arrays would each have the kernel compiled.
    values.flags.writeable = False
    _round(values, missing, millivolts)


# It keeps the GIL: a cell's day takes less time than handing that to another thread.
@njit(cache=True)
def _round(volts: Floats, missing: int, millivolts: Millivolts) -> None:
    for n in range(len(volts)):
        value = np.rint(volts[n] * 1000)
        # A reversed or open sense wire may read a little below zero; that is still a reading.
        known = max(value, 0.0) if abs(value) <= _MOST_MV else BAD
        millivolts[n] = np.int32(missing if np.isnan(value) else known)


def _by_day(time_us: Ints) -> list[tuple[date, slice | Ints, NDArray[np.int32]]]:
    """Each UTC day, where its instants stand, and their seconds after midnight."""
    if not len(time_us):
        return []
    time_s = np.asarray(time_us, np.int64) // _US
    if (day := int(time_s.min()) // DAY_S) == time_s.max() // DAY_S:
        return [(EPOCH + timedelta(day), slice(None), (time_s - day * DAY_S).astype(np.int32))]
    days, second = np.divmod(time_s, DAY_S)
    order = np.argsort(days, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(days[order])) + 1)
    return [(EPOCH + timedelta(int(days[p[0]])), p, second[p].astype(np.int32)) for p in parts]


def _overlay(pieces: list[_Piece], count: int) -> tuple[Ints, Millivolts]:
    first = pieces[0]
    whole = first.millivolts.ndim == 2 and np.array_equal(first.cells, np.arange(count))
    if whole and len(pieces) == 1 and (np.diff(first.second) > 0).all():
        return first.second.astype(np.int64), first.millivolts
    used = np.zeros(DAY_S, bool)
    for piece in pieces:
        used[piece.second] = True
    column = np.cumsum(used) - 1
    millivolts = np.full((count, column[-1] + 1), ABSENT, np.int16)
    for piece in pieces:
        at = column[piece.second]
        if piece.millivolts.ndim == 1:
            millivolts[piece.cells, at] = piece.millivolts
            continue
        _lay_block(millivolts, piece.cells, at, np.ascontiguousarray(piece.millivolts))
    return np.flatnonzero(used), millivolts


@njit(cache=True, nogil=True)
def _lay_block(
    millivolts: Millivolts, cells: NDArray[np.int32], at: Ints, block: Millivolts
) -> None:
    for row in range(len(cells)):
        for n in range(len(at)):
            if block[row, n] != ABSENT:
                millivolts[cells[row], at[n]] = block[row, n]
