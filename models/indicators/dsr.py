"""Charge segments and the degradation speed ratios DSR, DSRv and DSRa.

Reference: Alvarez-Monteserin and Sanz-Bobi (2022), "An Online Fade Capacity Estimation of
Lithium-Ion Battery Using a New Health Indicator Based Only on a Short Period of the Charging
Voltage Profile", IEEE Access, and the first author's thesis. All three rise as capacity fades.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit

from models.series import Bools, Floats, Ints, RackSeries

# DSRa divides by the current, so a current near zero would give noise without bound.
MIN_DSRA_C_RATE = 0.02
_USUAL_CROSSINGS = 2048
# A regression on a product runs wild outside its data, so a fill may leave them by this factor.
_FILL_REACH = 2.0


@dataclass(frozen=True)
class Windows:
    """Crossings of voltage windows, one entry for each time a charge segment crosses one."""

    segment: Ints
    low_v: Floats
    duration_s: Floats
    mean_current_a: Floats
    """Mean of the currents at the two ends."""
    dsr: Floats
    """V/s."""
    dsrv: Floats
    """V/s over the squared share of the capacity."""
    dsra: Floats
    """V/(s A): the window's height over the charge that went in."""


def dsrv(dsr: Floats, duration_s: Floats, i1_a: Floats, i2_a: Floats, capacity_ah: float) -> Floats:
    """DSR over the squares of the constant and the varying part of the charge in the window.

    Parameters
    ----------
    dsr
        The window's height over its duration [V/s].
    duration_s
        Time from its lower to its upper level [s].
    i1_a, i2_a
        Charging currents at the lower and at the upper level, positive [A].
    capacity_ah
        Nominal capacity of a cell [Ah].

    Returns
    -------
    dsrv
        Over squared fractions of the capacity, and so still in [V/s].

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    constant = np.minimum(i1_a, i2_a) * duration_s / (3600 * capacity_ah)
    varying = 0.5 * np.abs(i2_a - i1_a) * duration_s / (3600 * capacity_ah)
    return dsr / (constant**2 + varying**2)


def label_segments(current_a: Floats, joined: Bools) -> Ints:
    """Number each run of positive current without a hole.

    Parameters
    ----------
    current_a
        Positive on charge [A].
    joined
        True where no hole lies before a sample.

    Returns
    -------
    labels
        By sample, from 0; -1 outside the runs.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    charging = current_a > 0
    continues = joined & np.concatenate([[False], charging[:-1]])
    return np.where(charging, np.cumsum(charging & ~continues) - 1, -1)


def cross_windows(
    series: RackSeries, capacity_ah: float, width_v: float = 0.025, origin_v: float = 0.0
) -> Windows:
    """Find every window of voltage that a charge segment crosses whole.

    A level is crossed when the segment first rises to it, at a time interpolated linearly. A
    segment that starts above a level does not cross it, even after a dip.

    Parameters
    ----------
    series
        A rack's signals.
    capacity_ah
        Nominal capacity of a cell [Ah].
    width_v
        Height of a window [V].
    origin_v
        Levels lie at this voltage plus multiples of the width [V].

    Returns
    -------
    windows
        DSR, DSRv and DSRa of each crossing.

    References
    ----------
    A, for DSR; the first author's thesis for DSRv and DSRa.
    """
    signals = series.time_s, series.voltage_v, series.current_a, series.joined
    found, count = _crossings(*signals, float(width_v), float(origin_v), _USUAL_CROSSINGS)
    if count > _USUAL_CROSSINGS:
        found, count = _crossings(*signals, float(width_v), float(origin_v), count)
    segment, level, duration_s, i1_a, i2_a, charge_as = found[:, :count].copy()
    ratio = width_v / duration_s
    return Windows(
        segment=segment.astype(np.int64),
        low_v=np.round(origin_v + level * width_v, 6),
        duration_s=duration_s,
        mean_current_a=0.5 * (i1_a + i2_a),
        dsr=ratio,
        dsrv=dsrv(ratio, duration_s, i1_a, i2_a, capacity_ah),
        dsra=width_v / charge_as,
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _crossings(
    time_s: Floats,
    voltage_v: Floats,
    current_a: Floats,
    joined: Bools,
    width_v: float,
    origin_v: float,
    room: int,
) -> tuple[Floats, int]:
    """A column for each window crossed, as far as there is room, and the number of them.

    Its rows are the segment, the lower level, the duration, both currents, and the charge in A s.
    """
    found, count, segment, reached = np.empty((6, room)), 0, -1, 0.0
    height = counted_as = last_s = last_a = last_as = 0.0
    for n in range(len(time_s)):
        if not current_a[n] > 0:
            continue
        below, height, k = height, (voltage_v[n] - origin_v) / width_v, n - 1
        if not (n and joined[n] and current_a[k] > 0):
            # The tolerance puts a reading of exactly 3.8 V on that level in spite of rounding.
            segment, reached, below, k = segment + 1, np.ceil(height - 1e-9) - 1, height, n
            counted_as, last_s = 0.0, np.nan
        while reached + 1 <= height + 1e-9 < np.inf:
            reached += 1
            part = min(max((reached - below) / (height - below if height > below else 1.0), 0), 1)
            at_s = time_s[k] + part * (time_s[n] - time_s[k])
            at_a = current_a[k] + part * (current_a[n] - current_a[k])
            at_as = counted_as + 0.5 * (current_a[k] + at_a) * (at_s - time_s[k])
            if at_s > last_s:
                if count < room:
                    found[0, count], found[1, count] = segment, reached - 1
                    found[2, count], found[3, count] = at_s - last_s, last_a
                    found[4, count], found[5, count] = at_a, at_as - last_as
                count += 1
            last_s, last_a, last_as = at_s, at_a, at_as
        counted_as += 0.5 * (current_a[k] + current_a[n]) * (time_s[n] - time_s[k])
    return found, count


def segment_dsra(series: RackSeries, start_s: Floats, end_s: Floats, capacity_ah: float) -> Floats:
    """The mean of (V[k+1] - V[k]) / (1 s * I[k]) over spans of time.

    The mean over signals interpolated to 1 s is taken in closed form, interval by interval.

    Parameters
    ----------
    series
        A rack's signals.
    start_s, end_s
        Of each span, on the series' clock [s].
    capacity_ah
        Nominal capacity of a cell [Ah].

    Returns
    -------
    dsra
        By span [V/(s A)]; NaN without a charge above `MIN_DSRA_C_RATE`.

    References
    ----------
    Alvarez-Monteserin's doctoral thesis.
    """
    signals = series.time_s, series.voltage_v, series.current_a, series.joined
    so_far = _dsra_so_far(*signals, MIN_DSRA_C_RATE * capacity_ah)
    seconds, total = (
        np.interp(end_s, series.time_s, sums) - np.interp(start_s, series.time_s, sums)
        for sums in so_far
    )
    return np.divide(total, seconds, out=np.full(len(seconds), np.nan), where=seconds > 1e-6)


@njit(cache=True, nogil=True, error_model="numpy")
def _dsra_so_far(
    time_s: Floats, voltage_v: Floats, current_a: Floats, joined: Bools, least_a: float
) -> Floats:
    """Two running sums over the steps of charge: of seconds, and of volts per ampere."""
    sums, seconds, total = np.zeros((2, len(time_s))), 0.0, 0.0
    for n in range(1, len(time_s)):
        i0, i1 = current_a[n - 1], current_a[n]
        if joined[n] and min(i0, i1) > least_a:
            mean_inverse = 1 / i0 if abs(i1 - i0) < 1e-9 * i0 else np.log(i1 / i0) / (i1 - i0)
            seconds += time_s[n] - time_s[n - 1]
            total += (voltage_v[n] - voltage_v[n - 1]) * mean_inverse
        sums[0, n], sums[1, n] = seconds, total
    return sums


def in_commonest_band(current_a: Floats, band_a: float) -> Bools:
    """Find the band of current that holds the most values.

    Parameters
    ----------
    current_a
        One for each window or charge [A].
    band_a
        Width of the band [A].

    Returns
    -------
    inside
        True for the values in it.

    References
    ----------
    T, which filters DSR by current.
    """
    if not len(current_a):
        return np.zeros(0, dtype=bool)
    ordered = np.sort(current_a)
    held = np.searchsorted(ordered, ordered + band_a, side="right") - np.arange(len(ordered))
    low = ordered[np.argmax(held)]
    return (current_a >= low) & (current_a <= low + band_a)


def fill_from_neighbours(table: Floats, min_r2: float = 0.9) -> Floats:
    """Fill missing windows by regression on the two windows below and their product.

    Parameters
    ----------
    table
        A row for each charge, and a column for each window in rising order; NaN where missing.
    min_r2
        A column is left as it is if the regression explains less of it.

    Returns
    -------
    filled
        A copy. A column with under eight complete rows is left as it is too. Both windows below
        must be measured, and a fill lies between half the least and twice the most in those rows.

    References
    ----------
    T. The conditions are our own.
    """
    filled = table.copy()
    for column in range(2, table.shape[1]):
        a, b, target = table[:, column - 2 : column + 1].T
        known = np.isfinite(a) & np.isfinite(b)
        train, wanted = known & np.isfinite(target), known & np.isnan(target)
        if train.sum() < 8 or not wanted.any():
            continue
        a, b = a / a[train].mean(), b / b[train].mean()
        design = np.column_stack([np.ones(len(a)), a, b, a * b])
        weights = np.linalg.lstsq(design[train], target[train])[0]
        if np.var(target[train] - design[train] @ weights) <= (1 - min_r2) * np.var(target[train]):
            fills, seen = design[wanted] @ weights, target[train]
            near = (fills >= seen.min() / _FILL_REACH) & (fills <= seen.max() * _FILL_REACH)
            filled[wanted, column] = np.where(near, fills, np.nan)
    return filled
