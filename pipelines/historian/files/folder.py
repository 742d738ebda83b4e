"""Finding a site's export files, and reading one."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

from pipelines.errors import InputError
from pipelines.historian.files.export import Export, Version, mark_of
from pipelines.historian.files.from_parquet import read_parquet_export
from pipelines.historian.files.from_text import read_text_export
from pipelines.historian.files.intake import Intake
from pipelines.historian.files.ledger import Ledger
from pipelines.reading.grid import is_parquet
from pipelines.site import Site
from pipelines.storage.store import quick_digest

SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PACKED = (".gz", ".zip", ".7z", ".bz2", ".xz", ".zst")
_HIDDEN = (".", "~$")
_PIECE_BYTES = 2**20


def find_exports(site: Site, workdir_root: Path | None = None) -> tuple[list[Export], list[str]]:
    """The files at or below `historian.path`, oldest first, and warnings."""
    root = site.historian.path
    if root is None or not root.exists():
        raise InputError(f"{root}: no such file or folder (historian.path in {site.file}).")
    sources = [source.path for source in (site.capacity_tests, site.events) if source]
    typed = {str(path) for path in (*sources, site.historian.tags.table) if path}
    ours = [workdir_root / name for name in ("store", "published")] if workdir_root else []
    exports, warnings = [], []
    for name, location in _files_below(root, ours) if root.is_dir() else [(root.name, str(root))]:
        if location in typed:
            continue
        if name.lower().endswith(_PACKED):
            warnings.append(f"{location}: passed over; unpack it to have it read.")
        elif name.lower().endswith(SUFFIXES) or location == str(root):
            try:
                status = os.stat(location)  # noqa: PTH116 (a Path would double the cost)
            except OSError as error:
                raise InputError(f"{location}: cannot be read: {error.strerror}.") from None
            if status.st_size:
                exports.append(Export((status.st_mtime_ns, status.st_size), name, location))
            else:
                warnings.append(f"{location}: the file is empty.")
    return sorted(exports), sorted(warnings)


def _files_below(root: Path, ours: list[Path]) -> Iterator[tuple[str, str]]:
    """The name below `root` and the path of each file that is neither hidden nor in `ours`."""
    for place, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(_HIDDEN)]
        if any(map((folder := Path(place)).resolve().is_relative_to, ours)):
            folders.clear()
            continue
        within = "".join(f"{part}/" for part in folder.relative_to(root).parts)
        before = str(folder / "_")[:-1]
        yield from ((within + n, before + n) for n in names if not n.startswith(_HIDDEN))


def identify(exports: list[Export], ledgers: list[Ledger], pool: Executor) -> list[Export]:
    """The exports with their content, oldest first. A touched or copied one keeps its age."""
    records = [item for ledger in ledgers for item in ledger.files.items()]
    contents: dict[str, str] = {}
    for ledger in ledgers:
        contents |= ledger.foreign.contents
    contents |= {mark_of(name, r.seen or r.version): r.content for name, r in records if r.content}
    ages: dict[str | tuple[str, int], Version] = {}
    for name, record in sorted(records, key=lambda item: item[1].version, reverse=True):
        # Where a ledger holds no digest, name and size are all there is to go by.
        ages[record.content or (name, record.version[1])] = record.version
    marks = [mark_of(export.name, export.version) for export in exports]
    new = {mark: e.path for mark, e in zip(marks, exports, strict=True) if mark not in contents}
    contents |= zip(new, pool.map(_digest, new.values()), strict=True)

    def identified(export: Export, mark: str) -> Export:
        version, name, location = export[:3]
        age = ages.get((name, version[1])) or ages.get(contents[mark]) or version
        return Export(age, name, location, contents[mark], version, mark)

    return sorted(map(identified, exports, marks))


def _digest(path: Path) -> str:
    try:
        with path.open("rb", buffering=0) as file:
            return quick_digest(iter(partial(file.read, _PIECE_BYTES), b""))
    except OSError:
        # Reading it will say why, once the other files are stored.
        return f"unreadable-{mark_of(str(path), (0, 0))}"


def read_export(path: Path, intake: Intake) -> list[str]:
    """Send a file's events to the intake's router, and return warnings."""
    (read_parquet_export if is_parquet(path) else read_text_export)(path, intake)
    notes = intake.finish()
    if not intake.router.signals:
        notes.append("passed over; it holds no values of the site's tags.")
    return [f"{path}: {note}" for note in notes]


def no_exports(site: Site) -> InputError:
    return InputError(
        f"{site.historian.path}: there is no Parquet, CSV or Excel file with data here "
        f"(historian.path in {site.file})."
    )
