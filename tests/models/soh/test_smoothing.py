import numpy as np
import pytest

from models.soh import smoothing
from models.soh.tracking import Noise, Readings, Track


def readings(life, day, value, sd):
    value = np.array(value, float)
    sd, degrees = np.full(len(value), sd, float), np.full(len(value), 25.0)
    return Readings(np.array(life), np.array(day), value, sd, degrees, np.zeros(len(value), bool))


@pytest.mark.parametrize("original", [True, False])
def test_racks_that_differ_at_late_first_data_have_aged_differently(original):
    life, day = np.repeat(range(3), 6), np.tile([0, *range(700, 705)], 3)
    late = readings(life, day, np.where(day > 0, np.repeat([4, 6, 8], 6), np.nan), 0.2)
    smooth, blind_sd = smoothing.track_from_new(late, Noise(), day, np.full(18, original))
    ageing = smoothing.count_from_start(smooth, life)[0][5::6]
    assert np.diff(ageing) == pytest.approx([2 * original] * 2, abs=0.1)
    assert ((blind_sd > 0) == (original & (day == 0))).all()


def test_an_odd_first_charge_is_no_baseline_and_its_doubt_fades():
    level = np.array([0, 8, 0, 8, -2, 8.0])
    life, seen = np.repeat(range(3), 2), np.ones(6, bool)
    ageing, sd = smoothing.count_past_break_in(Track(level, np.zeros(6)), life, seen)
    assert ageing[1::2] == pytest.approx([8, 8, 8])
    assert sd[::2].min() > 10 * sd[1::2].max()


def test_a_days_error_on_all_racks_is_smoothed_away_and_one_racks_knee_is_not():
    life, day = np.repeat(range(8), 5), np.tile([0, 182, 364, 546, 728], 8)
    true = 3 * (day / 364) ** 0.85 + 5 * (life == 0) * (day == 728)
    rng = np.random.default_rng(0)
    misread = true + np.tile([0, 1, -1, -1, 1.5], 8) + rng.normal(0, 0.1, 40)
    found = readings(life, day, misread, 1.0)
    smooth, shared_sd = smoothing.track_among_peers(found, Noise(), day, np.ones(40, bool))
    second_year, truly = (x[4::5] - x[2::5] for x in (smooth.level, true))
    assert second_year[1:] == pytest.approx(truly[1:], abs=0.7)
    assert second_year[0] - second_year[1:].mean() == pytest.approx(5, abs=0.6)
    assert shared_sd[4::5].min() > smooth.sd[4::5].max()


def test_a_lone_rack_has_no_peers_and_is_tracked_all_the_same():
    day = np.arange(0, 700, 20)
    lone = readings([0] * len(day), day, 3 * (day / 364) ** 0.85, 0.3)
    smooth = smoothing.track_among_peers(lone, Noise(), day, day >= 0)[0]
    assert smooth.level == pytest.approx(lone.value, abs=0.15)


def test_an_unread_rack_ages_as_the_read_ones_did_and_goes_on_after_them():
    age, read = np.array([0, 365, 0, 365, 365, 730]), np.arange(6) < 4
    ageing = smoothing.calendar_ageing(age, np.array([0, 6, 0, 8, 0, 0.0]), read)
    assert ageing[4] == pytest.approx(7)
    assert 1 < ageing[5] - ageing[4] < 3
