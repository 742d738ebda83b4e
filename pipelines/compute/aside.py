"""Further processes for work that is all Python, which threads could not share between cores.

They only save time. Without one, or if anything goes wrong in it, the work is done in this process,
so that work must be safe to repeat.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from typing import IO, TypeVar

R = TypeVar("R")


@dataclass
class _Process:
    requests: IO[bytes]
    replies: IO[bytes]
    unfinished: Callable[[], None] | None = None


class Aside:
    """One such process. All work for it must be fit to pickle."""

    def __init__(self) -> None:
        self._current: ContextVar[_Process | None] = ContextVar("aside", default=None)

    @contextmanager
    def running(
        self, prepare: Callable[[], object], without: Sequence[str] = (), niceness: int = 0
    ) -> Iterator[None]:
        """Start it with `prepare`, which runs as if the packages `without` were absent."""
        serve = f"from {__name__} import _serve; _serve({without!r}, {niceness})"
        command = [sys.executable, "-c", f"import sys; sys.path[:] = {sys.path!r}; {serve}"]
        pipe, silence = subprocess.PIPE, subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=silence)
        assert process.stdin
        assert process.stdout
        token = self._current.set(_Process(process.stdin, process.stdout))
        try:
            with suppress(OSError):
                _send(prepare, process.stdin)
            yield
        except Exception:
            # What was begun may be what explains the failure.
            with suppress(Exception):
                self.finish()
            raise
        else:
            self.finish()
        finally:
            self._current.reset(token)
            with suppress(OSError), process:
                process.kill()

    def do(self, work: Callable[[], R]) -> R:
        return self._begin(work)()

    def begin(self, work: Callable[[], object], then: Callable[[], None] = lambda: None) -> None:
        """Do `work` there and `then` here, by the time that `finish` returns."""
        result = self._begin(work)

        def finish() -> None:
            result()
            then()

        if process := self._current.get():
            process.unfinished = finish
        else:
            finish()

    def finish(self) -> None:
        if (process := self._current.get()) and (finish := process.unfinished):
            process.unfinished = None
            finish()

    def _begin(self, work: Callable[[], R]) -> Callable[[], R]:
        self.finish()
        if (process := self._current.get()) is None:
            return work
        with suppress(OSError):
            _send(work, process.requests)

        def result() -> R:
            try:
                found: R = pickle.load(process.replies)
            except (OSError, EOFError, pickle.UnpicklingError):
                return work()
            return found

        return result


ASIDE = Aside()
"""For Great Expectations and Matplotlib."""
REGISTRY_ASIDE = Aside()
"""For MLflow, which may still be loading when the expectations are due."""


def _serve(without: Sequence[str], niceness: int) -> None:
    """It ends with its parent or its first failure."""
    try:
        replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        if hasattr(os, "nice"):
            os.nice(niceness)
        sys.modules.update(dict.fromkeys(without))  # type: ignore[arg-type]
        pickle.load(sys.stdin.buffer)()
        for name in without:
            del sys.modules[name]
        while True:
            _send(pickle.load(sys.stdin.buffer)(), replies)
    finally:
        os._exit(0)


def _send(value: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(value))
    pipe.flush()
