"""Importing this makes a process the `worker_template`.

Polars is left to each worker, as it starts a thread that the copies would lack.
"""

import atexit
import gc
import importlib
import os

from pipelines.compute.libraries import tune_for_one_command

_LIBRARIES = ("distributed", "fsspec", "pyarrow.parquet", "pydantic", "scipy.linalg", "sklearn.svm")

tune_for_one_command()
# The run waits for its end, and it has nothing to put away.
atexit.register(os._exit, 0)
gc.disable()
for name in _LIBRARIES:
    importlib.import_module(name)
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()
gc.enable()
