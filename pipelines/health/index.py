"""From one source's daily readings to its smoothed course of ageing."""

import numpy as np
import polars as pl

from models.series import Ints
from models.soh import smoothing
from models.soh.fusion import SmoothedIndex
from models.soh.peers import step_at
from models.soh.spare_lithium import spared_pct
from models.soh.tracking import Readings
from models.soh.trust import electrode_trust
from pipelines.health.model import HealthModel, Source
from pipelines.health.sources import KINDS
from pipelines.health.timeline import against_peers, each_life


def read_index(model: HealthModel, source: Source, rows: pl.DataFrame) -> pl.DataFrame:
    """Each row's own `index` and `index_sd`, and the two modes of loss; NaN where unread."""
    columns = np.full((4, len(rows)), np.nan)
    if found := KINDS[source.kind].read(model, source, rows):
        figures = (found.value, found.sd, found.lithium, found.material)
        for column, values in zip(columns, figures, strict=True):
            column[found.usable] = values
    return pl.DataFrame(list(columns), ["index", "index_sd", "shift", "material"], orient="col")


def readings_of(rows: pl.DataFrame, index: pl.DataFrame) -> Readings:
    """The index as the smoother takes it. A new sensor continues where the old one ended."""
    value, day = index["index"].to_numpy().copy(), rows["day"].to_numpy()
    new_sensor = rows["sensor_replaced"].to_numpy()
    if new_sensor.any():
        lives = rows["life"].to_numpy()
        for when in np.unique(day[new_sensor]):
            swapped = np.isin(lives, lives[new_sensor & (day == when)])
            relative = against_peers(rows, value, among=~swapped)
            for life in (life for life in each_life(rows) if swapped[life.start]):
                own = relative[life] if np.isfinite(relative[life]).any() else value[life]
                value[life][day[life] >= when] -= step_at(day[life], own, when)
    # Fresh arrays, since Numba would compile again for Polars' read-only views.
    return Readings(
        life=rows["life"].to_numpy().copy(),
        day=day,
        value=value,
        sd=np.nan_to_num(index["index_sd"].to_numpy(), nan=1.0),
        temperature_c=rows["temperature_c"].to_numpy(),
        jump=rows["module_replaced"].to_numpy().copy(),
    )


def smooth_index(source: Source, rows: pl.DataFrame, index: pl.DataFrame) -> SmoothedIndex:
    """The index on every row, counted from the start of its life."""
    if source.spare:
        spared = spared_pct((index["index"] - index["material"]).to_numpy(), source.spare)
        index = index.with_columns(pl.col("index") - spared)
    readings, age, original = readings_of(rows, index), age_days(rows), ~rows["replaced"].to_numpy()
    seen = np.isfinite(readings.value)
    trust = KINDS[source.kind].trust(source)
    if source.spare is not None:
        trust = electrode_trust(smoothing.usual_sd(readings), source.spare)
    follow = smoothing.track_among_peers if source.kind == "electrode" else smoothing.track_from_new
    smooth, blind_sd = follow(readings, source.noise, age, original)
    if source.under_load and seen.any():
        ageing, sd = smoothing.count_past_break_in(smooth, readings.life, seen)
    else:
        ageing, sd = smoothing.count_from_start(smooth, readings.life)
    return SmoothedIndex(ageing, sd, blind_sd, seen, trust)


def age_days(rows: pl.DataFrame) -> Ints:
    """The days since the start of each row's life."""
    return (rows["date"] - rows["start"]).dt.total_days().to_numpy()
