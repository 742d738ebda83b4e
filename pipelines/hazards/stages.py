"""Hazards: judged from the stored readings before any is screened, and announced at once."""

from dataclasses import replace
from datetime import timedelta
from functools import lru_cache, partial

import numpy as np

from models.cells.alarms import Excursions
from pipelines.assets import Asset
from pipelines.compute.cluster import run_tasks
from pipelines.compute.progress import track
from pipelines.hazards import racks
from pipelines.hazards.announce import NOT_TOLD, announce
from pipelines.hazards.episodes import bounds_of, episode_tables, read_episodes, write_episodes
from pipelines.hazards.limits import alarm_columns
from pipelines.hazards.table import list_hazards
from pipelines.samples.events import Events
from pipelines.samples.racks import rack_tags, signal_in
from pipelines.samples.stored import Header, read_header, read_samples
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.storage.atomic import writing_together
from pipelines.storage.numpy_columns import arrow_table
from pipelines.storage.store import digest
from pipelines.storage.tables import RACK_EPISODES, RACK_EXTREMES, SAMPLES, Published
from pipelines.workdir import Workdir, group_locks
from validation.signals import TagSeries

_VERSION = 1
_PROBE = "rack_temperature_c"
_EXTREME_TAGS = ("rack_max_cell_voltage_v", "rack_min_cell_voltage_v")
# Fewer are judged in less time than a cluster takes to start.
_DASK_FROM_RACK_DAYS = 6000

_Evening = dict[int, tuple[int, float | None]]


def watch_racks(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Judge the rack tags of each new or changed day, and announce what is found."""
    store, historian = workdir.store, site.historian
    header_of = lru_cache(4 * site.plant.groups)(partial(read_header, store))
    settings = digest(
        _VERSION,
        [bounds_of(site), site.cell.model_dump(), site.plant.cells_per_rack],
        site.cells.model_dump(
            include={"hazard_temperature_c", "hazard_rise_c_per_min", "max_temperature_c"}
        ),
        [historian.units.model_dump(), historian.charge_current, sorted(historian.step)],
        sorted(historian.tags.model_dump(exclude_none=True)),
    )
    with workdir.locked(group_locks(site, scope)):
        due = []
        for partition in store.partitions(SAMPLES, scope):
            if partition.group in site.plant.group_numbers and (header := header_of(partition)):
                evening = _evening(header_of(partition._replace(day=partition.day - timedelta(1))))
                stamp = digest(
                    settings, header.stamp, evening, site.plant.racks_of(partition.group)
                )
                if store.stamp(partition.table(RACK_EXTREMES)) != stamp:
                    due.append((partition, evening, stamp))
        task = partial(_watch, site, workdir)
        if len(due) * site.plant.racks_per_group < _DASK_FROM_RACK_DAYS:
            with writing_together():
                list(track(map(task, due), "Hazards", len(due)))
        else:
            run_tasks(site, workdir, task, due, "Hazards", together=True)
        return replace(announce_hazards(site, workdir, scope), changed=len(due))


def announce_hazards(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Post the hazards that nobody has been told of. It has no words unless there are some."""
    with workdir.locked(group_locks(site, scope)):
        names = episode_tables(site, workdir.store, replace(scope, start=None))
        news = announce(site, workdir, list_hazards(read_episodes(workdir.store, names)))
    untold = any(line.startswith(NOT_TOLD) for line in news)
    return Outcome(0, "a hazard was found" if news else "", tuple(news), unfinished=untold)


def collect_hazards(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write `results/hazards`, with every hazard up to `scope.end`."""
    store = workdir.store
    with workdir.locked(["results"]):
        names = episode_tables(site, store, Scope(end=scope.end))
        stamp = digest(_VERSION, [(name, store.stamp(name)) for name in names])
        if store.stamp(Published.HAZARDS) == stamp:
            return Outcome(0, "")
        store.write(Published.HAZARDS, list_hazards(read_episodes(store, names)), stamp)
    return Outcome(1, "")


def _evening(header: Header | None) -> _Evening:
    """Each probe's last reading of a day."""
    entries = header.entries.values() if header else ()
    return {entry.rack: entry.last for entry in entries if entry.signal == _PROBE}


def _watch(site: Site, workdir: Workdir, job: tuple[Partition, _Evening, str]) -> None:
    partition, evening, stamp = job
    stored = read_samples(workdir.store, partition)
    for number, (time_us, value) in evening.items():
        if events := stored.get((number, _PROBE)):
            lone = Events(np.array([time_us]), np.array([value], float))
            stored[number, _PROBE] = events.over(lone)
    numbers, lithium = site.plant.racks_of(partition.group), site.cell.chemistry != "lead_acid"
    extremes = [
        signal_in(site, partition, name, stored)
        if lithium and getattr(site.historian.tags, name)
        else {}
        for name in _EXTREME_TAGS
    ]
    alarms: dict[tuple[str, int], Excursions | None] = {}
    sightings, spreads = [], []
    for row, (number, tags) in enumerate(rack_tags(site, partition, stored).items()):
        rack = Asset(partition.group, number)
        day = racks.RackDay(tags, *(signal.get(number, TagSeries()) for signal in extremes))
        found, raised = racks.judge_extremes(site, rack, day)
        sightings += [*racks.judge_heat(site, rack, tags), *found]
        sightings += racks.judge_mean(site, rack, tags) if lithium else []
        alarms |= {(side, row): excursions for side, excursions in raised.items()}
        spreads.append(racks.measure_spread(site, day) if len(day.lowest) else (np.nan,) * 3)
    write_episodes(workdir.store, RACK_EPISODES, partition, sightings)
    columns = {
        "date": np.full(len(numbers), np.datetime64(partition.day)),
        "rack": np.array(numbers, np.int16),
        **dict(zip(("level_v", "low_mv", "high_mv"), np.transpose(spreads), strict=True)),
        **alarm_columns(alarms, len(numbers)),
    }
    workdir.store.write(partition.table(RACK_EXTREMES), arrow_table(columns), stamp)
