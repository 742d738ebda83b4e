"""Available discharge power, its alarm, and how long a power can be held."""

import numpy as np
from numpy.typing import ArrayLike

from models.series import Bools, Floats
from models.soc.cell import CellModel

ALARM_SHARE = 0.95


def available_power_w(
    ocv_v: ArrayLike, resistance_ohm: ArrayLike, min_v: float, max_current_a: float = np.inf
) -> Floats:
    """The most that can be drawn within the limits of voltage and current (3.14-3.18)."""
    ocv, ohm = np.asarray(ocv_v, dtype=float), np.asarray(resistance_ohm, dtype=float)
    current_a = np.clip(np.minimum(ocv - min_v, ocv / 2) / ohm, 0, max_current_a)
    return (ocv - current_a * ohm) * current_a


def power_alarm(voltage_v: Floats, current_a: Floats, available_w: Floats) -> Bools:
    """True where the discharge takes 95 % of the available power or more."""
    return (current_a < 0) & (-voltage_v * current_a >= ALARM_SHARE * available_w)


def time_at_power_s(
    model: CellModel,
    soc: float,
    power_w: float,
    min_v: float,
    max_current_a: float = np.inf,
    resistance_scale: float = 1.0,
) -> float:
    """How long a constant discharge power can be held, from rest, before a limit is reached."""
    edges = np.linspace(soc, 0, 401)
    middles = (edges[1:] + edges[:-1]) / 2
    ocv_v = model.ocv(middles)
    branch_ohm = np.array([np.interp(middles, model.grid, ohm) for ohm in model.branch_ohm.T])
    by_energy = model.basis == "energy"
    # Relaxation needs the time into the discharge, for which the lossless time is close enough.
    units = model.full_units * soc / len(middles)
    roughly_s = np.cumsum(units * np.where(by_energy, 1.0, ocv_v) / power_w)
    settled = 1 - np.exp(-roughly_s / np.maximum(model.tau_s, 1e-9)[:, None])
    ohm = resistance_scale * (branch_ohm * settled).sum(axis=0)
    held = np.logical_and.accumulate(available_power_w(ocv_v, ohm, min_v, max_current_a) >= power_w)
    voltage_v = (ocv_v + np.sqrt(np.maximum(ocv_v**2 - 4 * ohm * power_w, 0))) / 2
    return float(np.sum(held * units * np.where(by_energy, 1.0, voltage_v) / power_w))
