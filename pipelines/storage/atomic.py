"""Local files that appear whole or not at all."""

import os
import uuid
from pathlib import Path

from pipelines.errors import BessError

PARTIAL_SUFFIX = ".partial"


def write_atomically(
    path: Path, content: bytes | memoryview, mode: int = 0o666, *, spare: bool = False
) -> None:
    """Replace `path`. After a crash or a full disk it holds its old content or the new.

    A `spare` copy does not wait for the disk, so a power cut may damage it.
    """
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(partial, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            if not spare:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if partial.exists():
            partial.unlink()
        raise BessError(
            f"{path}: cannot write: {error.strerror}. What was stored before is intact."
        ) from error
