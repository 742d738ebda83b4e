"""What each string did on each day: throughput, temperature and float."""

from functools import partial

import numpy as np
import polars as pl

from models.impedance.counters import FLOAT_C_RATE, equivalent_years, full_cycles
from models.lead_acid.copetti import String
from models.lead_acid.daily import is_informative
from models.lead_acid.log import Log
from models.series import Floats, RackSeries
from pipelines.assets import Asset
from pipelines.compute.cluster import run_tasks
from pipelines.methods.results import Row, table
from pipelines.samples.racks import read_valid_racks
from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.storage.store import digest
from pipelines.storage.tables import QUALITY, STRING_DAYS
from pipelines.workdir import Workdir

_NUMBERS = (
    *("hours", "charged_ah", "discharged_ah", "charge_h", "cycles", "equivalent_years"),
    *("temperature_c", "float_cell_v", "float_a"),
)
SCHEMA = pl.Schema(
    {"date": pl.Date, "rack_id": pl.String, "informative": pl.Boolean, "ends_full": pl.Boolean}
    | dict.fromkeys(_NUMBERS, pl.Float64)
)
_VERSION = 1
# Above any rest voltage, so the charger must be holding it.
_FLOAT_FROM_V = 2.17


def string_of(site: Site) -> String:
    return String.sized(site.plant.cells_per_rack, site.cell.capacity_ah, overcharge=False)


def summary_stamps(site: Site, workdir: Workdir, scope: Scope) -> dict[Partition, str]:
    """The stamp that each day's summary must have, up to `scope.end`."""
    store, until = workdir.store, Scope(end=scope.end, groups=tuple(site.plant.group_numbers))
    common = digest(_VERSION, site.cell.capacity_ah, _reference_c(site), site.plant.model_dump())
    partitions = store.partitions(QUALITY, until)
    return {p: digest(common, store.stamp(p.table(QUALITY))) for p in partitions}


def load_summaries(site: Site, workdir: Workdir, stamps: dict[Partition, str]) -> pl.DataFrame:
    """All summaries by date, after making those that are due."""
    store = workdir.store
    due = [(p, stamp) for p, stamp in stamps.items() if store.stamp(p.table(STRING_DAYS)) != stamp]
    run_tasks(site, workdir, partial(_summarise, site, workdir), due, "String days")
    return pl.concat([SCHEMA.to_frame(), *(store.read(p.table(STRING_DAYS)) for p in stamps)])


def _reference_c(site: Site) -> float:
    return site.impedance.reference_c if site.impedance else 25.0


def _summarise(site: Site, workdir: Workdir, job: tuple[Partition, str]) -> None:
    partition, stamp = job
    rows = [
        {"date": partition.day, "rack_id": str(Asset(partition.group, n))} | _day(site, series)
        for n, series in read_valid_racks(site, workdir, partition).items()
    ]
    workdir.store.write(partition.table(STRING_DAYS), table(rows, SCHEMA), stamp)


def _day(site: Site, series: RackSeries) -> Row:
    string, current_a = string_of(site), series.current_a
    hours = np.diff(series.time_s, prepend=series.time_s[0]) * series.joined / 3600
    cycling = np.abs(current_a) >= FLOAT_C_RATE * string.capacity_ah
    floating = ~cycling & (series.voltage_v >= _FLOAT_FROM_V)
    # A cycling bank passes through these conditions at the end of each charge.
    on_float = floating & (floating.mean() > 0.5)
    return {
        "informative": is_informative(Log.of(series, string.cells), string),
        "ends_full": bool(floating[-1]),
        "hours": hours.sum(),
        "charged_ah": current_a.clip(0) @ hours,
        "discharged_ah": (-current_a).clip(0) @ hours,
        "charge_h": hours @ (cycling & (current_a > 0)),
        "cycles": full_cycles(current_a, hours, string.capacity_ah),
        "equivalent_years": equivalent_years(series.temperature_c, hours, _reference_c(site)),
        "temperature_c": _median(series.temperature_c),
        "float_cell_v": _median(series.voltage_v[on_float]),
        "float_a": _median(current_a[on_float]),
    }


def _median(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else None
