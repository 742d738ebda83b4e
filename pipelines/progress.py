"""Progress of long work, on standard error."""

import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import track as rich_track

T = TypeVar("T")

_LOG_EVERY_S = 15.0


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    """Yield `items` behind a bar on a terminal, or with a line now and then in a log."""
    console = Console(stderr=True)
    if console.is_terminal:
        yield from rich_track(items, label, total=total, console=console, transient=True)
        return
    spoke = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - spoke > _LOG_EVERY_S:
            console.print(f"{label}: {done} of {total}", markup=False, highlight=False)
            spoke = time.monotonic()
