"""The stored results that the rules read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import polars as pl

from pipelines.errors import InputError
from pipelines.planning.task import rack_of
from pipelines.reading.records import Event, read_events
from pipelines.site import Site
from pipelines.workdir import Workdir

_TABLES = ("racks", "groups", "plant", "group_tests", "cells", "balance", "alarms", "thermal")


class Row(dict[str, Any]):
    """A table's row. Not every method fills every column, so a missing one reads as None."""

    def __missing__(self, name: str) -> None:
        return None


def rows_of(table: pl.DataFrame | None) -> list[Row]:
    return [] if table is None else [Row(row) for row in table.fill_nan(None).iter_rows(named=True)]


@dataclass(frozen=True)
class Evidence:
    """All that is known on `as_of`. Any table but `racks` may be absent or empty."""

    as_of: date
    tables: Mapping[str, pl.DataFrame]
    findings: Sequence[Row] = ()
    events: Sequence[Event] = field(default_factory=tuple)

    def rows(self, name: str) -> list[Row]:
        return rows_of(self.tables.get(name))

    def by(self, name: str, column: str) -> dict[str, Row]:
        return {row[column]: row for row in self.rows(name)}

    @cached_property
    def racks(self) -> dict[str, Row]:
        return self.by("racks", "rack_id")

    @cached_property
    def flagged_cells(self) -> list[Row]:
        cells = self.tables.get("cells")
        if cells is None or cells.is_empty():
            return []
        return rows_of(cells.filter(pl.col("finding") != ""))

    @cached_property
    def last_tests(self) -> dict[str, date]:
        """The day of the last capacity test that metered each asset on its own."""
        tests = sorted(self.rows("group_tests"), key=lambda test: test["date"])
        return {test["asset_id"]: test["date"] for test in tests}

    def seen_on(self, asset_id: str, finding: str) -> date | None:
        """The last day of data that could have shown this finding on this asset."""
        rack_id = rack_of(asset_id)
        if rack_id not in self.racks:
            return self.as_of
        table = _SEEN_IN.get(finding)
        if table == "cells":
            return self._cells_judged.get(asset_id)
        row = self.by(table, "rack_id").get(rack_id) if table else self.racks[rack_id]
        if row is None or (finding in _NEEDS and row[_NEEDS[finding]] is None):
            return None
        seen: date | None = row["as_of"]
        return seen

    @cached_property
    def _cells_judged(self) -> dict[str, date]:
        cells = self.tables.get("cells")
        if cells is None or cells.is_empty():
            return {}
        judged = cells.filter(pl.col("status") == "ok")
        levels = (judged.group_by(key).agg(pl.max("as_of")) for key in ("module_id", "rack_id"))
        return {asset_id: day for level in levels for asset_id, day in level.iter_rows()}


_SEEN_IN = {
    **dict.fromkeys(
        ("low_capacity", "self_discharge", "high_resistance", "imbalance", "sensor"), "cells"
    ),
    **dict.fromkeys(("hot", "cold", "temperature_rise"), "thermal"),
}
_NEEDS = {"rack_resistance": "resistance_excess_pct", "end_of_life": "soh_pct"}


def load_evidence(site: Site, workdir: Workdir) -> Evidence:
    store = workdir.store
    tables = {n: t for n in _TABLES if (t := store.read_if_present(f"results/{n}")) is not None}
    if "racks" not in tables:
        raise InputError(f"{workdir.root}: there is no ranking to plan from. Use `bess run`.")
    findings = [row for name in store.names("findings") for row in rows_of(store.read(name))]
    dated = [row["as_of"] for name in ("plant", "racks") for row in rows_of(tables.get(name))]
    days = [day for day in [*dated, *(row["as_of"] for row in findings)] if day]
    if not days:
        raise InputError(
            f"{site.file}: nothing can be planned, as no rack has a usable day. The reasons are "
            "shown by `bess status`."
        )
    return Evidence(max(days), tables, findings, read_events(site))
