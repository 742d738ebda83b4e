"""One site's four DAGs. Tasks pass nothing through XCom; the work directory holds the data.

daily --(indicators)--> train --(model)--> publish
records --(records)-----^
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from airflow.sdk import (
    DAG,
    Asset,
    BaseNotifier,
    Connection,
    Context,
    CronDataIntervalTimetable,
    TriggerRule,
    Variable,
    get_current_context,
    task,
    task_group,
)
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from pipelines import scheduling
from pipelines.errors import InputError
from pipelines.scheduling import Deployment
from pipelines.scope import EVERYTHING
from pipelines.site import Site, load_site


class FailureNotifier(BaseNotifier):
    """Reports a task that has failed for good."""

    def __init__(self, deployment: Deployment, connection_id: str | None) -> None:
        super().__init__()
        self.deployment, self.connection_id = deployment, connection_id

    def notify(self, context: Context) -> None:
        instance, webhook = context["ti"], None
        message = f"{instance.dag_id}.{instance.task_id} failed: {context.get('exception')}"
        try:
            if self.connection_id:
                webhook = Connection.get(self.connection_id).password
        finally:
            scheduling.record_failure(self.deployment, message, webhook)


def site_dags(deployment: Deployment) -> list[DAG]:
    try:
        site = load_site(deployment.site_file)
    except InputError as error:
        return [_broken(deployment, str(error))]
    indicators, records, model = (
        Asset(f"bess_{site.slug}_{name}", group="bess")
        for name in ("indicators", "records", "model")
    )

    def whole_plant(step: str) -> None:
        with _no_retry_on_bad_input():
            scheduling.run_step(deployment, step, EVERYTHING)

    with _dag(site, deployment, "train", schedule=indicators | records) as train:
        task(task_id="train", outlets=[model])(whole_plant)("train")
    with _dag(site, deployment, "publish", schedule=[model]) as publish:
        rank, plan, write = (
            task(task_id=step)(whole_plant)(step) for step in ("rank", "plan", "publish")
        )
        rank >> plan >> write
    return [
        _daily(site, deployment, indicators),
        _records(site, deployment, records),
        train,
        publish,
    ]


def _dag(site: Site, deployment: Deployment, name: str, **settings: Any) -> DAG:
    limits = site.airflow
    return DAG(
        f"bess_{site.slug}_{name}",
        description=f"{site.name}: {name}",
        tags={"bess-health", site.slug},
        max_active_runs=1,
        default_args={
            "retries": limits.retries,
            "retry_delay": timedelta(minutes=limits.retry_minutes),
            "execution_timeout": timedelta(minutes=limits.timeout_minutes),
            "on_failure_callback": FailureNotifier(deployment, limits.notify_connection_id),
            "do_xcom_push": False,
        },
        **settings,
    )


def _daily(site: Site, deployment: Deployment, indicators: Asset) -> DAG:
    settings = site.airflow
    # A plain cron schedule would give data intervals of zero length.
    hour, minute = divmod(settings.delay_minutes, 60)
    timetable = CronDataIntervalTimetable(f"{minute} {hour} * * *", timezone="UTC")
    start = datetime.combine(settings.start or site.plant.commissioned, time(), UTC)

    def step(name: str, group: int) -> None:
        login = None
        if name == "ingest" and settings.connection_id:
            connection = Connection.get(settings.connection_id)
            login = connection.login, connection.password
        backfill = get_current_context()["dag_run"].run_type == "backfill"
        with _no_retry_on_bad_input():
            scope = scheduling.scope_of(site, _days(), backfill, group)
            scheduling.run_step(deployment, name, scope, login)

    @task_group
    def group(number: int) -> None:
        ingest = task(task_id="ingest", pool=settings.pool)(step)("ingest", number)
        later = [task(task_id=name)(step)(name, number) for name in ("validate", "indicators")]
        ingest >> later[0] >> later[1]

    # The ranking goes ahead without a failed group, and shows its racks as stale.
    @task(trigger_rule=TriggerRule.ALL_DONE, outlets=[indicators])
    def day_closed() -> None:
        if days := _days():
            scheduling.expect_data_until(deployment, days[1])

    @task
    def all_groups_succeeded() -> None:
        """The leaf that makes the run fail when a group has."""

    catchup = settings.start is not None
    with _dag(
        site, deployment, "daily", schedule=timetable, start_date=start, catchup=catchup
    ) as dag:
        group.expand(number=list(site.plant.group_numbers)) >> [
            day_closed(),
            all_groups_succeeded(),
        ]
    return dag


def _records(site: Site, deployment: Deployment, records: Asset) -> DAG:
    @task(outlets=[records])
    def look() -> None:
        key = f"bess_{site.slug}_records"
        with _no_retry_on_bad_input():
            present = scheduling.records_digest(deployment)
        if present is None or present == Variable.get(key, default=None):
            raise AirflowSkipException("No capacity test, event, closed task or setting is new.")
        Variable.set(key, present)

    every = timedelta(minutes=site.airflow.watch_minutes)
    start = datetime.combine(site.plant.commissioned, time(), UTC)
    with _dag(site, deployment, "records", schedule=every, start_date=start, catchup=False) as dag:
        look()
    return dag


def _broken(deployment: Deployment, message: str) -> DAG:
    """Stands in for a site whose file has an error, so that the other sites keep running."""

    @task(on_failure_callback=FailureNotifier(deployment, None))
    def site_file() -> None:
        raise AirflowFailException(message)

    name = "_".join("".join(c if c.isalnum() else " " for c in str(deployment.site_file)).split())
    start = datetime(2020, 1, 1, tzinfo=UTC)
    settings: dict[str, Any] = {"schedule": timedelta(days=1), "start_date": start}
    with DAG(
        f"bess_broken_{name[-80:]}", description=message[:500], catchup=False, **settings
    ) as dag:
        site_file()
    return dag


def _days() -> tuple[date, date] | None:
    """The UTC days that the run's data interval stands for; None for a run without one."""
    context = get_current_context()
    start, end = context.get("data_interval_start"), context.get("data_interval_end")
    if not start or not end:
        return None
    first = date(start.year, start.month, start.day)
    return first, first + timedelta(max(0, (end - start).days - 1))


@contextmanager
def _no_retry_on_bad_input() -> Iterator[None]:
    """Trying again would not mend the input, and a wrong password could lock the account."""
    try:
        yield
    except InputError as error:
        raise AirflowFailException(str(error)) from None
