"""Blocks of power and volatile duty on a cell with slow graphite, whose lost lithium is planted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from models.indicators.curve import charge_axis, curve_or_shortfall
from models.indicators.graphite import surface_charge
from models.indicators.long_curve import fit_long_curve
from models.series import RackSeries
from models.soh.electrode_fit import fit_electrodes
from models.soh.electrodes import Curves, place_curves
from pipelines.stages.indicators.several_days import read_slope, read_volatile

AH, STEP_S = 280.0, 30.0
TIME_S = np.arange(0, 2 * 86400, STEP_S)
NO_TOPS = np.zeros(0, np.int64)
# The roots of tan x = x, which give the modes of diffusion in a sphere.
ROOTS = np.pi * (np.arange(1, 60) + 0.5) - 1 / (np.pi * (np.arange(1, 60) + 0.5))


def positive_v(charge):
    return 3.5 + 0.6 * charge + 0.15 * charge**2 + 0.012 * np.sin(13 * charge)


def negative_v(held):
    return 0.021 * np.tanh((held - 0.63) / 0.03) + 0.04 * np.tanh((held - 0.2) / 0.07)


def lead(rate, radius_h):
    """How far a sphere's surface is ahead of its mean; `radius_h` is its R squared over D."""
    keep = np.exp(-STEP_S / 3600 * ROOTS**2 / radius_h)
    modes = [lfilter([1 - k], [1, -k], rate) for k in keep]
    return 2 * radius_h / 3 / ROOTS**2 @ modes


def trading(seed, lithium_lost=0.0, graphite_h=7.0, positive_h=0.3):
    rng = np.random.default_rng(seed)
    targets = rng.uniform([0.85, 0.45, 0.7, 0.3] * 2, [0.95, 0.55, 0.8, 0.4] * 2)
    starts = 1 + 6 * np.arange(8)
    hours = np.column_stack([starts, starts + rng.uniform(1.2, 2.4, 8)]).ravel()
    charge = np.interp(TIME_S / 3600, hours, np.repeat([0.35, *targets], 2)[1:-1])
    return recorded(rng, charge, lithium_lost, graphite_h, positive_h)


def frequency_response(seed, graphite_h=7.0):
    """One day."""
    rng = np.random.default_rng(seed)
    demand = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], rng.normal(0, 0.25, len(TIME_S)))
    charge = 0.62 + 0.2 * np.sin(TIME_S / 7000) + lfilter([STEP_S / 3600], [1, -0.995], demand)
    return recorded(rng, charge, 0.0, graphite_h, 0.3).take(slice(len(TIME_S) // 2))


def recorded(rng, charge, lithium_lost, graphite_h, positive_h):
    rate = np.gradient(charge, TIME_S / 3600)
    volts = positive_v(charge + lead(rate, positive_h)) + 0.1 * rate
    volts += negative_v(charge - lithium_lost + lead(rate, graphite_h))
    volts = np.round(volts + rng.normal(0, 4e-4, len(rate)), 3)
    yes = np.ones(len(rate), bool)
    return RackSeries(TIME_S, volts, rate * AH + 0.3, TIME_S * np.nan, TIME_S > 0, yes)


def curve_of(series, sloped):
    return fit_long_curve(series, AH, NO_TOPS, sloped).as_curve(series.time_s, 0.0)


def error_v(curve):
    grid, charge = np.linspace(0, 1.1, 500), charge_axis(np.array(curve.span))
    true_v = positive_v(grid) + negative_v(grid)
    charge = charge + np.mean(np.interp(curve.voltage_v, true_v, grid) - charge)
    return np.abs(curve.voltage_v - np.interp(charge, grid, true_v)).max()


@pytest.mark.parametrize("seed", range(3))
def test_the_step_that_slow_graphite_smears_is_restored(seed):
    series = trading(seed)
    assert error_v(curve_of(series, sloped=False)) > 0.008
    curve = read_slope([(series, series.voltage_v * np.nan)], AH)[0]
    assert error_v(curve) < 0.003
    assert curve.offset_a == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_step_is_restored_on_frequency_response_too(seed):
    series = frequency_response(seed)
    own, curve = curve_or_shortfall(series, AH), read_volatile(series, AH)
    assert error_v(curve) < 0.004 < 0.5 * error_v(own)
    assert (curve.resistance_ohm, curve.swing) == (own.resistance_ohm, own.swing)


def with_noise(series, noise_v, keep):
    shocks = np.random.default_rng(100).normal(0, noise_v, len(series))
    noise = lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks)
    return replace(series, voltage_v=series.voltage_v + noise)


@pytest.mark.parametrize("noise_v", [0.0, 0.001])
def test_a_volatile_day_keeps_its_own_curve_if_that_misfits_only_by_noise(noise_v):
    series = with_noise(frequency_response(0, graphite_h=0.3), noise_v, 0.0)
    own = curve_or_shortfall(series, AH)
    assert np.array_equal(read_volatile(series, AH).voltage_v, own.voltage_v)


def test_a_lasting_misfit_of_another_cause_is_not_made_worse():
    days = [with_noise(frequency_response(seed, graphite_h=0.3), 0.003, 0.8) for seed in range(6)]
    own, offered = ([fit(day, AH) for day in days] for fit in (curve_or_shortfall, read_volatile))
    assert any(a.span != b.span for a, b in zip(own, offered, strict=True))
    assert sum(map(error_v, offered)) < 1.25 * sum(map(error_v, own))


def test_the_step_is_also_restored_where_the_positive_is_the_slower():
    series = trading(0, graphite_h=0.3, positive_h=2.5)
    assert error_v(curve_of(series, sloped=True)) < 0.5 * error_v(curve_of(series, sloped=False))


def test_lost_lithium_is_read_whatever_the_duty_of_the_day():
    lost = np.linspace(0, 0.1, 12)
    racks = [trading(seed, each) for seed, each in enumerate(lost)]

    def scatter(sloped):
        found = [vars(curve_of(series, sloped)) for series in racks]
        names = ("span", "voltage_v", "seconds", "rms_v")
        curves = Curves(*(np.array([curve[name] for curve in found]) for name in names))
        return np.std(place_curves(fit_electrodes(curves, 4.3), curves).ageing_pct - 100 * lost)

    assert scatter(sloped=True) < 0.4 < scatter(sloped=False)


def test_one_day_leaves_more_of_the_curve_open_than_two():
    series = trading(1)
    one_day = series.take(slice(len(series) // 2))
    assert curve_of(one_day, sloped=True).rms_v > 1.1 * curve_of(series, sloped=True).rms_v


@pytest.mark.parametrize("wander_v", [0.0, 0.005])
def test_one_curve_is_kept_if_it_fits_or_diffusion_is_not_why_it_misfits(wander_v):
    series = trading(2, graphite_h=0.3)
    shocks = np.random.default_rng(0).normal(size=len(series))
    wander = lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], shocks)
    series = replace(series, voltage_v=series.voltage_v + wander_v * wander)
    plain, offered = curve_of(series, sloped=False), curve_of(series, sloped=True)
    assert (plain.rms_v > 0.001) == (wander_v > 0)
    assert np.array_equal(offered.voltage_v, plain.voltage_v)


def test_a_particle_of_even_diffusivity_follows_the_series_solution():
    rate = np.where(TIME_S[:600] < 7200, 0.3, 0.0) * (TIME_S[:600] > 0)
    charge = np.cumsum(rate) * STEP_S / 3600
    law = np.array([0.5, *np.log([0.03, 1 / 7, 1e-9, 1e-9])])
    surface = surface_charge(TIME_S[:600] / 3600, charge, law)[0]
    assert surface - charge == pytest.approx(lead(rate, 7.0), abs=0.012)


def test_a_surface_waits_at_the_step_and_its_derivatives_are_right():
    hours = np.linspace(0, 2, 400)
    charge, law = 0.9 - 0.25 * hours, np.array([0.6, *np.log([0.02, 0.05, 0.04, 0.1])])
    surface, derivatives = surface_charge(hours, charge, law)
    assert np.abs(surface[(charge < 0.75) & (charge > 0.62)] - 0.6).max() < 0.04
    for derivative, nudge in zip(derivatives.T, 1e-5 * np.eye(5), strict=True):
        moved = (surface_charge(hours, charge, law + nudge)[0] - surface) / 1e-5
        assert np.median(np.abs(moved - derivative)) < 0.05 * np.abs(moved).mean()
