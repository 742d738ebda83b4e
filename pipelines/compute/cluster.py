"""Running tasks on Dask: the site's scheduler, a local cluster for one run, or threads."""

import multiprocessing
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex, TypeVar

from pipelines.compute.cluster_start import WORKER_ENVIRONMENT, connect, local_workers
from pipelines.compute.libraries import show_compiling
from pipelines.compute.progress import counting, track, waiting
from pipelines.compute.threads import run_on_threads
from pipelines.compute.worker_template import start_template
from pipelines.errors import BessError
from pipelines.site import Site
from pipelines.storage.atomic import writing_together
from pipelines.workdir import Workdir

if TYPE_CHECKING:
    from dask.task_spec import Task
    from distributed import Client, Future

T = TypeVar("T")
R = TypeVar("R")
S = TypeVar("S")
P = TypeVar("P")
Q = TypeVar("Q")
_GraphOf = Callable[[int, Callable[..., Any]], list["Task"]]
"""An item's tasks, of which the last gives its result. Each calls its step through the second."""

# Worker processes take seconds to start, which less work than this does not repay. The unit is
# the few milliseconds that one rack's tags take for one day.
_PROCESSES_FROM_WORK = 3000
_CELLS_PER_WORK = 30
_QUEUED_PER_THREAD = 8
_LEAST_TASKS_PER_WORKER, _MOST_BUNDLED = 6, 16
_USUAL_WORKERS = 8
# With fewer, items that are split into many tasks end in waves, between which workers wait.
_LEAST_ITEMS_PER_THREAD = 3


class _Size(NamedTuple):
    items: int
    tasks: int
    work: float


@dataclass(frozen=True)
class _Parcel:
    """A result that leaves its worker in one piece. Dask would send each array by itself."""

    content: Any

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Callable[..., Any], tuple[object]]:
        packed = pickle.dumps(self.content, protocol=5)
        # Workers send buffers to each other without a copy; the client asks for an older protocol.
        return _received, (pickle.PickleBuffer(packed) if int(protocol) >= 5 else packed,)


def _received(packed: memoryview | bytes) -> _Parcel:
    return _Parcel(pickle.loads(packed))


@dataclass
class _Session:
    stack: ExitStack
    client: "Client | None" = None
    has_template: bool = False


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


def has_workers() -> bool:
    """Whether a stage of this run has started a cluster, or connected to one."""
    return bool((session := _session.get()) and session.client)


def expect_work(site: Site, partitions: int) -> None:
    """Later stages will work on so many, so the libraries of local workers may as well load now."""
    session = _session.get()
    if not session or session.has_template or session.client or site.dask.scheduler:
        return
    if _needs_cluster(site, session, partitions * site.plant.racks_per_group):
        session.has_template = start_template(WORKER_ENVIRONMENT, session.stack)


def run_tasks(
    site: Site,
    workdir: Workdir,
    task: Callable[[T], R],
    items: Sequence[T],
    label: str,
    *,
    together: bool = False,
) -> list[R]:
    """Run `task` on each item and return the results in order.

    A task may run twice if its worker dies, so it must be safe to repeat. It should write bulky
    results to the store itself. If no task reads those, they can go to the disk `together`.
    """
    from dask.task_spec import Task

    bundles = list(_bundled(items, _USUAL_WORKERS if site.dask.scheduler else local_workers(site)))

    def graph_of(index: int, call: Callable[..., Any]) -> list[Task]:
        return [Task(f"task-{uuid.uuid4().hex}", call, _Bundle(task, bundles[index], together))]

    size = _Size(len(bundles), len(bundles), len(items) * site.plant.racks_per_group)
    return [result for some in _run(site, workdir, graph_of, size, label) for result in some]


def _bundled(items: Sequence[T], workers: int) -> Iterator[Sequence[T]]:
    """Dask spends milliseconds on each task. The last are small, so that workers end together."""
    start = 0
    while left := len(items) - start:
        size = min(left // (_LEAST_TASKS_PER_WORKER * workers) + 1, _MOST_BUNDLED)
        yield items[start : (start := start + size)]


@dataclass(frozen=True)
class _Bundle:
    task: Callable[[Any], Any]
    items: Sequence[Any]
    together: bool

    def __call__(self) -> list[Any]:
        with writing_together() if self.together else nullcontext():
            return [self.task(item) for item in self.items]

    def __dask_tokenize__(self) -> str:
        """Its task has a key of its own, and Dask would pickle the site twice to make a digest."""
        return "bundle"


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

    def graph_of(index: int, call: Callable[..., Any]) -> list[Task]:
        (item, parts), token = items[index], uuid.uuid4().hex
        given = DataNode(None, item)
        first = Task(f"prepare-{token}", call, prepare, given)
        each = [
            Task((f"part-{token}", n), call, work, first.ref(), DataNode(None, part))
            for n, part in enumerate(parts)
        ]
        ends = [task.ref() for task in each or [first]]
        last = Task(f"finish-{token}", call, _finish, finish, given, len(each), *ends)
        return [first, *each, last]

    part_count, plant = sum(len(parts) for _, parts in items), site.plant
    load = len(items) * plant.racks_per_group + part_count * plant.cells_per_rack / _CELLS_PER_WORK
    return _run(site, workdir, graph_of, _Size(len(items), len(items) + part_count, load), label)


def client_for(site: Site, workdir: Workdir) -> "Client":
    """The client of the site's scheduler, or of local processes. Call it in `shared_cluster`."""
    with shared_cluster() as session:
        if session.client is None:
            with waiting("Starting Dask", 4):
                session.client = connect(site, workdir, session.stack, session.has_template)
        return session.client


def _run(site: Site, workdir: Workdir, graph_of: _GraphOf, size: _Size, label: str) -> list[Any]:
    if not size.items:
        return []
    show_compiling()
    with shared_cluster() as session:
        if _needs_cluster(site, session, size.work):
            finished = _completed(site, client_for(site, workdir), graph_of, size)
            results = dict(track(finished, label, size.items))
            return [results[index] for index in range(size.items)]
    graphs = [graph_of(index, _call) for index in range(size.items)]
    with counting(label, size.items) as advance:
        whole = {task.key: task for tasks in graphs for task in tasks}
        return run_on_threads(whole, [g[-1].key for g in graphs], local_workers(site), advance)


def _needs_cluster(site: Site, session: _Session, work: float) -> bool:
    if site.dask.scheduler:
        return True
    # Such a process may have no children.
    if multiprocessing.current_process().daemon:
        return False
    if site.dask.processes is not None:
        return site.dask.processes
    # Workers that are running already cost nothing to start, and do not share the GIL.
    return work >= _PROCESSES_FROM_WORK or session.client is not None


def _completed(
    site: Site, client: "Client", graph_of: _GraphOf, size: _Size
) -> Iterator[tuple[int, Any]]:
    """Keep a bounded number of tasks in flight, so that memory does not grow with the period."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    running: dict[Future, int] = {}
    done: SimpleQueue[Future] = SimpleQueue()
    queued = iter(range(size.items))

    def start(more: int) -> None:
        for index in islice(queued, more):
            tasks = graph_of(index, _call_on_worker)
            future = client.get({task.key: task for task in tasks}, tasks[-1].key, sync=False)
            running[future] = index
            future.add_done_callback(done.put)

    try:
        threads = max(1, sum(client.nthreads().values()))
        items = round(_QUEUED_PER_THREAD * size.items / size.tasks)
        start(threads * max(_LEAST_ITEMS_PER_THREAD, items))
        while running:
            future = _await(site, client, done.get)
            # A finished task has to run again if its worker dies before the result is fetched.
            result = _await(site, client, future.result).content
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


def _call(task: Callable[..., R], *arguments: Any) -> R:
    return task(*arguments)


def _call_on_worker(task: Callable[..., R], *arguments: Any) -> _Parcel:
    opened = [each.content if isinstance(each, _Parcel) else each for each in arguments]
    # Passed on, not raised: the worker would log a traceback for what is one clear message.
    if failed := [each for each in opened if isinstance(each, BessError)]:
        return _Parcel(failed[0])
    try:
        return _Parcel(task(*opened))
    except BessError as error:
        return _Parcel(error)


def _finish(task: Callable[[T, list[Q]], R], item: T, parts: int, *results: Q) -> R:
    return task(item, list(results[:parts]))
