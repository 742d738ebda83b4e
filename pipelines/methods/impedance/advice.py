"""Advice on float voltage, balancing, testing, autonomy and parallel chargers."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from models.impedance.health import Band
from models.series import Bools, Floats

AUTONOMY_MARGIN = 1.25


class Sharing(NamedTuple):
    bus_v: float
    current_a: Floats

    @property
    def spread_a(self) -> float:
        return float(np.ptp(self.current_a))


def float_voltage_v(temperature_c: float, at_25_v: float = 2.27, v_per_c: float = -0.003) -> float:
    """For one cell. A datasheet's value at 25 C may lie outside the usual 2.20 to 2.35 V."""
    wanted = at_25_v + v_per_c * (temperature_c - 25)
    return float(np.clip(wanted, min(2.20, at_25_v), max(2.35, at_25_v)))


def blocks_to_bleed(block_v: Floats, bleeding: Bools) -> Bools:
    """Start at 0.10 V above the string's mean, and go on until within 0.03 V of it."""
    return block_v - np.nanmean(block_v) > np.where(bleeding, 0.03, 0.10)


def months_between_tests(soh_pct: float, band: Band, flagged: bool) -> int:
    """0 means now."""
    if flagged or soh_pct < 80 or band >= Band.BELOW_80:
        return 0
    if soh_pct < 85 or band == Band.BORDERLINE:
        return 6
    return 12 if soh_pct < 90 else 24


def autonomy_h(capacity_ah: float, soh_pct: float, load_a: float) -> float:
    """Give the capacity at the rate of the load, from the maker's table."""
    return capacity_ah * soh_pct / 100 / load_a


def may_defer(soh_pct: float, hours: float, required_h: float) -> bool:
    """Whether a worn block still carries the site's real load with a margin."""
    return soh_pct >= 60 and hours >= AUTONOMY_MARGIN * required_h


def share_load(setpoint_v: Floats, ohm: Floats, load_a: float) -> Sharing:
    """The current of each of some parallel chargers, none of which can take current in."""

    def currents(bus_v: float) -> Floats:
        return np.maximum(setpoint_v - bus_v, 0) / ohm

    lowest_v = setpoint_v.min() - 2 * load_a * ohm.max()
    bus_v = brentq(lambda v: currents(v).sum() - load_a, lowest_v, setpoint_v.max())
    return Sharing(float(bus_v), currents(bus_v))
