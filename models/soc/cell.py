"""The cell that the filter assumes: a voltage curve, a resistance and relaxation branches."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid

from models.series import Floats, RackSeries

Basis = Literal["charge", "energy"]

REFERENCE_C = 25.0
GRID_POINTS = 201
"""Rows of a model's tables, evenly spaced from empty to full."""


class FitError(ValueError):
    """The data cannot identify a model. The message says what is lacking."""


class OcvCurve(NamedTuple):
    """The five-parameter open-circuit voltage curve (2.37)."""

    full_v: float
    linear_v: float
    alpha: float
    beta: float
    gamma: float

    def voltage(self, soc: ArrayLike) -> Floats:
        s = np.clip(np.asarray(soc, dtype=float), 0, 1)
        upper = (self.full_v - self.linear_v) * np.exp(self.gamma * (s - 1))
        lower = (1 - self.alpha) * (np.exp(-self.beta) - np.exp(-self.beta * np.sqrt(s)))
        return upper + self.linear_v * (1 + self.alpha * (s - 1) + lower)


@dataclass(frozen=True)
class CellModel:
    """V = OCV(s) + sum over k of R_k(s) i_k, with i_k the current low-passed over `tau_s[k]`.

    The first time constant is zero, and with that branch alone this is the thesis's (2.36).
    """

    ocv_v: Floats
    """Rising, on an even grid of SOC from 0 to 1."""
    branch_ohm: Floats
    """At 25 C: a row for each grid point and a column for each time constant."""
    tau_s: Floats
    capacity_ah: float
    energy_wh: float
    noise_v: float
    """Voltage error at rest."""
    basis: Basis = "charge"
    """What SOC is a fraction of."""
    load_error: float = 0.0
    """Further voltage error, as a share of the overpotential."""
    error_memory_s: float = 0.0
    """Readings closer together than this share their error, and count as one."""
    resistance_per_c: float = 0.0
    """Fall of log resistance for each degree above 25 C."""
    charge_efficiency: float = 1.0
    soc_seen: tuple[float, float] = (0.0, 1.0)
    """The range that the fit had data for; outside it the curve is assumed."""

    @classmethod
    def from_curve(
        cls, curve: OcvCurve, resistance_ohm: float, energy_wh: float, noise_v: float
    ) -> "CellModel":
        """The thesis's model: SOC as a fraction of energy, and one constant resistance."""
        # The square root makes the curve steep near empty, so it needs a fine table.
        ocv_v = curve.voltage(np.linspace(0, 1, 10 * GRID_POINTS - 9))
        ohm = np.full((len(ocv_v), 1), resistance_ohm)
        capacity_ah = energy_wh / float(ocv_v.mean())
        return cls(ocv_v, ohm, np.zeros(1), capacity_ah, energy_wh, noise_v, "energy")

    @property
    def grid(self) -> Floats:
        return np.linspace(0, 1, len(self.ocv_v))

    @property
    def full_units(self) -> float:
        """Joules or coulombs in a full cell, according to the basis."""
        return 3600 * (self.energy_wh if self.basis == "energy" else self.capacity_ah)

    def ocv(self, soc: ArrayLike) -> Floats:
        return np.interp(np.asarray(soc, dtype=float), self.grid, self.ocv_v)

    def soc_at(self, ocv_v: ArrayLike) -> Floats:
        return np.interp(np.asarray(ocv_v, dtype=float), self.ocv_v, self.grid)

    def resistance(self, soc: ArrayLike, after_s: float = 10.0) -> Floats:
        """Ohms at 25 C, `after_s` into a step of current."""
        settled = 1 - np.exp(-after_s / np.maximum(self.tau_s, 1e-9))
        return np.interp(np.asarray(soc, dtype=float), self.grid, self.branch_ohm @ settled)

    def temperature_factor(self, temperature_c: ArrayLike) -> Floats:
        """Resistance relative to 25 C; 1 where the temperature is unknown."""
        above_c = np.nan_to_num(np.asarray(temperature_c, dtype=float) - REFERENCE_C)
        return np.exp(-self.resistance_per_c * np.clip(above_c, -60, 40))

    def energy_fraction(self, soc: ArrayLike) -> Floats:
        """The share of the full cell's energy that is left."""
        if self.basis == "energy":
            return np.asarray(soc, dtype=float)
        stored = cumulative_trapezoid(self.ocv_v, initial=0)
        return np.interp(np.asarray(soc, dtype=float), self.grid, stored / stored[-1])

    def soc_steps(self, series: RackSeries) -> Floats:
        """The counted change of SOC into each sample (2.35); none across a hole."""
        flow = series.current_a * np.where(series.current_a > 0, self.charge_efficiency, 1.0)
        if self.basis == "energy":
            read = series.voltage_v > 0
            last_read = np.maximum.accumulate(np.where(read, np.arange(len(read)), read.argmax()))
            flow = flow * series.voltage_v[last_read]
        steps = 0.5 * (flow[1:] + flow[:-1]) * np.diff(series.time_s) * series.joined[1:]
        return np.concatenate([[0.0], steps / self.full_units])

    def aged(self, soh: float) -> "CellModel":
        """The same cell with a fraction of its capacity."""
        return replace(self, capacity_ah=self.capacity_ah * soh, energy_wh=self.energy_wh * soh)

    def in_pack(self, series: int, parallel: int = 1) -> "CellModel":
        return replace(
            self,
            ocv_v=self.ocv_v * series,
            branch_ohm=self.branch_ohm * series / parallel,
            capacity_ah=self.capacity_ah * parallel,
            energy_wh=self.energy_wh * series * parallel,
            noise_v=self.noise_v * series,
        )


def branch_currents(series: RackSeries, tau_s: Floats) -> Floats:
    """The current through each branch's resistor, from rest at the start and after each hole."""
    return _low_pass(series.time_s, series.current_a, series.joined, tau_s)


@njit(cache=True, nogil=True)
def _low_pass(time_s: Floats, current_a: Floats, joined: np.ndarray, tau_s: Floats) -> Floats:
    out = np.zeros((len(time_s), len(tau_s)))
    for b, tau in enumerate(tau_s):
        for k in range(len(time_s)):
            if tau == 0:
                out[k, b] = current_a[k]
            elif k and joined[k]:
                # Exact for a current that is linear between the samples.
                x = (time_s[k] - time_s[k - 1]) / tau
                kept, mean_kept = np.exp(-x), -np.expm1(-x) / x
                out[k, b] = (
                    kept * out[k - 1, b]
                    + (1 - mean_kept) * current_a[k]
                    + (mean_kept - kept) * current_a[k - 1]
                )
    return out
