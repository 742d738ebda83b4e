"""Telling cheaply whether local files have changed, from what the file system says of them."""

import marshal
import os
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from stat import S_ISDIR

import xxhash

FileState = tuple[str, int, int, int, int]
States = tuple[FileState, ...]

# A folder that changed this recently could change again within the same tick of its clock.
_TICK_NS = 3_000_000_000
_Seen = dict[str, tuple[FileState, States]]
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


def file_states(path: str | Path, skip: Collection[str] = ()) -> States:
    """The path, inode, size and times of a file or of each one below a folder, but for `skip`.

    The time of the inode's last change cannot be set back, as a restored backup sets the other.
    """
    (root, seen), path = _remembered.get() or ("", {}), str(path)
    try:
        now = _state(path, status := os.stat(path))  # noqa: PTH116 (a Path would double the cost)
        if not S_ISDIR(status.st_mode):
            return (now,)
        if path in seen and seen[path][0] == now:
            return seen[path][1]
        is_still = time.time_ns() - now[-1] > _TICK_NS
        states, only_files = _look_through(path, skip)
    except FileNotFoundError:
        return ()
    if root and path.startswith(root) and is_still and only_files:
        seen[path] = now, states
    return states


def states_digest(states: Sequence[FileState]) -> str:
    # Later versions of the format tell apart equal values that are not one object.
    return xxhash.xxh3_64_hexdigest(marshal.dumps(tuple(states), 2))


def _look_through(path: str, skip: Collection[str]) -> tuple[States, bool]:
    """Also whether the folder holds nothing but files."""
    states, only_files = list[FileState](), True
    # A store has tens of thousands of files, and the system would walk the whole path to each.
    folder = os.open(path, os.O_RDONLY)
    try:
        for name in sorted(os.listdir(folder)):  # noqa: PTH208
            try:
                status = os.stat(name, dir_fd=folder)
            except FileNotFoundError:
                continue
            if (own := f"{path}/{name}") in skip or S_ISDIR(status.st_mode):
                only_files = False
                states += () if own in skip else file_states(own, skip)
            else:
                states.append(_state(own, status))
    finally:
        os.close(folder)
    return tuple(states), only_files


def _state(path: str, status: os.stat_result) -> FileState:
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@cache
def code_state() -> list[FileState]:
    """The product's own files, so that nothing is remembered across an upgrade."""
    root = Path(__file__).parents[2]
    folders = (root / name for name in ("pipelines", "validation", "models"))
    return [s for folder in folders for s in file_states(folder) if "__pycache__" not in s[0]]
