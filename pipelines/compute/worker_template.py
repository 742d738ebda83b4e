"""One process that loads the workers' libraries, and of which the local workers are copies.

Otherwise each worker would spend seconds on loading them. It is for the `bess` command alone, since
a program can have only one such process, and for Linux, where those libraries bear being copied.
"""

import os
import signal
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from multiprocessing import forkserver
from typing import Any

from pipelines.compute.libraries import is_one_command


def start_template(environment: Mapping[str, object], stack: ExitStack) -> bool:
    """Start it without waiting, to live as long as `stack`. False if there can be none."""
    if not is_one_command() or sys.platform != "linux":
        return False
    # It would look in the current folder first, and not where this process does.
    paths = {"PYTHONSAFEPATH": 1, "PYTHONPATH": os.pathsep.join(sys.path)}
    forkserver.set_forkserver_preload(["pipelines.compute.template_imports"])
    try:
        with _in_environment({**environment, **paths}):
            forkserver.ensure_running()
    except OSError:
        return False
    stack.callback(_stop, vars(forkserver)["_forkserver"])
    return True


def _stop(server: Any) -> None:
    """It holds nothing, and may still be loading."""
    os.kill(server._forkserver_pid, signal.SIGKILL)
    server._stop()


@contextmanager
def _in_environment(settings: Mapping[str, object]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update({name: str(value) for name, value in settings.items()})
    try:
        yield
    finally:
        for name in settings.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
