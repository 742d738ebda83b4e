import json
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.errors import BessError
from pipelines.samples.events import Events
from pipelines.samples.stored import read_header, read_samples, write_samples
from pipelines.scope import Partition
from pipelines.storage.store import Store, quick_digest

TIMES = st.lists(st.integers(0, 12), unique=True).map(sorted)


def test_the_stamp_is_that_of_the_whole_columns_with_one_spelling_of_nan_and_zero(tmp_path):
    store, day, time_us = Store(str(tmp_path)), Partition(date(2024, 1, 1), 1), np.arange(12)
    tags = {
        (2, "rack_current_a"): Events(time_us[::4], np.array([-0.0, np.inf, 1.5])),
        (1, "rack_current_a"): Events(time_us[:2], np.array([-np.nan, 2.0])),
    }
    stamp = write_samples(store, day, tags)
    index = json.dumps(list(read_header(store, day).entries.values()))
    times, values = np.array([0, 1, 0, 4, 8]), np.array([np.nan, 2, 0, np.nan, 1.5])
    assert stamp == quick_digest([index.encode(), times.data, values.data])
    np.testing.assert_equal(
        read_samples(store, day)[2, "rack_current_a"][:2], (times[2:], values[2:])
    )


def rewritten(store, day):
    """The same table as another program would save it, with its metadata and other pages."""
    other, name = Store(f"{store.root}/other"), day.table("samples")
    Path(other.path(name)).parent.mkdir(parents=True)
    pq.write_table(pq.ParquetFile(store.path(name)).read(), other.path(name))
    return other


@pytest.mark.parametrize("distinct", [1, 2, 5, 300, 2000, 30_000, 2**16 - 1, 2**16, 200_000])
def test_any_reader_gets_back_every_tag_time_and_value(tmp_path, distinct):
    store, day, rng = Store(str(tmp_path)), Partition(date(2024, 1, 1), 1), np.random.default_rng(1)
    scanned, sparse = np.arange(70_001) * 10**6, np.sort(rng.choice(10**10, 140_003, False))
    times = [scanned, scanned.copy(), sparse, scanned[:1], scanned]
    values = rng.permutation(np.resize(rng.normal(size=distinct), sum(map(len, times))))
    parts = np.split(values, np.cumsum([len(each) for each in times]))
    tags = {
        (n, "rack_current_a"): Events(*own)
        for n, own in enumerate(zip(times, parts, strict=False), 1)
    }
    write_samples(store, day, tags)
    for read in (read_samples(store, day), read_samples(rewritten(store, day), day)):
        np.testing.assert_equal(read, tags)
    shared = [events.time_us for events in read_samples(store, day).values()]
    assert shared[0] is shared[1]
    labels = [f"R{n:02}.{signal}" for (n, signal), own in tags.items() for _ in own.values]
    name = day.table("samples")
    for table in (store.read(name), pl.read_parquet(store.path(name))):
        assert table["tag"].to_list() == labels
        assert table["timestamp"].dtype == pl.Datetime("us", "UTC")
        np.testing.assert_equal(table["timestamp"].cast(int).to_numpy(), np.concatenate(times))
        np.testing.assert_equal(table["value"].to_numpy(), values)


def test_a_day_without_events_is_stored_and_a_changed_byte_is_noticed(tmp_path):
    store, day = Store(str(tmp_path)), Partition(date(2024, 1, 1), 1)
    assert write_samples(store, day, {}) == read_header(store, day).stamp
    assert read_samples(store, day) == {}
    write_samples(store, day, {(1, "rack_current_a"): Events(np.arange(2), np.array([0.1, 0.7]))})
    path = Path(store.path(day.table("samples")))
    path.write_bytes(
        path.read_bytes().replace(np.float64(0.7).tobytes(), np.float64(0.9).tobytes())
    )
    with pytest.raises(BessError, match="damaged"):
        read_samples(store, day)


@given(TIMES, TIMES)
def test_events_laid_over_others_win_where_both_have_one(upper, lower):
    top, below = (Events(np.array(t, int), np.full(len(t), v)) for t, v in ((upper, 1), (lower, 2)))
    found = top.over(below)
    expected = dict.fromkeys(lower, 2) | dict.fromkeys(upper, 1)
    assert list(zip(found.time_us, found.values, strict=True)) == sorted(expected.items())
