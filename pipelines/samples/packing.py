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
from pipelines.samples import parquet_codes as parquet
from pipelines.samples.delta_pages import (
    SLACK,
    Columns,
    Form,
    read_pages,
    room_for,
    write_pages,
)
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
)

Layout = tuple[tuple[Literal["int16", "int64"], tuple[str, ...]], ...]
"""A file's columns, as runs of one type with their names."""

# It marks where a number goes, and occurs in no number or text.
_GAP = b"\xff" * 11
# A page's header, and the start of the page, are within this many bytes.
_OPENING = 64


def pack(layout: Layout, runs: Sequence[Columns], metadata: Mapping[str, str]) -> memoryview:
    """The file of `runs`, each of which has a row for each of its columns."""
    rows = runs[0].shape[1]
    if [(run.dtype.name, run.shape) for run in runs] != [(k, (len(n), rows)) for k, n in layout]:
        raise ValueError("the columns are not those of the layout")
    ending = closing(metadata)
    contents = _contents(layout, rows)
    room = sum(map(room_for, runs)) + len(contents.text) + 10 * len(contents.gaps) + len(ending)
    file, ends = np.empty(room + 3 * len(MAGIC), np.uint8), [np.array([len(MAGIC)])]
    for run in runs:
        ends.append(write_pages(run, _header(rows), file, int(ends[-1][-1])))
    footer, at = contents.filled(_places(ends)) + ending, ends[-1][-1]
    tail = footer + len(footer).to_bytes(4, "little") + MAGIC
    file.data[: len(MAGIC)], file.data[at : at + len(tail)] = MAGIC, tail
    return file.data[: at + len(tail)]


def unpack(layout: Layout, content: memoryview) -> list[Columns] | None:
    """Undo `pack`. None for a file that is damaged, or of another kind or layout."""
    file = np.frombuffer(content, np.uint8)
    rows = _rows(bytes(file[:_OPENING]))
    # Even a column that never changes takes five bytes for 256 rows.
    if not 0 < rows * sum(len(names) for _, names in layout) <= 64 * len(file):
        return None
    runs, ends = [], [np.array([len(MAGIC)])]
    for kind, names in layout:
        runs.append(run := np.empty((len(names), rows), kind))
        if (found := read_pages(file, int(ends[-1][-1]), _header(rows), run)) is None:
            return None
        ends.append(found)
    tail = bytes(file[ends[-1][-1] :])
    ending = (len(tail) - SLACK).to_bytes(4, "little") + MAGIC
    whole = tail.startswith(_contents(layout, rows).filled(_places(ends))) and tail.endswith(ending)
    return runs if whole else None


def _rows(opening: bytes) -> int:
    """The count of values in the first page's header, which is its fifth number; or 0."""
    if not opening.startswith(MAGIC):
        return 0
    at, value = len(MAGIC), 0
    # Each number follows its field's byte, and the fifth field opens a structure of its own.
    for fields in (1, 1, 1, 1, 2):
        at, value, shift = at + fields, 0, 0
        for byte in opening[at:]:
            at, value, shift = at + 1, value | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
    return value >> 1


@lru_cache(16)
def _header(rows: int) -> Form:
    encodings = (parquet.DELTA_BINARY_PACKED, parquet.RLE, parquet.RLE)
    values = [(n, I32, number(code)) for n, code in enumerate((rows, *encodings), 1)]
    sizes_and_checksum = [(n, I32, _GAP) for n in (2, 3, 4)]
    kind = (1, I32, number(parquet.DATA_PAGE))
    return _form(struct(kind, *sizes_and_checksum, (5, STRUCT, struct(*values))))


@lru_cache(16)
def _contents(layout: Layout, rows: int) -> Form:
    """The footer, up to its metadata. Its gaps take the numbers of `_places`."""
    columns = [(kind, name) for kind, names in layout for name in names]
    used, chunks = listed(I32, [number(parquet.DELTA_BINARY_PACKED)]), []
    schema = [struct((4, TEXT, text("schema")), (5, I32, number(len(columns))))]
    for dtype, name in columns:
        kind, label = (
            (1, I32, number(parquet.INT64 if dtype == "int64" else parquet.INT32)),
            text(name),
        )
        narrow = [] if dtype == "int64" else [(6, I32, number(parquet.INT_16))]
        schema.append(struct(kind, (3, I32, number(parquet.REQUIRED)), (4, TEXT, label), *narrow))
        about = struct(
            *(kind, (2, LIST, used), (3, LIST, listed(TEXT, [label]))),
            *((4, I32, number(parquet.UNCOMPRESSED)), (5, I64, number(rows))),
            *((6, I64, _GAP), (7, I64, _GAP), (9, I64, _GAP)),
        )
        chunks.append(struct((2, I64, number(0)), (3, STRUCT, about)))
    group = struct((1, LIST, listed(STRUCT, chunks)), (2, I64, _GAP), (3, I64, number(rows)))
    footer = struct(
        *((1, I32, number(1)), (2, LIST, listed(STRUCT, schema)), (3, I64, number(rows))),
        (4, LIST, listed(STRUCT, [group])),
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
