"""Dictionary pages are read as Arrow reads them, or not at all."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipelines.historian.files.dictionary_pages import read_dictionaries, read_labels
from pipelines.historian.files.parquet_footer import read_footer


def written(table, **how):
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, **how)
    return sink.getvalue().to_pybytes()


def read(content, columns, footer=None):
    footer = footer or read_footer(pa.BufferReader(content))
    found = footer and read_dictionaries(pa.BufferReader(content), footer, columns)
    return None if found is None else np.array(list(found))


def random_table(random, rows, dtype=np.float64):
    fields, columns = [], []
    for n in range(5):
        levels = random.normal(3.7, 1, 2 ** random.integers(0, 16)).astype(dtype)
        levels[random.integers(len(levels))] = random.choice([np.nan, np.inf, -0.0])
        held = random.choice([1, 1, 3, 40])
        values = np.repeat(random.choice(levels, rows), held)[:rows]
        nulls = np.repeat(random.random(rows) < random.choice([0, 0, 0.01, 0.5, 1]), held)[:rows]
        columns.append(pa.array(values, mask=nulls))
        nullable = nulls.any() or random.random() < 0.5
        fields.append(pa.field(f"R01.C{n}", columns[-1].type, nullable))
    return pa.table(columns, schema=pa.schema(fields))


@pytest.mark.parametrize("seed", range(120))
def test_the_values_are_those_that_were_written(seed):
    random = np.random.default_rng(seed)
    rows = int(random.choice([1, 7, 8, 300, 8641, 70_000]))
    table = random_table(random, rows, random.choice([np.float32, np.float64]))
    content = written(
        table,
        compression=str(random.choice(["none", "snappy", "zstd"])),
        version=str(random.choice(["1.0", "2.6"])),
        write_statistics=bool(random.integers(2)),
        write_page_checksum=bool(random.integers(2)),
        write_page_index=bool(random.integers(2)),
        max_rows_per_page=int(random.choice([101, 20_000])),
    )
    columns = random.permutation(5)[: random.integers(1, 6)].tolist()
    found = read(content, columns)
    assert found is not None
    np.testing.assert_array_equal(found, [table[n].to_numpy() for n in columns])


@pytest.mark.parametrize("seed", range(20))
def test_the_labels_of_each_row_group_are_those_that_were_written(seed):
    random = np.random.default_rng(seed)
    names = np.array([None, "", "Zelle \u00e4", *(f"R{n}" for n in range(2**seed % 300))], object)
    tags = np.repeat(random.choice(names, 500), random.integers(1, 1 + 2 ** (seed % 8), 500))
    codec = str(random.choice(["none", "snappy", "zstd"]))
    table = pa.table({"n": range(len(tags)), "tag": pa.array(tags, pa.string())})
    source = pa.BufferReader(written(table, compression=codec, row_group_size=len(tags) // 3 + 1))
    groups = [read_labels(source, read_footer(source), 1, group) for group in range(3)]
    assert [labels[code] for labels, codes in groups for code in codes] == tags.tolist()
    assert read_labels(source, read_footer(source), 0, 0) is None


VOLTS = np.random.default_rng(0).normal(3.7, 0.1, 200_000)
FEW = pa.table({"a": VOLTS[:500].round(3)})


@pytest.mark.parametrize(
    ("table", "how"),
    [
        (FEW, {"use_dictionary": False}),
        (FEW, {"compression": "gzip"}),
        (FEW, {"data_page_version": "2.0"}),
        (pa.table({"a": [3700, 3701]}), {}),
        (pa.table({"a": [[3.7], [3.8]]}), {}),
        (pa.table({"a": [{"b": 3.7}, None]}), {}),
        (pa.table({"a": VOLTS}), {}),
        (pa.table({"a": VOLTS[:5000]}), {"dictionary_pagesize_limit": 1000}),
    ],
)
def test_other_kinds_of_column_are_declined(table, how):
    assert read(written(table, **how), [0]) is None


@pytest.mark.parametrize("codec", ["none", "snappy", "zstd"])
def test_a_damaged_file_is_declined_or_read_as_arrow_reads_it(codec):
    random, declined = np.random.default_rng(1), 0
    values = random.normal(3.7, 0.01, (2, 120)).round(3)
    table = pa.table({"a": values[0], "b": pa.array(values[1], mask=values[1] > 3.71)})
    whole = written(table, compression=codec)
    footer = read_footer(pa.BufferReader(whole))
    for _ in range(1500):
        content = bytearray(whole)
        content[random.integers(4, footer.ends.max())] = random.integers(256)
        if (found := read(bytes(content), [0, 1], footer)) is None:
            declined += 1
            continue
        assert found.shape == (2, 120)
        try:
            arrow = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
        except (pa.ArrowException, OSError):
            continue
        np.testing.assert_array_equal(found, [column.to_numpy() for column in arrow.columns])
    assert 100 < declined < 1500
    assert read(whole[:200], [0, 1], footer) is None
