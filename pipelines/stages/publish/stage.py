"""The publish stage: the results and the plan as files, under published/latest."""

from importlib.metadata import version

import polars as pl

from pipelines.errors import InputError
from pipelines.historian.pi.owed import owed_sentences
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.stages.plan import orders
from pipelines.stages.plan.task import MAKE_SAFE
from pipelines.stages.publish import publication
from pipelines.stages.publish.cmms import cmms_files
from pipelines.stages.publish.csv import to_csv
from pipelines.stages.publish.document import to_json
from pipelines.stages.publish.icalendar import to_icalendar
from pipelines.stages.publish.report.page import render_report
from pipelines.stages.publish.results import load_results, planned_day
from pipelines.stages.publish.track_record import track_record
from pipelines.stages.publish.workbook import to_workbook
from pipelines.stages.validate.coverage import require_valid_plant
from pipelines.storage.store import digest, quick_digest
from pipelines.storage.tables import Published
from pipelines.workdir import Workdir

_LAYOUT_VERSION = 2
_SHOWN_SETTINGS = {"name", "timezone", "simulated", "plant", "cell", "model", "maintenance"}


def publish(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Make a new publication, unless the latest one already says the same."""
    root, release = workdir.published, version("bess-health")
    latest = root / publication.LATEST
    with workdir.locked(["results"]):
        warnings = _check_validity(site, workdir, scope)
        results = load_results(workdir)
        as_of = planned_day(results)
        results["track_record"] = track_record(workdir, results.get("group_tests"))
        results["owed"] = pl.DataFrame({"text": owed_sentences(site, workdir)}, {"text": str})
        files = {f"{name}.csv": to_csv(table) for name, table in sorted(results.items())}
        settings = site.model_dump(mode="json", include=_SHOWN_SETTINGS)
        contents = {name: quick_digest([content]) for name, content in files.items()}
        stamp = digest(_LAYOUT_VERSION, release, as_of, settings, contents)
        publication.sweep(root)
        changed = not publication.holds(latest, stamp)
        if changed:
            ledger = orders.revise_orders(site, workdir, results, as_of, stamp)
            folder = (
                publication.find_publication(root, as_of, stamp)
                if ledger == orders.read_ledger(workdir)
                else None
            )
            if folder is None:
                results["tasks"] = orders.with_numbers(results["tasks"], ledger)
                files["tasks.csv"] = to_csv(results["tasks"])
                files["work_orders.csv"] = to_csv(orders.orders_table(ledger))
                files |= cmms_files(site, results["tasks"], ledger)
                files["plan.ics"] = to_icalendar(site, results["tasks"], ledger)
                files["plan.json"] = to_json(site, results)
                files["plan.xlsx"] = to_workbook(site, results)
                files["report.html"] = render_report(site, results, release)
                about = {"site": site.name, "simulated": site.simulated, "release": release}
                orders.write_ledger(workdir, ledger)
                folder = publication.write_publication(root, as_of, stamp, files, about)
            publication.point_latest(root, folder)
        if site.maintenance.keep_publications:
            publication.prune(root, site.maintenance.keep_publications)
    return Outcome(int(changed), f"{latest} {'is new' if changed else 'is up to date'}", warnings)


def _check_validity(site: Site, workdir: Workdir, scope: Scope) -> tuple[str, ...]:
    """Too little valid data bars a publication, unless that would hide a hazard."""
    try:
        require_valid_plant(site, workdir, scope)
    except InputError as error:
        tasks = workdir.store.read_if_present(Published.TASKS, ["action"])
        if tasks is None or MAKE_SAFE not in tasks["action"]:
            raise
        return (f"Published for the hazard's sake, although {str(error).partition(', as ')[2]}",)
    return ()
