"""Sending a file's events, once they are in UTC, to the spool or the cell store.

Here and in the readers, NaN means that nothing was recorded and infinity means a bad state.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise

import numpy as np

from models.series import Floats, Ints
from pipelines.historian.files.spool import Spool
from pipelines.samples.cell_writer import CellWriter
from pipelines.samples.channels import CELLS, UNKNOWN, Channels
from pipelines.samples.coded_columns import CodedColumns
from pipelines.samples.events import DAY_US, day_of
from pipelines.samples.units import MillivoltWatch, convert
from pipelines.scope import Partition

Columns = Sequence[Floats] | Floats | CodedColumns
"""The values of several tags, or one array with a row for each."""

BAD = np.inf
_STRANGERS = 300
_WATCHED_ROWS = 50_000
# Ledgers store these bits, so a new signal goes at the end.
_BIT_ORDER = (
    *("rack_current_a", "rack_mean_cell_voltage_v", "rack_voltage_v", "rack_temperature_c"),
    *("rack_soc_pct", CELLS, "rack_max_cell_voltage_v", "rack_min_cell_voltage_v"),
    "rack_bms_soh_pct",
)
_BITS_PER_RACK = 6
_MOST_RACKS = 99


def tag_bit(rack: int, signal: str) -> int:
    """One bit for each tag of a group, and one for all the cells of a rack."""
    page, place = divmod(_BIT_ORDER.index(signal), _BITS_PER_RACK)
    return 1 << ((page * _MOST_RACKS + rack - 1) * _BITS_PER_RACK + place)


@dataclass
class Extent:
    """What a file holds for one group."""

    days: set[str] = field(default_factory=set)
    cell_days: set[str] = field(default_factory=set)
    tags: int = 0
    first_us: int = 2**62
    last_us: int = 0


@dataclass
class Repeats:
    """Rows that have the time of the same tag's row before, which they displace."""

    rows: int = 0
    repeated: int = 0
    differing: int = 0
    whole_minutes: bool = True

    def see(self, time_us: Ints, columns: Sequence[Floats]) -> None:
        same = time_us[1:] == time_us[:-1]
        self.rows += len(time_us) * len(columns)
        for values in columns if same.any() else ():
            self.repeated += int(same.sum())
            self.differing += int((same & (values[1:] != values[:-1])).sum())
            self.whole_minutes &= not (time_us % 60_000_000).any()

    def notes(self) -> list[str]:
        # A historian may record both sides of a step at one instant.
        if not self.differing or 10 * self.repeated < self.rows:
            return []
        lost = "seconds" if self.whole_minutes else "fractions of a second"
        return [
            f"{self.repeated / self.rows:.0%} of the rows share their time with the same tag's row "
            f"before, and only the last of each is kept. If the times lost their {lost}, as they "
            "do when a spreadsheet saves a CSV file, export it again."
        ]


class Router:
    def __init__(
        self,
        channels: Channels,
        groups: set[int],
        wanted: Callable[[Partition], bool],
        spool: Spool,
        cells: CellWriter,
    ) -> None:
        self.channels, self.spool = channels, spool
        self.extents: dict[int, Extent] = defaultdict(Extent)
        self.signals: set[str] = set()
        self.strangers: set[str] = set()
        self.millivolts = MillivoltWatch(channels.site.cell.nominal_v)
        self.count = 0
        self.repeats = Repeats()
        self._groups, self._wanted, self._cells = groups, wanted, cells
        self._reads_all_groups = groups.issuperset(channels.site.plant.group_numbers)
        self._looked_up: dict[str, int] = {}

    def look_up(self, names: Sequence[str | None]) -> Ints:
        """Channels for tag names; UNKNOWN for other tags and for groups that are not being read."""
        known = self._looked_up
        if new := [name for name in names if name and name not in known]:
            self._meet(new)
        return np.array([known.get(name or "", UNKNOWN) for name in names], np.int32)

    @property
    def names(self) -> list[str]:
        """Every name that has been looked up."""
        return list(self._looked_up)

    def add_events(self, channel: Ints, time_us: Ints, values: Floats) -> None:
        """Events of any tags, in any order."""
        if not len(channel):
            return
        first_cell = self.channels.first_cell
        per_rack = self.channels.site.plant.cells_per_rack
        lane = channel
        if channel.max() >= first_cell:
            racks = first_cell + (channel - first_cell) // per_rack
            lane = np.where(channel < first_cell, channel, racks)
        for rows in _grouped(lane):
            some = channel[rows]
            if some[0] >= first_cell:
                self._add_cells(some, time_us[rows], values[rows])
            elif some[0] != UNKNOWN:
                self._add_tags([int(some[0])], time_us[rows], [values[rows]])

    def add_columns(self, channels: Ints, time_us: Ints, columns: Columns) -> None:
        """Tags that share their timestamps."""
        of_racks = np.flatnonzero(channels < self.channels.first_cell).tolist()
        tags = ((int(channels[n]), columns[n]) for n in of_racks)
        is_full = isinstance(columns, np.ndarray) and bool(of_racks) and not np.isnan(columns).any()
        for has_holes, some in groupby(tags, lambda tag: not is_full and np.isnan(tag[1]).any()):
            own, values = zip(*some, strict=True)
            if not has_holes:
                self._add_tags(own, time_us, values)
                continue
            for channel, column in zip(own, values, strict=True):
                recorded = ~np.isnan(column)
                self._add_tags([channel], time_us[recorded], [column[recorded]])
        racks, places = np.divmod(
            channels - self.channels.first_cell, self.channels.site.plant.cells_per_rack
        )
        for number in dict.fromkeys(racks[racks >= 0].tolist()):
            cells = np.flatnonzero(racks == number)
            first = int(channels[cells[0]])
            self.repeats.see(time_us, [columns[cells[0]]])
            for rows in self._cell_rows(first, time_us):
                volts, times = self._block(columns, cells, rows), time_us[rows]
                self.count += len(volts) * len(times)
                for n in range(0, len(volts), len(volts) // 8 + 1):
                    self.millivolts.see(volts[n])
                self._cells.add_block(self.channels.rack(first), places[cells], times, volts)

    def _block(self, columns: Columns, cells: Ints, rows: slice | Ints) -> Columns:
        """Those rows of those columns, in volts."""
        unit = self.channels.site.historian.units.cell_voltage_v
        if isinstance(columns, CodedColumns):
            return replace(columns.part(cells, rows), values=convert(columns.values, CELLS, unit))
        return [convert(columns[n][rows], CELLS, unit) for n in cells.tolist()]

    def _meet(self, names: list[str]) -> None:
        channels = self.channels
        found = dict(zip(names, channels.find_all(names), strict=True))
        ours = set(found.values())
        if UNKNOWN in ours:
            ours.remove(UNKNOWN)
            for name, channel in found.items():
                if channel == UNKNOWN and len(self.strangers) < _STRANGERS:
                    self.strangers.add(name[:100])
        self.signals.update(map(channels.signal, ours))
        if not self._reads_all_groups:
            found = {n: c if c in ours and self._is_read(c) else UNKNOWN for n, c in found.items()}
        self._looked_up |= found

    def _is_read(self, channel: int) -> bool:
        fed = channel, *self.channels.copies.get(channel, ())
        return any(self.channels.rack(one).group in self._groups for one in fed)

    def _add_tags(self, channels: Sequence[int], time_us: Ints, columns: Sequence[Floats]) -> None:
        """Rack tags that have a value at each of these times."""
        if not len(time_us):
            return
        self.count += len(time_us) * len(columns)
        self.repeats.see(time_us, columns)
        first_us, last_us = int(time_us.min()), int(time_us.max())
        fed: dict[int, list[tuple[int, Floats]]] = defaultdict(list)
        for channel, values in zip(channels, columns, strict=True):
            for one in (channel, *self.channels.copies.get(channel, ())):
                fed[self.channels.rack(one).group].append((one, values))
        days = [(rows, time_us[rows]) for rows in _by_day(time_us, first_us, last_us)]
        for group, tags in fed.items():
            extent = self.extents[group]
            extent.first_us = min(extent.first_us, first_us)
            extent.last_us = max(extent.last_us, last_us)
            for one, _ in tags:
                extent.tags |= tag_bit(*self.channels.key(one))
            for rows, times in days:
                partition = Partition(day_of(times[0]), group)
                extent.days.add(partition.day.isoformat())
                for one, values in tags if self._wanted(partition) else ():
                    self.spool.add(partition, one, times, values[rows])

    def _add_cells(self, channel: Ints, time_us: Ints, values: Floats) -> None:
        rack = self.channels.rack(int(channel[0]))
        places = (channel - self.channels.first_cell) % self.channels.site.plant.cells_per_rack
        one = np.flatnonzero(channel[:_WATCHED_ROWS] == channel[0])
        self.repeats.see(time_us[one], [values[one]])
        for rows in self._cell_rows(int(channel[0]), time_us):
            self._cells.add_events(rack, places[rows], time_us[rows], self._volts(values[rows]))

    def _cell_rows(self, channel: int, time_us: Ints) -> Iterator[slice | Ints]:
        """The rows of each wanted day."""
        if not len(time_us):
            return
        group = self.channels.rack(channel).group
        self.extents[group].tags |= tag_bit(*self.channels.key(channel))
        for rows in _by_day(time_us, int(time_us.min()), int(time_us.max())):
            day = day_of(time_us[rows][0])
            self.extents[group].cell_days.add(day.isoformat())
            if self._wanted(Partition(day, group)):
                yield rows

    def _volts(self, values: Floats) -> Floats:
        self.count += values.size
        volts = convert(values, CELLS, self.channels.site.historian.units.cell_voltage_v)
        self.millivolts.see(volts)
        return volts


def _by_day(time_us: Ints, first_us: int, last_us: int) -> list[slice | Ints]:
    if first_us // DAY_US == last_us // DAY_US:
        return [slice(None)]
    return _grouped(time_us // DAY_US)


def _grouped(keys: Ints) -> list[slice | Ints]:
    """Rows that share a key, in file order. Long runs need no sorting and no copy."""
    changes = np.flatnonzero(keys[1:] != keys[:-1]) + 1
    if len(changes) <= len(keys) // 200:
        return [slice(a, b) for a, b in pairwise([0, *changes.tolist(), len(keys)])]
    # NumPy sorts 16-bit keys by radix, in linear time.
    small = keys - keys.min()
    order = np.argsort(small.astype(np.uint16) if small.max() < 2**16 else small, kind="stable")
    ends = np.cumsum(np.bincount(small))
    return [order[a:b] for a, b in pairwise([0, *np.unique(ends).tolist()])]
