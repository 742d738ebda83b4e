import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.indicators.dsr import (
    cross_windows,
    fill_from_neighbours,
    in_commonest_band,
    segment_dsra,
)
from models.series import RackSeries
from pipelines.benchmarks.accuracy.cells import load_cells
from pipelines.benchmarks.accuracy.laboratory import correlations


def series(time_s, voltage_v, current_a, holes=()):
    joined = np.arange(len(time_s)) > 0
    joined[list(holes)] = False
    columns = [np.asarray(column, float) for column in (time_s, voltage_v, current_a)]
    return RackSeries(*columns, np.full(len(time_s), np.nan), joined, np.ones(len(time_s), bool))


@pytest.mark.parametrize(
    ("i1", "i2", "expected"), [(16, 16, 1.296e-3), (12, 20, 2.0736e-3), (20, 12, 2.0736e-3)]
)
def test_worked_values(i1, i2, expected):
    windows = cross_windows(series([0, 1000], [3.7, 3.8], [i1, i2]), 16.0, 0.1)
    assert windows.low_v.tolist() == [3.7]
    assert windows.dsr == pytest.approx([1e-4])
    assert windows.dsrv == pytest.approx([expected])
    assert windows.dsra == pytest.approx([1e-4 / 16])


@pytest.mark.parametrize(
    ("voltage", "current", "holes"),
    [
        ([3.71, 3.69, 3.75, 3.81], [5, 5, 5, 5], ()),
        ([3.69, 3.72, 3.75, 3.81], [5, 5, -1, 5], ()),
        ([3.69, 3.72, 3.75, 3.81], [5, 5, 5, 5], (2,)),
    ],
    ids=["starts above", "brief discharge", "hole"],
)
def test_a_window_must_be_crossed_whole_by_one_segment(voltage, current, holes):
    assert not len(cross_windows(series([0, 10, 20, 30], voltage, current, holes), 16, 0.1).dsr)


@given(st.integers(0, 10_000))
def test_crossings_match_a_sample_by_sample_walk(seed):
    rng = np.random.default_rng(seed)
    time_s = np.cumsum(rng.uniform(1, 30, 200))
    voltage = 3.7 + np.cumsum(rng.normal(0.002, 0.015, 200))
    rack = series(time_s, voltage, rng.normal(8, 5, 200), rng.integers(1, 200, 3))
    expected, times = [], {}
    for k in range(1, 200):
        if not (rack.joined[k] and min(rack.current_a[k - 1 : k + 1]) > 0):
            times, top = {}, None
            continue
        top = voltage[k - 1] if k == 1 or top is None else top
        for level in range(int(top / 0.025) + 1, int(voltage[k] / 0.025) + 1):
            times[level] = np.interp(level * 0.025, voltage[k - 1 : k + 1], time_s[k - 1 : k + 1])
            if level - 1 in times:
                expected.append(0.025 / (times[level] - times[level - 1]))
        top = max(top, voltage[k])
    assert cross_windows(rack, 16.0).dsr == pytest.approx(expected)


def test_segment_dsra_is_the_mean_over_one_second_steps():
    rng = np.random.default_rng(1)
    rack = series(np.arange(0, 310, 10), 3.7 + 0.002 * np.arange(31), rng.uniform(10, 30, 31))
    fine = np.arange(301.0)
    voltage, current = (np.interp(fine, rack.time_s, y) for y in (rack.voltage_v, rack.current_a))
    found = segment_dsra(rack, np.array([0.0]), np.array([300.0]), 78.0)
    assert found == pytest.approx([np.mean(np.diff(voltage) / current[:-1])], rel=0.01)


def test_the_commonest_current_band():
    kept = in_commonest_band(np.array([3, 15.6, 16, 17.4, 9, 30]), 2.0)
    assert kept.tolist() == [False, True, True, True, False, False]


def test_a_missing_window_is_filled_only_where_its_neighbours_explain_it():
    rng = np.random.default_rng(2)
    a, b = rng.uniform(1, 2, (2, 40))
    whole = np.column_stack([a, b, 1 + a * b, rng.random(40)])
    holed = whole.copy()
    holed[:5, 2:] = np.nan
    filled = fill_from_neighbours(holed)
    assert filled[:, 2] == pytest.approx(whole[:, 2])
    assert np.isnan(filled[:5, 3]).all()


def test_a_fill_rests_on_measured_windows_and_never_on_another_fill():
    table = np.random.default_rng(3).uniform(1, 2, (40, 2))
    for _ in range(2):
        table = np.column_stack([table, table[:, -2] * table[:, -1]])
    table[0, 2:] = np.nan
    assert np.isfinite(fill_from_neighbours(table)[0]).tolist() == [True, True, True, False]


@pytest.mark.parametrize("below", [1e-3, 1e3])
def test_a_fill_far_from_all_that_was_measured_is_left_out(below):
    a, b = np.random.default_rng(4).uniform(1, 2, (2, 40))
    table = np.column_stack([a, b, a * b])
    table[0] = below, below, np.nan
    assert np.isnan(fill_from_neighbours(table)[0, 2])


def test_correlations_on_the_measured_cells(data):
    found = np.array([correlations(cell)[:2] for cell in load_cells(data)])
    assert found[:, 0] == pytest.approx([0.969, 0.944, 0.957, 0.976, 0.970, 0.971], abs=0.02)
    assert found[:, 1] == pytest.approx([0.959, 0.917, 0.939, 0.946, 0.951, 0.948], abs=0.02)


def test_a_day_with_thousands_of_crossings_loses_none():
    voltage, current = np.tile([3.0, 4.0, 3.0], 100), np.tile([16.0, 16.0, -16.0], 100)
    found = cross_windows(series(np.arange(300) * 40, voltage, current), 16.0)
    assert found.segment.tolist() == np.repeat(np.arange(100), 40).tolist()
    assert found.dsra == pytest.approx(np.full(4000, 0.025 / 16))


@given(st.integers(0, 10_000))
def test_dsra_is_the_height_over_the_charge_counted_in_fine_steps(seed):
    rng = np.random.default_rng(seed)
    time_s, voltage = np.cumsum(rng.uniform(1, 30, 40)), 3.6 + np.cumsum(rng.uniform(0, 0.03, 40))
    rack = series(time_s, voltage, rng.uniform(1, 20, 40))
    found = cross_windows(rack, 16.0)
    ends = np.interp([found.low_v, found.low_v + 0.025], voltage, time_s)
    fine = np.linspace(*ends, 2000)
    charge_as = np.trapezoid(np.interp(fine, time_s, rack.current_a), fine, axis=0)
    assert found.dsra == pytest.approx(0.025 / charge_as, rel=1e-4)
