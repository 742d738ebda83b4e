"""Finding a site's export files, and reading one."""

from pathlib import Path
from typing import NamedTuple

from pipelines.errors import InputError
from pipelines.historian.exports.from_parquet import read_parquet_export
from pipelines.historian.exports.from_text import read_text_export
from pipelines.historian.exports.intake import Intake
from pipelines.historian.exports.ledger import Version
from pipelines.historian.exports.router import Router
from pipelines.reading.grid import is_parquet
from pipelines.site import Site

SUFFIXES = (".parquet", ".pq", ".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_PACKED = (".gz", ".zip", ".7z", ".bz2", ".xz", ".zst")


class Export(NamedTuple):
    """Exports sort by age, and the newer wins where two differ."""

    version: Version
    name: str
    path: Path


def find_exports(site: Site, workdir_root: Path | None = None) -> tuple[list[Export], list[str]]:
    """The files at or below `historian.path`, oldest first, and warnings."""
    root = site.historian.path
    if root is None or not root.exists():
        raise InputError(f"{root}: no such file or folder (historian.path in {site.file}).")
    typed = [source.path for source in (site.capacity_tests, site.events) if source]
    exports, warnings = [], []
    for path in sorted(root.rglob("*")) if root.is_dir() else [root]:
        relative = path.relative_to(root) if root.is_dir() else Path(path.name)
        hidden = any(part.startswith((".", "~$")) for part in relative.parts)
        if hidden or path in typed or path.is_dir():
            continue
        if path.suffix.lower() in _PACKED:
            warnings.append(f"{path}: passed over; unpack it to have it read.")
        elif path == root or path.suffix.lower() in SUFFIXES:
            if workdir_root and path.parent.resolve().is_relative_to(workdir_root / "store"):
                continue
            if workdir_root and path.parent.resolve().is_relative_to(workdir_root / "published"):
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


def read_export(path: Path, router: Router) -> list[str]:
    """Send a file's events to the router, and return warnings."""
    intake = Intake(router)
    (read_parquet_export if is_parquet(path) else read_text_export)(path, intake)
    notes = intake.finish()
    if not router.signals:
        notes.append("passed over; it holds no values of the site's tags.")
    return [f"{path}: {note}" for note in notes]


def no_exports(site: Site) -> InputError:
    return InputError(
        f"{site.historian.path}: there is no Parquet, CSV or Excel file with data here "
        f"(historian.path in {site.file})."
    )
