"""The published tables of racks, groups and plant, from daily SOH of any origin."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl

from models.normal import Z90
from models.series import EPOCH, Bools
from models.soh.level import present_level
from models.soh.trend import end_of_life, fit_trend
from pipelines.assets import Asset
from pipelines.health.day_use import SCHEMA as DAY_USE
from pipelines.health.model import Label
from pipelines.site import Site
from pipelines.stages.rank.rack_days import RackDays

_SOH = ("soh_pct", "soh_low_pct", "soh_high_pct")
_TREND = ("fade_pct_per_year", "fade_before_knee_pct_per_year")
_DATES = ("knee_date", "eol_date", "eol_early_date", "eol_late_date")
_RESISTANCE = ("resistance_mohm", "resistance_growth_pct", "resistance_excess_pct")
STATE_NUMBERS = (
    *(*_RESISTANCE, "bms_soh_pct", "soh_pct", "loss_pct", "against_peers_pct", "sensor"),
    *("current_offset_a", "daily_excess_pct", "apart_pct"),
)
# Readings are averaged until their standard error is this small: a C-rate, and percent.
_OFFSET_ERROR, _EXCESS_ERROR_PCT = 0.001, 1.5


def _schema(*names: str) -> pl.Schema:
    def kind(name: str) -> type[pl.DataType]:
        if name.endswith(("date", "as_of")):
            return pl.Date
        if name.endswith(("_id", "status", "version", "method", "needs")):
            return pl.String
        if name in ("rank", "days_since_data", "last_test_racks"):
            return pl.Int64
        return pl.Boolean if name in ("knee", "stale", "last_test_surprising") else pl.Float64

    return pl.Schema({name: kind(name) for name in names})


RACKS = _schema(
    *("rank", "rack_id", "as_of", *_SOH, "status", "group_id", "model_version", "method"),
    *("relative_fade_pct", "energy_kwh", _TREND[0], "knee", _DATES[0], _TREND[1], *_DATES[1:]),
    *(*_RESISTANCE, "current_offset_a", "current_gain_pct", "last_test_date", "stale"),
    *("days_since_data", "baseline_date", "current_offset_error_a", "resistance_excess_error_pct"),
    *("last_test_soh_pct", "last_test_racks", "last_test_surprising", "bms_soh_pct", "needs"),
)
HISTORY = _schema(
    *("date", "rack_id", *_SOH, "model_version", "relative_fade_pct", "lithium_shift_pct"),
    *("material_loss_pct", "resistance_mohm", "resistance_excess_pct", "current_offset_a"),
    *("temperature_c", "share_pct", "dsra_mv_per_as"),
)
GROUPS = _schema(
    *("rank", "group_id", *_SOH, "energy_kwh", _TREND[0], "worst_rack_id", "last_test_date"),
    *("one_to_all_score", "model_version"),
)
PLANT = _schema("as_of", *_SOH, "energy_kwh", _TREND[0], "model_version", "method")


@dataclass(frozen=True)
class Assessment:
    racks: pl.DataFrame
    history: pl.DataFrame
    groups: pl.DataFrame
    plant: pl.DataFrame
    day_use: pl.DataFrame = field(default_factory=DAY_USE.to_frame)
    surprises: Mapping[Label, float] = field(default_factory=dict)
    """The tests that the other evidence does not explain, and by how many points each is lower."""


def shaped(table: pl.DataFrame, schema: pl.Schema) -> pl.DataFrame:
    """Exactly the schema's columns, null where absent, and rounded to what is meaningful."""
    columns = (pl.col(name) if name in table else pl.lit(None).alias(name) for name in schema)
    table = table.with_columns(columns).select(schema.names()).cast(schema)
    number = pl.col(pl.Float64).fill_nan(None)
    return table.with_columns(
        pl.when(number.abs() < 1).then(number.round(5)).otherwise(number.round(3))
    )


def latest_state(site: Site, days: RackDays) -> dict[str, Any]:
    """One rack's row of `racks`, from its days since it was last replaced, with STATE_NUMBERS."""
    last = days.last
    state = {**last, "as_of": last["date"], "knee": False}
    recent = days.day > days.day[-1] - site.model.stale_after_days
    for name in (*_RESISTANCE, "bms_soh_pct"):
        if len(few := days.known(name, recent)[1]):
            state[name] = float(few[-1])
    state |= _levels(site, days, recent)
    # Without tests, the curves' own scale still shows a rate and a knee.
    course = "soh_pct" if last["soh_pct"] is not None else "loss_pct"
    if last.get(course) is None:
        return state
    day, values = days.known(course)
    values = values * (1 if course == "soh_pct" else -1)
    sd = (last["soh_high_pct"] - last["soh_pct"]) / Z90 if course == "soh_pct" else 0.0
    against = days.numbers["against_peers_pct"][~np.isnan(days.numbers[course])]
    peers = None if np.isnan(against).any() else values + against
    trend = fit_trend(day, values, last.get("index_sd", sd), peers)
    if trend is None:
        return state
    if trend.knee_day is not None:
        state |= {"knee": True, "knee_date": EPOCH + timedelta(trend.knee_day)}
    if course == "soh_pct":
        state |= {_TREND[0]: trend.rate, _TREND[1]: trend.rate_before}
        end = end_of_life(last["soh_pct"], sd, trend, site.model.end_of_life_pct)
        for name, left in zip(_DATES[1:], (end.expected, end.early, end.late), strict=True):
            state[name] = None if left is None else last["date"] + timedelta(left)
    return state


def _levels(site: Site, days: RackDays, recent: Bools) -> dict[str, float | None]:
    """The figures that raise a task on their own, each with a standard error."""
    present = days.numbers["sensor"] == days.last["sensor"] if "sensor" in days.last else True

    def level(name: str, wanted_error: float) -> tuple[float | None, float | None]:
        day, values = days.known(name, present)
        if not len(day) or np.isnan(days.numbers[name][recent]).all():
            return None, None
        return present_level(day, values, wanted_error)

    offset = level("current_offset_a", _OFFSET_ERROR * site.cell.capacity_ah)
    found = {"current_offset_a": offset[0], "current_offset_error_a": offset[1]}
    if "daily_excess_pct" in days.last:
        excess = level("daily_excess_pct", _EXCESS_ERROR_PCT)[0]
        error = level("apart_pct", _EXCESS_ERROR_PCT)[1]
        # Growth is a difference from the rack's first days, which were read no better.
        found["resistance_excess_pct"] = excess
        found["resistance_excess_error_pct"] = error and 2**0.5 * error
    return found


def rank_racks(
    site: Site, states: dict[str, dict[str, Any]], notes: dict[str, list[str]], as_of: date
) -> pl.DataFrame:
    """Every rack of the site: by SOH or, when no rack has one, by relative fade."""
    rows = []
    for rack in site.plant.racks:
        row, said = dict(states.get(str(rack), {})), list(notes.get(str(rack), ()))
        if "as_of" in row:
            row["days_since_data"] = max(0, (as_of - row["as_of"]).days)
            if row["days_since_data"] > site.model.stale_after_days:
                row["stale"] = True
                said.insert(0, f"stale: no valid data since {row['as_of']}")
        named = {"rack_id": str(rack), "group_id": str(Asset(rack.group))}
        rows.append(
            {
                "stale": False,
                "needs": "",
                "last_test_surprising": False,
                **row,
                **named,
                "status": "; ".join(said) or "ok",
            }
        )
    table = pl.DataFrame([{name: row.get(name) for name in RACKS} for row in rows], schema=RACKS)
    return _ranked(table, "rack_id", RACKS)


def sum_up(
    racks: pl.DataFrame, intervals: dict[str, Sequence[float]], as_of: date
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The tables of groups and plant. Without an entry in `intervals`, racks are averaged."""
    totals = [
        pl.col(*_SOH, _TREND[0], "relative_fade_pct").mean(),
        pl.when(pl.col("energy_kwh").null_count() == 0).then(pl.col("energy_kwh").sum()),
        pl.col("last_test_date").max(),
        pl.col("model_version").drop_nulls().first(),
        pl.col("method").drop_nulls().mode().sort().first(),
    ]
    worst = pl.col("rack_id").filter(pl.col("rank").is_not_null()).first().alias("worst_rack_id")
    groups = racks.group_by("group_id").agg(*totals, worst)
    plant = racks.select(*totals, as_of=pl.lit(as_of), group_id=pl.lit("plant"))
    rows = [(asset, *figures) for asset, figures in intervals.items()]
    given = pl.DataFrame(rows, schema=_schema("group_id", *_SOH, "energy_kwh"), orient="row")
    groups, plant = (table.update(given, on="group_id") for table in (groups, plant))
    return _ranked(groups, "group_id", GROUPS), shaped(plant, PLANT)


def _ranked(table: pl.DataFrame, name: str, schema: pl.Schema) -> pl.DataFrame:
    key = pl.col("soh_pct") if table["soh_pct"].count() else -pl.col("relative_fade_pct")
    # Racks that cannot be told apart share a rank.
    ranked = table.with_columns(rank=key.round(6).rank("min"))
    return shaped(ranked.sort("rank", name, nulls_last=True), schema)
