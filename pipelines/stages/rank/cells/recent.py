"""The recent days of a daily table, which are all that the findings read."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np
import polars as pl

from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.storage.store import Store


def recent_partitions(
    site: Site, store: Store, dataset: str, end: date | None, days: int
) -> dict[int, list[Partition]]:
    """By group, its partitions within `days` of its last one up to `end`."""
    groups = defaultdict(list)
    for partition in store.partitions(dataset, Scope(None, end, tuple(site.plant.group_numbers))):
        groups[partition.group].append(partition)
    window = timedelta(days)
    return {
        group: [each for each in stored if stored[-1].day - each.day < window]
        for group, stored in sorted(groups.items())
    }


def read_days(site: Site, store: Store, dataset: str, days: Sequence[Partition]) -> pl.DataFrame:
    """Some days of one group, so that memory does not grow with the plant."""
    # A day that was pruned under an earlier release lacks the newer columns.
    table = pl.concat([store.read(day.table(dataset)) for day in days], how="diagonal")
    return table.filter(pl.col("rack") <= len(site.plant.racks_of(days[0].group)))


def by_day_and_rack(
    daily: pl.DataFrame, columns: list[str], count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The last `count` days that have the first column, their racks, and values by both."""
    daily = daily.filter(pl.col(columns[0]).is_not_nan())
    daily = daily.filter(pl.col("date").rank("dense", descending=True) <= count)
    days, day = np.unique(daily["date"].to_numpy(), return_inverse=True)
    racks, rack = np.unique(daily["rack"].to_numpy(), return_inverse=True)
    values = np.full((len(columns), len(days), len(racks)), np.nan)
    values[:, day, rack] = daily.select(columns).to_numpy().T
    return days, racks, values
