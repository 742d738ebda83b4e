"""The sign of the current, and the skew between its clock and the voltage's."""

from typing import NamedTuple

import numpy as np

from models.series import Floats, RackSeries, runs
from validation.signals import Limits, correlation, typical

_LONGEST_SKEW_S = 7500.0
_CLEAR = 0.8
_FAINT = 0.5
_MIN_STEPS = 20
_SLOWEST_S = 120.0


class Timing(NamedTuple):
    sign: int
    """1 if positive current raises the voltage, -1 if it lowers it, 0 if the day cannot tell."""
    skew_s: float
    """How much later than the current the voltage is stamped."""


def find_timing(series: RackSeries, limits: Limits) -> Timing:
    """Voltage steps with current at once, so their changes correlate best at the true skew."""
    dv, di = (values[1:] - values[:-1] for values in (series.voltage_v, series.current_a))
    holes = (~series.joined[1:]).nonzero()
    dv[holes] = di[holes] = 0.0
    steps = np.count_nonzero(np.abs(di) > 0.02 * limits.capacity_ah)
    # Minutes apart, samples show the state of charge and the order of scanning, not the step.
    if steps >= 2 and typical(np.diff(series.time_s)) <= _SLOWEST_S:
        at_once = correlation(dv, di)
        if abs(at_once) >= _CLEAR and (at_once > 0 or steps >= _MIN_STEPS):
            return Timing(int(np.sign(at_once)), 0.0)
        # A few steps line up with each other by chance at some lag.
        if steps >= _MIN_STEPS:
            skew_s, peak, unshifted = _best_lag(series)
            if abs(peak) >= _FAINT:
                clearly = abs(peak) > abs(unshifted) + 0.2
                if clearly or peak * unshifted > 0:
                    return Timing(int(np.sign(peak)), skew_s if clearly else 0.0)
    return Timing(_sign_of_drift(series, dv, di, limits), 0.0)


def _best_lag(series: RackSeries) -> tuple[float, float, float]:
    """The lag of the strongest correlation, that correlation, and the one at no lag."""
    time_s = series.time_s
    step_s = max(typical(np.diff(time_s[series.voltage_measured])), 1.0)
    if not step_s < (time_s[-1] - time_s[0]) / _MIN_STEPS:
        return 0.0, 0.0, 0.0
    grid = np.arange(time_s[0], time_s[-1], step_s)
    inside = series.joined[np.minimum(np.searchsorted(time_s, grid), len(time_s) - 1)]
    dv, di = (
        _tamed(np.diff(np.interp(grid, time_s, values)) * (inside[1:] & inside[:-1]))
        for values in (series.voltage_v, series.current_a)
    )
    scale = np.sqrt((dv @ dv) * (di @ di))
    if not scale:
        return 0.0, 0.0, 0.0
    reach = min(int(_LONGEST_SKEW_S / step_s), len(dv) // 2)
    size = 1 << (len(dv) + reach).bit_length()
    by_lag = np.fft.irfft(np.fft.rfft(dv, size) * np.fft.rfft(di, size).conj(), size) / scale
    lags = np.arange(-reach, reach + 1)
    best = lags[np.argmax(np.abs(by_lag[lags]))]
    return float(best * step_s), float(by_lag[best]), float(by_lag[0])


def _tamed(changes: Floats) -> Floats:
    """Clip the largest changes, so that a few spikes cannot outweigh the day."""
    limit = np.quantile(np.abs(changes), 0.98)
    return np.clip(changes, -limit, limit) if limit else changes


def _sign_of_drift(series: RackSeries, dv: Floats, di: Floats, limits: Limits) -> int:
    """Under a steady current the voltage rises on charge and falls on discharge."""
    current = series.current_a[1:] / limits.capacity_ah
    steady = series.joined[1:] & (np.abs(current) > 0.04) & (np.abs(di) < 0.02 * limits.capacity_ah)
    start, end = runs(steady)
    lasting = series.time_s[end] - series.time_s[start] >= 300
    total = np.concatenate([[0.0], np.cumsum(np.sign(current) * dv)])
    drifts = (total[end] - total[start])[lasting]
    drift = drifts.sum()
    if abs(drift) > max(0.05 * limits.nominal_v / 3.7, 0.6 * np.abs(drifts).sum()):
        return int(np.sign(drift))
    return 0
