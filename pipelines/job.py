"""The main job: its stages in order, with the tables that each reads and writes.

The command line and the DAGs both run it. Beside these tables, a stage may read the site's record
(`pipelines.records`), and training and ranking meet in the registry.
"""

import pkgutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Literal

from pipelines.compute.settled import LastRun, Said, forget_last_run, look_through, unsettled_days
from pipelines.scope import EVERYTHING, Outcome, Scope
from pipelines.site import Site
from pipelines.storage import tables as t
from pipelines.storage.file_states import remembering_folders
from pipelines.storage.tables import Published, Table
from pipelines.workdir import Workdir, group_locks


@dataclass(frozen=True)
class Stage:
    step: str
    function: str
    """Named and not imported, so that a step pays only for its own libraries."""
    reads: tuple[Table, ...] = ()
    writes: tuple[Table, ...] = ()
    only: Literal["lithium", "lead_acid"] | None = None
    method: Literal["impedance", "soc"] | None = None
    """The section of the site file that switches an optional method on."""
    ahead: str | None = None
    """A function with some of its work, which a whole job may do beside the step before."""

    def is_idle(self, site: Site, workdir: Workdir) -> bool:
        """A method that is switched off runs only while it has results to withdraw."""
        if self.method is None or getattr(site, self.method) is not None:
            return False
        own = (f"{table}/{self.method}" for table in (t.FINDINGS, t.SOH_ESTIMATES))
        published = (table for table in self.writes if table in t.RESULTS)
        return not any(map(workdir.store.exists, (*own, *published)))

    def __call__(self, site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> Outcome:
        if self.is_idle(site, workdir):
            return Outcome(0, "")
        outcome: Outcome = pkgutil.resolve_name(f"pipelines.{self.function}")(site, workdir, scope)
        return outcome


_CELL_STORE = (t.CELL_INDEX, t.CELL_SAMPLES, t.CELL_LAST_HOUR)
_EPISODES = (t.RACK_EPISODES, t.CELL_EPISODES)
_HEALTH = (Published.RACKS, Published.GROUPS, Published.PLANT, Published.GROUP_TESTS)
_CELL_RESULTS = (
    Published.CELLS,
    Published.BALANCE,
    Published.SPREAD,
    Published.ALARMS,
    Published.THERMAL,
)

STAGES = (
    Stage("ingest", "stages.ingest:ingest", writes=(t.SAMPLES, *_CELL_STORE)),
    Stage(
        "validate",
        "hazards.stages:watch_racks",
        reads=(t.SAMPLES, *_EPISODES),
        writes=(t.RACK_EXTREMES, t.RACK_EPISODES),
    ),
    Stage(
        "validate",
        "stages.validate.stage:validate",
        reads=(t.SAMPLES, t.QUALITY),
        writes=(t.QUALITY, Published.COVERAGE),
    ),
    Stage(
        "indicators",
        "stages.indicators.cells:compute_cells_only",
        reads=(t.SAMPLES, t.QUALITY, *_CELL_STORE),
        writes=(t.RACK_WATCH, t.CELL_FEATURES, t.CELL_WINDOWS, t.CELL_EPISODES),
        only="lithium",
    ),
    Stage("indicators", "hazards.stages:announce_hazards", reads=_EPISODES, only="lithium"),
    Stage(
        "indicators",
        "stages.indicators.racks:compute_indicators",
        reads=(t.SAMPLES, t.QUALITY),
        writes=(t.WINDOWS, t.SEGMENTS, t.CURVES, t.RACK_WATCH),
        only="lithium",
    ),
    Stage(
        "train",
        "stages.train.stage:train",
        reads=(t.CURVES, t.WINDOWS, t.QUALITY),
        only="lithium",
        ahead="stages.train.stage:prepare_first_training",
    ),
    Stage(
        "train",
        "methods.lead_acid.stage:identify_strings",
        reads=(t.SAMPLES, t.QUALITY, t.STRING_DAYS, t.LEAD_ACID_REFERENCES, t.LEAD_ACID_FITS),
        writes=(
            *(t.STRING_DAYS, t.LEAD_ACID_REFERENCES, t.LEAD_ACID_FITS, t.SOH_ESTIMATES, t.FINDINGS),
            *(Published.LEAD_ACID, Published.LEAD_ACID_DAYS, Published.LEAD_ACID_PARAMETERS),
        ),
        only="lead_acid",
    ),
    Stage("rank", "hazards.stages:collect_hazards", reads=_EPISODES, writes=(Published.HAZARDS,)),
    Stage(
        "rank",
        "methods.impedance.stage:assess_spectra",
        reads=(t.SAMPLES, t.QUALITY, t.STRING_DAYS, t.IMPEDANCE_FITS, t.SOH_ESTIMATES),
        writes=(
            *(t.STRING_DAYS, t.IMPEDANCE_FITS, t.SOH_ESTIMATES, t.FINDINGS),
            *(Published.SPECTRA, Published.BLOCKS, Published.STRINGS, Published.CHARGERS),
        ),
        method="impedance",
    ),
    Stage(
        "rank",
        "stages.rank.racks:rank",
        reads=(
            *(t.CURVES, t.WINDOWS, t.QUALITY, t.SOH_ESTIMATES),
            *(t.SEGMENTS, t.PEER_MODELS, t.PEER_MONTHS),
        ),
        writes=(
            *(*_HEALTH, Published.RACK_HISTORY, Published.DAY_USE),
            *(t.PEER_MODELS, t.PEER_MONTHS, Published.ONE_TO_ALL),
        ),
        ahead="stages.rank.racks:compare_peers",
    ),
    Stage(
        "rank",
        "stages.rank.cells.stage:find_weak_cells",
        reads=(
            *(t.CELL_FEATURES, t.CELL_WINDOWS, t.CELL_DSRV, Published.RACKS),
            *(t.RACK_WATCH, t.RACK_EXTREMES, *_EPISODES),
        ),
        writes=(*_CELL_RESULTS, Published.MODULES, t.CELL_DSRV),
        only="lithium",
    ),
    Stage(
        "rank",
        "stages.rank.windows:summarise_windows",
        reads=(t.WINDOWS, t.CURVES, t.WINDOW_MONTHS),
        writes=(t.WINDOW_MONTHS, Published.DSR_WINDOWS),
        only="lithium",
    ),
    Stage(
        "rank",
        "methods.soc.stage:estimate_charge",
        reads=(t.SAMPLES, t.QUALITY, t.SOC_DAYS, Published.RACK_HISTORY),
        writes=(t.SOC_DAYS, t.FINDINGS, Published.SOC),
        method="soc",
    ),
    Stage(
        "plan",
        "stages.plan.stage:plan",
        reads=(
            *(*_HEALTH, *_CELL_RESULTS, Published.HAZARDS),
            *(t.FINDINGS, t.QUALITY, Published.COVERAGE),
        ),
        writes=(
            *(Published.TASKS, Published.CLOSED_TASKS, Published.TASK_LOG, Published.VISITS),
            *(Published.CALENDAR, Published.WARRANTY, Published.PLAN_SUMMARY, Published.COVERAGE),
        ),
    ),
    Stage("publish", "stages.publish.stage:publish", reads=t.RESULTS),
)
STEPS = tuple(dict.fromkeys(stage.step for stage in STAGES))
# These go day by day, and so can pass over the days that have not changed.
_DAILY = ("validate", "indicators")
_ALWAYS_WARN = ("ingest", "train", "plan", "publish")
_USUAL_S = {
    "ingest": 10,
    "validate": 5,
    "indicators": 6,
    "train": 20,
    "rank": 8,
    "plan": 4,
    "publish": 6,
}


def run_job(
    site: Site,
    workdir: Workdir,
    scope: Scope = EVERYTHING,
    steps: Sequence[str] = STEPS,
    report: Callable[[str, Outcome], None] = lambda step, outcome: None,
) -> int:
    """Run the steps in order on whatever is new, and return how much changed."""
    if tuple(steps) != STEPS:
        forget_last_run(workdir)
        return sum(outcome.changed for _, outcome in _run(site, workdir, scope, steps, report))
    # A whole job holds every lock, so that it is refused at once and not half way.
    with workdir.locked([*group_locks(site, scope), "results"]), ExitStack() as held:
        last = LastRun(site, workdir, scope)
        held.enter_context(remembering_folders(workdir.store.root))
        if (warned := last.standing_warnings()) is not None:
            for step in STEPS:
                texts = tuple(text for own, said in warned if own == step for text in said.warnings)
                report(step, Outcome(0, "nothing new", texts))
            return 0
        from pipelines.libraries_aside import libraries_aside

        held.enter_context(libraries_aside(site, workdir))
        doubts = Outcome(0, "some columns are not read", tuple(_check_typed_files(site)))
        if doubts.warnings:
            report("ingest", doubts)
        if scope.groups is None and not last.ended:
            workdir.sweep()
        forget_last_run(workdir)
        said = _run(site, workdir, scope, steps, report)
        standing = [("ingest", doubts), *(one for one in said if one[0] in _ALWAYS_WARN)]
        last.record(standing, finished=not any(outcome.unfinished for _, outcome in said))
    return sum(outcome.changed for _, outcome in said)


def _run(
    site: Site,
    workdir: Workdir,
    scope: Scope,
    steps: Sequence[str],
    report: Callable[[str, Outcome], None],
) -> Said:
    from pipelines.compute.cluster import shared_cluster
    from pipelines.compute.head_start import head_start
    from pipelines.compute.progress import waiting

    said = []
    with shared_cluster():
        for step in steps:
            with ExitStack() as stack:
                # Only a whole job holds the locks of a later step.
                if tuple(steps) == STEPS:
                    stack.enter_context(head_start(_ahead(site, workdir, scope, step)))
                    if step == "validate":
                        # Great Expectations may still be loading, and the listings are remembered.
                        look_through(workdir, _tables_of("indicators"), scope)
                days = scope
                if step in _DAILY:
                    stack.enter_context(workdir.locked(group_locks(site, scope)))
                    days = stack.enter_context(
                        unsettled_days(site, workdir, scope, step, _tables_of(step))
                    )
                for stage in stages_of(site, step):
                    with waiting(step.capitalize(), _USUAL_S.get(step)):
                        said.append((step, outcome := stage(site, workdir, days)))
                    if outcome.summary:
                        report(step, outcome)
    return said


def _ahead(site: Site, workdir: Workdir, scope: Scope, step: str) -> Iterator[Callable[[], object]]:
    """What can be begun for the step after this one.

    It is imported here, as two threads that load one package may each meet it half loaded.
    """
    for after in STEPS[STEPS.index(step) + 1 :][:1]:
        for function in filter(None, (stage.ahead for stage in stages_of(site, after))):
            yield partial(pkgutil.resolve_name(f"pipelines.{function}"), site, workdir, scope)


def settle_days(site: Site, workdir: Workdir) -> None:
    """Take every stored day for up to date, unchecked. Only a benchmark has cause to."""
    for step in _DAILY:
        with unsettled_days(site, workdir, EVERYTHING, step, _tables_of(step)):
            pass


def _check_typed_files(site: Site) -> list[str]:
    """A mistake in a sheet is refused at once, and not after hours of indicators."""
    from pipelines.onboarding.typed_files import check_typed_files

    return check_typed_files(site)


def stages_of(site: Site, step: str) -> list[Stage]:
    if step not in STEPS:
        raise ValueError(f"unknown step {step!r}; the steps are {', '.join(STEPS)}")
    kind = "lead_acid" if site.cell.chemistry == "lead_acid" else "lithium"
    return [stage for stage in STAGES if stage.step == step and stage.only in (None, kind)]


def _tables_of(step: str) -> list[Table]:
    stages = (stage for stage in STAGES if stage.step == step)
    return sorted({table for stage in stages for table in (*stage.reads, *stage.writes)})
