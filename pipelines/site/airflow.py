"""How Airflow runs this site."""

from datetime import date

from pydantic import Field

from pipelines.site.section import Section


class Airflow(Section):
    start: date | None = None
    """With a date, every day from it on gets a run of its own."""
    delay_minutes: int = Field(30, ge=0, lt=1440)
    watch_minutes: int = Field(15, ge=1)
    connection_id: str | None = None
    notify_connection_id: str | None = None
    pool: str = "bess_historian"
    retries: int = Field(2, ge=0, le=20)
    retry_minutes: float = Field(5.0, gt=0)
    timeout_minutes: float = Field(120.0, gt=0)
