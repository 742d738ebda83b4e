"""What the DAGs' tasks do, free of Airflow. Parsing a DAG imports this, so it stays light."""

import json
import os
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from pipelines.errors import InputError
from pipelines.scope import Outcome, Scope
from pipelines.site import Site, load_site

if TYPE_CHECKING:
    from pipelines.workdir import Workdir

SITES_VARIABLE = "BESS_SITES"
EXPECTED = "state/expected"
FAILURES = "failures.jsonl"


@dataclass(frozen=True)
class Deployment:
    """A site file and its work directory. Both are opened anew by each task."""

    site_file: Path
    root: Path

    def open(self) -> tuple[Site, "Workdir"]:
        from pipelines.workdir import Workdir

        site = load_site(self.site_file)
        # Tasks of different DAGs may meet at a lock; the task's own timeout ends the wait.
        return site, Workdir.open(site, self.root, wait_s=60 * site.airflow.timeout_minutes)


def deployments() -> list[Deployment]:
    """Read BESS_SITES: `SITE.toml=WORKDIR` entries, separated like the folders of PATH."""
    found = []
    for entry in filter(None, os.environ.get(SITES_VARIABLE, "").split(os.pathsep)):
        site_file, _, root = entry.partition("=")
        if not root:
            raise InputError(f"{SITES_VARIABLE}: {entry!r} must be SITE.toml=WORKDIR.")
        found.append(Deployment(Path(site_file), Path(root)))
    return found


def scope_of(site: Site, days: tuple[date, date] | None, backfill: bool, group: int) -> Scope:
    """What one group's tasks take in, for a run over these UTC days; all that is new for None."""
    if days is None:
        return Scope(groups=(group,))
    first, last = days
    if backfill:
        return Scope(first, last, (group,))
    if site.airflow.start and site.historian.kind != "files":
        return Scope(first - timedelta(site.historian.overlap_days), last, (group,))
    # Without catch-up, days on which Airflow was down get no run, so this one takes them too.
    return Scope(None, last, (group,))


def run_step(
    deployment: Deployment,
    step: str,
    scope: Scope,
    login: tuple[str | None, str | None] | None = None,
) -> None:
    """Run one step. `login` is a user name and a password or token for the historian."""
    from pipelines.job import run_job

    site, workdir = deployment.open()
    if login is None:
        run_job(site, workdir, scope, [step], _log)
        return
    from pipelines.historian.pi import Credentials
    from pipelines.stages.ingest import ingest

    _log(step, ingest(site, workdir, scope, credentials=Credentials(*login)))


def expect_data_until(deployment: Deployment, day: date) -> None:
    """Record that the schedule has passed this day, so that a silent historian shows as stale."""
    workdir = deployment.open()[1]
    with workdir.locked(["~expected"]):
        workdir.store.write_json(EXPECTED, max(day, expected_day(workdir) or day))


def expected_day(workdir: "Workdir") -> date | None:
    stored = workdir.store.read_json(EXPECTED)
    return date.fromisoformat(stored) if stored else None


def records_digest(deployment: Deployment) -> str | None:
    """A digest of what people maintain: site file, tests, events and closed tasks.

    None while there is no data that they could apply to.
    """
    from pipelines.health.inputs import load_events
    from pipelines.reading.records import read_capacity_tests
    from pipelines.store import digest

    site, workdir = deployment.open()
    if not workdir.store.exists("results/racks"):
        return None
    log = workdir.root / "tasks" / "log.json"
    records = [*read_capacity_tests(site), *load_events(site, workdir)]
    return digest(site.sha256, list(map(repr, records)), log.read_bytes() if log.exists() else b"")


def record_failure(deployment: Deployment, message: str, webhook: str | None) -> None:
    """Keep a failure where `bess status` shows it, and post it to a webhook if there is one."""
    record = {"at": datetime.now(UTC).isoformat(timespec="seconds"), "text": message}
    try:
        deployment.root.mkdir(parents=True, exist_ok=True)
        with (deployment.root / FAILURES).open("a", encoding="utf-8") as file:
            print(json.dumps(record), file=file)
    except OSError as error:
        # A full disk is among the failures that the webhook must still hear of.
        print(f"The failure could not be recorded: {error.strerror}")
    if webhook:
        _post(webhook, message)


def _post(webhook: str, message: str) -> None:
    import logging

    import httpx

    # A webhook's address is its secret, and httpx would log it.
    logging.getLogger("httpx").setLevel(logging.WARNING)
    try:
        httpx.post(webhook, json={"text": message}, timeout=20).raise_for_status()
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        print(f"The failure could not be posted to the webhook: {type(error).__name__}")


def _log(step: str, outcome: Outcome) -> None:
    print(f"{step}: {outcome.summary}")
    for warning in outcome.warnings:
        print(f"{step}: warning: {warning}")
