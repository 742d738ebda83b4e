"""A second process for work that is all Python, which threads could not share between cores.

It only saves time. Without it, or if anything goes wrong in it, the work is done in this process,
so that work must be safe to repeat.
"""

import os
import pickle
import pkgutil
import select
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO, TypeVar

R = TypeVar("R")


@dataclass
class _Aside:
    requests: IO[bytes]
    replies: IO[bytes]
    unfinished: Callable[[], None] | None = None


_current: ContextVar[_Aside | None] = ContextVar("aside", default=None)


@contextmanager
def second_process(
    prepare: str, without: Sequence[str] = (), when_idle: str | None = None
) -> Iterator[None]:
    """Start it with the function named `prepare`, which runs as if the packages `without` were
    absent. The one named `when_idle` runs as soon as no work is waiting.
    """
    serve = f"from {__name__} import _serve; _serve({prepare!r}, {without!r}, {when_idle!r})"
    command = [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; {serve}"]
    pipe, silence = subprocess.PIPE, subprocess.DEVNULL
    process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=silence)
    assert process.stdin
    assert process.stdout
    token = _current.set(_Aside(process.stdin, process.stdout))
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
        with suppress(OSError), process:
            process.kill()


def do_aside(work: Callable[[], R]) -> R:
    """The result of `work`, which must be fit to pickle."""
    return _begin(work)()


def begin_aside(work: Callable[[], object], then: Callable[[], None] = lambda: None) -> None:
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


def _begin(work: Callable[[], R]) -> Callable[[], R]:
    finish_aside()
    if (aside := _current.get()) is None:
        return work
    with suppress(OSError):
        _send(work, aside.requests)

    def result() -> R:
        try:
            found: R = pickle.load(aside.replies)
        except (OSError, EOFError, pickle.UnpicklingError):
            return work()
        return found

    return result


def _serve(prepare: str, without: Sequence[str], when_idle: str | None) -> None:
    """It ends with its parent or its first failure."""
    try:
        replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        sys.modules.update(dict.fromkeys(without))  # type: ignore[arg-type]
        pkgutil.resolve_name(prepare)()
        for name in without:
            del sys.modules[name]
        while True:
            if when_idle and not select.select([sys.stdin], [], [], 0)[0]:
                pkgutil.resolve_name(when_idle)()
                when_idle = None
            _send(pickle.load(sys.stdin.buffer)(), replies)
    finally:
        os._exit(0)


def _send(value: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()
