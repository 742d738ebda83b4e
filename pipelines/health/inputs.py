"""What the model is fitted to and scored on: curves, capacity tests and repairs."""

from collections.abc import Iterable, Sequence
from datetime import date

import polars as pl

from pipelines.assets import Asset
from pipelines.health.model import Change, Label
from pipelines.records import Record, load_record
from pipelines.records.files import CapacityTest, Event
from pipelines.scope import EVERYTHING, Partition, Scope
from pipelines.site import Site
from pipelines.stages.indicators.curves import SCHEMA, with_all_columns
from pipelines.storage.tables import CURVES, QUALITY
from pipelines.workdir import Workdir

NONE_SET_ASIDE = pl.DataFrame(schema={"date": pl.Date, "rack_id": pl.String, "cause": pl.String})


def load_curves(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> pl.DataFrame:
    """Every valid rack-day up to `scope.end`."""
    stored = workdir.store.read_dataset(CURVES, Scope(end=scope.end))
    if stored is None:
        return SCHEMA.to_frame()
    return with_all_columns(_of_this_plant(site, stored))


def load_set_aside(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> pl.DataFrame:
    """`date`, `rack_id` and `cause` of every rack-day up to `scope.end` that failed validation."""
    # The store has whole copies of these already, from the report on coverage.
    stored = workdir.store.read_dataset(QUALITY, Scope(end=scope.end))
    if stored is None:
        return NONE_SET_ASIDE
    return _of_this_plant(site, stored[NONE_SET_ASIDE.columns].filter(pl.col("cause") != ""))


def _of_this_plant(site: Site, table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("rack_id").is_in([str(rack) for rack in site.plant.racks]))


def curve_stamps(workdir: Workdir, scope: Scope) -> dict[Partition, str | None]:
    return workdir.store.stamps(CURVES, Scope(end=scope.end))


def load_events(site: Site, workdir: Workdir) -> list[Event]:
    """The events file, and the repairs that completed tasks record."""
    return list(load_record(site, workdir).events)


def load_labels(
    site: Site, workdir: Workdir, events: Sequence[Event], end: date | None
) -> tuple[tuple[Label, ...], list[str]]:
    """The plausible tests up to `end`, and warnings about the others."""
    return _labels_in(load_record(site, workdir), site, workdir, events, end)


def load_events_and_labels(
    site: Site, workdir: Workdir, end: date | None
) -> tuple[list[Event], tuple[Label, ...], list[str]]:
    """Both of the above, from one reading of the record."""
    record = load_record(site, workdir)
    return list(record.events), *_labels_in(record, site, workdir, record.events, end)


def _labels_in(
    record: Record, site: Site, workdir: Workdir, events: Sequence[Event], end: date | None
) -> tuple[tuple[Label, ...], list[str]]:
    tests = [test for test in record.tests if test.date <= (end or date.max)]
    labels = to_labels(site, tests, [*events, *_seen_offline(workdir, tests)])
    return labels, list(record.warnings)


def to_labels(
    site: Site, tests: Iterable[CapacityTest], events: Sequence[Event]
) -> tuple[Label, ...]:
    labels, record = [], Record(events)
    for test in tests:
        racks = test.racks(site)
        alone = len(racks) == 1 and not test.offline
        since = record.installed_on(racks[0], test.date) if alone else None
        # A rack tested on its own is offline to its group, but it did take part.
        racks = [rack for rack in racks if not record.is_offline(rack, test.date)] or racks
        to_kwh = site.rack_nominal_kwh / site.cell.capacity_ah if test.unit == "Ah" else 1.0
        labels.append(
            Label(
                date=test.date,
                asset_id=str(Asset(test.group, test.rack)) if test.group else "plant",
                racks=tuple(map(str, racks)),
                value=test.value,
                unit=test.unit,
                rack_kwh=test.value * to_kwh / len(racks),
                since=since,
            )
        )
    return tuple(sorted(labels, key=lambda label: (label.date, label.asset_id, label.value)))


def to_changes(site: Site, events: Iterable[Event]) -> tuple[Change, ...]:
    found = {
        (event.date, str(rack), event.event)
        for event in events
        if event.event != "offline"
        and not (event.event == "sensor_replaced" and event.asset.module)
        for rack in _racks_of(site, event.asset)
    }
    return tuple(Change(date=day, rack_id=rack, event=event) for day, rack, event in sorted(found))


def _racks_of(site: Site, asset: Asset) -> list[Asset]:
    numbers = [asset.rack] if asset.rack else site.plant.racks_of(asset.group)
    return [Asset(asset.group, number) for number in numbers]


def _seen_offline(workdir: Workdir, tests: Iterable[CapacityTest]) -> list[Event]:
    """Racks that the historian shows idle beside their group on the day of a test."""
    days = sorted({test.date for test in tests})
    tables = (workdir.store.read_dataset(QUALITY, Scope(day, day)) for day in days)
    return [
        Event(day, Asset.parse(rack_id), "offline", end=day)
        for table in tables
        if table is not None
        for day, rack_id, offline_pct in table["date", "rack_id", "offline_pct"].rows()
        if offline_pct > 90
    ]
