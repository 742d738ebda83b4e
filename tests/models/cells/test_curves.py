import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from models.cells.curves import fit_curves
from models.cells.readings import check_readings
from models.cells.timebase import resample_rack
from models.cells.voltages import CellVoltages
from models.series import RackSeries

CAPACITY_AH = 50.0
TIME_S = np.arange(1500) * 10


def cycling_rack(random, hole=slice(0)):
    """A straight curve of 0.8 V per capacity and 30 mV at 1 C; and the voltage of its cells."""
    rate = 0.6 * np.sin(TIME_S / 900) + np.repeat(random.normal(0, 0.1, 150), 10)
    charge = np.cumsum(rate) * 10 / 3600
    volts, kept = 3.6 + 0.8 * charge + 0.03 * rate, np.ones(len(TIME_S), bool)
    kept[hole] = False
    joined = np.diff(TIME_S[kept], prepend=-100) == 10
    signals = (each[kept] for each in (TIME_S * 1.0, volts, CAPACITY_AH * rate, volts))
    return resample_rack(RackSeries(*signals, joined, joined), TIME_S), volts, rate


def fit(rack, millivolts):
    cells = CellVoltages(TIME_S, np.rint(millivolts).astype(np.int16))
    return fit_curves(cells.millivolts, check_readings(cells, 3.7), rack, CAPACITY_AH)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 7))
def test_each_cell_gets_its_own_level_resistance_and_noise(seed, cells):
    random = np.random.default_rng(seed)
    rack, volts, rate = cycling_rack(random)
    level, resistance, noise = random.uniform([-20, -10, 1], [20, 10, 2], (cells, 3)).T[..., None]
    scatter = noise * random.normal(size=(cells, len(TIME_S)))
    curves, plain = (
        fit(rack, 1000 * volts + each)
        for each in (level + resistance * rate + scatter, np.zeros((1, 1)))
    )
    np.testing.assert_allclose((curves.rest_mv - plain.rest_mv).mean(axis=1), level[:, 0], atol=1)
    total = curves.response.sum(axis=1) - plain.response.sum()
    np.testing.assert_allclose(total, resistance[:, 0], atol=3)
    np.testing.assert_allclose(curves.noise_mv, noise[:, 0], rtol=0.15)


def test_a_short_hole_is_bridged_and_a_long_one_leaves_the_longer_side():
    def samples_used(hole):
        rack, volts, _ = cycling_rack(np.random.default_rng(0), hole)
        return round(fit(rack, [1000 * volts]).weight.sum())

    assert samples_used(slice(400, 402)) == 1498
    assert samples_used(slice(400, 500)) == 1000
    assert samples_used(slice(900, 1000)) == 900
