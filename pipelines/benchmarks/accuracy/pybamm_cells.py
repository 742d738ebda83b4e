"""A cell of one of PyBaMM's parameter sets, at any state of wear, behind a BMS that tapers.

PyBaMM: Sulzer et al. 2021, Journal of Open Research Software 9(1), 14. It is an optional extra.
"""

import os
import shutil
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.series import Floats
from pipelines.errors import InputError

TEST_C_RATE = 0.2

_FARADAY_AH = 96485.33 / 3600
_SIDES = ("Negative", "Positive")
_TAPER_V = 0.02
# Four times as many move the voltage by about 0.1 mV at most.
_ELECTROLYTE_POINTS = {"x_n": 5, "x_s": 5, "x_p": 5}


@dataclass(frozen=True)
class Wear:
    """What is left of a new cell's lithium and electrodes, and added ohms times its capacity."""

    lithium: float = 1.0
    negative: float = 1.0
    positive: float = 1.0
    ohm_ah: float = 0.0


def import_pybamm() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    try:
        import pybamm
    except ImportError:
        raise InputError('This benchmark needs PyBaMM: pip install ".[pybamm]".') from None
    return pybamm


class PybammCell:
    """PyBaMM's single-particle model with electrolyte. Currents are C-rates, positive on charge."""

    def __init__(self, parameter_set: str, min_v: float, max_v: float) -> None:
        self._pybamm = pybamm = import_pybamm()
        self._values = values = pybamm.ParameterValues(parameter_set)
        self.min_v, self.max_v = min_v, max_v
        area = values["Electrode height [m]"] * values["Electrode width [m]"]
        area *= values["Number of electrodes connected in parallel to make a cell"]

        def of_sides(name: str) -> Floats:
            return np.array([values[name.format(s, s.lower())] for s in _SIDES], float)

        self._fraction = of_sides("{0} electrode active material volume fraction")
        self._most = of_sides("Maximum concentration in {1} electrode [mol.m-3]")
        volume = area * of_sides("{0} electrode thickness [m]")
        self._holds_ah = self._fraction * self._most * volume * _FARADAY_AH
        filled = of_sides("Initial concentration in {1} electrode [mol.m-3]") / self._most
        self._lithium_ah = float(self._holds_ah @ filled)
        self._fill = np.linspace(1e-4, 1 - 1e-4, 4000)
        self._potentials = [
            values.evaluate(side.prim.U(pybamm.Vector(self._fill), pybamm.Scalar(298.15))).ravel()
            for side in (pybamm.LithiumIonParameters().n, pybamm.LithiumIonParameters().p)
        ]
        self.capacity_ah = float(np.subtract(*self._stored_ah(Wear(), [max_v, min_v])))
        self._test = self._simulation(None)

    def tested_wh(self, wear: Wear) -> float:
        """Energy of a discharge at TEST_C_RATE and 25 C, per ampere-hour of a new cell."""
        end_s = 1.2 * 3600 / TEST_C_RATE
        solved = self._test.solve([0, end_s], inputs=self._inputs(wear, 0.0, 25.0))
        time_s = np.linspace(0, solved.t[-1], 2000)
        return float(np.trapezoid(solved["Voltage [V]"](time_s), time_s) * TEST_C_RATE / 3600)

    def follow(self, time_s: Floats, c_rates: list[Floats]) -> list[Any]:
        """A duty to `run` for each of these demands. They share a simulation, built only once."""
        pybamm, apart_s = self._pybamm, 2 * time_s[-1]
        bends = [np.abs(np.diff(c, 2, prepend=np.inf, append=np.inf)) > 1e-9 for c in c_rates]
        times = np.concatenate([n * apart_s + time_s[bent] for n, bent in enumerate(bends)])
        rates = np.concatenate([c[bent] for c, bent in zip(c_rates, bends, strict=True)])
        demand = pybamm.Interpolant(times, rates, pybamm.t + pybamm.InputParameter("start"))
        simulation = self._simulation(demand)
        return [(simulation, n * apart_s, time_s[bent]) for n, bent in enumerate(bends)]

    def run(
        self, duty: Any, time_s: Floats, wear: Wear, depth: float, temperature_c: float
    ) -> tuple[Floats, Floats]:
        """Voltage and C-rate at `time_s`, from rest at `depth` capacities below full."""
        simulation, start_s, bends_s = duty
        inputs = self._inputs(wear, depth, temperature_c) | {"start": start_s}
        solved = simulation.solve(bends_s, t_interp=time_s, inputs=inputs)
        voltage, current = (
            np.interp(time_s, solved.t, solved[name].entries)
            for name in ("Voltage [V]", "Current [A]")
        )
        return voltage, -current / self.capacity_ah

    def _stored_ah(self, wear: Wear, volts: list[float]) -> Floats:
        """Lithium in the negative electrode at these open-circuit voltages."""
        negative_ah, positive_ah = self._holds_ah * [wear.negative, wear.positive]
        left = (self._lithium_ah * wear.lithium - negative_ah * self._fill) / positive_ah
        possible = (left > self._fill[0]) & (left < self._fill[-1])
        voltage = np.interp(left, self._fill, self._potentials[1]) - self._potentials[0]
        rising = np.maximum.accumulate(voltage[possible])
        return negative_ah * np.interp(volts, rising, self._fill[possible])

    def _inputs(self, wear: Wear, depth: float, temperature_c: float) -> dict[str, float]:
        left = np.array([wear.negative, wear.positive])
        negative_ah = self._stored_ah(wear, [self.max_v - 0.002])[0] - depth * self.capacity_ah
        held_ah = np.array([negative_ah, self._lithium_ah * wear.lithium - negative_ah])
        concentration = self._most * held_ah / (self._holds_ah * left)
        inputs = {"ohm": wear.ohm_ah / self.capacity_ah, "kelvin": 273.15 + temperature_c}
        for n, side in enumerate(_SIDES):
            inputs[f"{side} fraction"] = self._fraction[n] * left[n]
            inputs[f"{side} concentration"] = concentration[n]
        return inputs

    def _simulation(self, demand: Any) -> Any:
        """Without a demand, the capacity test."""
        pybamm, values = self._pybamm, self._values.copy()
        given = pybamm.InputParameter

        def tapered(variables: Any) -> Any:
            voltage = variables["Voltage [V]"]
            up = pybamm.tanh((self.max_v - voltage) / _TAPER_V)
            down = pybamm.tanh((voltage - self.min_v) / _TAPER_V)
            allowed = pybamm.maximum(demand, 0) * up + pybamm.minimum(demand, 0) * down
            return variables["Current [A]"] / self.capacity_ah + allowed

        changed = {
            "Contact resistance [Ohm]": given("ohm"),
            "Ambient temperature [K]": given("kelvin"),
            "Initial temperature [K]": given("kelvin"),
            "Current function [A]": TEST_C_RATE * self.capacity_ah if demand is None else 0.0,
            "Lower voltage cut-off [V]": self.min_v - (0 if demand is None else 0.5),
            "Upper voltage cut-off [V]": self.max_v + 0.5,
        }
        for side in _SIDES:
            start = f"Initial concentration in {side.lower()} electrode [mol.m-3]"
            changed[start] = given(f"{side} concentration")
            changed[f"{side} electrode active material volume fraction"] = given(f"{side} fraction")
        values.update(changed)
        options: dict[str, Any] = {"contact resistance": "true"}
        if demand is not None:
            options["operating mode"] = tapered
        model = pybamm.lithium_ion.SPMe(options)
        # Compiled, a day's duty is solved ten times as fast.
        compiled = {"compile": shutil.which("gcc") is not None}
        return pybamm.Simulation(
            model,
            parameter_values=values,
            var_pts=model.default_var_pts | _ELECTROLYTE_POINTS,
            solver=pybamm.IDAKLUSolver(rtol=1e-5, atol=1e-6, options=compiled),
        )
