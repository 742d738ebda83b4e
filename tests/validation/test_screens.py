from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from validation import align as aligning
from validation.align import align
from validation.rack_day import screen_group
from validation.signals import Limits, RackTags, TagSeries

LIMITS = Limits(78.0, 3.7, 2.7, 4.2)
TIME = np.arange(0.0, 86_400, 10)


def rack(seed=0, current=None):
    """A resistor and a capacitor under volatile duty, read to 1 mV and 0.1 A."""
    if current is None:
        current = lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(0, 8, len(TIME)))
    voltage = 3.7 + 0.001 * current + 0.8 * np.cumsum(current) / 360 / 78
    return RackTags(0.0, TagSeries(TIME, voltage.round(3)), TagSeries(TIME, current.round(1)))


def edited(tags, name, rows, value):
    values = getattr(tags, name).values.copy()
    values[rows] = value
    return replace(tags, **{name: TagSeries(TIME, values)})


def screen(tags, limits=LIMITS):
    return screen_group({1: tags}, limits)[1]


def sparse(voltage, current, step=False):
    tags = [TagSeries(*np.array(events, float).T) for events in (voltage, current)]
    return align(RackTags(0.0, tags[0], replace(tags[1], step=step)), LIMITS)


@given(st.integers(0, 1000))
def test_a_sound_day_is_left_alone(seed):
    summary = screen(rack(seed)).summary
    assert (summary.repaired, summary.current_sign, summary.gaps) == (False, 1, 0)


def test_a_charge_with_a_taper_and_long_rests_is_left_alone():
    current = np.zeros(len(TIME))
    current[1000:1400], current[1400:1900] = 39, 39 * np.exp(-np.arange(500) / 150)
    tags = rack(current=current)
    held = edited(tags, "voltage", slice(1400, 1900), tags.voltage.values[1399])
    summary = screen(held).summary
    assert (summary.repaired, summary.current_sign) == (False, 1)


def test_a_lead_acid_string_on_float_is_left_alone():
    time_s = TIME[::90]
    voltage = np.where((time_s > 30_000) & (time_s < 50_000), 2.6, 2.25)
    tags = RackTags(0.0, TagSeries(time_s, voltage), TagSeries(time_s, np.full(96, 0.1)))
    summary = screen(tags, Limits(100, 2.0, 1.75, 2.4, floats=True)).summary
    assert not summary.repaired
    assert summary.coverage_pct > 98


@pytest.mark.parametrize(("name", "value"), [("voltage", 0), ("voltage", 4.4), ("current", 400)])
def test_a_spike_is_dropped_and_bridged(name, value):
    series = screen(edited(rack(), name, [500, 3000], value)).series
    assert series.joined[1:].all()
    assert np.abs(series.voltage_v - rack().voltage.values).max() < 0.03
    assert np.abs(series.current_a - rack().current.values).max() < 30


def test_a_real_pulse_is_no_spike():
    current = rack().current.values.copy()
    current[500] = 150
    assert not screen(rack(current=current)).summary.repaired


@pytest.mark.parametrize(("name", "value"), [("voltage", 3.7), ("current", 12), ("voltage", 65.5)])
def test_a_stuck_or_wild_stretch_is_cut_out(name, value):
    screened = screen(edited(rack(), name, slice(1000, 3160), value))
    assert screened.summary.gaps == 1
    assert screened.summary.coverage_pct == pytest.approx(75, abs=0.2)


@pytest.mark.parametrize("skew_s", [-3600, -20, 10, 40])
@pytest.mark.parametrize("sign", [1, -1])
def test_skew_and_sign_are_told_apart(skew_s, sign):
    tags = rack()
    screened = screen(replace(tags, current=TagSeries(TIME - skew_s, sign * tags.current.values)))
    assert (screened.summary.skew_s, screened.summary.current_sign) == (skew_s, sign)
    changes = np.diff(screened.series.voltage_v), np.diff(screened.series.current_a)
    assert sign * np.corrcoef(*changes)[0, 1] > 0.95


def test_a_rack_is_offline_only_while_its_peers_work():
    resting = rack(current=np.where(TIME < 43_200, rack().current.values, 0))
    assert not screen_group({1: resting, 2: resting}, LIMITS)[1].summary.repaired
    group = screen_group({1: resting, 2: rack(), 3: rack()}, LIMITS)
    assert [round(one.summary.offline_pct) for one in group.values()] == [50, 0, 0]


def test_nothing_is_drawn_across_a_gap_in_one_tag():
    tags = rack()
    series = align(replace(tags, current=tags.current.where((TIME < 1000) | (TIME > 1090))), LIMITS)
    assert series.time_s[~series.joined].tolist() == [0, 1100]
    assert len(series) == len(TIME) - 10


def test_a_compressed_charge_is_joined_but_the_time_between_two_is_not():
    voltage = [(0, 3.6), (60, 3.61), (120, 3.62), (2400, 3.9), (9000, 3.6), (9060, 3.61)]
    series = sparse(voltage, [(0, 39), (60, 39), (2400, 39), (9000, 39), (9060, 39)])
    assert series.joined.tolist() == [False, True, True, True, False, True]


def test_a_stepped_current_is_held_and_a_plain_one_is_drawn_as_a_line():
    voltage, current = [(0, 3.7), (15, 3.7), (30, 3.7)], [(0, 0), (30, 36)]
    assert sparse(voltage, current).charge_ah()[-1] == pytest.approx(0.15)
    assert sparse(voltage, current, step=True).charge_ah()[-1] == pytest.approx(0, abs=1e-4)


@given(st.integers(0, 10**6), st.booleans())
def test_any_events_give_a_finite_series_with_no_line_across_a_bad_state(seed, step):
    random = np.random.default_rng(seed)

    def tag(middle, spread):
        time_s = np.unique(random.integers(0, random.choice([300, 86_400]), random.integers(0, 60)))
        values = random.normal(middle, spread, len(time_s))
        return TagSeries(
            time_s * 1.0, np.where(random.random(len(time_s)) < 0.1, np.nan, values), step
        )

    tags = RackTags(0.0, tag(3.7, 0.3), tag(0, 50), tag(25, 20), tag(3.7, 0.1))
    for series in (align(tags, LIMITS), screen(tags).series):
        assert np.isfinite(series.voltage_v + series.current_a).all()
        assert (np.diff(series.time_s) > 0).all()
        assert not series.joined[:1].any()
    series = align(tags, LIMITS)
    for bad_s in tags.voltage.time_s[np.isnan(tags.voltage.values)]:
        assert not series.joined[series.time_s >= bad_s][:1].any()


@given(st.integers(0, 10_000))
def test_tags_scanned_together_align_as_any_others_do(seed):
    rng = np.random.default_rng(seed)
    steps = np.full(int(rng.integers(2, 60)), rng.choice([1.0, 10.0, 300.0, 1000.0]))
    steps[rng.integers(len(steps))] *= rng.choice([1, 3, 4, 40])
    time_s = np.cumsum(steps) + rng.choice([0, 0, 0, -50, 86_000])
    values = rng.normal([[3.7], [0.0], [25.0]], 0.1, (3, len(time_s)))
    values[rng.random(values.shape) < 0.005] = np.nan
    tags = RackTags(0.0, *(TagSeries(time_s, row, rng.random() < 0.1) for row in values))
    found = align(tags, LIMITS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(aligning, "_scanned_together", lambda *_: None)
        np.testing.assert_equal(vars(found), vars(align(tags, LIMITS)))
