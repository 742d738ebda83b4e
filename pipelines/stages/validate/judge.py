"""From stored samples to rows of the `quality` dataset."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import polars as pl

from pipelines.assets import Asset
from pipelines.compute.aside import ASIDE
from pipelines.compute.progress import waiting
from pipelines.samples.channels import Channels, without_cells
from pipelines.samples.racks import limits_of, read_rack_tags
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.stages.validate.expectations import Summaries, find_causes
from pipelines.stages.validate.reasons import reason
from pipelines.storage.store import digest
from pipelines.workdir import Workdir
from validation.rack_day import Summary, screen_group
from validation.signals import RackTags
from validation.suite import Rule, Thresholds, rules

_SCREENS_VERSION = 2
_TYPES: dict[object, Any] = {int: pl.Int64, bool: pl.Boolean}
_SUMMARY = {"date": pl.Date, "rack_id": pl.String, "group": pl.Int64, "rack": pl.Int64} | {
    field.name: _TYPES.get(field.type, pl.Float64) for field in fields(Summary)
}
SCHEMA = pl.Schema(_SUMMARY | {"cause": pl.String, "valid": pl.Boolean, "reason": pl.String})


def settings_stamp(site: Site) -> str:
    """A digest of all the settings that bear on what the screens let through."""
    historian = site.historian
    return digest(
        _SCREENS_VERSION,
        site.cell.model_dump(),
        [site.plant.racks_per_group, site.plant.cells_per_rack],
        {number: group.racks for number, group in site.plant.group.items()},
        site.validation.model_dump(exclude={"min_valid_racks_pct", "recent_days"}),
        historian.units.model_dump(exclude={"cell_voltage_v"}),
        sorted(historian.tags.model_dump(exclude_none=True, exclude={"cell_voltage_v"})),
        [historian.charge_current, sorted(historian.step)],
    )


def summarise(site: Site, workdir: Workdir, partition: Partition) -> list[dict[str, Any]]:
    """Screen one stored partition; a row for each of its racks."""
    return summarise_tags(site, partition, read_rack_tags(site, workdir, partition))


def summarise_tags(
    site: Site, partition: Partition, racks: Mapping[int, RackTags]
) -> list[dict[str, Any]]:
    day, group = partition
    return [
        {"date": day, "rack_id": str(Asset(group, rack)), "group": group, "rack": rack}
        | vars(screened.summary)
        for rack, screened in screen_group(racks, limits_of(site)).items()
    ]


def for_expectations(site: Site, rows: pl.DataFrame) -> tuple[list[Rule], Summaries]:
    """The site's rules, and what they judge."""
    settings = site.validation.model_dump(include=set(Thresholds.__dataclass_fields__))
    site_rules = rules(limits_of(site), Thresholds(**settings))
    numbers = pl.col([rule.column for rule in site_rules]).cast(pl.Float64)
    table = rows.select(pl.col("date").cast(pl.String), "rack_id", numbers)
    return site_rules, {column.name: column.to_numpy() for column in table}


def judge(site: Site, summaries: Iterable[dict[str, Any]]) -> pl.DataFrame:
    """The summaries, with `valid`, `cause` and `reason` added."""
    rows = pl.DataFrame(list(summaries), schema=pl.Schema(_SUMMARY))
    with waiting("Great Expectations", 3):
        causes = ASIDE.do(partial(find_causes, *for_expectations(site, rows)))
    rows = rows.with_columns(cause=pl.Series(causes, dtype=pl.String))
    channels = Channels(without_cells(site))
    reasons = [reason(channels, row) for row in rows.iter_rows(named=True)]
    return rows.with_columns(
        valid=pl.col("cause") == "", reason=pl.Series(reasons, dtype=pl.String)
    )
