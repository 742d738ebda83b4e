"""Cell indicators, and the findings, alarms and temperatures drawn from them."""

import os
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import partial

import polars as pl

from pipelines.assets import Asset
from pipelines.hazards.episodes import episode_tables, read_episodes
from pipelines.hazards.table import failed_probes, list_hazards
from pipelines.records.merged import RENEWALS, load_record
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.rank.cells.group import GroupTables, group_tables
from pipelines.stages.rank.cells.peers import HORIZON_DAYS
from pipelines.stages.rank.cells.ranking import RACK_HEALTH, rank_cells, rank_modules
from pipelines.stages.rank.cells.recent import recent_partitions
from pipelines.stages.rank.cells.results import (
    balance_racks,
    roll_up_modules,
    with_hazards,
)
from pipelines.stages.rank.cells.thermal import with_extreme_heat
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import CELL_FEATURES, RACK_EXTREMES, RACK_WATCH, Published, Table
from pipelines.workdir import Workdir

RESULTS = ("cells", "modules", "balance", "alarms", "thermal", "spread")
_VERSION = 4
_MOST_THREADS = 3


def find_weak_cells(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write the result tables as of `scope.end`, from the last `cells.window_days` with data."""
    store, tagged = workdir.store, bool(site.historian.tags.cell_voltage_v)
    with workdir.locked(["results"]):
        recent = {
            name: recent_partitions(site, store, name, scope.end, site.cells.window_days)
            for name in (RACK_WATCH, RACK_EXTREMES, CELL_FEATURES)
        }
        longer = recent_partitions(site, store, CELL_FEATURES, scope.end, HORIZON_DAYS)
        renewed, racks = _renewals(site, workdir), _health(workdir)
        health = racks.rows() if tagged else []
        names = [p.table(name) for name, by in recent.items() for ps in by.values() for p in ps]
        names += episode_tables(site, store, Scope(end=scope.end))
        settings = [section.model_dump() for section in (site.plant, site.cell, site.cells)]
        stamped = [(name, store.stamp(name)) for name in names]
        inputs = digest(_VERSION, stamped, settings, tagged, renewed, health)

        def stamp_for(cells: pl.DataFrame) -> str:
            """Older days count only for the groups in which a cell is followed through them."""
            older = [
                p.table(CELL_FEATURES) for group in _followed(cells) for p in longer.get(group, ())
            ]
            return inputs + digest([store.stamp(name) for name in older])

        stamps = {store.stamp(f"results/{name}") or "" for name in RESULTS}
        # The stored cells are read only if the recent days are the same.
        is_alike = len(stamps) == 1 and min(stamps).startswith(inputs)
        if is_alike and stamps == {stamp_for(store.read(Published.CELLS))}:
            return Outcome(0, "up to date")
        tables = _judge(site, store, recent, longer, renewed, racks)
        stamp = stamp_for(tables["cells"])
        for name, table in tables.items():
            store.write(f"results/{name}", table, stamp)
    return _outcome(tables)


def _followed(cells: pl.DataFrame) -> list[int]:
    named = cells.filter(pl.col("finding") != "", method="peers")
    return sorted({Asset.parse(rack).group for rack in named["rack_id"]})


def _judge(
    site: Site,
    store: Store,
    recent: dict[Table, dict[int, list[Partition]]],
    longer: dict[int, list[Partition]],
    renewed: list[tuple[Asset, date]],
    racks: pl.DataFrame,
) -> dict[str, pl.DataFrame]:
    # Reading and Polars need no GIL, and are half of the work.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        judge = partial(group_tables, site, store, recent, longer, renewed)
        groups = list(pool.map(judge, site.plant.group_numbers))
    found = GroupTables(*map(pl.concat, zip(*groups, strict=True)))
    episodes = _recent_episodes(site, store, recent[RACK_EXTREMES], renewed)
    hazards = list_hazards(episodes)
    cells = rank_cells(with_hazards(found.cells, hazards), racks).join(
        found.ratios,
        ["rack_id", "module", "cell"],
        "left",
        maintain_order="left",
    )
    soh_pct = dict(racks.select("rack_id", "soh_pct").drop_nulls().rows())
    return {
        "cells": cells,
        "modules": rank_modules(roll_up_modules(cells), cells),
        "balance": balance_racks(site, cells, soh_pct),
        "alarms": found.alarms.sort("date", "asset_id", "alarm"),
        "thermal": with_extreme_heat(found.thermal, hazards, failed_probes(episodes)),
        "spread": found.spread,
    }


def _recent_episodes(
    site: Site, store: Store, recent: dict[int, list[Partition]], renewed: list[tuple[Asset, date]]
) -> pl.DataFrame:
    """Those of the parts that are still in place."""
    scopes = (Scope(days[0].day, days[-1].day, (group,)) for group, days in recent.items())
    names = [name for scope in scopes for name in episode_tables(site, store, scope)]
    gone = (
        pl.format("{}-", "asset_id").str.starts_with(f"{asset}-") & (pl.col("date") <= day)
        for asset, day in renewed
        if asset.group in recent and day <= recent[asset.group][-1].day
    )
    return read_episodes(store, names).filter(~pl.any_horizontal(pl.lit(False), *gone))


def _renewals(site: Site, workdir: Workdir) -> list[tuple[Asset, date]]:
    events = load_record(site, workdir).events
    # A rack's new sensor is its current sensor, which no comparison of its cells depends on.
    return [
        (event.asset, event.date)
        for event in events
        if event.event in RENEWALS or (event.event == "sensor_replaced" and event.asset.module)
    ]


def _health(workdir: Workdir) -> pl.DataFrame:
    racks = workdir.store.read_if_present(Published.RACKS)
    known = [RACK_HEALTH.to_frame(), *([] if racks is None else [racks])]
    return pl.concat(known, how="diagonal_relaxed").select(RACK_HEALTH.names()).fill_nan(None)


def _outcome(tables: dict[str, pl.DataFrame]) -> Outcome:
    cells, warm = tables["cells"], (tables["thermal"]["finding"] != "").sum()
    summary = f"{len(tables['alarms']):,} voltage alarms, {warm:,} temperature findings"
    if len(cells):
        summary = f"{(cells['finding'] != '').sum():,} of {len(cells):,} cells named, {summary}"
    reasons = cells.filter(pl.col("status") != "ok").group_by("status").len().sort("status")
    warnings = (f"{count:,} cells were not fully judged: {why}." for why, count in reasons.rows())
    return Outcome(len(tables), summary, tuple(warnings))
