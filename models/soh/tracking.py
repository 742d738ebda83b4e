"""Smoothing an ageing index over time, without rounding off a knee.

The index has a level and a rate, and both wander (a local linear trend; Durbin and Koopman, Time
Series Analysis by State Space Methods, 2012). A rack whose readings bend gets a rate that wanders
faster. Time is in days, rates in points a year.

The priors on the rate and on the noise are this project's own judgement.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numba import njit

from models.series import Bools, Floats, Ints

YEAR_DAYS = 365.25
REFERENCE_C = 25.0

USUAL_RATE = 3.0
_BENDING = 5.0
_BENDING_LOG_ODDS = -2.5
_OUTLIER_SD = 4.0


@dataclass(frozen=True)
class Readings:
    """Rows sorted by life and day. A NaN value asks for the estimate on that day."""

    life: Ints
    day: Ints
    value: Floats
    sd: Floats
    temperature_c: Floats
    jump: Bools
    """True where the level may have jumped since the row before, as after a repair."""

    def take(self, rows: np.ndarray) -> "Readings":
        """Select rows.

        Parameters
        ----------
        rows
            Indices or a mask.

        Returns
        -------
        readings
            Those rows.
        """
        return Readings(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class Noise:
    """How a plant's index moves."""

    scale: float = 1.0
    """Factor on the readings' own SD."""
    wander: float = 0.3
    """SD of the level's own change in a year."""
    pace: float = 1.0
    """How much faster than a usual plant the rate is, and changes."""
    per_degree: float = 0.0
    per_degree_sd: float = 0.0


@dataclass(frozen=True)
class Track:
    level: Floats
    sd: Floats


def fit_noise(readings: Readings, per_degree_sd: float = 0.05) -> Noise:
    """Find the likeliest noise on a grid, then the effect of temperature on the index.

    Parameters
    ----------
    readings
        The daily index of all racks [points].
    per_degree_sd
        Prior SD of that effect [points/C].

    Returns
    -------
    noise
        Common to the plant.
    """
    lives = np.unique(readings.life)
    sample = readings.take(np.isin(readings.life, lives[:: -(-len(lives) // 24)]))
    # Racks see the same duty and weather, so they are far from independent witnesses.
    weight = 1 / np.sqrt(min(len(lives), 24))

    def score(noise: Noise) -> float:
        odd = np.log([noise.scale, noise.wander / 0.3, noise.pace]) / [0.5, 1.5, 1.5]
        return float(weight * np.sum(_robust(_run(sample, noise))) - 0.5 * odd @ odd)

    grid = product((0.25, 0.5, 0.7, 1, 1.4, 2, 3, 4.5), (0.3, 1, 3, 10, 30), (1, 3, 10, 30, 100))
    noise = max((Noise(*point) for point in grid), key=score)

    # The filter is linear, so regressing surprises on surprises is generalised least squares.
    heat = np.where(np.isfinite(sample.value), _heat(sample), np.nan)
    x = _run(replace(sample, value=heat), noise, rate=0.0)[2]
    y = np.clip(_run(sample, noise)[2], -_OUTLIER_SD, _OUTLIER_SD)
    precision = weight**2 * x @ x + per_degree_sd**-2
    slope = weight**2 * x @ y / precision
    return replace(noise, per_degree=float(slope), per_degree_sd=float(precision**-0.5))


def track(readings: Readings, noise: Noise) -> Track:
    """Smooth the index, with little weight on outliers.

    Parameters
    ----------
    readings
        The daily index of all racks [points].
    noise
        From `fit_noise`.

    Returns
    -------
    track
        The index at `REFERENCE_C` and its SD, on every row [points].

    References
    ----------
    Durbin and Koopman (2012), for the local linear trend and its smoother.
    """
    readings = replace(readings, value=without_heat(readings, noise))
    life = np.unique(readings.life, return_inverse=True)[1]
    gain = _robust(_run(readings, noise, _BENDING)) - _robust(_run(readings, noise))
    bends = np.bincount(life, gain) + _BENDING_LOG_ODDS > 0
    faster = np.where(bends, _BENDING, 1.0)[life]
    sd = readings.sd
    for _ in range(3):
        level, variance, *_ = _run(replace(readings, sd=sd), noise, faster, smoothed=True)
        off = np.nan_to_num(np.abs(readings.value - level) / (readings.sd * noise.scale))
        sd = readings.sd * np.maximum(1, off / _OUTLIER_SD) ** 2
    heat = _heat(readings)
    unusual = heat - (np.bincount(life, heat) / np.bincount(life))[life]
    return Track(level, np.sqrt(variance + (noise.per_degree_sd * unusual) ** 2))


def without_heat(readings: Readings, noise: Noise) -> Floats:
    """Bring the readings to `REFERENCE_C`.

    Parameters
    ----------
    readings
        The daily index of all racks [points].
    noise
        From `fit_noise`.

    Returns
    -------
    values
        By row [points].
    """
    return readings.value - noise.per_degree * _heat(readings)


def _heat(readings: Readings) -> Floats:
    known = np.isfinite(readings.temperature_c)
    usual = np.median(readings.temperature_c[known]) if known.any() else REFERENCE_C
    return np.where(known, readings.temperature_c, usual) - REFERENCE_C


def _robust(result: tuple[Floats, Floats, Floats, Floats]) -> Floats:
    """Log likelihood of each surprise under Student's t with six degrees of freedom."""
    return -3.5 * np.log1p(result[2] ** 2 / 6) - 0.5 * result[3]


def _run(
    readings: Readings,
    noise: Noise,
    faster: Floats | float = 1.0,
    rate: float = USUAL_RATE,
    smoothed: bool = False,
) -> tuple[Floats, Floats, Floats, Floats]:
    bend = np.full(len(readings.day), 1.5 * noise.pace) * faster
    return _smooth(
        readings.life, readings.day / YEAR_DAYS, readings.value, (readings.sd * noise.scale) ** 2,
        readings.jump, bend**2, float(noise.wander**2), rate, (3.0 * noise.pace) ** 2, smoothed,
    )  # fmt: skip


@njit(cache=True, nogil=True)
def _smooth(
    life: Ints,
    years: Floats,
    value: Floats,
    variance: Floats,
    jump: Bools,
    bend: Floats,
    wander: float,
    first_rate: float,
    first_rate_variance: float,
    smoothed: bool,
) -> tuple[Floats, Floats, Floats, Floats]:
    """If `smoothed`, the level and its variance; else each surprise in SDs and its log variance."""
    size = len(life)
    ahead, after = np.empty((size * smoothed, 5)), np.empty((size * smoothed, 5))
    surprise, log_variance = np.zeros(size), np.zeros(size)
    x = r = xx = xr = rr = 0.0
    for n in range(size):
        if n == 0 or life[n] != life[n - 1]:
            x, r, xx, xr, rr = 0.0, first_rate, 1e6, 0.0, first_rate_variance
        else:
            dt = years[n] - years[n - 1]
            x += r * dt
            xx += dt * (2 * xr + dt * rr + wander + bend[n] * dt * dt / 3) + 25.0 * jump[n]
            xr += dt * (rr + bend[n] * dt / 2)
            rr += bend[n] * dt
        if smoothed:
            ahead[n] = x, r, xx, xr, rr
        if np.isfinite(value[n]):
            total, error = xx + variance[n], value[n] - x
            if not smoothed:
                surprise[n], log_variance[n] = error / np.sqrt(total), np.log(total)
            x, r = x + xx / total * error, r + xr / total * error
            rr -= xr * xr / total
            xx, xr = xx * variance[n] / total, xr * variance[n] / total
        if smoothed:
            after[n] = x, r, xx, xr, rr
    for n in range(len(after) - 2, -1, -1):
        if life[n] != life[n + 1]:
            continue
        # Rauch, Tung and Striebel's backward pass, written out for two states.
        dt, (x, r, xx, xr, rr) = years[n + 1] - years[n], after[n]
        p, q, s = ahead[n + 1, 2], ahead[n + 1, 3], ahead[n + 1, 4]
        det = p * s - q * q
        a, b = ((xx + dt * xr) * s - xr * q) / det, (xr * p - (xx + dt * xr) * q) / det
        c, d = ((xr + dt * rr) * s - rr * q) / det, (rr * p - (xr + dt * rr) * q) / det
        dx, dr = after[n + 1, 0] - ahead[n + 1, 0], after[n + 1, 1] - ahead[n + 1, 1]
        p, q, s = after[n + 1, 2] - p, after[n + 1, 3] - q, after[n + 1, 4] - s
        after[n] = (
            x + a * dx + b * dr,
            r + c * dx + d * dr,
            xx + a * a * p + 2 * a * b * q + b * b * s,
            xr + a * c * p + (a * d + b * c) * q + b * d * s,
            rr + c * c * p + 2 * c * d * q + d * d * s,
        )
    return after[:, 0].copy(), np.maximum(after[:, 2], 0.0), surprise, log_variance
