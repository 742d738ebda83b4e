"""Validate: screen each rack-day, and set aside those that fail with their reason."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from itertools import accumulate, chain

import polars as pl

from pipelines.compute.cluster import run_tasks, shared_cluster
from pipelines.compute.progress import track
from pipelines.samples.racks import neighbours
from pipelines.samples.stored import read_header
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.validate.coverage import begin_quality_report
from pipelines.stages.validate.judge import SCHEMA, judge, settings_stamp, summarise
from pipelines.stages.validate.reasons import repairs, stop_if_plant_wide
from pipelines.storage.atomic import writing_together
from pipelines.storage.store import SMALL_TABLE, Store, digest
from pipelines.storage.tables import QUALITY, SAMPLES
from pipelines.workdir import Workdir, group_locks

_BATCH = 1200
_EARLIER = 200
_WRITERS = 3
# Fewer are screened in less time than a cluster takes to start.
_DASK_FROM_RACK_DAYS = 3000


def validate(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write `quality/DAY/GROUP` for each partition of samples that is new or changed."""
    store, judged = workdir.store, [pl.DataFrame(schema=SCHEMA)]
    with workdir.locked(group_locks(site, scope)), shared_cluster():
        stamps = _stamps(site, workdir, scope)
        due = [p for p, stamp in stamps.items() if store.stamp(p.table(QUALITY)) != stamp]
        for start in range(0, len(due), _BATCH):
            batch = due[start : start + _BATCH]
            rows = judge(site, chain.from_iterable(_summaries(site, workdir, batch)))
            stop_if_plant_wide(site, rows, partial(_judged_before, site, workdir, scope))
            _store(store, rows, stamps)
            judged.append(rows)
    # Runs for single groups go side by side; the report then falls to the publish stage.
    if scope.groups is None:
        begin_quality_report(site, workdir, scope)
    return _outcome(len(due), pl.concat(judged))


def _store(store: Store, rows: pl.DataFrame, stamps: Mapping[Partition, str]) -> None:
    """`rows` come partition by partition. Threads encode some while the disk takes others."""
    runs = rows.select(pl.struct("date", "group").rle()).to_series().to_list()
    table, ends = rows.to_arrow(), list(accumulate(run["len"] for run in runs))

    def write(first: int) -> None:
        with writing_together():
            for run, end in zip(runs[first::_WRITERS], ends[first::_WRITERS], strict=True):
                partition, own = Partition(*run["value"].values()), table[end - run["len"] : end]
                store.write(partition.table(QUALITY), own, stamps[partition], **SMALL_TABLE)

    with ThreadPoolExecutor(_WRITERS) as pool:
        list(pool.map(write, range(_WRITERS)))


def _summaries(site: Site, workdir: Workdir, batch: list[Partition]) -> Iterable[list[dict]]:
    task = partial(summarise, site, workdir)
    if len(batch) * site.plant.racks_per_group < _DASK_FROM_RACK_DAYS:
        return track(map(task, batch), "Validating", len(batch))
    return run_tasks(site, workdir, task, batch, "Validating")


def _stamps(site: Site, workdir: Workdir, scope: Scope) -> dict[Partition, str]:
    """The stamp that each partition's quality table must have to be up to date."""
    header_of = lru_cache(4 * site.plant.groups)(partial(read_header, workdir.store))
    settings = settings_stamp(site)
    return {
        partition: digest(header.stamp, neighbours(site, partition, header_of), settings)
        for partition in workdir.store.partitions(SAMPLES, scope)
        if partition.group in site.plant.group_numbers and (header := header_of(partition))
    }


def _judged_before(site: Site, workdir: Workdir, scope: Scope) -> pl.DataFrame:
    store = workdir.store
    stamps = _stamps(site, workdir, Scope(groups=scope.groups))
    names = [p.table(QUALITY) for p, s in stamps.items() if store.stamp(p.table(QUALITY)) == s]
    sound = (store.read(name).filter("valid") for name in names[-_EARLIER:])
    return pl.concat([pl.DataFrame(schema=SCHEMA), *sound])


def _outcome(changed: int, rows: pl.DataFrame) -> Outcome:
    if not changed:
        return Outcome(0, "nothing new")
    aside = rows.filter(~pl.col("valid"))
    warnings = []
    for same in aside.partition_by("cause"):
        row = same.row(-1, named=True)
        warnings.append(
            f"{len(same):,} rack-days set aside, such as {row['rack_id']} on {row['date']}: "
            f"{row['reason']}."
        )
    warnings += repairs(rows)
    summary = f"{len(rows) - len(aside):,} rack-days valid, {len(aside):,} set aside"
    return Outcome(changed, summary, tuple(warnings))
