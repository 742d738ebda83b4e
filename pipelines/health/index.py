"""The ageing index of each rack-day, by the model's method, and its smoothed course."""

from dataclasses import replace

import numpy as np
import polars as pl

from models.series import Bools, Floats, Ints
from models.soh.calibration import Points, Trust
from models.soh.electrodes import Curves, place_curves
from models.soh.learners import fit_learner
from models.soh.peers import step_at
from models.soh.tracking import YEAR_DAYS, Readings, track
from models.soh.window import band_charges, fill_over_time, window_ageing
from models.steady import CURRENT_TOLERANCE
from pipelines.health.model import Bands, HealthModel, Label, first_labels
from pipelines.health.timeline import against_peers, each_life

NEAR_DAYS = 45

_FEATURE_BANDS = 8
_BREAK_IN_SD, _BREAK_IN_PCT = 2.0, 1.5


def trust_in(model: HealthModel, fastest_rate: float) -> Trust:
    """The calibration's priors. docs/soh.md gives their basis."""
    if model.method == "calendar":
        return Trust(max(1.0, fastest_rate / 3), (0.2, 0.22), (0.35, 0.2, 0.15))
    if model.method == "electrode":
        return Trust(0.25, (0.03, 0.06), (0.12, 0.05, 0.06))
    # A window that misses the steep lower end of the curve misses part of the lithium lost.
    wide = model.bands is not None and model.bands.covered >= 0.45
    return Trust(0.15 if wide else 0.6, (0.04, 0.05), (0.35 if wide else 0.6, 0.12, 0.12))


def dynamic_curves(rows: pl.DataFrame) -> tuple[Bools, Curves]:
    """Which rows have a usable curve freed of resistance, and those curves."""
    usable = np.isfinite(rows["rms_v"].to_numpy())
    columns = (rows[name].filter(usable) for name in ("span", "voltage_v", "seconds", "rms_v"))
    return usable, Curves(*(np.array(column.to_numpy(), float, order="C") for column in columns))


def banded_curves(rows: pl.DataFrame, steady_c_rate: float | None) -> tuple[Bools, Floats, Floats]:
    """Which rows have a curve of this kind; their spans and voltages."""
    if steady_c_rate is None:
        usable, curves = dynamic_curves(rows)
        return usable, curves.span, curves.voltage_v
    usable = np.abs(rows["steady_c_rate"].to_numpy() / steady_c_rate - 1) <= CURRENT_TOLERANCE
    span, voltage = (rows[name].filter(usable).to_numpy() for name in ("steady_span", "steady_v"))
    return usable, span, voltage.astype(float)


def read_index(model: HealthModel, rows: pl.DataFrame) -> pl.DataFrame:
    """Add each day's own `index` and `index_sd`, NaN without a usable curve, and the two modes."""
    value, sd, shift, material = np.full((4, len(rows)), np.nan)
    life, day = rows["life"].to_numpy(), rows["day"].to_numpy()
    if model.method == "electrode" and model.electrodes:
        usable, curves = dynamic_curves(rows)
        if usable.any():
            balance = place_curves(model.electrodes.arrays(), curves)
            value[usable], sd[usable] = balance.ageing_pct, balance.ageing_sd_pct
            shift[usable], material[usable] = balance.lithium_shift_pct, balance.material_loss_pct
    elif model.method == "window" and model.bands:
        usable, charges = _charges(rows, model.bands)
        if usable.any():
            value[usable], sd[usable] = window_ageing(charges, life[usable], day[usable])
    elif model.method == "learned" and model.learned and model.bands:
        learned = model.learned
        usable, table = learner_features(rows, model.bands, model.labels)
        predict = fit_learner(learned.name, np.array(learned.features), np.array(learned.loss_pct))
        value[usable], sd[usable] = predict(table[usable]), max(learned.held_out_error, 0.3)
    return rows.with_columns(index=value, index_sd=sd, shift=shift, material=material)


def learner_features(
    rows: pl.DataFrame, bands: Bands, labels: tuple[Label, ...]
) -> tuple[Bools, Floats]:
    """Which rows have a curve; and each row's indicators, with charge against the first test."""
    usable, charges = _charges(rows, bands)
    table = np.full((len(rows), _FEATURE_BANDS), np.nan)
    table[usable] = charges.reshape(len(charges), _FEATURE_BANDS, -1).sum(axis=2)
    if first := {rack: x.rack_kwh for x in first_labels(labels).values() for rack in x.racks}:
        usual = float(np.median(list(first.values())))
        table *= usual / rows["rack_id"].replace_strict(first, default=usual).to_numpy()[:, None]
    logs = rows.select(pl.col("resistance_ohm", "dsra", "share_pct").log(), "log_dsrv").to_numpy()
    table = np.column_stack([table, np.where(np.isfinite(logs), logs, np.nan)])
    table = fill_over_time(table, rows["life"].to_numpy(), rows["day"].to_numpy())
    usual_row = np.ma.median(np.ma.masked_invalid(table), axis=0).filled(0.0)
    return usable, np.where(np.isnan(table), usual_row, table)


def readings_of(rows: pl.DataFrame) -> Readings:
    """The index as the smoother takes it. A new sensor continues where the old one ended."""
    value, day = rows["index"].to_numpy().copy(), rows["day"].to_numpy()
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
        sd=np.nan_to_num(rows["index_sd"].to_numpy(), nan=1.0),
        temperature_c=rows["temperature_c"].to_numpy(),
        jump=rows["module_replaced"].to_numpy().copy(),
    )


def smooth_index(model: HealthModel, rows: pl.DataFrame) -> Points:
    """The index on every row, counted from the start of its life."""
    readings = readings_of(rows)
    life, day = readings.life, readings.day
    first = np.searchsorted(life, life)
    age_days = day - day[first]
    blind = np.zeros(len(rows))
    if model.method == "calendar":
        # Capacity fades a little slower than in proportion to time.
        ageing, sd = 3.0 * (age_days / YEAR_DAYS) ** 0.8, np.zeros(len(rows))
    else:
        smooth = track(readings, model.noise)
        seen = np.isfinite(readings.value)
        begins = np.full(life.max() + 1, np.inf)
        np.minimum.at(begins, life[seen], age_days[seen])
        late = (begins[life] > NEAR_DAYS) & np.isfinite(begins[life]) & ~rows["replaced"].to_numpy()
        anchors = late & (age_days == 0)
        if anchors.sum() > 1:
            # The racks were alike when new, so how they differ at their first data is ageing.
            blind = np.where(late & (age_days < begins[life]), smooth.sd, 0.0)
            alike = np.median(smooth.level[(age_days == 0) & np.isfinite(begins[life])])
            value = np.where(anchors, alike, readings.value)
            spread = np.where(anchors, 0.7 / model.noise.scale, readings.sd)
            smooth = track(replace(readings, value=value, sd=spread), model.noise)
        ageing, sd = smooth.level - smooth.level[first], np.hypot(smooth.sd, 0.15)
        if model.method != "electrode" and model.bands and model.bands.steady_c_rate and seen.any():
            ageing, sd = _past_break_in(rows, smooth.level, first, np.isfinite(begins[life]), sd)
        unseen = ~np.isfinite(begins[life])
        if unseen.any() and not unseen.all():
            # A rack without curves still counts in its group's test, as a typical rack.
            days, which = np.unique(age_days[~unseen], return_inverse=True)
            typical = np.bincount(which, ageing[~unseen]) / np.bincount(which)
            ageing[unseen] = np.interp(age_days[unseen], days, typical)
            sd[unseen] = 0.3 * np.abs(ageing[unseen])
    progress = np.concatenate([np.maximum.accumulate(ageing[part]) for part in each_life(rows)])
    return Points(life, rows["group"].to_numpy(), day, ageing, np.maximum(progress, 0), sd, blind)


def _past_break_in(
    rows: pl.DataFrame, level: Floats, first: Ints, seen: Bools, sd: Floats
) -> tuple[Floats, Floats]:
    """Count the window's index from the plant's start, and doubt it over its first points.

    A new cell's first charges differ from the rest, and from cell to cell, as its polarisation
    settles. The terminal voltage holds that polarisation, so they make a poor baseline.
    """
    ageing = level - np.median(level[np.unique(first[seen])])
    lost = np.concatenate([np.maximum.accumulate(level[part]) for part in each_life(rows)])
    return ageing, np.hypot(sd, _BREAK_IN_SD * np.exp((level[first] - lost) / _BREAK_IN_PCT))


def _charges(rows: pl.DataFrame, bands: Bands) -> tuple[Bools, Floats]:
    usable, span, voltage = banded_curves(rows, bands.steady_c_rate)
    return usable, band_charges(span, voltage, np.array(bands.edges_v))
