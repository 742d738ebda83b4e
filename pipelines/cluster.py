"""Running tasks on Dask: the site's scheduler, or a local cluster that lives for one run."""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from threadpoolctl import threadpool_limits

from pipelines.errors import BessError
from pipelines.progress import track
from pipelines.site import Site
from pipelines.workdir import Workdir

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")
P = TypeVar("P")
Q = TypeVar("Q")
_Submit = Callable[["Client", int], "Future"]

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

    def submit(client: "Client", index: int) -> "Future":
        return client.submit(_guarded, task, items[index], pure=False)

    return _run(site, workdir, submit, len(items), len(items), label)


def run_split_tasks(
    site: Site,
    workdir: Workdir,
    steps: tuple[Callable[[T], S], Callable[[S, P], Q], Callable[[T, list[Q]], R]],
    items: Sequence[tuple[T, Sequence[P]]],
    label: str,
) -> list[R]:
    """Run three steps for each item and its parts, and return the last step's results in order.

    The first step prepares the item. The second runs once per part, as a task of its own, on what
    the first returned. The third gets the item and the results of its parts. What passes between
    them stays on the workers, and each must be safe to repeat.
    """
    from dask.task_spec import DataNode, Task

    prepare, work, finish = steps

    def submit(client: "Client", index: int) -> "Future":
        (item, parts), token = items[index], uuid.uuid4().hex
        given = DataNode(None, item)
        first = Task(f"prepare-{token}", _guarded, prepare, given)
        each = [
            Task((f"part-{token}", n), _guarded, work, first.ref(), DataNode(None, part))
            for n, part in enumerate(parts)
        ]
        ends = [task.ref() for task in each or [first]]
        last = Task(f"finish-{token}", _finish, finish, given, len(each), *ends)
        return client.get({task.key: task for task in (first, *each, last)}, last.key, sync=False)

    tasks = sum(max(1, len(parts)) for _, parts in items)
    return _run(site, workdir, submit, len(items), tasks, label)


def client_for(site: Site, workdir: Workdir, tasks: int = 0) -> "Client":
    """The client that this many tasks would run on. Call it within `shared_cluster`."""
    with shared_cluster() as session:
        processes = site.dask.processes
        if site.dask.scheduler or processes is None:
            processes = bool(site.dask.scheduler) or tasks >= _PROCESSES_FROM_TASKS
        if processes not in session.clients:
            session.clients[processes] = _connect(site, workdir, processes, session.stack)
        return session.clients[processes]


def _run(
    site: Site, workdir: Workdir, submit: _Submit, count: int, tasks: int, label: str
) -> list[Any]:
    if not count:
        return []
    with shared_cluster():
        finished = _completed(site, client_for(site, workdir, tasks), submit, count, tasks / count)
        results = dict(track(finished, label, count))
    return [results[index] for index in range(count)]


def _completed(
    site: Site, client: "Client", submit: _Submit, count: int, tasks_each: float
) -> Iterator[tuple[int, Any]]:
    """Keep a bounded number of tasks in flight, so that memory does not grow with the period."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    running: dict[Future, int] = {}
    done: SimpleQueue[Future] = SimpleQueue()
    waiting = iter(range(count))

    def start(more: int) -> None:
        for index in islice(waiting, more):
            running[future := submit(client, index)] = index
            future.add_done_callback(done.put)

    try:
        threads = max(1, sum(client.nthreads().values()))
        start(threads * max(2, round(_QUEUED_PER_THREAD / tasks_each)))
        while running:
            future = _await(site, client, done.get)
            # A finished task has to run again if its worker dies before the result is fetched.
            result = _await(site, client, future.result)
            if isinstance(result, BessError):
                raise result
            start(1)
            yield running.pop(future), result
    except KilledWorker as error:
        raise BessError(
            f"Dask workers kept dying on one task; check their memory. {error}"
        ) from None
    except (CancelledError, CommClosedError):
        raise _lost(site, "it stopped answering") from None
    finally:
        # Queued tasks must not start once the caller has given up its locks.
        for future in running:
            future.release()


def _await(site: Site, client: "Client", fetch: Callable[..., R]) -> R:
    """Wait for something, but not for ever on a cluster that has lost all its workers."""
    deserted, wait_s = False, site.dask.timeout_s / 2
    while True:
        began = time.monotonic()
        try:
            return fetch(timeout=wait_s)
        except (Empty, TimeoutError):
            # An early timeout is the task's own, and asking again would only repeat it.
            if time.monotonic() - began < wait_s / 2:
                raise
        if client.status != "running":
            raise _lost(site, "it stopped answering")
        was_deserted, deserted = deserted, not client.nthreads()
        if deserted and was_deserted:
            raise _lost(site, "it has no workers left")


def _lost(site: Site, cause: str) -> BessError:
    where = f"scheduler at {site.dask.scheduler}" if site.dask.scheduler else "cluster"
    return BessError(f"The Dask {where} was lost: {cause}. The next run goes on from here.")


def _guarded(task: Callable[..., R], *arguments: Any) -> R | BessError:
    # Returned, not raised: the worker would log a traceback for what is one clear message.
    if failed := [each for each in arguments if isinstance(each, BessError)]:
        return failed[0]
    try:
        return task(*arguments)
    except BessError as error:
        return error


def _finish(task: Callable[[T, list[Q]], R], item: T, parts: int, *results: Any) -> R | BessError:
    return _guarded(lambda *_: task(item, list(results[:parts])), *results)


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
        # The in-process transport cannot be tied to loopback; it looks up an outward address.
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        silence_logs=logging.ERROR,
        memory_limit=0,
    )
    stack.enter_context(cluster)
    return stack.enter_context(Client(cluster, set_as_default=False))
