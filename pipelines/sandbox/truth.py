"""What is really so in a simulated plant, and what its capacity tests measure."""

from collections.abc import Iterable
from datetime import date
from functools import lru_cache

import numpy as np
import polars as pl

from pipelines.assets import Asset
from pipelines.sandbox.ageing import TEST_C_RATE, cell_design, condition
from pipelines.sandbox.electrodes import Floats
from pipelines.sandbox.spec import RACK_FAULTS, PlantSpec


@lru_cache(maxsize=256)
def _measures(spec: PlantSpec, group: int, day: date) -> Floats:
    """One row per rack: energy in kWh, capacity in Ah, resistance in milliohms, three amounts."""
    state = condition(spec, group, day)
    cell_wh = state.energy_wh(TEST_C_RATE * spec.capacity_ah, cell_design(spec).min_v)
    ohm = state.resistance_ohm.sum(axis=1) + state.connection_ohm
    energy_kwh = cell_wh * spec.cells_per_rack / 1000
    return np.column_stack([energy_kwh, state.curves.capacity_ah, 1000 * ohm, state.remaining])


def rack_truth(spec: PlantSpec, dates: Iterable[date] | None = None) -> pl.DataFrame:
    """One row per rack and date (by default the recorded ones).

    SOH is energy relative to the day on which the rack was installed.
    """
    rows = []
    for day in spec.dates if dates is None else dates:
        for group in range(1, spec.groups + 1):
            faults = [f for f in spec.active_faults(group, day) if f.kind in RACK_FAULTS]
            for row, now in enumerate(_measures(spec, group, day)):
                rack = Asset(group, row + 1)
                new = _measures(spec, group, spec.installed(group, row + 1, day))[row]
                planted = "+".join(fault.kind for fault in faults if fault.asset == rack)
                soh_pct, lost_pct = 100 * (now[0] / new[0]), 100 * (1 - now[3:] / new[3:])
                rows.append((day, group, str(rack), now[0], planted, soh_pct, *now[1:3], *lost_pct))
    names = ["date", "group", "rack_id", "energy_kwh", "planted_fault", "soh_pct", "capacity_ah"]
    names += ["resistance_mohm", "lithium_loss_pct", "negative_loss_pct", "positive_loss_pct"]
    return pl.DataFrame(rows, names, orient="row")


def planted_faults(spec: PlantSpec) -> pl.DataFrame:
    rows = [(str(f.asset), f.kind, f.start, f.end, f.amount) for f in spec.faults]
    schema = {"asset_id": str, "kind": str, "start": date, "end": date, "size": float}
    return pl.DataFrame(rows, schema, orient="row")


def capacity_tests(spec: PlantSpec) -> pl.DataFrame:
    """The metered tests: date, then group and rack as far as the level has them, and energy."""
    keys = {"rack": ["date", "group", "rack"], "plant": ["date"]}.get(
        spec.test_level, ["date", "group"]
    )
    rows = [
        (spec.date_of(day), group, rack, float(measures[0]))
        for day in spec.tested_days
        for group in range(1, spec.groups + 1)
        for rack, measures in enumerate(_measures(spec, group, spec.date_of(day)), 1)
    ]
    schema = {"date": date, "group": int, "rack": int, "energy_kwh": float}
    racks = pl.DataFrame(rows, schema, orient="row")
    tests = racks.group_by(keys, maintain_order=True).agg(pl.col("energy_kwh").sum())
    error = spec.random("metering").normal(1, spec.sensors.test_noise, len(tests))
    return tests.with_columns((pl.col("energy_kwh") * pl.Series(error)).round(3))
