"""Telling cheaply whether local files have changed, from what the file system says of them."""

import os
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path

FileState = tuple[str, int, int, int, int]

# A folder that changed this recently could change again within the same tick of its clock.
_TICK_NS = 3_000_000_000
_Seen = dict[str, tuple[FileState, list[FileState]]]
_remembered: ContextVar[tuple[str, _Seen] | None] = ContextVar("folders", default=None)


@contextmanager
def remembering_folders(root: str) -> Iterator[None]:
    """Within this block, a folder below `root` is looked through again only if it has changed.

    That holds for a store, whose files are never written in place.
    """
    token = _remembered.set((f"{root}/", {}))
    try:
        yield
    finally:
        _remembered.reset(token)


def remembers_folders() -> bool:
    return _remembered.get() is not None


def file_states(path: str | Path, skip: Collection[str] = ()) -> Iterator[FileState]:
    """The path, inode, size and times of a file or of each one below a folder, but for `skip`.

    The time of the inode's last change cannot be set back, as a restored backup sets the other.
    """
    (root, seen), path = _remembered.get() or ("", {}), str(path)
    if not root or not path.startswith(root):
        return _look_through(path, skip)
    try:
        now = _state(path, os.stat(path))  # noqa: PTH116 (a Path would double the cost)
    except FileNotFoundError:
        return iter(())
    if path in seen and seen[path][0] == now:
        return iter(seen[path][1])
    is_still, others = time.time_ns() - now[-1] > _TICK_NS, list[str]()
    states = list(_look_through(path, skip, others))
    if is_still and not others:
        seen[path] = now, states
    return iter(states)


def _look_through(
    path: str | Path, skip: Collection[str], others: list[str] | None = None
) -> Iterator[FileState]:
    """`others` gets the entries that are folders or are skipped."""
    try:
        with os.scandir(path) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except FileNotFoundError:
        return
    except NotADirectoryError:
        yield _state(str(path), Path(path).stat())
        return
    for entry in entries:
        if (skipped := entry.path in skip) or entry.is_dir():
            if others is not None:
                others.append(entry.path)
            yield from () if skipped else file_states(entry.path, skip)
            continue
        try:
            yield _state(entry.path, entry.stat())
        except FileNotFoundError:
            continue


def _state(path: str, status: os.stat_result) -> FileState:
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def code_state() -> list[FileState]:
    """The product's own files, so that nothing is remembered across an upgrade."""
    root = Path(__file__).parents[2]
    folders = (root / name for name in ("pipelines", "validation", "models"))
    return [s for folder in folders for s in file_states(folder) if "__pycache__" not in s[0]]
