"""Indicators: DSR windows, charge segments and the daily curve of every valid rack-day."""

from datetime import timedelta
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from models.indicators.bms_count import capacity_by_soc
from models.indicators.dsr import cross_windows
from models.indicators.long_curve import MAX_HOLE_S, is_volatile
from models.series import Floats, RackSeries
from pipelines.assets import Asset
from pipelines.compute.cluster import run_tasks
from pipelines.samples.racks import read_signal, read_valid_racks
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.indicators.curves import curve_row, curve_table
from pipelines.stages.indicators.segments import segment_table
from pipelines.stages.indicators.several_days import (
    DAYS_COUNTED,
    RackDay,
    read_plateau,
    read_slope,
    read_volatile,
)
from pipelines.stages.indicators.watch import watch_stamp, write_watch
from pipelines.stages.indicators.windows import WIDTHS_MV, window_table
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import CURVES, QUALITY, RACK_WATCH, SEGMENTS, WINDOWS
from pipelines.workdir import Workdir, group_locks
from validation.signals import DAY_S

# Raise this when a change to the mathematics should recompute stored days.
_VERSION = 4
# A slow tag is believed for this long around each of its events.
_HELD_S = 900.0


class _Job(NamedTuple):
    """What is due for one group and day. A stamp of None means that part is up to date."""

    partition: Partition
    stamp: str | None
    watch_stamp: str | None


def compute_indicators(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write `windows`, `segments`, `curves` and `rack_watch` for each partition that changed."""
    with workdir.locked(group_locks(site, scope)):
        due = _due(site, workdir.store, scope)
        task = partial(_compute, site, workdir)
        counts = run_tasks(site, workdir, task, due, "Indicators", together=True)
    return Outcome(len(due), f"{sum(counts):,} rack-days" if due else "nothing new")


def _due(site: Site, store: Store, scope: Scope) -> list[_Job]:
    stamp_of, jobs = lru_cache(2 * DAYS_COUNTED * site.plant.groups)(store.stamp), []
    for partition in store.partitions(QUALITY, scope):
        read = [stamp_of(day.table(QUALITY)) for day in _days_read(site, partition)]
        if partition.group not in site.plant.group_numbers or read[0] is None:
            continue
        stamp, watch = digest(_VERSION, read, site.cell.capacity_ah), watch_stamp(site, read[0])
        made = (store.stamp(partition.table(name)) for name in (CURVES, WINDOWS, SEGMENTS))
        stale, unwatched = (
            any(s != stamp for s in made),
            store.stamp(partition.table(RACK_WATCH)) != watch,
        )
        if stale or unwatched:
            jobs.append(_Job(partition, stamp if stale else None, watch if unwatched else None))
    return jobs


def _days_read(site: Site, partition: Partition) -> list[Partition]:
    """The partition, then those before it over which its charge is counted."""
    return [partition._replace(day=partition.day - timedelta(n)) for n in range(DAYS_COUNTED)]


def _compute(site: Site, workdir: Workdir, job: _Job) -> int:
    """Reading and aligning the samples is much of the work, so both parts share it."""
    valid = read_valid_racks(site, workdir, job.partition)
    if job.watch_stamp:
        write_watch(site, workdir, job.partition, valid, job.watch_stamp)
    racks = _named(job.partition, valid)
    if job.stamp:
        for name, table in _tables(site, workdir, job.partition, racks).items():
            workdir.store.write(job.partition.table(name), table, job.stamp)
    return len(racks)


def _tables(
    site: Site, workdir: Workdir, partition: Partition, racks: dict[str, RackSeries]
) -> dict[str, pa.Table]:
    capacity_ah = site.cell.capacity_ah
    crossed = {
        (rack, width): cross_windows(series, capacity_ah, width / 1000)
        for rack, series in racks.items()
        for width in WIDTHS_MV
    }
    lfp, rows = site.cell.chemistry == "lfp", {}
    unsure = {rack: s for rack, s in racks.items() if lfp or not is_volatile(s, capacity_ah)}
    days, read = (
        _days_counted(site, workdir, partition, unsure),
        read_plateau if lfp else read_slope,
    )
    for rack, series in racks.items():
        curve, more = (
            read(days[rack], capacity_ah)
            if rack in days
            else (read_volatile(series, capacity_ah), {})
        )
        rows[rack] = curve_row(series, crossed[rack, WIDTHS_MV[0]], capacity_ah, curve) | more
    for rack, soc_pct in _beside(site, workdir, partition, racks, "rack_soc_pct").items():
        if counted := capacity_by_soc(racks[rack], soc_pct, capacity_ah):
            rows[rack] |= zip(("soc_capacity", "soc_capacity_sd"), counted, strict=True)
    if site.historian.tags.rack_bms_soh_pct:
        for number, tag in read_signal(site, workdir, partition, "rack_bms_soh_pct").items():
            # A BMS that has no figure sends 0, or a code such as 255.
            said = tag.values[(tag.values > 0) & (tag.values <= 120)]
            if len(said) and (rack := str(Asset(partition.group, number))) in rows:
                rows[rack]["bms_soh_pct"] = np.median(said)
    return {
        WINDOWS: window_table(partition.day, crossed, capacity_ah),
        SEGMENTS: segment_table(racks, capacity_ah),
        CURVES: curve_table(partition.day, rows),
    }


def _named(partition: Partition, valid: dict[int, RackSeries]) -> dict[str, RackSeries]:
    return {
        str(Asset(partition.group, n)): series for n, series in valid.items() if len(series) > 1
    }


def _beside(
    site: Site, workdir: Workdir, partition: Partition, racks: dict[str, RackSeries], signal: str
) -> dict[str, Floats]:
    """An optional tag at each rack's own times; NaN where it has no event near."""
    if not racks or not getattr(site.historian.tags, signal):
        return {}
    found = {}
    for number, tag in read_signal(site, workdir, partition, signal).items():
        rack, good = str(Asset(partition.group, number)), tag.good()
        if rack in racks and len(good):
            time_s = racks[rack].time_s
            first, last = np.searchsorted(good.time_s, [time_s - _HELD_S, time_s + _HELD_S])
            found[rack] = np.where(last > first, good.at(time_s), np.nan)
    return found


def _days_counted(
    site: Site, workdir: Workdir, partition: Partition, today: dict[str, RackSeries]
) -> dict[str, list[RackDay]]:
    """Each rack's day, after those of the days before that run into it."""
    found: dict[str, list[RackDay]] = {rack: [] for rack in today}
    wanted = set(today)
    for day in _days_read(site, partition):
        racks = today if day == partition else _named(day, read_valid_racks(site, workdir, day))
        racks = {rack: series for rack, series in racks.items() if rack in wanted}
        asked = racks if site.cell.chemistry == "lfp" else {}
        highest = _beside(site, workdir, day, asked, "rack_max_cell_voltage_v")
        for rack, series in racks.items():
            volts = highest.get(rack, np.full(len(series), np.nan))
            # Beyond this it is the code of a failed reading.
            volts = np.where(volts < 1.25 * site.cell.max_v, volts, np.nan)
            found[rack].insert(0, (series, volts))
        wanted = {rack for rack, series in racks.items() if series.time_s[0] % DAY_S <= MAX_HOLE_S}
        if not wanted:
            break
    return found
