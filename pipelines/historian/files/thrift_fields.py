"""The fields of a Parquet header or footer (Thrift's compact protocol), for compiled code."""

import numpy as np
from numba import njit

from models.series import Ints
from pipelines.samples.thrift import BYTE, DOUBLE, FALSE, I16, I64, LIST, STRUCT, TEXT, TRUE
from pipelines.samples.varints import Bytes, get, unzigzag, wide

PATH, VALUE, END = range(3)
"""The rows of a list of fields. A text's value is its length, and a structure's is 0."""

_BITS, _DEEPEST = 6, 10


def path(*numbers: int) -> int:
    """Of a field, from the numbers of those that hold it and its own. Lists add nothing."""
    return sum(number << _BITS * n for n, number in enumerate(reversed(numbers)))


@njit(cache=True, nogil=True)
def room_for_fields(count: int) -> tuple[Ints, Ints]:
    """The last two arguments of `list_fields`."""
    return np.empty((3, count), np.int64), np.empty((_DEEPEST, 2), np.int64)


@njit(cache=True, nogil=True)
def list_fields(file: Bytes, at: int, end: int, fields: Ints, lists: Ints) -> tuple[int, int]:
    """Fill `fields` from the structure at `at`. Returns their number and its end, or zeros."""
    count = depth = outer = field = left = listed = 0
    while at < end and count < fields.shape[1]:
        if left:
            kind, left = listed, left - 1
        else:
            step, kind, at = wide(file[at] >> 4), wide(file[at] & 15), at + 1
            if kind == 0 and depth == 0:
                return count, at
            if kind == 0:
                depth, outer, field = depth - 1, outer >> _BITS, outer & (1 << _BITS) - 1
                left, listed = lists[depth, 0], lists[depth, 1]
                continue
            field += step
            if step == 0:
                field, at = get(file, at, end)
                field = unzigzag(field)
            if not 0 < field < 1 << _BITS:
                break
            if kind == LIST and at < end:
                left, listed, at = wide(file[at] >> 4), wide(file[at] & 15), at + 1
                if left == 15:
                    left, at = get(file, at, end)
                # In a list, a truth takes a byte.
                listed = BYTE if listed in (TRUE, FALSE) else listed
                continue
        own, value = outer << _BITS | field, wide(kind == TRUE)
        if I16 <= kind <= I64:
            # A number of 64 bits may be too long for `get`, and none is needed.
            value = unzigzag(get(file, at, end)[0])
            while at < end and file[at] >= 0x80:
                at += 1
            at += 1
        elif kind == TEXT:
            value, at = get(file, at, end)
            at += value if 0 <= value <= end else end
        elif kind in (BYTE, DOUBLE):
            at += 1 if kind == BYTE else 8
        elif kind == STRUCT and depth < _DEEPEST - 1:
            lists[depth, 0], lists[depth, 1] = left, listed
            depth, outer, field, left = depth + 1, own, 0, 0
        elif kind not in (TRUE, FALSE):
            break
        fields[PATH, count], fields[VALUE, count], fields[END, count] = own, value, at
        count += 1
    return 0, 0
