"""Importing this makes a process the template of `worker_template`.

Polars is left to each worker, as it starts a thread that the copies would lack.
"""

import gc
import importlib
import signal

from pipelines.compute.libraries import tune_for_one_command

_LIBRARIES = ("distributed", "fsspec", "pyarrow.parquet", "pydantic", "scipy.linalg", "sklearn.svm")

tune_for_one_command()
# Ctrl-C is for the run, which then ends this process.
signal.signal(signal.SIGINT, signal.SIG_IGN)
gc.disable()
for name in _LIBRARIES:
    importlib.import_module(name)
importlib.import_module("numba.core.registry").cpu_target.target_context.refresh()
gc.freeze()
gc.enable()
