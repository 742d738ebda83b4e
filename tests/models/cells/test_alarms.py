import numpy as np
import pytest

from models.cells.alarms import Limit, find_excursions, measure_warmth
from models.series import RackSeries, runs

OVER, UNDER = Limit(4.2, 5, True), Limit(2.5, 3, False)


def find(volts, limit, step_s=1.0, gap_before=None):
    joined = ~np.isin(np.arange(len(volts)), [0, gap_before])
    return find_excursions(np.arange(len(volts)) * step_s, np.array(volts), joined, limit)


def test_an_excursion_must_last():
    assert find([4.1, *[4.3] * 4, 4.1], OVER) is None
    found = find([4.1, 4.5, 4.1, *[4.3] * 6, 4.1], OVER)
    assert (found.episodes, found.first_s) == (1, pytest.approx(2.5))
    assert (found.duration_s, found.extreme_v) == pytest.approx((6, 4.3))


def test_under_voltage_at_both_ends_of_the_record():
    found = find([2.4, 2.6, 2.6, 2.3, 2.3], UNDER, step_s=10)
    assert (found.episodes, found.duration_s, found.extreme_v) == pytest.approx(
        (2, 5 + 50 / 3, 2.3)
    )


def test_a_gap_does_not_count_as_time_beyond_the_limit():
    assert find([4.3, 4.3], OVER, step_s=600).duration_s == 600
    assert find([4.3, 4.3], OVER, step_s=600, gap_before=1) is None


def test_rise_is_taken_within_one_charge():
    current_a, degrees = (
        np.array([9, 9, -9, -9, 9, 9, 9.0]),
        np.array([20, 21, 25, 30, 22, 23, 24.5]),
    )
    joined = np.arange(7) > 0
    series = RackSeries(np.arange(7.0), np.full(7, 3.7), current_a, degrees, joined, joined)
    assert measure_warmth(series, 1.0) == pytest.approx((degrees[1:].mean(), 30, 2.5))


@pytest.mark.parametrize("seed", range(40))
def test_warmth_is_that_of_plain_numpy(seed):
    rng = np.random.default_rng(seed)
    time_s, current_a = np.cumsum(rng.uniform(1, 60, 80)), rng.normal(rng.choice([-9, 0, 2]), 2, 80)
    degrees = np.where(rng.random(80) < rng.choice([0, 0.3]), np.nan, rng.normal(25, 3, 80))
    joined, known = np.append(False, rng.random(79) < 0.9), np.isfinite(degrees)
    series = RackSeries(time_s, time_s, current_a, degrees, joined, joined)
    weights, positive = np.append(0, series.steps_s()) + 1e-9, known & (current_a > 1)
    starts, ends = runs(positive[1:] & positive[:-1] & joined[1:])
    rise = max(degrees[ends] - degrees[starts], default=np.nan)
    expected = np.average(degrees[known], weights=weights[known]), np.nanmax(degrees), rise
    assert measure_warmth(series, 1.0) == pytest.approx(expected, nan_ok=True)
