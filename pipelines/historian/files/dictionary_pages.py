"""Parquet columns that are stored as a dictionary and its indices, read as just that.

Arrow, pandas and DuckDB write readings so. A cell has a few hundred voltages a day, and libraries
spend most of their time spelling them out as 64-bit floats. The format is Apache's (parquet.thrift
and Encodings.md). Any other kind of column, and any damage, is left to those libraries.
"""

from collections.abc import Collection, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numba import njit

from models.series import Bools, Ints
from pipelines.historian.files.parquet_footer import Footer
from pipelines.historian.files.thrift_fields import PATH, VALUE, list_fields, path, room_for_fields
from pipelines.samples import parquet_codes as parquet
from pipelines.samples.bit_packing import AT_ONCE, MOST_WIDTH, unpack_codes
from pipelines.samples.coded_columns import CodedColumns, Codes
from pipelines.samples.thrift import I32, number, struct
from pipelines.samples.varints import Bytes, Words, get, index, put, wide, words_of

_FLOATS: dict[int, np.dtype] = {parquet.DOUBLE: np.dtype("<f8"), parquet.FLOAT: np.dtype("<f4")}
# Pages in these codecs can be joined, and then one call decompresses them all.
_CODECS = {parquet.UNCOMPRESSED: "none", parquet.SNAPPY: "snappy", parquet.ZSTD: "zstd"}
# The fields of a page's header, as `_join` names them.
_HEADER = (path(1), path(2), path(3), path(5, 1), path(5, 2), path(5, 3), path(7, 1), path(7, 2))
_HEADER_FIELDS = 64
_DICTIONARY_FIRST = struct((1, I32, number(parquet.DICTIONARY_PAGE)))[:-1]
# One more code stands for null.
_MOST_VALUES = 2**16 - 1
_LEAST_PAGE_BYTES = 12
# Whole words are read, so bytes must follow the last page.
_SLACK = 32


def read_dictionaries(
    source: pa.NativeFile, footer: Footer, columns: Sequence[int] | Ints, row_group: int = 0
) -> CodedColumns | None:
    """Those columns of floats, with NaN for null; or None unless all are whole and of this kind."""
    if (found := _read_pages(source, footer, row_group, columns, _FLOATS)) is None:
        return None
    counts = found.pages[found.pages[:, 0] == parquet.DICTIONARY_PAGE, 1] + 1
    spelt = np.empty(counts.sum(), _FLOATS[found.kind])
    if (codes := _codes(found, spelt.view(np.uint8), spelt.itemsize)) is None:
        return None
    starts = np.cumsum(counts) - counts
    spelt[starts + counts - 1] = np.nan
    return CodedColumns(spelt.astype(np.float64, copy=False), starts, codes)


def read_labels(
    source: pa.NativeFile, footer: Footer, column: int, row_group: int
) -> tuple[list[str | None], Codes] | None:
    """The same for one column of text: its distinct values, null last, and each row's place."""
    found = _read_pages(source, footer, row_group, [column], [parquet.BYTE_ARRAY])
    if found is None or (codes := _codes(found, np.empty(0, np.uint8), 0)) is None:
        return None
    (_, count, size), at, spelt = found.pages[0].tolist(), 0, []
    page = found.content[:size].tobytes()
    for _ in range(count):
        end = at + 4 + int.from_bytes(page[at : at + 4], "little")
        spelt.append(page[at + 4 : (at := end)])
    try:
        return ([*map(bytes.decode, spelt), None], codes[0]) if at == size else None
    except UnicodeDecodeError:
        return None


class _Pages(NamedTuple):
    """Of some columns of one row group, decompressed and end to end."""

    content: Bytes
    pages: Ints
    """By page: its kind, its number of values and its size."""
    nullable: Bools
    rows: int
    kind: int


def _read_pages(
    source: pa.NativeFile,
    footer: Footer,
    row_group: int,
    columns: Sequence[int] | Ints,
    known_kinds: Collection[int],
) -> _Pages | None:
    kinds, codecs = footer.kinds[columns], footer.codecs[row_group, columns]
    rows, kind, codec = footer.rows[row_group], int(kinds[0]), _CODECS.get(codecs[0])
    if kind not in known_kinds or not codec or (kinds != kind).any() or (codecs != codecs[0]).any():
        return None
    starts, ends = footer.starts[row_group, columns], footer.ends[row_group, columns]
    if source.read_at(len(_DICTIONARY_FIRST), starts[0]) != _DICTIONARY_FIRST:
        return None
    source.seek(first := int(starts.min()))
    file = np.frombuffer(source.read_buffer(int(ends.max()) - first), np.uint8)
    if len(file) != ends.max() - first or (ends - starts).sum() > len(file):
        return None

    joined = np.empty(len(file) + 4 * _SLACK, np.uint8)
    pages = np.empty((len(file) // _LEAST_PAGE_BYTES + 1, 3), np.int64)
    found, size = _join(file, starts - first, ends - first, codec == "snappy", joined, pages)
    pages = pages[:found]
    total = int(pages[:, 2].sum())
    if not 0 < total <= len(columns) * (16 * rows + 1024):
        return None
    content = _decompress(joined, size, total, codec)
    return None if content is None else _Pages(content, pages, footer.nullable[columns], rows, kind)


def _decompress(joined: Bytes, size: int, total: int, codec: str) -> Bytes | None:
    """The `total` bytes that the first `size` of `joined` stand for, and the slack."""
    if codec == "none":
        return joined if size == total else None
    # Snappy begins with the plain size, which `_join` took from each page.
    slack = _packed_slack(codec)[codec == "snappy" :]
    joined[size : size + len(slack)], joined = slack, joined[: size + len(slack)]
    if codec == "snappy":
        length = np.empty(10, np.uint8)
        joined = np.append(length[: put(length, 0, total + _SLACK)], joined)
    try:
        return np.frombuffer(pa.decompress(joined, total + _SLACK, codec), np.uint8)
    except (pa.ArrowException, OSError):
        return None


@cache
def _packed_slack(codec: str) -> Bytes:
    return np.frombuffer(pa.compress(bytes(_SLACK), codec), np.uint8)


def _codes(found: _Pages, values: Bytes, itemsize: int) -> Codes | None:
    content, pages, nullable, rows, _ = found
    codes, content.flags.writeable = np.empty((len(nullable), rows), np.uint16), False
    into = values, itemsize, codes
    return codes if _read(content, words_of(content.data), pages, nullable, *into) else None


@njit(cache=True, nogil=True)
def _join(
    file: Bytes, starts: Ints, ends: Ints, snappy: bool, joined: Bytes, pages: Ints
) -> tuple[int, int]:
    """Put the pages' contents together, and list each one's kind, values and plain size.

    Returns the number of pages and of bytes, or zeros.
    """
    header: np.ndarray = np.empty(len(_HEADER), np.int64)
    found = size = 0
    fields, lists = room_for_fields(_HEADER_FIELDS)
    for column in range(len(starts)):
        at, end = starts[column], ends[column]
        while at < end:
            expected = parquet.DICTIONARY_PAGE if at == starts[column] else parquet.DATA_PAGE
            count, at = list_fields(file, at, end, fields, lists)
            for k, wanted in enumerate(_HEADER):
                header[k] = -1
                for n in range(count):
                    header[k] = fields[VALUE, n] if fields[PATH, n] == wanted else header[k]
            kind, plain, stored, values, encoding, levels, entries, spelling = header
            if kind != expected or not 0 <= stored <= end - at or found == len(pages):
                return 0, 0
            if kind == parquet.DATA_PAGE:
                is_known = encoding in (parquet.PLAIN_DICTIONARY, parquet.RLE_DICTIONARY)
                is_known &= levels == parquet.RLE
            else:
                is_known = spelling in (parquet.PLAIN, parquet.PLAIN_DICTIONARY)
                is_known, values = is_known and entries <= _MOST_VALUES, entries
            if not is_known or values < 0 or not 0 <= plain < 2**31:
                return 0, 0
            pages[found, 0], pages[found, 1], pages[found, 2] = kind, values, plain
            found, after = found + 1, at + stored
            if snappy:
                stated, at = get(file, at, after)
                if stated != plain:
                    return 0, 0
            _copy(file, at, after - at, joined, size)
            size, at = size + after - at, after
    return found, size


@njit(cache=True, nogil=True)
def _read(
    content: Bytes,
    words: Words,
    pages: Ints,
    nullable: Bools,
    values: Bytes,
    itemsize: int,
    codes: Codes,
) -> bool:
    """Fill `codes` and `values`, which has a gap after each column's dictionary.

    With an `itemsize` of 0 the dictionaries are passed over.
    """
    rows = codes.shape[1]
    present, end, column, row, null, filled = np.empty(rows, np.uint16), 0, -1, rows, 0, 0
    for page in range(len(pages)):
        count, at, end = pages[page, 1], end, end + pages[page, 2]
        if pages[page, 0] == parquet.DICTIONARY_PAGE:
            if row != rows or (itemsize and count * itemsize != end - at):
                return False
            _copy(content, at, count * itemsize, values, filled)
            column, row, null, filled = column + 1, 0, count, filled + (count + 1) * itemsize
            continue
        if count > rows - row:
            return False
        own, row, held = codes[column, row : row + count], row + count, count
        if nullable[column]:
            after = at + 4 + wide(words[at] & index(0xFFFFFFFF))
            if after > end or not _unpack(content, words, at + 4, after, 1, 2, present[:count]):
                return False
            at, held = after, _count(present[:count])
        if held and not (
            at < end and _unpack(content, words, at + 1, end, wide(content[at]), null, own[:held])
        ):
            return False
        for n in range(count - 1, -1 if held < count else count, -1):
            held -= present[n]
            own[n] = own[held] if present[n] else null
    return row == rows


@njit(cache=True, nogil=True)
def _unpack(
    content: Bytes, words: Words, at: int, end: int, width: int, limit: int, codes: Codes
) -> bool:
    """Runs of one number and of packed ones, which must all be below `limit`."""
    if width > 16:
        return False
    done, mask = 0, index((1 << width) - 1)
    while done < len(codes):
        run, at = get(content, at, end)
        is_packed, run = run & 1, run >> 1
        if not 0 < run < 2**31:
            return False
        count = min(8 * run if is_packed else run, len(codes) - done)
        if at + (count * width + 7 if is_packed else width + 7) // 8 > end:
            return False
        if is_packed:
            # What lies beyond this run is written again by the next.
            room = min(count + 8, len(codes) - done) // AT_ONCE * AT_ONCE
            quick = room if width <= MOST_WIDTH else 0
            for n in range(0, quick, AT_ONCE):
                unpack_codes(content, at + n // 8 * width, width, codes, done + n)
            for n in range(quick, count):
                word = words[index(at + (n * width >> 3))] >> index(n * width & 7)
                codes[index(done + n)] = word & mask
        else:
            code = words[index(at)] & mask
            for n in range(index(done), index(done + count)):
                codes[n] = code
        at, done = at + (run * width if is_packed else (width + 7) // 8), done + count
    most = np.uint16(0)
    for n in range(len(codes)):
        most = max(most, codes[n])
    return wide(most) < limit


@njit(cache=True, nogil=True)
def _count(present: Codes) -> int:
    count = np.uint32(0)
    for n in range(len(present)):
        count = np.uint32(count + present[n])
    return wide(count)


@njit(cache=True, nogil=True)
def _copy(source: Bytes, at: int, count: int, target: Bytes, to: int) -> None:
    for n in range(index(count)):
        target[index(to) + n] = source[index(at) + n]
