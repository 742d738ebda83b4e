from dataclasses import replace

import numpy as np
import pytest

from models.series import RackSeries
from models.soc.cell import FitError
from models.soc.estimate import FilterSettings, capacity_loss_flags, estimate_soc
from models.soc.identify import Record, cut, identify_tests
from models.soc.prognosis import PrognosisSettings, forecast_end
from models.soc.pulse_test import identify_pulse_test
from models.soc.usage import UsageChain

ROUTE_4 = UsageChain(
    np.array([-0.5686, -7.3113]), np.array([[0.8128, 0.1872], [0.1521, 0.8479]]), 1.0
)
THESIS = FilterSettings(particles=40, resistance_spread=0.03)


def load(steps):
    return ROUTE_4.draw(steps, np.random.default_rng(2))


def run(pack, series, settings=THESIS, seed=0, start=None):
    return estimate_soc(pack, series, np.random.default_rng(seed), settings, start)


def test_stop_and_go_ride_matches_the_thesis(pack, ride):
    series, true = ride(load(900), ohm=0.245, noise_v=0.25)
    tracks = [run(pack, series, seed=seed, start=(0.5, 1.0)) for seed in range(30)]
    assert np.median([np.sqrt(np.mean((t.soc - true)[600:] ** 2)) for t in tracks]) < 0.003
    assert 0.08 < np.median([t.resampled_share for t in tracks]) < 0.2
    assert np.median([t.resistance_ohm[-1] for t in tracks]) == pytest.approx(0.245, abs=0.02)


@pytest.mark.parametrize(
    "change", [{}, {"multinomial": True}, {"cut_below_soc": 0.58}, {"low_current_c": 0.1}]
)
def test_charging_and_uneven_sampling(pack, ride, change):
    current_a = np.concatenate([load(300), -load(300)])
    steps = np.random.default_rng(0).uniform(0.5, 6, 600)
    series, true = ride(current_a, soc=0.6, noise_v=0.1, step_s=steps)
    track = run(pack, series, FilterSettings(**change))
    assert np.abs(track.soc - true)[track.settled].max() < (
        0.06 if "low_current_c" in change else 0.015
    )


def test_low_current_forces_resampling_and_freezes_resistance(pack, ride):
    series, _ = ride(np.zeros(200), soc=0.6, noise_v=0.25)
    track = run(pack, series, replace(THESIS, low_current_c=0.0125))
    assert track.resampled_share > 0.99
    assert np.ptp(track.resistance_ohm[2:]) < 0.01
    assert run(pack, series).resampled_share < 0.5


def test_noise_is_cut_after_learning(pack, ride):
    series, _ = ride(load(1500), soc=0.7, noise_v=0.25)
    cut_track, kept = (run(pack, series, FilterSettings(noise_cut=cut)) for cut in (0.1, 1.0))
    assert (cut_track.soc_high - cut_track.soc_low)[-1] < 0.6 * (kept.soc_high - kept.soc_low)[-1]


def test_lost_voltage_readings_are_bridged(pack, ride):
    series, true = ride(load(1500), soc=0.8, noise_v=0.1)
    series.voltage_v[:20] = series.voltage_v[::7] = series.voltage_v[800:1200] = 0
    assert np.abs(run(pack, series).soc - true)[700:].max() < 0.015


@pytest.mark.parametrize(("soc_after", "restarts"), [(0.95, 1), (0.7, 1), (None, 0)])
def test_after_a_hole_the_state_is_kept_only_if_the_voltage_is(pack, ride, soc_after, restarts):
    before, true = ride(load(900), soc=0.5, noise_v=0.05)
    after, true = ride(load(900), soc=soc_after or true[-1], noise_v=0.05)
    after.time_s[:] += 10_000
    both = replace(before, **{k: np.r_[v, vars(after)[k]] for k, v in vars(before).items()})
    track = run(pack, both)
    assert track.restarts == restarts
    assert track.soc[-1] == pytest.approx(true[-1], abs=0.01)


def test_an_estimate_does_not_look_ahead(pack, ride):
    series, _ = ride(load(600), soc=0.7, noise_v=0.25)
    assert (run(pack, series).soc[:300] == run(pack, cut(series, slice(300))).soc).all()


@pytest.mark.parametrize(("share", "flagged"), [(1.0, False), (0.75, True)])
def test_lost_capacity_is_flagged(pack, ride, share, flagged):
    series, _ = ride(load(4000), noise_v=0.1, energy_j=share * 1_000_598.4)
    assert capacity_loss_flags(pack, series, run(pack, series)).any() == flagged


@pytest.mark.parametrize("usage", ["markov", "constant"])
def test_forecast_finds_the_end_of_a_steady_ride(pack, ride, usage):
    series, true = ride(load(6200), noise_v=0.1)
    past = cut(series, slice(3000))
    settings = PrognosisSettings(usage=usage, criterion="rest", interval_steps=600)
    end = forecast_end(pack, past, run(pack, past).cloud, 34, np.random.default_rng(0), settings)
    assert end.expected_s == pytest.approx(np.argmax(true < 0.19142) - 3000, rel=0.1)


def test_pulse_test_recovers_the_pack(curve, ride):
    current_a = np.full(3560, -8.0)
    for start in (889, 1865, 2842):
        current_a[start : start + 30] = -4
    series, _ = ride(current_a)
    model = identify_pulse_test(series, nominal_ah=8.0)
    assert model.resistance(0.5) == pytest.approx(0.3125, rel=0.03)
    assert model.energy_wh == pytest.approx(277.944, rel=0.03)
    soc = np.linspace(0.2, 1, 9)
    assert model.ocv(soc) == pytest.approx(curve.voltage(soc), abs=0.25)
    with pytest.raises(FitError, match="no current pulse"):
        identify_pulse_test(ride(np.full(3000, -8.0))[0])


def test_regression_places_a_test_that_starts_part_way(ride):
    whole, _ = ride(load(6200), noise_v=0.02)
    part, true = ride(load(2500), soc=0.6, noise_v=0.02)
    fit = identify_tests([Record(s, s.charge_ah()) for s in (whole, part)], capacity_ah=7.9)
    assert fit.stretch_rmse_v[1] < 0.06
    assert fit.model.resistance(0.5, after_s=1) == pytest.approx(0.3125, rel=0.1)
    assert fit.model.energy_fraction(run(fit.model, part).soc[-1]) == pytest.approx(
        true[-1], abs=0.04
    )


def test_a_drifting_count_over_many_cycles_is_not_taken_for_capacity():
    current_a = np.tile(np.repeat([-1.0, 1.0], 360), 20)
    time_s, n = 10.0 * np.arange(len(current_a)), len(current_a)
    voltage_v = 4.1 + 0.8 * np.cumsum(current_a) / 360 + 0.05 * current_a
    flags = np.arange(n) > 0, np.ones(n, bool)
    series = RackSeries(time_s, voltage_v, current_a - 0.02, np.full(n, 25.0), *flags)
    fit = identify_tests([Record(series, series.charge_ah())])
    assert fit.model.capacity_ah == pytest.approx(1.02, abs=0.01)
