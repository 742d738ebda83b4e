"""Whole numbers among bytes, as Parquet spells them, for compiled code."""

from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Words = NDArray[np.uint64]
# Numba needs these widths spelt out; to Python's eyes all are whole numbers.
index: Any = np.uint64
wide: Any = np.int64


def words_of(content: bytes | memoryview) -> Words:
    """The eight bytes that begin at each byte."""
    return np.ndarray(len(content) - 7, "<u8", content, strides=(1,))


@njit(cache=True, nogil=True)
def put(spelt: Bytes, at: int, value: int) -> int:
    """Spell a number, seven bits to a byte, and return where it ends."""
    while value > 0x7F:
        spelt[at] = value & 0x7F | 0x80
        at, value = at + 1, value >> 7
    spelt[at] = value
    return at + 1


@njit(cache=True, nogil=True)
def get(file: Bytes, at: int, limit: int) -> tuple[int, int]:
    """Undo `put`. A number that does not end in time is -1."""
    value = 0
    for shift in range(0, min(63, 7 * (limit - at)), 7):
        byte, at = wide(file[at]), at + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
    return -1, limit


@njit(cache=True, nogil=True)
def zigzag(value: int) -> int:
    return (value << 1) ^ (value >> 63)


@njit(cache=True, nogil=True)
def unzigzag(value: int) -> int:
    return (value >> 1) ^ -(value & 1)
