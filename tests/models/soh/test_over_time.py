import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.soh.peers import find_gain_steps, gain_factors, outlier_limit
from models.soh.tracking import YEAR_DAYS, Readings, fit_noise, track
from models.soh.trend import Trend, end_of_life, fit_trend

DAY = np.arange(540)
YEARS = DAY / 365.25


def smoothed(true, heat=0.0, spoil=0.0):
    value = true + np.random.default_rng(0).normal(0, 0.4, true.shape) + spoil
    temperature = np.broadcast_to(25.0 + heat, true.shape).ravel()
    life, day = np.divmod(np.arange(true.size), len(DAY))
    readings = Readings(life, day, value.ravel(), 0.4 + 0 * temperature, temperature, life < 0)
    return track(readings, fit_noise(readings)).level.reshape(true.shape)


def test_smoothing_removes_noise_and_a_wild_day_but_follows_a_knee():
    true = np.tile(3 * YEARS, (8, 1))
    true[0] += 12 * np.maximum(YEARS - 1.1, 0)
    spoil = np.zeros(true.shape)
    spoil[1, -1] = 15
    error = smoothed(true, spoil=spoil) - true
    assert np.abs(error).mean() < 0.08
    assert np.abs(error[:, -1]).max() < 0.4


def test_a_seasonal_swing_of_the_index_is_not_read_as_fade():
    true = np.tile(3 * YEARS, (8, 1))
    heat = 6 * np.sin(2 * np.pi * YEARS) + np.random.default_rng(1).normal(0, 1, len(DAY))
    assert np.abs(smoothed(true, heat, 0.1 * heat) - true).mean() < 0.15


@given(st.floats(0.5, 8), st.integers(0, 999))
def test_a_planted_rate_is_recovered_without_a_knee(rate, seed):
    noise = np.random.default_rng(seed).normal(0, 0.1, len(DAY))
    trend = fit_trend(DAY, 100 - rate * YEARS + noise, 0.2)
    assert trend.rate == pytest.approx(rate, abs=0.1)
    assert trend.knee_day is None


def test_a_knee_is_dated_and_shows_against_peers_while_early_fade_slows():
    bend = np.maximum(DAY - 400, 0) / 365.25
    knee = fit_trend(DAY, 100 - 3 * YEARS - 9 * bend, 0.2)
    assert (knee.knee_day, knee.rate, knee.rate_before) == pytest.approx((400, 12, 3), rel=0.05)
    peers = 100 - 6 * YEARS**0.7
    assert fit_trend(DAY, peers - 5 * bend, 0.2).knee_day is None
    assert fit_trend(DAY, peers - 5 * bend, 0.2, peers).knee_day == pytest.approx(400, abs=10)
    assert fit_trend(DAY[:10], peers[:10], 0.2) is None


def test_end_of_life_has_a_range_and_no_date_past_the_horizon():
    end = end_of_life(90, 1.0, Trend(5.0, 0.3), 80)
    assert end.early < end.expected == 730 < end.late
    assert end_of_life(99, 1.0, Trend(-0.1, 0.05), 80).expected is None
    assert end_of_life(78, 0.5, Trend(5.0, 0.3), 80).expected == 0


@pytest.mark.parametrize(
    ("share", "conductance", "found"),
    [
        (0.05 * (DAY >= 200), 0.05 * (DAY >= 200), [200]),
        (-0.03 * (DAY >= 200), -0.4 * (DAY >= 200), []),
        (-0.1 * YEARS, -0.1 * YEARS, []),
    ],
    ids=["sensor gain", "loose connection", "ageing"],
)
def test_only_a_step_in_both_share_and_conductance_is_a_gain(share, conductance, found):
    noise = np.random.default_rng(0).normal(0, 0.002, (2, len(DAY)))
    steps = find_gain_steps(DAY, share + noise[0], conductance + noise[1])
    assert [day for day, _ in steps] == found
    assert [size for _, size in steps] == pytest.approx([0.05] * len(found), abs=0.005)


def test_a_gain_step_holds_until_the_sensor_is_replaced():
    day = np.arange(60)
    log = np.where((day >= 20) & (day < 40), np.log(1.05), 0)
    assert gain_factors(day, log, log, day == 40) == pytest.approx(np.exp(log))
    assert gain_factors(day, log, 5 * log, day == 40) == pytest.approx(np.ones(60))


def test_the_outlier_limit_follows_the_spread_of_many_racks_and_only_so_far():
    values = np.tile([-1.0, 1.0], 4)
    assert outlier_limit(values, 3.0) == pytest.approx(5.19, abs=0.01)
    assert outlier_limit(0.1 * values, 3.0) == outlier_limit(values[:6], 3.0) == 3.0
    assert outlier_limit(10 * values, 3.0) == 7.5


@pytest.mark.parametrize("seed", range(20))
def test_a_knee_is_the_best_of_the_bent_lines_fitted_one_by_one(seed):
    rng = np.random.default_rng(seed)
    day = np.sort(rng.choice(700, 55, replace=False))
    years = (day - day[-1]) / YEAR_DAYS
    soh = 95 - 2 * years - 9 * np.maximum(years + rng.uniform(0.5, 1), 0) + rng.normal(0, 0.1, 55)
    fits = []
    for bend in years[(day >= day[0] + 28) & (day <= day[-1] - 14)]:
        design = np.column_stack([np.ones(55), years, np.maximum(years - bend, 0)])
        (_, before, extra), (misfit,), *_ = np.linalg.lstsq(design, soh)
        fits.append((misfit, -before, -before - extra))
    found = fit_trend(day, soh, 0.1)
    assert (found.rate_before, found.rate) == pytest.approx(min(fits)[1:])
