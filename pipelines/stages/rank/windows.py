"""Each rack's DSR windows by month. A month is summed up again only if one of its days changes."""

from collections import defaultdict
from dataclasses import replace
from itertools import groupby

import polars as pl

from pipelines.assets import Asset
from pipelines.scope import EVERYTHING, Outcome, Partition, Scope
from pipelines.site import Site
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import WINDOW_MONTHS, WINDOWS, Published
from pipelines.windows.daily import RATIOS, plant_windows
from pipelines.workdir import Workdir

MONTHLY = pl.Schema(
    {"month": str, "rack_id": str, "low_mv": int, "width_mv": int, "crossings": int}
    | dict.fromkeys(RATIOS, float)
    | {"days": int}
)
_VERSION = 1


def summarise_windows(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Write `results/dsr_windows`, up to `scope.end`."""
    store, racks = workdir.store, [str(rack) for rack in site.plant.racks]
    with workdir.locked(["results"]):
        history = Scope(None, scope.end, (*site.plant.group_numbers,))
        months = defaultdict(list)
        for (day, group), own in store.stamps(WINDOWS, history).items():
            months[day.replace(day=1), group].append((day.day, own))
        stamps = {
            Partition(*month): digest(_VERSION, month, days) for month, days in months.items()
        }
        stamp = digest(list(stamps.values()), racks)
        if store.stamp(Published.DSR_WINDOWS) == stamp:
            return Outcome(0, "up to date")
        stored = store.stamps(WINDOW_MONTHS, history)
        due = [month for month in stamps if stored.get(month) != stamps[month]]
        for first, some in groupby(due, lambda month: month.day):
            groups = {month.group: month for month in some}
            last = first.replace(day=max(months[month][-1][0] for month in groups.values()))
            summed = _sum_up(store, replace(history, start=first, end=last))
            for group, month in groups.items():
                table = summed.filter(pl.col("rack_id").str.starts_with(f"{Asset(group)}-"))
                store.write(month.table(WINDOW_MONTHS), table, stamps[month])
        table = pl.concat([MONTHLY.to_frame(), *_read_months(store, history, list(stamps))])
        store.write(Published.DSR_WINDOWS, table.filter(pl.col("rack_id").is_in(racks)), stamp)
    return Outcome(len(due) or 1, f"DSR windows of {len(due):,} group-months")


def _read_months(store: Store, history: Scope, months: list[Partition]) -> list[pl.DataFrame]:
    """Through the store's cache, unless it would give other months or another order."""
    is_whole = store.partitions(WINDOW_MONTHS, history) == months
    whole = store.read_dataset(WINDOW_MONTHS, history) if is_whole else None
    return [store.read(x.table(WINDOW_MONTHS)) for x in months] if whole is None else [whole]


def _sum_up(store: Store, month: Scope) -> pl.DataFrame:
    """Medians of the days, since one step of current can raise a day's DSRv a thousandfold."""
    daily = plant_windows(store, month).rename({"asset_id": "rack_id"})
    keys = ("rack_id", "width_mv", "low_mv")
    table = daily.group_by(keys).agg(pl.sum("crossings"), pl.median(*RATIOS), days=pl.len())
    table = table.with_columns(month=pl.lit(f"{month.start:%Y-%m}"))
    return table.select(MONTHLY.names()).cast(MONTHLY).sort(keys)
