"""Cell indicators, and the findings, alarms and temperatures drawn from them."""

from concurrent.futures import Executor, ThreadPoolExecutor
from datetime import date
from functools import partial

import polars as pl

from pipelines.assets import Asset
from pipelines.hazards.episodes import episode_tables, read_episodes
from pipelines.hazards.table import failed_probes, list_hazards
from pipelines.records.merged import RENEWALS, load_record
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.stages.rank.cells.alarms import ALARMS, list_alarms
from pipelines.stages.rank.cells.dsrv_ratio import RATIOS, dsrv_ratios
from pipelines.stages.rank.cells.peers import HORIZON_DAYS
from pipelines.stages.rank.cells.ranking import RACK_HEALTH, rank_cells, rank_modules
from pipelines.stages.rank.cells.recent import read_groups, recent_partitions
from pipelines.stages.rank.cells.results import (
    CELLS,
    balance_racks,
    judge_group,
    of_old_parts,
    roll_up_modules,
    with_hazards,
)
from pipelines.stages.rank.cells.spread import SPREAD, judge_spreads
from pipelines.stages.rank.cells.thermal import THERMAL, judge_temperatures, with_extreme_heat
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import CELL_FEATURES, RACK_EXTREMES, RACK_WATCH, Published, Table
from pipelines.workdir import Workdir

RESULTS = ("cells", "modules", "balance", "alarms", "thermal", "spread")
_VERSION = 4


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
        inputs = [(name, store.stamp(name)) for name in names], settings, tagged, renewed, health

        def stamp_for(cells: pl.DataFrame | None) -> str:
            """Older days count only for the groups in which a cell is followed through them."""
            older = [
                p.table(CELL_FEATURES) for group in _followed(cells) for p in longer.get(group, ())
            ]
            return digest(_VERSION, inputs, [store.stamp(name) for name in older])

        stamp = stamp_for(store.read_if_present(Published.CELLS))
        if all(store.stamp(f"results/{name}") == stamp for name in RESULTS):
            return Outcome(0, "up to date")
        with ThreadPoolExecutor(1) as pool:
            tables = _judge(site, store, recent, longer, renewed, racks, pool)
        stamp = stamp_for(tables["cells"])
        for name, table in tables.items():
            store.write(f"results/{name}", table, stamp)
    return _outcome(tables)


def _followed(cells: pl.DataFrame | None) -> list[int]:
    if cells is None or "method" not in cells.columns:
        return []
    named = cells.filter(pl.col("finding") != "", method="peers")
    return sorted({Asset.parse(rack).group for rack in named["rack_id"]})


def _judge(
    site: Site,
    store: Store,
    recent: dict[Table, dict[int, list[Partition]]],
    longer: dict[int, list[Partition]],
    renewed: list[tuple[Asset, date]],
    racks: pl.DataFrame,
    pool: Executor,
) -> dict[str, pl.DataFrame]:
    tagged = bool(site.historian.tags.cell_voltage_v)
    cell_days = recent[CELL_FEATURES] if tagged else {}
    # These are all reading and Polars, which need no GIL.
    ratios = pool.map(partial(dsrv_ratios, store, renewed=renewed), cell_days.values())
    alarms, thermal, spreads = [ALARMS.to_frame()], [THERMAL.to_frame()], [SPREAD.to_frame()]
    for group, watch in read_groups(site, store, RACK_WATCH, recent[RACK_WATCH]):
        alarms.append(list_alarms(site, group, watch, of_cells=False))
        thermal.append(judge_temperatures(site, group, watch))

    def past(group: int) -> pl.DataFrame:
        return next(read_groups(site, store, CELL_FEATURES, {group: longer[group]}))[1]

    judged, of_cells = {}, [ALARMS.to_frame()]
    for group, features in read_groups(site, store, CELL_FEATURES, cell_days):
        # The alarm of a cell that is gone would send a crew again.
        in_place = features.filter(~of_old_parts(group, features, renewed))
        of_cells.append(list_alarms(site, group, in_place, of_cells=True))
        judged[group] = judge_group(site, group, features, renewed, partial(past, group))
    for group in set(site.plant.group_numbers if tagged else ()) - judged.keys():
        judged[group] = judge_group(site, group, None, renewed)
    named = pl.concat(of_cells)
    for group, extremes in read_groups(site, store, RACK_EXTREMES, recent[RACK_EXTREMES]):
        in_place = extremes.filter(~of_old_parts(group, extremes, renewed))
        unnamed = list_alarms(site, group, in_place, of_cells=True)
        alarms.append(unnamed.join(named, ["date", "rack_id", "alarm"], "anti"))
        spreads.append(judge_spreads(site, group, in_place))

    episodes = _recent_episodes(site, store, recent[RACK_EXTREMES], renewed)
    hazards = list_hazards(episodes)
    cells = pl.concat([CELLS.to_frame(), *(judged[group] for group in sorted(judged))])
    cells = rank_cells(with_hazards(cells, hazards), racks).join(
        pl.concat([RATIOS.to_frame(), *ratios]),
        ["rack_id", "module", "cell"],
        "left",
        maintain_order="left",
    )
    soh_pct = dict(racks.select("rack_id", "soh_pct").drop_nulls().rows())
    return {
        "cells": cells,
        "modules": rank_modules(roll_up_modules(cells), cells),
        "balance": balance_racks(site, cells, soh_pct),
        "alarms": pl.concat([named, *alarms]).sort("date", "asset_id", "alarm"),
        "thermal": with_extreme_heat(pl.concat(thermal), hazards, failed_probes(episodes)),
        "spread": pl.concat(spreads),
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
