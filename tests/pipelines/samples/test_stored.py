import json
from datetime import date

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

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


@given(TIMES, TIMES)
def test_events_laid_over_others_win_where_both_have_one(upper, lower):
    top, below = (Events(np.array(t, int), np.full(len(t), v)) for t, v in ((upper, 1), (lower, 2)))
    found = top.over(below)
    expected = dict.fromkeys(lower, 2) | dict.fromkeys(upper, 1)
    assert list(zip(found.time_us, found.values, strict=True)) == sorted(expected.items())
