"""Local files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, NamedTuple

from pipelines.errors import BessError

PARTIAL_SUFFIX = ".partial"
# Each stays open until it is in place.
_MOST_WAITING = 16


class _Draft(NamedTuple):
    file: BinaryIO
    partial: Path
    path: Path
    spare: bool


_waiting: ContextVar[list[_Draft] | None] = ContextVar("drafts", default=None)


def write_atomically(
    path: Path, content: bytes | memoryview, mode: int = 0o666, *, spare: bool = False
) -> None:
    """Replace `path`. After a crash or a full disk it holds its old content or the new.

    A `spare` copy does not wait for the disk, so a power cut may damage it.
    """
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    drafts = [] if (waiting := _waiting.get()) is None else waiting
    with _discarding_on_failure(drafts, path):
        drafts.append(_Draft(file := _create(partial, mode), partial, path, spare))
        file.write(content)
        file.flush()
    if waiting is None or len(drafts) >= _MOST_WAITING:
        _put_in_place(drafts)


@contextmanager
def writing_together() -> Iterator[None]:
    """What this thread writes within the block appears, in order, by its end.

    The disk takes a batch of files in a third of the time. The block must not read them back.
    """
    drafts = list[_Draft]()
    token = _waiting.set(drafts)
    try:
        yield
    finally:
        _waiting.reset(token)
        _put_in_place(drafts)


def _create(path: Path, mode: int) -> BinaryIO:
    if not path.parent.is_dir():
        path.parent.mkdir(parents=True, exist_ok=True)
    return open(path, "wb", opener=lambda name, flags: os.open(name, flags, mode))


def _put_in_place(drafts: list[_Draft]) -> None:
    for draft in drafts:
        with _discarding_on_failure(drafts, draft.path), draft.file:
            if not draft.spare:
                os.fsync(draft.file.fileno())
    for draft in drafts:
        with _discarding_on_failure(drafts, draft.path):
            draft.partial.replace(draft.path)
    drafts.clear()


@contextmanager
def _discarding_on_failure(drafts: list[_Draft], path: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        while drafts:
            file, partial, *_ = drafts.pop()
            with suppress(OSError), closing(file):
                partial.unlink()
        if not isinstance(error, OSError):
            raise
        raise BessError(
            f"{path}: cannot write: {error.strerror}. What was stored before is intact."
        ) from error
