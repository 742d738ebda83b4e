"""The stored fits: a reference for each life of each string, and a fit for each day."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import polars as pl

from models.lead_acid.copetti import NAMES
from models.lead_acid.daily import DayFit, fit_day, fit_reference
from models.lead_acid.log import Log
from models.series import Floats
from pipelines.assets import Asset
from pipelines.compute.cluster import run_tasks
from pipelines.methods.lead_acid.summaries import string_of
from pipelines.methods.results import installed_on
from pipelines.methods.soc.plant_model import reported_soc, soc_tags
from pipelines.samples.racks import read_valid_racks
from pipelines.scope import Partition
from pipelines.site import Site
from pipelines.storage.store import digest
from pipelines.storage.tables import LEAD_ACID_FITS, LEAD_ACID_REFERENCES
from pipelines.workdir import Workdir

_VERSION = 1


@dataclass(frozen=True)
class Life:
    """A string between replacements, with the days on which it was discharged enough to fit."""

    rack: Asset
    days: tuple[date, ...]
    original: bool
    current: bool
    stamp: str
    """Of its reference."""

    @property
    def reference_table(self) -> str:
        return f"{LEAD_ACID_REFERENCES}/{self.rack}/{self.days[0]}"


def lives(
    site: Site,
    summaries: pl.DataFrame,
    stamps: dict[Partition, str],
    replaced: list[tuple[date, Asset]],
) -> list[Life]:
    settings, last_day = site.lead_acid, max((p.day for p in stamps), default=date.min)
    usable = summaries.filter(
        "informative", pl.col("date") >= (settings.reference_from or date.min)
    )
    days: dict[tuple[Asset, date | None], list[date]] = defaultdict(list)
    for day, name in usable.select("date", "rack_id").rows():
        rack = Asset.parse(name)
        days[rack, installed_on(replaced, rack, day)].append(day)
    tag = settings.use_charger_soc and site.historian.tags.rack_soc_pct
    common = digest(_VERSION, string_of(site), settings.method, tag)
    found = []
    for (rack, installed), own in days.items():
        sources = [stamps[Partition(day, rack.group)] for day in own[: settings.reference_days]]
        current = installed == installed_on(replaced, rack, last_day)
        found.append(
            Life(rack, tuple(own), not installed, current, digest(common, own[0], sources))
        )
    return found


def load_references(site: Site, workdir: Workdir, ready: list[Life]) -> dict[Life, Floats]:
    store = workdir.store
    due = [life for life in ready if store.stamp(life.reference_table) != life.stamp]
    run_tasks(site, workdir, partial(_fit_reference, site, workdir), due, "Reference fits")
    return {life: np.array(store.read(life.reference_table).row(0)) for life in ready}


def load_day_fits(
    site: Site, workdir: Workdir, references: dict[Life, Floats], stamps: dict[Partition, str]
) -> dict[tuple[date, Asset], DayFit]:
    store = workdir.store
    wanted: dict[Partition, dict[int, list[float]]] = defaultdict(dict)
    for life, reference in references.items():
        for day in life.days:
            wanted[Partition(day, life.rack.group)][life.rack.rack or 0] = reference.tolist()
    jobs = [(p, racks, digest(_VERSION, stamps[p], racks)) for p, racks in sorted(wanted.items())]
    due = [job for job in jobs if store.stamp(job[0].table(LEAD_ACID_FITS)) != job[2]]
    run_tasks(site, workdir, partial(_fit_days, site, workdir), due, "Daily fits")
    fits = {}
    for partition in wanted:
        for row in store.read(partition.table(LEAD_ACID_FITS)).iter_rows(named=True):
            key = partition.day, Asset(partition.group, row.pop("rack"))
            fits[key] = DayFit(np.array(row.pop("parameters")), **row)
    return fits


def _logs(
    site: Site, workdir: Workdir, partition: Partition, numbers: Iterable[int]
) -> dict[int, Log]:
    racks, logs = read_valid_racks(site, workdir, partition), {}
    tags = soc_tags(site, workdir, partition) if site.lead_acid.use_charger_soc else {}
    for number in numbers:
        soc = reported_soc(tags.get(number), racks[number].time_s)
        # A frozen tag would read as an endless capacity.
        moving = np.isfinite(soc).any() and np.nanmax(soc) - np.nanmin(soc) > 0.01
        logs[number] = Log.of(racks[number], site.plant.cells_per_rack, soc if moving else None)
    return logs


def _fit_reference(site: Site, workdir: Workdir, life: Life) -> None:
    group, number, settings = life.rack.group, life.rack.rack or 0, site.lead_acid
    days = [
        _logs(site, workdir, Partition(day, group), [number])[number].thinned(160)
        for day in life.days[: settings.reference_days]
    ]
    rng = np.random.default_rng([group, number])
    parameters = fit_reference(days, string_of(site), settings.method, rng)
    workdir.store.write(life.reference_table, pl.DataFrame(parameters[None], NAMES), life.stamp)


def _fit_days(
    site: Site, workdir: Workdir, job: tuple[Partition, dict[int, list[float]], str]
) -> None:
    partition, references, stamp = job
    rows = []
    for number, log in _logs(site, workdir, partition, references).items():
        rng = np.random.default_rng([partition.day.toordinal(), partition.group, number])
        fit = fit_day(
            log, string_of(site), np.array(references[number]), site.lead_acid.method, rng
        )
        rows.append(vars(fit) | {"rack": number, "parameters": fit.parameters.tolist()})
    workdir.store.write(partition.table(LEAD_ACID_FITS), pl.DataFrame(rows), stamp)
