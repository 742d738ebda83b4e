"""Each curve's place on the plant's electrodes, fitted once and remembered.

Fitting every curve of a long history again would be most of a daily run.
"""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import fields
from functools import partial

import numpy as np
import polars as pl

from models.series import Bools
from models.soh.electrodes import Balance, Curves, Electrodes, place_curves
from pipelines.errors import BessError
from pipelines.health.curve_sets import curves_on
from pipelines.health.model import StoredElectrodes
from pipelines.storage.file_states import code_state
from pipelines.storage.store import Store, digest
from pipelines.workdir import Workdir

_FOLDER = "placed"
# The champion's, its challenger's, and one more for a rollback.
_MODELS_KEPT = 3
_CURVES_PER_TASK = 1000
_memory: ContextVar[Store | None] = ContextVar("placed", default=None)


@contextmanager
def remembering(workdir: Workdir) -> Iterator[None]:
    """Within this block, places are kept in the work directory's cache."""
    token = _memory.set(Store(str(workdir.cache)))
    try:
        yield
    finally:
        _memory.reset(token)
    kept = sorted((workdir.cache / _FOLDER).glob("*"), key=lambda path: path.stat().st_mtime)
    for path in kept[:-_MODELS_KEPT]:
        path.unlink()


def placed(electrodes: StoredElectrodes, rows: pl.DataFrame, usable: Bools) -> Balance:
    """As `place_curves` on a timeline's `usable` rows. It fits each curve on its own."""

    def place(among: Bools) -> Balance:
        return _place(electrodes.arrays(), curves_on(rows, among))

    if (memory := _memory.get()) is None:
        return place(usable)
    name, known = f"{_FOLDER}/{digest(electrodes.model_dump(), code_state())}", None
    keys = rows.select("span", "rms_v", pl.col("voltage_v", "seconds").arr.sum())
    keys, on = keys.with_row_index().filter(usable), keys.columns
    with suppress(BessError):
        known = memory.read_if_present(name)
    new = keys if known is None else keys.join(known, on, "anti", maintain_order="left")
    if known is None or len(new):
        new, among = new.unique(on, keep="first", maintain_order=True), np.zeros_like(usable)
        among[new["index"].to_numpy()] = True
        fresh = new.drop("index").with_columns(**vars(place(among)))
        known = fresh if known is None else pl.concat([known, fresh])
        memory.write(name, known, compression="none", use_dictionary=False, write_statistics=False)
    every = keys.join(known, on, "left", maintain_order="left")
    return Balance(*(every[field.name].to_numpy(writable=True) for field in fields(Balance)))


def _place(electrodes: Electrodes, curves: Curves) -> Balance:
    """On all cores, since the search does not hold the GIL."""
    count = len(curves.span)
    parts = map(curves.take, np.array_split(np.arange(count), count // _CURVES_PER_TASK + 1))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        found = [vars(each).values() for each in pool.map(partial(place_curves, electrodes), parts)]
    return Balance(*map(np.concatenate, zip(*found, strict=True)))
