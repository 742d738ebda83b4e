"""The equivalent circuit: an inductor, a resistor, two depressed arcs and optional diffusion.

Z = sL + R1 + R2 / (1 + R2 T1 s^P1) + R3 / (1 + R3 T2 s^P2) [+ 1 / (T3 s^P3)], with s = j 2 pi f.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from models.impedance.spectrum import Complexes, Spectrum
from models.series import Bools, Floats

NAMES = ("r1_ohm", "r2_ohm", "r3_ohm", "p1", "t1", "p2", "t2", "l_h", "p3", "t3")
"""The published eight, then the two of the diffusion element."""

_LOGARITHMIC = np.array([not name.startswith("p") for name in NAMES])
_ARCS_SWAPPED = [0, 2, 1, 5, 6, 3, 4, 7, 8, 9]


class Box(NamedTuple):
    """Limits of the search, which works in the unit cube. Both arcs have the same limits."""

    lower: Floats
    upper: Floats
    logarithmic: Bools

    @classmethod
    def vrla_100_ah(cls) -> "Box":
        lower = np.array([1e-3, 1e-3, 1e-3, 0.3, 1, 0.3, 1, 1e-9])
        return cls(lower, np.array([0.05, 1, 1, 1, 1e3, 1, 1e3, 1e-6]), _LOGARITHMIC[:8].copy())

    @classmethod
    def around(cls, spectrum: Spectrum, diffusion: bool) -> "Box":
        """Limits in proportion to a spectrum, for a cell of any size."""
        least, most = spectrum.z_ohm.real.min(), np.abs(spectrum.z_ohm).max()
        top = 2 * np.pi * spectrum.frequency_hz.max()
        wiring = abs(spectrum.z_ohm[spectrum.frequency_hz.argmax()]) / top
        arc, cpe, exponent = (0.01 * least, 20 * most), (1e-5 / most, 300 / most), (0.3, 1.0)
        limits = [(0.1 * least, 1.2 * least), arc, arc, exponent, cpe, exponent, cpe]
        limits += [(1e-3 * wiring, 2 * wiring), exponent, (0.1 / most, 1e3 / most)]
        lower, upper = np.array(limits[: 10 if diffusion else 8]).T.copy()
        return cls(lower, upper, _LOGARITHMIC[: len(lower)].copy())

    def to_unit(self, parameters: Floats) -> Floats:
        lower, upper, value = (
            np.where(self.logarithmic, np.log(x), x) for x in (self.lower, self.upper, parameters)
        )
        return np.clip((value - lower) / (upper - lower), 0, 1)


class Target(NamedTuple):
    """A spectrum and a box, as the compiled cost takes them."""

    omega: Floats
    log_omega: Floats
    z_ohm: Complexes
    weight: Floats
    box: Box

    @classmethod
    def of(cls, spectrum: Spectrum, box: Box) -> "Target":
        # In one order, so that the order of a file's rows cannot change a fit.
        order = np.argsort(spectrum.frequency_hz)
        omega, z_ohm = 2 * np.pi * spectrum.frequency_hz[order], spectrum.z_ohm[order]
        return cls(omega, np.log(omega), z_ohm, 100 / np.abs(z_ohm) / len(omega), box)


def impedance(parameters: Floats, frequency_hz: Floats) -> Complexes:
    omega = 2 * np.pi * np.asarray(frequency_hz, dtype=float)
    return _impedance(np.ascontiguousarray(parameters, dtype=float), omega, np.log(omega))


def fit_error_pct(parameters: Floats, spectrum: Spectrum) -> float:
    """The published cost: the mean of |measured - modelled| / |measured|."""
    modelled = impedance(parameters, spectrum.frequency_hz)
    return 100 * float(np.mean(np.abs(1 - modelled / spectrum.z_ohm)))


def time_constants_s(p: Floats) -> tuple[float, float]:
    return float((p[1] * p[4]) ** (1 / p[3])), float((p[2] * p[6]) ** (1 / p[5]))


def fast_arc_first(parameters: Floats) -> Floats:
    first, second = time_constants_s(parameters)
    return parameters if first <= second else parameters[_ARCS_SWAPPED[: len(parameters)]]


@njit(cache=True, nogil=True)
def from_unit(unit: Floats, box: Box) -> Floats:
    values = np.empty(len(unit))
    for i, (low, high) in enumerate(zip(box.lower, box.upper)):  # noqa: B905 (Numba has no strict)
        logarithmic = box.logarithmic[i]
        values[i] = low * (high / low) ** unit[i] if logarithmic else low + unit[i] * (high - low)
    return values


@njit(cache=True, nogil=True)
def unit_cost(unit: Floats, target: Target) -> float:
    modelled = _impedance(from_unit(unit, target.box), target.omega, target.log_omega)
    cost = 0.0
    for k, z_ohm in enumerate(modelled):
        miss = z_ohm - target.z_ohm[k]
        cost += target.weight[k] * np.sqrt(miss.real**2 + miss.imag**2)
    return cost if np.isfinite(cost) else np.inf


@njit(cache=True, nogil=True, fastmath={"arcp", "contract"})
def _impedance(p: Floats, omega: Floats, log_omega: Floats) -> Complexes:
    z_ohm = p[0] + 1j * p[7] * omega
    for ohm, exponent, magnitude in ((p[1], p[3], p[4]), (p[2], p[5], p[6])):
        turn = ohm * magnitude * np.exp(0.5j * np.pi * exponent)
        for k in range(len(omega)):
            below = 1 + turn * np.exp(exponent * log_omega[k])
            z_ohm[k] += below.conjugate() * (ohm / (below.real**2 + below.imag**2))
    if len(p) > 8:
        turn = np.exp(-0.5j * np.pi * p[8]) / p[9]
        for k in range(len(omega)):
            z_ohm[k] += turn * np.exp(-p[8] * log_omega[k])
    return z_ohm
