"""How much of the plant is valid: the coverage table, Data Docs, and the bar to publishing."""

import shutil
import uuid
from collections.abc import Callable
from datetime import timedelta
from functools import partial
from pathlib import Path

import polars as pl

from pipelines.compute.aside import ASIDE
from pipelines.compute.progress import waiting
from pipelines.errors import InputError
from pipelines.scope import EVERYTHING, Scope
from pipelines.site import Site
from pipelines.stages.validate.expectations import write_data_docs
from pipelines.stages.validate.judge import SCHEMA, for_expectations
from pipelines.storage.store import digest_stamps
from pipelines.storage.tables import QUALITY, Published
from pipelines.workdir import Workdir

_DOCS_DAYS = 30
_COLUMNS = ["date", "rack_id", "valid", "cause", "reason", "coverage_pct", "gaps", "bad_state_pct"]
_COLUMNS += ["spikes_pct", "skew_s", "offline_pct", "voltage_stuck_pct", "current_stuck_pct"]
_COLUMNS += ["frozen_pct", "current_wrapped_at_a"]


def data_docs(workdir: Workdir) -> Path:
    """The folder of the Data Docs; open its index.html."""
    return workdir.root / "data_docs"


def report_quality(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> pl.DataFrame:
    """Bring `results/coverage` and the Data Docs up to `scope.end`, and return the table."""
    with workdir.locked(["results"]):
        finish_quality_report(site, workdir, scope)
        return workdir.store.read(Published.COVERAGE)


def finish_quality_report(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> None:
    """As `report_quality`, for a caller that does not need the table."""
    with workdir.locked(["results"]):
        begin_quality_report(site, workdir, scope)
        ASIDE.finish()


def begin_quality_report(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> None:
    """As `report_quality`, but where the job has a second process, other work goes on meanwhile."""
    store = workdir.store
    with workdir.locked(["results"]), waiting("Writing Data Docs", 3):
        ASIDE.finish()
        history = Scope(None, scope.end, tuple(site.plant.group_numbers))
        stamp = digest_stamps(store.stamps(QUALITY, history))
        if (
            store.stamp(Published.COVERAGE) == stamp
            and (data_docs(workdir) / "index.html").exists()
        ):
            return
        rows, stored = pl.DataFrame(schema=SCHEMA), store.read_dataset(QUALITY, history)
        rows = rows if stored is None else pl.concat([rows, stored], how="diagonal")
        coverage = rows.select(_COLUMNS).with_columns(pl.col(pl.Float64).round(2))
        store_table = partial(store.write, Published.COVERAGE, coverage, stamp)
        if stored is None:
            store_table()
        else:
            _replace_docs(site, workdir, rows, then=store_table)


def require_valid_plant(site: Site, workdir: Workdir, scope: Scope = EVERYTHING) -> None:
    """Raise InputError unless enough racks have a valid day among the last days with data."""
    coverage, settings = report_quality(site, workdir, scope), site.validation
    days = coverage["date"].filter(coverage["reason"] != "no data").unique().sort()
    if days.is_empty():
        raise InputError(f"{site.file}: nothing is published, as no day has been validated.")
    first = days[-1] - timedelta(settings.recent_days - 1)
    recent = coverage.filter(pl.col("date") >= first)
    valid = recent.filter("valid")["rack_id"].unique()
    racks = sum(site.plant.commissioned_on(rack.group) <= days[-1] for rack in site.plant.racks)
    if 100 * len(valid) >= settings.min_valid_racks_pct * racks:
        return
    failed = recent.filter(~pl.col("rack_id").is_in(valid.to_list()))
    example = "The others have no data in that time."
    if len(failed):
        row = failed.filter(pl.col("cause") == pl.col("cause").mode().min()).row(-1, named=True)
        example = f"The commonest cause, as on {row['rack_id']}: {row['reason']}."
    raise InputError(
        f"Nothing is published, as too little of the plant is valid: {len(valid)} of {racks} racks "
        f"have a valid day from {first} to {days[-1]}, and validation.min_valid_racks_pct in "
        f"{site.file} asks for {settings.min_valid_racks_pct:g} %. {example} See "
        f"{data_docs(workdir) / 'index.html'}."
    )


def _replace_docs(
    site: Site, workdir: Workdir, rows: pl.DataFrame, then: Callable[[], None]
) -> None:
    days = rows["date"].unique().sort().tail(_DOCS_DAYS)
    # A name of its own, as the second process of a killed run may still be writing its draft.
    draft = workdir.root / "scratch" / f"tmp-data-docs-{uuid.uuid4().hex[:8]}"
    draft.mkdir(parents=True)

    def move_in() -> None:
        # The index goes first, so that a crash here leaves docs that are seen to be missing.
        (data_docs(workdir) / "index.html").unlink(missing_ok=True)
        shutil.rmtree(data_docs(workdir), ignore_errors=True)
        draft.rename(data_docs(workdir))
        then()

    judged = for_expectations(site, rows.filter(pl.col("date") >= days[0]))
    ASIDE.begin(partial(write_data_docs, *judged, draft, f"{days[0]}_to_{days[-1]}"), move_in)
