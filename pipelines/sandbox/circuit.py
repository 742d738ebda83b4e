"""Racks in parallel behind one converter, stepped through time."""

import numpy as np
from numba import njit

from pipelines.sandbox.electrodes import Floats

_TRANSFER_S = 25.0
_SLOW_S = 500.0
# The particles' surface runs ahead of their bulk by this long a share of the current.
_SURFACE_LEAD_S = 110.0
_SURFACE_S = 220.0
_HYSTERESIS_SHARE = 0.03
_OHMIC_PER_C = 0.012
_POLARISATION_PER_C = 0.035
_THERMAL_S = 2400.0


@njit(cache=True, nogil=True, inline="always")
def look_up(curve: Floats, position: float) -> tuple[float, float]:
    """A table's value and slope at a fractional index; past its ends it goes on straight."""
    index = min(max(int(position), 0), len(curve) - 2)
    slope = curve[index + 1] - curve[index]
    return curve[index] + slope * (position - index), slope


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def run_group(
    total_a: Floats,
    step_s: float,
    curves_v: Floats,
    step_ah: Floats,
    start_ah: Floats,
    resistance_ohm: Floats,
    connection_ohm: Floats,
    room_c: Floats,
    place_c: Floats,
    heating_c_per_w: Floats,
    hysteresis_v: float,
) -> tuple[Floats, Floats]:
    """Share `total_a` between racks so that they show one voltage.

    Returns that voltage per cell and, for each rack and step: current, temperature, charge,
    charge at the particles' surface, and the drop across the cell's resistances.
    """
    racks, steps = len(start_ah), len(total_a)
    voltage, out = np.empty(steps), np.empty((5, racks, steps))
    charge, warmth = start_ah.copy(), np.zeros(racks)
    current, fast, slow = np.zeros(racks), np.zeros(racks), np.zeros(racks)
    lead, branch = np.zeros(racks), np.zeros(racks)
    source, conductance, ohm = np.empty(racks), np.empty(racks), np.empty((racks, 3))
    keep_fast, keep_slow = np.exp(-step_s / _TRANSFER_S), np.exp(-step_s / _SLOW_S)
    keep_lead = np.exp(-step_s / _SURFACE_S)
    # The current is linear within a step, so half of each change comes from either end.
    half_ah = step_s / 7200
    lead_ah = 0.5 * (1 - keep_lead) * _SURFACE_LEAD_S / 3600
    span_ah = step_ah * curves_v.shape[1]
    for k in range(steps):
        pull, total_conductance = total_a[k], 0.0
        for r in range(racks):
            if k % 4 == 0:
                colder = 25 - room_c[k] - place_c[r] - warmth[r]
                nearly_empty = max(0.0, 1 - 3 * charge[r] / span_ah[r])
                sluggish = np.exp(_POLARISATION_PER_C * colder) * (1 + nearly_empty**2)
                ohm[r, 0] = resistance_ohm[r, 0] * np.exp(_OHMIC_PER_C * colder)
                ohm[r, 1] = resistance_ohm[r, 1] * sluggish * 0.5 * (1 - keep_fast)
                ohm[r, 2] = resistance_ohm[r, 2] * sluggish * 0.5 * (1 - keep_slow)
            charge[r] += half_ah * current[r]
            lead[r] = keep_lead * lead[r] + lead_ah * current[r]
            fast[r] = keep_fast * fast[r] + ohm[r, 1] * current[r]
            slow[r] = keep_slow * slow[r] + ohm[r, 2] * current[r]
            rest, slope = look_up(curves_v[r], (charge[r] + lead[r]) / step_ah[r])
            source[r] = rest + fast[r] + slow[r] + hysteresis_v * branch[r]
            stiffness = slope / step_ah[r] * (half_ah + lead_ah)
            conductance[r] = 1 / (ohm[r, 0] + ohm[r, 1] + ohm[r, 2] + connection_ohm[r] + stiffness)
            pull += source[r] * conductance[r]
            total_conductance += conductance[r]
        voltage[k] = pull / total_conductance
        for r in range(racks):
            amps = current[r] = (voltage[k] - source[r]) * conductance[r]
            charge[r] += half_ah * amps
            lead[r] += lead_ah * amps
            fast[r] += ohm[r, 1] * amps
            slow[r] += ohm[r, 2] * amps
            moved = 2 * half_ah * amps / (_HYSTERESIS_SHARE * span_ah[r])
            branch[r] += moved - abs(moved) * branch[r]
            drop = ohm[r, 0] * amps + fast[r] + slow[r]
            heat_w = amps * (drop + connection_ohm[r] * amps)
            warmth[r] += (heat_w * heating_c_per_w[r] - warmth[r]) * step_s / _THERMAL_S
            out[0, r, k] = amps
            out[1, r, k] = room_c[k] + place_c[r] + warmth[r]
            out[2, r, k] = charge[r]
            out[3, r, k] = charge[r] + lead[r]
            out[4, r, k] = drop
    return voltage, out


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def run_cells(
    rack_v: Floats,
    position: Floats,
    drop_v: Floats,
    curve_v: Floats,
    stretch: Floats,
    shift: Floats,
    shift_per_step: Floats,
    resistance: Floats,
) -> Floats:
    """Voltages of cells in series, one row each, as departures from their rack's mean cell.

    `position` is the mean cell's index into `curve_v`; a cell's own is `stretch` times that,
    plus its shift. `resistance` is relative to the mean cell's.
    """
    shared = rack_v - drop_v
    for k in range(len(shared)):
        shared[k] -= look_up(curve_v, position[k])[0]
    out = np.empty((len(stretch), len(shared)))
    last = len(curve_v) - 1.0
    for c in range(len(stretch)):
        for k in range(len(shared)):
            own = min(max(stretch[c] * position[k] + shift[c] + shift_per_step[c] * k, 0.0), last)
            out[c, k] = shared[k] + look_up(curve_v, own)[0] + resistance[c] * drop_v[k]
    return out
