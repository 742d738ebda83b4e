"""Scoring a plant with a model: the ranking, and in words whatever limits each rack's figure."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl

from models.normal import Z90
from models.series import EPOCH
from models.soh.smoothing import NEAR_DAYS
from pipelines.assets import Asset
from pipelines.health.course import Calibrated, Course, surprise_in_words
from pipelines.health.day_use import USED, count_days, day_reasons, in_words, need_of
from pipelines.health.history import MAX_WIDTH_PCT, calibrate_if_possible, daily_health
from pipelines.health.inputs import NONE_SET_ASIDE, to_changes
from pipelines.health.model import HealthModel, Label, later_labels
from pipelines.health.sources import without_unread
from pipelines.records.files import Event
from pipelines.site import Site
from pipelines.stages.rank.rack_days import RackDays, each_rack
from pipelines.stages.rank.ranking import (
    HISTORY,
    STATE_NUMBERS,
    Assessment,
    latest_state,
    rank_racks,
    shaped,
    sum_up,
)
from pipelines.stages.rank.tested import last_tests

NO_DATA = "no valid data"

# A rack needs other duty once its voltage has told nothing for this long, on some days with data.
_UNREAD_DAYS, _UNREAD_WITH_DATA = 90, 3


def assess(
    site: Site,
    model: HealthModel,
    curves: pl.DataFrame,
    events: Sequence[Event],
    as_of: date | None = None,
    version: str = "",
    last_day: date | None = None,
    labels: Sequence[Label] | None = None,
    set_aside: pl.DataFrame = NONE_SET_ASIDE,
) -> Assessment:
    """Rank the racks from what was known on `as_of`; some curve must be no later than that.

    Without `as_of`, everything is used, and racks are stale against `last_day`, the last day on
    which the historian gave anything. `labels` are the capacity tests, by default the model's.
    """
    until = as_of or date.max
    labels = [x for x in (model.labels if labels is None else labels) if x.date <= until]
    curves, set_aside = (table.filter(pl.col("date") <= until) for table in (curves, set_aside))
    as_of = as_of or last_day or curves["date"].sort()[-1]
    # A repair that lies ahead of the data counts once a test has followed it.
    known = max([as_of, *(label.date for label in labels)])
    changes = [change for change in to_changes(site, events) if change.date <= known]
    course = Course.of(model, without_unread(curves, model), labels, changes)
    calibrated = calibrate_if_possible(course, labels)
    surprises = calibrated.surprises if calibrated else {}
    daily = daily_health(course, labels, calibrated).with_columns(
        *day_reasons(site, course),
        resistance_mohm=1000 * site.plant.cells_per_rack * pl.col("resistance_ohm"),
        model_version=pl.lit(version),
    )
    day_use = count_days(daily.filter("has_data"), set_aside)
    tests_of: dict[str, list[Label]] = {}
    for label in labels:
        for rack in label.racks:
            tests_of.setdefault(rack, []).append(label)

    states = last_tests(labels, changes, surprises)
    faded = bool(later_labels(tuple(labels)))
    present = daily.filter(pl.col("life") == pl.col("life").max().over("rack_id"))
    seen = present.filter("has_data").with_columns(used=pl.col("shortfall") == USED)
    unseen = ~pl.col("rack_id").is_in(seen["rack_id"].unique().to_list())
    notes = no_data_notes(site, day_use.filter(unseen))
    for rack_id, days in each_rack(seen, (*STATE_NUMBERS, "used", "has_curve", "judged")):
        state = states.get(rack_id, {}) | latest_state(site, days)
        state["needs"] = _needs(days)
        tests = [test for test in tests_of.get(rack_id, []) if test.date >= state["start"]]
        states[rack_id] = state
        notes[rack_id] = _evidence_notes(site, state, days, set_aside, bool(labels), faded)
        if model.reads_raw_windows and "dsr" in state["method"]:
            notes[rack_id].append("from raw DSRv, which also rises with resistance")
        notes[rack_id] += _test_notes(days, tests, calibrated) + _repair_notes(state)
    for rack_id, start in present.filter("replaced", unseen).select("rack_id", "start").rows():
        notes[rack_id] = [f"replaced on {start}; {NO_DATA} since"]
    racks = rank_racks(site, states, notes, as_of)
    intervals = _joint_intervals(course, labels, calibrated, racks) if calibrated else {}
    history = shaped(daily, HISTORY).filter(daily["has_data"]).sort("date", maintain_order=True)
    return Assessment(racks, history, *sum_up(racks, intervals, as_of), day_use, surprises)


def no_data_notes(site: Site, day_use: pl.DataFrame) -> dict[str, list[str]]:
    """Each rack's status if it has no valid day, with the reasons where there are any."""
    notes = {str(rack): [NO_DATA] for rack in site.plant.racks}
    for (rack_id,), counts in day_use.partition_by("rack_id", as_dict=True).items():
        notes[rack_id] = [f"{NO_DATA}: {in_words(counts)}"]
    return notes


def _needs(days: RackDays) -> str:
    read = days.day[days.numbers["used"] == 1]
    unread = int(np.count_nonzero(days.day > read[-1])) if len(read) else len(days.day)
    if unread < _UNREAD_WITH_DATA or (len(read) and days.day[-1] - read[-1] < _UNREAD_DAYS):
        return ""
    return need_of(days.table["shortfall"].tail(min(unread, _UNREAD_DAYS)))


def _evidence_notes(
    site: Site,
    state: dict[str, Any],
    days: RackDays,
    set_aside: pl.DataFrame,
    tested: bool,
    faded: bool,
) -> list[str]:
    """What the figure rests on, where that is less than usual, and why.

    `tested` and `faded` say whether the plant has any test, and any that measures fade.
    """

    def why(after: date = date.min) -> str:
        later = pl.col("date") > after
        aside = set_aside.filter(later, pl.col("date") >= state["start"], rack_id=state["rack_id"])
        return in_words(count_days(days.table.filter(later), aside))

    notes = []
    if not state["judged"]:
        if not faded:
            return [f"no SOH without two capacity tests, as {why()}"]
        notes.append(f"from the trend of the capacity tests alone, as {why()}")
    elif not tested:
        notes.append("relative ranking only: there is no capacity test")
    elif not faded:
        notes.append("one capacity test only: the scale of the fade is not yet checked")
    if tested and state["soh_pct"] is None:
        notes.append(f"no SOH: its interval would be over {MAX_WIDTH_PCT:g} points wide")
    if "bms_soc" in state["method"]:
        notes.append("depends on the BMS's state of charge")
    read = days.day[days.numbers["has_curve"] == 1]
    if len(read) and days.day[-1] - read[-1] > site.model.stale_after_days:
        since = EPOCH + timedelta(int(read[-1]))
        notes.append(f"extrapolated: no usable voltage curve since {since}, as {why(since)}")
    return notes


def _test_notes(days: RackDays, tests: Sequence[Label], calibrated: Calibrated | None) -> list[str]:
    notes = []
    if days.numbers["judged"][0]:
        apart = {x.date: np.abs(days.day - (x.date - EPOCH).days).min() for x in tests}
        far = [day for day, nearest in apart.items() if nearest > NEAR_DAYS]
        notes += [f"no data near the capacity test of {day}" for day in far[-1:]]
    if calibrated and (odd := [test for test in tests if test in calibrated.surprises]):
        # A later test of no more racks has confirmed or overturned it.
        last = odd[-1]
        if not any(x.date > last.date and len(x.racks) <= len(last.racks) for x in tests):
            notes.append(surprise_in_words(last, calibrated.surprises[last]))
    if calibrated and not tests and not days.last["replaced"]:
        notes.append("no capacity test covers this rack")
    return notes


def _repair_notes(state: dict[str, Any]) -> list[str]:
    notes = []
    if state["replaced"]:
        notes.append(f"replaced on {state['start']}, which is its 100 %")
    if gain := state["current_gain_pct"]:
        notes.append(f"corrected for a step of {gain:+.1f} % in measured current")
    return notes


def _joint_intervals(
    course: Course, labels: Sequence[Label], calibrated: Calibrated, racks: pl.DataFrame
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
            mean, sd = calibrated.calibration.joint_health(now, baseline[part["life"].to_numpy()])
            energy = (
                calibrated.calibration.capacity(now).mean()
                * sizes[asset]
                * calibrated.rack_kwh
                / 100
            )
            intervals[asset] = (mean, mean - Z90 * sd, mean + Z90 * sd, float(energy))
    return intervals
