"""The curve of a day's steady charges, for sites that record little else.

At one current, resistance cannot be told from open-circuit voltage, so this is the curve of the
terminal voltage. Only days at the same current may be compared.

The method and its constants are this project's own.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit, uint64

from models.indicators.curve import POINTS
from models.indicators.dsr import in_commonest_band
from models.series import Bools, Floats, Ints, RackSeries

MIN_CHARGE = 0.15
CURRENT_TOLERANCE = 0.12

_STEP_V = 0.002
SETTLE_S = 300.0


@dataclass(frozen=True)
class SteadyCurve:
    """Voltage at POINTS even steps of charge, laid out as in `models.indicators.curve.Curve`."""

    span: float
    voltage_v: Floats
    c_rate: float


@dataclass(frozen=True)
class _Charge:
    time_s: Floats
    voltage_v: Floats
    charge: Floats
    c_rate: float


def average_steady_charges(series: RackSeries, capacity_ah: float) -> SteadyCurve | None:
    """Average the steady charges at the day's commonest current.

    Parameters
    ----------
    series
        A rack's signals.
    capacity_ah
        Nominal capacity of a cell [Ah].

    Returns
    -------
    curve
        None without such a charge of `MIN_CHARGE` of the capacity.
    """
    charges = _steady_charges(series.bridged(), capacity_ah)
    if not charges:
        return None
    rates = np.array([charge.c_rate for charge in charges])
    alike = in_commonest_band(rates, CURRENT_TOLERANCE * float(np.median(rates)))
    charges = [charge for charge, keep in zip(charges, alike, strict=True) if keep]
    lowest = min(charge.voltage_v[0] for charge in charges)
    volts = np.arange(lowest, max(charge.voltage_v[-1] for charge in charges), _STEP_V)
    if len(volts) < 5:
        return None
    total, count = np.zeros(len(volts) - 1), np.zeros(len(volts) - 1)
    for charge in charges:
        # A charge that starts part full first climbs through its own polarisation.
        skip_s = SETTLE_S if charge.voltage_v[0] > lowest + 0.05 else 0.0
        use = charge.time_s >= min(charge.time_s[0] + skip_s, charge.time_s[-1])
        at = np.interp(volts, charge.voltage_v[use], charge.charge[use], left=np.nan, right=np.nan)
        total += np.nan_to_num(np.diff(at))
        count += np.isfinite(np.diff(at))
    seen = np.flatnonzero(count)
    if not len(seen):
        return None
    mean = np.interp(np.arange(seen[-1] + 1), seen, total[seen] / count[seen])
    counted = np.concatenate([[0.0], np.cumsum(mean)])
    points = counted[-1] * (np.arange(POINTS) + 0.5) / POINTS
    voltage = np.interp(points, counted, volts[: len(counted)])
    return SteadyCurve(float(counted[-1]), voltage, float(rates[alike].mean()))


def _steady_charges(series: RackSeries, capacity_ah: float) -> list[_Charge]:
    """From each large charge segment, its longest stretch near the current that carries it."""
    signals = series.time_s, series.current_a, series.joined
    counted, large = _large_segments(*signals, float(capacity_ah))
    charges = []
    for start, end in large.tolist():
        current, charge = series.current_a[start:end], counted[start:end]
        by_charge = np.interp(np.linspace(charge[0], charge[-1], 51), charge, current)
        usual = float(np.median(by_charge))
        near = np.flatnonzero(np.abs(current - usual) <= CURRENT_TOLERANCE * usual)
        run = start + max(np.split(near, np.flatnonzero(np.diff(near) > 1) + 1), key=len)
        if len(run) >= 5 and counted[run[-1]] - counted[run[0]] >= MIN_CHARGE:
            rising = np.maximum.accumulate(series.voltage_v[run])
            charges.append(_Charge(series.time_s[run], rising, counted[run], usual / capacity_ah))
    return charges


@njit(cache=True, nogil=True, error_model="numpy")
def _large_segments(
    time_s: Floats, current_a: Floats, joined: Bools, capacity_ah: float
) -> tuple[Floats, Ints]:
    """The charge so far, in capacities; and the start and end of each segment of MIN_CHARGE."""
    counted, size, summed = np.zeros(len(time_s)), len(time_s), 0.0
    large, count, start = np.empty((size // 2, 2), np.int64), 0, 0
    for n in range(1, size + 1):
        now, before, goes_on = uint64(n), uint64(n - 1), False
        if n < size:
            step_s = (time_s[now] - time_s[before]) * joined[now]
            summed += 0.5 * (current_a[now] + current_a[before]) * step_s / 3600
            counted[now] = summed / capacity_ah
            goes_on = (current_a[before] > 0) & (current_a[now] > 0) & joined[now]
        if not goes_on:
            if counted[before] - counted[uint64(start)] >= MIN_CHARGE:
                large[count, 0], large[count, 1], count = start, n, count + 1
            start = n
    return counted, large[:count]
