"""The open-circuit curve of a rack over several days of charge and discharge.

One day of block duty, or any day on LFP's plateau, cannot tell the current sensor's offset from
the curve. Over several days the same charge is passed again, and the offset is whatever makes the
voltage recur there. The voltage is fitted as a spline of the counted charge, plus resistance,
relaxation and hysteresis. Where that misfits, `two_electrodes` may do better. Charge is in units of
the nominal capacity.

But for the hysteresis, the method and its constants are this project's own.
"""

from dataclasses import dataclass
from math import isnan

import numpy as np
from numba import njit
from scipy.linalg import lapack

from models import splines
from models.indicators.blocks import (
    ALIKE,
    BLOCK_CHARGE,
    BLOCK_S,
    DYNAMICS_SD,
    KNOT,
    LEAST_MISFIT_V,
    MAX_SPAN,
    Blocks,
    add_diagonal,
    block_means,
    robust_weights,
)
from models.indicators.curve import MIN_SWING, POINTS, PULSE_S, Curve
from models.indicators.two_electrodes import fit_two_electrodes
from models.lanes import gram
from models.series import Floats, Ints, RackSeries

MAX_HOLE_S = 300.0
"""Across a longer hole the count of charge is lost."""
STEEP_TOP = 0.05
"""The depth below full within which LFP's rise hides the graphite, and is left out of the fit."""
IDLE_C_RATE = 0.02

_RELAXATION_S = np.array([20.0, 80.0, 320.0, 1280.0])
# The charge over which the voltage crosses between its branches (Plett 2004, one-state model).
_HYSTERESIS = np.array([0.015, 0.06])
# Trading turns a handful of times a day, and frequency response some hundreds.
_VOLATILE_TURNS = 40
_MIN_MOVED, _MIN_BLOCKS = 0.15, 100
# A BMS ends its charges within about this much of each other.
_FULL_SD = 0.004
# The offset's C-rate about zero, or about the reading at rest, when only standby loads draw.
_OFFSET_SD, _RESTING_SD = 0.01, 0.0015
_RESTING_SHARE = 0.3
_WANDERS, _LAGS, _STEPS = 16, 3, 12
_STIFFNESS = 0.05
# A misfit within a voltage sensor's resolution leaves nothing for a second electrode to explain.
_RESOLUTION_V = 0.001
# So many more terms would fit some of any misfit, so they may leave only this share of it. Volatile
# duty gives them little freedom, and there a plant's days should not be fitted in two ways.
_MOST_LEFT, _MOST_LEFT_IF_VOLATILE = 0.5, 0.9


@dataclass(frozen=True)
class LongFit:
    """What some days of charge and discharge show."""

    offset_a: float
    resistance_ohm: float
    """Of one cell, for a pulse of PULSE_S."""
    rms_v: float
    charge: Floats
    """The count at each sample, less its offset and wander."""
    spline_v: Floats
    """Midway between the branches of the hysteresis, on knots from `low` upwards."""
    low: float
    knot: float = KNOT
    has_two_electrodes: bool = False

    def voltage_at(self, charge: Floats) -> Floats:
        """Evaluate the curve.

        Parameters
        ----------
        charge
            On the axis of `self.charge`.

        Returns
        -------
        voltage_v
            Of one cell, at rest [V].
        """
        return splines.evaluate(self.spline_v, (charge - self.low) / self.knot)[0]

    def as_curve(self, time_s: Floats, since_s: float) -> Curve:
        """Put the fit in the layout of a day's curve.

        Parameters
        ----------
        time_s
            Of the fitted samples [s].
        since_s
            The swing is taken from this time on [s].

        Returns
        -------
        curve
            Over the whole range of charge that was fitted.
        """
        low, span, step_s = self.charge.min(), float(np.ptp(self.charge)), np.gradient(time_s)
        bins = np.minimum((self.charge - low) / span * POINTS, POINTS - 1).astype(int)
        seconds = np.bincount(bins, step_s, POINTS).astype(float)
        # An hour's rest shows one voltage on one branch, and no more than a few minutes would.
        seconds = np.minimum(seconds, 2 * np.median(seconds[seconds > 0]))
        voltage = self.voltage_at(low + span * (np.arange(POINTS) + 0.5) / POINTS)
        own = (time_s >= since_s) * step_s + 1e-9
        swing = float(np.sqrt(np.cov(self.charge, aweights=own, ddof=0)))
        return Curve(span, voltage, seconds, self.rms_v, self.resistance_ohm, self.offset_a, swing)


def is_volatile(series: RackSeries, capacity_ah: float) -> bool:
    """Whether the current turns so often that one day parts resistance from the curve.

    Parameters
    ----------
    series
        A rack's signals.
    capacity_ah
        Nominal capacity of a cell [Ah].

    Returns
    -------
    volatile
        True for duty like frequency response, and False for blocks of trading.
    """
    return bool(_turns_often(series.current_a, IDLE_C_RATE * capacity_ah))


@njit(cache=True, nogil=True)
def _turns_often(current_a: Floats, idle_a: float) -> bool:
    turns, sign = 0, 0.0
    for amperes in current_a:
        if abs(amperes) > idle_a:
            turns, sign = turns + (amperes * sign < 0), amperes
            if turns >= _VOLATILE_TURNS:
                return True
    return False


def fit_long_curve(
    series: RackSeries,
    capacity_ah: float,
    tops: Ints,
    sloped: bool = False,
    volatile: bool = False,
) -> LongFit | None:
    """Fit a stretch of several days.

    Parameters
    ----------
    series
        A rack's signals, with no hole over `MAX_HOLE_S`.
    capacity_ah
        Nominal capacity of a cell [Ah].
    tops
        The samples at which the rack was full, and so held one and the same charge.
    sloped
        Whether the cell is a layered oxide against graphite. If one curve misfits, each electrode
        is then given a diffusion of its own.
    volatile
        Whether the duty is, and the day's own fit has shown a lasting misfit.

    Returns
    -------
    fit
        None unless the rack both charges and discharges enough.
    """
    step_s = np.diff(series.time_s, prepend=series.time_s[:1])
    rate = series.current_a / capacity_ah
    moved = 0.5 * (rate + np.roll(rate, 1)) * step_s / 3600
    charge, hours = np.cumsum(moved), np.cumsum(step_s) / 3600
    if min(moved[moved > 0].sum(), -moved[moved < 0].sum()) < _MIN_MOVED:
        return None
    heat, offset = _heat(hours, series.temperature_c), _offset_prior(step_s, rate)
    miscounts = _miscounts(step_s, rate, hours)
    # Most of a rest is spent at the sensor's offset, which must not drive the hysteresis.
    states = lagged_states(step_s, rate - offset[0])
    effort = np.cumsum(np.abs(moved) / BLOCK_CHARGE + step_s / BLOCK_S).astype(np.int64)
    used = np.flatnonzero(series.voltage_measured & (hours > 0.25))
    if len(used) < _MIN_BLOCKS:
        return None
    powers = np.column_stack([rate * rate, rate * rate * rate])
    signals, block = (series.voltage_v, charge, heat, powers, states, miscounts), effort[used]
    blocks = Blocks(*(block_means(signal, used, block) for signal in signals))
    if len(blocks.voltage) < _MIN_BLOCKS:
        return None
    fit = _Regression(blocks, charge[tops], miscounts[tops], offset)
    if not fit.solve():
        return None
    errors, rms_v, curve = fit.inner[:-_LAGS], fit.rms_v, (fit.spline, fit.low, KNOT, False)
    misfits = sloped and (volatile or rms_v > _RESOLUTION_V)
    most_v = rms_v * (_MOST_LEFT_IF_VOLATILE if volatile else _MOST_LEFT)
    if misfits and (apart := fit_two_electrodes(blocks, errors, offset, most_v)):
        errors, rms_v = apart.miscount, apart.rms_v
        curve = apart.spline_v, apart.low, apart.knot, True
    # The resistance is always the first fit's, so that it means the same on every day.
    offset_a, resistance_ohm = errors[0] * capacity_ah, fit.resistance / capacity_ah
    return LongFit(offset_a, resistance_ohm, rms_v, charge - miscounts @ errors, *curve)


def _heat(hours: Floats, temperature_c: Floats) -> Floats:
    """Temperature about its mean, in tens of degrees; 0 throughout if it is never known."""
    known = np.isfinite(temperature_c)
    if not known.any():
        return np.zeros(len(hours))
    heat = np.interp(hours, hours[known], temperature_c[known])
    return (heat - heat.mean()) / 10


def _offset_prior(step_s: Floats, rate: Floats) -> tuple[float, float]:
    """The sensor's expected offset and its SD, as C-rates: the reading at rest, if it rests."""
    still = np.abs(rate) < IDLE_C_RATE
    rests = step_s @ still > _RESTING_SHARE * step_s.sum()
    return (float(np.median(rate[still])), _RESTING_SD) if rests else (0.0, _OFFSET_SD)


@njit(cache=True, nogil=True, error_model="numpy")
def _miscounts(step_s: Floats, rate: Floats, hours: Floats) -> Floats:
    """The ways in which the count can err, a column each: by the offset, then by wandering."""
    # Between two samples the current may have changed at any instant, so the count wanders.
    doubt, summed = np.empty(len(rate)), 0.0
    for n in range(len(rate)):
        summed += ((rate[n] - rate[max(n - 1, 0)]) * step_s[n] / 3600) ** 2 / 12
        doubt[n] = summed + 1e-12
    columns, each = np.empty((len(rate), 1 + _WANDERS)), np.sqrt(doubt[-1] / _WANDERS)
    for n in range(len(rate)):
        columns[n, 0], reached = hours[n], doubt[n] * _WANDERS / doubt[-1]
        for k in range(_WANDERS):
            columns[n, 1 + k] = min(max(reached - k, 0.0), 1.0) * each
    return columns


@njit(cache=True, nogil=True)
def lagged_states(step_s: Floats, rate: Floats) -> Floats:
    """Filter the current into the states of relaxation and hysteresis.

    Parameters
    ----------
    step_s
        Time since the sample before [s].
    rate
        The C-rate, positive on charge [1/h].

    Returns
    -------
    states
        By sample: the C-rate, its four low-passed copies, two hysteresis states from -1 to 1, and
        the fraction of each one's unknown start that is left.

    References
    ----------
    Plett (2004), for the one-state hysteresis.
    """
    lags, branches = len(_RELAXATION_S), len(_HYSTERESIS)
    out = np.zeros((len(rate), 1 + lags + 2 * branches))
    out[:, 0], out[0, 1 + lags + branches :] = rate, 1.0
    keeps = np.empty(lags)
    for n in range(1, len(rate)):
        mean = 0.5 * (rate[n] + rate[n - 1])
        for k in range(lags):
            if n == 1 or step_s[n] != step_s[n - 1]:
                keeps[k] = np.exp(-step_s[n] / _RELAXATION_S[k])
            out[n, 1 + k] = keeps[k] * out[n - 1, 1 + k] + (1 - keeps[k]) * mean
        for k in range(1 + lags, 1 + lags + branches):
            keep = np.exp(-abs(mean) * step_s[n] / 3600 / _HYSTERESIS[k - 1 - lags])
            out[n, k] = keep * out[n - 1, k] + (1 - keep) * np.sign(mean)
            out[n, k + branches] = keep * out[n - 1, k + branches]
    return out


class _Regression:
    """Gauss-Newton on the count's offset and wander and the diffusion lags; the rest is linear."""

    def __init__(
        self, blocks: Blocks, tops: Floats, top_miscounts: Floats, offset: tuple[float, float]
    ) -> None:
        """`offset` is the expected C-rate and its SD."""
        self._blocks, self._voltage, self._charge = blocks, blocks.voltage, blocks.charge
        # The surface's charge is the count, plus these columns times `inner`.
        self._moves = np.column_stack([-blocks.miscounts, blocks.lagged])
        self._tops, self._top_moves = tops, np.pad(-top_miscounts, [(0, 0), (0, _LAGS)])
        self._expected = np.array([offset[0], *[0.0] * (_WANDERS + _LAGS)])
        self._prior = np.array([offset[1], *[1.0] * _WANDERS, *[0.1] * _LAGS]) ** -2
        self.inner = self._expected.copy()
        self.resistance = self.rms_v = np.nan

    def solve(self) -> bool:
        """False if the charge, once corrected, has no plausible range."""
        trials = _OFFSET_SD * np.array([0, -0.6, -0.3, -0.15, 0.15, 0.3, 0.6])
        trials = self.inner[0] + trials[trials**2 * self._prior[0] < 2]
        # With a wrong offset the steps miss each other, and a descent could not find them.
        self.inner[0] = min(trials, key=self._cost_at)
        weight = np.ones(len(self._voltage))
        for _ in range(_STEPS):
            if (found := self._step(weight)) is None:
                return False
            change, residual, _ = found
            weight = robust_weights(residual)
            shift = np.std(self._moves @ change)
            if shift < 2e-4:
                break
            self.inner += change * min(1.0, 0.02 / shift)
        return True

    def _cost_at(self, offset: float) -> float:
        self.inner[0] = offset
        found = self._step(np.ones(len(self._voltage)), move=False)
        return np.inf if found is None else found[2]

    def _step(self, weight: Floats, move: bool = True) -> tuple[Floats, Floats, float] | None:
        """The change to `inner`, the residuals and the cost, at the present `inner`."""
        surface = self._charge + self._moves @ self.inner
        apart, later = self._tops + self._top_moves @ self.inner, self._top_moves
        if len(apart):
            full = apart.mean()
            apart, later = apart - full, later - later.mean(axis=0)
            bulk = self._charge + self._moves[:, :-_LAGS] @ self.inner[:-_LAGS]
            weight = weight * np.clip((full - bulk - STEEP_TOP) / KNOT + 1, 1e-4, 1)
        self.low, span = surface.min(), np.ptp(surface)
        if not MIN_SWING < span < MAX_SPAN:
            return None
        position = (surface - self.low) / KNOT
        linear, root = self._blocks.design(position, span), np.sqrt(weight)[:, None]
        size = linear.shape[1] - len(DYNAMICS_SD)
        noise = ALIKE * (LEAST_MISFIT_V**2 + (0.0 if isnan(self.rms_v) else self.rms_v**2))
        weighted = linear if (weight == 1).all() else linear * root
        normal = gram(weighted) + splines.roughness(size, _STIFFNESS, len(DYNAMICS_SD))
        add_diagonal(normal, noise / DYNAMICS_SD**2)
        factor, failed = lapack.dpotrf(normal, lower=True)
        if failed:
            return None
        solution = lapack.dpotrs(factor, (weight * self._voltage) @ linear, lower=True)[0]
        residual = self._voltage - linear @ solution
        self.spline = solution[:size]
        self.rms_v = float(np.sqrt(weight @ residual**2 / weight.sum()))
        self.resistance = float(
            solution[size] + solution[size + 1 : size + 5] @ (1 - np.exp(-PULSE_S / _RELAXATION_S))
        )
        odd = self.inner - self._expected
        cost = len(weight) / ALIKE * np.log(self.rms_v**2 + 1e-8) + apart @ apart / _FULL_SD**2
        cost += self._prior @ odd**2
        if not move:
            return 0 * odd, residual, cost
        slope = splines.evaluate(self.spline, position)[1] / KNOT
        moves = self._moves * (slope[:, None] * root)
        moves -= weighted @ lapack.dpotrs(factor, weighted.T @ moves, lower=True)[0]
        precision = 1 / (ALIKE * (self.rms_v**2 + 1e-8))
        hessian = precision * gram(moves) + np.diag(self._prior)
        gradient = precision * (root[:, 0] * residual) @ moves - self._prior * odd
        hessian += later.T @ later / _FULL_SD**2
        gradient -= later.T @ apart / _FULL_SD**2
        return np.linalg.solve(hessian, gradient), residual, cost
