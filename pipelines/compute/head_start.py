"""Beginning a later stage's work early, while either this process or its workers would idle.

It only saves time. The stage does whatever is still to do, and so reports any failure itself.
"""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context

from pipelines.compute.cluster import has_workers


@contextmanager
def head_start(works: Iterable[Callable[[], object]]) -> Iterator[None]:
    """If the run has workers, do these beside the block, which ends only when they have."""
    with ThreadPoolExecutor(1) as pool:
        for work in works if has_workers() else ():
            pool.submit(copy_context().run, work)
        yield
