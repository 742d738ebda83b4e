"""Each rack's days in order, split into lives and corrected for its current sensor.

A life is one rack between two replacements. Besides its days with data, it has a row for its
start and for each of its tests, so that the index is estimated there too.
"""

from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import polars as pl

from models.series import Bools, Floats
from models.soh.peers import MIN_PEERS, gain_factors
from pipelines.health.model import Change, Label

# A fit did not describe the rack if it misses by this many times what is usual at its site and on
# its day. No sensor is expected to do better than its resolution of a millivolt.
_ODD_RATIO, _RESOLUTION_V = 3.0, 0.001


def build_timeline(
    curves: pl.DataFrame,
    commissioned: date,
    labels: Iterable[Label],
    changes: Iterable[Change],
    groups_commissioned: Mapping[int, date] | None = None,
) -> pl.DataFrame:
    """The curves' columns, with life, group, day, has_data, start, replaced, gain and repairs."""
    keys = {"rack_id": pl.String, "date": pl.Date}

    def days(rows: Iterable[tuple[str, date]]) -> pl.DataFrame:
        return pl.DataFrame(list(rows), schema=keys, orient="row")

    changes = list(changes)
    tested = days((rack, label.date) for label in labels for rack in label.racks)
    known = pl.concat([curves.select(*keys), tested])
    group = pl.col("rack_id").str.extract(r"G(\d+)").cast(pl.Int64)
    new = pl.lit(commissioned)
    if groups_commissioned:
        new = group.replace_strict(groups_commissioned, default=commissioned, return_dtype=pl.Date)
    first = known.group_by("rack_id").agg(pl.col("date").min())
    first = first.with_columns(date=pl.min_horizontal("date", new))
    replaced = days((c.rack_id, c.date) for c in changes if c.event == "rack_replaced")
    starts = (
        pl.concat([first.with_columns(replaced=False), replaced.with_columns(replaced=True)])
        .join(first, on="rack_id", how="semi")
        .sort(*keys, "replaced")
        .unique(list(keys), keep="first", maintain_order=True)
        .with_row_index("life")
        .with_columns(pl.col("life").cast(pl.Int64), start="date")
    )
    rows = (
        pl.concat([known, starts.select(*keys)])
        .unique()
        .sort("date")
        .join_asof(starts.sort("date"), on="date", by="rack_id", check_sortedness=False)
        .join(curves.select(*keys).with_row_index("curve"), on=list(keys), how="left")
        .sort("life", "date")
    )
    curve, arrays = rows.drop_in_place("curve"), pl.selectors.array()
    rows = rows.hstack(curves.drop(*keys, arrays).select(pl.all().gather(curve))).with_columns(
        pl.col(pl.Float64).fill_null(np.nan),
        has_data=curve.is_not_null(),
        day=pl.col("date").cast(pl.Int64),
        group=starts.select(group).to_series().gather(rows["life"]),
    )
    for event in ("sensor_replaced", "module_replaced"):
        flags = np.zeros(len(rows), dtype=bool)
        for change in (c for c in changes if c.event == event):
            since = (rows["rack_id"] == change.rack_id) & (rows["date"] >= change.date)
            flags[since.arg_true()[:1].to_numpy()] = True
        rows = rows.with_columns(pl.Series(event, flags))
    # The arrays are most of the bytes, so they are moved only once, and beside the rest.
    with ThreadPoolExecutor(1) as pool:
        moved = pool.submit(curves.select, arrays.as_expr().gather(curve))
        return _correct_gain(_without_poor_fits(rows)).hstack(moved.result())


def each_life(rows: pl.DataFrame) -> Iterator[slice]:
    ends = np.cumsum(rows["life"].rle().struct.field("len").to_numpy()).tolist()
    return map(slice, [0, *ends], ends)


def against_peers(rows: pl.DataFrame, values: Floats, among: Bools | bool = True) -> Floats:
    """Values less the day's median in the group or, in small groups, the plant. NaN if alone.

    Only the rows in `among` count as peers.
    """
    value = pl.col("peer")
    group, plant = ["group", "day"], ["day"]
    peers = (
        pl.when(value.count().over(group) >= MIN_PEERS)
        .then(value.median().over(group))
        .when(value.count().over(plant) >= MIN_PEERS)
        .then(value.median().over(plant))
    )
    table = rows.select("group", "day", peer=np.where(among, values, np.nan)).fill_nan(None)
    return values - table.select(peers).to_series().to_numpy()


def _without_poor_fits(rows: pl.DataFrame) -> pl.DataFrame:
    """Blank the odd fits, and mark them in `poor_fit`. The others are weighed by their misfit."""
    rms = pl.col("rms_v").fill_nan(None)
    peers = pl.when(rms.count().over("day") >= MIN_PEERS).then(rms.median().over("day"))
    poor = (rms > _ODD_RATIO * pl.max_horizontal(peers, rms.median(), _RESOLUTION_V)).fill_null(
        False
    )
    fitted = pl.col("rms_v", "span", "resistance_ohm", "offset_a", "swing", "depth")
    return rows.with_columns(pl.when(~poor).then(fitted).otherwise(np.nan), poor_fit=poor)


def _correct_gain(rows: pl.DataFrame) -> pl.DataFrame:
    """Undo abrupt changes of a sensor's gain, which would otherwise read as capacity."""
    day, new_sensor = rows["day"].to_numpy(), rows["sensor_replaced"].to_numpy()
    # Only racks on one bus see the same voltage, so only they can be compared in this way.
    parallel = rows.select(pl.col("swing").is_finite().sum().over("group", "day") >= MIN_PEERS)
    resistance = rows["resistance_ohm"].to_numpy()
    share = against_peers(rows, np.log(rows["swing"].to_numpy()))
    share = np.where(parallel.to_series().to_numpy(), share, np.nan)
    conductance = -against_peers(rows, np.log(np.where(resistance > 0, resistance, np.nan)))
    gain = np.ones(len(rows))
    for life in each_life(rows):
        gain[life] = gain_factors(day[life], share[life], conductance[life], new_sensor[life])
    factor = pl.Series(gain)
    return rows.with_columns(
        pl.col("span", "steady_span", "steady_c_rate", "depth", "depth_c_rate") / factor,
        pl.col("soc_capacity") / factor,
        pl.col("resistance_ohm") * factor,
        gain_pct=100 * (factor - 1),
        share_pct=pl.Series(100 * np.exp(share)) / factor,
    )
