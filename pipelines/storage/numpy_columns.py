"""An Arrow table straight from NumPy's arrays.

For a small table, Polars takes longer than the work that fills it, and Arrow would load pandas.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import pyarrow as pa

Column = np.ndarray | Sequence[str]
"""Numbers, flags, days, rows of numbers, or texts."""


def arrow_table(columns: Mapping[str, Column], *, nan_to_null: bool = False) -> pa.Table:
    arrays = [_array(column, nan_to_null) for column in columns.values()]
    return pa.Table.from_arrays(arrays, list(columns))


def _array(column: Column, nan_to_null: bool) -> pa.Array:
    if not isinstance(column, np.ndarray):
        spelt = [text.encode() for text in column]
        ends = np.array([0, *accumulate(map(len, spelt))], np.int64)
        return _of_buffers(pa.large_string(), len(spelt), None, ends, b"".join(spelt))
    if column.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(
            _array(column.ravel(), nan_to_null), column.shape[1]
        )
    if column.dtype == "datetime64[D]":
        return _of_buffers(pa.date32(), len(column), None, column.astype(np.int32))
    if column.dtype == bool:
        return _of_buffers(pa.bool_(), len(column), None, np.packbits(column, bitorder="little"))
    known = np.packbits(column == column, bitorder="little") if nan_to_null else None
    kind = pa.from_numpy_dtype(column.dtype)
    return _of_buffers(kind, len(column), known, np.ascontiguousarray(column))


def _of_buffers(kind: pa.DataType, length: int, *parts: np.ndarray | bytes | None) -> pa.Array:
    buffers = [None if part is None else pa.py_buffer(part) for part in parts]
    return pa.Array.from_buffers(kind, length, buffers)
