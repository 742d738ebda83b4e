"""Columns of integers as delta-packed, checksummed Parquet pages, and back.

The format is Apache's (parquet-format, Encodings.md). One call does all of a file's columns
without the GIL, where Arrow takes it back after each, so threads can work side by side.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from models.series import Ints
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
_CRC_POLYNOMIAL = 0xEDB88320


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
    _write(columns, *header, page, words_of(page.data), _CRC_TABLES, file, at, ends)
    return ends


def read_pages(file: Bytes, at: int, header: Form, columns: Columns) -> Ints | None:
    """Undo `write_pages` into `columns`. None unless each page is whole and of that kind."""
    ends = np.empty(len(columns), np.int64)
    return (
        ends if _read(file, words_of(file.data), at, *header, _CRC_TABLES, columns, ends) else None
    )


def _crc_tables() -> NDArray[np.uint32]:
    """What each byte adds to a CRC-32, with 0 to 31 bytes after it."""
    crc, tables = np.arange(256, dtype=np.uint32), []
    for _ in range(32):
        for _ in range(8):
            crc = (crc >> 1) ^ ((crc & 1) * np.uint32(_CRC_POLYNOMIAL))
        tables.append(crc)
    return np.array(tables)


_CRC_TABLES = _crc_tables()


@njit(cache=True, nogil=True)
def _write(
    columns: Columns,
    text: Bytes,
    gaps: Ints,
    page: Bytes,
    words: Words,
    tables: NDArray[np.uint32],
    file: Bytes,
    at: int,
    ends: Ints,
) -> None:
    numbers, deltas = np.empty(3, np.int64), np.empty(_BLOCK, np.int32)
    narrow = np.empty(_MINIBLOCK, np.uint8)
    for number in range(len(columns)):
        size = _pack(columns[number], deltas, narrow, page, words)
        numbers[0], numbers[1], numbers[2] = size, size, _crc(words, 0, size, tables)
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
    tables: NDArray[np.uint32],
    columns: Columns,
    ends: Ints,
) -> bool:
    numbers, limit = np.empty(3, np.int64), len(file) - SLACK
    for number in range(len(columns)):
        at = _match(file, at, limit, text, gaps, numbers)
        end = ends[number] = at + numbers[0]
        if not 0 < at < end <= limit or numbers[0] != numbers[1]:
            return False
        if _crc(words, at, end, tables) != numbers[2]:
            return False
        if not _unpack(file, words, at, end, columns[number]):
            return False
        at = end
    return True


@njit(cache=True, nogil=True)
def _pack(
    values: Columns, deltas: NDArray[np.int32], narrow: Bytes, page: Bytes, words: Words
) -> int:
    eights = narrow.view(np.uint64)
    at = put(page, put(page, put(page, wide(0), _BLOCK), _MINIBLOCKS), len(values))
    at = put(page, at, zigzag(wide(values[0])))
    for start in range(1, len(values), _BLOCK):
        size, now, before = min(_BLOCK, len(values) - start), values[start:], values[start - 1 :]
        least = np.int32(2**31 - 1)
        for n in range(index(size)):
            deltas[n] = now[n] - before[n]
            least = min(least, deltas[n])
        for n in range(index(size), index(_BLOCK)):
            deltas[n] = least
        widths = put(page, at, zigzag(wide(least)))
        at = widths + _MINIBLOCKS
        for part in range(_MINIBLOCKS):
            first, bits, width = index(part * _MINIBLOCK), np.int32(0), 0
            for n in range(first, first + index(_MINIBLOCK)):
                deltas[n] -= least
                bits |= deltas[n]
            while bits >> width:
                width += 1
            page[widths + part] = width
            if width <= 8:
                # Eight values take `width` bytes, which fit in one word.
                for n in range(_MINIBLOCK):
                    narrow[n] = deltas[first + index(n)]
                for n in range(_MINIBLOCK // 8):
                    words[index(at)] = _squeezed(eights[n], width)
                    at += width
                continue
            held, filled = index(0), 0
            for n in range(first, first + index(_MINIBLOCK), index(2)):
                pair = index(deltas[n]) | index(deltas[index(n) + index(1)]) << index(width)
                held |= pair << index(filled)
                words[index(at)] = held
                filled += 2 * width
                at, held, filled = at + (filled >> 3), held >> index(filled & ~7), filled & 7
    return at


@njit(cache=True, nogil=True, inline="always")
def _squeezed(word: int, width: int) -> int:
    """The low `width` bits of each byte, side by side: in pairs, then in fours, then all."""
    for lane, low in ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0x00000000FFFFFFFF)):
        word = word & index(low) | (word & ~index(low)) >> index(lane - width * lane // 8)
    return word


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
            if width <= 8 and first + _MINIBLOCK <= len(values):
                for n in range(_MINIBLOCK // 8):
                    word = words[index(at + n * width)]
                    for k in range(8):
                        value += least + wide(word & mask)
                        values[index(first + 8 * n + k)] = value
                        word >>= index(width)
            else:
                for n in range(min(_MINIBLOCK, len(values) - first)):
                    word = words[index(at + (n * width >> 3))] >> index(n * width & 7)
                    value += least + wide(word & mask)
                    values[index(first + n)] = value
            at += width * _MINIBLOCK // 8
    return at == end


@njit(cache=True, nogil=True)
def _crc(words: Words, at: int, end: int, tables: NDArray[np.uint32]) -> int:
    """zlib's CRC-32, as a signed number."""
    crc, byte = index(0xFFFFFFFF), index(0xFF)
    if at + 64 <= end:
        # As in zlib, every fourth word has a sum of its own, so that none waits for the last.
        a, b, c, d = crc, index(0), index(0), index(0)
        while at + 64 <= end:
            a = _crc_of_word(words[index(at)] ^ a, 24, tables)
            b = _crc_of_word(words[index(at + 8)] ^ b, 24, tables)
            c = _crc_of_word(words[index(at + 16)] ^ c, 24, tables)
            d = _crc_of_word(words[index(at + 24)] ^ d, 24, tables)
            at += 32
        crc = index(0)
        for own in (a, b, c, d):
            crc, at = _crc_of_word(words[index(at)] ^ own ^ crc, 0, tables), at + 8
    while at + 8 <= end:
        crc, at = _crc_of_word(words[index(at)] ^ crc, 0, tables), at + 8
    for n in range(at, end):
        crc = tables[0, (crc ^ words[index(n)]) & byte] ^ (crc >> index(8))
    return int(np.int32(~crc))


@njit(cache=True, nogil=True, inline="always")
def _crc_of_word(word: int, bytes_after: int, tables: NDArray[np.uint32]) -> int:
    crc = index(0)
    for k in range(8):
        crc ^= tables[index(bytes_after + 7 - k), (word >> index(8 * k)) & index(0xFF)]
    return crc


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
