from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipelines.sandbox import (
    IDEAL_SENSORS,
    Fault,
    PlantSpec,
    capacity_tests,
    rack_truth,
    simulate_group,
)
from pipelines.sandbox.ageing import cell_design
from pipelines.sandbox.electrodes import VOLTAGES

SPEC = PlantSpec(1, 4, 2, 6)
YEAR, TWO_YEARS = SPEC.date_of(365), SPEC.date_of(730)
plants = st.builds(
    replace,
    st.just(SPEC),
    seed=st.integers(0, 10**6),
    chemistry=st.sampled_from(list(VOLTAGES)),
    duty=st.sampled_from(["frequency_response", "daily_cycling"]),
)


def with_fault(kind, asset="G01-R02", **how):
    return replace(SPEC, faults=(Fault(kind, asset, YEAR, **how),))


def test_a_day_depends_on_the_seed_and_on_nothing_else_simulated():
    first = simulate_group(SPEC, 1, YEAR)
    again = simulate_group(replace(SPEC, groups=3, days=(5, 365)), 1, YEAR)
    assert np.array_equal(first.current_a, again.current_a)
    assert np.array_equal(first.cell_voltage_v(2), again.cell_voltage_v(2))
    assert not np.array_equal(
        first.current_a, simulate_group(replace(SPEC, seed=1), 1, YEAR).current_a
    )


@settings(max_examples=25)
@given(plants, st.integers(0, 3000))
def test_charge_is_conserved_within_limits_and_over_midnight(spec, number):
    today, tomorrow = (simulate_group(spec, 1, spec.date_of(number + n)) for n in (0, 1))
    min_v, _, max_v = VOLTAGES[spec.chemistry]
    assert min_v < today.true_voltage_v.min() < today.true_voltage_v.max() < max_v
    assert np.abs(today.true_soc_pct[:, -1] - tomorrow.true_soc_pct[:, 0]).max() < 1
    capacity_ah = rack_truth(spec, [today.day])["capacity_ah"].to_numpy()
    counted_ah = np.trapezoid(today.true_current_a[:, :4000], dx=10 / 3600)
    gained_ah = (today.true_soc_pct[:, 3999] - today.true_soc_pct[:, 0]) / 100 * capacity_ah
    np.testing.assert_allclose(counted_ah, gained_ah, atol=1e-6)


@settings(max_examples=25)
@given(plants)
def test_racks_start_at_their_nameplate_and_fade(spec):
    truth = rack_truth(spec, [spec.start, YEAR, TWO_YEARS])
    soh_pct = truth["soh_pct"].to_numpy().reshape(3, 4)
    assert truth["capacity_ah"][:4].to_numpy() == pytest.approx(78, rel=0.025)
    assert (soh_pct[0] == 100).all() and (np.diff(soh_pct, axis=0) < 0).all()
    assert soh_pct.min() > 75


def test_lithium_and_material_loss_change_the_curve_differently():
    curves = cell_design(SPEC).curves(np.array([[1, 1, 1], [0.9, 1, 1], [1, 0.95, 1.0]]))
    new, less_lithium, less_graphite = curves.capacity_ah
    assert less_lithium < 0.93 * new
    assert less_graphite == pytest.approx(new, rel=0.01)
    assert np.abs(curves.voltage_v[2] - curves.voltage_v[0])[100:-100].max() > 0.005


def test_lfp_has_a_plateau():
    def rise_v(chemistry):
        curves = cell_design(replace(SPEC, chemistry=chemistry)).curves(np.ones((1, 3)))
        charge = curves.empty_ah[0] + np.array([0.35, 0.9]) * curves.capacity_ah[0]
        return np.ptp(np.interp(charge, curves.charge_ah(0), curves.voltage_v[0]))

    assert rise_v("lfp") < 0.1 < 0.3 < rise_v("nmc")


def test_a_worn_rack_takes_less_of_the_charge_and_a_resistive_one_less_of_the_swings():
    def shares(spec):
        current_a = simulate_group(spec, 1, TWO_YEARS).true_current_a
        slow, fast = np.ptp(current_a.cumsum(axis=1), axis=1), np.diff(current_a).std(axis=1)
        return np.array([slow[1] / slow[0], fast[1] / fast[0]])

    knee, resistance = (shares(with_fault(kind)) / shares(SPEC) for kind in ("knee", "resistance"))
    assert knee[0] < 0.96
    assert resistance[1] < 0.7 < 0.93 < resistance[0]


def test_truth_follows_the_faults():
    def soh_pct(spec, day):
        return rack_truth(spec, [day])["soh_pct"][1]

    assert soh_pct(with_fault("knee"), YEAR) == soh_pct(SPEC, YEAR)
    sound = soh_pct(SPEC, TWO_YEARS)
    assert soh_pct(with_fault("knee"), TWO_YEARS) < sound - 6
    assert sound - 0.7 < soh_pct(with_fault("resistance"), TWO_YEARS) < sound
    assert soh_pct(with_fault("cooling"), TWO_YEARS) < sound - 0.4
    assert soh_pct(with_fault("replacement"), YEAR) == 100


def test_sensor_errors_and_their_faults():
    def error_a(spec, day=YEAR):
        signals = simulate_group(spec, 1, day)
        return np.polyfit(signals.true_current_a[1], signals.current_a[1], 1)

    assert error_a(replace(SPEC, sensors=IDEAL_SENSORS)) == pytest.approx([1, 0], abs=1e-9)
    gain, offset = error_a(SPEC)
    assert error_a(with_fault("current_gain"))[0] == pytest.approx(1.05 * gain, abs=1e-3)
    assert error_a(with_fault("current_offset"))[1] == pytest.approx(offset + 2, abs=0.01)
    repaired = with_fault("current_offset", end=TWO_YEARS)
    assert error_a(repaired, TWO_YEARS)[1] == pytest.approx(offset, abs=0.01)


def test_summer_is_warmer_and_cells_average_to_their_rack():
    winter, summer = (simulate_group(SPEC, 1, date(2022, month, 20)) for month in (1, 7))
    assert summer.temperature_c.mean() > winter.temperature_c.mean() + 1.5
    assert np.abs(summer.cell_voltage_v(3).mean(axis=0) - summer.true_voltage_v).max() < 0.006


@pytest.mark.parametrize(("level", "rows"), [("rack", 8), ("group", 2), ("plant", 1)])
def test_capacity_tests_meter_the_true_energy(level, rows):
    spec = replace(SPEC, groups=2, days=(0, 400), test_level=level)
    tests = capacity_tests(spec).filter(date=YEAR)
    assert len(tests) == rows
    true_kwh = rack_truth(spec, [YEAR])["energy_kwh"].sum()
    assert tests["energy_kwh"].sum() == pytest.approx(true_kwh, rel=0.004)
