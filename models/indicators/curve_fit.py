"""Fitting a day's curve: Gauss-Newton on the terms inside the spline; everything else is linear.

The method and its constants are this project's own.
"""

from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import lapack

from models import splines
from models.indicators import curve_equations as eq
from models.indicators import curve_products
from models.indicators.curve_equations import DENSE, DRIFT_KNOTS, DYNAMIC, OFFSET, Surface
from models.indicators.curve_tiles import CHARGE, Samples, in_time_order, lay_out
from models.series import Floats

_KNOT = 0.025
_MAX_ROWS = 2000
_MAX_STEPS = 8
_MAX_SPAN = 1.6
# Under steady duty the current takes few values, which cannot fix its square and cube.
_DYNAMIC_RIDGE = np.array([1e-7, 1e-3, 1e-3] * 4 + [1e-7] * 3 + [3e-3] * 2)
_RIDGE = 1e-7
_EPSILON = np.finfo(float).eps
_kernel = njit(cache=True, nogil=True, error_model="numpy")


class Fit(NamedTuple):
    """What the fit found. Currents are C-rates, and charge is in nominal capacities."""

    spline: Floats
    """On even knots over the range of `surface` [V]."""
    surface: Surface
    slope: Floats
    dynamic: Floats
    """The factors of `curve_equations.DYNAMIC`."""
    lags: Floats
    offset: float
    rms_v: float
    slow_rms_v: float
    """The part of the misfit that lasts from one sample to the next, as noise does not."""


def fit_curve(samples: Samples, least_span: float) -> Fit | None:
    """Fit the spline, the dynamics and the errors of the count together.

    Parameters
    ----------
    samples
        Of one day.
    least_span
        The range that the corrected charge must exceed.

    Returns
    -------
    fit
        None if that range is implausible, or the day does not determine the terms.
    """
    descent = _Descent(samples)
    surface = descent.surface(descent.tiles.signals[CHARGE])
    for iteration in range(_MAX_STEPS):
        if not least_span < surface.span < _MAX_SPAN or not descent.step(surface, not iteration):
            return None
        moved = descent.surface(surface.charge)
        if iteration == _MAX_STEPS - 1 or (iteration >= 2 and moved.moved < 3e-4):
            break
        surface = moved
    return descent.result(surface)


class _Descent:
    """The terms inside the spline, and what the last step found for the others."""

    def __init__(self, samples: Samples) -> None:
        self._samples, block = samples, -(-len(samples.weight) // _MAX_ROWS)
        self.tiles, self._rows = lay_out(samples, block), -(-len(samples.weight) // block)
        offset, self._starts, straight = _first_guess(samples)
        self._inner, self._drift = np.array([offset, 0.0, 0.0]), np.zeros(DRIFT_KNOTS)
        self._slope = np.full(self.tiles.signals.shape[1], straight)
        self._noise, self._drift_variance = 1e-4, 1e-8

    def surface(self, before: Floats) -> Surface:
        terms = self._inner, self._starts, self._drift
        return Surface(*eq.surface_of(self.tiles, *terms, before))

    def step(self, surface: Surface, is_first: bool) -> bool:
        """False if the equations have no single solution."""
        size = int(surface.span / _KNOT) + 4
        equations = eq.Equations(*eq.linearise(self.tiles, surface, self._slope, size))
        normal = curve_products.normal_matrix(
            equations, _penalty(size, len(self._starts), is_first)
        )
        stiffness = self._noise / self._drift_variance
        _add_walk(normal, self._drift, stiffness)
        factor, solution, failed = lapack.dposv(normal[1:, 1:], normal[1:, 0], lower=True)
        if failed:
            return False
        # With the voltage's factor at -1, a row's sum is its misfit.
        self._solution = solution = np.concatenate([[-1.0], solution])
        self._spline = solution[DENSE : DENSE + size]
        self._inner += solution[OFFSET:DENSE]
        self._starts += solution[DENSE + size : -DRIFT_KNOTS]
        self._drift += solution[-DRIFT_KNOTS:]
        self._misfit = curve_products.times(equations, solution)[: self._rows]
        self._noise = _slow_noise(self._misfit)
        self._drift_variance = _walk_variance(self._drift, stiffness, factor)
        self._slope = eq.slopes(self._spline, surface, self.tiles.block)
        return True

    def result(self, surface: Surface) -> Fit:
        dynamic, misfit = self._solution[DYNAMIC], self._misfit
        offset = float(self._inner[0] - self._drift[-1] / self._samples.hours[-1])
        spline = _at_rest(self._spline, surface, dynamic, offset)
        squares, weight = (misfit @ misfit, misfit[1:] @ misfit[:-1]), self._samples.weight.sum()
        misfits_v = (sqrt(max(each, 0.0) / weight) for each in squares)
        charge, slope = (in_time_order(self.tiles, x) for x in (surface.charge, self._slope))
        return Fit(
            spline,
            Surface(charge, *surface[1:]),
            slope,
            dynamic,
            self._inner[1:],
            offset,
            *misfits_v,
        )


@lru_cache(64)
def _penalty(size: int, pieces: int, is_first: bool) -> Floats:
    """On each step's unknowns: a smooth spline, and the first piece where it is."""
    # While the slope is one number, the lags cannot be told from the relaxations.
    inner, starts = [_RIDGE, *[1e9 if is_first else _RIDGE] * 2], [1e6, *[_RIDGE] * (pieces - 1)]
    ridge = [0.0, *_DYNAMIC_RIDGE, *inner, *[0.0] * size, *starts, *[0.0] * DRIFT_KNOTS]
    penalty = np.diag(ridge)
    penalty[DENSE : DENSE + size, DENSE : DENSE + size] = splines.roughness(size, 0.05, 0)
    return penalty


def _first_guess(samples: Samples) -> tuple[float, Floats, float]:
    """The offset, each piece's charge against the first, and the slope, of a straight curve."""
    normal = curve_products.straight_normal_matrix(samples)
    least = _EPSILON * (len(normal) - 1)
    # A piece may have no sample left, so the matrix can be singular.
    solution = lapack.dgelss(normal[:-1, :-1], normal[:-1, -1], least)[1]
    slope = max(solution[-1], 0.05)
    return -solution[-2] / slope, (solution[:-4] - solution[0]) / slope, slope


@_kernel
def _at_rest(spline: Floats, surface: Surface, dynamic: Floats, offset: float) -> Floats:
    """The spline is the voltage where the sensor reads zero, and then its offset still flows."""
    found = spline.copy()
    for n in range(len(spline)):
        node = surface.low + surface.span / (len(spline) - 3) * (n - 1)
        level = (node - surface.mean) / surface.sd
        for k in range(0, 12, 3):
            steady = dynamic[k] + dynamic[k + 1] * level + dynamic[k + 2] * (level**2 - 1)
            found[n] += offset * steady
    return found


@_kernel
def _add_walk(normal: Floats, drift: Floats, stiffness: float) -> None:
    """The drift is a random walk from zero, so its prior is on the steps from knot to knot."""
    for knot in range(DRIFT_KNOTS):
        n = len(normal) - DRIFT_KNOTS + knot
        pull = stiffness * (drift[knot] - (drift[knot - 1] if knot else 0.0))
        normal[n, n] += stiffness
        normal[n, eq.VOLTAGE] -= pull
        if knot:
            normal[n - 1, n - 1] += stiffness
            normal[n, n - 1] -= stiffness
            normal[n - 1, eq.VOLTAGE] += pull


@_kernel
def _walk_variance(drift: Floats, stiffness: float, factor: Floats) -> float:
    """The variance of the drift's steps, over as many as the data and not the prior determine.

    The drift's unknowns come last, so their corner of the Cholesky factor is that of their own
    precision. Solving it for a step gives that step's variance as a sum of squares.
    """
    corner, solved, squares, doubt = len(factor) - DRIFT_KNOTS, np.empty(DRIFT_KNOTS), 0.0, 0.0
    for knot in range(DRIFT_KNOTS):
        squares += (drift[knot] - (drift[knot - 1] if knot else 0.0)) ** 2
        for n in range(DRIFT_KNOTS):
            rest = 1.0 if n == knot else -1.0 if n == knot - 1 else 0.0
            for k in range(n):
                rest -= factor[corner + n, corner + k] * solved[k]
            solved[n] = rest / factor[corner + n, corner + n]
            doubt += solved[n] ** 2
    return min(max(squares / (DRIFT_KNOTS - stiffness * doubt), 1e-10), 1e-4)


@_kernel
def _slow_noise(misfit: Floats) -> float:
    """The variance that the misfit would have if it were white, judged at a slow time scale."""
    length, squares = max(1, len(misfit) // 100), 0.0
    stretches = len(misfit) // length
    for stretch in range(stretches):
        total = 0.0
        for n in range(stretch * length, (stretch + 1) * length):
            total += misfit[n]
        squares += total * total
    return squares / stretches / length + 1e-12
