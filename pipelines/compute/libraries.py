"""Loading the large libraries in less time, and saying so while they load or compile."""

import atexit
import ctypes
import gc
import importlib
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from types import ModuleType
from typing import Any

from pipelines.compute.progress import waiting

_one_command = threading.Event()
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD.
_MALLOC_BYTES = {-1: 128 * 2**20, -3: 32 * 2**20}


def tune_for_one_command() -> None:
    """For a process that is ours alone, before it imports any large library."""
    _one_command.set()
    # Libraries make many objects that stay, and looking through them for garbage is slow.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    # Arrow's allocator and the system's hand freed arrays back at once, to be paged in again.
    os.environ.setdefault("MIMALLOC_PURGE_DELAY", "10000")
    with suppress(OSError, AttributeError, TypeError):
        for setting, size in _MALLOC_BYTES.items():
            ctypes.CDLL(None).mallopt(setting, size)


def is_one_command() -> bool:
    """False in a program of the user's, which may keep what it loads for many runs."""
    return _one_command.is_set()


class _Deferred(ModuleType):
    """Stands for a module until something in it is asked for."""

    def __getattr__(self, name: str) -> Any:
        # Importing a part of a package asks for its path.
        if name.startswith("__") and name != "__path__":
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


@contextmanager
def loading(title: str, usual_s: float, deferred: Sequence[str] = ()) -> Iterator[None]:
    """For a library's first import. What it imports of `deferred` is loaded only when used.

    A library makes a million objects that stay. Looking through them for garbage, again and again
    and once more at exit, would take a third as long as the import.
    """
    stand_ins = {name: _Deferred(name) for name in deferred if name not in sys.modules}
    sys.modules.update(stand_ins)
    collecting = gc.isenabled()
    gc.disable()
    try:
        with waiting(f"Loading {title}", usual_s):
            yield
    finally:
        gc.freeze()
        if collecting:
            gc.enable()
        for name, stand_in in stand_ins.items():
            if sys.modules.get(name) is stand_in:
                del sys.modules[name]


@cache
def show_compiling() -> None:
    """From now on, show when Numba compiles a kernel in this process."""
    from numba.core import event

    class Listener(event.Listener):
        def __init__(self) -> None:
            self._own = threading.local()

        def on_start(self, started: event.Event) -> None:
            stacks = vars(self._own).setdefault("stacks", [])
            stacks.append(ExitStack())
            if len(stacks) == 1:
                name = started.data["dispatcher"].py_func.__module__
                stacks[0].enter_context(waiting(f"Compiling {name}, once per installation", 8))

        def on_end(self, _: event.Event) -> None:
            if stacks := vars(self._own).get("stacks"):
                stacks.pop().close()

    event.register("numba:compile", Listener())
