"""Dask's scheduler for threads, for work that is too little to repay a cluster."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits


def run_on_threads(
    graph: Mapping[Any, Any], wanted: Sequence[Any], threads: int, advance: Callable[[], None]
) -> list[Any]:
    """The results of the `wanted` tasks. `advance` is called as each of them ends.

    A task's followers go before new work, so few results are held at a time. No task is still
    running when this returns or raises.
    """
    from dask.threaded import get

    counted = set(wanted)

    def ended(key: Hashable, *_: object) -> None:
        if key in counted:
            advance()

    # Tasks already fill the cores; BLAS threads on top of them only fight each other.
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        callbacks = [(None, None, None, ended, None)]
        return list(get(graph, list(wanted), pool=pool, chunksize=1, callbacks=callbacks))
