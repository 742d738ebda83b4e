"""One-to-All on Dask, a task per group, month by month against a reference month."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from datetime import date
from functools import cache, partial
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import polars as pl

from models.indicators.one_to_all import FAMILIES, MIN_ROWS, PeerModel, fit_peer_model, group_totals
from models.series import Floats
from pipelines.assets import Asset
from pipelines.compute.cluster import run_tasks
from pipelines.health.model import Label
from pipelines.scope import Partition, Scope
from pipelines.site import Site
from pipelines.storage.store import Store, digest
from pipelines.storage.tables import PEER_MODELS, PEER_MONTHS, SEGMENTS
from pipelines.workdir import Workdir

SCHEMA = pl.Schema(
    {
        "period": pl.Date(),
        **dict.fromkeys(("rack_id", "group_id", "family"), pl.String()),
        "rows": pl.Int64(),
        **dict.fromkeys(
            ("elowv_pct", "eupv_pct", "elowv_change_pct", "below_band", "test_r2"), pl.Float64()
        ),
        "reference": pl.Boolean(),
    }
)

_KEPT = pl.Schema(SCHEMA | {"source": pl.String()})
_VERSION = 2
# The source has 139 to 343 rows a month. More cost time and add little.
_MAX_ROWS, _MAX_DAYS = 400, 8
_MIN_RACKS = 3


class _Month(NamedTuple):
    days: list[Partition]
    stamp: str


def one_to_all(
    site: Site, workdir: Workdir, labels: tuple[Label, ...], end: date | None
) -> pl.DataFrame:
    """Every group's table. A month is judged again only if its segments or the reference change."""
    store, due = workdir.store, []
    stamps = store.stamps(SEGMENTS, Scope(end=end))
    groups = [n for n in site.plant.group_numbers if len(site.plant.racks_of(n)) >= _MIN_RACKS]
    days_of = defaultdict(list)
    for partition in stamps:
        days_of[partition.group].append(partition)
    for group in groups:
        months = {}
        for month, found in groupby(days_of[group], _month):
            days = list(found)
            days = days[:: -(-len(days) // _MAX_DAYS)]
            months[month] = _Month(days, digest(_VERSION, month, [stamps[day] for day in days]))
        own = (
            x for x in labels if x.racks[0].startswith(f"{Asset(group)}-") or x.asset_id == "plant"
        )
        tested = sorted({label.date.replace(day=1) for label in own})
        stamp = digest([month.stamp for month in months.values()], tested)
        if store.stamp(_name(group)) != stamp:
            due.append((group, months, tested, stamp))
    run_tasks(site, workdir, partial(_judge_group, store), due, "One-to-All")
    tables = (store.read(_name(group), SCHEMA.names()) for group in groups)
    return pl.concat([SCHEMA.to_frame(), *tables])


def group_scores(table: pl.DataFrame) -> pl.DataFrame:
    """`one_to_all_score`, 0 to 100, of each group with a period after its reference."""
    latest = table.filter(
        pl.col("period") == pl.col("period").max().over("group_id"), ~pl.col("reference")
    )
    means = latest.group_by("group_id").agg(
        pl.col("elowv_change_pct").filter(family=name).mean().alias(name) for name in FAMILIES
    )
    totals = group_totals(means.select(FAMILIES).to_numpy()) if len(means) else np.zeros(0)
    return means.select("group_id", one_to_all_score=pl.Series(totals).round(1))


def _month(partition: Partition) -> date:
    return partition.day.replace(day=1)


def _name(group: int) -> str:
    return f"{PEER_MONTHS}/{Asset(group)}"


def _judge_group(store: Store, job: tuple[int, dict[date, _Month], list[date], str]) -> None:
    group, months, tested, stamp = job

    @cache
    def frame_of(month: date) -> pl.DataFrame:
        days = (store.read(day.table(SEGMENTS)) for day in months[month].days)
        return pl.concat(days, how="diagonal").drop("start_s", "duration_s").fill_nan(None)

    parts = [_KEPT.to_frame()]
    # The month of the first test that has enough data; failing that, the first month that has.
    for reference in [*(month for month in tested if month in months), *months]:
        frame = frame_of(reference)
        racks = sorted(rack for rack in frame.columns if frame[rack].count() > 0.5 * len(frame))
        if len(racks) >= _MIN_RACKS and len(frame.drop_nulls(racks)) >= MIN_ROWS:
            # Until there is a later month, the models would have nothing to judge.
            if reference < max(months):
                parts += _against_reference(store, group, racks, months, frame_of, reference)
            break
    family = pl.col("family").cast(pl.Enum(FAMILIES))
    store.write(_name(group), pl.concat(parts).sort("rack_id", family, "period"), stamp)


def _against_reference(
    store: Store,
    group: int,
    racks: list[str],
    months: dict[date, _Month],
    frame_of: Callable[[date], pl.DataFrame],
    reference: date,
) -> Iterator[pl.DataFrame]:
    first, source = _matrix(frame_of(reference), racks)[0], months[reference].stamp
    models = _peer_models(store, group, first, source)
    old = store.read_if_present(_name(group))
    kept = old.partition_by("source", as_dict=True) if old is not None and "source" in old else {}
    for month in (month for month in months if month >= reference):
        if (key := (digest(source, months[month].stamp),)) in kept:
            yield kept[key]
            continue
        table, absent = _matrix(frame_of(month), racks)
        rows = []
        for model, usual_pct in models if len(table) >= MIN_ROWS // 2 else ():
            if model.column not in absent:
                seen = model.judge(table)
                about = month, racks[model.column], str(Asset(group)), model.family, len(table)
                figures = seen.elowv_pct, seen.eupv_pct, seen.elowv_pct - usual_pct
                rest = seen.below_band, model.test_r2, month == reference
                rows.append((*about, *figures, *rest, *key))
        judged = pl.DataFrame(rows, schema=_KEPT, orient="row")
        yield judged.with_columns(pl.col(pl.Float64).round_sig_figs(4))


def _peer_models(
    store: Store, group: int, table: Floats, stamp: str
) -> list[tuple[PeerModel, float]]:
    """Each rack's models, with their ELowV on the reference month. They are fitted once."""
    name = f"{PEER_MODELS}/{Asset(group)}"
    if store.stamp(name) != stamp:
        places = product(range(table.shape[1]), FAMILIES)
        fitted = [fit_peer_model(table, *place, np.random.default_rng(0)) for place in places]
        rows = [
            vars(m) | {"weights": m.weights.tolist(), "usual_pct": m.judge(table).elowv_pct}
            for m in fitted
        ]
        store.write(name, pl.DataFrame(rows), stamp)
    stored = store.read(name)
    weights = (series.to_numpy() for series in stored["weights"])
    others = stored.select("column", "family", "band", "test_r2", "usual_pct").rows()
    return [
        (PeerModel(column, family, numbers, band, r2), usual_pct)
        for numbers, (column, family, band, r2, usual_pct) in zip(weights, others, strict=True)
    ]


def _matrix(frame: pl.DataFrame, racks: list[str]) -> tuple[Floats, list[int]]:
    """Complete rows in mV/(s A). A rack absent all month stands in as the mean of the others."""
    present = [rack for rack in racks if rack in frame and frame[rack].count() > 0.5 * len(frame)]
    absent = [n for n, rack in enumerate(racks) if rack not in present]
    if len(present) < _MIN_RACKS:
        return np.zeros((0, len(racks))), absent
    frame = frame.drop_nulls(present)
    frame = frame.with_columns(pl.mean_horizontal(present).alias(racks[n]) for n in absent)
    table = 1000 * frame.select(racks).to_numpy().astype(float)
    return table[:: max(1, -(-len(table) // _MAX_ROWS))], absent
