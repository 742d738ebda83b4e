"""A second process for work that is all Python, which threads could not share between cores.

It only saves time. Without it, or if anything goes wrong in it, the work is done in this process,
so that work must be safe to repeat.
"""

import io
import multiprocessing
import os
import pkgutil
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from multiprocessing.connection import Connection
from types import ModuleType
from typing import TypeVar

R = TypeVar("R")


@dataclass
class _Aside:
    pipe: Connection
    unfinished: Callable[[], None] | None = None


_current: ContextVar[_Aside | None] = ContextVar("aside", default=None)


@contextmanager
def second_process(prepare: str, without: Sequence[str] = ()) -> Iterator[None]:
    """Start it with the function named `prepare`, and as if the packages `without` were absent."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, prepare, without), daemon=True)
    with suppress(OSError), without_main(), theirs:
        process.start()
    token = _current.set(_Aside(ours))
    try:
        yield
    except Exception:
        # What was begun may be what explains the failure.
        with suppress(Exception):
            finish_aside()
        raise
    else:
        finish_aside()
    finally:
        _current.reset(token)
        ours.close()
        if process.pid:
            process.kill()
            process.join()


def do_aside(work: Callable[[], R]) -> R:
    """The result of `work`, which must be fit to pickle."""
    return _begin(work)()


def begin_aside(work: Callable[[], object], then: Callable[[], None]) -> None:
    """Do `work` there and `then` here, by the time that `finish_aside` returns."""
    result = _begin(work)

    def finish() -> None:
        result()
        then()

    if aside := _current.get():
        aside.unfinished = finish
    else:
        finish()


def finish_aside() -> None:
    if (aside := _current.get()) and (finish := aside.unfinished):
        aside.unfinished = None
        finish()


@contextmanager
def without_main() -> Iterator[None]:
    """A new process first runs its parent's main script, which would start the whole job again."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _begin(work: Callable[[], R]) -> Callable[[], R]:
    finish_aside()
    if (aside := _current.get()) is None:
        return work
    with suppress(OSError):
        aside.pipe.send(work)

    def result() -> R:
        try:
            found: R = aside.pipe.recv()
        except (OSError, EOFError):
            return work()
        return found

    return result


def _serve(pipe: Connection, prepare: str, without: Sequence[str]) -> None:
    """It ends with its parent or its first failure, and leaves all the talking to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        sys.stdout = sys.stderr = io.StringIO()
        sys.modules.update(dict.fromkeys(without))  # type: ignore[arg-type]
        pkgutil.resolve_name(prepare)()
        while True:
            pipe.send(pipe.recv()())
    finally:
        os._exit(0)
