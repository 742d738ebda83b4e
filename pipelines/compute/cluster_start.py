"""Connecting to the site's Dask scheduler, or starting a cluster on this machine."""

import logging
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from types import ModuleType
from typing import TYPE_CHECKING

import pyarrow as pa
from threadpoolctl import threadpool_limits

from pipelines.errors import BessError
from pipelines.site import Site
from pipelines.storage.store import Store
from pipelines.workdir import Workdir

if TYPE_CHECKING:
    from distributed import Client

_NICENESS = 5
_LOCAL = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    # Fifty ticks a second in every process take a tenth of a core.
    "distributed.admin.tick.interval": "500ms",
    # A group's racks start on one worker, and at Dask's own pace the others join too late.
    "distributed.scheduler.work-stealing-interval": "100ms",
}
WORKER_ENVIRONMENT: dict[str, object] = {
    # Dask's own setting hands every freed array back to the system, to be paged in again.
    "MALLOC_TRIM_THRESHOLD_": 128 * 2**20,
    "MALLOC_MMAP_THRESHOLD_": 32 * 2**20,
    # So does Arrow's allocator, unless it may keep freed memory for this many milliseconds.
    "MIMALLOC_PURGE_DELAY": 10_000,
    # The workers fill the cores, and the libraries' threads would spin while they wait for one.
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), 1),
    "POLARS_MAX_THREADS": 1,
}


def local_workers(site: Site) -> int:
    return site.dask.workers or min(os.cpu_count() or 1, 8)


def connect(site: Site, workdir: Workdir, stack: ExitStack, has_template: bool) -> "Client":
    """A client that lives as long as `stack`."""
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
        _check_workers(client, site, workdir.store)
        return client
    own = {f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in WORKER_ENVIRONMENT.items()}
    own["distributed.worker.multiprocessing-method"] = "forkserver" if has_template else "spawn"
    own["temporary-directory"] = str(workdir.root / "scratch")
    stack.enter_context(dask.config.set(_LOCAL | own))
    # The workers already fill the cores; BLAS threads here would only fight them.
    stack.enter_context(threadpool_limits(1))
    with _without_main():
        cluster = LocalCluster(
            n_workers=local_workers(site),
            threads_per_worker=1,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            silence_logs=logging.ERROR,
            memory_limit=0,
        )
    stack.enter_context(cluster)
    client = stack.enter_context(Client(cluster, set_as_default=False))
    client.run(_give_way)
    return client


def _give_way() -> None:
    """All else waits for what the run does by itself, such as handing out tasks, or training."""
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


def _check_workers(client: "Client", site: Site, store: Store) -> None:
    """A worker that has a folder of its own under the store's path would take it for empty."""
    marker = f"state/worker-check-{uuid.uuid4().hex}"
    store.write(marker, pa.table({"marker": [True]}))
    advice = (
        f"Each worker of {site.dask.scheduler} needs this release of bess-health, and the store "
        f"at {store.url}."
    )
    try:
        reports = client.run(_report, store, marker)
    # Whatever a worker raises comes through: a missing module, or its driver's own classes.
    except Exception as error:
        raise BessError(f"A Dask worker cannot read the store: {error}. {advice}") from error
    finally:
        store.remove(marker)
    for worker, (release, sees_marker) in sorted(reports.items()):
        if release != version("bess-health"):
            raise BessError(f"The Dask worker {worker} runs bess-health {release}. {advice}")
        if not sees_marker:
            raise BessError(f"The Dask worker {worker} does not see this run's store. {advice}")


def _report(store: Store, marker: str) -> tuple[str, bool]:
    return version("bess-health"), store.exists(marker)


@contextmanager
def _without_main() -> Iterator[None]:
    """A new process first runs its parent's main script, which would start the whole job again."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main
