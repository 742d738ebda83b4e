"""Columns of integers as delta-packed, checksummed Parquet pages, and back.

The format is Apache's (parquet-format, Encodings.md). One call does all of a file's columns
without the GIL, where Arrow takes it back after each, so threads can work side by side.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numba.cpython.unsafe.numbers import leading_zeros
from numpy.typing import NDArray

from models.series import Ints
from pipelines.samples.bit_packing import (
    AT_ONCE,
    MOST_WIDTH,
    pack_steps,
    span_of_steps,
    unpack_steps,
)
from pipelines.samples.checksum import SCRATCH, crc32
from pipelines.samples.varints import (
    Bytes,
    Words,
    get,
    index,
    put,
    unzigzag,
    wide,
    words_of,
    zigzag,
)

Columns = NDArray[np.signedinteger]
"""One row for each column."""

_BLOCK, _MINIBLOCKS = 256, 4
_MINIBLOCK = _BLOCK // _MINIBLOCKS
# Differences of 16-bit readings, and of the seconds of one day, need under three bytes.
_MOST_BITS = 24
SLACK = 8
"""Whole words are read and written, so this many bytes must follow the last page."""


class Form(NamedTuple):
    """Bytes with gaps, each of which takes a signed number of any length."""

    text: Bytes
    gaps: Ints

    def filled(self, numbers: Ints) -> bytes:
        spelt = np.empty(len(self.text) + 10 * len(numbers), np.uint8)
        return spelt[: _fill(spelt, 0, self.text, self.gaps, numbers)].tobytes()


def room_for(columns: Columns) -> int:
    """The most bytes that `write_pages` can take."""
    return len(columns) * (columns.shape[1] + 2 * _BLOCK) * _MOST_BITS // 8 + SLACK


def write_pages(columns: Columns, header: Form, file: Bytes, at: int) -> Ints:
    """Write a page for each column from `at`, and return where each ends.

    The gaps of `header` take the page's size, twice, and its checksum.
    """
    columns = np.require(columns, None, ("C", "W"))
    if columns.itemsize > 2 and np.ptp(columns) >= 2 ** (_MOST_BITS - 2):
        raise ValueError("the instants of one file must lie within a day")
    page, ends = np.empty(room_for(columns[:1]), np.uint8), np.empty(len(columns), np.int64)
    _write(columns, *header, page, words_of(page.data), file, at, ends)
    return ends


def read_pages(file: Bytes, at: int, header: Form, columns: Columns) -> Ints | None:
    """Undo `write_pages` into `columns`. None unless each page is whole and of that kind."""
    ends = np.empty(len(columns), np.int64)
    return ends if _read(file, words_of(file.data), at, *header, columns, ends) else None


@njit(cache=True, nogil=True)
def _write(
    columns: Columns,
    text: Bytes,
    gaps: Ints,
    page: Bytes,
    words: Words,
    file: Bytes,
    at: int,
    ends: Ints,
) -> None:
    numbers, deltas = np.empty(3, np.int64), np.empty(_BLOCK, np.int32)
    scratch = np.empty(len(page) + SCRATCH, np.uint8)
    for number in range(len(columns)):
        size = _pack(columns[number], deltas, page, words)
        numbers[0], numbers[1], numbers[2] = size, size, crc32(page, 0, size, scratch)
        at = _fill(file, at, text, gaps, numbers)
        for n in range(index(size)):
            file[index(at) + n] = page[n]
        at = ends[number] = at + size


@njit(cache=True, nogil=True)
def _read(
    file: Bytes,
    words: Words,
    at: int,
    text: Bytes,
    gaps: Ints,
    columns: Columns,
    ends: Ints,
) -> bool:
    numbers, limit = np.empty(3, np.int64), len(file) - SLACK
    scratch = np.empty(0, np.uint8)
    for number in range(len(columns)):
        at = _match(file, at, limit, text, gaps, numbers)
        end = ends[number] = at + numbers[0]
        if not 0 < at < end <= limit or numbers[0] != numbers[1]:
            return False
        if len(scratch) < end - at + SCRATCH:
            scratch = np.empty(2 * (end - at) + SCRATCH, np.uint8)
        if crc32(file, at, end, scratch) != numbers[2]:
            return False
        if not _unpack(file, words, at, end, columns[number]):
            return False
        at = end
    return True


@njit(cache=True, nogil=True)
def _pack(values: Columns, deltas: NDArray[np.int32], page: Bytes, words: Words) -> int:
    at = put(page, put(page, put(page, wide(0), _BLOCK), _MINIBLOCKS), len(values))
    at = put(page, at, zigzag(wide(values[0])))
    for start in range(1, len(values), _BLOCK):
        size, least, most = min(_BLOCK, len(values) - start), 2**31, -(2**31)
        is_short = values.itemsize == 2 and size == _BLOCK
        # Here `deltas` takes only the greatest step of each miniblock.
        for part in range(_MINIBLOCKS if is_short else 0):
            low, deltas[part] = span_of_steps(values, start + part * _MINIBLOCK)
            least, most = min(least, low), max(most, deltas[part])
        if not is_short or 2 * max(most, -least) >> MOST_WIDTH:
            at = _pack_any(values[start - 1 : start + size], deltas, page, words, at)
            continue
        widths = put(page, at, zigzag(least))
        at = widths + _MINIBLOCKS
        for part in range(_MINIBLOCKS):
            width = page[index(widths + part)] = _bits(deltas[part] - least)
            for n in range(0, _MINIBLOCK, AT_ONCE):
                pack_steps(values, start + part * _MINIBLOCK + n, least, width, page, at)
                at += 2 * width
    return at


@njit(cache=True, nogil=True)
def _pack_any(
    values: Columns, deltas: NDArray[np.int32], page: Bytes, words: Words, at: int
) -> int:
    """One block, with the value before it."""
    size, least = len(values) - 1, np.int32(2**31 - 1)
    for n in range(index(size)):
        deltas[n] = values[n + index(1)] - values[n]
        least = min(least, deltas[n])
    deltas[size:] = least
    widths = put(page, at, zigzag(wide(least)))
    at = widths + _MINIBLOCKS
    for part in range(_MINIBLOCKS):
        first, most, held, filled = index(part * _MINIBLOCK), np.int32(0), index(0), 0
        for n in range(first, first + index(_MINIBLOCK)):
            deltas[n] -= least
            most = max(most, deltas[n])
        width = page[widths + part] = _bits(wide(most))
        for n in range(first, first + index(_MINIBLOCK), index(2)):
            pair = index(deltas[n]) | index(deltas[index(n) + index(1)]) << index(width)
            held |= pair << index(filled)
            words[index(at)] = held
            filled += 2 * width
            at, held, filled = at + (filled >> 3), held >> index(filled & ~7), filled & 7
    return at


@njit(cache=True, nogil=True, inline="always")
def _bits(number: int) -> int:
    return 64 - leading_zeros(number)  # type: ignore[call-arg]


@njit(cache=True, nogil=True)
def _unpack(file: Bytes, words: Words, at: int, end: int, values: Columns) -> bool:
    for expected in (_BLOCK, _MINIBLOCKS, len(values)):
        found, at = get(file, at, end)
        if found != expected:
            return False
    value, at = get(file, at, end)
    value = values[0] = unzigzag(value)
    for start in range(1, len(values), _BLOCK):
        least, widths = get(file, at, end)
        least, at = unzigzag(least), widths + _MINIBLOCKS
        for part in range(_MINIBLOCKS):
            width = wide(file[widths + part]) if at <= end else _MOST_BITS + 1
            if width > _MOST_BITS or at + width * _MINIBLOCK // 8 > end:
                return False
            first, mask = start + part * _MINIBLOCK, index((1 << width) - 1)
            if values.itemsize == 2 and width <= MOST_WIDTH and first + _MINIBLOCK <= len(values):
                for n in range(0, _MINIBLOCK, AT_ONCE):
                    byte = at + n // 8 * width
                    value = unpack_steps(file, byte, width, least, value, values, first + n)
            else:
                for n in range(min(_MINIBLOCK, len(values) - first)):
                    word = words[index(at + (n * width >> 3))] >> index(n * width & 7)
                    value += least + wide(word & mask)
                    values[index(first + n)] = value
            at += width * _MINIBLOCK // 8
    return at == end


@njit(cache=True, nogil=True)
def _fill(spelt: Bytes, at: int, text: Bytes, gaps: Ints, numbers: Ints) -> int:
    gap = 0
    for n in range(len(text) + 1):
        while gap < len(gaps) and gaps[gap] == n:
            at, gap = put(spelt, at, zigzag(numbers[gap])), gap + 1
        if n < len(text):
            spelt[at], at = text[n], at + 1
    return at


@njit(cache=True, nogil=True)
def _match(file: Bytes, at: int, limit: int, text: Bytes, gaps: Ints, numbers: Ints) -> int:
    """Undo `_fill` into `numbers`. Returns where the text ends, or 0 if it is not there."""
    gap = 0
    for n in range(len(text)):
        while gap < len(gaps) and gaps[gap] == n:
            number, at = get(file, at, limit)
            numbers[gap], gap = unzigzag(number), gap + 1
        if at >= limit or file[at] != text[n]:
            return 0
        at += 1
    return at
