"""The compiled searches of the screens, against plain NumPy."""

import numpy as np
import pytest

from models.series import RackSeries, runs
from validation import screens


@pytest.mark.parametrize("seed", range(60))
def test_every_long_run_is_found(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(1, 300))
    time_s = np.cumsum(rng.uniform(1, rng.choice([30, 400]), count))
    same, joined = rng.random(count - 1) < rng.choice([0.5, 0.9, 1]), rng.random(count) < 0.98
    series = RackSeries(time_s, time_s, time_s, time_s, joined, joined)
    expected = [
        slice(first, last + 1)
        for first, last in zip(*runs(same & joined[1:]), strict=True)
        if last - first >= 5 and time_s[last] - time_s[first] >= 600
    ]
    assert list(screens.repeating_spans(series, same)) == expected


@pytest.mark.parametrize("count", [0, 1, 2, 3, 50, 500])
def test_every_jump_out_and_back_is_found(count):
    values = np.random.default_rng(count).choice([0, 0, 1, 3, -2, np.nan], count)
    change = np.diff(values)
    large = np.abs(change) > 1
    expected = np.flatnonzero(large[:-1] & large[1:] & (change[:-1] * change[1:] < 0))
    np.testing.assert_array_equal(screens._out_and_back(values, 1.0), expected)
