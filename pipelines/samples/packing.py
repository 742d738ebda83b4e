"""The one kind of Parquet file that holds nearly all cell voltages, written and read quickly.

It has one row group of required integers, with one page a column. Arrow reads such files too, and
any other kind. The format is Apache's (parquet.thrift, in Thrift's compact protocol).
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Literal

import numpy as np

from models.series import Ints
from pipelines.samples.delta_pages import (
    SLACK,
    Columns,
    Form,
    read_pages,
    room_for,
    write_pages,
)

Layout = tuple[tuple[Literal["int16", "int64"], tuple[str, ...]], ...]
"""A file's columns, as runs of one type with their names."""

_MAGIC = b"PAR1"
# Thrift's field types.
_I32, _I64, _TEXT, _LIST, _STRUCT = 5, 6, 8, 9, 12
# Parquet's enumerations.
_INT32, _INT64, _INT_16, _REQUIRED, _DATA_PAGE, _UNCOMPRESSED = 1, 2, 16, 0, 0, 0
_RLE, _DELTA_BINARY_PACKED = 3, 5
# It marks where a number goes, and occurs in no number or text.
_GAP = b"\xff" * 11
# A page's header, and the start of the page, are within this many bytes.
_OPENING = 64

_Field = tuple[int, int, bytes]
"""A field's number, its type and its encoded value."""


def pack(layout: Layout, runs: Sequence[Columns], metadata: Mapping[str, str]) -> memoryview:
    """The file of `runs`, each of which has a row for each of its columns."""
    rows = runs[0].shape[1]
    if [(run.dtype.name, run.shape) for run in runs] != [(k, (len(n), rows)) for k, n in layout]:
        raise ValueError("the columns are not those of the layout")
    pairs = [_struct((1, _TEXT, _text(k)), (2, _TEXT, _text(v))) for k, v in metadata.items()]
    closing = _struct((5, _LIST, _list(_STRUCT, pairs)), (6, _TEXT, _text("bess-health")), after=4)
    contents = _contents(layout, rows)
    room = sum(map(room_for, runs)) + len(contents.text) + 10 * len(contents.gaps) + len(closing)
    file, ends = np.empty(room + 3 * len(_MAGIC), np.uint8), [np.array([len(_MAGIC)])]
    for run in runs:
        ends.append(write_pages(run, _header(rows), file, int(ends[-1][-1])))
    footer, at = contents.filled(_places(ends)) + closing, ends[-1][-1]
    tail = footer + len(footer).to_bytes(4, "little") + _MAGIC
    file.data[: len(_MAGIC)], file.data[at : at + len(tail)] = _MAGIC, tail
    return file.data[: at + len(tail)]


def unpack(layout: Layout, content: memoryview) -> list[Columns] | None:
    """Undo `pack`. None for a file that is damaged, or of another kind or layout."""
    file = np.frombuffer(content, np.uint8)
    rows = _rows(bytes(file[:_OPENING]))
    # Even a column that never changes takes five bytes for 256 rows.
    if not 0 < rows * sum(len(names) for _, names in layout) <= 64 * len(file):
        return None
    runs, ends = [], [np.array([len(_MAGIC)])]
    for kind, names in layout:
        runs.append(run := np.empty((len(names), rows), kind))
        if (found := read_pages(file, int(ends[-1][-1]), _header(rows), run)) is None:
            return None
        ends.append(found)
    tail = bytes(file[ends[-1][-1] :])
    ending = (len(tail) - SLACK).to_bytes(4, "little") + _MAGIC
    whole = tail.startswith(_contents(layout, rows).filled(_places(ends))) and tail.endswith(ending)
    return runs if whole else None


def _rows(opening: bytes) -> int:
    """The count of values in the first page's header, which is its fifth number; or 0."""
    if not opening.startswith(_MAGIC):
        return 0
    at, number = len(_MAGIC), 0
    # Each number follows its field's byte, and the fifth field opens a structure of its own.
    for fields in (1, 1, 1, 1, 2):
        at, number, shift = at + fields, 0, 0
        for byte in opening[at:]:
            at, number, shift = at + 1, number | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
    return number >> 1


@lru_cache(16)
def _header(rows: int) -> Form:
    encodings = (_DELTA_BINARY_PACKED, _RLE, _RLE)
    values = [(n, _I32, _number(code)) for n, code in enumerate((rows, *encodings), 1)]
    sizes_and_checksum = [(n, _I32, _GAP) for n in (2, 3, 4)]
    kind = (1, _I32, _number(_DATA_PAGE))
    return _form(_struct(kind, *sizes_and_checksum, (5, _STRUCT, _struct(*values))))


@lru_cache(16)
def _contents(layout: Layout, rows: int) -> Form:
    """The footer, up to its metadata. Its gaps take the numbers of `_places`."""
    columns = [(kind, name) for kind, names in layout for name in names]
    used, chunks = _list(_I32, [_number(_DELTA_BINARY_PACKED)]), []
    schema = [_struct((4, _TEXT, _text("schema")), (5, _I32, _number(len(columns))))]
    for dtype, name in columns:
        kind, label = (1, _I32, _number(_INT64 if dtype == "int64" else _INT32)), _text(name)
        narrow = [] if dtype == "int64" else [(6, _I32, _number(_INT_16))]
        schema.append(_struct(kind, (3, _I32, _number(_REQUIRED)), (4, _TEXT, label), *narrow))
        about = _struct(
            *(kind, (2, _LIST, used), (3, _LIST, _list(_TEXT, [label]))),
            *((4, _I32, _number(_UNCOMPRESSED)), (5, _I64, _number(rows))),
            *((6, _I64, _GAP), (7, _I64, _GAP), (9, _I64, _GAP)),
        )
        chunks.append(_struct((2, _I64, _number(0)), (3, _STRUCT, about)))
    group = _struct((1, _LIST, _list(_STRUCT, chunks)), (2, _I64, _GAP), (3, _I64, _number(rows)))
    footer = _struct(
        *((1, _I32, _number(1)), (2, _LIST, _list(_STRUCT, schema)), (3, _I64, _number(rows))),
        (4, _LIST, _list(_STRUCT, [group])),
    )
    return _form(footer.removesuffix(b"\0"))


def _places(ends: Sequence[Ints]) -> Ints:
    """Each column's size, twice, and its start; and then the size of them all."""
    edges = np.concatenate(ends)
    sizes = np.diff(edges)
    return np.append(np.column_stack([sizes, sizes, edges[:-1]]), sizes.sum())


def _form(spelt: bytes) -> Form:
    pieces = spelt.split(_GAP)
    gaps = np.array(list(accumulate(map(len, pieces[:-1]))), np.int64)
    return Form(np.frombuffer(b"".join(pieces), np.uint8), gaps)


def _unsigned(value: int) -> bytes:
    spelt = bytearray()
    while value > 0x7F:
        spelt.append(value & 0x7F | 0x80)
        value >>= 7
    spelt.append(value)
    return bytes(spelt)


@lru_cache(64)
def _number(value: int) -> bytes:
    return _unsigned((value << 1) ^ (value >> 63))


def _text(text: str) -> bytes:
    return _unsigned(len(content := text.encode())) + content


def _list(kind: int, items: Sequence[bytes]) -> bytes:
    count = len(items)
    start = bytes([count << 4 | kind]) if count < 15 else bytes([0xF0 | kind]) + _unsigned(count)
    return start + b"".join(items)


def _struct(*fields: _Field, after: int = 0) -> bytes:
    """`after` is the number of the last field that is spelt already."""
    spelt = bytearray()
    for number, kind, value in fields:
        spelt.append((number - after) << 4 | kind)
        spelt += value
        after = number
    return bytes(spelt) + b"\0"
