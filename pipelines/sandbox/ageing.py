"""The condition of a group's racks on any day: what they have lost, and their resistances."""

from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from pipelines.sandbox.electrodes import CellDesign, Curves, Floats, design_cell
from pipelines.sandbox.spec import PlantSpec

YEAR_DAYS = 365.25
TEST_C_RATE = 0.2
# Ohmic, charge-transfer and slow resistance of a new cell at 25 C, times its capacity.
_OHM_AH = np.array([0.070, 0.030, 0.030])
_DOUBLING_C = 14.0
_CONNECTION_FAILS_IN_DAYS = 30


@dataclass(frozen=True)
class Condition:
    """One row per rack, for its mean cell."""

    remaining: Floats
    """Fractions of the design's lithium, negative material and positive material."""
    curves: Curves
    resistance_ohm: Floats
    """Ohmic, charge-transfer and slow parts at 25 C."""
    connection_ohm: Floats
    extra_heat_c: Floats

    def energy_wh(self, current_a: float, min_v: float) -> Floats:
        """Energy per cell in a steady discharge at 25 C, from full to the lower limit."""
        drops = current_a * (self.resistance_ohm.sum(axis=1) + self.connection_ohm)
        energy = []
        for row, drop in enumerate(drops):
            charge, voltage = self.curves.charge_ah(row), self.curves.voltage_v[row] - drop
            span = np.linspace(np.interp(min_v, voltage, charge), self.curves.full_ah[row], 400)
            energy.append(np.trapezoid(np.interp(span, charge, voltage), span))
        return np.array(energy)


@lru_cache(maxsize=8)
def cell_design(spec: PlantSpec) -> CellDesign:
    return design_cell(spec.chemistry, spec.capacity_ah, spec.random("design"))


@lru_cache(maxsize=1024)
def _rack_traits(spec: PlantSpec, group: int, rack: int, installed: date) -> Floats:
    """Three rows: yearly losses and resistance growth; sizes when new; the course of ageing."""
    plant, shared = spec.random("ageing"), spec.random("ageing", group)
    own = spec.random("ageing", group, rack, installed.toordinal())
    rates = plant.uniform([0.025, 0.004, 0.004, 0.04], [0.05, 0.035, 0.03, 0.14])
    for level in (shared, own):
        rates *= np.exp(0.13 * level.normal() + 0.1 * level.normal(size=4))
    sizes = 1 + own.normal(size=4) * [0.002, 0.003, 0.003, 0.03]
    sizes[:3] *= 1 + 0.004 * own.normal()
    sizes[3] *= plant.uniform(0.8, 1.25)
    # The share of lithium loss that slows as a root of time; then a slow swing in the pace.
    course = plant.uniform(0.2, 0.7), shared.uniform(0, 0.25), *shared.uniform([2, 0], [5, 7])
    return np.array([rates, sizes, course])


def condition(spec: PlantSpec, group: int, day: date) -> Condition:
    numbers = range(1, spec.racks_per_group + 1)
    installed = [spec.installed(group, rack, day) for rack in numbers]
    traits = [_rack_traits(spec, group, *each) for each in zip(numbers, installed, strict=True)]
    rates, sizes, course = np.array(traits).transpose(1, 0, 2)
    years = np.array([max(0, (day - since).days) for since in installed]) / YEAR_DAYS
    knee, connection, heat = np.zeros((3, len(years)))
    for fault in spec.active_faults(group, day):
        row, days = (fault.asset.rack or 0) - 1, (day - fault.start).days
        if fault.kind == "knee":
            knee[row] += fault.amount * 0.5 * (days / YEAR_DAYS + (days / YEAR_DAYS) ** 2)
        elif fault.kind == "resistance":
            connection[row] += fault.amount * min(1, (days + 1) / _CONNECTION_FAILS_IN_DAYS)
        elif fault.kind == "cooling":
            heat[row] += fault.amount
    for fault in spec.faults:
        # Wear from a hot spell outlasts the repair.
        if fault.kind == "cooling" and fault.asset.group == group:
            row = (fault.asset.rack or 0) - 1
            hot = (min(day, fault.end or day) - max(fault.start, installed[row])).days
            years[row] += max(0, hot) / YEAR_DAYS * (2 ** (fault.amount / _DOUBLING_C) - 1)

    root_share, swing, period, phase = course.T
    pace = 2 * np.pi / period
    age = spec.ageing_rate * (years + swing / pace * (np.sin(pace * years + phase) - np.sin(phase)))
    # The offset keeps the first days' loss finite in rate, as after formation at the factory.
    root = (np.sqrt(age + 0.1) - 0.1**0.5) / (1.1**0.5 - 0.1**0.5)
    progress = np.column_stack([root_share * root + (1 - root_share) * age, age, age])
    loss = rates[:, :3] * progress + knee[:, None] * [1.0, 0.9, 0.4]
    remaining = sizes[:, :3] * np.maximum(np.exp(-loss), 0.45)
    growth = np.minimum(rates[:, 3] * progress[:, 0] + 2 * knee, 3)
    new_ohm = sizes[:, 3:] * _OHM_AH / spec.capacity_ah
    return Condition(
        remaining,
        cell_design(spec).curves(remaining),
        new_ohm * (1 + growth[:, None] * [0.8, 1.6, 0.8]),
        connection * new_ohm.sum(axis=1),
        heat,
    )
