"""Lithium diffusing in a particle of graphite, and the voltage that its surface gives.

Lithium flows down the slope of its chemical potential. It may therefore spread quickly where
graphite's voltage steps and slowly on the plateaus between, so that the surface runs ahead to the
next step and waits there for the core. Charge is in units of the cell's nominal capacity.

The law and its constants are this project's own.
"""

import numpy as np
from numba import njit

from models.series import Floats

LOWER_STEPS = np.arange(0.27, 0.6, 0.06)
"""How far below the last step the dilute stages may each add a step of their own."""

_STEPS = np.append(0.0, LOWER_STEPS)[:, None]
_LOWER_WIDTH = 0.04
# Diffusion is quicker around the middle of the dilute stages, this far below the last step.
_DILUTE_GAP, _DILUTE_WIDTH = 0.38, 0.08
# The nodes crowd towards the surface, since a block of power reaches only so deep.
_RADII = np.array([0.0, 0.38, 0.62, 0.78, 0.88, 0.945, 0.982, 1.0])
_FACES = np.array([0.0, *(_RADII[1:] + _RADII[:-1]) / 2, 1.0])
_VOLUMES = np.diff(_FACES**3)
_CONDUCTANCES = 3 * _FACES[1:-1] ** 2 / np.diff(_RADII)
_NODES, _TERMS = len(_RADII), 5
# Newton's steps are held to about a peak's width, and end at a small part of it.
_LONGEST_MOVE, _SETTLED, _ITERATIONS = 0.04, 0.008, 8

_kernel = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def steps(above: Floats, width: float) -> tuple[Floats, Floats]:
    """The shapes of graphite's steps.

    Parameters
    ----------
    above
        The charge above the middle of the last step.
    width
        Of that step, in the same unit.

    Returns
    -------
    shapes
        A column for the last step and for each of `LOWER_STEPS`, rising from -2 to 0.
    slopes
        Of those, by the charge.
    """
    per_width = 1 / np.array([width, *[_LOWER_WIDTH] * len(LOWER_STEPS)])[:, None]
    # NumPy is quickest along the long side.
    shapes = np.tanh((above + _STEPS) * per_width)
    return (shapes - 1).T, ((1 - shapes**2) * per_width).T


@_kernel
def surface_charge(hours: Floats, charge: Floats, law: Floats) -> tuple[Floats, Floats]:
    """Follow a particle that starts at rest, by implicit steps on a few shells.

    Parameters
    ----------
    hours
        Rising times [h].
    charge
        The particle's mean charge at each.
    law
        The diffusivity over the squared radius is a constant [1/h] plus two peaks. These are the
        charge at the upper peak; then the logarithms of its width, of the constant, and of half
        the area of the upper peak and of the lower.

    Returns
    -------
    surface
        The charge at the surface, at each time.
    derivatives
        Of that, with a column for each term of `law`.
    """
    surface, derivatives = np.full(len(charge), charge[0]), np.zeros((len(charge), _TERMS))
    held, before, sizes = np.full(_NODES, charge[0]), np.empty(_NODES), np.exp(law[1:])
    # Column 0 is for the charge itself, and the others for its derivatives.
    potential, change = np.empty((_NODES, 1 + _TERMS)), np.zeros((_NODES, 1 + _TERMS))
    diffusivity, work = np.empty(_NODES), np.empty((2, _NODES))
    for n in range(1, len(charge)):
        step_h = hours[n] - hours[n - 1]
        for i in range(_NODES):
            before[i] = held[i]
        for _ in range(_ITERATIONS):
            _potentials(held, law[0], sizes, potential, diffusivity)
            _factorise(diffusivity, step_h, work)
            for i in range(_NODES):
                change[i, 0] = before[i] - held[i]
            change[_NODES - 1, 0] += (charge[n] - charge[n - 1]) / _VOLUMES[_NODES - 1]
            _diffuse(change, 0, 1, potential, diffusivity, step_h, work)
            most = _SETTLED
            for i in range(_NODES):
                most = max(most, abs(change[i, 0]))
            for i in range(_NODES):
                held[i] += min(1.0, _LONGEST_MOVE / most) * change[i, 0]
            if most <= _SETTLED:
                break
        _diffuse(change, 1, 1 + _TERMS, potential, diffusivity, step_h, work)
        surface[n] = held[_NODES - 1]
        for k in range(_TERMS):
            derivatives[n, k] = change[_NODES - 1, 1 + k]
    return surface, derivatives


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _potentials(
    held: Floats, peak: float, sizes: Floats, potential: Floats, diffusivity: Floats
) -> None:
    """The diffusivity, its integral, whose slope is the flux, and that integral's derivatives."""
    width, flat, upper, lower = sizes[0], sizes[1], sizes[2], sizes[3]
    for i in range(_NODES):
        z = (held[i] - peak) / width
        high, low = _tanh(z), _tanh((held[i] - peak + _DILUTE_GAP) / _DILUTE_WIDTH)
        at_step = upper * (1 - high * high) / width
        peaks = at_step + lower * (1 - low * low) / _DILUTE_WIDTH
        diffusivity[i] = flat + peaks
        potential[i, 0] = flat * held[i] + upper * high + lower * low
        potential[i, 1], potential[i, 2] = -peaks, -at_step * width * z
        potential[i, 3], potential[i, 4] = flat * held[i], upper * high
        potential[i, 5] = lower * low


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _tanh(z: float) -> float:
    """Within 0.001, by a ratio of polynomials; the exact one would be most of the work."""
    z = min(max(z, -3.6), 3.6)
    square = z * z
    return z * (945 + square * (105 + square)) / (945 + square * (420 + 15 * square))


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _factorise(diffusivity: Floats, step_h: float, work: Floats) -> None:
    """Fill `work` with the multipliers and the inverse pivots of one step's tridiagonal matrix."""
    pivot = _VOLUMES[0]
    for i in range(_NODES - 1):
        passed = step_h * _CONDUCTANCES[i]
        work[1, i] = 1 / (pivot + passed * diffusivity[i])
        work[0, i] = passed * diffusivity[i] * work[1, i]
        pivot = _VOLUMES[i + 1] + passed * diffusivity[i + 1] * (1 - work[0, i])
    work[1, _NODES - 1] = 1 / pivot


@njit(cache=True, nogil=True, fastmath=True, error_model="numpy", inline="always")
def _diffuse(
    change: Floats,
    first: int,
    last: int,
    potential: Floats,
    diffusivity: Floats,
    step_h: float,
    work: Floats,
) -> None:
    """Carry some columns of `change` through one linearised step, in place."""
    for k in range(first, last):
        carried = 0.0
        for i in range(_NODES - 1):
            flow = step_h * _CONDUCTANCES[i] * (potential[i + 1, k] - potential[i, k])
            change[i, k] = _VOLUMES[i] * change[i, k] + carried + flow
            carried = work[0, i] * change[i, k] - flow
        outer = (_VOLUMES[_NODES - 1] * change[_NODES - 1, k] + carried) * work[1, _NODES - 1]
        change[_NODES - 1, k] = outer
        for i in range(_NODES - 2, -1, -1):
            outer = change[i, k] + step_h * _CONDUCTANCES[i] * diffusivity[i + 1] * outer
            change[i, k] = outer = outer * work[1, i]
