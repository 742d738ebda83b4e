import numpy as np
import pytest

from models.series import RackSeries
from models.soc.cell import CellModel, OcvCurve


@pytest.fixture(scope="session")
def curve():
    return OcvCurve(40.84, 38.2, 0.108, 10.22, 5.8056)


@pytest.fixture(scope="session")
def pack(curve):
    """The thesis's 10s2p bicycle pack."""
    return CellModel.from_curve(curve, 0.3125, 277.944, 0.25)


@pytest.fixture(scope="session")
def ride(curve):
    """Simulate the pack under a current; returns its signals and true SOC."""

    def simulate(current_a, soc=1.0, ohm=0.3125, noise_v=0.0, energy_j=1_000_598.4, step_s=1.0):
        steps = np.broadcast_to(step_s, len(current_a))
        true, voltage_v = [], []
        for amperes, seconds in zip(current_a, steps, strict=True):
            true.append(soc)
            voltage_v.append(float(curve.voltage(soc)) + ohm * amperes)
            soc += voltage_v[-1] * amperes * seconds / energy_j
        n = len(true)
        series = RackSeries(
            np.cumsum(steps) - steps,
            np.array(voltage_v) + np.random.default_rng(1).normal(0, noise_v, n),
            np.asarray(current_a, dtype=float),
            np.full(n, np.nan),
            np.arange(n) > 0,
            np.ones(n, bool),
        )
        return series, np.array(true)

    return simulate
