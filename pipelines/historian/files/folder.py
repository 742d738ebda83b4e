"""Finding a site's export files, and reading one."""

from concurrent.futures import Executor
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

from pipelines.errors import InputError
from pipelines.historian.files.from_parquet import read_parquet_export
from pipelines.historian.files.from_text import read_text_export
from pipelines.historian.files.intake import Intake
from pipelines.historian.files.ledger import Ledger, Version
from pipelines.reading.grid import is_parquet
from pipelines.site import Site
from pipelines.storage.store import quick_digest

SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PACKED = (".gz", ".zip", ".7z", ".bz2", ".xz", ".zst")
_PIECE_BYTES = 2**20


class Export(NamedTuple):
    """Exports sort by age, and the newer wins where two differ."""

    version: Version
    name: str
    path: Path
    content: str = ""
    """A digest of the bytes, once `identify` has given it."""
    seen: Version = (0, 0)
    """The version on disk. `version` is then the one that these bytes had when first read."""


def find_exports(site: Site, workdir_root: Path | None = None) -> tuple[list[Export], list[str]]:
    """The files at or below `historian.path`, oldest first, and warnings."""
    root = site.historian.path
    if root is None or not root.exists():
        raise InputError(f"{root}: no such file or folder (historian.path in {site.file}).")
    typed = [source.path for source in (site.capacity_tests, site.events) if source]
    typed += filter(None, [site.historian.tags.table])
    ours = [workdir_root / name for name in ("store", "published")] if workdir_root else []
    is_ours = cache(lambda folder: any(map(folder.resolve().is_relative_to, ours)))
    exports, warnings = [], []
    for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
        relative = path.relative_to(root) if root.is_dir() else Path(path.name)
        hidden = any(part.startswith((".", "~$")) for part in relative.parts)
        if hidden or path in typed or path.is_dir():
            continue
        if path.suffix.lower() in _PACKED:
            warnings.append(f"{path}: passed over; unpack it to have it read.")
        elif path == root or path.suffix.lower() in SUFFIXES:
            if is_ours(path.parent):
                continue
            try:
                status = path.stat()
            except OSError as error:
                raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
            if status.st_size:
                exports.append(
                    Export((status.st_mtime_ns, status.st_size), relative.as_posix(), path)
                )
            else:
                warnings.append(f"{path}: the file is empty.")
    return sorted(exports), warnings


def identify(exports: list[Export], ledgers: list[Ledger], pool: Executor) -> list[Export]:
    """The exports with their content, oldest first. A touched or copied one keeps its age."""
    records = [item for ledger in ledgers for item in ledger.files.items()]
    contents = {(name, r.seen or r.version): r.content for name, r in records if r.content}
    ages: dict[str | tuple[str, int], Version] = {}
    for name, record in sorted(records, key=lambda item: item[1].version, reverse=True):
        # Where a ledger holds no digest, name and size are all there is to go by.
        ages[record.content or (name, record.version[1])] = record.version

    def identified(export: Export) -> Export:
        version, name, path = export[:3]
        content = contents.get((name, version)) or _digest(path)
        age = ages.get((name, version[1])) or ages.get(content) or version
        return Export(age, name, path, content, version)

    return sorted(pool.map(identified, exports))


def _digest(path: Path) -> str:
    try:
        with path.open("rb", buffering=0) as file:
            return quick_digest(iter(partial(file.read, _PIECE_BYTES), b""))
    except OSError:
        # Reading it will say why, once the other files are stored.
        return "unreadable"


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
