"""Voltage alarms, and how warm a rack gets.

The default limits and holding times are those of the plant in Alvarez-Monteserin's doctoral thesis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from models.series import Bools, Floats, RackSeries

# The source plant's cells work from 2.7 to 4.1 V, and alarm below 2.5 V and above 4.2 V.
OVER_RATIO, UNDER_RATIO = 4.2 / 4.1, 2.5 / 2.7
OVER_HOLD_S, UNDER_HOLD_S = 5.0, 3.0


class Limit(NamedTuple):
    volts: float
    hold_s: float
    over: bool


@dataclass(frozen=True)
class Excursions:
    """The episodes in which a voltage stayed beyond a limit for long enough."""

    episodes: int
    first_s: float
    duration_s: float
    extreme_v: float


def find_excursions(
    time_s: Floats, volts: Floats, joined: Bools, limit: Limit
) -> Excursions | None:
    """Find where a voltage stayed beyond a limit.

    Durations run between interpolated crossings; nothing is assumed across a gap.

    Parameters
    ----------
    time_s
        Of the readings, rising [s].
    volts
        The readings [V].
    joined
        True where no gap lies between a reading and the one before.
    limit
        The voltage, its side and how long it must be passed.

    Returns
    -------
    excursions
        Their count, start, total duration and extreme; None if there is none.
    """
    sign = 1 if limit.over else -1
    beyond = sign * (volts - limit.volts)
    outside = beyond > 0
    if not outside.any():
        return None
    goes_on = outside[1:] & outside[:-1] & joined[1:]
    first = np.flatnonzero(outside & ~np.append(False, goes_on))
    last = np.flatnonzero(outside & ~np.append(goes_on, False))

    def crossing_s(at: np.ndarray, beside: np.ndarray, linked: Bools) -> Floats:
        beside = np.where(linked, beside, at)
        share = beyond[at] / np.where(linked, beyond[at] - beyond[beside], 1)
        return time_s[at] + share * (time_s[beside] - time_s[at])

    start_s = crossing_s(first, first - 1, joined[first] & (first > 0))
    end_s = crossing_s(last, last + 1, np.append(joined[1:], False)[last])
    held = end_s - start_s >= limit.hold_s
    if not held.any():
        return None
    return Excursions(
        int(held.sum()),
        float(start_s[held][0]),
        float((end_s - start_s)[held].sum()),
        limit.volts + sign * float(np.maximum.reduceat(beyond, first)[held].max()),
    )


class Warmth(NamedTuple):
    mean_c: float
    max_c: float
    rise_c: float
    """The largest rise from the start of a charge to its end; NaN without a charge."""


def measure_warmth(series: RackSeries, floor_a: float) -> Warmth | None:
    """Sum up a rack's temperature.

    Parameters
    ----------
    series
        A rack's signals.
    floor_a
        The current above which the rack is charging [A].

    Returns
    -------
    warmth
        The mean over time, the peak, and the rise on charge; None without a temperature.

    References
    ----------
    T, for the rise on charge as a sign of age.
    """
    signals = series.time_s, series.temperature_c, series.current_a, series.joined
    warmth = Warmth(*_warmth(*signals, float(floor_a)))
    return None if np.isnan(warmth[0]) else warmth


@njit(cache=True, nogil=True, error_model="numpy")
def _warmth(
    time_s: Floats, degrees: Floats, current_a: Floats, joined: Bools, floor_a: float
) -> tuple[float, float, float]:
    moment = seconds = start = 0.0
    peak = rise = last_rise = -np.inf
    was_charging = False
    for n in range(np.uint64(len(time_s))):
        now, goes_on = degrees[n], joined[n] and n > 0
        is_charging = np.isfinite(now) and current_a[n] > floor_a
        if is_charging and was_charging and goes_on:
            last_rise = now - start
        else:
            start, rise = now, max(rise, last_rise)
        if np.isfinite(now):
            # Weighted by time, since a compressed tag has more events when the rack works.
            weight = (time_s[n] - time_s[n - np.uint64(1)] if goes_on else 0.0) + 1e-9
            moment, seconds, peak = moment + now * weight, seconds + weight, max(peak, now)
        was_charging = is_charging
    rise = max(rise, last_rise)
    return moment / seconds, peak, rise if rise > -np.inf else np.nan
