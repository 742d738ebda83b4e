"""Indicators: DSR windows, charge segments and the daily curve of every valid rack-day."""

from functools import partial

from models.dsr import cross_windows
from pipelines.assets import Asset
from pipelines.cluster import run_tasks
from pipelines.indicators.curves import CURVES, curve_row, curve_table
from pipelines.indicators.segments import SEGMENTS, segment_table
from pipelines.indicators.windows import WIDTHS_MV, WINDOWS, window_table
from pipelines.samples import QUALITY, read_valid_racks
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.store import digest
from pipelines.workdir import Workdir, group_locks

# Raise this when a change to the mathematics should recompute stored days.
_VERSION = 1


def compute_indicators(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write `windows`, `segments` and `curves` for each validated partition that has changed."""
    store, due = workdir.store, []
    with workdir.locked(group_locks(site, scope)):
        for partition in store.partitions(QUALITY, scope):
            stamp = digest(_VERSION, store.stamp(partition.table(QUALITY)), site.cell.capacity_ah)
            made = (store.stamp(partition.table(name)) for name in (CURVES, WINDOWS, SEGMENTS))
            if partition.group in site.plant.group_numbers and any(s != stamp for s in made):
                due.append((partition, stamp))
        counts = run_tasks(site, workdir, partial(_compute, site, workdir), due, "Indicators")
    return Outcome(len(due), f"{sum(counts):,} rack-days" if due else "nothing new")


def _compute(site: Site, workdir: Workdir, job: tuple[Partition, str]) -> int:
    (partition, stamp), capacity_ah = job, site.cell.capacity_ah
    racks = {
        str(Asset(partition.group, number)): series
        for number, series in read_valid_racks(site, workdir, partition).items()
        if len(series) > 1
    }
    crossed = {
        (rack, width): cross_windows(series, capacity_ah, width / 1000)
        for rack, series in racks.items()
        for width in WIDTHS_MV
    }
    rows = {
        rack: curve_row(series, crossed[rack, WIDTHS_MV[0]], capacity_ah)
        for rack, series in racks.items()
    }
    for name, table in (
        (WINDOWS, window_table(partition.day, crossed, capacity_ah)),
        (SEGMENTS, segment_table(racks, capacity_ah)),
        (CURVES, curve_table(partition.day, rows)),
    ):
        workdir.store.write(partition.table(name), table, stamp)
    return len(racks)
