"""Rank: score every rack with the champion, loaded from the registry, and store the results."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import polars as pl

from pipelines.errors import InputError
from pipelines.health.assess import NO_DATA, assess
from pipelines.health.inputs import curve_stamps, load_curves, load_events, load_labels
from pipelines.health.model import Label, later_labels
from pipelines.health.other_methods import ESTIMATES, assess_estimates
from pipelines.health.ranking import Assessment
from pipelines.health.second_opinion import group_scores, one_to_all
from pipelines.reading.records import Event
from pipelines.registry import CHAMPION, Registry
from pipelines.registry.review import Review
from pipelines.samples import QUALITY
from pipelines.scheduling import expected_day
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.store import digest
from pipelines.workdir import Workdir

RESULTS = ("racks", "rack_history", "groups", "plant", "group_tests", "one_to_all")
_VERSION = 1


def rank(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Rank as of `scope.end` or, without one, the last day that has or should have data."""
    store = workdir.store
    with workdir.locked(["results"]):
        days = store.partitions(QUALITY, Scope(end=scope.end))
        if not days:
            until = f" up to {scope.end}" if scope.end else ""
            raise InputError(f"{workdir.root}: no validated data{until}, so nothing to rank.")
        as_of = scope.end or max(days[-1].day, expected_day(workdir) or date.min)
        events = load_events(site, workdir)
        labels = load_labels(site, workdir, events, scope.end)[0]
        inputs, score = _scorer(site, workdir, scope, as_of, events, labels)
        settings = site.plant.model_dump(), site.model.end_of_life_pct, site.model.stale_after_days
        tests = [label.model_dump() for label in labels]
        stamp = digest(_VERSION, inputs, as_of, settings, tests, [repr(e) for e in events])
        if all(store.stamp(f"results/{name}") == stamp for name in RESULTS):
            return Outcome(0, "up to date")
        found, second = score(), one_to_all(site, workdir, labels, scope.end)
        groups = found.groups.update(group_scores(second), on="group_id")
        tables = (found.racks, found.history, groups, found.plant, _test_table(labels), second)
        for name, table in zip(RESULTS, tables, strict=True):
            store.write(f"results/{name}", table, stamp)
    stale = found.racks["stale"].sum()
    warnings = (f"{stale} racks have had no valid data lately; see `status` in racks.csv.",)
    summary = f"{found.racks['rank'].count()} of {len(found.racks)} racks ranked as of {as_of}"
    return Outcome(1, summary, warnings if stale else ())


def _scorer(
    site: Site,
    workdir: Workdir,
    scope: Scope,
    as_of: date,
    events: list[Event],
    labels: tuple[Label, ...],
) -> tuple[object, Callable[[], Assessment]]:
    """What the ranking depends on, and the work of making it."""
    store = workdir.store
    if site.cell.chemistry == "lead_acid":
        names = [name for name in ESTIMATES if store.exists(name)]
        why = "no SOH: no day or spectrum could be fitted"
        return [store.stamp(name) for name in names], lambda: assess_estimates(
            site, [store.read(name) for name in names], as_of, why
        )
    review = Review(Registry.open(site, workdir))
    number = review.aliases().get(CHAMPION)

    def score() -> Assessment:
        curves = load_curves(site, workdir, scope)
        if curves.is_empty():
            return assess_estimates(site, [], as_of, NO_DATA)
        if number is None:
            return assess_estimates(site, [], as_of, "no SOH: no model has been approved yet")
        model = review.load(number)
        found = assess(site, model, curves, events, scope.end, number, as_of)
        return replace(found, racks=_name_unused_tests(found.racks, labels, model.labels))

    champion = number and (number, review.version(number).run_id)
    return (champion, scope.end, list(curve_stamps(workdir, scope).items())), score


def _name_unused_tests(
    racks: pl.DataFrame, labels: tuple[Label, ...], used: tuple[Label, ...]
) -> pl.DataFrame:
    """A test that waits for review may be bad news, so the planner is told of it."""
    said = {
        rack: f"the test of {label.date}, at {soh:.1f} %, is not in the champion model"
        for label, soh in later_labels(labels).items()
        if label not in used
        for rack in label.racks
    }
    note = pl.col("rack_id").replace_strict(said, default=None, return_dtype=pl.String)
    status = pl.concat_str("status", note, separator="; ", ignore_nulls=True)
    return racks.with_columns(status.str.strip_prefix("ok; "))


def _test_table(labels: tuple[Label, ...]) -> pl.DataFrame:
    soh = later_labels(labels)
    rows = [(x.date, x.asset_id, round(soh.get(x, 100.0), 3), x.value, x.unit) for x in labels]
    schema = {"date": date, "asset_id": str, "soh_pct": float, "value": float, "unit": str}
    return pl.DataFrame(rows, schema, orient="row")
