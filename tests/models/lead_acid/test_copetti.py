"""Values worked out by hand for a 48 V, 2164 Ah string, and the zones of the model."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from models.lead_acid import copetti
from models.lead_acid.copetti import COPETTI, Duty, String, Zone, simulate
from models.lead_acid.daily import soh_pct

STRING = String(24, 2164.0)
CHARGE, DISCHARGE = COPETTI[:13], COPETTI[13:]
THESIS_FIT = np.array(
    [
        [2.164, 0.483, 32.618, 1.393, 0.275, 0.062, 0.042, 0.043, 6.001, 3.877, 0.373, 0.212, 1.46],
        [2.135, 0.005, 38.15, 0.965, 0.085, 1.82, 0.372, 0.037, 1.823, 0.02, 0.946, 0.031, 0.0491],
    ]
)


def hold(current_a, soc=0.8, degrees=25.0, steps=1, parameters=COPETTI, string=STRING):
    restart = np.append(soc, np.full(steps - 1, np.nan))
    duty = Duty(np.arange(steps) / 4, *np.full((steps, 2), [current_a, degrees]).T.copy(), restart)
    return simulate(parameters, string, duty)


@pytest.mark.parametrize(
    ("parameters", "current_a", "milliohm", "volts"),
    [
        (COPETTI, -100.0, 4.518, 49.012),
        (COPETTI, 100.0, 38.368, 54.909),
        (THESIS_FIT.ravel(), -100.0, 10.454, 50.171),
        (THESIS_FIT.ravel(), 100.0, 4.427, 61.652),
    ],
)
def test_resistance_and_voltage(parameters, current_a, milliohm, volts):
    mode = parameters[:13] if current_a > 0 else parameters[13:]
    ohm = copetti.resistance_ohm(mode, STRING, current_a, 0.8, 25.0)
    assert 1000 * ohm == pytest.approx(milliohm, abs=1e-3)
    response = hold(current_a, parameters=parameters, string=STRING._replace(overcharge=False))
    assert response.voltage_v[0] == pytest.approx(volts, abs=1e-3)


def test_temperature_and_transition():
    assert hold(100.0, degrees=30.0).voltage_v[0] == pytest.approx(54.429, abs=1e-3)
    assert hold(0.0).voltage_v[0] == pytest.approx(50.290, abs=1e-3)
    for edge in (-1.0, 1.0):
        assert hold(0.999999 * edge).voltage_v == pytest.approx(hold(edge).voltage_v, abs=1e-4)


def test_capacity_efficiency_and_one_step():
    assert copetti.capacity_ah(DISCHARGE, STRING, 216.4, 25.0) == pytest.approx(2164.0)
    assert copetti.capacity_ah(DISCHARGE, STRING, 100.0, 25.0) == pytest.approx(2708.12, abs=0.01)
    assert copetti.efficiency(STRING, 100.0, 0.8) == pytest.approx(0.98337, abs=1e-5)
    assert copetti.efficiency(STRING, 100.0, 0.95) == pytest.approx(0.64088, abs=1e-5)
    assert hold(-100.0, steps=2).soc[1] == pytest.approx(0.790769, abs=1e-6)
    assert hold(100.0, steps=2).soc[1] == pytest.approx(0.809078, abs=1e-6)
    assert soh_pct(2054.0, 2164.0) == pytest.approx(94.917, abs=1e-3)


def test_gassing():
    assert copetti.gassing(STRING, 100.0, 25.0) == pytest.approx((55.896, 60.98, 2.8745), abs=1e-3)
    assert copetti.overcharge_v(STRING, 100.0, 25.0, 100.0) == pytest.approx(57.39, abs=1e-3)
    for current_a, onset in ((100.0, 0.8323), (10.0, 0.9554)):
        zones = [hold(current_a, onset + step).zone[0] for step in (-1e-4, 1e-4)]
        assert zones == [Zone.CHARGE, Zone.OVERCHARGE]


def test_a_long_charge_and_discharge_pass_through_every_zone():
    charge, discharge = hold(100.0, steps=120), hold(-216.4, steps=40)
    assert list(dict.fromkeys(charge.zone)) == [Zone.CHARGE, Zone.OVERCHARGE, Zone.SATURATION]
    assert (np.diff(charge.voltage_v) >= 0).all()
    expected = [Zone.DISCHARGE, Zone.OVER_DISCHARGE, Zone.EXHAUSTION]
    assert list(dict.fromkeys(discharge.zone)) == expected
    assert discharge.voltage_v[-1] == 0
    assert hold(0.5).zone[0] == Zone.TRANSITION


def test_a_negative_resistance_is_rejected():
    assert np.isnan(hold(100.0, degrees=70.0).voltage_v[0])


@given(st.floats(-400, 400), st.floats(0, 1), st.floats(-10, 45))
def test_soc_follows_the_current_and_stays_in_range(current_a, soc, degrees):
    response = hold(current_a, soc, degrees, steps=20)
    assert (np.diff(response.soc) * current_a >= 0).all()
    assert ((response.soc >= 0.001) & (response.soc <= 0.999) & (response.voltage_v >= 0)).all()
