"""Bringing the store up to date with a folder of exports."""

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field
from datetime import date
from functools import lru_cache, partial

from pipelines.compute.cluster import expect_work
from pipelines.compute.progress import counting
from pipelines.errors import InputError
from pipelines.historian.files.export import Export, Version
from pipelines.historian.files.folder import find_exports, identify, no_exports, read_export
from pipelines.historian.files.intake import Intake
from pipelines.historian.files.ledger import Ledger, Withdrawal
from pipelines.historian.files.router import Router, tag_bit
from pipelines.historian.files.spool import Spool
from pipelines.historian.files.turns import Turn, take_turns
from pipelines.samples.cell_writer import CellWriter
from pipelines.samples.cells import Unlisted
from pipelines.samples.channels import CELLS, Channels
from pipelines.samples.events import Events
from pipelines.samples.stored import Tally, read_samples, write_samples
from pipelines.samples.units import CELLS_IN_MILLIVOLTS
from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.storage.store import digest
from pipelines.storage.tables import CELL_INDEX, SAMPLES
from pipelines.workdir import Workdir

_READER_VERSION = 1
_SAVE_EVERY_S = 20.0
_SHOWN_ERRORS = 5
# Each holds a file's samples, which is up to half a gigabyte.
_MOST_READERS = 6
# Some work while the others wait for the disk.
_WRITERS = 3


@dataclass
class _Read:
    router: Router
    due: dict[int, set[str] | None]
    units: dict[str, str]
    warnings: list[str]


@dataclass
class _Writing:
    """A file that has been read, and whose partitions are being stored."""

    export: Export
    spool: Spool
    rivals: set[tuple[Version, str]] = field(default_factory=set)
    """The age and name of each file that overlaps it."""
    days: dict[int, list[str]] = field(default_factory=dict)
    jobs: dict[Partition, Future[tuple[str | None, str, int]]] = field(default_factory=dict)


def load_exports(site: Site, workdir: Workdir, scope: Scope, newest: int = 0) -> Tally:
    """Store what is new in the site's files, or in only the `newest` of them.

    A bad file is reported after the others are stored.
    """
    with ThreadPoolExecutor(_WRITERS) as pool:
        return _Load(site, workdir, scope, pool).run(newest)


class _Load:
    def __init__(
        self, site: Site, workdir: Workdir, scope: Scope, pool: ThreadPoolExecutor
    ) -> None:
        self.site, self.workdir, self.scope, self.pool = site, workdir, scope, pool
        self.store, self.channels, self.tally = workdir.store, Channels(site), Tally()
        historian = site.historian
        settings = digest(
            _READER_VERSION,
            self.channels.identity,
            site.plant.model_dump(exclude={"commissioned"}),
            historian.timezone or site.timezone,
            [historian.date_order, historian.decimal, historian.units.cell_voltage_v],
            *filter(None, [historian.quality]),
        )
        groups = filter(scope.has_group, site.plant.group_numbers)
        units = historian.units.model_dump(exclude_none=True)
        self.ledgers = {group: Ledger(self.store, group, settings, units) for group in groups}
        self.concerning: dict[Ledger, list[Export]] = {}
        self.failed: dict[str, InputError] = {}
        self.saved_at = time.monotonic()
        self.writing: _Writing | None = None
        self.unlisted = Unlisted()
        # The files mostly hold the same names, and so do the groups' ledgers.
        self.telling = lru_cache(4)(self.channels.telling_names)
        self.written, self.context = 0, copy_context()

    def run(self, newest: int) -> Tally:
        exports, self.tally.warnings = find_exports(self.site, self.workdir.root)
        exports = exports[-newest:]
        if not self.ledgers:
            return self.tally
        if not exports and not any(
            one.files or one.foreign.current for one in self.ledgers.values()
        ):
            raise no_exports(self.site)
        exports = identify(exports, list(self.ledgers.values()), self.pool)
        names, contents = {e.name for e in exports}, {e.mark: e.content for e in exports}
        for ledger in self.ledgers.values():
            self.concerning[ledger] = ledger.not_foreign(exports)
            for export in self.concerning[ledger]:
                ledger.recognise(export.name, export.content, export.seen)
            if exports and not newest:
                ledger.forget_others(names, contents)
        self._mark_lost_partitions(names)
        # A corrected file can make an overlapping one due again.
        while due := self._due():
            with counting("Reading exports", len(due)) as advance:
                # One more than the cores, as a reader also waits for the disk and for its turn.
                readers = min((os.cpu_count() or 1) + 1, _MOST_READERS)
                take_turns(partial(self._take, advance), due, readers)
            self._finish()
        self._save()
        if self.failed:
            errors = [str(error) for error in self.failed.values()]
            more = [f"... and {len(errors) - _SHOWN_ERRORS} more."] * (len(errors) > _SHOWN_ERRORS)
            raise InputError("\n".join(errors[:_SHOWN_ERRORS] + more))
        if exports:
            self._check_tags()
        return self.tally

    def _mark_lost_partitions(self, present: set[str]) -> None:
        stored, cells = (
            {(p.day.isoformat(), p.group) for p in self.store.partitions(dataset, self.scope)}
            for dataset in (SAMPLES, CELL_INDEX)
        )
        for group, ledger in self.ledgers.items():
            for name in present & ledger.files.keys():
                record = ledger.files[name]
                lost = {day for day in record.days if (day, group) not in stored}
                lost |= {day for day in record.cell_days if (day, group) not in cells}
                if lost := set(self._in_scope(list(lost - set(record.todo)))):
                    record.redo(lost)
                    ledger.dirty = True
        self._save()

    def _in_scope(self, days: list[str]) -> list[str]:
        return [day for day in days if self.scope.has_day(date.fromisoformat(day))]

    def _due(self) -> list[Export]:
        """The files that any group needs, oldest first."""
        return sorted(
            {
                export
                for ledger, exports in self.concerning.items()
                for export in exports
                if self._days_due(ledger, export) != set() and export.name not in self.failed
            }
        )

    def _groups_due(self, export: Export) -> dict[int, set[str] | None]:
        due = {group: self._days_due(ledger, export) for group, ledger in self.ledgers.items()}
        return {group: days for group, days in due.items() if days != set()}

    def _days_due(self, ledger: Ledger, export: Export) -> set[str] | None:
        """Those that a group needs of a file; None for all in scope."""
        if not ledger.is_current(export.name, export.content):
            return None
        record = ledger.files.get(export.name)
        return set(self._in_scope(record.todo)) if record and record.todo else set()

    def _take(self, advance: Callable[[], None], export: Export, turn: Turn) -> None:
        """Decode a file beside others, and enter it in the ledgers after all older ones."""
        try:
            read = self._read(export, turn)
        except InputError as error:
            turn.wait()
            self.failed[export.name] = error
        else:
            turn.wait()
            self.tally.warnings += read.warnings
            self.tally.values += read.router.count
            self._finish()
            self.writing = self._start(export, read)
        advance()

    def _read(self, export: Export, turn: Turn) -> _Read:
        # What a known file has still to give depends on the files before it.
        if known := any(export.name in ledger.files for ledger in self.ledgers.values()):
            turn.wait()
        due = self._groups_due(export)

        def wanted(partition: Partition) -> bool:
            days = due.get(partition.group, set())
            return self.scope.has_day(partition.day) if days is None else str(partition.day) in days

        spool, replace = Spool(self.workdir.root / "scratch"), known and self._sole_source(export)
        try:
            cells = CellWriter(
                self.site, self.store, replace=replace, when_full=turn.wait, unlisted=self.unlisted
            )
            router = Router(self.channels, set(due), wanted, spool, cells)
            intake = Intake(router)
            warnings = read_export(export.path, intake)
            turn.claim(cells.rack_days)
            cells.write_racks()
        except BaseException:
            spool.close()
            raise
        return _Read(router, due, intake.units.relied_on, warnings)

    def _sole_source(self, export: Export) -> bool:
        """Whether the file is unchanged, and no other has given cell voltages for its rack-days."""
        for ledger in self.ledgers.values():
            own = ledger.files.get(export.name)
            if own is None and ledger.foreign.has_been(export.mark, export.content):
                continue
            if own is None or own.content != export.content:
                return False
            if own.cell_days and any(
                other is not own and other.tags & own.tags and {*other.cell_days} & {*own.cell_days}
                for other in ledger.files.values()
            ):
                return False
        return True

    def _start(self, export: Export, read: _Read) -> _Writing:
        router, writing = read.router, _Writing(export, read.router.spool)
        numbered = self.telling(tuple(router.names))
        for group, due in read.due.items():
            ledger = self.ledgers[group]
            if due is None:
                record = ledger.enter(export.name, export.version, router.extents[group])
                record.content, record.units = export.content, read.units
                record.seen = export.seen if export.seen != export.version else None
                record.millivolts = router.millivolts.alarmed
                ledger.numbered = self.telling((*ledger.numbered, *numbered))
                ledger.signals |= router.signals
                ledger.strangers = sorted({*ledger.strangers, *router.strangers})[:300]
            record = ledger.files[export.name]
            if withdrawal := ledger.prepare_withdrawal(export.name):
                self._save()
            writing.days[group] = self._in_scope(record.todo) if due is None else sorted(due)
            rivals = {
                (other.version, name): other
                for name, other in (ledger.files.items() if record.days else ())
                if name != export.name and other.overlaps(record)
            }
            newer = [other for age, other in rivals.items() if age > export[:2]]
            writing.rivals |= rivals.keys()
            for day in writing.days[group]:
                withdrawn = withdrawal if withdrawal and day in withdrawal.days else None
                if day in record.days or withdrawn:
                    partition = Partition(date.fromisoformat(day), group)
                    wins = not any(day in other.days and day not in other.todo for other in newer)
                    job = self.pool.submit(self._merge, partition, router.spool, withdrawn, wins)
                    writing.jobs[partition] = job
        return writing

    def _merge(
        self, partition: Partition, spool: Spool, withdrawal: Withdrawal | None, wins: bool
    ) -> tuple[str | None, str, int]:
        """Store one partition. Returns its stamps before and after, and the number of conflicts."""
        before = self.store.stamp(partition.table(SAMPLES))
        tags = read_samples(self.store, partition) if before else {}
        for key, old in tags.items():
            if withdrawal and withdrawal.tags & tag_bit(*key):
                outside = (old.time_us < withdrawal.first_us) | (old.time_us > withdrawal.last_us)
                tags[key] = old.where(outside)
        conflicts = 0
        for channel, new in spool.take(partition).items():
            key = self.channels.key(channel)
            held: Events | None = tags.get(key)
            if held is not None and len(held.time_us):
                conflicts += new.differences(held)
                new = new.over(held) if wins else held.over(new)
            tags[key] = new
        return before, write_samples(self.store, partition, tags), conflicts

    def _finish(self) -> None:
        writing, self.writing = self.writing, None
        if writing is None:
            return
        conflicts = 0
        for partition, job in writing.jobs.items():
            before, after, differing = job.result()
            self.tally.note(partition, before, after)
            conflicts += differing
        writing.spool.close()
        self.written += len(writing.jobs)
        self.context.run(expect_work, self.site, self.written)
        if conflicts:
            names = [name for _, name in sorted({*writing.rivals, writing.export[:2]})]
            order = " over ".join(reversed(names[-_SHOWN_ERRORS:]))
            self.tally.warnings.append(
                f"{writing.export.path}: {conflicts:,} values differ from another file's for the "
                f"same tag and time. Those of the newer file are kept: {order}."
            )
        for group, days in writing.days.items():
            record, self.ledgers[group].dirty = self.ledgers[group].files[writing.export.name], True
            record.todo = sorted(set(record.todo) - set(days))
            if record.withdrawal:
                record.withdrawal.days = sorted(set(record.withdrawal.days) - set(days))
                record.withdrawal = record.withdrawal if record.withdrawal.days else None
        if time.monotonic() - self.saved_at > _SAVE_EVERY_S:
            self._save()

    def _save(self) -> None:
        self.tally.cells |= self.unlisted.list_in(self.store)
        for ledger in self.ledgers.values():
            ledger.save()
        self.saved_at = time.monotonic()

    def _check_tags(self) -> None:
        ledgers = list(self.ledgers.values())
        found = set().union(*(ledger.signals for ledger in ledgers))
        source = str(self.site.historian.path)
        empty = not any(record.tags for one in ledgers for record in one.files.values())
        if empty and not found and not ledgers[0].strangers:
            raise no_exports(self.site)
        self.tally.warnings += self.channels.check_numbering(ledgers[0].numbered, source)
        self.tally.warnings += self.channels.check_found(found, ledgers[0].strangers, source)
        missing = []
        for group, ledger in self.ledgers.items():
            held = 0
            for record in ledger.files.values():
                held |= record.tags
            for channel in self.channels.of_groups([group], sorted(found - {CELLS})):
                if not held & tag_bit(*self.channels.key(channel)):
                    missing.append(self.channels.name(channel))
        self.tally.note_missing(missing, source)
        cells = [(n, r) for one in ledgers for n, r in one.files.items() if r.cell_days]
        wrong = [name for name, record in cells if record.millivolts]
        if wrong and len(wrong) == len(cells):
            raise InputError(f"{self.site.file}: {CELLS_IN_MILLIVOLTS}")
        if wrong:
            self.tally.warnings.append(f"{source}: in {wrong[0]}, cell voltages are in millivolts.")
