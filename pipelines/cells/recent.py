"""The recent days of a daily table, which are all that the findings read."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta

import polars as pl

from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.store import Store


def recent_partitions(
    site: Site, store: Store, dataset: str, end: date | None
) -> dict[int, list[Partition]]:
    """By group, its partitions within `cells.window_days` of its last one up to `end`."""
    groups = defaultdict(list)
    for partition in store.partitions(dataset, Scope(None, end, tuple(site.plant.group_numbers))):
        groups[partition.group].append(partition)
    window = timedelta(site.cells.window_days)
    return {
        group: [each for each in stored if stored[-1].day - each.day < window]
        for group, stored in sorted(groups.items())
    }


def read_groups(
    site: Site, store: Store, dataset: str, recent: dict[int, list[Partition]]
) -> Iterator[tuple[int, pl.DataFrame]]:
    """One group at a time, so that memory does not grow with the plant."""
    for group, partitions in recent.items():
        table = pl.concat([store.read(partition.table(dataset)) for partition in partitions])
        yield group, table.filter(pl.col("rack") <= site.plant.racks_per_group)
