"""Values worked out by hand from the thesis's pack."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.soc.cell import CellModel, OcvCurve
from models.soc.estimate import Cloud
from models.soc.particles import resample, reweigh
from models.soc.power import available_power_w, power_alarm, time_at_power_s
from models.soc.prognosis import (
    PrognosisSettings,
    cut_off_soc,
    optimal_bandwidth,
    simulate_end,
    three_particles,
)
from models.soc.pulse_test import haar_noise
from models.soc.usage import UsageChain, learn_chain, two_means

ROUTE_5 = UsageChain(
    np.array([-3.9783, -9.7758]), np.array([[0.6126, 0.3874], [0.0908, 0.9092]]), 1.415
)
EXACT = PrognosisSettings(realisations=1, hazard_half_width=0, horizon_s=5000)


def at(soc, ohm):
    soc = np.atleast_1d(soc)
    return Cloud(soc, np.full(len(soc), 1 / len(soc)), ohm / 0.3125)


def test_voltage_curve_and_cut_off(curve, pack):
    expected = [40.84, 39.2639, 37.4196, 36.2585, 34.5734, 33.157, 30.8256, 0.0092]
    assert curve.voltage([1, 0.9, 0.7, 0.5, 0.2, 0.1, 0.05, 0]) == pytest.approx(expected, abs=6e-5)
    found = [cut_off_soc(pack, volts, 0.5) for volts in (37, 34, 32)]
    assert found == pytest.approx([0.71159, 0.19142, 0.07933], abs=1e-5)


def test_cell_scales_to_the_pack(pack):
    cell = CellModel.from_curve(OcvCurve(4.084, 3.82, 0.108, 10.22, 5.8056), 0.0625, 13.8972, 0.025)
    scaled = cell.in_pack(10, 2)
    assert scaled.ocv_v == pytest.approx(pack.ocv_v)
    assert scaled.resistance(0.5) == pytest.approx(0.3125)
    assert scaled.full_units == pytest.approx(1_000_598.4)


def test_one_step_and_one_update(pack, ride):
    series, _ = ride([-8.0, -8.0], soc=0.5)
    assert series.voltage_v[0] == pytest.approx(33.7585, abs=1e-4)
    assert 0.5 + pack.soc_steps(series)[1] == pytest.approx(0.4997301, abs=1e-7)
    soc, weights = np.array([0.48, 0.5, 0.52]), np.full(3, 1 / 3)
    effective = reweigh(weights, -((33.8 - pack.ocv(soc) + 8 * 0.3125) ** 2) / (2 * 0.25**2))
    assert weights == pytest.approx([0.3023, 0.3518, 0.3458], abs=1e-4)
    assert effective == pytest.approx(2.987, abs=1e-3)
    assert weights @ soc == pytest.approx(0.50087, abs=1e-5)


def test_noise_free_discharges(pack):
    rng, steady = np.random.default_rng(0), UsageChain.constant(-8.0, 1.0)
    to_27_v = simulate_end(pack, at(1.0, 0.3125), steady, 0.0, rng, EXACT, trip_v=27.0).expected_s
    assert to_27_v == pytest.approx(3566, abs=1)
    assert 8 * to_27_v / 3600 == pytest.approx(7.92, abs=0.006)
    end = simulate_end(pack, at(0.7, 0.25), steady, 0.07933, rng, EXACT)
    assert end.expected_s == pytest.approx(2315, abs=1)


@pytest.mark.parametrize("variant", ["regularised", "three-particle"])
def test_route_5_prognosis(pack, variant):
    assert optimal_bandwidth(1) == pytest.approx(2.3449, abs=1e-4)
    assert optimal_bandwidth(40) == pytest.approx(1.1213, abs=1e-4)
    assert ROUTE_5.mean_a == pytest.approx(-8.675, abs=1e-3)
    rng = np.random.default_rng(0)
    settings = PrognosisSettings(variant, horizon_s=3600, hazard_half_width=0, realisations=100)
    end = simulate_end(pack, at(rng.normal(0.7, 0.003, 40), 0.171), ROUTE_5, 0.07933, rng, settings)
    assert end.expected_s == pytest.approx(2105, abs=10)
    assert 20 < np.sqrt(end.probability @ (end.time_s - end.expected_s) ** 2) < 32
    assert end.just_in_time_s(0.05) < end.just_in_time_s(0.5) < end.just_in_time_s(0.95)


def test_an_end_beyond_the_horizon_is_censored(pack):
    rng, settings = np.random.default_rng(0), replace(EXACT, horizon_s=600.0)
    end = simulate_end(pack, at([0.1, 0.9], 0.25), ROUTE_5, 0.07933, rng, settings)
    assert end.crossed == pytest.approx(0.5)
    assert end.expected_s is None
    assert end.just_in_time_s(0.05) < 100
    assert end.just_in_time_s(0.6) is None


def test_available_power(pack):
    power_w = available_power_w(pack.ocv([1, 0.5, 0.1, 0.05]), 0.3125, 32.0, 12.75)
    assert power_w == pytest.approx([469.9, 411.5, 118.5, 0], abs=0.06)
    alarms = power_alarm(np.full(3, 32.0), np.array([-3.5, -3.6, 3.6]), np.full(3, power_w[2]))
    assert alarms.tolist() == [False, True, False]


def test_time_at_power_matches_a_stepped_discharge(curve, pack):
    soc, seconds = 0.8, 0
    while (ocv := curve.voltage(soc)) + np.sqrt(ocv**2 - 4 * 0.3125 * 200) > 2 * 32:
        soc, seconds = soc - 200 / 1_000_598.4, seconds + 1
    assert time_at_power_s(pack, 0.8, 200, 32) == pytest.approx(seconds, rel=0.005)
    assert time_at_power_s(pack.aged(0.8), 0.8, 200, 32) == pytest.approx(0.8 * seconds, rel=0.005)
    assert time_at_power_s(pack, 0.8, 200, 32, max_current_a=2) == 0


def test_haar_noise():
    noisy = np.linspace(40, 30, 20_000) + np.random.default_rng(0).normal(0, 0.25, 20_000)
    assert haar_noise(noisy) == pytest.approx(0.25, abs=0.005)


def test_a_chain_is_learned_back():
    rng = np.random.default_rng(0)
    chain = learn_chain(ROUTE_5.draw(20_000, rng) + rng.normal(0, 0.3, 20_000), 1.415, 1000)
    assert chain.current_a == pytest.approx(ROUTE_5.current_a, abs=0.05)
    assert chain.transition == pytest.approx(ROUTE_5.transition, abs=0.04)
    assert learn_chain(np.full(300, -2.0), 1.0).mean_a == pytest.approx(-2.0)


def test_three_particles_take_the_nearest_weight():
    three = three_particles(at(np.linspace(0.4, 0.6, 101), 0.25))
    assert three.soc == pytest.approx([0.41, 0.5, 0.59])
    assert three.weights == pytest.approx([0.277, 0.446, 0.277], abs=0.002)


@given(st.lists(st.floats(0.001, 1), min_size=2, max_size=50), st.integers(0, 99))
def test_systematic_resampling_keeps_each_share(weights, seed):
    weights = np.array(weights) / sum(weights)
    copies = np.bincount(resample(weights, False, np.random.default_rng(seed)), None, len(weights))
    assert np.abs(copies - len(weights) * weights).max() < 1 + 1e-9


@given(st.lists(st.integers(-100, 100), min_size=2, max_size=60))
def test_two_means_are_the_means_of_their_clusters(values):
    current_a = np.array(values, dtype=float)
    centres, states = two_means(current_a)
    for state in set(states):
        assert centres[state] == pytest.approx(current_a[states == state].mean())
