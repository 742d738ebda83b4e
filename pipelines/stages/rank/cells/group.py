"""One group's rows of the result tables, from its recent days."""

from collections.abc import Mapping, Sequence
from datetime import date
from functools import partial
from typing import NamedTuple

import polars as pl

from pipelines.assets import Asset
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.stages.rank.cells.alarms import ALARMS, list_alarms
from pipelines.stages.rank.cells.dsrv_ratio import RATIOS, dsrv_ratios
from pipelines.stages.rank.cells.recent import read_days
from pipelines.stages.rank.cells.results import CELLS, judge_group, of_old_parts
from pipelines.stages.rank.cells.spread import SPREAD, judge_spreads
from pipelines.stages.rank.cells.thermal import THERMAL, judge_temperatures
from pipelines.storage.store import Store
from pipelines.storage.tables import CELL_FEATURES, RACK_EXTREMES, RACK_WATCH, Table

Days = Mapping[int, Sequence[Partition]]
"""By group."""


class GroupTables(NamedTuple):
    cells: pl.DataFrame
    ratios: pl.DataFrame
    alarms: pl.DataFrame
    thermal: pl.DataFrame
    spread: pl.DataFrame


def group_tables(
    site: Site,
    store: Store,
    recent: Mapping[Table, Days],
    longer: Days,
    renewed: Sequence[tuple[Asset, date]],
    group: int,
) -> GroupTables:
    """`longer` are the days of cell features through which a cell that lies apart is followed."""

    def in_place(daily: pl.DataFrame) -> pl.DataFrame:
        """The alarm of a part that is gone would send a crew again."""
        return daily.filter(~of_old_parts(group, daily, renewed))

    cells, ratios, named, thermal, spread = (
        schema.to_frame() for schema in (CELLS, RATIOS, ALARMS, THERMAL, SPREAD)
    )
    tagged, alarms = bool(site.historian.tags.cell_voltage_v), []
    if tagged and (days := recent[CELL_FEATURES].get(group)):
        features = read_days(site, store, CELL_FEATURES, days)
        past = partial(read_days, site, store, CELL_FEATURES, longer[group])
        cells = judge_group(site, group, features, renewed, past)
        ratios = dsrv_ratios(store, days, renewed)
        named = list_alarms(site, group, in_place(features), of_cells=True)
    elif tagged:
        cells = judge_group(site, group, None, renewed)
    if days := recent[RACK_WATCH].get(group):
        watch = read_days(site, store, RACK_WATCH, days)
        alarms.append(list_alarms(site, group, watch, of_cells=False))
        thermal = judge_temperatures(site, group, watch)
    if days := recent[RACK_EXTREMES].get(group):
        extremes = in_place(read_days(site, store, RACK_EXTREMES, days))
        unnamed = list_alarms(site, group, extremes, of_cells=True)
        alarms.append(unnamed.join(named, ["date", "rack_id", "alarm"], "anti"))
        spread = judge_spreads(site, group, extremes)
    return GroupTables(cells, ratios, pl.concat([named, *alarms]), thermal, spread)
