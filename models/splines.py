"""Cubic B-splines on evenly spaced knots, compiled for use inside other kernels.

These are the standard uniform B-splines, in this project's own code.
"""

from functools import lru_cache

import numpy as np
from numba import njit

from models.series import Floats


@njit(cache=True, nogil=True, inline="always")
def locate(position: float, size: int) -> tuple[int, float]:
    """Find the interval of a position, held inside the range.

    Parameters
    ----------
    position
        In knot spacings from the start of the range.
    size
        Number of coefficients.

    Returns
    -------
    first
        Index of the first of the four coefficients in play.
    t
        The way through the interval, from 0 to 1.
    """
    position = min(max(position, 0.0), size - 3 - 1e-9)
    first = int(position)
    return first, position - first


@njit(cache=True, nogil=True, inline="always")
def weights(t: float) -> tuple[float, float, float, float]:
    """Evaluate the four basis functions of an interval.

    Parameters
    ----------
    t
        The way through it, from 0 to 1.

    Returns
    -------
    weights
        Of its four coefficients, summing to 1.
    """
    s = 1 - t
    return s * s * s / 6, (3 * t - 6) * t * t / 6 + 2 / 3, (3 * s - 6) * s * s / 6 + 2 / 3, t**3 / 6


@njit(cache=True, nogil=True, inline="always")
def value_and_slope(coefficients: Floats, position: float) -> tuple[float, float]:
    """Evaluate a spline at one position; beyond the ends, at the end.

    Parameters
    ----------
    coefficients
        Of the spline; three more than its intervals.
    position
        In knot spacings from the start of the range.

    Returns
    -------
    value, slope
        In the coefficients' unit, and that per knot spacing.
    """
    k, t = locate(position, len(coefficients))
    c0, c1, c2, c3 = coefficients[k], coefficients[k + 1], coefficients[k + 2], coefficients[k + 3]
    w0, w1, w2, w3 = weights(t)
    slope = 0.5 * ((c1 - c0) * (1 - t) ** 2 + (c3 - c2) * t * t) + (c2 - c1) * (0.5 + t - t * t)
    return c0 * w0 + c1 * w1 + c2 * w2 + c3 * w3, slope


@njit(cache=True, nogil=True)
def evaluate(coefficients: Floats, positions: Floats) -> tuple[Floats, Floats]:
    """Evaluate a spline at many positions; beyond the ends, at the end.

    Parameters
    ----------
    coefficients
        Of the spline; three more than its intervals.
    positions
        In knot spacings from the start of the range.

    Returns
    -------
    values, slopes
        In the coefficients' unit, and that per knot spacing.
    """
    values, slopes = np.empty(len(positions)), np.empty(len(positions))
    for n in range(len(positions)):
        values[n], slopes[n] = value_and_slope(coefficients, positions[n])
    return values, slopes


@njit(cache=True, nogil=True)
def basis(positions: Floats, size: int) -> Floats:
    """The design matrix of a spline.

    Parameters
    ----------
    positions
        In knot spacings from the start of the range.
    size
        Number of coefficients.

    Returns
    -------
    matrix
        A row for each position, and a column for each coefficient.
    """
    out = np.zeros((len(positions), size))
    for n in range(len(positions)):
        k, t = locate(positions[n], size)
        out[n, k], out[n, k + 1], out[n, k + 2], out[n, k + 3] = weights(t)
    return out


@lru_cache(128)
def roughness(size: int, stiffness: float, others: int) -> Floats:
    """The penalty that keeps a spline smooth.

    Parameters
    ----------
    size
        Its number of coefficients.
    stiffness
        The factor of their squared third differences.
    others
        The number of terms after them, which go free.

    Returns
    -------
    penalty
        It is shared, and must not be changed.
    """
    third = np.diff(np.eye(size), 3, axis=0)
    return np.pad(stiffness * third.T @ third + 1e-12 * np.eye(size), (0, others))
