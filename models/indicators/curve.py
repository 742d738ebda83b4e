"""A day's voltage curve, freed of resistance and of the current sensor's offset.

Voltage is fitted as a spline of the charge at the surface of the electrodes' particles, plus an
ohmic drop and three relaxations. That surface charge is the counted charge, less the sensor's
offset and drift, plus lagged terms for diffusion. Charge is in units of the nominal capacity.

The method and its constants are this project's own.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numba import njit, uint64

from models import splines
from models.indicators.curve_equations import DRIFT_KNOTS
from models.indicators.curve_fit import Fit, fit_curve
from models.indicators.curve_tiles import Samples
from models.series import SHORT_HOLE_S, Bools, Floats, Ints, RackSeries

POINTS = 40
MIN_SWING = 0.08
# Double layer and electrolyte, then the two slowest diffusion modes of a typical particle.
RELAXATION_S = np.array([20.0, 80.0, 320.0])
PULSE_S = 30.0

_WHERE = (np.arange(POINTS) + 0.5) / POINTS
_MAX_PIECES = 16
# The spline and the terms beside it have some 60 unknowns.
_MIN_SAMPLES = 100
# A hole is bridged if less than this can have been miscounted in it; a fitted start errs by more.
_MISCOUNT = 0.002
# Charge and discharge must each be this share of the swing, to part resistance from the curve.
_LEAST_EACH_WAY = 0.25
# After a hole the relaxations are unknown for this long.
_SETTLING_S = 600.0
# A sample counts by the time around it, up to this long.
_FULL_WEIGHT_S = 10.0
# Sums may be taken in any order.
_kernel = njit(cache=True, nogil=True, fastmath={"reassoc", "nsz"}, error_model="numpy")


class Shortfall(StrEnum):
    """Why a day gives no curve."""

    FEW_SAMPLES = "few_samples"
    SMALL_SWING = "small_swing"
    ONE_WAY = "one_way"
    NO_FIT = "no_fit"


@dataclass(frozen=True)
class Curve:
    """Voltage at POINTS even steps of charge."""

    span: float
    """The charge that the points cover, as a share of the nominal capacity."""
    voltage_v: Floats
    seconds: Floats
    """Time spent near each point."""
    rms_v: float = float("nan")
    resistance_ohm: float = float("nan")
    """Of one cell, for a pulse of PULSE_S."""
    offset_a: float = float("nan")
    swing: float = float("nan")
    """Standard deviation of the charge; among parallel racks it measures each one's share."""
    slow_rms_v: float = float("nan")
    """The part of `rms_v` that is not a sensor's noise. Only a day's own fit gives it."""


def charge_axis(span: Floats) -> Floats:
    """The charge at each point of some curves, centred on zero.

    Parameters
    ----------
    span
        The charge that each covers, as a fraction of the nominal capacity.

    Returns
    -------
    charge
        By curve and point, in the same unit.
    """
    return span[..., None] * (_WHERE - 0.5)


def curve_or_shortfall(series: RackSeries, capacity_ah: float) -> Curve | Shortfall:
    """Fit a day of varying current, in which the rack both charges and discharges.

    Parameters
    ----------
    series
        A rack's signals.
    capacity_ah
        Nominal capacity of a cell [Ah].

    Returns
    -------
    result
        The curve, or what the day lacks.
    """
    if len(series) < _MIN_SAMPLES:
        return Shortfall.FEW_SAMPLES
    keep, piece = _pieces(series, capacity_ah)
    time_s, rate, piece = series.time_s[keep], series.current_a[keep] / capacity_ah, piece[keep]
    if len(time_s) < _MIN_SAMPLES:
        return Shortfall.FEW_SAMPLES
    step_s, charge, hours, each_way = _count(time_s, rate, piece)
    swing = charge.max() - charge.min()
    if swing < MIN_SWING:
        return Shortfall.SMALL_SWING
    if each_way < _LEAST_EACH_WAY * swing:
        return Shortfall.ONE_WAY

    inputs, unsettled, settled = _relax(step_s, rate)
    # Interpolated voltages, as after compression, would pull the resistance down.
    used = settled & series.voltage_measured[keep]
    if (count := np.count_nonzero(used)) < _MIN_SAMPLES:
        return Shortfall.FEW_SAMPLES
    columns: list[np.ndarray]
    columns = [series.voltage_v[keep], charge, hours, piece, inputs, unsettled]
    if count < len(used):
        columns = [column.compress(used, axis=-1) for column in columns]
    samples = Samples(DRIFT_KNOTS / hours[-1], _weights(columns[2]), *columns)
    if (fit := fit_curve(samples, MIN_SWING / 2)) is None:
        return Shortfall.NO_FIT
    return _as_curve(fit, samples, capacity_ah, _swing(charge, hours, fit.offset, step_s))


def _as_curve(fit: Fit, samples: Samples, capacity_ah: float, swing: float) -> Curve:
    charge, low, span = fit.surface[:3]
    return Curve(
        span=float(span),
        voltage_v=splines.evaluate(fit.spline, _WHERE * (len(fit.spline) - 3))[0],
        seconds=_seconds_near(charge, low, span, samples.weight),
        rms_v=fit.rms_v,
        resistance_ohm=_pulse_resistance(fit, samples.inputs[0]) / capacity_ah,
        offset_a=fit.offset * capacity_ah,
        swing=swing,
        slow_rms_v=fit.slow_rms_v,
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _seconds_near(charge: Floats, low: float, span: float, weight: Floats) -> Floats:
    # A sum is held in a register while the charge stays near one point.
    seconds, point, summed = np.zeros(POINTS), 0, 0.0
    for n in range(len(charge)):
        own = int((charge[n] - low) * (POINTS / span))
        if own != point:
            seconds[min(max(point, 0), POINTS - 1)] += summed * _FULL_WEIGHT_S
            point, summed = own, 0.0
        summed += weight[n]
    seconds[min(max(point, 0), POINTS - 1)] += summed * _FULL_WEIGHT_S
    return seconds


@_kernel
def _weights(hours: Floats) -> Floats:
    around, per_hour = np.empty(len(hours)), 1800 / _FULL_WEIGHT_S
    for n in range(1, len(hours) - 1):
        around[n] = min((hours[n + 1] - hours[n - 1]) * per_hour, 1.0)
    around[0] = min(2 * (hours[1] - hours[0]) * per_hour, 1.0)
    around[-1] = min(2 * (hours[-1] - hours[-2]) * per_hour, 1.0)
    return around


@_kernel
def _swing(charge: Floats, hours: Floats, offset: float, step_s: Floats) -> float:
    """The SD of the corrected charge over time, allowing for the effective number of values."""
    total = squared = moment = spread = 0.0
    for n in range(len(charge)):
        weight = step_s[n] + 1e-9
        total, squared = total + weight, squared + weight * weight
        moment += weight * (charge[n] - offset * hours[n])
    for n in range(len(charge)):
        spread += (step_s[n] + 1e-9) * (charge[n] - offset * hours[n] - moment / total) ** 2
    return float(np.sqrt(spread / (total - squared / total)))


def _pieces(series: RackSeries, capacity_ah: float) -> tuple[Bools | slice, Ints]:
    """Cut at the holes across which the count of charge must start anew; bridge the rest."""
    if series.joined[1:].all():
        return slice(None), np.zeros(len(series), np.int64)
    time_s, rate = series.time_s, series.current_a / capacity_ah
    hole_s = np.where(series.joined, 0, np.diff(time_s, prepend=time_s[:1]))
    cuts = hole_s > SHORT_HOLE_S
    longest = np.argsort(-hole_s)[: _MAX_PIECES - 1]
    for n in longest[(hole_s[longest] > 0) & ~cuts[longest]]:
        # How far this day's current strays from a straight line of that length.
        ends = (np.interp(time_s + side * hole_s[n] / 2, time_s, rate) for side in (-1, 1))
        cuts[n] = np.std(rate - sum(ends) / 2) * hole_s[n] / 3600 > _MISCOUNT
    piece = np.cumsum(cuts)
    sizes = np.bincount(piece)
    largest = np.argsort(-sizes)[:_MAX_PIECES]
    kept = np.isin(np.arange(len(sizes)), largest[sizes[largest] >= 30])
    return kept[piece], np.cumsum(kept)[piece] - 1


@njit(cache=True, nogil=True)
def _count(time_s: Floats, rate: Floats, piece: Ints) -> tuple[Floats, Floats, Floats, float]:
    """Each step, the charge and the hours so far, and the lesser of all charge and all discharge.

    A long hole between two pieces takes no time.
    """
    step_s, charge, hours = np.empty(len(rate)), np.empty(len(rate)), np.empty(len(rate))
    step_s[0] = charge[0] = hours[0] = either_way = counted = seconds = 0.0
    for n in range(1, len(rate)):
        now, before = uint64(n), uint64(n - 1)
        step = time_s[now] - time_s[before]
        step = 0.0 if step > SHORT_HOLE_S and piece[now] > piece[before] else step
        moved = (rate[now] + rate[before]) * step * (0.5 / 3600)
        either_way, counted, seconds = either_way + abs(moved), counted + moved, seconds + step
        step_s[now], charge[now], hours[now] = step, counted, seconds * (1 / 3600)
    return step_s, charge, hours, (either_way - abs(counted)) / 2


@njit(cache=True, nogil=True)
def _relax(step_s: Floats, rate: Floats) -> tuple[Floats, Floats, Bools]:
    """The current and its low-passed copies, exact for a current that is linear between samples.

    Also what is left of the unknown state at the day's start, and which samples are clear of the
    unknown state after a later hole.
    """
    inputs, unsettled = np.empty((4, len(rate))), np.zeros((3, len(rate)))
    settled, wait_s = np.ones(len(rate), np.bool_), 0.0
    quick = middle = slow = 0.0
    last_s, lags = 1.0, _lags(1.0)
    inputs[:, 0], unsettled[:, 0] = 0.0, 1.0
    inputs[0, 0] = rate[0]
    for n in range(uint64(1), uint64(len(rate))):
        now, before = rate[n], rate[n - uint64(1)]
        if step_s[n] == 0:
            wait_s, quick, middle, slow = _SETTLING_S, 0.0, 0.0, 0.0
        else:
            if step_s[n] != last_s:
                last_s, lags = step_s[n], _lags(step_s[n])
            wait_s -= last_s
            quick = lags[0][0] * quick + (lags[0][1] * now + lags[0][2] * before)
            middle = lags[1][0] * middle + (lags[1][1] * now + lags[1][2] * before)
            slow = lags[2][0] * slow + (lags[2][1] * now + lags[2][2] * before)
        inputs[0, n], inputs[1, n], inputs[2, n], inputs[3, n] = now, quick, middle, slow
        settled[n] = wait_s <= 0
    for k in range(3):
        for n in range(1, len(rate)):
            if step_s[n] == 0 or unsettled[k, n - 1] <= 1e-6:
                break
            unsettled[k, n] = np.exp(-step_s[n] / RELAXATION_S[k]) * unsettled[k, n - 1]
    return inputs, unsettled, settled


@njit(cache=True, nogil=True)
def _lags(step_s: float) -> tuple[tuple[float, float, float], ...]:
    """For each relaxation, the factors of its state, of the current, and of the current before."""

    def factors(lag_s: float) -> tuple[float, float, float]:
        decay = np.exp(-step_s / lag_s)
        mean = (1 - decay) * lag_s / step_s
        return decay, 1 - mean, mean - decay

    return factors(RELAXATION_S[0]), factors(RELAXATION_S[1]), factors(RELAXATION_S[2])


@_kernel
def _pulse_resistance(fit: Fit, rate: Floats) -> float:
    """Volts per C-rate after PULSE_S, at the states where the current changed and so showed it."""
    charge, _, _, mean, sd, _ = fit.surface
    level, squared, both, cubed, slope = _at_changes(rate, charge, mean, sd, fit.slope)
    dynamic, found = fit.dynamic, fit.dynamic[15] * both + fit.dynamic[16] * cubed
    for k in range(4):
        part = dynamic[3 * k] + dynamic[3 * k + 1] * level + dynamic[3 * k + 2] * (squared - 1)
        part += slope * fit.lags[k - 2] if k >= 2 else 0.0
        found += part * (1 - np.exp(-PULSE_S / RELAXATION_S[k - 1]) if k else 1.0)
    return float(found)


@_kernel
def _at_changes(rate: Floats, charge: Floats, mean: float, sd: float, slope: Floats) -> Floats:
    """Means weighted by the squared change of current.

    They are of the level of charge, its square, the slopes of the current's square and cube across
    the change, and the slope of the curve.
    """
    total = levels = squares = boths = cubes = slopes = 0.0
    per_sd = 1 / sd
    for n in range(1, len(rate)):
        now, before, level = rate[n], rate[n - 1], (charge[n] - mean) * per_sd
        seen, both = (now - before) ** 2, now + before
        total, levels, squares = total + seen, levels + seen * level, squares + seen * level**2
        boths, cubes = boths + seen * both, cubes + seen * (now * both + before**2)
        slopes += seen * slope[n]
    return np.array([levels, squares, boths, cubes, slopes]) / total
