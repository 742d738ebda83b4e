"""Rank: score every rack with the champion, loaded from the registry, and store the results."""

from collections.abc import Callable
from dataclasses import replace
from datetime import date

import polars as pl
from threadpoolctl import threadpool_limits

from pipelines.errors import InputError
from pipelines.health.course import surprise_in_words
from pipelines.health.day_use import count_days
from pipelines.health.dsr_windows import with_windows
from pipelines.health.inputs import (
    curve_stamps,
    load_curves,
    load_events_and_labels,
    load_set_aside,
    to_changes,
)
from pipelines.health.model import Label
from pipelines.health.placed import remembering
from pipelines.records.files import Event
from pipelines.registry.review import load_version
from pipelines.registry.standing import read_standing
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.stages.rank.assess import assess, no_data_notes
from pipelines.stages.rank.other_methods import ESTIMATES, assess_estimates
from pipelines.stages.rank.ranking import Assessment
from pipelines.stages.rank.second_opinion import group_scores, one_to_all
from pipelines.stages.rank.tested import last_tests, table_of_tests
from pipelines.storage.store import SMALL_TABLE, digest, digest_stamps
from pipelines.storage.tables import QUALITY
from pipelines.workdir import Workdir, expected_day

RESULTS = ("racks", "rack_history", "groups", "plant", "group_tests", "one_to_all", "day_use")
_VERSION = 2
_UNAPPROVED = "no model has been approved yet"


def rank(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Rank as of `scope.end` or, without one, the last day that has or should have data."""
    store = workdir.store
    with workdir.locked(["results"]), remembering(workdir):
        days = store.partitions(QUALITY, Scope(end=scope.end))
        if not days:
            until = f" up to {scope.end}" if scope.end else ""
            raise InputError(f"{workdir.root}: no validated data{until}, so nothing to rank.")
        as_of = scope.end or max(days[-1].day, expected_day(workdir) or date.min)
        events, labels, _ = load_events_and_labels(site, workdir, scope.end)
        inputs, score = _scorer(site, workdir, scope, as_of, events, labels)
        settings = site.plant.model_dump(), site.model.end_of_life_pct, site.model.stale_after_days
        tests = [label.model_dump() for label in labels]
        stamp = digest(_VERSION, inputs, as_of, settings, tests, [repr(e) for e in events])
        if all(store.stamp(f"results/{name}") == stamp for name in RESULTS):
            return Outcome(0, "up to date")
        # The matrices are small, and BLAS's threads would only spin in the way of others.
        with threadpool_limits(1):
            found, second = score(), one_to_all(site, workdir, labels, scope.end)
        groups = found.groups.update(group_scores(second), on="group_id")
        tested = table_of_tests(labels, found.surprises)
        tables = (found.racks, found.history, groups, found.plant, tested, second, found.day_use)
        for name, table in zip(RESULTS, tables, strict=True):
            store.write(f"results/{name}", table, stamp, **SMALL_TABLE)
    warnings = [
        f"Surprising test: {surprise_in_words(label, gap)}."
        for label, gap in found.surprises.items()
    ]
    if stale := found.racks["stale"].sum():
        warnings.append(f"{stale} racks have had no valid data lately; see `status` in racks.csv.")
    summary = f"{found.racks['rank'].count()} of {len(found.racks)} racks ranked as of {as_of}"
    if found.surprises:
        summary += f"; {len(found.surprises)} of {len(labels)} capacity tests surprising"
    return Outcome(1, summary, tuple(warnings))


def compare_peers(site: Site, workdir: Workdir, scope: Scope) -> None:
    """Bring One-to-All up to date. It needs no model, and training leaves the workers idle."""
    one_to_all(site, workdir, load_events_and_labels(site, workdir, scope.end)[1], scope.end)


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
    champion = read_standing(site, workdir).champion
    number = champion.number if champion else None

    def score() -> Assessment:
        curves, aside = load_curves(site, workdir, scope), load_set_aside(site, workdir, scope)
        if number is not None and len(curves):
            model = load_version(site, workdir, number)
            curves = with_windows(curves, workdir) if model.reads_raw_windows else curves
            return assess(site, model, curves, events, scope.end, number, as_of, labels, aside)
        day_use = count_days(
            curves.select("rack_id").with_columns(reason=pl.lit(_UNAPPROVED)), aside
        )
        notes = no_data_notes(site, day_use)
        notes |= {rack: [f"no SOH: {_UNAPPROVED}"] for rack in curves["rack_id"].unique()}
        changes = [c for c in to_changes(site, events) if c.date <= (scope.end or date.max)]
        found = assess_estimates(site, [], as_of, notes, last_tests(labels, changes, {}))
        return replace(found, day_use=day_use)

    return (
        champion and champion[:2],
        scope.end,
        digest_stamps(curve_stamps(workdir, scope)),
    ), score
