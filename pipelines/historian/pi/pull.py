"""Bringing the store up to date with a PI server."""

from datetime import UTC, date, datetime
from itertools import groupby

import numpy as np

from pipelines.assets import Asset
from pipelines.cells import store as cell_store
from pipelines.cells.writer import CellWriter
from pipelines.errors import BessError, InputError
from pipelines.historian.channels import CELLS, Channels
from pipelines.historian.events import DAY_US, day_of, start_us
from pipelines.historian.pi.auth import Credentials
from pipelines.historian.pi.bookmark import Bookmark
from pipelines.historian.pi.client import PiClient
from pipelines.historian.pi.points import Catalogue, Point, find_server
from pipelines.historian.pi.recorded import Reader
from pipelines.historian.stored import DATASET, Tally, read_samples, write_samples
from pipelines.historian.units import CELLS_IN_MILLIVOLTS, MillivoltWatch, convert, known_unit
from pipelines.progress import track
from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.store import Store, digest


def pull(site: Site, store: Store, scope: Scope, credentials: Credentials | None = None) -> Tally:
    """Read the days that are new, lost or recent; with `scope.start`, all the days in scope."""
    tally, channels = Tally(), Channels(site)
    with PiClient(site, credentials) as client:
        catalogue = Catalogue(client, find_server(client), channels)
        groups = list(filter(scope.has_group, site.plant.group_numbers))
        points = {group: catalogue.cached(store, group) for group in groups}
        signals, tally.warnings = catalogue.check_found([p for g in groups for p in points[g]])
        missing = [c for group in groups for c in catalogue.missing(group, points[group])]
        names = [channels.name(c) for c in missing if channels.signal(c) in signals]
        tally.note_missing(names, f"the PI server {catalogue.server.name}")
        pulls = [_GroupPull(catalogue, store, g, points[g], scope, tally) for g in groups]
        for one in pulls:
            one.run()
    # Only now, or resuming would read the groups that were finished all over again.
    for one in pulls:
        one.bookmark.unfinished = None
        one.bookmark.save()
    return tally


class _GroupPull:
    def __init__(
        self,
        catalogue: Catalogue,
        store: Store,
        group: int,
        points: list[Point],
        scope: Scope,
        tally: Tally,
    ) -> None:
        self.catalogue, self.channels, self.site = (
            catalogue,
            catalogue.channels,
            catalogue.client.site,
        )
        self.store, self.group, self.scope, self.tally = store, group, scope, tally
        self.points, self.reader = points, Reader(catalogue.client)
        # Cell voltages are converted as they are stored, so their unit is part of what was pulled.
        identity = digest(catalogue.identity, self.site.historian.units.cell_voltage_v)
        self.bookmark = Bookmark(store, group, identity)
        today = datetime.now(UTC).date()
        first = scope.start or self.site.historian.start or self.site.plant.commissioned
        self.days = range(first.toordinal(), min(scope.end or today, today).toordinal() + 1)
        self.refreshed = False

    @property
    def rack_points(self) -> list[Point]:
        return [point for point in self.points if point.channel < self.channels.first_cell]

    def run(self) -> None:
        if not self.rack_points or not self.days:
            return
        bookmark = self.bookmark
        self._mark_due()
        bookmark.save()
        due = [day for day in self.days if day not in bookmark.pulled]
        next_with_data = 0
        for day in track(due, f"Pulling {Asset(self.group)}", len(due)):
            # One question skips an empty stretch, however long.
            if day > next_with_data and day - 1 not in bookmark.stored:
                next_with_data = self._next_with_data(day)
            bookmark.pulled.add(day)
            if day >= next_with_data:
                self._pull_day(date.fromordinal(day))
                bookmark.save()
        bookmark.save()

    def _mark_due(self) -> None:
        bookmark, everywhere = self.bookmark, Scope(groups=(self.group,))
        for dataset, days in ((DATASET, bookmark.stored), (cell_store.INDEX, bookmark.with_cells)):
            present = {p.day.toordinal() for p in self.store.partitions(dataset, everywhere)}
            bookmark.pulled -= days - present
        if self.scope.start:
            asked = f"{self.scope.start}/{self.scope.end}"
            if bookmark.unfinished != asked:
                bookmark.pulled -= set(self.days)
            bookmark.unfinished = asked
            return
        if not bookmark.watermarks:
            bookmark.pulled.clear()
            return
        newest = day_of(max(bookmark.watermarks.values())).toordinal()
        again = newest - self.site.historian.overlap_days
        again = min([again, *self._days_of_recovered_tags(again)])
        bookmark.pulled = {day for day in bookmark.pulled if day < again}

    def _days_of_recovered_tags(self, before: int) -> list[int]:
        """Where tags that had fallen behind or failed now have events that were never read."""
        bookmark = self.bookmark
        since = {p: bookmark.watermarks.get(p.name, 0) + 1 for p in self.rack_points}
        since |= {p: bookmark.failed[p.name] for p in self.points if p.name in bookmark.failed}
        first_us, last_us = _start_us(self.days[0]), _start_us(min(before, self.days.stop)) - 1
        found = []
        for time_us, pairs in groupby(
            sorted((t, p) for p, t in since.items()), lambda pair: pair[0]
        ):
            if max(time_us, first_us) < last_us:
                points = [point for _, point in pairs]
                found += self.reader.nearest(points, max(time_us, first_us), last_us)
        still = self.reader.failed
        self._warn_of_failures()
        bookmark.failed = {name: t for name, t in bookmark.failed.items() if name in still}
        self.reader.failed = {}
        return [day_of(time_us).toordinal() for time_us in found]

    def _next_with_data(self, day: int) -> int:
        times = self.reader.nearest(self.rack_points, _start_us(day), _start_us(self.days.stop))
        if self.reader.failed and self._after_failures(date.fromordinal(day)):
            return self._next_with_data(day)
        return day_of(min(times)).toordinal() if times else self.days.stop

    def _pull_day(self, day: date) -> None:
        self._pull_racks(Partition(day, self.group))
        self._pull_cells(Partition(day, self.group))
        if self.reader.failed and self._after_failures(day):
            self._pull_day(day)

    def _pull_racks(self, partition: Partition) -> None:
        start = start_us(partition.day)
        before = self.store.stamp(partition.table(DATASET))
        tags = read_samples(self.store, partition) if before else {}
        for point, events in self.reader.recorded(self.rack_points, start, start + DAY_US):
            key = self.channels.key(point.channel)
            self.tally.values += len(events.values)
            if not len(events.values) and key not in tags:
                continue
            newest = int(events.time_us.max(initial=self.bookmark.watermarks.get(point.name, 0)))
            self.bookmark.watermarks[point.name] = newest
            # An archive that is offline or rolled off answers with nothing, or with No Data.
            had_values = key in tags and np.isfinite(tags[key].values).any()
            if had_values and not np.isfinite(events.values).any():
                self.tally.warnings.append(
                    f"{Asset(self.group)} on {partition.day}: PI no longer has good values for "
                    "some tags. The stored ones are kept."
                )
            elif len(events.values):
                unit = known_unit(key[1], point.units) or ""
                tags[key] = events._replace(step=point.step, unit=unit)
        if tags:
            self.tally.note(partition, before, write_samples(self.store, partition, tags))
            self.bookmark.stored.add(partition.day.toordinal())

    def _pull_cells(self, partition: Partition) -> None:
        channels, site, start = self.channels, self.site, start_us(partition.day)
        points = [point for point in self.points if point.channel >= channels.first_cell]
        if not points or cell_store.is_pruned(self.store, partition):
            return
        watch = MillivoltWatch(site.cell.nominal_v)
        with CellWriter(site, self.store) as writer:
            pulled = self.reader.recorded(points, start, start + DAY_US)
            for rack, cells in groupby(pulled, lambda pair: channels.rack(pair[0].channel)):
                for point, (time_us, values, _, _) in cells:
                    unit = site.historian.units.cell_voltage_v or known_unit(CELLS, point.units)
                    volts = convert(values, CELLS, unit)
                    watch.see(volts)
                    places = np.full(len(volts), channels.cell(point.channel))
                    writer.add_events(rack, places, time_us, volts)
                    self.tally.values += len(volts)
                writer.flush()
        if watch.alarmed:
            raise InputError(f"{site.file}: in {Asset(self.group)}, {CELLS_IN_MILLIVOLTS}")
        self.tally.cells |= writer.changed
        if cell_store.has_cells(self.store, partition):
            self.bookmark.with_cells.add(partition.day.toordinal())

    def _after_failures(self, day: date) -> bool:
        """Deal with points that could not be read; True if the same should be asked again."""
        failed = self.reader.failed
        if not self.refreshed:
            # A point that was deleted and made again has a new WebId.
            self.refreshed = True
            fresh = self.catalogue.cached(self.store, self.group, refresh=True)
            if fresh != self.points:
                self.points, self.reader.failed = fresh, {}
                return True
        if all(point.name in failed for point in self.rack_points):
            first = next(iter(failed.values()))
            raise BessError(f"No tag of {Asset(self.group)} could be read. {first}")
        self._warn_of_failures()
        for name in failed:
            self.bookmark.failed[name] = min(self.bookmark.failed.get(name, 2**62), start_us(day))
        self.reader.failed = {}
        return False

    def _warn_of_failures(self) -> None:
        for name, error in self.reader.failed.items():
            self.tally.warnings.append(f"The tag {name} cannot be read and is left out. {error}")


def _start_us(ordinal: int) -> int:
    return start_us(date.fromordinal(ordinal))
