"""Publications: one folder each under published/, and `latest`, a relative link to the newest.

A folder is written under a hidden name and renamed when whole; then one rename moves the link.
"""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

from pipelines.errors import BessError
from pipelines.storage.atomic import write_atomically

LATEST = "latest"
MANIFEST = "manifest.json"
_NAME = re.compile(r"(\d{4}-\d\d-\d\d)_(\d+)")
_DRAFT, _NEXT, _RETIRED = ".draft", ".next", ".retired"


def publications(root: Path) -> list[Path]:
    """All publications, by as-of day and then in the order in which they were made."""
    named = [(_NAME.fullmatch(path.name), path) for path in root.glob("*_*")]
    return [path for *_, path in sorted((m[1], int(m[2]), path) for m, path in named if m)]


def holds(folder: Path, stamp: str) -> bool:
    """Whether a folder is the publication with this stamp, with every file as it was written."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return manifest["stamp"] == stamp and all(
            hashlib.sha256((folder / name).read_bytes()).hexdigest() == checksum
            for name, checksum in manifest["sha256"].items()
        )
    except (OSError, ValueError, KeyError, TypeError):
        return False


def find_publication(root: Path, as_of: date, stamp: str) -> Path | None:
    """The day's last publication, if it is this one: a crash may have left it unlinked."""
    return next((path for path in _of_day(root, as_of)[-1:] if holds(path, stamp)), None)


def write_publication(
    root: Path, as_of: date, stamp: str, files: Mapping[str, bytes], about: Mapping[str, object]
) -> Path:
    number = max((int(path.name[11:]) for path in _of_day(root, as_of)), default=0) + 1
    draft, names = root / _DRAFT, sorted(files)

    def write(name: str) -> str:
        write_atomically(draft / name, files[name])
        return hashlib.sha256(files[name]).hexdigest()

    _remove(draft)
    try:
        # One file is summed up while the disk takes another.
        with ThreadPoolExecutor(3) as pool:
            checksums = dict(zip(names, pool.map(write, names), strict=True))
        manifest = {**about, "as_of": str(as_of), "stamp": stamp, "sha256": checksums}
        write_atomically(draft / MANIFEST, json.dumps(manifest, indent=1).encode())
    except BessError:
        _remove(draft)
        raise
    _sync(draft)
    return draft.rename(root / f"{as_of}_{number:02}")


def point_latest(root: Path, folder: Path) -> None:
    latest, pointer = root / LATEST, root / _NEXT
    sweep(root)
    try:
        pointer.symlink_to(folder.name, target_is_directory=True)
    except OSError:
        # Some file systems have no links.
        shutil.copytree(folder, pointer)
    if latest.exists() and not (latest.is_symlink() and pointer.is_symlink()):
        # A copy of the work directory may have turned the link into a folder, which no rename
        # can replace. For an instant there is then no `latest`, but never part of one.
        latest.rename(root / _RETIRED)
    pointer.replace(latest)
    _sync(root)
    sweep(root)


def prune(root: Path, keep: int) -> None:
    """Delete all but the last `keep` publications and the one that `latest` shows."""
    for folder in publications(root)[:-keep]:
        if folder.resolve() != (root / LATEST).resolve():
            _remove(folder.rename(root / _RETIRED))


def sweep(root: Path) -> None:
    """Remove what an interrupted run left behind."""
    for name in (_DRAFT, _NEXT, _RETIRED):
        _remove(root / name)


def _of_day(root: Path, as_of: date) -> list[Path]:
    return [path for path in publications(root) if path.name.startswith(str(as_of))]


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """Make a folder's entries survive a power cut."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
