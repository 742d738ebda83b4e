"""One process that loads the workers' libraries, and of which the local workers are copies.

Otherwise each worker would spend seconds on loading them. It is for the `bess` command alone, since
a program has only one such process, and for Linux, where those libraries bear being copied.
"""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import forkserver

from pipelines.compute.libraries import is_one_command


def can_copy_workers() -> bool:
    return is_one_command() and sys.platform == "linux"


@contextmanager
def worker_template(environment: Mapping[str, object]) -> Iterator[None]:
    """Start it, without waiting. The block must end the workers."""
    # It would look in the current folder first, and not where this process does.
    own = {**environment, "PYTHONSAFEPATH": 1, "PYTHONPATH": os.pathsep.join(sys.path)}
    before = {name: os.environ.get(name) for name in own}
    os.environ.update({name: str(value) for name, value in own.items()})
    try:
        forkserver.set_forkserver_preload(["pipelines.compute.template_imports"])
        forkserver.ensure_running()
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value
    try:
        yield
    finally:
        forkserver._forkserver._stop()  # type: ignore[attr-defined]
