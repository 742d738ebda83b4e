"""What each export file has given one group, and what it has still to give."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from pipelines.assets import Asset
from pipelines.historian.files.export import Export, Version, mark_of
from pipelines.historian.files.foreign import ForeignFiles
from pipelines.historian.files.router import Extent
from pipelines.storage.store import Store


@dataclass
class Withdrawal:
    """Events that an earlier version of a file gave, to be removed as the new one is stored."""

    days: list[str]
    tags: int
    first_us: int
    last_us: int


@dataclass
class Record:
    version: Version
    settings: str
    days: list[str] = field(default_factory=list)
    cell_days: list[str] = field(default_factory=list)
    tags: int = 0
    first_us: int = 0
    last_us: int = 0
    millivolts: bool = False
    todo: list[str] = field(default_factory=list)
    withdrawal: Withdrawal | None = None
    content: str = ""
    """A digest of the bytes. `version` is the one they were first read with, and ranks the file."""
    seen: Version | None = None
    """The version on disk, where that has changed and the bytes have not."""
    units: dict[str, str] = field(default_factory=dict)
    """The site's unit for each signal that the file states one for, when it was read."""

    @property
    def is_foreign(self) -> bool:
        return not (self.tags or self.todo)

    def overlaps(self, other: "Record | Withdrawal") -> bool:
        return bool(self.tags & other.tags) and (
            self.first_us <= other.last_us and other.first_us <= self.last_us
        )

    def redo(self, days: set[str]) -> None:
        self.todo = sorted({*self.todo, *days})


class Ledger:
    """Work is marked as due before it starts, and as done only after, so a crash repeats it."""

    def __init__(self, store: Store, group: int, settings: str, units: dict[str, str]) -> None:
        self._units = units
        self._store, self._name, self._settings = store, f"ingest/files/{Asset(group)}", settings
        saved = store.read_json(self._name) or {}
        self.files = {name: _record(row) for name, row in saved.get("files", {}).items()}
        self.foreign = ForeignFiles(saved.get("foreign", {}), settings)
        """A file that is in `files` goes by its record there."""
        current = saved.get("settings") == settings
        self.signals: set[str] = set(saved["signals"] if current else ())
        """The signals that some file holds, for any group."""
        self.strangers: list[str] = saved["strangers"] if current else []
        """Some names in the files that are not the site's, for hints."""
        self.numbered: list[str] = saved.get("numbered", []) if current else []
        """The names in the files that show how tags are numbered."""
        self.dirty = False

    def not_foreign(self, exports: Sequence[Export]) -> list[Export]:
        files, foreign = self.files, self.foreign.current
        return [e for e in exports if e.content not in foreign or e.name in files]

    def is_current(self, name: str, content: str) -> bool:
        if (record := self.files.get(name)) is None:
            return content in self.foreign.current
        if (record.content, record.settings) != (content, self._settings):
            return False
        return all(self._units.get(signal, "") == unit for signal, unit in record.units.items())

    def recognise(self, name: str, content: str, seen: Version) -> None:
        """Note a known file's version on disk, and its digest if the record is without one."""
        if record := self.files.get(name):
            last_seen = record.seen or record.version
            if not record.content and last_seen == seen:
                record.content, self.dirty = content, True
            elif record.content == content and last_seen != seen:
                record.seen, self.dirty = seen, True

    def forget_others(self, names: set[str], contents: dict[str, str]) -> None:
        """Drop the foreign files that are not among these names, and these contents by mark."""
        self.dirty |= self.foreign.follow(contents)
        for name in self.files.keys() - names:
            if self.files[name].is_foreign:
                del self.files[name]
                self.dirty = True

    def enter(self, name: str, version: Version, extent: Extent) -> Record:
        """Record a new or changed file, with all its days due."""
        days, cell_days = sorted(extent.days), sorted(extent.cell_days)
        record = Record(version, self._settings, days, cell_days, extent.tags)
        record.first_us, record.last_us = extent.first_us, extent.last_us
        record.redo({*days, *cell_days})
        old = self.files.get(name)
        if old and (withdrawal := _withdrawal(old, record)):
            record.withdrawal = withdrawal
            record.redo(set(withdrawal.days))
        self.files[name], self.dirty = record, True
        return record

    def prepare_withdrawal(self, name: str) -> Withdrawal | None:
        """What other files gave in the withdrawn time goes too, so they must give it again.

        Save the ledger before anything is withdrawn.
        """
        if withdrawal := self.files[name].withdrawal:
            for other_name, other in self.files.items():
                if other_name != name and other.overlaps(withdrawal):
                    other.redo(set(other.days) & set(withdrawal.days))
            self.dirty = True
        return withdrawal

    def save(self) -> None:
        if self.dirty:
            files, foreign, read = {}, {}, set()
            for name, record in self.files.items():
                mark = mark_of(name, record.seen or record.version)
                if is_read := record.settings == self._settings:
                    read.add(mark)
                if is_read and record.is_foreign and record.content:
                    foreign[mark] = record.content
                else:
                    files[name] = _row(record)
            found = {
                "signals": sorted(self.signals),
                "strangers": self.strangers,
                "numbered": self.numbered,
            }
            content: dict[str, object] = {"settings": self._settings, **found, "files": files}
            content["foreign"] = self.foreign.saved(foreign, read)
            # Indenting takes five times as long, and a plant may have thousands of files.
            self._store.write_json(self._name, content, indent=None)
            self.dirty = False


def _withdrawal(old: Record, new: Record) -> Withdrawal | None:
    if not old.days or not new.days:
        return None
    if old.version == new.version:
        # The same bytes read under other settings: the times may all have moved.
        return Withdrawal(old.days, old.tags & new.tags, old.first_us, old.last_us)
    days = sorted(set(old.days) & set(new.days))
    # An export of "the last N hours", written over its forerunner, corrects only what it repeats.
    rolling = new.first_us > old.first_us and new.last_us > old.last_us
    first_us = new.first_us if rolling else old.first_us
    return Withdrawal(days, old.tags, first_us, old.last_us) if days else None


def _row(record: Record) -> dict[str, object]:
    row = {key: value for key, value in vars(record).items() if value}
    if not record.days:
        row.pop("first_us", None)
    return {**row, "withdrawal": vars(record.withdrawal)} if record.withdrawal else row


def _record(row: dict) -> Record:
    withdrawal = Withdrawal(**row["withdrawal"]) if "withdrawal" in row else None
    versions = {key: tuple(row[key]) for key in ("version", "seen") if key in row}
    return Record(**{**row, **versions, "withdrawal": withdrawal})
