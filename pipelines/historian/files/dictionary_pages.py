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
import pyarrow.parquet as pq
from numba import njit

from models.series import Bools, Ints
from pipelines.samples import parquet_codes as parquet
from pipelines.samples.coded_columns import CodedColumns, Codes
from pipelines.samples.thrift import FALSE, I16, I64, STRUCT, TEXT, TRUE
from pipelines.samples.varints import Bytes, Words, get, index, put, unzigzag, wide, words_of

_FLOATS: dict[str, np.dtype] = {"DOUBLE": np.dtype("<f8"), "FLOAT": np.dtype("<f4")}
# Pages in these codecs can be joined, and then one call decompresses them all.
_CODECS = ("UNCOMPRESSED", "SNAPPY", "ZSTD")
_INDICES = {"RLE_DICTIONARY", "PLAIN_DICTIONARY"}
_FIELDS = 16
# One more code stands for null.
_MOST_VALUES = 2**16 - 1
_LEAST_PAGE_BYTES = 12
# Whole words are read, so bytes must follow the last page.
_SLACK = 16


def read_dictionaries(
    source: pa.NativeFile, footer: pq.FileMetaData, columns: Sequence[int], row_group: int = 0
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
    source: pa.NativeFile, footer: pq.FileMetaData, column: int, row_group: int
) -> tuple[list[str | None], Codes] | None:
    """The same for one column of text: its distinct values, null last, and each row's place."""
    found = _read_pages(source, footer, row_group, [column], ["BYTE_ARRAY"])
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
    kind: str


def _read_pages(
    source: pa.NativeFile,
    footer: pq.FileMetaData,
    row_group: int,
    columns: Sequence[int],
    known_kinds: Collection[str],
) -> _Pages | None:
    group = footer.row_group(row_group)
    rows, chunks = group.num_rows, [group.column(n) for n in columns]
    kinds = {(chunk.physical_type, chunk.compression, chunk.num_values) for chunk in chunks}
    kind, codec, count = kinds.pop()
    if kinds or kind not in known_kinds or codec not in _CODECS or count != rows:
        return None
    if _INDICES.isdisjoint(chunks[0].encodings):
        return None
    # The levels of a list or a struct mean more than null.
    fields = map(footer.schema.column, columns)
    levels = np.array([f.max_definition_level + 2 * f.max_repetition_level for f in fields])
    if levels.max() > 1:
        return None
    starts = np.array([chunk.dictionary_page_offset or chunk.data_page_offset for chunk in chunks])
    ends = starts + [chunk.total_compressed_size for chunk in chunks]
    if not 0 < starts.min() <= ends.max() <= source.size() or (ends <= starts).any():
        return None
    source.seek(first := int(starts.min()))
    file = np.frombuffer(source.read_buffer(int(ends.max()) - first), np.uint8)
    if len(file) != ends.max() - first or (ends - starts).sum() > len(file):
        return None

    joined = np.empty(len(file) + 4 * _SLACK, np.uint8)
    pages = np.empty((len(file) // _LEAST_PAGE_BYTES + 1, 3), np.int64)
    found, size = _join(file, starts - first, ends - first, codec == "SNAPPY", joined, pages)
    pages = pages[:found]
    total = int(pages[:, 2].sum())
    if not 0 < total <= len(columns) * (16 * rows + 1024):
        return None
    content = _decompress(joined, size, total, codec)
    return None if content is None else _Pages(content, pages, levels > 0, rows, kind)


def _decompress(joined: Bytes, size: int, total: int, codec: str) -> Bytes | None:
    """The `total` bytes that the first `size` of `joined` stand for, and the slack."""
    if codec == "UNCOMPRESSED":
        return joined if size == total else None
    # Snappy begins with the plain size, which `_join` took from each page.
    slack = _packed_slack(codec)[codec == "SNAPPY" :]
    joined[size : size + len(slack)], joined = slack, joined[: size + len(slack)]
    if codec == "SNAPPY":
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
    found, size, header = 0, 0, np.empty((_FIELDS, _FIELDS), np.int64)
    for column in range(len(starts)):
        at, end = starts[column], ends[column]
        while at < end:
            expected = parquet.DICTIONARY_PAGE if at == starts[column] else parquet.DATA_PAGE
            at = _read_header(file, at, end, header)
            kind, plain, stored = header[0, 1], header[0, 2], header[0, 3]
            if kind != expected or not 0 <= stored <= end - at or found == len(pages):
                return 0, 0
            own = header[5] if kind == parquet.DATA_PAGE else header[7]
            if kind == parquet.DATA_PAGE:
                is_known = (
                    own[2] in (parquet.PLAIN_DICTIONARY, parquet.RLE_DICTIONARY)
                    and own[3] == parquet.RLE
                )
            else:
                is_known = (
                    own[2] in (parquet.PLAIN, parquet.PLAIN_DICTIONARY) and own[1] <= _MOST_VALUES
                )
            if not is_known or own[1] < 0 or not 0 <= plain < 2**31:
                return 0, 0
            pages[found, 0], pages[found, 1], pages[found, 2] = kind, own[1], plain
            found, after = found + 1, at + stored
            if snappy:
                stated, at = get(file, at, after)
                if stated != plain:
                    return 0, 0
            _copy(file, at, after - at, joined, size)
            size, at = size + after - at, after
    return found, size


@njit(cache=True, nogil=True)
def _read_header(file: Bytes, at: int, end: int, header: Ints) -> int:
    """Number `n` goes to `header[0, n]`, or to `header[m, n]` within field `m`; -1 is none.

    Returns where the header ends. One that cannot be read has no numbers.
    """
    header[:] = -1
    depth, outer, field = 0, 0, 0
    while at < end:
        step, kind, at = file[at] >> 4, file[at] & 15, at + 1
        if kind == 0 and depth == 0:
            return at
        if kind == 0:
            # What follows a page's statistics is of no use here.
            depth, field = depth - 1, outer if depth == 1 else _FIELDS
            continue
        field += step
        if step == 0 or not (kind in (TRUE, FALSE, TEXT, STRUCT) or I16 <= kind <= I64):
            break
        if kind == STRUCT:
            depth, outer, field = depth + 1, field if depth == 0 else outer, 0
        elif kind == TEXT:
            length, at = get(file, at, end)
            at += length if 0 <= length <= end else end
        elif kind >= I16:
            # A number of 64 bits may be too long for `get`, and none is needed.
            number = get(file, at, end)[0]
            while at < end and file[at] >= 0x80:
                at += 1
            at += 1
            if depth < 2 and max(outer, field) < _FIELDS and number >= 0:
                header[outer * depth, field] = unzigzag(number)
    header[:] = -1
    return end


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
    done, mask, shift = 0, index((1 << width) - 1), index(width)
    while done < len(codes):
        run, at = get(content, at, end)
        is_packed, run = run & 1, run >> 1
        if not 0 < run < 2**31:
            return False
        count = min(8 * run if is_packed else run, len(codes) - done)
        if at + (count * width + 7 if is_packed else width + 7) // 8 > end:
            return False
        if is_packed:
            # Four numbers always lie within one word.
            for n in range(0, count - 3, 4):
                word = words[index(at + (n * width >> 3))] >> index(n * width & 7)
                for k in range(4):
                    codes[index(done + n + k)] = word & mask
                    word >>= shift
            for n in range(count & ~3, count):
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
