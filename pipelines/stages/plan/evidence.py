"""The stored results that the rules read."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import polars as pl

from pipelines.assets import Asset
from pipelines.errors import InputError
from pipelines.records import Record, load_record
from pipelines.records.files import Event
from pipelines.records.merged import Refused
from pipelines.site import Site
from pipelines.stages.plan.task import Task, lineage, rack_of
from pipelines.storage.tables import FINDINGS
from pipelines.workdir import Workdir

_TABLES: tuple[str, ...] = ("racks", "groups", "plant", "group_tests", "coverage")
_TABLES += ("hazards", "cells", "balance", "spread", "alarms", "thermal")
_BACKDATED = timedelta(30)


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
    refused: Sequence[Refused] = ()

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
    def _record(self) -> Record:
        return Record(self.events)

    @cached_property
    def _tests(self) -> dict[str, list[Row]]:
        tests: dict[str, list[Row]] = {}
        for test in sorted(self.rows("group_tests"), key=lambda test: test["date"]):
            name = test["asset_id"]
            if not self.replaced_since(name, test["date"]):
                tests.setdefault(name, []).append(test)
        return tests

    @cached_property
    def _sizes(self) -> Counter[str]:
        """The number of racks in each rack, each group and the plant."""
        return Counter(holder for name in self.racks for holder in lineage(name))

    def tests_of(self, asset_id: str) -> list[Row]:
        """The tests by date that metered this asset, as it is now, and nothing else."""
        size = self._sizes[asset_id]
        same = [name for name in lineage(asset_id) if name == asset_id or self._sizes[name] == size]
        tests = (test for name in same for test in self._tests.get(name, ()))
        kept = (test for test in tests if not self.replaced_since(asset_id, test["date"]))
        return sorted(kept, key=lambda test: test["date"])

    def last_result(self, asset_id: str) -> date | None:
        """The day of the asset's last usable test. Tests of all a group's racks are one of it."""
        days = [test["date"] for test in self.tests_of(asset_id)[-1:]]
        if not rack_of(asset_id):
            racks = [self._tests.get(name) for name in self.racks if asset_id in lineage(name)]
            days += (
                [min(tests[-1]["date"] for tests in racks if tests)] if racks and all(racks) else []
            )
        return max(days, default=None)

    def measured_soh(self, rack_id: str) -> float | None:
        """What the last test of this rack alone gave."""
        return next((test["soh_pct"] for test in self.tests_of(rack_id)[-1:]), None)

    def answers(self, task: Task) -> bool:
        """Whether a test has come that the task did not know of, and is not long before it."""
        tested = self.last_result(task.asset_id) or date.min
        return tested > (task.known_test or date.min) and tested >= task.opened_on - _BACKDATED

    def is_renewed(self, task: Task) -> bool:
        """Whether the part that a task is about has been replaced."""
        installed = self.installed_on(task.asset_id) or date.min
        return installed > task.part_since if task.part_since else installed >= task.opened_on

    def is_offline(self, asset_id: str, day: date) -> bool:
        return self._record.is_offline(Asset.parse(asset_id), day)

    def back_on(self, asset_id: str) -> date | None:
        return self._record.back_on(Asset.parse(asset_id), self.as_of)

    def installed_on(self, asset_id: str) -> date | None:
        """When this part, or one that holds it, was last replaced."""
        if not rack_of(asset_id):
            return None
        return self._record.installed_on(Asset.parse(asset_id), self._latest)

    @cached_property
    def _latest(self) -> date:
        """A test can be later than the data, and then so can the rack that it metered."""
        return max([self.as_of, *(test["date"] for test in self.rows("group_tests"))])

    def replaced_since(self, asset_id: str, day: date) -> bool:
        return day < (self.installed_on(asset_id) or day)

    def seen_on(self, asset_id: str, finding: str) -> date | None:
        """The last day of data that could have shown this finding on this asset, if any."""
        if finding in _OF_CELLS:
            judged = self._cells_compared if finding in _BY_PEERS else self.cells_judged
            return judged.get(asset_id)
        table, column = _SEEN_IN.get(finding, ("racks", "as_of"))
        if table == "racks" and not rack_of(asset_id) and finding not in _SEEN_IN:
            return self.as_of
        if (days := self._last_days.get((table, column))) is None:
            days = self._last_days[table, column] = self._seen(table, column)
        holder = rack_of(asset_id) or asset_id
        return max((day for rack, day in days.items() if holder in lineage(rack)), default=None)

    @cached_property
    def _last_days(self) -> dict[tuple[str, str], dict[str, date]]:
        """What `_seen` has found. Each open task asks, and coverage has the whole history."""
        return {}

    def _seen(self, name: str, column: str) -> dict[str, date]:
        table = self.tables.get(name)
        if table is None or column not in table.columns:
            return {}
        known = table.fill_nan(None).drop_nulls(column)
        if name == "coverage":
            known = known.filter("valid").rename({"date": "as_of"})
        return dict(known.group_by("rack_id").agg(pl.max("as_of")).drop_nulls().rows())

    @cached_property
    def cells_judged(self) -> dict[str, date]:
        """The modules and racks that have fully judged cells, and as of when."""
        return self._with_cells(pl.col("status") == "ok")

    @cached_property
    def _cells_compared(self) -> dict[str, date]:
        gaps = pl.any_horizontal(pl.lit(False), pl.col("^rest_gap_mv$").is_not_null())
        return self._with_cells(gaps | (pl.col("status") == "ok"))

    def _with_cells(self, wanted: pl.Expr) -> dict[str, date]:
        cells = self.tables.get("cells")
        if cells is None or cells.is_empty():
            return {}
        judged = cells.filter(wanted)
        levels = (judged.group_by(key).agg(pl.max("as_of")) for key in ("module_id", "rack_id"))
        return {asset_id: day for level in levels for asset_id, day in level.iter_rows()}


_BY_PEERS = ("abnormal_voltage", "self_discharge")
_OF_CELLS = (*_BY_PEERS, "low_capacity", "high_resistance", "imbalance", "sensor")
# The table and column that must hold a value before a finding's absence means anything.
_SEEN_IN = {
    **dict.fromkeys(
        ("hot", "cold", "temperature_rise", "room_temperature", "probe_failed"),
        ("thermal", "mean_c"),
    ),
    **dict.fromkeys(
        ("end_of_life", "soh_in_doubt", "soh_unknown", "knee", "warranty"), ("racks", "soh_pct")
    ),
    **dict.fromkeys(("rack_over_voltage", "rack_under_voltage"), ("racks", "as_of")),
    "needs_full_charge": ("racks", "as_of"),
    "fast_fade": ("racks", "relative_fade_pct"),
    "rack_resistance": ("racks", "resistance_excess_pct"),
    "current_gain": ("racks", "current_gain_pct"),
    "current_offset": ("racks", "current_offset_a"),
    "cell_spread": ("spread", "spread_mv"),
    "idle": ("coverage", "offline_pct"),
}


def load_evidence(site: Site, workdir: Workdir, end: date | None = None) -> Evidence:
    store = workdir.store
    tables = {n: t for n in _TABLES if (t := store.read_if_present(f"results/{n}")) is not None}
    if "racks" not in tables:
        raise InputError(f"{workdir.root}: there is no ranking to plan from. Use `bess run`.")
    findings = [row for name in store.names(FINDINGS) for row in rows_of(store.read(name))]
    dated = [row["as_of"] for name in ("plant", "racks") for row in rows_of(tables.get(name))]
    dated += [row["date"] for row in rows_of(tables.get("hazards"))]
    days = [day for day in [*dated, *(row["as_of"] for row in findings)] if day]
    if not days:
        raise InputError(
            f"{site.file}: nothing can be planned, as no rack has a usable day. The reasons are "
            "shown by `bess status`."
        )
    record = load_record(site, workdir)
    refused = [one for one in record.refused if one.test.date <= (end or date.max)]
    return Evidence(max(days), tables, findings, record.events, refused)
