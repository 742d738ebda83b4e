"""A group's day of cell indicators: finding that it is due, and the tasks around its racks'.

One task reads the rack tags, one per rack reads and scans the cells, and one stores the results
together, so that a day adds two files per group and not two per rack.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import lru_cache, partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from models.cells.timebase import closing_charge
from models.series import Floats, RackSeries
from pipelines.assets import Asset
from pipelines.compute.cluster import run_split_tasks
from pipelines.hazards.episodes import write_episodes
from pipelines.hazards.limits import alarm_limits
from pipelines.samples.cells import read_index
from pipelines.samples.racks import read_valid_racks
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.indicators.cell_scan import Columns, RackScan, scan_rack
from pipelines.stages.indicators.watch import watch_stamp, write_watch
from pipelines.storage.numpy_columns import arrow_table
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import (
    CELL_EPISODES,
    CELL_FEATURES,
    CELL_INDEX,
    CELL_WINDOWS,
    QUALITY,
    RACK_WATCH,
)
from pipelines.workdir import Workdir, group_locks

_VERSION = 2
# Long pages are quicker to write, and a tenth smaller.
_PAGE_ROWS = 2**17
_EXACT = ("over_first_s", "under_first_s")


@dataclass(frozen=True)
class Job:
    """What is due for one group and day. A stamp of None means that part is up to date."""

    partition: Partition
    watch_stamp: str | None
    cell_stamp: str | None
    racks: tuple[int, ...]


@dataclass(frozen=True)
class Loaded:
    site: Site
    workdir: Workdir
    job: Job
    series: dict[int, RackSeries]
    evenings: dict[int, RackSeries]


def compute_cell_indicators(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Store each new day's cell windows and comparisons, and its racks' alarms and temperatures."""
    with workdir.locked(group_locks(site, scope)):
        return _run(site, workdir, due_jobs(site, workdir.store, scope))


def compute_cells_only(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """The same, but days without cells are left to the rack indicators, which read them anyway."""
    if not site.historian.tags.cell_voltage_v:
        return Outcome(0, "")
    with workdir.locked(group_locks(site, scope)):
        return _run(
            site, workdir, [j for j in due_jobs(site, workdir.store, scope) if j.cell_stamp]
        )


def _run(site: Site, workdir: Workdir, jobs: list[Job]) -> Outcome:
    finish = partial(store_group, site, workdir.store)
    steps = partial(load_group, site, workdir), scan_cells, finish
    run_split_tasks(site, workdir, steps, [(job, job.racks) for job in jobs], "Cell indicators")
    scanned = sum(len(job.racks) for job in jobs)
    summary = f"alarms and temperatures of {len(jobs):,} group-days"
    if scanned:
        summary = f"cells of {scanned:,} rack-days; {summary}"
    return Outcome(len(jobs), summary if jobs else "up to date")


def due_jobs(site: Site, store: Store, scope: Scope) -> list[Job]:
    stamp = lru_cache(4 * site.plant.groups + 8)(store.stamp)
    indexed = set(store.partitions(CELL_INDEX, scope) if site.historian.tags.cell_voltage_v else ())
    settings = site.cell.model_dump(), alarm_limits(site), "cell_voltage_v" in site.historian.step
    jobs = []
    for partition in sorted(indexed.union(store.partitions(QUALITY, scope))):
        if partition.group not in site.plant.group_numbers:
            continue
        quality = stamp(partition.table(QUALITY))
        watch = None if quality is None else watch_stamp(site, quality)
        if watch == store.stamp(partition.table(RACK_WATCH)):
            watch = None
        cells = None
        racks: tuple[int, ...] = ()
        if partition in indexed:
            days = partition, _day_before(partition)
            sources = [stamp(day.table(name)) for day in days for name in (CELL_INDEX, QUALITY)]
            wanted = digest(_VERSION, settings, sources)
            if any(
                store.stamp(partition.table(name)) != wanted
                for name in (CELL_FEATURES, CELL_WINDOWS)
            ):
                index = read_index(store, partition)
                numbers = site.plant.racks_of(partition.group)
                known = tuple(rack for rack in index.stamps if rack in numbers)
                # A pruned day keeps the indicators that it has.
                cells, racks = (wanted, known) if known and not index.pruned else (None, ())
        if watch or cells:
            jobs.append(Job(partition, watch, cells, racks))
    return jobs


def load_group(site: Site, workdir: Workdir, job: Job) -> Loaded:
    """Read the rack tags, store what needs only them, and pass on what the cells need."""
    series = read_valid_racks(site, workdir, job.partition)
    if job.watch_stamp:
        write_watch(site, workdir, job.partition, series, job.watch_stamp)
    series = {rack: series[rack] for rack in job.racks if rack in series}
    before, evenings = _day_before(job.partition), {}
    if charging := {rack for rack, each in series.items() if each.current_a[0] > 0}:
        index = read_index(workdir.store, before)
        if not index.pruned and charging & index.stamps.keys():
            for rack, each in read_valid_racks(site, workdir, before).items():
                wanted = rack in charging and rack in index.stamps
                if wanted and (evening := closing_charge(each)):
                    evenings[rack] = evening
    return Loaded(site, workdir, job, series, evenings)


def scan_cells(loaded: Loaded, rack: int) -> RackScan:
    day, group = loaded.job.partition
    signals = loaded.series.get(rack), loaded.evenings.get(rack)
    return scan_rack(loaded.site, loaded.workdir, day, Asset(group, rack), *signals)


def store_group(site: Site, store: Store, job: Job, scans: Sequence[RackScan]) -> None:
    if not job.cell_stamp:
        return
    write_episodes(
        store, CELL_EPISODES, job.partition, [x for scan in scans for x in scan.sightings]
    )
    count = site.plant.cells_per_rack
    found = [scan.windows for scan in scans]
    windows = _places(site, scans, [each.cell for each in found])
    for name in ("width_mv", "low_mv", "crossings"):
        windows[name] = np.concatenate([getattr(each, name) for each in found])
    for name in ("dsr", "dsrv", "dsra"):
        windows[name] = _shortened(np.concatenate([getattr(each, name) for each in found]))
    features = _places(site, scans, [np.arange(count)] * len(scans))
    for name in scans[0].features:
        values = np.concatenate([scan.features[name] for scan in scans])
        features[name] = values if name in _EXACT else values.astype(np.float32)
    for name, columns in ((CELL_WINDOWS, windows), (CELL_FEATURES, features)):
        columns = {
            "date": np.full(len(columns["rack"]), np.datetime64(job.partition.day))
        } | columns
        table = arrow_table(columns)
        required = pa.schema(field.with_nullable(False) for field in table.schema)
        encodings = {
            key: "BYTE_STREAM_SPLIT" if values.dtype.kind == "f" else "DELTA_BINARY_PACKED"
            for key, values in columns.items()
        }
        store.write(
            job.partition.table(name),
            pa.Table.from_arrays(table.columns, schema=required),
            job.cell_stamp,
            use_dictionary=False,
            column_encoding=encodings,
            write_statistics=False,
            compression_level=1,
            max_rows_per_page=_PAGE_ROWS,
            write_batch_size=_PAGE_ROWS,
        )


def _day_before(partition: Partition) -> Partition:
    return partition._replace(day=partition.day - timedelta(1))


def _places(site: Site, scans: Sequence[RackScan], cells: Sequence[NDArray]) -> Columns:
    index = np.concatenate(cells)
    module, cell = np.divmod(np.arange(site.plant.cells_per_rack), site.plant.cells_per_module)
    racks = np.array([scan.rack for scan in scans], np.int16)
    return {
        "rack": np.repeat(racks, [len(each) for each in cells]),
        "module": (module + 1).astype(np.int16)[index],
        "cell": (cell + 1).astype(np.int16)[index],
    }


def _shortened(values: Floats) -> NDArray[np.float32]:
    """Rounded to 11 bits, or 0.05 %. A reading's last millivolt moves a window by far more."""
    bits = values.astype(np.float32).view(np.uint32)
    return ((bits + np.uint32(0x1000)) & np.uint32(0xFFFFE000)).view(np.float32)
