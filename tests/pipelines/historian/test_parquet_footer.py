"""A footer is read as Arrow reads it, or not at all."""

import io

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.historian.files.parquet_footer import read_footer

KINDS = (pa.float64(), pa.float32(), pa.int64(), pa.string(), pa.bool_())
STAMPS = (pa.timestamp("ms"), pa.timestamp("us"), pa.timestamp("us", "UTC"), pa.timestamp("ns"))


def written(table, **how):
    pq.write_table(table, sink := io.BytesIO(), **how)
    return sink.getvalue()


def assert_as_arrow_has_it(footer, content):
    arrow = pq.read_metadata(pa.BufferReader(content))
    fields = list(arrow.schema)
    assert footer.names == [field.name for field in fields]
    assert footer.nullable.tolist() == [field.max_definition_level == 1 for field in fields]
    assert list(footer.stamps) == [
        n for n, field in enumerate(fields) if field.logical_type.type == "TIMESTAMP"
    ]
    groups = [arrow.row_group(n) for n in range(arrow.num_row_groups)]
    assert footer.rows == [group.num_rows for group in groups]
    for group, starts, ends in zip(groups, footer.starts, footer.ends, strict=True):
        chunks = [group.column(n) for n in range(len(fields))]
        assert starts.tolist() == [c.dictionary_page_offset or c.data_page_offset for c in chunks]
        assert (ends - starts).tolist() == [chunk.total_compressed_size for chunk in chunks]


@pytest.mark.parametrize("seed", range(40))
def test_the_footers_of_arrow_and_polars(seed):
    random = np.random.default_rng(seed)
    kinds = random.choice([*KINDS, *STAMPS], random.choice([1, 14, 15, 200]))
    fields = [pa.field(f"Zelle ä{n}", kind, bool(n % 3)) for n, kind in enumerate(kinds)]
    numbers = pa.array(random.integers(0, 9, 300))
    table = pa.table([numbers.cast(kind) for kind in kinds], pa.schema(fields))
    how = {"row_group_size": int(random.choice([17, 300])), "statistics": bool(random.integers(2))}
    pl.DataFrame(table).write_parquet(by_polars := io.BytesIO(), **how)
    how["write_statistics"] = how["write_page_index"] = how.pop("statistics")
    by_arrow = written(table, sorting_columns=[pq.SortingColumn(0)], **how)
    for content in (by_arrow, by_polars.getvalue()):
        assert_as_arrow_has_it(read_footer(pa.BufferReader(content)), content)


def test_times_of_other_units_or_zones_are_told_apart():
    table = pa.table({str(kind): pa.array([1], kind) for kind in STAMPS})
    assert len(set(read_footer(pa.BufferReader(written(table))).stamps.values())) == len(STAMPS)


@pytest.mark.parametrize("column", [[[3.7]], [{"b": 3.7}]])
def test_nested_tables_are_declined(column):
    assert read_footer(pa.BufferReader(written(pa.table({"a": column})))) is None


def test_a_damaged_footer_is_declined_or_points_within_the_file():
    whole = written(pa.table({"t": pa.array([1, 2], STAMPS[0]), "a": [3.7, None]}))
    random, declined = np.random.default_rng(0), 0
    first = len(whole) - 8 - int.from_bytes(whole[-8:-4], "little")
    for _ in range(5000):
        content = bytearray(whole)
        content[random.integers(first, len(whole))] = random.integers(256)
        if (footer := read_footer(pa.BufferReader(content))) is None:
            declined += 1
        else:
            assert footer.starts.shape == (len(footer.rows), len(footer.names))
            assert 0 < footer.starts.min() < footer.ends.max() < len(whole)
    assert 500 < declined < 5000
    assert not any(read_footer(pa.BufferReader(whole[:end])) for end in range(len(whole)))
