"""A long table of tags as a Parquet file, written and read in half of Arrow's time.

Tags that are scanned together have the same times, whose pages are then encoded only once. Any
Parquet reader reads the file. The format is Apache's (parquet.thrift and Encodings.md). The footer
also says where the pages lie, so that `unpack_tags` decodes those times only once too.
"""

import base64
import json
import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numba import njit

from models.series import Floats, Ints
from pipelines.samples import parquet_codes as parquet
from pipelines.samples.coded_columns import Codes
from pipelines.samples.thrift import (
    I32,
    I64,
    LIST,
    MAGIC,
    STRUCT,
    TEXT,
    closing,
    listed,
    number,
    struct,
    text,
    unsigned,
)
from pipelines.samples.varints import Words, index, words_of
from pipelines.storage.store import quick_digest

# Long pages are quicker to write and to read, and smaller.
_PAGE_ROWS = 2**17
# Half of the slots stay empty, and the first code stands for an empty one.
_SLOT_BITS, _MOST_VALUES = 17, 2**16 - 1
_GOLDEN = 0x9E3779B97F4A7C15
_GUIDE, _CHECKSUM = "bess.pages", "bess.checksum"
# Whole words are read and written, so this many bytes follow the packed codes.
_SLACK = 8


class _Pages(NamedTuple):
    content: bytes
    plain_size: int
    """The length that they would have uncompressed."""
    rows: int
    header: int = 0
    """The length of the header, if it is one page."""


class _Column(NamedTuple):
    kind: int
    meaning: int | None
    encoding: int
    pages: list[_Pages]
    """The first is the dictionary, if there is one."""


def pack_tags(
    schema: pa.Schema,
    labels: Sequence[str],
    time_us: Sequence[Ints],
    values: Floats,
    metadata: Mapping[str, str],
) -> memoryview:
    """The file of some tags, none of them empty. `values` has those of them all, in order.

    `schema` has a dictionary of labels, a time in microseconds and a float, all required.
    """
    columns = [_labels(tuple(labels), tuple(map(len, time_us))), _times(time_us), _values(values)]
    body, at, places, first = bytearray(MAGIC), len(MAGIC), [], dict[int, int]()
    for pages in (pages for column in columns for pages in column.pages):
        places.append((first.setdefault(id(pages), at), len(pages.content), *pages[1:]))
        body += pages.content
        at += len(pages.content)
    times, numbers = places[2 : 2 + len(labels)], places[2 + len(labels) :]
    guide = json.dumps([at, times, numbers, columns[2].encoding])
    as_arrow = base64.b64encode(schema.with_metadata(dict(metadata)).serialize()).decode()
    metadata = {
        **metadata,
        _GUIDE: guide,
        _CHECKSUM: quick_digest([guide.encode(), memoryview(body)]),
    }
    body += _footer(
        dict(zip(schema.names, columns, strict=True)),
        len(values),
        metadata | {"ARROW:schema": as_arrow},
    )
    return memoryview(body)


def unpack_tags(
    content: memoryview, metadata: Mapping[bytes, bytes]
) -> tuple[list[Ints], Floats] | None:
    """Each tag's times, and all the values. None if `pack_tags` did not leave the file so."""
    guide = metadata.get(_GUIDE.encode(), b"")
    end = guide[1:].partition(b",")[0]
    checksum = quick_digest([guide, content[: int(end)]]) if end.isdigit() else None
    if checksum is None or checksum.encode() != metadata.get(_CHECKSUM.encode()):
        return None
    _, times, numbers, encoding = json.loads(guide)
    distinct = {at: _Pages(bytes(content[at : at + size]), *more) for at, size, *more in times}
    decoded = dict(zip(distinct, _read_times(list(distinct.values())), strict=True))
    plain = [
        (pa.decompress(content[at + header : at + size], plain_size - header, "zstd"), rows)
        for at, size, plain_size, rows, header in numbers
    ]
    return [decoded[at] for at, *_ in times], _read_values(plain, encoding)


def _footer(columns: Mapping[str, _Column], rows: int, metadata: Mapping[str, str]) -> bytes:
    """All that follows the columns' pages."""
    fields = [struct((4, TEXT, text("schema")), (5, I32, number(len(columns))))]
    chunks, at = [], len(MAGIC)
    for name, column in columns.items():
        meaning = [] if column.meaning is None else [(6, I32, number(column.meaning))]
        kind, required = (1, I32, number(column.kind)), (3, I32, number(parquet.REQUIRED))
        fields.append(struct(kind, required, (4, TEXT, text(name)), *meaning))
        chunks.append(_chunk(name, column, rows, at))
        at += sum(len(pages.content) for pages in column.pages)
    plain_size = sum(pages.plain_size for column in columns.values() for pages in column.pages)
    count = (3, I64, number(rows))
    group = struct((1, LIST, listed(STRUCT, chunks)), (2, I64, number(plain_size)), count)
    groups = (4, LIST, listed(STRUCT, [group] if rows else []))
    footer = struct((1, I32, number(2)), (2, LIST, listed(STRUCT, fields)), count, groups)
    footer = footer.removesuffix(b"\0") + closing(metadata)
    return footer + len(footer).to_bytes(4, "little") + MAGIC


def _chunk(name: str, column: _Column, rows: int, at: int) -> bytes:
    places = [(9, I64, number(at))]
    if column.encoding == parquet.RLE_DICTIONARY:
        places = [(9, I64, number(at + len(column.pages[0].content))), (11, I64, number(at))]
    encodings = [number(code) for code in sorted({parquet.PLAIN, parquet.RLE, column.encoding})]
    about = struct(
        *((1, I32, number(column.kind)), (2, LIST, listed(I32, encodings))),
        *(
            (3, LIST, listed(TEXT, [text(name)])),
            (4, I32, number(parquet.ZSTD)),
            (5, I64, number(rows)),
        ),
        (6, I64, number(sum(pages.plain_size for pages in column.pages))),
        (7, I64, number(sum(len(pages.content) for pages in column.pages))),
        *places,
    )
    return struct((2, I64, number(0)), (3, STRUCT, about))


def _page(plain: bytes | memoryview, count: int, encoding: int | None) -> _Pages:
    """A page of `count` values, or without an `encoding` their dictionary."""
    # This level finds runs and repeats, which is nearly all that packed codes have to give.
    packed = pa.Codec("zstd", -1).compress(plain, asbytes=True)
    checksum = int(np.uint32(zlib.crc32(packed)).view(np.int32))
    if encoding is None:
        kind, field, own = parquet.DICTIONARY_PAGE, 7, [count, parquet.PLAIN]
    else:
        kind, field, own = parquet.DATA_PAGE, 5, [count, encoding, parquet.RLE, parquet.RLE]
    numbers = [kind, len(plain), len(packed), checksum]
    fields = [[(n, I32, number(x)) for n, x in enumerate(some, 1)] for some in (numbers, own)]
    header = struct(*fields[0], (field, STRUCT, struct(*fields[1])))
    return _Pages(header + packed, len(header) + len(plain), count, len(header))


@lru_cache(1)
def _labels(labels: tuple[str, ...], sizes: tuple[int, ...]) -> _Column:
    spelt = b"".join(len(name).to_bytes(4, "little") + name for name in map(str.encode, labels))
    runs = b"".join(unsigned(size << 1) + n.to_bytes(2, "little") for n, size in enumerate(sizes))
    pages = [
        _page(spelt, len(labels), None),
        _page(b"\x10" + runs, sum(sizes), parquet.RLE_DICTIONARY),
    ]
    return _Column(parquet.BYTE_ARRAY, parquet.UTF8, parquet.RLE_DICTIONARY, pages)


def _times(time_us: Sequence[Ints]) -> _Column:
    distinct = {id(times): times for times in time_us}
    encoded = dict(zip(distinct, _encoded(*map(bytes, distinct.values())), strict=True))
    pages = [encoded[id(times)] for times in time_us]
    return _Column(parquet.INT64, parquet.TIMESTAMP_MICROS, parquet.DELTA_BINARY_PACKED, pages)


@lru_cache(1)
def _encoded(*distinct: bytes) -> list[_Pages]:
    """Arrow encodes each as a row group. The next group of racks mostly has the same times."""
    schema, footers = pa.schema([pa.field("time", pa.int64(), False)]), list[pq.FileMetaData]()
    with pq.ParquetWriter(
        sink := pa.BufferOutputStream(),
        schema,
        use_dictionary=False,
        column_encoding="DELTA_BINARY_PACKED",
        compression="zstd",
        compression_level=1,
        write_statistics=False,
        write_page_checksum=True,
        max_rows_per_page=_PAGE_ROWS,
        write_batch_size=_PAGE_ROWS,
        metadata_collector=footers,
    ) as writer:
        for times in distinct:
            array = pa.Array.from_buffers(pa.int64(), len(times) // 8, [None, pa.py_buffer(times)])
            writer.write_table(pa.table([array], schema=schema), len(array))
    file, encoded = sink.getvalue(), []
    for chunk in (footers[0].row_group(n).column(0) for n in range(len(distinct))):
        content = file.slice(chunk.data_page_offset, chunk.total_compressed_size).to_pybytes()
        encoded.append(_Pages(content, chunk.total_uncompressed_size, chunk.num_values))
    return encoded


def _read_times(distinct: list[_Pages]) -> list[Ints]:
    ends = np.cumsum([pages.rows for pages in distinct])
    return np.split(_decoded(*distinct).copy(), ends[:-1]) if distinct else []


@lru_cache(1)
def _decoded(*distinct: _Pages) -> Ints:
    """Arrow decodes them, as a file of their own."""
    column = _Column(parquet.INT64, None, parquet.DELTA_BINARY_PACKED, list(distinct))
    footer = _footer({"time": column}, sum(pages.rows for pages in distinct), {})
    (reader := pq.ParquetReader()).open(
        pa.BufferReader(b"".join([MAGIC, *(pages.content for pages in distinct), footer]))
    )
    times = reader.read_column(0).combine_chunks()
    return np.frombuffer(times.buffers()[1], np.int64, len(times))


def _values(values: Floats) -> _Column:
    # Codes are packed eight at a time.
    codes, seen = np.zeros(len(values) + 7, np.uint16), np.empty(_MOST_VALUES, np.uint64)
    count = _code(values.view(np.uint64), codes, seen)
    parts = [slice(n, min(n + _PAGE_ROWS, len(values))) for n in range(0, len(values), _PAGE_ROWS)]
    if count < 0:
        pages = [
            _page(values[part].data.cast("B"), len(values[part]), parquet.PLAIN) for part in parts
        ]
        return _Column(parquet.DOUBLE, None, parquet.PLAIN, pages)
    pages, width = [_page(seen[:count].tobytes(), count, None)], max(count - 1, 1).bit_length()
    for part in parts:
        rows = part.stop - part.start
        groups = -(-rows // 8)
        start = bytes([width]) + unsigned(groups << 1 | 1)
        page = np.empty(len(start) + groups * width + _SLACK, np.uint8).data
        page[: len(start)] = start
        _pack(codes[part.start : part.start + 8 * groups], width, words_of(page[len(start) :]))
        pages.append(_page(page[:-_SLACK], rows, parquet.RLE_DICTIONARY))
    return _Column(parquet.DOUBLE, None, parquet.RLE_DICTIONARY, pages)


def _read_values(pages: list[tuple[pa.Buffer, int]], encoding: int) -> Floats:
    if encoding == parquet.PLAIN:
        return np.concatenate([np.frombuffer(page, np.float64) for page, _ in pages])
    seen, total, at = np.frombuffer(pages[0][0], np.float64), sum(n for _, n in pages[1:]), 0
    values = np.empty(total + 7)
    for page, rows in pages[1:]:
        width, groups = page[0], -(-rows // 8)
        packed = b"".join([page[len(page) - groups * width :], bytes(_SLACK)])
        _spell(words_of(packed), width, seen, values[at : at + 8 * groups])
        at += rows
    return values[:total]


@njit(cache=True, nogil=True)
def _code(bits: Words, codes: Codes, seen: Words) -> int:
    """List the distinct values in `seen`, and their places in `codes`. Their number, or -1."""
    slots, count, last = np.zeros(2**_SLOT_BITS, np.uint16), 0, index(2**_SLOT_BITS - 1)
    for n in range(len(bits)):
        value = bits[n]
        slot = (value ^ value >> index(32)) * index(_GOLDEN) >> index(64 - _SLOT_BITS)
        while slots[slot] and seen[index(slots[slot] - 1)] != value:
            slot = slot + index(1) & last
        if not slots[slot]:
            if count == len(seen):
                return -1
            seen[count], slots[slot], count = value, count + 1, count + 1
        codes[n] = slots[slot] - 1
    return count


@njit(cache=True, nogil=True)
def _pack(codes: Codes, width: int, words: Words) -> None:
    """Four codes fill whole or half bytes of one word, and so eight end on a byte."""
    half, odd = index(width // 2), index(4 * (width % 2))
    for group in range(index(len(codes) // 8)):
        first = second = index(0)
        for k in range(4):
            first |= index(codes[index(8) * group + index(k)]) << index(k * width)
            second |= index(codes[index(8) * group + index(k + 4)]) << index(k * width)
        at = group * index(width)
        words[at] = first
        words[at + half] = second << odd | (first >> index(8) * half if odd else index(0))


@njit(cache=True, nogil=True)
def _spell(words: Words, width: int, seen: Floats, values: Floats) -> None:
    """Undo `_pack` and `_code`."""
    half, odd, mask = index(width // 2), index(4 * (width % 2)), index(2**width - 1)
    for group in range(index(len(values) // 8)):
        first, second = words[group * index(width)], words[group * index(width) + half] >> odd
        for k in range(4):
            values[index(8) * group + index(k)] = seen[first >> index(k * width) & mask]
            values[index(8) * group + index(k + 4)] = seen[second >> index(k * width) & mask]
