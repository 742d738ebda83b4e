"""Open-circuit voltage of a cell, from the potentials of its two electrodes.

The half-cell fits are published ones, with coefficients as collected in PyBaMM's parameter sets:
Chen et al. 2020 (graphite, NMC811), Mohtat et al. 2020 (graphite, NMC), Kim et al. 2011 (NCA),
Ramadass et al. 2004 (LCO) and Afshar et al. 2017 (LFP). Each takes the lithium fraction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_FILL = np.linspace(0, 1, 4001)
_CURVE = np.linspace(0, 1, 768)

# Least, nominal and greatest voltage.
VOLTAGES = {
    "nmc": (2.7, 3.7, 4.2),
    "nca": (2.7, 3.65, 4.2),
    "lco": (2.75, 3.8, 4.2),
    "lfp": (2.5, 3.2, 3.6),
}


def _steps(x: Floats, *steps: tuple[float, float, float]) -> Floats:
    return np.sum([height * np.tanh((x - at) / width) for height, at, width in steps], axis=0)


def _graphite_chen(x: Floats) -> Floats:
    stages = (0.0909, 0.1234, 1 / 29.8538), (0.04478, 0.2769, 1 / 14.9159)
    last = (0.0205, 0.6103, 1 / 30.4444)
    return 0.2482 + 1.9793 * np.exp(-39.3631 * x) - _steps(x, *stages, last)


def _graphite_mohtat(x: Floats) -> Floats:
    early = (0.012, 0.127, 0.016), (0.0118, 0.155, 0.016), (0.0095, 0.19, 0.013)
    late = (0.0035, 0.22, 0.02), (0.0145, 0.49, 0.02), (0.08, 1.03, 0.055)
    return 0.063 + 0.8 * np.exp(-75 * (x + 0.001)) - _steps(x, *early, *late)


def _nmc_chen(y: Floats) -> Floats:
    pair = (17.7326, 0.3117, 1 / 15.789), (-17.5842, 0.312, 1 / 15.9308)
    return 4.4875 - 0.809 * y - _steps(y, (0.0428, 0.5542, 1 / 18.5138), *pair)


def _nmc_mohtat(y: Floats) -> Floats:
    smooth = polyval(y, [4.3452, -1.6518, 1.6225, -2.0843, 3.5146, -2.2166])
    return smooth - 0.5623e-4 * np.exp(109.451 * y - 100.006)


def _nca_kim(y: Floats) -> Floats:
    low = [11.8058, -66.3691, 264.427, -554.774, 621.3475, -344.566]
    high = [81.246, -23.488, 15.056, -2.222, 1.638]
    return polyval(y, low + high) - 0.61386 * np.exp(5.8201 * y**136.4)


def _lco_ramadass(y: Floats) -> Floats:
    above = polyval(y**2, [-4.656, 88.669, -401.119, 342.909, -462.471, 433.434])
    return above / polyval(y**2, [-1, 18.933, -79.532, 37.311, -73.083, 95.96])


def _lfp_afshar(y: Floats) -> Floats:
    return 3.4077 - 0.020269 * y + 0.5 * np.exp(-150 * y) - 0.9 * np.exp(-30 * (1 - y))


_Fit = Callable[[Floats], Floats]
# Negative fit, positive fit, and the range of lithium fraction over which the latter is used.
_PAIRS: dict[str, list[tuple[_Fit, _Fit, float, float]]] = {
    "nmc": [(_graphite_chen, _nmc_chen, 0.2, 1.0), (_graphite_mohtat, _nmc_mohtat, 0.0, 0.99)],
    "nca": [(_graphite_chen, _nca_kim, 0.32, 0.99), (_graphite_mohtat, _nca_kim, 0.32, 0.99)],
    "lco": [(fit, _lco_ramadass, 0.46, 0.998) for fit in (_graphite_chen, _graphite_mohtat)],
    "lfp": [(fit, _lfp_afshar, 0.0, 1.0) for fit in (_graphite_chen, _graphite_mohtat)],
}


def _potential(fit: _Fit, first: float, last: float) -> Floats:
    """A fit as a falling table, made steep at both ends, where an electrode is empty or full."""
    walls = 0.4 * np.exp(-_FILL / 0.003) - 1.2 * np.exp((_FILL - 1) / 0.004)
    return np.minimum.accumulate(fit(first + (last - first) * _FILL)) + walls


@dataclass(frozen=True)
class Curves:
    """Open-circuit voltage of some cells, one row each, on an even grid of charge from 0."""

    voltage_v: Floats
    step_ah: Floats
    empty_ah: Floats
    """Where the curve meets the lower voltage limit."""
    full_ah: Floats

    @property
    def capacity_ah(self) -> Floats:
        return self.full_ah - self.empty_ah

    def charge_ah(self, row: int) -> Floats:
        return self.step_ah[row] * np.arange(self.voltage_v.shape[1])


@dataclass(frozen=True)
class CellDesign:
    """A new cell: its electrode potentials, and what each electrode and its lithium hold."""

    negative_v: Floats
    positive_v: Floats
    amounts_ah: Floats
    """Cyclable lithium, negative material, positive material."""
    min_v: float
    max_v: float

    def curves(self, remaining: Floats) -> Curves:
        """Curves of cells that keep these fractions of `amounts_ah`, one row of three each."""
        lithium, negative, positive = (remaining * self.amounts_ah).T[:, :, None]
        first, last = np.maximum(0, lithium - positive), np.minimum(negative, lithium)
        held = first + (last - first) * _CURVE
        voltage = np.interp((lithium - held) / positive, _FILL, self.positive_v)
        voltage -= np.interp(held / negative, _FILL, self.negative_v)
        limits = np.array([np.interp([self.min_v, self.max_v], row, _CURVE) for row in voltage])
        empty, full = (limits * (last - first)).T
        return Curves(voltage, (last - first)[:, 0] * _CURVE[1], empty, full)


def design_cell(chemistry: str, capacity_ah: float, random: np.random.Generator) -> CellDesign:
    """Draw a cell whose discharge ends, when new, because its graphite is empty."""
    negative, positive, first, last = _PAIRS[chemistry][random.integers(2)]
    negative_v, positive_v = _potential(negative, 0, 1), _potential(positive, first, last)
    min_v, _, max_v = VOLTAGES[chemistry]
    graphite_full = random.uniform(0.78, 0.88)
    top_v = max_v + np.interp(graphite_full, _FILL, negative_v)
    positive_full = np.interp(-top_v, -positive_v, _FILL)
    positive_size = graphite_full * random.uniform(1.06, 1.2) / (1 - positive_full)
    amounts = np.array([graphite_full + positive_full * positive_size, 1, positive_size])
    unit = CellDesign(negative_v, positive_v, amounts, min_v, max_v).curves(np.ones((1, 3)))
    scaled = amounts * capacity_ah / unit.capacity_ah[0]
    return CellDesign(negative_v, positive_v, scaled, min_v, max_v)
