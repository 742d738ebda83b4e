"""Cell indicators, and the findings, alarms and temperatures drawn from them."""

from datetime import date
from functools import partial

import polars as pl

from pipelines.assets import Asset
from pipelines.cells.alarms import ALARMS, list_alarms
from pipelines.cells.indicators import FEATURES, due_jobs, load_group, scan_cells, store_group
from pipelines.cells.recent import read_groups, recent_partitions
from pipelines.cells.results import CELLS, balance_racks, judge_group, of_old_parts, roll_up_modules
from pipelines.cells.thermal import THERMAL, judge_temperatures
from pipelines.cells.watch import WATCH
from pipelines.cluster import run_split_tasks
from pipelines.planning.completions import completed_events
from pipelines.reading.records import read_events
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.store import digest
from pipelines.workdir import Workdir, group_locks

RESULTS = ("cells", "modules", "balance", "alarms", "thermal")
_VERSION = 2


def compute_cell_indicators(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Store each new day's cell windows and comparisons, and its racks' alarms and temperatures."""
    with workdir.locked(group_locks(site, scope)):
        jobs = due_jobs(site, workdir.store, scope)
        finish = partial(store_group, site, workdir.store)
        steps = partial(load_group, site, workdir), scan_cells, finish
        run_split_tasks(site, workdir, steps, [(job, job.racks) for job in jobs], "Cell indicators")
    scanned = sum(len(job.racks) for job in jobs)
    summary = f"alarms and temperatures of {len(jobs):,} group-days"
    if scanned:
        summary = f"cells of {scanned:,} rack-days; {summary}"
    return Outcome(len(jobs), summary if jobs else "up to date")


def find_weak_cells(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write the result tables as of `scope.end`, from the last `cells.window_days` with data."""
    store, tagged = workdir.store, bool(site.historian.tags.cell_voltage_v)
    with workdir.locked(["results"]):
        recent = {
            name: recent_partitions(site, store, name, scope.end) for name in (WATCH, FEATURES)
        }
        renewed, soh_pct = (_renewals(site, workdir), _health(workdir)) if tagged else ([], {})
        stamps = [
            (partition, store.stamp(partition.table(name)))
            for name, groups in recent.items()
            for partitions in groups.values()
            for partition in partitions
        ]
        settings = [section.model_dump() for section in (site.plant, site.cell, site.cells)]
        stamp = digest(_VERSION, stamps, settings, tagged, renewed, soh_pct)
        if all(store.stamp(f"results/{name}") == stamp for name in RESULTS):
            return Outcome(0, "up to date")

        alarms, thermal, judged = [ALARMS.to_frame()], [THERMAL.to_frame()], {}
        for group, watch in read_groups(site, store, WATCH, recent[WATCH]):
            alarms.append(list_alarms(site, group, watch))
            thermal.append(judge_temperatures(site, group, watch))
        for group, features in read_groups(
            site, store, FEATURES, recent[FEATURES] if tagged else {}
        ):
            # The alarm of a cell that is gone would send a crew again.
            in_place = features.filter(~of_old_parts(group, features, renewed))
            alarms.append(list_alarms(site, group, in_place))
            judged[group] = judge_group(site, group, features, renewed)
        for group in set(site.plant.group_numbers if tagged else ()) - judged.keys():
            judged[group] = judge_group(site, group, None, renewed)
        cells = pl.concat([CELLS.to_frame(), *(judged[group] for group in sorted(judged))])
        tables = {
            "cells": cells,
            "modules": roll_up_modules(cells),
            "balance": balance_racks(site, cells, soh_pct),
            "alarms": pl.concat(alarms).sort("date", "asset_id", "alarm"),
            "thermal": pl.concat(thermal),
        }
        for name, table in tables.items():
            store.write(f"results/{name}", table, stamp)
    return _outcome(tables)


def _renewals(site: Site, workdir: Workdir) -> list[tuple[Asset, date]]:
    events = [*read_events(site), *completed_events(site, workdir)]
    # A rack's new sensor is its current sensor, which no comparison of its cells depends on.
    return [
        (event.asset, event.date)
        for event in events
        if event.event in ("rack_replaced", "module_replaced")
        or (event.event == "sensor_replaced" and event.asset.module)
    ]


def _health(workdir: Workdir) -> dict[str, float]:
    racks = workdir.store.read_if_present("results/racks")
    return {} if racks is None else dict(racks.select("rack_id", "soh_pct").drop_nulls().rows())


def _outcome(tables: dict[str, pl.DataFrame]) -> Outcome:
    cells, warm = tables["cells"], (tables["thermal"]["finding"] != "").sum()
    summary = f"{len(tables['alarms']):,} voltage alarms, {warm:,} temperature findings"
    if len(cells):
        summary = f"{(cells['finding'] != '').sum():,} of {len(cells):,} cells named, {summary}"
    reasons = cells.filter(pl.col("status") != "ok").group_by("status").len().sort("status")
    warnings = (f"{count:,} cells were not fully judged: {why}." for why, count in reasons.rows())
    return Outcome(len(tables), summary, tuple(warnings))
