"""Scoring a plant with a model: the ranking, and in words whatever limits each rack's figure."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import polars as pl

from models.normal import Z90
from pipelines.assets import Asset
from pipelines.health.course import Course, Tied, surprise_in_words
from pipelines.health.history import MAX_WIDTH_PCT, daily_health, tie_if_possible
from pipelines.health.index import NEAR_DAYS
from pipelines.health.inputs import to_changes
from pipelines.health.model import HealthModel, Label, later_labels
from pipelines.health.ranking import HISTORY, Assessment, latest_state, rank_racks, shaped, sum_up
from pipelines.reading.records import Event
from pipelines.site import Site

NO_DATA = "no valid data"


def assess(
    site: Site,
    model: HealthModel,
    curves: pl.DataFrame,
    events: Sequence[Event],
    as_of: date | None = None,
    version: str = "",
    last_day: date | None = None,
) -> Assessment:
    """Rank the racks from what was known on `as_of`; some curve must be no later than that.

    Without `as_of`, everything is used, and racks are stale against `last_day`, the last day on
    which the historian gave anything.
    """
    labels = [label for label in model.labels if label.date <= (as_of or date.max)]
    curves = curves.filter(pl.col("date") <= (as_of or date.max))
    as_of = as_of or last_day or curves["date"].sort()[-1]
    changes = [change for change in to_changes(site, events) if change.date <= as_of]
    course = Course.of(model, curves, labels, changes)
    tied = tie_if_possible(course, labels)
    daily = daily_health(course, labels, tied).with_columns(
        resistance_mohm=1000 * site.plant.cells_per_rack * pl.col("resistance_ohm"),
        model_version=pl.lit(version),
        method=pl.lit(model.method),
    )
    tests_of: dict[str, list[Label]] = {}
    for label in labels:
        for rack in label.racks:
            tests_of.setdefault(rack, []).append(label)

    states, notes = {}, {str(rack): [NO_DATA] for rack in site.plant.racks}
    plant_notes = _plant_notes(model, labels, tied)
    present = daily.filter(pl.col("life") == pl.col("life").max().over("rack_id"))
    for (rack_id,), life in present.partition_by("rack_id", as_dict=True).items():
        if len(days := life.filter("has_data")):
            tests = tests_of.get(rack_id, [])
            state = latest_state(site, days) | {"last_test_date": tests[-1].date if tests else None}
            states[rack_id] = state
            notes[rack_id] = plant_notes + _rack_notes(site, state, days, tests, tied)
        elif life["replaced"][0]:
            notes[rack_id] = [f"replaced on {life['start'][0]}; {NO_DATA} since"]
    racks = rank_racks(site, states, notes, as_of)
    intervals = _joint_intervals(course, labels, tied, racks) if tied else {}
    history = shaped(daily.filter("has_data").sort("date", "rack_id"), HISTORY)
    return Assessment(racks, history, *sum_up(racks, intervals, as_of))


def _plant_notes(model: HealthModel, labels: Sequence[Label], tied: Tied | None) -> list[str]:
    if model.method == "calendar":
        if tied:
            return [f"from the trend of the capacity tests alone, as {model.why_no_curves}"]
        return [f"no SOH without two capacity tests, as {model.why_no_curves}"]
    if not labels:
        return ["relative ranking only: there is no capacity test"]
    if not later_labels(tuple(labels)):
        return ["one capacity test only: the scale of the fade is not yet checked"]
    return []


def _rack_notes(
    site: Site, state: dict[str, Any], days: pl.DataFrame, tests: Sequence[Label], tied: Tied | None
) -> list[str]:
    notes = []
    curves = days.filter("has_curve")["date"]
    if not state["judged"]:
        notes.append("no SOH: no day moved enough charge to give a voltage curve")
    elif tied and state["soh_pct"] is None:
        notes.append(f"no SOH: its interval would be over {MAX_WIDTH_PCT:g} points wide")
    if len(curves):
        if (state["as_of"] - curves[-1]).days > site.model.stale_after_days:
            notes.append(f"extrapolated: no usable voltage curve since {curves[-1]}")
        own = [test.date for test in tests if test.date >= state["start"]]
        far = [day for day in own if (curves - day).abs().dt.total_days().sort()[0] > NEAR_DAYS]
        if far:
            notes.append(f"no data near the capacity test of {far[-1]}")
    if tied and tests and tests[-1] in tied.surprises:
        notes.append(surprise_in_words(tests[-1], tied.surprises[tests[-1]]))
    if tied and not tests:
        notes.append("no capacity test covers this rack")
    if state["replaced"]:
        notes.append(f"replaced on {state['start']}, which is its 100 %")
    if state["current_gain_pct"]:
        notes.append(
            f"corrected for a step of {state['current_gain_pct']:+.1f} % in measured current"
        )
    return notes


def _joint_intervals(
    course: Course, labels: Sequence[Label], tied: Tied, racks: pl.DataFrame
) -> dict[str, Sequence[float]]:
    """SOH and energy of each group and of the plant. A new rack raises them, as a test would."""
    rows = course.rows.select("rack_id", "life", "has_data", "group").with_row_index()
    latest = pl.col("index").filter(pl.col("life") == pl.col("life").max(), "has_data").last()
    ends = (
        rows.group_by("rack_id")
        .agg(pl.col("group", "life").first(), now=latest.fill_null(pl.col("index").last()))
        .join(racks.select("rack_id", "soh_pct"), on="rack_id")
        .sort("rack_id")
    )
    baseline = course.baseline_rows(labels)
    sizes = dict(racks["group_id"].value_counts().rows()) | {"plant": len(racks)}
    parts = {str(Asset(key[0])): part for key, part in ends.group_by("group")} | {"plant": ends}
    intervals: dict[str, Sequence[float]] = {}
    for asset, part in parts.items():
        if part["soh_pct"].count():
            now = part["now"].to_numpy().astype(np.int64)
            mean, sd = tied.calibration.joint_health(now, baseline[part["life"].to_numpy()])
            energy = tied.calibration.capacity(now).mean() * sizes[asset] * tied.rack_kwh / 100
            intervals[asset] = (mean, mean - Z90 * sd, mean + Z90 * sd, float(energy))
    return intervals
