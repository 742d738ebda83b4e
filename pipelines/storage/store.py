"""Parquet tables on any fsspec file system.

Each table carries a stamp in its footer: a digest of what it was made from. A stage compares
stamps to find the work that is new, so no separate ledger can disagree with the files.

Only "not found" means absent, and only bytes that arrived whole can be damaged. Any other failure
stops the run and changes nothing. fsspec's `exists` and `find` swallow errors, so are not trusted.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import date
from functools import lru_cache
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash

from pipelines.errors import BessError, InputError
from pipelines.scope import EVERYTHING, Partition, Scope
from pipelines.storage.atomic import write_atomically
from pipelines.storage.file_states import States, file_states, remembers_folders, states_digest
from pipelines.storage.month_copies import through_copy
from pipelines.storage.stamp_field import STAMP_KEY, stamp_at_end

SMALL_TABLE = {"use_dictionary": False, "write_statistics": False, "compression": "snappy"}
"""How a small table is written. Dictionaries and starting Zstandard would be most of the work."""

_SMALL_BYTES = 2**17
_READERS = 2
_PARTITION = re.compile(r"(\d{4}-\d\d-\d\d)/G(\d+)")
_DAY, _FILE = re.compile(r"\d{4}-\d\d-\d\d"), re.compile(r"/G(\d+)[^/]*\.parquet")


def digest(*parts: object) -> str:
    """A short, stable digest of bytes and of anything JSON can spell."""
    state = hashlib.sha256()
    for part in parts:
        if not isinstance(part, bytes | memoryview):
            part = json.dumps(part, sort_keys=True, default=str).encode()
        state.update(part)
        state.update(b"\0")
    return state.hexdigest()[:20]


def quick_digest(pieces: Iterable[bytes | memoryview]) -> str:
    """A digest of the joined pieces, ten times as quick. It shows change, but not forgery."""
    state = xxhash.xxh3_128()
    for piece in pieces:
        state.update(piece)
    return state.hexdigest()[:20]


def digest_stamps(stamps: Mapping[Partition, str | None]) -> str:
    return digest([(day.toordinal(), group, stamp) for (day, group), stamp in stamps.items()])


def stamp_in(metadata: Mapping[bytes, bytes] | None) -> str:
    """The stamp in a table's metadata."""
    return (metadata or {}).get(STAMP_KEY.encode(), b"").decode()


class StoredDay(NamedTuple):
    """One day of a dataset in a local store."""

    name: str
    partitions: tuple[Partition, ...]
    state: str
    """It changes with what the disk says of any of their files."""


@lru_cache(2**12)
def _partitions(day: str, groups: tuple[int, ...]) -> tuple[Partition, ...]:
    """All datasets share them."""
    return tuple(Partition(date.fromisoformat(day), group) for group in groups)


@lru_cache(2**14)
def _stored_day(folder: str, states: States, wanted: tuple[int, ...] | None) -> StoredDay:
    """The wanted groups among a day's files. A run asks for the same ones dozens of times."""
    name, start = folder[-10:], len(folder)
    places = _groups_in(tuple([state[0][start:] for state in states]), wanted)
    partitions = _partitions(name, tuple([group for group, _ in places]))
    return StoredDay(name, partitions, states_digest([states[n] for _, n in places]))


@lru_cache(256)
def _groups_in(names: tuple[str, ...], wanted: tuple[int, ...] | None) -> list[tuple[int, int]]:
    """Each wanted group among a day's files, in order, with the place of its last file."""
    places = {int(m[1]): n for n, m in enumerate(map(_FILE.fullmatch, names)) if m}
    return sorted(pair for pair in places.items() if wanted is None or pair[0] in wanted)


def _read_local(path: str) -> pa.Buffer:
    with pa.OSFile(path) as file:
        return file.read_buffer()


def _local_files(folder: str) -> Iterator[str]:
    try:
        with os.scandir(folder) as listing:
            entries = list(listing)
    except FileNotFoundError:
        return
    for entry in entries:
        path = f"{folder}/{entry.name}"
        yield from _local_files(path) if entry.is_dir() else [path]


def _remote_files(fs: fsspec.AbstractFileSystem, folder: str) -> Iterator[str]:
    if fs.async_impl and hasattr(fs, "split_path"):
        # Object stores list a whole prefix in one call, and raise what goes wrong in it.
        yield from fs.find(folder)
        return
    try:
        entries = fs.ls(folder, detail=True)
    except FileNotFoundError:
        return
    for entry in entries:
        path = entry["name"].rstrip("/")
        if entry["type"] != "directory":
            yield path
        elif path != folder:
            yield from _remote_files(fs, path)


class Store:
    """Tables and small JSON documents by name. Cheap to send to a Dask worker."""

    def __init__(self, url: str, cache: Path | None = None) -> None:
        """`cache` is a folder for monthly copies of the small datasets that are read whole."""
        self.url, self.cache = url, cache
        try:
            self.fs, self.root = fsspec.core.url_to_fs(url, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"store.url {url}: {error}") from error
        self.local = "file" in self.fs.protocol

    def path(self, name: str, suffix: str = ".parquet") -> str:
        return f"{self.root}/{name}{suffix}"

    def exists(self, name: str) -> bool:
        with self._reaching(), suppress(FileNotFoundError):
            self.fs.info(self.path(name))
            return True
        return False

    def write(self, name: str, table: pl.DataFrame | pa.Table, stamp: str = "", **how: Any) -> None:
        """Store a table atomically. `how` goes to `pyarrow.parquet.write_table`."""
        arrow = table.to_arrow() if isinstance(table, pl.DataFrame) else table
        sink = pa.BufferOutputStream()
        if not how and arrow.get_total_buffer_size() < _SMALL_BYTES:
            how = SMALL_TABLE
        pq.write_table(
            arrow.replace_schema_metadata({STAMP_KEY: stamp}),
            sink,
            **{"compression": "zstd", "write_page_checksum": True, **how},
        )
        self._put(self.path(name), memoryview(sink.getvalue()))

    def write_packed(
        self,
        name: str,
        pack: Callable[[dict[str, str]], memoryview],
        stamp: str,
        *,
        spare: bool = False,
    ) -> None:
        """Store the Parquet file that `pack` makes with the metadata that it is given.

        A power cut may damage a `spare` table, so its readers must do without it.
        """
        self._put(self.path(name), pack({STAMP_KEY: stamp}), spare)

    def read_packed(self, name: str) -> memoryview:
        """The bytes of a table that must exist, unchecked."""
        with self._reaching():
            return memoryview(self._fetch(self.path(name)))

    def read(self, name: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Read a table that must exist."""
        return pl.DataFrame(self._read_arrow(name, columns))

    def _read_arrow(self, name: str, columns: Sequence[str] | None) -> pa.Table:
        if columns is None:
            with self.opened_bare(name) as reader:
                return reader.read_all(use_threads=False)
        with self.opened(name) as file:
            return file.read(columns=columns, use_threads=False)

    def read_if_present(
        self, name: str, columns: Sequence[str] | None = None
    ) -> pl.DataFrame | None:
        return self.read(name, columns) if self.exists(name) else None

    @contextmanager
    def opened(self, name: str) -> Iterator[pq.ParquetFile]:
        """Open a table. A damaged one is moved aside, so that the next run makes it again."""
        with self._content(name) as content:
            yield pq.ParquetFile(content, page_checksum_verification=True)

    @contextmanager
    def opened_bare(self, name: str) -> Iterator[pq.ParquetReader]:
        """As `opened`, without the Python work that each of hundreds of columns would cost."""
        with self._content(name) as content:
            reader = pq.ParquetReader()
            reader.open(content, page_checksum_verification=True)
            yield reader

    @contextmanager
    def _content(self, name: str) -> Iterator[pa.NativeFile]:
        path = self.path(name)
        with self._reaching():
            content = self._fetch(path)
        try:
            yield pa.BufferReader(content)
        except (pa.ArrowInvalid, OSError) as error:
            self._confirm_whole(path, content)
            raise self.set_aside(name, error) from error

    def _fetch(self, path: str) -> pa.Buffer:
        # Arrow's allocator reuses its memory, where bytes would take fresh pages every time.
        return _read_local(path) if self.local else pa.py_buffer(self.fs.cat_file(path))

    def _confirm_whole(self, path: str, content: pa.Buffer) -> None:
        """Raise unless bytes that do not parse are truly what is stored."""
        with self._reaching():
            if len(content) != self.fs.size(path) or not content.equals(self._fetch(path)):
                raise OSError(f"{path} did not arrive whole. It was left as it is; run again.")

    def stamp(self, name: str) -> str | None:
        """The table's stamp, or None if there is no such table."""
        if self.local and (found := stamp_at_end(self.path(name))) is not None:
            return found
        footer = self.footer(name)
        return None if footer is None else stamp_in(footer.metadata)

    def footer(self, name: str) -> pq.FileMetaData | None:
        """What a table says of itself, without its data; None if there is no such table."""
        path = self.path(name)
        try:
            with pa.OSFile(path) if self.local else self.fs.open(path, block_size=65536) as file:
                (reader := pq.ParquetReader()).open(file)
                return reader.metadata
        except FileNotFoundError:
            return None
        # Fetching and parsing are one step above. Done apart, they show which of them failed.
        except Exception:
            with self._content(name) as content:
                return pq.read_metadata(content)

    def set_aside(self, name: str, cause: Exception) -> BessError:
        """Move a damaged table out of the way, and return the error to raise."""
        kept = self.path(name, ".damaged")
        with self._reaching():
            self.fs.mv(self.path(name), kept)
        return BessError(
            f"{self.path(name)} is damaged ({str(cause).splitlines()[0]}). It was moved to "
            f"{kept}; run again to rebuild it."
        )

    def size(self, name: str) -> int:
        """A table's size in bytes."""
        with self._reaching():
            return int(self.fs.size(self.path(name)))

    def remove(self, name: str) -> None:
        if self.exists(name):
            with self._reaching():
                self.fs.rm_file(self.path(name))

    def names(self, folder: str) -> list[str]:
        """The names of all tables below a folder, sorted."""
        top = f"{self.root}/{folder}".rstrip("/")
        with self._reaching():
            paths = list(_local_files(top) if self.local else _remote_files(self.fs, top))
        start = len(self.root) + 1
        return sorted(p[start:].removesuffix(".parquet") for p in paths if p.endswith(".parquet"))

    def partitions(self, dataset: str, scope: Scope = EVERYTHING) -> list[Partition]:
        """The stored partitions of a dataset, by day and then group."""
        if self.local and (scope.start or remembers_folders()):
            # Only the days in scope are listed, and most of those have been already.
            return [each for day in self.days(dataset, scope) for each in day.partitions]
        matches = filter(None, map(_PARTITION.search, self.names(dataset)))
        found = {Partition(date.fromisoformat(m[1]), int(m[2])) for m in matches}
        return sorted(p for p in found if scope.has_day(p.day) and scope.has_group(p.group))

    def days(self, dataset: str, scope: Scope = EVERYTHING) -> list[StoredDay]:
        """In a local store, the days that have a partition in scope, in order."""
        top, groups = f"{self.root}/{dataset}", scope.groups and tuple(scope.groups)
        first, last = str(scope.start or date.min), str(scope.end or date.max)
        with self._reaching():
            try:
                names = sorted(filter(_DAY.fullmatch, os.listdir(top)))  # noqa: PTH208
            except FileNotFoundError:
                return []
            folders = (f"{top}/{name}" for name in names if first <= name <= last)
            days = [_stored_day(folder, file_states(folder), groups) for folder in folders]
        return [day for day in days if day.partitions]

    def stamps(self, dataset: str, scope: Scope = EVERYTHING) -> dict[Partition, str | None]:
        """The stamp of each partition of a dataset, in order."""

        def read(partitions: Sequence[Partition]) -> pl.DataFrame:
            stamps = [self.stamp(partition.table(dataset)) for partition in partitions]
            return pl.DataFrame({"stamp": stamps}, {"stamp": str})

        partitions, months = self._by_month(dataset, scope, "stamps", read)
        stamps = (stamp for month in months for stamp in month["stamp"].to_list())
        return dict(zip(partitions, stamps, strict=True))

    def read_dataset(
        self, dataset: str, scope: Scope = EVERYTHING, columns: Sequence[str] | None = None
    ) -> pl.DataFrame | None:
        """All partitions of a small dataset as one frame, or None if there are none."""

        def read(partitions: Sequence[Partition]) -> pl.DataFrame:
            tables = (self._read_arrow(each.table(dataset), columns) for each in partitions)
            alike = (pa.concat_tables(run) for _, run in groupby(tables, attrgetter("schema")))
            frames = (pl.DataFrame(table.combine_chunks()) for table in alike)
            return pl.concat(frames, how="diagonal_relaxed")

        months = self._by_month(dataset, scope, digest(columns), read)[1]
        return pl.concat(months, how="diagonal_relaxed") if months else None

    def _by_month(
        self,
        dataset: str,
        scope: Scope,
        view: str,
        read: Callable[[Sequence[Partition]], pl.DataFrame],
    ) -> tuple[list[Partition], list[pl.DataFrame]]:
        """The partitions, and what `read` makes of them. An unchanged day is not read again."""
        if self.cache is None or not self.local:
            partitions = self.partitions(dataset, scope)
            return partitions, [read(partitions)] if partitions else []
        days, months = {day.name: day for day in self.days(dataset, scope)}, []

        def read_days(names: Sequence[str]) -> list[pl.DataFrame]:
            # Arrow needs no GIL for most of it.
            with ThreadPoolExecutor(_READERS) as pool:
                return list(pool.map(read, [days[name].partitions for name in names]))

        for month, within in groupby(days.values(), lambda day: day.name[:7]):
            path = self.cache / "months" / dataset / f"{view}-{month}.copy"
            months.append(through_copy(path, {day.name: day.state for day in within}, read_days))
        return [each for day in days.values() for each in day.partitions], months

    def write_json(self, name: str, value: object, indent: int | None = 1) -> None:
        self._put(self.path(name, ".json"), json.dumps(value, indent=indent, default=str).encode())

    def read_json(self, name: str) -> Any:
        """A stored document, or None if there is none."""
        path = self.path(name, ".json")
        with self._reaching():
            try:
                content = self._fetch(path)
            except FileNotFoundError:
                return None
        try:
            return json.loads(content.to_pybytes())
        except ValueError as error:
            self._confirm_whole(path, content)
            raise BessError(f"{path} is damaged ({error}). Restore it from a backup.") from error

    def _put(self, path: str, content: bytes | memoryview, spare: bool = False) -> None:
        if self.local:
            write_atomically(Path(path), content, spare=spare)
        else:
            # An object store shows an object only once its upload is complete.
            with self._reaching():
                self.fs.pipe_file(path, bytes(content))

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        # Each fsspec driver raises the classes of its own client library.
        except Exception as error:
            raise BessError(f"The store at {self.url} cannot be used: {error}") from error
