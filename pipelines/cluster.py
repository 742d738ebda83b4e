"""Running tasks on Dask: the site's scheduler, or a local cluster that lives for one run."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import threadpool_limits

from pipelines.errors import BessError
from pipelines.progress import track
from pipelines.site import Site
from pipelines.workdir import Workdir

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")
R = TypeVar("R")

# Worker processes take seconds to start, which fewer tasks than this do not repay.
_PROCESSES_FROM_TASKS = 200
_QUEUED_PER_THREAD = 8


@dataclass
class _Session:
    stack: ExitStack
    clients: dict[bool, "Client"] = field(default_factory=dict)


_session: ContextVar[_Session | None] = ContextVar("dask_session", default=None)


@contextmanager
def shared_cluster() -> Iterator[_Session]:
    """Within this block, stages share a cluster, which starts only when a task needs it."""
    if current := _session.get():
        yield current
        return
    with ExitStack() as stack:
        session = _Session(stack)
        stack.callback(_session.reset, _session.set(session))
        yield session


def run_tasks(
    site: Site, workdir: Workdir, task: Callable[[T], R], items: Sequence[T], label: str
) -> list[R]:
    """Run `task` on each item and return the results in order.

    A task may run twice if its worker dies, so it must be safe to repeat. It should write bulky
    results to the store itself.
    """
    if not items:
        return []
    with shared_cluster() as session:
        processes = site.dask.processes
        if site.dask.scheduler or processes is None:
            processes = bool(site.dask.scheduler) or len(items) >= _PROCESSES_FROM_TASKS
        if processes not in session.clients:
            session.clients[processes] = _connect(site, workdir, processes, session.stack)
        finished = _completed(session.clients[processes], task, items)
        results = dict(track(finished, label, len(items)))
    return [results[index] for index in range(len(items))]


def _completed(
    client: "Client", task: Callable[[T], R], items: Sequence[T]
) -> Iterator[tuple[int, R]]:
    """Keep a bounded number of tasks in flight, so that memory does not grow with the period."""
    from distributed import KilledWorker, as_completed

    waiting = enumerate(items)
    submit = partial(client.submit, _guarded, task, pure=False)
    in_flight = _QUEUED_PER_THREAD * max(1, sum(client.nthreads().values()))
    running = as_completed([submit(*entry) for entry in islice(waiting, in_flight)])
    try:
        for future in running:
            index, result = future.result()
            if isinstance(result, BessError):
                raise result
            yield index, result
            running.update([submit(*entry) for entry in islice(waiting, 1)])
    except KilledWorker as error:
        raise BessError(
            f"Dask workers kept dying on one task; check their memory. {error}"
        ) from None
    finally:
        running.clear()


def _guarded(task: Callable[[T], R], index: int, item: T) -> tuple[int, R | BessError]:
    # Returned, not raised: the worker would log a traceback for what is one clear message.
    try:
        return index, task(item)
    except BessError as error:
        return index, error


def _connect(site: Site, workdir: Workdir, processes: bool, stack: ExitStack) -> "Client":
    import dask
    from distributed import Client, LocalCluster

    settings = site.dask
    if settings.scheduler:
        try:
            client = stack.enter_context(
                Client(settings.scheduler, timeout=settings.timeout_s, set_as_default=False)
            )
            client.wait_for_workers(1, timeout=settings.timeout_s)
        except (OSError, ValueError) as error:
            raise BessError(
                f"The Dask scheduler at {settings.scheduler} (dask.scheduler in {site.file}) "
                f"cannot be reached or has no workers: {error}"
            ) from error
        return client
    workers = settings.workers or min(os.cpu_count() or 1, 8)
    scratch = str(workdir.root / "scratch")
    stack.enter_context(dask.config.set({"temporary-directory": scratch}))
    # Tasks already fill the cores; BLAS threads on top of them only fight each other.
    stack.enter_context(threadpool_limits(1))
    cluster = LocalCluster(
        n_workers=workers if processes else 1,
        threads_per_worker=1 if processes else workers,
        processes=processes,
        protocol="tcp" if processes else "inproc",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.ERROR,
        memory_limit=0,
    )
    stack.enter_context(cluster)
    return stack.enter_context(Client(cluster, set_as_default=False))
