"""The report's first screen: what changed, and what to do this week."""

from dataclasses import dataclass
from datetime import date, timedelta

import polars as pl

from pipelines.site import Site
from pipelines.stages.plan.evidence import Row, rows_of
from pipelines.stages.publish.results import Results

WEEK = timedelta(7)
_CHANGE_ORDER = ("reopened", "escalated", "new", "done", "dismissed", "cleared")
_COMPARED_OVER = timedelta(30)


@dataclass(frozen=True)
class Movement:
    """How SOH has moved since an earlier day, in points."""

    since: date
    mean: float
    rack_id: str
    rack: float


def this_week(results: Results, as_of: date) -> list[Row]:
    tasks = results["tasks"].filter(pl.min_horizontal("planned_date", "due_date") <= as_of + WEEK)
    return rows_of(tasks.sort("priority", "planned_date", maintain_order=True))


def changes(results: Results, as_of: date) -> list[Row]:
    """Tasks that changed in the last week. A calendar job that comes round is no news."""
    recent = [
        task
        for name in ("tasks", "closed_tasks")
        for task in rows_of(results[name].filter(pl.col("changed_on") > as_of - WEEK))
        if task["source"] == "condition" or task["change"] in ("done", "dismissed")
    ]
    return sorted(recent, key=lambda t: (_CHANGE_ORDER.index(t["change"]), t["priority"]))


def soh_movement(results: Results, as_of: date) -> Movement | None:
    """Against the last day with data that is a month old or more."""
    history = results["rack_history"]
    if not history["soh_pct"].count():
        return None
    history = history["date", "rack_id", "soh_pct"].drop_nulls("soh_pct").sort("date")
    old = history.filter(pl.col("date") <= as_of - _COMPARED_OVER)
    if old.is_empty():
        return None
    since = old["date"][-1]
    then = old.filter(pl.col("date") > since - WEEK).group_by("rack_id").agg(pl.last("soh_pct"))
    now = history.filter(pl.col("date") > since).group_by("rack_id").agg(now=pl.last("soh_pct"))
    moves = then.join(now, on="rack_id").select("rack_id", move=pl.col("now") - pl.col("soh_pct"))
    if moves.is_empty():
        return None
    moves = moves.sort("move", "rack_id")
    return Movement(since, float(moves["move"].to_numpy().mean()), *moves.row(0))


def fresh_racks(results: Results) -> int:
    return sum(bool(rack["as_of"]) and not rack["stale"] for rack in rows_of(results["racks"]))


def reasons_set_aside(results: Results) -> list[Row]:
    """Each cause of lost rack-days, with its count and its latest case."""
    coverage = results.get("coverage")
    if coverage is None:
        return []
    lost = coverage.filter(~pl.col("valid")).sort("date", "rack_id")
    causes = lost.group_by("cause").agg(
        pl.len().alias("rack_days"),
        pl.col("rack_id").n_unique().alias("racks"),
        pl.last("date", "rack_id", "reason"),
    )
    return rows_of(causes.sort("rack_days", "cause", descending=[True, False]))


def day_use(results: Results) -> list[Row]:
    """What became of the rack-days on their way to an SOH, commonest first."""
    return rows_of(count_day_use(results["day_use"])) if "day_use" in results else []


def count_day_use(table: pl.DataFrame) -> pl.DataFrame:
    reasons = table.group_by("reason").agg(pl.sum("days"), racks=pl.col("rack_id").n_unique())
    return reasons.sort("days", "reason", descending=[True, False])


def calendar_lines(results: Results) -> list[Row]:
    """Calendar jobs with one line for all groups that are treated alike; decisions first."""
    lines = results["calendar"].group_by(
        "title", "due_date", "decision", "reason", maintain_order=True
    )
    merged = lines.agg(pl.col("asset_id").str.join(", "), pl.sum("outage_hours_saved"))
    return rows_of(merged.sort(pl.col("decision") == "keep", maintain_order=True))


def plant_rows(site: Site) -> dict[str, list[str]]:
    """The rack identifiers of each group, in their places."""
    rows: dict[str, list[str]] = {}
    for rack in map(str, site.plant.racks):
        rows.setdefault(rack.split("-")[0], []).append(rack)
    return rows
