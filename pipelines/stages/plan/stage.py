"""The plan stage: the ranking and all findings become tasks, visits and a calendar review."""

from pipelines.records.log import read_log, tasks_folder
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.stages.plan.evidence import load_evidence
from pipelines.stages.plan.planner import make_plan, plan_tables
from pipelines.stages.plan.states import States
from pipelines.stages.plan.work import KNOWN_WORK
from pipelines.stages.validate.coverage import finish_quality_report
from pipelines.storage.store import digest
from pipelines.storage.tables import QUALITY, Published
from pipelines.workdir import Workdir


def plan(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
    """Plan as of the stored ranking's day, which already honours `scope`."""
    store, states = workdir.store, States(workdir)
    with workdir.locked(["results"]):
        # Under Airflow the groups are validated one by one, and nothing has summed them up yet.
        if store.exists(Published.COVERAGE) or store.partitions(QUALITY):
            finish_quality_report(site, workdir, scope)
        evidence, log = load_evidence(site, workdir, scope.end), read_log(workdir)
        day = evidence.as_of
        earlier = max((other for other in states.days() if other < day), default=None)
        issued = states.read(day)
        before = states.read(earlier)
        made = make_plan(site, evidence, before, earlier, log, issued)
        tables = plan_tables(site, evidence, made, log)
        if made.tasks != issued or day not in states.days():
            states.write(day, made.tasks)
        # One stamp for all, by which `publish` sees that they belong together.
        stamp = digest(day, [table.write_csv() for table in tables.values()])
        stale = [name for name in tables if store.stamp(f"results/{name}") != stamp]
        for name in stale:
            store.write(f"results/{name}", tables[name], stamp)

    tasks = tables["tasks"]
    known = {*KNOWN_WORK, *(task.action for task in made.tasks)}
    warnings = [
        f"{site.file}: maintenance.work.{name} is not an action. Actions: {', '.join(KNOWN_WORK)}."
        for name in site.maintenance.work
        if name not in known
    ]
    if sum(task.entries_applied for task in issued or before) > len(log):
        warnings.append(
            f"{tasks_folder(workdir) / 'log.json'} has lost entries. To restore them, give "
            "task_log.csv of an earlier publication to `bess tasks import`."
        )
    if late := tasks["late"].sum():
        warnings.append(
            f"{late} of the open tasks are overdue or cannot be done by their due date."
        )
    summary = f"{len(tasks)} open task{'s' * (len(tasks) != 1)} as of {day}"
    return Outcome(int(bool(stale)), summary, tuple(warnings))
